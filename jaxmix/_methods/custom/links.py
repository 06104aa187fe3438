"""Between the user's parameters and their links, where each row of a simplex sums to one."""

import dataclasses
import functools

import numpy as np

from jaxmix._model.arrays import Array, namespace
from jaxmix._model.constraints import REAL, Block, Params, Space

_EDGE = 30.0  # stands for the link of a value that has been rounded to its bound


@functools.lru_cache(maxsize=128)
def pieces(space: Space) -> Space:
    """The same parameters, with a block for each row of a simplex."""
    return Space(tuple(row for block in space.blocks for row in _rows(block)))


def to_params(space: Space, links: Array, held: Params) -> Params:
    """One set of parameters from its vector of links."""
    parts, xp = pieces(space).constrain(links, _split(space, held)), namespace(links)
    return {
        block.name: xp.stack([parts[row.name] for row in _rows(block)]).reshape(block.shape)
        for block in space.blocks
    }


def to_links(space: Space, params: Params) -> Array:
    """The inverse of `to_params`."""
    links = pieces(space).unconstrain(_split(space, params))
    xp = namespace(links)
    return xp.where(xp.isinf(links) & is_bounded(space), _EDGE * xp.sign(links), links)


def is_bounded(space: Space) -> np.ndarray:
    """Which links are logs or logits, and so have no units."""
    return np.concatenate([np.full(b.size, b.bounds != REAL) for b in pieces(space).blocks])


def equalized(space: Space, links: Array) -> Array:
    """The links with equal shares in each simplex, and each other array's median throughout."""
    xp = namespace(links)
    parts = [
        xp.full(block.size, 0.0 if block.simplex else xp.sort(links[part])[block.size // 2])
        for block, part in pieces(space).slices()
        if block.size
    ]
    return xp.concatenate(parts)


def _rows(block: Block) -> list[Block]:
    if not block.simplex:
        return [dataclasses.replace(block, name=f"0 {block.name}")]
    width = block.shape[-1]
    free = block.is_free.reshape(-1, width)
    held = [tuple(np.flatnonzero(~row).tolist()) for row in free]
    return [
        Block(f"{i} {block.name}", (width,), block.bounds, True, held=own)
        for i, own in enumerate(held)
    ]


def _split(space: Space, params: Params) -> Params:
    return {
        row.name: params[block.name].reshape(-1, *row.shape)[i]
        for block in space.blocks
        if block.name in params
        for i, row in enumerate(_rows(block))
    }
