"""A likelihood as profiles and the curvature check see it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.lanes import one_by_one
from jaxmix._engine.newton import Local, by_autodiff
from jaxmix._engine.route import Route, cpu
from jaxmix._model.arrays import Array, join, take
from jaxmix._model.constraints import Params, Space

_POINTS_A_CALL = 16  # they share the work that a method does once for each data set


class Likelihood(NamedTuple):
    """A pure JAX log-likelihood of one unconstrained vector, and the map to parameters."""

    value: Callable[[Array], Array]
    local: Callable[[Array], Local]  # by_autodiff(value), unless something quicker is known
    constrain: Callable[[Array], Params]
    unconstrain: Callable[[Params], Array]


class Curve(Hashable, Protocol):
    """A hashable function of a fit's parameters and a point, on an unbounded scale."""

    def __call__(self, params: Params, at: Array, /) -> Array: ...


class Surface(Protocol):
    """The log-likelihoods of a stack of fits, on the host.

    Each method takes points x, of order one, and for each the index of the fit that owns it.
    If `local` and `link` are pure, as `Objective` says, often repeated profiles are compiled.
    """

    peaks: np.ndarray  # (fits, peaks, coordinates): each estimate, then any other known peaks
    evaluations: int  # that one point takes

    def value(self, x: Array, owner: Array) -> Array:
        """The log-likelihood."""

    @property
    def local(self) -> Callable[[Array, Array], Local]:
        """The same with its derivatives."""

    def params(self, x: Array, owner: Array) -> Params:
        """The parameters."""

    def slopes(self, x: Array, owner: Array) -> Array:
        """The Jacobian of the links of the flattened parameters."""

    @property
    def link(self) -> Callable[[Array, Array, Array], Local]:
        """For each point, one of those links by its index, with its derivatives."""

    def curve(self, x: Array, owner: Array, curve: Any, at: Array) -> Local:
        """A `Curve` at one place, with its derivatives."""


class HasLikelihood(Protocol):
    """An estimator that can give its likelihood as a pure JAX function."""

    @property
    def space(self) -> Space: ...

    def likelihood(self, inputs: Any, estimate: Any) -> Likelihood: ...


class Autodiff:
    """The `Surface` of any `Likelihood`, from small programs that are compiled as needed."""

    def __init__(self, estimator: HasLikelihood, inputs: object, estimates: Any) -> None:
        self._estimator, self._fits = estimator, (inputs, estimates)
        self.evaluations = 1  # each point is a call of its own, so any number may wait
        owner = np.arange(len(estimates.status))
        self.peaks = self._each(_locate, None, owner, estimates.params)[:, None]

    def value(self, x: Array, owner: Array) -> Array:
        return self._each(_value, None, owner, x)

    def local(self, x: Array, owner: Array) -> Local:
        return self._each(_local, None, owner, x)

    def params(self, x: Array, owner: Array) -> Params:
        return self._each(_params, None, owner, x)

    def slopes(self, x: Array, owner: Array) -> Array:
        return self._each(_slopes, None, owner, x)

    def link(self, x: Array, owner: Array, index: Array) -> Local:
        return self._each(_link, None, owner, (x, index))

    def curve(self, x: Array, owner: Array, curve: Curve, at: Array) -> Local:
        return self._each(_curve, curve, owner, (x, at))

    def _each(
        self, task: Callable[..., object], curve: Curve | None, owner: Array, points: object
    ) -> Any:
        route, function = Route(cpu(), _POINTS_A_CALL), _on_likelihood(task, curve)
        runs = np.split(np.arange(len(owner)), np.flatnonzero(np.diff(owner)) + 1)
        fits = ((self._estimator, *take(self._fits, owner[run[0]])) for run in runs)
        pairs = zip(fits, runs, strict=True)
        return join([one_by_one(function, fit, take(points, run), route) for fit, run in pairs])


@functools.lru_cache(maxsize=128)
def _on_likelihood(task: Callable[..., object], curve: Curve | None) -> Callable[..., object]:
    def function(fit: tuple[HasLikelihood, object, object], point: object) -> object:
        estimator, inputs, estimate = fit
        return task(estimator.likelihood(inputs, estimate), curve or estimator.space, point)

    return function


def _locate(likelihood: Likelihood, _: Space, params: Params) -> Array:
    return likelihood.unconstrain(params)


def _value(likelihood: Likelihood, _: Space, x: Array) -> Array:
    return likelihood.value(x)


def _local(likelihood: Likelihood, _: Space, x: Array) -> Local:
    return likelihood.local(x)


def _params(likelihood: Likelihood, _: Space, x: Array) -> Params:
    return likelihood.constrain(x)


def _slopes(likelihood: Likelihood, space: Space, x: Array) -> Array:
    return jax.jacfwd(lambda x: space.flatten(space.link(likelihood.constrain(x))))(x)


def _link(likelihood: Likelihood, space: Space, point: tuple[Array, Array]) -> Local:
    x, index = point
    # The other entries are kept off their bounds, where a link has no derivative.
    inside = np.concatenate([np.full(b.is_free.size, b.middle) for b in space.sorted_blocks])

    def link(x: Array) -> Array:
        flat = space.flatten(likelihood.constrain(x))
        flat = jnp.where(np.arange(inside.size) == index, flat, inside)
        return space.flatten(space.link(space.unflatten(flat)))[index]

    return by_autodiff(link)(x)


def _curve(likelihood: Likelihood, curve: Curve, point: tuple[Array, Array]) -> Local:
    x, at = point
    return by_autodiff(lambda x: curve(likelihood.constrain(x), at[None])[0])(x)
