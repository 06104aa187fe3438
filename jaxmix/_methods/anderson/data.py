"""One data set: k labelled samples and a compound sample, read and checked."""

import dataclasses
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import lapack

from jaxmix._engine.estimator import static
from jaxmix._methods.anderson.features import Encoding, Features, Terms, count_rows, encode, learn
from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import (
    Column,
    Fault,
    RowError,
    raise_first,
    to_labels,
    to_numbers,
    whole_number,
)
from jaxmix._model.constraints import Params
from jaxmix._model.naming import count_from_one, from_zero, numerals

MAX_CLASSES = 50  # more are probably measurements, given as labels by mistake
_COLLINEAR = 1e-11  # the share of a term's variance that the earlier terms must leave
_TINY = 1e-300  # added to a scale, so that a constant column stays zero
_INVOLVED = 1e-4  # a standardised coefficient that makes a column part of a collinearity
_MOST_NAMED = 5  # columns in a message
_SUM_TOLERANCE = 1e-4  # of proportions, which may have been rounded


class Rows(NamedTuple):
    """Encoded features, labels and frequencies. The label -1 marks the compound sample."""

    x: Array
    labels: Array
    weights: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """Rows with the names of their classes and columns."""

    rows: Rows
    n_classes: int = static()
    classes: tuple[str, ...] | None = static()
    encoding: Encoding = static()

    @property
    def schema(self) -> int:
        """A checksum of the names, equal for data sets whose estimates line up."""
        return zlib.crc32(repr((self.n_classes, self.classes, self.encoding)).encode())


def read(
    x: Features,
    labels: Column,
    weights: Column | None = None,
    *,
    categorical: Sequence[str | int] = (),
    n_classes: int | None = None,
    dropna: bool = False,
) -> Data:
    """The user's columns as a data set; whatever is concrete is checked."""
    count = count_rows(x)
    if count == 0:
        raise ValueError("the data are empty; give at least one observation")
    labels, classes = to_labels(labels)
    if not classes and (last := count_from_one([labels])) and n_classes in (None, last):
        labels, classes = from_zero(labels), numerals(last)
    weights = np.ones(count) if weights is None else to_numbers(weights, "weight").astype(float)
    for name, column in (("labels", labels), ("weights", weights)):
        if column.shape != (count,):
            raise ValueError(
                f"{name} has shape {column.shape} but x has {count} rows; give one entry per row"
            )
    if dropna:
        weights = _without(weights != weights, weights)
    used = True if is_traced(weights) else weights != 0
    if not is_traced(weights):
        bad = ~((weights >= 0) & (weights < np.inf))
        raise_first([Fault(bad, weights, "weight", "must be finite and not negative")])
        if not weights.any():
            raise ValueError("every weight is zero; give some observations a positive weight")
    encoding = learn(x, categorical, used)
    x = encode(x, encoding, used)
    if dropna:
        weights = _without((x != x).any(1), weights)
    if not is_traced((x, weights)):
        check_finite(x, encoding, weights != 0)
    return Data(Rows(x, labels, weights), _count_classes(labels, n_classes), classes, encoding)


def check_finite(x: Array, encoding: Encoding, used: Array | bool = True) -> None:
    """Name the first cell that is missing or infinite."""
    if np.isfinite(x).all():
        return
    for row, column in np.argwhere(~np.isfinite(x) & np.reshape(used, (-1, 1)))[:1]:
        value = f"{encoding.describe(encoding.sources[column])} value {x[row, column]}"
        missing = "is missing; remove the row, or fit with dropna=True"
        remedy = missing if np.isnan(x[row, column]) else "is not finite; remove the row"
        raise RowError(value, int(row), remedy)


def check_classes(data: Data) -> None:
    """Every class needs a labelled sample."""
    _, labels, weights = data.rows
    sizes = np.bincount(labels + 1, weights, data.n_classes + 1)[1:]
    for code in np.flatnonzero(sizes == 0)[:1]:
        name = repr(data.classes[code]) if code < len(data.classes or ()) and data.classes else code
        raise ValueError(
            f"class {name} has no labelled rows; every class needs some, and integer labels "
            "count from 0, with -1 for the compound sample"
        )


def check_rank(data: Data, terms: Terms) -> None:
    """Name the first term that, among the labelled rows, the earlier ones determine."""
    x, labels, weights = data.rows
    chosen = (labels >= 0) & (weights > 0)
    x, weights = x[chosen], weights[chosen]
    x -= x[0].copy()
    x /= np.abs(x).max(0) + _TINY
    z = terms.expand(x)[:, 1:] if terms.quadratic else x
    z -= weights @ z / weights.sum()
    z *= np.sqrt(weights)[:, None]
    gram = z.T @ z
    spread = np.sqrt(np.diag(gram)) + _TINY
    gram = gram / spread / spread[:, None]
    factor, failed_at = lapack.dpotrf(gram)
    left = np.diag(factor) ** 2
    left[failed_at - 1 if failed_at else len(left) :] = 0
    for j in np.flatnonzero(~(left > _COLLINEAR))[:1]:
        names = [repr(name) for name in terms.names(data.encoding)]
        if not (data.encoding.names or any(data.encoding.levels)):
            names[: x.shape[1]] = map(str, range(x.shape[1]))
        parts = np.flatnonzero(np.abs(np.linalg.solve(gram[:j, :j], gram[:j, j])) > _INVOLVED)
        others = " and ".join(f"column {names[i]}" for i in parts[:_MOST_NAMED])
        cause = f"collinear with {others}" if others else "constant"
        remedy = "remove it" if j < x.shape[1] else "declare two-valued columns categorical"
        raise ValueError(
            f"column {names[j]} is {cause} among the {len(x)} labelled rows; {remedy}, or set "
            "penalty="
        )


def clean(rows: Rows, n_classes: int) -> tuple[Rows, Array]:
    """Unchecked rows with nothing in them that could spread NaN, and whether they were valid."""
    xp, labels = namespace(*rows), rows.labels
    x, weights = xp.asarray(rows.x, dtype=float), xp.asarray(rows.weights, dtype=float)
    finite = xp.isfinite(x)
    fine = (weights >= 0) & (weights < np.inf) & (labels >= -1) & (labels < n_classes)
    valid = (fine & (finite.all(1) | (weights == 0))).all()
    return Rows(xp.where(finite, x, 0.0), labels, xp.where(fine, weights, 0.0)), valid


def check_proportions(values: Column, count: int, name: str) -> Array:
    """One proportion for each of `count` classes."""
    values = to_numbers(values, name).astype(float)
    if values.shape != (count,):
        raise ValueError(
            f"{name} has shape {values.shape}; give one entry for each of {count} classes"
        )
    if not (is_traced(values) or (values.min() >= 0 and abs(values.sum() - 1) < _SUM_TOLERANCE)):
        raise ValueError(f"{name} is {values.tolist()}; proportions are not negative and sum to 1")
    return values


def check_params(params: Params) -> Params:
    """The user's parameters as arrays of the right shapes."""
    if not isinstance(params, Mapping) or set(params) != {"weight", "intercept", "coef"}:
        raise ValueError("params must be a dict with the keys 'weight', 'intercept' and 'coef'")
    intercept, coef = (to_numbers(params[key], key).astype(float) for key in ("intercept", "coef"))
    count = intercept.size
    if not count or not coef.size or coef.size % count or (coef.ndim == 2 and len(coef) != count):
        raise ValueError(
            f"coef has shape {coef.shape} and intercept has {count} entries; each needs a row "
            "for every class but the last"
        )
    weight = check_proportions(params["weight"], count + 1, "weight")
    return {"weight": weight, "intercept": intercept.ravel(), "coef": coef.reshape(count, -1)}


def _count_classes(labels: Array, given: int | None) -> int:
    if is_traced(labels):
        return whole_number("n_classes", 2 if given is None else given, 2, MAX_CLASSES)
    if given is not None:
        count = whole_number("n_classes", given, 2, MAX_CLASSES)
        raise_first([Fault(labels >= count, labels, "label", f"is not one of {count} classes")])
        return count
    if labels.max() < 1:
        raise ValueError(
            "the labels name fewer than two classes; give labelled rows from every class, and "
            "-1 or a missing label for the compound sample"
        )
    return whole_number("the number of classes", labels.max() + 1, 2, MAX_CLASSES)


def _without(dropped: Array, weights: Array) -> Array:
    xp = jnp if is_traced((dropped, weights)) else np
    return xp.where(dropped, 0.0, weights)
