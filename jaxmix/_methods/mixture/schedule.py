"""What every global search does: rounds of starts, for the data sets that are still in doubt."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxmix._engine.covariance import FLAT_STDERR, inverse_information
from jaxmix._engine.newton import Peak
from jaxmix._engine.progress import meter
from jaxmix._methods.evidence import Evidence
from jaxmix._methods.mixture import ranking
from jaxmix._methods.mixture.ranking import Found, Standing
from jaxmix._model.arrays import Array, diagonal, namespace, put, repeat, select, take, update
from jaxmix._model.constraints import Params

# A round has as many starts as all before it, within these limits. Its moves all begin from the
# same peak, so a long round learns slowly; a short one waits as long for its slowest ascent.
_SHORTEST_ROUND, _LONGEST_ROUND = 24, 128
_FEWEST_ROUNDS = 5  # among which a given number of starts is shared, where there are enough
_ROUND_NUMBERS = 2**24  # that the ascents of one round may hold


class Options(NamedTuple):
    """What the user asked of the search."""

    init: Params  # NaN where no start was given
    n_init: Array  # 0 lets the search decide
    seed: Array
    solver: str

    @property
    def has_init(self) -> Array:
        """Whether the user gave any part of a start."""
        xp = namespace(*self.init.values())
        return ~xp.isnan(xp.concatenate(list(self.init.values()))).all()

    def is_settled(self, standing: Standing) -> Array:
        """Whether the user gave a start, and the search has a peak that is not degenerate."""
        return self.has_init & standing.is_sound & (standing.vagueness < FLAT_STDERR)


class Searcher(Protocol):
    """A search of stacked data sets on the host, or of one under a JAX transformation."""

    @property
    def options(self) -> Options: ...

    def round(self, before: Standing, sets: Array, made: Array) -> Standing:
        """Propose, climb and judge the starts marked in `made`, which has a row for each set."""

    def starts_wanted(self, standing: Standing, sets: Array) -> Array:
        """How many starts each of `sets` should have in all, judged by what has been found."""


def run(searcher: Searcher, standing: Standing, first: int) -> Standing:
    """For each data set, the best peak that is not a spike; the first round has `first` starts."""
    xp = namespace(standing.misfit)
    if xp is np:
        standing = _on_the_host(searcher, standing, first)
    else:  # one start at a time, which wastes nothing under `vmap`
        sets, made = xp.zeros(1, int), xp.ones((1, 1), bool)
        standing = repeat(
            xp,
            lambda s: (s.n_starts < wanted(searcher, s, sets))[0],
            lambda s: searcher.round(s, sets, made),
            standing,
        )
    # Beside a peak that determines nothing, the spike at least shows where the trouble lies.
    shown = standing.is_outdone & ~(standing.vagueness < FLAT_STDERR)
    best = update(shown, lambda spike: spike, standing.spike, standing.best)
    return standing._replace(best=best)


def wanted(searcher: Searcher, standing: Standing, sets: Array) -> Array:
    """`starts_wanted`, unless the user's options decide."""
    xp, options = namespace(standing.misfit), searcher.options
    count = xp.where(options.is_settled(standing), 1, searcher.starts_wanted(standing, sets))
    return xp.where(options.n_init > 0, options.n_init, count)


def bases(standing: Standing, index: Array) -> Array:
    """The point from which each start would move."""
    # Every third move is from a near rival, to reach optima that differ in two components.
    turn = np.arange(len(index))[:, None], index // 3 % ranking.RIVALS
    is_near = standing.rival_heights[turn] > standing.record[:, None] - ranking.CLOSE
    base = standing.best.peak.x[:, None]
    base = select((index % 3 == 2) & is_near, standing.rivals[turn], base)
    # A move would keep a spike.
    return select(standing.best.evidence.spike, standing.last_start[:, None], base)


def judge(
    before: Standing,
    made: Array,
    starts: Array,
    peaks: Peak,
    weigh: Callable[[Peak, Array], Evidence],
    is_spike: Array | None = None,
) -> tuple[Standing, Array]:
    """The standing after a round, and whether each data set has a new best peak.

    `is_spike` marks any peaks that are known to be spikes before they are weighed.
    """
    weighed, repeats = ranking.contenders(before, peaks, made)
    repeats = repeats if is_spike is None else repeats | is_spike
    after = ranking.rank(before, Found(peaks, weigh(peaks, weighed)), made, weighed, repeats)
    best, last = after.best.peak, starts[np.arange(len(made)), made.sum(-1) - 1]
    is_new = ~(best.local.value == before.best.peak.local.value)
    vagueness = update(is_new, _vagueness, best, after.vagueness)
    return after._replace(vagueness=vagueness, last_start=last), is_new


def _on_the_host(searcher: Searcher, standing: Standing, first: int) -> Standing:
    peak, n_init = standing.best.peak, searcher.options.n_init
    numbers = max(peak.local.information[0].size, peak.x[0].size)
    first = 1 if searcher.options.has_init else first
    counts = np.full(len(standing.n_starts), min(first, n_init or first))
    shortest = min(_SHORTEST_ROUND, -(-n_init // _FEWEST_ROUNDS) or _SHORTEST_ROUND)
    with meter("searching", "starts") as show:
        while counts.any():
            room = _ROUND_NUMBERS // (counts.max() * (counts.max() + numbers))
            sets = np.flatnonzero(counts)[: max(room, 1)]
            made = np.arange(counts[sets].max()) < counts[sets, None]
            if sets.size == counts.size:
                standing = part = searcher.round(standing, sets, made)
            else:
                part = searcher.round(take(standing, sets), sets, made)
                standing = put(standing, sets, part)
            left = np.maximum(wanted(searcher, part, sets) - part.n_starts, 0)
            counts[sets] = np.minimum(left, part.n_starts.clip(shortest, _LONGEST_ROUND))
            done = int(standing.n_starts.sum())
            show(done, done + left.sum())
    return standing


def _vagueness(peak: Peak) -> Array:
    xp, variance = namespace(peak.x), diagonal(inverse_information(peak.local))
    return xp.sqrt(xp.abs(variance).max(-1, initial=0))
