"""`RegressionFit`: a mixture for every row of covariates; and `RowFit`, that of one row."""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._front.likelihood_fit import LikelihoodFit
from jaxmix._front.plots import Axes
from jaxmix._front.plots.canvas import in_words
from jaxmix._front.plots.mixture import plot_curve
from jaxmix._front.plots.regression import Lines, plot_lines
from jaxmix._methods.mixture.curvature import log_sum_and_shares
from jaxmix._methods.regression.estimator import Regression
from jaxmix._methods.regression.inputs import design_of, row_faults
from jaxmix._methods.regression.layout import Layout
from jaxmix._methods.regression.likelihood import log_joint
from jaxmix._methods.regression.row import AtRow
from jaxmix._methods.regression.unseen import odds_unseen
from jaxmix._model.arrays import Array, is_traced, namespace, portable, select, take
from jaxmix._model.columns import Frame, is_frame, raise_first
from jaxmix._model.constraints import Params
from jaxmix._model.digits import with_error
from jaxmix._model.families.tails import find_reach
from jaxmix._model.sample import Observations, Sample, as_sample, replace, tail_ends
from jaxmix._model.table import trace_table


class RowFit(LikelihoodFit):
    """The mixture that a regression gives to one row. The log-likelihood is the regression's."""

    _estimator: AtRow  # type: ignore[assignment]

    @property
    def n_params(self) -> int:
        """The number of parameters that the regression estimated."""
        return self._estimator.regression.space.size

    def goodness_of_fit(self, *args: Any, **options: Any) -> NoReturn:
        """There is no such test, since the data are of other rows."""
        raise ValueError("one row's mixture has no data of its own to be tested against")

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:  # type: ignore[override]
        """Draw the row's density, or its probabilities, with its components."""
        if self._is_batch:
            raise ValueError("a plot needs a single row; choose one with fits[i]")
        return plot_curve(self._fitted, self.quantile, self._name("name") or "value", ax, label)

    def _title(self) -> str:
        return f"one row's {self._estimator.layout.k}-component {self.family!r} mixture"

    def _in_words(self) -> str:
        return f"One row's {in_words(self._family)} mixture"

    def _facts(self) -> list[str]:
        return []

    def unseen(self, *args: Any, **options: Any) -> NoReturn:
        """There is no such number, since the data are of other rows."""
        raise ValueError(
            "one row's mixture has no data of its own; ask the whole fit what is unseen"
        )


class RegressionFit(LikelihoodFit):
    """A mixture whose parameters depend on covariates. `at` gives the curves of any row."""

    _estimator: Regression

    def at(self, rows: Frame) -> RowFit:
        """The mixture of a row, with its parameters, errors, curves and bands.

        Args:
            rows: A dict with a value for each covariate that the model uses. A frame, or a dict
                of columns, gives a batch with a leading axis over its rows, and Wald limits only.
        """
        regression = self._estimator
        columns = regression.predictors.encode_rows(rows)
        estimator = evaluate(lambda columns: AtRow.of(regression, columns), columns)
        estimate = evaluate(
            lambda row, e: dataclasses.replace(estimator, row=row).reported(e),
            estimator.row,
            self._estimate,
        )
        data = None if estimator.row.ndim > 1 or is_traced(estimate) else self._data
        if data is not None and not self._is_batch:
            estimator = dataclasses.replace(estimator, regression=regression.restart(self.params))
        return RowFit(estimate, estimator, data, **dict(self._names))

    def predict_proba(self, x: Observations) -> Array:
        """The probability of each component, on the last axis, for a `Sample` with covariates."""
        if is_frame(x) or isinstance(x, Mapping):
            raise ValueError(
                "give the values with their covariates, as Sample(y, covariates=frame)"
            )
        estimator = self._estimator
        sample = estimator.labelling.code_like(as_sample(x), self._name("classes") or ())
        sample = estimator.predictors.encode(sample)
        rules = row_faults(estimator.layout, estimator.predictors, sample)
        raise_first(rule for rule in rules if not is_traced(rule[:2]))
        reach = find_reach(self._family, tail_ends(sample))
        return self._apply(functools.partial(_membership, estimator.layout, reach), sample)

    def plot(self, ax: Axes | None = None, *, x: str | None = None) -> Axes:  # type: ignore[override]
        """Draw each component's mean against the covariate `x`, over the data; return the axes.

        The other covariates are at their means, or their commonest levels. Each point has the
        colour of its likeliest component.
        """
        estimator, _, sample = self._problem("a plot", False)
        fit = Lines(estimator.layout, estimator.predictors, lambda rows: self.at(rows).params)
        return plot_lines(self._fitted, fit, sample, self.predict_proba(sample), x, ax)

    def _points(self, *args: Any, **options: Any) -> NoReturn:
        row = ", ".join(f"{name!r}: ..." for name in self._estimator.predictors.sources)
        raise ValueError(
            "this model has a mixture for each row of covariates, so choose one first, as in "
            f"fit.at({{{row}}})"
        )

    mean = variance = draw = cutoffs = component_moments = _points

    def _odds_unseen(self, sample: Sample) -> Callable[[Params], np.ndarray]:
        return odds_unseen(self._estimator.layout, sample)

    def goodness_of_fit(self, *args: Any, **options: Any) -> NoReturn:
        """There is no such test where each row has its own mixture."""
        raise ValueError(
            "a model with covariates has no common cells to count; compare models with select"
        )

    def _in_words(self) -> str:
        return re.sub(
            "components|distribution",
            lambda m: "regression" + "s" * (m[0][0] == "c"),
            super()._in_words(),
        )

    def _moments(self) -> list[str]:
        return []

    def _title(self) -> str:
        return super()._title().removesuffix("mixture") + "regression"

    def _table(self) -> list[list[str]]:
        """A row for each coefficient, and a column for each component."""
        layout, params, stderr = self._estimator.layout, self.params, self.stderr
        table = [["component", *self._row_names()]]
        if len(layout.groups) > 1:
            table.append(["family", *self._family_names()])
        for parameter in layout.parameters.values():
            is_weight = parameter.name == "weight"
            for key in parameter.keys if layout.n_weights > 1 or not is_weight else ():
                cells = dict(
                    zip(parameter.owners, map(with_error, params[key], stderr[key]), strict=True)
                )
                if is_weight and parameter.is_predicted:
                    cells[0] = "reference"
                table.append([key, *(cells.get(j, "") for j in range(layout.n_weights))])
            if is_weight and parameter.is_predicted:
                shares = self._extras.shares + np.zeros(layout.n_weights)
                table.append(["mean weight", *(f"{share:.3g}" for share in shares)])
        return table

    def _facts(self) -> list[str]:
        scales = {}
        for name, parameter in self._estimator.layout.parameters.items():
            ends = {int(np.isfinite(bounds).sum()) for bounds in parameter.bounds}
            if parameter.is_predicted and ends != {0}:
                scales[name] = " or ".join(
                    ("identity", "log", "logit")[end] for end in sorted(ends)
                )
        links = ", ".join(f"{scale} for {name}" for name, scale in scales.items())
        return [f"coefficients act on these scales: {links}"] * bool(scales) + super()._facts()


@portable(0, 1)
def _membership(layout: Layout, reach: int, params: Params, _: Array, sample: Sample) -> Array:
    xp = namespace(*params.values(), sample.lower, *sample.covariates.values())
    sample = replace(sample, weights=None)
    table = take(
        trace_table(sample, layout.family.support, xp, design_of(layout, sample, xp)), None
    )
    flat = layout.coefficients(params)[None]
    shares = [
        log_sum_and_shares(log_joint(layout, flat, rows, reach))[1][0].T for rows in table.observed
    ]
    return select(sample.lower == sample.upper, *shares) if len(shares) == 2 else shares[0]
