"""The log-likelihood of a mixture at given parameters."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._front.models import Families, as_one, is_plain
from jaxmix._front.result import Fit
from jaxmix._methods.mixture.options import check_params, check_ranges
from jaxmix._methods.regression import likelihood as regression
from jaxmix._methods.regression.inputs import design_of, row_faults
from jaxmix._methods.regression.layout import Layout
from jaxmix._methods.regression.options import with_predictors
from jaxmix._methods.vectors import layout as vectors
from jaxmix._methods.vectors import rows as new_rows
from jaxmix._methods.vectors.options import check_type, read_point
from jaxmix._model.arrays import Array, is_traced, namespace, portable, take
from jaxmix._model.columns import any_fault, raise_first, to_numbers
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import has_point_mass, table_loglik
from jaxmix._model.expressions import expression
from jaxmix._model.families.base import Family, support_faults
from jaxmix._model.families.mixed import Mixed
from jaxmix._model.families.settings import kept, sealed
from jaxmix._model.families.tails import find_reach
from jaxmix._model.labels import Labelling, point_mass_named, renumbered
from jaxmix._model.notices import warn
from jaxmix._model.numerics import LOG_ZERO
from jaxmix._model.predictors import Given, Predictors
from jaxmix._model.sample import Observations, Sample, as_sample, replace, tail_ends
from jaxmix._model.sample_rules import faults
from jaxmix._model.table import Table, tabulate, trace_table
from jaxmix._model.vectors import MultivariateNormal, Vectors, as_vectors


def loglik(
    family: Families | MultivariateNormal,
    params: Params | MixtureFit,
    data: Observations,
    *,
    predictors: Given | Fit | None = None,
    zero_inflated: bool = False,
) -> Array:
    """The log-likelihood of a mixture, as a pure function of `params` and `data`.

    Traced data that are invalid give NaN.

    Args:
        family: The components' family, or a list with one for each.
        params: Like a fit's. One more weight than components is a cured fraction, or zero
            inflation for a count family. Give the fit itself to score new rows as it read its own,
            with labels and columns matched by name.
        data: Values, or a `Sample`.
        predictors: A fit, whose levels, centres and knots then encode the rows; or as in `fit`.
            Without them, the columns are read from keys such as "mean:age".
        zero_inflated: The last weight is a mass at zero, even beside a continuous family.

    Example:
        >>> params = {"weight": [0.5, 0.5], "rate": [1.0, 9.0]}
        >>> print(jm.loglik(jm.Poisson(), params, [0, 2, 8, 11]).round(3))
        -9.798
    """
    if isinstance(fit := params, MixtureFit):
        params, data = fit.params, _as_read_by(fit, data)
        zero_inflated = zero_inflated or getattr(fit.family, "_zero_mass", False)
        predictors = predictors or (fit if hasattr(fit._estimator, "predictors") else None)
    if not isinstance(params, Mapping) or not params:
        raise ValueError("params must be a dict like a fit's, with an array for each key")
    if isinstance(family, MultivariateNormal):
        if predictors or zero_inflated:
            raise ValueError("predictors= and zero_inflated= are for mixtures of one column")
        return _vector_loglik(family, params, as_vectors(data))
    sizes = [
        np.size(to_numbers(params[key], key)) for key in params if key.split(":")[0] != "weight"
    ]
    members = family.members if isinstance(family, Mixed) else family
    k = len(members) if isinstance(members, list | tuple) else max([1, *sizes])
    _warn_of_unnamed(data, k)
    family = as_one(family, k, zero_inflated or getattr(family, "_zero_mass", False))
    if (
        is_plain(family)
        and not predictors
        and all(key in ("weight", *family.constraints) or ":" not in key for key in params)
    ):
        return evaluate_loglik(table_loglik, family, check_params(family, params), as_sample(data))
    return _general_loglik(kept(family), k, params, as_sample(data), predictors)


def evaluate_loglik(
    total: Callable[..., Array], family: Family, params: Params, sample: Sample
) -> Array:
    """`total`, which is called like `table_loglik`, on a sample that has yet to be checked."""
    family, point_mass = sealed(family), has_point_mass(family, params)
    labelling = Labelling(family, params["weight"].size - point_mass, point_mass)
    sample = labelling.code(renumbered(sample, labelling.k, point_mass))
    rules = [*faults(sample), *support_faults(family, sample), *labelling.faults(sample)]
    function = functools.partial(_loglik, total, family, find_reach(family, tail_ends(sample)))
    if not is_traced(sample):
        raise_first(rules)
        return evaluate(function, params, tabulate(sample))
    value = evaluate(function, params, trace_table(sample, family.support))
    return jnp.where(any_fault(rules), jnp.nan, value)


def _as_read_by(fit: Any, data: Any) -> Any:
    """New rows with a fit's columns, and with the codes of its labels in place of their names."""
    classes = fit._name("classes") or ()
    if isinstance(fit.family, MultivariateNormal):
        return dataclasses.replace(
            as_vectors(data, fit._estimator.columns).recoded(classes), classes=None
        )
    return replace(fit._estimator.labelling.code_like(as_sample(data), classes), classes=None)


def _warn_of_unnamed(data: object, k: int) -> None:
    """Names take their components in sorted order, so one that is absent shifts the others."""
    classes = getattr(data, "classes", None) or ()
    names = [name for name in classes if not point_mass_named(name)]
    if 0 < len(names) < k:
        warn(
            f"The labels name only {names} of {k} components, and are taken to be the first. To "
            "match them to a fit's names, give the fit itself in place of its params."
        )


def _general_loglik(
    family: Family, k: int, params: Params, sample: Sample, given: Given | Fit | None
) -> Array:
    """For a model with predictors, or with mixed families."""
    params = {
        key: to_numbers(value, key).astype(float).reshape(-1) for key, value in params.items()
    }
    layout = Layout(family, k, any(value.size > k for value in params.values()))
    if isinstance(given, Fit):
        predictors = getattr(given._estimator, "predictors", Predictors())
    elif given:
        predictors = Predictors.learn(given, [sample], layout.settings)
        for factor in (f for f in predictors.factors if expression(f.code).transforms):
            raise ValueError(
                f"{factor.code} would learn from these rows, which need not be the fitted ones; "
                "pass the fit itself as predictors="
            )
    else:
        predictors = Predictors.from_keys(params, sample, layout.settings)
    layout = with_predictors(layout, predictors)
    shapes = {block.name: block.shape[0] for block in layout.space.blocks}
    if {key: value.size for key, value in params.items()} != shapes:
        raise ValueError(f"params must be a dict with these keys and lengths: {shapes}")
    check_ranges({block.name: block.bounds for block in layout.space.blocks}, params)
    sample = renumbered(sample, k, layout.has_point_mass)
    sample = predictors.encode(Labelling(family, k, layout.has_point_mass).code(sample))
    rules = row_faults(layout, predictors, sample)
    raise_first(rule for rule in rules if not is_traced(rule[:2]))
    reach = find_reach(family, tail_ends(sample))
    value = evaluate(functools.partial(_loglik, _of_rows, layout, reach), params, sample)
    return jnp.where(any_fault(rules), jnp.nan, value) if is_traced(sample) else value


def _vector_loglik(family: MultivariateNormal, params: Params, data: Vectors) -> Array:
    """Traced covariances are used as they are given, so that every entry has its derivative."""
    if set(params) != set(vectors.PUBLIC):
        raise ValueError(f"params must be a dict with the keys {list(vectors.PUBLIC)}")
    k = np.size(to_numbers(params["weight"], "weight"))
    _warn_of_unnamed(data, k)
    layout = vectors.Layout(k, data.values.shape[-1], "full")
    point = read_point(layout, "params", params)
    if not is_traced(point):
        check_type(family.covariance, np.asarray(layout.unpack(point)[2]))
    return evaluate(
        lambda p, d: new_rows.total(layout, p[None], d)[0], point, new_rows.checked(layout, data)
    )


def _of_rows(layout: Layout, params: Params, sample: Sample, reach: int) -> Array:
    xp = namespace(*jax.tree.leaves((params, sample)))
    table = trace_table(sample, layout.family.support, xp, design_of(layout, sample, xp))
    return regression.table_loglik(
        layout, layout.coefficients(params)[None], take(table, None), reach
    )[0]


@portable(0, 1, 2)
def _loglik(
    total: Callable[..., Array],
    model: Family | Layout,
    reach: int,
    params: Params,
    rows: Table | Sample,
) -> Array:
    value = total(model, params, rows, reach)
    return namespace(value).where(value < LOG_ZERO / 2, -jnp.inf, value)
