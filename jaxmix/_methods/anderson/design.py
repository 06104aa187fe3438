"""The standardised design, and coordinates of order one for its coefficients.

A coefficient matrix has a row for each class but the last, and a column for each term.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmix._methods.anderson.data import Rows
from jaxmix._methods.anderson.features import Terms
from jaxmix._model.constraints import Params
from jaxmix._model.numerics import epsilon

_BLOCK = 1024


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

    @classmethod
    def of(cls, rows: Rows, terms: Terms, n_classes: int) -> Self:
        """The design of clean rows."""
        x, labels, weights = rows
        pivot = lax.stop_gradient(x[jnp.argmax(weights)])  # a constant column becomes exactly 0
        totals = sum_rows(lambda x, _, w: (w @ (x - pivot), w @ jnp.abs(x - pivot)), rows)
        shift, scale = (total / weights.sum() for total in totals)
        scale = lax.stop_gradient(jnp.where(scale > 0, scale, 1.0))

        def expand(row: Array) -> Array:
            return terms.expand((row[None] - pivot - shift) / scale)[0]

        # In a loop, because XLA would otherwise build the matrix again for each of its uses.
        z = lax.map(expand, x, batch_size=_BLOCK) if len(x) > _BLOCK else jax.vmap(expand)(x)

        affine = jnp.diag(jnp.append(1.0, 1 / scale)).at[1:, 0].set(-(pivot + shift) / scale)
        i, j = terms.factors
        to_raw = affine[i][:, i] * affine[j][:, j] + (i != j) * affine[i][:, j] * affine[j][:, i]

        def moments(z: Array, labels: Array, weights: Array) -> tuple[Array, ...]:
            members = weights * (labels == np.arange(n_classes)[:, None])
            labelled = (z.T * (weights * (labels >= 0))) @ z
            return members @ z, labelled, (z.T * (weights * (labels < 0))) @ z

        sums, labelled, compound = sum_rows(moments, Rows(z, labels, weights))
        sizes = sums[:, 0]
        means = sums / sizes[:, None]
        within = (labelled - means.T @ sums) / sizes.sum()
        gram = (labelled + compound) / weights.sum()
        n_compound = compound[0, 0]
        centre = compound[0] / jnp.where(n_compound > 0, n_compound, 1.0)
        return cls(Rows(z, labels, weights), to_raw, sizes, n_compound, means, centre, within, gram)

    @property
    def n_obs(self) -> Array:
        """The size of all the samples together."""
        return self.sizes.sum() + self.n_compound

    @property
    def variances(self) -> Array:
        """Of each term: 0 for the constant, and 1 for any other that does not vary."""
        variances = jnp.diag(self.gram) - self.gram[0] ** 2
        return jnp.where(variances > 100 * epsilon(), variances, 1.0).at[0].set(0.0)

    def ridge(self, coef: Array) -> Array:
        """The penalty on the standardised slopes, the same whichever class is the reference."""
        spread = (coef**2).sum(0) - coef.sum(0) ** 2 / (len(coef) + 1)
        return (spread * self.variances).sum()

    def log_totals(self, log_weight: Array) -> Array:
        """The log of each class's share of all the rows: Anderson's n* over n."""
        return jnp.log((self.sizes + jnp.exp(log_weight) * self.n_compound) / self.n_obs)

    def params(self, log_weight: Array, coef: Array) -> Params:
        """The parameters for the raw features."""
        raw = coef @ self.to_raw
        return {"weight": jnp.exp(log_weight), "intercept": raw[:, 0], "coef": raw[:, 1:]}

    def coefficients(self, params: Params) -> Array:
        """The inverse of `params`."""
        raw = jnp.concatenate([params["intercept"][:, None], params["coef"]], 1)
        return solve_triangular(self.to_raw.T, raw.T).T

    def unmix(self, directions: Array) -> tuple[Array, Array]:
        """The proportions that match the compound's mean along k - 1 directions among the terms.

        Also their derivative with respect to that mean.
        """
        count = len(directions)
        normal = directions @ (self.means[:-1] - self.means[-1]).T + epsilon() ** 2 * np.eye(count)
        slope = np.vstack([np.eye(count), -np.ones(count)]) @ jnp.linalg.solve(normal, directions)
        return np.eye(count + 1)[-1] + slope @ (self.compound_mean - self.means[-1]), slope

    def has_full_rank(self) -> Array:
        """Whether no term is determined by the others among the labelled rows."""
        centred = self.means - self.sizes @ self.means / self.sizes.sum()
        cov = (self.within + (centred.T * self.sizes) @ centred / self.sizes.sum())[1:, 1:]
        left = jnp.diag(jnp.linalg.cholesky(cov)) ** 2
        return (left > 100 * epsilon() * (jnp.diag(cov) + centred[0, 1:] ** 2)).all()


def sum_rows(function: Callable[..., Any], rows: Rows) -> Any:
    """The total of `function(x, labels, weights)` over blocks of rows that fit in the cache."""
    count = len(rows.x)
    if count <= _BLOCK or count % _BLOCK:
        return function(*rows)
    blocks = jax.tree.map(lambda a: a.reshape(-1, _BLOCK, *a.shape[1:]), rows)
    shapes = jax.eval_shape(function, *(a[0] for a in blocks))

    def add(total: Any, block: Rows) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, function(*block)), None

    return lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), blocks)[0]


@dataclasses.dataclass(frozen=True)
class Chart:
    """A vector for the proportions and the coefficients: logits, then slopes of whitened terms.

    A rank-one quadratic form is a strength times the square of a direction. The length of the
    direction has no effect, and `gauge` holds it at one.
    """

    design: Design
    terms: Terms
    root: Array  # a Cholesky factor of the linear terms' mean products
    inverse: Array
    unit: Any  # the size of the coefficients that one coordinate stands for

    @classmethod
    def of(cls, design: Design, terms: Terms, penalty: Array) -> Self:
        """The chart of a design."""
        width = 1 + len(terms.numeric) if terms.quadratic == "rank_one" else terms.size
        ridge = design.variances * (penalty / design.n_obs + 100 * epsilon())
        root = jnp.linalg.cholesky(lax.stop_gradient(design.gram + jnp.diag(ridge))[:width, :width])
        return cls(design, terms, root, solve_triangular(root, jnp.eye(width), lower=True), 1.0)

    def about(self, coef: Array) -> Self:
        """This chart with a unit that suits `coef`, which separation can make enormous."""
        size = jnp.abs(coef[:, : len(self.root)] @ self.root).max()
        return dataclasses.replace(self, unit=lax.stop_gradient(jnp.fmax(size / 5, 1.0)))

    def unpack(self, x: Array) -> tuple[Array, Array]:
        """The log proportions and the coefficients."""
        logits, rest = self._split(x)
        design, width = self.design, len(self.root)
        labelled = jnp.log(design.sizes / design.sizes.sum())
        log_weight = jax.nn.log_softmax(jnp.append(logits, 0.0))
        log_weight = jnp.where(design.n_compound > 0, log_weight, labelled)
        coef = rest[:, :width] @ self.inverse
        if self.terms.quadratic == "rank_one":
            strength, direction = rest[:, width : width + 1], rest[:, width + 1 :]
            i, j = np.triu_indices(direction.shape[1])
            form = direction[:, i] * direction[:, j] / (direction**2).sum(1, keepdims=True)
            coef = jnp.concatenate([coef, strength * form * (1 + (i != j))], 1)
        return log_weight, self.unit * coef

    def pack(self, log_weight: Array, coef: Array, rank: Array | int = 0) -> Array:
        """The inverse of `unpack`. Of a general quadratic form it keeps the `rank`th axis."""
        width = len(self.root)
        rest = coef[:, :width] @ self.root / self.unit
        if self.terms.quadratic == "rank_one":
            count = sum(self.terms.numeric)
            i, j = np.triu_indices(count)
            form = jnp.zeros((len(coef), count, count)).at[:, i, j].set(coef[:, width:])
            strengths, axes = jnp.linalg.eigh(form)  # of the symmetric part
            order = jnp.argsort(-jnp.abs(strengths), axis=1)
            chosen = order[:, rank % count, None] == np.arange(count)
            strength = (strengths * chosen).sum(1, keepdims=True) / self.unit
            rest = jnp.concatenate([rest, strength, (axes * chosen[:, None]).sum(2)], 1)
        return jnp.concatenate([log_weight[:-1] - log_weight[-1], rest.ravel()])

    def gauge(self, x: Array) -> Array:
        """A cost, zero at the optimum, that pins the coordinates which the likelihood ignores."""
        logits, rest = self._split(x)
        cost = jnp.where(self.design.n_compound > 0, 0.0, (logits**2).sum())
        if self.terms.quadratic == "rank_one":
            cost += (((rest[:, len(self.root) + 1 :] ** 2).sum(1) - 1) ** 2).sum()
        return cost

    def _split(self, x: Array) -> tuple[Array, Array]:
        count = len(self.design.sizes) - 1
        return x[:count], x[count:].reshape(count, -1)
