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
_MOST_STARTS = 600
COLLAPSED = 22.0  # a spread this many e-folds from the data's own has shrunk to a point


class Plan(NamedTuple):
    """What the search needs to know about a model."""

    start: Callable[[Array, Array], Array]  # from the start's number and the best point so far
    is_spike: Callable[[Array], Array]
    spreads: np.ndarray  # which coordinates can collapse
    n_components: int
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
    rivals: Array  # whether some start ended on another optimum
    vagueness: Array  # the largest standard error of `best`, in chart units


def search(likelihood: Likelihood, plan: Plan, size: int) -> Search:
    """The best peak that is not a spike."""

    def attempt(state: Search) -> Search:
        record = jnp.where(state.spike, -jnp.inf, state.best.local.value)

        def is_repeat(here: Local, gain: Array) -> Array:
            return (gain < 0.1) & (jnp.abs(here.value + gain - record) < 0.1 * gain)

        def abandon(x: Array, here: Local, gain: Array) -> Array:
            beaten = (gain < 1e-5) & (here.value < record - _SAME)
            return is_repeat(here, gain) | beaten | has_collapsed(x)

        def has_collapsed(x: Array) -> Array:
            return ((jnp.abs(x) > COLLAPSED) & plan.spreads).any()

        start = plan.start(state.n_starts, state.best.x)
        peak = climb(likelihood, start, plan.solver, abandon=abandon)
        value = peak.local.value
        repeat = is_repeat(peak.local, peak.gain) | (jnp.abs(value - record) < _SAME)
        # An unfinished ascent must be clearly higher to displace a finished one, and vice versa.
        margin = _SAME * (state.best.converged.astype(float) - peak.converged) + 1e-9
        higher = (value > record + margin) | (state.n_starts == 0)

        def inspect() -> tuple[Array, Array]:
            variance = jnp.abs(jnp.diag(inverse_information(peak.local)))
            return plan.is_spike(peak.x) | has_collapsed(peak.x), jnp.sqrt(variance.max(initial=0))

        spike, vagueness = lax.cond(higher, inspect, lambda: (jnp.array(False), state.vagueness))
        usable = value > -1e25
        better_spike = state.spike & ~(value <= state.best.local.value)
        wins = (higher & usable & (~spike | better_spike)) | (state.n_starts == 0)
        advance = wins & ~spike & ~repeat
        return Search(
            best=select(wins, peak, state.best),
            spike=jnp.where(wins, spike | ~usable, state.spike),
            spikes_seen=state.spikes_seen | (spike & usable),
            n_starts=state.n_starts + 1,
            n_best=jnp.where(advance, 1, state.n_best + repeat),
            last_gain=jnp.where(advance, state.n_starts, state.last_gain),
            rivals=state.rivals | ((state.n_starts > 0) & ~repeat),
            vagueness=jnp.where(wins, vagueness, state.vagueness),
        )

    def goes_on(state: Search) -> Array:
        clean = state.best.converged & ~state.spike
        wanted = jnp.where(clean, _starts_wanted(state, plan), _patience(plan) + state.last_gain)
        wanted = jnp.where(plan.has_init & clean & (state.vagueness < 100), 1, wanted)
        return state.n_starts < jnp.where(
            plan.n_init > 0, plan.n_init, wanted.clip(1, _MOST_STARTS)
        )

    zeros, no, none = jnp.zeros(size), jnp.array(False), jnp.array(0)
    nowhere = Local(jnp.array(-jnp.inf, float), zeros, jnp.eye(size), zeros)
    blank = Peak(zeros, nowhere, jnp.zeros(()), no)
    first = Search(blank, ~no, no, none, none, none, no, jnp.array(jnp.inf, float))
    return lax.while_loop(goes_on, attempt, first)


def _patience(plan: Plan) -> int:
    """How many starts in a row must fail to improve on a doubtful fit."""
    return 4 if plan.n_components == 1 else 40 * (plan.n_components - 1)


def _starts_wanted(state: Search, plan: Plan) -> Array:
    """Few starts suffice when they all agree on a sharp peak with two components at most."""
    full = _patience(plan) + state.last_gain
    if plan.n_components > 2:
        return full
    short = jnp.minimum(FIRST_CUTS + jnp.floor(10 * state.vagueness**2), full).astype(int)
    return jnp.where(state.rivals, full, short)
