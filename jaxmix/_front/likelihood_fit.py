"""`LikelihoodFit`: a mixture fitted by maximum likelihood, with what its search saw."""

from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._front.plots.canvas import in_words
from jaxmix._front.searched import SearchedFit
from jaxmix._methods.mixture.estimator import Mixture
from jaxmix._methods.mixture.verdict import CLOSE_RIVAL
from jaxmix._methods.regression.estimator import Regression
from jaxmix._model.columns import Frame


class LikelihoodFit(MixtureFit, SearchedFit):
    """A mixture fitted by maximum likelihood."""

    _estimator: Mixture | Regression

    def at(self, rows: Frame) -> "LikelihoodFit":
        """The mixture of a row of covariates. Without predictors, it is this one."""
        return self

    def _title(self) -> str:
        penalised = "" if self._estimator.penalty is None else "penalised "
        return f"{penalised}{self._estimator.n_components}-component {self.family!r} mixture"

    def _in_words(self) -> str:
        k, name, is_mixed = self._estimator.n_components, in_words(self._family), self._is_mixed
        title = f"mixture of {name} components" if is_mixed else f"mixture of {k} {name} components"
        title = title if k > 1 else f"{name} distribution"
        if self._estimator.labelling.has_point_mass:
            title += (
                " with extra zeros" if self._row_names()[-1] == "zero" else " with a cured fraction"
            )
        title += ", penalised" * (self._estimator.penalty is not None)
        return title[0].upper() + title[1:]

    def _facts(self) -> list[str]:
        lines = [*super()._facts(), self._starts()]
        if self.converged and self._extras.needle:
            lines.append("a narrow component on one or two values fits best; are they rounded?")
        return lines

    def _starts(self) -> str:
        if not self.n_starts > 0:
            return "no start was tried"
        line = f"{self.n_best} of {self.n_starts} starts reached this optimum"
        if self.converged and self.margin < CLOSE_RIVAL:
            line += f"; another is only {self.margin:.2f} lower"
        return line
