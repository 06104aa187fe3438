"""Reading named columns from a file, with every doubt reported by row and cause."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmix._cli import files, layout, numerals
from jaxmix._cli.files import Cell
from jaxmix._cli.layout import ONLY_COLUMN, clean

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "-", "--", "."}
_EVENTS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero", "failed"], "1"),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso", "censored"], "0"),
}
_TOTAL = re.compile(
    r"(\w+ )?(sub-?)?totals?( \w+)?|sum|summe|gesamt|somme|suma|totale|totaal|итого|合计|合計"
    r"|mean|average|avg|median|mittelwert|moyenne",
    re.IGNORECASE,
)
_WESTERN = re.compile(r"(?=.*[A-Za-z])(?!.*[^ -~]{3})[ -~À-ÖØ-öø-ÿŠšŽžŒœ°µ²€–’]*")


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user has said about a file; the rest is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    unlabelled: Sequence[str] = ()
    skip_rows: Sequence[range] = ()
    totals: str | None = None
    dropna: bool = False
    open_ends: bool = False


@dataclasses.dataclass
class Table:
    """Columns by the names asked for, their names in the file, and the file's row numbers."""

    columns: dict[str, np.ndarray]
    titles: dict[str, str]
    rows: np.ndarray
    notes: list[str]


def read_table(path: str, kinds: Mapping[str, str], options: Options) -> Table:
    """Read the columns that `kinds` names, each as one of the kinds below.

    "number", "lower" and "upper" give floats, "cell" floats with NaN where missing, and "event"
    ones and zeros. "feature" gives floats, or names if no cell is a number. "group" gives names,
    and "label" names or None for unknown.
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
    flat, step = _gather(found, list(places.values()), options, table.notes), len(names) + 1
    if not flat:
        raise ValueError("there are no rows of data below the header")
    numbers, *cells = (flat[j::step] for j in range(step))
    table.rows = np.array(numbers)
    if sum(map(bool, found.header)) < 2 and not (options.skip_rows or options.totals):
        blank = np.setdiff1d(np.arange(found.start, numbers[-1]), table.rows, assume_unique=True)
        table.notes += [f"skipped as blank: {_listed(blank)}"] * bool(blank.size)
    missing = np.zeros(len(numbers), dtype=bool)
    for name, own in zip(names, cells, strict=True):
        column = _Column(titles[name], own, table.rows, options, found.delimiter, table.notes)
        table.columns[name], gaps = column.read(kinds[name], assumed)
        missing |= gaps
    if missing.all():
        raise ValueError("every row has a missing value")
    if missing.any():
        table.notes.append(f"dropped for a missing value: {_listed(table.rows[missing])}")
    if not missing[-1] and _ends_with_sum(table, kinds):
        missing[-1] = _is_dropped(numbers[-1], options, table.notes)
    table.columns = {name: column[~missing] for name, column in table.columns.items()}
    table.rows = table.rows[~missing]
    return table


@dataclasses.dataclass
class _Column:
    title: str
    cells: Sequence[Cell]
    rows: np.ndarray
    options: Options
    delimiter: str
    notes: list[str]

    def read(self, kind: str, assumed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which rows are to be dropped as missing."""
        if files.Formula in set(map(type, self.cells)):
            cause = "is a formula with no saved result; recalculate the workbook and save it again"
            raise self._error(list(map(type, self.cells)).index(files.Formula), cause)
        texts = list(map(clean, self.cells))
        markers = self._markers(kind, texts)
        gaps = np.fromiter(map(markers.__contains__, map(str.lower, texts)), bool)
        if kind == "feature" and not any(
            map(numerals.is_numeral, itertools.compress(texts, ~gaps))
        ):
            kind = "group"
        if kind in ("group", "label"):
            values = self._names(texts, gaps, assumed)
        else:
            values = self._numbers(texts, gaps, kind == "event")
        if kind in ("label", "cell"):
            return values, np.zeros_like(gaps)
        if kind in ("lower", "upper") and gaps.any():
            if self.options.open_ends:
                return np.where(gaps, np.inf if kind == "upper" else -np.inf, values), gaps & False
            if not self.options.dropna:
                raise self._error(gaps.argmax(), "is missing; if that end is open, add --open-ends")
            advice = "if that end is open, add --open-ends; dropping censored rows biases a fit"
            self.notes.append(f"column {self.title!r} has missing values; {advice}")
        if gaps.any() and not self.options.dropna:
            raise self._error(gaps.argmax(), "is missing; fill it in, or add --dropna")
        return values, gaps

    def _markers(self, kind: str, texts: list[str]) -> set[str]:
        """What stands for a missing value here. A group may well be called NA."""
        markers = {"", *map(str.lower, self.options.missing)}
        markers |= _MISSING if kind != "group" else set()
        if kind == "label":
            markers |= {"unknown", *map(str.lower, self.options.unlabelled)}
            used = sorted(text for text in set(texts) if text.lower() in markers)
            if len(used) > 1:
                self.notes.append(f"in column {self.title!r}, all of {used} mean no label")
            if not used:  # beside another marker, -1 is a class
                markers |= {"-1", "-1.0"}
        return markers

    def _numbers(self, texts: list[str], gaps: np.ndarray, are_events: bool) -> np.ndarray:
        values = np.array([np.nan if isinstance(c, str) else c for c in self.cells], dtype=float)
        written = np.flatnonzero(np.isnan(values) & ~gaps)
        texts = [texts[i] for i in written.tolist()]
        if are_events:
            texts = [_EVENTS.get(text.lower(), text) for text in texts]
        not_event = "is not 1 or 0, true or false, or yes or no (1 is a failure, 0 is censored)"
        try:
            values[written] = numerals.parse(texts, self.options.decimal, self.delimiter)
        except numerals.NumeralError as error:
            index, cause = written[error.index], not_event if are_events else str(error)
            if index == 0 and not re.search(r"\d", texts[0]):
                cause += f"; if the row holds units, add --skip-rows {self.rows[0]}"
            raise self._error(index, cause) from None
        if are_events and (odd := ~gaps & (values != 0) & (values != 1)).any():
            raise self._error(odd.argmax(), not_event)
        return values

    def _names(self, texts: list[str], gaps: np.ndarray, assumed: bool) -> np.ndarray:
        foreign = [text for text in dict.fromkeys(texts) if assumed and not text.isascii()]
        for text in foreign:
            if not _WESTERN.fullmatch(text):
                cause = "is not UTF-8; name the code page, as in --encoding cp1251"
                raise self._error(texts.index(text), cause)
        if foreign:
            self.notes.append(f"{foreign[0]!r} was read as cp1252; if it is wrong, add --encoding")
        names = np.array(texts, dtype=object)
        if all(re.fullmatch(r"-?\d+(\.0)?", name) for name in set(names[~gaps])):
            names[:] = [text.removesuffix(".0") for text in texts]  # codes saved as floats
        names[gaps] = None
        return names

    def _error(self, index: int | np.integer, cause: str) -> ValueError:
        text = clean(self.cells[int(index)])
        value = repr(text[:40]) if text else "the value"
        return ValueError(f"row {self.rows[index]}, column {self.title!r}: {value} {cause}")


def _place(header: list[str], name: str) -> int:
    places = [0] if name == ONLY_COLUMN else layout.locate(header, name)
    if len(places) > 1:
        numbers = " and ".join(str(j + 1) for j in places)
        raise ValueError(f"the header names columns {numbers} {name!r}; rename all but one")
    return places[0]


def _gather(
    found: layout.Layout, places: list[int], options: Options, notes: list[str]
) -> list[Any]:
    """The number and the wanted cells of each row of data, in one list, which saves memory."""
    flat: list[Any] = []
    width, usual = len(found.header), None
    named = max((j + 1 for j, name in enumerate(found.header) if name), default=1)
    for number, cells in found.rows:
        if options.skip_rows and any(number in skipped for skipped in options.skip_rows):
            continue
        if _is_total(cells) and _is_dropped(number, options, notes):
            continue
        usual = usual or len(cells)
        if found.delimiter and (len(cells) < named or "".join(cells[width:]).strip()):
            raise _misfit(number, len(cells), named, found.delimiter)
        if found.delimiter == "," and len(cells) != usual:
            # An empty last cell may have been pushed there by a comma inside a number.
            raise _misfit(number, len(cells), usual, found.delimiter)
        cells += [""] * (width - len(cells))
        flat.append(number)
        flat += map(cells.__getitem__, places)
    return flat


def _misfit(number: int, count: int, width: int, delimiter: str) -> ValueError:
    remedy = f"complete the row, or add --skip-rows {number}"
    if count > width:
        remedy = f"put quotation marks around any cell that holds {delimiter!r}"
    cells = f"{count} cell{'s' * (count > 1)}"
    return ValueError(f"row {number} has {cells} where the table has {width}; {remedy}")


def _is_total(cells: list[Cell]) -> bool:
    """Whether the row's first words announce a summary of other rows."""
    for cell in cells:
        if not isinstance(cell, str):
            break
        if text := cell.strip(" :"):
            return text[0].isalpha() and bool(_TOTAL.fullmatch(text))
    return False


def _ends_with_sum(table: Table, kinds: Mapping[str, str]) -> bool:
    """Whether the last value of a column is the sum of those above it."""
    for name, column in table.columns.items():
        if kinds[name] in ("number", "cell"):
            above = column[:-1][np.isfinite(column[:-1]) & (column[:-1] != 0)]
            if (
                above.size > 5
                and (above > 0).all()
                and np.isclose(column[-1], above.sum(), 1e-4, 0)
            ):
                return True
    return False


def _is_dropped(number: int, options: Options, notes: list[str]) -> bool:
    """What is to become of a row that looks like a total."""
    if options.totals is None:
        raise ValueError(
            f"row {number} looks like a total or an average of other rows; add --totals drop, "
            "or --totals keep if it is an observation"
        )
    if options.totals == "drop":
        notes.append(f"dropped as a total: row {number}")
    return options.totals == "drop"


def _listed(rows: np.ndarray) -> str:
    more = f" and {rows.size - 5} more" * (rows.size > 5)
    return f"row{'s' * (rows.size > 1)} {', '.join(map(str, rows[:5]))}{more}"
