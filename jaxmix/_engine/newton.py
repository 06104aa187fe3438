"""Damped Newton ascent, stopped on the predicted remaining gain.

Each step solves (information + damping * scale) step = gradient, so that heavy damping gives the
cautious steps of EM and none gives Newton's. A parameter that belongs on its boundary walks out
until nothing is left to gain. Coordinates should be of order one, and the values
log-likelihoods. Arrays may have leading axes, for many ascents side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.linear import Shifted
from jaxmix._model.arrays import Array, dot, namespace, repeat, select
from jaxmix._model.numerics import epsilon

CAUTIOUS, CONFIDENT = 0.1, 1e-6  # the first damping, from a rough start and from near the peak
SAME_HEIGHT = 1e-3  # log-likelihoods this close count as one optimum

_MOST_STEPS = 300  # ten times what a slow but sound ascent takes
_LONGEST_STEP = 3.0  # in any one coordinate; up to ten more are allowed as the damping fades
_ROUNDINGS = 64  # a log-likelihood is uncertain by so many units in its last place
_NEGLIGIBLE = 1e-5  # a gain that may be left when rounding stops an ascent short

# The damping follows the share of its promised gain that a step delivers (Marquardt, 1963).
_GOOD_STEP, _FAIR_STEP = 0.75, 0.25
_AFTER_GOOD, _AFTER_FAIR, _AFTER_POOR, _AFTER_FALL = 0.1, 0.6, 2.0, 8.0
_LEAST_AFTER_FALL = 1e-3  # less would not shorten the next step
_HOPELESS = 1e4  # damping under which a step that still falls shows that the model is no guide
_HEADROOM = 0.6  # the share of the damping that may go to outweigh upward curvature

# The predicted gain can be trusted once it is small. An ascent is then given up if it leads to
# within a tenth of that gain of a known peak, or if a hundred times the gain would set no record.
_NEAR_PEAK, _VERY_NEAR_PEAK = 0.3, 0.05


class Local(NamedTuple):
    """An objective near one point."""

    value: Array
    gradient: Array
    information: Array  # minus the Hessian
    scale: Array  # a positive curvature for each coordinate, which shapes the damping

    def plus(self, other: "Local", factor: Array | float = 1.0) -> "Local":
        """The sum with a multiple of another objective. What is subtracted adds no scale."""
        value, gradient, information = (self[i] + factor * other[i] for i in range(3))
        positive = namespace(factor).maximum(factor, 0)
        return Local(value, gradient, information, self.scale + positive * other.scale)


class Ascent(NamedTuple):
    """The state of an ascent, and what it is to achieve."""

    x: Array
    local: Local
    step: Array
    promised: Array  # the gain that the quadratic model predicts for `step`
    gain: Array  # the gain that it predicts in all
    damping: Array
    passes: Array  # evaluations of the objective so far
    done: Array
    owner: Array  # which of a stack of objectives this one climbs
    tolerance: Array  # the gain at which it stops
    patience: Array  # the passes after which it stops anyway
    record: Array  # it is given up if it cannot reach this value,
    known: Array  # or if it is heading for a peak of this one


class Peak(NamedTuple):
    """Where an ascent ended."""

    x: Array
    local: Local
    gain: Array  # what Newton's model predicts is left
    converged: Array


def tolerance() -> float:
    """The predicted gain in log-likelihood at which an ascent stops."""
    return 1e-12 if epsilon() < 1e-10 else 1e-5


def by_autodiff(objective: Callable[[Array], Array]) -> Callable[[Array], Local]:
    """`Local` for any pure JAX function of one unconstrained vector."""

    def local(x: Array) -> Local:
        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(objective)(x)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return Local(value, slope, -hessian, jnp.abs(jnp.diag(hessian)))

    return local


def newton(
    local: Callable[[Array], Local], start: Array, damping: Array | float = CAUTIOUS
) -> Peak:
    """Climb from `start`, in NumPy or in JAX as it is. There is no derivative: see `implicit`."""
    return peak_of(finish(lambda x, _: local(x), begin(start, damping), np.inf))


def begin(start: Array, damping: Array | float = CAUTIOUS, **goals: Array | float) -> Ascent:
    """Ascents that have yet to look at their starts; `goals` are any of the last six fields."""
    xp = namespace(start)
    blank, zero = xp.zeros_like(start), xp.zeros(start.shape[:-1], start.dtype)
    identity = blank[..., None] + np.eye(start.shape[-1], dtype=start.dtype)
    nowhere = Local(zero - np.inf, blank, identity, blank)
    usual = {"done": 0, "owner": 0, "tolerance": tolerance(), "patience": _MOST_STEPS}
    usual |= {"record": -np.inf, "known": -np.inf}
    done, owner, *aims = (zero + value for value in (usual | goals).values())
    first = start, nowhere, blank, zero, zero + np.inf, zero + damping, zero
    return Ascent(*first, done > 0, owner.astype(np.int32), *aims)


def finish(local: Callable[[Array, Array], Local], ascent: Ascent, limits: Array | float) -> Ascent:
    """Advance every ascent until the last is done; `local` takes points and their owners."""

    def step(old: Ascent) -> Ascent:
        new = advance(old, local(old.x + old.step, old.owner), limits)
        return new if old.done.size == 1 else select(old.done, old, new)

    return repeat(namespace(ascent.x), lambda state: ~state.done.all(), step, ascent)


def advance(state: Ascent, new: Local, limits: Array | float) -> Ascent:
    """Take the step if `new`, at its end, is no lower, and choose the next one.

    An ascent is given up once a coordinate is farther from zero than its entry of `limits`.
    """
    xp, passes = namespace(new.value), state.passes + 1
    if state.x.shape[-1] == 0:
        return state._replace(local=new, gain=0 * passes, passes=passes, done=passes > 0)
    noise = _ROUNDINGS * epsilon() * (xp.abs(new.value) + 1)
    rise = new.value - state.local.value
    finite = xp.isfinite((new.information.sum(-1) + new.gradient + new.scale).sum(-1))
    accepted = (rise > -noise) & finite
    x, here = state.x + state.step, new
    if xp is jnp or not accepted.all():
        x, here = select(accepted, (x, here), (state.x, state.local))
    delivered = (rise + noise) / (state.promised + noise)
    factor = xp.where(delivered > _FAIR_STEP, _AFTER_FAIR, _AFTER_POOR)
    factor = xp.where(passes == 1, 1.0, xp.where(delivered > _GOOD_STEP, _AFTER_GOOD, factor))
    after_fall = xp.maximum(_AFTER_FALL * state.damping, _LEAST_AFTER_FALL)
    step, promised, gain, damping = _propose(
        here, xp.where(accepted, factor * state.damping, after_fall)
    )
    stuck = (
        (~accepted & (damping > _HOPELESS)) | ~xp.isfinite(here.value) | (passes > state.patience)
    )
    # After the first few steps, a tiny gain that no longer shrinks is rounding error.
    stalled = (gain < 1e4 * noise) & (gain > 0.9 * state.gain) & (rise < noise) & (passes > 9)
    beaten = (gain < _VERY_NEAR_PEAK) & (here.value + 100 * gain < state.record - SAME_HEIGHT)
    futile = beaten | heads_for(state.known, here.value, gain) | (xp.abs(x) > limits).any(-1)
    done = (gain < state.tolerance) | stuck | stalled | futile
    goals = state.owner, state.tolerance, state.patience, state.record, state.known
    return Ascent(x, here, step, promised, gain, damping, passes, done, *goals)


def heads_for(height: Array, value: Array, gain: Array) -> Array:
    """Whether an ascent at `value` is about to reach a peak of this height.

    Towards a boundary the objective nears its limit as -exp(-x), which gains twice the prediction.
    """
    inside, on_boundary = (abs(value + times * gain - height) < 0.1 * gain for times in (1, 2))
    return ((gain < _NEAR_PEAK) & inside) | ((gain < _VERY_NEAR_PEAK) & on_boundary)


def peak_of(end: Ascent) -> Peak:
    """Judge finished ascents, and take the last step, which needs no check."""
    xp, here = namespace(end.x), end.local
    enough = xp.maximum(_NEGLIGIBLE, _ROUNDINGS * epsilon() * xp.abs(here.value))
    # With no model to predict the gain, the gradient itself must have vanished.
    steepness = _HOPELESS * (here.gradient**2 / (here.scale + 1)).sum(-1)
    left = xp.where(xp.isinf(end.gain) & (end.damping > _HOPELESS), steepness, end.gain)
    # On a flat ridge even a step that gains nothing may be long, and is not taken blindly.
    is_short = xp.abs(end.step).max(-1, initial=0) < xp.sqrt(end.tolerance).clip(1e-3)
    x = select((end.gain < end.tolerance) & is_short, end.x + end.step, end.x)
    return Peak(x, here, end.gain, (left < enough) & xp.isfinite(here.value))


def _propose(here: Local, damping: Array) -> tuple[Array, Array, Array, Array]:
    """A step, the gains predicted for it and without damping, and the damping that it used.

    The damping is raised until it outweighs any upward curvature; the full gain is then infinite.
    """
    xp, size = namespace(here.value), here.gradient.shape[-1]
    ridge = 8 * epsilon()  # keeps a direction with no curvature at all solvable
    flat = epsilon() ** 0.45  # upward curvature below this is the rounding error of a flat ridge
    unit = 1 / xp.sqrt(here.scale + 1)
    system = Shifted(here.information * unit[..., None] * unit[..., None, :])
    slope = here.gradient * unit

    def raised(state: tuple[Array, Array]) -> tuple[Array, Array]:
        enough = system.is_definite(ridge + _HEADROOM * state[0]) | ~(state[0] < _HOPELESS**3)
        return xp.where(enough, state[0], xp.maximum(3 * state[0], flat)), enough

    damping, _ = repeat(xp, lambda state: ~state[1].all(), raised, (damping, damping < 0))
    # On a saddle the gradient vanishes. An arbitrary second side leans along the upward curvature.
    right = slope[..., None] * np.array([1, 0]) + np.sin(1.0 + np.arange(size) ** 2)[:, None] * [
        0,
        1,
    ]
    shifts = xp.stack([ridge + 0 * damping, flat + 0 * damping, ridge + damping])
    solved, definite = system.solve(shifts, right)
    plain, level, damped = 0.5 * dot(solved[..., 0], slope)
    gain = xp.where(definite[0], plain, xp.where(definite[1], level, np.inf))
    move, lean = solved[2, ..., 0], solved[2, ..., 1]
    on_saddle = ~definite[1] & (damped < 1e3 * tolerance())
    push = xp.where(on_saddle, 1 / (xp.abs(lean).max(-1) * (2 + 1e3 * damping)), 0.0)
    step = unit * (move + push[..., None] * lean)
    longest = _LONGEST_STEP + 1e-3 / xp.maximum(damping, 1e-4)
    shrink = xp.minimum(1.0, longest / xp.abs(step).max(-1))
    promised = shrink * (2 - shrink) * damped + shrink**2 * damping * dot(move, move) / 2
    return shrink[..., None] * step, promised, gain, damping
