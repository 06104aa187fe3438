"""Fits as a tidy table, with a row for each component."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxmix._model.arrays import take
from jaxmix._model.columns import Frame, is_frame, to_array
from jaxmix._model.status import Status


def tidy(
    fits: Sequence[Any],
    table: Any = None,
    by: Sequence[Hashable] = (),
    firsts: Any = None,
    intervals: Sequence[Any] | None = None,
) -> Frame:
    """A row per fit and component, after the columns `by` of each fit's first row in `table`."""
    parts = [_rows(fit, intervals and intervals[i]) for i, fit in enumerate(fits)]
    columns: dict[Hashable, np.ndarray] = {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0]
    }
    if all(list(p["component"]) == list(map(str, range(len(p["component"])))) for p in parts):
        columns["component"] = columns["component"].astype(int)
    keys = {}
    for name in by:
        rows = np.repeat(firsts, [len(part["component"]) for part in parts])
        key = table[name] if is_frame(table) else to_array(table[name], "group")
        keys[f"{name}_group" if name in columns else name] = getattr(key, "array", key)[rows]
    return type(table)(keys | columns) if is_frame(table) else keys | columns


def _rows(fit: Any, interval: Any) -> dict[str, np.ndarray]:
    """The columns for one fit; NaN where a component lacks a parameter."""
    components = np.array(fit._row_names())
    columns = {"component": components}
    fields = {"": fit.params, "_stderr": fit.stderr}
    if interval is not None:
        fields["_lower"], fields["_upper"] = (take(interval, np.s_[..., end]) for end in (0, 1))
    fields = {suffix: fit._by_block(values) for suffix, values in fields.items()}
    for block in fit._estimator.space.blocks:
        owners = list(fit._owners(block.name))
        for index in np.ndindex(block.shape[1:]):  # a matrix has a column for each term
            name = fit._entry_name(block.name, index)
            while any(name + suffix in columns for suffix in fields):  # as "a_b, c" and "a, b_c"
                name += "_"
            for suffix, values in fields.items():
                columns[name + suffix] = np.full(components.size, np.nan)
                columns[name + suffix][owners] = values[block.name][:, *index]
    whole = {"n_obs": fit.n_obs, "loglik": fit.loglik, "status": Status(int(fit.status)).name}
    return columns | {name: np.full(components.size, value) for name, value in whole.items()}
