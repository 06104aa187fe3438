"""The bootstrap likelihood-ratio test between two nested estimators."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmix._engine.batch import run_many
from jaxmix._engine.estimator import DataT, Estimate, InputsT, Resampled, is_solved
from jaxmix._engine.route import host


class RatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its P value, and its replicates under the null model."""

    statistic: float
    pvalue: float
    n_failed: int
    replicates: np.ndarray

    def __repr__(self) -> str:
        return (
            f"RatioTest(statistic={self.statistic:.4g}, pvalue={self.pvalue:.4g}, "
            f"{self.replicates.size} replicates, {self.n_failed} failed)"
        )


def ratio_test(
    estimators: tuple[Resampled[DataT, InputsT], Resampled[DataT, InputsT]],
    estimates: tuple[Estimate, Estimate],
    data: DataT,
    n_boot: int,
    seed: int,
    carry: Callable[[DataT], DataT],
) -> RatioTest:
    """Draw from the first, smaller model, and search every draw afresh under both.

    `carry` restates a draw for the larger model.
    """

    def refit(estimator: Resampled) -> Estimate:
        draws = estimators[0].simulate(estimates[0], data, np.random.default_rng(seed))
        draws = draws if estimator is estimators[0] else map(carry, draws)
        return run_many(estimator, itertools.islice(draws, n_boot), total=n_boot, quiet=True)

    with host():
        null, larger = map(refit, estimators)
    kept = is_solved(null.status) & ~np.isnan(larger.loglik)
    observed, replicates = float(_statistic(*estimates)), _statistic(null, larger)[kept]
    pvalue = (1 + np.count_nonzero(replicates >= observed - 1e-6)) / (1 + replicates.size)
    return RatioTest(observed, float(pvalue), n_boot - replicates.size, replicates)


def _statistic(null: Estimate, larger: Estimate) -> np.ndarray:
    """A larger model that found nothing but spikes has gained nothing."""
    return np.where(is_solved(larger.status), np.maximum(2 * (larger.loglik - null.loglik), 0), 0)
