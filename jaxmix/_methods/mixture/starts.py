"""Deterministic starting points, varied enough to find small, narrow and nested components.

A start is a share of every row for every component, turned into parameters by moments. Some
starts cut the sorted data into runs. The others move one component of the best fit so far: into
a clump that the fit misses, or into a side, the core or the tails of another component.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._methods.mixture.guide import Guide, running_sum
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import components
from jaxmix._model.families.base import Family, weighted_start
from jaxmix._model.families.tails import log_density
from jaxmix._model.numerics import LOG_ZERO

FIRST_CUTS = 3  # starts that cut the data, before any move
# Among many rows, a run of random length and place would seldom hit on a small group. So some
# early moves scan the whole range, for short runs of each length in turn.
_MANY_ROWS, _SCANS, _LAST_SCAN = 512, (5, 10, 20), 64


def whole_fit(family: Family, guide: Guide) -> Params:
    """Rough parameters of one component that covers all the data."""
    params = _from_shares(family, guide, jnp.ones((1, guide.x.size)), 1e-2)
    return {name: value[0] for name, value in params.items() if name != "weight"}


def make_start(
    family: Family, guide: Guide, k: int, atom: bool, index: Array, seed: Array, best: Params
) -> Params:
    """Start number `index`; a move begins from the parameters `best`."""
    u = _quasi_random(index, seed, k + 4)
    is_cut = (index < FIRST_CUTS) | (index % 6 == 0)
    shares = jnp.ones((1, guide.x.size))
    if k > 1:
        shares = lax.cond(
            is_cut,
            lambda: _cut(guide, k, index, u),
            lambda: _move(family, guide, k, index, u, best),
        )
    if guide.labels is not None:
        unknown = jnp.where(index == 0, 1 / k, shares)
        shares = jnp.where(guide.labels < 0, unknown, guide.labels == np.arange(k)[:, None])
    if atom:
        held = guide.atom * jnp.where(index == 0, 0.8, 0.05 + 0.94 * jnp.sqrt(u[-1]))
        shares = jnp.concatenate([shares * (1 - held), held[None]])
    params = _from_shares(family, guide, shares, 1e-12)
    return {name: value if name == "weight" else value[:k] for name, value in params.items()}


def misfit(family: Family, guide: Guide, params: Params) -> Array:
    """A deviance over 16 runs of rows: about 16 if the mixture describes the data."""
    expected = _expected(family, guide, _log_joint(family, guide, params))
    seen, due = (
        jnp.pad(counts, (0, -counts.size % 16)).reshape(16, -1).sum(1) + 1e-9
        for counts in (guide.weights, expected)
    )
    return 2 * (seen * jnp.log(seen / due)).sum()


def _log_joint(family: Family, guide: Guide, params: Params) -> Array:
    x = jnp.round(guide.x) if family.discrete else guide.x
    terms = log_density(family, components(params), x)
    terms += jnp.log(params["weight"][: len(terms), None])
    return jnp.where(terms > LOG_ZERO, terms, LOG_ZERO)


def _expected(family: Family, guide: Guide, terms: Array) -> Array:
    """The weight that the mixture expects about each row: its density times the row's room."""
    used = guide.weights > 0
    room: Any = 1.0
    if not family.discrete:  # the nearer neighbour, since the other may lie across a gulf
        gaps = jnp.diff(guide.x)
        # A row of a sketch stands for many, so two rows share their gap by weight.
        pairs = (guide.weights[1:] + guide.weights[:-1]) / 2 + 1e-30
        gaps = jnp.pad(jnp.where(gaps > 0, gaps, guide.sd) / pairs, 1, "edge")
        room = guide.weights * jnp.minimum(gaps[1:], gaps[:-1])
        # The lesser of two random gaps is half their mean, but nearer to it as each sums more.
        room /= 1 - 0.5 * lax.rsqrt(jnp.maximum(guide.weights, 1.0))
    expected = jnp.where(used, jnp.exp(terms).sum(0) * room, 0.0)
    return expected * guide.weights.sum() / expected.sum()


def _cut(guide: Guide, k: int, index: Array, u: Array) -> Array:
    """Runs of the sorted rows, along a scale between rank and value."""
    even = np.arange(1, k) / k
    lopsided = jnp.where(index == 1, even**2.5, 1 - (1 - even) ** 2.5)
    cuts = jnp.where(index == 0, even, jnp.where(index < FIRST_CUTS, lopsided, u[: k - 1]))
    blend = jnp.where(index < FIRST_CUTS, 0.5, jnp.clip(1.5 * u[k] - 0.5, 0.0, 1.0))
    low, high = guide.x.min(), guide.x.max()
    value = (guide.x - low) / jnp.where(high > low, high - low, 1.0)
    place = guide.rank + blend * (value - guide.rank)
    run = (place > cuts[:, None]).sum(0)
    # Rotate and reverse the runs, for components that labels or held values tell apart.
    turn = index // 6
    owner = (jnp.where(turn // k % 2 == 1, -1, 1) * np.arange(k) + turn) % k
    return (run == owner[:, None]).astype(float)


def _move(family: Family, guide: Guide, k: int, index: Array, u: Array, best: Params) -> Array:
    """The best fit's shares, with one component taken out and put somewhere else."""
    terms = _log_joint(family, guide, best)
    moved = (np.arange(k) == jnp.floor(k * u[0]))[:, None]
    top = jnp.where(moved, -jnp.inf, terms).max(0)
    others = jnp.where(moved, 0.0, jnp.exp(jnp.minimum(terms - top, 0.0)))
    others /= others.sum(0)

    def clump() -> Array:
        return _clump(guide, family, _expected(family, guide, terms), index, u)

    def within() -> Array:
        parent = jnp.floor(k * u[0] + 1 + jnp.floor((k - 1) * u[1])) % k
        inside = (others * (np.arange(k) == parent)[:, None]).sum(0)
        mass = inside * guide.weights
        rank = (running_sum(mass) - mass / 2) / (mass.sum() + 1e-30)
        width = 0.03 + 0.9 * u[2] ** 2
        start = jnp.clip((1.6 * u[3] - 0.3), 0.0, 1.0) * (1 - width)
        run = (rank >= start) & (rank <= start + width)
        tails = jnp.abs(rank - 0.5) > (1 - width) / 2
        return inside * jnp.where(u[4] < 0.2, tails, run) * 0.9

    taken = lax.cond(index % 2 == 1, clump, within)
    return jnp.where(moved, taken, others * (1 - taken))


def _clump(guide: Guide, family: Family, expected: Array, index: Array, u: Array) -> Array:
    """The share of each row in a run that holds more weight than expected."""
    weights, n = guide.weights, guide.x.size
    count, total = jnp.sum(weights > 0), weights.sum()
    shortest = 1.0 if family.discrete else 3.0
    length = jnp.round(shortest * jnp.maximum(0.5 * count / shortest, 1.0) ** u[1]).astype(int)
    is_scan = (index % 4 == 1) & (index < _LAST_SCAN) & (count > _MANY_ROWS)
    length = jnp.where(is_scan, jnp.array(_SCANS)[(index // 4 - 1) % len(_SCANS)], length)

    def in_runs(values: Array) -> Array:
        running = running_sum(values)
        padded = jnp.concatenate([running, jnp.full(n, running[-1])])
        return lax.dynamic_slice(padded, (length - 1,), (n,)) - running + values

    seen, due = in_runs(weights), in_runs(expected) + 1e-6 * total / count
    excess = jnp.where(seen > due, seen * jnp.log(seen / due) - seen + due, 0.0)
    # Looking in only a part of the range lets later starts try the lesser clumps.
    in_view = is_scan | (index == FIRST_CUTS) | ((guide.rank + u[3]) % 1 < 0.08 + u[2] ** 2)
    first = jnp.argmax(jnp.where(in_view, excess + 1e-9, 0.0))
    share = jnp.clip(1 - due[first] / (seen[first] + 1e-30), 0.3, 0.99)
    return share * ((np.arange(n) >= first) & (np.arange(n) < first + length))


def _from_shares(family: Family, guide: Guide, shares: Array, floor: float) -> Params:
    """Parameters by moments. A component with no rows starts as wide as the data."""
    weights = (shares + 1e-14) * guide.weights
    mass = weights.sum(1)
    least = floor * guide.sd**2
    if guide.blur is not None:
        least += weights @ guide.blur / mass
    params = weighted_start(family, guide.x, weights, least)
    mass = jnp.maximum(mass, 0.25 * mass.sum() / guide.x.size)
    return {"weight": mass / mass.sum(), **params}


def _quasi_random(index: Array, seed: Array, size: int) -> Array:
    """Point `index` of an additive sequence that fills the unit cube evenly."""
    primes = [p for p in range(2, 400) if all(p % q for q in range(2, p))]
    steps = np.sqrt(primes[:size]) % 1
    return (0.5 + index * steps + seed * steps[::-1] ** 2) % 1
