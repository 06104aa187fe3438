"""A stand-in for scikit-learn's `GaussianMixture`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.cluster import KMeans
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmix._engine.boundary import evaluate
from jaxmix._front.vector_fit import VectorFit
from jaxmix._methods.anderson.features import Features
from jaxmix._methods.evidence import FAR_BEYOND_CHANCE, SMALL_GROUP
from jaxmix._methods.vectors import rows
from jaxmix._methods.vectors.estimator import Multivariate
from jaxmix._methods.vectors.inputs import NoMaximum
from jaxmix._methods.vectors.layout import Layout
from jaxmix._methods.vectors.likelihood import inverse_root
from jaxmix._methods.vectors.options import configure
from jaxmix._methods.vectors.starts import moments
from jaxmix._model.arrays import diagonal, take
from jaxmix._model.columns import Column, whole_number
from jaxmix._model.notices import warn
from jaxmix._model.status import FitWarning, Status
from jaxmix._model.vectors import MultivariateNormal, Vectors, read_vectors
from jaxmix.sklearn._density import Density

_USUAL_RIDGE = 1e-6  # scikit-learn's default, which is there only to keep its arithmetic alive
_RIDGE_USED = "reg_covar is used, from one start and with no standard errors, since"


class GaussianMixture(Density):
    """scikit-learn's `GaussianMixture`, with a global search, standard errors and `sample_weight`.

    Args:
        n_components: How many components to fit.
        covariance_type: "full", "tied", "diag" or "spherical".
        reg_covar: A share of each column's variance, added to every component's. The default is
            used only if the likelihood has no maximum, and then with a warning. A fit that uses it
            climbs from k-means alone, and has no standard errors.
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
        reg_covar: float = _USUAL_RIDGE,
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

    def predict_proba(self, X: Features) -> np.ndarray:
        """The probability of each component for each row."""
        return self._by_row(rows.shares, X)

    def score_samples(self, X: Features) -> np.ndarray:
        """The log density of each row."""
        return self._by_row(rows.log_density, X)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random rows, in the order of their components, and the component of each."""
        layout, point = self._mixture()
        size = whole_number("n_samples", n_samples, 1, 10**8)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        x, source = rows.draw(layout.public(layout.named(point)), size, rng)
        return x[np.argsort(source, stable=True)], np.sort(source)

    @property
    def _n_params(self) -> int:
        return self._mixture()[0].n_params

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "means_")

    def _solve(self, data: Vectors) -> VectorFit:
        """The maximum-likelihood fit, or else the one with `reg_covar`."""
        family, d = MultivariateNormal(self.covariance_type), data.values.shape[1]
        least, init = whole_number("n_init", self.n_init, 1, 10**6), self._init(d)
        estimator = configure(family, self.n_components, data, init=init)
        estimator = dataclasses.replace(estimator, ordered=np.array(not init))
        if self.reg_covar > _USUAL_RIDGE:
            return _with_any_warning(_with_ridge(estimator, data, self.reg_covar))
        try:
            fit = _quietly(estimator, data)
            if fit.n_starts < least:
                fit = _quietly(dataclasses.replace(estimator, n_init=np.array(least)), data)
            if flat := self._flat_rival(estimator, data, fit):
                warn(f"{_RIDGE_USED} a cluster is flat, as when a column is constant within it.")
                return _with_any_warning(flat)
            if fit.status != Status.UNBOUNDED or not self.reg_covar > 0:
                if fit.status:
                    warn(f"{fit.status.name}: {estimator.advice(fit.status)}")
                return fit
            trouble = "a cluster collapses onto a few rows, a plane or tied values."
        except NoMaximum as error:
            if not self.reg_covar > 0:
                raise
            trouble = f"{str(error).partition(';')[0]}."
        warn(f"{_RIDGE_USED} {trouble}")
        return _with_any_warning(_with_ridge(estimator, data, self.reg_covar))

    def _flat_rival(
        self, estimator: Multivariate, data: Vectors, fit: VectorFit
    ) -> VectorFit | None:
        """The ridge fit, if a spike that the search passed over is one of k-means' clusters."""
        if not (self.reg_covar > 0 and fit._extras.spike_lead > FAR_BEYOND_CHANCE):
            return None
        rival = _with_ridge(estimator, data, self.reg_covar)
        is_large = rival.params["weight"].min() * rival.n_obs > SMALL_GROUP
        return rival if is_large and rival.loglik > fit.loglik + FAR_BEYOND_CHANCE else None

    def _init(self, d: int) -> dict[str, Any]:
        if self.warm_start and hasattr(self, "result_"):
            return self.result_.params
        init: dict[str, Any] = {"weight": self.weights_init, "mean": self.means_init}
        if self.precisions_init is not None:
            init["covariance"] = np.linalg.inv(
                self._whole(self.precisions_init, d, "precisions_init")
            )
        return {name: value for name, value in init.items() if value is not None}

    def _in_its_shape(self, matrices: Any) -> np.ndarray:
        own = np.array(diagonal(matrices))
        shapes = {"full": matrices, "tied": matrices[0], "diag": own, "spherical": own[:, 0]}
        return shapes[self.covariance_type]

    def _whole(self, given: Any, d: int, name: str) -> np.ndarray:
        """The inverse of `_in_its_shape`."""
        given, k = np.asarray(given, float), self.n_components
        shapes = {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}
        if given.shape != (shape := shapes[self.covariance_type]):
            raise ValueError(f"{name} has shape {given.shape}; it must be {shape}")
        if self.covariance_type in ("diag", "spherical"):
            given = given.reshape(k, -1, 1) * np.eye(d)
        return np.broadcast_to(given, (k, d, d))

    def _mixture(self) -> tuple[Layout, np.ndarray]:
        """As the attributes have it now, since users reorder them, or set their own."""
        check_is_fitted(self)
        weight, mean = np.asarray(self.weights_, float), np.asarray(self.means_, float)
        layout = Layout(len(mean), mean.shape[-1], self.covariance_type)
        covariance = self._whole(self.covariances_, layout.d, "covariances_")
        return layout, np.asarray(layout.pack(weight, mean, covariance))

    def _by_row(self, function: Callable[..., Any], X: Features) -> np.ndarray:
        layout, point = self._mixture()
        data = read_vectors(validate_data(self, X, dtype=np.float64, reset=False))
        return evaluate(
            functools.partial(function, layout), point[None], rows.checked(layout, data)
        )[0]


def _quietly(estimator: Multivariate, data: Vectors) -> VectorFit:
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return VectorFit._of(estimator, data)


def _with_ridge(estimator: Multivariate, data: Vectors, ridge: float) -> VectorFit:
    """A search would find only the tallest spikes that a ridge allows, so one start climbs."""
    init, layout = estimator.init, estimator.layout
    if np.isnan(init).all() and layout.k > 1:
        means = KMeans(layout.k, n_init=4, random_state=0)
        labels = means.fit_predict(data.values, sample_weight=data.weights)
        weights = (labels == np.arange(layout.k)[:, None]) * data.frequencies
        count, mean, covariance = take(moments(data.values.T[None], weights[None]), 0)
        init = layout.pack(count / count.sum(), mean, covariance)
    return _quietly(
        dataclasses.replace(estimator, init=init, n_init=np.array(1), ridge=float(ridge)), data
    )


def _with_any_warning(fit: VectorFit) -> VectorFit:
    """A ridge fit has no errors to doubt, so it warns only if it did not converge."""
    if not fit.converged:
        warn(f"{fit.status.name}: {fit._estimator.advice(fit.status)}")
    return fit
