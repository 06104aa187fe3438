"""Deterministic starting points, for lines that are parallel, cross, nest or are narrow.

A start is a share of every row for every component. Some starts *cut* the residuals of one line
through all the data. The others *move* from the best fit so far: one component goes to a line
through rows that the fit misses, into its own core, or into a part of another; or two swap their
rows beyond some value of a covariate. Arrays have a first axis of lanes, with one start in each.
"""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmix._methods.mixture.chance import key_of, random_rows, uniforms
from jaxmix._methods.mixture.curvature import log_sum_and_shares
from jaxmix._methods.mixture.starts import quasi_random
from jaxmix._methods.regression import lines
from jaxmix._methods.regression.chart import Charts, free_coefficients
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.likelihood import log_joint
from jaxmix._methods.regression.lines import Cloud
from jaxmix._methods.regression.model import Model
from jaxmix._methods.regression.points import Points, design_in
from jaxmix._methods.regression.rough import from_shares
from jaxmix._model.arrays import Array, dot, join, namespace, remembered, select, update
from jaxmix._model.constraints import Params
from jaxmix._model.families.continuous import Gamma

# The first cuts: even along the residual, crossed, lopsided each way, and along a covariate.
_EVEN, _CROSSED, _LOW, _HIGH, _PIECEWISE = range(5)
_LOPSIDED = 2.5  # the power that pushes cuts towards an end
_MOST_ASSIGNMENTS = 120  # of unlike components to the first cuts' runs: all, for five of them
# What the later starts do, in turn. A cut among them lets the search leave a bad region.
# The last two kinds move the smallest component: to a clump, and into its own core.
_CUT, _CLUMP, _WITHIN, _SWAP, _SPARE, _CORE = range(6)
_TURNS = _CLUMP, _WITHIN, _SWAP, _SPARE, _CUT, _CORE, _WITHIN, _SPARE, _CUT


class Choices(NamedTuple):
    """The numbers from 0 to 1 that make one start differ from the next, as columns."""

    component: Array  # the one that moves
    parent: Array  # the one into which it moves, or with which it swaps
    width: Array
    place: Array
    shape: Array
    angle: Array
    background: Array  # the share of a point mass, or of a family without parameters


class _Start(NamedTuple):
    model: Model
    points: Points
    cloud: Cloud
    number: Array
    choices: Choices
    along: Array  # each row's place along one direction in the covariates
    base: Array  # the coefficients that a move begins from


def first_round(layout: Layout) -> int:
    """How many starts cut the data before any move."""
    return 1 if layout.n_weights == 1 else _first_cuts(layout) * len(_assignments(layout))


def moves_smallest(layout: Layout, number: Array) -> Array:
    """Whether a start takes the smallest component to a clump."""
    return _turn(layout, number) == _SPARE


def make_starts(
    data: tuple[Model, Charts, Points, Params],
    number: Array,
    given: Array,
    seed: Array,
    base: Array,
) -> Array:
    """Start `number` of each lane, with the user's own values where `given`."""
    model, charts, points, init = data
    layout, xp, design = model.layout, namespace(base), design_in(model.table)
    turn = _turn(layout, number)
    base = select(turn == _CUT, model.chart.origin, model.chart.coefficients(base))
    u = quasi_random(number, seed, len(Choices._fields))
    choices, key = Choices(*u.T[..., None]), key_of(number, seed)
    shares = xp.ones((len(base), layout.n_weights, design.shape[-1]), dtype=base.dtype)
    if cloud := lines.cloud_of(layout, points, design, model.chart.origin, key):
        along = lines.direction(design[:, : len(layout.columns)], key)
        start = _Start(model, points, cloud, number, choices, along, base)
        shares = update(turn == _CUT, _cut, start, shares)
        if layout.k > 1:
            shares = update(turn != _CUT, lambda lanes: _move(*lanes), (start, turn), shares)
    if points.labels is not None:
        labels, unknown = points.labels[:, None], select(number == 0, 1 / layout.n_weights, shares)
        shares = xp.where(labels < 0, unknown, labels == np.arange(layout.n_weights)[:, None])
    flat = from_shares(layout, points, design, shares, base, ~free_coefficients(layout)[1])[0]
    x = charts.locate(flat)
    if isinstance(layout.family, Gamma):
        # Its mean is shape times scale, and must stay in place if the shapes are tied or held.
        weight, scale, shape = (p.part(flat) for p in layout.parameters.values())
        lost = shape - layout.parameters["shape"].part(model.chart.coefficients(x))
        scale = scale + lost[..., :1] * (np.arange(scale.shape[-1]) == 0)
        x = charts.locate(layout.flat([weight, scale, shape]))

    def with_init(lanes: tuple[Charts, Params, Array]) -> Array:
        charts, init, x = lanes
        made = charts.outer.constrain(x)
        params = {key: xp.where(xp.isnan(init[key]), made[key], init[key]) for key in made}
        return charts.locate_outer(layout.coefficients(params))

    return update(given, with_init, (charts, init, x), x)


def _turn(layout: Layout, number: Array) -> Array:
    xp, later = namespace(number), number - first_round(layout)
    return xp.where((later < 0) | (layout.k == 1), _CUT, xp.asarray(_TURNS)[later % len(_TURNS)])


def _cut(start: _Start) -> Array:
    """Runs of the rows, in the order of their residuals, of a covariate, or of their product."""
    layout, cloud, number, choices = start.model.layout, start.cloud, start.number, start.choices
    xp, movers, count = namespace(start.base), _movers(layout), _first_cuts(layout)
    is_first, kind = number < first_round(layout), number % count
    even = np.arange(1, len(movers)) / len(movers)
    residual = cloud.residual(cloud.pooled)
    key = select(
        is_first, residual, lines.tilted(residual, start.along, choices.angle, choices.shape)
    )
    is_shaped = is_first & ((kind == _CROSSED) | (kind == _PIECEWISE))
    key = update(is_shaped, lambda lanes: _shaped(*lanes), (cloud, residual, kind), key)
    usual = np.stack([even, even, even**_LOPSIDED, 1 - (1 - even) ** _LOPSIDED, even])
    levels = select(is_first, xp.asarray(usual)[kind], uniforms(cloud.key, 0, even.size))
    # Half of each first cut goes by value and not by rank; a third of the later ones by rank alone.
    blend = select(
        is_first, 0.5 * (kind != _CROSSED)[:, None], xp.clip(1.5 * choices.width - 0.5, 0, 1)
    )
    cuts = lines.thresholds(key, cloud.weights, levels, blend)
    run = (key[:, None] > cuts[..., None]).sum(1)
    assignments = _assignments(layout)
    shuffled = xp.argsort(uniforms(cloud.key, 1, len(movers)), axis=-1)
    order = select(is_first, xp.asarray(assignments)[number // count % len(assignments)], shuffled)
    spread = np.eye(layout.n_weights, dtype=key.dtype)[:, movers]
    return _with_background(start, spread @ (run[:, None] == order[..., None]).astype(key.dtype))


def _shaped(cloud: Cloud, residual: Array, kind: Array) -> Array:
    """Keys for lines that cross where the residuals are least, or that meet there end to end."""
    if cloud.design.shape[1] == 1:
        return namespace(residual).abs(residual)
    along = lines.fanning(cloud, residual)
    return select(kind == _CROSSED, residual * namespace(along).sign(along), along)


def _with_background(start: _Start, shares: Array) -> Array:
    """Give a part of each row to whatever has no parameters and could hold it."""
    layout, points, xp = start.model.layout, start.points, namespace(shares)
    size = 0.05 + 0.94 * xp.sqrt(start.choices.background)
    if layout.parameters["weight"].is_predicted:
        size = size ** xp.exp(xp.clip(start.along, -2, 2) * start.choices.shape)
    groups = zip(layout.groups, points.groups, strict=True)
    others = [(j, own.weights > 0, 0.1) for (m, at), own in groups if not m.constraints for j in at]
    others += [(layout.k, points.on_point_mass, 0.8)] * layout.has_point_mass
    for j, holds, at_first in others:
        taken = (holds * select(start.number == 0, at_first, size))[:, None]
        shares = xp.where(np.arange(layout.n_weights)[:, None] == j, taken, shares * (1 - taken))
    return shares


def _move(start: _Start, turn: Array) -> Array:
    """The shares at the base, with one component taken out and put somewhere else."""
    model, choices, xp = start.model, start.choices, namespace(start.base)
    layout, movers = model.layout, _movers(model.layout)
    parts = [log_joint(layout, start.base, rows, model.reach) for rows in model.table.observed]
    joint, places = join(parts, -1), np.arange(layout.n_weights)
    each, shares = log_sum_and_shares(joint)
    which = xp.asarray(movers)[xp.floor(len(movers) * choices.component).astype(int)]
    sizes = dot(shares, start.cloud.weights[:, None] > 0)[:, movers]
    which = select(turn >= _SPARE, xp.asarray(movers)[sizes.argmin(-1)][:, None], which)
    other = (which + 1 + xp.floor((layout.k - 1) * choices.parent)) % layout.k
    moved, parent = ((places == j)[..., None] for j in (which, other))
    below_all = 2 * xp.minimum(joint.min(1), -1e3)[:, None]
    rest, others = log_sum_and_shares(xp.where(moved, below_all, joint))
    is_clump, each = (turn == _CLUMP) | (turn == _SPARE), select(turn == _SPARE, rest, each)
    taken = update(is_clump, lambda a: _clump(*a), (start.cloud, choices, each), 0 * each)
    jobs = start.cloud, rest, (shares * moved).sum(1)
    taken = update(turn == _CORE, lambda a: _core(*a), jobs, taken)
    inside = (others * parent).sum(1)
    runs = start.cloud, choices, start.along, inside
    taken = update(turn == _WITHIN, lambda a: _within(*a), runs, taken)[:, None]
    relocated = xp.where(moved, taken, others * (1 - taken))
    # Unlike components may also trade all their rows.
    is_whole = (choices.shape < 0.3) & (len(_assignments(layout)) > 1) | (len(layout.columns) == 1)
    edge = xp.take_along_axis(start.along, random_rows(start.cloud.weights, choices.place), -1)
    traded = xp.where(moved, (shares * parent).sum(1)[:, None], (shares * moved).sum(1)[:, None])
    beyond = (start.along >= edge) ^ (choices.angle < 0.5) ^ _tied(start.along, edge)
    is_traded = (is_whole | beyond)[:, None] & (moved | parent)
    return select(turn == _SWAP, xp.where(is_traded, traded, shares), relocated)


def _tied(along: Array, edge: Array) -> Array:
    """The rows at an edge that has none below it, as when a covariate takes two values."""
    return (along == edge) & (edge == along.min(-1, keepdims=True))


def _within(cloud: Cloud, choices: Choices, along: Array, inside: Array) -> Array:
    """Nine tenths of a run of another component's rows, or one time in five of its two tails."""
    xp, weights = namespace(inside), inside * cloud.weights + 1e-30
    residual = cloud.residual(cloud.fit(inside))
    along = along - lines.average(along, weights)
    key = lines.tilted(residual, along, choices.angle, choices.background)
    width = 0.03 + 0.9 * choices.width**2  # short runs are the more common
    low = xp.clip(1.6 * choices.place - 0.3, 0.0, 1.0) * (1 - width)  # and so are the ends
    is_tails = choices.shape < 0.2
    levels = xp.where(is_tails, join([width, 2 - width], -1) / 2, join([low, low + width], -1))
    ends = lines.thresholds(key, weights, levels, 0.0)
    return 0.9 * inside * (((key >= ends[:, :1]) & (key <= ends[:, 1:])) ^ is_tails)


def _clump(cloud: Cloud, choices: Choices, each: Array) -> Array:
    chances = lines.worst_first(cloud, each, choices.place)
    return 0.99 * lines.missed_line(cloud, each, chances, choices.width)


def _core(cloud: Cloud, rest: Array, own: Array) -> Array:
    """A narrow line among a component's `own` rows, which a few strays may be holding open."""
    chances = (own + 1e-30) * (cloud.weights > 0)
    return 0.99 * lines.missed_line(cloud, rest, chances, 0 * own[:, :1])


def _movers(layout: Layout) -> list[int]:
    """The components that have parameters."""
    return sorted(j for member, places in layout.groups if estimated(member) for j in places)


def _first_cuts(layout: Layout) -> int:
    return _PIECEWISE + layout.parameters["weight"].is_predicted


@remembered
def _assignments(layout: Layout) -> np.ndarray:
    """The distinct ways to give the runs of a cut to components that are not all alike."""
    movers, (free, _), component = _movers(layout), free_coefficients(layout), layout.places[2]
    is_own = layout.places[0] >= layout.n_weights
    family = {j: i for i, (_, places) in enumerate(layout.groups) for j in places}
    held = layout.space["weight"].held if "weight" in layout.parameters["weight"].keys else ()
    kinds = [
        (family[j], j * (j in held) + (j in held), *free[is_own & (component == j)]) for j in movers
    ]
    found = itertools.islice(_arrangements(tuple(kinds)), _MOST_ASSIGNMENTS)
    by_kind = np.argsort(sorted(range(len(kinds)), key=kinds.__getitem__))
    return np.array(
        [np.array(sorted(range(len(a)), key=a.__getitem__), int)[by_kind] for a in found]
    )


def _arrangements(kinds: tuple[Hashable, ...]) -> Iterator[tuple[Any, ...]]:
    """The distinct orders of some items, the given one first."""
    if not kinds:
        yield ()
    for i, kind in enumerate(kinds):
        if kind not in kinds[:i]:
            yield from ((kind, *rest) for rest in _arrangements(kinds[:i] + kinds[i + 1 :]))
