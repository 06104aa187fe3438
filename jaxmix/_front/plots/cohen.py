"""Cohen's curve in r."""

from typing import Any

import numpy as np

from jaxmix._engine.estimator import Estimate
from jaxmix._engine.route import host
from jaxmix._front.plots import new_axes
from jaxmix._methods.cohen.conditional import Conditional, admissible_values, score_curve
from jaxmix._model.sample import Sample

_DEPTH = 12.0  # how far below the lowest marked point the view reaches, in log-likelihood


def draw(estimator: Any, estimate: Estimate, data: Sample, title: str, ax: Any) -> Any:
    """The criterion along the admissible r, with the estimate and any rejected roots."""
    by_chi2 = isinstance(estimator, Conditional) and estimator.by_chi2
    judge = Conditional(estimator.sheppard, by_chi2)
    roots = estimate.extras.get("roots", {"r": np.zeros(0)})["r"]
    marks = np.append(estimate.extras["r"], roots[1:])
    with host():
        inputs = judge.prepare(data)

        def scan(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The scores at the marks, and at r."""
            values = np.asarray(score_curve(judge, inputs, np.append(marks, r)))
            return values[: marks.size], values[marks.size :]

        r = np.asarray(admissible_values(judge, inputs, np.linspace(-9, 9, 400)))
        if np.isnan(r).all():
            raise ValueError("no two normals with distinct means have these four moments")
        marked, values = scan(r)
        floor = np.nanmin(np.append(marked, values.max())) - _DEPTH
        # A large sample has a narrow peak, so scan again over the part that is in view.
        shown = np.flatnonzero(values > floor)
        view = np.append(r[np.clip([shown[0] - 1, shown[-1] + 1], 0, r.size - 1)], marks)
        r = np.linspace(np.nanmin(view), np.nanmax(view), r.size)
        values = scan(r)[1]

    factor, ax = -2 if by_chi2 else 1, new_axes(ax)
    ax.plot(r, factor * np.where(values > floor - _DEPTH, values, np.nan))
    if np.isfinite(marks[0]):
        ax.plot(
            marks[0], factor * marked[0], "o", color="C3", label=f"estimate, r = {marks[0]:.4g}"
        )
        if marks.size > 1:
            rejected = "rejected by the sixth moment"
            ax.plot(marks[1:], factor * marked[1:], "o", color="C3", mfc="none", label=rejected)
        ax.legend(frameon=False)
    top = np.nanmax(np.append(marked, values))
    ax.set_ylim(sorted(factor * np.array([floor, top + 0.05 * (top - floor)])))
    ax.ticklabel_format(useOffset=False)
    ax.set(title=title, xlabel="r, the sum of the means less twice the sample mean")
    ax.set_ylabel("chi-square" if by_chi2 else "conditional log-likelihood")
    return ax
