"""The bootstrap, parametric or not, run as one batch."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxmix._engine.batch import run_many
from jaxmix._engine.boundary import evaluate, slips_in
from jaxmix._engine.estimator import (
    DataT,
    Estimate,
    Estimator,
    Exchangeable,
    InputsT,
    Resampled,
    is_solved,
)
from jaxmix._engine.route import host
from jaxmix._inference.delta import check_level, critical_value, to_link
from jaxmix._model.arrays import take
from jaxmix._model.columns import whole_number
from jaxmix._model.constraints import Block, Params, Space, constrain
from jaxmix._model.notices import warn
from jaxmix._model.slips import SHARES

MAX_REPLICATES = 10**6
_ERRATIC = 1.5  # a bootstrap-t critical value this many times the normal one


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """Bootstrap replicates of a fit.

    Attributes:
        params: Like the fit's, with a leading axis over the replicates that converged.
        n_failed: How many replicates did not converge, and were left out.
    """

    params: Params
    n_failed: int
    _errors: Params  # each replicate's own standard errors
    _centre: Estimate
    _space: Space

    @property
    def stderr(self) -> Params:
        """The standard deviation of the replicates."""
        return {name: value.std(0, ddof=1) for name, value in self.params.items()}

    def confint(self, level: float = 0.95) -> Params:
        """Intervals with a last axis (lower, upper).

        They are symmetric bootstrap-t intervals on the unconstrained scale (Hall, 1988), whose
        coverage is the better in small samples. Where the standard errors are too erratic to
        studentise by, they are percentile intervals.
        """
        check_level(level)
        return {block.name: self._limits(block, level) for block in self._space.blocks}

    def _limits(self, block: Block, level: float) -> np.ndarray:
        name, bounds = block.name, block.bounds
        link = functools.partial(to_link, bounds=bounds)
        links, spreads = evaluate(link, self.params[name], self._errors[name])
        centre, spread = evaluate(link, self._centre.params[name], self._centre.stderr[name])
        with np.errstate(all="ignore"):
            ratios = np.sort(np.abs(links - centre) / spreads, axis=0)  # NaN sorts last
        critical = ratios[min(math.ceil((len(ratios) + 1) * level - 1e-9), len(ratios)) - 1]
        ends = centre[..., None] + (critical * spread)[..., None] * [-1, 1]
        studentised = evaluate(lambda u: constrain(u, bounds), ends)
        regular = (critical < _ERRATIC * critical_value(level)) & (spread > 0)
        return np.where(regular[..., None], studentised, percentiles(self.params[name], level))

    def __repr__(self) -> str:
        count = len(next(iter(self.params.values())))
        return f"Bootstrap({count} replicates, {self.n_failed} failed)"


def percentiles(replicates: np.ndarray, level: float) -> np.ndarray:
    """The central interval of replicates on the first axis, as a last axis of two."""
    ordered, count = np.sort(replicates, axis=0), len(replicates)
    rank = max(int((count + 1) * (1 - level) / 2 + 1e-9), 1)
    return np.stack([ordered[rank - 1], ordered[count - rank]], -1)


def require_frequencies(estimator: Estimator, data: object, purpose: str) -> None:
    """Refuse weights that do not say how many observations there were."""
    if SHARES in slips_in(estimator, data):
        raise ValueError(f"{purpose} needs the number of observations. {SHARES}")


def resample(
    estimator: Resampled[DataT, InputsT],
    estimate: Estimate,
    data: DataT,
    n_boot: int,
    parametric: bool,
    seed: int,
) -> Bootstrap:
    """Refit `n_boot` new data sets, each from the estimate."""
    n_boot = whole_number("n_boot", n_boot, 2, MAX_REPLICATES)
    require_frequencies(estimator, data, "The bootstrap")
    rng = np.random.default_rng(seed)
    with host():
        draws = (
            estimator.simulate(estimate, data, rng) if parametric else _rows(estimator, data, rng)
        )
        # The data come first, for errors of the replicates' kind even if the fit's are sandwiches.
        datasets = itertools.chain([data], itertools.islice(draws, n_boot))
        refits = run_many(
            estimator.restart(estimate.params), datasets, total=n_boot + 1, quiet=True
        )
    kept = 1 + np.flatnonzero(is_solved(refits.status[1:]))
    failed = n_boot - kept.size
    if kept.size < 2:
        raise ValueError(f"{failed} of {n_boot} bootstrap replicates failed; simplify the model")
    if failed > 0.02 * n_boot:
        warn(f"{failed} of {n_boot} bootstrap replicates failed; the intervals may be too narrow.")
    params, stderr = refits.params, refits.stderr
    if isinstance(estimator, Exchangeable):
        params, stderr = estimator.align((params, stderr), estimate)
    centre = estimate._replace(stderr=take(stderr, 0), extras=None)
    params, stderr = take((params, stderr), kept)
    return Bootstrap(params, failed, stderr, centre, estimator.space)


def _rows(
    estimator: Resampled[DataT, InputsT], data: DataT, rng: np.random.Generator
) -> Iterator[DataT]:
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
