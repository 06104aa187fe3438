"""Status columns: which rows are failures and which are censored, however that is written."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmix._model.notations import CellError

# Answers to the question that the column's name asks. F is false or failed, as its company shows.
_TRUE = {"1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"}
_FALSE = {"0", "false", "no", "n", "falsch", "faux", "falso", "nein", "non"}
# Words that mean the same in a column of any name.
_FAILED = {"failed", "failure", "fail", "broken", "dead", "died", "death", "deceased", "event"}
_FAILED |= {"relapse", "relapsed", "observed", "uncensored", "not censored", "exact"}
_SURVIVED = {"censored", "censor", "cens", "right censored", "suspended", "suspension", "susp"}
_SURVIVED |= {"alive", "living", "survived", "survivor", "running", "working", "ok", "runout"}
_SURVIVED |= {"run out", "no event", "not failed", "unfailed", "withdrawn", "lost to follow up"}
# An initial is trusted only beside its opposite, since C could be "complete" and D "dropped out".
_FAILED_INITIALS, _SURVIVED_INITIALS = {"f", "d", "e"}, {"s", "c", "a"}

_SURVIVAL_NAME = r"censor\w*|(right|is)censored|cens|cnsr|susp|suspen[ds]\w*|alive|surviv(ed|or)"
_SURVIVAL_NAME += r"|running|working|runout|pass(ed)?|intact|zensiert|censur\w*"
_FAILURE_NAME = r"fail\w*|dead|died|death|deceased|event|observed"
_NEGATION = r"(?:not |non |no |un)"
_SPELLING = (
    "may be another spelling of failure=CODE; if so, give it as a code too, and if not, rename it"
)
_MOST_LISTED = 6  # statuses in a message, which must stay readable


class Events(NamedTuple):
    """1 for each failure, 0 for each censored row and NaN for a gap, and how they were read."""

    flags: Any
    note: str = ""
    doubt: str = ""  # why the column's name suggests the opposite reading


def read_statuses(
    cells: Sequence[object], name: str | None, given: Sequence[object], censored: bool
) -> Events:
    """Statuses, with None for gaps, in which true means a failure, or the opposite if `censored`.

    Any `given` statuses are those of failures outright, and leave all others censored.
    """
    keys = {cell: _key(cell) for cell in dict.fromkeys(cells) if cell is not None}
    statuses = list(dict.fromkeys(keys.values()))
    meaning = _by_codes(statuses, given) if given else _by_words(statuses, censored)
    spelling = {key: shown(cell) for cell, key in reversed(keys.items())}
    for cell in (cell for cell, key in keys.items() if key not in meaning):
        cause = _SPELLING if given else unclear(spelling[key] for key in statuses)
        raise CellError(cells.index(cell), cause)
    flag_of = {cell: float(meaning[key]) for cell, key in keys.items()}
    flags = np.array([flag_of.get(cell, np.nan) for cell in cells])
    answers = {key for key in statuses if key in _TRUE | _FALSE}
    doubt = name_doubt(name, censored) if answers and not given else ""
    if not (given or censored) and answers == set(statuses):
        return Events(flags, doubt=doubt)
    sides = [
        f"{_listed(spelling[key] for key in statuses if meaning[key] == side)} as {words}"
        for side, words in ((True, "a failure"), (False, "censored"))
        if side in meaning.values()
    ]
    return Events(flags, f"read {', and '.join(sides)}" * bool(sides), doubt)


def unclear(statuses: Iterable[str]) -> str:
    """What to say of a status that is not understood, among these."""
    return (
        f"is not 1 or 0, nor a status that is clear among {_listed(statuses)}; name the status "
        "of a failure with failure=CODE"
    )


def _by_codes(statuses: list[str], given: Sequence[object]) -> dict[str, bool]:
    codes = set(map(_key, given))
    for code in given:
        alike = next((side for side in (_TRUE, _FALSE) if _key(code) in side), {_key(code)})
        if statuses and alike.isdisjoint(statuses):
            raise ValueError(
                f"no row has the status {shown(code)} of failure=CODE; the statuses are "
                f"{_listed(map(repr, statuses))}"
            )
        codes |= alike
    # Beside the code F, "failed" is likelier another spelling than a competing risk, and so is F
    # beside the code "failed".
    initials = {code[:1] for code in codes - _TRUE - _FALSE}
    doubtful = {key for key in _FAILED - codes if key[0] in initials}
    doubtful |= {code[0] for code in codes & _FAILED} - codes
    return {key: key in codes for key in statuses if key not in doubtful}


def _by_words(statuses: list[str], censored: bool) -> dict[str, bool]:
    """Whether each status is a failure; one that is in doubt is left out."""
    seen = set(statuses)
    answers = {key: (key in _TRUE) != censored for key in seen & (_TRUE | _FALSE)}
    words = {key: key in _FAILED for key in seen & (_FAILED | _SURVIVED)}
    failed, survived = seen & (_FAILED | _FAILED_INITIALS), seen & (_SURVIVED | _SURVIVED_INITIALS)
    if failed and survived and not answers:
        words |= dict.fromkeys(survived, False)
        if len({key[0] for key in failed}) == 1:
            words |= dict.fromkeys(failed, True)
    elif "f" in seen and seen & _TRUE and not words:
        answers["f"] = censored
    # The two kinds of status in "0" and "censored" were surely not meant to be the same.
    if answers and words and len({*answers.values(), *words.values()}) == 1:
        return words
    return answers | words


def name_doubt(name: str | None, censored: bool) -> str:
    """Why a column of this name may be true for the other kind of row."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+|(?=\d)|(?<=\d)", " ", name or "")
    words = " ".join(spaced.lower().split())

    def says(own: str, other: str) -> bool:
        if legend := re.search(rf"\b([01]) (?:({own})|{other})\b", words):  # as in "0 = censored"
            return (legend[1] == "1") == bool(legend[2])
        plain = re.sub(rf"\b{_NEGATION}({own})\b", "", words)
        return bool(re.search(rf"\b({own}|{_NEGATION}({other}))\b", plain))

    survival = says(_SURVIVAL_NAME, _FAILURE_NAME)
    if censored and not survival and says(_FAILURE_NAME, _SURVIVAL_NAME):
        return (
            f"the name {name!r} suggests that 1 or true marks a failure; if so, give the column "
            "as event=NAME, and if not, add failure=0"
        )
    if survival and not censored:
        return (
            f"the name {name!r} suggests that 1 or true marks a censored row; if so, give the "
            "column as censored=NAME or add failure=0, and if not, add failure=1"
        )
    return ""


def _key(cell: object) -> str:
    """A status without its letter case and punctuation; 2, 2.0 and "2" are one status."""
    try:
        return f"{float(cell) + 0.0:.15g}"  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return " ".join(re.sub(r"[_-]", " ", str(cell)).casefold().split())


def shown(cell: object) -> str:
    """A status as a message quotes it."""
    return repr(cell.strip()[:40]) if isinstance(cell, str) else _key(cell)


def _listed(statuses: Iterable[str]) -> str:
    names = list(statuses)
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
