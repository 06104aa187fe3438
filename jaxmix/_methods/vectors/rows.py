"""What fitted mixtures say of new rows. Points have a first axis of fits."""

import dataclasses

import jax
import numpy as np

from jaxmix._methods.vectors import inputs
from jaxmix._methods.vectors.layout import PUBLIC, Layout
from jaxmix._methods.vectors.likelihood import completed, memberships
from jaxmix._methods.vectors.table import Rows, Table, tabulate, trace_table
from jaxmix._model.arrays import Array, diagonal, dot, is_traced, namespace, take
from jaxmix._model.columns import any_fault
from jaxmix._model.constraints import Params
from jaxmix._model.vectors import Vectors


def checked(layout: Layout, data: Vectors) -> Vectors:
    """The data, once they have passed the rules that can be checked now."""
    inputs.check_shape(layout, data)
    if not is_traced(data):
        inputs.check(layout, jax.tree.map(np.asarray, data))
    return data


def log_density(layout: Layout, point: Array, data: Vectors) -> Array:
    """That of each row's cells, whatever its label."""
    table, places = _table(layout, dataclasses.replace(data, labels=None))
    return memberships(layout, point, table)[0][:, places]


def total(layout: Layout, point: Array, data: Vectors) -> Array:
    """The log-likelihood; NaN for traced data that are invalid."""
    xp, (table, places) = namespace(point, *jax.tree.leaves(data)), _table(layout, data)
    is_bad = any_fault(data.row_faults(layout.k)) | data.bad_cells.any()
    value = dot(memberships(layout, point, table)[0][:, places], data.frequencies)
    return xp.where(is_bad, np.nan, value)


def shares(layout: Layout, point: Array, data: Vectors) -> Array:
    """Each row's probability of each component."""
    table, places = _table(layout, data)
    return memberships(layout, point, table)[1][..., places].mT


def filled(layout: Layout, point: Array, data: Vectors) -> Array:
    """The rows, with each missing cell at its conditional mean."""
    table, places = _table(layout, data)
    return completed(layout, point, table)[..., places].mT + 0 * point[:, :1, :1]


def mean_and_covariance(layout: Layout, point: Array) -> tuple[Array, Array]:
    """Those of the whole mixture."""
    weight, mean, covariance = layout.unpack(point)
    overall = (weight[..., None] * mean).sum(1)
    apart = (mean - overall[:, None])[..., None]
    return overall, (weight[..., None, None] * (covariance + apart * apart.mT)).sum(1)


def draw(params: Params, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random rows from one mixture with whole matrices, and the component of each."""
    weight, mean, covariance = (np.asarray(params[name], float) for name in PUBLIC)
    source = rng.choice(weight.size, count, p=weight / weight.sum())
    x, sd = rng.standard_normal((count, mean.shape[-1])), np.sqrt(diagonal(covariance))
    values, axes = np.linalg.eigh(covariance / sd[..., None] / sd[:, None])
    for j, root in enumerate(sd[..., None] * axes * np.sqrt(values.clip(0))[:, None]):
        x[source == j] = mean[j] + x[source == j] @ root.T
    return x, source


def _table(layout: Layout, data: Vectors) -> tuple[Table, Array | slice]:
    """The rows in their own units as a stack of one, and the place of each."""
    xp, x = namespace(*jax.tree.leaves(data)), data.values
    is_idle = (data.frequencies == 0)[:, None] & ~xp.isfinite(x) & ~(data.incomplete & (x != x))
    rows = Rows(xp.where(is_idle, 0.0, x).T, data.frequencies, data.labels)
    if xp is not np or not len(x):
        return take(trace_table(rows, data.incomplete and bool(len(x))), None), slice(None)
    table, places = tabulate(layout, rows)
    return take(table, None), places
