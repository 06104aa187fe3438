"""Abu-Salih's method: assign each count wholly to one power series population.

A modified power series distribution (MPSD) has P(x) = a(x) g(theta)^x / f(theta). The method
maximises the classification likelihood, which has no mixing weights. It is exact and quick, but
biased where populations overlap; `jaxmix.fit` is not.
"""

import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmix._engine.boundary import evaluate
from jaxmix._front.mixture import evaluate_loglik
from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._methods.base import as_datasets
from jaxmix._methods.mixture.options import MAX_COMPONENTS, check_params
from jaxmix._methods.mpsd.estimator import Split
from jaxmix._methods.mpsd.groups import check_series
from jaxmix._methods.mpsd.sizes import moments, ranked_thresholds
from jaxmix._model.arrays import is_traced, namespace
from jaxmix._model.columns import Fault, raise_first, to_numbers, whole_number
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import log_terms
from jaxmix._model.families.base import Family, check_family
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import as_sample
from jaxmix._model.table import Table

__all__ = ["SplitFit", "loglik", "size_moments", "split", "split_many"]


class SplitFit(MixtureFit):
    """A split of counts among populations, which are ordered by mean.

    `loglik` is the classification log-likelihood, so it, `aic` and `bic` cannot be compared with
    a mixture fit's. `params["weight"]` is `sizes / n_obs`. Standard errors and profile intervals
    take the split as given; the bootstrap splits each replicate anew.
    """

    @property
    def means(self) -> Any:
        """The mean count of each group."""
        return self._extra("means")

    @property
    def sizes(self) -> Any:
        """The number of observations in each group."""
        return self._extra("sizes")

    @property
    def threshold(self) -> Any:
        """The count b above which the upper population is the likelier; k - 1 of them if k > 2."""
        return self._extra("threshold")

    @property
    def overlap(self) -> Any:
        """The largest share of a population that is misassigned, or by which its size is biased."""
        return self._extra("overlap")

    @property
    def candidates(self) -> Any:
        """The counts after which the last cut could fall; padded with NaN in a batch or trace."""
        return self._extra("candidates")

    @property
    def profile(self) -> Any:
        """The highest log-likelihood with the last cut after each of `candidates`."""
        return self._extra("profile")

    @functools.cached_property
    def labels(self) -> Any:
        """Each row's population, in input order; -1 pads a batch and marks invalid data."""
        if "labels" in self._estimate.extras:
            return self._extra("labels")
        if self._is_batch:
            each = [fit.labels if fit.converged else np.zeros(0, dtype=int) for fit in self]
            labels = np.full((len(each), max(map(len, each))), -1)
            for row, own in zip(labels, each, strict=True):
                row[: own.size] = own
        else:
            estimator, _, sample = self._problem("labelling")
            labels = estimator.labels(sample, self._extra("cuts"))
        labels.flags.writeable = False
        return labels

    def plot(self, ax: Any = None) -> Any:
        """Draw the likelihood over the candidate splits, above the counts; returns the axes."""
        from jaxmix._front.plots.mpsd import draw_split

        return draw_split(self, ax)

    def _title(self) -> str:
        return f"{self._estimator.n_components}-population {self.family!r} split"

    def _table(self) -> list[list[str]]:
        sizes = ["size", *(f"{size:.10g}" for size in np.atleast_1d(self.sizes))]
        means = ["average", *(f"{mean:.6g}" for mean in np.atleast_1d(self.means))]
        return [[*row, *cells] for row, *cells in zip(super()._table(), sizes, means, strict=False)]

    def _facts(self) -> list[str]:
        between = ", ".join(f"{b:.7g}" for b in np.atleast_1d(self.threshold)) or "none"
        return [
            f"classification log-likelihood {self.loglik:.4f}",
            f"threshold {between}; overlap {self.overlap:.1%}",
        ]


class SizeMoments(NamedTuple):
    """The mean and the variance of the number of observations assigned to each population."""

    mean: Any
    variance: Any


def split(
    family: Family, data: Any, n_components: int = 2, *, sizes: Any = None, seed: int = 0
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
    """
    return SplitFit._of(_configure(family, n_components, sizes, seed), data)


def split_many(
    family: Family,
    datasets: Any,
    n_components: int = 2,
    *,
    sizes: Any = None,
    seed: int = 0,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
) -> SplitFit:
    """`split` for many data sets, given and run as in `jaxmix.fit_many`."""
    estimator = _configure(family, n_components, sizes, seed)
    return SplitFit._of_many(estimator, as_datasets(datasets), devices, executor)


def size_moments(family: Family, params: Params, sizes: Any) -> SizeMoments:
    """The mean and the variance of the estimated sizes, from section 6 of the paper.

    Counts are assigned by the thresholds of the true parameters, and one that equals a threshold
    goes either way with probability one half.

    Args:
        family: As in `split`.
        params: The populations' true parameters, such as `{"rate": [2, 9]}`, in any order.
        sizes: Their true sizes, in the same order, which is also that of the result.
    """
    series = check_series(family)
    theta = _populations(series, params)[next(iter(series.constraints))]
    sizes = _check_sizes(sizes, theta.size, zero=True)
    if not is_traced(theta) and np.unique(theta).size < theta.size:
        raise ValueError(f"no threshold separates equal parameters, as in {theta}; merge them")
    reach = find_reach(series, evaluate(functools.partial(_thresholds, series), theta))
    return SizeMoments(*evaluate(functools.partial(_moments, series, reach), theta, sizes))


def loglik(family: Family, params: Params, data: Any) -> Any:
    """The classification log-likelihood, as a pure function of `params` and `data`.

    Each row belongs to the population that its label names, as in `Sample(x, labels=...)`, or
    else to the one that makes it likeliest. Any weights in `params` are ignored. Traced data that
    are invalid give NaN.
    """
    sample = as_sample(data)
    if sample.upper is not None or sample.truncation is not None:
        raise ValueError("the classification likelihood needs exact values; see jaxmix.loglik")
    return evaluate_loglik(_classified, family, _populations(family, params), sample)


_thresholds = jax.jit(lambda family, theta: ranked_thresholds(family, theta)[1], static_argnums=0)
_moments = jax.jit(moments, static_argnums=(0, 1))


def _classified(family: Family, params: Params, table: Table, reach: int) -> Array:
    assert table.exact is not None
    terms = log_terms(family, params, table.exact, reach)
    # The derivative of max() is NaN if XLA rounds the terms differently when it recomputes them.
    return (
        namespace(terms).take_along_axis(terms, terms.argmax(0)[None], 0)[0] @ table.exact.weights
    )


def _configure(family: Family, n_components: int, sizes: Any, seed: int) -> Split:
    k = whole_number("n_components", n_components, 1, MAX_COMPONENTS)
    sizes = None if sizes is None else _check_sizes(sizes, k, zero=False)
    seed = whole_number("seed", 0 if seed is None else seed, 0, 2**31 - 1)
    return Split(sizes, np.int32(seed), check_series(family), k)


def _check_sizes(sizes: Any, k: int, *, zero: bool) -> Any:
    sizes = to_numbers(sizes, "size").astype(float)
    if sizes.shape != (k,):
        raise ValueError(f"sizes has shape {sizes.shape}; give one for each of the {k} components")
    if not is_traced(sizes):
        good = ((sizes > 0) | (zero & (sizes == 0))) & (sizes < np.inf)
        raise_first([Fault(~good, sizes, "size", "must be a positive number")])
    return sizes


def _populations(family: Family, params: Any) -> Params:
    """Checked parameters, with even weights in place of any that were given."""
    names = list(check_family(family).constraints)
    if not isinstance(params, Mapping) or set(params) - {"weight"} != set(names):
        raise ValueError(f"params must be a dict with the keys {names}")
    k = to_numbers(params[names[0]], names[0]).size
    return check_params(family, {**params, "weight": np.ones(k) / max(k, 1)})
