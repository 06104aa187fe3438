"""Derivatives of a solution, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def attach(equations: Callable[[Array], Array], root: Array) -> Array:
    """Give `root` the derivatives, of any order, of a solution of `equations(x) = 0`.

    Find the root from inputs under `stop_gradient`, and let `equations` close over the live
    ones. The linear solve is dense and direct: iterative ones fail silently when the problem
    is ill-conditioned.
    """
    root = lax.stop_gradient(root)
    if root.size == 0:
        return root

    def solve(linear: Callable[[Array], Array], y: Array) -> Array:
        matrix = jax.jacfwd(linear)(y)
        # A coordinate that has left the equations altogether stays where it is.
        idle = jnp.abs(matrix).sum(1) == 0
        return jnp.linalg.solve(matrix + jnp.diag(idle.astype(y.dtype)), y)

    return lax.custom_root(equations, root, lambda _, x: x, solve)
