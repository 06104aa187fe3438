"""The questions that a fitted mixture answers, each with an interval."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxmix._engine.route import host
from jaxmix._front.result import Fit
from jaxmix._front.summary import Summary
from jaxmix._inference import delta, derived, profile
from jaxmix._inference.bootstrap import percentiles
from jaxmix._inference.delta import Interval
from jaxmix._methods.base import SampleEstimator
from jaxmix._model import quantities
from jaxmix._model.arrays import Array, is_traced, take
from jaxmix._model.constraints import POSITIVE, Params
from jaxmix._model.digits import with_error
from jaxmix._model.distribution import is_cured
from jaxmix._model.families.base import Family
from jaxmix._model.families.series import ZeroTruncated
from jaxmix._model.notices import warn
from jaxmix._model.quantities import Quantity
from jaxmix._model.sample import Sample, frequencies

METHODS = ("auto", "wald", "profile", "bootstrap")


class Asking(NamedTuple):
    """How the limits of an answer are to be found; the fields are as in `Fit.confint`."""

    level: float = 0.95
    method: str = "auto"
    n_boot: int = 1000
    parametric: bool = False
    seed: int = 0


class Cutoffs(NamedTuple):
    """Where the likeliest component changes, and how often that rule errs.

    Attributes:
        at: The cut-offs, in order. One between two counts is interpolated.
        components: The likeliest component below each cut-off, and then above the last, as
            `predict` gives it.
        misclassified: The share of each component that these cut-offs give to another.
        names: The name of each entry of `misclassified`.
    """

    at: Interval
    components: np.ndarray
    misclassified: Interval
    names: tuple[str, ...]

    def __repr__(self) -> str:
        pairs = zip(self.components, self.components[1:], strict=False)
        names = [f"cut-off from {a} to {b}" for a, b in pairs]
        names += [f"share of {j} misclassified" for j in self.names]
        rows = [*delta.lines_of(self.at), *delta.lines_of(self.misclassified)]
        table = list(map(list, zip(names, rows, strict=True)))
        return Summary("Cut-offs between components", [], table, []).text()


class Moments(dict[str, Interval]):
    """The components' "mean" and "sd", which print with the components' names."""

    def __init__(self, moments: dict[str, Interval], names: list[str]) -> None:
        super().__init__(moments)
        self._names = names

    def __repr__(self) -> str:
        if np.ndim(self["mean"].value) > 1:  # of a batch
            return super().__repr__()
        rows = zip(self._names, *map(delta.lines_of, self.values()), strict=False)
        table = [["component", *self], *map(list, rows)]
        return Summary("Moments of the components", [], table, []).text()


def answer(fit: Fit, ask: Callable[[Params], Quantity], asking: Asking) -> Interval:
    """The quantity that `ask` lays out for a fit's estimates, with its limits."""
    delta.check_level(asking.level)
    if asking.method not in METHODS:
        raise ValueError(f"method is {asking.method!r}; use one of {METHODS}")
    if is_traced(fit._estimate):
        raise ValueError("this is computed outside JAX; return the fit from the transformation")
    by_profile = asking.method == "profile" or (asking.method == "auto" and fit._needs_profile())
    if not (by_profile or asking.method == "bootstrap"):
        fit._warn_of_wald(asking.method)
    return fit._each(lambda one: _answer(one, ask, asking, by_profile))


def cutoffs(fit: Fit, asking: Asking) -> Cutoffs:
    """The cut-offs of a single fit. Their errors are those of the rule as it stands."""
    if fit._is_batch:
        raise ValueError("fits may differ in their number of cut-offs; choose one with fits[i]")
    with host():
        places, sides = quantities.cutoffs(_family_of(fit), _estimates(fit))
    at = answer(fit, lambda _: places, asking)
    errors = quantities.misclassified(_family_of(fit), np.asarray(at.value), sides)
    shares = answer(fit, lambda _: errors, asking)
    names = tuple(fit._row_names()[: np.size(shares.value)])
    return Cutoffs(at, np.asarray(fit._as_labels(sides)), shares, names)


def unseen(
    fit: Fit, odds_of: Callable[[Sample], Callable[[Params], np.ndarray]], asking: Asking
) -> Interval:
    """The number of units that truncation hid, allowing for chance in how many were seen.

    `odds_of` is like `quantities.odds_unseen`.
    """
    if fit._is_batch:
        return fit._each(lambda one: unseen(one, odds_of, asking))
    sample = fit._problem("the number unseen")[2]
    if sample.truncation is None:
        if not isinstance(_family_of(fit), ZeroTruncated):
            raise ValueError("nothing is unseen without truncation=, or a ZeroTruncated family")
        if cast(SampleEstimator, fit._estimator).labelling.has_point_mass:
            raise ValueError("a model with zero inflation has seen its zeros")
    with host():
        odds, weights = odds_of(sample), frequencies(sample)
    found = answer(fit, lambda _: Quantity(lambda params: weights @ odds(params), POSITIVE), asking)
    with host():
        each = odds(fit.params)
        chance = np.sqrt(weights @ (each * (1 + each)))  # by Sanathanan (1972)
        reach = delta.critical_value(asking.level) * chance / found.value
        down, up = (np.hypot(np.log(end / found.value), reach) for end in found[2:])
        limits = found.value * np.exp(-down), found.value * np.exp(up)
    return Interval(found.value, np.hypot(found.stderr, chance), *limits)


def moment_lines(fit: Fit) -> list[str]:
    """Each component's mean and sd, for a summary."""
    with host():
        mean, sd = (
            derived.wald(
                quantity, fit._estimator.space, jax.tree.map(np.asarray, fit._estimate), 0.95
            )
            for quantity in quantities.component_moments(_family_of(fit)).values()
        )
    cells = (map(with_error, found.value, found.stderr) for found in (mean, sd))
    rows = zip(fit._row_names(), *cells, strict=False)
    return [f"component {name} has mean {mean} and sd {sd}" for name, mean, sd in rows]


def explain_infinite(fit: Fit, subject: str, value: Array) -> None:
    """Say why an answer is infinite, if it is."""
    if is_traced(value) or not np.isinf(value).any():
        return
    cause = "some component's tail is too heavy for it to exist"
    if is_cured(_family_of(fit), fit.params) and "component" not in subject:
        share = "a fraction" if fit._is_batch else f"{fit.params['weight'][-1]:.1%}"
        cause = f"{share} of the units is cured, and never fails"
    warn(f"{subject} is infinite, since {cause}.")


def explain_unreached(value: Array, ages: Array) -> None:
    """Say why an answer that is given an age is NaN, if it is."""
    if (np.isnan(value) & ~np.isnan(ages)).any():
        warn("This answer is NaN, since the fitted chance of reaching that age is below 1e-308.")


def _family_of(fit: Any) -> Family:
    return fit._estimator.family


def _estimates(fit: Fit) -> Params:
    if not fit.converged:
        raise ValueError(f"this needs a converged fit. {fit._estimator.advice(fit.status)}")
    return jax.tree.map(lambda a: np.asarray(a, float), fit.params)


def _answer(
    fit: Fit, ask: Callable[[Params], Quantity], asking: Asking, by_profile: bool
) -> Interval:
    estimate: Any = jax.tree.map(np.asarray, fit._estimate)._replace(params=_estimates(fit))
    with host():
        quantity = ask(estimate.params)
        found = derived.wald(quantity, fit._estimator.space, estimate, asking.level)
    if by_profile:
        z = delta.critical_value(asking.level) * (
            profile.CALIBRATION if asking.method == "auto" else 1
        )
        with host():
            ends = derived.profile_limits(
                quantity, profile.surface_of(*fit._problem("a profile")), z
            )
        lower, upper = ends.reshape(2, *np.shape(found.value))
        return found._replace(lower=lower, upper=upper)
    if asking.method != "bootstrap":
        return found
    replicates = fit.bootstrap(asking.n_boot, parametric=asking.parametric, seed=asking.seed).params
    with host():
        count = len(next(iter(replicates.values())))
        values = np.array([quantity.of(take(replicates, i)) for i in range(count)])
        lower, upper = np.moveaxis(percentiles(values, asking.level), -1, 0)
        return Interval(found.value, values.std(0, ddof=1), lower, upper)
