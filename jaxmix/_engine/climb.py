"""The engine's one primitive: many ascents over a few lanes, each lane refilled as it finishes.

A search, a batch, a bootstrap and a profile are all this, with other starts or other data.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._engine.lanes import Pace, affordable
from jaxmix._engine.newton import Ascent, Local, Peak, advance, finish, peak_of
from jaxmix._engine.progress import checkpoint
from jaxmix._engine.route import Route, limits_of, pad_stack
from jaxmix._model.arrays import Array, namespace

_QUEUE, _LEAST_QUEUE = 4, 32  # ascents in one compiled call: for each data set, and at least
_FIRST_CALL = 2**18  # evaluations, which take the dearest family about a second
# Once its queue is empty, a program gives way to one a quarter as wide when fewer than this
# share of its lanes are busy. So at most 1 / 0.7 times the passes needed are run.
_BUSY, _NARROWING = 0.7, 4


class Objective(NamedTuple):
    """A stack of functions to maximise, such as one log-likelihood for each data set."""

    # From points and the index of each one's function. To be compiled, it must be a
    # `jax.tree_util.Partial` whose data have been through `Route.place`.
    local: Callable[[Array, Array], Local]
    evaluations: int  # that one pass of one ascent takes
    limits: Any = np.inf  # as in `advance`


def climb(objective: Objective, ascents: Ascent, route: Route) -> Peak:
    """Finish a list of ascents. None depends on another, or on the lane that it is given."""
    if namespace(ascents.x) is jnp:
        return peak_of(finish(objective.local, ascents, objective.limits))
    table, size = _pack(ascents), ascents.x.shape[-1]
    lanes = route.lanes(objective.evaluations)
    work = None if route.device is None else _Compiled(objective, size, lanes, route, table[:1])
    while (waiting := np.flatnonzero(table[:, _DONE] == 0)).size:
        checkpoint()
        jobs = waiting[: work.queue if work else lanes]
        if work:
            table[jobs] = work(table[jobs], more_wait=jobs.size < waiting.size)
        else:
            table[jobs] = _one_pass(objective.local, objective.limits, size, table[jobs])
    return peak_of(_unpack(table, size))


class _Compiled:
    """Advances a queue of ascents on a device, for a short time."""

    def __init__(
        self, objective: Objective, size: int, lanes: int, route: Route, example: np.ndarray
    ) -> None:
        self.problem = objective.local, objective.limits, size
        self.device, self.queue = route.device, max(_QUEUE * route.sets, _LEAST_QUEUE)
        arguments = *self.problem, pad_stack(example, self.queue), np.zeros(3, dtype=int)
        self.widest = affordable(lambda n: _refilling.lower(*arguments, n), lanes, route)
        self.narrowest = limits_of(self.device).narrowest
        self.pace = Pace(max(1, _FIRST_CALL // (self.widest * objective.evaluations)))

    def __call__(self, table: np.ndarray, more_wait: bool) -> np.ndarray:
        lanes, count = self.widest, len(table)
        while lanes > self.narrowest and count < _BUSY * lanes:
            lanes //= _NARROWING
        fewest = lanes if more_wait else math.ceil(_BUSY * lanes) if lanes > self.narrowest else 1
        orders = np.array([count, fewest, self.pace.steps])
        table, passes = _refilling(*self.problem, pad_stack(table, self.queue), orders, lanes)
        self.pace.took(int(passes))
        return np.asarray(table)[:count]


@functools.partial(jax.jit, static_argnums=(2, 5))
def _refilling(
    local: Callable[..., Local],
    limits: Array,
    size: int,
    table: jax.Array,
    orders: jax.Array,
    lanes: int,
) -> tuple[jax.Array, jax.Array]:
    """Climb the first `count` rows until fewer than `fewest` are left, or for `most` passes."""
    count, fewest, most = orders

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        table, jobs, finished, passes = state
        rows = _one_pass(local, limits, size, table[jnp.minimum(jobs, count - 1)])
        freed = (jobs < count) & (rows[:, _DONE] > 0)
        table = table.at[jnp.where(jobs < count, jobs, len(table))].set(rows, mode="drop")
        jobs = jnp.where(freed, lanes + finished + jnp.cumsum(freed) - 1, jobs)
        return table, jobs, finished + freed.sum(), passes + 1

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        return (count - state[2] >= fewest) & (state[3] < most)

    first: tuple[jax.Array, ...] = table, jnp.arange(lanes), 0 * count, 0 * count
    table, _, _, passes = lax.while_loop(goes_on, step, first)
    return table, passes


def _one_pass(local: Callable[..., Local], limits: Array, size: int, table: Array) -> Array:
    state = _unpack(table, size)
    return _pack(advance(state, local(state.x + state.step, state.owner), limits))


# An ascent is kept as one row of numbers, so that a lane loads or stores it in one operation:
# first the value and the fields from `promised` on, then the vectors, and last the information.
_SCALARS = ("value", *Ascent._fields[Ascent._fields.index("promised") :])
_DONE = _SCALARS.index("done")


def _pack(state: Ascent) -> Any:
    here = state.local
    scalars = [here.value, *(getattr(state, name) for name in _SCALARS[1:])]
    vectors = state.x, state.step, here.gradient, here.scale
    matrix = here.information.reshape(len(state.x), state.x.shape[-1] ** 2)
    return namespace(here.value).concatenate([*(a[:, None] for a in scalars), *vectors, matrix], 1)


def _unpack(table: Array, size: int) -> Ascent:
    value, *scalars = (table[:, i] for i in range(len(_SCALARS)))
    rest = table[:, len(_SCALARS) :].reshape(len(table), 4 + size, size)
    x, step, gradient, scale = (rest[:, i] for i in range(4))
    state = Ascent(x, Local(value, gradient, rest[:, 4:], scale), step, *scalars)
    return state._replace(done=state.done > 0, owner=state.owner.astype(np.int32))
