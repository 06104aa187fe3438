"""The estimator that maximises the classification likelihood."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, Profiled, report, static
from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.newton import by_autodiff
from jaxmix._methods.base import SampleEstimator
from jaxmix._methods.bulk import Cells, is_bulky, table_drawer
from jaxmix._methods.mpsd.groups import estimate_groups, thresholds
from jaxmix._methods.mpsd.search import best_cuts
from jaxmix._methods.mpsd.sizes import overlap
from jaxmix._model.arrays import compiled
from jaxmix._model.columns import any_fault, raise_first
from jaxmix._model.constraints import UNIT, Block, Params, Space, flatten
from jaxmix._model.distribution import draw
from jaxmix._model.families.base import support_faults
from jaxmix._model.families.series import Series
from jaxmix._model.numerics import as_float, epsilon
from jaxmix._model.sample import Sample, as_sample, check, faults, frequencies, replace
from jaxmix._model.status import Status
from jaxmix._model.table import tabulate, trace_table

MAX_DISTINCT = 50_000  # values in a search for more than two populations
MAX_OVERLAP = 0.05


class Inputs(NamedTuple):
    """Sorted counts. Concrete ones are distinct and padded; traced ones keep every row."""

    values: Any
    weights: Any
    order: Any  # the input position of each traced row
    valid: Any


class _Groups(NamedTuple):
    shares: Array  # the weight that each row gives to each group
    sizes: Array
    means: Array
    least: Array  # each group's lowest value
    cuts: Array  # the highest value of each group but the last
    candidates: Array
    profile: Array  # less its maximum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split(SampleEstimator, Profiled):
    """The best assignment of counts to populations, of known `sizes` or of any."""

    sizes: Any
    seed: Any
    family: Series = static()
    n_components: int = static()

    @property
    def space(self) -> Space:
        k = self.n_components
        [(name, bounds)] = self.family.constraints.items()
        held = () if self.sizes is None else tuple(range(k))
        return Space((Block("weight", (k,), UNIT, True, held=held), Block(name, (k,), bounds)))

    def convert(self, data: Any) -> Sample:
        sample = as_sample(data)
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
        distinct, total = np.count_nonzero(rows.weights), rows.weights.sum()
        for lacking, message in self._shortages(distinct, total):
            if lacking:
                raise ValueError(message.format(total=total))
        if self.sizes is None and self.n_components > 2 and distinct > MAX_DISTINCT:
            raise ValueError(
                f"the data have {distinct} distinct values, beyond the limit of {MAX_DISTINCT} "
                "for more than two populations; use jaxmix.fit, or split in two"
            )
        return Inputs(rows.lower, rows.weights, None, np.True_)

    def trace(self, data: Sample) -> Inputs:
        rules = [*faults(data), *support_faults(self.family, data)]
        raise_first(rule for rule in rules if isinstance(rule.where, np.ndarray))
        rows = trace_table(data, self.family.support).exact
        assert rows is not None
        order = jnp.lexsort(self._sort_keys(lax.stop_gradient(rows.lower)))
        return Inputs(rows.lower[order], rows.weights[order], order, ~jnp.asarray(any_fault(rules)))

    @compiled(2)
    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        family, x = self.family, inputs.values
        groups, valid = self._group(inputs)
        sizes, means, n = groups.sizes, groups.means, groups.sizes.sum()
        theta, pinned, certain = estimate_groups(family, means)
        terms = family.log_prob(family._named(theta[:, None]), x)
        loglik = (groups.shares * jnp.where(certain[:, None], 0.0, terms)).sum()
        # Next to a population that has one count only, any b up to the next count would serve.
        b = jnp.where(certain[1:], groups.least[1:] - 0.5, thresholds(family, theta, groups.cuts))
        b = jnp.where(certain[:-1], groups.cuts + 0.5, b)
        strays = overlap(family, *lax.stop_gradient((theta, b, sizes)))
        biased = ~(strays <= MAX_OVERLAP)

        weight = sizes / n if self.sizes is None else self.sizes / self.sizes.sum()
        variance = 1 / (sizes * family._information(theta))
        blocks = {"weight": (jnp.diag(weight) - weight * weight[:, None]) / n}
        blocks |= family._named(jnp.diag(variance))
        theta = jnp.where(certain, family.inverse_mean(lax.stop_gradient(means)), theta)
        status = first_status(
            (~valid, Status.INVALID_DATA),
            ((jnp.diff(means) <= 0).any(), Status.MERGED),
            (pinned.any(), Status.BOUNDARY),
            (biased, Status.OVERLAP),
        )
        extras = {
            "means": means,
            "sizes": sizes,
            "cuts": groups.cuts,
            "threshold": b[0] if self.n_components == 2 else b,
            "overlap": strays,
            "candidates": groups.candidates,
            "profile": lax.stop_gradient(loglik) + groups.profile,
        }
        extras = {name: jnp.where(valid, value, jnp.nan) for name, value in extras.items()}
        if inputs.order is not None:
            labels = jnp.where(valid, self._sorted_labels(jnp, x, inputs.weights, groups.cuts), -1)
            extras["labels"] = jnp.zeros_like(labels).at[inputs.order].set(labels)
        return report(
            self.space,
            {"weight": weight, **family._named(theta)},
            block_diag(*(blocks[name] for name in sorted(blocks))),
            loglik,
            status,
            n,
            doubtful=flatten({"weight": jnp.zeros_like(pinned), **family._named(pinned)}) | biased,
            extras=extras,
        )

    def finish(self, estimate: Estimate, data: Sample) -> Estimate:
        real = ~np.isnan(estimate.extras["candidates"])
        trimmed = {name: estimate.extras[name][real] for name in ("candidates", "profile")}
        return estimate._replace(extras=estimate.extras | trimmed)

    def labels(self, data: Sample, cuts: Any) -> np.ndarray:
        """On the host, each row's population; `cuts` matter only if the sizes are free."""
        x, weights = np.asarray(data.lower), data.weights
        if self.sizes is None:
            return self._sorted_labels(np, x, weights, cuts)
        order, labels = np.lexsort(self._sort_keys(x)), np.empty(x.size, dtype=int)
        labels[order] = self._sorted_labels(np, x[order], frequencies(data)[order], cuts)
        return labels

    def likelihood(self, inputs: Inputs, estimate: Estimate) -> Likelihood:
        """The likelihood given the split, with a multinomial term for the weights."""
        family, space, (_, sizes, means, least, *_) = (
            self.family,
            self.space,
            self._group(inputs)[0],
        )
        held = {"weight": sizes / sizes.sum()}
        pooled = estimate_groups(family, held["weight"] @ means).theta
        origin = space.unconstrain(held | family._named(jnp.full(sizes.shape, pooled)))

        def constrain(x: Array) -> Params:
            return space.constrain(origin + x, held)

        def unconstrain(params: Params) -> Array:
            inside = family._named(family._interior(family._theta(params)))
            return space.unconstrain(params | inside) - origin

        def value(x: Array) -> Array:
            params = constrain(x)
            tilt = (means - least) * family.log_g(family._theta(params))
            return sizes @ (jnp.log(params["weight"]) + family.log_prob(params, least) + tilt)

        return Likelihood(value, by_autodiff(value), constrain, unconstrain)

    def strata(self, data: Sample) -> np.ndarray:
        return super().strata(data) if self.sizes is None else self.labels(data, None)

    def simulate(
        self, estimate: Estimate, data: Sample, rng: np.random.Generator
    ) -> Iterator[Sample]:
        if self.sizes is None:
            yield from super().simulate(estimate, data, rng)
        if (self.sizes % 1).any():
            raise ValueError("drawing from the model needs whole-number sizes")
        if is_bulky(self.sizes.sum(), data.lower.size):
            yield from self._tables(estimate.params, rng)
        source = np.repeat(np.arange(self.n_components), self.sizes.astype(int))
        while True:
            chances = rng.random(source.size).clip(1e-300)
            yield Sample(draw(self.family, estimate.params, source, chances))

    def _tables(self, params: Params, rng: np.random.Generator) -> Iterator[Sample]:
        """Frequency tables with the known number of counts from each population."""
        line, theta = np.array([[-np.inf], [np.inf]])[:, None], self.family._theta(params)
        cells = Cells(line[0], line[1], np.array(False), line[0], line[1])
        own = [{"weight": np.ones(1), **self.family._named(one[None])} for one in theta]
        tables = [table_drawer(self.family, one, cells) for one in own]
        sizes = self.sizes.astype(np.int64)[:, None]
        while True:
            parts = [table(size, rng) for table, size in zip(tables, sizes, strict=True)]
            drawn = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
            yield Sample(drawn.lower, weights=drawn.weights)

    def _group(self, inputs: Inputs) -> tuple[_Groups, Array]:
        """The best groups, and whether the data admit any."""
        x, weights, k = inputs.values, inputs.weights, self.n_components
        values, counts = lax.stop_gradient((x, weights))
        if inputs.order is not None:
            values, counts = _merge_ties(values, counts)
        valid = inputs.valid
        for lacking, _ in self._shortages(jnp.count_nonzero(counts), counts.sum()):
            valid &= ~lacking
        searched = self.sizes is None and k > 1
        if searched:
            cuts, profile = best_cuts(self.family, values, counts, k)
            shares = weights * (jnp.searchsorted(cuts, x) == np.arange(k)[:, None])
        else:
            inner = jnp.cumsum(as_float([] if self.sizes is None else self.sizes[:-1]))
            ends = jnp.concatenate([as_float([-np.inf]), inner, as_float([np.inf])])[:, None]
            shares = jnp.diff(jnp.clip(jnp.append(0.0, jnp.cumsum(weights)), ends[:-1], ends[1:]))
        # Fractional weights can leave a rounding error's worth of a row in the wrong group.
        sizes = shares.sum(1)
        inside = shares > (0 if searched else 4 * epsilon() * sizes.sum())
        least = lax.stop_gradient(jnp.where(inside, x, jnp.inf).min(1))
        cuts = lax.stop_gradient(jnp.where(inside, x, -jnp.inf).max(1))[:-1]
        shares = jnp.where(inside | (weights == 0), shares, 0.0)
        means = least + (shares * (x - least[:, None])).sum(1) / sizes
        if searched:
            candidates = jnp.where(counts[1:] > 0, values[:-1], jnp.nan)
        else:
            candidates, profile = cuts[-1:], jnp.zeros(min(k - 1, 1))
        return _Groups(shares, sizes, means, least, cuts, candidates, profile), valid

    def _shortages(self, distinct: Any, total: Any) -> Iterator[tuple[Any, str]]:
        """Ways in which the data as a whole cannot be split."""
        k = self.n_components
        few = f"for {k} populations; give more data, or ask for fewer"
        yield distinct < k, f"the data are constant or have too few distinct values {few}"
        yield (distinct <= k) & (total <= k), f"{{total:g}} observations are too few {few}"
        if self.sizes is not None:
            fits = (abs(self.sizes.sum() - total) < 256 * epsilon() * total) & (
                self.sizes > 0
            ).all()
            yield ~fits, "the sizes must sum to the number of observations, {total:.15g}"

    def _sort_keys(self, x: Any) -> tuple[Any, ...]:
        """Keys that sort the rows; known sizes may cut a run of ties, so the seed orders those."""
        if self.sizes is None:
            return (x,)
        return np.random.default_rng(int(self.seed)).permutation(x.size), x

    def _sorted_labels(self, xp: Any, x: Any, weights: Any, cuts: Any) -> Any:
        """Populations of sorted rows. A weighted row that is cut goes where its middle does."""
        if self.sizes is None:
            return xp.searchsorted(cuts, x)
        return xp.searchsorted(xp.cumsum(self.sizes[:-1]), xp.cumsum(weights) - weights / 2)


def _merge_ties(x: Array, weights: Array) -> tuple[Array, Array]:
    """Sorted rows as their distinct values and counts, followed by padding with no count."""
    highest = lax.cummax(jnp.where(weights > 0, x, -jnp.inf))
    slots = jnp.maximum(jnp.cumsum(highest > jnp.append(-jnp.inf, highest[:-1])) - 1, 0)
    values = jnp.full(x.size, x.min()).at[slots].max(highest)
    return values, jnp.zeros_like(weights).at[slots].add(weights)
