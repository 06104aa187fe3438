"""The standing of a search: its best peak, its rivals, and how long it should go on."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmix._engine.newton import SAME_HEIGHT, Local, Peak, heads_for
from jaxmix._methods.evidence import FAR_BEYOND_CHANCE, Evidence
from jaxmix._methods.mixture.misfit import WRONG_MODEL
from jaxmix._methods.mixture.starts import FIRST_CUTS
from jaxmix._model.arrays import Array, join, namespace, select, take

RIVALS = 4  # other peaks that a search remembers
CLOSE = 5.0  # an optimum this near the best makes it worth looking for more
_DISTINCT = 0.01  # rivals must differ by this, since their ascents may have been given up early
_TIE = 1e-9  # by less than this, a later ascent to the same peak does not displace an earlier one
POSSIBLE = -1e25  # below this, some row is impossible under every component

# How many starts must pass without a gain; benchmarks/global_search.py measures what they miss.
# The moves that are possible grow as e², for e components beyond the first: (base, factor of e²).
_BRIEF, _THOROUGH = (4, 4), (4, 40)
_BRIEF_BEYOND_TWO = 8  # more, since two components may then have to change places
_THOROUGH_FOR_TWO = 24  # where starts are dear
_FOR_WRONG_MODEL = 64  # a model that does not describe the data has many ways to compromise
_PER_VARIANCE = 16  # more for a vague peak, by its largest variance
_FEW_ROWS = 256  # on so few, starts cost little, and the search is readier to doubt
_SHARP, _SHARP_ON_FEW_ROWS = 1.0, 0.3  # the largest standard error of a peak that needs no doubt
_BEYOND_CHANCE_CLUMP = 12.0  # a clump that gains this may be a real group, and deserves its moves
_MOST_STARTS = 1000  # fewer beyond six components, where each start is costly


class Found(NamedTuple):
    """A peak, with the evidence for its components."""

    peak: Peak
    evidence: Evidence

    @property
    def height(self) -> Array:
        """The log-likelihood, less what chance and ties would give. Peaks are ranked by it."""
        return self.peak.local.value - self.evidence.discount


class Standing(NamedTuple):
    """The state of a search for each data set, and its result."""

    best: Found  # a spike only for want of anything else
    spike: Found  # the tallest that was met; its height is -inf if none was
    rivals: Array  # the highest other peaks, spikes aside
    rival_heights: Array
    n_starts: Array
    n_best: Array
    last_gain: Array  # the number of the last start that was made before the best was known
    last_start: Array
    vagueness: Array  # the largest standard error of `best`, in chart units
    misfit: Array
    is_smooth: Array  # whether chance clumps are unlikely to take the lead
    headroom: Array  # the most that any other mixture could gain, where that is known

    @classmethod
    def before_any(cls, x: Array, n_components: int, has_curvature: bool = True) -> "Standing":
        """No peaks yet, for points shaped like x. Those of EM have no derivatives."""
        xp, (sets, size) = namespace(x), x.shape
        zero, no, none = xp.zeros(sets, x.dtype), xp.zeros(sets, bool), xp.zeros(sets, int)
        flat = xp.zeros((sets, *[size * has_curvature] * 2), x.dtype)
        nowhere = Local(zero - np.inf, flat.sum(-1), flat, flat.sum(-1))
        gain = xp.zeros((sets, n_components), x.dtype)
        blank = Found(Peak(x, nowhere, zero, no), Evidence(gain, zero, ~no, no))
        rivals = xp.zeros((sets, RIVALS, size), x.dtype), xp.full((sets, RIVALS), -np.inf, x.dtype)
        return cls(
            blank, blank, *rivals, none, none, none, x, zero + np.inf, zero, no, zero + np.inf
        )

    @property
    def record(self) -> Array:
        """The height that a new peak has to beat."""
        return select(self.best.evidence.spike, -np.inf, self.best.height)

    @property
    def summit(self) -> Array:
        """The plain log-likelihood of the peak that holds the record."""
        return select(self.best.evidence.spike, -np.inf, self.best.peak.local.value)

    @property
    def is_sound(self) -> Array:
        """Whether the best peak is a finished ascent, and no spike."""
        return self.best.peak.converged & ~self.best.evidence.spike

    @property
    def goals(self) -> dict[str, Array]:
        """What makes a round's ascents futile. A peak that is unfinished is worth another try."""
        known = select(self.is_sound, self.best.peak.local.value, -np.inf)
        return {"record": self.record[:, None], "known": known[:, None]}

    @property
    def margin(self) -> Array:
        """How far the best peak stands above the next."""
        return self.best.height - self.rival_heights.max(-1)

    @property
    def is_outdone(self) -> Array:
        """Whether a rejected spike describes the data far better than the best peak does."""
        return self.spike.height > self.best.height + FAR_BEYOND_CHANCE


def contenders(standing: Standing, peaks: Peak, made: Array) -> tuple[Array, Array]:
    """Which of a round's peaks (sets, starts) could take the lead, and which repeat another."""
    xp, value, summit = namespace(made), peaks.local.value, standing.summit[:, None]
    merit, order = _merit(value, peaks.converged), np.arange(value.shape[1])
    is_old = heads_for(summit, value, peaks.gain) | (xp.abs(value - summit) < SAME_HEIGHT)
    ahead = merit[:, None] - merit[..., None]
    ahead = (ahead > 0) | ((ahead == 0) & (order < order[:, None]))
    alike = xp.abs(value[:, None] - value[..., None]) < SAME_HEIGHT
    is_twin = (alike & ahead & made[:, None]).any(-1)
    incumbent = _merit(summit, standing.best.peak.converged[:, None])
    may_lead = select(is_old, merit > incumbent + _TIE, value > standing.record[:, None] - CLOSE)
    is_first = (standing.n_starts[:, None] + order) == 0
    return made & ~is_twin & (may_lead | is_first), is_old | is_twin


def rank(standing: Standing, new: Found, made: Array, weighed: Array, repeats: Array) -> Standing:
    """The standing after a round. Only the peaks that were `weighed` have their evidence."""
    xp, value, before = namespace(made), new.peak.local.value, standing.n_starts
    usable = weighed & (value > POSSIBLE)
    spike = _highest(standing.spike, new, usable & new.evidence.spike, 0.0)
    sound = usable & ~new.evidence.spike
    has_sound = sound.any(-1) | ~standing.best.evidence.spike
    # Failing any peak at all, the first ascent shows where the search got to.
    fallback = weighed & (usable | ((before == 0) & ~usable.any(-1))[:, None])
    incumbent = select(has_sound & standing.best.evidence.spike, -np.inf, standing.best.height)
    new = new._replace(
        evidence=new.evidence._replace(spike=new.evidence.spike | (weighed & ~usable))
    )
    best = _highest(standing.best, new, select(has_sound, sound, fallback), SAME_HEIGHT, incumbent)
    summit = select(best.evidence.spike, -np.inf, best.peak.local.value)
    advanced = ~best.evidence.spike & ~(xp.abs(summit - standing.summit) < SAME_HEIGHT)
    reached = xp.abs(value - summit[:, None]) < SAME_HEIGHT
    reached |= heads_for(summit[:, None], value, new.peak.gain)

    lost = select(made & ~(repeats | reached | new.evidence.spike), new.height, -np.inf)
    dethroned = select(advanced, standing.record, -np.inf)[:, None]
    pool = [(standing.rivals, standing.rival_heights), (standing.best.peak.x[:, None], dethroned)]
    rivals, heights = _highest_distinct(*join([*pool, (new.peak.x, lost)], 1))
    n_starts = before + made.sum(-1)
    # The first cuts owe nothing to one another, but every later start to the best before it.
    last_gain = xp.where(before == 0, xp.argmax(reached, -1), n_starts - 1)
    return standing._replace(
        best=best,
        spike=spike,
        rivals=rivals,
        rival_heights=heights,
        n_starts=n_starts,
        n_best=xp.where(advanced, 0, standing.n_best) + (made & reached).sum(-1),
        last_gain=xp.where(advanced, last_gain, standing.last_gain),
    )


def is_smooth(standing: Standing, one_component: Array, clump: Array) -> Array:
    """Whether a fit of two components can do without moves into clumps, the largest being given.

    Such a move leaves one component for all the other rows. To come close to the record, its
    clump must gain nearly what the two have gained over one.
    """
    needed = (standing.record - one_component - CLOSE).clip(None, _BEYOND_CHANCE_CLUMP)
    return standing.is_sound & (standing.misfit < WRONG_MODEL) & (clump < needed)


def starts_wanted(standing: Standing, n_components: int, n_rows: int) -> Array:
    """How long to search, judged by what has been found.

    Chance clumps of a few points are hard to find, but raise the likelihood only a little. So
    a sharp peak far above every other needs few starts, and the fewest if all of them agree.
    """
    xp, extra, cheap = namespace(standing.misfit), n_components - 1, n_rows <= _FEW_ROWS
    brief, thorough = (base + each * extra**2 for base, each in (_BRIEF, _THOROUGH))
    thorough = _THOROUGH_FOR_TWO if extra == 1 and not cheap else thorough
    unanimous = (standing.n_best == standing.n_starts) & (extra <= 1)
    patience = xp.where(unanimous, FIRST_CUTS, brief + _BRIEF_BEYOND_TWO * (extra > 1))
    patience += xp.floor(_PER_VARIANCE * standing.vagueness**2).clip(0, _MOST_STARTS).astype(int)
    sharp = standing.vagueness < (_SHARP_ON_FEW_ROWS if cheap else _SHARP)
    patience = xp.where(standing.is_sound & sharp & ~(standing.margin < CLOSE), patience, thorough)
    wrong = ~(standing.misfit < WRONG_MODEL) & (extra > 0)
    patience = xp.where(wrong, xp.maximum(patience, _FOR_WRONG_MODEL), patience)
    # The bound is taken on a grid, so it shortens the search and does not end it.
    is_top = standing.is_sound & (standing.headroom < _DISTINCT)
    patience = xp.where(is_top, xp.minimum(patience, brief), patience)
    # Half the moves would have gone to clumps.
    patience = xp.where(standing.is_smooth, (patience + FIRST_CUTS) // 2, patience)
    most = int(np.ceil(_MOST_STARTS * min(1, (6 / n_components) ** 2)))
    return xp.minimum(standing.last_gain + patience, most)


def _merit(height: Array, converged: Array, bonus: float = SAME_HEIGHT) -> Array:
    """An unfinished ascent must be clearly higher to displace a finished one."""
    later = _TIE * np.arange(height.shape[-1])
    return namespace(height).where(height == height, height + bonus * converged - later, -np.inf)


def _highest(
    old: Found, new: Found, eligible: Array, bonus: float, incumbent: Array | None = None
) -> Found:
    """For each set, the old peak or the highest eligible new one."""
    xp = namespace(eligible)
    if xp is np and not eligible.any():
        return old
    merit = xp.where(eligible, _merit(new.height, new.peak.converged, bonus), -np.inf)
    # An eligible peak is chosen even if it has no height at all.
    column = xp.argmax(xp.where(eligible, xp.nan_to_num(merit), -np.inf), -1)
    place = np.arange(len(merit)), column
    bar = (old.height if incumbent is None else incumbent) + bonus * old.peak.converged + _TIE
    wins = eligible.any(-1) & ((merit[place] > bar) | ~(bar > -np.inf))
    return select(wins, take(new, place), old)


def _highest_distinct(points: Array, heights: Array) -> tuple[Array, Array]:
    xp, count = namespace(heights), heights.shape[-1]
    heights = xp.where(heights == heights, heights, -np.inf)
    alike = xp.abs(heights[:, None] - heights[..., None]) <= _DISTINCT
    heights = xp.where((alike & np.tri(count, k=-1, dtype=bool)).any(-1), -np.inf, heights)
    top = np.arange(len(heights))[:, None], xp.argsort(-heights, axis=-1, stable=True)[:, :RIVALS]
    return jax.tree.map(lambda a: a[top], (points, heights))
