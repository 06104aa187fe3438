"""Compound distributions: G(x) = the integral of F(x, a) dH(a)."""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix._model.columns import whole_number
from jaxmix._model.constraints import POSITIVE, REAL, Bounds, Params
from jaxmix._model.families import quadrature
from jaxmix._model.families.base import Family, check_family, defines
from jaxmix._model.families.settings import derived
from jaxmix._model.families.tails import log_density
from jaxmix._model.numerics import LOG_ZERO, as_float, epsilon, log1mexp

Kernel = Callable[[Params, Array], Array]


class Compound(Family):
    """A family with one parameter drawn at random from a mixing distribution.

    `Compound(Poisson(), Gamma())` is the Polya-Eggenberger distribution, and
    `Compound(Poisson(), Poisson())` is Neyman's type A. The parameters are the other ones of
    `family`, and those of `mixing` with the prefix `mixing_`. If `mixing` is a count family, the
    random parameter is that count times one more parameter, `step`.

    For each value, the integrand must have a single peak. Where the quadrature cannot resolve
    it, the result is NaN.

    Args:
        family: The distribution given the random parameter.
        mixing: The family of the random parameter.
        over: The name of the random parameter; by default, the first of `family`.
        nodes: The number of quadrature nodes; by default 64, or 256 for a count family.
    """

    def __init__(
        self, family: Family, mixing: Family, *, over: str | None = None, nodes: int | None = None
    ) -> None:
        self.family, self.mixing = check_family(family), check_family(mixing)
        names = list(family.constraints)
        self.over = names[0] if over is None else over
        if self.over not in names:
            raise ValueError(f"over is {over!r}, but the parameters of {family!r} are {names}")
        default = 256 if mixing.discrete else 64
        self.nodes = default if nodes is None else whole_number("nodes", nodes, 16, 2**14)

        low, high = family.constraints[self.over]
        if mixing.support[0] < low or (math.inf if mixing.discrete else mixing.support[1]) > high:
            raise ValueError(
                f"{mixing!r} puts {self.over!r} outside its range, {low:g} to {high:g}; choose "
                "a mixing family whose support lies within that"
            )
        if self._vanishes and not (family.discrete and self.over == names[0]):
            raise ValueError(f"{self.over!r} cannot be zero; use ZeroTruncated({mixing!r})")
        if len(self.constraints) < len(names) - 1 + len(mixing.constraints) + mixing.discrete:
            raise ValueError(f"{family!r} already has a parameter with a name that this one needs")

    support = derived(lambda self: self.family.support)
    discrete = derived(lambda self: self.family.discrete)

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return {
            **{name: b for name, b in self.family.constraints.items() if name != self.over},
            **{f"mixing_{name}": b for name, b in self.mixing.constraints.items()},
            **({"step": POSITIVE} if self.mixing.discrete else {}),
        }

    def log_prob(self, params: Params, x: Array) -> Array:
        return self._log_integral(self.family.log_prob, params, x)

    def log_cdf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[0]

    def log_sf(self, params: Params, x: Array) -> Array:
        return self._log_tails(params, x)[1]

    def mean(self, params: Params) -> Array:
        return self._expectation(self.family.mean, params)

    def variance(self, params: Params) -> Array:
        mean = self.mean(params)[..., None]
        return self._expectation(
            lambda given: self.family.variance(given) + (self.family.mean(given) - mean) ** 2,
            params,
        )

    def start(self, mean: Array, variance: Array) -> Params:
        """Leave to the mixing distribution the variance that the family does not explain."""
        own = self.family.start(mean, variance / 2)
        a = own[self.over]
        _, slope = jax.jvp(lambda a: self.family.mean(own | {self.over: a}), (a,), (1 + 0 * a,))
        excess = jnp.maximum(variance - self.family.variance(own), 0.2 * variance)
        spread = jnp.where(slope == 0, a**2 / 8, excess / slope**2)
        if self.mixing.support != REAL:
            a = jnp.maximum(
                a, self.mixing.support[0] * (not self.mixing.discrete) + spread**0.5 / 2
            )
        step = spread / a if self.mixing.discrete else 1.0
        mixing = self.mixing.start(a / step, spread / step**2)
        starts = own | {f"mixing_{name}": value for name, value in mixing.items()} | {"step": step}
        return {name: starts[name] for name in self.constraints}

    def _lacks(self, method: str) -> bool:
        if method == "start":
            needs = [defines(self.family, name) for name in ("start", "mean", "variance")]
            return not (all(needs) and defines(self.mixing, "start"))
        if method == "log_cdf" and self.discrete:
            return True  # summing the probabilities is cheaper
        return not defines(self.family, method)

    @property
    def _vanishes(self) -> bool:
        """Whether the random parameter can be zero, which makes the lowest count certain."""
        low = self.family.constraints[self.over][0]
        return self.mixing.discrete and self.mixing.support[0] == low == 0

    def _log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        """The smaller tail by quadrature: its integrand peaks where the kernel is steepest."""
        if self.discrete:
            raise NotImplementedError("the tails of counts are sums of their probabilities")

        def kernel(given: Params, x: Array) -> Array:
            cdf, sf = self.family._log_tails(given, x)
            return jnp.concatenate([cdf[..., :1, :], sf[..., 1:, :]], -2)

        twice = jnp.stack([as_float(x)] * 2, -1)
        both = self._log_integral(kernel, _column(params), twice)
        lower = (both[..., 0] < math.log(0.5)) | jnp.isnan(both[..., 1])
        direct = jnp.where(lower, both[..., 0], both[..., 1])
        other = log1mexp(direct)
        return jnp.where(lower, direct, other), jnp.where(lower, other, direct)

    def _log_integral(self, kernel: Kernel, params: Params, x: Array) -> Array:
        def height(params: Params, x: Array, points: Array) -> Array:
            value = kernel(self._given(params, points), x)
            if self._vanishes:
                value = jnp.where(points > 0, value, jnp.where(x == self.support[0], 0.0, LOG_ZERO))
            return value + self._log_mixing(params, points)

        live = _column(params), as_float(x)[..., None]
        shape = jnp.broadcast_shapes(*(leaf.shape[:-1] for leaf in jax.tree.leaves(live)))
        frozen = lax.stop_gradient(live)
        rule = self._rule(lambda points: height(*frozen, points), shape, 1)
        return quadrature.log_total(rule, height(*live, rule.points))

    def _expectation(self, function: Callable[[Params], Array], params: Params) -> Array:
        """The mean of a function of the family's parameters, which may grow in the tails."""
        params = _column(params)
        shape = jnp.broadcast_shapes(*(value.shape[:-1] for value in params.values()))
        frozen = lax.stop_gradient(params)
        rule = self._rule(lambda points: self._log_mixing(frozen, points), shape, 6)
        chances = jnp.exp(self._log_mixing(params, rule.points) + rule.log_weights)
        parts = chances * function(self._given(params, rule.points, epsilon() ** 2))
        return jnp.where(quadrature.is_contained(rule, jnp.abs(parts)), parts.sum(-1), jnp.nan)

    def _rule(
        self, height: quadrature.Height, shape: tuple[int, ...], times: int
    ) -> quadrature.Rule:
        build = quadrature.summation_rule if self.mixing.discrete else quadrature.integration_rule
        depth = -0.9 * math.log(epsilon())
        return build(height, shape, self.mixing.support, times * self.nodes, times * depth)

    def _given(self, params: Params, points: Array, zero: float = 1.0) -> Params:
        """The family's parameters at points of the mixing distribution; `zero` stands in for 0."""
        if self._vanishes:
            points = jnp.where(points > 0, points, zero)
        a = points * params["step"] if self.mixing.discrete else points
        return {name: a if name == self.over else params[name] for name in self.family.constraints}

    def _log_mixing(self, params: Params, points: Array) -> Array:
        own = {name: params[f"mixing_{name}"] for name in self.mixing.constraints}
        if self.mixing.discrete:
            return log_density(self.mixing, own, points)
        return self.mixing.log_prob(own, points)

    def __repr__(self) -> str:
        return f"Compound({self.family!r}, {self.mixing!r}, over={self.over!r})"


def _column(params: Params) -> Params:
    return {name: as_float(value)[..., None] for name, value in params.items() if name != "weight"}
