"""Stacked data sets as a search works on them, by one route."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Peak, begin
from jaxmix._engine.route import Route
from jaxmix._methods.mixture import degeneracy
from jaxmix._methods.mixture.headroom import TRIALS, headroom
from jaxmix._methods.mixture.likelihood import Model
from jaxmix._methods.mixture.misfit import largest_clump, misfit
from jaxmix._methods.mixture.points import Points, Seen, points_of, seen_in
from jaxmix._methods.mixture.sketch import thinned
from jaxmix._model.arrays import Array, Result, namespace, update
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import degree_of
from jaxmix._model.table import Table, pad


class Tables:
    """Stacked data sets, and what a search makes of them when it first needs it."""

    def __init__(self, model: Model, points: Points, centre: Params, route: Route) -> None:
        self.model, self.points, self.route = model, points, route
        self.centre = centre  # the rough fit of one component, on which the charts are centred

    @property
    def has_closed_form(self) -> bool:
        """Whether the mean and the variance tell all about a fit of one component."""
        table = self.model.table
        return bool(degree_of(self.model.chart.family)) and table.ranges is table.windows is None

    @functools.cached_property
    def one_component(self) -> Array:
        """The log-likelihood of `centre`."""
        if self.has_closed_form:
            family = self.model.chart.family
            return degeneracy.one_component_by_moments(family, self.points, self.centre)
        sets = np.arange(len(self.points.x))
        return self.each(degeneracy.one_component, self.model, sets, self.centre)

    @functools.cached_property
    def objective(self) -> Objective:
        """Their log-likelihoods."""
        return self.model.objective(self.route)

    @functools.cached_property
    def thin(self) -> "Tables | None":
        """The same with thinned rows, if they are on the host and are worth thinning."""
        table = thinned(self.model.table) if namespace(self.points.x) is np else None
        if table is None:
            return None
        points = points_of(self.model.chart.family, table)
        thin = Tables(dataclasses.replace(self.model, table=table), points, self.centre, self.route)
        if self.route.device is not None and self.route.sets == 1:
            # For one data set, padding costs less than compiling a second program would.
            pairs = zip(table, self.model.table, strict=True)
            table = Table(
                *(rows and full and pad(rows, full.lower.shape[-1]) for rows, full in pairs)
            )
            thin.objective = dataclasses.replace(self.model, table=table).objective(self.route)
        return thin

    def move_to(self, route: Route) -> None:
        """Do later work by `route`."""
        if route != self.route:
            self.route = route
            for made_for_route in ("objective", "thin"):
                vars(self).pop(made_for_route, None)

    @property
    def _reading_route(self) -> Route:
        """For work that reads the rows once, which a CPU leaves to NumPy."""
        return self.route if self.route.is_wide else Route()

    def each(self, function: Callable[..., Result], sets: object, *jobs: object) -> Result:
        """`side_by_side` for work that reads the rows once."""
        return side_by_side(function, sets, jobs, self._reading_route, self.model.evaluations)

    def each_wanted(
        self,
        wanted: Array,
        function: Callable[..., Result],
        sets: object,
        jobs: Any,
        others: Result,
    ) -> Result:
        """`each` for the wanted entries of a round."""
        return update_round(wanted, lambda jobs: self.each(function, sets, *jobs), jobs, others)

    def climb(
        self,
        starts: Array,
        damping: Array | float,
        limits: Array | float | None = None,
        **goals: Array | float,
    ) -> Peak:
        """The engine's `climb` for a round's starts."""
        objective = self.objective if limits is None else self.objective._replace(limits=limits)
        peaks = climb(objective, in_a_list(begin(starts, damping, **goals)), self.route)
        return in_a_table(peaks, starts.shape[:2])

    def misfit(self, sets: Array, x: Array) -> Array:
        """That of some data sets, each at its point x."""
        data = self.model.chart, seen_in(self.model.table, self.points)
        return self.each(misfit, data, sets, x)

    def headroom(self, jobs: tuple[Array, Array]) -> Array:
        """That of some data sets, each at its point x."""
        work = TRIALS * self.model.table.width**2
        return side_by_side(headroom, self.model, jobs, self._reading_route, work)

    def largest_clump(self, sets: Array, x: Array) -> Array:
        """The largest clump that the mixture misses, in each of some data sets."""
        data = self.model.chart, Seen(self.points.x, self.points.weights, None, self.points.sd)
        return self.each(largest_clump, data, sets, x)


def update_round(
    wanted: Array, function: Callable[[Any], Result], jobs: Any, others: Result
) -> Result:
    """`update` for a round's arrays, with a function that takes them in a list."""
    flat, jobs, others = in_a_list((wanted, jobs, others))
    return in_a_table(update(flat, function, jobs, others), wanted.shape)


def in_a_list(tree: Result) -> Result:
    """A round's arrays with their first two axes as one."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)


def in_a_table(tree: Result, shape: tuple[int, ...]) -> Result:
    """The inverse of `in_a_list`."""
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), tree)
