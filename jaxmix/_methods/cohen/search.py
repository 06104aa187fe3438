"""The search along Cohen's curve: a scan, a climb from each of its peaks, and the choice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxmix._engine.covariance import first_status
from jaxmix._engine.newton import Local, begin, finish, peak_of
from jaxmix._engine.progress import checkpoint
from jaxmix._methods.cohen import equations, likelihood
from jaxmix._methods.cohen.algebra import Pair, admissible_stretch, has_curve, on_curve, scan_points
from jaxmix._methods.cohen.equations import CURVE, OFFSETS
from jaxmix._methods.cohen.estimator import two_normals
from jaxmix._methods.cohen.standard import Standard
from jaxmix._methods.evidence import FAR_BEYOND_CHANCE, Evidence, weigh
from jaxmix._model.arrays import Array, Result, Tree, join, namespace, portable, stacked, take
from jaxmix._model.families.continuous import Normal
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status
from jaxmix._model.table import Table

_PEAKS = 4  # of the scan, climbed to their tops
_DAMPING = 1e-3  # light, since a climb starts within a step of the scan from its top
_OVERRUN = 1.0  # how far beyond the scan's last logit a climb may go
_LEVEL, _ROUNDINGS = 1e-6, 8  # scores are equal within this, and so many units in the last place
_BLOCK = 2**14  # rows times pairs that NumPy scores at once, so that they stay in cache


class Optimum(NamedTuple):
    """The best point of the curve."""

    r: Array
    on_edge: Array  # whether a variance vanishes there
    status: Array


class _Top(NamedTuple):
    """Where one climb ended."""

    r: Array
    value: Array
    on_edge: Array
    converged: Array
    evidence: Evidence


class Along(NamedTuple):
    """How the score changes along the curve at one pair."""

    slope: Array  # in r
    curvature: Array
    influence: Array  # of each row on the coordinates of a pair that stays at the peak


@portable(0)
def score(by_chi2: bool, pair: Pair, data: Standard) -> Array:
    """The log-likelihood, or minus half of chi-square; -inf where the pair is not admissible."""
    params = pair.params(data.nu.mean)
    if by_chi2:
        value = -likelihood.chi_square(likelihood.expected_counts(params, data), data.weights) / 2
    else:
        value = likelihood.loglik(params, data)
    return namespace(value).where(pair.admissible, value, -np.inf)


def scan(by_chi2: bool, r: Array, data: Standard) -> Array:
    """The score at each of a list of r, with memory for only a few of them at a time."""
    pairs = on_curve(r, data.nu)
    if namespace(*pairs) is not np:
        return lax.map(lambda pair: score(by_chi2, pair, data), pairs)
    size, scores = max(1, _BLOCK // data.weights.size), np.empty(r.size)
    for start in range(0, r.size, size):
        checkpoint()
        block = slice(start, start + size)
        scores[block] = score(by_chi2, take(pairs, block), data)
    return scores


@portable(0)
def along_curve(by_chi2: bool, pair: Pair, data: Standard) -> Along:
    """The score's derivatives, by Lagrange's multipliers for the four moments."""
    slopes_of = likelihood.chi_square_slopes if by_chi2 else likelihood.loglik_slopes
    slopes, responses = slopes_of(pair.params(data.nu.mean), data), equations.response(pair, CURVE)
    tangent, multipliers = responses[:, -1], slopes.gradient @ responses
    ladder = [rung[:, CURVE[:-1]] for rung in equations.moment_ladder(pair)]
    bend = tangent @ (slopes.hessian - equations.hessian(pair.weight, ladder, multipliers[:-1]))
    curvature = bend @ tangent
    # A row changes the slope at a fixed r through the moments, through the mean, and by itself.
    at_fixed_r = equations.through_moments(responses, CURVE, data.on_central)
    by_mean = (tangent @ slopes.hessian)[OFFSETS].sum()
    on_slope = bend @ at_fixed_r + by_mean * data.on_mean + tangent @ slopes.by_weight
    return Along(multipliers[-1], curvature, at_fixed_r - tangent[:, None] * on_slope / curvature)


def search(by_chi2: bool, data: Standard, merged: Table) -> Optimum:
    """The highest peak that is no spike. `merged` is the table in order, with ties merged."""
    xp, nu, logits = namespace(data.scale), data.nu, scan_points()
    stretch, nodes, last = admissible_stretch(nu), xp.asarray(logits), float(logits[-1])
    values = scan(by_chi2, stretch.r(nodes), data)
    finite = xp.isfinite(values)
    values = xp.where(finite, values, -np.inf)
    ends = values[xp.argmax(finite)], values[::-1][xp.argmax(finite[::-1])]

    def inside(x: Array) -> Array:
        return xp.clip(x, -last - _OVERRUN, last + _OVERRUN)

    def local(point: Array, _: Array) -> Local:
        x = inside(point[0])
        pair, (speed, turn) = on_curve(stretch.r(x), nu), stretch.slopes(x)
        along, moves = along_curve(by_chi2, pair, data), (x == point[0]) & pair.admissible
        slope = xp.where(moves, along.slope * speed, 0.0)[None]
        bend = xp.where(moves, along.curvature * speed**2 + along.slope * turn, 0.0)[None]
        return Local(score(by_chi2, pair, data), slope, -bend[None], xp.abs(bend))

    def climb(job: tuple[Array, Array]) -> _Top:
        start, is_idle = job
        peak = peak_of(finish(local, begin(start[None], _DAMPING, done=is_idle), np.inf))
        x, value = inside(peak.x[0]), peak.local.value
        # A bin can hold all of a vanishing component, so an edge may be a plateau.
        level = xp.abs(value - xp.where(x < 0, *ends)) < _LEVEL + _ROUNDINGS * epsilon() * xp.abs(
            value
        )
        r = stretch.r(x)
        evidence = _evidence(on_curve(r, nu), data, merged)
        return _Top(r, value, level | (xp.abs(x) >= last), peak.converged, evidence)

    starts, is_peak = _peaks(values)
    tops = _each(climb, (nodes[starts], ~is_peak))
    height, spike = tops.value - tops.evidence.discount, tops.evidence.spike
    best, sound = xp.argmax(xp.where(spike, tops.value, height)), is_peak & ~tops.on_edge & ~spike
    other = xp.argmax(xp.where(sound, height, -np.inf))
    best = xp.where(spike[best] & sound.any(), other, best)
    outdone = (spike & (height > height[best] + FAR_BEYOND_CHANCE)).any()
    top = take(tops, best)
    status = first_status(
        (~(has_curve(nu) & finite.any()), Status.NO_SOLUTION),
        (top.evidence.spike, Status.UNBOUNDED),
        (top.on_edge, Status.BOUNDARY),
        (~top.converged, Status.NOT_CONVERGED),
        (outdone | top.evidence.coarse, Status.UNRESOLVED),
    )
    return Optimum(top.r, top.on_edge, status)


def _peaks(values: Array) -> tuple[Array, Array]:
    """The places of a scan's highest peaks, padded with the first, and which are not padding."""
    xp = namespace(values)
    beside = xp.pad(values, 1, constant_values=-np.inf)
    is_peak = (values >= beside[:-2]) & (values > beside[2:])
    places = xp.argsort(xp.where(is_peak, -values, np.inf), stable=True)[:_PEAKS]
    return xp.where(is_peak[places], places, places[0]), is_peak[places]


def _evidence(pair: Pair, data: Standard, merged: Table) -> Evidence:
    """Whether a component is a spike, which only exact values can make."""
    if merged.exact is not None:
        return weigh(Normal(), two_normals(), pair.params(data.nu.mean), merged, 0)
    xp = namespace(*pair)
    no = xp.zeros((), dtype=bool)
    return Evidence(xp.full(2, np.inf), xp.zeros(()), no, no)


def _each(function: Callable[[Tree], Result], jobs: Tree) -> Result:
    """`function` for one job at a time, so that none waits for a slower one."""
    first, *_ = jax.tree.leaves(jobs)
    if namespace(first) is np:
        return join([stacked(function(take(jobs, i))) for i in range(len(first))])
    return lax.map(function, jobs)
