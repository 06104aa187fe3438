"""Several starts: the user's own, then others scattered about it and about its peak."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.newton import SAME_HEIGHT
from jaxmix._methods.custom.ascent import End, ascend
from jaxmix._methods.custom.chart import widest_link
from jaxmix._methods.custom.likelihood import Stack
from jaxmix._methods.custom.links import equalized
from jaxmix._model.arrays import Array, namespace, repeat, select, take
from jaxmix._model.numerics import epsilon

_FEW, _MANY = 8, 32  # starts by default: always, and if those do not all agree
_SPREADS = (0.5, 1.0, 3.0)  # of the scatter in turn, in standard deviations of one observation
_LEAST_DRAW = 0.5  # is added to the size of each normal draw, since a near start tells nothing new
_WIDEST_DRAW = 2.5  # logs or logits along one axis; farther out lie plateaus
_ROUNDINGS = 8  # units in the last place; in float32 they outweigh SAME_HEIGHT for a long sum
_USUAL_N = 100  # stands in for the number of observations, where that is unknown

_Turn: TypeAlias = tuple[End, Any, Any]  # the ends so far, the axes of the first, and their count


class Found(NamedTuple):
    """The outcome of the search, for each data set."""

    best: End
    is_valid: Array  # whether the user's start had a finite value and derivatives
    n_starts: Array
    n_best: Array
    n_unbounded: Array
    margin: Array  # by which the best peak exceeds the next
    rival: Array  # the links of that one


def search(
    stack: Stack, n_obs: Array, start: Array, home: Array, n_init: int | None, seed: int
) -> Found:
    """Climb from `n_init` starts, or by default from as many as the data set seems to need."""
    most = n_init or _MANY
    draws = np.random.default_rng(seed).standard_normal((most, start.size))
    draws = (draws + _LEAST_DRAW * np.sign(draws)) * np.resize(_SPREADS, most)[:, None]
    run = _in_rounds if namespace(start) is np else _in_turn
    return _rank(*run(stack, n_obs, start, home, draws, n_init or _FEW))


def _in_rounds(
    stack: Stack, n_obs: Array, start: Array, home: Array, draws: np.ndarray, few: int
) -> tuple[End, Array]:
    """On the host, the starts of a round climb side by side, for all the data sets."""
    sets, ends = np.arange(len(n_obs)), _untried(len(n_obs), len(draws), start)
    first, axes = ascend(stack, sets, np.tile(start, (sets.size, 1)), home)
    tried = np.ones(sets.size, int)
    for whole, part in zip(ends, first, strict=True):
        whole[:, 0] = part
    for begin, stop in ((1, few), (few, len(draws))):
        chosen = sets[_goes_on(ends, begin, few)]
        if chosen.size and begin < stop:
            owner, turn = np.repeat(chosen, stop - begin), np.tile(np.r_[begin:stop], chosen.size)
            starts = _scatter(stack, *take((first, axes, n_obs), owner), start, draws[turn], turn)
            for whole, part in zip(ends, ascend(stack, owner, starts, home)[0], strict=True):
                whole[owner, turn] = part
            tried[chosen] = stop
    return ends, tried


def _in_turn(
    stack: Stack, n_obs: Array, start: Array, home: Array, draws: np.ndarray, few: int
) -> tuple[End, Array]:
    """Under a trace, the same starts climb one at a time, so that one ascent is compiled."""

    def step(state: _Turn) -> _Turn:
        ends, axes, turn = state
        first, draw = take(ends, (slice(None), 0)), jnp.asarray(draws)[turn]
        others = _scatter(stack, first, axes, n_obs, start, draw, turn)
        end, own = ascend(stack, 0 * turn, select(turn == 0, start[None], others), home)
        ends = jax.tree.map(lambda whole, part: whole.at[0, turn].set(part), ends, end)
        return ends, select(turn == 0, own, axes), turn + 1

    def goes_on(state: _Turn) -> Array:
        ends, _, [turn] = state
        return (turn == 0) | ((turn < len(draws)) & _goes_on(ends, turn, few)[0])

    first = _untried(1, len(draws), start), jnp.eye(start.size)[None], jnp.zeros(1, int)
    ends, _, tried = repeat(jnp, goes_on, step, first)
    return ends, tried


def _untried(sets: int, starts: int, start: Array) -> End:
    xp, shape = namespace(start), (sets, starts)
    flags = (xp.zeros(shape, bool) for _ in range(3))
    return End(xp.zeros((*shape, start.size)), xp.zeros(shape) - np.inf, *flags)


def _goes_on(ends: End, tried: Array | int, few: int) -> Array:
    """Whether each data set gets another start."""
    value, first = ends.value[:, :few], ends.value[:, :1]
    differs = (value > -np.inf) & (namespace(value).abs(value - first) > _same_height(first))
    return (first[:, 0] > -np.inf) & ((tried < few) | differs.any(1) | ~ends.converged[:, 0])


def _scatter(
    stack: Stack, first: End, axes: Array, n_obs: Array, start: Array, draws: Array, turn: Array
) -> Array:
    """Starts about the user's and about its peak by turns, each log or logit within a few units.

    From a start far from the data, one component of a mixture takes every row, and no scatter
    revives the others. Equal components travel together, and part when they have arrived.
    """
    xp, longest = namespace(axes), 1 / widest_link(stack, axes)
    spread = xp.sqrt(xp.where(n_obs > 0, xp.maximum(n_obs, 1), _USUAL_N))[:, None]
    steps = draws * xp.minimum(spread, longest)
    steps = xp.clip(steps, -_WIDEST_DRAW * longest, _WIDEST_DRAW * longest)
    is_regular = first.converged & ~first.is_level
    centre = xp.where((is_regular & (turn % 2 == 0))[:, None], first.links, start)
    equal = equalized(stack.model.space, start)
    tries_equal = (turn == 1) & ~is_regular & (equal != start).any()
    return xp.where(tries_equal[:, None], equal, centre + (steps[:, None] @ axes)[:, 0])


def _rank(ends: End, tried: Array) -> Found:
    """The highest end, or the earliest to converge as high, so that the user's labels are kept.

    As in a mixture, a true peak is preferred to a spike.
    """
    xp, sets = namespace(ends.value), np.arange(len(tried))
    is_spike = ends.unbounded & ends.converged.any(1, keepdims=True)
    value = xp.where(is_spike, -np.inf, ends.value)
    top = value.max(1, keepdims=True)
    reached = ends.converged & (value >= top - _same_height(top))
    best = xp.where(reached.any(1), reached.argmax(1), value.argmax(1))
    lower = xp.where(ends.converged & ~reached, value, -np.inf)
    margin = top[:, 0] - lower.max(1)
    rival = ends.links[sets, xp.where(margin < np.inf, lower.argmax(1), best)]
    counts = tried, reached.sum(1), ends.unbounded.sum(1)
    return Found(take(ends, (sets, best)), ends.value[:, 0] > -np.inf, *counts, margin, rival)


def _same_height(value: Array) -> Array:
    return SAME_HEIGHT + _ROUNDINGS * epsilon() * namespace(value).abs(value)
