"""Checking the options of a fit with covariates or mixed families, and building its estimator."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmix._engine.lbfgs import check_solver
from jaxmix._methods.mixture.options import check_point_mass, read_blocks, read_penalty, read_search
from jaxmix._methods.regression.estimator import Regression
from jaxmix._methods.regression.layout import INTERCEPT, Layout
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.columns import Column
from jaxmix._model.constraints import REAL, UNIT, Block, Space
from jaxmix._model.families.base import Family
from jaxmix._model.notices import warn
from jaxmix._model.predictors import Given, Predictors
from jaxmix._model.sample import Sample

MAX_PARAMETERS = 300  # each of a search's thousands of Newton steps factors a matrix of this size


def configure(
    family: Family,
    k: int,
    samples: Sequence[Sample],
    *,
    predictors: Given | Predictors | None = None,
    shared: Iterable[str] = (),
    fixed: Mapping[str, Column | None] | None = None,
    cure: bool = False,
    zero_inflated: bool = False,
    init: Any = None,
    n_init: int | None = None,
    seed: int = 0,
    solver: str = "newton",
    penalty: Array | float | None = 0.0,
) -> Regression:
    """The estimator for the options of `jaxmix.fit`. The `samples` show the covariates' levels."""
    check_point_mass(family, cure, zero_inflated)
    layout = Layout(family, k, bool(cure or zero_inflated))
    if not isinstance(predictors, Predictors):
        for name in predictors if isinstance(predictors, Mapping) else ():
            if name not in layout.parameters:
                raise ValueError(
                    f"predictors names {name!r}, but the choices are {list(layout.parameters)}"
                )
        predictors = Predictors.learn(
            {} if predictors is None else predictors, samples, layout.settings
        )
    if "weight" in predictors.names and layout.n_weights == 1:
        warn("One component has no weights to predict; did you mean cure= or zero_inflated=True?")
    layout = with_predictors(layout, predictors)
    if (count := layout.places.shape[1]) > 10 * MAX_PARAMETERS:  # before any matrix is built
        raise _too_many(count)

    init = getattr(init, "params", init)
    fixed = _with_zeros(layout, predictors, fixed)
    space, held, starts = read_blocks(layout.space.blocks, shared, fixed, init, _references(layout))
    if space.size > MAX_PARAMETERS:
        raise _too_many(space.size)
    for parameter in layout.parameters.values():
        if len(set(parameter.bounds)) > 1 and any(space[key].shared for key in parameter.keys):
            raise ValueError(
                f"{parameter.name!r} cannot be shared, since its families give it different ranges"
            )
        for values in (given.get(parameter.name) for given in (held, starts)):
            low, high = np.transpose(parameter.bounds)
            if (
                values is not None
                and not is_traced(values)
                and ((values < low) | (values > high)).any()
            ):
                raise ValueError(
                    f"{parameter.name!r} is given as {values}, outside its families' ranges"
                )
    layout = dataclasses.replace(layout, space=space)
    search, strength = read_search(n_init, seed), read_penalty(penalty)
    return Regression(held, starts, *search, layout, predictors, check_solver(solver), strength)


def with_predictors(layout: Layout, predictors: Predictors) -> Layout:
    """The layout with these predictors, and every coefficient free."""
    if "weight" in predictors.names and layout.n_weights == 1:
        names = tuple(name for name in predictors.names if name != "weight")
    else:
        names = predictors.names
    layout = dataclasses.replace(
        layout, terms=tuple((name, predictors.terms(name)) for name in names)
    )
    blocks = []
    for parameter in layout.parameters.values():
        is_simplex = parameter.keys == ("weight",)
        ranges = {"weight": UNIT, **layout.family.constraints}
        low, high = REAL if parameter.is_predicted else ranges[parameter.name]
        blocks += [
            Block(key, (len(parameter.owners),), (float(low), float(high)), is_simplex)
            for key in parameter.keys
        ]
    return dataclasses.replace(layout, space=Space(tuple(blocks)))


def _references(layout: Layout) -> tuple[str, ...]:
    """The keys whose first entry is zero, because the others are measured against it."""
    weight = layout.parameters["weight"]
    return weight.keys if weight.is_predicted else ()


def _with_zeros(layout: Layout, predictors: Predictors, fixed: Any) -> Any:
    """`fixed`, with a zero for each intercept that a formula has removed."""
    zeros = {
        f"{name}:{INTERCEPT}": 0.0 for name, _ in layout.terms if not predictors.has_intercept(name)
    }
    return {**zeros, **fixed} if isinstance(fixed, Mapping) else zeros if fixed is None else fixed


def _too_many(count: int) -> ValueError:
    return ValueError(
        f"this model has {count} parameters, beyond the limit of {MAX_PARAMETERS}; use fewer "
        "components or predictors, or share some slopes. A text column has one for each level"
    )
