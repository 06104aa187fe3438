"""The global search for a regression, or for a mixture of several families."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.newton import CONFIDENT, SAME_HEIGHT, Peak, begin
from jaxmix._engine.route import Route
from jaxmix._methods import evidence
from jaxmix._methods.evidence import Evidence
from jaxmix._methods.mixture import schedule
from jaxmix._methods.mixture.likelihood import COLLAPSED
from jaxmix._methods.mixture.ranking import CLOSE, Standing
from jaxmix._methods.mixture.schedule import Options
from jaxmix._methods.mixture.tables import in_a_list, in_a_table, update_round
from jaxmix._methods.regression import shares, sketch
from jaxmix._methods.regression.chart import Charts
from jaxmix._methods.regression.model import Model, spread_slots
from jaxmix._methods.regression.points import Points, points_of
from jaxmix._methods.regression.rough import with_signs
from jaxmix._methods.regression.starts import first_round, make_starts, moves_smallest
from jaxmix._model.arrays import Array, Result, compiled, join, namespace, select, take, update
from jaxmix._model.table import Table

# How many starts must pass without a gain; benchmarks/regression_search.py measures what they
# miss. The moves that are possible grow as e², for e components beyond the first: (base, factor).
_BRIEF, _THOROUGH = (0, 8), (16, 40)
_FOR_NARROW_LINES = 16  # more, where a component has a spread that could be small
_WITHOUT_MOVES = 16  # for one component that is in doubt, perhaps beside a point mass
_FEW_ROWS = 256  # on so few, starts cost little, and chance makes more peaks
_SHARP = 1.0  # the largest standard error of a peak that needs no doubt
_MOST_STARTS = 1000  # fewer beyond six components, where each start is costly

# On a long table, starts climb a sketch first.
_ROUGH_GAIN, _ROUGH_PASSES = 1e-2, 60
_SKETCH_NOISE = 20.0  # a peak lower by so much, in the sketch's own rows, is lower on all of them
_TRIAL_PASSES, _FINISHED = 2, 3  # the others take so many passes on all rows, and so many finish


@dataclasses.dataclass
class Search:
    """A `schedule.Searcher`. If the table is long, `whole` takes the passes over all its rows."""

    model: Model
    charts: Charts
    points: Points  # of the table, or of its first sketch
    options: Options
    route: Route
    whole: Route | None = None
    _sketches: dict[tuple[int, float], Table] = dataclasses.field(default_factory=dict)

    def run(self) -> Standing:
        """For each data set, the best peak that is not a spike."""
        layout, origin = self.model.layout, self.model.chart.origin
        x = namespace(origin).zeros((len(origin), layout.space.size), origin.dtype)
        return schedule.run(self, Standing.before_any(x, layout.n_weights), first_round(layout))

    def starts_wanted(self, standing: Standing, sets: Array) -> Array:
        layout, xp = self.model.layout, namespace(standing.misfit)
        first, extra = first_round(layout), layout.k - 1
        is_clear = standing.is_sound & (standing.vagueness < _SHARP) & ~(standing.margin < CLOSE)
        if not extra:
            return xp.where(is_clear, first, first + _WITHOUT_MOVES)
        brief, thorough = (base + each * extra**2 for base, each in (_BRIEF, _THOROUGH))
        patience = xp.where(is_clear, brief, thorough)
        can_narrow, is_cheap = bool(spread_slots(layout)), self.model.table.width <= _FEW_ROWS
        patience = (patience + _FOR_NARROW_LINES * can_narrow) * (1 + is_cheap)
        most = int(np.ceil(_MOST_STARTS * min(1, (6 / layout.k) ** 2)))
        count = xp.maximum(xp.minimum(standing.last_gain + patience, most), first + 1)
        # Two components of a fixed spread have few peaks, so the first cuts suffice if they agree.
        is_simple = extra == 1 and not (can_narrow or is_cheap)
        return xp.where(is_clear & is_simple & (standing.n_best == standing.n_starts), first, count)

    def round(self, before: Standing, sets: Array, made: Array) -> Standing:
        owner = sets[:, None] + 0 * made
        goals = before.goals | {"owner": owner}
        if self.whole is None:
            starts = self._propose(before, owner, made)
            peaks = self._climb(self._objective, starts, made, goals)
        else:
            starts, peaks = self._by_sketch(before, sets, made, goals)
        weigh = functools.partial(self._weigh, owner)
        return schedule.judge(before, made, starts, peaks, weigh)[0]

    @functools.cached_property
    def _objective(self) -> Objective:
        if self.whole is None:
            return self.model.objective(self.route)
        return self.model.objective_in_blocks(self.whole)

    def _propose(self, standing: Standing, owner: Array, made: Array) -> Array:
        xp, options, sets = namespace(made), self.options, len(self.model.chart.origin)
        index = standing.n_starts[:, None] + np.arange(made.shape[1])
        base, number = schedule.bases(standing, index), index - (options.has_init & (index > 0))
        # Even a spike describes most rows well, and some moves take the spike itself away.
        is_usable = xp.isfinite(standing.best.peak.local.value)[:, None]
        base = select(
            is_usable & moves_smallest(self.model.layout, number),
            standing.best.peak.x[:, None],
            base,
        )
        jobs = owner, number, (index == 0) & options.has_init, options.seed + 0 * index, base
        init = {key: xp.broadcast_to(v, (sets, len(v))) for key, v in options.init.items()}
        data = self.model, self.charts, self.points, init
        return self._polished(self._each(made, make_starts, data, jobs, base), owner, made)

    def _climb(
        self, objective: Objective, starts: Array, made: Array, goals: dict[str, Any]
    ) -> Peak:
        route = self.route if self.whole is None else Route()
        peaks = climb(objective, in_a_list(begin(starts, done=~made, **goals)), route)
        return in_a_table(peaks, made.shape)

    def _polished(self, starts: Array, owner: Array, made: Array) -> Array:
        """The starts, after L-BFGS if that is the solver."""

        def each(jobs: tuple[Array, Array]) -> Array:
            owner, x = jobs[0].ravel(), jobs[1].reshape(jobs[0].size, jobs[1].shape[-1])
            ends = [_lbfgs(take(self.model, owner[i : i + 1]), x[i]) for i in range(owner.size)]
            return join(ends).reshape(jobs[1].shape)

        if self.options.solver != "lbfgs":
            return starts
        return update(made, each, (owner, starts), starts)

    def _by_sketch(
        self, before: Standing, sets: Array, made: Array, goals: dict[str, Any]
    ) -> tuple[Array, Peak]:
        """A round's starts and peaks. Only those that could take the lead see all the rows."""
        table = join([self._sketch(int(i), take(before, at)) for at, i in enumerate(sets)])
        model = dataclasses.replace(take(self.model_without_rows, sets), table=table)
        points = with_signs(model.layout, points_of(model.layout, table))
        short = Search(model, take(self.charts, sets), points, self.options, self.route)
        owner, order = np.arange(len(sets))[:, None], np.arange(1 + made.shape[1])
        starts = short._propose(before, owner + 0 * made, made)
        if self.options.has_init and not before.n_starts.any():  # the sketch may lack its rows
            return starts, self._climb(self._objective, starts, made, goals)
        # The best peak so far goes with them, and is number 0.
        wanted = join([before.is_sound[:, None], made], 1)
        aims = {"owner": owner, "tolerance": _ROUGH_GAIN, "patience": _ROUGH_PASSES}
        rough = short._climb(
            short._objective, join([before.best.peak.x[:, None], starts], 1), wanted, aims
        )
        height = rough.local.value + np.where(rough.gain < _ROUGH_GAIN, rough.gain, 0.0)
        is_level = np.abs(height[:, None] - height[..., None]) < SAME_HEIGHT
        twin = (is_level | (order == order[:, None])).argmax(-1)  # the first at each height
        stands_for = table.observed[0].weights.max(-1, keepdims=True)
        has_collapsed = ((np.abs(rough.x) > COLLAPSED) & model.spreads).any(-1)
        top = np.where(has_collapsed | ~(rough.gain < _ROUGH_GAIN), -np.inf, height)
        # A few rows that each stand for many make tall peaks, so a known one sets the bar.
        top = np.where(before.is_sound, height[:, 0], top.max(-1))[:, None]
        is_new = made & ((twin == order) & ~(height < top - _SKETCH_NOISE * stands_for))[:, 1:]
        goals = goals | {"damping": CONFIDENT}
        peaks = self._finish(rough.x[:, 1:], is_new, goals)
        peaks = join([take(before.best.peak, np.s_[:, None]), peaks], 1)
        return starts, take(peaks, (owner, twin[:, 1:]))

    def _finish(self, starts: Array, wanted: Array, goals: dict[str, Any]) -> Peak:
        if wanted.sum(-1).max() <= 1 and not np.isfinite(goals["record"]).any():
            return self._climb(self._objective, starts, wanted, goals)
        trials = self._climb(self._objective, starts, wanted, goals | {"patience": _TRIAL_PASSES})
        foreseen = np.where(trials.gain < np.inf, trials.gain, 0)
        promise = np.nan_to_num(trials.local.value + foreseen, nan=-np.inf)
        # Even a spike may promise much, so only a known peak sets the bar.
        wanted = wanted & (promise > goals["record"] - _SKETCH_NOISE)
        leads = np.isfinite(goals["record"]) & (trials.local.value > goals["record"])
        wanted &= leads | (np.argsort(np.argsort(-promise, -1), -1) < _FINISHED)
        return select(wanted, self._climb(self._objective, trials.x, wanted, goals), trials)

    @property
    def model_without_rows(self) -> Model:
        """The model, cheap to index."""
        return dataclasses.replace(self.model, table=Table(None, None, None))

    def _sketch(self, index: int, standing: Standing) -> Table:
        key = index, float(standing.best.peak.local.value)
        if key not in self._sketches:
            model = take(self.model, np.s_[index : index + 1])
            # Until there is a peak, the origin is one line through all the rows.
            x = np.where(np.isfinite(key[1]), standing.best.peak.x, 0.0)
            self._sketches[key] = sketch.about(model, x[None])
        return self._sketches[key]

    def _weigh(self, owner: Array, peaks: Peak, wanted: Array) -> Evidence:
        model, xp = self.model, namespace(wanted)
        blank = xp.zeros((*wanted.shape, model.layout.n_weights), peaks.x.dtype)
        found = self._each(wanted, shares.weigh, model, (owner, peaks.x), evidence.ample(blank))
        has_collapsed = ((xp.abs(peaks.x) > COLLAPSED) & model.spreads).any(-1)
        return found._replace(spike=found.spike | has_collapsed)

    def _each(
        self,
        wanted: Array,
        function: Callable[..., Result],
        sets: object,
        jobs: Any,
        others: Result,
    ) -> Result:
        """Work that reads the rows once, for the wanted starts; a CPU leaves it to NumPy."""
        route = self.route if self.route.is_wide else Route()
        work = self.model.table.width * self.model.layout.n_weights
        each = functools.partial(side_by_side, function, sets, route=route, evaluations=work)
        return update_round(wanted, each, jobs, others)


@compiled()
def _lbfgs(model: Model, start: jax.Array) -> Array:
    return lbfgs(lambda x: model.value(x[None])[0], start)
