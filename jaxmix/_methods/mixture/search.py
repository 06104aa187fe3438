"""The global search for a mixture of one family, which reads the data in sorted order."""

from typing import NamedTuple

import numpy as np

from jaxmix._engine.route import Demand
from jaxmix._methods.mixture import ranking, schedule
from jaxmix._methods.mixture.degeneracy import could_be_one
from jaxmix._methods.mixture.headroom import is_bounded
from jaxmix._methods.mixture.ranking import Standing
from jaxmix._methods.mixture.rounds import Round
from jaxmix._methods.mixture.schedule import Options
from jaxmix._methods.mixture.starts import FIRST_CUTS
from jaxmix._methods.mixture.tables import Tables
from jaxmix._model.arrays import Array, update

_MOST_ON_THIN_ROWS = 4096  # observations; with many more, thinning itself would look like misfit
PASSES = 10  # that an ascent takes from a rough start
_NEWTON_STEP = 300  # evaluations that NumPy makes in the time of one step's algebra


class Search(NamedTuple):
    """A `schedule.Searcher`."""

    tables: Tables
    options: Options
    demand: Demand = Demand()

    def run(self) -> Standing:
        """For each data set, the best peak that is not a spike."""
        chart = self.tables.model.chart
        blank = Standing.before_any(0 * chart.unit, chart.space["weight"].shape[0])
        return schedule.run(self, blank, FIRST_CUTS)

    def starts_wanted(self, standing: Standing, sets: Array) -> Array:
        sizes = standing.best.evidence.gain.shape[-1], self.tables.points.x.shape[-1]
        return ranking.starts_wanted(standing, *sizes)

    def round(self, before: Standing, sets: Array, made: Array) -> Standing:
        if self.demand.sets > 1 and self.tables.route.device is None and before.n_starts.any():
            self._reconsider_route(before, sets)
        this = Round(self.tables, self.options, before, sets[:, None] + 0 * made, made)
        starts = this.propose()
        after, is_new = schedule.judge(before, made, starts, this.climb(starts), this.weigh)
        is_new &= (self.options.n_init == 0) & ~self.options.is_settled(after)
        if is_bounded(self.tables.model):
            jobs = sets, after.best.peak.x
            return after._replace(
                headroom=update(is_new, self.tables.headroom, jobs, after.headroom)
            )
        if len(self.tables.model.chart.family.constraints) == 1:  # no component can nest
            return after
        misfit = update(is_new, self._misfit, (sets, after.best.peak.x), after.misfit)
        after = after._replace(misfit=misfit, is_smooth=after.is_smooth & ~is_new)
        if not self._may_be_smooth:
            return after
        is_new &= after.n_starts < schedule.wanted(self, after, sets)
        return after._replace(
            is_smooth=update(is_new, self._is_smooth, (sets, after), after.is_smooth)
        )

    def _reconsider_route(self, standing: Standing, sets: Array) -> None:
        """A small batch is worth compiling after all if its searches prove long."""
        left = int((schedule.wanted(self, standing, sets) - standing.n_starts).sum())
        work = left * PASSES * (self.tables.model.evaluations + _NEWTON_STEP)
        self.tables.move_to(self.demand.route(work / len(self.tables.points.x)))

    @property
    def _may_be_smooth(self) -> bool:
        """Whether `ranking.is_smooth` applies, and there are thinned rows to gain from it."""
        model = self.tables.model
        family, space = model.chart.family, model.chart.space
        is_pair = space["weight"].shape == (2,) and could_be_one(family, space, model.table)
        return is_pair and self.tables.has_closed_form and self.tables.thin is not None

    def _is_smooth(self, jobs: tuple[Array, Standing]) -> Array:
        sets, standing = jobs
        clump = self.tables.largest_clump(sets, standing.best.peak.x)
        return ranking.is_smooth(standing, self.tables.one_component[sets], clump)

    def _misfit(self, jobs: tuple[Array, Array]) -> Array:
        if (thin := self.tables.thin) is None:
            return self.tables.misfit(*jobs)
        are_few = thin.model.table.n_obs[jobs[0]] <= _MOST_ON_THIN_ROWS
        found: Array = np.zeros(len(are_few))
        found = update(are_few, lambda jobs: thin.misfit(*jobs), jobs, found)
        return update(~are_few, lambda jobs: self.tables.misfit(*jobs), jobs, found)
