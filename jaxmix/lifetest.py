"""Life tests of a mixture of two exponential distributions.

After R. L. Miller (1964), Mixtures of Distributions, Kansas State University, which presents
Rider's method of moments (1961) and the life test of Mendenhall and Hader (1958). For untagged
failures, staggered censoring or more components, use `jaxmix.fit(Exponential(), data, k)`.
"""

from collections.abc import Sequence
from concurrent.futures import Executor

from jaxmix._engine.route import Device
from jaxmix._front.lifetest_fit import LifeTestFit, RiderFit
from jaxmix._front.mixture import fit
from jaxmix._inference.goodness import ChiSquare
from jaxmix._methods.base import as_datasets
from jaxmix._methods.complete import flag_option, number_option
from jaxmix._methods.lifetest.hader import MendenhallHader
from jaxmix._methods.lifetest.rider import Rider
from jaxmix._model.arrays import Array
from jaxmix._model.columns import Column
from jaxmix._model.families.continuous import Exponential
from jaxmix._model.labels import renumbered
from jaxmix._model.sample import Batch, Observations, as_sample, replace

__all__ = [
    "LifeTestFit",
    "RiderFit",
    "exponential_test",
    "mendenhall_hader",
    "mendenhall_hader_many",
    "rider_moments",
    "rider_moments_many",
]


def mendenhall_hader(
    data: Observations, *, ordered: bool = False, stop: str = "auto"
) -> LifeTestFit:
    """Fit a life test in which each failure reveals its type, by maximum likelihood.

    A type with no failures gets an infinite mean and the status BOUNDARY.

    Args:
        data: `Sample.censored(time, event, labels=...)`, with one of two labels on each
            failure, none on the survivors, and one cut-off time for all of them.
        ordered: Whether the first type is known not to outlast the second. If the data say
            otherwise, the two means are pooled and the status is BOUNDARY.
        stop: Whether the test ended at a fixed "time" or a fixed number of "failures". This
            matters only to the parametric bootstrap. "auto" takes a test that ends on one
            failure to have been stopped by it.

    Example:
        >>> jm.lifetest.mendenhall_hader(jm.datasets.arc1_radios()).params["mean"].round(1)
        array([234.2, 335.7])
    """
    return LifeTestFit._of(_life_test(ordered, stop), renumbered(data, 2))


def rider_moments(
    times: Observations, *, weight: Array | float | None = None, ordered: bool = False
) -> RiderFit:
    """Fit two exponentials to complete, untagged lifetimes by the method of moments.

    Standard errors are the asymptotic ones under the fitted mixture. If the roots are complex
    or negative, or give no weight between 0 and 1, the status is NO_SOLUTION.

    Args:
        times: Failure times, or a `Sample` of them with weights.
        weight: The known weight of one component; only two moments are then matched.
        ordered: Whether `weight` is known to belong to the shorter mean. Otherwise it goes to
            whichever component gives the higher likelihood.

    Example:
        >>> times = np.random.default_rng(0).exponential([1.0, 1.0, 5.0] * 2000)
        >>> jm.lifetest.rider_moments(times).params["mean"].round()
        array([1., 5.])
    """
    return RiderFit._of(_rider(weight, ordered), times)


def exponential_test(
    data: Observations, *, edges: Column | None = None, min_expected: float = 5
) -> ChiSquare:
    """The chi-square test of a single exponential, which Rider advises before any dissection.

    The data may be censored or grouped, and labels are ignored. The options and the result are
    those of `MixtureFit.goodness_of_fit`.

    Example:
        >>> times = np.random.default_rng(0).exponential([1.0, 1.0, 5.0] * 2000)
        >>> print(jm.lifetest.exponential_test(times).pvalue < 0.01)
        True
    """
    single = fit(Exponential(), replace(as_sample(data), labels=None, classes=None), 1)
    return single.goodness_of_fit(edges, min_expected=min_expected)


def mendenhall_hader_many(
    datasets: Batch,
    *,
    ordered: bool = False,
    stop: str = "auto",
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
) -> LifeTestFit:
    """`mendenhall_hader` for each of many data sets, given as to `jaxmix.fit_many`.

    Example:
        >>> radios = jm.datasets.arc1_radios()
        >>> jm.lifetest.mendenhall_hader_many([radios, radios]).params["weight"][:, 0].round(2)
        array([0.31, 0.31])
    """
    return LifeTestFit._of_many(
        _life_test(ordered, stop), as_datasets(renumbered(datasets, 2)), devices, executor
    )


def rider_moments_many(
    datasets: Batch,
    *,
    weight: Array | float | None = None,
    ordered: bool = False,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
) -> RiderFit:
    """`rider_moments` for each of many data sets, given as to `jaxmix.fit_many`.

    Example:
        >>> times = np.random.default_rng(0).exponential([1.0, 1.0, 5.0] * 2000)
        >>> jm.lifetest.rider_moments_many([times, 2 * times]).params["mean"][:, 1].round()
        array([ 5., 10.])
    """
    return RiderFit._of_many(_rider(weight, ordered), as_datasets(datasets), devices, executor)


def _life_test(ordered: bool, stop: str) -> MendenhallHader:
    if stop not in ("auto", "time", "failures"):
        raise ValueError(f"stop is {stop!r}; use 'time', 'failures' or 'auto'")
    return MendenhallHader(flag_option("ordered", ordered), stop)


def _rider(weight: Array | float | None, ordered: bool) -> Rider:
    known = None if weight is None else number_option("weight", weight, 0, 1)
    return Rider(known, flag_option("ordered", ordered) and known is not None)
