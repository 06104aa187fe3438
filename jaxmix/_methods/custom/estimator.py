"""Maximum likelihood for a function that the user wrote."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxmix._engine.covariance import inverse_information
from jaxmix._engine.estimator import Estimate, Group, Profiled, Resampled, is_solved, static
from jaxmix._engine.likelihood import Autodiff, Surface
from jaxmix._engine.route import Demand, Route, cpu, host
from jaxmix._methods.custom import verdict
from jaxmix._methods.custom.likelihood import Model, Stack
from jaxmix._methods.custom.links import pieces, to_links
from jaxmix._methods.custom.padding import padded
from jaxmix._methods.custom.program import Program, Source, form_of, freeze
from jaxmix._methods.custom.rows import NEEDS_ROWS, Problem, Rows, pose
from jaxmix._methods.custom.search import search
from jaxmix._model.arrays import Array, Flag, constant, stacked, take
from jaxmix._model.constraints import Params, Space
from jaxmix._model.slips import SHARES, are_shares
from jaxmix._model.status import Status

_PASSES = 200  # that a default search takes, for the choice of a device
_CHANGED = 1e-4  # a log-likelihood that has moved by more, beyond rounding, is another function's

_ADVICE = {
    Status.NOT_CONVERGED: (
        "The search stopped before it reached a peak. Try another init or more starts (n_init=). "
        "Check that log_prob is smooth, that its derivatives are true and lose no digits, and "
        "that bounds= keeps it where it is defined."
    ),
    Status.UNBOUNDED: (
        "The likelihood grows without limit, as when a spread shrinks onto points that are fitted "
        "exactly. Bound or fix that parameter, and check the sign and the terms of log_prob. Or a "
        "peak is narrower than rounding: write None for a very far bound, and centre the data."
    ),
    Status.BOUNDARY: (
        "A parameter is on its bound or runs off to infinity, as slopes do for separated data, so "
        "it has no standard error. Use confint(method='profile') for a one-sided interval."
    ),
    Status.SINGULAR: (
        "The likelihood is flat in some direction, or has a kink: its curvature does not determine "
        "every parameter. Remove a redundant one, or hold it with fixed=."
    ),
    Status.WEAKLY_IDENTIFIED: (
        "The curvature at the peak says little about some parameters, so their standard errors "
        "would mislead. Use confint(method='profile'), whose ends may be open."
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Custom(Resampled[Rows, Any], Profiled[Rows, Any]):
    """Its inputs are a `Problem`; under a trace, that and its `Program`."""

    init: Params
    start: Params  # `init`, or in a refit the estimate
    held: Params
    closure: Any  # any traced values that log_prob closes over, which make the whole call traced
    source: Source = static()
    parameters: Space = static()
    n_init: int | None = static()
    seed: int = static()

    Extras = verdict.Extras

    @property
    def space(self) -> Space:
        return self.parameters

    def advice(self, status: Status) -> str:
        return _ADVICE.get(status, status.message)

    def convert(self, data: object) -> Rows:
        if not isinstance(data, Rows):  # a batch keeps the error of a set that it could not read
            raise ValueError(str(data or "the data could not be read"))
        return data

    def slips(self, data: object) -> Iterable[tuple[Flag, str]]:
        if isinstance(data, Rows):
            for weights in (data.weights, getattr(data.data, "weights", None)):
                if isinstance(weights, np.ndarray) and weights.size:
                    yield np.array([are_shares(own) for own in np.atleast_2d(weights)]), SHARES

    def model(self, data: object) -> Model:
        """The likelihood for concrete data of this shape."""
        return Model(self.source.program(self.space, data), self.held, self.space)

    def pose(self, data: Rows) -> Problem:
        """The problem for concrete data."""
        return pose(data, self.model(data.data).program.code.shape)

    def prepare(self, data: Rows) -> Problem:
        problem = self.pose(data)
        _check_start(self._stack(stacked(problem)), to_links(self.space, self.start))
        return problem

    def prepare_many(self, datasets: Sequence[object]) -> Iterator[Group]:
        sets = {i: data for i, data in enumerate(datasets) if isinstance(data, Rows)}
        self.source.require()
        problems = dict(padded(sets, self.model, to_links(self.space, self.start)))
        groups: dict[Hashable, list[int]] = {}
        for index, rows in sets.items():
            with contextlib.suppress(ValueError):
                problems[index] = problems.get(index) or self.pose(rows)
                groups.setdefault(form_of(problems[index]), []).append(index)
        for members in groups.values():
            inputs = jax.tree.map(lambda *a: np.stack(a), *(problems[i] for i in members))
            yield Group(np.array(members), inputs)

    def trace(self, data: Rows) -> tuple[Program, Problem]:
        program = freeze(self.source.require(), self.space, data.data)
        return program, pose(data, program.code.shape)

    def solve(self, inputs: tuple[Program, Problem], differentiable: bool) -> Estimate:
        model, problems = Model(inputs[0], self.held, self.space), take(inputs[1], None)
        return take(self._solve(Stack(model, problems), problems.n_obs, differentiable), 0)

    def solve_many(self, inputs: Problem, demand: Demand) -> Estimate:
        numbers = sum(leaf[0].size for leaf in jax.tree.leaves(inputs))
        route = demand.route(_PASSES * numbers)
        return self._solve(self._stack(inputs, route), inputs.n_obs, False)

    def surface(self, inputs: Problem, estimates: Estimate) -> Surface:
        self.check_unchanged(inputs, estimates)
        surface = Autodiff(self.model(take(inputs.data, 0)), inputs, estimates)
        rival = estimates.extras.rival
        surface.peaks = np.stack([np.zeros_like(rival), rival], 1)
        return surface

    def frequencies(self, data: Rows) -> np.ndarray:
        return np.asarray(self._posed_rows(data).weights)

    def reweight(self, data: Rows, weights: Array) -> Rows:
        return Rows(self._posed_rows(data).data, weights)

    def simulate(self, estimate: Estimate, data: Rows, rng: np.random.Generator) -> Iterator[Rows]:
        raise ValueError(
            "a parametric bootstrap draws from the model, which log_prob cannot do; leave out "
            "parametric=True, or simulate the data sets yourself and pass them to maximize_many"
        )

    def restart(self, params: Params) -> Self:
        return dataclasses.replace(self, start=params, n_init=1)

    def influence(self, estimate: Estimate, data: Rows) -> Array:
        problem, (links, axes) = self.pose(data), (estimate.extras.links, estimate.extras.axes)
        if not links.size:
            return np.zeros((self.space.varies.size, problem.weights.size))
        stack, only = self._stack(stacked(problem)), np.zeros(1, int)
        inverse = inverse_information(stack.local(only, links[None], axes[None]))
        _, jacobian = stack.natural(links[None], axes[None])
        return (jacobian @ inverse)[0] @ np.asarray(_scores(stack.model, links, axes, problem))

    def check_unchanged(self, inputs: Problem, estimates: Estimate) -> None:
        """Refuse a function that no longer gives the log-likelihoods of these stacked fits."""
        owner, then = np.arange(len(estimates.loglik)), estimates.loglik
        now = self._stack(inputs).values(owner, estimates.extras.links[:, None])[:, 0]
        changed = is_solved(estimates.status) & ~np.isclose(now, then, 1e-12, _CHANGED)
        if changed.any():
            raise ValueError(
                f"log_prob is not the function that was fitted: it gives {now[changed][0]:.10g} at "
                f"the estimates, where the fit has {then[changed][0]:.10g}. If it or a value that "
                "it uses has changed, fit again"
            )

    def _posed_rows(self, data: Rows) -> Problem:
        with host():
            problem = self.pose(data)
        if not problem.weights.ndim:
            raise ValueError(f"the bootstrap and the sandwich need {NEEDS_ROWS}")
        return problem

    def _stack(self, problems: Problem, route: Route = Route()) -> Stack:  # noqa: B008
        return Stack.on(route.device or cpu(), self.model(take(problems.data, 0)), problems)

    def _solve(self, stack: Stack, n_obs: Array, differentiable: bool) -> Estimate:
        if not pieces(self.space).size:
            return verdict.conclude_held(stack, n_obs)
        start, home = (to_links(self.space, constant(p)) for p in (self.start, self.init))
        found = search(stack.steady(), constant(n_obs), start, home, self.n_init, self.seed)
        return verdict.conclude(stack, found, n_obs, differentiable)


_terms, _scores = jax.jit(Model.terms), jax.jit(Model.scores)


def _check_start(stack: Stack, links: Array) -> None:
    """Raise a ValueError unless the only data set has a finite value and derivatives at `links`."""
    only, finite = np.zeros(1, int), np.isfinite
    if links.size:
        here = stack.local(only, links[None], np.eye(links.size)[None])
        if all(finite(part).all() for part in here):
            return
    problem = take(stack.problems, 0)
    terms = np.asarray(_terms(stack.model, links, problem))
    if not finite(terms).all():
        bad = np.flatnonzero(~finite(terms))
        where = f" for {bad.size} of {terms.size} rows, first at position {bad[0]}" * terms.ndim
        value = "NaN" if np.isnan(terms.flat[bad[0]]) else terms.flat[bad[0]]
        has_gaps = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(problem.data))
        remedy = "choose an init at which the data are possible and nothing overflows"
        remedy = "the data have missing values, so remove those rows" if has_gaps else remedy
        raise ValueError(f"log_prob is {value} at the start (init){where}; {remedy}")
    if links.size:
        raise ValueError(
            "log_prob is finite at the start (init), but its derivatives are NaN or infinite. Move "
            "init off any kink, such as a root or a power of zero; and mask unsafe values before "
            "a function and not after it, since jnp.where does not shield derivatives. Nor does "
            "a weight of zero, so remove any row that is missing or impossible"
        )
