"""Rider's method of moments for two exponentials. Equation numbers are Miller's."""

import dataclasses
from collections.abc import Iterator

import jax

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, report, static
from jaxmix._methods.complete import Inputs, MomentEstimator, is_vague
from jaxmix._methods.lifetest import equations
from jaxmix._model.arrays import Array, constant, namespace
from jaxmix._model.columns import Fault
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Params, Space
from jaxmix._model.families.continuous import Exponential
from jaxmix._model.sample import Sample, frequencies, upper_ends
from jaxmix._model.status import Status
from jaxmix._model.table import Rows

_OVERDISPERSED = 1.645  # the one-sided 5% point of the normal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rider(MomentEstimator):
    """Match three moments, or two if one component's `weight` is known."""

    weight: Array | None
    ordered: bool = static()

    family = Exponential()

    @property
    def space(self) -> Space:
        held = () if self.weight is None else (0, 1)
        weight = Block("weight", (2,), UNIT, simplex=True, held=held)
        return Space((weight, Block("mean", (2,), POSITIVE)))

    def faults(self, sample: Sample) -> Iterator[Fault]:
        yield from super().faults(sample)
        inexact = (frequencies(sample) != 0) & (sample.lower < upper_ends(sample))
        remedy = "is not an exact time, as Rider's moments need; use jaxmix.fit"
        yield Fault(inexact, sample.lower, "the interval from", remedy)

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        rows, *_ = inputs.table.observed  # exact, unless `faults` has marked them as invalid
        xp, n_obs = namespace(rows.lower), rows.weights.sum()
        unit = constant(rows.weights @ rows.lower / n_obs)
        rows = rows._replace(lower=rows.lower / unit)
        moments = equations.sample_moments(rows)
        weight = None if self.weight is None else self._shorter_weight(self.weight, moments, rows)
        params = equations.dissect(moments, weight)
        cov = equations.covariance(params, is_weight_known=weight is not None) / n_obs
        excess = moments[1] / moments[0] ** 2 - 1  # has variance 1 / n for a single exponential
        vague = (excess * xp.sqrt(n_obs) < _OVERDISPERSED) | is_vague(self.space, params, cov)
        valid = inputs.valid & (True if weight is None else (weight > 0) & (weight < 1))
        status = first_status(
            (~valid, Status.INVALID_DATA),
            (~((excess > 0) & (params["mean"][0] > 0)), Status.NO_SOLUTION),
            (vague, Status.WEAKLY_IDENTIFIED),
        )
        loglik = equations.loglik(params, rows) - n_obs * xp.log(unit)
        units = self.space.flatten({"weight": xp.ones(2), "mean": xp.full(2, unit)})
        params["mean"] *= unit
        return report(self.space, params, cov * units * units[:, None], loglik, status, n_obs)

    def restart(self, params: Params) -> "Rider":
        return self if self.weight is None else Rider(params["weight"][0], ordered=True)

    def _shorter_weight(self, weight: Array, moments: Array, rows: Rows) -> Array:
        """The choice of sign in (27): by the stated order, or else by the likelihood."""
        if self.ordered:
            return weight
        xp = namespace(moments)
        both = equations.dissect(moments, xp.stack([weight, 1 - weight]))
        first, second = equations.loglik(both, rows)
        return xp.where(second > first, 1 - weight, weight)
