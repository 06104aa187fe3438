"""Checking the options of a mixture fit, and building its estimator."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmix._engine.lbfgs import check_solver
from jaxmix._methods.mixture.estimator import Mixture
from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import Column, penalty_strength, to_numbers, whole_number
from jaxmix._model.constraints import UNIT, Block, Bounds, Params, Space
from jaxmix._model.families.base import Family, check_family, has_mass_at_zero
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
    check_point_mass(family, cure, zero_inflated)
    blocks = [Block("weight", (k + bool(cure or zero_inflated),), UNIT, True)]
    blocks += [
        Block(n, (k,), (float(low), float(high))) for n, (low, high) in family.constraints.items()
    ]
    space, held, starts = read_blocks(blocks, shared, fixed, getattr(init, "params", init))
    search, strength = read_search(n_init, seed), read_penalty(penalty)
    return Mixture(held, starts, *search, family, space, check_solver(solver), strength)


def check_point_mass(family: Family, cure: bool, zero_inflated: bool) -> None:
    """Refuse a point mass that the family cannot have beside it."""
    if cure and zero_inflated:
        raise ValueError("a model has one point mass; give cure=True or zero_inflated=True")
    if cure and has_mass_at_zero(family):
        raise ValueError(f"cure=True needs a lifetime family, not {family!r}")
    if zero_inflated and family.support[0] > 0:
        raise ValueError(f"zero_inflated=True needs a family that has zeros, not {family!r}")


def read_blocks(
    blocks: Sequence[Block], shared: Any, fixed: Any, init: Any, references: Sequence[str] = ()
) -> tuple[Space, Params, Params]:
    """The space of free blocks once some are shared or held; the held values; and the starts.

    The first entry of each block in `references` is zero.
    """
    shared = (shared,) if isinstance(shared, str) else tuple(shared or ())
    fixed, init = ({} if given is None else given for given in (fixed, init))
    if "cv" in shared and "cv" not in [block.name for block in blocks]:
        raise ValueError(
            "no parameter is named 'cv'. For a constant coefficient of variation, fit Gamma() or "
            "Weibull() with shared='shape', or LogNormal() with shared='sigma'"
        )
    _check_names("shared", shared, [block.name for block in blocks if not block.simplex])
    for option, given in (("fixed", fixed), ("init", init)):
        if not isinstance(given, Mapping):
            raise ValueError(f"{option} must be a dict such as {{'mean': [0.0, None]}}")
        _check_names(option, given, [block.name for block in blocks])
    found, held, starts = [], {}, {}
    for block in blocks:
        name, skipped = block.name, int(block.name in references)
        values, given = _entries("fixed", block, fixed.get(name))
        own, rest = tuple(i for i in given if i >= skipped), values[skipped:]
        unequal = len(own) < rest.size or not (is_traced(rest) or (rest == rest[0]).all())
        if name in shared and own and unequal:
            raise ValueError(f"{name!r} is shared, so fix it at one value for every component")
        if skipped:
            if 0 in given and not is_traced(values) and np.ndim(fixed[name]) and values[0]:
                raise ValueError(f"fixed[{name!r}] must start with 0, for the reference component")
            values, given = namespace(values).append(0.0, rest), (0, *own)
        if given:
            held[name] = values
        found.append(dataclasses.replace(block, shared=name in shared, held=given))
        starts[name] = _entries("init", block, init.get(name))[0]
    return Space(tuple(found)), held, starts


def read_search(n_init: Any, seed: Any) -> tuple[Array, Array, Array]:
    """An estimator's `n_init`, `seed` and `ordered`."""
    count = 0 if n_init is None else whole_number("n_init", n_init, 1, 10**6)
    seed = whole_number("seed", 0 if seed is None else seed, 0, 2**63 - 1) % 1013
    return np.array(count), np.array(seed), np.array(True)


def read_penalty(penalty: Array | float | None) -> Array | None:
    """The penalty's strength, or None if it is known to be zero."""
    strength = penalty_strength(penalty, "such as 1")
    return strength if is_traced(strength) or strength else None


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
    check_ranges({"weight": UNIT, **family.constraints}, arrays)
    return arrays


def check_ranges(ranges: Mapping[str, Bounds], arrays: Params) -> None:
    """Refuse concrete parameters that are outside their ranges."""
    for name, (low, high) in ranges.items():
        value = arrays[name]
        if not is_traced(value) and not ((value >= low) & (value <= high)).all():
            raise ValueError(f"{name} is {value}; it must lie between {low:g} and {high:g}")
        if name == "weight" and not is_traced(value) and abs(value.sum() - 1) > 1e-4:
            raise ValueError(f"the weights {value} must sum to 1")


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
