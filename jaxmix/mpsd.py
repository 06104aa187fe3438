"""Abu-Salih's method: assign each count wholly to one power series population.

A modified power series distribution (MPSD) has P(x) = a(x) g(theta)^x / f(theta). The method
maximises the classification likelihood, which has no mixing weights. It is exact and quick, but
biased where populations overlap; `jaxmix.fit` is not.
"""

import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.route import Device
from jaxmix._front.loglik import evaluate_loglik
from jaxmix._front.mpsd_fit import SplitFit
from jaxmix._methods.base import as_datasets
from jaxmix._methods.mixture.options import MAX_COMPONENTS, check_params
from jaxmix._methods.mpsd.estimator import Split
from jaxmix._methods.mpsd.likelihood import classified
from jaxmix._methods.mpsd.series import check_series
from jaxmix._methods.mpsd.sizes import moments, ranked_thresholds
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.columns import Column, Fault, raise_first, to_numbers, whole_number
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family, check_family
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Batch, Observations, as_sample

__all__ = ["SplitFit", "loglik", "size_moments", "split", "split_many"]


class SizeMoments(NamedTuple):
    """The mean and the variance of the number of observations assigned to each population."""

    mean: Array
    variance: Array


def split(
    family: Family,
    data: Observations,
    n_components: int = 2,
    *,
    sizes: Column | None = None,
    seed: int = 0,
) -> SplitFit:
    """Find the assignment of counts to populations that has the highest likelihood.

    The optimum is exact. The call works under `jit`, `vmap` and differentiation, which holds the
    assignment fixed. The result can start a full mixture fit, as `init=` of `jaxmix.fit`.

    Args:
        family: A count family with one free parameter, such as `Poisson()`,
            `NegativeBinomial(size=2)`, a `PowerSeries`, or `ZeroTruncated` of one.
        data: Counts, or a `Sample` of counts with frequency weights.
        n_components: The number of populations. For more than two of unknown sizes, the data
            may have up to 50,000 distinct values.
        sizes: The populations' sizes, if known, from the lowest mean to the highest.
        seed: Decides which of some tied rows go where, when known sizes cut between them.

    Returns:
        The split. Its status is OVERLAP if `overlap` exceeds 5%, and BOUNDARY if a group's
        parameter is at the end of its range.

    Example:
        >>> counts = [0, 1, 1, 2, 2, 3, 7, 8, 9, 11, 12, 15]
        >>> jm.mpsd.split(jm.Poisson(), counts).means.round(2)
        array([ 1.5 , 10.33])
    """
    return SplitFit._of(_configure(family, n_components, sizes, seed), data)


def split_many(
    family: Family,
    datasets: Batch,
    n_components: int = 2,
    *,
    sizes: Column | None = None,
    seed: int = 0,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
) -> SplitFit:
    """`split` for many data sets, given and run as in `jaxmix.fit_many`.

    Example:
        >>> counts = [0, 1, 1, 2, 2, 3, 7, 8, 9, 11, 12, 15]
        >>> jm.mpsd.split_many(jm.Poisson(), [counts, counts[1:]]).sizes[:, 0]
        array([6., 5.])
    """
    estimator = _configure(family, n_components, sizes, seed)
    return SplitFit._of_many(estimator, as_datasets(datasets), devices, executor)


def size_moments(family: Family, params: Params, sizes: Column) -> SizeMoments:
    """The mean and the variance of the estimated sizes, from section 6 of the paper.

    Counts are assigned by the thresholds of the true parameters, and one that equals a threshold
    goes either way with probability one half.

    Args:
        family: As in `split`.
        params: The populations' true parameters, such as `{"rate": [2, 9]}`, in any order.
        sizes: Their true sizes, in the same order, which is also that of the result.

    Example:
        >>> jm.mpsd.size_moments(jm.Poisson(), {"rate": [1.5, 10.0]}, [6, 6]).mean.round(2)
        array([6.06, 5.94])
    """
    series = check_series(family)
    theta = _populations(series, params)[next(iter(series.constraints))]
    sizes = _check_sizes(sizes, theta.size, zero=True)
    if not is_traced(theta) and np.unique(theta).size < theta.size:
        raise ValueError(f"no threshold separates equal parameters, as in {theta}; merge them")
    _, b = evaluate(functools.partial(ranked_thresholds, series), theta)
    reach = find_reach(series, b)
    return SizeMoments(*evaluate(functools.partial(moments, series, reach), theta, sizes))


def loglik(family: Family, params: Params, data: Observations) -> Array:
    """The classification log-likelihood, as a pure function of `params` and `data`.

    Each row belongs to the population that its label names, as in `Sample(x, labels=...)`, or
    else to the one that makes it likeliest. Any weights in `params` are ignored. Traced data that
    are invalid give NaN.

    Example:
        >>> data = jm.Sample([0, 2, 8, 11], labels=[0, 0, 1, 1])
        >>> print(jm.mpsd.loglik(jm.Poisson(), {"rate": [1.0, 9.0]}, data).round(3))
        -7.053
    """
    sample = as_sample(data)
    if sample.upper is not None or sample.truncation is not None:
        raise ValueError("the classification likelihood needs exact values; see jaxmix.loglik")
    return evaluate_loglik(classified, family, _populations(family, params), sample)


def _configure(family: Family, n_components: int, sizes: Column | None, seed: int) -> Split:
    k = whole_number("n_components", n_components, 1, MAX_COMPONENTS)
    sizes = None if sizes is None else _check_sizes(sizes, k, zero=False)
    seed = whole_number("seed", 0 if seed is None else seed, 0, 2**31 - 1)
    return Split(sizes, np.int32(seed), check_series(family), k)


def _check_sizes(sizes: Column, k: int, *, zero: bool) -> Array:
    sizes = to_numbers(sizes, "size").astype(float)
    if sizes.shape != (k,):
        raise ValueError(f"sizes has shape {sizes.shape}; give one for each of the {k} components")
    if not is_traced(sizes):
        good = ((sizes > 0) | (zero & (sizes == 0))) & (sizes < np.inf)
        raise_first([Fault(~good, sizes, "size", "must be a positive number")])
    return sizes


def _populations(family: Family, params: object) -> Params:
    """Checked parameters, with even weights in place of any that were given."""
    names = list(check_family(family).constraints)
    if not isinstance(params, Mapping) or set(params) - {"weight"} != set(names):
        raise ValueError(f"params must be a dict with the keys {names}")
    k = to_numbers(params[names[0]], names[0]).size
    return check_params(family, {**params, "weight": np.ones(k) / max(k, 1)})
