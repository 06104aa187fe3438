"""Which coefficients a model has, and where each one lies.

A *slot* is one link of one component, or the logit of its weight. In each row it is a linear
function of some *columns* of the design, of which the first is constant. The *coefficients* of all
the slots form one flat vector, by parameter, then by component, then by column.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmix._model.arrays import Array, namespace, remembered, softmax
from jaxmix._model.constraints import (
    REAL,
    UNIT,
    Bounds,
    Params,
    Space,
    constrain,
    link_slope,
    unconstrain,
)
from jaxmix._model.families.base import Family
from jaxmix._model.families.mixed import Group, groups_of
from jaxmix._model.numerics import epsilon, smallest

INTERCEPT = "intercept"


class Parameter(NamedTuple):
    """One name, for all the components that have it."""

    name: str
    owners: tuple[int, ...]
    bounds: tuple[Bounds, ...]  # for each owner
    columns: tuple[int, ...]
    keys: tuple[str, ...]  # in a fit's `params`: its name, or one for each column
    start: int  # of its coefficients
    first_slot: int

    @property
    def is_predicted(self) -> bool:
        """Whether it depends on covariates."""
        return len(self.columns) > 1

    def part(self, flat: Array) -> Array:
        """Its coefficients, as (..., owners, columns)."""
        shape = len(self.owners), len(self.columns)
        own = flat[..., self.start : self.start + shape[0] * shape[1]]
        return own.reshape(*flat.shape[:-1], *shape)

    def entries(self, components: tuple[int, ...]) -> np.ndarray:
        """The places of some components among its owners."""
        return np.array([self.owners.index(j) for j in components])


@dataclasses.dataclass(frozen=True)
class Layout:
    """A model: `k` components of a family, which may be `Mixed`, and perhaps a point mass."""

    family: Family
    k: int
    has_point_mass: bool
    terms: tuple[tuple[str, tuple[str, ...]], ...] = ()  # of each parameter that has predictors
    space: Space = Space(())  # says which coefficients are held or shared

    @property
    def n_weights(self) -> int:
        """The number of components, with any point mass."""
        return self.k + self.has_point_mass

    @functools.cached_property
    def groups(self) -> tuple[Group, ...]:
        """The distinct families, each with its components."""
        return groups_of(self.family, self.k)

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the design's columns."""
        return INTERCEPT, *dict.fromkeys(term for _, terms in self.terms for term in terms)

    @functools.cached_property
    def settings(self) -> tuple[str, ...]:
        """Covariates that a family reads as they are. They follow the design's columns."""
        return tuple(dict.fromkeys(name for m, _ in self.groups for _, name in m._by_row))

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The weights first."""
        ranges = {"weight": dict.fromkeys(range(self.n_weights), UNIT)}
        for member, places in self.groups:
            for name in estimated(member):
                low, high = member.constraints[name]
                ranges.setdefault(name, {}).update(dict.fromkeys(places, (float(low), float(high))))
        found, start, slot = {}, 0, 0
        for name, bounds in ranges.items():
            terms, owners = (INTERCEPT, *dict(self.terms).get(name, ())), tuple(sorted(bounds))
            keys = tuple(f"{name}:{term}" for term in terms) if terms[1:] else (name,)
            columns = tuple(map(self.columns.index, terms))
            own = tuple(bounds[j] for j in owners)
            found[name] = Parameter(name, owners, own, columns, keys, start, slot)
            start, slot = start + len(owners) * len(columns), slot + len(owners)
        return found

    @property
    def places(self) -> np.ndarray:
        """For each coefficient: its slot, its column and its component, in three rows."""
        return _places(self)

    def slots_of(self, name: str, components: tuple[int, ...]) -> np.ndarray:
        """The slots of one parameter in some components."""
        return self.parameters[name].first_slot + self.parameters[name].entries(components)

    def flat(self, parts: list[Array]) -> Array:
        """The coefficients, from each parameter's `part`."""
        parts = [a.reshape(*a.shape[:-2], a.shape[-2] * a.shape[-1]) for a in parts]
        return namespace(*parts).concatenate(parts, -1)

    def params(self, flat: Array) -> Params:
        """Coefficients as a fit reports them: a parameter without predictors has its own scale."""
        params: Params = {}
        for parameter in self.parameters.values():
            own = parameter.part(flat)
            if parameter.is_predicted:
                params |= {key: own[..., c] for c, key in enumerate(parameter.keys)}
            elif parameter.name == "weight":
                params["weight"] = softmax(own[..., 0])
            else:
                params[parameter.name] = for_owners(constrain, own[..., 0], parameter)
        return params

    def coefficients(self, params: Params) -> Array:
        """The inverse of `params`, up to a constant in the logits."""
        xp, parts = namespace(*params.values()), []
        for parameter in self.parameters.values():
            own = [params[key] for key in parameter.keys]
            if parameter.name == "weight" and not parameter.is_predicted:
                own = [xp.log(xp.maximum(own[0], smallest()))]
            elif not parameter.is_predicted:
                own = [for_owners(unconstrain, own[0], parameter)]
            parts.append(xp.stack(own, -1))
        return self.flat(parts)

    def slopes(self, params: Params, jacobian: Array) -> Params:
        """The derivatives of `params`, on a middle axis, from those of the coefficients."""
        slopes: Params = {}
        for parameter in self.parameters.values():
            own, name = parameter.part(jacobian), parameter.name
            if parameter.is_predicted:
                slopes |= {key: own[..., c] for c, key in enumerate(parameter.keys)}
            elif name == "weight":
                weight = params[name][..., None, :]
                gaps = own - own.mT  # summed so that a weight near one keeps its digits
                slopes[name] = weight * (gaps * weight[..., None, :]).sum(-1)
            else:
                factor = for_owners(link_slope, params[name], parameter)
                slopes[name] = own[..., 0] * factor[..., None, :]
        return slopes

    def referenced(self, flat: Array) -> Array:
        """The same model, with zero logits for the component that is the weights' reference."""
        weight, *rest = (parameter.part(flat) for parameter in self.parameters.values())
        reference = 0
        if not self.parameters["weight"].is_predicted:
            reference = int(np.flatnonzero(self.space["weight"].is_free).max(initial=0))
        return self.flat([weight - weight[..., reference, None, :], *rest])

    def relabelled(self, flat: Array, order: Array) -> Array:
        """Stacked coefficients, or their derivatives, with the components in each one's `order`."""
        xp, parts = namespace(flat, order), []
        for parameter in self.parameters.values():
            owners = np.array(parameter.owners)
            entries = (order[:, owners, None] > owners).sum(-1)
            entries = entries.reshape(len(order), *[1] * (flat.ndim - 2), -1, 1)
            parts.append(xp.take_along_axis(parameter.part(flat), entries, -2))
        moved = self.flat(parts)
        return self.referenced(moved) if self.parameters["weight"].is_predicted else moved

    def at(self, flat: Array, row: Array) -> Array:
        """The slots for one row of the design."""
        parts = [
            (p.part(flat) * row[..., None, np.array(p.columns)]).sum(-1, keepdims=True)
            for p in self.parameters.values()
        ]
        return self.flat(parts)


def estimated(member: Family) -> list[str]:
    """A family's parameters, without those that it reads from a covariate."""
    return [name for name in member.constraints if name not in dict(member._by_row)]


def inside(link: Array, bounds: Bounds) -> Array:
    """`constrain`, short of the ends of the range, where a density would not be finite."""
    if bounds == REAL:
        return link
    farthest = -np.log(epsilon() if np.isfinite(bounds).all() else smallest())
    return constrain(namespace(link).clip(link, -float(farthest), float(farthest)), bounds)


def for_owners(function: Callable[[Array, Bounds], Array], value: Array, of: Parameter) -> Array:
    """A function of a value and its bounds, along a last axis of owners."""
    if len(set(of.bounds)) == 1:
        return function(value, of.bounds[0])
    each = [function(value[..., i], bounds) for i, bounds in enumerate(of.bounds)]
    return namespace(value).stack(each, -1)


@remembered
def _places(layout: Layout) -> np.ndarray:
    entries = [
        (p.first_slot + i, column, j)
        for p in layout.parameters.values()
        for i, j in enumerate(p.owners)
        for column in p.columns
    ]
    return np.array(entries).T
