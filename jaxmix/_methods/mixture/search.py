"""The global search: climb from one start after another until more would be wasted."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.maximize import Likelihood, climb
from jaxmix._engine.newton import Local, Peak, select
from jaxmix._methods.mixture.starts import FIRST_CUTS

_SAME = 1e-3  # log-likelihoods this close count as one optimum
_RIVALS = 4
_CLOSE = 5.0  # an optimum this near the best makes it worth looking for more
_MISFIT = 45.0  # a deviance that a true model seldom reaches
_MOST_STARTS = 1000  # fewer beyond six components, where each start is costly
COLLAPSED = 22.0  # a spread this many e-folds from the data's own has shrunk to a point


class Plan(NamedTuple):
    """What the search needs to know about a model."""

    start: Callable[[Array, Array], Array]  # from the start's number and a good point to move from
    is_spike: Callable[[Array], Array]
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
    spike: Array  # whether `best` is one; it then wins only for want of anything else
    spikes_seen: Array
    n_starts: Array
    n_best: Array
    last_gain: Array  # the number of the start that last improved on the best
    rivals: Array  # the highest other peaks, spikes aside
    rival_values: Array
    vagueness: Array  # the largest standard error of `best`, in chart units
    misfit: Array
    last_start: Array


def search(likelihood: Likelihood, plan: Plan, size: int) -> Search:
    """The best peak that is not a spike."""

    def attempt(state: Search) -> Search:
        record = jnp.where(state.spike, -jnp.inf, state.best.local.value)

        def is_repeat(here: Local, gain: Array) -> Array:
            return (gain < 0.3) & (jnp.abs(here.value + gain - record) < 0.1 * gain)

        def abandon(x: Array, here: Local, gain: Array) -> Array:
            beaten = (gain < 0.05) & (here.value + 100 * gain < record - _SAME)
            return is_repeat(here, gain) | beaten | has_collapsed(x)

        def has_collapsed(x: Array) -> Array:
            return ((jnp.abs(x) > COLLAPSED) & plan.spreads).any()

        # Moves from a near rival reach optima that differ from the best in two components.
        turn = state.n_starts // 3 % _RIVALS
        from_rival = (state.n_starts % 3 == 2) & (state.rival_values[turn] > record - _CLOSE)
        base = jnp.where(from_rival, state.rivals[turn], state.best.x)
        base = jnp.where(state.spike, state.last_start, base)  # a move would keep the spike
        start = plan.start(state.n_starts, base)
        peak = climb(likelihood, start, plan.solver, abandon=abandon)
        value = peak.local.value
        repeat = is_repeat(peak.local, peak.gain) | (jnp.abs(value - record) < _SAME)
        # An unfinished ascent must be clearly higher to displace a finished one, and vice versa.
        margin = _SAME * (state.best.converged.astype(float) - peak.converged) + 1e-9
        higher = (value > record + margin) | (state.n_starts == 0)

        def inspect() -> tuple[Array, Array, Array]:
            variance = jnp.abs(jnp.diag(inverse_information(peak.local)))
            spike = plan.is_spike(peak.x) | has_collapsed(peak.x)
            return spike, jnp.sqrt(variance.max(initial=0)), plan.misfit(peak.x)

        near = ~repeat & (value > record - _CLOSE)
        unchanged = jnp.array(False), state.vagueness, state.misfit
        spike, vagueness, misfit = lax.cond(higher | near, inspect, lambda: unchanged)
        usable = value > -1e25
        better_spike = state.spike & ~(value <= state.best.local.value)
        wins = (higher & usable & (~spike | better_spike)) | (state.n_starts == 0)
        advance = wins & ~spike & ~repeat
        # Whichever of the old best and the new peak lost may displace the lowest rival.
        loser, lost = select(advance, (state.best.x, record), (peak.x, value))
        lowest = jnp.argmin(state.rival_values)
        is_new = (advance | ~(repeat | spike)) & (jnp.abs(lost - state.rival_values) > 0.01).all()
        slot = (np.arange(_RIVALS) == lowest) & is_new & (lost > state.rival_values)
        return Search(
            best=select(wins, peak, state.best),
            spike=jnp.where(wins, spike | ~usable, state.spike),
            spikes_seen=state.spikes_seen | (spike & usable),
            n_starts=state.n_starts + 1,
            n_best=jnp.where(advance, 1, state.n_best + repeat),
            last_gain=jnp.where(advance, state.n_starts, state.last_gain),
            rivals=jnp.where(slot[:, None], loser, state.rivals),
            rival_values=jnp.where(slot, lost, state.rival_values),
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
    first = Search(blank, ~no, no, none, none, none, *rivals, unknown, unknown, zeros)
    return lax.while_loop(goes_on, attempt, first)


def _starts_wanted(state: Search, plan: Plan) -> Array:
    """How long to search, judged by what has been found.

    Chance clumps of a few points are hard to find, but raise the likelihood only a little. So
    a sharp peak far above every other needs few starts, and the fewest if all of them agree.
    """
    extra, best = plan.n_components - 1, state.best.local.value
    sound = state.best.converged & ~state.spike
    cheap = plan.n_rows <= 256  # on few rows, starts cost little
    sharp = state.vagueness < (0.3 if cheap else 1.0)
    thorough = 24 if extra == 1 and not cheap else 4 + 40 * extra**2
    in_doubt = ~sound | ~sharp | (state.rival_values.max() > best - _CLOSE)
    unanimous = (state.n_best == state.n_starts) & (extra <= 1)
    brief = jnp.where(unanimous, FIRST_CUTS, 4 + 4 * extra**2 + 8 * (extra > 1))
    patience = jnp.where(in_doubt, thorough, brief + 16 * state.vagueness**2 // 1)
    # A model that does not describe the data has many ways to compromise.
    wrong = ~(state.misfit < _MISFIT) & (extra > 0)
    wanted = state.last_gain + jnp.where(wrong, jnp.maximum(patience, 64), patience)
    wanted = jnp.where(plan.has_init & sound & (state.vagueness < 100), 1, wanted)
    return jnp.minimum(wanted, _MOST_STARTS * min(1, (6 / plan.n_components) ** 2))
