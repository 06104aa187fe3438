"""`Mixed`: components that come from different families."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxmix._model.columns import Fault
from jaxmix._model.constraints import Bounds, Params
from jaxmix._model.families.base import Family
from jaxmix._model.families.settings import derived, kept
from jaxmix._model.families.tails import into_support
from jaxmix._model.sample import Sample, frequencies, upper_ends

Group = tuple[Family, tuple[int, ...]]  # a family, and the components that come from it


class Mixed(Family):
    """A family for each component. A parameter has an entry for each component that has it."""

    _closed = True  # each member judges the ends of its own support

    def __init__(self, members: Sequence[Family], zero_mass: bool = False) -> None:
        if len({member.discrete for member in members}) > 1:
            raise ValueError(
                f"the families {list(members)} mix counts with densities, whose likelihoods have "
                "different units. For exact zeros among measurements, use zero_inflated=True"
            )
        self.members, self._zero_mass = tuple(members), zero_mass

    discrete = derived(lambda self: self.members[0].discrete)
    support = derived(
        lambda self: _hull([m.support for m in self.members] + [(0.0, 0.0)] * self._zero_mass)
    )

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        """A name that several members have gets a range that holds all of theirs."""
        ranges: dict[str, list[Bounds]] = {}
        for member in self.members:
            for name, bounds in member.constraints.items():
                ranges.setdefault(name, []).append(bounds)
        return {name: _hull(bounds) for name, bounds in ranges.items()}

    def __repr__(self) -> str:
        return " + ".join(repr(family) for family, _ in groups_of(self, 0))


@functools.lru_cache(maxsize=64)
def groups_of(family: Family, k: int) -> tuple[Group, ...]:
    """The distinct families of a mixture of k components."""
    if not isinstance(family, Mixed):
        return ((family, tuple(range(k))),)
    members = list(map(kept, family.members))
    distinct = [m for j, m in enumerate(members) if m not in members[:j]]
    return tuple((m, tuple(j for j, own in enumerate(members) if own == m)) for m in distinct)


def count_components(family: Family, params: Params) -> int:
    """The number of components, without any point mass."""
    if isinstance(family, Mixed):
        return len(family.members)
    return np.shape(params[next(iter(family.constraints))])[-1]


def owners_of(family: Family, name: str, k: int) -> list[int]:
    """Which of k components have a parameter."""
    if not isinstance(family, Mixed):
        return list(range(k))
    return [j for j, member in enumerate(family.members) if name in member.constraints]


def by_group(family: Family, params: Params) -> Iterator[tuple[Family, tuple[int, ...], Params]]:
    """Each distinct family of a mixture, with its components and their parameters."""
    k = count_components(family, params)
    for member, places in groups_of(family, k):
        entries = {n: list(map(owners_of(family, n, k).index, places)) for n in member.constraints}
        yield member, places, {n: params[n][..., np.array(at)] for n, at in entries.items()}


def member_faults(family: Family, sample: Sample) -> Iterator[Fault]:
    """The rule that some component can give each exact value."""
    if isinstance(family, Mixed):
        x = sample.lower
        exact = (x == upper_ends(sample)) & (frequencies(sample) != 0)
        possible = sum(into_support(m, x)[0] for m, _ in groups_of(family, 0)) > 0
        possible |= (x == 0) & family._zero_mass
        remedy = f"cannot come from {family!r}; correct it, or give it as an interval"
        yield Fault(exact & ~possible, x, "value", remedy)
        if family._zero_mass and sample.truncation is not None:
            excluded = "is outside the truncation window, which excludes its lower end"
            yield Fault(exact & (x == 0) & (sample.truncation[0] == 0), x, "value", excluded)


def _hull(ranges: Sequence[Bounds]) -> Bounds:
    return float(min(low for low, _ in ranges)), float(max(high for _, high in ranges))
