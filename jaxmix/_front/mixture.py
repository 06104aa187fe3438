"""The public functions for mixtures by maximum likelihood."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

from jaxmix._engine.batch import Stacked
from jaxmix._engine.route import Device
from jaxmix._front.likelihood_fit import LikelihoodFit
from jaxmix._front.models import Families, Searching, estimator_for, labelling_for
from jaxmix._front.regression_fit import RegressionFit
from jaxmix._front.result import Fit
from jaxmix._front.vector_fit import VectorFit
from jaxmix._methods.base import as_datasets
from jaxmix._methods.regression.estimator import Regression
from jaxmix._methods.vectors.estimator import Multivariate
from jaxmix._methods.vectors.options import as_batch
from jaxmix._model.arrays import Array
from jaxmix._model.columns import Column
from jaxmix._model.labels import renumbered
from jaxmix._model.predictors import Given
from jaxmix._model.sample import Batch, Observations
from jaxmix._model.vectors import MultivariateNormal, as_vectors

Start: TypeAlias = Mapping[str, Column | None] | Fit  # values for some parameters, or another fit


def fit(
    family: Families | MultivariateNormal,
    data: Observations,
    n_components: int,
    *,
    predictors: Given | None = None,
    shared: Iterable[str] = (),
    fixed: Mapping[str, Column | None] | None = None,
    cure: bool = False,
    zero_inflated: bool = False,
    init: Start | None = None,
    n_init: int | None = None,
    seed: int = 0,
    solver: str = "newton",
    penalty: Array | float | None = 0.0,
) -> LikelihoodFit:
    """Fit a mixture by maximum likelihood, with a global search and standard errors.

    Components are ordered by mean, then by spread, except that labels and fixed values keep
    theirs in place. The call works under `jit`, `vmap` and every order of differentiation.

    Args:
        family: The components' family, such as `Normal()`; or a list with one for each, whose
            order they keep.
        data: Values, or a `Sample` for weights, labels, censoring, bins, truncation and
            covariates. `MultivariateNormal` takes (rows, columns), a frame or `Sample.vectors`,
            and of the options only `init`, `n_init` and `seed`.
        n_components: How many components to fit, without any point mass.
        predictors: The covariates on which a parameter, or "weight", depends: a list of columns
            or a formula, as in `{"mean": ["age"], "weight": "np.log(income)"}`. Its key then
            gives way to "mean:intercept" and "mean:age", in the other options too.
        shared: Parameters that all components have in common, such as `("sd",)`.
        fixed: Values to hold: `{"mean": [0.0, None]}` holds the first mean and frees the second.
        cure: Add a fraction that never fails, as the last weight; its label is "cured".
        zero_inflated: Add a point mass at zero, as the last weight; its label is "zero".
        init: Starting values for some or all parameters, or another fit. The search then goes
            on only if this start leads to a degenerate fit, or if `n_init` says so.
        n_init: The number of starts. By default the search goes on until more would be wasted.
        seed: Selects another deterministic sequence of starts.
        solver: "newton", or "lbfgs" for jaxopt's L-BFGS.
        penalty: The strength of a penalty on unequal spreads and small weights, which steadies
            the estimates of overlapping components; 1 or True is the usual choice. Errors and
            profiles are then those of the penalised likelihood, but `loglik` leaves it out.

    Returns:
        The fit. If it is doubtful, `status` says why and a `FitWarning` is raised.

    Example:
        >>> x = [0.1, 0.4, 0.9, 1.2, 1.6, 2.1] * 5 + [8.2, 8.8, 9.1, 9.7, 10.3, 10.9] * 5
        >>> jm.fit(jm.Normal(), x, 2).params["mean"].round(2)
        array([1.05, 9.5 ])
    """
    given = as_vectors(data) if isinstance(family, MultivariateNormal) else data
    estimator = estimator_for(
        family,
        n_components,
        [given],
        predictors=predictors,
        shared=shared,
        fixed=fixed,
        cure=cure,
        zero_inflated=zero_inflated,
        init=init,
        n_init=n_init,
        seed=seed,
        solver=solver,
        penalty=penalty,
    )
    return result_of(estimator)._of(
        estimator, renumbered(given, n_components, cure or zero_inflated)
    )


def fit_many(
    family: Families | MultivariateNormal,
    datasets: Batch,
    n_components: int,
    *,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> LikelihoodFit:
    """Fit the same model to many data sets; each result equals that of `fit`.

    A data set that cannot be fitted gets the status INVALID_DATA and changes no other fit.

    Args:
        family: The components' family, or a list with one for each.
        datasets: A 2-D array or `Sample` with a data set in each row, a list of data sets of
            any lengths, or an iterator, which is read a few chunks at a time. Vectors take a 3-D
            array.
        n_components: How many components to fit.
        devices: JAX devices to share the batch among.
        executor: A `concurrent.futures.Executor` to send the chunks to.
        **options: Any option of `fit`.

    Returns:
        A batch, with a leading axis on every field; `fits[i]` is one fit.

    Example:
        >>> x = [0.1, 0.4, 0.9, 1.2, 1.6, 2.1] * 5 + [8.2, 8.8, 9.1, 9.7, 10.3, 10.9] * 5
        >>> jm.fit_many(jm.Normal(), [x, x[6:]], 2).params["weight"].round(2)[:, 0]
        array([0.5 , 0.44])
    """
    datasets = renumbered(
        datasets, n_components, options.get("cure") or options.get("zero_inflated")
    )
    if isinstance(family, MultivariateNormal):
        datasets = as_batch(datasets)
    else:
        datasets = as_datasets(datasets, labelling_for(family, n_components, options))
    examples = [datasets.tree] if isinstance(datasets, Stacked) else datasets
    if isinstance(datasets, Iterator):
        examples = list(itertools.islice(datasets, 1))
        datasets = itertools.chain(examples, datasets)
    estimator = estimator_for(family, n_components, examples, **options)
    return result_of(estimator)._of_many(estimator, datasets, devices, executor)


def result_of(estimator: Searching) -> type[LikelihoodFit]:
    """The kind of fit that an estimator gives."""
    if isinstance(estimator, Multivariate):
        return VectorFit
    by_row = isinstance(estimator, Regression) and (
        estimator.layout.terms or estimator.layout.settings
    )
    return RegressionFit if by_row else LikelihoodFit
