"""Unconstrained coordinates for a stack of mixtures, centred and scaled by their data.

Derivatives over the rows are taken in *component coordinates*: every log weight, then the links
of each of the family's parameters in turn, with an unused place for any point mass. A chart
carries them back to its own coordinates x, which leave out what is held or shared.
"""

import dataclasses
from typing import Self

import jax
import numpy as np

from jaxmix._engine.estimator import static
from jaxmix._engine.newton import Local
from jaxmix._model.arrays import Array, dot, namespace, product, remembered
from jaxmix._model.constraints import REAL, Block, Params, Space, link_slope, unconstrain
from jaxmix._model.families.base import Family


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """The point x stands for the space's vector `origin + unit * x`.

    The origin is a rough one-component fit, so no tolerance on x has units.
    """

    origin: Array
    unit: Array
    held: Params
    family: Family = static()
    space: Space = static()

    @classmethod
    def about(cls, family: Family, space: Space, held: Params, centre: Params, sd: Array) -> Self:
        """The charts about the parameters `centre`, for data sets whose spreads are `sd`."""
        xp, origin, unit = namespace(sd), [], []
        for block in space.blocks:
            link = 0 * sd if block.simplex else unconstrain(centre[block.name], block.bounds)
            origin.append(link)
            unit.append(sd if is_location(family, block) else xp.ones_like(sd))
        blocks = np.repeat(np.arange(len(origin)), [b.size for b in space.blocks])
        held = {
            n: xp.broadcast_to(xp.asarray(v, float), (len(sd), len(v))) for n, v in held.items()
        }
        return cls(
            xp.stack(origin, -1)[:, blocks], xp.stack(unit, -1)[:, blocks], held, family, space
        )

    def constrain(self, x: Array) -> Params:
        """The parameters at x."""
        return self.space.constrain(self.origin + self.unit * x, self.held)

    def unconstrain(self, params: Params) -> Array:
        """The point for `params`, pulled back from any boundary that they lie on."""
        x = (self.space.unconstrain(params) - self.origin) / self.unit
        # At 30 a weight is lost in rounding, and an ascent to a boundary has stopped.
        return namespace(x).nan_to_num(x, nan=0.0, posinf=30.0, neginf=-30.0)

    def pull_back(self, params: Params, inner: Local) -> Local:
        """A function of the component coordinates at `params`, as one of x."""
        jacobian, pull = self.jacobian(params)
        free, size = self.space["weight"].is_free, pull.shape[-1]
        # Only the softmax that normalises the free weights is curved.
        weighted = (inner.gradient[:, : free.size] * free).sum(-1, keepdims=True) * pull
        bend = (np.eye(size, dtype=pull.dtype) - pull[:, :, None]) * weighted[:, None]
        return Local(
            inner.value,
            dot(jacobian, inner.gradient[:, None]),
            product(product(jacobian, inner.information), jacobian.mT) + bend,
            dot(jacobian * jacobian, inner.scale[:, None]),
        )

    def slopes(self, params: Params) -> Params:
        """The derivatives in x, on a middle axis, of the log weights and the other links."""
        jacobian, width = self.jacobian(params)[0], self.space["weight"].shape[0]
        places = enumerate(self.space.blocks)
        return {b.name: jacobian[..., i * width : i * width + b.shape[0]] for i, b in places}

    def natural_slopes(self, params: Params) -> Params:
        """The same for the parameters themselves."""

        def factor(block: Block) -> Array:
            value = params[block.name]
            return (value if block.simplex else link_slope(value, block.bounds))[:, None]

        slopes = self.slopes(params)
        return {block.name: slopes[block.name] * factor(block) for block in self.space.blocks}

    def jacobian(self, params: Params) -> tuple[Array, Array]:
        """That of the component coordinates, transposed; and the free weights' mean slope."""
        table = _design(self.space)
        design, on_weights = table[:-1], table[-1]
        shares = params["weight"] * self.space["weight"].is_free
        shares /= shares.sum(-1, keepdims=True) + 1e-30
        pull = dot(shares[:, None], design[:, : shares.shape[-1]])
        return design * self.unit[:, :, None] - pull[:, :, None] * on_weights, pull


def is_location(family: Family, block: Block) -> bool:
    """Whether a parameter has the units of the data."""
    return block.bounds == REAL and family.support == REAL


@remembered
def _design(space: Space) -> np.ndarray:
    """Which component coordinates each coordinate moves; and last, which are free log weights."""
    free = space["weight"].is_free
    design = np.zeros((space.size + 1, len(space.blocks), free.size))
    for row, (block, part) in enumerate(space.slices()):
        design[part, row, : block.shape[0]] = block.design.T
    design[-1, 0] = free
    return design.reshape(space.size + 1, -1)
