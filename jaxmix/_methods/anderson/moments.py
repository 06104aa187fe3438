"""The moment estimate: the proportions that match the compound's mean to the classes' means."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._methods.anderson.algebra import rounding, solve
from jaxmix._methods.anderson.base import AndersonEstimator, Inputs
from jaxmix._methods.anderson.data import Data, check_rank
from jaxmix._methods.anderson.diagnosis import are_alike, separations
from jaxmix._methods.anderson.features import Terms
from jaxmix._methods.anderson.misfit import flag, means_disagree
from jaxmix._methods.anderson.search import discriminant
from jaxmix._methods.anderson.standardised import Design
from jaxmix._model.arrays import Array, constant, namespace
from jaxmix._model.constraints import UNIT, Block, Space
from jaxmix._model.status import Status


class Extras(NamedTuple):
    """What an estimate used, and what its checks found."""

    sizes: Array  # of each labelled sample, and last of the compound
    confused: Array  # the classes whose proportions are not identified
    no_mixture: Array | None = None  # whether the compound is no mixture of the classes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments(AndersonEstimator):
    """Least squares on the means, weighted by the inverse covariance of the features."""

    Extras = Extras

    @classmethod
    def configure(cls, data: Data) -> Self:
        """The estimator for data sets like `data`."""
        k, terms = data.n_classes, Terms.of(data.encoding)
        if terms.size < k:
            raise ValueError(
                f"the means of {terms.size - 1} features cannot determine {k} proportions; add "
                "features, or use anderson.fit"
            )
        return cls(np.uint32(data.schema), k, terms)

    @property
    def space(self) -> Space:
        return Space((Block("weight", (self.n_classes,), UNIT, simplex=True),))

    def check(self, data: Data) -> None:
        super().check(data)
        if not data.rows.weights[data.rows.labels < 0].any():
            raise ValueError("there is no compound sample; mark its rows with the label -1")
        check_rank(data, self.terms)

    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        xp, k = namespace(*inputs.rows), self.n_classes
        design = Design.of(inputs.rows, self.terms, k)
        z, labels, weights = design.rows
        sizes = design.all_sizes
        means = xp.vstack([design.means, design.compound_mean])
        weight, slope = design.unmix(solve(design.gram, (means[: k - 1] - means[k - 1]).T).T)

        # A row moves its own sample's mean; the label -1 picks the compound's entries.
        influence = (z - means[labels]) @ slope.T * (xp.append(weight, 1.0) / sizes)[labels, None]
        frozen = constant(design)
        confused = are_alike(frozen, separations(frozen))
        status = first_status(
            (~(inputs.valid & (sizes > 0).all() & frozen.has_full_rank()), Status.INVALID_DATA),
            (confused.any(), Status.NOT_IDENTIFIED),
            (~(weight.min() > -rounding()), Status.NO_SOLUTION),
            (weight.min() < rounding(), Status.BOUNDARY),
        )
        weight = xp.clip(weight, 0.0, 1.0)
        params, cov = {"weight": weight / weight.sum()}, (influence.T * weights) @ influence
        guess = constant(params["weight"]), discriminant(frozen, 0.0)
        no_mixture = means_disagree(frozen, self.terms.size - 1, *guess)
        extras = Extras(sizes, confused, no_mixture)
        estimate = report(self.space, params, cov, 0 * sizes[0], status, sizes.sum(), extras=extras)
        estimate = estimate._replace(loglik=np.nan * estimate.loglik)  # no likelihood is estimated
        return flag(estimate, no_mixture)
