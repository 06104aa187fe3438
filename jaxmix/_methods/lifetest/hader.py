"""Mendenhall and Hader's estimator for a life test."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.covariance import assess, first_status
from jaxmix._engine.estimator import Estimate, Profiled, report, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.likelihood import Likelihood
from jaxmix._methods.base import SampleEstimator, is_weakly_observed
from jaxmix._methods.bulk import is_bulky
from jaxmix._methods.evidence import is_unresolved
from jaxmix._methods.lifetest import likelihood, search
from jaxmix._methods.lifetest.replicates import bulk_test
from jaxmix._methods.lifetest.tally import SAME_TIME, Tally, design_faults, tally
from jaxmix._model.arrays import Array, constant, namespace, select
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Space
from jaxmix._model.families.base import support_faults
from jaxmix._model.families.continuous import Exponential
from jaxmix._model.sample import Sample, frequencies, upper_ends
from jaxmix._model.sample_rules import faults
from jaxmix._model.status import Status


class Extras(NamedTuple):
    """The share of the first type among the survivors, and the first approximation to it."""

    k: Array
    k_start: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MendenhallHader(SampleEstimator[Tally], Profiled[Sample, Tally]):
    """Maximum likelihood for two tagged types of failure and one cut-off."""

    ordered: bool = static()
    stop: str = static()

    family = Exponential()
    Extras = Extras

    @property
    def space(self) -> Space:
        return Space((Block("weight", (2,), UNIT, simplex=True), Block("mean", (2,), POSITIVE)))

    def prepare(self, data: Sample) -> Tally:
        sample = self.check(data)
        if ((upper_ends(sample) == np.inf) | (frequencies(sample) == 0)).all():
            raise ValueError(
                "there are no failures: every unit is censored, so no lifetime can be estimated; "
                "observe for longer"
            )
        raise_first(design_faults(sample, np))
        return tally(sample, np)

    def trace(self, data: Sample) -> Tally:
        rules = [*faults(data), *support_faults(self.family, data), *design_faults(data, jnp)]
        raise_first(rule for rule in rules if isinstance(rule.where, np.ndarray))
        counts = tally(data, jnp)
        return counts._replace(valid=counts.valid & ~jnp.asarray(any_fault(rules)))

    def likelihood(self, inputs: Tally, estimate: Estimate) -> Likelihood:
        return likelihood.in_coordinates(inputs, self.ordered)

    def solve(self, inputs: Tally, differentiable: bool) -> Estimate:
        test, unit = inputs.standardized()
        xp, (logit, pooled, start) = namespace(unit), search.best_root(constant(test), self.ordered)
        if differentiable:
            logit = attach(lambda u: jnp.asarray(search.excess(u, test)), jnp.atleast_1d(logit))[0]
        weight, rate = select(pooled, search.pooled(test), search.given(logit, test))
        absent, instant = test.failures == 0, (test.failures > 0) & (test.times == 0)
        # A type that neither failed nor is needed among the survivors has a weight of zero.
        weight = xp.where(absent & (likelihood.both(logit) < 1 - search.FARTHEST), 0.0, weight)
        weight /= weight.sum()
        lasting = rate == 0
        mean = xp.where(lasting, np.inf, unit / xp.where(lasting, 1.0, rate))
        params = {"weight": weight, "mean": xp.where(instant & ~pooled, 0.0, mean)}

        x = likelihood.coordinates(params, unit)
        cov, status, doubtful = assess(
            likelihood.natural_slopes(x, unit), x, likelihood.local(x, test)
        )
        shares = likelihood.survivor_shares(weight, rate, test)
        censored = is_weakly_observed(test.failures, shares * test.survivors)
        # Its tagged failures prove that each type is there.
        unresolved = is_unresolved(self.space, params, cov, test.n_obs, gain=np.inf)
        status = first_status(
            (~inputs.valid, Status.INVALID_DATA),
            ((instant & ~pooled).any() | ~(unit > 0), Status.UNBOUNDED),
            (absent.any() | pooled, Status.BOUNDARY),
            (censored & (status == Status.OK), Status.WEAKLY_IDENTIFIED),
            (unresolved & (status == Status.OK), Status.UNRESOLVED),
            otherwise=status,
        )
        loglik = likelihood.loglik(weight, rate, test) - test.failures.sum() * xp.log(unit)
        loglik = xp.where(status == Status.UNBOUNDED, np.inf, loglik)
        extras = Extras(*(xp.where(inputs.valid, k, np.nan) for k in (shares[0], start)))
        doubtful |= absent.any() | pooled
        return report(
            self.space, params, cov, loglik, status, test.n_obs, doubtful=doubtful, extras=extras
        )

    def simulate(
        self, estimate: Estimate, data: Sample, rng: np.random.Generator
    ) -> Iterator[Sample]:
        if (frequencies(data) % 1).any():
            raise ValueError("drawing from the model needs whole-number weights")
        test, failed = self.prepare(data), upper_ends(data) < np.inf
        n, r = round(float(test.n_obs)), round(float(test.failures.sum()))
        last = frequencies(data)[failed & np.isclose(data.lower, test.cutoff, SAME_TIME, 0)].sum()
        by_count = self.stop == "failures" or (self.stop == "auto" and last == 1)
        while is_bulky(n, data.lower.size):
            stop_at = r if self.stop != "time" and (by_count or r == n) else None
            yield bulk_test(estimate.params, n, float(test.cutoff), stop_at, rng)
        while True:
            kind = (rng.random(n) >= estimate.params["weight"][0]).astype(int)
            life = rng.exponential(estimate.params["mean"][kind])
            end = np.partition(life, r - 1)[r - 1] if by_count or r == n else test.cutoff
            if self.stop == "time" or end == np.inf:  # too few of these units can ever fail
                end = test.cutoff
            labels = np.where(life <= end, kind, -1)
            yield Sample.censored(np.minimum(life, end), life <= end, labels=labels)
