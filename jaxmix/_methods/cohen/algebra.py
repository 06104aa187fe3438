"""Cohen's algebra, for data of about unit variance. Equation numbers are his.

With m1 < 0 < m2 the components' means less the overall mean, r = m1 + m2 and v = m1 m2. The
mixtures that have four given moments form a curve, which r indexes.
"""

from typing import NamedTuple

import numpy as np

from jaxmix._methods.cohen.polynomials import cubic_root, unit_roots
from jaxmix._model.arrays import Array, constant, namespace, portable, sigmoid
from jaxmix._model.constraints import Params
from jaxmix._model.numerics import epsilon, find_root

# A scan takes even steps along the curve. Beyond the last, a variance falls by a factor of e for
# each unit of the logit, and the scan follows it until about half of its digits are left.
_EVEN_STEPS, _EDGE_STEPS = 72, 16
_FIRST_EDGE_LOGIT, _DIGITS_LOST = 4.8, 0.55


class Moments(NamedTuple):
    """The mean and the central moments."""

    mean: Array
    nu2: Array
    nu3: Array
    nu4: Array
    nu5: Array
    nu6: Array

    @property
    def k4(self) -> Array:
        """The fourth cumulant."""
        return self.nu4 - 3 * self.nu2**2


class Pair(NamedTuple):
    """Two normals, on the last axis. `offset` is from the overall mean; a variance may be < 0."""

    weight: Array
    offset: Array
    variance: Array

    @property
    def admissible(self) -> Array:
        """Whether this is a distribution."""
        return namespace(self.variance).all(self.variance > 0, -1)

    @property
    def r(self) -> Array:
        """The sum of the offsets."""
        return self.offset.sum(-1)

    def params(self, mean: Array) -> Params:
        """The usual parameters; arbitrary but finite if the pair is not admissible."""
        xp = namespace(self.variance)
        sd = xp.sqrt(xp.where(self.variance > 0, self.variance, 1.0))
        return {"weight": self.weight, "mean": mean + self.offset, "sd": sd}

    def fifth_moment(self) -> Array:
        """The last of equations (6)."""
        m, s = self.offset, self.variance
        return (self.weight * m * (m**4 + 10 * m**2 * s + 15 * s**2)).sum(-1)

    def sixth_moment(self) -> Array:
        """The moment by which Pearson chose between roots."""
        m, s = self.offset, self.variance
        return (self.weight * (m**6 + 15 * m**4 * s + 45 * m**2 * s**2 + 15 * s**3)).sum(-1)


@portable()
def on_curve(r: Array, nu: Moments) -> Pair:
    """The pair with each r and the first four moments: (29), then (25) to (28)."""
    v = _product(r, nu)
    weight, offset = _split(r, v)
    beta = (2 * r - nu.nu3 / v) / 3
    return Pair(weight, offset, nu.nu2 + offset * (beta[..., None] - offset))


def has_curve(nu: Moments) -> Array:
    """Whether some pair with distinct means has these four moments."""
    return equal_sd(nu).admissible


@portable()
def equal_sd(nu: Moments) -> Pair:
    """The one pair on the curve whose variances are equal: (34) to (36)."""
    xp = namespace(*nu)
    v = -cubic_root(xp.zeros_like(nu.nu3), nu.k4 / 2, nu.nu3**2 / 2)
    variance = xp.where(v < -epsilon(), nu.nu2 + v, -1.0)
    return Pair(*_split(-nu.nu3 / v, v), xp.full(2, variance))


def symmetric(nu: Moments) -> Pair:
    """Equal weights and variances: (38) and (39)."""
    xp, flat = namespace(*nu), nu.k4 < 0
    v = -xp.sqrt(xp.where(flat, -nu.k4 / 2, 1.0))
    variance = xp.where(flat, nu.nu2 + v, -1.0)
    return Pair(xp.full(2, 0.5), xp.sqrt(-v) * xp.array([-1.0, 1.0]), xp.full(2, variance))


def equal_mean(nu: Moments) -> Pair:
    """Equal means: (47) to (49), with the third moment at zero, so that (41) holds exactly."""
    xp, peaked = namespace(*nu), nu.k4 > 0
    k4, k6 = xp.where(peaked, nu.k4, 1.0), nu.nu6 - 15 * nu.nu4 * nu.nu2 + 30 * nu.nu2**3
    weight, excess = _split(k6 / (5 * k4), -k4 / 3)
    return Pair(weight, xp.zeros(2), xp.where(peaked, nu.nu2 + excess, -1.0))


def single_normal(nu: Moments) -> Pair:
    """One normal, written as two."""
    xp = namespace(*nu)
    return Pair(xp.full(2, 0.5), xp.zeros(2), xp.full(2, nu.nu2))


def nonic_roots(nu: Moments) -> Array:
    """r at each root of Pearson's nonic with -1 < v < 0, then NaN: (21) to (23)."""
    s, k4, k5 = nu.nu3, nu.k4, nu.nu5 - 10 * nu.nu2 * nu.nu3
    coefficients = [
        24.0,
        0.0,
        84 * k4,
        36 * s**2,
        90 * k4**2 + 72 * k5 * s,
        444 * k4 * s**2 - 18 * k5**2,
        288 * s**4 - 108 * s * k4 * k5 + 27 * k4**3,
        -63 * s**2 * k4**2 - 72 * s**3 * k5,
        -96 * s**4 * k4,
        -24 * s**6,
    ]
    v = -unit_roots(namespace(*nu).array(coefficients) * np.array([-1.0, 1.0] * 5))
    w = (-8 * s * v**3 + 3 * k5 * v**2 + 6 * s * k4 * v + 2 * s**3) / (
        2 * v**3 + 3 * k4 * v + 4 * s**2
    )
    return w / v


class Stretch(NamedTuple):
    """The admissible part of the curve, as r = unit sinh(u) for u from `low` to `high`.

    Equal steps in u are about equal steps in the logit of the weight.
    """

    unit: Array
    low: Array
    high: Array

    def r(self, x: Array) -> Array:
        """r at the logit x of the share of the way along."""
        return self.unit * namespace(self.unit, x).sinh(self._u(x))

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The first two derivatives of r in x."""
        speed = (self.high - self.low) * sigmoid(x) * sigmoid(-x)
        first = self.unit * namespace(self.unit, x).cosh(self._u(x)) * speed
        return first, self.r(x) * speed**2 + first * (1 - 2 * sigmoid(x))

    def _u(self, x: Array) -> Array:
        return self.low + (self.high - self.low) * sigmoid(x)


def admissible_stretch(nu: Moments) -> Stretch:
    """From the pair with equal variances, out to where one or the other vanishes."""
    xp = namespace(*nu)
    unit = xp.sqrt(-_product(xp.zeros(()), nu))
    middle = xp.arcsinh(equal_sd(nu).r / unit)
    skew = xp.abs(nu.nu3)
    # A generous bound on any admissible r, which grows as one weight vanishes.
    beyond = xp.arcsinh((10 + 3 * skew + 4 * xp.maximum(nu.k4, 0) / (skew + epsilon())) / unit)

    def least_variance(u: Array) -> Array:
        return on_curve(unit * xp.sinh(u), nu).variance.min(-1)

    low, high = find_root(least_variance, xp.stack([-beyond, middle]), xp.stack([middle, beyond]))
    return Stretch(unit, low, high)


def scan_points() -> np.ndarray:
    """Logits for a scan of the stretch: even steps, then ever closer to the two edges."""
    share = np.arange(1, _EVEN_STEPS + 1) / (_EVEN_STEPS + 1)
    tail = np.linspace(_FIRST_EDGE_LOGIT, -_DIGITS_LOST * np.log(epsilon()), _EDGE_STEPS)
    return np.concatenate([-tail[::-1], np.log(share / (1 - share)), tail])


@portable()
def is_bimodal(params: Params) -> Array:
    """Whether the density of two normals has two modes.

    At the share t of the way from one mean to the other, `pull` is the log ratio of the
    components' opposed slopes. It rises from -inf to inf, and has three zeros if it turns down
    through zero on the way.
    """
    weight, mean, sd = (constant(params[name]) for name in ("weight", "mean", "sd"))
    xp, (a, b) = namespace(weight), ((mean[1] - mean[0]) / sd) ** 2
    t = unit_roots(xp.array([a - b, 2 * b - a, -b, 1.0]))
    heights = xp.log(weight) - 3 * xp.log(sd)
    pull = heights[0] - heights[1] + xp.log(t / (1 - t)) - (a * t**2 - b * (1 - t) ** 2) / 2
    # A turn that is too close to a mean to be found leaves the components far apart.
    return (pull[0] > 0) & (pull[1] < 0) | (xp.minimum(a, b) > 1 / epsilon() ** 0.5)


def _product(r: Array, nu: Moments) -> Array:
    """v, the negative root of (29)."""
    return -cubic_root(r**2 / 3, nu.k4 / 2 - 2 * r * nu.nu3 / 3, nu.nu3**2 / 6)


def _split(total: Array, product: Array) -> tuple[Array, Array]:
    """Two numbers from their sum and negative product, and the weights that average them to 0."""
    xp = namespace(total, product)
    gap = xp.sqrt(total**2 - 4 * product)
    far = (total + xp.where(total < 0, -gap, gap)) / 2
    low, high = xp.where(total < 0, far, product / far), xp.where(total < 0, product / far, far)
    return xp.stack([high / gap, -low / gap], -1), xp.stack([low, high], -1)
