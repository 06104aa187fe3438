"""A stand-in for scikit-learn's `GaussianMixture`."""

import dataclasses
import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmix._front.vector_fit import VectorFit
from jaxmix._methods.anderson.features import Features
from jaxmix._methods.vectors import rows
from jaxmix._methods.vectors.inputs import NoMaximum
from jaxmix._methods.vectors.likelihood import inverse_root
from jaxmix._methods.vectors.options import configure
from jaxmix._model.arrays import diagonal
from jaxmix._model.columns import Column, whole_number
from jaxmix._model.notices import warn
from jaxmix._model.status import FitWarning, Status
from jaxmix._model.vectors import MultivariateNormal, Vectors, read_vectors


class GaussianMixture(DensityMixin, BaseEstimator):
    """scikit-learn's `GaussianMixture`, with a global search, standard errors and `sample_weight`.

    Args:
        n_components: How many components to fit.
        covariance_type: "full", "tied", "diag" or "spherical".
        reg_covar: Used only if the likelihood has no maximum, and then with a warning. It is a
            share of each column's variance, so that it has no units.
        n_init: The least number of starts; the search makes more while it is in doubt.
        weights_init: A start, like `means_init` and `precisions_init`. Components keep its order.
        random_state: Seeds `sample`. The fit itself is deterministic.
        warm_start: Start each fit from the one before.
        tol: Ignored, like `max_iter`, `init_params`, `verbose` and `verbose_interval`.

    Attributes:
        result_: The jaxmix fit, with its errors, intervals, status and plot. The other attributes
            are scikit-learn's, except that `n_iter_` counts starts.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float = 1e-3,
        reg_covar: float = 1e-6,
        max_iter: int = 100,
        n_init: int = 1,
        init_params: str = "kmeans",
        weights_init: Column | None = None,
        means_init: Column | None = None,
        precisions_init: Column | None = None,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval

    def fit(self, X: Features, y: object = None, sample_weight: Column | None = None) -> Self:
        """Fit by maximum likelihood. `y` is ignored, and `sample_weight` holds frequencies."""
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        if sample_weight is not None:
            sample_weight = check_array(sample_weight, ensure_2d=False, input_name="sample_weight")
            if not np.asarray(sample_weight).any():
                raise ValueError("every sample_weight is zero; give some row a positive weight")
        names = tuple(getattr(self, "feature_names_in_", ())) or None
        data = dataclasses.replace(read_vectors(X, sample_weight), columns=names)
        self.result_ = fit = self._solve(data)
        params = {name: np.array(value) for name, value in fit.params.items()}
        roots = inverse_root(params["covariance"]).mT
        self.weights_, self.means_ = params["weight"], params["mean"]
        self.covariances_ = self._in_its_shape(params["covariance"])
        self.precisions_cholesky_ = self._in_its_shape(roots)
        self.precisions_ = self._in_its_shape(roots @ roots.mT)
        self.converged_, self.n_iter_ = bool(fit.converged), int(fit.n_starts)
        self.lower_bound_ = float(fit.loglik / fit.n_obs)
        self.lower_bounds_ = [self.lower_bound_]
        return self

    def fit_predict(
        self, X: Features, y: object = None, sample_weight: Column | None = None
    ) -> np.ndarray:
        """Fit, and return the likeliest component of each row."""
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Features) -> np.ndarray:
        """The likeliest component of each row."""
        return self.predict_proba(X).argmax(1)

    def predict_proba(self, X: Features) -> np.ndarray:
        """The probability of each component for each row."""
        values = self._values(X)
        return np.asarray(self.result_.predict_proba(values))

    def score_samples(self, X: Features) -> np.ndarray:
        """The log density of each row."""
        values = self._values(X)
        return np.asarray(self.result_.logpdf(values))

    def score(self, X: Features, y: object = None, sample_weight: Any = None) -> float:
        """The mean log density, which cross-validation maximises."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def aic(self, X: Features) -> float:
        """Akaike's information criterion on X; lower is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * self.result_.n_params)

    def bic(self, X: Features) -> float:
        """The Bayesian information criterion on X; lower is better."""
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + np.log(scores.size) * self.result_.n_params)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random rows, in the order of their components, and the component of each."""
        check_is_fitted(self)
        size = whole_number("n_samples", n_samples, 1, 10**8)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        x, source = rows.draw(self.result_.params, size, rng)
        return x[np.argsort(source, stable=True)], np.sort(source)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _solve(self, data: Vectors) -> VectorFit:
        """The maximum-likelihood fit, or failing that the one with `reg_covar`."""
        family, d = MultivariateNormal(self.covariance_type), data.values.shape[1]
        least, init = whole_number("n_init", self.n_init, 1, 10**6), self._init(d)
        estimator = configure(family, self.n_components, data, init=init)
        estimator = dataclasses.replace(estimator, ordered=np.array(not init))
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                fit = VectorFit._of(estimator, data)
                if fit.n_starts < least:
                    fit = VectorFit._of(
                        dataclasses.replace(estimator, n_init=np.array(least)), data
                    )
            trouble = f"{fit.status.name}: {estimator.advice(fit.status)}"
            is_unbounded = fit.status == Status.UNBOUNDED
        except NoMaximum as error:
            if not self.reg_covar > 0:
                raise
            trouble, is_unbounded = f"{str(error).partition(';')[0]}.", True
        if is_unbounded and self.reg_covar > 0:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                fit = VectorFit._of(
                    dataclasses.replace(estimator, ridge=float(self.reg_covar)), data
                )
            trouble = f"reg_covar is used, and there are no standard errors, since {trouble}"
        if fit.status:
            warn(trouble)
        return fit

    def _init(self, d: int) -> dict[str, Any]:
        if self.warm_start and hasattr(self, "result_"):
            return self.result_.params
        init: dict[str, Any] = {"weight": self.weights_init, "mean": self.means_init}
        if self.precisions_init is not None:
            given, k = np.asarray(self.precisions_init, float), self.n_components
            shapes = {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}
            if given.shape != (shape := shapes[self.covariance_type]):
                raise ValueError(f"precisions_init has shape {given.shape}; it must be {shape}")
            if self.covariance_type in ("diag", "spherical"):
                given = given.reshape(k, -1, 1) * np.eye(d)
            init["covariance"] = np.linalg.inv(np.broadcast_to(given, (k, d, d)))
        return {name: value for name, value in init.items() if value is not None}

    def _in_its_shape(self, matrices: Any) -> np.ndarray:
        own = np.array(diagonal(matrices))
        shapes = {"full": matrices, "tied": matrices[0], "diag": own, "spherical": own[:, 0]}
        return shapes[self.covariance_type]

    def _values(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)
