"""What Cohen's estimators share: one equation in r, stacked on the equations for the moments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._engine.implicit import attach
from jaxmix._methods.base import UnorderedEstimator
from jaxmix._methods.cohen.algebra import Moments, Pair, on_curve, single_normal
from jaxmix._methods.cohen.standard import Standard, central, end_cells, standardize
from jaxmix._methods.moments import Inputs, MomentEstimator, is_vague
from jaxmix._model.arrays import compiled
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Space, flatten
from jaxmix._model.families.continuous import Normal
from jaxmix._model.sample import Sample
from jaxmix._model.status import Status

_NO_EVIDENCE = 6.0  # the 5% point of chi-square with two degrees of freedom


class Solution(NamedTuple):
    """A root `r` of `equation(r, moments, data)`, and the pair of normals that it stands for."""

    r: Array
    equation: Callable[[Array, Moments, Standard], Array]
    pair: Callable[[Array, Moments], Pair]
    status: Any
    extras: dict[str, Any]  # the codes "case" and "n_params"
    roots: Array | None = None  # every admissible root, padded with NaN, where they are known


def two_normals(case: str = "general") -> Space:
    """The parameters of one of Cohen's cases."""
    weight = Block("weight", (2,), UNIT, simplex=True, held=(0, 1) if case == "symmetric" else ())
    mean = Block("mean", (2,), shared=case == "equal_mean")
    sd = Block("sd", (2,), POSITIVE, shared=case in ("equal_sd", "symmetric"))
    return Space((weight, mean, sd))


class CohenEstimator(MomentEstimator, UnorderedEstimator):
    """An estimator of two normals that matches the leading moments of the sample."""

    family = Normal()
    sheppard: Any

    def locate(self, data: Standard, nu: Moments) -> Solution:
        """Solve for r. The arguments have no derivatives."""
        raise NotImplementedError

    @compiled(2)
    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        data = standardize(inputs.table, self.sheppard)
        nu, n_obs = central(data.raw), data.weights.sum()
        found = self.locate(*lax.stop_gradient((data, nu)))
        r = _follow(found, found.r, nu, data) if differentiable else found.r
        pair = found.pair(r, nu)
        params, cov = pair.params(nu.mean), _sandwich(found, r, data)
        both = jax.tree.map(lambda *a: jnp.stack(a), params, single_normal(nu).params(nu.mean))
        loglik, plain = jax.vmap(data.loglik)(both)
        shape = n_obs * (nu.nu3**2 / nu.nu2**3 / 6 + (nu.k4 / nu.nu2**2) ** 2 / 24)
        looks_normal = (shape < _NO_EVIDENCE) & (2 * (loglik - plain) < _NO_EVIDENCE)
        void = ~(inputs.valid & pair.admissible) | (found.status == Status.NO_SOLUTION)
        status = first_status(
            (~inputs.valid, Status.INVALID_DATA),
            (void, Status.NO_SOLUTION),
            (found.status != Status.OK, found.status),
            (looks_normal | is_vague(self.space, params, cov), Status.WEAKLY_IDENTIFIED),
        )
        extras: dict[str, Any] = {"r": data.scale * pair.offset.sum()}
        if inputs.binned:
            expected, (first, last) = data.expected(params), end_cells(data.weights, jnp)
            dof = jnp.maximum(last - first, 0) - found.extras["n_params"]
            extras |= {"expected": expected, "chi2": data.chi_square(expected), "dof": dof * 1.0}
        else:
            extras |= {"expected": jnp.zeros(0), "chi2": jnp.nan, "dof": jnp.nan}
        if found.roots is not None:
            extras["roots"] = jax.vmap(lambda r: _describe(found, r, nu, data))(found.roots)
        extras = jax.tree.map(lambda value: jnp.where(void, jnp.nan, value), extras)
        units = jnp.where(np.arange(6) < 4, data.scale, 1.0)
        cov *= units * units[:, None]
        params = data.restore(params)
        return report(self.space, params, cov, loglik, status, n_obs, extras=extras | found.extras)

    def finish(self, estimate: Estimate, data: Sample) -> Estimate:
        bins = data.lower.size if data.kind == "grouped" else 0
        extras = estimate.extras | {"expected": estimate.extras["expected"][:bins]}
        if roots := extras.get("roots"):
            extras["roots"] = {name: a[~np.isnan(roots["r"])] for name, a in roots.items()}
        return estimate._replace(extras=extras)


def _describe(found: Solution, root: Array, nu: Moments, data: Standard) -> dict[str, Array]:
    """One root of the fifth-moment equation in the data's units, with its derivatives."""
    missing = jnp.isnan(root)
    r = _follow(found, jnp.where(missing, found.r, root), nu, data)
    pair = on_curve(r, nu)
    facts = {"r": data.scale * r, "sixth_moment": data.scale**6 * pair.sixth_moment()}
    facts |= data.restore(pair.params(nu.mean))
    return {name: jnp.where(missing, jnp.nan, value) for name, value in facts.items()}


def _follow(found: Solution, root: Array, nu: Moments, data: Standard) -> Array:
    return attach(lambda r: found.equation(r[0], nu, data)[None], root[None])[0]


def _sandwich(found: Solution, r: Array, data: Standard) -> Array:
    """The covariance in standard units, from each row's influence on the moments and on r."""

    def equation(r: Array, raw: Array, weights: Array) -> Array:
        return found.equation(r, central(raw), data.reweighted(weights))

    def params(r: Array, raw: Array) -> Array:
        return flatten(found.pair(r, central(raw)).params(raw[0]))

    raw, weights = data.raw, data.weights
    by_r, by_raw, by_weight = jax.grad(equation, (0, 1, 2))(r, raw, weights)
    on_raw = (data.powers - raw[:, None]) / weights.sum()
    on_r = -(by_weight + by_raw @ on_raw) / by_r
    along_r, along_raw = jax.jacfwd(params, (0, 1))(r, raw)
    influence = along_r[:, None] * on_r + along_raw @ on_raw
    return (influence * weights) @ influence.T
