"""Damped Newton ascent, stopped on the predicted remaining gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.linear import solve_definite
from jaxmix._model.numerics import epsilon

MAX_STEPS = 300
_LONGEST_STEP = 3.0  # in any one unconstrained coordinate, while damping is on


class Local(NamedTuple):
    """An objective near one point."""

    value: Array
    gradient: Array
    information: Array  # minus the Hessian
    scale: Array  # a positive curvature for each coordinate, which shapes the damping


class Peak(NamedTuple):
    """Where an ascent ended."""

    x: Array
    local: Local
    gain: Array  # what Newton's model predicts is left
    converged: Array


class _State(NamedTuple):
    x: Array
    local: Local
    step: Array
    promised: Array  # the gain that the quadratic model predicts for `step`
    gain: Array  # the gain that it predicts in all
    damping: Array
    steps: Array
    done: Array


def tolerance() -> float:
    """The predicted gain in log-likelihood at which an ascent stops."""
    return 1e-12 if epsilon() < 1e-10 else 1e-5


def by_autodiff(objective: Callable[[Array], Array]) -> Callable[[Array], Local]:
    """`Local` for any pure function of an unconstrained vector."""

    def local(x: Array) -> Local:
        def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(objective)(x)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return Local(value, slope, -hessian, jnp.abs(jnp.diag(hessian)))

    return local


def select(condition: Array, a: Any, b: Any) -> Any:
    """`where` over two pytrees."""
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def newton(
    local: Callable[[Array], Local],
    start: Array,
    *,
    damping: Any = 0.1,
    abandon: Callable[[Array, Local, Array], Array] | None = None,
) -> Peak:
    """Climb from `start`. Coordinates should be of order one, and the values log-likelihoods.

    Each step solves (information + damping * scale) step = gradient, so that heavy damping
    gives the cautious steps of EM and none gives Newton's. A parameter that belongs on its
    boundary walks out until nothing is left to gain. `abandon(x, local, gain)` ends a useless
    ascent early. The loop has no derivative: see `implicit`.
    """
    size, eps = start.shape[0], epsilon()
    zero = jnp.zeros((), start.dtype)
    if size == 0:
        return Peak(start, local(start), zero, jnp.array(True))

    def advance(state: _State) -> _State:
        trial = state.x + state.step
        new = local(trial)
        noise = 64 * eps * (jnp.abs(new.value) + 1)
        rise = new.value - state.local.value
        accepted = (rise > -noise) & jnp.isfinite(new.information.sum() + new.gradient.sum())
        x, here = select(accepted, (trial, new), (state.x, state.local))
        ratio = (rise + noise) / (state.promised + noise)
        factor = jnp.where(ratio > 0.75, 0.1, jnp.where(ratio > 0.25, 0.6, 2.0))
        damping = jnp.where(state.steps == 0, 1.0, factor) * state.damping
        damping = jnp.where(accepted, damping, jnp.maximum(8 * state.damping, 1e-3))
        step, damping, promised, gain = _propose(here, damping)
        stuck = (
            (~accepted & (damping > 1e4)) | ~jnp.isfinite(here.value) | (state.steps >= MAX_STEPS)
        )
        at_floor = (gain < 1e4 * noise) & (gain > 0.9 * state.gain) & (rise < noise)
        done = (gain < tolerance()) | stuck | (at_floor & (state.steps > 8))
        if abandon is not None:
            done |= abandon(x, here, gain)
        return _State(x, here, step, promised, gain, damping, state.steps + 1, done)

    blank = jnp.zeros_like(start)
    nowhere = Local(zero - jnp.inf, blank, jnp.eye(size, dtype=start.dtype), blank)
    first = _State(start, nowhere, blank, zero, zero + jnp.inf, zero + damping, zero, zero > 0)
    end = lax.while_loop(lambda state: ~state.done, advance, first)
    # Rounding may stop an ascent short of the tolerance; what is left must still be negligible.
    enough = jnp.maximum(1e-5, 64 * eps * jnp.abs(end.local.value))
    steep = (end.local.gradient**2 / (end.local.scale + 1)).sum()
    left = jnp.where(jnp.isinf(end.gain) & (end.damping > 1e4), 1e4 * steep, end.gain)
    converged = (left < enough) & jnp.isfinite(end.local.value)
    polish = (end.gain < tolerance()) & (jnp.abs(end.step).max() < 1e-3)
    return Peak(end.x + jnp.where(polish, end.step, 0.0), end.local, end.gain, converged)


def _propose(here: Local, damping: Array) -> tuple[Array, Array, Array, Array]:
    """A step, its damping, the gain predicted for it, and the gain predicted without damping.

    The damping is raised until it outweighs any upward curvature; the last gain is then infinite.
    """
    size, eps = here.gradient.size, epsilon()
    unit = lax.rsqrt(here.scale + 1)
    matrix, slope = here.information * unit * unit[:, None], here.gradient * unit
    right = jnp.stack([slope, jnp.asarray(np.sin(1.0 + np.arange(size) ** 2), slope.dtype)], 1)
    flat = eps**0.45  # upward curvature below this is the rounding error of a flat ridge

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        shift = state[0]
        shifts = np.array([8 * eps, flat, 8 * eps, 8 * eps]) + shift * np.array([0, 0, 0.6, 1])
        solved, definite = solve_definite(matrix + shifts[:, None, None] * np.eye(size), right)
        return jnp.maximum(3 * shift, flat), shift, solved, definite

    first = damping, damping, jnp.zeros((4, size, 2), slope.dtype), jnp.zeros(4, dtype=bool)
    _, damping, solved, definite = lax.while_loop(
        lambda s: ~s[3][2] & (s[1] < 1e12), attempt, first
    )
    gains = 0.5 * (solved[:, :, 0] * slope).sum(1)
    gain = jnp.where(definite[0], gains[0], jnp.where(definite[1], gains[1], jnp.inf))
    # On a saddle the gradient vanishes. The second solution leans along the upward curvature.
    saddle = ~definite[1] & (gains[3] < 1e3 * tolerance())
    move, lean = solved[3].T
    step = unit * (move + jnp.where(saddle, lean / jnp.abs(lean).max() / (2 + 1e3 * damping), 0))
    longest = _LONGEST_STEP + 1e-3 / jnp.maximum(damping, 1e-4)
    shrink = jnp.minimum(1.0, longest / jnp.abs(step).max())
    promised = shrink * (2 - shrink) * gains[3] + shrink**2 * damping * (move**2).sum() / 2
    return shrink * step, damping, promised, gain
