"""The one maximiser, for any pure log-likelihood with constrained parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.newton import Local, Peak, newton
from jaxmix._model.constraints import Params

SOLVERS = ("newton", "lbfgs")


class Likelihood(NamedTuple):
    """A log-likelihood in unconstrained coordinates of order one, and the map to parameters."""

    value: Callable[[Array], Array]
    local: Callable[[Array], Local]  # by_autodiff(value), unless something quicker is known
    constrain: Callable[[Array], Params]
    unconstrain: Callable[[Params], Array]


def check_solver(solver: str) -> str:
    """Return `solver` if it is known."""
    if solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}; it must be one of {SOLVERS}")
    return solver


def climb(likelihood: Likelihood, start: Array, solver: str = "newton", **options: Any) -> Peak:
    """Ascend from one start. Newton's test judges, and if need be finishes, L-BFGS's answer."""
    if solver == "lbfgs" and start.size:
        start = lbfgs(jax.value_and_grad(likelihood.value), start)
        options["damping"] = 1e-6
    return newton(likelihood.local, start, **options)
