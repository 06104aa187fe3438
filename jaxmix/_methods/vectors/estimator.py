"""The maximum-likelihood estimator of a mixture of multivariate normals."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxmix._engine.batch import Stacked, some_of
from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.estimator import Estimate, Exchangeable, Group, Replicates, Resampled, static
from jaxmix._engine.route import Demand, Route
from jaxmix._methods.base import matching_orders
from jaxmix._methods.mixture.schedule import Options
from jaxmix._methods.vectors import curvature, em, inputs, rows, sketch, verdict
from jaxmix._methods.vectors.curvature import Chart
from jaxmix._methods.vectors.em import Model
from jaxmix._methods.vectors.inputs import Inputs
from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.search import Search
from jaxmix._model.arrays import Array, Flag, constant, namespace, stacked, take
from jaxmix._model.constraints import Params, Space
from jaxmix._model.slips import SHARES, are_shares
from jaxmix._model.status import Status
from jaxmix._model.vectors import MultivariateNormal, Vectors, as_vectors

_STEPS = 300  # of EM, in a usual search
_MANY_SETS, _FEW_FEATURES = 200, 15
_MOST_DRAWN = 10**8  # cells in one replicate, which then takes most of a GiB
_ONE_NORMAL = 1e-3  # the rise at which its fit is good enough to start from, and to compare with

_SIMPLER = "fewer components, or a simpler type of covariance"
_ADVICE = {
    Status.NOT_CONVERGED: (
        "The search stopped short of an optimum. Check that no group lacks a whole column; or try "
        f"more starts, {_SIMPLER}."
    ),
    Status.UNBOUNDED: (
        "The likelihood is unbounded: a component collapses onto a few rows, a plane or tied "
        f"values. Check for outliers and for columns of few values, or use {_SIMPLER}."
    ),
    Status.SINGULAR: f"The data do not determine every parameter. Use {_SIMPLER}.",
    Status.WEAKLY_IDENTIFIED: f"Some parameters are only weakly identified. Use {_SIMPLER}.",
    Status.UNRESOLVED: (
        "The data do not tell the components apart well enough for Hessian errors, which may be "
        f"far too small. It helps to add data or labels, or to use {_SIMPLER}."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multivariate(Resampled[Vectors, Inputs], Exchangeable[Vectors, Inputs]):
    """Maximum likelihood by global search. `options.configure` builds one from user input."""

    init: Array  # a point, with NaN where the user gave no start
    n_init: Array  # 0 lets the search decide
    seed: Array
    ordered: Array  # false keeps the components in the order of `init`
    layout: Layout = static()
    columns: tuple[str, ...] | None = static(None)  # by which every data set's are matched
    ridge: float = static(0.0)  # a share of each column's variance, added to every component's

    Extras = verdict.Extras

    @property
    def space(self) -> Space:
        return self.layout.space

    @property
    def family(self) -> MultivariateNormal:
        """That of every component."""
        return MultivariateNormal(self.layout.covariance)

    @property
    def n_components(self) -> int:
        """The number of components."""
        return self.layout.k

    def convert(self, data: Any) -> Vectors:
        data = as_vectors(data)
        if self.columns and (extra := set(data.columns or ()) - set(self.columns)):
            raise ValueError(f"the column {min(extra)!r} is not among {list(self.columns)}")
        return as_vectors(data, self.columns)

    def prepare(self, data: Vectors) -> Inputs:
        return inputs.prepare(self.layout, data, bool(self.ridge))

    def prepare_many(self, datasets: Sequence[Any]) -> Iterator[Group]:
        rest = np.arange(len(datasets))
        if isinstance(datasets, Stacked):
            for group in inputs.prepare_plain(self.layout, jax.tree.map(np.asarray, datasets.tree)):
                rest = np.setdiff1d(rest, group.members)
                yield group
        for members, stack in super().prepare_many(some_of(datasets, rest)):
            yield Group(rest[members], stack)

    def trace(self, data: Vectors) -> Inputs:
        return inputs.trace(self.layout, data)

    def slips(self, data: object) -> Iterable[tuple[Flag, str]]:
        if isinstance(data, Vectors) and data.weights is not None:
            yield np.array(list(map(are_shares, np.atleast_2d(data.weights)))), SHARES

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        return take(self._solve(take(inputs, None), Route()), 0)

    def solve_many(self, inputs: Inputs, demand: Demand) -> Estimate:
        route = demand.route(_STEPS * inputs.table.size * self.layout.k)
        # On a CPU, compiling pays only for many small sets; larger ones are all matrix products.
        pays = len(inputs.valid) >= _MANY_SETS and self.layout.width <= _FEW_FEATURES
        pays &= inputs.table.x.shape[1] == 1
        return self._solve(inputs, route if pays or route.is_wide or demand.insists else Route())

    def advice(self, status: Status) -> str:
        if status == Status.NO_STDERR and self.ridge:
            return "reg_covar moves the fit off the likelihood's peak, so it has no errors."
        return _ADVICE.get(status, status.message)

    def frequencies(self, data: Vectors) -> np.ndarray:
        return data.frequencies

    def reweight(self, data: Vectors, weights: Array) -> Vectors:
        return dataclasses.replace(data, weights=weights)

    def restart(self, params: Params) -> Self:
        init = self.layout.point(params)
        return dataclasses.replace(self, init=init, n_init=np.array(1), ordered=np.array(False))

    def simulate(
        self, estimate: Estimate, data: Vectors, rng: np.random.Generator
    ) -> Iterator[Vectors]:
        """New rows, which lack the same cells and are labelled as often as in each component."""
        if (data.frequencies % 1).any():
            raise ValueError("drawing from the model needs whole-number weights")
        if data.frequencies.sum() * self.layout.d > _MOST_DRAWN:
            raise ValueError(
                f"the weights stand for {data.frequencies.sum():.3g} rows, too many to draw one by "
                "one; use the bootstrap that resamples rows"
            )
        units = np.repeat(np.arange(len(data.values)), data.frequencies.astype(int))
        gaps, weight, labels = np.isnan(data.values[units]), estimate.params["weight"], None
        while True:
            x, source = rows.draw(self.layout.public(estimate.params), units.size, rng)
            if data.labels is not None:
                named = np.bincount(data.labels[units] + 1, minlength=1 + weight.size)[1:]
                is_named = rng.random(units.size) < (named / (units.size * weight))[source]
                labels = np.where(is_named, source, -1)
            x[gaps] = np.nan
            yield dataclasses.replace(data, values=x, weights=None, labels=labels)

    def align(self, replicates: Replicates, estimate: Estimate) -> Replicates:
        free = np.flatnonzero(estimate.extras.movable)
        if free.size < 2:
            return replicates
        with np.errstate(all="ignore"):
            new, old = (
                np.concatenate([p["mean"], np.log(p["variance"])], -1)[..., free, :]
                for p in (replicates[0], estimate.params)
            )
        orders, aligned = free[matching_orders(new, old)], jax.tree.map(np.array, replicates)
        for value in jax.tree.leaves(aligned):
            value[:, free] = value[np.arange(len(value))[:, None], orders]
        return aligned

    def sandwich(self, estimate: Estimate, data: Vectors) -> Array:
        """The sandwich covariance, without the influence of every row in memory at once."""
        layout, given = self.layout, stacked(self.prepare(data))
        shift, unit = given.units(layout)
        point = (layout.point(estimate.params) - shift) / unit
        chart, x = Chart.about(layout, point), np.zeros((1, layout.n_params))
        inverse = inverse_information(curvature.local(chart, given.table, x))
        response = verdict.jacobian(chart, point, unit) @ inverse
        return (response @ curvature.score_products(chart, given.table, x) @ response.mT)[0]

    def _solve(self, inputs: Inputs, route: Route) -> Estimate:
        layout, (shift, unit) = self.layout, inputs.units(self.layout)
        model = Model(inputs.table, layout, self.ridge)
        frozen, this = constant((model, self))
        origin, alone = _one_normal(frozen)
        options = Options({"point": this.init.ravel()}, this.n_init, this.seed, "newton")
        is_long = namespace(origin) is np and sketch.is_long(frozen)
        init = (this.init - shift) / unit
        standing = Search(frozen, origin, init, inputs.resolution, options, route, is_long).run()
        return verdict.conclude(model, inputs, standing, alone, self.ordered, route)


def _one_normal(model: Model) -> tuple[Array, Array]:
    """One component's fit, as a point of k equal components; and its log-likelihood."""
    layout, table, xp = model.layout, model.table._replace(labels=None), namespace(model.table.x)
    one, sets = Model(table, dataclasses.replace(layout, k=1), model.ridge), len(table.x)
    first = layout.pack(np.ones(1), np.zeros((1, layout.d)), np.eye(layout.d)[None])
    points = xp.zeros((sets, 1, layout.width)) + xp.asarray(first)
    goals = {"patience": 1} if table.seen is None else {}
    end = em.ascend(one, em.begin(points, np.arange(sets), _ONE_NORMAL, **goals), Route())
    share = xp.where(np.arange(layout.width) == 0, 1 / layout.k, 1.0)
    return xp.repeat(end.point * share, layout.k, 1), end.value
