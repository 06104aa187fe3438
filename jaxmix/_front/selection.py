"""Choosing the number of components, and their family."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxmix._engine.boundary import warn_of_slips
from jaxmix._engine.estimator import Resampled
from jaxmix._engine.progress import progress
from jaxmix._front.likelihood_fit import LikelihoodFit
from jaxmix._front.mixture import result_of
from jaxmix._front.models import Families, Searching, as_one, estimator_for, read
from jaxmix._front.plots import Axes
from jaxmix._front.plots.canvas import in_words
from jaxmix._front.plots.selection import plot_criteria
from jaxmix._front.summary import Summary
from jaxmix._inference.bootstrap import MAX_REPLICATES, require_frequencies
from jaxmix._inference.selection import RatioTest, ratio_test
from jaxmix._methods.evidence import FAR_BEYOND_CHANCE
from jaxmix._methods.mixture.options import MAX_COMPONENTS
from jaxmix._model.columns import raise_first, whole_number
from jaxmix._model.families.base import Family
from jaxmix._model.labels import renumbered
from jaxmix._model.notices import warn
from jaxmix._model.sample import Observations, Sample, replace
from jaxmix._model.sample_rules import label_faults
from jaxmix._model.status import FitWarning, Status
from jaxmix._model.vectors import MultivariateNormal, Vectors

Candidates: TypeAlias = Family | MultivariateNormal | Sequence[Families | MultivariateNormal]

_CRITERIA = ("aic", "bic", "icl")


@dataclasses.dataclass(frozen=True, repr=False)
class Selection:
    """Fits with each number of components, and the criteria that compare them.

    Attributes:
        fits: The fits, for each candidate from the fewest components up.
        table: Columns n_components, loglik, n_params, aic, bic, icl and status; and first
            family, if several candidates were compared.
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

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the criteria against the number of components, and return the axes."""
        names = [_name_of(fit.family) if fit.converged else None for fit in self.fits]
        return plot_criteria(self.table, names, self.criterion, self.fits.index(self.best), ax)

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
        title = f"Number of {self.best.family!r} components"
        if "family" in self.table:
            title, names = "Candidate models", ["family", *self.table["family"]]
            rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
        status = self.best.status
        trouble = [f"{status.name}: {self.best._estimator.advice(status)}"] if status else []
        return Summary(title, trouble, rows, [f"* lowest {self.criterion.upper()}"])


def select(
    family: Candidates,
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
        family: The components' family, or a list of candidates. A candidate is a family, or
            itself a list with a family for each component.
        data: Values, or a `Sample`.
        max_components: The most components to try.
        criterion: "aic", "bic" or "icl".
        **options: Any option of `fit`. One that names a parameter applies to the candidates
            that have it.

    Example:
        >>> counts = [0, 1, 1, 2, 2, 3, 7, 8, 9, 11, 12, 15]
        >>> jm.select(jm.Poisson(), counts * 5, 2).best.params["rate"].round(1)
        array([ 1.5, 10.3])
    """
    if criterion not in _CRITERIA:
        raise ValueError(f"criterion is {criterion!r}; it must be one of {_CRITERIA}")
    most = whole_number("max_components", max_components, 1, MAX_COMPONENTS)
    sample = read(family, data)
    sample = renumbered(sample, None, options.get("cure") or options.get("zero_inflated"))
    estimators = _estimators(family, most, sample, options)
    require_frequencies(estimators[0], sample, "Choosing the number of components")
    warn_of_slips(estimators[0], sample)
    fits, errors = [], dict[str, ValueError]()
    for estimator in progress(((1, e) for e in estimators), len(estimators), "choosing", "models"):
        try:
            fits.append(_quiet_fit(estimator, sample))
        except ValueError as error:
            errors.setdefault(repr(estimator.family), error)
    if not fits:
        raise next(iter(errors.values()))
    if len({float(fit.n_obs.round(6)) for fit in fits}) > 1:
        raise ValueError(
            "the candidates drop different rows, so remove those with missing cells first"
        )
    families = np.array([repr(fit.family) for fit in fits])
    if is_list := isinstance(family, list | tuple):
        for name in dict.fromkeys(
            repr(e.family) for e in estimators if repr(e.family) not in families
        ):
            warn(f"{name} is left out, since it cannot be fitted: {errors[name]}")
    names = ("loglik", "n_params", "aic", "bic")
    table = {"family": families} if is_list else {}
    table |= {
        "n_components": np.array([fit._estimator.n_components for fit in fits]),
        **{name: np.array([getattr(fit, name) for fit in fits]) for name in names},
        "icl": np.array([_icl(fit) for fit in fits]),
        "status": np.array([fit.status.name for fit in fits]),
    }
    selection = Selection(tuple(fits), table, criterion)
    if (status := selection.best.status) != Status.OK:
        warn(f"{status.name}: {selection.best._estimator.advice(status)}")
    _warn_of_spikes(selection)
    return selection


def lr_test(
    family: Family | MultivariateNormal,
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

    Example:
        >>> counts = [0, 1, 1, 2, 2, 3, 7, 8, 9, 11, 12, 15]
        >>> print(jm.lr_test(jm.Poisson(), counts, 1, n_boot=9).pvalue)
        0.1
    """
    n_boot, sample = whole_number("n_boot", n_boot, 1, MAX_REPLICATES), read(family, data)
    if isinstance(family, list | tuple):
        raise ValueError(
            "the test needs one family for every component; compare others with select"
        )
    sample = renumbered(sample, n_components, options.get("cure") or options.get("zero_inflated"))
    smaller = _quiet_estimator(family, n_components, sample, options)
    estimators = smaller, estimator_for(family, smaller.n_components + 1, [sample], **options)
    require_frequencies(smaller, sample, "The test")
    warn_of_slips(smaller, sample)
    null, larger = (_quiet_fit(estimator, sample) for estimator in estimators)
    null._problem("the test")
    if not larger.converged:
        warn(f"The larger model failed, so it counts as no gain. {larger.status.message}")
    estimates = null._estimate, larger._estimate
    carry = functools.partial(_with_point_mass_moved, smaller.n_components)
    methods: tuple[Resampled[Any, Any], Resampled[Any, Any]] = estimators
    test = ratio_test(methods, estimates, null._data, n_boot, seed, carry)
    if test.n_failed > 0.02 * n_boot:
        warn(f"{test.n_failed} of {n_boot} replicates failed, so the P value is doubtful.")
    return test


def _name_of(family: Family | MultivariateNormal) -> str:
    return (
        f"{family.covariance} normal"
        if isinstance(family, MultivariateNormal)
        else in_words(family)
    )


def _estimators(
    family: Candidates, most: int, sample: Sample | Vectors, options: dict[str, Any]
) -> list[Searching]:
    """One for each candidate and each number of components that it can have."""
    candidates: list[Any] = list(family) if isinstance(family, list | tuple) else [family]
    sizes = [[len(c)] if isinstance(c, list | tuple) else range(1, most + 1) for c in candidates]
    if not (candidates and all(size[0] for size in sizes)):
        raise ValueError("a list of families is empty")
    if isinstance(sample, Vectors):
        if not all(isinstance(each, MultivariateNormal) for each in candidates):
            raise ValueError("models of one column and of several cannot be compared")
        return [estimator_for(c, k, [sample], **options) for c in candidates for k in sizes[0]]
    families = [
        as_one(candidate, size[0]) for candidate, size in zip(candidates, sizes, strict=True)
    ]
    if len({each.discrete for each in families}) > 1:
        raise ValueError(
            "likelihoods of counts and of densities have different units, and cannot be compared"
        )
    known, estimators = {name for each in families for name in each.constraints}, []
    for each, size in zip(families, sizes, strict=True):
        own = _without(known - set(each.constraints), options)
        if _has_slopes(options) and each.constraints and not _has_slopes(own):
            warn(
                f"{each!r} has none of the parameters in predictors=, so it competes without "
                f"them; its own are {list(each.constraints)}"
            )
        estimators += [_quiet_estimator(each, k, sample, own) for k in size]
    return estimators


def _has_slopes(options: dict[str, Any]) -> bool:
    return bool(set(options.get("predictors") or ()) - {"weight"})


def _quiet_estimator(family: Any, k: int, sample: object, options: dict[str, Any]) -> Searching:
    """One component has no use for predictors of the weights, which is no mistake here."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return estimator_for(family, k, [sample], **options)


def _without(parameters: set[str], options: dict[str, Any]) -> dict[str, Any]:
    """The options, less what they say about some parameters."""
    options = dict(options)
    for option in {"predictors", "shared", "fixed", "init"} & set(options) if parameters else ():
        given = [options[option]] if isinstance(options[option], str) else options[option] or ()
        given = getattr(given, "params", given)
        keys = [key for key in given if key.partition(":")[0] not in parameters]
        options[option] = keys if option == "shared" else {key: given[key] for key in keys}
    return options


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
                "an outlier, check it; if one column is tied by rounding, give it as intervals."
            )
            return


def _quiet_fit(estimator: Searching, sample: Any) -> LikelihoodFit:
    if sample.classes is None:  # the code k would mean the point mass in one model only
        raise_first(label_faults(sample, estimator.n_components))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return result_of(estimator)._of(estimator, sample)


def _with_point_mass_moved(k: int, sample: Any) -> Any:
    """A sample in the codes of k components, in those of k + 1."""
    if sample.labels is None or isinstance(sample, Vectors):
        return sample
    return replace(sample, labels=sample.labels + (sample.labels == k))


def _icl(fit: LikelihoodFit) -> float:
    """BIC with each row assigned to its likeliest component (Biernacki et al., 2000)."""
    weights = fit._estimator.frequencies(fit._data)
    surest = fit.predict_proba(fit._data)[weights > 0].max(-1)
    return fit.bic - 2 * weights[weights > 0] @ np.log(surest)
