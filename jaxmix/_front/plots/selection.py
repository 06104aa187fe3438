"""The criteria of each model that was compared."""

import numpy as np

from jaxmix._front.plots import Axes, new_axes
from jaxmix._front.plots.canvas import finish, plain

_MARKERS = {"aic": "s", "bic": "o", "icl": "^"}


def plot_criteria(
    table: dict[str, np.ndarray],
    names: list[str | None],
    criterion: str,
    best: int,
    ax: Axes | None,
) -> Axes:
    """Against the number of components: every criterion of one family, or one of several.

    `names` has each fit's family in words, or None for a fit that failed.
    """
    ax, k = new_axes(ax), table["n_components"]
    families = table.get("family", np.zeros(k.size))
    for family in dict.fromkeys(families):
        own = [i for i in np.flatnonzero(families == family) if names[i]]
        for shown in [criterion] if "family" in table else _MARKERS:
            label = plain(str(names[own[0]])) if own and "family" in table else shown.upper()
            width = 1.8 if shown == criterion else 1.0
            ax.plot(k[own], table[shown][own], marker=_MARKERS[shown], linewidth=width, label=label)
    ring = {"markersize": 14, "markerfacecolor": "none", "color": "0.1", "label": "chosen"}
    ax.plot(k[best], table[criterion][best], "o", **ring)
    ax.set_xticks(np.unique(k))
    ax.set_ylabel(f"{criterion.upper() if 'family' in table else 'criterion'} (lower is better)")
    title = "Candidate models" if "family" in table else f"Number of {names[best]} components"
    status = table["status"][best]
    return finish(ax, title + f"\n{status}" * (status != "OK"), "components")
