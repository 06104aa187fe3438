"""One round of a search: propose starts, climb them, and weigh the peaks that matter.

Arrays have a row for each data set in the round, and a column for each of its starts.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.newton import CAUTIOUS, CONFIDENT, SAME_HEIGHT, Peak, begin
from jaxmix._engine.route import Route
from jaxmix._methods import evidence
from jaxmix._methods.evidence import Evidence
from jaxmix._methods.mixture import ranking
from jaxmix._methods.mixture.likelihood import COLLAPSED, Model
from jaxmix._methods.mixture.misfit import misfit
from jaxmix._methods.mixture.points import Points, points_of, seen_in
from jaxmix._methods.mixture.ranking import Standing
from jaxmix._methods.mixture.sketch import thinned
from jaxmix._methods.mixture.starts import make_starts
from jaxmix._model.arrays import Array, Result, compiled, join, namespace, select, take, update
from jaxmix._model.constraints import Params
from jaxmix._model.table import Table, pad

# A start whose every component is broad *warms up* on a thinned table, which has several rows for
# each. It stops there at this gain, or after so many passes.
# Beyond this distance from the origin a small group may have
# been thinned away, and the start goes to the whole table as it was.
_BROAD, _ROUGH_GAIN, _ROUGH_PASSES, _ROUGH_REACH = 0.08, 1e-2, 16, 5.0


class Options(NamedTuple):
    """What the user asked of the search."""

    init: Params  # NaN where no start was given
    n_init: Array  # 0 lets the search decide
    seed: Array
    solver: str
    has_init: Array


class Tables:
    """Stacked data sets, and what a search makes of them when it first needs it."""

    def __init__(self, model: Model, points: Points, route: Route) -> None:
        self.model, self.points, self.route = model, points, route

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
        thin = Tables(dataclasses.replace(self.model, table=table), points, self.route)
        if self.route.device is not None and self.route.sets == 1:
            # For one data set, padding costs less than compiling a second program would.
            pairs = zip(table, self.model.table, strict=True)
            table = Table(*(rows and pad(rows, full.lower.shape[-1]) for rows, full in pairs))
            thin.objective = dataclasses.replace(self.model, table=table).objective(self.route)
        return thin

    def each(self, function: Callable[..., Result], sets: object, *jobs: Any) -> Result:
        """`side_by_side` for work that reads the rows once, which a CPU leaves to NumPy."""
        route = self.route if self.route.is_wide else Route()
        return side_by_side(function, sets, jobs, route, self.model.evaluations)

    def each_wanted(
        self,
        wanted: Array,
        function: Callable[..., Result],
        sets: object,
        jobs: Any,
        others: Result,
    ) -> Result:
        """`each` for the wanted entries of a round."""
        flat = _in_a_list((wanted, jobs, others))
        found = update(flat[0], lambda jobs: self.each(function, sets, *jobs), *flat[1:])
        return _in_a_table(found, wanted.shape)

    def climb(self, starts: Array, damping: Any, limits: Any = None, **goals: Any) -> Peak:
        """The engine's `climb` for a round's starts."""
        objective = self.objective if limits is None else self.objective._replace(limits=limits)
        peaks = climb(objective, _in_a_list(begin(starts, damping, **goals)), self.route)
        return _in_a_table(peaks, starts.shape[:2])

    def misfit(self, sets: Array, x: Array) -> Array:
        """That of some data sets, each at its point x."""
        data = self.model.chart, seen_in(self.model.table, self.points)
        return self.each(misfit, data, sets, x)


class Round(NamedTuple):
    """The starts marked in `made`, for the data sets of `standing`."""

    tables: Tables
    options: Options
    standing: Standing
    owner: Array  # the place of each start's data set in `tables`
    made: Array

    def propose(self) -> Array:
        """The starts."""
        xp, standing, options = namespace(self.made), self.standing, self.options
        index = standing.n_starts[:, None] + np.arange(self.made.shape[1])
        # Every third move is from a near rival, to reach optima that differ in two components.
        turn = np.arange(len(index))[:, None], index // 3 % ranking.RIVALS
        is_near = standing.rival_heights[turn] > standing.record[:, None] - ranking.CLOSE
        base = standing.best.peak.x[:, None]
        base = select((index % 3 == 2) & is_near, standing.rivals[turn], base)
        # A move would keep a spike.
        base = select(standing.best.evidence.spike, standing.last_start[:, None], base)
        number = index - (options.has_init & (index > 0))
        tables = self.tables
        if xp is np and not (standing.n_starts.any() or options.has_init):
            tables = tables.thin or tables  # the first cuts need no detail
        count = len(tables.points.x)
        init = {name: xp.broadcast_to(v, (count, len(v))) for name, v in options.init.items()}
        jobs = self.owner, number, index == 0, options.seed + 0 * index, base
        data = tables.model.chart, tables.points, init
        return tables.each_wanted(self.made, make_starts, data, jobs, base)

    def climb(self, starts: Array) -> Peak:
        """Their peaks, or the points where they proved futile."""
        standing, made = self.standing, self.made
        goals = {"record": standing.record[:, None], "known": standing.summit[:, None]}
        goals["owner"] = self.owner
        if self.options.solver == "lbfgs":
            starts = update(made, self._by_lbfgs, (self.owner, starts), starts)
            return self.tables.climb(starts, CONFIDENT, done=~made, **goals)
        if self.tables.thin is None or (self.options.has_init and not standing.n_starts.any()):
            return self.tables.climb(starts, CAUTIOUS, done=~made, **goals)
        starts, damping, twin = self._warm_up(self.tables.thin, starts)
        is_new = made & (twin == 1 + np.arange(made.shape[1]))
        peaks = self.tables.climb(starts, damping, done=~is_new, **goals)
        peaks = join([take(standing.best.peak, np.s_[:, None]), peaks], 1)
        return take(peaks, (np.arange(len(made))[:, None], twin))

    def weigh(self, peaks: Peak, wanted: Array) -> Evidence:
        """The evidence for the wanted peaks."""
        model = self.tables.model
        weight = take(model.chart, self.owner).constrain(peaks.x)["weight"]
        if model.penalty is None and not model.chart.space["weight"].held:
            is_ample = weight.min(-1) > evidence.ample_weight(model.table)[self.owner]
            wanted = wanted & ~(is_ample & peaks.converged)
        found = self.tables.each_wanted(
            wanted, _weigh, model, (self.owner, peaks.x), evidence.ample(weight)
        )
        has_collapsed = ((namespace(wanted).abs(peaks.x) > COLLAPSED) & model.spreads).any(-1)
        return found._replace(spike=found.spike | has_collapsed)

    def _warm_up(self, thin: Tables, starts: Array) -> tuple[Array, Array, Array]:
        """Better starts, their damping, and for each the first that leads to the same peak.

        The best peak so far goes with them, and is number 0.
        """
        standing, chart = self.standing, take(thin.model.chart, self.owner)
        is_broad = chart.constrain(starts)["weight"].min(-1) > _BROAD
        is_broad = self.made & (is_broad | (standing.n_starts == 0)[:, None])
        wanted = join([standing.is_sound[:, None] & is_broad.any(-1, keepdims=True), is_broad], 1)
        points, order = join([standing.best.peak.x[:, None], starts], 1), np.arange(wanted.shape[1])
        goals: dict[str, Any] = {"owner": self.owner[:, :1], "done": ~wanted}
        goals |= {"tolerance": _ROUGH_GAIN, "patience": _ROUGH_PASSES}
        limits = np.full(starts.shape[-1], _ROUGH_REACH)
        rough = thin.climb(points, np.where(order == 0, CONFIDENT, CAUTIOUS), limits, **goals)
        is_near = (np.abs(rough.x) < _ROUGH_REACH).all(-1)
        trusted = is_near & (rough.gain < _ROUGH_GAIN)
        # The best peak may rest on a detail, which the thinned rows do not have.
        trusted[:, 0] &= np.abs(rough.x[:, 0] - points[:, 0]).max(-1, initial=0) < 0.1
        height = np.where(trusted, rough.local.value + rough.gain, np.nan)
        alike = (np.abs(height[:, None] - height[..., None]) < SAME_HEIGHT) | (
            order == order[:, None]
        )
        starts, damping = select(is_near, rough.x, points), np.where(trusted, CONFIDENT, CAUTIOUS)
        return take((starts, damping, alike.argmax(-1)), np.s_[:, 1:])

    def _by_lbfgs(self, jobs: tuple[Array, Array]) -> Array:
        owner, x = jobs[0].ravel(), jobs[1].reshape(jobs[0].size, jobs[1].shape[-1])
        ends = [_lbfgs(take(self.tables.model, owner[i : i + 1]), x[i]) for i in range(owner.size)]
        return join(ends).reshape(jobs[1].shape)


def _in_a_list(tree: Result) -> Result:
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)


def _in_a_table(tree: Result, shape: tuple[int, ...]) -> Result:
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), tree)


def _weigh(model: Model, x: Array) -> Evidence:
    chart = model.chart
    return evidence.weigh(chart.family, chart.space, chart.constrain(x), model.table, model.reach)


@compiled()
def _lbfgs(model: Model, start: jax.Array) -> Array:
    return lbfgs(lambda x: model.value(x[None])[0], start)
