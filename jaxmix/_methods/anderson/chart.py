"""Coordinates of order one for the proportions and the coefficients, and the chain rule to them.

Derivatives arrive in the *natural* coordinates: the proportions' logits against the last class,
then the standardised coefficients, class by class.
"""

import dataclasses
from typing import Self

import jax
import numpy as np

from jaxmix._engine.estimator import static
from jaxmix._engine.newton import Local
from jaxmix._methods.anderson import rank_one
from jaxmix._methods.anderson.algebra import cholesky, invert_lower, log_shares, rounding
from jaxmix._methods.anderson.features import Terms
from jaxmix._methods.anderson.standardised import Design
from jaxmix._model.arrays import Array, constant, diagonal, dot, namespace

# An ascent cannot feel its way back from a proportion nearer to its boundary than this.
LEAST_LOG_WEIGHT = -5.0
_LARGEST = 5.0  # a coordinate of a chart about given coefficients: a few steps from the origin


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """The logits, then for each class the slopes of the whitened terms and any rank-one axis.

    Points may have leading axes, which `unit` may share.
    """

    design: Design
    root: Array  # a Cholesky factor of the mean products of the terms with free slopes
    inverse: Array
    unit: Array  # the size of the coefficients that one coordinate stands for
    terms: Terms = static()

    @classmethod
    def of(cls, design: Design, terms: Terms, penalty: Array) -> Self:
        """The chart of a design."""
        xp = namespace(design.gram)
        width = 1 + len(terms.numeric) if terms.quadratic == "rank_one" else terms.size
        ridge = design.variances * (penalty / design.n_obs + rounding())
        root = cholesky(constant(design.gram + xp.diag(ridge))[:width, :width])
        return cls(design, root, invert_lower(root), xp.ones(()), terms)

    @property
    def is_rank_one(self) -> bool:
        """Whether each class's quadratic form is confined to one direction."""
        return self.terms.quadratic == "rank_one"

    def about(self, coef: Array) -> Self:
        """This chart with a unit that suits `coef`, which separation can make enormous."""
        xp = namespace(coef, self.root)
        size = xp.abs(coef[..., : len(self.root)] @ self.root).max((-2, -1))
        return dataclasses.replace(self, unit=constant(xp.fmax(size / _LARGEST, 1.0)))

    def unpack(self, x: Array) -> tuple[Array, Array]:
        """The log proportions and the coefficients."""
        xp, design = namespace(x, self.root), self.design
        logits, slopes, axis = self._split(x)
        labelled = xp.log(design.sizes / design.sizes.sum())
        log_weight = xp.where(design.n_compound > 0, log_shares(logits), labelled)
        coef = slopes @ self.inverse
        if self.is_rank_one:
            coef = xp.concatenate([coef, rank_one.coefficients(axis)], -1)
        return log_weight, self.unit[..., None, None] * coef

    def pack(self, log_weight: Array, coef: Array, rank: Array | int = 0) -> Array:
        """The inverse of `unpack`. Of a general quadratic form it keeps the `rank`th axis."""
        xp, width = namespace(log_weight, coef, self.root), len(self.root)
        coef = coef / self.unit[..., None, None]
        rest = coef[..., :width] @ self.root
        if self.is_rank_one:
            count = sum(self.terms.numeric)
            axis = rank_one.principal_axis(coef[..., width:], count, xp.asarray(rank))
            rest = xp.concatenate([rest, axis], -1)
        return self._join(log_weight[..., :-1] - log_weight[..., -1:], rest)

    def carry(self, x: Array, jacobian: Array) -> Array:
        """A Jacobian in the natural coordinates, as one in x."""
        xp = namespace(x, jacobian)
        by_logit, by_linear, by_quadratic = self._split(jacobian)
        rest = by_linear @ self.inverse.T
        if self.is_rank_one:
            by_axis = by_quadratic.swapaxes(-2, -3) @ rank_one.slopes(self._split(x)[-1])
            rest = xp.concatenate([rest, by_axis.swapaxes(-2, -3)], -1)
        return self._join(by_logit, self.unit[..., None, None, None] * rest)

    def pull_back(self, x: Array, value: Array, gradient: Array, information: Array) -> Local:
        """A function's derivatives in the natural coordinates, as those in x."""
        information = self.carry(x, self.carry(x, information).mT)
        if self.is_rank_one:
            by_quadratic = self.unit[..., None, None] * self._split(gradient)[-1]
            bend = rank_one.hessian(self._split(x)[-1], by_quadratic)
            information = information - self._on_axes(bend)
        return local_of(value, self.carry(x, gradient[..., None, :])[..., 0, :], information)

    def gauge(self, x: Array) -> Array:
        """A cost, zero at the optimum, that pins the coordinates which the likelihood ignores."""
        cost = dot(self._idle(x), x**2)
        return cost + rank_one.gauge(self._split(x)[-1])[0].sum(-1) if self.is_rank_one else cost

    def pinned(self, x: Array, local: Local) -> Local:
        """A function of x less the `gauge`."""
        xp, idle = namespace(x), self._idle(x)
        gradient, information = local.gradient - 2 * idle * x, local.information + xp.diag(2 * idle)
        if self.is_rank_one:
            logits, slopes, _ = self._split(0 * x)
            _, pull, bend = rank_one.gauge(self._split(x)[-1])
            gradient = gradient - self._join(logits, xp.concatenate([slopes, pull], -1))
            information = information + self._on_axes(bend)
        return local_of(local.value - self.gauge(x), gradient, information)

    def _idle(self, x: Array) -> Array:
        """An indicator of the logits if there is no compound sample for them to describe."""
        is_logit = 1.0 * (np.arange(x.shape[-1]) < len(self.design.sizes) - 1)
        return namespace(self.root).where(self.design.n_compound > 0, 0.0, is_logit)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """The logits; and for each class the free slopes, and whatever follows them."""
        count, width = len(self.design.sizes) - 1, len(self.root)
        rest = x[..., count:].reshape(*x.shape[:-1], count, -1)
        return x[..., :count], rest[..., :width], rest[..., width:]

    def _join(self, logits: Array, rest: Array) -> Array:
        flat = rest.reshape(*rest.shape[:-2], -1)
        return namespace(logits, rest).concatenate([logits, flat], -1)

    def _on_axes(self, blocks: Array) -> Array:
        """A matrix over x, from a block for each class's axis."""
        count, size = blocks.shape[-3:-1]
        coordinates = np.arange(count * (1 + len(self.root) + size))
        places = 1.0 * (self._split(coordinates)[-1][..., None] == coordinates)
        rows = (blocks @ places).reshape(*blocks.shape[:-3], count * size, -1)
        return places.reshape(count * size, -1).T @ rows


def local_of(value: Array, gradient: Array, information: Array) -> Local:
    """A `Local` whose damping follows its own curvature."""
    return Local(value, gradient, information, namespace(information).abs(diagonal(information)))
