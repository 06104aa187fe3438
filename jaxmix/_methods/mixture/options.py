"""Checking the options of a mixture fit, and building its estimator."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmix._engine.lbfgs import check_solver
from jaxmix._methods.mixture.estimator import Mixture
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.columns import Column, penalty_strength, to_numbers, whole_number
from jaxmix._model.constraints import UNIT, Block, Params, Space
from jaxmix._model.families.base import Family, check_family
from jaxmix._model.families.settings import kept

MAX_COMPONENTS = 50


def configure(
    family: Family,
    n_components: int,
    *,
    shared: Iterable[str] = (),
    fixed: Mapping[str, Column | None] | None = None,
    cure: bool = False,
    zero_inflated: bool = False,
    init: Any = None,
    n_init: int | None = None,
    seed: int = 0,
    solver: str = "newton",
    penalty: Array | float | None = 0.0,
) -> Mixture:
    """The estimator for the options of `jaxmix.fit`."""
    family = kept(check_family(family))
    k = whole_number("n_components", n_components, 1, MAX_COMPONENTS)
    if cure and family.discrete:
        raise ValueError(f"cure=True needs a lifetime family, not {family!r}")
    if zero_inflated and not family.discrete:
        raise ValueError(f"zero_inflated=True needs a count family, not {family!r}")
    if zero_inflated and family.support[0] > 0:
        raise ValueError(f"zero_inflated=True needs a family that has zeros, not {family!r}")
    shared = (shared,) if isinstance(shared, str) else tuple(shared or ())
    fixed = {} if fixed is None else fixed
    init = getattr(init, "params", {} if init is None else init)
    _check_names("shared", shared, list(family.constraints))
    for option, given in (("fixed", fixed), ("init", init)):
        if not isinstance(given, Mapping):
            raise ValueError(f"{option} must be a dict such as {{'mean': [0.0, None]}}")
        _check_names(option, given, ["weight", *family.constraints])

    blocks, held, starts = [], {}, {}
    for name, bounds in {"weight": UNIT, **family.constraints}.items():
        is_weight = name == "weight"
        size = k + (is_weight and bool(cure or zero_inflated))
        block = Block(name, (size,), (float(bounds[0]), float(bounds[1])), is_weight)
        values, given = _entries("fixed", block, fixed.get(name))
        unequal = len(given) < size or not (is_traced(values) or (values == values[0]).all())
        if name in shared and given and unequal:
            raise ValueError(f"{name!r} is shared, so fix it at one value for every component")
        if given:
            held[name] = values
        blocks.append(Block(name, (size,), block.bounds, is_weight, name in shared, given))
        starts[name] = _entries("init", block, init.get(name))[0]
    count = 0 if n_init is None else whole_number("n_init", n_init, 1, 10**6)
    seed = whole_number("seed", 0 if seed is None else seed, 0, 2**63 - 1) % 1013
    search = np.array(count), np.array(seed), np.array(True)
    space = Space(tuple(blocks))
    strength = penalty_strength(penalty, "such as 1")
    penalty = strength if is_traced(strength) or strength else None
    return Mixture(held, starts, *search, family, space, check_solver(solver), penalty)


def check_params(family: Family, params: object) -> Params:
    """A full set of mixture parameters as arrays, checked as far as they are concrete."""
    check_family(family)
    names = ["weight", *family.constraints]
    if not isinstance(params, Mapping) or set(params) != set(names):
        raise ValueError(f"params must be a dict with the keys {names}")
    arrays = {name: to_numbers(params[name], name).astype(float).reshape(-1) for name in names}
    k = max(arrays[name].size for name in names[1:])
    if arrays["weight"].size not in (k, k + 1) or any(arrays[n].size != k for n in names[1:]):
        sizes = {name: array.size for name, array in arrays.items()}
        raise ValueError(f"params need one entry per component, but their lengths are {sizes}")
    for name, (low, high) in {"weight": UNIT, **family.constraints}.items():
        value = arrays[name]
        if not is_traced(value) and not ((value >= low) & (value <= high)).all():
            raise ValueError(f"{name} is {value}; it must lie between {low:g} and {high:g}")
    if not is_traced(arrays["weight"]) and abs(arrays["weight"].sum() - 1) > 1e-4:
        raise ValueError(f"the weights {arrays['weight']} must sum to 1")
    return arrays


def _check_names(option: str, names: Iterable[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{option} names {name!r}, but the choices are {known}")


def _entries(option: str, block: Block, given: Any) -> tuple[Array, tuple[int, ...]]:
    """An array with NaN for each None, and the positions that were given."""
    [size], subject = block.shape, f"{option}[{block.name!r}]"
    if given is None:
        return np.full(size, np.nan), ()
    is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
    entries = list(given) if is_list else [given] * size
    if len(entries) != size:
        raise ValueError(f"{subject} has {len(entries)} entries; give {size}, with None for free")
    if is_traced(entries):
        values = jnp.stack([jnp.asarray(np.nan if e is None else e, float) for e in entries])
        return values, tuple(i for i, entry in enumerate(entries) if entry is not None)
    array = to_numbers(np.array(entries, dtype=object), subject).astype(float)
    known = array[~np.isnan(array)]
    low, high = block.bounds
    inside = (known > low) & (known < high)
    if option == "init" or size == 1 and block.simplex:
        inside |= (known == low) | (known == high)
    if not inside.all():
        raise ValueError(f"{subject} holds {known[~inside][0]}, outside ({low:g}, {high:g})")
    if block.simplex and option == "fixed" and known.size:
        total = known.sum()
        if total >= 1 if known.size < size else abs(total - 1) > 1e-9:
            raise ValueError(f"{subject} sums to {total:g}; all the weights together must make 1")
    return array, tuple(np.flatnonzero(~np.isnan(array)).tolist())
