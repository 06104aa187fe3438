"""The moment estimate: the proportions that match the compound's mean to the classes' means."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import Estimate, report
from jaxmix._methods.anderson.base import AndersonEstimator, Inputs
from jaxmix._methods.anderson.data import Data, check_rank
from jaxmix._methods.anderson.design import Design
from jaxmix._methods.anderson.diagnosis import are_alike, separations
from jaxmix._methods.anderson.features import Terms
from jaxmix._methods.anderson.misfit import flag, means_disagree
from jaxmix._methods.anderson.search import discriminant
from jaxmix._model.arrays import compiled
from jaxmix._model.constraints import UNIT, Block, Space
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Moments(AndersonEstimator):
    """Least squares on the means, weighted by the inverse covariance of the features."""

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

    @compiled(2)
    def solve(self, inputs: Inputs, differentiable: bool) -> Estimate:
        k = self.n_classes
        design = Design.of(inputs.rows, self.terms, k)
        z, labels, weights = design.rows
        sizes = jnp.append(design.sizes, design.n_compound)
        means = jnp.vstack([design.means, design.compound_mean])
        weight, slope = design.unmix(
            jnp.linalg.solve(design.gram, (means[: k - 1] - means[k - 1]).T).T
        )

        # A row moves its own sample's mean; the label -1 picks the compound's entries.
        influence = (z - means[labels]) @ slope.T * (jnp.append(weight, 1.0) / sizes)[labels, None]
        frozen = lax.stop_gradient(design)
        confused = are_alike(frozen, separations(frozen))
        slack = 100 * epsilon()
        status = first_status(
            (~(inputs.valid & (sizes > 0).all() & frozen.has_full_rank()), Status.INVALID_DATA),
            (confused.any(), Status.NOT_IDENTIFIED),
            (~(weight.min() > -slack), Status.NO_SOLUTION),
            (weight.min() < slack, Status.BOUNDARY),
        )
        weight = jnp.clip(weight, 0.0, 1.0)
        params, cov = {"weight": weight / weight.sum()}, (influence.T * weights) @ influence
        guess = lax.stop_gradient(params["weight"]), discriminant(frozen, jnp.zeros(()))
        no_mixture = means_disagree(frozen, self.terms.size - 1, *guess)
        extras = {"sizes": sizes, "confused": confused, "no_mixture": no_mixture}
        estimate = report(self.space, params, cov, 0 * sizes[0], status, sizes.sum(), extras=extras)
        estimate = estimate._replace(loglik=jnp.nan * estimate.loglik)  # no likelihood is estimated
        return flag(estimate, no_mixture)
