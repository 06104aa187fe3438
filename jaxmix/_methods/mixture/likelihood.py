"""The mixture log-likelihood of stacked data sets, as the engine climbs it."""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmix._engine.climb import Objective
from jaxmix._engine.estimator import static
from jaxmix._engine.lanes import side_by_side
from jaxmix._engine.newton import Local
from jaxmix._engine.route import Route
from jaxmix._methods.evidence import collapsible
from jaxmix._methods.mixture import sufficient
from jaxmix._methods.mixture.chart import Chart
from jaxmix._methods.mixture.curvature import rows_pass
from jaxmix._methods.mixture.penalty import log_prior
from jaxmix._model.arrays import Array, namespace, take
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import table_loglik
from jaxmix._model.families.base import Family, spread_of
from jaxmix._model.kernels import STRIP
from jaxmix._model.table import Rows, Table

BLOCK = 2048  # rows of a long table that one lane takes at a time: few enough to stay in cache
COLLAPSED = 22.0  # a spread this many e-folds from the data's own has shrunk to a point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Stacked tables, with the charts in which their log-likelihoods are maximised."""

    chart: Chart
    table: Table
    penalty: Array | None  # its strength
    reach: int = static()
    is_quick: bool = static(False)  # whether passes may go by moments, in JAX

    @property
    def evaluations(self) -> int:
        """The work of one pass for one data set."""
        return self.table.width * self.chart.space["weight"].shape[0]

    @property
    def spreads(self) -> np.ndarray:
        """Which coordinates are spreads that could collapse."""
        family, space = self.chart.family, self.chart.space
        possible = self.table.exact is not None and collapsible(family, space).any()
        marks = [np.full(b.size, b.name == spread_of(family)) for b in space.blocks]
        return np.concatenate(marks) & possible

    def value(self, x: Array) -> Array:
        """The log-likelihood, with any penalty."""
        family, params = self.chart.family, self.chart.constrain(x)
        value = table_loglik(family, params, self.table, self.reach)
        if self.penalty is None:
            return value
        return value + self.penalty * log_prior(family, self.chart.space, params).value

    def local(self, x: Array) -> Local:
        """`value` with its derivatives."""
        params = self.chart.constrain(x)
        parts = [
            _rows_local(self.chart.family, self.reach, self.is_quick, rows, params)
            for rows, _ in self.table.signed
        ]
        return self.joined(params, parts)

    def joined(self, params: Params, parts: list[Local]) -> Local:
        """`local`, from a pass over each part of the table."""
        total = parts[0]
        for part, (_, sign) in zip(parts[1:], self.table.signed[1:], strict=True):
            total = total.plus(part, sign)
        if self.penalty is not None:
            prior = log_prior(self.chart.family, self.chart.space, params)
            total = total.plus(prior, self.penalty[0])
        return self.chart.pull_back(params, total)

    def objective(self, route: Route) -> Objective:
        """The model for `climb` by `route`."""
        model = (
            self._trimmed() if route.device is None else dataclasses.replace(self, is_quick=True)
        )
        limits = np.where(self.spreads, COLLAPSED, np.inf)
        return Objective(Partial(_local, route.place(model)), model.evaluations, limits)

    def objective_in_blocks(self, route: Route) -> Objective:
        """The same for long tables: NumPy takes the steps, and `route` the blocks of each pass."""
        family, k = self.chart.family, self.chart.space["weight"].shape[0]
        function = _block_pass(family, self.reach, route.device is not None)
        short = dataclasses.replace(self, table=jax.tree.map(lambda a: a[:, :0], self.table))
        route = route._replace(sets=BLOCK)  # as many lanes as suit the device, for any length
        parts = [_in_blocks(rows) for rows, _ in self.table.signed]

        def local(x: Array, owner: Array) -> Local:
            model = take(short, owner)
            params, totals = model.chart.constrain(x), []
            for blocks in parts:
                each, width = len(blocks.lower) // len(self.chart.unit), blocks.lower.shape[-1]
                places = (owner[:, None] * each + np.arange(each)).ravel()
                jobs = places, take(params, np.repeat(np.arange(len(x)), each))
                found = side_by_side(function, blocks, jobs, route, k * width)
                totals.append(Local(*(a.reshape(len(x), each, *a.shape[1:]).sum(1) for a in found)))
            return model.joined(params, totals)

        return Objective(local, self.evaluations)

    def _trimmed(self) -> Self:
        """Without the padding that only a compiled program needs."""

        def trim(rows: Rows) -> Rows:
            used = np.flatnonzero(rows.weights.any(0)).max(initial=0)
            return jax.tree.map(lambda a: a[:, : (used // STRIP + 1) * STRIP], rows)

        if namespace(self.chart.unit) is jnp:
            return self
        return dataclasses.replace(self, table=Table(*(rows and trim(rows) for rows in self.table)))


def _local(model: Model, x: Array, owner: Array) -> Local:
    return take(model, owner).local(x)


def _rows_local(family: Family, reach: int, is_quick: bool, rows: Rows, params: Params) -> Local:
    if is_quick and sufficient.applies(family, params["weight"].shape[-1], rows):
        return sufficient.moments_pass(family, params, rows)
    return rows_pass(family, params, rows, reach)


@functools.lru_cache(maxsize=64)
def _block_pass(family: Family, reach: int, is_quick: bool) -> functools.partial[Local]:
    """One function for each family, so that its compiled program is found again."""
    return functools.partial(_rows_local, family, reach, is_quick)


def _in_blocks(rows: Rows) -> Rows:
    return jax.tree.map(lambda a: a.reshape(-1, min(BLOCK, a.shape[-1])), rows)
