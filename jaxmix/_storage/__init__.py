"""Stored results: one content, in a file or in a pickle."""

import json
from typing import Any

import numpy as np

from jaxmix._storage import content


def unpickle(text: str, arrays: dict[str, np.ndarray], own: list[object]) -> Any:
    """The loader that every pickled fit names. Its place and its arguments must never change."""
    return content.read(json.loads(text), arrays, lambda node: own[node["index"]])


def reduce(fit: Any) -> tuple[object, ...]:
    """A fit for `pickle`, which takes on whatever is the user's own, such as a family."""
    own: list[object] = []

    def keep(value: object) -> dict[str, object]:
        own.append(value)
        return {"index": len(own) - 1}

    manifest, arrays = content.write(fit, keep)
    return unpickle, (json.dumps(manifest), arrays, own)
