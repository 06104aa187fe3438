"""Unconstrained coordinates for a mixture, centred and scaled by the data."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._engine.maximize import Likelihood
from jaxmix._engine.newton import Local
from jaxmix._methods.mixture.curvature import table_pass
from jaxmix._model.constraints import REAL, Params, Space, unconstrain
from jaxmix._model.distribution import table_loglik
from jaxmix._model.families.base import Family
from jaxmix._model.table import Table


@dataclass(frozen=True)
class Chart:
    """The point x stands for the space's vector `origin + unit * x`.

    The origin is `centre`, a rough one-component fit, so no tolerance on x has units. The space's
    first block is the weight, and the family's follow in the family's order.
    """

    family: Family
    space: Space
    held: Params
    centre: Params
    origin: Array
    unit: Array

    @classmethod
    def about(
        cls, family: Family, space: Space, held: Params, centre: Params, sd: Array
    ) -> "Chart":
        """The chart about the parameters `centre`, for data whose spread is `sd`."""
        origin, unit = [], []
        for block in space.blocks:
            size = block.design.shape[1]
            link = 0.0 if block.simplex else unconstrain(centre[block.name], block.bounds)
            origin.append(jnp.full(size, link, dtype=float))
            is_location = block.bounds == REAL and family.support == REAL
            unit.append(jnp.full(size, sd if is_location else 1.0, dtype=float))
        return cls(family, space, held, centre, jnp.concatenate(origin), jnp.concatenate(unit))

    def constrain(self, x: Array) -> Params:
        """The parameters at x."""
        return self.space.constrain(self.origin + self.unit * x, self.held)

    def unconstrain(self, params: Params) -> Array:
        """The point for `params`, pulled back from any boundary that they lie on."""
        x = (self.space.unconstrain(params) - self.origin) / self.unit
        return jnp.nan_to_num(x, nan=0.0, posinf=30.0, neginf=-30.0)

    def likelihood(self, table: Table, reach: int, fast: bool) -> Likelihood:
        """The log-likelihood of a table in these coordinates."""
        weight, *blocks = self.space.blocks
        k, atom = weight.shape[0], weight.shape != blocks[0].shape
        one_pass = table_pass(self.family, table, reach, atom, fast)
        # The constant part of the map from x to component coordinates.
        design = np.zeros((len(self.space.blocks), k, self.space.size))
        for row, (block, part) in enumerate(self.space.slices()):
            design[row, : block.shape[0], part] = block.design
        slope = design * self.unit
        offset = (design * self.origin).sum(-1) + jnp.stack(
            [self._held_links(row, k) for row in range(len(design))]
        )
        free, on_weights = weight.is_free, (np.arange(len(design)) == 0)[:, None, None]
        rest = jnp.log1p(-jnp.where(free, 0.0, self.held["weight"]).sum()) if weight.held else 0.0

        def local(x: Array) -> Local:
            links = offset + (slope * x).sum(-1)
            log_share = jax.nn.log_softmax(jnp.where(free, links[0], -1e30))
            log_weight = jnp.where(free, rest + log_share, links[0])
            inner = one_pass(log_weight, links[1:, : k - atom])
            # Chain rule. Only the softmax that normalises the free weights is curved.
            pull = (jnp.exp(log_share)[:, None] * design[0]).sum(0)
            jacobian = (slope - on_weights * free[:, None] * pull).reshape(len(design) * k, x.size)
            bend = (inner.gradient[:k] * free).sum() * (np.eye(x.size) - pull[:, None]) * pull
            information = _sandwich(jacobian, inner.information) + bend
            gradient = (inner.gradient[:, None] * jacobian).sum(0)
            scale = (inner.scale[:, None] * jacobian**2).sum(0)
            return Local(inner.value, gradient, information, scale)

        def value(x: Array) -> Array:
            return table_loglik(self.family, self.constrain(x), table, reach)

        return Likelihood(value, local, self.constrain, self.unconstrain)

    def _held_links(self, row: int, k: int) -> Array:
        block = self.space.blocks[row]
        if not block.held:
            return jnp.zeros(k)
        given = self.held[block.name]
        safe = jnp.where(block.is_free, given[block.held[0]], given)
        links = jnp.log(safe) if block.simplex else unconstrain(safe, block.bounds)
        return jnp.pad(jnp.where(block.is_free, 0.0, links), (0, k - block.shape[0]))


def _sandwich(outer: Array, inner: Array) -> Array:
    """outer.T @ inner @ outer; for small matrices, fused loops beat a library call."""
    if len(inner) > 16:
        return outer.T @ inner @ outer
    half = (inner[:, :, None] * outer).sum(1)
    return (outer[:, :, None] * half[:, None]).sum(0)
