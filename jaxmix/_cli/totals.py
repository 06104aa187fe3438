"""Rows that sum up other rows, and names that merely sound as if they did."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from jaxmix._cli.files import Cell, Record

_TOTAL = re.compile(
    r"(\w+ )?(sub-?)?totals?( \w+)?|sum|summe|gesamt|somme|suma|totale|totaal|итого|合计|合計"
    r"|mean|average|avg|median|mittelwert|moyenne",
    re.IGNORECASE,
)
_SUBSTANCE = re.compile(r"total \w+", re.IGNORECASE)  # such as Total P, or total cholesterol
_FEWEST_SUMMED = 6  # with fewer values, the last may well be their sum by chance
_SUM_TOLERANCE = 1e-4  # a total may be that of unrounded values


def announcement(cells: Sequence[Cell]) -> tuple[int, str] | None:
    """The place and the text of a row's first words, if they announce a summary."""
    for place, cell in enumerate(cells):
        if not isinstance(cell, str):
            break
        if text := cell.strip(" :"):
            return (place, text) if text[0].isalpha() and _TOTAL.fullmatch(text) else None
    return None


def observations(
    suspects: list[Record], kinds: Mapping[int, str], choice: str | None, notes: list[str]
) -> list[Record]:
    """Those of the announced rows that are data. `kinds` has the kind of each column read.

    A name is an ordinary one if several rows have it, and it is a group, whose rows are fitted
    apart in any case; or if it is like "Total P", and is a label or fills a run of rows.
    """
    starts = {number: announcement(cells) or (0, "") for number, cells in suspects}
    counts = Counter(starts.values())
    in_runs = {start for number, start in starts.items() if starts.get(number + 1) == start}

    def is_name(start: tuple[int, str]) -> bool:
        kind, is_substance = kinds.get(start[0]), bool(_SUBSTANCE.fullmatch(start[1]))
        if counts[start] < 2:
            return False
        if is_substance:
            return kind in ("group", "stratum", "label", "feature", "covariate") or start in in_runs
        return kind == "group" and choice != "drop"

    return [r for r in suspects if is_name(starts[r[0]]) or not is_dropped(r[0], choice, notes)]


def ends_with_sum(column: np.ndarray) -> bool:
    """Whether the last value of a column is the sum of those above it."""
    above = column[:-1][np.isfinite(column[:-1]) & (column[:-1] != 0)]
    if above.size < _FEWEST_SUMMED or (above < 0).any():
        return False
    return bool(np.isclose(column[-1], above.sum(), _SUM_TOLERANCE, 0))


def is_dropped(number: int, choice: str | None, notes: list[str]) -> bool:
    """What is to become of a row that looks like a total."""
    if choice is None:
        raise ValueError(
            f"row {number} looks like a total or an average of other rows; add --totals drop, "
            "or --totals keep if it is an observation"
        )
    if choice == "drop":
        notes.append(f"dropped as a total: row {number}")
    return choice == "drop"
