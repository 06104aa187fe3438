"""The global search for a mixture of multivariate normals."""

import dataclasses
import functools

import jax
import numpy as np

from jaxmix._engine.newton import SAME_HEIGHT, Local, Peak
from jaxmix._engine.route import Route
from jaxmix._methods import evidence
from jaxmix._methods.evidence import Evidence
from jaxmix._methods.mixture import schedule
from jaxmix._methods.mixture.ranking import CLOSE, Standing
from jaxmix._methods.mixture.schedule import Options
from jaxmix._methods.mixture.tables import in_a_list, in_a_table, update_round
from jaxmix._methods.vectors import em, shares, sketch
from jaxmix._methods.vectors.em import Ascent, Model
from jaxmix._methods.vectors.misfit import overlap_and_misfit, wrongness
from jaxmix._methods.vectors.starts import FIRST_ROUND, make_starts
from jaxmix._model.arrays import Array, join, namespace, put, select, take, update
from jaxmix._model.numerics import epsilon

# How many starts must pass without a gain, for e components beyond the first;
# benchmarks/vector_search.py measures what they miss.
_BRIEF, _THOROUGH = (4, 5), (24, 12)  # a base, with a factor of e; and with a factor of e²
# A model that does not describe the data has many compromises: for each component, and at most.
_FOR_WRONG_MODEL, _MOST_FOR_WRONG = 48, 192
_FEW_ROWS = 288  # on so few, starts cost little, and chance makes more peaks
# Overlaps of components that are distinct, and those that may be parts of one cluster.
_DISTINCT, _BLURRED = 0.12, 0.2
_MOST_STARTS = 600  # fewer beyond six components, where each start is costly

_TOLERANCE = 1e-5  # a rise so small leaves an ascent well within SAME_HEIGHT of its peak
_UNFINISHED = 0.05  # a rival nearer to the best than this is an ascent to it that was slow

# On a long table, starts climb a sketch first. Heights there are in the sketch's own rows.
_ROUGH_RISE, _ROUGH_CYCLES = 0.05, 12
_SKETCH_NOISE = 20.0  # a peak lower by so much more than chance is lower on all the rows
_FINISHED = 3  # of a round's peaks, so many at most go on from a trial on all the rows
_FIRST_CYCLES, _LATER_CYCLES = 4, 24  # that they take; a slow first peak will soon be displaced


@dataclasses.dataclass
class Search:
    """A `schedule.Searcher`, whose x is a flattened point and whose vagueness is its overlap."""

    model: Model
    origin: Array  # one normal's fit, repeated for each component
    init: Array  # NaN where no start was given
    resolution: Array
    options: Options
    route: Route
    is_long: bool = False
    _sketches: dict[tuple[int, float], Model] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self._is_short = (self.model.table.weights > 0).sum((1, 2)) <= _FEW_ROWS

    def run(self) -> Standing:
        """For each data set, the best peak that is not a spike."""
        blank = Standing.before_any(_flat(self.origin), self.model.layout.k, has_curvature=False)
        return schedule.run(self, blank, FIRST_ROUND if self.model.layout.k > 1 else 1)

    def starts_wanted(self, standing: Standing, sets: Array) -> Array:
        xp, k = namespace(standing.misfit), self.model.layout.k
        if k == 1:
            return 1 + 0 * standing.n_starts
        # Where chance gains more, so do the peaks that owe something to it.
        close = CLOSE + shares.chance_of_shape(self.model.layout) / 2
        overlap, doubt = standing.vagueness, wrongness(standing.misfit)
        is_short = self._is_short[sets]
        is_clear = standing.is_sound & ~(margin(standing) < close) & (overlap < _BLURRED)
        is_clear &= standing.n_best > 1
        brief = _BRIEF[0] + _BRIEF[1] * (k - 1)
        thorough = _THOROUGH[0] + _THOROUGH[1] * (k - 1) ** 2
        patience = xp.where(is_clear, brief, thorough) * (1 + is_short)
        for_wrong = doubt * min(_FOR_WRONG_MODEL * k, _MOST_FOR_WRONG)
        patience = xp.maximum(patience, for_wrong.astype(int))
        most = max(int(np.ceil(_MOST_STARTS * min(1, (6 / k) ** 2))), 2 * brief)
        is_plain = is_clear & (overlap < _DISTINCT) & (standing.n_best == standing.n_starts)
        is_plain &= xp.isinf(standing.best.evidence.gain).all(-1)  # so no component is small
        count = xp.minimum(standing.last_gain + patience, most)
        return xp.where(is_plain & ~is_short & (doubt == 0), FIRST_ROUND, count)

    def round(self, before: Standing, sets: Array, made: Array) -> Standing:
        owner = sets[:, None] + 0 * made
        goals = {"record": before.record[:, None], "known": before.summit[:, None]}
        if self.is_long:
            each = [
                self._by_sketch(take(before, [i]), sets[i], made[[i]]) for i in range(len(sets))
            ]
            starts, ends = join(each)
        else:
            starts = self._propose(self.model, before, owner, owner, made)
            ends = self._ascend(
                self.model, em.begin(starts, owner, _TOLERANCE, done=~made, **goals)
            )
        none = ends.point[..., 0, :0]
        local = Local(ends.value, none, none[..., None] * none[..., None, :], none)
        peaks = Peak(_flat(ends.point), local, np.inf + 0 * ends.cycles, ends.converged)
        weigh = functools.partial(self._weigh, ends)
        after, is_new = schedule.judge(
            before, made, _flat(starts), peaks, weigh, ends.has_collapsed
        )
        jobs = sets, after.best.peak.x.reshape(-1, *self.origin.shape[1:])
        measure = functools.partial(self.model.each, overlap_and_misfit, route=Route())
        is_new &= (
            (self.model.layout.k > 1) & (self.options.n_init != 1) & ~after.best.evidence.spike
        )
        overlap, misfit = update(is_new, measure, jobs, (after.vagueness, after.misfit))
        return after._replace(vagueness=overlap, misfit=misfit)

    def _propose(
        self, model: Model, standing: Standing, sets: Array, owner: Array, made: Array
    ) -> Array:
        """Starts for `sets`, which are the data sets `owner` of `model`."""
        options, index = self.options, standing.n_starts[:, None] + np.arange(made.shape[1])
        base = schedule.bases(standing, index).reshape(*made.shape, *self.origin.shape[1:])
        init = select(index == 0, self.init[sets], np.nan + base)
        number, seed = index - (options.has_init & (index > 0)), options.seed + 0 * index
        is_wrong = (wrongness(standing.misfit) > 0)[:, None] & made
        route = self.route if self.route.is_wide else Route()  # a CPU would gain little
        make = functools.partial(model.each, make_starts, route=route)
        # Taken column by column, starts of one kind share their lanes.
        columns = made, (owner, number, init, seed, base, is_wrong), base
        wanted, jobs, others = jax.tree.map(lambda a: a.swapaxes(0, 1), columns)
        return update_round(wanted, make, jobs, others).swapaxes(0, 1)

    def _ascend(self, model: Model, ascents: Ascent) -> Ascent:
        return in_a_table(em.ascend(model, in_a_list(ascents), self.route), ascents.done.shape)

    def _by_sketch(self, before: Standing, index: Array, made: Array) -> tuple[Array, Ascent]:
        """One data set's starts and their ends. Only those that could lead see all the rows."""
        whole, first = take(self.model, np.s_[index : index + 1]), 0 * made
        best = before.best.peak.x.reshape(1, 1, *self.origin.shape[1:])
        key = int(index), float(before.summit[0])
        if key not in self._sketches:
            point = best[0, 0] if np.isfinite(key[1]) else self.origin[index]
            # A component that is blurred into another may be wanted for a small group.
            table = sketch.about(whole, point, bool(_DISTINCT < before.vagueness[0] < np.inf))
            self._sketches = {key: dataclasses.replace(whole, table=table)}
        short = self._sketches[key]
        starts = self._propose(short, before, index + first, first, made)
        if self.options.has_init and not before.n_starts[0]:  # the sketch may lack its rows
            ends = self._ascend(whole, em.begin(starts, first, _TOLERANCE, done=~made))
            return starts, ends._replace(owner=index + first)
        stands_for = float(whole.table.n_obs[0]) / sketch.size_of_sketch(whole.layout)
        noise = stands_for * (_SKETCH_NOISE + shares.chance_of_shape(whole.layout))
        aims = {"tolerance": _ROUGH_RISE * stands_for, "patience": _ROUGH_CYCLES}
        level: Array = np.full((1, 1), -np.inf)
        if np.isfinite(before.summit[0]):
            level = self._ascend(short, em.begin(best, first[:, :1], **aims)).value
        rough = em.begin(starts, first, done=~made, record=level - noise, **aims)
        rough = self._ascend(short, rough)

        height = join([level, np.where(rough.has_collapsed, -np.inf, rough.value)], 1)[0]
        is_level = np.abs(height - height[:, None]) < _ROUGH_RISE * stands_for
        twin = (is_level | np.eye(height.size, dtype=bool)).argmax(-1)  # the first at each height
        is_new = (twin == np.arange(twin.size)) & ~(height < height.max() - noise)
        ends = self._finish(whole, rough.point[0], made[0] & is_new[1:], before, noise / stands_for)
        old = em.begin(best[0], first[0, :1], _TOLERANCE)._replace(value=before.summit)
        ends = take(join([old, ends]), twin[1:])
        return starts, take(ends._replace(owner=index + first[0]), None)

    def _finish(
        self, whole: Model, points: Array, wanted: Array, before: Standing, noise: float
    ) -> Ascent:
        """A cycle on all the rows for each wanted point; then the highest go on, one by one."""
        goals = {"record": before.record, "known": before.summit}
        goals["patience"] = np.where(before.n_starts, _LATER_CYCLES, _FIRST_CYCLES)
        usual = em.begin(points, 0 * wanted, _TOLERANCE, **goals)
        trials = usual._replace(done=~wanted, patience=1 + usual.cycles)
        ends = em.ascend(whole, trials, self.route)
        order = np.argsort(-np.where(ends.has_collapsed, -np.inf, ends.value), stable=True)
        record = before.record
        for i in order[:_FINISHED, None]:
            if wanted[i] and not (ends.has_collapsed[i] or ends.value[i] < record - noise):
                again = take(ends, i)._replace(done=~wanted[i], patience=usual.patience[i])
                ends = put(ends, i, em.ascend(whole, again._replace(record=record), self.route))
                if shares.is_ample(whole, 0 * i, ends.point[i]) & ~ends.has_collapsed[i]:
                    record = np.maximum(record, ends.value[i] - SAME_HEIGHT)
        return ends

    def _weigh(self, ends: Ascent, _: Peak, wanted: Array) -> Evidence:
        wanted = wanted & (
            ends.has_collapsed | ~shares.is_ample(self.model, ends.owner, ends.point)
        )
        wanted = wanted & (not self.model.ridge)  # under which thin components are expected
        jobs = ends.owner, ends.point, ends.value, self.resolution[ends.owner]
        weigh = functools.partial(self.model.each, shares.weigh, route=Route())
        found = update_round(wanted, weigh, jobs, evidence.ample(ends.point[..., 0]))
        return found._replace(spike=found.spike | ends.has_collapsed)


def margin(standing: Standing) -> Array:
    """How far the best peak stands above the next that is surely another."""
    xp, height = namespace(standing.misfit), standing.best.height[:, None]
    gaps = height - standing.rival_heights
    return xp.where(gaps > _UNFINISHED + 1e3 * epsilon() * xp.abs(height), gaps, np.inf).min(-1)


def _flat(points: Array) -> Array:
    return points.reshape(*points.shape[:-2], -1)
