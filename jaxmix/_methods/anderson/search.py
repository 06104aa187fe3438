"""Starts for L*, which is not concave, and the search over them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.newton import CONFIDENT, newton
from jaxmix._methods.anderson.design import Chart, Design
from jaxmix._model.arrays import select

# Labelled rows per class and term that leave a single peak. Starts on small data cost little, so
# there the bar is higher.
_PLENTY, _PLENTY_IF_SMALL, _SMALL = 20, 250, 20_000
_STEEP = 20.0  # a standardised slope that hints at separation
_LARGE = 100  # coefficients, beyond which each start is dear
_RESUMPTIONS = 2
_LEANS = ((0.3, 1.5), (4.0, 1.0), (4.0, 3.0))


class Found(NamedTuple):
    """The best point so far."""

    log_weight: Array
    coef: Array
    value: Array
    converged: Array


def discriminant(design: Design, penalty: Array) -> Array:
    """Coefficients from Fisher's linear discriminant, kept finite when the classes separate."""
    ridge = design.variances * (penalty / design.n_obs + 1e-4)
    cov = (design.within + 0.003 * design.gram + jnp.diag(ridge))[1:, 1:]
    means = design.means[:, 1:]
    slopes = jnp.linalg.solve(cov, (means - means.mean(0)).T).T
    intercepts = -(slopes * (means + means.mean(0))).sum(1) / 2
    coef = jnp.concatenate([intercepts[:, None], slopes], 1)
    return coef[:-1] - coef[-1]


def search(
    chart: Chart,
    lstar: Callable[[Chart], Likelihood],
    penalty: Array,
    init: tuple[Array, Array],
    solver: str,
) -> Found:
    """Climb from `init` unless it is NaN, and otherwise from each start of the plan.

    An ascent that runs out of steps on its way to infinite slopes is resumed on a larger scale.
    """
    design = chart.design
    plan = jnp.asarray(_plan(chart))
    guess = discriminant(design, penalty)
    matched = jnp.log(jnp.clip(jnp.nan_to_num(design.unmix(guess)[0]), 0.02, 1.0))
    has_init = ~jnp.isnan(init[0]).any()
    bar = jnp.where(design.n_obs < _SMALL, _PLENTY_IF_SMALL, _PLENTY)
    plenty = (design.sizes.min() >= bar * guess.shape[1]) | (design.n_compound == 0)
    plenty &= chart.terms.quadratic != "rank_one"

    def needed(best: Found) -> Array:
        settled = plenty & best.converged & (jnp.abs(best.coef[:, 1:]).max() < _STEEP)
        return jnp.where(has_init | settled, 1, len(plan))

    def advance(state: tuple[Array, Array, Found]) -> tuple[Array, Array, Found]:
        index, resumed, best = state
        row = plan[jnp.minimum(index, len(plan) - 1)]
        sharpness, rank, lean = row[0], row[1].astype(int), row[2:]
        log_weight = jnp.where(index == 0, matched, 2 * lean)
        made = log_weight, sharpness * guess.at[:, 0].add(lean[:-1] - lean[-1])
        # From far out towards a boundary, an ascent could not feel its way back.
        start = select(has_init, (jnp.maximum(init[0], -5.0), init[1]), made)
        resume = (index >= needed(best)) | (resumed > 0)
        start = select(resume, best[:2], start)
        here = chart.about(start[1])
        x = here.pack(start[0], start[1], jnp.where(resume, 0, rank))
        damping = jnp.where(plenty, 1e-3, 1e-2)
        if solver == "lbfgs":
            x, damping = lbfgs(lstar(here).value, x), CONFIDENT
        peak = newton(lstar(here).local, x, damping)
        new = Found(*here.unpack(peak.x), peak.local.value, peak.converged)
        margin = jnp.where(best.converged, 1e-7, -1e-7)
        return index + 1, resumed + resume, select(new.value > best.value + margin, new, best)

    def goes_on(state: tuple[Array, Array, Found]) -> Array:
        index, resumed, best = state
        searching = (index < needed(best)) & (resumed == 0)
        return searching | (~best.converged & (resumed < _RESUMPTIONS))

    nothing = Found(0 * design.sizes, 0 * guess, -jnp.inf + 0 * design.n_compound, jnp.array(False))
    return lax.while_loop(goes_on, advance, (jnp.array(0), jnp.array(0), nothing))[2]


def _plan(chart: Chart) -> np.ndarray:
    """For each start: a multiple of the discriminant, an axis, and a lean towards each class.

    Leaning finds the optima that give the compound to one class, and sharpening finds those in
    which a gap between separated classes is closed on one side.
    """
    k, terms = len(chart.design.sizes), chart.terms
    level = np.zeros(k)
    starts = [(1.0, 0, level), (0.0, 0, level), (4.0, 0, level)]
    if (k - 1) * terms.size <= _LARGE:
        starts += [(sharp, 0, size * lean) for sharp, size in _LEANS for lean in np.eye(k)]
    if terms.quadratic == "rank_one":
        starts += [(1.0, rank, level) for rank in range(1, min(sum(terms.numeric), 6))]
    return np.array([[sharpness, rank, *lean] for sharpness, rank, lean in starts])
