"""The methods that scikit-learn's mixtures derive from memberships and densities."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin

from jaxmix._methods.anderson.features import Features
from jaxmix._model.columns import Column


class Density(DensityMixin, BaseEstimator):
    """A subclass defines `fit`, `predict_proba`, `score_samples` and `_n_params`."""

    def fit_predict(
        self, X: Features, y: object = None, sample_weight: Column | None = None
    ) -> np.ndarray:
        """Fit, and return the likeliest component of each row."""
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Features) -> np.ndarray:
        """The likeliest component of each row."""
        return self.predict_proba(X).argmax(1)

    def score(self, X: Features, y: object = None, sample_weight: Any = None) -> float:
        """The mean log density, which cross-validation maximises."""
        scores = self.score_samples(X)
        if sample_weight is not None:  # a row of no weight may be impossible
            scores = np.where(np.asarray(sample_weight) == 0, 0.0, scores)
        return float(np.average(scores, weights=sample_weight))

    def aic(self, X: Features) -> float:
        """Akaike's information criterion on X; lower is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * self._n_params)

    def bic(self, X: Features) -> float:
        """The Bayesian information criterion on X; lower is better."""
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + np.log(scores.size) * self._n_params)
