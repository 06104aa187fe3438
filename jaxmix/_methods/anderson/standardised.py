"""The standardised design, and the way from its coefficients to those of the raw features.

A coefficient matrix has a row for each class but the last, and a column for each term.
Proportions and coefficients may have leading axes.
"""

from typing import NamedTuple, Self

import numpy as np

from jaxmix._methods.anderson.algebra import cholesky, rounding, solve, solve_upper
from jaxmix._methods.anderson.data import Rows
from jaxmix._methods.anderson.features import Terms
from jaxmix._methods.anderson.loops import map_rows, sum_rows
from jaxmix._model.arrays import Array, constant, diagonal, dot, namespace
from jaxmix._model.constraints import Params
from jaxmix._model.numerics import epsilon


class Design(NamedTuple):
    """The terms of the centred and scaled features, with their first two moments."""

    rows: Rows  # `x` holds the terms
    to_raw: Array  # these terms as combinations of the raw features' terms
    sizes: Array  # of the labelled samples
    n_compound: Array
    means: Array  # of the terms in each labelled sample
    compound_mean: Array
    within: Array  # their pooled covariance in those samples
    gram: Array  # their mean products over all the rows
    variances: Array  # over all the rows: 0 for the constant, and 1 for another that is constant

    @classmethod
    def of(cls, rows: Rows, terms: Terms, n_classes: int) -> Self:
        """The design of clean rows."""
        xp, (x, _, weights) = namespace(*rows), rows
        pivot = constant(x[weights.argmax()])  # a constant column becomes exactly 0
        totals = sum_rows(lambda x, _, w: (w @ (x - pivot), w @ xp.abs(x - pivot)), rows)
        shift, scale = (total / weights.sum() for total in totals)
        scale = constant(xp.where(scale > 0, scale, 1.0))
        rows = rows._replace(x=map_rows(lambda x: terms.expand((x - pivot - shift) / scale), x))

        def moments(z: Array, labels: Array, weights: Array) -> tuple[Array, Array, Array]:
            members = weights * (labels == np.arange(n_classes)[:, None])
            labelled = (z.T * (weights * (labels >= 0))) @ z
            return members @ z, labelled, (z.T * (weights * (labels < 0))) @ z

        sums, labelled, compound = sum_rows(moments, rows)
        sizes, n_compound = sums[:, 0], compound[0, 0]
        means, gram = sums / sizes[:, None], (labelled + compound) / weights.sum()
        variances = diagonal(gram) - gram[0] ** 2
        return cls(
            rows=rows,
            to_raw=_to_raw(terms, pivot + shift, scale),
            sizes=sizes,
            n_compound=n_compound,
            means=means,
            compound_mean=compound[0] / xp.where(n_compound > 0, n_compound, 1.0),
            within=(labelled - means.T @ sums) / sizes.sum(),
            gram=gram,
            variances=xp.where(variances > rounding(), variances, np.arange(terms.size) > 0),
        )

    @property
    def n_obs(self) -> Array:
        """The size of all the samples together."""
        return self.sizes.sum() + self.n_compound

    @property
    def all_sizes(self) -> Array:
        """The size of each labelled sample, and last of the compound."""
        return namespace(self.sizes).append(self.sizes, self.n_compound)

    @property
    def evaluations(self) -> int:
        """The work of one pass over the rows."""
        return len(self.rows.x) * (len(self.sizes) + len(self.gram))

    def ridge(self, coef: Array) -> Array:
        """The penalty on the standardised slopes, the same whichever class is the reference."""
        spread = (coef**2).sum(-2) - coef.sum(-2) ** 2 / len(self.sizes)
        return dot(spread, self.variances)

    def log_totals(self, log_weight: Array) -> Array:
        """The log of each class's share of all the rows: Anderson's n* over n."""
        xp = namespace(log_weight, self.sizes)
        return xp.log((self.sizes + xp.exp(log_weight) * self.n_compound) / self.n_obs)

    def params(self, log_weight: Array, coef: Array) -> Params:
        """The parameters for the raw features."""
        raw, weight = coef @ self.to_raw, namespace(log_weight).exp(log_weight)
        return {"weight": weight, "intercept": raw[..., 0], "coef": raw[..., 1:]}

    def coefficients(self, params: Params) -> Array:
        """The inverse of `params`, for one point."""
        xp = namespace(*params.values())
        raw = xp.concatenate([params["intercept"][:, None], params["coef"]], 1)
        return solve_upper(self.to_raw.T, raw.T).T

    def slopes(self, of_weight: Array, of_offset: Array | float = 0.0) -> Array:
        """The Jacobian of the flattened `params`, in the proportions' logits and the coefficients.

        `of_weight` is its block for the proportions; `of_offset` is added to the intercepts'.
        """
        xp, (*leading, k, count) = namespace(of_weight, self.to_raw), of_weight.shape
        size = count * len(self.gram)
        slopes = xp.kron(np.eye(count), self.to_raw.T[1:])
        intercepts = xp.kron(np.eye(count), self.to_raw.T[:1]) + of_offset
        raw = [xp.broadcast_to(a, (*leading, *a.shape[-2:])) for a in (slopes, intercepts)]
        return xp.block(
            [
                [xp.zeros((*leading, size, count)), xp.concatenate(raw, -2)],
                [of_weight, xp.zeros((*leading, k, size))],
            ]
        )

    def unmix(self, directions: Array) -> tuple[Array, Array]:
        """The proportions that match the compound's mean along k - 1 directions among the terms.

        Also their derivative with respect to that mean.
        """
        count = len(directions)
        normal = directions @ (self.means[:-1] - self.means[-1]).T + epsilon() ** 2 * np.eye(count)
        slope = np.vstack([np.eye(count), -np.ones(count)]) @ solve(normal, directions)
        return np.eye(count + 1)[-1] + slope @ (self.compound_mean - self.means[-1]), slope

    def has_full_rank(self) -> Array:
        """Whether no term is determined by the others among the labelled rows."""
        centred = self.means - self.sizes @ self.means / self.sizes.sum()
        cov = (self.within + (centred.T * self.sizes) @ centred / self.sizes.sum())[1:, 1:]
        left = diagonal(cholesky(cov)) ** 2
        return namespace(left).all(left > rounding() * (diagonal(cov) + centred[0, 1:] ** 2))


def shift_intercepts(coef: Array, offsets: Array) -> Array:
    """The coefficients after an offset is added to the score of each of the k classes."""
    moves = offsets[..., :-1, None] - offsets[..., -1:, None]
    return namespace(coef, moves).where(np.arange(coef.shape[-1]) == 0, coef + moves, coef)


def _to_raw(terms: Terms, centre: Array, scale: Array) -> Array:
    xp, (i, j) = namespace(centre, scale), terms.factors
    first = xp.append(1.0, -centre / scale)[:, None]
    affine = xp.concatenate([first, xp.diag(xp.append(1.0, 1 / scale))[:, 1:]], 1)
    return affine[i][:, i] * affine[j][:, j] + (i != j) * affine[i][:, j] * affine[j][:, i]
