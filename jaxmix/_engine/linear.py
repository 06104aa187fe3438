"""Stacks of small symmetric linear systems.

Under JAX, elimination is written out, with the stack on the last axis so that it vectorises: a
call to LAPACK for each matrix would cost ten times the arithmetic.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._model.arrays import Array, namespace

_SMALL = 32  # rows of a matrix, beyond which LAPACK's blocked routines are the quicker

_TINY = 8  # up to which elimination entry by entry, one fused operation, is quick to compile


class Shifted:
    """The systems (matrix + shift * I) x = right, for many shifts of the same matrices."""

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        # In NumPy each call costs more than its arithmetic, and one decomposition serves all.
        self.spectrum = np.linalg.eigh(matrices) if namespace(matrices) is np else None

    def is_definite(self, shift: Array) -> Array:
        """Whether each matrix is positive definite after its shift."""
        if self.spectrum is not None:
            return self.spectrum.eigenvalues[..., 0] + shift > 0
        if self.matrices.shape[-1] <= _TINY:
            return _has_positive_pivots(self.matrices, shift)
        return self.solve(shift, jnp.zeros((*self.matrices.shape[:-1], 0)))[1]

    def solve(self, shifts: Array, right: Array) -> tuple[Array, Array]:
        """The solutions, and `is_definite`. The shifts may have an extra first axis."""
        if self.spectrum is not None:
            values, axes = self.spectrum
            values = values + shifts[..., None]
            return axes @ (axes.mT @ right / values[..., None]), values[..., 0] > 0
        size = self.matrices.shape[-1]
        if size <= _SMALL:
            return _eliminate(self.matrices, shifts, right)
        matrices = self.matrices + shifts[..., None, None] * np.eye(size, dtype=self.matrices.dtype)
        right = jnp.broadcast_to(right, (*matrices.shape[:-1], right.shape[-1]))
        factors = jnp.linalg.cholesky(matrices)
        solved = jax.scipy.linalg.cho_solve((factors, True), right) if right.size else right
        return solved, ~jnp.isnan(factors[..., -1, -1])


def invert(matrices: Array) -> Array:
    """Inverses of symmetric matrices that are positive definite, or nearly; NaN if singular."""
    if namespace(matrices) is jnp:
        return _invert(matrices)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # NumPy gives up on the whole stack
        singular = np.linalg.slogdet(matrices).sign == 0
        return np.linalg.inv(np.where(singular[..., None, None], np.nan, matrices))


@jax.custom_jvp
def _invert(matrices: Array) -> Array:
    size = matrices.shape[-1]
    if not 0 < size <= _SMALL:
        return jnp.linalg.inv(matrices) if size else matrices
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype), matrices.shape)
    return _eliminate(matrices, jnp.zeros(matrices.shape[:-2], matrices.dtype), identity)[0]


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    # This rule is traced later, under the caller's own precision.
    half = jnp.matmul(inverse, tangents[0], precision="highest")
    return inverse, -jnp.matmul(half, inverse, precision="highest")


@jax.jit
def _has_positive_pivots(matrices: Array, shift: Array) -> Array:
    size, positive = matrices.shape[-1], shift == shift
    lower = [[matrices[..., i, j] for j in range(i + 1)] for i in range(size)]
    for step in range(size):
        pivot = lower[step][step] + shift
        positive &= pivot > 0
        for i in range(step + 1, size):
            factor = lower[i][step] / pivot
            for j in range(step + 1, i + 1):
                lower[i][j] -= factor * lower[j][step]
    return positive


def _eliminate(matrices: Array, shifts: Array, right: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination without pivoting, and whether every pivot was positive."""
    size, table = matrices.shape[-1], jnp.concatenate([matrices, right], -1)
    table = table + shifts[..., None, None] * np.eye(*table.shape[-2:], dtype=table.dtype)
    table = jnp.moveaxis(table.reshape(-1, *table.shape[-2:]), 0, -1)

    def clear(i: jax.Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, positive = state
        row = lax.dynamic_slice_in_dim(table, i, 1, 0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(table, i, 1, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, i, 1, 1, allow_negative_indices=False)
        row /= pivot
        table = jnp.where((jnp.arange(size) == i)[:, None, None], row, table - column * row)
        return table, positive & (pivot[0, 0] > 0)

    table, positive = lax.fori_loop(0, size, clear, (table, table[0, 0] > 0))
    solved = jnp.moveaxis(table[:, size:], -1, 0)
    return solved.reshape(*shifts.shape, *right.shape[-2:]), positive.reshape(shifts.shape)
