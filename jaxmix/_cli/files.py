"""From a file's bytes to its text or its worksheets, within the size limit."""

import codecs
import contextlib
import datetime
import io
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

MAX_BYTES = 200 * 10**6
MAX_ROWS = 10**7
_SHEET_ROWS = 2**20  # Excel's own limit

Cell = str | float  # a long whole number stays an int
Record = tuple[int, list[Any]]  # a row's number in the file, and its cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "mac_roman")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it, or pipe it to standard input with zcat",
    b"PAR1\x15": "a Parquet file; save it as CSV",
    b"%PDF-": "a PDF file; save the table as CSV",
}
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}

# How a program that cannot calculate, such as XlsxWriter, asks the spreadsheet to do it.
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")


class Formula(str):
    """The text of a formula that has no saved result."""


def read_bytes(path: str) -> bytes:
    """The contents of a file, or of standard input for "-"."""
    if path == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("nothing is piped to standard input; name a file")
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as stream:
        _check_size(0 if path == "-" else os.fstat(stream.fileno()).st_size)
        data = stream.read(MAX_BYTES + 1)
    _check_size(len(data))
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {what}")
    return data


def is_workbook(data: bytes) -> bool:
    """Whether the contents are a zip archive, as xlsx files are."""
    return data.startswith(b"PK\x03\x04")


def decode(data: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, bool]:
    """The text, and whether some letters were merely assumed to be Western European."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or marked or _unmarked_utf16(data[:4096])
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try cp1252 or utf-8") from None
    except UnicodeDecodeError as error:
        if encoding:
            row = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"row {row} is not {encoding} text; check --encoding") from None
        if (page := _page_that_spells(names, data[: 2**16])) not in (None, "cp1252"):
            return decode(data, page, names)
        text, assumed = data.decode("utf-8", "surrogateescape").translate(_WESTERN), True
    if sum(c < "\t" and c != "\0" for c in text[:4096]) > 8:
        raise ValueError("the file is not text; give a CSV, TSV or xlsx file")
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS + 1:
        raise ValueError(f"the file has more rows than the limit of {MAX_ROWS:,}; use the library")
    return text.replace("\ufeff", "").rstrip("\x1a\0"), assumed


def worksheets(data: bytes, sheet: str | None) -> dict[str, Iterator[Record]]:
    """The rows of the sheet named, or else of every visible sheet."""
    with _reading_workbook(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    _check_size(unpacked, "the workbook, once unzipped,")
    with _reading_workbook(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        uncalculated = any(_UNCALCULATED.search(archive.read(name)) for name in books)
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ValueError(
            'xlsx files need openpyxl; run pip install ".[xlsx]" in the jaxmix clone'
        ) from None
    with _reading_workbook():
        values, formulas = (
            load_workbook(io.BytesIO(data), read_only=True, data_only=saved, keep_links=False)
            for saved in (True, False)
        )
    titles = [s.title for s in values.worksheets if s.sheet_state == "visible" or sheet]
    chosen = [t for t in titles if not sheet or t.strip().casefold() == sheet.strip().casefold()]
    if not chosen:
        raise ValueError(f"there is no sheet named {sheet!r}; the sheets are {titles}")
    return {title: _sheet_rows(values[title], formulas[title], uncalculated) for title in chosen}


def _sheet_rows(values: Any, formulas: Any, uncalculated: bool) -> Iterator[Record]:
    """Rows of saved values, with a `Formula` for each that was never calculated.

    In an `uncalculated` workbook, a formula's result of zero is only a placeholder.
    """
    arrays: list[Any] = []  # formulas that fill a range, of which only the first cell shows it
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record a wrong extent, which would cut rows off
    rows, sources = values.iter_rows(), enumerate(formulas.iter_rows(values_only=True), 1)
    for number in range(1, _SHEET_ROWS + 1):
        with _reading_workbook():
            if (row := next(rows, None)) is None:
                return
            cells = [cell.value for cell in row]
            # A cell that is stored but holds no value is merely formatted, or such a formula.
            gaps = [c.column - 1 for c in row if c.value is None and hasattr(c, "column")]
            gaps = [j for j in gaps if row[j].data_type != "str"]
            gaps += [j for j, cell in enumerate(cells) if uncalculated and cell == 0]
            if gaps:
                source = next(source for n, source in sources if n == number)
                arrays += [source[j] for j in gaps if hasattr(source[j], "ref")]
                for j in gaps:
                    cells[j] = _formula(row[j], source[j], arrays) or cells[j]
        yield number, list(map(_cell, cells))
    raise ValueError(f"the sheet has more rows than the limit of {_SHEET_ROWS:,}")


def _formula(cell: Any, source: object, arrays: list[Any]) -> Formula | None:
    """The formula that fills a cell, if any does."""
    from openpyxl.worksheet.cell_range import CellRange

    for array in arrays:
        if CellRange(array.ref).issuperset(CellRange(cell.coordinate)):
            return Formula(getattr(array, "text", None) or "=")
    return Formula(source) if isinstance(source, str) else None


def _cell(value: object) -> Cell:
    if isinstance(value, Formula):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if 2**53 < abs(value) < 1e300 else float(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)


@contextlib.contextmanager
def _reading_workbook() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other unread parts
            yield
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"the file is not a readable xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from None


def _check_size(size: int, what: str = "the file") -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is larger than the limit of {MAX_BYTES // 10**6} MB; keep only the columns "
            "that are needed, or use the library"
        )


def _unmarked_utf16(head: bytes) -> str | None:
    for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > 0.6 * len(high):
            return encoding
    return None


def _page_that_spells(names: Sequence[str], head: bytes) -> str | None:
    """The first code page in which the file holds the accented or non-Latin column names."""
    foreign = [name.casefold() for name in names if not name.isascii()]
    for page in _CODE_PAGES if foreign else ():
        text = head.decode(page, "replace").casefold()
        if all(name in text for name in foreign):
            return page
    return None
