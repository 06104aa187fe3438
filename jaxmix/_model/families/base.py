"""`Family`: what the engine needs to know about a component distribution."""

from collections.abc import Iterator, Mapping

import numpy as np
from jax import Array

from jaxmix._model.arrays import Flag, namespace
from jaxmix._model.columns import Fault
from jaxmix._model.constraints import REAL, Bounds, Params
from jaxmix._model.families.settings import Configurable
from jaxmix._model.numerics import log1mexp
from jaxmix._model.sample import Sample, upper_ends


class Family(Configurable):
    """A family of component distributions. Subclass it to define your own.

    A subclass needs `constraints` and `log_prob`, and `support` and `discrete` where the
    defaults are wrong. A continuous family also needs `log_cdf` for censored, grouped or
    truncated data, for curves and for random draws. All methods broadcast: `params` maps
    each name to an array, and `x` lies in the support. Keep any settings in attributes; a fit
    takes its own copy of them.

    Attributes:
        support: The lowest and the highest value.
        discrete: Whether the values are whole numbers.
    """

    support: Bounds = REAL
    discrete: bool = False
    # Whether a continuous density is finite and positive at the ends of the support.
    _closed: bool = False
    # Whether a point mass beside a continuous family lies at zero, and not at infinity.
    _zero_mass: bool = False
    # Settings that each row reads from a covariate, as (setting, column).
    _by_row: tuple[tuple[str, str], ...] = ()
    # See `degree_of` and `is_portable`. A subclass may change the density, and inherits neither.
    _degree: int = 0
    _is_portable: bool = False

    @property
    def constraints(self) -> Mapping[str, Bounds]:
        """Each parameter's name and open range; list the one that sets the spread last."""
        raise NotImplementedError(f"{type(self).__name__} must define constraints")

    def log_prob(self, params: Params, x: Array) -> Array:
        """The log density, or the log probability of a count."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob")

    def log_cdf(self, params: Params, x: Array) -> Array:
        """log P(X <= x). Without it, the probabilities of counts are summed."""
        raise NotImplementedError(
            f"{type(self).__name__} must define log_cdf for censored, grouped or truncated data, "
            "for curves and for random draws"
        )

    def log_sf(self, params: Params, x: Array) -> Array:
        """log P(X > x). Define it if the far upper tail matters."""
        return log1mexp(self.log_cdf(params, x))

    def mean(self, params: Params) -> Array:
        """The mean. Without it, components are ordered by their first parameter."""
        raise NotImplementedError(f"{type(self).__name__} must define mean")

    def variance(self, params: Params) -> Array:
        """The variance."""
        raise NotImplementedError(f"{type(self).__name__} must define variance")

    def start(self, mean: Array, variance: Array) -> Params:
        """Rough parameters for a given mean and variance. Without it, a grid is searched."""
        raise NotImplementedError

    def _log_tails(self, params: Params, x: Array) -> tuple[Array, Array]:
        return self.log_cdf(params, x), self.log_sf(params, x)

    def _quantile(self, params: Params, p: np.ndarray) -> np.ndarray:
        """A closed form in NumPy, which makes random draws quick."""
        raise NotImplementedError

    def _lacks(self, method: str) -> bool:
        """Whether an optional method cannot work, for a family that is built from others."""
        return False


def defines(family: Family, method: str) -> bool:
    """Whether the family has its own version of an optional method."""
    own = getattr(type(family), method) is not getattr(Family, method)
    return own and not family._lacks(method)


def degree_of(family: Family) -> int:
    """That of the polynomials in x which are the derivatives of `log_prob`; 0 if they are none."""
    return vars(type(family)).get("_degree", 0)


def is_portable(family: Family) -> bool:
    """Whether the family's `log_prob`, `mean`, `variance` and `start` take NumPy arrays too."""
    return vars(type(family)).get("_is_portable", False)


def spread_of(family: Family) -> str:
    """The name of the parameter that sets the spread, or of the only one."""
    return list(family.constraints)[-1]


def has_mass_at_zero(family: Family) -> bool:
    """Whether any point mass beside the family is zero inflation, and not a cured fraction."""
    return family.discrete or family._zero_mass


def check_member(family: object) -> Family:
    """Return the family of one component, or say what is wrong with it."""
    if not isinstance(family, Family):
        raise TypeError(f"family must be an instance such as jaxmix.Normal(), not {family!r}")
    if "weight" in family.constraints:
        raise ValueError("no parameter of a family may be named 'weight'")
    return family


def check_family(family: object) -> Family:
    """The same for a family that is to describe every component and every row alike."""
    family = check_member(family)
    if not family.constraints:
        raise ValueError(f"a family needs at least one parameter here, but {family!r} has none")
    if family._by_row:
        raise ValueError(f"{family!r} reads a covariate, which only jaxmix.fit and its kin allow")
    return family


def support_faults(family: Family, sample: Sample) -> Iterator[Fault]:
    """The rules that a family puts on a sample's rows."""
    low, high = family.support
    x, upper = sample.lower, upper_ends(sample)
    used: Flag = True if sample.weights is None else sample.weights != 0
    exact = used if sample.upper is None else used & (x == upper)
    outside = f"is outside the support of {family!r}, {low:g} to {high:g}; remove or correct it"
    if family.support != REAL:
        yield Fault(exact & ((x < low) | (x > high)), x, "value", outside)
    if family.discrete:
        if sample.if_counts is not None:  # these ends are still those of measurements
            yield Fault(x < upper, x, "the bound", "is text; put its column in a Sample first")
        if x.dtype.kind == "f":
            whole = f"is not a whole number, as {family!r} needs"
            yield Fault(exact & (x != x.round()), x, "value", whole)
        if sample.truncation is not None:
            excluded = "is outside the truncation window, which excludes its lower end"
            yield Fault(exact & (x == sample.truncation[0]), x, "value", excluded)
    elif family.support != REAL and not family._closed:
        edge = (
            f"makes the likelihood of {family!r} zero or unbounded; give it as an interval "
            "from there to the resolution of the measurement, with Sample.intervals"
        ) + "; true zeros take zero_inflated=True" * (low == 0)
        yield Fault(exact & ((x == low) | (x == high)), x, "value", edge)
    if sample.upper is not None:
        empty = (x >= high) | (upper < low if family.discrete else upper <= low)
        if family.discrete:
            floor = namespace(x, upper).floor
            empty |= (upper - x < 1) & (floor(upper) == floor(x))
        yield Fault(used & (x < upper) & empty, x, "the interval from", outside)
        if sample.kind == "censored" and not family.discrete:
            yield Fault(used & (x < low), x, "time", outside)
