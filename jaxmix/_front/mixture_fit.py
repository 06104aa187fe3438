"""`MixtureFit`: a fitted mixture, which is also a distribution."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.route import host
from jaxmix._front import answers, bands
from jaxmix._front.plots import Axes
from jaxmix._front.plots.fitted import Fitted
from jaxmix._front.plots.mixture import View, plot_mixture
from jaxmix._front.result import Fit
from jaxmix._inference import delta, profile
from jaxmix._inference.bootstrap import percentiles
from jaxmix._inference.goodness import ChiSquare, chi_square
from jaxmix._methods.base import SampleEstimator
from jaxmix._model import curves, distribution, draws, quantities
from jaxmix._model.arrays import Array, is_traced, namespace, portable, select
from jaxmix._model.columns import Column, Fault, raise_first, to_numbers
from jaxmix._model.constraints import POSITIVE, Params
from jaxmix._model.families.base import Family, has_mass_at_zero, support_faults
from jaxmix._model.families.mixed import groups_of, member_faults, owners_of
from jaxmix._model.families.settings import sealed
from jaxmix._model.families.tails import MAX_REACH, find_reach, needs_sum
from jaxmix._model.sample import Observations, Sample, as_sample, frequencies, replace, tail_ends
from jaxmix._model.table import trace_table
from jaxmix._model.text_columns import to_values

_MEANS = {
    "remaining_life": quantities.remaining_life,
    "restricted_mean": quantities.restricted_mean,
}


class MixtureFit(Fit):
    """A fitted mixture. Its curves are those of the whole population, before any truncation."""

    _estimator: SampleEstimator

    @property
    def family(self) -> Family:
        """The family of the components, as it was when they were fitted."""
        return sealed(self._family)

    @property
    def _family(self) -> Family:
        return self._estimator.family

    @property
    def aic(self) -> Array:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion; lower is better."""
        log = np.log if isinstance(self.n_obs, np.generic | np.ndarray) else jnp.log
        return self.n_params * log(self.n_obs) - 2 * self.loglik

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
        return found

    def cutoffs(self, level: float = 0.95, method: str = "auto", **options: Any) -> answers.Cutoffs:
        """Where the likeliest component changes, and the shares misclassified by that rule.

        A change with under 0.1% of the mixture beyond it is left out, and so is a point mass.
        Limits are as in `band`.
        """
        return answers.cutoffs(self, answers.Asking(level, method, **options))

    def unseen(self, level: float = 0.95, method: str = "auto", **options: Any) -> delta.Interval:
        """How many units truncation hid, such as those with a count of zero; add `n_obs` for all.

        The limits allow for chance in the number that were seen, and trust the model where it
        has no data.
        """
        return answers.unseen(self, answers.Asking(level, method, **options))

    def predict(self, x: Observations) -> Array:
        """The likeliest component of each value, or of each row of a `Sample`.

        Components are numbered from 0, unless the fit's labels named them or counted from 1.
        """
        return self._as_labels(self._likeliest(x))

    def _likeliest(self, x: Observations) -> Array:
        shares = self.predict_proba(x)
        return namespace(shares).where(shares[..., 0] == shares[..., 0], shares.argmax(-1), -1)[()]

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

            def resampled(fit: MixtureFit) -> delta.Interval:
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

    def predict_proba(self, x: Observations) -> Array:
        """The probability of each component, on the last axis, for values or a `Sample`."""
        if not isinstance(x, Sample):
            x = to_values(x)
            shares = self.predict_proba(Sample(x.reshape(-1)))
            return shares.reshape(*shares.shape[:-2], *x.shape, shares.shape[-1])
        labelling = self._estimator.labelling
        sample = labelling.code_like(as_sample(x), self._name("classes") or ())
        if not is_traced(sample):
            rules = [*support_faults(self._family, sample), *member_faults(self._family, sample)]
            raise_first([*rules, *labelling.faults(sample)])
        reach = find_reach(self._family, tail_ends(sample))
        return self._apply(functools.partial(_membership, self._family, reach), sample)

    def draw(
        self, size: int | tuple[int, ...], *, seed: int | np.random.Generator | None = None
    ) -> np.ndarray:
        """Random values from the mixture; cured units are infinite."""
        if self._is_batch:
            rng = np.random.default_rng(seed)
            return self._each(lambda fit: fit.draw(size, seed=rng))
        params, rng = (
            jax.tree.map(lambda a: np.asarray(a, float), self.params),
            np.random.default_rng(seed),
        )
        if np.isnan(params["weight"]).any():
            raise ValueError("this fit has no estimates to draw from")
        weight = params["weight"] / params["weight"].sum()
        source = rng.choice(weight.size, size, p=weight)
        with host():
            return draws.draw(self._family, params, source, rng.random(size).clip(1e-300))

    def goodness_of_fit(self, edges: Column | None = None, *, min_expected: float = 5) -> ChiSquare:
        """Observed against expected counts, with Pearson's chi-square test.

        The cells are the data's own bins, or else hold about equal counts; neighbours are
        pooled until each expects `min_expected`. With estimates from ungrouped values, the P
        value is somewhat too small (Chernoff and Lehmann, 1954).
        """
        sample = self._problem("a test of fit")[2]
        log_sf = functools.partial(self._curve, "logsf")
        return chi_square(sample, log_sf, self._family.discrete, self.n_params, edges, min_expected)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "auto",
        log: bool | None = None,
        bins: Column | None = None,
        label: str | None = None,
    ) -> Axes:
        """Draw the fit over its data, on new matplotlib axes or on `ax`, and return them.

        Args:
            ax: Axes to draw on. A fit that joins others there gets its own colour and label.
            kind: "density", "survival", "cdf" or "hazard"; or a probability plot on "weibull",
                "lognormal" or "normal" paper, where "probability" chooses by the family. By
                default, censored lives get "survival", values under a detection limit "cdf", and
                all else "density".
            log: Whether the x axis is logarithmic; by default, if the data span decades.
            bins: The number of bins, or their edges, for a histogram or a hazard.
            label: The fit's name in the legend.
        """
        sample = self._problem("a plot", False)[2]
        return plot_mixture(self._fitted, sample, ax, View(kind, log, bins, label))

    @property
    def _fitted(self) -> Fitted:
        names, band = self._row_names(), self._wald_band
        names = [f"component {n}" if n == str(j) else n for j, n in enumerate(names)]
        if self._is_mixed:
            names = [
                f"{n}, {f}".strip(", ") for n, f in zip(names, self._family_names(), strict=True)
            ]
        return Fitted(self._family, self.params, names, self._caption(), self.status, self.sf, band)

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

    def _row_names(self) -> list[str]:
        names = super()._row_names()
        if self._estimator.labelling.has_point_mass:
            names[-1] = "zero" if has_mass_at_zero(self._family) else "cured"
        return names

    @property
    def _is_mixed(self) -> bool:
        return len(groups_of(self._family, 1)) > 1

    def _family_names(self) -> list[str]:
        """For each component of a mixed fit; a point mass has none."""
        names = {j: repr(m) for m, places in groups_of(self._family, 1) for j in places}
        return [names.get(j, "").removesuffix("()") for j in range(len(self._row_names()))]

    def _owners(self, key: str) -> Sequence[int]:
        name, usual = key.partition(":")[0], super()._owners(key)
        return usual if name == "weight" else owners_of(self._family, name, len(usual))

    def _table(self) -> list[list[str]]:
        table = super()._table()
        if not self._is_mixed:
            return table
        families = ["family", *self._family_names()]
        return [[row[0], family, *row[1:]] for row, family in zip(table, families, strict=True)]

    def _facts(self) -> list[str]:
        return [*self._moments(), *_censoring(self._data, self._family.discrete), self._criteria()]

    def _moments(self) -> list[str]:
        """Lines for lifetimes whose parameters are not their mean and sd."""
        is_life = any(
            len(m.constraints) > 1 and m.support == POSITIVE for m, _ in groups_of(self._family, 1)
        )
        is_known = is_life and self.converged and quantities.has_moments(self._family)
        return answers.moment_lines(self) if is_known else []

    def _criteria(self) -> str:
        return f"log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"


def _always(quantity: quantities.Quantity, _: Params) -> quantities.Quantity:
    return quantity


def _censoring(sample: Sample | None, are_counts: bool) -> list[str]:
    """A line that counts each kind of row, if the data can be censored."""
    if sample is None or sample.upper is None or sample.kind == "grouped":
        return []
    exact, above, below = (
        sample.lower == sample.upper,
        sample.upper == np.inf,
        sample.lower == -np.inf,
    )
    kinds = {"failures": exact, "survivors": above}
    if (are_counts and sample.kind != "censored") or not (
        exact | above | (frequencies(sample) == 0)
    ).all():
        kinds = {
            "exact": exact,
            "left-censored": below & ~above,
            "interval-censored": ~(exact | above | below),
            "right-censored": above,
        }
    counts = {kind: frequencies(sample) @ rows for kind, rows in kinds.items()}
    shown = {kind: n for kind, n in counts.items() if n or kind == "survivors"}
    return [", ".join(f"{n:.10g} {k.removesuffix('s' * bool(n == 1))}" for k, n in shown.items())]


@portable(0, 1)
def _membership(family: Family, reach: int, params: Params, _: Array, sample: Sample) -> Array:
    xp = namespace(params["weight"])
    table = trace_table(replace(sample, weights=None), family.support, xp)
    shares = [distribution.membership(family, params, rows, reach).T for rows in table.observed]
    return select(sample.lower == sample.upper, *shares) if len(shares) == 2 else shares[0]
