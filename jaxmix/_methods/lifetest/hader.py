"""Mendenhall and Hader's life test. Equation numbers are Miller's.

k is the share of the first type among the survivors. Given k the estimates have closed forms,
(49) to (51), and they imply a k of their own, (52); the solution is a fixed point.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.covariance import assess, first_status
from jaxmix._engine.estimator import Estimate, Profiled, report, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.newton import by_autodiff
from jaxmix._methods.base import SampleEstimator, is_weakly_observed
from jaxmix._methods.bulk import is_bulky
from jaxmix._methods.evidence import is_unresolved
from jaxmix._methods.lifetest.replicates import bulk_test
from jaxmix._methods.lifetest.tally import Tally, design_faults, tally
from jaxmix._model.arrays import compiled, select
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Params, Space, flatten
from jaxmix._model.families.base import support_faults
from jaxmix._model.families.continuous import Exponential
from jaxmix._model.numerics import as_float, find_root
from jaxmix._model.sample import Sample, faults, frequencies, upper_ends
from jaxmix._model.status import Status

_FARTHEST = 36.0  # a logit of k at which k, or 1 - k, no longer matters
_FAR_OUT = 24.0  # where the coordinates of a weight of zero and an infinite mean stop


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MendenhallHader(SampleEstimator, Profiled):
    """Maximum likelihood for two tagged types of failure and one cut-off."""

    ordered: bool = static()
    stop: str = static()

    family = Exponential()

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
        return _likelihood(inputs, self.ordered)

    @compiled(2)
    def solve(self, inputs: Tally, differentiable: bool) -> Estimate:
        test, unit = _standardize(inputs)
        logit, pooled, start = _best_root(lax.stop_gradient(test), self.ordered)
        if differentiable:
            logit = attach(lambda u: (_implied(u[0], test) - u[0])[None], logit[None])[0]
        weight, rate = select(pooled, _pooled(test), _given(logit, test))
        absent, instant = test.failures == 0, (test.failures > 0) & (test.times == 0)
        # A type that neither failed nor is needed among the survivors has a weight of zero.
        weight = jnp.where(absent & (_both(logit) < 1 - _FARTHEST), 0.0, weight)
        weight /= weight.sum()
        lasting = rate == 0
        mean = jnp.where(lasting, jnp.inf, unit / jnp.where(lasting, 1.0, rate))
        params = {"weight": weight, "mean": jnp.where(instant & ~pooled, 0.0, mean)}

        free = _likelihood(inputs, ordered=False)
        x = free.unconstrain(params)
        cov, status, doubtful = assess(
            jax.jacfwd(lambda x: flatten(free.constrain(x)))(x), x, free.local(x)
        )
        shares = jax.nn.softmax(jnp.log(weight) - rate * test.cutoff)
        censored = is_weakly_observed(test.failures, shares * test.survivors)
        n_obs = test.failures.sum() + test.survivors
        # Its tagged failures prove that each type is there.
        unresolved = is_unresolved(self.space, params, cov, n_obs, gain=jnp.inf)
        status = first_status(
            (~inputs.valid, Status.INVALID_DATA),
            ((instant & ~pooled).any() | ~(unit > 0), Status.UNBOUNDED),
            (absent.any() | pooled, Status.BOUNDARY),
            (censored & (status == Status.OK), Status.WEAKLY_IDENTIFIED),
            (unresolved & (status == Status.OK), Status.UNRESOLVED),
            otherwise=status,
        )
        loglik = _loglik(weight, rate, test) - test.failures.sum() * jnp.log(unit)
        loglik = jnp.where(status == Status.UNBOUNDED, jnp.inf, loglik)
        extras = jax.tree.map(
            lambda k: jnp.where(inputs.valid, k, jnp.nan), {"k": shares[0], "k_start": start}
        )
        doubtful |= absent.any() | pooled
        return report(
            self.space, params, cov, loglik, status, n_obs, doubtful=doubtful, extras=extras
        )

    def simulate(
        self, estimate: Estimate, data: Sample, rng: np.random.Generator
    ) -> Iterator[Sample]:
        if (frequencies(data) % 1).any():
            raise ValueError("drawing from the model needs whole-number weights")
        test, failed = self.prepare(data), upper_ends(data) < np.inf
        n, r = round(test.failures.sum() + test.survivors), round(test.failures.sum())
        last = frequencies(data)[failed & np.isclose(data.lower, test.cutoff, 1e-12, 0)].sum()
        by_count = self.stop == "failures" or (self.stop == "auto" and last == 1)
        while is_bulky(n, data.lower.size):
            stop_at = r if self.stop != "time" and (by_count or r == n) else None
            yield bulk_test(estimate.params, n, test.cutoff, stop_at, rng)
        while True:
            kind = (rng.random(n) >= estimate.params["weight"][0]).astype(int)
            life = rng.exponential(estimate.params["mean"][kind])
            end = np.partition(life, r - 1)[r - 1] if by_count or r == n else test.cutoff
            if self.stop == "time" or end == np.inf:  # too few of these units can ever fail
                end = test.cutoff
            labels = np.where(life <= end, kind, -1)
            yield Sample.censored(np.minimum(life, end), life <= end, labels=labels)


def _standardize(test: Tally) -> tuple[Tally, Array]:
    """The test in units of its mean time between failures, and that unit."""
    test = jax.tree.map(as_float, test)
    exposure = test.times.sum() + test.survivors * test.cutoff
    unit = lax.stop_gradient(exposure / test.failures.sum())
    return test._replace(times=test.times / unit, cutoff=test.cutoff / unit), unit


def _both(logit: Array) -> Array:
    """The logit of each type's share, from the first's."""
    return jnp.stack([logit, -logit])


def _given(logit: Array, test: Tally) -> tuple[Array, Array]:
    """The weights and the failure rates for a given k: (49) to (51)."""
    living = test.survivors * jax.nn.sigmoid(_both(logit))
    units, exposure = test.failures + living, test.times + living * test.cutoff
    return units / units.sum(), test.failures / jnp.where(exposure > 0, exposure, 1.0)


def _pooled(test: Tally) -> tuple[Array, Array]:
    """The best weights and rates when the two means are equal."""
    total = test.failures.sum()
    rate = total / (test.times.sum() + test.survivors * test.cutoff)
    return test.failures / total, jnp.full(2, rate)


def _implied(logit: Array, test: Tally) -> Array:
    """The logit of the k that (52) gives back, kept within the range that matters."""
    weight, rate = _given(logit, test)
    each = jnp.log(jnp.where(weight > 0, weight, 1e-30)) - rate * test.cutoff
    return jnp.clip(each[0] - each[1], -_FARTHEST - 1, _FARTHEST + 1)


def _loglik(weight: Array, rate: Array, test: Tally) -> Array:
    """The log of (44), without its combinatorial constant."""
    seen = test.failures * jnp.log(jnp.where(test.failures > 0, weight * rate, 1.0))
    each = jnp.log(jnp.where(weight > 0, weight, 1.0)) - rate * test.cutoff
    survival = jax.nn.logsumexp(each, where=weight > 0)
    return (seen - rate * test.times).sum() + test.survivors * survival


def _truncated_start(test: Tally) -> Array:
    """k from (53) and (54), for the type that fails sooner; k = 1/2 if (53) has no root."""
    means = jnp.where(test.failures > 0, test.times / test.failures / test.cutoff, jnp.inf)
    first = jnp.argmin(means)
    mean = means[first]
    rate = find_root(lambda rate: 1 / rate - 1 / jnp.expm1(rate) - mean, 1e-2, 1 / mean)
    share = jnp.clip(test.failures[first] / jnp.expm1(rate) / test.survivors, 0, 1)
    share = jnp.where((mean < 0.5) & ~jnp.isnan(share), share, 0.5)
    return jnp.where(first == 0, share, 1 - share)


def _best_root(test: Tally, ordered: bool) -> tuple[Array, Array, Array]:
    """The logit of k at the best fixed point, whether equal means beat it, and the start.

    The likelihood peaks wherever (52) less k falls through zero. The start brackets one such
    root, and a scan around it brackets any others.
    """

    @jax.vmap
    def excess(logit: Array) -> Array:
        return _implied(logit, test) - logit

    start = _truncated_start(test)
    start_logit = jnp.clip(jax.scipy.special.logit(start), -_FARTHEST, _FARTHEST)
    scan = 4 * np.sinh(np.linspace(-1, 1, 161) * np.arcsinh(_FARTHEST / 4))
    nodes = jnp.append(scan, jnp.array([-_FARTHEST - 2, _FARTHEST + 2, start_logit])).sort()
    rising = excess(nodes) > 0
    falls = rising[:-1] & ~rising[1:]
    cells = jnp.nonzero(falls, size=3, fill_value=jnp.argmax(falls))[0]
    roots = find_root(excess, nodes[cells], nodes[cells + 1])
    weights, rates = jax.vmap(_given, (0, None))(roots, test)
    values = jax.vmap(_loglik, (0, 0, None))(weights, rates, test)
    if not ordered:
        return roots[jnp.argmax(values)], jnp.array(False), start
    values = jnp.where(rates[:, 0] >= rates[:, 1], values, -jnp.inf)
    return roots[jnp.argmax(values)], values.max() < _loglik(*_pooled(test), test), start


def _likelihood(inputs: Tally, ordered: bool) -> Likelihood:
    """In the logit of the weight and the logs of the means, or of the first and their ratio."""
    test, unit = _standardize(inputs)

    def log_means(x: Array) -> Array:
        return jnp.stack([x[1], x[1] + jax.nn.softplus(x[2])]) if ordered else x[1:]

    def value(x: Array) -> Array:
        fit = _loglik(jax.nn.sigmoid(_both(x[0])), jnp.exp(-log_means(x)), test)
        return fit - test.failures.sum() * jnp.log(unit)

    def constrain(x: Array) -> Params:
        return {"weight": jax.nn.sigmoid(_both(x[0])), "mean": unit * jnp.exp(log_means(x))}

    def unconstrain(params: Params) -> Array:
        far = np.exp(_FAR_OUT)
        weight, mean = params["weight"], params["mean"]
        weight = jnp.where(weight > 0, weight, 1 / far)
        mean = jnp.where(mean > 0, jnp.where(mean < jnp.inf, mean, unit * far) / unit, 1 / far)
        second = jnp.maximum(mean[1] / mean[0] - 1, 1 / far) if ordered else mean[1]
        return jnp.log(jnp.stack([weight[0] / weight[1], mean[0], second]))

    return Likelihood(value, by_autodiff(value), constrain, unconstrain)
