"""What a sample means to a model: labels that name the point mass, or count from 1."""

import contextlib
import dataclasses
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxmix._model.arrays import Flag, is_traced
from jaxmix._model.columns import Fault, raise_first
from jaxmix._model.constraints import Space
from jaxmix._model.distribution import holds_point_mass
from jaxmix._model.families.base import Family, has_mass_at_zero, spread_of
from jaxmix._model.naming import count_from_one, from_zero, in_codes_of, numerals
from jaxmix._model.sample import Sample, frequencies, recode, replace, settled, upper_ends
from jaxmix._model.sample_rules import label_faults
from jaxmix._model.vectors import Vectors


class Labelling(NamedTuple):
    """What labels mean in a model of `k` components, and perhaps a point mass after them."""

    family: Family
    k: int
    has_point_mass: bool

    @classmethod
    def of(cls, family: Family, space: Space) -> Self:
        """The labelling of a model with these parameters."""
        k = space[spread_of(family)].shape[0]
        return cls(family, k, space["weight"].shape[0] > k)

    def spellings(self, sample: object) -> tuple[str, ...]:
        """Those of a sample's names that mean the point mass, in any letter case."""
        names = getattr(sample, "classes", None) if self.has_point_mass else None
        own = "zero" if has_mass_at_zero(self.family) else "cured"
        return tuple(name for name in names or () if point_mass_named(name) == own)

    def code(self, sample: Any) -> Any:
        """The sample with the point mass as the code k, and no longer among its names.

        Bounds that were written as text are read here too, as the family needs them.
        """
        if not isinstance(sample, Sample):  # a bare column in a batch
            with contextlib.suppress(ValueError):  # which gives bad data a status of their own
                sample = Sample(sample) if _holds_text(sample) else sample
        if isinstance(sample, Sample):
            sample = settled(sample, self.family.discrete)
        if not (spellings := self.spellings(sample)):
            return sample
        names = [name for name in sample.classes if name not in spellings]
        numbered = set(names) <= set(map(str, range(self.k)))  # numbers in a column of text
        codes = {name: int(name) if numbered else i for i, name in enumerate(names)}
        last = max(self.k, len(names))  # beyond k if there are too many names, and so refused
        xp: ModuleType = jnp if is_traced(sample.labels) else np
        table = xp.array([*(codes.get(name, last) for name in sample.classes), -1])
        return replace(sample, labels=table[sample.labels], classes=None if numbered else (*names,))

    def code_like(self, sample: Sample, classes: tuple[str, ...]) -> Sample:
        """New rows in the codes of a fit whose components have the names `classes`."""
        sample = settled(sample, self.family.discrete)
        if not classes:
            sample = self.code(sample)
        elif sample.classes is None:
            return replace(sample, labels=in_codes_of(classes, sample.labels))
        if sample.classes is None or sample.classes == classes:
            return sample
        known = (*classes, *self.spellings(sample))
        if unknown := set(sample.classes) - set(known):
            raise ValueError(f"the label {min(unknown)!r} is not one of this fit's, {classes}")
        return self.code(recode(sample, known))

    def check(self, sample: Sample) -> None:
        """Raise a ValueError if one concrete, coded sample's labels do not suit the model."""
        if sample.classes is not None and len(sample.classes) > self.k:
            raise ValueError(
                f"the labels name {len(sample.classes)} components, {sample.classes}, but "
                f"n_components is {self.k}; mark unknown rows with a missing value"
            )
        raise_first(self.faults(sample))

    def faults(self, sample: Sample) -> Iterator[Fault]:
        """The rules on a coded sample's labels."""
        if not self.has_point_mass or len(sample.classes or ()) > self.k:
            yield from label_faults(sample, self.k)
        elif sample.labels is not None:
            yield from label_faults(sample, self.k + 1)
            yield self._impossible(sample, sample.labels == self.k)

    def name_faults(self, sample: Sample) -> Iterator[Fault]:
        """The rule on rows that name the point mass, in a sample that is not yet coded."""
        for name in self.spellings(sample):
            yield self._impossible(sample, sample.labels == (sample.classes or ()).index(name))

    def _impossible(self, sample: Sample, labelled: Flag) -> Fault:
        lower, upper = sample.lower, upper_ends(sample)
        possible = holds_point_mass(self.family, lower, upper)
        if sample.truncation is not None:
            possible = possible & holds_point_mass(self.family, *sample.truncation)
        if has_mass_at_zero(self.family):
            zero = "a count of 0" if self.family.discrete else "0"
            cause = f"is labelled as the point mass, 'zero', but cannot be {zero}"
        else:
            cause = "is labelled as the point mass, 'cured', but is known to have failed"
        subject = {"exact": "value", "censored": "time"}.get(sample.kind, "the interval from")
        broken = labelled & ~possible & (frequencies(sample) != 0)
        return Fault(broken, lower, subject, f"{cause}; correct the row or its label")


def point_mass_named(label: str) -> str | None:
    """The point mass, "cured" or "zero", that a label spells in any letter case."""
    return word if (word := label.strip().lower()) in ("cured", "zero") else None


def renumbered(data: Any, k: object, point_mass: object = False) -> Any:
    """A data set, or a list of them, with the labels 1 to k as the names of k components.

    They cannot be mistaken for codes, unless the model has a point mass, whose code is k.
    Where k is still to be chosen it is None, and the labels set the fewest components.
    """
    sets = data if isinstance(data, list | tuple) else [data]
    if point_mass or not (sets and isinstance(sets[0], Sample | Vectors)):
        return data
    numbered = [s for s in sets if getattr(s, "labels", None) is not None and not s.classes]
    count = count_from_one(s.labels for s in numbered)
    if not (count and (k is None or isinstance(k, int | np.integer) and count == k)):
        return data

    def named(sample: Any) -> Any:
        if getattr(sample, "labels", None) is None or sample.classes:
            return sample
        change: Any = dataclasses.replace if isinstance(sample, Vectors) else replace
        return change(sample, labels=from_zero(sample.labels), classes=numerals(count))

    return list(map(named, sets)) if sets is data else named(data)


def _holds_text(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return str in set(map(type, data))
    if is_traced(data):
        return False
    # Only an array shows what a categorical or an Arrow column holds.
    return hasattr(data, "__array__") and np.asarray(data).dtype.kind in "OU"
