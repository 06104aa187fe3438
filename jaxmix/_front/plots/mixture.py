"""Choosing the picture that suits a mixture's data, and sharing axes with earlier fits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxmix._front.plots import Axes, frequencies, lives, new_axes
from jaxmix._front.plots.canvas import (
    Earlier,
    earlier_fits,
    finish,
    plain,
    set_scale,
    spans_decades,
)
from jaxmix._front.plots.fitted import POINTS, Fitted, window
from jaxmix._methods.design import disjoint_cells
from jaxmix._model import distribution
from jaxmix._model import sample as samples
from jaxmix._model.arrays import Array, take
from jaxmix._model.columns import Column, to_numbers, whole_number
from jaxmix._model.families.continuous import LogNormal
from jaxmix._model.sample import Sample

KINDS = ("auto", "density", "survival", "cdf", "hazard", "probability", *lives.PAPERS)
_TAIL = 0.002  # of a distribution, that is left out at each end


class View(NamedTuple):
    """The options of `MixtureFit.plot`."""

    kind: str = "auto"
    log: bool | None = None
    bins: Column | None = None
    label: str | None = None


def plot_mixture(fit: Fitted, sample: Sample, ax: Axes | None, view: View) -> Axes:
    """Draw the picture that is asked for, or that suits the fit's data, and return the axes."""
    if view.kind not in KINDS:
        raise ValueError(f"kind is {view.kind!r}; it must be one of {KINDS}")
    sample = jax.tree.map(np.asarray, sample)
    weights, upper = samples.frequencies(sample), samples.upper_ends(sample)
    sample = take(samples.replace(sample, weights=weights, upper=upper), weights > 0)
    has_bars, cells = _cells(fit, sample)
    kind, bins = _kind(fit, sample, view.kind, has_bars), _bins(view.bins, cells)
    is_log = _is_log(fit, sample, kind, view.log)
    ax = new_axes(ax)
    if view.log is not None or not earlier_fits(ax):
        set_scale(ax, is_log)
    data = hash((sample.lower.tobytes(), sample.upper.tobytes(), sample.weights.tobytes()))
    fit, name = _among_others(ax, fit, data, view.label)
    if kind in lives.PAPERS:
        lives.probability(ax, fit, sample, kind)
    elif kind == "hazard":
        lives.hazard(ax, fit, sample, bins)
    elif kind != "density":
        lives.cumulative(ax, fit, sample, kind == "survival")
    elif not fit.family.discrete:
        frequencies.histogram(ax, fit, sample, bins if cells is None else cells)
    elif isinstance(bins, np.ndarray):
        frequencies.counts(ax, fit, sample, bins)
    else:
        frequencies.counts(ax, fit, sample, cells, bins)
    xlabel = sample.name or ("time" if sample.kind == "censored" else "value")
    return _finish(ax, fit, name, data, xlabel)


def plot_curve(
    fit: Fitted,
    quantile: Callable[[Column], Array],
    xlabel: str,
    ax: Axes | None,
    label: str | None,
) -> Axes:
    """Draw a mixture that has no data: its density, or its probabilities, with its components."""
    seen = 1 - fit.params["weight"][-1] * distribution.is_cured(fit.family, fit.params)
    low, high = quantile(seen * np.array([_TAIL, 1 - _TAIL]))
    x, marker = np.linspace(low, high, POINTS + 2)[1:-1], None
    if fit.family.discrete:
        x, marker = np.arange(low, high + 1, (high - low) // POINTS + 1), "."
    ax, parts = new_axes(ax), fit.parts(x, None)
    fit, name = _among_others(ax, fit, 0, label)
    ax.plot(x, parts.sum(0), marker=marker, **fit.total())
    for j, part in enumerate(parts if len(parts) > 1 else []):
        ax.plot(x, part, marker=marker, **fit.component(j))
    ax.set(ylabel="probability" if fit.family.discrete else "density")
    ax.set_ylim(0, 1.05 * ax.dataLim.ymax)
    return _finish(ax, fit, name, 0, xlabel)


def _cells(fit: Fitted, sample: Sample) -> tuple[bool, np.ndarray | None]:
    """Whether the data can be drawn as bars, and the cells if they have their own."""
    exact, (start, stop) = sample.lower == sample.upper, window(sample)
    if exact.all():
        return True, None
    is_shared = start.min() == start.max() and stop.min() == stop.max()
    cells = disjoint_cells(sample) if is_shared and sample.kind != "censored" else None
    is_binned = np.isfinite(sample.upper - sample.lower).sum() > 1 and not exact.any()
    return (
        (True, cells) if cells is not None and (fit.family.discrete or is_binned) else (False, None)
    )


def _kind(fit: Fitted, sample: Sample, kind: str, has_bars: bool) -> str:
    if kind == "density" and not has_bars:
        raise ValueError("censored or overlapping rows have no histogram; try kind='cdf'")
    if kind == "probability":
        is_life = fit.family.support == (0, np.inf)
        return (
            "lognormal" if isinstance(fit.family, LogNormal) else "weibull" if is_life else "normal"
        )
    if kind != "auto":
        return kind
    if has_bars and sample.kind != "censored":
        return "density"
    # Values that are exact or under a detection limit are measurements, and not lives.
    is_below = (sample.lower <= fit.family.support[0]) & (sample.upper < np.inf)
    return (
        "cdf"
        if is_below.any() and (is_below | (sample.lower == sample.upper)).all()
        else "survival"
    )


def _bins(bins: Column | None, cells: np.ndarray | None) -> int | np.ndarray | None:
    if bins is None:
        return None
    if cells is not None:
        raise ValueError("these data come in bins of their own; leave out bins=")
    if not (edges := np.asarray(to_numbers(bins, "bin edge"))).ndim:
        return whole_number("bins", edges[()], 1, 10_000)
    if not (edges.ndim == 1 and edges.size > 1 and (np.diff(edges) > 0).all()):
        raise ValueError("bins must be a number of bins, or their edges in increasing order")
    return edges.astype(float)


def _is_log(fit: Fitted, sample: Sample, kind: str, log: bool | None) -> bool:
    values = np.where(sample.upper < np.inf, sample.upper, sample.lower)
    kept = (values != 0) | (not fit.family._zero_mass and kind == "density")
    is_possible = (values[kept] > 0).all() and not (fit.family.discrete and kind == "density")
    if log is None and kind not in ("weibull", "lognormal"):
        may = is_possible and fit.family.support[0] >= 0 and not fit.family._zero_mass
        return may and kind != "normal" and spans_decades(values[kept], sample.weights[kept])
    if log is not False and not is_possible:
        raise ValueError("a logarithmic axis needs positive measurements")
    return log is not False


def _among_others(ax: Axes, fit: Fitted, data: int, label: str | None) -> tuple[Fitted, str]:
    """The fit with its own colour and label, if others are on the axes; and its name among them."""
    others = earlier_fits(ax)
    name = label or fit.title.replace("\n", ", ")
    if label is None and any(other.name == name for _, other in others):
        name += f" ({len(others) + 1})"
    for line, other in others:
        line.set_label(plain(other.name))
    if not others:
        return fit._replace(label=label or fit.label), name
    is_new = all(other.data != data for _, other in others)
    return fit._replace(label=name, first_colour=others[-1][1].colours, shows_data=is_new), name


def _finish(ax: Axes, fit: Fitted, name: str, data: int, xlabel: str) -> Axes:
    [line] = [line for line in ax.lines if line.get_gid() == "mixture"]
    line.set_gid(None)
    line._jaxmix = Earlier(
        name, fit.first_colour + (1 if fit.first_colour else len(fit.names)), data
    )
    return finish(ax, "" if fit.first_colour else fit.title, xlabel)
