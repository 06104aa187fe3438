"""One column's cells as numbers, statuses or names, with every doubt reported by row and cause."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxmix._cli import files, numerals
from jaxmix._cli.files import Cell
from jaxmix._cli.layout import clean
from jaxmix._cli.output import in_options
from jaxmix._model.events import read_statuses
from jaxmix._model.notations import MISSING, CellError, Form, have_one_unit, is_written, read_cells
from jaxmix._model.spelling import case_note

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
    failure: Sequence[str] = ()
    detection_limit: float | None = None
    column: str | list[str] | None = None  # a list for vectors, whose rows may be incomplete


@dataclasses.dataclass
class Cells:
    """A column as the file has it. Reading it adds to `notes`, and sets `unit`."""

    title: str
    cells: Sequence[Cell]
    rows: np.ndarray
    options: Options
    delimiter: str
    notes: list[str]
    unit: str = ""

    def read(self, kind: str, assumed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which rows are to be dropped as missing."""
        if files.Formula in set(map(type, self.cells)):
            cause = "is a formula with no saved result; recalculate the workbook and save it again"
            raise self._error(list(map(type, self.cells)).index(files.Formula), cause)
        texts = list(map(clean, self.cells))
        markers = self._markers(kind, texts)
        gaps = np.fromiter(map(markers.__contains__, map(str.lower, texts)), bool)
        if kind in ("feature", "covariate"):
            kind = self._kind_of_predictor(kind, set(itertools.compress(texts, ~gaps)))
        if kind in ("group", "stratum", "label"):
            values = self._names(texts, gaps, assumed)
        elif kind in ("event", "censored"):
            values = self._events(texts, gaps, kind == "censored")
        else:
            values = self._numbers(texts, gaps, kind)
        if kind in ("label", "stratum", "cell"):
            return values, np.zeros_like(gaps)
        if kind in ("lower", "upper") and gaps.any():
            if self.options.open_ends:
                return np.where(gaps, np.inf if kind == "upper" else -np.inf, values), gaps & False
            if not self.options.dropna:
                raise self._error(gaps.argmax(), "is missing; if that end is open, add --open-ends")
            advice = "if that end is open, add --open-ends; dropping censored rows biases a fit"
            self.notes.append(f"column {self.title!r} has missing values; {advice}")
        if gaps.any() and not self.options.dropna:
            is_vector = kind == "number" and isinstance(self.options.column, list)
            options = "--incomplete or --dropna" if is_vector else "--dropna"
            raise self._error(gaps.argmax(), f"is missing; fill it in, or add {options}")
        return values, gaps

    def _kind_of_predictor(self, kind: str, texts: set[str]) -> str:
        """Categories are read as groups are."""
        if any(map(numerals.is_numeral, texts)):
            return kind
        if not have_one_unit(texts):
            return "group"
        if kind == "feature":
            self.notes.append(f"column {self.title!r} was read as categories, since it has a unit")
        return "group" if kind == "feature" else kind

    def _markers(self, kind: str, texts: list[str]) -> set[str]:
        """What stands for a missing value here. A group may well be called NA."""
        markers = {"", *map(str.lower, self.options.missing)}
        markers |= MISSING if kind not in ("group", "stratum") else set()
        if kind == "label":
            markers |= {"unknown", *map(str.lower, self.options.unlabelled)}
            used = sorted(text for text in set(texts) if text.lower() in markers)
            if len(used) > 1:
                self.notes.append(f"in column {self.title!r}, all of {used} mean no label")
            if not used:  # beside another marker, -1 is a class
                markers |= {"-1", "-1.0"}
        return markers

    def _numbers(self, texts: list[str], gaps: np.ndarray, kind: str) -> np.ndarray:
        values = np.array([np.nan if isinstance(c, str) else c for c in self.cells], dtype=float)
        written = np.flatnonzero(np.isnan(values) & ~gaps).tolist()
        parse = functools.partial(
            numerals.parse, decimal=self.options.decimal, delimiter=self.delimiter
        )
        with contextlib.suppress(CellError):  # most columns are plain, and quick to read
            values[written] = parse([texts[i] for i in written])
            return values
        cells: list[Cell] = values.tolist()
        for i in written:
            cells[i] = texts[i]
        limit = self.options.detection_limit if kind == "value" else None
        try:
            values, self.unit, notes = read_cells(cells, self.title, parse, limit)
        except CellError as error:
            cause = str(error)
            if "non-detect" in cause:
                cause += ", or add --detection-limit NUMBER" * (kind == "value")
            elif error.index == 0 and not re.search(r"\d", texts[0]):
                cause += f"; if the row holds units, add --skip-rows {self.rows[0]}"
            raise self._error(error.index, cause) from None
        if is_written(values) and kind != "value":
            cause = "is not a number but a bound, which only a single --column may hold"
            raise self._error((values["form"] != Form.EXACT).argmax(), cause)
        if self.unit and kind == "weight":
            cause = "is not a plain number; weights are frequencies, so give the counts themselves"
            raise self._error(written[0], cause)
        self.notes += [f"column {self.title!r}: {note}" for note in notes]
        return values

    def _events(self, texts: list[str], gaps: np.ndarray, censored: bool) -> np.ndarray:
        # A code may have been saved with a decimal comma.
        plain = {text: re.sub(r"^(\d),00?$", r"\1", text) for text in set(texts)}
        statuses = [None if gap else plain[text] for text, gap in zip(texts, gaps, strict=True)]
        try:
            events = read_statuses(statuses, self.title, self.options.failure, censored)
        except CellError as error:
            raise self._error(error.index, in_options(str(error))) from None
        except ValueError as error:
            raise ValueError(f"column {self.title!r}: {in_options(str(error))}") from None
        if events.doubt:
            raise ValueError(in_options(events.doubt))
        self.notes += [f"column {self.title!r}: {events.note}"] * bool(events.note)
        return events.flags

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
        if note := case_note(dict.fromkeys(names.tolist())):
            self.notes.append(f"column {self.title!r}: {note}")
        return names

    def _error(self, index: int | np.integer, cause: str) -> ValueError:
        text = clean(self.cells[int(index)])
        value = repr(text[:40]) if text else "the value"
        return ValueError(f"row {self.rows[index]}, column {self.title!r}: {value} {cause}")
