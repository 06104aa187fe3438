"""Choosing the number of components."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from jaxmix._engine.boundary import warn_of_slips
from jaxmix._engine.progress import progress
from jaxmix._front.mixture import LikelihoodFit
from jaxmix._front.summary import Summary
from jaxmix._inference.bootstrap import MAX_REPLICATES, require_frequencies
from jaxmix._inference.selection import RatioTest, ratio_test
from jaxmix._methods.evidence import FAR_BEYOND_CHANCE
from jaxmix._methods.mixture.estimator import Mixture
from jaxmix._methods.mixture.options import MAX_COMPONENTS, configure
from jaxmix._model.columns import raise_first, whole_number
from jaxmix._model.families.base import Family
from jaxmix._model.notices import warn
from jaxmix._model.sample import Observations, Sample, as_sample, frequencies, label_faults, replace
from jaxmix._model.status import FitWarning, Status

_CRITERIA = ("aic", "bic", "icl")


@dataclasses.dataclass(frozen=True, repr=False)
class Selection:
    """Fits with each number of components, and the criteria that compare them.

    Attributes:
        fits: The fits, from the fewest components up.
        table: Columns n_components, loglik, n_params, aic, bic, icl and status.
        criterion: The column by which `best` is chosen.
    """

    fits: tuple[LikelihoodFit, ...]
    table: dict[str, np.ndarray]
    criterion: str

    @property
    def best(self) -> LikelihoodFit:
        """The converged fit with the lowest criterion."""
        converged = [fit.converged for fit in self.fits]
        return self.fits[int(np.argmin(np.where(converged, self.table[self.criterion], np.inf)))]

    def summary(self) -> str:
        """The table as text, with the best fit starred."""
        return self._summary().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Summary:
        rows = [["k", "log-likelihood", "parameters", "AIC", "BIC", "ICL", "status"]]
        for i, fit in enumerate(self.fits):
            k = f"{self.table['n_components'][i]}{' *' * (fit is self.best)}"
            scores = [f"{self.table[name][i]:.2f}" for name in _CRITERIA]
            rows.append([k, f"{fit.loglik:.3f}", str(fit.n_params), *scores, fit.status.name])
        status = self.best.status
        trouble = [f"{status.name}: {status.message}"] if status else []
        title = f"Number of {self.best.family!r} components"
        return Summary(title, trouble, rows, [f"* lowest {self.criterion.upper()}"])


def select(
    family: Family,
    data: Observations,
    max_components: int = 5,
    *,
    criterion: str = "bic",
    **options: Any,
) -> Selection:
    """Fit 1 to `max_components` components, and compare them by AIC, BIC and ICL.

    Lower is better. ICL adds to BIC a penalty for overlap, and so prefers components that are
    distinct clusters. Sizes that the data cannot support are left out, and a warning is raised
    only if the chosen fit is flagged, or if it misses a group that rests on one value.

    Args:
        family: The components' family.
        data: Values, or a `Sample`.
        max_components: The most components to try.
        criterion: "aic", "bic" or "icl".
        **options: Any option of `fit`.
    """
    if criterion not in _CRITERIA:
        raise ValueError(f"criterion is {criterion!r}; it must be one of {_CRITERIA}")
    most, sample = (
        whole_number("max_components", max_components, 1, MAX_COMPONENTS),
        as_sample(data),
    )
    estimators = [configure(family, k, **options) for k in range(1, most + 1)]
    require_frequencies(estimators[0], sample, "Choosing the number of components")
    warn_of_slips(estimators[0], sample)
    fits, errors = [], []
    for estimator in progress(((1, e) for e in estimators), most, "choosing k", "models"):
        try:
            fits.append(_quiet_fit(estimator, sample))
        except ValueError as error:
            errors.append(error)
    if not fits:
        raise errors[0]
    names = ("loglik", "n_params", "aic", "bic")
    table = {
        "n_components": np.array([fit._estimator.n_components for fit in fits]),
        **{name: np.array([getattr(fit, name) for fit in fits]) for name in names},
        "icl": np.array([_icl(fit, sample) for fit in fits]),
        "status": np.array([fit.status.name for fit in fits]),
    }
    selection = Selection(tuple(fits), table, criterion)
    if (status := selection.best.status) != Status.OK:
        warn(f"{status.name}: {status.message}")
    _warn_of_spikes(selection)
    return selection


def lr_test(
    family: Family,
    data: Observations,
    n_components: int,
    *,
    n_boot: int = 999,
    seed: int = 0,
    **options: Any,
) -> RatioTest:
    """Test `n_components` against one more, by the bootstrap (McLachlan, 1987).

    The chi-square limit does not hold for mixtures, so the null distribution is simulated from
    the smaller fit, under the same censoring, bins and truncation.

    Args:
        family: The components' family.
        data: Values, or a `Sample`.
        n_components: The number of components under the null hypothesis.
        n_boot: How many data sets to simulate.
        seed: The seed of the simulation.
        **options: Any other option of `fit`.

    Returns:
        `statistic`, `pvalue`, `n_failed` and the `replicates`.
    """
    n_boot, sample = whole_number("n_boot", n_boot, 1, MAX_REPLICATES), as_sample(data)
    smaller = configure(family, n_components, **options)
    estimators = smaller, configure(family, smaller.n_components + 1, **options)
    require_frequencies(smaller, sample, "The test")
    warn_of_slips(smaller, sample)
    null, larger = (_quiet_fit(estimator, sample) for estimator in estimators)
    null._problem("the test")
    if not larger.converged:
        warn(f"The larger model failed, so it counts as no gain. {larger.status.message}")
    estimates = null._estimate, larger._estimate
    carry = functools.partial(_with_point_mass_moved, smaller.n_components)
    test = ratio_test(estimators, estimates, smaller.convert(sample), n_boot, seed, carry)
    if test.n_failed > 0.02 * n_boot:
        warn(f"{test.n_failed} of {n_boot} replicates failed, so the P value is doubtful.")
    return test


def _warn_of_spikes(selection: Selection) -> None:
    """Warn if a fit that was passed over as a spike describes the data far better than the best."""
    best, scores = selection.best, selection.table[selection.criterion]
    if not best.stderr_valid:  # it has had its own warning
        return
    lowest = scores[selection.fits.index(best)]
    for fit, score in zip(selection.fits, scores, strict=True):
        score -= 2 * (fit._extras.spike_lead - FAR_BEYOND_CHANCE)
        if score < lowest:
            warn(
                f"With {fit._estimator.n_components} components, one on a single value fits far "
                "better than the chosen model, but has no spread to estimate. If that value is "
                "tied by rounding, give the data as intervals; if it is an outlier, check it."
            )
            return


def _quiet_fit(estimator: Mixture, sample: Sample) -> LikelihoodFit:
    if sample.classes is None:  # the code k would mean the point mass in one model only
        raise_first(label_faults(sample, estimator.n_components))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return LikelihoodFit._of(estimator, sample)


def _with_point_mass_moved(k: int, sample: Sample) -> Sample:
    """A sample in the codes of k components, in those of k + 1."""
    if sample.labels is None:
        return sample
    return replace(sample, labels=sample.labels + (sample.labels == k))


def _icl(fit: LikelihoodFit, sample: Sample) -> float:
    """BIC with each row assigned to its likeliest component (Biernacki et al., 2000)."""
    used = frequencies(sample) > 0
    return fit.bic - 2 * frequencies(sample)[used] @ np.log(fit.predict_proba(sample)[used].max(-1))
