"""Warnings that point at the user's own line."""

import inspect
import warnings
from pathlib import Path
from types import FrameType

from jaxmix._model.status import FitWarning

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
