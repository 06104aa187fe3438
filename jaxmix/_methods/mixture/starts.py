"""Deterministic starting points, varied enough to find small, narrow and nested components.

A start is a share of every row for every component, turned into parameters by moments. Some
starts *cut* the sorted data into runs. The others *move* one component of the best fit so far:
into a clump that the fit misses, or into a side, the core or the tails of another component.
Arrays have a first axis of lanes, with one start in each.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmix._methods.mixture.chart import Chart, is_location
from jaxmix._methods.mixture.misfit import SHORT_RUNS, expected, in_runs, log_joint
from jaxmix._methods.mixture.points import Points, Seen, ranks, winsorised
from jaxmix._methods.mixture.rough import from_shares
from jaxmix._model.arrays import Array, namespace, remembered, select, update
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.families.continuous import Gamma

FIRST_CUTS = 3  # starts that cut the data, before any move
_CUT_EVERY = 6  # later starts, of which one is a cut, so that the search can leave a bad region
_LOPSIDED = 2.5  # the power that pushes the second and third cuts towards an end
# Among many rows, a run of random length and place would seldom hit on a small group. So some
# early moves scan the whole range, for short runs of each length in turn.
_MANY_ROWS, _LAST_SCAN = 512, 64
# An exponential is narrow only near zero, where no gap between rows shows a clump. So a density
# of one parameter also tries the lowest rows, in runs of these lengths.
_LOWEST_RUNS = 1, 3, 2, 6
_FARTHEST = 12.0  # from farther out towards a boundary, an ascent could not feel its way back


class Choices(NamedTuple):
    """The numbers from 0 to 1 that make one start differ from the next."""

    component: Array  # the one that moves
    parent: Array  # the one into which it moves; for a clump, the length of its run
    width: Array
    place: Array
    tails: Array


class _Move(NamedTuple):
    points: Points
    number: Array
    choices: Choices
    terms: Array  # `log_joint` of the fit that is moved from
    others: Array  # the shares without the component that moves


def make_starts(
    data: tuple[Chart, Points, Params], number: Array, given: Array, seed: Array, base: Array
) -> Array:
    """Start `number` of each lane, with the user's own values where `given`.

    A move begins from the point `base`.
    """
    chart, points, init = data
    family, space, xp = chart.family, chart.space, namespace(base)
    k, u = (
        space[spread_of(family)].shape[0],
        quasi_random(number, seed, space[spread_of(family)].shape[0] + 4),
    )
    shares = xp.ones((len(base), k, points.x.shape[-1]), dtype=base.dtype)
    if k > 1:
        is_cut = (number < FIRST_CUTS) | (number % _CUT_EVERY == 0)
        tame = points._replace(x=winsorised(family, points.x, points.weights))
        shares = update(is_cut, lambda lanes: _cut(k, *lanes), (tame, number, u), shares)
        shares = update(
            ~is_cut, lambda lanes: _move(*lanes), (chart, points, number, u, base), shares
        )
    if points.labels is not None:
        labels, unknown = points.labels[:, None], select(number == 0, 1 / k, shares)
        shares = xp.where(labels < 0, unknown, labels == np.arange(k)[:, None])
    if space["weight"].shape[0] > k:
        # The point mass takes most of the rows that it could hold at first, and later any share.
        taken = xp.where(number == 0, 0.8, 0.05 + 0.94 * xp.sqrt(u[:, -1]))
        taken = (points.on_point_mass * taken[:, None])[:, None]
        shares = xp.concatenate([shares * (1 - taken), taken], 1)
    params, rough = {}, from_shares(family, points, shares)
    if isinstance(family, Gamma) and space["shape"].size < k:
        # Its mean is shape times scale, and must stay in place as the shapes are tied or held.
        own = {name: value[:, : space[name].shape[0]] for name, value in rough.items()}
        shape = chart.constrain(chart.unconstrain(own))["shape"]
        rough = own | {"scale": own["scale"] * own["shape"] / shape, "shape": shape}
    for name, made in rough.items():
        own = init[name]
        params[name] = xp.where(given[:, None] & ~xp.isnan(own), own, made[:, : own.shape[-1]])
    x = chart.unconstrain(params)
    # A location may lie far out, and a spread may be tiny, for a distant or a narrow group.
    roams = [is_location(family, b) or b.name == _free_spread(family) for b in space.blocks]
    sizes = [block.size for block in space.blocks]
    return xp.where(np.repeat(roams, sizes), x, xp.clip(x, -_FARTHEST, _FARTHEST))


def without_clumps(number: Array) -> Array:
    """The number of the start that takes this one's turn, where no clump is worth a move."""
    return namespace(number).where(number < FIRST_CUTS, number, 2 * (number - 1))


def _free_spread(family: Family) -> str | None:
    return spread_of(family) if len(family.constraints) > 1 and not family.discrete else None


def _cut(k: int, points: Points, number: Array, u: Array) -> Array:
    """Runs of the sorted rows, along a scale between rank and value."""
    xp, even = namespace(u), np.arange(1, k) / k
    first = xp.asarray(np.stack([even, even**_LOPSIDED, 1 - (1 - even) ** _LOPSIDED]))
    is_first = number < FIRST_CUTS
    cuts = select(is_first, first[xp.minimum(number, FIRST_CUTS - 1)], u[:, : k - 1])
    # A third of the later cuts go by rank alone.
    blend = xp.where(is_first, 0.5, xp.clip(1.5 * u[:, k] - 0.5, 0.0, 1.0))[:, None]
    low, high = points.x.min(-1, keepdims=True), points.x.max(-1, keepdims=True)
    by_value = (points.x - low) * (blend / xp.where(high > low, high - low, 1.0))
    place = (1 - blend) * ranks(points.weights) + by_value
    run = (place[:, None] > cuts[..., None]).sum(1)
    # Rotate and reverse the runs, for components that labels or held values tell apart.
    turn = number[:, None] // _CUT_EVERY
    owner = (xp.where(turn // k % 2 == 1, -1, 1) * np.arange(k) + turn) % k
    return (run[:, None] == owner[..., None]).astype(u.dtype)


def _move(chart: Chart, points: Points, number: Array, u: Array, base: Array) -> Array:
    """The shares at `base`, with one component taken out and put somewhere else."""
    xp, terms = namespace(u), log_joint(chart.family, chart.constrain(base), points.x)
    k, choices = terms.shape[1], Choices(*(u[:, i, None] for i in range(len(Choices._fields))))
    moved = (np.arange(k) == xp.floor(k * choices.component))[..., None]
    top = xp.where(moved, -np.inf, terms).max(1, keepdims=True)
    others = xp.where(moved, 0.0, xp.exp(xp.minimum(terms - top, 0.0)))
    move = _Move(points, number, choices, terms, others / others.sum(1, keepdims=True))
    taken = update(number % 2 == 0, _within, move, xp.zeros_like(points.x))
    taken = update(number % 2 == 1, functools.partial(_clump, chart.family), move, taken)[:, None]
    return xp.where(moved, taken, move.others * (1 - taken))


def _within(move: _Move) -> Array:
    """Nine tenths of a run of another component's rows, or one time in five of its two tails."""
    xp, k, choices = namespace(move.terms), move.terms.shape[1], move.choices
    parent = xp.floor(k * choices.component + 1 + xp.floor((k - 1) * choices.parent)) % k
    inside = (move.others * (np.arange(k) == parent)[..., None]).sum(1)
    rank = ranks(inside * move.points.weights)
    width = 0.03 + 0.9 * choices.width**2  # short runs are the more common
    start = xp.clip(1.6 * choices.place - 0.3, 0.0, 1.0) * (1 - width)  # and so are the ends
    run = (rank >= start) & (rank <= start + width)
    tails = xp.abs(rank - 0.5) > (1 - width) / 2
    return 0.9 * inside * xp.where(choices.tails < 0.2, tails, run)


def _clump(family: Family, move: _Move) -> Array:
    """The share of each row in a run that holds more weight than expected."""
    points, choices, number = move.points, move.choices, move.number[:, None]
    xp, weights, rows = namespace(move.terms), points.weights, np.arange(points.x.shape[-1])
    count = (weights > 0).sum(-1, keepdims=True)
    # From the fewest rows that give a spread, if there is one, up to half, evenly on a log scale.
    shortest = 3.0 if _free_spread(family) else 1.0
    length = xp.round(shortest * xp.maximum(0.5 * count / shortest, 1.0) ** choices.parent)
    is_scan = (number % 4 == 1) & (number < _LAST_SCAN) & (count > _MANY_ROWS)
    length = xp.where(is_scan, _in_turn(SHORT_RUNS, number), length)
    is_lowest = (number % 4 == 1) & (len(family.constraints) == 1 and not family.discrete)
    length = xp.where(is_lowest, _in_turn(_LOWEST_RUNS, number), length)
    due = expected(family, Seen(points.x, weights, None, points.sd), move.terms)
    runs = in_runs(weights, due, length)
    # Looking in only a part of the range lets later starts try the lesser clumps.
    position = ranks(weights) + choices.place
    in_view = position - (position >= 1) < 0.08 + choices.width**2
    in_view |= is_scan | (number == FIRST_CUTS)
    first = xp.argmax(xp.where(in_view, runs.excess + 1e-9, 0.0), -1, keepdims=True)
    first = xp.where(is_lowest, 0, first)
    seen, due = (xp.take_along_axis(a, first, -1) for a in (runs.seen, runs.due))
    share = xp.clip(1 - due / (seen + 1e-30), 0.3, 0.99)  # the others keep something of each row
    return share * ((rows >= first) & (rows < first + length))


def _in_turn(lengths: tuple[int, ...], number: Array) -> Array:
    """The length of run for every fourth start."""
    return namespace(number).asarray(lengths)[(number // 4 - 1) % len(lengths)]


def quasi_random(number: Array, seed: Array, size: int) -> Array:
    """Points of an additive sequence that fills the unit cube evenly."""
    steps = _irrational(size)
    return (0.5 + number[:, None] * steps + seed[:, None] * steps[::-1] ** 2) % 1


@remembered
def _irrational(size: int) -> np.ndarray:
    primes = [p for p in range(2, 400) if all(p % q for q in range(2, p))]
    return np.sqrt(primes[:size]) % 1
