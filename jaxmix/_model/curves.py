"""The curves of one mixture, and their derivatives in its parameters."""

from typing import NamedTuple

import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace, portable
from jaxmix._model.constraints import Params, link_slope
from jaxmix._model.distribution import curve_terms, log_curve, mix, quantile
from jaxmix._model.families.base import Family
from jaxmix._model.families.mixed import groups_of, owners_of
from jaxmix._model.kernels import Side
from jaxmix._model.numerics import LOG_ZERO, capped_exp, epsilon, smallest

# The log of each curve, as the signed log probabilities of sides of a point.
_SIDES: dict[str, list[tuple[Side, int]]] = {
    "pdf": [("at", 1)],
    "cdf": [("below", 1)],
    "sf": [("above", 1)],
    "hazard": [("at", 1), ("above", -1)],
    "odds": [("below", 1), ("above", -1)],
}
_FARTHER = 16  # times as far from the end of a support, a power has changed beyond rounding
_LEAST_PRECISION = 1e-4  # of a hazard; farther out in the tail it is NaN


class LogCurve(NamedTuple):
    """The log of a curve, or of the odds of the CDF; in logs, far tails keep their slope."""

    family: Family
    name: str
    reach: int

    def parts(self, x: Array) -> list[tuple[Side, int, Array]]:
        """Each side with its sign and its points. A hazard is over P(X >= x)."""
        before = x - (self.name == "hazard" and self.family.discrete)
        if self.name == "hazard" and self.family._zero_mass:
            before = namespace(x).where(x == 0, -smallest(), x)
        for end, (nearest, _) in self._open_ends(x).items():
            x = namespace(x).where(x == end, nearest, x)
        return [(side, sign, x if side == "at" else before) for side, sign in _SIDES[self.name]]

    def __call__(self, params: Params, x: Array) -> Array:
        xp, total = namespace(x, params["weight"]), 0 * params["weight"][0]
        for side, sign, at in self.parts(x):
            value = log_curve(self.family, params, side, at, self.reach)
            if side == "at":
                for end, approach in self._open_ends(x).items():
                    value = xp.where(x == end, self._limit(params, xp.asarray(approach)), value)
                value = xp.where(value < LOG_ZERO / 2, -np.inf, value)
            else:
                unreached = xp.isfinite(at) & (xp.minimum(at, self.family.support[1]) > self.reach)
                value = xp.where(unreached & (self.reach > 0), np.nan, xp.minimum(value, 0.0))
            if self.name == "hazard" and side == "above":  # the difference would have no digits
                value = xp.where(value * epsilon() < -_LEAST_PRECISION, np.nan, value)
            total = total + sign * value
        return total

    def slopes(self, params: Params, x: Array) -> Array:
        """The derivatives in the flattened parameters, with a row for each point."""
        parts = self.parts(x)
        first, *rest = (sign * self._side_slopes(params, side, at) for side, sign, at in parts)
        return sum(rest, first)

    def _open_ends(self, x: Array) -> dict[float, tuple[float, float]]:
        """Ends of supports that x may hold, where a density is a limit; with two points inside."""
        if "at" not in dict(_SIDES[self.name]):
            return {}
        members = [member for member, _ in groups_of(self.family, 1)]
        supports = [m.support for m in members if not (m.discrete or m._closed)]
        ends = {}
        if not self.family._zero_mass and any(low == 0 for low, _ in supports):
            ends[0.0] = smallest(), _FARTHER * smallest()
        if any(high == 1 for _, high in supports):
            ends[1.0] = 1 - epsilon(), 1 - _FARTHER * epsilon()
        return {end: near for end, near in ends.items() if is_traced(x) or (x == end).any()}

    def _limit(self, params: Params, approach: Array) -> Array:
        """The log density at an end, where each component's goes as a power of the distance."""
        terms = curve_terms(self.family, params, "at", approach, 0, 0).value
        xp, rise = namespace(terms), (terms[:, 0] - terms[:, 1]) * (params["weight"] > 0)
        level = mix(
            params["weight"], xp.where(rise[:, None] < -(epsilon() ** 0.5), LOG_ZERO, terms)
        )
        return xp.where((rise > epsilon() ** 0.5).any(), np.inf, level[0])

    def _side_slopes(self, params: Params, side: Side, x: Array) -> Array:
        terms, weight = curve_terms(self.family, params, side, x, self.reach, 1), params["weight"]
        xp, slopes = namespace(terms.value), {}
        slopes["weight"] = capped_exp(terms.value - mix(weight, terms.value))
        share = weight[:, None] * slopes["weight"]
        for (name, bounds), first in zip(self.family.constraints.items(), terms.first, strict=True):
            owners = np.array(owners_of(self.family, name, len(params[name])))
            by_link = (share * xp.where(share > 0, first, 0.0))[owners]
            slope = link_slope(params[name], bounds)[:, None]
            slopes[name] = by_link / xp.where(by_link == 0, 1.0, slope)
        return xp.concatenate([slopes[name] for name in sorted(slopes)]).T


@portable(0, 1, 2)
def values(family: Family, curve: str, reach: int, params: Params, x: Array) -> Array:
    """The curve "quantile", one of `_SIDES`, or "log" and one of those, at any x."""
    xp = namespace(x, params["weight"])
    flat = xp.asarray(x, dtype=float).ravel()
    if curve == "quantile":
        value = quantile(family, params, flat, reach)
    else:
        value = LogCurve(family, curve.removeprefix("log"), reach)(params, flat)
        value = value if curve.startswith("log") else xp.exp(value)
    missing = xp.isnan(flat) | xp.isnan(params["weight"]).any()
    return xp.where(missing, np.nan, value).reshape(xp.shape(x))


def slopes(family: Family, curve: str, reach: int, params: Params, x: Array, value: Array) -> Array:
    """The derivatives of a curve's `value` at x in the flattened parameters, on a last axis."""
    xp, at, level = namespace(value), x.ravel(), value.ravel()
    if curve != "quantile":
        found = level[:, None] * LogCurve(family, curve, reach).slopes(params, at)
    else:  # the CDF stays at p as the quantile moves; the smaller tail keeps its digits
        moves = (at > 0) & (at < 1) & xp.isfinite(level) & ~((level == 0) & family._zero_mass)
        level = xp.where(moves, level, 1.0)
        below, above = (
            LogCurve(family, tail, reach).slopes(params, level) for tail in ("cdf", "sf")
        )
        change = xp.where(at[:, None] < 0.5, -at[:, None] * below, (1 - at[:, None]) * above)
        density = xp.where(moves, xp.exp(log_curve(family, params, "at", level, 0)), 1.0)
        found = xp.where(moves[:, None], change / density[:, None], 0.0)
    return found.reshape(*x.shape, found.shape[-1])
