"""Messages, strict JSON, CSV that is safe in a spreadsheet, and files that are never partial."""

import csv
import importlib.util
import io
import json
import math
import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxmix._model.disk import replacing

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")
# A spreadsheet may also start a new cell at a semicolon, a tab or a line break.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
# The library's messages name its own arguments.
_OPTIONS = {
    "confint(method='profile')": "--confint profile",
    "confint()": "--confint auto",
    "method='profile'": "--confint profile",
    "method='wald'": "--confint wald",
    "method='bootstrap'": "--confint bootstrap",
    "Sample.grouped, Sample.intervals": "--lower, --upper, --weights",
    "Sample.intervals": "--lower and --upper",
    "jaxmix.fit(family, data, k, init=split)": "jaxmix fit",
    "jaxmix.fit": "jaxmix fit",
    "init=, n_init=": "--n-init, --seed",
    "n_components": "-k",
    "max_components": "--max-k",
    "zero_inflated=True": "--zero-inflated",
    "or give a truncation": "or give --truncate-below",
    "cure=True": "--cure",
    "Gamma() or Weibull() with shared='shape'": "--family gamma or weibull with --shared shape",
    "LogNormal() with shared='sigma'": "--family lognormal with --shared sigma",
    "shared=": "--shared",
    "fixed=": "--fixed",
    "predictors names": "--predictors names",
    "Sample(..., dropna=True)": "--dropna",
    "covariance='diag'": "--covariance diag",
    "covariance='tied'": "--covariance tied",
    "penalty=": "--penalty",
    "event=NAME": "--event",
    "censored=NAME": "--censored",
    "failure=": "--failure ",
    **{f"ends={ends!r}": f"--ends {ends}" for ends in ("upper", "lower", "both", "floored")},
}


def in_options(message: str) -> str:
    """A library message with the command line's names for the options."""
    for argument, option in _OPTIONS.items():
        message = message.replace(argument, option)
    return message


def tell(kind: str, message: str) -> None:
    """Print an error, a warning or a note, without characters that a terminal would obey."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
    print(f"jaxmix: {kind}: {text}", file=sys.stderr)


def to_json(value: object) -> str:
    """Strict JSON, in which NaN and infinity are null."""

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(plain, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(value), indent=2, allow_nan=False)


def to_csv(columns: Mapping[str, np.ndarray], delimiter: str = ",") -> str:
    """A table in which NaN is blank, and an apostrophe stops text from running as a formula."""

    def safe(cell: object) -> object:
        if not isinstance(cell, str):
            return "" if cell != cell else cell
        return cell if re.fullmatch(r"-[0-9]+(\.[0-9]+)?", cell) else _FORMULA.sub(r"\1'", cell)

    text = io.StringIO()
    rows = [columns, *zip(*(column.tolist() for column in columns.values()), strict=True)]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(map(safe, r) for r in rows)
    return text.getvalue()


def picture_format(path: str) -> str:
    """The format that a picture's name asks for."""
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in _PICTURES:
        raise ValueError(f"{path}: a plot's name must end in .{', .'.join(_PICTURES)}")
    return kind


def check_targets(source: str, out: str | None, plot: str | None) -> None:
    """Refuse, before any work, outputs that cannot be written or would destroy the input."""
    if plot is not None and picture_format(plot) and not importlib.util.find_spec("matplotlib"):
        raise ValueError('--plot needs matplotlib; run pip install ".[plot]" in the jaxmix clone')
    if out is not None and Path(out).suffix.lower() in (".xlsx", ".xls", ".json"):
        raise ValueError(f"{out}: --out writes CSV, so its name should end in .csv or .tsv")
    taken = {os.path.realpath(source)}
    for name in (name for name in (out, plot) if name not in (None, "-")):
        target = Path(os.path.realpath(str(name)))
        if str(target) in taken:
            raise ValueError(f"{name} is the input or the other output; choose another name")
        taken.add(str(target))
        if target.is_dir():
            raise ValueError(f"{name} is a folder; name a file")
        if not target.parent.is_dir():
            raise ValueError(f"{name}: its folder does not exist")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise ValueError(f"{name}: there is no permission to write it")


def write(path: str, content: bytes) -> None:
    """Replace a file only once its successor is complete; "-" is standard output."""
    if path == "-":
        sys.stdout.buffer.write(content)
        return
    with replacing(path) as stream:
        stream.write(content)
