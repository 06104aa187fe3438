"""What Anderson's estimators share: batches, padding, and the design of separate samples."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.estimator import Estimate, Resampled, static
from jaxmix._methods.anderson.data import Data, Rows, check_classes, clean, read
from jaxmix._methods.anderson.features import Terms, check_size
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.slips import SHARES, has_shares_in_strata
from jaxmix._model.table import bucket

_NO_ROWS = Rows(*[np.zeros(0)] * 3)  # one object, so that data sets compare by their names
_DECIMALS = 6  # of a sample's size that count when it is rounded up: a sum of weights is inexact


class Inputs(NamedTuple):
    """What the estimators solve."""

    rows: Rows
    valid: Array


@dataclasses.dataclass(frozen=True)
class AndersonEstimator(Resampled[Data, Inputs]):
    """An estimator for the data sets that have one `schema`."""

    schema: np.uint32
    n_classes: int = dataclasses.field(metadata={"static": True})
    terms: Terms = dataclasses.field(metadata={"static": True})

    def convert(self, data: "Data | Unread") -> Data:
        return data.read() if isinstance(data, Unread) else data

    def check(self, data: Data) -> None:
        """Raise a ValueError if concrete data cannot be fitted."""
        check_classes(data)

    def prepare(self, data: Data) -> Inputs:
        if not (data.rows.labels >= 0).any():
            raise ValueError("no row is labelled; every class needs some labelled rows")
        if data.schema != self.schema:
            raise ValueError(
                "the classes, columns or categories differ from those of most other data sets"
            )
        x, labels, weights = data.rows
        check_size(len(x), self.terms.size - 1)
        self.check(data)
        rows = Rows(*(np.zeros((bucket(len(x)), *a.shape[1:]), a.dtype) for a in data.rows))
        rows.x[: len(x)], rows.labels[: len(x)], rows.weights[: len(x)] = x, labels, weights
        rows.x[rows.weights == 0] = x[np.argmax(weights > 0)]
        return Inputs(rows, np.array(True))

    def trace(self, data: Data) -> Inputs:
        check_size(len(data.rows.x), self.terms.size - 1)
        return Inputs(*clean(Rows(*map(jnp.asarray, data.rows)), self.n_classes))

    def slips(self, data: object) -> Iterator[tuple[bool, str]]:
        if isinstance(data, Unread):
            try:
                data = data.read() if len(data.item) == 3 else None  # only these have weights
            except (TypeError, ValueError):
                return
        if isinstance(data, Data):
            yield has_shares_in_strata(data.rows.weights, data.rows.labels), SHARES

    def frequencies(self, data: Data) -> np.ndarray:
        return np.asarray(data.rows.weights)

    def reweight(self, data: Data, weights: Array) -> Data:
        return dataclasses.replace(data, rows=data.rows._replace(weights=weights))

    def strata(self, data: Data) -> np.ndarray:
        return np.asarray(data.rows.labels)

    def masses(self, estimate: Estimate, data: Data) -> np.ndarray:
        """Each class's distribution over the rows, as a column: by default, its own sample."""
        _, labels, weights = data.rows
        masses = weights[:, None] * (labels[:, None] == np.arange(self.n_classes))
        return np.asarray(masses / masses.sum(0))

    def simulate(self, estimate: Estimate, data: Data, rng: np.random.Generator) -> Iterator[Data]:
        masses = self.masses(estimate, data)
        sources = np.vstack([masses.T, masses @ estimate.params["weight"]])
        sizes = np.ceil(np.round(estimate.extras.sizes, _DECIMALS)).astype(np.int64)
        labels = np.append(np.arange(self.n_classes), -1)
        while True:
            counts = rng.multinomial(sizes, sources / sources.sum(1, keepdims=True))
            # Some empty cells stay, so that replicates are padded to the size of the data.
            kept = np.argsort(-counts.ravel())[: max(np.count_nonzero(counts), len(masses))]
            sample, row = np.unravel_index(kept, counts.shape)
            rows = Rows(data.rows.x[row], labels[sample], counts[sample, row].astype(float))
            yield dataclasses.replace(data, rows=rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unread:
    """One item of a batch with the options for reading it, so that a worker can do that."""

    item: Any  # whatever the user gave
    options: tuple[tuple[str, Any], ...] = static()

    @classmethod
    def of(cls, item: object, options: tuple[tuple[str, Any], ...], copy: bool) -> Self:
        """The item, with `copy` if its iterator may reuse the arrays before they are read."""
        if copy and isinstance(item, tuple | list):
            item = tuple(a.copy() if isinstance(a, np.ndarray) else a for a in item)
        return cls(item, options)

    def read(self) -> Data:
        """The data set, or a ValueError."""
        if not (isinstance(self.item, tuple | list) and len(self.item) in (2, 3)):
            raise ValueError("each data set must be (x, labels) or (x, labels, weights)")
        return read(*self.item, **dict(self.options))


def peek(items: Iterator[Unread], count: int) -> tuple[list[Unread], Data]:
    """The items taken to find `count` readable data sets, and the most typical of those."""
    taken, errors = [], []
    found: list[Data] = []
    unlabelled: list[Data] = []  # which cannot know the classes, and so have no vote
    for item in items:
        taken.append(item)
        try:
            data = item.read()
            votes = is_traced(data.rows.labels) or (data.rows.labels >= 0).any()
            (found if votes else unlabelled).append(dataclasses.replace(data, rows=_NO_ROWS))
        except ValueError as error:
            errors.append(str(error))
        if len(found) == count:
            break
    if not (found := found or unlabelled[:1]):
        raise ValueError(errors[0] if errors else "there are no data sets to fit")
    # A set that lacks a class or a category loses a tie.
    return taken, max(found, key=lambda d: (found.count(d), d.n_classes, len(d.encoding.sources)))
