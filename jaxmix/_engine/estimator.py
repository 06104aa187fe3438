"""The contracts between a method and the engine, and the estimate that they yield.

A method is an `Estimator`. It is also `Resampled`, `Profiled` or `Exchangeable` where those
apply, and inference is written once against them.
"""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxmix._engine.lanes import one_by_one
from jaxmix._engine.likelihood import Autodiff, Likelihood, Surface
from jaxmix._engine.route import WORTH_COMPILING, Demand
from jaxmix._model.arrays import Array, Flag, diagonal, namespace, select
from jaxmix._model.constraints import Params, Space, flatten
from jaxmix._model.status import UNSOLVED, Status

DataT = TypeVar("DataT")  # one data set of a method, once converted
InputsT = TypeVar("InputsT")  # that data set as the method solves it
Replicates = tuple[Params, Params]  # the parameters and the errors of stacked refits

# The work of a method that solves one data set at a time: so many evaluations for each number in
# its inputs, and an overhead under which NumPy fits a couple of hundred sets in a compilation.
_PER_NUMBER, _PER_SET = 12, WORTH_COMPILING / 200


class Estimate(NamedTuple):
    """What every estimator computes. In a batch, each array has a leading axis."""

    params: Params
    stderr: Params
    cov: Array
    loglik: Array
    status: Array
    n_obs: Array
    extras: Any  # the estimator's own `Extras`; None in a batch whose every set was bad


class NoExtras(NamedTuple):
    """The extras of an estimator that has none."""


class Group(NamedTuple):
    """Data sets that run through one compiled program: their positions and stacked inputs."""

    members: np.ndarray
    inputs: Any


def static(default: object = dataclasses.MISSING) -> Any:
    """Mark an estimator's field as part of the compiled program and not one of its inputs."""
    return dataclasses.field(default=default, metadata={"static": True})


class Reader(Generic[DataT, InputsT]):
    """How a method reads its data.

    `data` is one data set as the user sees it, a pytree with one row per observation. `inputs`
    is that data set as the method solves it.
    """

    def convert(self, data: Any) -> DataT:
        """The user's input, concrete or traced, as one data set."""
        raise NotImplementedError

    def prepare(self, data: DataT) -> InputsT:
        """Padded NumPy inputs from concrete data; a ValueError if they cannot be fitted."""
        raise NotImplementedError

    def trace(self, data: DataT) -> InputsT:
        """Inputs from traced data, in pure JAX; `solve` reports bad data as INVALID_DATA."""
        raise NotImplementedError

    def slips(self, data: object) -> Iterable[tuple[Flag, str]]:
        """Likely mistakes in concrete data that can still be fitted, each with its warning.

        `data` is a data set, converted or not, or stacked ones, which get a verdict each.
        """
        return ()

    def prepare_many(self, datasets: Sequence[object]) -> Iterator[Group]:
        """Inputs for the data sets that can be fitted, grouped by shape."""
        groups: dict[Hashable, list[tuple[int, object]]] = {}
        inputs: Any
        for index, data in enumerate(datasets):
            try:
                inputs = self.prepare(self.convert(data))
            except ValueError:
                continue
            groups.setdefault(signature(inputs), []).append((index, inputs))
        for group in groups.values():
            members, inputs = zip(*group, strict=True)
            yield Group(np.array(members), jax.tree.map(lambda *a: np.stack(a), *inputs))


class Estimator(Reader[DataT, InputsT]):
    """A method with its options: a frozen dataclass, registered as a pytree."""

    Extras: ClassVar[Any] = NoExtras  # a NamedTuple of the arrays that are special to the method

    @property
    def space(self) -> Space:
        """The parameters: names, shapes, ranges and which of them are free."""
        raise NotImplementedError

    def solve(self, inputs: InputsT, differentiable: bool) -> Estimate:
        """The pure estimator, in NumPy or in JAX as its inputs are; with derivatives if asked."""
        raise NotImplementedError

    def solve_many(self, inputs: InputsT, demand: Demand) -> Estimate:
        """NumPy estimates for stacked inputs."""
        numbers = sum(leaf[0].size for leaf in jax.tree.leaves(inputs))
        return one_by_one(_solve, self, inputs, demand.route(_PER_NUMBER * numbers + _PER_SET))

    def finish(self, estimate: Estimate, data: DataT) -> Estimate:
        """Host work on one fit, such as removing the padding from its extras."""
        return estimate

    def advice(self, status: Status) -> str:
        """The cause of a status and its remedy, as they apply to this method."""
        return status.message


class Resampled(Estimator[DataT, InputsT]):
    """A method that can be bootstrapped, and has sandwich errors."""

    def frequencies(self, data: DataT) -> np.ndarray:
        """The weight of each row."""
        raise NotImplementedError

    def reweight(self, data: DataT, weights: Array) -> DataT:
        """The same rows with other weights, which may be traced."""
        raise NotImplementedError

    def strata(self, data: DataT) -> np.ndarray:
        """For each row, a code for its sample; the design fixes the size of each sample."""
        return np.zeros(self.frequencies(data).shape, dtype=int)

    def simulate(
        self, estimate: Estimate, data: DataT, rng: np.random.Generator
    ) -> Iterator[DataT]:
        """Endless data sets drawn from the fitted model, under the design of `data`."""
        raise NotImplementedError

    def restart(self, params: Params) -> Self:
        """This estimator started from `params`, so that a refit tracks the same solution."""
        return self

    def influence(self, estimate: Estimate, data: DataT) -> Array:
        """The derivative of the flattened parameters in the weight of each row, on the host."""
        weights = np.asarray(self.frequencies(data), float)
        return _influence(self.restart(estimate.params), data, weights)


class Profiled(Estimator[DataT, InputsT]):
    """A method that maximises a true likelihood. It defines either of these two."""

    def likelihood(self, inputs: InputsT, estimate: Estimate) -> Likelihood:
        """The likelihood of one fit, in pure JAX."""
        raise NotImplementedError

    def surface(self, inputs: InputsT, estimates: Estimate) -> Surface:
        """The likelihoods of stacked fits."""
        return Autodiff(self, inputs, estimates)


class Exchangeable(Estimator[DataT, InputsT]):
    """A method whose components may swap places from one refit to the next."""

    def align(self, replicates: Replicates, estimate: Estimate) -> Replicates:
        """Refits relabelled to match `estimate`."""
        raise NotImplementedError


@jax.jit
@functools.partial(jax.jacrev, argnums=2)
def _influence(estimator: Resampled, data: object, weights: Array) -> Array:
    inputs = estimator.trace(estimator.reweight(data, weights))
    return flatten(estimator.solve(inputs, True).params)


def _solve(estimator: Estimator[DataT, InputsT], inputs: InputsT) -> Estimate:
    return estimator.solve(inputs, False)


def signature(inputs: object) -> Hashable:
    """What decides whether two inputs can share a compiled program."""
    leaves, structure = jax.tree.flatten(inputs)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def is_solved(status: Array) -> Array:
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
    extras: tuple[object, ...] = NoExtras(),  # noqa: B008
) -> Estimate:
    """An estimate, or a stack of them, in which whatever cannot be trusted is NaN.

    Any status but OK and UNRESOLVED removes the standard errors: those marked `doubtful`, or all
    of them. Held parameters keep an error of zero. Bad data and missing roots remove the
    estimates too.
    """

    def has_errors(status: Array) -> Array:
        return (status == Status.OK.value) | (status == Status.UNRESOLVED.value)

    xp, free, variance = namespace(cov, loglik, status), space.varies, diagonal(cov)
    broken = ~(xp.isfinite(loglik) & xp.isfinite(space.flatten(params)).all(-1))
    failed = (is_solved(status) & xp.isnan(loglik)) | (has_errors(status) & broken)
    status = xp.where(failed, Status.NOT_CONVERGED.value, status)
    unusable = free & ~((variance >= 0) & (variance < np.inf))
    status = xp.where(has_errors(status) & unusable.any(-1), Status.SINGULAR.value, status)
    marked = True if doubtful is None else doubtful | unusable | ~doubtful.any(-1, keepdims=True)
    void = (status == Status.INVALID_DATA.value) | (status == Status.NO_SOLUTION.value)
    lost = ~has_errors(status[..., None]) & (marked | ~is_solved(status[..., None])) & free
    lost |= void[..., None]
    positive = free & ~lost & (variance > 0)
    stderr = xp.where(positive, xp.sqrt(xp.where(positive, variance, 1.0)), 0.0)
    cov = xp.where(free & free[:, None], cov, 0.0)
    cov = xp.where(lost[..., None] | lost[..., None, :], np.nan, cov)
    params, loglik = jax.tree.map(lambda a: select(void, np.nan, a), (params, loglik))
    errors = space.unflatten(xp.where(lost, np.nan, stderr))
    return Estimate(params, errors, cov, loglik, status.astype(np.int32), n_obs, extras)
