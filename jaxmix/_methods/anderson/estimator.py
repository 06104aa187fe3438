"""The maximum-likelihood estimator of a logistic compound."""

import dataclasses
from numbers import Real
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import softmax

from jaxmix._engine.covariance import first_status, inverse_information
from jaxmix._engine.estimator import Estimate, Profiled, report, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.lbfgs import check_solver
from jaxmix._engine.likelihood import Likelihood
from jaxmix._methods.anderson import exact, likelihood
from jaxmix._methods.anderson.base import AndersonEstimator, Inputs
from jaxmix._methods.anderson.data import Data, check_rank
from jaxmix._methods.anderson.design import Chart, Design
from jaxmix._methods.anderson.diagnosis import diagnose
from jaxmix._methods.anderson.features import MAX_TERMS, Terms
from jaxmix._methods.anderson.misfit import find_misfit, flag
from jaxmix._methods.anderson.search import search
from jaxmix._methods.anderson.tuning import choose_penalty
from jaxmix._model.arrays import compiled, is_traced
from jaxmix._model.constraints import UNIT, Block, Params, Space, flatten
from jaxmix._model.numerics import as_float
from jaxmix._model.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Logistic(AndersonEstimator, Profiled):
    """The maximum of L*, with the covariance of the exact profile or of L* itself."""

    penalty: Any
    by_lstar: Any
    init: Params  # NaN lets the search choose its starts
    tuned: bool = static()  # whether cross-validation replaces `penalty`
    solver: str = static()

    @classmethod
    def configure(
        cls,
        data: Data,
        *,
        penalty: Any = 0.0,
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
        penalty = _check_penalty(1.0 if tuned else 0.0 if penalty is None else penalty)
        init = {block.name: np.full(block.shape, np.nan) for block in _space(k, terms).blocks}
        by_lstar = np.bool_(stderr == "lstar")
        schema = np.uint32(data.schema)
        return cls(schema, k, terms, penalty, by_lstar, init, tuned, check_solver(solver))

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
        penalty = estimate.extras["penalty"]
        return dataclasses.replace(self.restart(estimate.params), penalty=penalty, tuned=False)

    def chart(self, inputs: Inputs) -> Chart:
        """The chart about `init`."""
        design = Design.of(inputs.rows, self.terms, self.n_classes)
        return Chart.of(design, self.terms, self.penalty).about(design.coefficients(self.init))

    def likelihood(self, inputs: Inputs, estimate: Estimate) -> Likelihood:
        settled = self.settled(estimate)
        return exact.profile(settled.chart(inputs), settled.penalty)

    @compiled(2)
    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        design = Design.of(inputs.rows, self.terms, self.n_classes)
        frozen, init = lax.stop_gradient((design, jax.tree.map(as_float, self.init)))
        penalty = choose_penalty(frozen) if self.tuned else as_float(self.penalty)
        fixed = lax.stop_gradient(penalty)
        chart = Chart.of(frozen, self.terms, fixed)
        start = jnp.log(init["weight"]), frozen.coefficients(init)
        found = search(chart, lambda chart: _lstar(chart, fixed), fixed, start, self.solver)

        chart = dataclasses.replace(chart.about(found.coef), design=design)
        x = chart.pack(found.log_weight, found.coef)
        if differentiable:
            x = attach(jax.grad(_lstar(chart, penalty).value), x)
        peak, inverse = self._inverse_information(chart, penalty, x)
        log_weight, coef = chart.unpack(x)

        def natural(x: Array) -> tuple[Array, Array]:
            log_weight, coef = chart.unpack(x)
            return flatten(design.params(log_weight, coef)), coef

        jacobian, standardised = jax.jacfwd(natural)(x)
        cov = jacobian @ inverse @ jacobian.T
        variances = jnp.diag(cov)[-self.n_classes :], (standardised @ inverse * standardised).sum(2)
        optimum = lax.stop_gradient((jnp.exp(log_weight), coef))
        misfit = find_misfit(frozen, len(self.terms.numeric), *optimum)
        misspecified = misfit.mixture | misfit.log_ratio
        verdict = diagnose(frozen, *optimum, *lax.stop_gradient(variances), misspecified)
        determined = (fixed > 0) | ((fixed == 0) & frozen.has_full_rank())
        status = first_status(
            (~(inputs.valid & (design.sizes > 0).all() & determined), Status.INVALID_DATA),
            (~found.converged, Status.NOT_CONVERGED),
            otherwise=verdict.status,
        )
        n = design.n_obs
        extras = {
            "penalty": penalty,
            "sizes": jnp.append(design.sizes, design.n_compound),
            "confused": verdict.confused,
            "infinite": verdict.infinite,
            "overfitted": verdict.overfitted,
            "no_mixture": misfit.mixture,
        }
        estimate = report(
            self.space,
            design.params(log_weight, coef),
            cov,
            peak + penalty * design.ridge(coef) - n * jnp.log(n),
            status,
            n,
            doubtful=verdict.doubtful,
            extras=extras,
        )
        return flag(estimate, misspecified)

    def _inverse_information(self, chart: Chart, penalty: Array, x: Array) -> tuple[Array, Array]:
        """The peak's height, and the covariance of the coordinates.

        With the shares held at n*/n the curvature is that of L*. With them free the peak is a
        saddle, and the same block of the inverse belongs to the exact profile.
        """
        model, size = _model(chart, penalty), x.size
        freedom = jnp.where(self.by_lstar, 0.0, 1.0)

        def saddle(y: Array) -> tuple[likelihood.Point, Array]:
            (log_weight, coef, log_share), rest = model(y[:size])
            log_share = jax.nn.log_softmax(log_share + freedom * jnp.append(y[size:], 0.0))
            return (log_weight, coef, log_share), rest - (1 - freedom) * (y[size:] ** 2).sum()

        y = jnp.append(x, jnp.zeros(self.n_classes - 1))
        local = likelihood.curvature(saddle, chart.design.rows)(y)
        return local.value, inverse_information(local)[:size, :size]

    def masses(self, estimate: Estimate, data: Data) -> np.ndarray:
        x, _, weights = data.rows
        params, sizes = estimate.params, estimate.extras["sizes"]
        totals = sizes[:-1] + params["weight"] * sizes[-1]
        z = self.terms.expand(np.where(weights[:, None] > 0, x, 0.0))[:, 1:]
        logits = np.pad(z @ params["coef"].T + params["intercept"], [(0, 0), (0, 1)])
        masses = weights[:, None] * softmax(logits + np.log(totals), axis=1)
        return masses / masses.sum(0)


def _space(k: int, terms: Terms) -> Space:
    weight = Block("weight", (k,), UNIT, simplex=True)
    return Space((weight, Block("intercept", (k - 1,)), Block("coef", (k - 1, terms.size - 1))))


def _model(chart: Chart, penalty: Array) -> likelihood.Model:
    """The penalised L* in a chart's coordinates."""

    def model(x: Array) -> tuple[likelihood.Point, Array]:
        log_weight, coef = chart.unpack(x)
        rest = -penalty * chart.design.ridge(coef) - chart.gauge(x)
        return (log_weight, coef, chart.design.log_totals(log_weight)), rest

    return model


def _lstar(chart: Chart, penalty: Array) -> Likelihood:
    model, design = _model(chart, penalty), chart.design
    return Likelihood(
        likelihood.objective(model, design.rows),
        likelihood.curvature(model, design.rows),
        lambda x: design.params(*chart.unpack(x)),
        lambda params: chart.pack(jnp.log(params["weight"]), design.coefficients(params)),
    )


def _check_penalty(penalty: Any) -> Any:
    scalar = isinstance(penalty, Real) or getattr(penalty, "shape", None) == ()
    if scalar and is_traced(penalty):
        return as_float(penalty)
    if not (scalar and 0 <= float(penalty) < np.inf):
        raise ValueError(f"penalty is {penalty!r}; use a finite number from 0, or 'cv'")
    return np.float64(penalty)
