"""A mixture as a scikit-learn density estimator."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmix._front.mixture import fit
from jaxmix._methods.anderson.features import Features
from jaxmix._model.columns import Column, is_frame, is_missing, to_array, whole_number
from jaxmix._model.families.base import Family
from jaxmix._model.families.continuous import Normal
from jaxmix._model.sample import Sample, replace
from jaxmix._model.table import bucket
from jaxmix.sklearn._density import Density


class MixtureModel(Density):
    """A mixture for one column of X, with the methods of scikit-learn's `GaussianMixture`.

    Args:
        family: The components' family; None means `Normal()`.
        n_components: How many components to fit.
        column: The position or name of the column to model. None requires X to have only one.
        shared: As in `jaxmix.fit`, like `fixed`, `zero_inflated` and `n_init`.
        random_state: Seeds `sample`. The fit itself is deterministic.

    Attributes:
        result_: The `jaxmix.MixtureFit`, with its errors, intervals, status and plot.
        params_: Its estimates.
        weights_: Its mixing weights.
        converged_: Whether it reached an optimum.
    """

    def __init__(
        self,
        family: Family | None = None,
        n_components: int = 2,
        *,
        column: int | str | None = None,
        shared: Iterable[str] = (),
        fixed: Mapping[str, Column | None] | None = None,
        zero_inflated: bool = False,
        n_init: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.family = family
        self.n_components = n_components
        self.column = column
        self.shared = shared
        self.fixed = fixed
        self.zero_inflated = zero_inflated
        self.n_init = n_init
        self.random_state = random_state

    def fit(self, X: Features, y: object = None, sample_weight: Column | None = None) -> Self:
        """Fit by maximum likelihood. `y` is ignored, and `sample_weight` holds frequencies."""
        X = self._table(X, ensure_min_samples=2)
        names = list(getattr(self, "feature_names_in_", ()))
        self._index = self._find_column(names, X.shape[1])
        if sample_weight is not None and np.ndim(np.asarray(sample_weight)) != 1:
            raise ValueError("sample_weight must have one entry for each row of X")
        sample = Sample(self._column(X), weights=sample_weight)
        self.result_ = fit(
            Normal() if self.family is None else self.family,
            replace(sample, name=names[self._index] if names else None),
            self.n_components,
            shared=self.shared,
            fixed=self.fixed,
            zero_inflated=self.zero_inflated,
            n_init=self.n_init,
        )
        self.params_ = self.result_.params
        self.weights_ = self.params_["weight"]
        self.converged_ = bool(self.result_.converged)
        return self

    def predict_proba(self, X: Features) -> np.ndarray:
        """The probability of each component for each row."""
        values = self._values(X)
        return _padded(self.result_.predict_proba, values)

    def score_samples(self, X: Features) -> np.ndarray:
        """The log density of each row."""
        values = self._values(X)
        return _padded(self.result_.logpdf, values)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random values as one column, and the component of each."""
        check_is_fitted(self)
        size = whole_number("n_samples", n_samples, 1, 10**8)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        values = self.result_.draw(size, seed=rng)
        shares = _padded(self.result_.predict_proba, values).cumsum(1)
        return values[:, None], (rng.random((size, 1)) > shares[:, :-1]).sum(1)

    @property
    def _n_params(self) -> int:
        return self.result_.n_params

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _find_column(self, names: list[str], count: int) -> int:
        if self.column is None and count > 1:
            raise ValueError(
                f"X has {count} columns, but MixtureModel models one; choose it with column=, "
                "or use GaussianMixture"
            )
        if not isinstance(self.column, str):
            return whole_number("column", self.column or 0, 0, count - 1)
        if self.column not in names:
            raise ValueError(f"column is {self.column!r}, but the named columns of X are {names}")
        return names.index(self.column)

    def _values(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        return self._column(self._table(X, reset=False)).astype(float)

    def _table(self, X: Any, **options: object) -> np.ndarray:
        """X with its shape and names checked, but not its cells, since most are ignored."""
        if isinstance(X, list | tuple) or np.ma.isMaskedArray(X):  # scikit-learn drops masks
            X = to_array(X, "value")
        elif is_frame(X) and hasattr(X, "astype") and len(set(X.dtypes)) > 1:
            X = X.astype(object)  # pandas' dates and numbers have no other common type
        return validate_data(self, X, dtype=None, ensure_all_finite=False, **options)

    def _column(self, X: np.ndarray) -> np.ndarray:
        column = X[:, [self._index]]
        if column.dtype == object:
            column[[is_missing(cell) for cell in column.flat]] = np.nan
        return check_array(column, input_name="X")[:, 0]


def _padded(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """`function(x)` on a padded length, so that folds of different sizes share a program."""
    return function(np.pad(x, (0, bucket(x.size) - x.size), "edge"))[: x.size]
