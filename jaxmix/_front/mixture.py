"""The public functions for mixtures by maximum likelihood."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import jax.numpy as jnp

from jaxmix._engine.boundary import evaluate
from jaxmix._engine.route import Device
from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._front.result import Fit
from jaxmix._methods.base import as_datasets
from jaxmix._methods.mixture.estimator import Mixture
from jaxmix._methods.mixture.options import check_params, configure
from jaxmix._methods.mixture.verdict import CLOSE_RIVAL, Extras
from jaxmix._model.arrays import Array, is_traced, namespace, portable
from jaxmix._model.columns import Column, any_fault, raise_first
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import has_point_mass, table_loglik
from jaxmix._model.families.base import Family, support_faults
from jaxmix._model.families.settings import sealed
from jaxmix._model.families.tails import find_reach
from jaxmix._model.labels import Labelling
from jaxmix._model.numerics import LOG_ZERO
from jaxmix._model.sample import Batch, Observations, Sample, as_sample, faults, tail_ends
from jaxmix._model.table import Table, tabulate, trace_table

Start: TypeAlias = Mapping[str, Column | None] | Fit  # values for some parameters, or another fit


class LikelihoodFit(MixtureFit):
    """A mixture fitted by maximum likelihood."""

    _estimator: Mixture
    _extras: Extras

    @property
    def n_starts(self) -> Array:
        """How many starts the search tried."""
        return self._extras.n_starts

    @property
    def n_best(self) -> Array:
        """How many of the starts reached the best value. One alone suggests a longer search."""
        return self._extras.n_best

    @property
    def margin(self) -> Array:
        """How far the log-likelihood exceeds the next best peak found; infinite if none was."""
        return self._extras.margin

    def _title(self) -> str:
        penalised = "" if self._estimator.penalty is None else "penalised "
        return f"{penalised}{self._estimator.n_components}-component {self.family!r} mixture"

    def _facts(self) -> list[str]:
        lines = [*super()._facts(), f"{self.n_best} of {self.n_starts} starts reached this optimum"]
        if self.converged and self.margin < CLOSE_RIVAL:
            lines[-1] += f"; another is only {self.margin:.2f} lower"
        if self.converged and self._extras.needle:
            lines.append("a narrow component on one or two values fits best; are they rounded?")
        return lines


def fit(
    family: Family,
    data: Observations,
    n_components: int,
    *,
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
        family: The components' family, such as `Normal()`.
        data: Values, or a `Sample` for weights, labels, censoring, bins and truncation.
        n_components: How many components of the family to fit.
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
    """
    estimator = configure(
        family,
        n_components,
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
    return LikelihoodFit._of(estimator, data)


def fit_many(
    family: Family,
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
        family: The components' family.
        datasets: A 2-D array or `Sample` with a data set in each row, a list of data sets of
            any lengths, or an iterator, which is read a few chunks at a time.
        n_components: How many components of the family to fit.
        devices: JAX devices to share the batch among.
        executor: A `concurrent.futures.Executor` to send the chunks to.
        **options: Any option of `fit`.

    Returns:
        A batch, with a leading axis on every field; `fits[i]` is one fit.
    """
    estimator = configure(family, n_components, **options)
    datasets = as_datasets(datasets, estimator.labelling)
    return LikelihoodFit._of_many(estimator, datasets, devices, executor)


def loglik(family: Family, params: Params, data: Observations) -> Array:
    """The log-likelihood of a mixture, as a pure function of `params` and `data`.

    `params` is like a fit's. One more weight than components is a cured fraction, or zero
    inflation for a count family. Traced data that are invalid give NaN.
    """
    return evaluate_loglik(table_loglik, family, check_params(family, params), as_sample(data))


def evaluate_loglik(
    total: Callable[..., Array], family: Family, params: Params, sample: Sample
) -> Array:
    """`total`, which is called like `table_loglik`, on a sample that has yet to be checked."""
    family = sealed(family)
    labelling = Labelling(
        family, params["weight"].size - has_point_mass(params), has_point_mass(params)
    )
    sample = labelling.code(sample)
    rules = [*faults(sample), *support_faults(family, sample), *labelling.faults(sample)]
    function = functools.partial(_loglik, total, family, find_reach(family, tail_ends(sample)))
    if not is_traced(sample):
        raise_first(rules)
        return evaluate(function, params, tabulate(sample))
    value = evaluate(function, params, trace_table(sample, family.support))
    return jnp.where(any_fault(rules), jnp.nan, value)


@portable(0, 1, 2)
def _loglik(
    total: Callable[..., Array], family: Family, reach: int, params: Params, table: Table
) -> Array:
    value = total(family, params, table, reach)
    return namespace(value).where(value < LOG_ZERO / 2, -jnp.inf, value)
