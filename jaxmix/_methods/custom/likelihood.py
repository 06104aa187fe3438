"""The user's log-likelihood as a function of the links, with its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmix._engine.estimator import Estimate, static
from jaxmix._engine.lanes import one_by_one
from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.newton import Local
from jaxmix._engine.route import Device, Route
from jaxmix._methods.custom.links import to_links, to_params
from jaxmix._methods.custom.program import Program
from jaxmix._methods.custom.rows import Problem
from jaxmix._model.arrays import Array, constant, take
from jaxmix._model.constraints import Params, Space

_AT_ONCE = 2**22  # rows times directions, which keeps each temporary to 32 MB
_JOBS_A_CALL = 1024  # a device takes fewer if its limits say so


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """The likelihood of any data set of one shape, in pure JAX."""

    program: Program
    held: Params
    space: Space = static()

    def params(self, links: Array) -> Params:
        """The parameters."""
        return to_params(self.space, links, self.held)

    def terms(self, links: Array, problem: Problem) -> Array:
        """What `log_prob` returns, except that a row of no weight is never impossible."""
        values = self.program(self.params(links), problem.data)
        return jnp.where((problem.weights != 0) | jnp.isfinite(values), values, 0.0)

    def loglik(self, links: Array, problem: Problem) -> Array:
        """The log-likelihood."""
        return (problem.weights * self.terms(links, problem)).sum()

    def local(self, links: Array, axes: Array, problem: Problem) -> Local:
        """The same with its derivatives along the rows of `axes`.

        Differentiating along them keeps digits that rotating the links' own Hessian would lose.
        """

        def along(axis: Array) -> Any:
            function = jax.value_and_grad(lambda links: self.loglik(links, problem))
            return jax.jvp(function, (links,), (axis,))

        (value, _), (gradient, bends) = _across(along, axes, problem)
        information = -(bends @ axes.T + axes @ bends.T) / 2
        # Where there is no curvature, the slope still lets the damping shorten a step.
        return Local(value[0], gradient, information, abs(jnp.diag(information)) + abs(gradient))

    def scores(self, links: Array, axes: Array, problem: Problem) -> Array:
        """The slope of each row along each axis."""

        def along(axis: Array) -> Array:
            return jax.jvp(lambda links: self.terms(links, problem), (links,), (axis,))[1]

        return _across(along, axes, problem)

    def likelihood(self, problem: Problem, estimate: Estimate) -> Likelihood:
        """The likelihood in the chart of a finished fit. It is level where there is only noise."""
        centre, axes = estimate.extras.links, estimate.extras.axes

        def live(x: Array) -> Array:
            return axes * (x * estimate.extras.noisy_side <= 0)[:, None]

        return Likelihood(
            lambda x: self.loglik(centre + x @ live(x), problem),
            lambda x: self.local(centre + x @ live(x), live(x), problem),
            lambda x: self.params(centre + x @ axes),
            lambda params: jnp.linalg.solve(axes.T, to_links(self.space, params) - centre),
        )


class Stack(NamedTuple):
    """The likelihoods of stacked data sets. Each job names the data set that owns it."""

    model: Model
    problems: Problem
    device: Device = None  # None under a trace

    @classmethod
    def on(cls, device: Device, model: Model, problems: Problem) -> "Stack":
        """Concrete data sets, sent to the device once."""
        if len(problems.n_obs) > 1:  # pad the stack, so that chunks share a program
            problems = Route(device, 2).place(problems)
        model, problems = jax.device_put((model, problems), device)
        return cls(model, problems, device)

    def steady(self) -> "Stack":
        """The same likelihoods, with no derivatives in the data or in what is held."""
        return Stack(constant(self.model), constant(self.problems), self.device)

    def values(self, owner: Array, links: Array) -> Array:
        """The log-likelihood at several points for each job."""
        return self._each(_values, owner, links)

    def local(self, owner: Array, links: Array, axes: Array) -> Local:
        """`Model.local` for each job."""
        return self._each(_local, owner, links, axes)

    def natural(self, links: Array, axes: Array) -> tuple[Params, Array]:
        """The parameters of each job, and the Jacobian of the flattened ones along its axes."""
        return self._each(_natural, links, axes)

    def _each(self, task: Callable[..., Any], *jobs: Array) -> Any:
        shared = self.model, self.problems
        if self.device is None:
            return jax.vmap(task, (None, 0))(shared, jobs)
        return one_by_one(task, shared, jobs, Route(self.device, _JOBS_A_CALL))


@jax.jit
def _values(shared: tuple[Model, Problem], job: tuple[Array, Array]) -> Array:
    model, problem = shared[0], take(shared[1], job[0])
    return _across(lambda links: model.loglik(links, problem), job[1], problem)


@jax.jit
def _local(shared: tuple[Model, Problem], job: tuple[Array, Array, Array]) -> Local:
    return shared[0].local(job[1], job[2], take(shared[1], job[0]))


@jax.jit
def _natural(shared: tuple[Model, Problem], job: tuple[Array, Array]) -> tuple[Params, Array]:
    model, (links, axes) = shared[0], job
    jacobian = jax.jacfwd(lambda links: model.space.flatten(model.params(links)))(links)
    return model.params(links), jacobian @ axes.T


def _across(function: Callable[[Array], Any], vectors: Array, problem: Problem) -> Any:
    """`vmap`, but a few vectors at a time if the data are long."""
    rows = max(leaf.shape[0] if leaf.ndim else 1 for leaf in jax.tree.leaves(problem))
    if len(vectors) * rows <= _AT_ONCE:
        return jax.vmap(function)(vectors)
    return lax.map(function, vectors, batch_size=max(1, _AT_ONCE // rows))
