"""Sandwich covariance, from the derivative of a fit with respect to each row's weight."""

import numpy as np

from jaxmix._engine.estimator import DataT, Estimate, InputsT, Resampled, is_solved
from jaxmix._engine.route import host


def robust(estimator: Resampled[DataT, InputsT], estimate: Estimate, data: DataT) -> Estimate:
    """The estimate with the infinitesimal jackknife's covariance; NaN errors stay NaN."""
    if not is_solved(estimate.status):
        return estimate
    weights, strata = np.asarray(estimator.frequencies(data), float), estimator.strata(data)
    with host():
        influence = np.where(weights > 0, estimator.influence(estimate, data), 0.0)
    for sample in np.unique(strata[weights > 0]):  # the design fixes the size of each sample
        rows = strata == sample
        influence[:, rows] -= np.average(influence[:, rows], axis=1, weights=weights[rows])[:, None]
    cov = np.where(np.isnan(estimate.cov), np.nan, (influence * weights) @ influence.T)
    return estimate._replace(cov=cov, stderr=estimator.space.unflatten(np.sqrt(np.diag(cov))))
