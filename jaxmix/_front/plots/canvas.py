"""What every picture shares: axes, colours, a title in words, and a legend that hides nothing."""

import re
import textwrap
from typing import Any, NamedTuple

import numpy as np

from jaxmix._front.plots import Axes
from jaxmix._model.families.base import Family
from jaxmix._model.families.mixed import groups_of

_DECADES = 200.0  # the ratio of the 95% point to the 5% point, beyond which an axis is logarithmic
# Ratios of a log axis's ends, up to which there is room to label 1, 2 and 5; and every tick.
_SHORT_AXIS, _SHORTEST_AXIS = 200.0, 5.0
_TITLE_WIDTH = 56  # characters that fit over axes of the usual size
_SAMPLES = 200  # points along a line, at which it is tested against the legend
_MOST_HEADROOM = 0.6  # of the axes; a legend that needs more goes beside them
_PROPER = {"Poisson", "Weibull", "Borel", "Tanner", "Neyman", "A"}
_WORDS = {"LogNormal": "lognormal", "LogLogistic": "log-logistic", "StudentT": "Student's t"}
_WORDS |= {"RowBinomial": "binomial", "ZeroTruncated": "zero-truncated"}


class Earlier(NamedTuple):
    """What a fit leaves on its main line, so that a later fit on the same axes can tell."""

    name: str
    colours: int  # of the cycle, that are now taken
    data: int  # a hash


def earlier_fits(ax: Axes) -> list[tuple[Any, Earlier]]:
    """The main line of each fit that is already drawn."""
    return [(line, line._jaxmix) for line in ax.lines if hasattr(line, "_jaxmix")]


def set_scale(ax: Axes, is_log: bool) -> None:
    """Set the x axis's scale. Within a decade or two, a logarithmic one has plain labels."""
    ax.set_xscale("log" if is_log else "linear")
    if not is_log:
        return
    powers = ax.xaxis.get_major_formatter()

    def label(x: float, place: int | None, is_major: bool) -> str:
        low, high = sorted(ax.get_xlim())
        if high > _SHORT_AXIS * low:
            return powers(x, place) if is_major else ""
        return f"{x:g}" if high < _SHORTEST_AXIS * low or f"{x:e}"[0] in "125" else ""

    ax.xaxis.set_major_formatter(lambda x, place: label(x, place, True))
    ax.xaxis.set_minor_formatter(lambda x, place: label(x, place, False))


def in_words(family: Family) -> str:
    """The name of a family, or of each of several."""
    names = []
    for member, _ in groups_of(family, 1):
        kind = type(member).__name__
        words = (
            word if word in _PROPER else word.lower() for word in re.findall("[A-Z][^A-Z]*", kind)
        )
        inner = f" {in_words(member.family)}" if hasattr(member, "family") else ""
        names.append(_WORDS.get(kind, " ".join(words) or kind) + inner)
    return " and ".join(names)


def spans_decades(values: np.ndarray, weights: np.ndarray) -> bool:
    """Whether positive values are better seen on a logarithmic axis."""
    if not (values.size and (values > 0).all()):
        return False
    low, high = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
    return bool(high > _DECADES * low)


def finish(ax: Axes, title: str, xlabel: str) -> Axes:
    """Add the title and the legend."""
    ax.set_title(plain("\n".join(textwrap.fill(line, _TITLE_WIDTH) for line in title.split("\n"))))
    ax.set_xlabel(plain(xlabel))
    ax.spines[["top", "right"]].set_visible(False)
    legend(ax)
    return ax


def legend(ax: Axes, *entries: Any) -> None:
    """Put a legend where it covers nothing; failing that, make room above, or go beside."""
    style = {"frameon": False, "fontsize": "small"}
    if not (entries or ax.get_legend_handles_labels()[0]):
        return
    ax.autoscale_view()
    points, to_axes = _drawn_points(ax), ax.transAxes.inverted()
    boxes = {}
    for place in ("upper right", "upper left", "lower left", "lower right", "center right"):
        box = ax.legend(*entries, loc=place, **style).get_window_extent().transformed(to_axes)
        if not box.count_contains(points):
            return
        boxes[place] = box
    # The data shrink towards the foot of the axes until they pass under the legend.
    shrink = {}
    for place, box in list(boxes.items())[:2]:
        under = points[(points[:, 0] > box.x0) & (points[:, 0] < box.x1), 1].clip(max=1)
        shrink[place] = (box.y0 - 0.01) / under.max(initial=1e-3)
    place = max(shrink, key=shrink.__getitem__)
    if shrink[place] < 1 - _MOST_HEADROOM or ax.get_yscale() == "function":
        ax.legend(*entries, loc="upper left", bbox_to_anchor=(1, 1), **style)
        return
    top = (ax.transAxes + ax.transData.inverted()).transform([0, 1 / shrink[place]])[1]
    ax.set_ylim(ax.get_ylim()[0], top)
    ax.legend(*entries, loc=place, **style)


def plain(text: str) -> str:
    """User text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _drawn_points(ax: Axes) -> np.ndarray:
    """Points on every line, bar, band and dot, as shares of the axes."""
    paths = [
        (line.get_transform(), line.get_path(), line.get_linestyle() != "None") for line in ax.lines
    ]
    paths += [(patch.get_transform(), patch.get_path(), True) for patch in ax.patches]
    points = [np.zeros((0, 2))]
    for group in ax.collections:
        if len(group.get_offsets()) > 1:
            points.append(group.get_offset_transform().transform(group.get_offsets()))
        else:
            paths += [(group.get_transform(), path, True) for path in group.get_paths()]
    for transform, path, is_joined in paths:
        if (count := len(path.vertices)) > 1 and is_joined:
            path = transform.transform_path(path).interpolated(-(-_SAMPLES // count))
            points.append(path.vertices)
        elif count:
            points.append(transform.transform(path.vertices))
    found = np.concatenate([np.ma.filled(part, np.nan) for part in points])
    return ax.transAxes.inverted().transform(found[np.isfinite(found).all(1)])
