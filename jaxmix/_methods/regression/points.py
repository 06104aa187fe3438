"""The data as the starts see them: a *working value* for each row, roughly linear in the design.

It is the row's own value for a measurement, its log for a lifetime or a count, and its logit for
a share. A family's first parameter is taken to follow it, as in a generalised linear model.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmix._methods.mixture.points import impute, winsorised
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._model.arrays import Array, join, namespace
from jaxmix._model.constraints import UNIT, constrain, link_slope, unconstrain
from jaxmix._model.distribution import holds_point_mass
from jaxmix._model.families.base import Family
from jaxmix._model.families.heavy import HeavyTailed
from jaxmix._model.table import Rows, Table

_EXPONENTIAL_NOISE = math.pi**2 / 6  # the variance of the log of an exponential
_LEAST_NOISE = 0.1  # of a log count as a weight sees it, or the largest counts would decide all
_FENCE = 2.0  # times the range of the inner rows; a line in skewed columns may reach so far
_NO_DENSITY = 50.0  # a log density so high that no start takes the row for a misfit


class Working(NamedTuple):
    """The rows as one family sees them."""

    value: Array  # on the data's own scale
    blur: Array  # the variance of the value within a closed interval
    z: Array
    noise: Array  # the variance of z that no parameter could remove
    weights: Array  # zero where the family cannot give the row
    sign: Array  # 1 if the family's first parameter rises with z, and -1 if it falls
    log_stretch: Array  # added to the row's log probability, it gives a log density of z

    def precision(self, family: Family) -> Array:
        """The weight of each row in a least-squares fit."""
        return self.weights / (self.noise + _LEAST_NOISE) if family.discrete else self.weights


class Points(NamedTuple):
    """The observed rows of stacked tables, end to end."""

    groups: tuple[Working, ...]
    weights: Array
    labels: Array | None
    on_point_mass: Array  # whether the row could come from a point mass


def points_of(layout: Layout, table: Table) -> Points:
    """The points of stacked tables."""
    family, parts = layout.family, table.observed
    rows = join([Rows(r.lower, r.lower if r.upper is None else r.upper, *r[2:]) for r in parts], -1)
    held = holds_point_mass(family, rows.lower, rows.upper) & layout.has_point_mass
    groups = [_working(layout, member, rows, table.ranges is None) for member, _ in layout.groups]
    return Points(tuple(groups), rows.weights, rows.labels, held)


def design_in(table: Table) -> Array:
    """The design of the points."""
    return join([rows.design for rows in table.observed], -1)


def _working(layout: Layout, member: Family, rows: Rows, is_exact: bool) -> Working:
    xp, (low, high), lower, upper = namespace(rows.lower), member.support, rows.lower, rows.upper
    x, blur = (lower, 0 * lower) if is_exact else impute(member, lower, upper, rows.weights)
    blur = xp.where(upper - lower < np.inf, blur, 0.0)
    if member.discrete:
        for _, column in member._by_row:
            high = rows.design[:, len(layout.columns) + layout.settings.index(column)]
        is_usable, x = (upper >= low) & (lower <= high), xp.clip(x, low, high)
        if member._by_row or math.isfinite(high):  # half a success and half a failure are added
            share = (x + 0.5) / (high + 1)
            z, slope = unconstrain(share, UNIT), (high + 1) * share * (1 - share)
        else:
            z, slope = xp.log(x + 0.5), x + 0.5
        noise = 1 / slope
    else:
        is_usable = (upper > low) & (lower < high)
        if not member.constraints:  # a uniform background also holds its ends
            is_usable = (upper >= low) & (lower <= high)
        is_usable &= ~((lower == 0) & (upper == 0) & layout.family._zero_mass)
        x = xp.where((x > low) & (x < high), x, float(constrain(0.0, member.support)))
        z, slope = unconstrain(x, member.support), link_slope(x, member.support)
        if isinstance(member, HeavyTailed):
            z = _fenced(member, z, rows.weights * is_usable)
        noise = 0 * z + _EXPONENTIAL_NOISE * (len(estimated(member)) == 1)
    width = xp.where(lower == upper, 1.0, upper - lower)
    log_stretch = xp.where(is_usable & (width < np.inf), xp.log(slope / width), _NO_DENSITY)
    return Working(
        x, blur, z, noise + blur / slope**2, rows.weights * is_usable, xp.ones(len(x)), log_stretch
    )


def _fenced(member: Family, z: Array, weights: Array) -> Array:
    """Working values with the wildest pulled in, lest one decide every least-squares line."""
    xp, order = namespace(z), namespace(z).argsort(z, axis=-1)
    inner = winsorised(member, *(xp.take_along_axis(a, order, -1) for a in (z, weights)))
    low, high = inner[:, :1], inner[:, -1:]
    return xp.clip(z, low - _FENCE * (high - low), high + _FENCE * (high - low))
