"""What the estimators that read a `Sample` have in common."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmix._engine.batch import Stacked
from jaxmix._engine.estimator import Estimate, Exchangeable, InputsT, Replicates, Resampled
from jaxmix._methods import design
from jaxmix._model.arrays import Array, Flag, is_traced
from jaxmix._model.columns import COPY_LIMIT, raise_first
from jaxmix._model.constraints import Params
from jaxmix._model.families.base import Family, spread_of, support_faults
from jaxmix._model.families.continuous import Exponential
from jaxmix._model.labels import Labelling
from jaxmix._model.modes import in_numpy
from jaxmix._model.sample import (
    Observations,
    Sample,
    as_sample,
    frequencies,
    recode,
    refuse_vectors,
    replace,
    without_unused,
)
from jaxmix._model.sample_rules import check
from jaxmix._model.slips import slips

_TWO_TYPES = Labelling(Exponential(), 2, False)  # a life test's; other classical methods take none


class SampleEstimator(Resampled[Sample, InputsT]):
    """An estimator of a mixture of `family` from a `Sample`."""

    family: Family

    @property
    def labelling(self) -> Labelling:
        """What labels mean to this estimator."""
        return Labelling.of(self.family, self.space)

    def convert(self, data: Observations) -> Sample:
        sample = without_unused(as_sample(data))
        return self.labelling.code(sample) if sample.classes or sample.if_counts else sample

    def check(self, sample: Sample) -> Sample:
        """A concrete sample with NumPy columns, once it has passed every rule on its rows."""
        sample = jax.tree.map(np.asarray, sample)
        check(sample)
        raise_first(support_faults(self.family, sample))
        return sample

    def slips(self, data: object) -> Iterable[tuple[Flag, str]]:
        return slips(self.family, data) if isinstance(data, Sample) else ()

    def frequencies(self, data: Sample) -> np.ndarray:
        return frequencies(data)

    def reweight(self, data: Sample, weights: Array) -> Sample:
        return replace(data, weights=weights)

    def simulate(
        self, estimate: Estimate, data: Sample, rng: np.random.Generator
    ) -> Iterator[Sample]:
        return design.simulate(self.family, estimate.params, data, rng)


class UnorderedEstimator(SampleEstimator[InputsT], Exchangeable[Sample, InputsT]):
    """One whose components are told apart only by their parameters."""

    def movable(self, estimate: Estimate) -> np.ndarray:
        """Which components may swap places."""
        return np.ones(len(estimate.params[spread_of(self.family)]), dtype=bool)

    def align(self, replicates: Replicates, estimate: Estimate) -> Replicates:
        movable = np.flatnonzero(self.movable(estimate))
        if movable.size < 2:
            return replicates
        new, old = (_coordinates(self.family, p, movable) for p in (replicates[0], estimate.params))
        orders, aligned = movable[matching_orders(new, old)], jax.tree.map(np.array, replicates)
        for value in jax.tree.leaves(aligned):
            value[:, movable] = np.take_along_axis(value, orders, -1)
        return aligned


def matching_orders(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """For each refit in `new`, which of its components is each of `old`.

    The last axis holds their parameters, and each is scaled by its spread over the refits.
    """
    with np.errstate(all="ignore"):
        nearest = np.abs(new[:, :, None] - old).min(1)
        spread = np.nanmedian(nearest, axis=0) + 1e-9 * np.abs(old).max(0) + 1e-300
        cost = np.log1p(np.nan_to_num((new[:, None] - old[:, None]) / spread[:, None]) ** 2)
    cost, orders = np.fmin(cost, 1e3).sum(-1), np.tile(np.arange(len(old)), (len(new), 1))
    for i in np.flatnonzero((cost.argmin(-1) != orders).any(-1)):
        from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

        orders[i] = linear_sum_assignment(cost[i])[1]
    return orders


def is_weakly_observed(failures: Array, survivors: Array) -> Any:
    """Whether some component has at most three failures, and nine times as many survivors.

    Its weight and its mean then trade off along a ridge that the curvature at the peak hides.
    """
    return ((failures < 3.5) & (survivors > 9 * failures)).any(-1)


def as_datasets(datasets: Any, labelling: Labelling = _TWO_TYPES) -> Iterable[Any]:
    """A batch of samples: a 2-D array or Sample, a list, or an iterator, which stays lazy."""
    refuse_vectors(datasets)
    if hasattr(datasets, "columns") or isinstance(datasets, dict | str):
        raise ValueError(
            f"a {type(datasets).__name__} does not say what the data sets are; pass a list of "
            "columns or a 2-D array with one data set per row, or use fit_groups"
        )
    if isinstance(datasets, np.ndarray | jax.Array) and datasets.dtype.kind not in "OUS":
        datasets = Sample(datasets) if datasets.ndim == 2 else _not_a_batch(datasets.shape)
    if isinstance(datasets, Sample):
        datasets = labelling.code(datasets)
        return Stacked(datasets) if datasets.lower.ndim == 2 else _not_a_batch(datasets.lower.shape)
    if isinstance(datasets, Iterator):
        return map(labelling.code, datasets)
    datasets = list(map(in_numpy, datasets))
    if datasets and all(np.isscalar(item) for item in datasets):
        _not_a_batch((len(datasets),))
    if sum(getattr(data, "size", 0) for data in datasets if hasattr(data, "copy")) <= COPY_LIMIT:
        datasets = [data.copy() if _is_mutable(data) else data for data in datasets]
    return list(map(labelling.code, _share_classes(datasets, labelling)))


def _is_mutable(data: object) -> bool:
    return hasattr(data, "copy") and not isinstance(data, jax.Array)


def _not_a_batch(shape: tuple[int, ...]) -> Any:
    raise ValueError(f"the data have shape {shape}; a batch has one data set in each row")


def _share_classes(datasets: list[Any], labelling: Labelling) -> list[Any]:
    """Recode named labels so that a name means the same component in every data set.

    The k commonest names are the components, apart from any point mass. A set with any other
    name is left as it is.
    """
    counts = Counter(name for data in datasets for name in getattr(data, "classes", None) or ())
    point_mass = {name for data in datasets for name in labelling.spellings(data)}
    commonest = [name for name, _ in counts.most_common() if name not in point_mass]
    classes = tuple(sorted({*commonest[: labelling.k], *point_mass}))
    for i, data in enumerate(datasets):
        own = getattr(data, "classes", None)
        if own and set(own) < set(classes) and not is_traced(data):
            datasets[i] = recode(data, classes)
    return datasets


def _coordinates(family: Family, params: Params, movable: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        columns = [
            np.log(params[name] - low) if np.isfinite(low) else params[name]
            for name, (low, _) in family.constraints.items()
        ]
    return np.stack([np.asarray(column)[..., movable] for column in columns], -1)
