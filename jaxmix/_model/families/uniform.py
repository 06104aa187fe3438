"""The uniform distribution, as a background beside other components."""

import math
from collections.abc import Mapping
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmix._model.constraints import Bounds, Params
from jaxmix._model.families.base import Family
from jaxmix._model.families.settings import derived


class Uniform(Family):
    """The uniform distribution from `low` to `high`, ends included. It has no free parameter."""

    _closed = True
    _is_portable = True

    def __init__(self, low: float, high: float) -> None:
        ends = [np.asarray(end)[()] for end in (low, high)]
        if not (all(isinstance(end, Real) for end in ends) and 0 < high - low < math.inf):
            raise ValueError(f"a uniform needs finite ends in order, not {low!r} and {high!r}")
        self.low, self.high = float(low), float(high)

    support = derived(lambda self: (self.low, self.high))

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        return {}

    def log_prob(self, params: Params, x: Array) -> Array:
        return 0 * x - math.log(self.high - self.low)

    def log_cdf(self, params: Params, x: Array) -> Array:
        return jnp.log((x - self.low) / (self.high - self.low))

    def log_sf(self, params: Params, x: Array) -> Array:
        return jnp.log((self.high - x) / (self.high - self.low))

    def mean(self, params: Params) -> Array:
        return np.float64((self.low + self.high) / 2)  # type: ignore[return-value]

    def variance(self, params: Params) -> Array:
        return np.float64((self.high - self.low) ** 2 / 12)  # type: ignore[return-value]

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * p

    def __repr__(self) -> str:
        return f"Uniform({self.low:g}, {self.high:g})"
