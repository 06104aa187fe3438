"""The public functions for a likelihood that the user wrote."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from jaxmix._engine.batch import Stacked
from jaxmix._engine.route import Device, host
from jaxmix._front.custom_fit import CustomFit
from jaxmix._front.result import Fit
from jaxmix._methods.custom.estimator import Custom
from jaxmix._methods.custom.options import configure
from jaxmix._methods.custom.program import LogProb
from jaxmix._methods.custom.rows import Rows, check_result, read, read_many
from jaxmix._model.arrays import is_traced
from jaxmix._model.columns import Column
from jaxmix._model.notices import warn


def maximize(
    log_prob: LogProb,
    init: Mapping[str, Column] | Fit,
    data: Any,
    *,
    bounds: Mapping[str, Sequence[float | None] | str] | None = None,
    weights: Column | None = None,
    fixed: Mapping[str, Column | None] | None = None,
    n_init: int | None = None,
    seed: int = 0,
) -> CustomFit:
    """Maximise your own log-likelihood, with several starts, standard errors and a status.

    The call works under `jit`, `vmap` and differentiation, in the data, the weights, the fixed
    values and whatever `log_prob` closes over.

    Args:
        log_prob: A pure, smooth JAX function of (params, data). It returns a value for each row,
            or their total. Weights, the sandwich and the bootstrap need the rows.
        init: A rough start: a dict of numbers, vectors and matrices, with up to 200 entries in
            all, in any units. Or another fit.
        data: Any pytree of rows, such as an array, a tuple or a dict, or a `Sample`. A data frame
            arrives as a dict of its numeric columns.
        bounds: For any parameter, its range (lower, upper), with None or inf for an open end; or
            "simplex", for shares that sum to one along the last axis.
        weights: Frequencies: a weight of 3 counts the row three times.
        fixed: Values to hold: `{"beta": [None, 0.0]}` frees the first entry and holds the second.
        n_init: The number of starts, of which `init` is the first. By default there are 8, or 32
            if those disagree.
        seed: Selects another deterministic sequence of starts.

    Returns:
        The fit. If it is doubtful, `status` says why and a `FitWarning` is raised.

    Example:
        >>> from jax.scipy.stats import poisson
        >>> def log_prob(params, counts):
        ...     return poisson.logpmf(counts, params["rate"])
        >>> fit = jm.maximize(log_prob, {"rate": 1.0}, [1, 2, 6], bounds={"rate": (0, None)})
        >>> print(fit.params["rate"].round(2), fit.stderr["rate"].round(2))
        3.0 1.0
    """
    estimator = configure(log_prob, init, bounds=bounds, fixed=fixed, n_init=n_init, seed=seed)
    rows = read(data, weights)
    return CustomFit._of(_with_closure(estimator, rows), rows)


def maximize_many(
    log_prob: LogProb,
    init: Mapping[str, Column] | Fit,
    datasets: Any,
    *,
    weights: Any = None,
    devices: Sequence[Device] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> CustomFit:
    """Maximise the same log-likelihood for many data sets; each result equals that of `maximize`.

    A data set that cannot be fitted gets the status INVALID_DATA and changes no other fit.

    Args:
        log_prob: As in `maximize`; it sees one data set at a time.
        init: The start for every data set.
        datasets: A list of data sets of any lengths; an iterator, which is read a few chunks at
            a time; or an array, tuple, dict or `Sample` whose arrays' first axis counts the sets.
        weights: A column of frequencies for each data set, or one column for them all.
        devices: JAX devices to share the batch among.
        executor: A `concurrent.futures.Executor` to send the chunks to.
        **options: Any other option of `maximize`.

    Returns:
        A batch, with a leading axis on every field; `fits[i]` is one fit.

    Example:
        >>> from jax.scipy.stats import poisson
        >>> def log_prob(params, counts):
        ...     return poisson.logpmf(counts, params["rate"])
        >>> sets, bounds = [[1, 2, 6], [4, 5, 9]], {"rate": (0, None)}
        >>> jm.maximize_many(log_prob, {"rate": 1.0}, sets, bounds=bounds).params["rate"].round(2)
        array([3., 6.])
    """
    estimator, sets = configure(log_prob, init, **options), read_many(datasets, weights)
    if isinstance(sets, Iterator):
        sets, ahead = itertools.tee(sets)
        estimator = _with_first_closure(estimator, ahead)
        del ahead  # or it would keep every data set alive
    else:
        estimator = _with_first_closure(estimator, sets[:1] if isinstance(sets, Stacked) else sets)
    return CustomFit._of_many(estimator, sets, devices, executor)


def _with_closure(estimator: Custom, rows: Rows) -> Custom:
    """The estimator, holding any traced values that only its function knows of.

    This is the first look at the function, so it also warns of an index that is out of range.
    """
    if is_traced((estimator, rows)):
        return estimator
    with host():
        program = estimator.model(rows.data).program
        if not is_traced(program) and (stray := program.stray_index(estimator.init, rows.data)):
            warn(
                f"log_prob has an {stray.strip()} JAX takes the nearest entry or a filler in its "
                "place, so the fit may be wrong. Indices count from 0."
            )
    traced = [constant for constant in program.constants if is_traced(constant)]
    return dataclasses.replace(estimator, closure=traced or None)


def _with_first_closure(estimator: Custom, sets: Iterable[Rows | ValueError]) -> Custom:
    """The same from the first data set that suits the function. If none does, the function is
    taken to be at fault, and its error is raised."""
    first = None
    for rows in sets:
        if isinstance(rows, Rows):
            try:
                found = _with_closure(estimator, rows)
                if not is_traced((found, rows)):
                    with host():
                        check_result(found.model(rows.data).program.code.shape, rows)
                return found
            except ValueError as error:
                first = first or error
    if first is not None:
        raise first
    return estimator
