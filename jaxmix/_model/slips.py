"""Data that obey every rule, and yet are unlikely to be what was meant."""

from collections.abc import Iterator

import numpy as np

from jaxmix._model.arrays import Array, Flag
from jaxmix._model.bins import GAPS, has_gaps
from jaxmix._model.families.base import Family
from jaxmix._model.sample import Sample, frequencies

SHARES = (
    "The weights look like shares or percentages, but weights are frequencies: their sum is taken "
    "as the number of observations, which sets every standard error, criterion and test. Multiply "
    "the shares by that number; if it really is 100, give whole counts."
)
_EDGES = (
    "The bins' edges look like np.histogram's, whose bins include their lower end. Here a bin "
    "excludes it, so the first bin starts at the next count. If the bins were meant to include "
    "it, subtract 0.5 from every whole-number edge but a last one that is itself included. If "
    "not, add a bin for the lowest counts, even an empty one, or give a truncation."
)
_FEWEST = 1.5  # a smaller total is about one observation, even if rounded shares overshoot
_MOST_SLACK = 0.5  # by which rounded percentages may miss 100
_DECIMALS = np.arange(1, 7)  # to which they may have been rounded


def slips(family: Family, sample: Sample) -> Iterator[tuple[Flag, str]]:
    """Each kind of slip: whether each concrete data set shows it, and what to say."""
    if sample.weights is not None:
        yield _has_shares(sample), SHARES
    if sample.if_counts is not None:  # written bounds are checked when they are settled
        return
    if family.discrete and sample.kind in ("grouped", "intervals"):
        yield _includes_lower_ends(family, sample), _EDGES
    if sample.kind == "intervals":
        yield has_gaps(sample.lower, sample.upper, family.discrete), GAPS


def are_shares(weights: np.ndarray, bins: bool = False) -> bool:
    """Whether one data set's weights are shares or percentages, and not just fractional.

    Whole-number percentages cannot be told from counts. Nor is a total of 100 suspect where it
    comes of equal weights, or of scaling those of 100 rows to average one.
    """
    used = weights[weights > 0]
    if _are_whole(used):
        return False
    if used.sum() < _FEWEST:
        return True
    if not bins and (100 in (used.size, weights.size) or used.min() == used.max()):
        return False
    if abs(used.sum() - 100) > _MOST_SLACK:
        return False
    steps = [10.0**-d for d in _DECIMALS if _are_whole(used * 10.0**d)]
    rounding = steps[0] * np.sqrt(used.size) if steps else 0.0  # over three standard deviations
    return bool(abs(used.sum() - 100) <= rounding + 1e-5)  # float32 misses by that much


def has_shares_in_strata(weights: Array, strata: Array) -> bool:
    """Whether the weights of several samples are shares of them all, or of any one."""
    weights, strata = np.asarray(weights), np.asarray(strata)
    if _are_whole(weights):
        return False
    samples = [weights[strata == code] for code in np.unique(strata)]
    return are_shares(weights) or any(own.size > 1 and are_shares(own) for own in samples)


def _are_whole(numbers: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((np.abs(numbers - np.rint(numbers)) <= 1e-9 * numbers).all())


def _has_shares(sample: Sample) -> np.ndarray:
    weights = np.atleast_2d(sample.weights)
    found = (weights != np.rint(weights)).any(-1)
    densities = np.zeros_like(found)
    if found.any() and sample.kind in ("grouped", "intervals"):
        with np.errstate(invalid="ignore"):  # np.histogram's density=True gives an area of one
            area = (weights * (np.asarray(sample.upper) - np.asarray(sample.lower))).sum(-1)
        densities = np.abs(area - 1) < 1e-6
    for i in np.flatnonzero(found):
        found[i] = densities[i] or are_shares(weights[i], sample.kind == "grouped")
    return found


def _includes_lower_ends(family: Family, sample: Sample) -> np.ndarray:
    """Whether bins of counts start on a count that they seem meant to hold.

    That shows if it is the lowest count of all, or if even bins divide a whole-number range at
    fractions, as when NumPy spreads them from the least count to the greatest.
    """
    lower, upper = np.atleast_2d(sample.lower, sample.upper)
    known = (lower == lower) & (upper == upper)
    first = np.where(known, lower, np.inf).min(-1, keepdims=True)
    seen = True if sample.truncation is None else np.asarray(sample.truncation[0]) < first
    held = known & (upper == first)
    cut_off = (known & (lower == first) & seen).any(-1) & ~held.any(-1)
    with np.errstate(invalid="ignore"):
        widths, last = upper - lower, upper[:, -1]
        even = np.isclose(widths, widths[:, :1]).all(-1) & (lower % 1 != 0).any(-1)
        spread = even & (first[:, 0] % 1 == 0) & (last % 1 == 0)
    spread &= (np.atleast_2d(frequencies(sample))[:, 0] > 0) & (first[:, 0] > family.support[0])
    return cut_off & ((first[:, 0] == family.support[0]) | spread)
