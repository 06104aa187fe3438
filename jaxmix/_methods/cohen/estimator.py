"""What Cohen's estimators share: one equation in r, stacked on the equations for the moments."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._engine.implicit import attach
from jaxmix._methods.base import UnorderedEstimator
from jaxmix._methods.cohen.algebra import Moments, Pair, on_curve, single_normal
from jaxmix._methods.cohen.equations import FIRST_WEIGHT, OFFSETS, VARIANCES
from jaxmix._methods.cohen.likelihood import chi_square, count_cells, expected_counts, loglik
from jaxmix._methods.cohen.standard import Standard, standardize
from jaxmix._methods.complete import Inputs, MomentEstimator, is_vague
from jaxmix._model.arrays import Array, constant, join, namespace, select, take
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Params, Space
from jaxmix._model.families.continuous import Normal
from jaxmix._model.sample import Sample
from jaxmix._model.status import Status

CASES = ("general", "equal_sd", "symmetric", "equal_mean", "normal")
GENERAL, EQUAL_SD, SYMMETRIC, EQUAL_MEAN, NORMAL = range(len(CASES))

_NO_EVIDENCE = 6.0  # the 5% point of chi-square with two degrees of freedom


class Extras(NamedTuple):
    """Where the estimate lies on Cohen's curve, and how it fits any bins."""

    r: Array
    expected: Array  # empty without bins
    chi2: Array  # NaN without bins, as `dof` is
    dof: Array
    case: Array  # a position in CASES
    n_params: Array
    roots: dict[str, Array] | None  # of the five moment equations, if those were solved


class Solution(NamedTuple):
    """A root `r` of `equation(r, data)`, and the pair of normals that it stands for."""

    r: Array
    equation: Callable[[Array, Standard], Array]  # used only for derivatives, so only in JAX
    pair: Callable[[Array, Moments], Pair]
    # Each row's influence on the pair's coordinates, as (coordinates, rows).
    influence: Callable[[Pair, Standard], Array]
    status: Array
    case: Array
    n_params: Array
    roots: Array | None = None  # every admissible root, padded with NaN, where they are known


def two_normals(case: str = "general") -> Space:
    """The parameters of one of Cohen's cases."""
    weight = Block("weight", (2,), UNIT, simplex=True, held=(0, 1) if case == "symmetric" else ())
    mean = Block("mean", (2,), shared=case == "equal_mean")
    sd = Block("sd", (2,), POSITIVE, shared=case in ("equal_sd", "symmetric"))
    return Space((weight, mean, sd))


class CohenEstimator(MomentEstimator, UnorderedEstimator[Inputs]):
    """An estimator of two normals that matches the leading moments of the sample."""

    sheppard: bool

    family = Normal()
    Extras = Extras

    def locate(self, data: Standard, is_merged: bool) -> Solution:
        """Solve for r, from data that have no derivatives."""
        raise NotImplementedError

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        data = standardize(inputs.table, self.sheppard)
        xp, nu, n_obs = namespace(data.scale), data.nu, data.weights.sum()
        found = self.locate(constant(data), inputs.is_merged)

        def follow(roots: Array) -> Array:
            return _follow(found, roots, data) if differentiable else roots

        pair = found.pair(follow(found.r), nu)
        params = pair.params(nu.mean)
        cov = _sandwich(found.influence(pair, data), params, data)
        both = join([take(one, None) for one in (params, single_normal(nu).params(nu.mean))])
        value, plain = loglik(both, data)
        jarque_bera = n_obs * (nu.nu3**2 / nu.nu2**3 / 6 + (nu.k4 / nu.nu2**2) ** 2 / 24)
        looks_normal = (jarque_bera < _NO_EVIDENCE) & (2 * (value - plain) < _NO_EVIDENCE)
        void = ~(inputs.valid & pair.admissible) | (found.status == Status.NO_SOLUTION)
        status = first_status(
            (~inputs.valid, Status.INVALID_DATA),
            (void, Status.NO_SOLUTION),
            (found.status != Status.OK, found.status),
            (looks_normal | is_vague(self.space, params, cov), Status.WEAKLY_IDENTIFIED),
        )

        expected, chi2, dof, roots = xp.zeros(0), xp.asarray(np.nan), xp.asarray(np.nan), None
        if inputs.binned:
            expected = expected_counts(params, data)
            chi2 = chi_square(expected, data.weights)
            dof = count_cells(data.weights) - 1.0 - found.n_params
        if found.roots is not None:
            missing = xp.isnan(found.roots)
            roots = _describe(follow(xp.where(missing, found.r, found.roots)), missing, data)
        r, expected, chi2, dof, roots = jax.tree.map(
            lambda a: xp.where(void, np.nan, a), (data.scale * pair.r, expected, chi2, dof, roots)
        )
        extras = Extras(r, expected, chi2, dof, found.case, found.n_params, roots)
        scale = xp.full(2, data.scale)
        units = self.space.flatten({"weight": xp.ones(2), "mean": scale, "sd": scale})
        cov *= units * units[:, None]
        return report(self.space, data.restore(params), cov, value, status, n_obs, extras=extras)

    def finish(self, estimate: Estimate, data: Sample) -> Estimate:
        extras, bins = estimate.extras, data.lower.size if data.kind == "grouped" else 0
        roots = extras.roots and take(extras.roots, ~np.isnan(extras.roots["r"]))
        extras = extras._replace(expected=extras.expected[:bins], roots=roots)
        return estimate._replace(extras=extras)


def _describe(r: Array, missing: Array, data: Standard) -> dict[str, Array]:
    """Roots of the fifth-moment equation, in the data's units."""
    pair = on_curve(r, data.nu)
    facts = {"r": data.scale * r, "sixth_moment": data.scale**6 * pair.sixth_moment()}
    facts |= data.restore(pair.params(data.nu.mean))
    return jax.tree.map(lambda value: select(missing, np.nan, value), facts)


def _follow(found: Solution, roots: Array, data: Standard) -> Array:
    """One root or several, with their derivatives in the data."""

    def follow(root: Array) -> Array:
        return attach(lambda r: jnp.atleast_1d(found.equation(r[0], data)), jnp.atleast_1d(root))[0]

    return jax.vmap(follow)(roots) if roots.ndim else follow(roots)


def _sandwich(influence: Array, params: Params, data: Standard) -> Array:
    """The covariance of the flattened parameters, from each row's influence on the pair."""
    on_mean = influence[OFFSETS] + data.on_mean
    on_sd = influence[VARIANCES] / (2 * params["sd"][:, None])
    on_weight = influence[FIRST_WEIGHT] * np.array([[1], [-1]])
    flat = namespace(influence).concatenate([on_mean, on_sd, on_weight])
    return (flat * data.weights) @ flat.T
