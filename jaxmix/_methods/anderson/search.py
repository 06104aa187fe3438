"""Starts for L*, which is not concave, and the search over them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.newton import CONFIDENT, Local, begin
from jaxmix._engine.route import Route
from jaxmix._methods.anderson.algebra import solve
from jaxmix._methods.anderson.chart import LEAST_LOG_WEIGHT, Chart
from jaxmix._methods.anderson.lstar import LStar
from jaxmix._methods.anderson.standardised import Design, shift_intercepts
from jaxmix._model.arrays import Array, compiled, namespace, repeat, select, take
from jaxmix._model.constraints import Params

# Labelled rows per class and term that leave a single peak. Starts on small data cost little, so
# there the bar is higher.
_PLENTY, _PLENTY_IF_SMALL, _SMALL = 20, 250, 20_000
_DAMPING, _DAMPING_IF_PLENTY = 1e-2, 1e-3  # at first; light, since a discriminant starts near
_STEEP = 20.0  # a standardised slope that hints at separation
_LARGE = 100  # coefficients, beyond which each start is dear
_RESUMPTIONS = 2  # each on a larger scale; a fit that needs more is reported as not converged
_SAME_HEIGHT = 1e-7  # within this, the earlier peak stands unless it has not converged

_SHARPNESSES = (1.0, 0.0, 4.0)  # multiples of the discriminant: itself, flat and steep
_LEANS = ((0.3, 1.5), (4.0, 1.0), (4.0, 3.0))  # a multiple, and log odds in favour of one class
_LEAN_OF_WEIGHT = 2  # the proportions lean farther than the intercepts, since no label resists
_MOST_AXES = 6  # of the discriminant's quadratic form; weaker ones seldom lead anywhere
_LEAST_MATCHED = 0.02  # the moment estimate of a proportion may be negative

# Shares of the terms' variances, and of their mean products, that are added to the covariance
# within the classes, which separation can make singular.
_RIDGE, _BLUR = 1e-4, 0.003


class Start(NamedTuple):
    """Where ascents set out, with a first axis that counts them."""

    log_weight: Array
    coef: Array
    rank: Array  # which axis of the quadratic form a rank-one model keeps


class Found(NamedTuple):
    """Where an ascent ended."""

    log_weight: Array
    coef: Array
    value: Array
    converged: Array


class _Progress(NamedTuple):
    tried: Array
    resumed: Array
    best: Found


def discriminant(design: Design, penalty: Array | float) -> Array:
    """Coefficients from Fisher's linear discriminant, kept finite when the classes separate."""
    xp = namespace(design.gram)
    ridge = design.variances * (penalty / design.n_obs + _RIDGE)
    cov = (design.within + _BLUR * design.gram + xp.diag(ridge))[1:, 1:]
    means = design.means[:, 1:]
    slopes = solve(cov, (means - means.mean(0)).T).T
    intercepts = -(slopes * (means + means.mean(0))).sum(1) / 2
    coef = xp.concatenate([intercepts[:, None], slopes], 1)
    return coef[:-1] - coef[-1]


def search(lstar: LStar, init: Params, solver: str) -> Found:
    """Climb from `init` unless it is NaN, and otherwise from each start of the plan.

    An ascent that runs out of steps on its way to infinite slopes is resumed on a larger scale.
    """
    xp, design = namespace(lstar.chart.root), lstar.chart.design
    guess, plan = discriminant(design, lstar.penalty), _plan(lstar.chart)
    matched = xp.log(xp.clip(xp.nan_to_num(design.unmix(guess)[0]), _LEAST_MATCHED, 1.0))
    log_init = xp.log(init["weight"])
    has_init = ~xp.isnan(log_init).any()
    given = Start(xp.maximum(log_init, LEAST_LOG_WEIGHT), design.coefficients(init), xp.array(0))
    bar = xp.where(design.n_obs < _SMALL, _PLENTY_IF_SMALL, _PLENTY)
    plenty = (design.sizes.min() >= bar * guess.shape[1]) | (design.n_compound == 0)
    plenty &= not lstar.chart.is_rank_one
    damping, count = xp.where(plenty, _DAMPING_IF_PLENTY, _DAMPING), len(plan.rank)

    def planned(index: Array) -> Start:
        sharpness, rank, lean = (xp.asarray(a)[xp.minimum(index, count - 1)] for a in plan)
        log_weight = xp.where(index[:, None] == 0, matched, _LEAN_OF_WEIGHT * lean)
        return Start(log_weight, sharpness[:, None, None] * shift_intercepts(guess, lean), rank)

    def is_searching(state: _Progress) -> Array:
        best = state.best
        settled = plenty & best.converged & (xp.abs(best.coef[:, 1:]).max() < _STEEP)
        return (state.tried < xp.where(has_init | settled, 1, count)) & (state.resumed == 0)

    def advance(state: _Progress) -> _Progress:
        best, resume = state.best, ~is_searching(state)
        start = select(has_init, given, planned(state.tried[None]))
        start = select(resume, Start(best.log_weight, best.coef, given.rank), start)
        new = take(_ascend(lstar, start, damping, solver), 0)
        return _Progress(state.tried + 1, state.resumed + resume, _better(new, best))

    def goes_on(state: _Progress) -> Array:
        return is_searching(state) | (~state.best.converged & (state.resumed < _RESUMPTIONS))

    best, tried = Found(0 * design.sizes, 0 * guess, 0 * design.n_obs - np.inf, xp.array(False)), 0
    # NumPy's cost lies in starting each operation, so starts that are all needed go side by side.
    # Compiled, they would each wait for the slowest.
    if xp is np and solver == "newton" and not (plenty or has_init):
        peaks, tried = _ascend(lstar, planned(np.arange(count)), damping, solver), count
        for index in range(count):
            best = _better(take(peaks, index), best)
    return repeat(xp, goes_on, advance, _Progress(xp.array(tried), xp.array(0), best)).best


def _ascend(lstar: LStar, start: Start, damping: Array | float, solver: str) -> Found:
    """Climb from each start, in a chart that suits it."""
    chart = lstar.chart.about(start.coef)
    x = chart.pack(*start)
    if solver == "lbfgs":
        x, damping = _quasi_newton(lstar._replace(chart=chart), x), CONFIDENT

    def local(x: Array, owner: Array) -> Local:
        return lstar._replace(chart=dataclasses.replace(chart, unit=chart.unit[owner])).local(x)

    ascents = begin(x, damping, owner=np.arange(len(x)))
    peak = climb(Objective(local, chart.design.evaluations), ascents, Route())
    return Found(*chart.unpack(peak.x), peak.local.value, peak.converged)


@compiled()
def _quasi_newton(lstar: LStar, x: Array) -> Array:
    """L-BFGS from a stack of one start. jaxopt runs only in JAX."""
    return lbfgs(lambda x: jnp.squeeze(lstar.value(x[None])), jnp.asarray(x[0]))[None]


def _better(new: Found, best: Found) -> Found:
    margin = namespace(best.converged).where(best.converged, _SAME_HEIGHT, -_SAME_HEIGHT)
    return select(new.value > best.value + margin, new, best)


class _Plan(NamedTuple):
    sharpness: np.ndarray
    rank: np.ndarray
    lean: np.ndarray


def _plan(chart: Chart) -> _Plan:
    """For each start: a multiple of the discriminant, an axis, and a lean towards each class.

    Leaning finds the optima that give the compound to one class, and sharpening finds those in
    which a gap between separated classes is closed on one side.
    """
    k, terms = len(chart.design.sizes), chart.terms
    level = np.zeros(k)
    starts = [(sharpness, 0, level) for sharpness in _SHARPNESSES]
    if (k - 1) * terms.size <= _LARGE:
        starts += [(sharp, 0, size * lean) for sharp, size in _LEANS for lean in np.eye(k)]
    if chart.is_rank_one:
        starts += [(1.0, rank, level) for rank in range(1, min(sum(terms.numeric), _MOST_AXES))]
    return _Plan(*map(np.array, zip(*starts, strict=True)))
