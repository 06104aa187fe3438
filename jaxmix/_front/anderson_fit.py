"""The results of Anderson's estimators."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from jaxmix._engine.estimator import Estimate
from jaxmix._front.plots import Axes
from jaxmix._front.plots.anderson import draw_profile
from jaxmix._front.result import Fit
from jaxmix._inference.bootstrap import Bootstrap
from jaxmix._inference.delta import critical_value
from jaxmix._methods.anderson import left_out, likelihood, moments
from jaxmix._methods.anderson.base import AndersonEstimator
from jaxmix._methods.anderson.data import Data, check_finite, check_proportions
from jaxmix._methods.anderson.estimator import Extras, Logistic
from jaxmix._methods.anderson.features import Features, encode
from jaxmix._methods.anderson.held import deviances, widen
from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import Column
from jaxmix._model.constraints import Params
from jaxmix._model.digits import with_error
from jaxmix._model.notices import warn
from jaxmix._model.status import Status

_MOST_TERMS = 30  # in a summary
_OVERFITTED = (
    "The labelled rows are too few to place the boundary between these classes, so {} would "
    "claim too much. Use confint(), or fit a classifier's scores (anderson.cross_scores)."
)


class ProportionTest(NamedTuple):
    """A likelihood-ratio statistic, with its degrees of freedom and chi-square P value."""

    statistic: Array
    dof: int
    pvalue: Array

    def __repr__(self) -> str:
        with np.printoptions(precision=4):
            statistic, pvalue = (np.array2string(np.asarray(a)) for a in self[::2])
        return f"likelihood ratio {statistic} on {self.dof} d.f., P = {pvalue}"


class ProportionFit(Fit):
    """The proportions of the classes in a compound sample, as `params["weight"]`."""

    _estimator: AndersonEstimator
    _extras: Extras | moments.Extras

    @property
    def classes(self) -> tuple[str | int, ...]:
        """The classes, in the order of the weights: their names, or 0, 1, ..."""
        return self._name("classes") or tuple(range(self._estimator.n_classes))

    def confint(self, level: float = 0.95, method: str = "auto", **options: Any) -> Params:
        """See `Fit.confint`. A proportion that is not identified gets [0, 1] by every method."""
        limits = super().confint(level, method, **options)
        if self._estimate.extras is not None:
            xp = namespace(limits["weight"])
            flagged = xp.asarray(self._estimate.status == Status.NOT_IDENTIFIED.value)[..., None]
            confused = (self._extras.confused & flagged)[..., None]
            weight = xp.where(confused, np.array([0.0, 1.0]), limits["weight"])
            no_compound = self._extras.sizes[..., -1:, None] == 0
            limits["weight"] = xp.where(no_compound, self.params["weight"][..., None], weight)
        return limits

    @staticmethod
    def _names_in(data: object) -> dict[str, Hashable]:
        return {key: getattr(data, key, None) for key in ("classes", "encoding")}

    def _title(self) -> str:
        return f"Moment estimate of {self._estimator.n_classes} proportions"

    def _table(self) -> list[list[str]]:
        return [["class", "weight"], *super()._table()[1:]]

    def _facts(self) -> list[str]:
        if self.status == Status.INVALID_DATA:
            return []
        *labelled, compound = (f"{size:.10g}" for size in self._extras.sizes)
        absent = "no compound sample, so the weights are the labelled shares"
        lines = [
            f"{' + '.join(labelled)} labelled rows; "
            + (absent if compound == "0" else f"{compound} in the compound")
        ]
        if self.status == Status.MISSPECIFIED:
            no_mixture = "the compound is no mixture of these classes"
            lines.append(no_mixture if self._extras.no_mixture else "the log ratio does not fit")
        return lines


class AndersonFit(ProportionFit):
    """A logistic compound: log f_s(x) / f_k(x) = `intercept[s]` + `coef[s]` · terms(x).

    `loglik` is log L* at the estimates, without any penalty.
    """

    _estimator: Logistic
    _extras: Extras

    @property
    def terms(self) -> list[str]:
        """A name for each column of `params["coef"]`."""
        return self._estimator.terms.names(self._name("encoding"))

    @property
    def penalty(self) -> Array:
        """The ridge penalty that was used, whether given or cross-validated."""
        return self._extras.penalty

    @property
    def n_params(self) -> int:
        """The number of parameters estimated, counting the proportions."""
        terms, count = self._estimator.terms, self._estimator.n_classes - 1
        if terms.quadratic == "rank_one":
            return count * (2 + len(terms.numeric) + sum(terms.numeric))
        return super().n_params

    def confint(self, level: float = 0.95, method: str = "auto", **options: Any) -> Params:
        """See `Fit.confint`. A proportion that is not identified gets [0, 1] by every method.

        If the classes are separated, or nearly, by too many terms for the labelled rows, the
        proportions' intervals hold those of a leave-one-out discriminant as well.
        """
        limits = super().confint(level, method, **options)
        if method == "bootstrap":
            z = critical_value(level)
            limits["weight"] = _hull(limits["weight"], self._each(lambda fit: fit._left_out(z)))
        return limits

    def bootstrap(
        self, n_boot: int = 1000, *, parametric: bool = False, seed: int = 0
    ) -> Bootstrap:
        """See `Fit.bootstrap`. It warns if separation leaves the replicates too much alike."""
        replicates = super().bootstrap(n_boot, parametric=parametric, seed=seed)
        if self._overfitted:
            warn(_OVERFITTED.format("the replicates alone"))
        return replicates

    def predict_proba(self, x: Features, *, prior: Column | None = None) -> Array:
        """The probability of each class for new rows, as a last axis.

        Args:
            x: Features with the columns that were fitted.
            prior: The classes' proportions where the rows come from. The default is the
                estimated proportions of the compound.
        """
        encoding = self._name("encoding")
        x = encode(x, encoding)
        if not is_traced(x):
            check_finite(x, encoding)
        if prior is not None:
            prior = check_proportions(prior, self._estimator.n_classes, "prior")

        def posterior(params: Params, _: Array, x: Array, prior: Array | None) -> Array:
            return likelihood.posterior(self._estimator.terms, params, x, prior)

        return self._apply(posterior, x, prior)

    def masses(self) -> np.ndarray:
        """The estimated distribution of each class: its probability on each fitted row.

        Each of the k columns sums to one, so `fit.masses().T @ x` gives the classes' means.
        """
        estimator, estimate, data = self._problem("the distribution of a class")
        return estimator.masses(estimate, data)

    def test_proportions(self, weight: Column | None = None) -> ProportionTest:
        """Test that the compound has the proportions `weight`, by the exact profile likelihood.

        The default is the labelled samples' shares, taken as fixed by the design. The P value
        is conservative if a proportion under test is zero.
        """
        k = self._estimator.n_classes
        given = None if weight is None else check_proportions(weight, k, "weight")

        def statistic(fit: AndersonFit) -> Array:
            sizes = fit._extras.sizes[:-1]
            return fit._deviances([sizes / sizes.sum() if given is None else given])[0]

        found = self._each(statistic)
        if self._overfitted:
            warn(_OVERFITTED.format("a small P value"))
        return ProportionTest(found, k - 1, chdtrc(k - 1, found))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the exact profile likelihood of the proportions; returns the matplotlib axes."""
        self._problem("a plot")
        weight, names = self.params["weight"], self._row_names()
        return draw_profile(weight, self._deviances, names, self._caption(), ax)

    def _entry_name(self, key: str, index: tuple[int, ...]) -> str:
        return "_".join([key, *(self.terms[j] for j in index)])

    def _profile(self, z: float) -> Params:
        many_terms = self._estimator.terms.size > self._estimator.n_classes
        if many_terms and self._overfitted and self.penalty == 0:
            # Each way to divide the compound is a peak, so a walk from this one shows nothing.
            limits = {
                name: np.full((*value.shape, 2), [-np.inf, np.inf])
                for name, value in self.params.items()
            }
            return {**limits, "weight": _hull(self.params["weight"][:, None], self._left_out(z))}
        limits = super()._profile(z)
        if self._extras.sizes[-1]:
            estimator, _, data = self._problem("a profile")
            limits["weight"] = widen(estimator, data, limits["weight"], z**2)
            limits["weight"] = _hull(limits["weight"], self._left_out(z))
        return limits

    @property
    def _overfitted(self) -> bool:
        """Whether the likelihood understates the error of the proportions, in any fit."""
        if not np.any(self.converged) or self._extras.overfitted is None:
            return False
        return bool(np.any(self._extras.overfitted & self.converged))

    def _left_out(self, z: float) -> np.ndarray:
        """Limits for the proportions that do not rest on the likelihood; NaN if it is sound."""
        if not self._overfitted:
            return np.full((self._estimator.n_classes, 2), np.nan)
        estimator, _, data = self._problem("an interval")
        return left_out.interval(data, estimator.terms, z)

    def _deviances(self, weights: ArrayLike) -> np.ndarray:
        estimator, _, data = self._problem("a profile of the proportions")
        if self._extras.sizes[-1] == 0:
            raise ValueError("there is no compound sample; mark its rows with the label -1")
        return deviances(estimator, data, np.asarray(weights, float))

    def _problem(self, purpose: str, solved: bool = True) -> tuple[Logistic, Estimate, Data]:
        estimator, estimate, data = super()._problem(purpose, solved)
        return estimator.settled(estimate), estimate, data

    def _title(self) -> str:
        return f"Logistic compound of {self._estimator.n_classes} classes"

    def _table(self) -> list[list[str]]:
        """A column per class, since there may be many terms."""
        params, stderr, terms = self.params, self.stderr, self.terms

        def row(name: str, key: str, *index: int) -> list[str]:
            return [name, *map(with_error, params[key][:, *index], stderr[key][:, *index])]

        table = [["class", *self._row_names()], row("weight", "weight")]
        table.append([*row("intercept", "intercept"), "reference"])
        table += [[*row(name, "coef", j), ""] for j, name in enumerate(terms[:_MOST_TERMS])]
        return table

    def _facts(self) -> list[str]:
        if self.status == Status.INVALID_DATA:
            return []
        terms, lines = self.terms, super()._facts()
        if len(terms) > _MOST_TERMS:
            lines.insert(0, f"  and {len(terms) - _MOST_TERMS} more terms")
        if self.status in (Status.SEPARATED, Status.MISSPECIFIED) and self._extras.infinite.any():
            infinite = np.flatnonzero(self._extras.infinite.any(0))[:_MOST_TERMS]
            lines.append(f"slopes with no finite estimate: {', '.join(terms[j] for j in infinite)}")
        if self._overfitted:
            lines.append(f"too few labelled rows to place a boundary with {len(terms)} terms")
        penalty = f", penalty {self.penalty:.3g}" if self.penalty else ""
        return [*lines, f"log L* {self.loglik:.4f}{penalty}"]


def _hull(limits: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The least intervals that hold both, ignoring NaN."""
    return np.where([True, False], np.fmin(limits, others), np.fmax(limits, others))
