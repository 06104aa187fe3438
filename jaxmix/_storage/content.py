"""A fit as plain JSON and arrays: format 2.

In the JSON, None, booleans, whole numbers, text and lists stand for themselves. Anything else is
an object whose "type" says what it is. Arrays with one name are kept end to end, so that a batch
of many data sets needs only a few.
"""

import dataclasses
import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmix._engine.estimator import Estimate, Estimator
from jaxmix._engine.route import host
from jaxmix._model.families.base import Family
from jaxmix._model.families.settings import own_settings, sealed
from jaxmix._model.modes import in_numpy
from jaxmix._storage.names import FAMILIES, class_named, name_of

FORMAT = 2
Node = Any  # a piece of JSON
Arrays = dict[str, np.ndarray]

_DATES = {"date": datetime.date, "datetime": datetime.datetime}  # the levels of a category may be


def write(
    fit: Any, describe: Callable[[object], dict[str, object]]
) -> tuple[dict[str, Node], Arrays]:
    """The manifest and the arrays. `describe` stands in for whatever is the user's own."""
    estimate, data = fit._estimate._asdict(), fit._data
    estimate["extras"] = None if estimate["extras"] is None else estimate["extras"]._asdict()
    if isinstance(data, list):  # as the user gave them, so perhaps lists, frames or mistakes
        with host():
            data = [_converted(fit._estimator, item) for item in data]
    parts = {
        "estimate": estimate,
        "method": fit._estimator,
        "data": data,
        "names": dict(fit._names),
    }
    writer = _Writer(describe)
    manifest = {"format": FORMAT, "result": name_of(fit)}
    return manifest | {key: writer.node(part, key) for key, part in parts.items()}, writer.arrays()


def read(manifest: dict[str, Node], arrays: Arrays, supply: Callable[[Node], object]) -> Any:
    """The fit. `supply` gives back what `describe` stood in for."""
    check_format(manifest["format"])
    reader = _Reader(arrays, supply)
    parts = {key: reader.value(manifest[key]) for key in ("estimate", "method", "data", "names")}
    estimate = with_extras(Estimate(**parts["estimate"]), parts["method"])
    kind = class_named(manifest["result"])
    return kind(estimate, parts["method"], parts["data"], **parts["names"])


def check_format(number: int) -> None:
    """Refuse a result from the future."""
    if number > FORMAT:
        raise ValueError("this result was stored by a newer jaxmix; upgrade to open it")


def with_extras(estimate: Estimate, estimator: Estimator) -> Estimate:
    """An estimate whose extras are a dict, with the estimator's own type in its place."""
    if not (stored := estimate.extras) and estimator.Extras._fields:
        return estimate._replace(extras=None)
    fields = {name: stored.get(name) for name in estimator.Extras._fields}
    return estimate._replace(extras=estimator.Extras(**fields))


def is_built_in(family: Family) -> bool:
    """Whether a family is wholly described by its name and some numbers."""

    def is_plain(value: object) -> bool:
        if isinstance(value, Family):
            return is_built_in(value)
        return value is None or isinstance(value, int | float | str | tuple | np.generic)

    return name_of(family) in FAMILIES and all(map(is_plain, own_settings(family).values()))


def _converted(estimator: Estimator, item: object) -> object:
    try:
        return estimator.convert(item)
    except (TypeError, ValueError):
        return None


class _Writer:
    def __init__(self, describe: Callable[[object], dict[str, object]]) -> None:
        self._describe = describe
        self._pieces: dict[str, list[np.ndarray]] = {}
        self._sizes: dict[str, int] = {}

    def arrays(self) -> Arrays:
        return {
            name: pieces[0] if len(pieces) == 1 else np.concatenate([a.ravel() for a in pieces])
            for name, pieces in self._pieces.items()
        }

    def node(self, value: Any, path: str) -> Node:
        value, kind = in_numpy(value), type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if kind is float:
            return {"type": "float", "text": repr(value)}
        if kind in _DATES.values():
            return {"type": kind.__name__, "text": value.isoformat()}
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return self._array(value, path)
        if kind in (list, tuple):
            items = [self.node(item, path) for item in value]
            return items if kind is list else {"type": "tuple", "items": items}
        is_named = kind is dict and all(isinstance(key, str) for key in value)  # as JSON's keys are
        name = "dict" if is_named else name_of(value)
        if name is None or (isinstance(value, Family) and not is_built_in(value)):
            return {"type": "own", **self._describe(value)}
        fields = {key: self.node(item, f"{path}.{key}") for key, item in _fields(value).items()}
        return {"type": name, "fields": fields}

    def _array(self, value: np.ndarray | np.generic, path: str) -> Node:
        name = path
        while name in self._pieces and self._pieces[name][0].dtype != value.dtype:
            name += "_"
        start = self._sizes.get(name, 0)
        self._pieces.setdefault(name, []).append(np.asarray(value))
        self._sizes[name] = start + value.size
        kind = "scalar" if isinstance(value, np.generic) else "array"
        return {"type": kind, "name": name, "start": start, "shape": list(value.shape)}


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    if isinstance(value, Family):
        return own_settings(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else vars(value)


class _Reader:
    def __init__(self, arrays: Arrays, supply: Callable[[Node], object]) -> None:
        self._flat, self._supply = {name: a.ravel() for name, a in arrays.items()}, supply

    def value(self, node: Node) -> Any:
        if isinstance(node, list):
            return [self.value(item) for item in node]
        if not isinstance(node, dict):
            return node
        match name := node["type"]:
            case "float":
                return float(node["text"])
            case "date" | "datetime":
                return _DATES[name].fromisoformat(node["text"])
            case "array" | "scalar":
                start, shape = node["start"], node["shape"]
                array = self._flat[node["name"]][start : start + math.prod(shape)].reshape(shape)
                return array if name == "array" else array[()]
            case "tuple":
                return tuple(self.value(node["items"]))
            case "own":
                return self._supply(node)
        fields = {key: self.value(item) for key, item in node["fields"].items()}
        kind = dict if name == "dict" else class_named(name)
        if issubclass(kind, dict | tuple) or dataclasses.is_dataclass(kind):
            return kind(**fields)
        made = object.__new__(kind)
        vars(made).update(fields)
        return sealed(made) if isinstance(made, Family) else made
