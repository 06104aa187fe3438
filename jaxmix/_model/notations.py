"""Values as people write them in a cell: 500+, >500, <0.05, 10-20, 18 cm and 1:30."""

import re
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Form(IntEnum):
    """How a cell bounds its value."""

    EXACT = 0
    RANGE = 1  # 10-20
    PLUS = 2  # 500+
    ABOVE = 3  # >500
    AT_LEAST = 4  # >=500
    BELOW = 5  # <0.05
    AT_MOST = 6  # <=0.05


# A column in which some cells are bounds. As one array, it is indexed like any other column.
WRITTEN = np.dtype([("lower", float), ("upper", float), ("form", np.int8)])

_SIGNS = str.maketrans("＜＞＝＋−–—～~", "<>=+-----") | {
    ord(sign): plain for signs, plain in (("≤≦⩽", "<="), ("≥≧⩾", ">=")) for sign in signs
}
_DIGITS = r"[+-]?(?:\d(?:[\d.,'’]| (?=\d{3}))*|[.,]\d+)(?:e[+-]?\d+)?"
_CLOCK = r"(?:(\d+) days?,? )?(\d+)((?::[0-5]\d){1,2})(\.\d+)?"
_UNIT = r"(?!(?:e|to|or|and|[ap]m|st|nd|rd|th)\b)(?:[%‰°$€£¥]|[^\W\d_²³])(?:[^\W\d_]|[/%²³]|[23]$)*"
_AMOUNT = rf"(?:([$€£¥]) ?)?(\d+(?::\d\d)+(?:\.\d+)?|{_DIGITS})(?: ?({_UNIT}))?"
_FORMS = {
    form: re.compile(pattern.replace("#", _AMOUNT), re.IGNORECASE)
    for form, pattern in {
        Form.EXACT: "#",
        Form.RANGE: "# ?(?:-|to) ?#",
        Form.PLUS: rf"# ?\+(?: ?({_UNIT}))?",
        Form.ABOVE: "(?:>|over|above|more than) ?#",
        Form.AT_LEAST: "(?:>=|at least) ?#|# (?:or|and) (?:more|over|above)",
        Form.BELOW: "(?:<|under|below|less than) ?#",
        Form.AT_MOST: "(?:<=|at most|up to) ?#|# (?:or|and) (?:less|fewer|under|below)",
    }.items()
}
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "-", "--", "."}
_NON_DETECT = re.compile(
    r"n\.? ?d\.?|b[dq]l|bl[dq]|bloq|<? ?(l?lo[dq]|m?dl|rl)|not detected|non-? ?detect|undetected",
    re.IGNORECASE,
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}([ T].*)?|\d{{4}}-\d\d|\d\d?[- ]{_MONTH}([- ]\d+)?"
    rf"|{_MONTH}[- ]\d+(,? \d+)?",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(r"(?<![a-z])(date|datum|fecha|dob|birthday)(?![a-z])", re.IGNORECASE)
_RATIO_NAME = re.compile(r"tit(er|re)|dilution|odds|(?<![a-z])(ratio|score)", re.IGNORECASE)
_IS_DATE = (
    "is not a number but a date; give the time that elapsed, up to the last day of observation "
    "for a row that has not ended. If a spreadsheet made it from a range, type the range as text"
)
_MEANINGS = {
    Form.RANGE: "a value in that range",
    Form.PLUS: "a value from there up (censored)",
    Form.ABOVE: "a value above that (censored)",
    Form.AT_LEAST: "a value from there up (censored)",
    Form.BELOW: "a value below that (censored)",
    Form.AT_MOST: "a value up to that (censored)",
}


class CellError(ValueError):
    """The cell at `index` cannot be read; the message says why."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


class Parts(NamedTuple):
    """One cell: its form, the text of its one or two numbers, and its unit."""

    form: Form
    numbers: tuple[str, ...]
    unit: str


class Reading(NamedTuple):
    """A column as floats, or as `WRITTEN` if some cells are bounds, and how it was read."""

    values: np.ndarray
    unit: str
    notes: list[str]


def split(text: str) -> Parts | None:
    """The parts of a cell, if it has a known form. Its numbers are not yet checked."""
    if (clock := text.strip()) and ":" in clock and re.fullmatch(_CLOCK, clock):
        return Parts(Form.EXACT, (clock,), ":" * clock.count(":"))
    if text.strip().startswith(("~", "～")):  # "about", which only between numbers means "to"
        return None
    text = " ".join(text.translate(_SIGNS).split())
    for form, pattern in _FORMS.items():
        if match := pattern.fullmatch(text):
            groups = match.groups()
            numbers = tuple(number for number in groups[1::3] if number)
            units = {unit for i, unit in enumerate(groups) if i % 3 != 1 and unit}
            clocks = {":" * number.count(":") for number in numbers}
            if len(units) > 1 or len(clocks) > 1:
                return None
            return Parts(form, numbers, clocks.pop() + "".join(units))
    return None


def is_observation(text: str) -> bool:
    """Whether a cell holds a bound, a duration, a date or a non-detect, and so is no name."""
    parts = split(text)
    written = parts is not None and (parts.form != Form.EXACT or ":" in parts.unit)
    return written or bool(_NON_DETECT.fullmatch(text) or _DATE.fullmatch(text))


def have_one_unit(texts: Iterable[str]) -> bool:
    """Whether every cell is a single number, with the same unit."""
    units = {p and p.form == Form.EXACT and _singular(p.unit) for p in map(split, texts)}
    return len(units) == 1 and all(units)


def read_cells(
    cells: Sequence[str | float],
    name: str | None,
    parse: Callable[[list[str]], np.ndarray],
    limit: float | None = None,
) -> Reading:
    """A column of text and numbers, with NaN for gaps.

    `parse` reads all its numerals at once or raises a `CellError`, and `limit` is the detection
    limit of cells such as ND.
    """
    firsts: dict[str | float, int] = {}  # each distinct text is read once
    for index, cell in enumerate(cells):
        if isinstance(cell, str):
            firsts.setdefault(cell, index)
    found = {i: _parts(str(text), i, name, limit) for text, i in firsts.items()}
    bare = [i for i, c in enumerate(cells) if not isinstance(c, str) and np.isfinite(c)][:1]
    unit = _common_unit(cells, found, bare)
    numerals = [(i, number) for i, parts in found.items() for number in parts.numbers]
    numbers = iter(_numbers(numerals, parse, unit, name))
    rows, examples = {}, dict[str, str]()
    for i, parts in found.items():
        ends = [next(numbers) for _ in parts.numbers] or [float(limit or 0)]
        if ends[0] > ends[-1]:
            raise CellError(i, "is not a number, nor a range that rises; write its lower end first")
        lower = -np.inf if parts.form in (Form.BELOW, Form.AT_MOST) else ends[0]
        upper = np.inf if parts.form in (Form.PLUS, Form.ABOVE, Form.AT_LEAST) else ends[-1]
        rows[cells[i]] = lower, upper, parts.form
        if parts.form != Form.EXACT:
            meaning = _MEANINGS[parts.form] if parts.numbers else f"a value below {limit:g}"
            examples.setdefault(meaning, f"read cells such as {cells[i]!r} as {meaning}")
    values = np.array([rows.get(cell) or (cell, cell, Form.EXACT) for cell in cells], WRITTEN)
    notes = list(examples.values())
    if ":" in unit:
        scale = "hours" if "::" in unit else "the unit before the colon, so that 1:30 is 1.5"
        notes.append(f"read durations in {scale}")
    elif unit:
        notes.append(f"read every value in the unit {unit!r}")
    return Reading(values if examples else values["lower"].copy(), unit, notes)


def is_written(values: object) -> bool:
    """Whether a column that has been read holds bounds."""
    return isinstance(values, np.ndarray) and values.dtype == WRITTEN


def _parts(text: str, index: int, name: str | None, limit: float | None) -> Parts:
    if _NON_DETECT.fullmatch(text.strip()):
        if limit is None:
            cause = "is not a number but a non-detect; write it with its limit, as in <0.05"
            raise CellError(index, cause)
        return Parts(Form.BELOW, (), "")
    if _DATE.fullmatch(text.strip()):
        raise CellError(index, _IS_DATE)
    parts = split(text) or Parts(Form.EXACT, (text.strip(),), "")
    if parts.form == Form.RANGE and " to " not in text and _DATE_NAME.search(name or ""):
        cause = f"may be a date, as the name {name!r} suggests; if it is a range, write 'to' in it"
        raise CellError(index, cause)
    return parts


def _common_unit(cells: Sequence[str | float], found: dict[int, Parts], bare: list[int]) -> str:
    """The unit that every number has, if any has one."""
    units = dict.fromkeys(bare, "")
    units |= {i: p.unit for i, p in found.items() if any(map(str.isdigit, "".join(p.numbers)))}
    if not any(units.values()):
        return ""
    model = min(units)
    for i in (i for i in sorted(units) if _singular(units[i]) != _singular(units[model])):
        cause = f"is not a number in the same unit as {cells[model]!r}; write all in one unit"
        raise CellError(i, cause)
    return units[model]


def _singular(unit: str) -> str:
    """Days are the unit of "1 day", but ms are not that of "1 m"."""
    return re.sub(r"(?<=[a-z]{3})s$", "", unit)


def _numbers(
    numerals: list[tuple[int, str]],
    parse: Callable[[list[str]], np.ndarray],
    unit: str,
    name: str | None,
) -> list[float]:
    """The value of each numeral, which is given with the index of its cell."""
    if ":" not in unit:
        try:
            return parse([text for _, text in numerals]).tolist()
        except CellError as error:
            raise CellError(numerals[error.index][0], str(error)) from None
    values: list[float] = []
    for index, text in numerals:
        if not (clock := re.fullmatch(_CLOCK, text)):
            raise CellError(index, "is not a number, nor a duration such as 1:30")
        days, whole, sixtieths, fraction = clock.groups("")
        parts = (whole + sixtieths + fraction).split(":")
        values.append(24 * int(days or 0) + sum(float(p) / 60**i for i, p in enumerate(parts)))
    dilutions = unit == ":" and all(text.startswith("1:") for _, text in numerals)
    if dilutions or _RATIO_NAME.search(name or ""):
        raise CellError(numerals[0][0], "may be a ratio or a duration; write it as one number")
    return values
