"""Rough coefficients for shares of the rows: slopes by least squares, and the rest by moments."""

import math

import numpy as np

from jaxmix._engine.linear import invert
from jaxmix._methods.mixture.rough import matching
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.likelihood import some
from jaxmix._methods.regression.points import Points, Working
from jaxmix._model.arrays import Array, dot, join, namespace
from jaxmix._model.constraints import REAL, UNIT, Params, constrain, unconstrain
from jaxmix._model.families.base import Family, defines
from jaxmix._model.numerics import epsilon

_STIFF = 1e6  # times the data's own weight, which keeps a slope at its prior value
_LONGEST_SHIFT = 30.0  # on a log scale; a start with more is useless, and must not overflow


def least_squares(design: Array, z: Array, weights: Array, prior: Array, stiff: Array) -> Array:
    """Coefficients of a design (..., columns, rows). A `stiff` or undetermined slope is `prior`."""
    xp, size = namespace(design, weights), design.shape[-2]
    weighted = design * weights[..., None, :]
    gram = weighted @ design.mT
    ridge = xp.where(stiff, _STIFF, math.sqrt(epsilon())) * (np.arange(size) > 0)
    ridge = ridge * gram[..., 0, :1] + 1e-30
    right = dot(weighted, z[..., None, :]) + ridge * prior
    return dot(
        invert(gram + ridge[..., None] * np.eye(size, dtype=gram.dtype)), right[..., None, :]
    )


def from_shares(
    layout: Layout, points: Points, design: Array, shares: Array, prior: Array, stiff: np.ndarray
) -> tuple[Array, Array]:
    """Coefficients for shares (lanes, components, rows), and a natural unit for each.

    A component with no rows is like all the data.
    """
    xp, shares = namespace(shares), shares + 1e-14
    logits = _logits(layout, design, shares, points.weights)
    found: dict[str, list[tuple[Array, Array]]] = {"weight": [(logits, 1 + 0 * logits)]}
    for (member, places), working in zip(layout.groups, points.groups, strict=True):
        if not (names := estimated(member)):
            continue
        first, own = layout.parameters[names[0]], some(shares, places)
        entries, columns = first.entries(places), some(design, first.columns)[:, None]
        sign = working.sign[:, None, None]
        slopes = 0 * first.part(prior)[:, entries]
        if first.is_predicted:
            weights, usual = own * working.precision(member)[:, None], first.part(prior)[:, entries]
            z, rigid = working.z[:, None], first.part(stiff)[entries]
            slopes = least_squares(columns, z, weights, sign * usual, rigid)
            slopes = slopes * (np.arange(len(first.columns)) > 0)
        weights = own * working.weights[:, None] + 1e-30
        shift = slopes @ columns[:, 0]
        level = (dot(shift, weights) / weights.sum(-1))[..., None]
        params, sd = _matching(member, working, weights, shift - level)
        for name in names:
            bounds, size = member.constraints[name], len(layout.parameters[name].columns)
            intercept = unconstrain(params[name], bounds)[..., None]
            if name == first.name:
                part = sign * slopes + (intercept - sign * level) * (np.arange(size) == 0)
            else:
                part = intercept * (np.arange(size) == 0)
            unit = sd[..., None] if bounds == member.support == REAL else xp.ones_like(intercept)
            found.setdefault(name, []).append((part, unit + xp.zeros_like(part)))
    parts = []
    for name, parameter in layout.parameters.items():
        owners = [j for member, at in layout.groups if name in estimated(member) for j in at]
        order = tuple(np.argsort(parameter.owners if name == "weight" else owners).tolist())
        parts.append([some(array, order) for array in join(found[name], 1)])
    flat, unit = (layout.flat(list(arrays)) for arrays in zip(*parts, strict=True))
    return flat, unit


def with_signs(layout: Layout, points: Points) -> Points:
    """The points, once each family has been asked which way its first parameter goes."""
    groups = []
    for (member, _), working in zip(layout.groups, points.groups, strict=True):
        names = estimated(member)
        if names and layout.parameters[names[0]].is_predicted:
            weights = working.weights[:, None] + np.full((2, 1), 1e-30, working.z.dtype)
            step = working.z.std(-1)[:, None, None] * np.array([[1], [-1]]) / 2
            low, high = _matching(member, working, weights, step + 0 * weights)[0][names[0]].T
            working = working._replace(sign=namespace(low).where(high < low, -1.0, 1.0))
        groups.append(working)
    return points._replace(groups=tuple(groups))


def _matching(
    member: Family, working: Working, weights: Array, shift: Array
) -> tuple[Params, Array]:
    """The parameters, and the spread, of the rows once their working values lose `shift`."""
    xp, z, top = namespace(weights), working.z[:, None], member.support[1]
    if member.support != REAL:
        shift = xp.clip(shift, -_LONGEST_SHIFT, _LONGEST_SHIFT)
    if not member.discrete:
        x = constrain(z - shift, member.support)
    elif member._by_row or math.isfinite(top):
        x = constrain(z - shift, UNIT) * (1.0 if member._by_row else top)
    else:  # a rate is a total count over a total exposure
        exposure = xp.exp(shift)
        x, weights = working.value[:, None] / exposure, weights * exposure
    weights = weights / weights.sum(-1, keepdims=True)
    mean = dot(weights, x)
    variance = dot(weights, (x - mean[..., None]) ** 2)
    if not member.discrete:  # rounded values have a spread even where they are all alike
        variance += dot(weights, working.blur[:, None])
    # The floor is at the rounding error of the values, so that no start has a spread of zero.
    variance += (1e3 * epsilon()) ** 2 * (working.value**2).mean(-1, keepdims=True) + 1e-30
    if not defines(member, "start"):
        order = xp.argsort(x, axis=-1)
        x, weights = (xp.take_along_axis(a, order, -1) for a in (x, weights))
    return matching(member, x, weights, mean, variance), xp.sqrt(variance)


def _logits(layout: Layout, design: Array, shares: Array, weights: Array) -> Array:
    """The log of each overall share, with slopes from one Newton step of a logistic regression."""
    xp, columns = namespace(shares), layout.parameters["weight"].columns
    total = weights.sum(-1)[:, None]
    # No component starts with less than a quarter of a row.
    mass = xp.maximum(dot(shares, weights[:, None]) / total, 0.25 / total.clip(shares.shape[-1]))
    logits = xp.log(mass)[..., None] * (np.arange(len(columns)) == 0)
    if len(columns) == 1:
        return logits
    residuals, free = shares / mass[..., None] - 1, np.zeros(len(columns), dtype=bool)
    steps = least_squares(
        some(design, columns)[:, None], residuals, weights[:, None], 0 * logits, free
    )
    return logits + steps * (np.arange(len(columns)) > 0)
