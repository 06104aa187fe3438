"""Rider's method of moments for two exponentials. Equation numbers are Miller's."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, report, static
from jaxmix._methods.moments import Inputs, MomentEstimator, is_vague
from jaxmix._model.arrays import compiled
from jaxmix._model.columns import Fault
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Params, Space, flatten
from jaxmix._model.distribution import table_loglik
from jaxmix._model.families.continuous import Exponential
from jaxmix._model.sample import Sample, frequencies, upper_ends
from jaxmix._model.status import Status
from jaxmix._model.table import Table

_OVERDISPERSED = 1.645  # the one-sided 5% point of the normal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rider(MomentEstimator):
    """Match three moments, or two if one component's `weight` is known."""

    weight: Any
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

    @compiled(2)
    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        rows: Any = inputs.table.exact
        if rows is None:  # traced bins, which `faults` has marked as invalid
            rows = inputs.table.ranges._replace(upper=None)  # type: ignore[union-attr]
        n_obs = rows.weights.sum()
        unit = lax.stop_gradient(rows.weights @ rows.lower / n_obs)
        x = rows.lower / unit
        table = Table(rows._replace(lower=x), None, None)
        # Moments over factorials: the moments of the distribution of the two means.
        raw = jnp.stack([rows.weights @ x**k / math.factorial(k) for k in (1, 2, 3)]) / n_obs
        weight = None if self.weight is None else self._shorter_weight(raw, table)
        params = _dissect(raw, weight)
        jacobian = jax.jacfwd(lambda raw: flatten(_dissect(raw, weight)))(raw)
        cov = jacobian @ _moment_covariance(params) @ jacobian.T / n_obs
        excess = raw[1] / raw[0] ** 2 - 1  # has variance 1 / n for a single exponential
        vague = (excess * jnp.sqrt(n_obs) < _OVERDISPERSED) | is_vague(self.space, params, cov)
        valid = inputs.valid & (True if weight is None else (weight > 0) & (weight < 1))
        status = first_status(
            (~valid, Status.INVALID_DATA),
            (~((excess > 0) & (params["mean"][0] > 0)), Status.NO_SOLUTION),
            (vague, Status.WEAKLY_IDENTIFIED),
        )
        loglik = self._loglik(params, table) - n_obs * jnp.log(unit)
        units = jnp.where(np.arange(4) < 2, unit, 1.0)
        params["mean"] *= unit
        return report(self.space, params, cov * units * units[:, None], loglik, status, n_obs)

    def restart(self, params: Params) -> "Rider":
        return self if self.weight is None else Rider(params["weight"][0], ordered=True)

    def _shorter_weight(self, raw: Array, table: Table) -> Array:
        """The choice of sign in (27): by the stated order, or else by the likelihood."""
        both = jnp.stack([self.weight, 1 - self.weight])
        if self.ordered:
            return both[0]
        first, second = jax.vmap(lambda p: self._loglik(_dissect(raw, p), table))(both)
        return jnp.where(second > first, both[1], both[0])

    def _loglik(self, params: Params, table: Table) -> Array:
        positive = params["mean"][0] > 0
        safe = params | {"mean": jnp.where(positive, params["mean"], 1.0)}
        return jnp.where(positive, table_loglik(self.family, safe, table, 0), -jnp.inf)


def _dissect(raw: Array, weight: Array | None) -> Params:
    """The roots of (25) with (21), or (27); arbitrary but finite if there are none.

    Written about the mean, (25) has real roots on either side of it if `spread` is positive.
    Otherwise its roots are complex, or give a weight outside (0, 1).
    """
    mean, spread = raw[0], raw[1] - raw[0] ** 2
    spread = jnp.where(spread > 0, spread, 1.0)
    if weight is None:
        lean = (raw[2] - 3 * mean * raw[1] + 2 * mean**3) / spread**1.5
        weights = jax.nn.sigmoid(2 * jnp.arcsinh(lean / 2) * np.array([1, -1]))
    else:
        weights = jnp.stack([weight, 1 - weight])
    offsets = jnp.sqrt(spread * weights[::-1] / weights) * np.array([-1, 1])
    return {"weight": weights, "mean": mean + offsets}


def _moment_covariance(params: Params) -> Array:
    """The covariance of x^k / k! under the fitted mixture: (30) to (32), and a third moment."""
    own = jnp.stack([params["weight"] @ params["mean"] ** k for k in range(7)])
    orders = np.arange(1, 4)
    sums = orders + orders[:, None]
    return comb(sums, orders) * own[sums] - jnp.outer(own[1:4], own[1:4])
