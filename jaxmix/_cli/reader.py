"""Reading named columns from a file, with every doubt reported by row and cause."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxmix._cli import files, layout, totals
from jaxmix._cli.cells import Cells, Options
from jaxmix._cli.files import Record
from jaxmix._cli.layout import ONLY_COLUMN
from jaxmix._model.notations import is_written

_ON_ONE_SCALE = ("value", "lower", "upper", "limit")
_SUMMED = ("value", "number", "weight", "limit", "cell")


@dataclasses.dataclass
class Table:
    """Columns by the names asked for, their names in the file, and the file's row numbers."""

    columns: dict[str, np.ndarray]
    titles: dict[str, str]
    rows: np.ndarray
    notes: list[str]


def read_table(path: str, kinds: Mapping[str, str], options: Options) -> Table:
    """Read the columns that `kinds` names, each as one of the kinds below.

    "number", "weight", "limit", "lower" and "upper" give floats, "cell" floats with NaN where
    missing, and "value" floats or written bounds. "event" and "censored" give ones for failures
    and zeros. "feature" gives floats, or names if no cell is a number; a "covariate" may also
    have a unit. "group" gives names, and "label" and "stratum" names or None for unknown.
    """
    data, names, assumed = files.read_bytes(path), list(kinds), False
    if files.is_workbook(data):
        found = layout.in_sheets(files.worksheets(data, options.sheet), names)
    else:
        text, assumed = files.decode(data, options.encoding, names)
        try:
            found = layout.in_text(text, names, options.delimiter)
        except ValueError as error:
            hint = "; the file is not UTF-8, so its names may need --encoding" * assumed
            raise ValueError(f"{error}{hint}") from None
    places = {name: _place(found.header, name) for name in names}
    titles = {name: found.header[j] or "value" for name, j in places.items()}
    table = Table({}, titles, np.zeros(0), [])
    wanted = [(places[name], kinds[name]) for name in names]
    flat, step = _gather(found, wanted, options, table.notes), len(names) + 1
    if not flat:
        raise ValueError("there are no rows of data below the header")
    numbers, *cells = (flat[j::step] for j in range(step))
    table.rows = np.array(numbers)
    if sum(map(bool, found.header)) < 2 and not (options.skip_rows or options.totals):
        blank = np.setdiff1d(np.arange(found.start, numbers[-1]), table.rows, assume_unique=True)
        table.notes += [f"skipped as blank: {listed(blank)}"] * bool(blank.size)
    missing = np.zeros(len(numbers), dtype=bool)
    units = {}
    for name, own in zip(names, cells, strict=True):
        column = Cells(titles[name], own, table.rows, options, found.delimiter, table.notes)
        table.columns[name], gaps = column.read(kinds[name], assumed)
        missing |= gaps
        if column.unit and kinds[name] in _ON_ONE_SCALE:
            units[titles[name]] = column.unit
    if len(set(units.values())) > 1:
        raise ValueError(f"the columns have different units, {units}; write all in one unit")
    if missing.all():
        raise ValueError("every row has a missing value")
    if missing.any():
        table.notes.append(f"dropped for a missing value: {listed(table.rows[missing])}")
    summed = [table.columns[name] for name in names if kinds[name] in _SUMMED]
    summed = [column["upper"] if is_written(column) else column for column in summed]
    if not missing[-1] and any(map(totals.ends_with_sum, summed)):
        missing[-1] = totals.is_dropped(numbers[-1], options.totals, table.notes)
    table.columns = {name: column[~missing] for name, column in table.columns.items()}
    table.rows = table.rows[~missing]
    return table


def _place(header: list[str], name: str) -> int:
    places = [0] if name == ONLY_COLUMN else layout.locate(header, name)
    if len(places) > 1:
        numbers = " and ".join(str(j + 1) for j in places)
        raise ValueError(f"the header names columns {numbers} {name!r}; rename all but one")
    return places[0]


def _gather(
    found: layout.Layout, wanted: list[tuple[int, str]], options: Options, notes: list[str]
) -> list[Any]:
    """The number and the wanted cells of each row of data, in one list, which saves memory."""
    flat: list[Any] = []
    width, usual = len(found.header), None
    named = max((j + 1 for j, name in enumerate(found.header) if name), default=1)
    places = [place for place, _ in wanted]
    for number, cells in _data_rows(found.rows, dict(wanted), options, notes):
        usual = usual or len(cells)
        if found.delimiter and (len(cells) < named or "".join(cells[width:]).strip()):
            raise _misfit(number, len(cells), named, found.delimiter)
        if found.delimiter == "," and len(cells) != usual:
            # An empty last cell may have been pushed there by a comma inside a number.
            raise _misfit(number, len(cells), usual, found.delimiter)
        cells += [""] * (width - len(cells))
        flat.append(number)
        flat += map(cells.__getitem__, places)
    step = len(places) + 1
    if (np.diff(numbers := np.array(flat[::step])) < 0).any():  # back into the file's order
        flat = [cell for i in np.argsort(numbers) * step for cell in flat[i : i + step]]
    return flat


def _data_rows(
    rows: Iterable[Record], kinds: Mapping[int, str], options: Options, notes: list[str]
) -> Iterator[Record]:
    """The rows of data. Any that sound like totals come last, once all of them have been seen."""
    suspects = []
    for number, cells in rows:
        if options.skip_rows and any(number in skipped for skipped in options.skip_rows):
            continue
        if totals.announcement(cells):
            suspects.append((number, cells))
        else:
            yield number, cells
    yield from totals.observations(suspects, kinds, options.totals, notes)


def _misfit(number: int, count: int, width: int, delimiter: str) -> ValueError:
    remedy = f"complete the row, or add --skip-rows {number}"
    if count > width:
        remedy = f"put quotation marks around any cell that holds {delimiter!r}"
    cells = f"{count} cell{'s' * (count > 1)}"
    return ValueError(f"row {number} has {cells} where the table has {width}; {remedy}")


def listed(rows: np.ndarray) -> str:
    """The first few of some row numbers."""
    more = f" and {rows.size - 5} more" * (rows.size > 5)
    return f"row{'s' * (rows.size > 1)} {', '.join(map(str, rows[:5]))}{more}"
