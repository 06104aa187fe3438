"""Small symmetric linear systems.

Elimination is written out for small matrices: a call to LAPACK would cost more than the
arithmetic, and would stop XLA from compiling a whole fit as one kernel.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

_SMALL = 32


def solve_definite(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Solutions for a stack of symmetric matrices, and which of them are positive definite."""
    right = jnp.broadcast_to(right, (len(matrices), *right.shape))
    if matrices.shape[-1] <= _SMALL:
        return _eliminate(matrices, right)
    factors = jnp.linalg.cholesky(matrices)
    return jax.scipy.linalg.cho_solve((factors, True), right), ~jnp.isnan(factors[:, -1, -1])


@jax.custom_jvp
def invert(matrix: Array) -> Array:
    """The inverse of a symmetric matrix that is positive definite, or nearly so."""
    if not matrix.size:
        return matrix
    if len(matrix) > _SMALL:
        return jnp.linalg.inv(matrix)
    return _eliminate(matrix[None], jnp.eye(len(matrix), dtype=matrix.dtype)[None])[0][0]


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def _eliminate(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination without pivoting, and whether every pivot was positive."""
    count, size = matrices.shape[:2]

    def clear(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, positive = state
        row = lax.dynamic_slice_in_dim(table, i, 1, 1, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(table, i, 1, 2, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, i, 1, 2, allow_negative_indices=False)
        row /= pivot
        table = jnp.where((jnp.arange(size) == i)[:, None], row, table - column * row)
        return table, positive & (pivot[:, 0, 0] > 0)

    start = jnp.concatenate([matrices, right], 2), jnp.ones(count, dtype=bool)
    table, positive = lax.fori_loop(0, size, clear, start)
    return table[:, :, size:], positive
