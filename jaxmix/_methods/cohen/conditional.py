"""Section 2.2: the best of the mixtures that have the sample's first four moments."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import static
from jaxmix._engine.newton import by_autodiff, newton
from jaxmix._methods.cohen.algebra import (
    Moments,
    admissible_stretch,
    has_curve,
    on_curve,
    scan_points,
)
from jaxmix._methods.cohen.estimator import CohenEstimator, Solution, two_normals
from jaxmix._methods.cohen.standard import END_COUNT, Standard, central, end_cells, standardize
from jaxmix._methods.evidence import FAR_BEYOND_CHANCE, weigh
from jaxmix._methods.moments import Inputs
from jaxmix._model.constraints import Space
from jaxmix._model.numerics import as_float, epsilon
from jaxmix._model.sample import Sample
from jaxmix._model.status import Status

_PEAKS = 4  # of the scan, climbed to their tops


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditional(CohenEstimator):
    """Choose r by the likelihood, or by chi-square."""

    sheppard: Any
    by_chi2: bool = static()

    @property
    def space(self) -> Space:
        return two_normals()

    def shortages(self, sample: Sample, xp: Any) -> Iterator[tuple[Any, str]]:
        if self.by_chi2 and sample.kind != "grouped":
            raise ValueError(
                "minimum chi-square needs bins; give Sample.grouped(edges, counts), or use "
                "conditional_ml"
            )
        yield from super().shortages(sample, xp)
        if self.by_chi2:
            first, last = end_cells(sample.weights, xp)
            message = (
                f"fewer than 6 cells are left when the end bins are pooled to hold {END_COUNT} "
                "observations each; use narrower bins, more data, or conditional_ml"
            )
            yield last - first < 5, message

    @jax.jit
    def score(self, r: Array, nu: Moments, data: Standard) -> Array:
        """The log-likelihood, or minus half of chi-square; -inf where r is not admissible."""
        pair = on_curve(r, nu)
        params = pair.params(nu.mean)
        value = -data.chi_square(data.expected(params)) / 2 if self.by_chi2 else data.loglik(params)
        return jnp.where(pair.admissible, value, -jnp.inf)

    def locate(self, data: Standard, nu: Moments) -> Solution:
        stretch, nodes = admissible_stretch(nu), scan_points()

        def score(x: Array) -> Array:
            return self.score(stretch.r(jnp.clip(x, nodes[0] - 1, nodes[-1] + 1)), nu, data)

        values = jnp.nan_to_num(lax.map(score, nodes), nan=-jnp.inf, neginf=-jnp.inf)
        beside = jnp.pad(values, 1, constant_values=-jnp.inf)
        tops = jnp.where((values >= beside[:-2]) & (values > beside[2:]), values, -jnp.inf)
        heights, starts = lax.top_k(tops, _PEAKS)
        starts = jnp.where(heights > -jnp.inf, starts, starts[0])
        finite = jnp.isfinite(values)
        ends = values[jnp.argmax(finite)], values[::-1][jnp.argmax(finite[::-1])]

        def climb(start: Array) -> tuple[Any, ...]:
            peak = newton(by_autodiff(lambda x: score(x[0])), start[None], damping=1e-3)
            x, value = jnp.clip(peak.x[0], nodes[0] - 1, nodes[-1] + 1), peak.local.value
            # A bin can hold all of a vanishing component, so an edge may be a plateau.
            level = jnp.abs(value - jnp.where(x < 0, *ends)) < 1e-6 + 8 * epsilon() * jnp.abs(value)
            r = stretch.r(x)
            found = weigh(self.family, self.space, on_curve(r, nu).params(nu.mean), table, 0)
            return r, value, level | (jnp.abs(x) >= nodes[-1]), found, peak.converged

        table = data.merged
        r, value, edge, evidence, converged = lax.map(climb, nodes[starts])
        height, spike = value - evidence.discount, evidence.spike
        best, sound = jnp.argmax(jnp.where(spike, value, height)), ~edge & ~spike
        other = jnp.argmax(jnp.where(sound, height, -jnp.inf))
        best = jnp.where(spike[best] & sound.any(), other, best)
        outdone = (spike & (height > height[best] + FAR_BEYOND_CHANCE)).any()
        status = first_status(
            (~(has_curve(nu) & finite.any()), Status.NO_SOLUTION),
            (spike[best], Status.UNBOUNDED),
            (edge[best], Status.BOUNDARY),
            (~converged[best], Status.NOT_CONVERGED),
            (outdone | evidence.coarse[best], Status.UNRESOLVED),
        )

        def equation(r: Array, nu: Moments, data: Standard) -> Array:
            slope = jax.grad(self.score)(r, nu, data)
            return jnp.where(edge[best], on_curve(r, nu).variance.prod(), slope)

        extras = {"case": jnp.int32(0), "n_params": jnp.int32(5)}
        return Solution(r[best], equation, on_curve, status, extras)


@jax.jit
def score_curve(estimator: Conditional, inputs: Inputs, r: Array) -> Array:
    """The estimator's score at each r, in the data's units; NaN for invalid data."""
    data, r = standardize(inputs.table, estimator.sheppard), as_float(r)
    nu = central(data.raw)
    finite = jnp.where(jnp.isinf(r), 0.0, r).ravel() / data.scale
    values = lax.map(lambda r: estimator.score(r, nu, data), finite).reshape(r.shape)
    values = jnp.where(has_curve(nu) & ~jnp.isinf(r), values, -jnp.inf)
    return jnp.where(inputs.valid & ~jnp.isnan(r), values, jnp.nan)


@jax.jit
def admissible_values(estimator: CohenEstimator, inputs: Inputs, x: Array) -> Array:
    """r in the data's units, at the logits x of the way through its admissible range."""
    data = standardize(inputs.table, estimator.sheppard)
    nu = central(data.raw)
    return jnp.where(has_curve(nu), data.scale * admissible_stretch(nu).r(x), jnp.nan)
