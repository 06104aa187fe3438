"""Maps between constrained parameters and one unconstrained vector.

A parameter's *link* is its value on the unconstrained scale: itself, its log or its logit.
Everything here accepts leading axes, in NumPy or in JAX.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmix._model.arrays import Array, namespace, remembered, sigmoid, softmax
from jaxmix._model.numerics import LOG_ZERO

Bounds = tuple[float, float]
Params = dict[str, Any]  # a name for each array, whose type follows the caller's

REAL: Bounds = (-math.inf, math.inf)
POSITIVE: Bounds = (0.0, math.inf)
UNIT: Bounds = (0.0, 1.0)


def constrain(u: Any, bounds: Bounds) -> Any:
    """Map the real line, in order, onto the open interval `bounds`."""
    lower, upper = bounds
    if math.isinf(upper):
        return u if math.isinf(lower) else lower + namespace(u).exp(u)
    if math.isinf(lower):
        return upper - namespace(u).exp(-u)
    return lower + (upper - lower) * sigmoid(u)


def unconstrain(x: Any, bounds: Bounds) -> Any:
    """The inverse of `constrain`."""
    (lower, upper), log = bounds, namespace(x).log
    if math.isinf(upper):
        return x if math.isinf(lower) else log(x - lower)
    if math.isinf(lower):
        return -log(upper - x)
    return log(x - lower) - log(upper - x)


def link_slope(x: Array, bounds: Bounds) -> Array:
    """The derivative of `constrain` where its value is x."""
    lower, upper = bounds
    if math.isinf(upper):
        return namespace(x).ones_like(x) if math.isinf(lower) else x - lower
    if math.isinf(lower):
        return upper - x
    return (x - lower) * (upper - x) / (upper - lower)


def flatten(params: Params) -> Array:
    """One fit's parameters as a vector, keys in sorted order, as in every covariance matrix."""
    xp = namespace(*params.values())
    return xp.concatenate([xp.ravel(params[name]) for name in sorted(params)])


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

    @functools.cached_property
    def is_free(self) -> np.ndarray:
        """Which flat entries are not held."""
        return _is_free(self)

    @property
    def design(self) -> np.ndarray:
        """The 0/1 matrix that spreads the free coordinates over the entries."""
        return _design(self)

    @functools.cached_property
    def size(self) -> int:
        """The number of free coordinates."""
        free = int(self.is_free.sum())
        return max(free - 1, 0) if self.simplex else min(free, 1) if self.shared else free

    @property
    def varies(self) -> np.ndarray:
        """Which flat entries are estimated: a lone free weight is not."""
        return self.is_free & (self.size > 0)

    @property
    def middle(self) -> float:
        """The value whose link is zero."""
        return float(constrain(0.0, self.bounds))

    def flat(self, value: Array) -> Array:
        """An array of this block's shape, with its entries on one last axis."""
        return value.reshape(*value.shape[: value.ndim - len(self.shape)], self.is_free.size)


@dataclass(frozen=True)
class Space:
    """A set of parameter blocks, and the unconstrained vector that stands for them."""

    blocks: tuple[Block, ...]

    def __getitem__(self, name: str) -> Block:
        return next(block for block in self.blocks if block.name == name)

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return sum(block.size for block in self.blocks)

    @property
    def sorted_blocks(self) -> list[Block]:
        """The blocks in the order of `flatten`."""
        return sorted(self.blocks, key=lambda block: block.name)

    @property
    def varies(self) -> np.ndarray:
        """Which entries of `flatten` are estimated."""
        return np.concatenate([block.varies for block in self.sorted_blocks])

    def slices(self) -> Iterator[tuple[Block, slice]]:
        """Each block with its part of the unconstrained vector."""
        start = 0
        for block in self.blocks:
            stop = start + block.size
            yield block, slice(start, stop)
            start = stop

    def constrain(self, x: Array, held: Params | None = None) -> Params:
        """Parameters from the vector `x`; `held` has whole arrays for blocks that hold any."""
        xp, params = namespace(x, *(held or {}).values()), {}
        for block, part in self.slices():
            u = x[..., part]
            if block.held or block.shared or block.simplex:
                u = (block.design * u[..., None, :]).sum(-1)
            if not block.held:
                value = softmax(u) if block.simplex else constrain(u, block.bounds)
            else:
                given, free = block.flat((held or {})[block.name]), block.is_free
                if block.simplex:
                    rest = 1 - xp.where(free, 0.0, given).sum(-1, keepdims=True)
                    value = xp.where(free, rest * softmax(xp.where(free, u, LOG_ZERO)), given)
                else:
                    value = xp.where(free, constrain(u, block.bounds), given)
            params[block.name] = value.reshape(*x.shape[:-1], *block.shape)
        return params

    def unconstrain(self, params: Params) -> Array:
        """The vector nearest to `params`."""
        xp, parts = namespace(*params.values()), []
        for block in self.blocks:
            value, design = block.flat(xp.asarray(params[block.name])), block.design
            if block.simplex and design.size:
                u = xp.log(value) - xp.log(value[..., np.flatnonzero(block.is_free)[-1], None])
            else:
                u = unconstrain(value, block.bounds)
            if block.held or block.shared or block.simplex:
                u = xp.where(design > 0, u[..., None], 0.0).sum(-2) / design.sum(0)
            parts.append(u)
        return xp.concatenate(parts, -1)

    def link(self, params: Params) -> Params:
        """Each parameter by itself on the real line; a weight by its logit."""
        return {b.name: unconstrain(params[b.name], b.bounds) for b in self.blocks}

    def flatten(self, params: Params) -> Array:
        """The parameters on one last axis, in the order of the function `flatten`."""
        parts = [block.flat(params[block.name]) for block in self.sorted_blocks]
        return namespace(*parts).concatenate(parts, -1)

    def unflatten(self, flat: Array) -> Params:
        """The inverse of `flatten`."""
        params, start = {}, 0
        for block in self.sorted_blocks:
            stop = start + block.is_free.size
            params[block.name] = flat[..., start:stop].reshape(flat.shape[:-1] + block.shape)
            start = stop
        return params


@remembered
def _is_free(block: Block) -> np.ndarray:
    return ~np.isin(np.arange(math.prod(block.shape)), block.held)


@remembered
def _design(block: Block) -> np.ndarray:
    columns = np.eye(block.is_free.size)[:, block.is_free]
    if block.simplex:
        return columns[:, :-1]
    return columns.sum(1, keepdims=True) if block.shared and columns.size else columns
