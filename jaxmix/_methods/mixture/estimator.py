"""The maximum-likelihood estimator of a finite mixture."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxmix._engine.climb import climb
from jaxmix._engine.covariance import assess, first_status
from jaxmix._engine.estimator import Estimate, Group, Profiled, report, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.newton import CONFIDENT, Peak, begin
from jaxmix._engine.route import Demand, Route
from jaxmix._methods import evidence
from jaxmix._methods.base import UnorderedEstimator
from jaxmix._methods.mixture import degeneracy, inputs, order
from jaxmix._methods.mixture.chart import Chart
from jaxmix._methods.mixture.inputs import Inputs
from jaxmix._methods.mixture.likelihood import Model
from jaxmix._methods.mixture.penalty import is_overbearing, log_prior
from jaxmix._methods.mixture.points import Points, points_of
from jaxmix._methods.mixture.ranking import RIVALS, Standing
from jaxmix._methods.mixture.rough import whole_fit
from jaxmix._methods.mixture.rounds import Options, Tables
from jaxmix._methods.mixture.search import Search
from jaxmix._methods.mixture.starts import FIRST_CUTS
from jaxmix._methods.mixture.surface import MixtureSurface
from jaxmix._model.arrays import Array, constant, namespace, select, take
from jaxmix._model.constraints import Params, Space
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.numerics import LOG_ZERO
from jaxmix._model.sample import Sample
from jaxmix._model.status import Status
from jaxmix._model.table import Table

CLOSE_RIVAL = 2.0  # a peak this little below the best lies inside its 95% confidence region
_EMPTY = 1e-8  # a weight that an ascent has given up
# Passes that an ascent takes, from a rough start and from a fit; and that a profile takes.
_PASSES, _PASSES_FROM_FIT, _PASSES_OF_PROFILE = 10, 5, 200


class Extras(NamedTuple):
    """What the search saw."""

    n_starts: Array
    n_best: Array
    movable: Array  # which components are listed by their means
    rivals: Array  # the next highest peaks, in the chart's coordinates
    margin: Array  # of the best peak over the next
    needle: Array  # whether a component on one or two values fits best
    spike_lead: Array  # of the tallest rejected spike over the fit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture(UnorderedEstimator, Profiled):
    """Maximum likelihood by global search. `options.configure` builds one from user input."""

    held: Params  # whole arrays for the blocks that hold any value
    init: Params  # NaN where the user gave no start
    n_init: Array  # 0 lets the search decide
    seed: Array
    ordered: Array  # false keeps the components in the order of `init`
    family: Family = static()
    parameters: Space = static()
    solver: str = static()
    penalty: Array | None = None  # its strength

    Extras = Extras

    @property
    def space(self) -> Space:
        return self.parameters

    @property
    def n_components(self) -> int:
        """The number of components from the family; a point mass is not counted."""
        return self.space[spread_of(self.family)].shape[0]

    def prepare(self, data: Sample) -> Inputs:
        return inputs.prepare(self.family, self.space, self.check(data))

    def prepare_many(self, datasets: Sequence[Any]) -> Iterator[Group]:
        return inputs.prepare_many(self.family, self.space, datasets)

    def trace(self, data: Sample) -> Inputs:
        return inputs.trace(self.family, self.space, data)

    def restart(self, params: Params) -> Self:
        init = {name: params[name] for name in self.init}
        return dataclasses.replace(self, init=init, n_init=np.array(1), ordered=np.array(False))

    def movable(self, estimate: Estimate) -> np.ndarray:
        return estimate.extras.movable

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        inputs = take(inputs, None)
        search, centre = constant(self)._search(constant(inputs.sketch), inputs.reach, Route())
        standing = search.run()
        live = self._model(
            search.tables.points, centre, inputs.whole or inputs.sketch, inputs.reach
        )
        x = attach(jax.grad(lambda x: live.value(x[None])[0]), standing.best.peak.x[0])[None]
        peak = standing.best.peak._replace(x=x, local=live.local(x))
        return take(self._conclude(search, centre, standing, live, peak, inputs.valid), 0)

    def solve_many(self, inputs: Inputs, demand: Demand) -> Estimate:
        evaluations = inputs.sketch.width * self.space["weight"].shape[0]
        starts, has_init = int(self.n_init), self._options.has_init
        passes = _PASSES_FROM_FIT if has_init and starts < 2 else _PASSES * (starts or FIRST_CUTS)
        search, centre = self._search(
            inputs.sketch, inputs.reach, demand.route(passes * evaluations)
        )
        standing = search.run()
        model, peak = search.tables.model, standing.best.peak
        if inputs.whole is not None:
            model = dataclasses.replace(model, table=inputs.whole)
            objective = model.objective_in_blocks(demand.route(_PASSES * model.evaluations))
            peak = climb(objective, begin(peak.x, CONFIDENT, owner=np.arange(len(peak.x))), Route())
        return self._conclude(search, centre, standing, model, peak, inputs.valid)

    def surface(self, inputs: Inputs, estimates: Estimate) -> MixtureSurface:
        points = points_of(self.family, inputs.sketch)
        model = self._model(
            points, whole_fit(self.family, points), inputs.whole or inputs.sketch, inputs.reach
        )
        peaks = [model.chart.unconstrain(estimates.params)]
        for place in range(RIVALS):
            rival = model.chart.constrain(estimates.extras.rivals[:, place])
            places = order.by_mean(self.family, rival, estimates.extras.movable)
            peaks.append(model.chart.unconstrain(order.reordered(rival, places)))
        route = Demand().route(_PASSES_OF_PROFILE * model.evaluations)
        return MixtureSurface(model, np.stack(peaks, 1), route)

    @property
    def _options(self) -> Options:
        xp = namespace(*self.init.values())
        has_init = ~xp.isnan(xp.concatenate(list(self.init.values()))).all()
        return Options(self.init, self.n_init, self.seed, self.solver, has_init)

    def _model(self, points: Points, centre: Params, table: Table, reach: int) -> Model:
        chart = Chart.about(self.family, self.space, self.held, centre, points.sd)
        penalty = None if self.penalty is None else self.penalty + 0 * points.sd
        return Model(chart, table, penalty, reach)

    def _search(self, table: Table, reach: int, route: Route) -> tuple[Search, Params]:
        """The search of stacked tables, and the one component on which its charts are centred."""
        points = points_of(self.family, table)
        centre = whole_fit(self.family, points)
        tables = Tables(self._model(points, centre, table, reach), points, route)
        return Search(tables, self._options), centre

    def _conclude(
        self,
        search: Search,
        centre: Params,
        standing: Standing,
        model: Model,
        peak: Peak,
        valid: Array,
    ) -> Estimate:
        """Errors and a verdict for `peak`, the search's best as it stands on the whole `model`."""
        family, space, chart, best = self.family, self.space, model.chart, standing.best
        xp, sketch, fits = namespace(peak.x), search.tables.model, np.arange(len(peak.x))
        unordered = chart.constrain(peak.x)
        fixed = constant(unordered)
        movable = order.movable(family, space, sketch.chart.held, sketch.table) & self.ordered
        places = order.by_mean(family, fixed, movable)
        params = order.reordered(unordered, places)
        jacobian = space.flatten(order.reordered(chart.natural_slopes(unordered), places)).mT
        cov, status, doubtful = assess(jacobian, peak.x, peak.local)

        is_ok, n_obs = status == Status.OK.value, model.table.n_obs
        merged = (status == Status.SINGULAR.value) | (status == Status.BOUNDARY.value)
        merged &= degeneracy.are_merged(chart, fixed, search.tables.points.sd)
        degenerate = merged | (fixed["weight"].min(-1) < _EMPTY)
        only_spikes = best.evidence.spike | ((standing.spike.height > -np.inf) & degenerate)
        # One lifetime on a truncation limit is common, and matters only if the ascent follows it.
        on_edge = degeneracy.count_on_edge(family, space, model.table) > peak.converged
        censored = xp.zeros_like(is_ok)
        if sketch.table.ranges is not None and space["weight"].shape != (1,):
            censored = search.tables.each(degeneracy.is_mostly_censored, sketch, fits, fixed)

        needle = standing.is_outdone | best.evidence.coarse
        gain = order.reordered({"gain": best.evidence.gain}, places)["gain"]
        gain = select(standing.margin < CLOSE_RIVAL, 0.0, gain)  # another peak does without it
        unresolved = needle | evidence.is_unresolved(space, params, cov, n_obs, gain)
        if degeneracy.could_be_one(family, space, sketch.table):
            if family._degree and sketch.table.ranges is sketch.table.windows is None:
                plain = degeneracy.one_component_by_moments(family, search.tables.points, centre)
            else:
                plain = search.tables.each(degeneracy.one_component, sketch, fits, centre)
            unresolved |= best.peak.local.value - plain < degeneracy.CHANCE_GAIN
        status = first_status(
            (~valid, Status.INVALID_DATA),
            (~(peak.local.value > LOG_ZERO / 1e5), Status.NOT_CONVERGED),
            (only_spikes | on_edge, Status.UNBOUNDED),
            (~peak.converged, Status.NOT_CONVERGED),
            (merged, Status.MERGED),
            (censored & is_ok, Status.WEAKLY_IDENTIFIED),
            (unresolved & is_ok, Status.UNRESOLVED),
            otherwise=status,
        )
        lead = standing.spike.height - best.peak.local.value
        seen = standing.n_starts, standing.n_best, movable, standing.rivals, standing.margin
        estimate = report(
            space,
            params,
            cov,
            peak.local.value,
            status,
            n_obs,
            doubtful=doubtful | merged[:, None],
            extras=Extras(*seen, needle, lead),
        )
        return estimate if self.penalty is None else self._without_penalty(estimate, self.penalty)

    def _without_penalty(self, estimate: Estimate, strength: Array) -> Estimate:
        """The estimate with its plain log-likelihood, flagged if the data resist the penalty."""
        model = self.family, self.space, estimate.params
        biased = is_overbearing(*model, estimate.cov, strength) & (
            estimate.status == Status.OK.value
        )
        return estimate._replace(
            loglik=estimate.loglik - strength * log_prior(*model).value,
            status=first_status((biased, Status.MISSPECIFIED), otherwise=estimate.status),
        )
