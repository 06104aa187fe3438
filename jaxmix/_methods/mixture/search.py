"""The global search: rounds of starts, for the data sets whose best peak is still in doubt."""

from typing import NamedTuple

import numpy as np

from jaxmix._engine.covariance import FLAT_STDERR, inverse_information
from jaxmix._engine.newton import Peak
from jaxmix._engine.progress import meter
from jaxmix._methods.mixture import ranking
from jaxmix._methods.mixture.degeneracy import could_be_one
from jaxmix._methods.mixture.ranking import Found, Standing
from jaxmix._methods.mixture.rounds import Options, Round
from jaxmix._methods.mixture.starts import FIRST_CUTS
from jaxmix._methods.mixture.tables import Tables
from jaxmix._model.arrays import Array, diagonal, namespace, put, repeat, take, update

# A round has as many starts as all before it, within these limits. Its moves all begin from the
# same peak, so a long round learns slowly; a short one waits as long for its slowest ascent.
_SHORTEST_ROUND, _LONGEST_ROUND = 24, 128
_FEWEST_ROUNDS = 5  # among which a given number of starts is shared, where there are enough
_MOST_ON_THIN_ROWS = 4096  # observations; with many more, thinning itself would look like misfit
_ROUND_NUMBERS = 2**24  # that the ascents of one round may hold


class Search(NamedTuple):
    """A search of stacked data sets on the host, or of one under a JAX transformation."""

    tables: Tables
    options: Options

    def run(self) -> Standing:
        """For each data set, the best peak that is not a spike."""
        chart = self.tables.model.chart
        xp = namespace(chart.unit)
        standing = Standing.before_any(0 * chart.unit, chart.space["weight"].shape[0])
        if xp is np:
            standing = self._on_the_host(standing)
        else:  # one start at a time, which wastes nothing under `vmap`
            one = xp.zeros(1, int), xp.ones((1, 1), bool)
            standing = repeat(
                xp,
                lambda s: (s.n_starts < self._wanted(s))[0],
                lambda s: self._round(s, *one),
                standing,
            )
        # Beside a peak that determines nothing, the spike at least shows where the trouble lies.
        shown = standing.is_outdone & ~(standing.vagueness < FLAT_STDERR)
        best = update(shown, lambda spike: spike, standing.spike, standing.best)
        return standing._replace(best=best)

    def _on_the_host(self, standing: Standing) -> Standing:
        size, first = standing.last_start.shape[-1], 1 if self.options.has_init else FIRST_CUTS
        counts = np.full(len(standing.n_starts), min(first, self.options.n_init or first))
        shortest = min(
            _SHORTEST_ROUND, -(-self.options.n_init // _FEWEST_ROUNDS) or _SHORTEST_ROUND
        )
        with meter("searching", "starts") as show:
            while counts.any():
                room = _ROUND_NUMBERS // (counts.max() * (counts.max() + size**2))
                sets = np.flatnonzero(counts)[: max(room, 1)]
                made = np.arange(counts[sets].max()) < counts[sets, None]
                if sets.size == counts.size:
                    standing = part = self._round(standing, sets, made)
                else:
                    part = self._round(take(standing, sets), sets, made)
                    standing = put(standing, sets, part)
                left = np.maximum(self._wanted(part) - part.n_starts, 0)
                counts[sets] = np.minimum(left, part.n_starts.clip(shortest, _LONGEST_ROUND))
                done = int(standing.n_starts.sum())
                show(done, done + left.sum())
        return standing

    def _wanted(self, standing: Standing) -> Array:
        """How many starts each data set should have in all."""
        xp, n_init = namespace(standing.misfit), self.options.n_init
        sizes = standing.best.evidence.gain.shape[-1], self.tables.points.x.shape[-1]
        wanted = xp.where(self._is_given(standing), 1, ranking.starts_wanted(standing, *sizes))
        return xp.where(n_init > 0, n_init, wanted)

    def _is_given(self, standing: Standing) -> Array:
        """Whether the user gave a start, and the search has a peak that is not degenerate."""
        return self.options.has_init & standing.is_sound & (standing.vagueness < FLAT_STDERR)

    def _round(self, before: Standing, sets: Array, made: Array) -> Standing:
        """Propose, climb and judge the starts marked in `made`, which has a row for each set."""
        this = Round(self.tables, self.options, before, sets[:, None] + 0 * made, made)
        starts = this.propose()
        peaks = this.climb(starts)
        weighed, repeats = ranking.contenders(before, peaks, made)
        after = ranking.rank(
            before, Found(peaks, this.weigh(peaks, weighed)), made, weighed, repeats
        )

        best, last = after.best.peak, starts[np.arange(len(sets)), made.sum(-1) - 1]
        is_new = ~(best.local.value == before.best.peak.local.value)
        vagueness = update(is_new, _vagueness, best, after.vagueness)
        after = after._replace(vagueness=vagueness, last_start=last)
        if len(self.tables.model.chart.family.constraints) == 1:  # no component can nest
            return after
        is_new &= (self.options.n_init == 0) & ~self._is_given(after)
        misfit = update(is_new, self._misfit, (sets, best.x), after.misfit)
        after = after._replace(misfit=misfit, is_smooth=after.is_smooth & ~is_new)
        if not self._may_be_smooth:
            return after
        is_new &= after.n_starts < self._wanted(after)
        return after._replace(
            is_smooth=update(is_new, self._is_smooth, (sets, after), after.is_smooth)
        )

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


def _vagueness(peak: Peak) -> Array:
    xp, variance = namespace(peak.x), diagonal(inverse_information(peak.local))
    return xp.sqrt(xp.abs(variance).max(-1, initial=0))
