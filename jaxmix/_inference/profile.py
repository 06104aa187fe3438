"""Profile-likelihood intervals.

A stiff spring holds one parameter near a chosen value while the rest are maximised. Wherever
the spring settles is exactly on the profile, so one compiled program serves every parameter.
"""

import functools
from collections.abc import Callable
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
from jaxmix._model.constraints import Params, constrain, flatten

_OPEN_AFTER = 45.0  # unconstrained units travelled without a fall in the likelihood
_LOGIT_LIMIT = 25.0  # beyond this, a parameter with two bounds cannot be told from its bound
_MOST_TRIALS = 40
_SWEEPS = 3
# Where the likelihood is far from quadratic, the chi-square cut-off covers too seldom. Simulated
# mixtures need a fall of 3.32 in place of 1.92 for 95%: the deviate of 99%, over that of 95%.
CALIBRATION = critical_value(0.99) / critical_value(0.95)


class _Trial(NamedTuple):
    distance: Array  # of the spring's anchor from the estimate
    root: Array  # the square root of twice the fall in log-likelihood
    link: Array  # where the parameter settled
    x: Array
    start: Array  # for the next ascent


def applies(estimator: Estimator) -> bool:
    """Whether the estimator maximises a likelihood that can be profiled."""
    return type(estimator).likelihood is not Estimator.likelihood


def intervals(estimator: Estimator, estimate: Estimate, data: Any, z: float) -> Params:
    """An interval for each parameter; an end that the data leave open is its range's end."""
    _check(estimator)
    space = estimator.space
    with host():
        inputs = estimator.prepare(data)
        links = _ends(estimator, inputs, estimate, z)
        ends = space.unflatten(np.array(links))
        limits = {}
        for block in space.blocks:
            value = np.asarray(estimate.params[block.name])[..., None]
            found = np.asarray(constrain(ends[block.name], block.bounds))
            found = np.where([True, False], np.minimum(found, value), np.maximum(found, value))
            limits[block.name] = np.where(block.varies.reshape(value.shape), found, value)
    return limits


def curve_ends(
    estimator: Estimator, estimate: Estimate, data: Any, curve: Any, z: float
) -> Callable[[float], np.ndarray]:
    """The two ends of `curve(params, x)` as a function of x; `curve` is hashable and unbounded."""
    _check(estimator)
    with host():
        inputs = estimator.prepare(data)

    def ends(x: float) -> np.ndarray:
        with host():
            return np.array(_curve_ends(curve, estimator, inputs, estimate, np.array([x]), z))[0]

    return ends


def _check(estimator: Estimator) -> None:
    if not applies(estimator):
        raise ValueError(
            "this estimator does not maximise a likelihood, so it has no profile; "
            "use method='wald' or method='bootstrap'"
        )


@jax.jit
def _ends(estimator: Estimator, inputs: Any, estimate: Estimate, z: float) -> Array:
    """The two ends for every flattened parameter, on its unconstrained scale."""
    space, blocks = estimator.space, estimator.space.sorted_blocks
    varies = np.concatenate([block.varies for block in blocks])
    if not varies.any():
        return jnp.zeros((varies.size, 2))
    boxed = np.concatenate([np.full(b.varies.size, np.isfinite(b.bounds).all()) for b in blocks])
    inside = flatten(space.constrain(jnp.zeros(space.size), estimate.params))

    def links(params: Params, wanted: Array) -> Array:
        """The unwanted entries are kept off their bounds, where a link has no derivative."""
        wanted = varies & wanted[np.cumsum(varies) - 1]
        values = jnp.where(wanted, flatten(params), inside)
        return flatten(space.link(space.unflatten(values)))[varies]

    ends = _extremes(estimator, inputs, estimate, links, boxed[varies], z)
    return jnp.zeros((varies.size, 2)).at[np.flatnonzero(varies)].set(ends)


@functools.partial(jax.jit, static_argnums=0)
def _curve_ends(
    curve: Any, estimator: Estimator, inputs: Any, estimate: Estimate, x: Array, z: float
) -> Array:
    def links(params: Params, _: Array) -> Array:
        return curve(params, x)

    return _extremes(estimator, inputs, estimate, links, np.zeros(1, dtype=bool), z)


def _extremes(
    estimator: Estimator,
    inputs: Any,
    estimate: Estimate,
    links: Callable[[Params, Array], Array],
    boxed: np.ndarray,
    z: float,
) -> Array:
    """The least and the greatest of each entry of `links(params, wanted)` in the region.

    A ridge may bend so that one entry's walk goes where another's could not. Each end
    therefore sets out again from the most extreme point that any walk, or the search for the
    estimate, found inside the region.
    """
    likelihood, size = estimator.likelihood(inputs), boxed.size
    assert likelihood is not None
    indices, signs = np.repeat(np.arange(size), 2), np.tile([-1.0, 1.0], size)
    known = [estimate.params, *estimator.rivals(inputs, estimate)]
    peaks = jax.vmap(likelihood.unconstrain)(jax.tree.map(lambda *a: jnp.stack(a), *known))
    heights = lax.map(likelihood.value, peaks)
    best, top = peaks[0], heights[0]
    peaks = jnp.where((heights > top - z**2 / 2)[:, None], peaks, best)

    def walk(task: tuple[Array, ...]) -> tuple[Array, Array]:
        index, sign, is_boxed, origin, pending = task

        def link(x: Array) -> Array:
            return sign * links(likelihood.constrain(x), jnp.arange(size) == index)[index]

        return _walk(likelihood, link, origin, top, z, is_boxed, pending)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        ends, origins, pending, count = state
        found, points = lax.map(walk, (indices, signs, boxed[indices], origins, pending))
        ends = jnp.where(pending, jnp.maximum(found, ends), ends)
        points = jnp.concatenate([points, peaks])
        reach = jax.vmap(lambda x: links(likelihood.constrain(x), jnp.ones(size, bool)))(points)
        reach = jnp.nan_to_num(reach[:, indices] * signs, nan=-jnp.inf)
        slack = 1e-6 * jnp.abs(jnp.nan_to_num(ends - reach[-len(peaks)], posinf=0.0))
        return ends, points[reach.argmax(0)], reach.max(0) > ends + slack, count + 1

    count = indices.size
    first: Any
    first = jnp.full(count, -jnp.inf), jnp.tile(best, (count, 1)), jnp.ones(count, bool), 0
    ends = lax.while_loop(lambda s: s[2].any() & (s[3] < _SWEEPS), sweep, first)[0]
    return (ends * signs).reshape(-1, 2)


def _walk(
    likelihood: Likelihood,
    link: Callable[[Array], Array],
    origin: Array,
    top: Array,
    z: float,
    boxed: Array,
    pending: Array,
) -> tuple[Array, Array]:
    """Raise `link` until the likelihood has fallen far enough, then close in on that point.

    Returns the link there, and the last point inside.
    """

    def trial(distance: Array, x: Array, local: Local) -> _Trial:
        fall = top - local.value
        root = jnp.where(jnp.isnan(fall), jnp.inf, jnp.sqrt(2 * jnp.maximum(fall, 0)))
        # Pull in the coordinates that sit on a boundary, so that they can leave it.
        loose = jnp.where(jnp.abs(jnp.diag(local.information)) < 1e-3, jnp.clip(x, -6, 6), x)
        return _Trial(distance, root, link(x), x, loose)

    here = likelihood.local(origin)
    first = trial(jnp.zeros(()), origin, here)
    centre = jnp.where(boxed, jnp.clip(first.link, -_LOGIT_LIMIT, _LOGIT_LIMIT), first.link)
    slope = jax.grad(link)(first.start)
    curvature, axes = jnp.linalg.eigh(here.information)
    step = jnp.sqrt(((slope @ axes) ** 2 / (jnp.abs(curvature) + 1)).sum())
    farthest = jnp.where(boxed, _LOGIT_LIMIT - centre, _OPEN_AFTER * jnp.linalg.norm(slope))

    def settle(distance: Array, x: Array) -> _Trial:
        def spring(x: Array) -> Array:
            return -100 * ((link(x) - centre - distance) / step) ** 2

        pull = by_autodiff(spring)
        held = newton(lambda x: jax.tree.map(jnp.add, likelihood.local(x), pull(x)), x)
        return trial(distance, held.x, held.local._replace(value=held.local.value - spring(held.x)))

    def advance(state: tuple[_Trial, _Trial, Array]) -> tuple[_Trial, _Trial, Array]:
        inner, outer, count = state
        # Short strides keep each ascent on the ridge that leads from the estimate.
        stretch = jnp.clip(1.05 * z / (inner.root + 1e-9), 1.05, 2.0)
        outward = jnp.minimum(jnp.where(count == 0, step, stretch * inner.distance), farthest)
        share = (z - inner.root) / (outer.root - inner.root)
        share = jnp.where(count % 3 == 2, jnp.clip(share, 0.2, 0.8), jnp.clip(share, 1e-3, 0.999))
        between = inner.distance + share * (outer.distance - inner.distance)
        new = settle(jnp.where(jnp.isinf(outer.distance), outward, between), inner.start)
        return select(new.root < z, new, inner), select(new.root < z, outer, new), count + 1

    def goes_on(state: tuple[_Trial, _Trial, Array]) -> Array:
        inner, outer, count = state
        close = (outer.root - z) * (z - inner.root) < 1e-6
        return pending & ~close & (inner.distance < farthest) & (count < _MOST_TRIALS)

    first = first._replace(link=centre, root=jnp.minimum(first.root, z - 1e-9))
    beyond = first._replace(distance=jnp.array(jnp.inf), root=jnp.array(jnp.inf))
    inner, outer, _ = lax.while_loop(goes_on, advance, (first, beyond, jnp.array(0)))
    crossing = inner.link + (z - inner.root) / (outer.root - inner.root) * (outer.link - inner.link)
    return jnp.where(jnp.isinf(outer.root) | jnp.isnan(crossing), jnp.inf, crossing), inner.x
