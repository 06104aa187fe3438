"""Where each parameter of a multivariate mixture lies.

A *point* has the shape (components, width). Each component's row holds its weight, its mean, its
variances, and then, unless the matrix is diagonal, the covariances above the diagonal. The
*features* of a row of data are 1, x and the products of x, in the same order.
"""

import dataclasses
import functools

import numpy as np

from jaxmix._model.arrays import Array, join, namespace, remembered
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Params, Space

PUBLIC = ("weight", "mean", "covariance")


@dataclasses.dataclass(frozen=True)
class Layout:
    """`k` components in `d` columns, with one type of covariance."""

    k: int
    d: int
    covariance: str

    @property
    def is_diagonal(self) -> bool:
        """Whether columns are independent within a component."""
        return self.covariance in ("diag", "spherical")

    @property
    def pairs(self) -> np.ndarray:
        """The row and the column of each packed entry of a matrix."""
        return _pairs(self.d, self.is_diagonal)

    @property
    def places(self) -> np.ndarray:
        """For each entry of a matrix, its packed place; one past the last stands for zero."""
        return _places(self.d, self.is_diagonal)

    @property
    def repeats(self) -> np.ndarray:
        """How often each packed entry occurs in its matrix."""
        return (1 + (self.pairs[0] != self.pairs[1])).astype(np.float32)

    @property
    def width(self) -> int:
        """The entries of one component."""
        return 1 + self.d + self.pairs.shape[1]

    @property
    def n_own(self) -> int:
        """The parameters that each further component adds, besides its weight."""
        return {"tied": self.d, "spherical": self.d + 1}.get(self.covariance, self.width - 1)

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return self.k * (self.n_own + 1) - 1 + self.pairs.shape[1] * (self.covariance == "tied")

    @functools.cached_property
    def space(self) -> Space:
        """The entries of a point, by name. Those that are tied together are all listed."""
        k, d, others = self.k, self.d, self.pairs.shape[1] - self.d
        blocks = Block("weight", (k,), UNIT, True), Block("mean", (k, d))
        return Space((*blocks, Block("variance", (k, d), POSITIVE), Block("pair", (k, others))))

    def split(self, point: Array) -> tuple[Array, Array, Array]:
        """The weights, the means and the packed matrices."""
        return point[..., 0], point[..., 1 : 1 + self.d], point[..., 1 + self.d :]

    def unpack(self, point: Array) -> tuple[Array, Array, Array]:
        """The same with whole matrices."""
        weight, mean, packed = self.split(point)
        return weight, mean, with_zero(packed)[..., self.places]

    def pack(self, weight: Array, mean: Array, matrices: Array) -> Array:
        """The inverse of `unpack`."""
        return join([weight[..., None], mean, self.packed(matrices)], -1)

    def packed(self, matrices: Array) -> Array:
        """The distinct entries of symmetric matrices."""
        return matrices[..., self.pairs[0], self.pairs[1]]

    def features(self, x: Array) -> Array:
        """Those of rows that lie along the last axis, after an axis of columns."""
        factors = [(x, x)]
        for a in range(0 if self.is_diagonal else self.d - 1):
            factors.append((x[..., a, None, :], x[..., a + 1 :, :]))
        if namespace(x) is not np:
            return join([1 + 0 * x[..., :1, :], x, *(a * b for a, b in factors)], -2)
        features, start = np.empty((*x.shape[:-2], self.width, x.shape[-1])), 1 + self.d
        features[..., 0, :], features[..., 1:start, :] = 1.0, x
        for left, right in factors:  # in place, since a copy would double the time
            np.multiply(left, right, out=features[..., start : start + right.shape[-2], :])
            start += right.shape[-2]
        return features

    def named(self, point: Array) -> Params:
        """A point as the blocks of `space`."""
        weight, mean, packed = self.split(point)
        variance, pair = packed[..., : self.d], packed[..., self.d :]
        return {"weight": weight, "mean": mean, "variance": variance, "pair": pair}

    def point(self, named: Params) -> Array:
        """The inverse of `named`."""
        rest = [named[name] for name in ("mean", "variance", "pair")]
        return join([named["weight"][..., None], *rest], -1)

    def public(self, named: Params) -> Params:
        """The blocks of `space` as a fit reports them, with whole matrices."""
        return dict(zip(PUBLIC, self.unpack(self.point(named)), strict=True))

    @property
    def design(self) -> np.ndarray:
        """The 0/1 matrix that spreads the free parameters over a flattened point."""
        return _design(self)


def with_zero(packed: Array) -> Array:
    """Packed entries, and the zero to which `places` may point."""
    return join([packed, namespace(packed).zeros_like(packed[..., :1])], -1)


@remembered
def _pairs(d: int, is_diagonal: bool) -> np.ndarray:
    own = np.tile(np.arange(d), (2, 1))
    return (own if is_diagonal else np.hstack([own, np.triu_indices(d, 1)])).astype(np.int32)


@remembered
def _places(d: int, is_diagonal: bool) -> np.ndarray:
    rows, columns = _pairs(d, is_diagonal)
    places = np.full((d, d), rows.size, np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    return places


@remembered
def _design(layout: Layout) -> np.ndarray:
    owners, first = np.arange(layout.k * layout.width).reshape(layout.k, -1), 1 + layout.d
    if layout.covariance == "tied":
        owners[:, first:] = owners[0, first:]
    if layout.covariance == "spherical":
        owners[:, first:] = owners[:, first, None]
    free = np.setdiff1d(owners, owners[-1, 0])  # the last weight is the reference
    return (free[:, None] == owners.ravel()).astype(np.float32)
