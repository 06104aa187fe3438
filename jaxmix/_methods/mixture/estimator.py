"""The maximum-likelihood estimator of a finite mixture."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.covariance import assess, first_status
from jaxmix._engine.estimator import Estimate, Group, report, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.maximize import Likelihood
from jaxmix._engine.newton import newton
from jaxmix._methods import evidence
from jaxmix._methods.base import SampleEstimator
from jaxmix._methods.mixture import degeneracy, inputs
from jaxmix._methods.mixture.chart import Chart
from jaxmix._methods.mixture.guide import Guide, make_guide
from jaxmix._methods.mixture.inputs import Inputs
from jaxmix._methods.mixture.penalty import is_overbearing, log_prior, penalised
from jaxmix._methods.mixture.search import Plan, Search, search
from jaxmix._methods.mixture.starts import make_start, misfit, whole_fit
from jaxmix._model.constraints import REAL, Params, Space, unconstrain
from jaxmix._model.families.base import Family, defines
from jaxmix._model.numerics import as_float
from jaxmix._model.sample import Sample
from jaxmix._model.status import Status
from jaxmix._model.table import Table

# A peak this little below the best lies inside its 95% confidence region.
CLOSE_RIVAL = 2.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture(SampleEstimator):
    """Maximum likelihood by global search. `options.configure` builds one from user input."""

    held: Params  # whole arrays for the blocks that hold any value
    init: Params  # NaN where the user gave no start
    n_init: Any  # 0 lets the search decide
    seed: Any
    ordered: Any  # false keeps the components in the order of `init`
    family: Family = static()
    parameters: Space = static()
    solver: str = static()
    penalty: Any = None  # its strength

    is_small = True

    @property
    def space(self) -> Space:
        return self.parameters

    @property
    def n_components(self) -> int:
        """The number of components from the family; a point mass is not counted."""
        return self.space.blocks[-1].shape[0]

    def prepare(self, data: Sample) -> Inputs:
        return inputs.prepare(self.family, self.space, self.check(data))

    def prepare_many(self, datasets: Sequence[Any]) -> Iterator[Group]:
        return inputs.prepare_many(self.family, self.space, datasets)

    def trace(self, data: Sample) -> Inputs:
        return inputs.trace(self.family, self.space, data)

    def restart(self, params: Params) -> Self:
        init = {name: params[name] for name in self.init}
        return dataclasses.replace(self, init=init, n_init=np.int64(1), ordered=np.False_)

    def likelihood(self, inputs: Inputs) -> Likelihood:
        chart = self._chart(make_guide(self.family, inputs.sketch, inputs.points))
        return self._objective(chart, inputs.whole or inputs.sketch, inputs.reach, fast=False)

    def rivals(self, inputs: Inputs, estimate: Estimate) -> list[Params]:
        chart = self._chart(make_guide(self.family, inputs.sketch, inputs.points))
        found = map(chart.constrain, estimate.extras["rivals"])
        return [_reordered(p, self._order(p, estimate.extras["movable"])) for p in found]

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        frozen, sketch = lax.stop_gradient((self, inputs.sketch))
        table = inputs.whole or sketch
        guide = make_guide(self.family, sketch, inputs.points)
        chart = frozen._chart(guide)
        found = frozen._search(chart, guide, sketch, inputs.reach, fast=not differentiable)
        x, local, _, converged = found.best
        if differentiable:
            chart = dataclasses.replace(chart, held=jax.tree.map(as_float, self.held))
            live = self._objective(chart, table, inputs.reach, fast=False)
            x = attach(jax.grad(live.value), x)
            local = live.local(x)
        elif inputs.whole is not None:
            whole = self._objective(chart, table, inputs.reach, fast=True)
            x, local, _, converged = newton(whole.local, x, damping=1e-6)

        unordered = chart.constrain(lax.stop_gradient(x))
        movable = self._movable(sketch)
        order = self._order(lax.stop_gradient(unordered), movable)

        def constrain(x: Array) -> Params:
            return _reordered(chart.constrain(x), order)

        cov, status, doubtful = assess(constrain, x, local)
        merged = degeneracy.are_merged(self.space, self._links(unordered, guide))
        merged &= (status == Status.SINGULAR) | (status == Status.BOUNDARY)
        censored = degeneracy.is_mostly_censored(self.family, unordered, sketch, inputs.reach)
        censored &= status == Status.OK
        spikes_seen = found.spike_height > -jnp.inf
        only_spikes = found.evidence.spike | (spikes_seen & (merged | _has_empty(unordered)))
        # One lifetime on a truncation limit is common, and matters only if the ascent follows it.
        on_edge = degeneracy.count_on_edge(self.family, self.space, table) > converged

        params = constrain(x)
        n_obs = as_float(sum(rows.weights.sum() for rows in table[:2] if rows is not None))
        needle = found.is_outdone | found.evidence.coarse
        gain = found.evidence.gain[order[: params["weight"].size]]
        gain = jnp.where(found.margin < CLOSE_RIVAL, 0.0, gain)  # another peak does without it
        unresolved = needle | evidence.is_unresolved(self.space, params, cov, n_obs, gain)
        unresolved |= degeneracy.is_one_component(
            chart, found.best.local.value, sketch, inputs.reach
        )
        status = first_status(
            (~inputs.valid, Status.INVALID_DATA),
            (~(local.value > -1e25), Status.NOT_CONVERGED),
            (only_spikes | on_edge, Status.UNBOUNDED),
            (~converged, Status.NOT_CONVERGED),
            (merged, Status.MERGED),
            (censored, Status.WEAKLY_IDENTIFIED),
            (unresolved & (status == Status.OK), Status.UNRESOLVED),
            otherwise=status,
        )
        extras = {
            "n_starts": found.n_starts,
            "n_best": found.n_best,
            "movable": movable,
            "rivals": found.rivals,
            "margin": found.margin,
            "needle": needle,
            "spike_lead": found.spike_height - found.best.local.value,
        }
        doubtful |= merged
        estimate = report(
            self.space, params, cov, local.value, status, n_obs, doubtful=doubtful, extras=extras
        )
        return estimate if self.penalty is None else self._without_penalty(estimate)

    def _without_penalty(self, estimate: Estimate) -> Estimate:
        """The estimate with its plain log-likelihood, flagged if the data resist the penalty."""
        model, strength = (self.family, self.space, estimate.params), as_float(self.penalty)
        biased = (estimate.status == Status.OK) & is_overbearing(*model, estimate.cov, strength)
        return estimate._replace(
            loglik=estimate.loglik - strength * log_prior(*model),
            status=first_status((biased, Status.MISSPECIFIED), otherwise=estimate.status),
        )

    def _objective(self, chart: Chart, table: Table, reach: int, fast: bool) -> Likelihood:
        likelihood = chart.likelihood(table, reach, fast)
        if self.penalty is None:
            return likelihood
        return penalised(likelihood, self.family, self.space, as_float(self.penalty))

    def _chart(self, guide: Guide) -> Chart:
        held = jax.tree.map(as_float, self.held)
        return Chart.about(self.family, self.space, held, whole_fit(self.family, guide), guide.sd)

    def _search(self, chart: Chart, guide: Guide, table: Table, reach: int, fast: bool) -> Search:
        k, size = self.n_components, self.space.size
        atom = self.space.blocks[0].shape[0] > k
        has_init = jnp.stack([~jnp.isnan(value).all() for value in self.init.values()]).any()
        spreads, is_location = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
        for block, part in self.space.slices():
            is_location[part] = block.bounds == REAL
        if table.exact is not None:
            spreads[part] = evidence.collapsible(self.family, self.space).any()

        def start(index: Array, best: Array) -> Array:
            number = index - (has_init & (index > 0))
            made = make_start(self.family, guide, k, atom, number, self.seed, chart.constrain(best))
            given = {
                name: jnp.where((index > 0) | jnp.isnan(value), made[name], value)
                for name, value in self.init.items()
            }
            x = chart.unconstrain(given)
            # From far out towards a boundary, an ascent could not feel its way back.
            return jnp.where(is_location | spreads, x, jnp.clip(x, -12.0, 12.0))

        def weigh(x: Array) -> evidence.Evidence:
            return evidence.weigh(self.family, self.space, chart.constrain(x), table, reach)

        def deviance(x: Array) -> Array:
            if len(self.family.constraints) == 1:  # without a spread, no component can nest
                return jnp.zeros(())
            return misfit(self.family, guide, chart.constrain(x))

        plan = Plan(
            start,
            weigh,
            deviance,
            spreads,
            k + atom,
            guide.x.size,
            self.n_init,
            has_init,
            self.solver,
        )
        return search(self._objective(chart, table, reach, fast), plan, size)

    def _movable(self, table: Table) -> Array:
        """The components that neither labels nor held values tie to their place."""
        k = self.n_components
        movable = jnp.full(k, self.ordered)
        for block in self.space.blocks:
            if block.held:  # one value held for all leaves the components interchangeable
                values = as_float(self.held[block.name])[:k]
                movable &= block.is_free[:k] | (
                    (values == values[0]).all() & ~block.is_free[:k].any()
                )
        for rows in table[:2]:
            if rows is not None and rows.labels is not None:
                movable &= ~((rows.labels == np.arange(k)[:, None]) & (rows.weights > 0)).any(1)
        return movable

    def _order(self, params: Params, movable: Array) -> Array:
        """Positions by mean, then by spread; any point mass stays last."""
        k = self.n_components
        own = {name: params[name] for name in self.family.constraints}
        mean, sd = next(iter(own.values())), jnp.zeros(k)
        try:
            mean = self.family.mean(own)
            sd = jnp.sqrt(self.family.variance(own)) if defines(self.family, "variance") else sd
        except NotImplementedError:
            pass
        tied = jnp.abs(mean - mean[:, None]) < 1e-6 * jnp.minimum(sd, sd[:, None])
        after = jnp.where(tied, sd < sd[:, None], mean < mean[:, None])
        after |= ~after.T & np.tri(k, k, -1, dtype=bool)  # equals keep their order
        score = (after & movable).sum(1) * k + np.arange(k)
        rank = ((score < score[:, None]) & movable).sum(1)
        slot = (np.tri(k, k, -1, dtype=bool) & movable).sum(1)
        ranked = (((rank == slot[:, None]) & movable) * np.arange(k)).sum(1)
        return jnp.append(jnp.where(movable, ranked, np.arange(k)), k)

    def _links(self, params: Params, guide: Guide) -> Array:
        """The family's parameters in the units of the chart, held ones included."""
        located = self.family.support == REAL
        return jnp.stack(
            [
                unconstrain(params[name], bounds) / (guide.sd if located and bounds == REAL else 1)
                for name, bounds in self.family.constraints.items()
            ]
        )


def _reordered(params: Params, order: Array) -> Params:
    return {name: value[order[: value.size]] for name, value in params.items()}


def _has_empty(params: Params) -> Array:
    return params["weight"].min() < 1e-8
