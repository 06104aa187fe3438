"""Cohen's curve in r."""

import numpy as np

from jaxmix._engine.route import host
from jaxmix._front.plots import Axes, new_axes
from jaxmix._front.plots.canvas import legend
from jaxmix._methods.cohen.conditional import Conditional, admissible_values, score_curve
from jaxmix._model.sample import Sample

_DEPTH = 12.0  # how far below the lowest marked point the view reaches, in log-likelihood
_POINTS, _FARTHEST = 400, 9.0  # a smooth line, out to logits at which a variance is all but gone


def draw_curve(judge: Conditional, data: Sample, marks: np.ndarray, title: str, ax: Axes) -> Axes:
    """The judge's criterion along the admissible r. `marks` are the estimate and rejected roots."""
    with host():
        inputs = judge.prepare(data)

        def scan(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The scores at the marks, and at r."""
            values = np.asarray(score_curve(judge, inputs, np.append(marks, r)))
            return values[: marks.size], values[marks.size :]

        r = np.asarray(
            admissible_values(judge, inputs, np.linspace(-_FARTHEST, _FARTHEST, _POINTS))
        )
        if np.isnan(r).all():
            raise ValueError("no two normals with distinct means have these four moments")
        marked, values = scan(r)
        floor = np.nanmin(np.append(marked, values.max())) - _DEPTH
        # A large sample has a narrow peak, so scan again over the part that is in view.
        shown = np.flatnonzero(values > floor)
        view = np.append(r[np.clip([shown[0] - 1, shown[-1] + 1], 0, r.size - 1)], marks)
        r = np.linspace(np.nanmin(view), np.nanmax(view), r.size)
        values = scan(r)[1]

    factor, ax = -2 if judge.by_chi2 else 1, new_axes(ax)
    ax.plot(r, factor * np.where(values > floor - _DEPTH, values, np.nan))
    if np.isfinite(marks[0]):
        ax.plot(
            marks[0], factor * marked[0], "o", color="C3", label=f"estimate, r = {marks[0]:.4g}"
        )
        if marks.size > 1:
            rejected = "rejected by the sixth moment"
            ax.plot(marks[1:], factor * marked[1:], "o", color="C3", mfc="none", label=rejected)
    top = np.nanmax(np.append(marked, values))
    ax.set_ylim(sorted(factor * np.array([floor, top + 0.05 * (top - floor)])))
    ax.ticklabel_format(useOffset=False)
    ax.set_title(title)
    ax.set_xlabel("r: the means' sum, less twice the sample's")
    ax.set_ylabel("chi-square" if judge.by_chi2 else "conditional log-likelihood")
    legend(ax)
    return ax


def beside(ax: Axes) -> Axes | None:
    """New axes in the right half of the place of `ax`, if that is a place in a grid."""
    if (place := ax.get_subplotspec()) is None:
        return None
    left, right = place.subgridspec(1, 2)
    ax.set_subplotspec(left)
    return ax.figure.add_subplot(right)
