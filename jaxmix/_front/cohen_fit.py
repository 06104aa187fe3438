"""`CohenFit`: two normals by one of Cohen's estimators."""

from typing import Any

import numpy as np

from jaxmix._engine.boundary import evaluate
from jaxmix._front.mixture_fit import MixtureFit
from jaxmix._front.plots import Axes, new_axes
from jaxmix._front.plots.cohen import beside, draw_curve
from jaxmix._methods.cohen.algebra import is_bimodal
from jaxmix._methods.cohen.conditional import Conditional
from jaxmix._methods.cohen.estimator import CASES, Extras
from jaxmix._methods.cohen.matching import Matching
from jaxmix._methods.complete import special_functions
from jaxmix._model.arrays import Array, constant, is_traced, namespace


class CohenFit(MixtureFit):
    """Two normals by one of Cohen's estimators, with sandwich standard errors."""

    _estimator: Matching | Conditional
    _extras: Extras

    @property
    def r(self) -> Array:
        """The sum of the two means, less twice the sample mean."""
        return self._extras.r

    @property
    def case(self) -> str | Array:
        """The case that was fitted; "normal" if `case="auto"` found no mixture.

        Under a transformation it is a position in ("general", "equal_sd", "symmetric",
        "equal_mean", "normal").
        """
        code = self._extras.case
        if is_traced(code):
            return code
        names = np.array([*CASES, ""])[np.nan_to_num(code, nan=-1).astype(int)]  # -1 for bad data
        return names if names.ndim else str(names)

    @property
    def n_params(self) -> Any:
        """The number of parameters estimated, which depends on the case."""
        count = self._extras.n_params
        return int(count) if isinstance(count, np.integer) else count

    @property
    def roots(self) -> dict[str, Array]:
        """Every admissible solution of the five moment equations, the chosen one first.

        The keys are "r", "weight", "mean", "sd" and "sixth_moment", with a row per solution.
        In a batch or under a transformation, rows of NaN pad them to one length.
        """
        if not isinstance(roots := self._extras.roots, dict):
            raise AttributeError("only the five-moment estimator has roots to report")
        return dict(roots)

    @property
    def bimodal(self) -> Array:
        """Whether the fitted density has two modes."""
        return self._apply(lambda params, _: is_bimodal(params))

    @property
    def expected(self) -> Array:
        """The expected count in each bin of grouped data."""
        return self._extras.expected

    @property
    def chi2(self) -> Array:
        """Chi-square for grouped data, the end bins pooled until each holds 5; otherwise NaN."""
        return self._extras.chi2

    @property
    def dof(self) -> Array:
        """The degrees of freedom of `chi2`."""
        return self._extras.dof

    @property
    def pvalue(self) -> Array:
        """The P value of `chi2`; NaN if no degree of freedom is left."""
        return evaluate(_upper_tail, self.chi2, self.dof)

    def plot(self, ax: Axes | None = None, *, kind: str = "auto", **options: Any) -> Axes:
        """Draw Cohen's curve in r, and beside it the two normals; return the curve's axes.

        The curve is chi-square for `min_chi2`, and otherwise the conditional log-likelihood.
        `kind="curve"` draws it alone. The symmetric cases are not on it; they, and any other
        `kind`, are drawn as for any mixture.
        """
        estimator, _, data = self._problem("a plot", solved=False)
        if self.case not in ("general", "equal_sd") or kind not in ("auto", "curve"):
            return super().plot(ax, kind=kind.replace("curve", "auto"), **options)
        judge = Conditional(estimator.sheppard, by_chi2=False)
        judge = estimator if isinstance(estimator, Conditional) else judge
        is_own, ax, title = ax is None, new_axes(ax), self._caption()
        if kind == "auto" and self.converged and (other := beside(ax)) is not None:
            if is_own:
                ax.figure.set_figwidth(11)
            super().plot(other, **options)
            title = "Cohen's curve" + title.removeprefix(self._title())
        return draw_curve(judge, data, np.append(self.r, self._rejected_roots), title, ax)

    @property
    def _rejected_roots(self) -> np.ndarray:
        """r at each admissible root but the chosen one."""
        roots = self._extras.roots
        r = np.asarray(roots["r"] if isinstance(roots, dict) else [])[1:]
        return r[np.isfinite(r)]

    def _title(self) -> str:
        estimator = self._estimator
        if isinstance(estimator, Matching):
            case = estimator.case if self._is_batch else self.case or estimator.case
            return f"Two normals by moments ({case})"
        method = "minimum chi-square" if estimator.by_chi2 else "maximum likelihood"
        return f"Two normals by conditional {method}"

    def _facts(self) -> list[str]:
        if np.isnan(self.r):
            return []
        facts = [*super()._facts(), f"r = {self.r:.6g}, {'bi' if self.bimodal else 'uni'}modal"]
        if rejected := self._rejected_roots.size:
            facts[-1] += f"; chosen from {rejected + 1} admissible roots by the sixth moment"
        if self.dof > 0:
            facts.append(f"chi-square {self.chi2:.2f} on {self.dof:.0f} d.f., P {self.pvalue:.3f}")
        return facts


def _upper_tail(chi2: Array, dof: Array) -> Array:
    shape = namespace(chi2, dof).where(dof > 0, constant(dof) / 2, np.nan)
    return special_functions(chi2, dof).gammaincc(shape, chi2 / 2)
