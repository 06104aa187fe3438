"""Unconstrained coordinates for stacked regressions, in which no column has units.

The free coefficients are made orthonormal over the rows. So a step of one in any coordinate moves
a link by about one, even for a year, an income or two columns that nearly coincide.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxmix._engine.estimator import static
from jaxmix._engine.linear import invert
from jaxmix._engine.newton import Local
from jaxmix._methods.regression.layout import Layout
from jaxmix._model.arrays import Array, constant, diagonal, dot, namespace, remembered, softmax
from jaxmix._model.constraints import Params, constrain
from jaxmix._model.numerics import epsilon

_FARTHEST = 1e6  # stands for an infinite link, and is far beyond the effect of any finite one


class Scaling(NamedTuple):
    """How the design's columns were standardised, and their products over the rows after that."""

    centre: Array
    scale: Array
    gram: Array

    @property
    def transform(self) -> Array:
        """The matrix that takes the coefficients of the user's columns to those of the design's."""
        size, dtype = self.scale.shape[-1], self.scale.dtype
        first = np.eye(size, 1, dtype=dtype) * self.centre[:, None]
        return np.eye(size, dtype=dtype) * self.scale[:, None] + first


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """The point x stands for the coefficients `origin + x @ basis`."""

    origin: Array
    basis: Array
    layout: Layout = static()

    def coefficients(self, x: Array) -> Array:
        """Those at x. The logit of a held weight follows the free ones, so as to keep its share."""
        flat = self.origin + (x[:, None] @ self.basis)[:, 0]
        if (marks := _following(self.layout)) is None:
            return flat
        xp = namespace(flat)
        free = xp.where(marks < 0, flat, -np.inf)
        top = constant(free.max(-1, keepdims=True))
        return flat + (marks > 0) * (top + xp.log(xp.exp(free - top).sum(-1, keepdims=True)))

    def jacobian(self, flat: Array) -> Array:
        """That of the coefficients, transposed."""
        if (marks := _following(self.layout)) is None:
            return self.basis
        return self.basis + dot(self.basis, _shares(marks, flat)[:, None])[..., None] * (marks > 0)

    def constrain(self, x: Array) -> Params:
        """The parameters at x."""
        return self.layout.params(self.coefficients(x))

    def pull_back(self, flat: Array, inner: Local) -> Local:
        """A function of the coefficients as one of x. The inner scale is a whole matrix."""
        jacobian, information = self.jacobian(flat), inner.information
        if (marks := _following(self.layout)) is not None:
            shares = _shares(marks, flat)
            bend = shares[:, None] * (np.eye(marks.size, dtype=flat.dtype) - shares[..., None])
            information = information - (inner.gradient * (marks > 0)).sum(-1)[:, None, None] * bend
        return Local(
            inner.value,
            dot(jacobian, inner.gradient[:, None]),
            jacobian @ information @ jacobian.mT,
            namespace(flat).abs(dot(jacobian @ inner.scale, jacobian)),
        )

    def at(self, row: Array, layout: Layout) -> "Chart":
        """The chart of one row's mixture, whose `layout` has no predictors."""
        return Chart(self.layout.at(self.origin, row), self.layout.at(self.basis, row), layout)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Charts:
    """One set of coordinates, for the coefficients of the design and of the user's columns."""

    inner: Chart
    outer: Chart
    transform: Array  # from the outer coefficients to the inner ones
    inverse: Array  # from the inner ones to the nearest x
    unit: Array  # the change in each inner coefficient that counts as one

    @classmethod
    def about(
        cls, layout: Layout, scaling: Scaling, held: Params, centre: Array, unit: Array
    ) -> Self:
        """The charts whose origins are nearest to the inner coefficients `centre`."""
        xp, design, (slot, _, _) = namespace(centre, scaling.gram), _design(layout), layout.places
        transform = for_each_slot(layout, scaling.transform)
        root = square_root(for_each_slot(layout, scaling.gram)) / unit[:, None]
        basis = xp.zeros((len(centre), *design.shape), centre.dtype) + design
        if len(design):
            triangle = xp.linalg.qr(root @ transform @ design.T, "r")
            triangle = triangle * xp.sign(diagonal(triangle))[..., None]
            # Rounding must not tie together coordinates that have no slot in common.
            touched = design @ (slot == slot[:, None])
            tied = np.linalg.matrix_power(touched @ touched.T, 2) > 0
            basis = xp.where(tied, xp.linalg.inv(xp.where(tied, triangle, 0.0)), 0.0).mT @ design
        inner = basis @ transform.mT
        orthonormal = inner @ root.mT
        inverse = root.mT @ orthonormal.mT @ invert(orthonormal @ orthonormal.mT)
        given = held_coefficients(layout, held) + 0 * centre
        fixed = dot(transform, given[:, None])
        shift = constant((layout.referenced(centre) - fixed)[:, None] @ inverse)
        charts = (
            Chart(a + (shift @ b)[:, 0], b, layout) for a, b in ((fixed, inner), (given, basis))
        )
        return cls(next(charts), next(charts), transform, inverse, unit)

    def locate(self, flat: Array) -> Array:
        """The x nearest to some inner coefficients."""
        xp, layout = namespace(flat), self.inner.layout
        flat = layout.referenced(xp.nan_to_num(flat, posinf=_FARTHEST, neginf=-_FARTHEST))
        return ((flat - self.inner.origin)[:, None] @ self.inverse)[:, 0]

    def locate_outer(self, flat: Array) -> Array:
        """The same for outer coefficients."""
        # At 30 a value is lost in rounding beside its bound, and an ascent to it has stopped.
        flat = namespace(flat).nan_to_num(flat, posinf=30.0, neginf=-30.0)
        return self.locate(dot(self.transform, flat[:, None]))


def held_coefficients(layout: Layout, held: Params) -> Array:
    """The outer coefficients that are held, and zero for the rest."""
    xp, space, params = namespace(*held.values()), layout.space, {}
    for parameter in layout.parameters.values():
        for key in parameter.keys:
            middles = [constrain(0.0, bounds) for bounds in parameter.bounds]
            usual = np.array(middles) * (not parameter.is_predicted)
            params[key] = xp.where(space[key].is_free, usual, held.get(key, usual))
    if "weight" in params:  # as odds against all the free ones together
        free, given = space["weight"].is_free, params["weight"]
        rest = 1 - xp.where(free, 0.0, given).sum() if free.any() else given[0]
        params["weight"] = xp.where(free, 1.0, given / rest)
    return layout.coefficients(params)


def for_each_slot(layout: Layout, matrix: Array) -> Array:
    """A matrix over the columns as one over the coefficients, with a block for each slot."""
    slot, column, _ = layout.places
    return namespace(matrix).where(slot == slot[:, None], matrix[:, column[:, None], column], 0.0)


def square_root(gram: Array) -> Array:
    """A matrix whose columns have these products, even if some are collinear."""
    xp = namespace(gram)
    values, axes = xp.linalg.eigh(gram)
    return xp.sqrt(xp.maximum(values, epsilon() ** 2))[..., None] * axes.mT


def coordinates_of(layout: Layout, coefficients: np.ndarray) -> np.ndarray:
    """Which coordinates stand for any of the marked coefficients."""
    return _design(layout) @ coefficients > 0


def free_coefficients(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Which coefficients are estimated, and which of those belong to one component alone."""
    design = _design(layout)
    return design.sum(0) > 0, (design.sum(1) == 1) @ design > 0


@remembered
def _design(layout: Layout) -> np.ndarray:
    """The 0/1 matrix that spreads the free parameters over the coefficients."""
    size = layout.places.shape[1]
    design = np.zeros((layout.space.size, size))
    parts = {block.name: part for block, part in layout.space.slices()}
    for parameter in layout.parameters.values():
        for key, places in zip(parameter.keys, parameter.part(np.arange(size)).T, strict=True):
            design[parts[key], places] = layout.space[key].design.T
    return design


def _following(layout: Layout) -> np.ndarray | None:
    """1 for each held weight's logit and -1 for each free one's, if the first must follow."""
    if layout.parameters["weight"].is_predicted:
        return None
    block, size = layout.space["weight"], layout.places.shape[1]
    if not (block.held and block.size):
        return None
    return np.pad(1 - 2 * block.is_free, (0, size - layout.n_weights))


def _shares(marks: np.ndarray, flat: Array) -> Array:
    return softmax(namespace(flat).where(marks < 0, flat, -np.inf))
