"""The maximum-likelihood estimator of a mixture with covariates, or with mixed families."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxmix._engine.batch import Stacked
from jaxmix._engine.estimator import Estimate, Exchangeable, Group, Profiled, Replicates, static
from jaxmix._engine.implicit import attach
from jaxmix._engine.route import Demand, Route
from jaxmix._methods import design
from jaxmix._methods.base import SampleEstimator, matching_orders
from jaxmix._methods.mixture.ranking import RIVALS
from jaxmix._methods.mixture.schedule import Options
from jaxmix._methods.regression import inputs, order, sketch
from jaxmix._methods.regression.chart import (
    Chart,
    Charts,
    for_each_slot,
    free_coefficients,
    held_coefficients,
)
from jaxmix._methods.regression.draws import drawer
from jaxmix._methods.regression.inputs import Inputs
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.model import Model, work_of_a_row
from jaxmix._methods.regression.points import Points, design_in, points_of
from jaxmix._methods.regression.rough import from_shares, with_signs
from jaxmix._methods.regression.search import Search
from jaxmix._methods.regression.surface import RegressionSurface
from jaxmix._methods.regression.verdict import Extras, conclude
from jaxmix._model.arrays import Array, Flag, constant, dot, namespace, stacked, take
from jaxmix._model.constraints import Params, Space
from jaxmix._model.families.base import Family
from jaxmix._model.labels import Labelling
from jaxmix._model.predictors import Predictors
from jaxmix._model.sample import Observations, Sample, as_sample
from jaxmix._model.sample_rules import check
from jaxmix._model.status import Status
from jaxmix._model.table import trace_table

# Passes that an ascent takes, from a rough start and from a fit; and that a profile takes.
_PASSES, _PASSES_FROM_FIT, _PASSES_OF_PROFILE = 10, 5, 200
_USUAL_STARTS, _FINISHED_STARTS = 10, 4  # in a search; and of those, on all of a long table's rows

_SEPARATED = (
    "Some slopes are infinite or poorly determined: components are separated or nearly so, or a "
    "category has only one kind of outcome. Use confint(method='profile'), or drop or pool those "
    "predictors."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Regression(SampleEstimator[Inputs], Profiled[Sample, Inputs], Exchangeable[Sample, Inputs]):
    """Maximum likelihood by global search. `options.configure` builds one from user input."""

    held: Params  # whole arrays for the blocks that hold any value
    init: Params  # NaN where the user gave no start
    n_init: Array  # 0 lets the search decide
    seed: Array
    ordered: Array  # false keeps the components in the order of `init`
    layout: Layout = static()
    predictors: Predictors = static()
    solver: str = static()
    penalty: Array | None = None  # its strength

    Extras = Extras

    @property
    def space(self) -> Space:
        return self.layout.space

    @property
    def family(self) -> Family:  # type: ignore[override]
        """That of every component, or a `Mixed` one."""
        return self.layout.family

    @property
    def n_components(self) -> int:
        """The number of components; a point mass is not counted."""
        return self.layout.k

    @property
    def labelling(self) -> Labelling:
        return Labelling(self.family, self.layout.k, self.layout.has_point_mass)

    def convert(self, data: Observations) -> Sample:
        return self.predictors.encode(self.labelling.code(as_sample(data)))

    def advice(self, status: Status) -> str:
        return _SEPARATED if status == Status.SEPARATED else status.message

    def slips(self, data: object) -> Iterable[tuple[Flag, str]]:
        return *super().slips(data), *self.predictors.slips()

    def prepare(self, data: Sample) -> Inputs:
        data = jax.tree.map(np.asarray, data)
        check(data)
        return inputs.prepare(self.layout, self.predictors, data)

    def prepare_many(self, datasets: Sequence[Any]) -> Iterator[Group]:
        if isinstance(datasets, Stacked):
            encoded: Sequence[Any] = Stacked(self.predictors.encode(datasets.tree))
        else:
            encoded = list(map(self._converted, datasets))
        return inputs.prepare_many(self.layout, self.predictors, encoded)

    def trace(self, data: Sample) -> Inputs:
        return inputs.trace(self.layout, self.predictors, data)

    def restart(self, params: Params) -> Self:
        init = {name: params[name] for name in self.init}
        return dataclasses.replace(self, init=init, n_init=np.array(1), ordered=np.array(False))

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        inputs = take(inputs, None)
        live, charts, points = self._set_up(inputs)
        standing = Search(*constant((live, charts)), points, constant(self)._options, Route()).run()
        x = attach(jax.grad(lambda x: live.value(x[None])[0]), standing.best.peak.x[0])[None]
        peak = standing.best.peak._replace(x=x, local=live.local(x))
        return take(
            conclude(live, charts, standing, peak, self.held, self.ordered, inputs.valid), 0
        )

    def solve_many(self, inputs: Inputs, demand: Demand) -> Estimate:
        model, charts, points = self._set_up(inputs)
        options, starts = self._options, int(self.n_init)
        is_refit = options.has_init and starts < 2
        passes = _PASSES_FROM_FIT if is_refit else _PASSES * (starts or _USUAL_STARTS)
        route = demand.route(passes * points.weights.shape[-1] * work_of_a_row(self.layout))
        is_long = sketch.is_long(self.layout, inputs.table)
        whole = demand.route(_FINISHED_STARTS * _PASSES * model.evaluations) if is_long else None
        standing = Search(model, charts, points, options, route, whole).run()
        return conclude(
            model, charts, standing, standing.best.peak, self.held, self.ordered, inputs.valid
        )

    def surface(
        self, inputs: Inputs, estimates: Estimate, at: tuple[Array, Layout] | None = None
    ) -> RegressionSurface:
        """With `at`, the surface's parameters are those of one row's mixture."""
        model, charts, _ = self._set_up(inputs)
        extras, layout = estimates.extras, self.layout
        peaks = [charts.locate_outer(extras.coefficients)]
        for place in range(RIVALS):
            rival = charts.inner.coefficients(extras.rivals[:, place])
            places = order.at_the_centre(layout, rival, extras.movable)
            peaks.append(charts.locate(layout.relabelled(rival, places)))
        reported: Chart = charts.outer if at is None else charts.outer.at(*at)
        route = Demand().route(_PASSES_OF_PROFILE * model.evaluations)
        return RegressionSurface(model, reported, np.stack(peaks, 1), route)

    def influence(
        self, estimate: Estimate, data: Sample, at: tuple[Array, Layout] | None = None
    ) -> Array:
        surface = self.surface(*stacked((self.prepare(data), estimate)), at)
        columns = inputs.standardised(self.layout, stacked(data))[0][0]
        return surface.influence(stacked(trace_table(data, self.family.support, np, columns)))

    def simulate(
        self, estimate: Estimate, data: Sample, rng: np.random.Generator
    ) -> Iterator[Sample]:
        values = functools.partial(drawer, self.layout, estimate.extras.coefficients)
        # A stream of its own, since simulated covariates may have come from the same seed.
        return design.unit_by_unit(self.family, self.layout.k, values, data, rng.spawn(1)[0])

    def align(self, replicates: Replicates, estimate: Estimate) -> Replicates:
        """Match the components of each family by their coefficients."""
        layout, (params, stderr) = self.layout, replicates
        with np.errstate(all="ignore"):
            new, old = layout.coefficients(params), layout.coefficients(estimate.params)
            places = np.tile(np.arange(layout.n_weights), (len(new), 1))
            for member, own in layout.groups:
                free = tuple(j for j in own if estimate.extras.movable[j])
                parameters = [layout.parameters[name] for name in estimated(member)]
                if free[1:] and parameters:
                    pair = (
                        np.concatenate([p.part(a)[..., p.entries(free), :] for p in parameters], -1)
                        for a in (new, old)
                    )
                    places[:, free] = np.array(free)[matching_orders(*pair)]
            moved = (places != np.arange(layout.n_weights)).any(-1)
            relabelled = layout.params(layout.relabelled(new, places))
        params = {key: np.where(moved[:, None], relabelled[key], params[key]) for key in params}
        errors: Params = {}
        for parameter in layout.parameters.values():
            entries = (places[:, parameter.owners, None] > np.array(parameter.owners)).sum(-1)
            errors |= {key: np.take_along_axis(stderr[key], entries, -1) for key in parameter.keys}
            if parameter.name == "weight" and parameter.is_predicted:  # a new reference changes all
                lost = (places[:, :1] != 0) & (np.arange(layout.n_weights) > 0)
                errors |= {
                    key: np.where(lost, np.nan, errors[key] * (np.arange(layout.n_weights) > 0))
                    for key in parameter.keys
                }
        return params, errors

    @property
    def _options(self) -> Options:
        return Options(self.init, self.n_init, self.seed, self.solver)

    def _converted(self, data: Observations) -> Sample | None:
        try:
            return self.convert(data)
        except ValueError:
            return None

    def _set_up(self, inputs: Inputs) -> tuple[Model, Charts, Points]:
        """The model in charts about one rough line through all the rows; and their points."""
        layout, table, scaling = self.layout, constant(inputs.table), inputs.scaling
        xp = namespace(scaling.gram)
        if xp is np and sketch.is_long(layout, table):
            table = sketch.even(layout, table)
        points = with_signs(layout, points_of(layout, table))
        given = constant(held_coefficients(layout, self.held))
        prior = dot(for_each_slot(layout, scaling.transform), given)
        equal = xp.ones((len(prior), layout.n_weights, points.weights.shape[-1]))
        centre, unit = from_shares(
            layout, points, design_in(table), equal, prior, ~free_coefficients(layout)[0]
        )
        charts = Charts.about(layout, scaling, self.held, centre, unit)
        penalty = None if self.penalty is None else self.penalty + xp.zeros(len(prior))
        return Model(charts.inner, inputs.table, penalty, inputs.reach), charts, points
