"""The curves and moments of a fitted mixture, with their confidence bands."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._front import answers, bands
from jaxmix._front.result import Fit
from jaxmix._inference import delta, profile
from jaxmix._inference.bootstrap import percentiles
from jaxmix._methods.base import SampleEstimator
from jaxmix._model import curves, distribution, quantities
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.columns import Column, Fault, raise_first, to_numbers
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family
from jaxmix._model.families.settings import sealed
from jaxmix._model.families.tails import MAX_REACH, find_reach, needs_sum

_MEANS = {
    "remaining_life": quantities.remaining_life,
    "restricted_mean": quantities.restricted_mean,
}


class FittedCurves(Fit):
    """What a `MixtureFit` answers as a distribution."""

    _estimator: SampleEstimator

    @property
    def family(self) -> Family:
        """The family of the components, as it was when they were fitted."""
        return sealed(self._family)

    @property
    def _family(self) -> Family:
        return self._estimator.family

    def logpdf(self, x: Column) -> Array:
        """The log density, or the log probability of a count."""
        return self._curve("logpdf", x)

    def pdf(self, x: Column) -> Array:
        """The density, or the probability of a count."""
        return self._curve("pdf", x)

    def cdf(self, x: Column) -> Array:
        """P(X <= x)."""
        return self._curve("cdf", x)

    def sf(self, x: Column) -> Array:
        """The survival function, P(X > x)."""
        return self._curve("sf", x)

    def hazard(self, x: Column) -> Array:
        """The density over P(X >= x); NaN where that is zero, or too small to divide by."""
        return self._curve("hazard", x)

    def quantile(self, p: Column) -> Array:
        """The smallest x with P(X <= x) >= p; `quantile(0.1)` is the B10 life."""
        return self._curve("quantile", p)

    def mean(self) -> Array:
        """The mean of the mixture."""
        return self._apply(lambda params, _: distribution.mean_variance(self._family, params)[0])

    def variance(self) -> Array:
        """The variance of the mixture."""
        return self._apply(lambda params, _: distribution.mean_variance(self._family, params)[1])

    def band(
        self,
        curve: str,
        x: Column,
        level: float = 0.95,
        method: str = "auto",
        *,
        given: Column | None = None,
        n_boot: int = 1000,
        parametric: bool = False,
        seed: int = 0,
    ) -> delta.Interval:
        """A curve at `x` with its pointwise confidence band.

        Args:
            curve: "pdf", "cdf", "sf", "hazard" or "quantile"; "remaining_life", the mean time
                that a unit of age x has left; or "restricted_mean", the mean life up to x.
            x: Where to evaluate it; probabilities for "quantile".
            level: The confidence level.
            method: "wald", on a scale that keeps the band in range; "profile"; "bootstrap", with
                the last three arguments as in `bootstrap`; or "auto", which chooses as `confint`
                does. A profile takes some tenths of a second, and about a second for each quantile.
            given: For "sf": an age that the unit is known to have reached.
        """
        asking = answers.Asking(level, method, n_boot, parametric, seed)
        if curve not in (known := (*bands.NAMES, *_MEANS)):
            raise ValueError(f"curve is {curve!r}; it must be one of {known}")
        if curve in _MEANS or given is not None:
            return self._derived_band(curve, x, given, asking)
        band = self._plain_band(curve, x, *asking)
        if curve == "quantile" and not is_traced(band.value):
            inside = np.where(np.isin(np.asarray(x, float), [0, 1]), 0.0, band.value)
            answers.explain_infinite(self, "This quantile", inside)
        return band

    def component_moments(
        self, level: float = 0.95, method: str = "auto", **options: Any
    ) -> dict[str, delta.Interval]:
        """Each component's "mean" and "sd" on the data's own scale, with limits as in `band`."""
        if not quantities.has_moments(self._family):
            raise ValueError(f"{self.family!r} must define mean and variance for this")
        found, asking = {}, answers.Asking(level, method, **options)
        for name, quantity in quantities.component_moments(self._family).items():
            found[name] = answers.answer(self, functools.partial(_always, quantity), asking)
            answers.explain_infinite(self, f"A component's {name}", found[name].value)
        return answers.Moments(found, self._row_names())

    def _derived_band(
        self, curve: str, x: Column, given: Column | None, asking: answers.Asking
    ) -> delta.Interval:
        family, x = self._family, self._points("pdf", x)[0]
        if given is not None:
            if curve != "sf":
                raise ValueError(f"given= is for the curve 'sf', not {curve!r}")
            survival = quantities.survival_given(family, self._points("pdf", given)[0], x)
            band = answers.answer(self, functools.partial(_always, survival), asking)
            answers.explain_unreached(band.value, x + self._points("pdf", given)[0])
            return band
        if family.discrete:
            raise ValueError(f"{curve!r} is for lifetimes and measurements, not for counts")
        raise_first([Fault(~np.isfinite(x), x, "time", "is not finite")])
        band = answers.answer(self, lambda params: _MEANS[curve](family, params, x), asking)
        answers.explain_infinite(self, "This mean", band.value)
        answers.explain_unreached(band.value, x)
        return band

    def _plain_band(
        self,
        curve: str,
        x: Any,
        level: float,
        method: str,
        n_boot: int,
        parametric: bool,
        seed: int,
    ) -> delta.Interval:
        delta.check_level(level)
        x, reach = self._points(curve, x)
        if method == "bootstrap":

            def resampled(fit: FittedCurves) -> delta.Interval:
                replicates = fit.bootstrap(n_boot, parametric=parametric, seed=seed).params
                # Replicates may have longer tails than the fit.
                longer = min(4 * reach, MAX_REACH) if curve == "quantile" else reach
                each = jax.vmap(
                    functools.partial(curves.values, self._family, curve, longer), (0, None)
                )
                values = evaluate(each, replicates, x)
                lower, upper = np.moveaxis(percentiles(values, level), -1, 0)
                with np.errstate(invalid="ignore"):
                    return delta.Interval(fit._curve(curve, x), values.std(0, ddof=1), lower, upper)

            return self._each(resampled)
        if method not in ("auto", "wald", "profile"):
            raise ValueError(f"method is {method!r}; use 'wald', 'profile', 'bootstrap' or 'auto'")
        if curve == "quantile" and self._family.discrete:
            raise ValueError("a quantile of counts has no derivative; use method='bootstrap'")
        z = delta.critical_value(level)
        if method == "profile":
            return self._each(lambda fit: fit._profile_band(curve, x, z))
        if method == "auto" and not is_traced(x) and self._needs_profile():
            return self._profile_band(curve, x, profile.CALIBRATION * z)
        self._warn_of_wald(method)
        band = self._wald_band(curve, x, level)
        if method == "auto" and curve == "quantile" and not is_traced(x) and self._may_profile:
            at_limits = self._wald_band("cdf", np.stack([band.lower, band.upper]))
            if (bent := bands.are_bent(x, band, at_limits, z)).any():
                limits = np.array([band.lower, band.upper])
                limits[:, bent] = self._profile_band(curve, x[bent], z)[2:]
                return band._replace(lower=limits[0], upper=limits[1])
        return band

    def _wald_band(self, curve: str, x: Column, level: float = 0.95) -> delta.Interval:
        x, reach = self._points(curve, x)
        return self._apply(functools.partial(bands.wald_band, self._family, curve, reach, level), x)

    def _profile_band(self, curve: str, x: Column, z: float) -> delta.Interval:
        x, reach = self._points(curve, x)
        lower, upper = bands.profile_band(self._problem("a profile"), curve, reach, x, z)
        return self._wald_band(curve, x)._replace(lower=lower, upper=upper)

    def _points(self, curve: str, x: Column) -> tuple[Any, int]:
        """Checked arguments of a curve, and the length of any sum that it needs."""
        x = to_numbers(x).astype(float)
        if curve != "quantile":
            return x, 0 if curve.endswith("pdf") else find_reach(self._family, x)
        if not is_traced(x):
            raise_first([Fault(~((x >= 0) & (x <= 1)), x, "probability", "must be from 0 to 1")])
        if not needs_sum(self._family) or is_traced((x, self.params)):
            return x, find_reach(self._family, (x, self.params))
        reach, tail = 64, 1 - np.max(x, where=x < 1, initial=0)
        while reach < MAX_REACH and (self.sf(reach - 1) > tail).any():
            reach *= 4
        return x, find_reach(self._family, reach - 1 + (self.sf(reach - 1) > tail).any())

    def _curve(self, curve: str, x: Column) -> Array:
        x, reach = self._points(curve, x)
        return self._apply(
            lambda params, _, x: curves.values(self._family, curve, reach, params, x), x
        )


def _always(quantity: quantities.Quantity, _: Params) -> quantities.Quantity:
    return quantity
