"""`Vectors`: observations of several columns each; and `MultivariateNormal`, their family."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.columns import (
    Column,
    Fault,
    Frame,
    RowError,
    frame_columns,
    is_frame,
    to_labels,
    to_numbers,
    weight_faults,
)
from jaxmix._model.naming import in_codes_of

COVARIANCES = ("full", "tied", "diag", "spherical")
_MISSING = "is missing; remove the row, or use Sample.vectors(x, incomplete=True)"


@dataclasses.dataclass(frozen=True)
class MultivariateNormal:
    """The normal distribution of several columns, with parameters `mean` and `covariance`.

    Args:
        covariance: "full" gives each component its own matrix, and "tied" one matrix to all.
            "diag" has no correlations, and "spherical" one variance in each component.
    """

    covariance: str = "full"

    def __post_init__(self) -> None:
        if self.covariance not in COVARIANCES:
            raise ValueError(f"covariance is {self.covariance!r}; use one of {COVARIANCES}")

    def __repr__(self) -> str:
        return f"MultivariateNormal({self.covariance!r})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Vectors:
    """What `Sample.vectors` builds. A batch has a further, first axis of data sets."""

    values: Any  # (rows, columns)
    weights: Any
    labels: Any
    columns: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})
    classes: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})
    incomplete: bool = dataclasses.field(metadata={"static": True})

    @property
    def frequencies(self) -> Any:
        """The weight of each row."""
        return np.ones(self.values.shape[:-1]) if self.weights is None else self.weights

    def subject(self, column: int) -> str:
        """A column, as a message names it."""
        return f"column {self.columns[column]!r}" if self.columns else f"column {column}"

    def row_faults(self, k: int | None = None) -> Iterator[Fault]:
        """The rules on the weights, and on the labels of k components."""
        if self.weights is not None:
            yield from weight_faults(self.weights, "is missing; remove the row")
        if self.labels is not None and k is not None:
            remedy = f"is not one of the {k} components; labels count from 0, with -1 for unknown"
            yield Fault((self.labels >= k) | (self.labels < -1), self.labels, "label", remedy)

    @property
    def bad_cells(self) -> Array:
        """Those that are infinite, or missing without leave. Rows of zero weight are exempt."""
        xp = namespace(self.values, self.weights)
        bad = xp.isinf(self.values) if self.incomplete else ~xp.isfinite(self.values)
        return bad & (self.frequencies != 0)[..., None]

    def check_cells(self) -> None:
        """Raise a ValueError that names the first bad cell of one concrete data set."""
        if (bad := np.asarray(self.bad_cells)).any():
            row, column = divmod(int(bad.argmax()), bad.shape[-1])
            remedy = _MISSING if np.isnan(self.values[row, column]) else "is infinite; correct it"
            raise RowError(f"in {self.subject(column)}, the row", row, remedy)

    def recoded(self, classes: tuple[str, ...]) -> "Vectors":
        """The same rows, with named labels as positions in `classes`."""
        if self.classes is None:
            return dataclasses.replace(self, labels=in_codes_of(classes, self.labels))
        if self.classes == classes:
            return self
        if unknown := set(self.classes) - set(classes):
            raise ValueError(f"the label {min(unknown)!r} is not one of {classes}")
        codes = namespace(self.labels).array([*map(classes.index, self.classes), -1])
        return dataclasses.replace(self, labels=codes[self.labels], classes=classes)

    def __repr__(self) -> str:
        return f"Sample(vectors, shape={np.shape(self.values)})"


def read_vectors(
    x: Frame, weights: Column | None = None, labels: Column | None = None, incomplete: bool = False
) -> Vectors:
    """Vectors from an array, a frame or a dict of columns; one concrete data set is checked."""
    values, columns = _values_of(x)
    if values.ndim not in (2, 3) or not values.shape[-1]:
        raise ValueError(
            f"the data have shape {values.shape}; give a row for each observation and a column "
            "for each variable"
        )
    codes, classes = (None, None) if labels is None else to_labels(labels)
    counts = None if weights is None else to_numbers(weights, "weight").astype(float)
    rows, shape = {"weights": counts, "labels": codes}, values.shape[:-1]
    for name, column in rows.items():
        if column is not None and column.shape not in (shape, shape[-1:]):
            raise ValueError(f"{name} has shape {column.shape}; give one for each of {shape} rows")
    counts, codes = jax.tree.map(lambda a: namespace(a).broadcast_to(a, shape), (counts, codes))
    vectors = Vectors(values, counts, codes, columns, classes, bool(incomplete))
    if values.ndim == 2 and not is_traced(vectors):
        vectors.check_cells()
    return vectors


def as_vectors(
    data: Frame, columns: tuple[str, ...] | None = None, incomplete: bool = False
) -> Vectors:
    """One data set. If its columns have names, it keeps those in `columns`, in that order."""
    if columns and (is_frame(data) or isinstance(data, Mapping)):
        data = _chosen({str(name): column for name, column in _pairs(data)}, columns)
    vectors = data if isinstance(data, Vectors) else read_vectors(data, incomplete=incomplete)
    if columns and vectors.columns not in (None, columns):
        places = _chosen({name: a for a, name in enumerate(vectors.columns or ())}, columns)
        values = vectors.values[..., np.array(list(places.values()))]
        vectors = dataclasses.replace(vectors, values=values, columns=columns)
    if vectors.values.ndim != 2:
        raise ValueError(
            f"the data have shape {vectors.values.shape}; give (rows, columns), or use a function "
            "for batches such as fit_many"
        )
    return vectors


def _pairs(table: Frame) -> list[tuple[Any, Any]]:
    if hasattr(type(table), "collect"):
        raise ValueError("the frame is lazy; call its collect() first")
    return list(table.items()) if isinstance(table, Mapping) else frame_columns(table)


def _chosen(named: dict[str, Any], columns: tuple[str, ...]) -> dict[str, Any]:
    if absent := [name for name in columns if name not in named]:
        raise ValueError(f"the data have no column {absent[0]!r}; the model's are {list(columns)}")
    return {name: named[name] for name in columns}


def _values_of(x: Frame) -> tuple[Array, tuple[str, ...] | None]:
    if hasattr(type(x), "tree_flatten"):
        raise ValueError(f"{x!r} has one column; build several with Sample.vectors")
    if not (is_frame(x) or isinstance(x, Mapping)):
        return to_numbers(x).astype(float, copy=False), None
    pairs = _pairs(x)
    columns = [to_numbers(column, f"{name!r} value") for name, column in pairs]
    if len(shapes := {column.shape for column in columns}) != 1:
        raise ValueError(f"the columns have the shapes {shapes}; give some, all of one length")
    values = namespace(*columns).stack(columns, -1).astype(float)
    names = tuple(str(name) for name, _ in pairs)
    if len(set(names)) < len(names):
        raise ValueError(f"the columns {list(names)} repeat a name; rename or remove one")
    return values, names
