"""Checking the options of a multivariate fit, and building its estimator."""

import statistics
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmix._engine.batch import Stacked
from jaxmix._methods.mixture.options import MAX_COMPONENTS, check_ranges, read_search
from jaxmix._methods.vectors.estimator import Multivariate
from jaxmix._methods.vectors.layout import PUBLIC, Layout
from jaxmix._model.arrays import Array, diagonal, is_traced, namespace
from jaxmix._model.columns import to_numbers, whole_number
from jaxmix._model.constraints import UNIT
from jaxmix._model.vectors import MultivariateNormal, Vectors, as_vectors, read_vectors

MAX_COLUMNS = 500  # every start factors several matrices of this size
_OF_ONE_COLUMN = ("predictors", "shared", "fixed", "cure", "zero_inflated", "penalty", "solver")
_ASYMMETRY = 1e-5  # of a correlation, which is more than float32 could have rounded it


def configure(
    family: MultivariateNormal,
    n_components: int,
    example: Vectors,
    *,
    init: Any = None,
    n_init: int | None = None,
    seed: int = 0,
    **others: Any,
) -> Multivariate:
    """The estimator for the options of `jaxmix.fit`, on the columns of `example`."""
    for name, value in others.items():
        if name not in _OF_ONE_COLUMN:
            raise TypeError(f"there is no option {name!r}")
        if is_traced(value) or (value and value != "newton"):
            hint = "; covariance='tied' shares one matrix" * (name == "shared")
            raise ValueError(f"{name}= is for mixtures of one column, not for {family!r}{hint}")
    if (d := example.values.shape[-1]) > MAX_COLUMNS:
        raise ValueError(f"the data have {d} columns, beyond the limit of {MAX_COLUMNS}")
    k = whole_number("n_components", n_components, 1, MAX_COMPONENTS)
    layout = Layout(k, d, family.covariance)
    start = read_point(layout, "init", {} if init is None else getattr(init, "params", init))
    count, seed_used, ordered = read_search(n_init, seed)
    return Multivariate(start, count, seed_used, ordered, layout, example.columns)


def as_batch(datasets: Any) -> Iterable[Any]:
    """Data sets from a 3-D array or sample, a list, or an iterator, which stays lazy."""
    if isinstance(datasets, np.ndarray | jax.Array) and datasets.ndim == 3:
        datasets = read_vectors(datasets)
    if isinstance(datasets, Vectors) and datasets.values.ndim == 3:
        return Stacked(datasets)
    if isinstance(datasets, Iterator):
        return datasets
    if not isinstance(datasets, list | tuple):
        raise ValueError(
            "a batch of vectors is an array (data sets, rows, columns) or a list of data sets; "
            "for the groups of a table, use fit_groups"
        )
    sets = [_read_or_keep(data) for data in datasets]
    names = {name for data in sets if isinstance(data, Vectors) for name in data.classes or ()}
    return [d.recoded(tuple(sorted(names))) if isinstance(d, Vectors) else d for d in sets]


def example_of(datasets: Iterable[Any]) -> Vectors:
    """A data set with the commonest columns, which then serve for them all."""
    datasets, errors = list(datasets), []
    if sound := [data for data in datasets if isinstance(data, Vectors)]:
        width = statistics.mode(data.values.shape[-1] for data in sound)
        sound = [data for data in sound if data.values.shape[-1] == width]
        names = [frozenset(data.columns) for data in sound if data.columns]
        usual = statistics.mode(names or [frozenset()])
        return next(data for data in sound if set(data.columns or ()) == usual)
    for data in datasets:
        try:
            return as_vectors(data, incomplete=True)
        except ValueError as error:
            errors.append(error)
    raise errors[0] if errors else ValueError("there are no data sets to fit")


def read_point(layout: Layout, option: str, given: Any) -> Array:
    """A point from a dict like a fit's `params`, with NaN for the keys that it lacks."""
    if not isinstance(given, Mapping) or set(given) - set(PUBLIC):
        raise ValueError(f"{option} must be a dict whose keys are among {list(PUBLIC)}")
    k, d, arrays = layout.k, layout.d, dict[str, Array]()
    for name, shape in zip(PUBLIC, [(k,), (k, d), (k, d, d)], strict=True):
        if given.get(name) is None:
            arrays[name] = np.full(shape, np.nan)
            continue
        arrays[name] = value = to_numbers(given[name], f"{option}[{name!r}] value").astype(float)
        if value.shape != shape:
            raise ValueError(f"{option}[{name!r}] has shape {value.shape}; it must be {shape}")
        if not is_traced(value):
            _check(f"{option}[{name!r}]", name, value)
    weight, mean, covariance = arrays.values()
    xp = namespace(weight, mean, covariance)
    return layout.pack(xp.asarray(weight), mean, (covariance + covariance.mT) / 2)


def check_type(covariance: str, matrices: np.ndarray) -> None:
    """Refuse matrices that are not of this type of covariance."""
    sd, identity = np.sqrt(diagonal(matrices)), np.eye(matrices.shape[-1])
    nearest = {"tied": matrices[0], "diag": matrices * identity, "full": matrices}
    excess = matrices - nearest.get(covariance, matrices[:, :1, :1] * identity)
    if (np.abs(excess) > _ASYMMETRY * sd[..., None] * sd[:, None]).any():
        raise ValueError(
            f"these covariances are not {covariance!r}; use MultivariateNormal('full')"
        )


def _read_or_keep(data: object) -> object:
    """A data set as vectors, with its own copy of the values; a bad one is left for its status."""
    try:
        return as_vectors(data)
    except ValueError:
        return data


def _check(subject: str, name: str, value: Array) -> None:
    if not np.isfinite(value).all():
        raise ValueError(f"{subject} must be finite")
    if name == "weight":
        check_ranges({name: UNIT}, {name: value})
    if name == "covariance":
        with np.errstate(all="ignore"):
            sd = np.sqrt(diagonal(value))
            correlation = np.nan_to_num(value / sd[..., None] / sd[:, None], posinf=0, neginf=0)
        is_symmetric = np.abs(correlation - correlation.mT).max() < _ASYMMETRY
        if not (is_symmetric and np.linalg.eigvalsh(correlation).min() > 0):
            raise ValueError(f"{subject} must hold symmetric, positive definite matrices")
