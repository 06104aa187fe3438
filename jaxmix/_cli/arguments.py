"""From the text of each option to its value."""

import argparse
import os
import re

FAMILIES = {
    "normal": "Normal",
    "lognormal": "LogNormal",
    "exponential": "Exponential",
    "weibull": "Weibull",
    "gamma": "Gamma",
    "log-logistic": "LogLogistic",
    "student-t": "StudentT",
    "beta": "Beta",
    "uniform": "Uniform",
    "poisson": "Poisson",
    "binomial": "Binomial",
    "negative-binomial": "NegativeBinomial",
    "generalized-poisson": "GeneralizedPoisson",
    "generalized-negative-binomial": "GeneralizedNegativeBinomial",
    "borel-tanner": "BorelTanner",
    "log-series": "LogSeries",
    "neyman-a": "NeymanA",
}


def typed(text: str) -> str:
    """An argument as typed. Under an ASCII locale, its UTF-8 arrives as escaped bytes."""
    if not text.strip():
        raise argparse.ArgumentTypeError("the name is empty")
    escaped = any("\udc80" <= c <= "\udcff" for c in text)
    return os.fsencode(text).decode("utf-8", "replace") if escaped else text


def family_names(text: str) -> str:
    candidates = (map(family_name, candidate.split("+")) for candidate in text.split(","))
    return ",".join(map("+".join, candidates))


def covariances(text: str) -> list[str]:
    kinds = [kind.strip().lower().replace("diagonal", "diag") for kind in text.split(",")]
    if set(kinds) - {"full", "tied", "diag", "spherical"}:
        raise argparse.ArgumentTypeError(f"{text!r} is not full, tied, diag or spherical")
    return kinds


def predictors_of(text: str) -> tuple[str, str | list[str]]:
    if not (parts := re.fullmatch(r"\s*(\w+)\s*([=~])(.+)", typed(text))):
        raise argparse.ArgumentTypeError(f"{text!r} is not PARAM=COLUMN,COLUMN or PARAM~FORMULA")
    name, mark, given = parts.groups()
    return name, given if mark == "~" else [column.strip() for column in given.split(",")]


def setting(text: str) -> tuple[str, object]:
    try:
        return assignment(text)
    except argparse.ArgumentTypeError:
        if not re.fullmatch(r"n=.+", text):
            raise
        return "n", typed(text[2:])


def family_name(text: str) -> str:
    for name, family in FAMILIES.items():
        if text.strip().lower().replace("-", "").replace("_", "") == family.lower():
            return name
    raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(FAMILIES)}")


def count_or_auto(text: str) -> int | str:
    if text.lower() == "auto":
        return "auto"
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number, or auto")
    return int(text)


def penalty(text: str) -> float | str:
    return "cv" if text == "cv" else one_number(text)


def limit_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return typed(text)


def one_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def positive(text: str) -> float:
    if not 0 < (number := one_number(text)) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return number


def probability(text: str) -> float:
    if not 0 <= (number := one_number(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to 1; B10 is 0.1")
    return number


def some_numbers(text: str) -> list[float | None]:
    return [None if part.strip() in ("", "free") else one_number(part) for part in text.split(",")]


def assignment(text: str) -> tuple[str, object]:
    name, _, given = text.partition("=")
    if not given:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    values = some_numbers(given)
    return name.strip(), values if len(values) > 1 else values[0]


def ranges(text: str) -> list[range]:
    spans = [part.strip().split("-") for part in text.split(",")]
    if not all(len(span) < 3 and all(map(str.isdecimal, span)) for span in spans):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of rows such as 2,10-12")
    return [range(int(span[0]), int(span[-1]) + 1) for span in spans]


def delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(text, text)
    if len(mark) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, or tab or space")
    return mark


def decimal_mark(text: str) -> str:
    mark = {"point": ".", "comma": ","}.get(text, text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError(f"{text!r} is not point or comma")
    return mark


def is_log(text: str) -> bool:
    if text not in ("log", "linear"):
        raise argparse.ArgumentTypeError(f"{text!r} is not log or linear")
    return text == "log"
