"""Running one pure function over many inputs, by any route."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.stages import Lowered

from jaxmix._engine import route as routes
from jaxmix._engine.progress import checkpoint
from jaxmix._engine.route import Route, pad_stack
from jaxmix._model.arrays import Array, Index, Result, Tree, join, namespace, stacked, take

# A compiled call cannot be interrupted, so each is given about this many seconds of work.
_SECONDS_A_CALL = 0.25


def side_by_side(
    function: Callable[..., Result],
    sets: object,
    jobs: tuple[Any, ...],
    route: Route,
    evaluations: int,
) -> Result:
    """`function(data, *arguments)` for jobs (owner, *arguments), with `data` the owners' sets.

    The function takes a first axis of lanes, and so many `evaluations` for each.
    """
    count = len(jobs[0])

    def inputs(part: Index) -> tuple[object, ...]:
        owner, *arguments = take(jobs, part)
        return take(sets, owner), *arguments

    if namespace(*jax.tree.leaves((sets, jobs))) is jnp:
        return function(*inputs(slice(None)))
    lanes, results = route.lanes(evaluations), []
    if route.device is not None:
        # No lane is ever idle here, so twice as many pay as in a climb.
        program, lanes = _jitted(function), route.lanes(-(-evaluations // 2))
        lanes = affordable(lambda n: program.lower(*inputs(np.zeros(n, int))), lanes, route)
    for start in range(0, count, lanes):
        checkpoint()
        if route.device is None:
            results.append(function(*inputs(slice(start, start + lanes))))
        else:
            whole = start + lanes <= count
            part = slice(start, start + lanes) if whole else np.arange(start, start + lanes) % count
            with jax.default_device(route.device):
                results.append(program(*inputs(part)))
            # A CPU runs one call while the next is prepared; an accelerator has its other thread.
            jax.block_until_ready(results[-1:] if route.is_wide else results[-2:-1])
    return take(join(jax.tree.map(np.asarray, results)), slice(count))


def one_by_one(
    function: Callable[[Any, Tree], Result], shared: object, stack: Tree, route: Route
) -> Result:
    """`function(shared, item)` for each item of a NumPy stack; it takes one item at a time.

    A CPU loops, so that no item waits for a slower one, and an accelerator maps wide.
    """
    count, results = len(jax.tree.leaves(stack)[0]), []
    if route.device is None:
        for i in range(count):
            checkpoint()
            found = function(shared, jax.tree.map(lambda a, i=i: a[i, ...], stack))
            results.append(stacked(found))
        return join(results)

    def padded(start: int, lanes: int) -> Tree:
        return jax.tree.map(lambda leaf: pad_stack(leaf[start : start + lanes], lanes), stack)

    is_wide, numbers = route.is_wide, sum(a[0].size for a in jax.tree.leaves(stack))
    program, limits = _wide if is_wide else _loop, routes.limits_of(route.device)
    lanes = max(1, min(route.sets, limits.lanes, limits.numbers // numbers))
    lanes = affordable(lambda n: program.lower(function, shared, padded(0, n), 0), lanes, route)
    pace, start = Pace(1), 0
    while start < count:
        checkpoint()
        used = min(lanes, count - start, lanes if is_wide else pace.steps)
        with jax.default_device(route.device):
            found = program(function, shared, padded(start, lanes), used)
        results.append(take(jax.tree.map(np.asarray, found), slice(used)))
        pace.took(used)
        start += used
    return join(results)


def affordable(lower: Callable[[int], Lowered], lanes: int, route: Route) -> int:
    """The lanes, or fewer if their program would exceed an accelerator's budget of memory."""
    while lanes > 1 and route.is_wide:
        with jax.default_device(route.device):
            plan = lower(lanes).compile().memory_analysis()
        if plan is None or plan.temp_size_in_bytes <= routes.MEMORY_BUDGET:
            break
        fitting = lanes * routes.MEMORY_BUDGET // plan.temp_size_in_bytes
        lanes = 1 << max(fitting.bit_length() - 1, 0)
    return lanes


class Pace:
    """How many steps the next compiled call may take. It never changes a result."""

    def __init__(self, steps: int) -> None:
        self.steps, self._since = steps, time.monotonic()

    def took(self, steps: int) -> None:
        """Learn from a call that has just ended."""
        started, self._since = self._since, time.monotonic()
        self.steps = max(1, int(steps * _SECONDS_A_CALL / max(self._since - started, 1e-4)))


@functools.cache
def _jitted(function: Callable[..., Any]) -> Any:
    return jax.jit(function)


@functools.partial(jax.jit, static_argnums=0)
def _loop(function: Callable[..., Result], shared: object, stack: object, used: Array) -> Result:
    """The padding beyond `used` items is skipped, so any number of them share a program."""
    lanes, function = len(jax.tree.leaves(stack)[0]), _jitted(function)

    def item(i: Array | int) -> object:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, i, keepdims=False), stack)

    def fill(i: Array, results: Result) -> Result:
        new = function(shared, item(i))
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), results, new)

    shapes = function.eval_shape(shared, item(0))
    empty = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, used, fill, empty)


@functools.partial(jax.jit, static_argnums=0)
def _wide(function: Callable[..., Result], shared: object, stack: object, used: Array) -> Result:
    return jax.vmap(function, (None, 0))(shared, stack)
