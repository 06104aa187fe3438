"""The exact profile likelihood of a compound's proportions."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxmix._front.plots import Axes, new_axes
from jaxmix._front.plots.canvas import legend, plain
from jaxmix._inference.delta import critical_value

_DEPTH = 8.0  # of the axes, in log-likelihood
_REACHES = 2.0 ** -np.arange(0, 10, 1.5)  # from the estimate; a curve of any width meets some
_POINTS = 61  # enough for a curve to look smooth

# Twice the fall in log-likelihood for each row of proportions, in which NaN means free.
Deviances = Callable[[np.ndarray], np.ndarray]


def draw_profile(
    weight: np.ndarray, deviances: Deviances, names: Sequence[str], title: str, ax: Axes
) -> Axes:
    """Draw a curve for each class, or for the first of two, with the 95% level."""
    curves = [_curve(weight, deviances, s) for s in range(1 if len(weight) == 2 else len(weight))]
    ax = new_axes(ax)
    handles, labels = [], []
    for s, (grid, heights) in enumerate(curves):
        handles += ax.plot(grid, heights, lw=1.8)
        labels.append(f"class {names[s]}: {weight[s]:.3f}")
        ax.plot(weight[s], 0, "o", color=handles[-1].get_color(), clip_on=False)
    handles.append(ax.axhline(-(critical_value(0.95) ** 2) / 2, color="0.4", ls="--", lw=1))
    ax.set(xlim=(0, 1), ylim=(-_DEPTH, 0.5), title=title)
    ax.set(xlabel="proportion in the compound", ylabel="profile log-likelihood, from its peak")
    legend(ax, handles, [*map(plain, labels), "95% interval"])
    return ax


def _curve(weight: np.ndarray, deviances: Deviances, s: int) -> tuple[np.ndarray, np.ndarray]:
    """A coarse pass finds the part of the curve that is in view, and a fine pass fills it in."""

    def heights(grid: np.ndarray) -> np.ndarray:
        return -deviances(np.where(np.arange(len(weight)) == s, grid[:, None], np.nan)) / 2

    coarse = np.unique(np.clip(weight[s] + np.concatenate([-_REACHES, [0], _REACHES]), 0, 1))
    seen = np.flatnonzero(heights(coarse) > -_DEPTH)
    ends = coarse[max(seen[0] - 1, 0)], coarse[min(seen[-1] + 1, coarse.size - 1)]
    grid = np.union1d(np.linspace(*ends, _POINTS), weight[s])
    return grid, heights(grid)
