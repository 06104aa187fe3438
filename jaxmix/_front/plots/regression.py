"""A regression's components over its data, against one covariate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmix._engine.route import host
from jaxmix._front.plots import Axes, new_axes
from jaxmix._front.plots.canvas import finish, plain
from jaxmix._front.plots.fitted import Fitted
from jaxmix._methods.regression.layout import Layout
from jaxmix._model.arrays import Array, take
from jaxmix._model.columns import Frame
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import each_component, mean_and_sd
from jaxmix._model.draws import quantiles
from jaxmix._model.families.mixed import by_group
from jaxmix._model.predictors import Predictors
from jaxmix._model.sample import Sample, frequencies, upper_ends

_POINTS = 200
_MOST_DOTS = 5000  # more would hide the lines, and make a heavy file
_FEW_VALUES = 10  # a covariate with no more may be a category, whose mean is not one of its levels
_JITTER = 0.15  # of the gap between two levels


class Lines(NamedTuple):
    """What a picture needs to know of a regression."""

    layout: Layout
    predictors: Predictors
    params_at: Callable[[Frame], Params]


def plot_lines(
    fit: Fitted, lines: Lines, sample: Sample, shares: Array, name: str | None, ax: Axes | None
) -> Axes:
    """Draw the means against the covariate `name`, or the first one, and return the axes."""
    layout, predictors = lines.layout, lines.predictors
    used = np.flatnonzero(frequencies(sample) > 0)
    sample, shares = take(sample, used), shares[used]
    columns = {source: predictors.decode(sample, source) for source in predictors.sources}
    name = _first_covariate(lines) if name is None else name
    if name not in columns:
        raise ValueError(f"x is {name!r}, but the model's covariates are {list(columns)}")
    weights, levels = frequencies(sample), dict(predictors.levels).get(name)
    if levels is None:
        x = columns[name]
        places = grid = (
            np.linspace(x.min(), x.max(), _POINTS) if np.unique(x).size > 2 else np.unique(x)
        )
        if name in layout.settings:  # trials
            places = grid = np.unique(grid.round())
    else:
        grid, places = np.array(levels, dtype=object), np.arange(len(levels), dtype=float)
        x = sample.covariates[name] + _JITTER * np.sin(np.arange(used.size) ** 2.0)
    others = {source: _typical(cells, weights) for source, cells in columns.items()}
    trials = layout.settings
    params = lines.params_at(others | dict.fromkeys(trials, 1) | {name: grid})
    with host():
        means = _means(layout, params)
        if not (has_means := np.isfinite(means).all()):
            means = _medians(layout, params)

    ax = new_axes(ax)
    _dots(ax, x, sample, shares.argmax(-1), columns[trials[0]] if trials else 1.0)
    ax.autoscale_view()
    limits = ax.get_ylim()  # a line may go far beyond the data, where its component has no rows
    overall = np.average(shares, 0, weights)
    style = "o-" if places.size <= _FEW_VALUES or levels else "-"
    for j, label in enumerate(fit.labels(overall)):
        ax.plot(
            places,
            means[:, j] if j < layout.k else np.nan * places,
            style,
            color=f"C{j}",
            label=label,
        )
    has_total = has_means and (fit.family.discrete or not layout.has_point_mass)
    if layout.parameters["weight"].is_predicted and has_total:
        total = (params["weight"][:, : layout.k] * means).sum(-1)
        ax.plot(places, total, "--", color="0.1", linewidth=1.2, label="overall mean")
    if levels is not None:
        ax.set_xticks(places, [plain(str(level)) for level in levels])
    response = sample.name or ("time" if sample.kind == "censored" else "value")
    ax.set(ylim=limits, ylabel=plain(f"{response} / {trials[0]}" if trials else response))
    held = ", with other covariates typical" * bool(set(columns) - {name, *trials})
    note = f" (lines: {'means' if has_means else 'medians'}{held})"
    return finish(ax, fit.title, name + note * bool(held or not has_means))


def _first_covariate(lines: Lines) -> str:
    """The first that is neither an offset nor a setting, and has many values if any has."""
    space, levels = lines.layout.space, dict(lines.predictors.levels)
    offsets = [block.name.partition(":")[2] for block in space.blocks if not block.size]
    return min(
        lines.predictors.sources,
        key=lambda name: (
            name in lines.layout.settings,
            any(name in term for term in offsets),
            name in levels,
        ),
    )


def _typical(cells: np.ndarray, weights: np.ndarray) -> Any:
    """The mean, or for a few distinct values the commonest."""
    if cells.dtype.kind == "f" and np.unique(cells).size > _FEW_VALUES:
        return np.average(cells, weights=weights)
    totals: dict[Any, float] = {}
    for cell, weight in zip(cells.tolist(), weights, strict=True):
        totals[cell] = totals.get(cell, 0.0) + weight
    return max(totals, key=totals.__getitem__)


def _means(layout: Layout, params: Params) -> np.ndarray:
    """Each component's at each row; for a binomial, of one trial."""
    ones = {name: np.ones_like(params["prob"]) for m, _ in layout.groups for name, _ in m._by_row}
    return np.asarray(each_component(mean_and_sd, layout.family, params | ones)[0])


def _medians(layout: Layout, params: Params) -> np.ndarray:
    """The same, for tails that are too heavy for a mean."""
    half = np.full(len(params["weight"]), 0.5)
    medians = np.empty((half.size, layout.k))
    for member, places, own in by_group(layout.family, params):
        for i, place in enumerate(places):
            medians[:, place] = quantiles(member, take(own, np.s_[:, i]), half)
    return medians


def _dots(ax: Axes, x: np.ndarray, sample: Sample, source: Array, trials: Any) -> None:
    """Exact values as dots, open intervals as arrowheads, and closed ones as bars."""
    lower, upper = sample.lower / np.maximum(trials, 1), upper_ends(sample) / np.maximum(trials, 1)
    shown = np.arange(x.size) % -(-x.size // _MOST_DOTS) == 0
    colours = np.array([f"C{j}" for j in source])
    for y, rows, marker, label in (
        (lower, lower == upper, "o", None),
        (lower, (upper == np.inf) & (lower > -np.inf), "^", "censored: above this"),
        (upper, (lower == -np.inf) & (upper < np.inf), "v", "censored: below this"),
    ):
        if (rows := rows & shown).any():
            ax.scatter(x[rows], y[rows], 14, colours[rows], marker=marker, alpha=0.45, linewidths=0)
            if label:
                ax.plot([], [], marker, color="0.5", markersize=4, label=label)
    if (rows := shown & (lower < upper) & np.isfinite(upper - lower)).any():
        ax.vlines(x[rows], lower[rows], upper[rows], colours[rows], alpha=0.45)
