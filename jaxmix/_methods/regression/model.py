"""The log-likelihoods of stacked regressions, as the engine climbs them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmix._engine.climb import Objective
from jaxmix._engine.estimator import static
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Local
from jaxmix._engine.route import Route
from jaxmix._methods.mixture.likelihood import BLOCK, COLLAPSED
from jaxmix._methods.regression.chart import Chart, coordinates_of
from jaxmix._methods.regression.layout import Layout, estimated
from jaxmix._methods.regression.likelihood import log_weights, rows_pass, table_loglik
from jaxmix._model.arrays import Array, dot, namespace, take
from jaxmix._model.kernels import STRIP
from jaxmix._model.table import Rows, Table

_PRODUCTS_AN_EVALUATION = 16  # of slots or of columns, that cost as much as one density


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Stacked tables, with the chart of their designs' coefficients."""

    chart: Chart
    table: Table
    penalty: Array | None  # its strength
    reach: int = static()

    @property
    def layout(self) -> Layout:
        """The model's structure."""
        return self.chart.layout

    @property
    def evaluations(self) -> int:
        """The work of one pass for one data set."""
        return self.table.width * work_of_a_row(self.layout)

    def value(self, x: Array) -> Array:
        """The log-likelihood, with any penalty."""
        value = table_loglik(self.layout, self.chart.coefficients(x), self.table, self.reach)
        return value if self.penalty is None else value + self.penalty * self.prior(x).value

    def local(self, x: Array) -> Local:
        """`value` with its derivatives."""
        parts = [local_of_rows(self.reach, rows, self.chart, x) for rows, _ in self.table.signed]
        return self._joined(x, parts)

    def prior(self, x: Array) -> Local:
        """The penalty of a plain mixture, on the weights and spreads at the mean covariates."""
        layout, flat = self.layout, self.chart.coefficients(x)
        xp, (slot, column, _) = namespace(flat), layout.places
        at_centre = ((column == 0) & (slot == np.arange(slot[-1] + 1)[:, None])).astype(flat.dtype)
        on_weights, centring = at_centre[: layout.n_weights], 0 * at_centre
        for slots in spread_slots(layout):
            centring[slots] = at_centre[slots] - at_centre[slots].mean(0)
        centre = np.eye(len(layout.columns), 1, dtype=flat.dtype)[None]
        logs, deviations = log_weights(layout, flat, centre)[..., 0], flat @ centring.T
        weight, k = xp.exp(logs), layout.n_weights
        bend = k * weight[:, None] * (np.eye(k, dtype=flat.dtype) - weight[..., None])
        information = on_weights.T @ bend @ on_weights + 4 * centring.T @ centring
        gradient = (1 - k * weight) @ on_weights - 4 * deviations @ centring
        value = logs.sum(-1) - 2 * dot(deviations, deviations)
        return self.chart.pull_back(flat, Local(value, gradient, information, information))

    def objective(self, route: Route) -> Objective:
        """The model for `climb` by `route`."""
        model = self._trimmed() if route.device is None else self
        return Objective(Partial(_local, route.place(model)), model.evaluations, self._limits)

    def objective_in_blocks(self, route: Route) -> Objective:
        """The same for long tables: NumPy takes the steps, and `route` the blocks of each pass."""
        short = dataclasses.replace(self, table=jax.tree.map(lambda a: a[..., :0], self.table))
        route, count = route._replace(sets=BLOCK), len(self.chart.origin)
        parts = [jax.tree.map(_in_blocks, rows) for rows, _ in self.table.signed]

        def local(x: Array, owner: Array) -> Local:
            model, totals = take(short, owner), []
            for blocks in parts:
                each, width = len(blocks.lower) // count, blocks.lower.shape[-1]
                lanes = np.repeat(np.arange(len(x)), each)
                jobs = (
                    (owner[:, None] * each + np.arange(each)).ravel(),
                    *take((model.chart, x), lanes),
                )
                work = width * work_of_a_row(self.layout)
                found = side_by_side(_block_pass(self.reach), blocks, jobs, route, work)
                totals.append(Local(*(a.reshape(len(x), each, *a.shape[1:]).sum(1) for a in found)))
            return model._joined(x, totals)

        return Objective(local, self.evaluations, self._limits)

    @property
    def spreads(self) -> np.ndarray:
        """Which coordinates could shrink a component onto some exact values."""
        slots = [s for own in spread_slots(self.layout) for s in own if self.table.exact]
        return coordinates_of(self.layout, np.isin(self.layout.places[0], slots))

    @property
    def _limits(self) -> np.ndarray:
        return np.where(self.spreads, COLLAPSED, np.inf)

    def _joined(self, x: Array, parts: list[Local]) -> Local:
        total = parts[0]
        for part, (_, sign) in zip(parts[1:], self.table.signed[1:], strict=True):
            total = total.plus(part, sign)
        return total if self.penalty is None else total.plus(self.prior(x), self.penalty[0])

    def _trimmed(self) -> Self:
        """Without the padding that only a compiled program needs."""

        def trim(rows: Rows) -> Rows:
            used = np.flatnonzero(rows.weights.any(0)).max(initial=0)
            return jax.tree.map(lambda a: a[..., : (used // STRIP + 1) * STRIP], rows)

        if namespace(*jax.tree.leaves(self)) is not np:
            return self
        return dataclasses.replace(self, table=Table(*(rows and trim(rows) for rows in self.table)))


def spread_slots(layout: Layout) -> list[np.ndarray]:
    """For each family whose components could shrink onto a point, the slots that would do it."""
    groups = [(estimated(member), at) for member, at in layout.groups if not member.discrete]
    return [layout.slots_of(names[-1], at) for names, at in groups if names[1:]]


def work_of_a_row(layout: Layout) -> int:
    """In evaluations of one component."""
    slots, columns = int(layout.places[0, -1]) + 1, len(layout.columns)
    return layout.n_weights + (slots * (slots + 7) + columns**2) // (2 * _PRODUCTS_AN_EVALUATION)


def _local(model: Model, x: Array, owner: Array) -> Local:
    return take(model, owner).local(x)


def local_of_rows(reach: int, rows: Rows, chart: Chart, x: Array) -> Local:
    """The log-likelihood of one part of a table."""
    flat = chart.coefficients(x)
    return chart.pull_back(flat, rows_pass(chart.layout, flat, rows, reach))


@functools.cache
def _block_pass(reach: int) -> Callable[[Rows, Chart, Array], Local]:
    """One function for each reach, so that its compiled programs are found again."""
    return functools.partial(local_of_rows, reach)


def _in_blocks(column: np.ndarray) -> np.ndarray:
    width = min(BLOCK, column.shape[-1])
    blocks = np.moveaxis(column.reshape(*column.shape[:-1], -1, width), -2, 1)
    return blocks.reshape(-1, *blocks.shape[2:])
