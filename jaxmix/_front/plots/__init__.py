"""Pictures of fits. matplotlib is an extra, imported only when one is drawn."""

from typing import Any


def new_axes(ax: Any = None) -> Any:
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
