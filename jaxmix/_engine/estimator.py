"""The contract between a method and the engine."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._engine.maximize import Likelihood
from jaxmix._model.constraints import Params, Space
from jaxmix._model.status import UNSOLVED, Status

Replicates = tuple[Params, Params]  # the parameters and the errors of stacked refits


class Estimate(NamedTuple):
    """What every estimator computes; `extras` holds the arrays that are special to one."""

    params: Params
    stderr: Params
    cov: Any
    loglik: Any
    status: Any
    n_obs: Any
    extras: dict[str, Any]


class Group(NamedTuple):
    """Data sets that run through one compiled program: their positions and stacked inputs."""

    members: np.ndarray
    inputs: Any


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark an estimator's field as part of the compiled program and not one of its inputs."""
    return dataclasses.field(default=default, metadata={"static": True})


class Estimator:
    """A method with its options: a frozen dataclass, registered as a pytree.

    `data` is one data set as the user sees it, a pytree with one row per observation. `inputs`
    is that data set as `solve` reads it. The engine supplies the host boundary and batches;
    the second group of methods lets inference be written once.
    """

    # Whether a fit is many tiny operations, so that a large batch gains from `as_one_kernel`.
    is_small: ClassVar[bool] = False

    @property
    def space(self) -> Space:
        """The parameters: names, shapes, ranges and which of them are free."""
        raise NotImplementedError

    def convert(self, data: Any) -> Any:
        """The user's input, concrete or traced, as one data set."""
        raise NotImplementedError

    def prepare(self, data: Any) -> Any:
        """Padded NumPy inputs from concrete data; a ValueError if they cannot be fitted."""
        raise NotImplementedError

    def trace(self, data: Any) -> Any:
        """Inputs from traced data, in pure JAX; `solve` reports bad data as INVALID_DATA."""
        raise NotImplementedError

    def solve(self, inputs: Any, differentiable: bool) -> Estimate:
        """The pure estimator. Derivatives are needed only if `differentiable`."""
        raise NotImplementedError

    def slips(self, data: Any) -> Iterable[tuple[Any, str]]:
        """Likely mistakes in concrete data that can still be fitted, each with its warning.

        `data` is a data set, converted or not, or stacked ones, which get a verdict each.
        """
        return ()

    def finish(self, estimate: Estimate, data: Any) -> Estimate:
        """Host work on one fit, such as removing the padding from its extras."""
        return estimate

    def prepare_many(self, datasets: Sequence[Any]) -> Iterator[Group]:
        """Inputs for the data sets that can be fitted, grouped by shape."""
        groups: dict[Any, list[tuple[int, Any]]] = {}
        for index, data in enumerate(datasets):
            try:
                inputs = self.prepare(self.convert(data))
            except ValueError:
                continue
            groups.setdefault(signature(inputs), []).append((index, inputs))
        for group in groups.values():
            members, inputs = zip(*group, strict=True)
            yield Group(np.array(members), jax.tree.map(lambda *a: np.stack(a), *inputs))

    def likelihood(self, inputs: Any) -> Likelihood | None:
        """The likelihood to profile; None if the estimator maximises no true likelihood."""
        return None

    def rivals(self, inputs: Any, estimate: Estimate) -> list[Params]:
        """Other peaks of the likelihood, which a confidence region may include."""
        return []

    def restart(self, params: Params) -> Self:
        """This estimator started from `params`, so that a refit tracks the same solution."""
        return self

    def settled(self, estimate: Estimate) -> Self:
        """This estimator with whatever its likelihood needs to know of `estimate`."""
        return self

    def align(self, replicates: Replicates, estimate: Estimate) -> Replicates:
        """Refits relabelled to match `estimate`."""
        return replicates

    def frequencies(self, data: Any) -> np.ndarray:
        """The weight of each row."""
        raise NotImplementedError

    def reweight(self, data: Any, weights: Any) -> Any:
        """The same rows with other weights, which may be traced."""
        raise NotImplementedError

    def strata(self, data: Any) -> np.ndarray:
        """For each row, a code for its sample; the design fixes the size of each sample."""
        return np.zeros(self.frequencies(data).shape, dtype=int)

    def simulate(self, estimate: Estimate, data: Any, rng: np.random.Generator) -> Iterator[Any]:
        """Endless data sets drawn from the fitted model, under the design of `data`."""
        raise NotImplementedError


def signature(inputs: Any) -> Any:
    """What decides whether two inputs can share a compiled program."""
    leaves, structure = jax.tree.flatten(inputs)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def is_solved(status: Any) -> Any:
    """Whether the returned point solves the estimator's problem."""
    solved: Any = True
    for failure in UNSOLVED:
        solved = solved & (status != failure.value)
    return solved


def report(
    space: Space,
    params: Params,
    cov: Array,
    loglik: Array,
    status: Array,
    n_obs: Array,
    *,
    doubtful: Array | None = None,
    extras: dict[str, Any] | None = None,
) -> Estimate:
    """An estimate in which whatever cannot be trusted is NaN.

    Any status but OK and UNRESOLVED removes the standard errors: those marked `doubtful`, or all
    of them. Held parameters keep an error of zero. Bad data and missing roots remove the
    estimates too.
    """

    def has_errors(status: Array) -> Array:
        return (status == Status.OK.value) | (status == Status.UNRESOLVED.value)

    broken = ~(jnp.isfinite(loglik) & jnp.isfinite(sum(p.sum() for p in params.values())))
    status = jnp.where(is_solved(status) & jnp.isnan(loglik), Status.NOT_CONVERGED.value, status)
    status = jnp.where(has_errors(status) & broken, Status.NOT_CONVERGED.value, status)
    variance = jnp.diag(cov)
    free = np.concatenate([block.varies for block in space.sorted_blocks])
    unusable = free & ~((variance >= 0) & (variance < jnp.inf))
    status = jnp.where(has_errors(status) & unusable.any(), Status.SINGULAR.value, status)
    marked = True if doubtful is None else doubtful | unusable | ~doubtful.any()
    void = (status == Status.INVALID_DATA.value) | (status == Status.NO_SOLUTION.value)
    lost = (~has_errors(status) & (marked | ~is_solved(status)) & free) | void
    positive = free & ~lost & (variance > 0)
    stderr = jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1.0)), 0.0)
    cov = jnp.where(lost | lost[:, None], jnp.nan, jnp.where(free & free[:, None], cov, 0.0))
    params, loglik = jax.tree.map(lambda a: jnp.where(void, jnp.nan, a), (params, loglik))
    errors = space.unflatten(jnp.where(lost, jnp.nan, stderr))
    return Estimate(params, errors, cov, loglik, status.astype(jnp.int32), n_obs, extras or {})
