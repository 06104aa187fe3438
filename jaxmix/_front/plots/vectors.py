"""A multivariate mixture's ellipses over its data, for each pair of columns."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmix._front.plots import Axes, new_axes
from jaxmix._front.plots.canvas import legend, plain
from jaxmix._model.arrays import Array
from jaxmix._model.constraints import Params
from jaxmix._model.vectors import Vectors

_USUAL_COLUMNS = 5  # more would make the panels too small to read
_MOST_DOTS = 3000  # in a panel; more would hide the ellipses, and make a heavy file
_RADIUS = math.sqrt(-2 * math.log(0.05))  # of the circle that holds 95% of two standard normals
_POINTS = 200
_GAP = 0.06  # between panels, as a share of one


class Picture(NamedTuple):
    """What a picture needs to know of a fit."""

    params: Params
    columns: tuple[str, ...]
    names: list[str]  # of the components
    title: str


def plot_pairs(
    fit: Picture, data: Vectors, source: Array, columns: Sequence[str | int] | None, ax: Axes | None
) -> Axes:
    """Draw a panel for each pair of some columns, within one axes, and return that."""
    chosen = _places(fit.columns, columns)
    size, is_own = max(len(chosen) - 1, 1), ax is None
    ax = new_axes(ax)
    if is_own and size > 1:
        ax.figure.set_size_inches(1.6 + 1.9 * size, 1.2 + 1.7 * size)
    shown = np.arange(len(source)) % -(-len(source) // _MOST_DOTS) == 0
    if len(chosen) == 1:
        _histogram(ax, fit, data, chosen[0])
    panel = ax
    for (i, a), (j, b) in itertools.combinations(enumerate(chosen), 2):
        if size > 1:
            place = i / size, 1 - j / size, (1 - _GAP) / size, (1 - _GAP) / size
            panel = ax.inset_axes(place)
            panel.tick_params(labelbottom=j == size, labelleft=i == 0, labelsize="small")
        _pair(panel, fit, data.values[shown], source[shown], [a, b])
        panel.set_xlabel(plain(fit.columns[a]) * (j == size))
        panel.set_ylabel(plain(fit.columns[b]) * (i == 0))
        panel.spines[["top", "right"]].set_visible(False)
    if size > 1:
        ax.set_axis_off()
    some = f"\nthe first {len(chosen)} of {len(fit.columns)} columns"
    ax.set_title(plain(fit.title + some * (columns is None and len(chosen) < len(fit.columns))))
    legend(ax, *panel.get_legend_handles_labels())
    return ax


def _places(names: tuple[str, ...], columns: Sequence[str | int] | None) -> list[int]:
    if columns is None:
        return list(range(min(len(names), _USUAL_COLUMNS)))
    known = {name: a for a, name in enumerate(names)} | {a: a for a in range(len(names))}
    columns = [columns] if isinstance(columns, str | int) else list(columns)
    if not columns or any(column not in known for column in columns):
        raise ValueError(f"columns is {columns}; give some of {list(names)}, or their positions")
    return [known[column] for column in dict.fromkeys(columns)]


def _label(fit: Picture, j: int) -> str:
    return plain(f"{fit.names[j]} ({100 * fit.params['weight'][j]:.3g}%)")


def _pair(ax: Axes, fit: Picture, x: np.ndarray, source: Array, pair: list[int]) -> None:
    angle = np.linspace(0, 2 * np.pi, _POINTS)
    circle = _RADIUS * np.array([np.cos(angle), np.sin(angle)])
    for j, mean in enumerate(fit.params["mean"][:, pair]):
        ax.scatter(*x[source == j][:, pair].T, 9, f"C{j}", alpha=0.5, linewidths=0)
        covariance = fit.params["covariance"][j][np.ix_(pair, pair)]
        sd = np.sqrt(covariance.diagonal())
        slant = np.clip(covariance[0, 1] / sd.prod(), -1, 1)
        root = sd[:, None] * [[1, 0], [slant, np.sqrt(1 - slant**2)]]
        ax.plot(
            *(mean[:, None] + root @ circle), color=f"C{j}", linewidth=1.3, label=_label(fit, j)
        )


def _histogram(ax: Axes, fit: Picture, data: Vectors, a: int) -> None:
    """One column by itself, with each component's density in it."""
    seen = ~np.isnan(data.values[:, a])
    x, weights = data.values[seen, a], data.frequencies[seen]
    bins = min(max(round(2 * weights.sum() ** (1 / 3)), 10), 100)  # Rice's rule
    edges = ax.hist(x, bins, weights=weights, density=True, color="0.85", label="data")[1]
    grid, params = np.linspace(edges[0], edges[-1], 2 * _POINTS), fit.params
    for j, variance in enumerate(params["covariance"][:, a, a]):
        density = np.exp(-0.5 * (grid - params["mean"][j, a]) ** 2 / variance)
        density *= params["weight"][j] / np.sqrt(2 * np.pi * variance)
        ax.plot(grid, density, color=f"C{j}", label=_label(fit, j))
    ax.set(xlabel=plain(fit.columns[a]), ylabel="density")
