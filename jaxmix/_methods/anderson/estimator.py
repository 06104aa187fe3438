"""The maximum-likelihood estimator of a logistic compound."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxmix._engine.covariance import first_status, inverse_information
from jaxmix._engine.estimator import Estimate, Profiled, report, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.lbfgs import check_solver
from jaxmix._methods.anderson.algebra import log_share_slopes
from jaxmix._methods.anderson.base import AndersonEstimator, Inputs
from jaxmix._methods.anderson.chart import Chart
from jaxmix._methods.anderson.data import Data, check_rank
from jaxmix._methods.anderson.diagnosis import diagnose
from jaxmix._methods.anderson.exact import Profile
from jaxmix._methods.anderson.features import MAX_TERMS, Terms
from jaxmix._methods.anderson.lstar import LStar
from jaxmix._methods.anderson.misfit import find_misfit, flag
from jaxmix._methods.anderson.search import search
from jaxmix._methods.anderson.standardised import Design
from jaxmix._methods.anderson.surface import ProfileSurface
from jaxmix._methods.anderson.tuning import choose_penalty
from jaxmix._model.arrays import Array, constant, diagonal, dot, namespace, softmax, take
from jaxmix._model.columns import penalty_strength
from jaxmix._model.constraints import UNIT, Block, Params, Space
from jaxmix._model.status import Status


class Extras(NamedTuple):
    """What a fit used, and what its checks found."""

    penalty: Array
    sizes: Array  # of each labelled sample, and last of the compound
    confused: Array  # the classes whose proportions are not identified
    infinite: Array  # the slopes that have no finite estimate
    overfitted: Array | None = None  # whether the slopes are so free that the weights' errors fail
    no_mixture: Array | None = None  # whether the compound is no mixture of the classes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Logistic(AndersonEstimator, Profiled[Data, Inputs]):
    """The maximum of L*, with the covariance of the exact profile or of L* itself."""

    penalty: Array
    by_lstar: Array
    init: Params  # NaN lets the search choose its starts
    tuned: bool = static()  # whether cross-validation replaces `penalty`
    solver: str = static()

    Extras = Extras

    @classmethod
    def configure(
        cls,
        data: Data,
        *,
        penalty: Array | float | str | None = 0.0,
        quadratic: str | None = None,
        stderr: str = "profile",
        solver: str = "newton",
    ) -> Self:
        """The estimator for data sets like `data`, with the user's options checked."""
        if stderr not in ("profile", "lstar"):
            raise ValueError(f"stderr is {stderr!r}; use 'profile' or 'lstar'")
        if quadratic not in (None, "full", "rank_one"):
            raise ValueError(f"quadratic is {quadratic!r}; use None, 'full' or 'rank_one'")
        k, terms = data.n_classes, Terms.of(data.encoding, quadratic)
        if quadratic and not any(terms.numeric):
            raise ValueError("quadratic terms need a numeric column, and x has only categories")
        if (k - 1) * (terms.size - 1) > MAX_TERMS:
            raise ValueError(
                f"{k} classes and {terms.size - 1} terms need {(k - 1) * (terms.size - 1)} slopes, "
                f"beyond the limit of {MAX_TERMS}; use fewer features, or a classifier's scores "
                "(cross_scores)"
            )
        tuned = isinstance(penalty, str) and penalty == "cv"
        # Until it is chosen, any positive penalty shows that collinear columns are allowed.
        strength = penalty_strength(1.0 if tuned else penalty, "or 'cv'")
        init = {block.name: np.full(block.shape, np.nan) for block in _space(k, terms).blocks}
        schema, by_lstar = np.uint32(data.schema), np.array(stderr == "lstar")
        return cls(schema, k, terms, strength, by_lstar, init, tuned, check_solver(solver))

    @property
    def space(self) -> Space:
        return _space(self.n_classes, self.terms)

    def check(self, data: Data) -> None:
        super().check(data)
        if self.penalty == 0:
            check_rank(data, self.terms)

    def restart(self, params: Params) -> Self:
        return dataclasses.replace(self, init=dict(params))

    def settled(self, estimate: Estimate) -> Self:
        """This estimator at its solution, with the penalty that was used."""
        penalty = estimate.extras.penalty
        return dataclasses.replace(self.restart(estimate.params), penalty=penalty, tuned=False)

    def profile(self, inputs: Inputs) -> Profile:
        """The exact profile likelihood, in a chart about `init`."""
        design = Design.of(inputs.rows, self.terms, self.n_classes)
        chart = Chart.of(design, self.terms, self.penalty).about(design.coefficients(self.init))
        return Profile(chart, self.penalty, np.full(self.n_classes, np.nan))

    def surface(self, inputs: Inputs, estimates: Estimate) -> ProfileSurface:
        settled = [self.settled(take(estimates, i)) for i in range(len(estimates.status))]
        profiles = [fit.profile(take(inputs, i)) for i, fit in enumerate(settled)]
        peaks = [profile.locate(fit.init) for profile, fit in zip(profiles, settled, strict=True)]
        return ProfileSurface(self.space, profiles, np.array(peaks)[:, None])

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        xp, design = namespace(*inputs.rows), Design.of(inputs.rows, self.terms, self.n_classes)
        frozen = constant(design)
        init = {name: constant(xp.asarray(a, dtype=float)) for name, a in self.init.items()}
        penalty = choose_penalty(frozen) if self.tuned else xp.asarray(self.penalty, dtype=float)
        chart = Chart.of(frozen, self.terms, constant(penalty))
        found = search(LStar(chart, constant(penalty)), init, self.solver)

        lstar = LStar(dataclasses.replace(chart.about(found.coef), design=design), penalty)
        varies = diagonal(frozen.gram) > 0  # a constant column's slope is zero, without rounding
        x = lstar.chart.pack(found.log_weight, xp.where(varies, found.coef, 0.0))
        if differentiable:
            x = attach(jax.grad(lstar.value), xp.asarray(x))
        return self._conclude(lstar, x, inputs.valid, found.converged)

    def _conclude(self, lstar: LStar, x: Array, valid: Array, converged: Array) -> Estimate:
        """Errors and a verdict for the peak at x."""
        xp, (chart, penalty), k = namespace(x), lstar, self.n_classes
        design, peak = chart.design, lstar.saddle(x, self.by_lstar)
        log_weight, coef = chart.unpack(x)
        weight, inverse = xp.exp(log_weight), inverse_information(peak)[: x.size, : x.size]
        of_weight = weight[:, None] * log_share_slopes(weight) * (design.n_compound > 0)
        jacobian = chart.carry(x, design.slopes(of_weight))
        cov = jacobian @ inverse @ jacobian.T
        of_coef = chart.carry(x, xp.eye(coef.size, k - 1 + coef.size, k - 1))
        variances = diagonal(cov)[-k:], dot(of_coef @ inverse, of_coef).reshape(coef.shape)

        frozen, optimum, variances = constant((design, (weight, coef), variances))
        misfit = find_misfit(frozen, len(self.terms.numeric), *optimum)
        misspecified = misfit.mixture | misfit.log_ratio
        verdict = diagnose(frozen, *optimum, *variances, misspecified)
        determined = (penalty > 0) | ((penalty == 0) & frozen.has_full_rank())
        status = first_status(
            (~(valid & (design.sizes > 0).all() & determined), Status.INVALID_DATA),
            (~converged, Status.NOT_CONVERGED),
            otherwise=verdict.status,
        )
        n, found = design.n_obs, (verdict.confused, verdict.infinite, verdict.overfitted)
        estimate = report(
            self.space,
            design.params(log_weight, coef),
            cov,
            peak.value + penalty * design.ridge(coef) - n * xp.log(n),
            status,
            n,
            doubtful=verdict.doubtful,
            extras=Extras(penalty, design.all_sizes, *found, misfit.mixture),
        )
        return flag(estimate, misspecified)

    def masses(self, estimate: Estimate, data: Data) -> np.ndarray:
        x, _, weights = data.rows
        params, sizes = estimate.params, estimate.extras.sizes
        totals = sizes[:-1] + params["weight"] * sizes[-1]
        z = self.terms.expand(np.where(weights[:, None] > 0, x, 0.0))[:, 1:]
        logits = np.pad(z @ params["coef"].T + params["intercept"], [(0, 0), (0, 1)])
        masses = weights[:, None] * softmax(logits + np.log(totals), axis=1)
        return np.asarray(masses / masses.sum(0))


def _space(k: int, terms: Terms) -> Space:
    weight = Block("weight", (k,), UNIT, simplex=True)
    return Space((weight, Block("intercept", (k - 1,)), Block("coef", (k - 1, terms.size - 1))))
