"""What a mixture expects at each row, and how far the data are from it."""

from typing import NamedTuple

import numpy as np

from jaxmix._methods.mixture.chart import Chart
from jaxmix._methods.mixture.points import Seen
from jaxmix._model.arrays import Array, dot, namespace
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import components, curve_terms
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.numerics import LOG_ZERO

_RUNS = 16
WRONG_MODEL = 45.0  # a deviance over so many runs that a true model seldom reaches
SHORT_RUNS = 5, 10, 20  # the lengths, in rows, at which a scan looks for a small group


class Runs(NamedTuple):
    """The weight in runs of rows, what a mixture expects there, and the gain from meeting it."""

    seen: Array
    due: Array
    excess: Array


def misfit(data: tuple[Chart, Seen], x: Array) -> Array:
    """A deviance over runs of rows: about their number if the mixture at x describes the data."""
    chart, seen = data
    xp, terms = namespace(x), log_joint(chart.family, chart.constrain(x), seen.x)
    padding = (0, 0), (0, -seen.x.shape[-1] % _RUNS)
    found, due = (
        (xp.pad(counts, padding) if padding[1][1] else counts).reshape(len(x), _RUNS, -1).sum(-1)
        + 1e-9
        for counts in (seen.weights, expected(chart.family, seen, terms))
    )
    return 2 * dot(found, xp.log(found / due))


def largest_clump(data: tuple[Chart, Seen], x: Array) -> Array:
    """About the most that a narrow component could add to the mixture at x."""
    chart, seen = data
    due = expected(chart.family, seen, log_joint(chart.family, chart.constrain(x), seen.x))
    lengths = namespace(x).asarray(SHORT_RUNS)[:, None, None]
    return in_runs(seen.weights[None], due[None], lengths).excess.max((0, 2))


def in_runs(weights: Array, due: Array, length: Array) -> Runs:
    """The runs of `length` rows that begin at each row, given what is `due` about each."""
    xp, rows = namespace(due), np.arange(due.shape[-1])
    last = xp.minimum(rows + length.astype(int) - 1, rows[-1])

    def totals(values: Array) -> Array:
        running = xp.cumsum(values, -1)
        return xp.take_along_axis(running, last, -1) - (running - values)

    seen, due = totals(weights), totals(due) + 1e-6 * weights.max(-1, keepdims=True)
    return Runs(seen, due, xp.where(seen > due, seen * xp.log(seen / due) - seen + due, 0.0))


def log_joint(family: Family, params: Params, x: Array) -> Array:
    """The log of weight times density at x, for each component of the family."""
    xp, own = namespace(x), components(params)
    own["weight"] = params["weight"][:, : own[spread_of(family)].shape[-1]]
    terms = curve_terms(family, own, "at", xp.round(x) if family.discrete else x, 0, 0).value
    terms = terms + xp.log(own["weight"])[..., None]
    return xp.where(terms > LOG_ZERO, terms, LOG_ZERO)


def expected(family: Family, seen: Seen, terms: Array) -> Array:
    """The weight that the mixture expects about each row: its density times the row's room."""
    xp, weights = namespace(terms), seen.weights
    due = xp.exp(terms).sum(-2)
    if not family.discrete:  # the nearer neighbour, since the other may lie across a gulf
        gaps = seen.x[:, 1:] - seen.x[:, :-1]
        # A row of a sketch stands for many, so two rows share their gap by weight.
        pairs = (weights[:, 1:] + weights[:, :-1]) / 2 + 1e-30
        gaps = xp.where(gaps > 0, gaps, seen.sd[:, None]) / pairs
        gaps = xp.concatenate([gaps[:, :1], gaps, gaps[:, -1:]], -1)
        due *= weights * xp.minimum(gaps[:, 1:], gaps[:, :-1])
        # The lesser of two random gaps is half their mean, but nearer to it as each sums more.
        due /= 1 - 0.5 / xp.sqrt(xp.maximum(weights, 1.0))
    due = xp.where(weights > 0, due if seen.chance is None else due * seen.chance, 0.0)
    return due * (weights.sum(-1) / due.sum(-1))[:, None]
