"""What the methods of moments share: complete samples, and the test for vague estimates."""

import dataclasses
from collections.abc import Iterator
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxmix._engine.estimator import static
from jaxmix._engine.linear import invert
from jaxmix._methods.base import SampleEstimator
from jaxmix._model.arrays import Array, diagonal, is_traced, namespace
from jaxmix._model.columns import Column, Fault, any_fault, raise_first, to_numbers
from jaxmix._model.constraints import Params, Space, link_slope
from jaxmix._model.families.base import support_faults
from jaxmix._model.sample import Sample, frequencies, replace, upper_ends
from jaxmix._model.sample_rules import faults
from jaxmix._model.table import Rows, Table, bucket, pad, tabulate, trace_table

_VAGUE = 8.0  # a standard error on the unconstrained scale, where 1 is a factor of e

Shortage: TypeAlias = tuple[Array, str]  # whether a sample holds too little, and the message if so


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """A complete sample. If it is `binned`, its rows are the bins in order, empty ones too."""

    table: Table
    valid: Array
    binned: bool = static()
    is_merged: bool = static()  # whether the exact rows are in order, with no ties


class MomentEstimator(SampleEstimator[Inputs]):
    """An estimator that needs the moments of a complete, unlabelled sample."""

    def prepare(self, data: Sample) -> Inputs:
        sample = self.check(data)
        raise_first(self.faults(sample))
        for lacking, message in self.shortages(sample):
            if lacking:
                raise ValueError(message)
        sample = replace(sample, labels=None, truncation=None)
        if sample.kind != "grouped":
            return Inputs(tabulate(sample), np.array(True), binned=False, is_merged=True)
        bins = pad(Rows(sample.lower, sample.upper, sample.weights, None), bucket(len(data.lower)))
        bins.lower[sample.lower.size :] = bins.upper[0]  # padding has no width
        return Inputs(Table(None, bins, None), np.array(True), binned=True, is_merged=True)

    def trace(self, data: Sample) -> Inputs:
        rules = [*faults(data), *support_faults(self.family, data), *self.faults(data)]
        raise_first(rule for rule in rules if isinstance(rule.where, np.ndarray))
        valid = ~jnp.asarray(any_fault(rules))
        for lacking, _ in self.shortages(data):
            valid &= ~lacking
        table = trace_table(replace(data, labels=None, truncation=None), self.family.support)
        return Inputs(table, valid, binned=data.kind == "grouped", is_merged=False)

    def faults(self, sample: Sample) -> Iterator[Fault]:
        """Rows that leave the moments unknown."""
        used, remedy = frequencies(sample) != 0, "use jaxmix.fit"
        if sample.upper is not None:
            is_open = (sample.lower == -np.inf) | (upper_ends(sample) == np.inf)
            cause = "is censored or an occupied open bin, so the moments are unknown"
            yield Fault(used & is_open, sample.lower, "the row from", f"{cause}; {remedy}")
        if sample.labels is not None:
            cause = "cannot be used by a method of moments; leave out the labels"
            yield Fault(used & (sample.labels >= 0), sample.labels, "label", f"{cause} or {remedy}")
        if sample.truncation is not None:
            (start, stop), (low, high) = sample.truncation, self.family.support
            cause = f"hides part of the mixture, so the moments are unknown; {remedy}"
            yield Fault(used & (start > low), start, "truncation", cause)
            yield Fault(used & (stop < high), stop, "truncation", cause)

    def shortages(self, sample: Sample) -> Iterator[Shortage]:
        """Ways in which the sample as a whole holds too little."""
        x, weights, size = sample.lower, frequencies(sample), self.space.size
        xp, used = namespace(x, weights), weights > 0
        inner = (
            used & (x > xp.where(used, x, np.inf).min()) & (x < xp.where(used, x, -np.inf).max())
        )
        message = "the data are constant or have only two distinct values; a mixture needs more"
        yield ~inner.any(), message
        few = xp.maximum(weights.sum(), used.sum()) < size
        yield few, f"there are too few observations for {size} parameters; collect more"


def is_vague(space: Space, params: Params, cov: Array) -> Array:
    """Whether some estimate, in units of the data's spread, is too uncertain to mean much."""
    slopes = {block.name: link_slope(params[block.name], block.bounds) for block in space.blocks}
    return namespace(cov).any(diagonal(cov) > (_VAGUE * space.flatten(slopes)) ** 2)


def inverse(jacobians: Array) -> Array:
    """The inverses of Jacobians of estimating equations; not finite where one is singular."""
    return invert(jacobians) if namespace(jacobians) is np else jnp.linalg.inv(jacobians)


def special_functions(*arrays: object) -> ModuleType:
    """SciPy's special functions or JAX's, as `namespace` chooses."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def number_option(name: str, value: Column, low: float, high: float) -> Array:
    """An option that is one number strictly between two limits; a traced one is not checked."""
    number = to_numbers(value, name).astype(float)
    if number.ndim or not (is_traced(number) or low < number < high):
        raise ValueError(f"{name} is {value!r}; it must be one number between {low} and {high}")
    return number


def flag_option(name: str, value: object) -> bool:
    """An option that is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}; it must be True or False")
    return bool(value)
