"""The maximum-likelihood estimator of a finite mixture."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxmix._engine.climb import climb
from jaxmix._engine.estimator import Estimate, Group, Profiled, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.newton import CONFIDENT, begin
from jaxmix._engine.route import Demand, Route
from jaxmix._methods.base import UnorderedEstimator
from jaxmix._methods.mixture import inputs, order
from jaxmix._methods.mixture.chart import Chart
from jaxmix._methods.mixture.inputs import Inputs
from jaxmix._methods.mixture.likelihood import Model
from jaxmix._methods.mixture.points import Points, points_of
from jaxmix._methods.mixture.ranking import RIVALS
from jaxmix._methods.mixture.rough import whole_fit
from jaxmix._methods.mixture.schedule import Options
from jaxmix._methods.mixture.search import PASSES, Search
from jaxmix._methods.mixture.starts import FIRST_CUTS
from jaxmix._methods.mixture.surface import MixtureSurface
from jaxmix._methods.mixture.tables import Tables
from jaxmix._methods.mixture.verdict import Extras, conclude
from jaxmix._model.arrays import Array, constant, stacked, take
from jaxmix._model.constraints import Params, Space
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.sample import Sample
from jaxmix._model.table import Table, trace_table

# Passes that an ascent takes from a fit, and that a profile takes.
_PASSES_FROM_FIT, _PASSES_OF_PROFILE = 5, 200


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture(UnorderedEstimator[Inputs], Profiled[Sample, Inputs]):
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
        inputs, frozen = take(inputs, None), constant(self)
        tables = frozen.tables(constant(inputs.sketch), inputs.reach, Route())
        standing = Search(tables, frozen._options).run()
        live = self._model(
            tables.points, tables.centre, inputs.whole or inputs.sketch, inputs.reach
        )
        x = attach(jax.grad(lambda x: live.value(x[None])[0]), standing.best.peak.x[0])[None]
        peak = standing.best.peak._replace(x=x, local=live.local(x))
        return take(conclude(tables, standing, live, peak, inputs.valid, self.ordered), 0)

    def solve_many(self, inputs: Inputs, demand: Demand) -> Estimate:
        options, starts = self._options, int(self.n_init)
        is_refit = options.has_init and starts < 2
        passes = _PASSES_FROM_FIT if is_refit else PASSES * (starts or FIRST_CUTS)
        route = demand.route(passes * inputs.sketch.width * self.space["weight"].shape[0])
        tables = self.tables(inputs.sketch, inputs.reach, route)
        standing = Search(tables, options, demand).run()
        model, peak = tables.model, standing.best.peak
        if inputs.whole is not None:
            model = dataclasses.replace(model, table=inputs.whole)
            objective = model.objective_in_blocks(demand.route(PASSES * model.evaluations))
            peak = climb(objective, begin(peak.x, CONFIDENT, owner=np.arange(len(peak.x))), Route())
        return conclude(tables, standing, model, peak, inputs.valid, self.ordered)

    def surface(self, inputs: Inputs, estimates: Estimate) -> MixtureSurface:
        model = self.tables(inputs.sketch, inputs.reach, Route()).model
        model = dataclasses.replace(model, table=inputs.whole or inputs.sketch)
        peaks = [model.chart.unconstrain(estimates.params)]
        for place in range(RIVALS):
            rival = model.chart.constrain(estimates.extras.rivals[:, place])
            places = order.by_mean(self.family, rival, estimates.extras.movable)
            peaks.append(model.chart.unconstrain(order.reordered(rival, places)))
        route = Demand().route(_PASSES_OF_PROFILE * model.evaluations)
        return MixtureSurface(model, np.stack(peaks, 1), route)

    def influence(self, estimate: Estimate, data: Sample) -> Array:
        surface = self.surface(*stacked((self.prepare(data), estimate)))
        return surface.influence(stacked(trace_table(data, self.family.support, np)))

    def tables(self, table: Table, reach: int, route: Route) -> Tables:
        """Stacked tables with this model, ready to be searched."""
        points = points_of(self.family, table)
        centre = whole_fit(self.family, points)
        return Tables(self._model(points, centre, table, reach), points, centre, route)

    @property
    def _options(self) -> Options:
        return Options(self.init, self.n_init, self.seed, self.solver)

    def _model(self, points: Points, centre: Params, table: Table, reach: int) -> Model:
        chart = Chart.about(self.family, self.space, self.held, centre, points.sd)
        penalty = None if self.penalty is None else self.penalty + 0 * points.sd
        return Model(chart, table, penalty, reach)
