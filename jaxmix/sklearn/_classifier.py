"""Anderson's logistic compound as a semi-supervised scikit-learn classifier."""

import dataclasses
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from jaxmix._front.anderson_fit import AndersonFit
from jaxmix._methods.anderson.data import check_proportions, read
from jaxmix._methods.anderson.estimator import Logistic
from jaxmix._methods.anderson.features import Features
from jaxmix._model.columns import Column, is_missing, unmasked


class AndersonClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression that learns from unlabelled rows and estimates their proportions.

    The label -1 marks an unlabelled row, as in `sklearn.semi_supervised`. Those rows may hold the
    classes in other proportions than the labelled ones, and predictions are made for them.

    Args:
        penalty: The ridge on standardised slopes, like 1 / C in `LogisticRegression`, or "cv".
        quadratic: None, "full" or "rank_one", as in `jaxmix.anderson.fit`.
        prior: The classes' proportions where predictions are made; None uses `proportions_`.
        solver: "newton" or "lbfgs".

    Attributes:
        classes_: The classes, without the mark for unlabelled rows.
        proportions_: Their estimated proportions among the unlabelled rows, or their shares of
            the labelled rows if there are no others.
        coef_: The slopes of each class's log ratio to the last class, with a row for all but that.
        intercept_: The constants of those log ratios.
        result_: The `jaxmix.anderson.AndersonFit`, with its errors, intervals, status and plot.
    """

    def __init__(
        self,
        penalty: float | str = 1.0,
        *,
        quadratic: str | None = None,
        prior: Column | None = None,
        solver: str = "newton",
    ) -> None:
        self.penalty = penalty
        self.quadratic = quadratic
        self.prior = prior
        self.solver = solver

    def fit(self, X: Features, y: Any, sample_weight: Column | None = None) -> Self:
        """Fit to labelled and unlabelled rows. `sample_weight` holds frequencies."""
        X, y = validate_data(self, unmasked(X), unmasked(y))
        known = _is_labelled(y)
        check_classification_targets(np.array(y[known].tolist()))
        self.classes_, codes = np.unique(y[known], return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(
                f"the labelled rows hold {len(self.classes_)} class(es); give at least two classes "
                "besides -1, which marks unlabelled rows"
            )
        labels = np.full(len(y), -1)
        labels[known] = codes
        if self.prior is not None:
            check_proportions(self.prior, len(self.classes_), "prior")
        data = read(X, labels, sample_weight)
        names = tuple(getattr(self, "feature_names_in_", ())) or None
        classes, encoding = tuple(map(str, self.classes_)), data.encoding._replace(names=names)
        data = dataclasses.replace(data, classes=classes, encoding=encoding)
        estimator = Logistic.configure(
            data, penalty=self.penalty, quadratic=self.quadratic, solver=self.solver
        )
        self.result_ = AndersonFit._of(estimator, data)
        params = self.result_.params
        self.proportions_, self.coef_ = params["weight"], params["coef"]
        self.intercept_ = params["intercept"]
        return self

    def predict_proba(self, X: Features) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        check_is_fitted(self)
        X = validate_data(self, unmasked(X), reset=False)
        return np.asarray(self.result_.predict_proba(X, prior=self.prior))

    def predict(self, X: Features) -> np.ndarray:
        """The most probable class of each row."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def score(self, X: Features, y: Any, sample_weight: Column | None = None) -> float:
        """The accuracy on the labelled rows, so that cross-validation can take the others too."""
        y = column_or_1d(y)
        known = _is_labelled(y)
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        truth, predicted = y[known].tolist(), self.predict(X)[known].tolist()
        return accuracy_score(truth, predicted, sample_weight=weights)


def _is_labelled(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind not in "OU":
        return y != -1
    # NumPy turns -1 into text when it stands in a list of names.
    return np.array([not (is_missing(label) or label in (-1, "-1")) for label in y.tolist()])
