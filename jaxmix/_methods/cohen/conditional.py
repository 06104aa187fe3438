"""Section 2.2: the best of the mixtures that have the sample's first four moments."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxmix._engine.estimator import static
from jaxmix._methods.cohen.algebra import Pair, admissible_stretch, has_curve, on_curve
from jaxmix._methods.cohen.estimator import GENERAL, CohenEstimator, Solution, two_normals
from jaxmix._methods.cohen.likelihood import END_COUNT, count_cells
from jaxmix._methods.cohen.search import along_curve, scan, score, search
from jaxmix._methods.cohen.standard import Standard, standardize
from jaxmix._methods.complete import Inputs, Shortage
from jaxmix._model.arrays import Array, namespace, portable
from jaxmix._model.constraints import Space
from jaxmix._model.sample import Sample, frequencies
from jaxmix._model.table import merge_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conditional(CohenEstimator):
    """Choose r by the likelihood, or by chi-square."""

    sheppard: bool
    by_chi2: bool = static()

    @property
    def space(self) -> Space:
        return two_normals()

    def shortages(self, sample: Sample) -> Iterator[Shortage]:
        if self.by_chi2 and sample.kind != "grouped":
            raise ValueError(
                "minimum chi-square needs bins; give Sample.grouped(edges, counts), or use "
                "conditional_ml"
            )
        yield from super().shortages(sample)
        if self.by_chi2:
            needed = self.space.size + 1  # the cells' counts sum to a known total
            message = (
                f"fewer than {needed} cells are left when the end bins are pooled to hold "
                f"{END_COUNT} observations each; use narrower bins, more data, or conditional_ml"
            )
            yield count_cells(frequencies(sample)) < needed, message

    def locate(self, data: Standard, is_merged: bool) -> Solution:
        xp, table = namespace(data.scale), data.table
        if table.exact is not None and not is_merged:
            table = table._replace(exact=merge_traced(table.exact))
        best = search(self.by_chi2, data, table)

        def equation(r: Array, data: Standard) -> Array:
            slope = jax.grad(lambda r: score(self.by_chi2, on_curve(r, data.nu), data))(r)
            return xp.where(best.on_edge, on_curve(r, data.nu).variance.prod(), slope)

        def influence(pair: Pair, data: Standard) -> Array:
            return along_curve(self.by_chi2, pair, data).influence

        case, n_params = xp.int32(GENERAL), xp.int32(self.space.size)
        return Solution(best.r, equation, on_curve, influence, best.status, case, n_params)


@portable()
def score_curve(estimator: Conditional, inputs: Inputs, r: Array) -> Array:
    """The estimator's score at each r, in the data's units; NaN for invalid data."""
    data = standardize(inputs.table, estimator.sheppard)
    xp = namespace(data.scale)
    r = xp.asarray(r, dtype=float)
    finite = xp.where(xp.isinf(r), 0.0, r).ravel() / data.scale
    values = scan(estimator.by_chi2, finite, data).reshape(r.shape)
    values = xp.where(has_curve(data.nu) & ~xp.isinf(r), values, -np.inf)
    return xp.where(inputs.valid & ~xp.isnan(r), values, np.nan)


def admissible_values(estimator: CohenEstimator, inputs: Inputs, x: Array) -> Array:
    """r in the data's units, at the logits x of the way through its admissible range."""
    data = standardize(inputs.table, estimator.sheppard)
    r = data.scale * admissible_stretch(data.nu).r(x)
    return namespace(r).where(has_curve(data.nu), r, np.nan)
