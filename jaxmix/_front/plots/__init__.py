"""Pictures of fits. matplotlib is an extra, imported only when one is drawn."""

from typing import Any, TypeAlias

Axes: TypeAlias = Any  # matplotlib's, which is optional and slow to import


def new_axes(ax: Axes | None = None) -> Axes:
    """The axes to draw on: those given, or a new figure's."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'plots need matplotlib; run pip install ".[plot]" in the jaxmix clone'
        ) from None
    return pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
