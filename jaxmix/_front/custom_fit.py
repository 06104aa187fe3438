"""`CustomFit`: the maximum of a likelihood that the user wrote."""

import dataclasses
import pickle
from typing import Any, Self

import numpy as np

from jaxmix._engine.estimator import Estimate
from jaxmix._engine.route import host
from jaxmix._front.searched import SearchedFit
from jaxmix._front.summary import Summary
from jaxmix._methods.custom.estimator import Custom
from jaxmix._methods.custom.links import pieces
from jaxmix._methods.custom.program import LogProb, Source
from jaxmix._methods.custom.verdict import Extras
from jaxmix._model.arrays import Array, is_traced, namespace, stacked, take
from jaxmix._model.digits import with_error
from jaxmix._model.status import Status

_CLOSE_RIVAL = 2.0  # a peak that is lower by less than this lies in the 95% confidence region


class CustomFit(SearchedFit):
    """The result of `maximize` or `maximize_many`."""

    _estimator: Custom
    _extras: Extras

    @property
    def n_params(self) -> int:
        """The number of parameters estimated."""
        return pieces(self._estimator.space).size

    @property
    def aic(self) -> Array:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion; lower is better."""
        if not is_traced(self.n_obs) and (np.isnan(self.n_obs) & self.converged).any():
            raise ValueError(
                "BIC needs the number of rows, but log_prob returns a total and the data's arrays "
                "share no length; work it out as n_params * log(n) - 2 * loglik"
            )
        return self.n_params * namespace(self.n_obs).log(self.n_obs) - 2 * self.loglik

    def with_log_prob(self, log_prob: LogProb) -> Self:
        """This fit with its function again, after a file or a pickle has left that out.

        A function that does not give the fit's log-likelihood is refused.
        """
        if not callable(log_prob):
            raise ValueError(f"log_prob must be a function of (params, data), not {log_prob!r}")
        fit = self._with_source(Source(log_prob))
        if self._data is not None and np.any(self.converged):
            (fit[int(np.argmax(self.converged))] if self._is_batch else fit)._problem("a check")
        return fit

    def __reduce__(self) -> tuple[object, ...]:
        try:
            pickle.dumps(self._estimator.source)
        except (pickle.PicklingError, AttributeError, TypeError):  # a lambda, or a local function
            return self._with_source(Source(None)).__reduce__()
        return super().__reduce__()

    def _with_source(self, source: Source) -> Self:
        estimator = dataclasses.replace(self._estimator, source=source)
        return type(self)(self._estimate, estimator, self._data, **dict(self._names))

    def _problem(self, purpose: str, solved: bool = True) -> tuple[Any, Estimate, Any]:
        problem = super()._problem(purpose, solved)
        with host():
            posed = self._estimator.pose(self._data)
            self._estimator.check_unchanged(*stacked((posed, self._estimate)))
        return problem

    def to_frame(self, confint: str | None = None, level: float = 0.95) -> Any:
        """A pandas frame with a row for each entry of each parameter, and of each fit."""
        import pandas as pd

        space, fields = self._estimator.space, {"estimate": self.params, "stderr": self.stderr}
        if confint is not None:
            limits = self.confint(level, confint)
            fields["lower"], fields["upper"] = (take(limits, np.s_[..., end]) for end in (0, 1))
        names = [self._label(b.name, i) for b in space.sorted_blocks for i in np.ndindex(b.shape)]
        status = [Status(code).name for code in np.ravel(self.status)]
        table = {"fit": np.arange(len(status)).repeat(len(names))} if self._is_batch else {}
        table["parameter"] = np.tile(names, len(status))
        table |= {name: np.ravel(space.flatten(values)) for name, values in fields.items()}
        return pd.DataFrame(table | {"status": np.repeat(status, len(names))})

    def _title(self) -> str:
        return "Maximum likelihood" + " with sandwich errors" * bool(self._name("sandwich"))

    def _table(self) -> list[list[str]]:
        table, params, stderr = [["parameter", "estimate"]], self.params, self.stderr
        for block in self._estimator.space.blocks:
            for index in np.ndindex(block.shape):
                cell = with_error(params[block.name][index], stderr[block.name][index])
                table.append([self._label(block.name, index), cell])
        return table

    def _facts(self) -> list[str]:
        criteria = f"log-likelihood {self.loglik:.4f}, AIC {self.aic:.2f}"
        if not self.converged:
            return [criteria]
        criteria += f", BIC {self.bic:.2f}" if self.n_obs > 0 else ""
        search = f"{self.n_best} of {self.n_starts} starts reached this optimum"
        if self.margin < _CLOSE_RIVAL:
            search += f"; another is only {self.margin:.2f} lower"
        if self._extras.n_unbounded:
            search += f"; {self._extras.n_unbounded} found the likelihood unbounded elsewhere"
        return [criteria, search]

    def _summary(self) -> Summary:
        summary = super()._summary()
        return summary._replace(title=summary.title.removesuffix(", n = nan"))
