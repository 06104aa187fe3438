"""Finding the table in a file: its delimiter, its header and its rows."""

import csv
import difflib
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxmix._cli.files import MAX_BYTES, Cell, Record
from jaxmix._cli.numerals import is_numeral
from jaxmix._model.notations import Form, is_observation, split

ONLY_COLUMN = ""  # stands for the column of a file that has just one
_HEAD = 200  # the header must lie within this many rows
_DELIMITERS = "\t;,|"  # a later one is likelier to occur inside a cell
_UNSPLIT = "\x1f"
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\u2060\ufeff"))


class Layout(NamedTuple):
    """The column names, and the rows below them from row `start`; a workbook has no delimiter."""

    header: list[str]
    start: int
    rows: Iterator[Record]
    delimiter: str


def clean(cell: Cell) -> str:
    """A cell as text, without stray spaces or invisible characters."""
    if not isinstance(cell, str):
        # A spreadsheet shows 15 digits, but a whole number may be an id that needs them all.
        return str(int(cell)) if cell % 1 == 0 and abs(cell) >= 1e15 else f"{cell:.15g}"
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return " ".join(cell.split())


def locate(header: Sequence[str], name: str) -> list[int]:
    """The columns with this name: as spelled, or else in any letter case and spacing."""
    exact = [j for j, cell in enumerate(header) if cell == clean(name)]
    return exact or [j for j, cell in enumerate(header) if _key(cell) == _key(name)]


def in_text(text: str, names: Sequence[str], delimiter: str | None) -> Layout:
    """The table with these columns in delimited text."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):  # as Excel reads it
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    csv.field_size_limit(MAX_BYTES)
    start = text[: 2**22]
    heads = {d: _head(_records(start, d)) for d in delimiter or _DELIMITERS + _UNSPLIT + " "}
    for d, head in heads.items():
        index = _header_index(head, names)
        if index is None or not (delimiter or _splits(d, head[max(index, 0) :], names)):
            continue
        if index < 0:
            if "," in text and d != ",":
                raise ValueError(f"row {head[0][0]} is not a header; add a row of column names")
            return Layout([ONLY_COLUMN], head[0][0], _records(text, d), d)
        number, cells = head[index]
        if len(cells) == 1:  # pandas writes a lone missing value as "", which is no blank row
            text = re.sub(r'(?m)^""(?=\r?$)', "\u200b", text)
        return Layout(list(map(clean, cells)), number + 1, _records(text, d, number), d)
    raise _not_found([head for d, head in heads.items() if d != " " or delimiter], names)


def in_sheets(sheets: dict[str, Iterator[Record]], names: Sequence[str]) -> Layout:
    """The table with these columns in a workbook."""
    heads = {title: _head(rows) for title, rows in sheets.items()}
    indices = {title: _header_index(head, names) for title, head in heads.items()}
    found = {title: index for title, index in indices.items() if index is not None}
    if not found:
        raise _not_found(list(heads.values()), names)
    if len(found) > 1:
        raise ValueError(f"the sheets {list(found)} all have these columns; choose with --sheet")
    [(title, index)] = found.items()
    number, cells = heads[title][max(index, 0)]
    header = [ONLY_COLUMN] if index < 0 else list(map(clean, cells))
    rows = itertools.chain(heads[title][index + 1 :], filter(_is_filled, sheets[title]))
    return Layout(header, number + 1, rows, "")


def _key(name: str) -> str:
    return re.sub(r"^#|[ _]", "", unicodedata.normalize("NFKC", clean(name)).casefold())


def _is_filled(record: Record) -> bool:
    return any(cell != "" and clean(cell) for cell in record[1])


def _head(rows: Iterator[Record]) -> list[Record]:
    return list(itertools.islice(filter(_is_filled, rows), _HEAD))


def _header_index(head: list[Record], names: Sequence[str]) -> int | None:
    """Which row is the header: -1 for a bare column of numbers, None if no row will do."""
    if ONLY_COLUMN in names:
        if not head or len(head[0][1]) > 1:
            return None
        return -1 if _starts_with_data(head) else 0
    found = None
    for index, (_, cells) in enumerate(head):
        keys = {_key(clean(cell)) for cell in cells}
        if all(_key(name) in keys for name in names):
            found = index  # a title may repeat a column's name, so the last one counts
        elif found is not None and any(map(_is_datum, cells)):
            break
    return found


def _is_datum(cell: Cell) -> bool:
    return is_numeral(cell) or is_observation(clean(cell))


def _starts_with_data(head: list[Record]) -> bool:
    """Whether the first cell of a lone column is a value, and not its name."""
    first, *below = (split(clean(cells[0])) for _, cells in head)
    number, [cell] = head[0]
    others = [parts for parts in below if parts]
    if first and first.form == Form.RANGE and all(p.form == Form.EXACT for p in others):
        raise ValueError(
            f"row {number}: {clean(cell)!r} could be a range or the column's name; if it is the "
            "name, give it with --column, and if not, add a header above it"
        )
    # "24h" is a name above bare numbers, but a value above others with a unit.
    return _is_datum(cell) or bool(first and first.unit and any(p.unit for p in others))


def _splits(delimiter: str, rows: list[Record], names: Sequence[str]) -> bool:
    """Whether the delimiter is the one that splits this header and the row below it."""
    widths = [len(cells) for _, cells in rows[:2]]
    if delimiter == _UNSPLIT:
        several = any(all(d in cells[0] for _, cells in rows[:2]) for d in _DELIMITERS)
        return not (several and ONLY_COLUMN in names)
    if delimiter == " ":
        return len(set(widths)) == 1 and not any(d in "".join(rows[0][1]) for d in _DELIMITERS)
    likelier = _DELIMITERS.partition(delimiter)[0]
    texts = ["".join(cell.strip() for cell in cells) for _, cells in rows[:2]]
    return widths[0] > 1 and not any(all(d in text for text in texts) for d in likelier)


def _records(text: str, delimiter: str, header: int | None = None) -> Iterator[Record]:
    """Every row, read leniently; or, given the header's number, those below it, read strictly."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    above = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while above.line_num < (header or 0):
        next(above)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=bool(header))
    end = above.line_num
    try:
        for cells in reader:
            number, end = end + 1, above.line_num + reader.line_num
            if header and end > number and _swallows_rows(cells, delimiter):
                end = number - 1
                raise csv.Error
            filled = "".join(cells).strip()
            if filled and not filled.startswith("```"):
                yield number, cells
    except csv.Error:
        raise ValueError(
            f"row {end + 1} has a quotation mark that is not closed at the end of its cell; "
            'remove it, or write it as "" inside a quoted cell'
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether the lines of one record each look like a whole row, as ditto marks make them."""
    counts = {line.count(delimiter) for line in delimiter.join(cells).split("\n")}
    return len(cells) > 1 and counts == {len(cells) - 1}


def _not_found(heads: list[list[Record]], names: Sequence[str]) -> ValueError:
    """An error that lists the cells of the likeliest header."""
    rows = [list(map(clean, cells)) for head in heads for _, cells in head]
    if not rows:
        return ValueError("the file is empty")

    def merit(cells: list[str]) -> tuple[int, bool, int]:
        named = [cell for cell in cells if cell]
        matches = sum(bool(locate(named, name)) for name in names)
        return matches, not any(map(is_numeral, named)), len(named)

    header = [cell for cell in max(rows, key=merit) if cell]
    listed = ", ".join(repr(cell[:40]) for cell in header[:30]) + ", ..." * (len(header) > 30)
    if ONLY_COLUMN in names:
        return ValueError(f"choose a column with --column; the columns are {listed}")
    name = next((name for name in names if not locate(header, name)), names[0])
    spellings = {_key(cell): cell for cell in header}
    close = difflib.get_close_matches(_key(name), spellings, 1)
    hint = f" (did you mean {spellings[close[0]]!r}?)" if close else ""
    return ValueError(f"no column is named {name!r}{hint}; the columns are {listed}")
