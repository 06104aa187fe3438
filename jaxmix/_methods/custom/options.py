"""Checking the options of `maximize`, and building its estimator."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmix._methods.custom.estimator import Custom
from jaxmix._methods.custom.program import LogProb, Source
from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import to_numbers, whole_number
from jaxmix._model.constraints import REAL, UNIT, Block, Bounds, Space

MAX_PARAMETERS = 200  # every step forms the whole Hessian, whose cost grows with their square
MAX_STARTS = 10**4  # every start's end is kept, for every data set of a chunk
_ROUGH_SUM, _EXACT_SUM = 0.02, 1e-6  # by which a start's shares, and held ones, may miss one


def configure(
    log_prob: LogProb,
    init: Any,
    *,
    bounds: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    n_init: int | None = None,
    seed: int = 0,
) -> Custom:
    """The estimator for the options of `jaxmix.maximize`."""
    if not callable(log_prob):
        raise ValueError(f"log_prob must be a function of (params, data), not {log_prob!r}")
    start = _read_start(getattr(init, "params", init))
    bounds, fixed = _by_name("bounds", bounds, start), _by_name("fixed", fixed, start)
    blocks, held = [], {}
    for name, value in start.items():
        is_simplex = isinstance(bounds.get(name), str) and bounds[name] == "simplex"
        if is_simplex and value.shape[-1:] < (2,):
            raise ValueError(f"{name!r} is a simplex, so init[{name!r}] needs two or more entries")
        ends = UNIT if is_simplex else _read_bounds(name, bounds.get(name))
        values, is_held = _read_fixed(name, fixed.get(name), value.shape, ends)
        if is_simplex:
            values, is_held = _complete_simplex(name, values, is_held)
        if is_held.any():
            held[name] = values
        places = tuple(np.flatnonzero(is_held).tolist())
        blocks.append(Block(name, value.shape, ends, is_simplex, held=places))
        _check_start(blocks[-1], value, is_held)
    count = None if n_init is None else whole_number("n_init", n_init, 1, MAX_STARTS)
    seed = whole_number("seed", 0 if seed is None else seed, 0, 2**63 - 1)
    return Custom(start, start, held, None, Source(log_prob), Space(tuple(blocks)), count, seed)


def _read_start(init: object) -> dict[str, Array]:
    if not (isinstance(init, Mapping) and init and all(isinstance(key, str) for key in init)):
        raise ValueError("init must be a dict of named numbers or arrays, such as {'mean': 0.0}")
    start = {name: to_numbers(v, f"init[{name!r}] value").astype(float) for name, v in init.items()}
    if (size := sum(value.size for value in start.values())) > MAX_PARAMETERS:
        raise ValueError(
            f"init holds {size} parameters, and the limit is {MAX_PARAMETERS}, since every step "
            "forms the whole Hessian; for a larger model use a first-order optimiser, as in optax"
        )
    for name, value in start.items():
        if not value.size:
            raise ValueError(f"init[{name!r}] is empty; leave it out")
    return start


def _by_name(option: str, given: object, start: Mapping[str, Array]) -> Mapping[str, Any]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise ValueError(f"{option} must be a dict whose keys are among those of init")
    for name in given:
        if name not in start:
            raise ValueError(f"{option} names {name!r}, but init has only {list(start)}")
    return given


def _read_bounds(name: str, given: Any) -> Bounds:
    if given is None:
        return REAL
    try:
        pairs = zip(() if isinstance(given, str) else given, REAL, strict=True)
        lower, upper = (default if end is None else np.asarray(end)[()] for end, default in pairs)
        if np.ndim(lower) == np.ndim(upper) == 0 and lower < upper:
            return float(lower), float(upper)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"bounds[{name!r}] is {given!r}; give 'simplex', or two plain numbers (lower, upper) in "
        "order, with None or inf for an open end. Entries with other bounds need their own name"
    )


def _read_fixed(
    name: str, given: Any, shape: tuple[int, ...], bounds: Bounds
) -> tuple[Array, np.ndarray]:
    """The values, with zero for each None, and which of them are held."""
    subject = f"fixed[{name!r}]"
    if is_traced(given):
        values, is_held = _traced_cells(given)
    else:
        values = to_numbers(given, f"{subject} value").astype(float)
        is_held = ~np.isnan(values)
        known, values = values[is_held], np.where(is_held, values, 0.0)
        if (bad := (known < bounds[0]) | (known > bounds[1]) | np.isinf(known)).any():
            raise ValueError(f"{subject} holds {known[bad][0]:g}, outside {_show(bounds)}")
    if values.shape not in ((), shape):
        raise ValueError(
            f"{subject} has shape {values.shape}; give one number, or the shape of "
            f"init[{name!r}], {shape}, with None for each free entry"
        )
    return values + np.zeros(shape), np.broadcast_to(is_held, shape)


def _traced_cells(given: Any) -> tuple[Array, np.ndarray]:
    if isinstance(given, list | tuple):
        values, is_held = zip(*map(_traced_cells, given), strict=True)
        return jnp.stack(values), np.stack(is_held)
    is_held = np.full(given.shape, True) if is_traced(given) else ~np.isnan(np.array(given, float))
    return jnp.where(is_held, 0.0 if given is None else given, 0.0).astype(float), is_held


def _complete_simplex(name: str, values: Array, is_held: np.ndarray) -> tuple[Array, np.ndarray]:
    """A lone free share is what the others leave, so it is held too."""
    free, rest = (~is_held).sum(-1, keepdims=True), 1 - values.sum(-1, keepdims=True)
    if not is_traced(rest):
        bad = np.where(free > 0, rest <= 0, np.abs(rest) > _EXACT_SUM)
        if bad.any():
            total = 1 - rest[bad][0]
            raise ValueError(f"fixed[{name!r}] sums to {total:g}; all the shares must make 1")
    is_lone = ~is_held & (free == 1)
    return namespace(values).where(is_lone, rest, values), is_held | is_lone


def _check_start(block: Block, value: Array, is_held: np.ndarray) -> None:
    if is_traced(value):
        return
    subject, (lower, upper) = f"init[{block.name!r}]", block.bounds
    if (bad := ~is_held & ~((value > lower) & (value < upper))).any():
        found = value[bad][0]
        rule = f"lie strictly inside {_show(block.bounds)}" if math.isfinite(found) else "be finite"
        raise ValueError(f"{subject} holds {found:g}; a start must {rule}")
    if block.simplex:
        totals = value.sum(-1, keepdims=True)
        if (bad := ~is_held.any(-1, keepdims=True) & (np.abs(totals - 1) > _ROUGH_SUM)).any():
            raise ValueError(f"{subject} sums to {totals[bad][0]:g} on its last axis, and not to 1")


def _show(bounds: Bounds) -> str:
    return f"({bounds[0]:g}, {bounds[1]:g})"
