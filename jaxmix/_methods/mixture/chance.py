"""Choices of rows that look random, and are the same in every run, in NumPy and in JAX."""

import numpy as np

from jaxmix._model.arrays import Array, namespace

_WORST = 4  # of a sketch, one row in so many is kept because the fit describes it badly


def key_of(number: Array, seed: Array) -> Array:
    """A key for `uniforms`, in a column."""
    return (number * 1013 + seed).astype(np.uint32)[:, None]


def uniforms(key: Array, purpose: int, count: int) -> Array:
    """Numbers from 0 to 1, the same in NumPy and in JAX, by the finaliser of MurmurHash3."""
    places = np.arange(count, dtype=np.uint32) + np.uint32(purpose << 20)
    bits = (key * np.uint32(0x9E3779B9) + places).astype(np.uint32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return (((bits ^ (bits >> 16)) >> 9).astype(float) + 0.5) / 2**23


def random_rows(chances: Array, u: Array) -> Array:
    """The row at each share `u` of the total chance."""
    total = namespace(chances).cumsum(chances, -1)
    return (total[:, None, :-1] < (u * total[:, -1:])[..., None]).sum(-1)


def with_small_groups(each: Array, shares: Array, size: int) -> np.ndarray:
    """The rows' log-likelihoods, lowered so that a sketch keeps small components whole."""
    is_small = shares.sum(-1) < size / _WORST / 2
    return np.where(shares[is_small].sum(0) > 0.5, -np.inf, each)


def thinning(weights: np.ndarray, size: int, each: np.ndarray | None) -> tuple[Array, Array]:
    """Up to `size` rows that stand for all, and their weights.

    They are evenly spaced, except for those whose log-likelihoods, `each`, are the lowest. A small
    group that the fit has missed is among these, and keeps its true weight.
    """
    rest, worst = weights.copy(), np.zeros(0, dtype=int)
    if each is not None:
        few = size // _WORST
        worst = np.argpartition(np.where(weights > 0, each, np.inf), few)[:few]
        rest[worst] = 0
    total, count = np.cumsum(rest), size - worst.size
    even = np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count)
    even, times = np.unique(even, return_counts=True)
    return np.append(even, worst), np.append(times * total[-1] / count, weights[worst])
