"""Maps between constrained parameters and one unconstrained vector."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Bounds = tuple[float, float]
Params = dict[str, Any]

REAL: Bounds = (-math.inf, math.inf)
POSITIVE: Bounds = (0.0, math.inf)
UNIT: Bounds = (0.0, 1.0)


def constrain(u: Array, bounds: Bounds) -> Array:
    """Map the real line, in order, onto the open interval `bounds`."""
    lower, upper = bounds
    if math.isinf(upper):
        return u if math.isinf(lower) else lower + jnp.exp(u)
    if math.isinf(lower):
        return upper - jnp.exp(-u)
    return lower + (upper - lower) * jax.nn.sigmoid(u)


def unconstrain(x: Array, bounds: Bounds) -> Array:
    """The inverse of `constrain`."""
    lower, upper = bounds
    if math.isinf(upper):
        return x if math.isinf(lower) else jnp.log(x - lower)
    if math.isinf(lower):
        return -jnp.log(upper - x)
    return jnp.log(x - lower) - jnp.log(upper - x)


def flatten(params: Params) -> Array:
    """Parameters as one vector, keys in sorted order: the order of every covariance matrix."""
    return jnp.concatenate([jnp.ravel(params[name]) for name in sorted(params)])


@dataclass(frozen=True)
class Block:
    """One named array of parameters.

    A `simplex` sums to one, the entries of a `shared` block are equal, and `held` lists the
    flat positions that keep given values.
    """

    name: str
    shape: tuple[int, ...]
    bounds: Bounds = REAL
    simplex: bool = False
    shared: bool = False
    held: tuple[int, ...] = ()

    @property
    def is_free(self) -> np.ndarray:
        """Which flat entries are not held."""
        return ~np.isin(np.arange(math.prod(self.shape)), self.held)

    @property
    def varies(self) -> np.ndarray:
        """Which flat entries are estimated: a lone free weight is not."""
        return self.is_free & (self.design.size > 0)

    @property
    def design(self) -> np.ndarray:
        """The 0/1 matrix that spreads the free coordinates over the entries."""
        columns = np.eye(math.prod(self.shape))[:, self.is_free]
        if self.simplex:
            return columns[:, :-1]
        return columns.sum(1, keepdims=True) if self.shared and columns.size else columns


@dataclass(frozen=True)
class Space:
    """A set of parameter blocks, and the unconstrained vector that stands for them."""

    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return sum(block.design.shape[1] for block in self.blocks)

    @property
    def sorted_blocks(self) -> list[Block]:
        """The blocks in the order of `flatten`."""
        return sorted(self.blocks, key=lambda block: block.name)

    def slices(self) -> Iterator[tuple[Block, slice]]:
        """Each block with its part of the unconstrained vector."""
        start = 0
        for block in self.blocks:
            stop = start + block.design.shape[1]
            yield block, slice(start, stop)
            start = stop

    def constrain(self, x: Array, held: Params | None = None) -> Params:
        """Parameters from the vector `x`; `held` has whole arrays for blocks that hold any."""
        params = {}
        for block, part in self.slices():
            given = jnp.ravel((held or {})[block.name]) if block.held else 0.0
            u = (block.design * x[part]).sum(1)
            if block.simplex:
                rest = 1 - jnp.where(block.is_free, 0.0, given).sum()
                value = rest * jax.nn.softmax(jnp.where(block.is_free, u, -1e30))
            else:
                value = constrain(u, block.bounds)
            value = jnp.where(block.is_free, value, given) if block.held else value
            params[block.name] = value.reshape(block.shape)
        return params

    def unconstrain(self, params: Params) -> Array:
        """The vector nearest to `params`."""
        parts = []
        for block in self.blocks:
            value = jnp.ravel(params[block.name])
            if block.simplex and block.design.size:
                u = jnp.log(value) - jnp.log(value[np.flatnonzero(block.is_free)[-1]])
            else:
                u = unconstrain(value, block.bounds)
            parts.append(jnp.where(block.design > 0, u[:, None], 0.0).sum(0) / block.design.sum(0))
        return jnp.concatenate(parts)

    def link(self, params: Params) -> Params:
        """Each parameter by itself on the real line; a weight by its logit."""
        return {b.name: unconstrain(params[b.name], b.bounds) for b in self.blocks}

    def unflatten(self, flat: Any) -> Params:
        """The inverse of `flatten`, along the first axis of `flat`."""
        params, start = {}, 0
        for block in self.sorted_blocks:
            stop = start + math.prod(block.shape)
            params[block.name] = flat[start:stop].reshape(block.shape + flat.shape[1:])
            start = stop
        return params
