"""The names of components, and labels that number them from 1."""

from collections.abc import Iterable

import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace


def numerals(count: int) -> tuple[str, ...]:
    """The names of components that are numbered from 1."""
    return tuple(str(number) for number in range(1, count + 1))


def component_names(classes: tuple[str, ...], count: int) -> list[str]:
    """The classes, then numbers for the other components, which go on from any in the names."""
    first = int(bool(classes) and classes == numerals(len(classes)))
    return [*classes, *(str(first + place) for place in range(len(classes), count))]


def as_labels(places: Array, classes: tuple[str, ...], names: list[str]) -> Array:
    """Components as a fit's labels named them, given all their `names`; -1 stands for none."""
    if not classes:
        return places
    if classes == numerals(len(classes)):
        return places + (places >= 0)
    if is_traced(places):
        raise ValueError("JAX cannot trace the components' names; use predict_proba(x).argmax(-1)")
    return np.array([*names, None], dtype=object)[np.asarray(places)]


def count_from_one(columns: Iterable[Array]) -> int:
    """m if integer labels are all of 1 to m and no others, with m at least 2; otherwise 0."""
    used: set[int] = set()
    for labels in columns:
        if is_traced(labels) or (labels == 0).any():
            return 0
        used.update(np.unique(labels).tolist())
    used.discard(-1)
    return len(used) if len(used) > 1 and used == set(range(1, len(used) + 1)) else 0


def from_zero(labels: Array) -> Array:
    """Labels numbered from 1 as codes. Unknown rows keep -1."""
    return labels - (labels > 0)


def in_codes_of(classes: tuple[str, ...], labels: Array) -> Array:
    """The integer labels of new rows, numbered as a fit's were unless a 0 shows otherwise."""
    if labels is None or not classes or classes != numerals(len(classes)):
        return labels
    return namespace(labels).where((labels == 0).any(), labels, from_zero(labels))
