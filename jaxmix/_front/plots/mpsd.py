"""The likelihood over the candidate splits, above the counts that they divide."""

import numpy as np

from jaxmix._front.plots import Axes, new_axes
from jaxmix._front.plots.canvas import legend
from jaxmix._methods.mpsd.estimator import Extras
from jaxmix._model.table import Rows

_MOST_BARS = 100  # more would be too thin to see
_BAR_HEIGHT, _ROOM_FOR_BARS = 0.33, 0.6  # as shares of the axes, and of the profile's own range


def draw_split(
    rows: Rows, split: Extras, known_sizes: bool, title: str, name: str, ax: Axes
) -> Axes:
    """Draw one split. Each candidate sits midway between the two counts that it separates."""
    ax, used = new_axes(ax), rows.weights > 0
    values, weights = rows.lower[used], rows.weights[used]
    _draw_groups(ax, values, weights, np.asarray(split.sizes))

    following = np.minimum(np.searchsorted(values, split.candidates) + 1, values.size - 1)
    places = split.candidates if known_sizes else (split.candidates + values[following]) / 2
    profile = np.where(np.isfinite(split.profile), split.profile, np.nan)
    marker = "o" if places.size <= _MOST_BARS else None
    label = "candidate splits" if split.sizes.size == 2 else "best split, by its last cut"
    ax.plot(places, profile, color="black", marker=marker, markersize=3.5, lw=1.2, label=label)
    if places.size:
        best = np.nanargmax(profile)
        ax.plot(places[best], profile[best], "*", color="C3", markersize=13, label="maximum")
    for index, b in enumerate(np.atleast_1d(split.threshold)):
        ax.axvline(b, color="0.4", ls="--", lw=1, label=None if index else "threshold")
    low, high = ax.get_ylim()
    ax.set_ylim(low - _ROOM_FOR_BARS * (high - low), high)
    ax.set_xlabel(name, parse_math=False)
    ax.set(ylabel="classification log-likelihood", title=title)
    legend(ax)
    return ax


def _draw_groups(ax: Axes, values: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> None:
    """A histogram along the foot of the axes, coloured by group."""
    width = np.ceil((values[-1] - values[0] + 1) / _MOST_BARS)
    bins = ((values - values[0]) // width).astype(int)
    centres = values[0] + (width - 1) / 2 + width * np.arange(bins[-1] + 1)
    ends, running = np.cumsum([0, *sizes]), np.cumsum([0, *weights])
    scale, bottom = _BAR_HEIGHT / np.bincount(bins, weights).max(), np.zeros(centres.size)
    for j, size in enumerate(sizes):
        heights = scale * np.bincount(bins, np.diff(running.clip(ends[j], ends[j + 1])))
        ax.bar(
            centres[heights > 0],
            heights[heights > 0],
            0.9 * width,
            bottom[heights > 0],
            alpha=0.6,
            label=f"population {j}: {size:.10g} counts",
            transform=ax.get_xaxis_transform(),
        )
        bottom += heights
    ax.set_xlim(centres[0] - 1.5 * width, centres[-1] + 1.5 * width)
