"""The estimator that maximises the classification likelihood."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, Profiled, report, static
from jaxmix._engine.lanes import one_by_one
from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.route import Demand
from jaxmix._methods.base import SampleEstimator
from jaxmix._methods.bulk import Cells, is_bulky, table_drawer
from jaxmix._methods.mpsd.likelihood import Groups, given_groups, maximum, thresholds
from jaxmix._methods.mpsd.search import best_cuts, count_runs
from jaxmix._methods.mpsd.series import describe, estimate_groups, reported
from jaxmix._methods.mpsd.sizes import overlap
from jaxmix._model.arrays import Array, constant, namespace, take
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.constraints import UNIT, Block, Params, Space, flatten
from jaxmix._model.draws import draw
from jaxmix._model.families.base import support_faults
from jaxmix._model.families.series import Series
from jaxmix._model.numerics import epsilon
from jaxmix._model.sample import (
    Observations,
    Sample,
    as_sample,
    frequencies,
    replace,
    without_unused,
)
from jaxmix._model.sample_rules import check, faults
from jaxmix._model.status import Status
from jaxmix._model.table import Rows, merge_traced, tabulate, trace_table

MAX_DISTINCT = 50_000  # values in a search for more than two populations
MAX_OVERLAP = 0.05  # beyond this share of strays, the bias is no longer small
# NumPy takes about a microsecond for a run of the search, and five milliseconds for any split.
_EVALUATIONS_A_RUN, _EVALUATIONS_A_SPLIT = 24, 100_000
# Units in the last place of the total weight: that fractional weights can leave in the wrong
# group, and by which known sizes may miss that total.
_STRAY_ROUNDINGS, _TOTAL_ROUNDINGS = 4, 256


class Inputs(NamedTuple):
    """Concrete counts are distinct, in order and padded. Traced ones keep every row."""

    rows: Rows
    valid: Array
    merged: Rows | None = None  # traced rows as concrete ones would be
    order: Array | None = None  # the input position of each traced row, if they had to be sorted


class Extras(NamedTuple):
    """The groups, and the splits that were passed over."""

    means: Array
    sizes: Array
    cuts: Array  # the highest value of each group but the last
    threshold: Array
    overlap: Array
    candidates: Array
    profile: Array
    labels: Array | None = None  # only under a trace; otherwise they are found when asked for


class _Choice(NamedTuple):
    """The best groups, and the profile over the candidates for the last cut, less its maximum."""

    groups: Groups
    candidates: Array
    profile: Array
    valid: Array  # whether the data admit any groups


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split(SampleEstimator[Inputs], Profiled[Sample, Inputs]):
    """The best assignment of counts to populations, of known `sizes` or of any."""

    sizes: Array | None
    seed: np.int32
    family: Series = static()
    n_components: int = static()

    Extras = Extras

    @property
    def space(self) -> Space:
        k = self.n_components
        [(name, bounds)] = self.family.constraints.items()
        held = () if self.sizes is None else tuple(range(k))
        return Space((Block("weight", (k,), UNIT, True, held=held), Block(name, (k,), bounds)))

    def convert(self, data: Observations) -> Sample:
        sample = without_unused(as_sample(data))
        if any(part is not None for part in (sample.upper, sample.labels, sample.truncation)):
            raise ValueError(
                "a split needs exact counts, with frequencies as weights=; fit censored, grouped, "
                "labelled or truncated data with jaxmix.fit, or use ZeroTruncated(family)"
            )
        return sample

    def prepare(self, data: Sample) -> Inputs:
        sample = jax.tree.map(np.asarray, data)
        check(sample)
        rows = tabulate(sample).exact
        assert rows is not None
        # The distinct values are quicker to check; the rows are read only to name a fault.
        if any_fault(support_faults(self.family, replace(sample, lower=rows.lower, weights=None))):
            self.check(sample)
        distinct, total = (rows.weights > 0).sum(), rows.weights.sum()
        for lacking, message in self._shortages(distinct, total):
            if lacking:
                raise ValueError(message.format(total=total))
        if self.sizes is None and self.n_components > 2 and distinct > MAX_DISTINCT:
            raise ValueError(
                f"the data have {distinct} distinct values, beyond the limit of {MAX_DISTINCT} "
                "for more than two populations; use jaxmix.fit, or split in two"
            )
        return Inputs(rows, np.array(True))

    def trace(self, data: Sample) -> Inputs:
        rules = [*faults(data), *support_faults(self.family, data)]
        raise_first(rule for rule in rules if isinstance(rule.where, np.ndarray))
        rows = trace_table(data, self.family.support).exact
        assert rows is not None
        valid, merged = ~jnp.asarray(any_fault(rules)), merge_traced(constant(rows))
        if self.sizes is None:
            return Inputs(rows, valid, merged)
        order = self._order(constant(rows.lower))
        return Inputs(take(rows, order), valid, merged, order)

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        family, (groups, candidates, profile, valid) = self.family, self._choose(inputs)
        xp, sizes, n_obs = namespace(groups.sizes), groups.sizes, groups.sizes.sum()
        fit = estimate_groups(family, groups.means)
        fitted = describe(family, fit.theta)
        loglik = maximum(family, fit, groups, inputs.rows.lower)
        # Next to a population that has one count only, any b up to the next count would serve.
        b = thresholds(family, fit.theta, groups.cuts)
        b = xp.where(fit.certain[1:], groups.least[1:] - 0.5, b)
        b = xp.where(fit.certain[:-1], groups.cuts + 0.5, b)
        strays = overlap(family, *constant((fit.theta, fitted, b, sizes)))
        biased = ~(strays <= MAX_OVERLAP)

        weight = sizes / n_obs if self.sizes is None else self.sizes / self.sizes.sum()
        params = {"weight": weight, self._parameter: reported(family, fit, groups.means)}
        status = first_status(
            (~valid, Status.INVALID_DATA),
            ((xp.diff(groups.means) <= 0).any(), Status.MERGED),
            (fit.pinned.any(), Status.BOUNDARY),
            (biased, Status.OVERLAP),
        )
        threshold, profile = b[0] if self.n_components == 2 else b, constant(loglik) + profile
        seen = Extras(groups.means, sizes, groups.cuts, threshold, strays, candidates, profile)
        seen = jax.tree.map(lambda value: xp.where(valid, value, np.nan), seen)
        pinned = flatten({"weight": xp.zeros_like(fit.pinned), self._parameter: fit.pinned})
        return report(
            self.space,
            params,
            self._covariance(weight, n_obs, sizes * fitted.information),
            loglik,
            status,
            n_obs,
            doubtful=pinned | biased,
            extras=seen._replace(labels=self._traced_labels(inputs, groups.cuts, valid)),
        )

    def solve_many(self, inputs: Inputs, demand: Demand) -> Estimate:
        width = inputs.rows.lower.shape[-1]
        runs = count_runs(width, self.n_components) if self._searches else width
        route = demand.route(_EVALUATIONS_A_RUN * runs + _EVALUATIONS_A_SPLIT)
        return one_by_one(_solve, self, inputs, route)

    def finish(self, estimate: Estimate, data: Sample) -> Estimate:
        extras, real = estimate.extras, ~np.isnan(estimate.extras.candidates)
        extras = extras._replace(candidates=extras.candidates[real], profile=extras.profile[real])
        return estimate._replace(extras=extras)

    def labels(self, data: Sample, cuts: Array) -> np.ndarray:
        """On the host, each row's population; `cuts` matter only if the sizes are free."""
        x = np.asarray(data.lower)
        if self.sizes is None:
            return np.searchsorted(cuts, x)
        order, labels = self._order(x), np.empty(x.size, dtype=int)
        labels[order] = _deal(self.sizes, frequencies(data)[order])
        return labels

    def likelihood(self, inputs: Inputs, estimate: Estimate) -> Likelihood:
        return given_groups(self.family, self.space, self._choose(inputs).groups)

    def strata(self, data: Sample) -> np.ndarray:
        return super().strata(data) if self.sizes is None else self.labels(data, np.zeros(0))

    def simulate(
        self, estimate: Estimate, data: Sample, rng: np.random.Generator
    ) -> Iterator[Sample]:
        if self.sizes is None:
            yield from super().simulate(estimate, data, rng)
            return
        if (self.sizes % 1).any():
            raise ValueError("drawing from the model needs whole-number sizes")
        if is_bulky(float(self.sizes.sum()), data.lower.size):
            yield from self._tables(estimate.params, np.asarray(self.sizes), rng)
        source = np.repeat(np.arange(self.n_components), self.sizes.astype(int))
        while True:
            chances = rng.random(source.size).clip(1e-300)
            yield Sample(draw(self.family, estimate.params, source, chances))

    def _tables(
        self, params: Params, sizes: np.ndarray, rng: np.random.Generator
    ) -> Iterator[Sample]:
        """Frequency tables with the known number of counts from each population."""
        line, theta = np.array([[-np.inf], [np.inf]])[:, None], self.family._theta(params)
        cells = Cells(line[0], line[1], np.array(False), line[0], line[1])
        own = [{"weight": np.ones(1), **self.family._named(one[None])} for one in theta]
        tables = [table_drawer(self.family, one, cells) for one in own]
        sizes = sizes.astype(np.int64)[:, None]
        while True:
            parts = [table(size, rng) for table, size in zip(tables, sizes, strict=True)]
            drawn = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
            yield Sample(drawn.lower, weights=drawn.weights)

    @property
    def _parameter(self) -> str:
        """The name of the family's one parameter."""
        [name] = self.family.constraints
        return name

    @property
    def _searches(self) -> bool:
        """Whether there is more than one split to choose from."""
        return self.sizes is None and self.n_components > 1

    def _choose(self, inputs: Inputs) -> _Choice:
        x, weights, k = inputs.rows.lower, inputs.rows.weights, self.n_components
        xp, merged, valid = namespace(x), inputs.merged or inputs.rows, inputs.valid
        for lacking, _ in self._shortages(xp.count_nonzero(merged.weights), merged.weights.sum()):
            valid = valid & ~lacking
        if self._searches:
            cuts, profile = best_cuts(self.family, merged.lower, merged.weights, k)
            shares = weights * (xp.searchsorted(cuts, x) == np.arange(k)[:, None])
            candidates = xp.where(merged.weights[1:] > 0, merged.lower[:-1], np.nan)
            return _Choice(_groups(inputs.rows, shares, 0), candidates, profile, valid)
        inner = xp.zeros(0) if self.sizes is None else xp.cumsum(self.sizes[:-1])
        starts, stops = xp.append(-np.inf, inner)[:, None], xp.append(inner, np.inf)[:, None]
        shares = xp.diff(xp.clip(xp.append(0.0, xp.cumsum(weights)), starts, stops))
        groups = _groups(inputs.rows, shares, _STRAY_ROUNDINGS)
        return _Choice(groups, groups.cuts[-1:], xp.zeros(min(k - 1, 1)), valid)

    def _covariance(self, weight: Array, n_obs: Array, information: Array) -> Array:
        """Multinomial for the weights, and independent of them and of each other for the rest."""
        xp = namespace(weight)
        blocks = {"weight": (xp.diag(weight) - weight * weight[:, None]) / n_obs}
        blocks[self._parameter] = xp.diag(1 / information)
        first, second = (blocks[name] for name in sorted(blocks))
        return xp.block([[first, xp.zeros_like(first)], [xp.zeros_like(first), second]])

    def _shortages(self, distinct: Array, total: Array) -> Iterator[tuple[Array, str]]:
        """Ways in which the data as a whole cannot be split."""
        k = self.n_components
        few = f"for {k} populations; give more data, or ask for fewer"
        yield distinct < k, f"the data are constant or have too few distinct values {few}"
        yield (distinct <= k) & (total <= k), f"{{total:g}} observations are too few {few}"
        if self.sizes is not None:
            slack = _TOTAL_ROUNDINGS * epsilon() * total
            fits = (abs(self.sizes.sum() - total) < slack) & (self.sizes > 0).all()
            yield ~fits, "the sizes must sum to the number of observations, {total:.15g}"

    def _order(self, x: Array) -> Array:
        """The rows in order. Known sizes may cut a run of ties, so the seed orders those."""
        return namespace(x).lexsort((np.random.default_rng(int(self.seed)).permutation(x.size), x))

    def _traced_labels(self, inputs: Inputs, cuts: Array, valid: Array) -> Array | None:
        """Each row's population, in input order."""
        if inputs.merged is None:
            return None
        if self.sizes is None:
            return jnp.where(valid, jnp.searchsorted(cuts, inputs.rows.lower), -1)
        labels = jnp.where(valid, _deal(self.sizes, inputs.rows.weights), -1)
        return jnp.zeros_like(labels).at[inputs.order].set(labels)


def _solve(split: Split, inputs: Inputs) -> Estimate:
    return split.solve(inputs, differentiable=False)


def _groups(rows: Rows, shares: Array, roundings: int) -> Groups:
    """The groups that have these shares of the rows, of which mere rounding errors are dropped."""
    xp, x, sizes = namespace(shares), rows.lower, shares.sum(1)
    inside = shares > roundings * epsilon() * sizes.sum()
    least = constant(xp.where(inside, x, np.inf).min(1))
    cuts = constant(xp.where(inside, x, -np.inf).max(1))[:-1]
    shares = xp.where(inside | (rows.weights == 0), shares, 0.0)
    return Groups(
        shares, sizes, least + (shares * (x - least[:, None])).sum(1) / sizes, least, cuts
    )


def _deal(sizes: Array, weights: Array) -> Array:
    """The populations of sorted rows. A weighted row that is cut goes where its middle does."""
    xp = namespace(sizes, weights)
    return xp.searchsorted(xp.cumsum(sizes[:-1]), xp.cumsum(weights) - weights / 2)
