"""A user's columns of values and of statuses, which may be text.

The rules are in `notations.py` and `events.py`, which import no JAX, so that the command line can
refuse a bad file at once.
"""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import Column, RowError, is_missing, position_in, to_array, to_numbers
from jaxmix._model.events import Events, name_doubt, read_statuses, shown
from jaxmix._model.notations import MISSING, CellError, is_written, read_cells

Codes: TypeAlias = str | float | Sequence[str | float]  # the status or statuses of a failure

_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)


def to_values(column: Column, subject: str = "value", name: str | None = None) -> Array:
    """A user's column as numbers, or as `WRITTEN` if it is text that holds bounds."""
    if is_traced(column):
        return to_numbers(column, subject)
    array = to_array(column, subject)
    if is_written(array):
        return array
    cells = array.ravel().tolist() if array.dtype.kind in "OU" else []
    is_text = [isinstance(cell, str) and bool(cell.strip()) for cell in cells]
    if not any(is_text):
        return to_numbers(array, subject)
    others = to_numbers(np.where(np.reshape(is_text, array.shape), np.array(None), array), subject)
    cells = [c if t else x for c, t, x in zip(cells, is_text, np.asarray(others).flat, strict=True)]
    try:
        return read_cells(cells, name, _parse_plain).values.reshape(array.shape)
    except CellError as error:
        value, place = f"{subject} {cells[error.index]!r}", position_in(error.index, array.shape)
        raise RowError(value, place, str(error)) from None


def read_events(
    column: Column, name: str | None = None, failure: Codes | None = None, censored: bool = False
) -> Events:
    """A user's column as `read_statuses` reads it; but bare numbers are the caller's to check."""
    given = [] if failure is None else np.array(failure, dtype=object).ravel().tolist()
    array: Any = column if is_traced(column) else to_array(column, "event")
    if is_traced(array) or not (given or array.dtype.kind in "OU"):
        numbers = to_numbers(array, "event")
        if given:
            failed = sum(numbers == code for code in given) > 0
            return Events(namespace(numbers).where(numbers == numbers, failed, np.nan))
        if censored:
            numbers = np.where((numbers == 0) | (numbers == 1), 1 - numbers, numbers)
        return Events(numbers, doubt=name_doubt(name, censored))
    gaps = MISSING - {str(code).lower() for code in given}
    cells = [
        None if is_missing(cell) or str(cell).strip().lower() in gaps else cell
        for cell in array.ravel().tolist()
    ]
    try:
        events = read_statuses(cells, name, given, censored)
    except CellError as error:
        place = position_in(error.index, array.shape)
        raise RowError(f"event {shown(cells[error.index])}", place, str(error)) from None
    return events._replace(flags=events.flags.reshape(array.shape))


def _parse_plain(numerals: list[str]) -> np.ndarray:
    for index, text in enumerate(numerals):
        if not _PLAIN.fullmatch(text):
            raise CellError(index, "is not a number; convert or remove it")
    return np.array(numerals, dtype=float)
