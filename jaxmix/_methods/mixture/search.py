"""The global search: climb from one start after another until more would be wasted."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.maximize import Likelihood, climb
from jaxmix._engine.newton import Local, Peak, select
from jaxmix._methods.evidence import FAR_BEYOND_CHANCE, Evidence
from jaxmix._methods.mixture.starts import FIRST_CUTS

_SAME = 1e-3  # log-likelihoods this close count as one optimum
_RIVALS = 4
_CLOSE = 5.0  # an optimum this near the best makes it worth looking for more
_MISFIT = 45.0  # a deviance that a true model seldom reaches
_MOST_STARTS = 1000  # fewer beyond six components, where each start is costly
_FLAT = 100.0  # a standard error, in chart units, of a parameter that nothing determines
COLLAPSED = 22.0  # a spread this many e-folds from the data's own has shrunk to a point


class Plan(NamedTuple):
    """What the search needs to know about a model."""

    start: Callable[[Array, Array], Array]  # from the start's number and a good point to move from
    weigh: Callable[[Array], Evidence]
    misfit: Callable[[Array], Array]
    spreads: np.ndarray  # which coordinates can collapse
    n_components: int
    n_rows: int
    n_init: Array  # 0 lets the search decide
    has_init: Array
    solver: str


class Search(NamedTuple):
    """The state of a search, and its result."""

    best: Peak
    evidence: Evidence  # of `best`, which is a spike only for want of anything else
    spike: Peak  # the tallest that was met
    spike_height: Array  # discounted, like `height`; -inf if none was met
    n_starts: Array
    n_best: Array
    last_gain: Array  # the number of the start that last improved on the best
    rivals: Array  # the highest other peaks, spikes aside
    rival_heights: Array
    vagueness: Array  # the largest standard error of `best`, in chart units
    misfit: Array
    last_start: Array

    @property
    def height(self) -> Array:
        """The best log-likelihood, less what chance and ties would give. Peaks are ranked by it."""
        return self.best.local.value - self.evidence.discount

    @property
    def margin(self) -> Array:
        """How far the best peak stands above the next."""
        return self.height - self.rival_heights.max()

    @property
    def is_outdone(self) -> Array:
        """Whether a rejected spike describes the data far better than the best peak does."""
        return self.spike_height > self.height + FAR_BEYOND_CHANCE


def search(likelihood: Likelihood, plan: Plan, size: int) -> Search:
    """The best peak that is not a spike."""

    def attempt(state: Search) -> Search:
        only_spikes = state.evidence.spike
        record = jnp.where(only_spikes, -jnp.inf, state.height)
        summit = jnp.where(only_spikes, -jnp.inf, state.best.local.value)

        def is_repeat(here: Local, gain: Array) -> Array:
            return (gain < 0.3) & (jnp.abs(here.value + gain - summit) < 0.1 * gain)

        def abandon(x: Array, here: Local, gain: Array) -> Array:
            beaten = (gain < 0.05) & (here.value + 100 * gain < record - _SAME)
            return is_repeat(here, gain) | beaten | has_collapsed(x)

        def has_collapsed(x: Array) -> Array:
            return ((jnp.abs(x) > COLLAPSED) & plan.spreads).any()

        # Moves from a near rival reach optima that differ from the best in two components.
        turn = state.n_starts // 3 % _RIVALS
        from_rival = (state.n_starts % 3 == 2) & (state.rival_heights[turn] > record - _CLOSE)
        base = jnp.where(from_rival, state.rivals[turn], state.best.x)
        base = jnp.where(only_spikes, state.last_start, base)  # a move would keep the spike
        start = plan.start(state.n_starts, base)
        peak = climb(likelihood, start, plan.solver, abandon=abandon)
        value, is_first = peak.local.value, state.n_starts == 0
        repeat = is_repeat(peak.local, peak.gain) | (jnp.abs(value - summit) < _SAME)
        # An unfinished ascent must be clearly higher to displace a finished one, and vice versa.
        margin = _SAME * (state.best.converged.astype(float) - peak.converged) + 1e-9

        def inspect() -> tuple[Evidence, Array, Array]:
            variance = jnp.abs(jnp.diag(inverse_information(peak.local)))
            evidence = plan.weigh(peak.x)
            evidence = evidence._replace(spike=evidence.spike | has_collapsed(peak.x))
            return evidence, jnp.sqrt(variance.max(initial=0)), plan.misfit(peak.x)

        matters = is_first | jnp.where(repeat, value > summit + margin, value > record - _CLOSE)
        unexamined = state.evidence._replace(spike=no), state.vagueness, state.misfit
        evidence, vagueness, misfit = lax.cond(matters, inspect, lambda: unexamined)
        height, spike = value - jnp.where(matters, evidence.discount, 0.0), evidence.spike
        usable = value > -1e25
        higher = matters & (height > record + margin)
        better_spike = only_spikes & ~(height <= state.height)
        wins = (higher & usable & (~spike | better_spike)) | is_first
        advance = wins & ~spike & ~repeat
        # Whichever of the old best and the new peak lost may displace the lowest rival.
        loser, lost = select(advance, (state.best.x, record), (peak.x, height))
        lowest = jnp.argmin(state.rival_heights)
        is_new = (advance | ~(repeat | spike)) & (jnp.abs(lost - state.rival_heights) > 0.01).all()
        slot = (np.arange(_RIVALS) == lowest) & is_new & (lost > state.rival_heights)
        taller = spike & usable & (height > state.spike_height)
        return Search(
            best=select(wins, peak, state.best),
            evidence=select(wins, evidence._replace(spike=spike | ~usable), state.evidence),
            spike=select(taller, peak, state.spike),
            spike_height=jnp.where(taller, height, state.spike_height),
            n_starts=state.n_starts + 1,
            n_best=jnp.where(advance, 1, state.n_best + repeat),
            last_gain=jnp.where(advance, state.n_starts, state.last_gain),
            rivals=jnp.where(slot[:, None], loser, state.rivals),
            rival_heights=jnp.where(slot, lost, state.rival_heights),
            vagueness=jnp.where(wins, vagueness, state.vagueness),
            misfit=jnp.where(wins, misfit, state.misfit),
            last_start=start,
        )

    def goes_on(state: Search) -> Array:
        return state.n_starts < jnp.where(plan.n_init > 0, plan.n_init, _starts_wanted(state, plan))

    zeros, no, none = jnp.zeros(size), jnp.array(False), jnp.array(0)
    nowhere = Local(jnp.array(-jnp.inf, float), zeros, jnp.eye(size), zeros)
    blank = Peak(zeros, nowhere, jnp.zeros(()), no)
    rivals = jnp.zeros((_RIVALS, size)), jnp.full(_RIVALS, -jnp.inf, float)
    unknown = jnp.array(jnp.inf, float)
    no_evidence = Evidence(jnp.zeros(plan.n_components), jnp.zeros(()), ~no, no)
    first = Search(
        blank, no_evidence, blank, -unknown, none, none, none, *rivals, unknown, unknown, zeros
    )
    end = lax.while_loop(goes_on, attempt, first)
    # Beside a peak that determines nothing, the spike at least shows where the trouble lies.
    shown = end.is_outdone & ~(end.vagueness < _FLAT)
    evidence = end.evidence._replace(
        spike=end.evidence.spike | shown,
        discount=jnp.where(shown, end.spike.local.value - end.spike_height, end.evidence.discount),
    )
    return end._replace(best=select(shown, end.spike, end.best), evidence=evidence)


def _starts_wanted(state: Search, plan: Plan) -> Array:
    """How long to search, judged by what has been found.

    Chance clumps of a few points are hard to find, but raise the likelihood only a little. So
    a sharp peak far above every other needs few starts, and the fewest if all of them agree.
    """
    extra, best = plan.n_components - 1, state.height
    sound = state.best.converged & ~state.evidence.spike
    cheap = plan.n_rows <= 256  # on few rows, starts cost little
    sharp = state.vagueness < (0.3 if cheap else 1.0)
    thorough = 24 if extra == 1 and not cheap else 4 + 40 * extra**2
    in_doubt = ~sound | ~sharp | (state.rival_heights.max() > best - _CLOSE)
    unanimous = (state.n_best == state.n_starts) & (extra <= 1)
    brief = jnp.where(unanimous, FIRST_CUTS, 4 + 4 * extra**2 + 8 * (extra > 1))
    patience = jnp.where(in_doubt, thorough, brief + 16 * state.vagueness**2 // 1)
    # A model that does not describe the data has many ways to compromise.
    wrong = ~(state.misfit < _MISFIT) & (extra > 0)
    wanted = state.last_gain + jnp.where(wrong, jnp.maximum(patience, 64), patience)
    wanted = jnp.where(plan.has_init & sound & (state.vagueness < _FLAT), 1, wanted)
    return jnp.minimum(wanted, _MOST_STARTS * min(1, (6 / plan.n_components) ** 2))
