"""From encoded samples to the regression estimator's inputs: checks, a design and tables."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.estimator import Group, static
from jaxmix._methods.mixture.inputs import batches, interval_ends, shortages
from jaxmix._methods.regression.chart import Scaling, free_coefficients, square_root
from jaxmix._methods.regression.layout import Layout
from jaxmix._model.arrays import Array, constant, diagonal, dot, namespace, take
from jaxmix._model.columns import Fault, any_fault, raise_first
from jaxmix._model.families.base import support_faults
from jaxmix._model.families.mixed import member_faults
from jaxmix._model.families.tails import find_reach
from jaxmix._model.labels import Labelling
from jaxmix._model.numerics import epsilon
from jaxmix._model.predictors import Predictors
from jaxmix._model.sample import Sample, frequencies, tail_ends
from jaxmix._model.sample_rules import faults
from jaxmix._model.table import Table, tabulate_many, trace_table

MAX_CELLS = 2**27  # rows times columns of one design: 1 GiB, of which a fit holds a few copies
_ROUNDINGS = 64  # a column whose spread is so few units in its last place is constant


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """A table whose rows carry a standardised design."""

    table: Table
    scaling: Scaling
    valid: Array
    reach: int = static()


def row_faults(layout: Layout, predictors: Predictors, sample: Sample) -> list[Fault]:
    """Every rule on the rows of an encoded sample."""
    family, used = layout.family, frequencies(sample) != 0
    rules = [*faults(sample), *predictors.faults(sample), *support_faults(family, sample)]
    rules += member_faults(family, sample)
    rules += Labelling(family, layout.k, layout.has_point_mass).faults(sample)
    for name in layout.settings:
        trials, x = sample.covariates[name], sample.lower
        bad = (trials < 0) | (trials != trials.round())
        rules.append(Fault(used & bad, trials, f"the {name!r} value", "is not a number of trials"))
        beyond = (x > trials) if sample.upper is None else (x + (x < sample.upper) > trials)
        rules.append(Fault(used & beyond, x, "value", f"is more than that row's {name!r}"))
    return rules


def prepare(layout: Layout, predictors: Predictors, sample: Sample) -> Inputs:
    """Inputs for one sample, or an error that says why it cannot be fitted."""
    Labelling(layout.family, layout.k, layout.has_point_mass).check(sample)
    raise_first(row_faults(layout, predictors, sample))
    design, scaling = standardised(layout, take(sample, None))
    [(_, table)] = tabulate_many(take(sample, None), design)
    for lacking, message in _shortages(layout, table, scaling):
        if lacking.any():
            raise ValueError(message)
    reach = find_reach(layout.family, interval_ends(table))
    return take(Inputs(table, scaling, np.ones(1, dtype=bool), reach), 0)


def prepare_many(
    layout: Layout, predictors: Predictors, datasets: Sequence[Any]
) -> Iterator[Group]:
    """Inputs for a chunk of encoded samples, checked and tabulated together."""
    for members, batch in batches(datasets):
        good = ~any_fault(row_faults(layout, predictors, batch)) & frequencies(batch).any(-1)
        if not good.any():
            continue
        if not good.all():
            members, batch = members[good], take(batch, good)
        design, scalings = standardised(layout, batch)
        for group, table in tabulate_many(batch, design):
            scaling = take(scalings, group)
            valid = ~np.any([lacking for lacking, _ in _shortages(layout, table, scaling)], axis=0)
            inputs = Inputs(table, scaling, valid, find_reach(layout.family, interval_ends(table)))
            if valid.any():
                yield Group(members[group][valid], inputs if valid.all() else take(inputs, valid))


def trace(layout: Layout, predictors: Predictors, sample: Sample) -> Inputs:
    """Inputs for a traced sample. Its concrete parts are checked as usual."""
    rules = row_faults(layout, predictors, sample)
    raise_first(rule for rule in rules if isinstance(rule.where, np.ndarray))
    design, scaling = take(standardised(layout, take(sample, None), jnp), 0)
    table = trace_table(sample, layout.family.support, jnp, design)
    valid = ~jnp.asarray(any_fault(rules))
    for lacking, _ in _shortages(layout, *take(constant((table, scaling)), None)):
        valid &= ~lacking[0]
    reach = find_reach(layout.family, tail_ends(sample))
    for end in jax.tree.leaves(interval_ends(table)) if reach else []:
        valid &= ~(jnp.isfinite(end) & (jnp.minimum(end, layout.family.support[1]) > reach)).any()
    return Inputs(table, scaling, valid, reach)


def design_of(layout: Layout, sample: Sample, xp: ModuleType = np) -> Array:
    """The user's columns and then the settings, as (..., columns, rows); zero in unused rows."""
    names, shape = (*layout.columns[1:], *layout.settings), sample.lower.shape
    if (1 + len(names)) * shape[-1] > MAX_CELLS:
        raise ValueError(
            f"{shape[-1]} rows of {1 + len(names)} columns are beyond the limit of {MAX_CELLS} "
            "cells; use fewer predictors, or merge equal rows and give their weights"
        )
    columns = [xp.asarray(sample.covariates[name], dtype=float) for name in names]
    if sample.weights is not None:
        columns = [xp.where(sample.weights != 0, column, 0.0) for column in columns]
    return xp.stack([xp.ones(shape), *columns], -2)


def standardised(layout: Layout, batch: Sample, xp: ModuleType = np) -> tuple[Array, Scaling]:
    """The design of stacked samples, with each column centred and scaled."""
    design, size = design_of(layout, batch, xp), len(layout.columns)
    weights = constant(xp.asarray(frequencies(batch), dtype=float))[:, None]
    weights, is_term = weights / weights.sum(-1, keepdims=True), np.arange(design.shape[1]) < size
    is_term[0] = False
    centre = dot(constant(design), weights) * is_term
    design -= centre[..., None]
    fixed = constant(design)
    scale = xp.sqrt(dot(fixed * weights, fixed))
    varies = is_term & (scale > _ROUNDINGS * epsilon() * xp.abs(centre))
    scale = xp.where(varies, scale, 1.0)
    design *= (xp.where(is_term & ~varies, 0.0, 1.0) / scale)[..., None]
    fixed = constant(design[:, :size])
    return design, Scaling(centre[:, :size], scale[:, :size], (fixed * weights) @ fixed.mT)


def _shortages(layout: Layout, table: Table, scaling: Scaling) -> Iterator[tuple[Any, str]]:
    """Ways in which stacked tables hold too little to fit."""
    yield from shortages(table, layout.space, min(layout.k, layout.space.size))
    xp, free = namespace(scaling.gram), free_coefficients(layout)[0]
    rows, *others = table.observed
    if not (layout.family.discrete or others or rows.upper is not None) and layout.space.size > 1:
        x = xp.where(rows.weights > 0, rows.lower, np.nan)
        yield xp.nanmin(x, -1) == xp.nanmax(x, -1), "the data are constant, so they have no spread"
    root = square_root(scaling.gram) @ scaling.transform
    is_constant = ~(diagonal(scaling.gram) > 0)
    sizes = xp.where(is_constant, xp.abs(scaling.centre) + (scaling.centre == 0), scaling.scale)
    for parameter in layout.parameters.values():
        columns = np.array(parameter.columns)[parameter.part(free).any(0)]
        if not columns.any():
            continue
        # What each column adds to those before it, as a share of its own spread.
        added = abs(diagonal(xp.linalg.qr(root[..., columns], "r"))) / sizes[:, columns]
        for place, column in enumerate(columns):
            subject = f"the predictor {layout.columns[column]!r} of {parameter.name!r}"
            is_idle = ~(added[:, place] ** 2 > epsilon() ** 0.75)
            remedy = "remove it"
            if layout.columns[column].endswith("]"):
                remedy = "these rows lack that level or all the others, so merge some levels"
            yield is_idle & is_constant[:, column], f"{subject} is constant; {remedy}"
            before = [layout.columns[c] for c in columns[:place]]
            remedy = "remove one of them"
            if layout.columns[column].endswith("]"):
                remedy = f"if these rows lack its first level, merge some levels, or else {remedy}"
            yield is_idle, f"{subject} is collinear with {before}; {remedy}"
