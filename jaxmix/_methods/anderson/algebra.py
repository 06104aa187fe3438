"""Small matrices and logits, in NumPy or in JAX. A matrix that cannot be factored gives NaN."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxmix._engine.linear import invert
from jaxmix._model.arrays import Array, constant, namespace
from jaxmix._model.numerics import epsilon

_ROUNDINGS = 100  # a mean over the rows is uncertain by so many units in its last place


def rounding() -> float:
    """The size below which a quantity of order one cannot be told from zero."""
    return _ROUNDINGS * epsilon()


def solve(matrices: Array, right: Array) -> Array:
    """The solutions of linear systems, each with a matrix on its right side."""
    try:
        return namespace(matrices, right).linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return invert(matrices) @ right


def solve_upper(matrix: Array, right: Array) -> Array:
    """`solve` for an upper triangular matrix, by substitution."""
    return (solve_triangular if namespace(matrix, right) is jnp else solve)(matrix, right)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor."""
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix


def invert_lower(matrix: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return solve_upper(matrix.T, np.eye(len(matrix))).T


def bordered(first: Array, between: Array, second: Array) -> Array:
    """The symmetric matrices [[first, between], [betweenᵀ, second]]."""
    join = namespace(first, between, second).concatenate
    return join([join([first, between], -1), join([between.mT, second], -1)], -2)


def weighted_square(matrices: Array, weights: Array) -> Array:
    """matrixᵀ diag(weights) matrix."""
    return (matrices.mT * weights[..., None, :]) @ matrices


def combine(weights: Array, matrices: Array) -> Array:
    """The weighted sum of each matrix's rows."""
    return (weights[..., None] * matrices).sum(-2)


def log_sum_exp(logits: Array, axis: int) -> Array:
    """log Σ exp(logits), without overflow."""
    xp, top = namespace(logits), constant(logits.max(axis, keepdims=True))
    return top.squeeze(axis) + xp.log(xp.exp(logits - top).sum(axis))


def log_softmax(logits: Array, axis: int = -1) -> Array:
    """Log probabilities from logits."""
    xp, shifted = namespace(logits), logits - constant(logits.max(axis, keepdims=True))
    return shifted - xp.log(xp.exp(shifted).sum(axis, keepdims=True))


def log_shares(logits: Array) -> Array:
    """The log probabilities of k classes, from their k - 1 logits against the last."""
    xp = namespace(logits)
    return log_softmax(xp.concatenate([logits, xp.zeros_like(logits[..., :1])], -1))


def log_share_slopes(shares: Array) -> Array:
    """The Jacobian of `log_shares`, where the probabilities are `shares`."""
    count = shares.shape[-1]
    return np.eye(count, count - 1) - shares[..., None, :-1]


def log_share_bend(shares: Array) -> Array:
    """Minus the Hessian of any entry of `log_shares`: the covariance of the class indicators."""
    return weighted_square(log_share_slopes(shares), shares)


def against_last(rows: Array) -> Array:
    """Each class's row less that of the last class."""
    return rows[..., :-1, :] - rows[..., -1:, :]
