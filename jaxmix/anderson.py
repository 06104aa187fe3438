"""Anderson's logistic compounds: the proportions of known classes in an unlabelled sample.

The only assumption is that the log ratios of the classes' densities are linear in the features.
See Anderson (1979), Multivariate logistic compounds, Biometrika 66, 17-26.
"""

import itertools
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxmix._engine.batch import run_many
from jaxmix._engine.boundary import evaluate
from jaxmix._engine.route import Device
from jaxmix._front.anderson_fit import AndersonFit, ProportionFit
from jaxmix._methods.anderson import scores
from jaxmix._methods.anderson.base import Unread, peek
from jaxmix._methods.anderson.data import check_classes, check_params, read
from jaxmix._methods.anderson.estimator import Logistic
from jaxmix._methods.anderson.features import Features
from jaxmix._methods.anderson.likelihood import public_loglik
from jaxmix._methods.anderson.moments import Moments
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.columns import Column
from jaxmix._model.constraints import Params

__all__ = [
    "AndersonFit",
    "cross_scores",
    "fit",
    "fit_many",
    "log_lstar",
    "moments",
    "profile_loglik",
]

_PEEK = 9  # data sets that vote on the classes and columns of a batch


def fit(
    x: Features,
    labels: Column,
    *,
    weights: Column | None = None,
    penalty: Array | float | str | None = 0.0,
    quadratic: str | None = None,
    categorical: Sequence[str | int] = (),
    stderr: str = "profile",
    solver: str = "newton",
    n_classes: int | None = None,
    dropna: bool = False,
) -> AndersonFit:
    """Estimate the classes' proportions in a compound sample, and their log ratios.

    With no compound sample this is logistic discrimination under separate sampling. The call
    works under `jit`, `vmap` and every order of differentiation.

    Args:
        x: One feature, a matrix with a row for each observation, or a pandas or polars frame.
        labels: Each row's class: integers from 0 with -1 for the compound sample, or names with
            a missing value for it. The last class in sorted order is the reference.
        weights: Frequencies, such as the counts of a contingency table.
        penalty: A ridge on the slopes of the standardised terms; for two classes it subtracts
            `penalty / 2` times their squared length. "cv" chooses it by cross-validation.
        quadratic: "full" adds the squares and products of the numeric columns as further
            terms. "rank_one" confines each class's quadratic form to a single direction.
        categorical: Names or positions of columns whose numbers are categories. Columns of
            text, or of a categorical type, are found unaided.
        stderr: "profile" for the exact profile likelihood, or "lstar" for the Hessian of L*,
            which overstates the errors of the proportions and intercepts.
        solver: "newton", or "lbfgs" for jaxopt's L-BFGS.
        n_classes: The number of classes when the labels are traced; then the default is 2.
        dropna: Ignore rows with a missing feature or weight, where the default is an error.

    Returns:
        A fit with `params` "weight" (k), "intercept" (k - 1) and "coef" (k - 1, terms). If it
        is doubtful, `status` says why and a `FitWarning` is raised. MISSPECIFIED says that the
        compound is no mixture of the labelled classes, or that the log ratio does not fit.

    Example:
        >>> x, labels = jm.datasets.anderson_example()
        >>> jm.anderson.fit(x, labels).params["weight"].round(2)
        array([0.19, 0.81])
    """
    data = read(x, labels, weights, categorical=categorical, n_classes=n_classes, dropna=dropna)
    estimator = Logistic.configure(
        data, penalty=penalty, quadratic=quadratic, stderr=stderr, solver=solver
    )
    return AndersonFit._of(estimator, data)


def fit_many(
    datasets: Iterable[Sequence[Features | None]],
    *,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> AndersonFit:
    """Fit many data sets of any lengths; each result equals that of `fit`.

    A data set that cannot be fitted, or whose classes, columns or categories are not those
    that prevail among the first nine, gets the status INVALID_DATA and changes no other fit.

    Args:
        datasets: A list of `(x, labels)` or `(x, labels, weights)`, or an iterator of them,
            which is read a few chunks at a time.
        devices: JAX devices to share the batch among.
        executor: A `concurrent.futures.Executor` to send the chunks to.
        **options: Any option of `fit` but `weights`.

    Returns:
        A batch, with a leading axis on every field; `fits[i]` is one fit.

    Example:
        >>> x, labels = jm.datasets.anderson_example()
        >>> jm.anderson.fit_many([(x, labels), (2 * x, labels)]).params["weight"][:, 0].round(2)
        array([0.19, 0.19])
    """
    reading = tuple(
        (key, options.pop(key)) for key in ("categorical", "n_classes", "dropna") if key in options
    )
    lazy = not isinstance(datasets, Sequence)
    items: Any = (Unread.of(item, reading, copy=lazy) for item in datasets)
    first, model = peek(items, _PEEK)
    items = itertools.chain(first, items)
    items = items if lazy and not is_traced((first, options)) else list(items)
    estimator = Logistic.configure(model, **options)
    estimate = run_many(estimator, items, devices=devices, executor=executor)
    kept = None if lazy or is_traced(estimate) else items
    return AndersonFit(estimate, estimator, kept, **AndersonFit._names_in(model))


def moments(
    x: Features,
    labels: Column,
    *,
    weights: Column | None = None,
    categorical: Sequence[str | int] = (),
    n_classes: int | None = None,
    dropna: bool = False,
) -> ProportionFit:
    """The proportions under which the compound's mean is nearest to the mix of class means.

    The distance is Mahalanobis's, so the units of the features do not matter. No model of the
    log ratio is assumed, and `loglik` is NaN. The arguments are those of `fit`.

    Returns:
        A fit whose only parameter is "weight", with distribution-free standard errors. The
        status is NO_SOLUTION if a proportion would be negative, and MISSPECIFIED if no
        proportions match the means of the features, or of their squares and cubes.

    Example:
        >>> x, labels = jm.datasets.anderson_example()
        >>> jm.anderson.moments(x, labels).params["weight"].round(2)
        array([0.11, 0.89])
    """
    data = read(x, labels, weights, categorical=categorical, n_classes=n_classes, dropna=dropna)
    return ProportionFit._of(Moments.configure(data), data)


def cross_scores(
    classifier: Any, x: Any, labels: Column, *, folds: int = 10, seed: int = 0
) -> np.ndarray:
    """Out-of-fold log ratios from any classifier, to use as the features of `fit`.

    Args:
        classifier: An unfitted object with scikit-learn's `fit` and `predict_proba`. Copies of
            it are trained on the labelled rows.
        x: Whatever the classifier reads, with a row for each observation.
        labels: As in `fit`.
        folds: For the labelled rows. One more copy, trained on them all, scores the compound.
        seed: Selects the folds.

    Returns:
        An array with a row for each observation, and a column for each class but the last.

    Example:
        >>> from sklearn.linear_model import LogisticRegression
        >>> x, labels = jm.datasets.anderson_example()
        >>> jm.anderson.cross_scores(LogisticRegression(), x[:, None], labels, folds=3).shape
        (24, 1)
    """
    return scores.cross_scores(classifier, x, labels, folds, seed)


def log_lstar(
    params: Params, x: Features, labels: Column, *, weights: Column | None = None
) -> Array:
    """Anderson's log L*, as a pure function of `params` and the data.

    With z_s = intercept_s + coef_s · x, z_k = 0, and n*_s = n_s + θ_s n_compound, it is

        Σ_labelled z_s + Σ_compound log Σ_s θ_s exp(z_s) - Σ_all log Σ_s n*_s exp(z_s).

    `x` has a column for each term. Traced data that are invalid give NaN.

    Example:
        >>> x, labels = jm.datasets.anderson_example()
        >>> params = {"weight": [0.2, 0.8], "intercept": [-2.0], "coef": [[2.0]]}
        >>> print(jm.anderson.log_lstar(params, x, labels).round(2))
        -72.12
    """
    return _loglik(params, x, labels, weights, exact=False)


def profile_loglik(
    params: Params, x: Features, labels: Column, *, weights: Column | None = None
) -> Array:
    """The log-likelihood with the unknown density profiled out, as a pure function.

    It is `log_lstar` with n* replaced by n ν, minimised over ν on the simplex. The two have the
    same maximum, but only this one has the curvature that gives standard errors.

    Example:
        >>> x, labels = jm.datasets.anderson_example()
        >>> params = {"weight": [0.2, 0.8], "intercept": [-2.0], "coef": [[2.0]]}
        >>> print(jm.anderson.profile_loglik(params, x, labels).round(2))
        -72.16
    """
    return _loglik(params, x, labels, weights, exact=True)


def _loglik(
    params: Params, x: Features, labels: Column, weights: Column | None, exact: bool
) -> Array:
    params = check_params(params)
    data = read(x, labels, weights, n_classes=len(params["weight"]))
    if (width := params["coef"].shape[1]) != data.rows.x.shape[1]:
        raise ValueError(
            f"coef has {width} columns but x has {data.rows.x.shape[1]}; give a column per term"
        )
    if not is_traced(data.rows[1:]):
        check_classes(data)
    return evaluate(lambda params, rows: public_loglik(params, rows, exact), params, data.rows)
