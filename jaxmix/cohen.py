"""Two normal distributions by moments and by conditional optima.

After A. C. Cohen (1967), Estimation in mixtures of two normal distributions, Technometrics 9,
15-28. His r is the sum of the two means less twice the sample mean. The mixtures that share
the sample's first four moments form a curve in r, and each estimator picks a point on it.
"""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.route import Device, host
from jaxmix._front.cohen_fit import CohenFit
from jaxmix._methods.base import as_datasets
from jaxmix._methods.cohen.conditional import Conditional, score_curve
from jaxmix._methods.cohen.estimator import CASES
from jaxmix._methods.cohen.matching import Matching
from jaxmix._methods.complete import flag_option, number_option
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.columns import Column, Fault, raise_first, to_numbers
from jaxmix._model.sample import Batch, Observations

__all__ = [
    "CohenFit",
    "conditional_loglik",
    "conditional_ml",
    "conditional_ml_many",
    "min_chi2",
    "min_chi2_many",
    "moments",
    "moments_many",
]


def moments(
    data: Observations,
    *,
    case: str = "general",
    route: str = "nonic",
    r: Array | float | None = None,
    sheppard: bool = True,
    significance: float = 0.05,
) -> CohenFit:
    """Fit two normals by the method of moments.

    Args:
        data: Values, or a `Sample` with weights or closed bins.
        case: "general" matches five moments. "equal_sd" has one deviation, "symmetric" has
            equal weights as well, and "equal_mean" has one mean. "auto" tests the third and
            fourth cumulants, and fits the general case, a symmetric one or a single normal.
        route: For the general case. "nonic" finds every admissible root of Pearson's equation
            and keeps the one closest in the sixth moment. "cubic" is Cohen's iteration in r,
            which finds the root nearest to the solution for equal deviations.
        r: A known r, for the general case; only four moments are then matched.
        sheppard: Whether to correct the moments of bins for grouping.
        significance: The level of the tests of `case="auto"`.

    Returns:
        The fit; its status is NO_SOLUTION if the equations have no admissible root.

    Example:
        >>> table = jm.datasets.cohen_example()
        >>> jm.cohen.moments(table).params["mean"].round(1)
        array([46.5, 57.3])
    """
    return CohenFit._of(_matching(case, route, r, sheppard, significance), data)


def conditional_ml(data: Observations, *, sheppard: bool = True) -> CohenFit:
    """Maximise the likelihood among the mixtures that have the sample's first four moments.

    The search covers every admissible r. An optimum at the edge of that range, where a variance
    vanishes, has the status BOUNDARY. The arguments are as in `moments`.

    Example:
        >>> table = jm.datasets.cohen_example()
        >>> jm.cohen.conditional_ml(table).params["mean"].round(1)
        array([49. , 57.8])
    """
    return CohenFit._of(_conditional(sheppard, by_chi2=False), data)


def min_chi2(data: Observations, *, sheppard: bool = True) -> CohenFit:
    """Like `conditional_ml`, but minimise chi-square over the bins of `Sample.grouped` data.

    Example:
        >>> table = jm.datasets.cohen_example()
        >>> jm.cohen.min_chi2(table).params["mean"].round(1)
        array([48.3, 57.7])
    """
    return CohenFit._of(_conditional(sheppard, by_chi2=True), data)


def conditional_loglik(r: Column, data: Observations, *, sheppard: bool = True) -> Array:
    """log L'(r), the log-likelihood of the mixture with this r and the sample's four moments.

    This is a pure function of `r`, which may have any shape, and of `data`. It is -inf where a
    variance would not be positive, and NaN for traced data that are invalid.

    Example:
        >>> table = jm.datasets.cohen_example()
        >>> jm.cohen.conditional_loglik([-3.0, -2.0], table).round(1)
        array([-1773.6, -1773.3])
    """
    estimator = _conditional(sheppard, by_chi2=False)
    r, sample = to_numbers(r, "r").astype(float), estimator.convert(data)
    if not is_traced(r):
        raise_first([Fault(np.isnan(r), r, "r", "is missing; give a number")])
    if is_traced(sample):
        return evaluate(score_curve, estimator, estimator.trace(sample), r)
    with host():
        inputs = estimator.prepare(sample)
    return evaluate(score_curve, estimator, inputs, r)


def moments_many(
    datasets: Batch,
    *,
    case: str = "general",
    route: str = "nonic",
    r: Array | float | None = None,
    sheppard: bool = True,
    significance: float = 0.05,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
) -> CohenFit:
    """`moments` for each of many data sets, given as to `jaxmix.fit_many`.

    Example:
        >>> table = jm.datasets.cohen_example()
        >>> jm.cohen.moments_many([table, table]).r.round(2)
        array([-4.86, -4.86])
    """
    estimator = _matching(case, route, r, sheppard, significance)
    return CohenFit._of_many(estimator, as_datasets(datasets), devices, executor)


def conditional_ml_many(
    datasets: Batch,
    *,
    sheppard: bool = True,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
) -> CohenFit:
    """`conditional_ml` for each of many data sets, given as to `jaxmix.fit_many`.

    Example:
        >>> table = jm.datasets.cohen_example()
        >>> jm.cohen.conditional_ml_many([table, table]).r.round(2)
        array([-1.79, -1.79])
    """
    estimator = _conditional(sheppard, by_chi2=False)
    return CohenFit._of_many(estimator, as_datasets(datasets), devices, executor)


def min_chi2_many(
    datasets: Batch,
    *,
    sheppard: bool = True,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
) -> CohenFit:
    """`min_chi2` for each of many data sets, given as to `jaxmix.fit_many`.

    Example:
        >>> table = jm.datasets.cohen_example()
        >>> jm.cohen.min_chi2_many([table, table]).r.round(2)
        array([-2.65, -2.65])
    """
    estimator = _conditional(sheppard, by_chi2=True)
    return CohenFit._of_many(estimator, as_datasets(datasets), devices, executor)


def _matching(
    case: str, route: str, r: Array | float | None, sheppard: bool, significance: float
) -> Matching:
    if case not in (cases := (*CASES[:-1], "auto")):
        raise ValueError(f"case is {case!r}; it must be one of {cases}")
    if route not in ("nonic", "cubic"):
        raise ValueError(f"route is {route!r}; use 'nonic' or 'cubic'")
    if r is not None and case != "general":
        raise ValueError(f"r cannot be given with case={case!r}; use case='general'")
    r = None if r is None else number_option("r", r, -np.inf, np.inf)
    level = number_option("significance", significance, 0, 1)
    return Matching(flag_option("sheppard", sheppard), r, level, case, route)


def _conditional(sheppard: bool, by_chi2: bool) -> Conditional:
    return Conditional(flag_option("sheppard", sheppard), by_chi2)
