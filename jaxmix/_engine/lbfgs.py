"""jaxopt's L-BFGS. jaxopt is no longer maintained, so it is used in this file alone."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmix._model.numerics import epsilon

SOLVERS = ("newton", "lbfgs")


def check_solver(solver: str) -> str:
    """Return `solver` if it is known."""
    if solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}; it must be one of {SOLVERS}")
    return solver


def lbfgs(objective: Callable[[Array], Array], start: Array) -> Array:
    """Where a quasi-Newton ascent from `start` ends. Newton's method then judges that point."""
    if not start.size:
        return start
    value_and_gradient = jax.value_and_grad(objective)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # its own notice, on import
        import jaxopt

    value, gradient = value_and_gradient(start)
    scale = 1 + jnp.abs(gradient).max()  # keeps the first step of order one

    def descent(x: Array) -> tuple[Array, Array]:
        new, slope = value_and_gradient(x)
        valid = jnp.isfinite(new + slope.sum())
        return jnp.where(valid, (value - new) / scale, 1e20), jnp.where(valid, -slope / scale, 0.0)

    solver = jaxopt.LBFGS(
        descent,
        value_and_grad=True,
        tol=epsilon() ** 0.45,
        maxiter=1000,
        linesearch="backtracking",
        stop_if_linesearch_fails=True,
        implicit_diff=False,
        unroll=False,
    )
    end = solver.run(start).params
    return jnp.where(value_and_gradient(end)[0] >= value, end, start)
