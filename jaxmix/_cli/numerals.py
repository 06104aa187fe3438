"""Numbers as people write them, with a decimal point or comma and marks between thousands."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmix._model.notations import CellError

_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’", "0123456789.,+---'") | {ord("∞"): "inf"}
_FLAGS = re.MULTILINE | re.IGNORECASE | re.ASCII
_NUMBER = {
    mark: (
        rf"[+-]?(?:(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
    )
    for mark, other in _OTHER.items()
}
_EITHER = r"^[+-]?[1-9]\d{0,2}[%s]\d{3}$"  # such as 1.234, which has two readings


def is_numeral(cell: str | float) -> bool:
    """Whether a cell is a number under either convention."""
    if not isinstance(cell, str):
        return True
    text = " ".join(cell.split()).translate(_PLAIN)
    return any(re.fullmatch(number, text, _FLAGS) for number in _NUMBER.values())


def parse(cells: Sequence[str], decimal: str | None, delimiter: str) -> np.ndarray:
    """One column's numbers. Without `decimal`, the column itself must show which mark it uses."""
    if not cells:
        return np.zeros(0)
    text = "\n".join(cells).translate(_PLAIN)  # searched whole, which is quick
    mark = decimal or _infer(text, delimiter)
    if bad := _find(rf"^(?!{_NUMBER[mark]}$).+", text):
        cause = "is not a number"
        if is_numeral(bad[0]):
            cause = f"does not suit the decimal {_NAMES[mark]} of the rest; write them all alike"
        raise _error(bad, cause)
    text = text.translate({ord(mark): ".", **dict.fromkeys(map(ord, _OTHER[mark] + " '"))})
    return np.array(text.split("\n"), dtype=float)


def _infer(text: str, delimiter: str) -> str:
    def only(mark: str, holding: str) -> re.Match[str] | None:
        """The first cell that holds a given mark and is a number under one convention only."""
        pattern = rf"^(?=.*[{holding}])(?!{_NUMBER[_OTHER[mark]]}$){_NUMBER[mark]}$"
        return _find(pattern, text) if holding in text else None

    shown = {
        mark: m.start() for mark in _OTHER if (m := only(mark, mark) or only(mark, _OTHER[mark]))
    }
    if shown:
        mark = min(shown, key=shown.__getitem__)
        grouped = _OTHER[mark] not in text or only(mark, _OTHER[mark])
        doubtful = None if grouped else _find(_EITHER % _OTHER[mark], text)
    else:
        # Every mark has three digits after it. Trust it only if it is the usual decimal mark for
        # the delimiter, and no whole number such as 950 suggests that it groups thousands.
        mark = "," if delimiter == ";" else "."
        mixed = delimiter != "," and _find(r"^[+-]?[1-9]\d{0,2}$", text)
        doubtful = _find(_EITHER % (",." if mixed else _OTHER[mark]), text)
    if doubtful:
        whole, fraction = re.split("[.,]", doubtful[0])
        raise _error(
            doubtful,
            f"could be {whole}{fraction} or a little over {whole}; name the decimal mark with "
            "--decimal point or --decimal comma",
        )
    return mark


def _find(pattern: str, text: str) -> re.Match[str] | None:
    return re.search(pattern, text, _FLAGS)


def _error(match: re.Match[str], cause: str) -> CellError:
    return CellError(match.string.count("\n", 0, match.start()), cause)
