"""The bootstrap, parametric or not, run as one batch."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmix._engine.batch import run_many
from jaxmix._engine.boundary import host, warn
from jaxmix._engine.estimator import Estimate, Estimator, is_solved
from jaxmix._inference.delta import check_level
from jaxmix._model.columns import whole_number
from jaxmix._model.constraints import Params

MAX_REPLICATES = 10**6


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """Bootstrap replicates of a fit.

    Attributes:
        params: Like the fit's, with a leading axis over the replicates that converged.
        n_failed: How many replicates did not converge, and were left out.
    """

    params: Params
    n_failed: int

    @property
    def stderr(self) -> Params:
        """The standard deviation of the replicates."""
        return {name: value.std(0, ddof=1) for name, value in self.params.items()}

    def confint(self, level: float = 0.95) -> Params:
        """Percentile intervals, with a last axis (lower, upper)."""
        check_level(level)
        return {name: percentiles(value, level) for name, value in self.params.items()}

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.params['weight'])} replicates, {self.n_failed} failed)"


def percentiles(replicates: np.ndarray, level: float) -> np.ndarray:
    """The central interval of replicates on the first axis, as a last axis of two."""
    ordered, count = np.sort(replicates, axis=0), len(replicates)
    rank = max(int((count + 1) * (1 - level) / 2 + 1e-9), 1)
    return np.stack([ordered[rank - 1], ordered[count - rank]], -1)


def resample(
    estimator: Estimator, estimate: Estimate, data: Any, n_boot: int, parametric: bool, seed: int
) -> Bootstrap:
    """Refit `n_boot` new data sets, each from the estimate."""
    n_boot = whole_number("n_boot", n_boot, 2, MAX_REPLICATES)
    rng = np.random.default_rng(seed)
    with host():
        draws = (
            estimator.simulate(estimate, data, rng) if parametric else _rows(estimator, data, rng)
        )
        refits = run_many(
            estimator.restart(estimate.params),
            itertools.islice(draws, n_boot),
            total=n_boot,
            quiet=True,
        )
        solved = is_solved(refits.status)
        kept = estimator.align({name: v[solved] for name, v in refits.params.items()}, estimate)
    failed = n_boot - int(solved.sum())
    if failed > n_boot - 2:
        raise ValueError(f"{failed} of {n_boot} bootstrap replicates failed; simplify the model")
    if failed > 0.02 * n_boot:
        warn(f"{failed} of {n_boot} bootstrap replicates failed; the intervals may be too narrow.")
    return Bootstrap(kept, failed)


def _rows(estimator: Estimator, data: Any, rng: np.random.Generator) -> Iterator[Any]:
    """The data with its rows drawn again, with replacement, within each sample."""
    weights, strata = np.asarray(estimator.frequencies(data), float), estimator.strata(data)
    samples = [
        np.flatnonzero((strata == s) & (weights > 0)) for s in np.unique(strata[weights > 0])
    ]
    while True:
        counts = np.zeros(weights.size)
        for rows in samples:
            total = weights[rows].sum()
            counts[rows] = rng.multinomial(max(round(total), 1), weights[rows] / total)
        yield estimator.reweight(data, counts)
