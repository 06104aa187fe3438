"""The global search: rounds of starts, for the data sets whose best peak is still in doubt."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.covariance import FLAT_STDERR, inverse_information
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.newton import CAUTIOUS, CONFIDENT, SAME_HEIGHT, Peak, begin
from jaxmix._engine.progress import meter
from jaxmix._engine.route import Route, is_accelerator
from jaxmix._methods.evidence import Evidence, weigh
from jaxmix._methods.mixture import ranking
from jaxmix._methods.mixture.likelihood import COLLAPSED, Model
from jaxmix._methods.mixture.misfit import misfit
from jaxmix._methods.mixture.points import Points, seen_in
from jaxmix._methods.mixture.ranking import Found, Standing
from jaxmix._methods.mixture.sketch import thinned
from jaxmix._methods.mixture.starts import FIRST_CUTS, make_starts
from jaxmix._model.arrays import (
    Array,
    Result,
    compiled,
    diagonal,
    join,
    namespace,
    put,
    repeat,
    select,
    take,
    update,
)
from jaxmix._model.constraints import Params

# A round has as many starts as all before it, within these limits. Its moves all begin from the
# same peak, so a long round learns slowly; a short one waits as long for its slowest ascent.
_SHORTEST_ROUND, _LONGEST_ROUND = 8, 96
_ROUND_NUMBERS = 2**24  # that the ascents of one round may hold
# The first cuts climb a thinned table before the whole. They stop there at this gain, and are
# trusted only within this distance of the origin, since a small group may have been thinned away.
_ROUGH_GAIN, _ROUGH_REACH = 1e-4, 5.0


class Options(NamedTuple):
    """What the user asked of the search."""

    init: Params  # NaN where no start was given
    n_init: Array  # 0 lets the search decide
    seed: Array
    solver: str

    @property
    def has_init(self) -> Array:
        """Whether any start was given."""
        xp = namespace(*self.init.values())
        return ~xp.isnan(xp.concatenate(list(self.init.values()))).all()


@dataclasses.dataclass(frozen=True)
class Search:
    """A search of stacked data sets on the host, or of one under a JAX transformation."""

    model: Model
    points: Points
    options: Options
    route: Route

    def run(self) -> Standing:
        """For each data set, the best peak that is not a spike."""
        xp, n_components = namespace(self.points.x), self.model.chart.space["weight"].shape[0]
        standing = Standing.before_any(0 * self.model.chart.unit, n_components)
        if xp is np:
            standing = self._on_the_host(standing)
        else:  # one start at a time, which wastes nothing under `vmap`
            one = xp.zeros(1, int), xp.ones((1, 1), bool)
            standing = repeat(
                xp, lambda s: self._next_round(s)[0] > 0, lambda s: self._round(s, *one), standing
            )
        # Beside a peak that determines nothing, the spike at least shows where the trouble lies.
        shown = standing.is_outdone & ~(standing.vagueness < FLAT_STDERR)
        return standing._replace(
            best=update(shown, lambda spike: spike, standing.spike, standing.best)
        )

    def each(self, function: Callable[..., Result], sets: object, *jobs: Any) -> Result:
        """`side_by_side` for work that reads the rows once, which a CPU leaves to NumPy."""
        is_wide = self.route.device is not None and is_accelerator(self.route.device)
        route = self.route if is_wide else Route()
        return side_by_side(function, sets, jobs, route, self.model.evaluations)

    def _on_the_host(self, standing: Standing) -> Standing:
        size = self.model.chart.space.size
        with meter("searching", "starts") as show:
            while (counts := self._next_round(standing)).any():
                show(
                    standing.n_starts.sum(),
                    np.maximum(self._wanted(standing), standing.n_starts).sum(),
                )
                room = _ROUND_NUMBERS // (counts.max() * (counts.max() + size**2))
                sets = np.flatnonzero(counts)[: max(room, 1)]
                made = np.arange(counts[sets].max()) < counts[sets, None]
                if sets.size == counts.size:
                    standing = self._round(standing, sets, made)
                else:
                    standing = put(standing, sets, self._round(take(standing, sets), sets, made))
        return standing

    def _wanted(self, standing: Standing) -> Array:
        xp, options = namespace(standing.misfit), self.options
        sizes = standing.best.evidence.gain.shape[-1], self.points.x.shape[-1]
        is_enough = options.has_init & standing.is_sound & (standing.vagueness < FLAT_STDERR)
        wanted = xp.where(is_enough, 1, ranking.starts_wanted(standing, *sizes))
        return xp.where(options.n_init > 0, options.n_init, wanted)

    def _next_round(self, standing: Standing) -> Array:
        """How many starts each data set gets next."""
        xp, so_far = namespace(standing.misfit), standing.n_starts
        first = xp.where(self.options.has_init, 1, FIRST_CUTS)
        most = xp.where(so_far == 0, first, xp.clip(so_far, _SHORTEST_ROUND, _LONGEST_ROUND))
        return xp.clip(self._wanted(standing) - so_far, 0, most)

    def _round(self, standing: Standing, sets: Array, made: Array) -> Standing:
        """Propose, climb and judge the starts marked in `made`, which has a row for each set."""
        xp, owner = namespace(made), sets[:, None] + 0 * made
        starts = self._propose(standing, owner, made)
        peaks = self._climb(standing, starts, owner, made)
        weighed, repeats = ranking.contenders(standing, peaks, made)
        blank = jax.tree.map(
            lambda a: xp.zeros((*made.shape, *a.shape[1:]), a.dtype), standing.best.evidence
        )
        evidence = self._where(weighed, _weigh, self.model, (owner, peaks.x), blank)
        before, standing = (
            standing,
            ranking.rank(standing, Found(peaks, evidence), made, weighed, repeats),
        )

        best = standing.best.peak
        is_new = ~(best.local.value == before.best.peak.local.value)
        vagueness = update(is_new, _vagueness, best, standing.vagueness)
        deviance = standing.misfit
        if len(self.model.chart.family.constraints) > 1:  # without a spread, none can nest
            is_new &= (self.options.n_init == 0) & ~(
                self.options.has_init & standing.is_sound & (vagueness < FLAT_STDERR)
            )
            deviance = update(
                is_new, lambda jobs: self.each(misfit, self._seen, *jobs), (sets, best.x), deviance
            )
        last = starts[np.arange(len(sets)), made.sum(-1) - 1]
        return standing._replace(vagueness=vagueness, misfit=deviance, last_start=last)

    def _propose(self, standing: Standing, owner: Array, made: Array) -> Array:
        xp, options = namespace(made), self.options
        index = standing.n_starts[:, None] + np.arange(made.shape[1])
        # Every third move is from a near rival, to reach optima that differ in two components.
        turn = np.arange(len(made))[:, None], index // 3 % ranking.RIVALS
        is_near = standing.rival_heights[turn] > standing.record[:, None] - ranking.CLOSE
        base = select(
            (index % 3 == 2) & is_near, standing.rivals[turn], standing.best.peak.x[:, None]
        )
        # A move would keep a spike.
        base = select(standing.best.evidence.spike, standing.last_start[:, None], base)
        number = index - (options.has_init & (index > 0))
        count = len(self.points.x)
        init = {name: xp.broadcast_to(v, (count, len(v))) for name, v in options.init.items()}
        jobs = owner, number, index == 0, options.seed + 0 * index, base
        return self._where(made, make_starts, (self.model.chart, self.points, init), jobs, base)

    def _climb(self, standing: Standing, starts: Array, owner: Array, made: Array) -> Peak:
        xp, damping, twin = namespace(made), CAUTIOUS + 0 * owner, None
        goals = {"record": standing.record[:, None], "known": standing.summit[:, None]}
        if self.options.solver == "lbfgs":
            starts = update(made, self._by_lbfgs, (owner, starts), starts)
            damping = CONFIDENT + 0 * owner
        elif xp is np and not (standing.n_starts.any() or self.options.has_init):
            starts, damping, twin = self._warm_up(starts, owner, made)
            made = made & (twin == np.arange(made.shape[1]))
        peaks = self._finish(self._objective, starts, damping, owner=owner, done=~made, **goals)
        return peaks if twin is None else take(peaks, (np.arange(len(made))[:, None], twin))

    def _warm_up(self, starts: Array, owner: Array, made: Array) -> tuple[Array, Array, Array]:
        """Better starts, their damping, and for each the first that leads to the same peak."""
        order, table = np.arange(made.shape[1]), thinned(self.model.table)
        if table is None:
            return starts, CAUTIOUS + 0 * owner, order + 0 * owner
        objective = dataclasses.replace(self.model, table=table).objective(self.route)
        objective = objective._replace(limits=np.full(starts.shape[-1], _ROUGH_REACH))
        goals = {"owner": owner, "done": ~made, "tolerance": _ROUGH_GAIN}
        rough = self._finish(objective, starts, CAUTIOUS, **goals)
        trusted = (rough.gain < _ROUGH_GAIN) & (abs(rough.x) < _ROUGH_REACH).all(-1)
        height = np.where(trusted, rough.local.value + rough.gain, np.nan)
        alike = (abs(height[:, None] - height[..., None]) < SAME_HEIGHT) | (order == order[:, None])
        damping = np.where(trusted, CONFIDENT, CAUTIOUS)
        return select(trusted, rough.x, starts), damping, alike.argmax(-1)

    def _finish(self, objective: Objective, starts: Array, damping: Any, **goals: Any) -> Peak:
        """`climb` for a table of starts."""
        shape = starts.shape[:2]
        ascents = begin(starts, damping, **goals)
        ascents = jax.tree.map(lambda a: a.reshape(shape[0] * shape[1], *a.shape[2:]), ascents)
        peaks = climb(objective, ascents, self.route)
        return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), peaks)

    def _where(
        self,
        wanted: Array,
        function: Callable[..., Result],
        sets: object,
        jobs: Any,
        others: Result,
    ) -> Result:
        """`each` for the wanted entries of a table of jobs."""
        shape = wanted.shape
        flat = jax.tree.map(lambda a: a.reshape(wanted.size, *a.shape[2:]), (wanted, jobs, others))
        found = update(flat[0], lambda jobs: self.each(function, sets, *jobs), *flat[1:])
        return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), found)

    def _by_lbfgs(self, jobs: tuple[Array, Array]) -> Array:
        owner, x = jobs[0].ravel(), jobs[1].reshape(jobs[0].size, jobs[1].shape[-1])
        ends = [_lbfgs(take(self.model, owner[i : i + 1]), x[i]) for i in range(owner.size)]
        return join(ends).reshape(jobs[1].shape)

    @functools.cached_property
    def _objective(self) -> Objective:
        return self.model.objective(self.route)

    @property
    def _seen(self) -> object:
        return self.model.chart, seen_in(self.model.table, self.points)


def _weigh(model: Model, x: Array) -> Evidence:
    chart = model.chart
    evidence = weigh(chart.family, chart.space, chart.constrain(x), model.table, model.reach)
    has_collapsed = ((abs(x) > COLLAPSED) & model.spreads).any(-1)
    return evidence._replace(spike=evidence.spike | has_collapsed)


def _vagueness(peak: Peak) -> Array:
    variance = abs(diagonal(inverse_information(peak.local)))
    return namespace(variance).sqrt(variance.max(-1, initial=0))


@compiled()
def _lbfgs(model: Model, start: jax.Array) -> Array:
    return lbfgs(lambda x: model.value(x[None])[0], start)
