"""Drawing very many units as a frequency table, at a cost that follows the rows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxmix._model.constraints import Params
from jaxmix._model.distribution import has_point_mass, log_curve, log_terms
from jaxmix._model.draws import draw
from jaxmix._model.families.base import Family
from jaxmix._model.families.tails import find_reach
from jaxmix._model.table import Rows

_FEW_UNITS = 10_000  # so many are drawn one by one in less time than their fit takes
_UNITS_PER_ROW = 20  # below this, a table is hardly shorter than the list of its units

# Many exact measurements are dealt among fixed quantiles, evenly spaced in normal scores. This
# is the trapezoid rule, so the mean and variance of any smooth score are right to rounding.
# Beyond a score of 7 lies one unit in 10¹².
_SCORES = np.linspace(-7, 7, 512)
_LEVELS, _CHANCES = ndtr(_SCORES), np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


class Cells(NamedTuple):
    """How units are observed: arrays with a row for each kind of unit, and a column per cell."""

    lower: np.ndarray
    upper: np.ndarray
    hidden: np.ndarray  # whether a unit in the cell is recorded as the cell, and not exactly
    start: np.ndarray  # the truncation window
    stop: np.ndarray


class Drawn(NamedTuple):
    """Weighted rows, with the kind of unit and the component that gave each."""

    kind: np.ndarray
    source: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray


def is_bulky(units: float, rows: int) -> bool:
    """Whether a table of so many units is better drawn by the row."""
    return units > max(_FEW_UNITS, _UNITS_PER_ROW * rows)


def uniforms(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """`count` uniform draws, as at most a few hundred levels and their frequencies."""
    if count <= _LEVELS.size:
        return rng.random(count), np.ones(count, dtype=int)
    return _LEVELS, rng.multinomial(count, _CHANCES)


def table_drawer(
    family: Family, params: Params, cells: Cells
) -> Callable[[np.ndarray, np.random.Generator], Drawn]:
    """A function that draws a table, given the number of units of each kind."""
    cells = Cells(*np.broadcast_arrays(*cells))
    low, high = (np.clip(end, cells.start, cells.stop) for end in (cells.lower, cells.upper))
    mass = _masses(family, params, low, high)
    below = _masses(family, params, np.full(low.shape, -np.inf), low)
    chances = (mass * np.asarray(params["weight"])[:, None]).reshape(len(low), -1)
    chances /= np.maximum(chances.sum(1, keepdims=True), 1e-300)
    # From here on, a slot is one component within one cell, for one kind of unit.
    kind, source, cell = np.indices(mass.shape).reshape(3, -1)
    mass, below, hidden = mass.ravel(), below.ravel(), cells.hidden[kind, cell]
    low, high = low[kind, cell], high[kind, cell]
    least = np.floor(low) + 1 if family.discrete else np.nextafter(low, np.inf)
    most = np.floor(high) if family.discrete else high

    def quantiles(slots: np.ndarray, levels: np.ndarray) -> np.ndarray:
        p = np.clip(below[slots] + mass[slots] * levels, 1e-300, 1 - 2**-53)
        return np.clip(draw(family, params, source[slots], p), least[slots], most[slots])

    @functools.cache
    def ladder(slot: int) -> np.ndarray:
        return quantiles(np.full(_LEVELS.size, slot), _LEVELS)

    @functools.cache
    def outcomes(slot: int) -> tuple[np.ndarray, np.ndarray]:
        if not family.discrete:
            return ladder(slot), _CHANCES
        return _count_chances(family, params, source[slot], *ladder(slot)[[0, -1]])

    def table(sizes: np.ndarray, rng: np.random.Generator) -> Drawn:
        counts = rng.multinomial(sizes, chances).ravel()
        many = ~hidden & (counts > _LEVELS.size)
        for slot in np.flatnonzero(many) if family.discrete else ():
            many[slot] = np.ptp(ladder(slot)) < counts[slot]  # more values than units otherwise
        few = np.repeat(np.arange(counts.size), counts * ~(hidden | many))
        x, ranges = quantiles(few, rng.random(few.size)), np.flatnonzero(hidden)
        ends = (end[kind[ranges], cell[ranges]] for end in (cells.lower, cells.upper))
        parts = [(few, x, x, np.ones(few.size, dtype=int)), (ranges, *ends, counts[ranges])]
        for slot in np.flatnonzero(many):
            x, shares = outcomes(slot)
            parts.append((np.full(x.size, slot), x, x, rng.multinomial(counts[slot], shares)))
        slots, lower, upper, weights = map(np.concatenate, zip(*parts, strict=True))
        columns = kind[slots], source[slots], lower, upper, weights
        return Drawn(*(column[weights > 0] for column in columns))

    return table


def _masses(family: Family, params: Params, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The probability of each cell given each component, as (kinds, components, cells)."""
    rows = Rows(lower.ravel(), upper.ravel(), None, None)
    terms = log_terms(family, params, rows, find_reach(family, rows))
    masses = np.where(rows.lower < rows.upper, np.exp(terms), 0.0)
    return np.moveaxis(masses.reshape(-1, *lower.shape), 0, 1)


def _count_chances(
    family: Family, params: Params, source: int, least: float, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """The counts in a range, and their shares of it under one component."""
    values = np.arange(least, most + 1)
    if has_point_mass(family, params) and source == len(params["weight"]) - 1:
        return values, np.ones(1)
    own = {name: params[name][source, None] for name in family.constraints}
    logs = log_curve(family, {"weight": np.ones(1), **own}, "at", values, 0)
    chances = np.exp(logs - logs.max())
    return values, chances / chances.sum()
