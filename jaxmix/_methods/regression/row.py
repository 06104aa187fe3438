"""The mixture that a regression gives to one row of covariates."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxmix._engine.estimator import Estimate, Group, Profiled, static
from jaxmix._engine.likelihood import Surface
from jaxmix._engine.route import Demand
from jaxmix._methods.base import SampleEstimator
from jaxmix._methods.regression.chart import free_coefficients
from jaxmix._methods.regression.estimator import Regression
from jaxmix._methods.regression.inputs import Inputs
from jaxmix._methods.regression.layout import Layout
from jaxmix._methods.regression.verdict import Extras
from jaxmix._model.arrays import Array, diagonal, is_traced, namespace
from jaxmix._model.constraints import Block, Params, Space
from jaxmix._model.families.base import Family
from jaxmix._model.families.counts import Binomial
from jaxmix._model.families.mixed import Mixed
from jaxmix._model.families.settings import sealed
from jaxmix._model.labels import Labelling
from jaxmix._model.sample import Observations, Sample
from jaxmix._model.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AtRow(SampleEstimator[Inputs], Profiled[Sample, Inputs]):
    """A regression whose estimates are reported as the parameters of one row, or of several."""

    regression: Regression
    row: Array  # of the design, with the settings after it
    layout: Layout = static()  # of the row's mixture

    Extras = Extras

    @classmethod
    def of(cls, regression: Regression, columns: dict[str, Array]) -> Self:
        """For the encoded `columns` of some rows."""
        whole, xp = regression.layout, namespace(*columns.values())
        values = [columns[name] for name in (*whole.columns[1:], *whole.settings)]
        row = xp.stack([xp.ones(np.shape(values[0])), *values], -1)
        family = _with_known_trials(whole, {name: columns[name] for name in whole.settings})
        layout, free, blocks = (
            Layout(family, whole.k, whole.has_point_mass),
            free_coefficients(whole)[0],
            [],
        )
        for name, parameter in whole.parameters.items():
            if not parameter.is_predicted:
                blocks.append(whole.space[name])
                continue
            is_weight, varies = name == "weight", parameter.part(free).any(-1)
            held = np.flatnonzero(~varies & (not (is_weight and varies.any()))).tolist()
            low, high = parameter.bounds[0] if is_weight else family.constraints[name]
            blocks.append(
                Block(name, varies.shape, (float(low), float(high)), is_weight, held=(*held,))
            )
        for name, sources in _settings(layout).items():
            blocks.append(Block(name, (len(sources),), held=tuple(range(len(sources)))))
        return cls(regression, row, dataclasses.replace(layout, space=Space(tuple(blocks))))

    @property
    def space(self) -> Space:
        return self.layout.space

    @property
    def family(self) -> Family:  # type: ignore[override]
        """That of the row."""
        return self.layout.family

    @property
    def labelling(self) -> Labelling:
        return self.regression.labelling

    def convert(self, data: Observations) -> Sample:
        return self.regression.convert(data)

    def advice(self, status: Status) -> str:
        return self.regression.advice(status)

    def prepare(self, data: Sample) -> Inputs:
        return self.regression.prepare(data)

    def prepare_many(self, datasets: Sequence[Any]) -> Iterator[Group]:
        return self.regression.prepare_many(datasets)

    def solve_many(self, inputs: Inputs, demand: Demand) -> Estimate:
        return self.reported(self.regression.solve_many(inputs, demand))

    def surface(self, inputs: Inputs, estimates: Estimate) -> Surface:
        return self.regression.surface(inputs, estimates, (self.row, self.layout))

    def influence(self, estimate: Estimate, data: Sample) -> Array:
        return self.regression.influence(estimate, data, (self.row, self.layout))

    def simulate(
        self, estimate: Estimate, data: Sample, rng: np.random.Generator
    ) -> Iterator[Sample]:
        return self.regression.simulate(estimate, data, rng)

    def reported(self, estimate: Estimate) -> Estimate:
        """The regression's estimate by the delta method. Several rows add a last leading axis."""
        whole, row, xp = self.regression.layout, self.row, namespace(self.row, estimate.cov)
        if row.ndim > 1:
            fits = np.ndim(estimate.status)
            estimate = jax.tree.map(lambda a: _repeated(a, fits, len(row)), estimate)
        leading, size = np.shape(estimate.status), estimate.cov.shape[-1]
        row, unit = (
            xp.broadcast_to(row, (*leading, row.shape[-1])),
            whole.space.unflatten(np.eye(size)),
        )
        # Only the parameters with predictors are read from these two.
        params = self.layout.params(whole.at(whole.coefficients(estimate.params), row))
        pull = whole.flat(
            [np.stack([unit[key] for key in p.keys], -1) for p in whole.parameters.values()]
        )
        slopes = self.layout.slopes(params, whole.at(pull, row[..., None, :]))
        for name in set(params) & set(estimate.params):
            params[name], slopes[name] = (
                estimate.params[name],
                unit[name] + xp.zeros((*leading, 1, 1)),
            )
        for name, sources in _settings(self.layout).items():
            params[name] = row[
                ..., len(whole.columns) + np.array(list(map(whole.settings.index, sources)))
            ]
            slopes[name] = xp.zeros((*leading, size, len(sources)))
        jacobian = self.space.flatten(slopes).mT
        lost = ((jacobian != 0) & xp.isnan(diagonal(estimate.cov))[..., None, :]).any(-1)
        cov = jacobian @ xp.nan_to_num(estimate.cov) @ jacobian.mT
        is_known = (variance := diagonal(cov)) <= 0
        stderr = xp.where(
            lost, np.nan, xp.where(is_known, 0.0, xp.sqrt(xp.where(is_known, 1.0, variance)))
        )
        cov = xp.where(lost[..., None] | lost[..., None, :], np.nan, cov)
        return estimate._replace(params=params, stderr=self.space.unflatten(stderr), cov=cov)


def _repeated(leaf: Array, axis: int, count: int) -> Array:
    xp, shape = namespace(leaf), np.shape(leaf)
    return xp.broadcast_to(xp.expand_dims(leaf, axis), (*shape[:axis], count, *shape[axis:]))


def _settings(layout: Layout) -> dict[str, list[str]]:
    """For each setting that is still read from a covariate, its column in each component."""
    members = sorted(((j, m) for m, places in layout.groups for j in places), key=lambda e: e[0])
    found: dict[str, list[str]] = {}
    for name, column in (pair for _, member in members for pair in member._by_row):
        found.setdefault(name, []).append(column)
    return found


def _with_known_trials(layout: Layout, settings: Params) -> Family:
    """The family, with plain binomials if all the rows have one number of trials."""
    for name, n in settings.items():
        if not is_traced(n) and ((n < 0) | (n % 1 != 0)).any():
            raise ValueError(f"{name!r} is {n}, but trials are whole numbers")
    if (
        not settings
        or is_traced(settings)
        or any(np.ptp(n) or not n.all() for n in settings.values())
    ):
        return layout.family

    def plain(member: Family) -> Family:
        return Binomial(int(settings[member._by_row[0][1]].max())) if member._by_row else member

    family = layout.family
    return sealed(
        Mixed(list(map(plain, family.members))) if isinstance(family, Mixed) else plain(family)
    )
