"""A tagged life test with one cut-off, reduced to its sufficient statistics."""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxmix._model.arrays import Array, constant, namespace
from jaxmix._model.columns import Fault
from jaxmix._model.sample import Sample, frequencies, upper_ends

SAME_TIME = 1e-12  # times this close, as a share of either, differ only by rounding


class Tally(NamedTuple):
    """The failures of each type and their total time, and the survivors at the cut-off."""

    failures: Array
    times: Array
    survivors: Array
    cutoff: Array  # the last failure, if no unit survived
    valid: Array

    @property
    def n_obs(self) -> Array:
        """The number of units."""
        return self.failures.sum() + self.survivors

    @property
    def exposure(self) -> Array:
        """The total time on test."""
        return self.times.sum() + self.survivors * self.cutoff

    def standardized(self) -> tuple["Tally", Array]:
        """The test in units of its mean time between failures, and that unit."""
        test = Tally(*(namespace(*self).asarray(part, dtype=float) for part in self))
        unit = constant(test.exposure / test.failures.sum())
        return test._replace(times=test.times / unit, cutoff=test.cutoff / unit), unit


def tally(sample: Sample, xp: ModuleType) -> Tally:
    """Count a sample; `xp` is NumPy or JAX's. It is valid if it has a failure."""
    weights, survived = frequencies(sample) * 1.0, upper_ends(sample) == np.inf
    time = xp.where((weights != 0) | xp.isfinite(sample.lower), sample.lower, 0).astype(float)
    tagged = xp.where(~survived & (_tags(sample) == np.arange(2)[:, None]), weights, 0.0)
    living = xp.where(survived, weights, 0.0)
    survivors = living.sum()
    # A mean over the survivors gives each of them its share of a derivative.
    mean = living @ time / xp.where(survivors > 0, survivors, 1.0)
    cutoff = xp.where(survivors > 0, mean, xp.where(weights > 0, time, 0.0).max())
    return Tally(tagged.sum(1), tagged @ time, survivors, cutoff, tagged.sum() > 0)


def design_faults(sample: Sample, xp: ModuleType) -> Iterator[Fault]:
    """Rows that do not belong to a tagged test with one cut-off."""
    time, upper, tags = sample.lower, upper_ends(sample), _tags(sample)
    used = frequencies(sample) != 0
    failed, survived = used & (time == upper), used & (upper == np.inf)
    general = "jaxmix.fit(Exponential(), data, k)"
    remedy = f"is neither a failure time nor a survivor; use {general}"
    yield Fault(used & ~failed & ~survived, time, "the interval from", remedy)
    remedy = f"has no type; give labels= for every failure, or use {general}"
    yield Fault(failed & (tags < 0), time, "the failure at", remedy)
    remedy = f"is not one of two types, 0 and 1; for more types use {general}"
    yield Fault(used & ((tags > 1) | (tags < -1)), tags, "label", remedy)
    remedy = f"is on a survivor, whose type is unknown in this test; use -1, or {general}"
    yield Fault(survived & (tags >= 0), tags, "label", remedy)
    end = xp.where(failed | survived, time, 0).max()
    remedy = f"is before the end of the test; for staggered censoring use {general}"
    yield Fault(survived & (time < end * (1 - SAME_TIME)), time, "the survivor's time", remedy)
    if sample.truncation is not None:
        start, stop = sample.truncation
        remedy = f"is no part of this test; use {general}"
        yield Fault(used & (start > 0), start, "truncation", remedy)
        yield Fault(used & (stop < np.inf), stop, "truncation", remedy)


def _tags(sample: Sample) -> Array:
    return np.full(sample.lower.shape, -1) if sample.labels is None else sample.labels
