"""The log-likelihood of a mixture of multivariate normals, with missing cells integrated out.

Points have a first axis of lanes. Tables have the same, or a first axis of one that serves all.
Within a pass, arrays are (lanes, strips, components, ..., rows).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.table import Table, by_row, summed
from jaxmix._model.arrays import Array, constant, diagonal, dot, namespace
from jaxmix._model.numerics import HALF_LOG_2PI, LOG_ZERO

_NEGLIGIBLE = -60.0  # a log share; far smaller ones make subnormal numbers, which are slow
_FEW_COLUMNS = 4  # up to which elimination, written out, is quicker than a call to LAPACK


class Marginals(NamedTuple):
    """Each component's distribution of the cells that a strip has."""

    mean: Array
    whitener: Array  # takes a residual to independent standard normals; zero at missing cells
    height: Array  # the log of the weight times the density at the mean

    @property
    def precision(self) -> Array:
        """The inverse covariance, with zeros at missing cells."""
        return self.whitener.mT @ self.whitener


def loglik(layout: Layout, point: Array, table: Table) -> Array:
    """The log-likelihood; NaN if a covariance is not positive definite."""
    own = lambda part: (posterior_at(layout, point, part)[0] * part.weights).sum((1, 2))  # noqa: E731
    return summed(own, table, point, layout.d)


def memberships(layout: Layout, point: Array, table: Table) -> tuple[Array, Array]:
    """Each row's log density, and its shares as (lanes, components, rows)."""
    return by_row(lambda part: posterior_at(layout, point, part), table, point, layout.d)


def completed(layout: Layout, point: Array, table: Table) -> Array:
    """The rows, as (lanes, columns, rows), with each missing cell at its conditional mean."""

    def fill(part: Table) -> Array:
        own = marginals(layout, point, part.seen)
        white = whitened(own, part)
        shares = posterior(log_joint(own, white), part)[1]
        regression = layout.unpack(point)[2][:, None] @ own.whitener.mT
        expected = ((own.mean[..., None] + regression @ white) * shares[..., None, :]).sum(2)
        return namespace(expected).where(part.seen[..., None] > 0, part.x, expected)

    return table.rows.x if table.seen is None else by_row(fill, table, point, layout.d)


def marginals(layout: Layout, point: Array, seen: Array | None) -> Marginals:
    """Those of each strip, or of all on an axis of one if no cell is missing."""
    weight, mean, covariance = layout.unpack(point[:, None])
    xp, identity = namespace(point, seen), np.eye(layout.d, dtype=point.dtype)
    mask = np.ones(layout.d, point.dtype) if seen is None else seen[:, :, None]
    if seen is not None:
        covariance = xp.where(mask[..., None] * mask[..., None, :] > 0, covariance, identity)
    if layout.is_diagonal:
        whitener = identity / xp.sqrt(diagonal(covariance))[..., None]
    else:
        whitener = inverse_root(covariance)
    height = xp.log(weight) + dot(xp.log(diagonal(whitener)) - HALF_LOG_2PI, mask)
    return Marginals(mean, whitener if seen is None else whitener * mask[..., None], height)


def whitened(own: Marginals, table: Table) -> Array:
    """Each row's residual from each component, in standard units."""
    return own.whitener @ (table.x[:, :, None] - own.mean[..., None])


def log_joint(own: Marginals, white: Array) -> Array:
    """The log of weight times density."""
    return own.height[..., None] - 0.5 * namespace(white).einsum("...dn,...dn->...n", white, white)


def posterior(joint: Array, table: Table) -> tuple[Array, Array]:
    """Each row's log density and shares, given any label."""
    xp = namespace(joint, table.labels)
    if table.labels is not None:
        labels, places = table.labels[:, :, None], np.arange(joint.shape[2])[:, None]
        joint = xp.where((labels < 0) | (labels == places), joint, LOG_ZERO)
    top = constant(joint.max(2, keepdims=True))
    odds = xp.exp(xp.maximum(joint - top, _NEGLIGIBLE))
    total = odds.sum(2, keepdims=True)
    return (top + xp.log(total))[:, :, 0], odds / total


def posterior_at(layout: Layout, point: Array, table: Table) -> tuple[Array, Array]:
    """`posterior` for some strips."""
    own = marginals(layout, point, table.seen)
    return posterior(log_joint(own, whitened(own, table)), table)


def inverse_root(matrices: Array) -> Array:
    """The inverse of each Cholesky factor; NaN if the matrix is not positive definite."""
    d = matrices.shape[-1]
    identity = np.eye(d, dtype=matrices.dtype)
    if namespace(matrices) is jnp and d <= _FEW_COLUMNS:
        left, rows = jnp.concatenate([matrices, identity + jnp.zeros_like(matrices)], -1), []
        for i in range(d):
            top = left[..., 0, :] / jnp.sqrt(left[..., 0, i, None])
            left = left[..., 1:, :] - top[..., i + 1 : d, None] * top[..., None, :]
            rows.append(top[..., d:])
        return jnp.stack(rows, -2)
    if namespace(matrices) is jnp:
        roots = jnp.linalg.cholesky(matrices)
        return jax.scipy.linalg.solve_triangular(roots, identity + 0 * constant(roots), lower=True)
    # Elimination along the whole stack: LAPACK is slow for small matrices, and stops at a bad one.
    table = np.empty((d, 2 * d, matrices.size // d**2))
    table[:, :d], table[:, d:] = matrices.reshape(-1, d, d).transpose(1, 2, 0), identity[..., None]
    for i in range(d):
        row = table[i, i + 1 : d + i + 1]
        row /= np.sqrt(table[i, i])
        table[i + 1 :, i + 1 : d + i + 1] -= row[: d - i - 1, None] * row
    return np.ascontiguousarray(table[:, d:].transpose(2, 0, 1)).reshape(matrices.shape)
