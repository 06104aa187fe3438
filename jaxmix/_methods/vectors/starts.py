"""Deterministic starting points, which depend neither on the columns' units nor the rows' order.

A start is a share of every row for every component. *Fresh* starts are k-means in one of several
metrics. The others *move* the least useful components of the best fit so far: into half of
another, onto stray rows or a crowd, or into its own core. Or some rows are shaken loose. Where a
component may hold several clusters, they are also *regrouped*. Arrays have a first axis of lanes.
"""

from typing import NamedTuple

import numpy as np

from jaxmix._methods.evidence import log_rest
from jaxmix._methods.mixture.chance import key_of, random_rows, uniforms
from jaxmix._methods.mixture.starts import quasi_random
from jaxmix._methods.vectors.crowds import surprise
from jaxmix._methods.vectors.em import Model, constrained
from jaxmix._methods.vectors.likelihood import completed, inverse_root, memberships
from jaxmix._model.arrays import Array, diagonal, dot, join, namespace, select, update
from jaxmix._model.numerics import epsilon

# Distances are measured in each column's own spread; in all the rows' covariance, which suits
# correlated columns; along the directions that look least normal; or in the components' covariance.
_COLUMNS, _WHOLE, _ODD, _WITHIN = range(4)
_FIRST_METRICS = _COLUMNS, _ODD, _COLUMNS, _WHOLE
FIRST_ROUND = len(_FIRST_METRICS)
_FRESH, _SPLIT, _STRAY, _CROWD, _CORE, _SHAKE, _REGROUP = range(7)
_TURNS = _SPLIT, _CROWD, _CORE, _SHAKE, _STRAY, _SPLIT, _FRESH, _STRAY
_LEAST_SIZE = 1e-3  # of the usual variance, so that no cluster starts as a spike
_ROUNDINGS = 256  # a squared distance is uncertain by so many units in its last place
_REGROUPED, _IN_EVERY = 2, 5  # starts that regroup a wrong model's rows; prime to the turns
_PIECES = 3  # for each component, when clusters are regrouped
_TRIALS, _LLOYD_STEPS = 4, 3  # rows that are tried for each centre, and steps that refine them all


class _Start(NamedTuple):
    x: Array  # (columns, rows), with missing cells filled in
    weights: Array
    each: Array  # each row's log density at the base
    shares: Array  # and its shares there
    within: Array  # the base's mean covariance
    anchors: Array  # centres that labels or the user have placed, and NaN for the rest
    metric: Array
    key: Array
    u: Array  # numbers from 0 to 1, which make one move differ from the next


def make_starts(
    model: Model, number: Array, init: Array, seed: Array, base: Array, is_wrong: Array
) -> Array:
    """Start `number` of each lane, with the entries of `init` that are not NaN.

    Where the base `is_wrong` about the rows, some starts regroup them.
    """
    layout, xp, lanes = model.layout, namespace(base), len(base)
    rows, (weight, _, covariance) = model.table.rows, layout.unpack(base)
    x, weights = completed(layout, base, model.table), rows.weights
    x, weights = (xp.broadcast_to(a, (lanes, *a.shape[1:])) for a in (x, weights))
    anchors, labels = layout.split(init)[1], None
    if rows.labels is not None:
        labels = rows.labels[:, None] == np.arange(layout.k)[:, None]
        count, mean, _ = moments(x, labels * weights[:, None])
        anchors = xp.where(xp.isnan(anchors) & (count[..., None] > 1e-20), mean, anchors)

    is_first, u = number < FIRST_ROUND, quasi_random(number, seed, 5)
    turn = xp.where(is_first, _FRESH, xp.asarray(_TURNS)[(number - FIRST_ROUND) % len(_TURNS)])
    turn = xp.where(is_wrong & ~is_first & (number % _IN_EVERY < _REGROUPED), _REGROUP, turn)
    metric = xp.asarray(_FIRST_METRICS)[number % FIRST_ROUND]
    metric = xp.where(is_first, metric, xp.floor(4 * u[:, 0]).astype(int))
    shares = xp.ones((lanes, layout.k, weights.shape[-1]), base.dtype)
    if layout.k > 1:
        is_first_round = xp is np and is_first.all()  # which owes nothing to the base
        each, own = (
            (shares[:, 0], shares) if is_first_round else memberships(layout, base, model.table)
        )
        within = (weight[..., None, None] * covariance).sum(1)
        start = _Start(
            x, weights, each, own, within, anchors, metric, key_of(number, seed), u[:, 1:]
        )
        for place, make in enumerate((_fresh, _split, _stray, _crowd, _core, _shake, _regroup)):
            shares = update(turn == place, make, start, shares)
    if labels is not None:
        shares = xp.where(rows.labels[:, None] < 0, shares, labels)

    count, mean, covariance = moments(x, (shares + 1e-14) * weights[:, None])
    weight = count / count.sum(-1, keepdims=True)
    # The shape of a few rows is mostly chance, so d more rows lend the usual one, at their size.
    usual, n = (weight[..., None, None] * covariance).sum(1)[:, None], count[..., None, None]
    whitener = whitener_of(usual)
    size = diagonal(whitener @ covariance @ whitener.mT).sum(-1)[..., None, None] + _LEAST_SIZE
    point = layout.pack(weight, mean, (n * covariance + size * usual) / (n + layout.d))
    return constrained(model, xp.where(xp.isnan(init), point, init))


def moments(x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The total, the mean and the covariance of the rows under each of several weightings."""
    count = weights.sum(-1) + 1e-30
    mean = weights @ x.mT / count[..., None]
    residuals = x[:, None] - mean[..., None]
    return count, mean, (residuals * weights[:, :, None]) @ residuals.mT / count[..., None, None]


def _fresh(start: _Start) -> Array:
    return _clusters(start, start.weights, start.anchors)


def _split(start: _Start) -> Array:
    """One component takes half of another, most often of the one that looks least normal."""
    moved = _spare(start)
    others = _without(start, moved)
    xp, weights = namespace(others), others * start.weights[:, None]
    count, mean, covariance = moments(start.x, weights)
    whitener = whitener_of(start.within)[:, None]
    longest = xp.linalg.eigh(whitener @ covariance @ whitener.mT)[1][..., -1:].mT @ whitener
    along = longest[:, :, 0] @ start.x - dot(longest[:, :, 0], mean)[..., None]
    along /= xp.sqrt(dot(along**2, weights) / count + 1e-30)[..., None]
    square = xp.minimum(along**2, 1e4)
    skew, kurtosis = dot(square * along, weights) / count, dot(square**2, weights) / count - 3
    oddness = count * (skew**2 / 6 + kurtosis**2 / 24)  # Jarque and Bera's statistic
    parent = _by_rank(xp.where(moved, np.inf, -oddness), start.u[:, 1], moved.shape[1] - 1)
    inside = (others * parent[..., None]).sum(1)
    half = _clusters(start, inside * start.weights, np.nan + start.anchors[:, :2])[:, :1]
    taken = half * inside[:, None]
    return others + taken * (moved.astype(taken.dtype) - parent)[..., None]


def _stray(start: _Start) -> Array:
    """One component takes the neighbours of a row, most often of one that the fit misses."""
    xp, is_real = namespace(start.x), start.weights > 0
    order = xp.argsort(xp.where(is_real, start.each, np.inf), axis=-1)
    rank = 2 + np.arange(is_real.shape[-1], dtype=start.x.dtype)
    chances = xp.take_along_axis(is_real, order, -1) * rank ** -xp.floor(3 * start.u[:, 1:2])
    row = xp.take_along_axis(order, random_rows(chances, start.u[:, 2:3]), -1)
    whitener = select(start.metric == _COLUMNS, _by_column(start.within), whitener_of(start.within))
    return _around(start, _spare(start), row, whitener, start.u[:, 3:] ** 2)


def _crowd(start: _Start) -> Array:
    """One component takes the rows that crowd most surprisingly."""
    whitener = whitener_of(start.within)
    odds = surprise(start.x, start.weights, start.each, whitener, start.key)
    return _around(start, _spare(start), odds.argmax(-1)[:, None], whitener, 0.0)


def _core(start: _Start) -> Array:
    """The smallest component keeps its middle, since a few far rows may be holding it open."""
    xp, counts = namespace(start.x), start.shares * start.weights[:, None]
    moved = _by_rank(counts.sum(-1), 0 * start.u[:, 0], 1)
    own, whitener = (counts * moved[..., None]).sum(1), whitener_of(start.within)
    centre = dot(start.x, own[:, None]) / (own.sum(-1, keepdims=True) + 1e-30)
    distance = ((whitener @ (start.x - centre[..., None])) ** 2).sum(1)
    row = xp.where(start.weights > 0, distance, np.inf).argmin(-1)[:, None]
    return _around(start, moved, row, whitener, 0.0)


def _shake(start: _Start) -> Array:
    """Up to half the rows are left out. In many columns, a component clings to its own rows."""
    is_kept = uniforms(start.key, 0, start.weights.shape[-1]) > 0.1 + 0.4 * start.u[:, 1:2]
    return start.shares * is_kept[:, None]


def _regroup(start: _Start) -> Array:
    """k-means cuts the rows finely, and some of its pieces are dealt out at random."""
    xp, k = namespace(start.x), start.shares.shape[1]
    pieces = _clusters(start, start.weights, np.nan + xp.tile(start.anchors, (1, _PIECES, 1)))
    counts = (start.shares * start.weights[:, None]) @ pieces.mT
    luck, places = (uniforms(start.key, _PIECES * k + i, _PIECES * k) for i in range(2))
    is_dealt = (luck < start.u[:, 1:2] ** 2) | (luck == luck.min(-1, keepdims=True))
    # Each goes 1 to k places on. The more are dealt, the likelier is a full circle.
    steps = xp.floor(1 + (k - 1 + start.u[:, 1:2]) * places)
    home = (counts.argmax(1) + is_dealt * steps) % k
    return (home[:, None] == np.arange(k)[:, None]).astype(pieces.dtype) @ pieces


def _around(
    start: _Start, moved: Array, row: Array, whitener: Array, reach: Array | float
) -> Array:
    """A component takes a row's neighbours: the fewest that have a shape, or up to its share."""
    xp, (_, d, n), is_real = namespace(start.x), start.x.shape, start.weights > 0
    apart = whitener @ (start.x - xp.take_along_axis(start.x, row[:, None], -1))
    distance = xp.where(is_real, (apart**2).sum(1), np.inf)
    fewest, most = d + 3, is_real.sum(-1, keepdims=True) / moved.shape[1]
    size = xp.minimum(fewest * (most / fewest) ** reach, most).astype(int)
    radius = xp.take_along_axis(xp.sort(distance, -1), size.clip(0, n - 1), -1)
    taken = (distance <= radius)[:, None].astype(distance.dtype)
    return xp.where(moved[..., None], taken, _without(start, moved) * (1 - taken))


def _spare(start: _Start) -> Array:
    """A mask of the component to move, which is most often one that adds little."""
    weights = start.weights[:, None]
    weight = (dot(start.shares, weights) / weights.sum(-1))[..., None]
    gain = dot(log_rest(weight) - log_rest(start.shares), weights)
    return _by_rank(gain, start.u[:, 0], gain.shape[1])


def _without(start: _Start, moved: Array) -> Array:
    """The shares once the others have taken a component's rows."""
    others = namespace(moved).where(moved[..., None], 0.0, start.shares + 1e-30)
    return others / others.sum(1, keepdims=True)


def _by_rank(cost: Array, u: Array, among: int) -> Array:
    """A mask of one of the cheapest few, where the cheaper are the likelier."""
    xp = namespace(cost)
    return xp.argsort(xp.argsort(cost, axis=-1), axis=-1) == xp.floor(among * u**2)[:, None]


def _clusters(start: _Start, weights: Array, anchors: Array) -> Array:
    """k-means, from the greedy seeding of Arthur and Vassilvitskii (2007)."""
    xp, k, metric = namespace(weights), anchors.shape[1], _metric(start, weights)
    y, anchors = metric @ start.x, anchors @ metric.mT
    size, is_free = (y * y).sum(1)[:, None], xp.isnan(anchors[..., :1])
    terms = join([y, size, xp.ones_like(size)], 1)

    def distances(centres: Array) -> Array:
        own = dot(centres, centres)[..., None]
        return join([-2 * centres, xp.ones_like(own), own], -1) @ terms

    nearest, centres = xp.where(is_free, np.inf, distances(xp.nan_to_num(anchors))).min(1), []
    for j in range(k):
        chances = weights * xp.where(nearest < np.inf, xp.maximum(nearest, 0.0), 1.0)
        rows = random_rows(chances, uniforms(start.key, j, _TRIALS if j else 1))
        trials = xp.take_along_axis(y, rows[:, None], -1).mT
        trials = xp.where(is_free[:, j, None], trials, anchors[:, j, None])
        after = xp.minimum(distances(trials), nearest[:, None])
        best = dot(after, weights[:, None]).argmin(-1)[:, None, None]
        nearest = xp.take_along_axis(after, best, 1)[:, 0]
        centres.append(xp.take_along_axis(trials, best, 1))
    means = join(centres, 1)
    for step in range(_LLOYD_STEPS + 1):
        apart = distances(means)
        # XLA may compute `apart` twice and round it differently, so equality can find no centre.
        least = apart.min(1, keepdims=True)
        shares = (apart <= least + _ROUNDINGS * epsilon() * (size + xp.abs(least))).astype(y.dtype)
        if step < _LLOYD_STEPS:
            counts = shares * weights[:, None]
            found = counts @ y.mT / (counts.sum(-1, keepdims=True) + 1e-30)
            means = xp.where(is_free, found, means)
    return shares / shares.sum(1, keepdims=True)


def _metric(start: _Start, weights: Array) -> Array:
    """A matrix that takes the rows to where plain distance is the start's own metric."""
    xp, d = namespace(weights), start.x.shape[1]
    count, mean, covariance = (a[:, 0] for a in moments(start.x, weights[:, None]))
    whitener = whitener_of(select(start.metric == _WITHIN, start.within, covariance))
    plain = select(start.metric == _COLUMNS, _by_column(covariance), whitener)

    def odd(lanes: tuple[Array, ...]) -> Array:
        """The excess kurtosis and the skewness of whitened rows (Tyler et al., 2009)."""
        x, shares, mean, whitener = lanes
        z = whitener @ (x - mean[..., None])
        heavy = z * (shares * (z * z).sum(1))[:, None]
        excess = heavy @ z.mT - (d + 2) * np.eye(d, dtype=z.dtype)
        return join([excess, heavy.sum(-1)[:, None]], 1) @ whitener

    lanes = start.x, weights / count[:, None], mean, whitener
    return update(start.metric == _ODD, odd, lanes, xp.pad(plain, ((0, 0), (0, 1), (0, 0))))


def whitener_of(covariance: Array) -> Array:
    """One that exists even for rows that lie in a plane."""
    ridge = epsilon() ** 0.6 * (diagonal(covariance) + 1e-6)[..., None]
    return inverse_root(covariance + ridge * np.eye(covariance.shape[-1], dtype=ridge.dtype))


def _by_column(covariance: Array) -> Array:
    sd = namespace(covariance).sqrt(diagonal(covariance) + epsilon())
    return np.eye(sd.shape[-1], dtype=sd.dtype) / sd[..., None]
