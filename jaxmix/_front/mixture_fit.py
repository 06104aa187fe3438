"""`MixtureFit`: a fitted mixture, which is also a distribution."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.route import host
from jaxmix._front import answers
from jaxmix._front.fitted_curves import FittedCurves
from jaxmix._front.plots import Axes
from jaxmix._front.plots.fitted import Fitted
from jaxmix._front.plots.mixture import View, plot_mixture
from jaxmix._inference import delta
from jaxmix._inference.goodness import ChiSquare, chi_square
from jaxmix._model import distribution, draws, quantities
from jaxmix._model.arrays import Array, is_traced, namespace, portable, select
from jaxmix._model.columns import Column, raise_first
from jaxmix._model.constraints import POSITIVE, Params
from jaxmix._model.families.base import Family, has_mass_at_zero, support_faults
from jaxmix._model.families.mixed import groups_of, member_faults, owners_of
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Observations, Sample, as_sample, frequencies, replace, tail_ends
from jaxmix._model.table import trace_table
from jaxmix._model.text_columns import to_values


class MixtureFit(FittedCurves):
    """A fitted mixture. Its curves are those of the whole population, before any truncation."""

    @property
    def aic(self) -> Array:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion; lower is better."""
        log = np.log if isinstance(self.n_obs, np.generic | np.ndarray) else jnp.log
        return self.n_params * log(self.n_obs) - 2 * self.loglik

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
        return answers.unseen(self, self._odds_unseen, answers.Asking(level, method, **options))

    def _odds_unseen(self, sample: Sample) -> Callable[[Params], np.ndarray]:
        return quantities.odds_unseen(self._family, sample)

    def predict(self, x: Observations) -> Array:
        """The likeliest component of each value, or of each row of a `Sample`.

        Components are numbered from 0, unless the fit's labels named them or counted from 1.
        """
        return self._as_labels(self._likeliest(x))

    def _likeliest(self, x: Observations) -> Array:
        shares = self.predict_proba(x)
        return namespace(shares).where(shares[..., 0] == shares[..., 0], shares.argmax(-1), -1)[()]

    def predict_proba(self, x: Observations) -> Array:
        """The probability of each component, on the last axis, for values or a `Sample`."""
        if not isinstance(x, Sample):
            x = to_values(x)
            if not x.size:
                *batch, k = self.params["weight"].shape
                return np.zeros((*batch, *x.shape, k))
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
