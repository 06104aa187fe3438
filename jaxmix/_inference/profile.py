"""Profile-likelihood intervals.

A stiff spring holds one parameter near a chosen value while the rest are maximised. Wherever
the spring settles is exactly on the profile, so one compiled program serves every parameter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._engine.boundary import host
from jaxmix._engine.estimator import Estimate, Estimator
from jaxmix._engine.maximize import Likelihood
from jaxmix._engine.newton import Local, by_autodiff, newton, select
from jaxmix._inference.delta import critical_value
from jaxmix._model.constraints import Params, Space, constrain, flatten

_OPEN_AFTER = 45.0  # unconstrained units travelled without a fall in the likelihood
_LOGIT_LIMIT = 25.0  # beyond this, a parameter with two bounds cannot be told from its bound
_MOST_TRIALS = 40


class _Trial(NamedTuple):
    distance: Array  # of the spring's anchor from the estimate
    root: Array  # the square root of twice the fall in log-likelihood
    link: Array  # where the parameter settled
    x: Array


def applies(estimator: Estimator) -> bool:
    """Whether the estimator maximises a likelihood that can be profiled."""
    return type(estimator).likelihood is not Estimator.likelihood


def intervals(estimator: Estimator, estimate: Estimate, data: Any, level: float) -> Params:
    """An interval for each parameter; an end that the data leave open is its range's end."""
    if not applies(estimator):
        raise ValueError(
            "this estimator does not maximise a likelihood, so it has no profile; "
            "use method='wald' or method='bootstrap'"
        )
    space = estimator.space
    with host():
        inputs = estimator.prepare(data)
        links = _ends(estimator, inputs, estimate.params, critical_value(level))
        ends = space.unflatten(np.array(links))
        limits = {}
        for block in space.blocks:
            value = np.asarray(estimate.params[block.name])[..., None]
            found = np.asarray(constrain(ends[block.name], block.bounds))
            found = np.where([True, False], np.minimum(found, value), np.maximum(found, value))
            limits[block.name] = np.where(block.varies.reshape(value.shape), found, value)
    return limits


@jax.jit
def _ends(estimator: Estimator, inputs: Any, params: Params, z: float) -> Array:
    space = estimator.space
    likelihood = estimator.likelihood(inputs)
    assert likelihood is not None
    blocks = space.sorted_blocks
    varies = np.concatenate([block.varies for block in blocks])
    boxed = np.concatenate([np.full(b.varies.size, np.isfinite(b.bounds).all()) for b in blocks])
    x = likelihood.unconstrain(params)
    peak = likelihood.local(x)
    tasks = np.repeat(np.flatnonzero(varies), 2), np.tile([-1.0, 1.0], varies.sum())

    def end(task: tuple[Array, Array]) -> Array:
        index, sign = task
        return _one_end(likelihood, space, x, peak, index, sign, jnp.asarray(boxed)[index], z)

    found = lax.map(end, tasks).reshape(-1, 2) if varies.any() else 0.0
    return jnp.zeros((varies.size, 2)).at[np.flatnonzero(varies)].set(found)


def _one_end(
    likelihood: Likelihood,
    space: Space,
    best: Array,
    peak: Local,
    index: Array,
    sign: Array,
    boxed: Array,
    z: float,
) -> Array:
    """Walk outward until the likelihood has fallen far enough, then close in on that point."""

    def link(x: Array) -> Array:
        values = flatten(likelihood.constrain(x))
        chosen = jnp.arange(values.size) == index
        # Keep the other entries off their bounds, where their links have no derivative.
        safe = flatten(space.constrain(jnp.zeros(space.size), likelihood.constrain(best)))
        return flatten(space.link(space.unflatten(jnp.where(chosen, values, safe))))[index]

    def loosen(x: Array, local: Local) -> Array:
        """Pull in the coordinates that sit on a boundary, so that they can leave it."""
        return jnp.where(jnp.abs(jnp.diag(local.information)) < 1e-3, jnp.clip(x, -6, 6), x)

    start = loosen(best, peak)
    slope = jax.grad(link)(start)
    curvature, axes = jnp.linalg.eigh(peak.information)
    step = jnp.sqrt(((slope @ axes) ** 2 / (jnp.abs(curvature) + 1)).sum())
    centre = jnp.where(boxed, jnp.clip(link(best), -_LOGIT_LIMIT, _LOGIT_LIMIT), link(best))
    farthest = jnp.where(boxed, _LOGIT_LIMIT - sign * centre, _OPEN_AFTER * jnp.linalg.norm(slope))

    def settle(distance: Array, x: Array) -> _Trial:
        anchor = centre + sign * distance
        spring = by_autodiff(lambda x: -100 * ((link(x) - anchor) / step) ** 2)
        held = newton(lambda x: jax.tree.map(jnp.add, likelihood.local(x), spring(x)), x)
        fall = peak.value - held.local.value + spring(held.x).value
        root = jnp.where(jnp.isnan(fall), jnp.inf, jnp.sqrt(2 * jnp.maximum(fall, 0)))
        return _Trial(distance, root, link(held.x), loosen(held.x, held.local))

    def advance(state: tuple[_Trial, _Trial, Array]) -> tuple[_Trial, _Trial, Array]:
        inner, outer, count = state
        # Short strides keep each ascent on the ridge that leads from the estimate.
        stretch = jnp.clip(1.05 * z / (inner.root + 1e-9), 1.05, 2.0)
        outward = jnp.minimum(jnp.where(count == 0, step, stretch * inner.distance), farthest)
        share = (z - inner.root) / (outer.root - inner.root)
        share = jnp.where(count % 3 == 2, jnp.clip(share, 0.2, 0.8), jnp.clip(share, 1e-3, 0.999))
        between = inner.distance + share * (outer.distance - inner.distance)
        new = settle(jnp.where(jnp.isinf(outer.distance), outward, between), inner.x)
        return select(new.root < z, new, inner), select(new.root < z, outer, new), count + 1

    def goes_on(state: tuple[_Trial, _Trial, Array]) -> Array:
        inner, outer, count = state
        close = (outer.root - z) * (z - inner.root) < 1e-6
        return ~close & (inner.distance < farthest) & (count < _MOST_TRIALS)

    infinite = jnp.array(jnp.inf)
    first = _Trial(0 * centre, 0 * centre, centre, start), _Trial(infinite, infinite, centre, start)
    inner, outer, _ = lax.while_loop(goes_on, advance, (*first, jnp.array(0)))
    share = (z - inner.root) / (outer.root - inner.root)
    crossing = inner.link + share * (outer.link - inner.link)
    return jnp.where(jnp.isinf(outer.root) | jnp.isnan(crossing), sign * jnp.inf, crossing)
