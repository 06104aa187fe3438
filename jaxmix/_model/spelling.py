"""Names of groups and labels that may be one name, spelt in two ways."""

from collections.abc import Iterable


def case_note(names: Iterable[object]) -> str:
    """What to say if some of these distinct names differ only in letter case."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        if isinstance(name, str):
            spellings.setdefault(name.casefold(), []).append(str(name))
    twins = [own for own in spellings.values() if own[1:]]
    if not twins:
        return ""
    more = f" (as do {len(twins) - 1} more sets of names)" * (len(twins) > 1)
    return (
        f"{' and '.join(map(repr, twins[0]))} differ only in letter case{more}, and are kept "
        "apart; spell them alike if they are the same"
    )
