"""Letting data sets of different lengths share a program, where that changes no answer.

Padding is safe only if each row's value depends on that row alone. A total does not, nor does a
function that centres a column or counts the rows. Those keep a program for each length.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmix._engine.lanes import one_by_one
from jaxmix._engine.route import Route, cpu
from jaxmix._methods.custom.likelihood import Model
from jaxmix._methods.custom.program import form_of
from jaxmix._methods.custom.rows import Problem, Rows, count_rows, pose
from jaxmix._model.arrays import Array
from jaxmix._model.table import bucket

T = TypeVar("T")

_NUDGES = (0.1, 1e-6)  # off the start, where a slope of zero could hide a column; one may overflow
_ROUNDING = 1e-11  # by which two programs may differ on one row
_SETS_A_CALL = 64  # they share the cost of a call, and the stack stays small


def padded(
    sets: dict[int, Rows], model_for: Callable[[object], Model], start: Array
) -> Iterator[tuple[int, Problem]]:
    """The padded problem, with its index, of each data set that needs and allows it."""
    lengths = {i: count for i, rows in sets.items() if (count := count_rows(rows.data))}
    if len(set(lengths.values())) < 2:
        return
    groups: dict[Hashable, dict[int, Problem]] = {}
    for index, count in lengths.items():
        try:
            data, weights, n_obs = pose(sets[index], (count,))
        except ValueError:
            continue
        places = np.arange(bucket(count))
        data, weights = _some_rows(data, places % count), np.pad(weights, (0, places.size - count))
        groups.setdefault(form_of(data), {})[index] = Problem(data, weights, n_obs)
    for group in groups.values():
        passed = _are_separable(list(group.values()), model_for, start)
        yield from (item for item, passes in zip(group.items(), passed, strict=True) if passes)


def _are_separable(
    problems: list[Problem], model_for: Callable[[object], Model], start: Array
) -> np.ndarray:
    """Whether each data set's rows have the same values together as they have alone."""
    data, weights, _ = problems[0]
    try:
        models = model_for(data), model_for(_some_rows(data, np.zeros(1, int)))
    except ValueError:
        return np.zeros(len(problems), bool)
    if [model.program.code.shape for model in models] != [weights.shape, (1,)]:
        return np.zeros(len(problems), bool)
    uneven = np.sin(1.0 + np.arange(start.size) ** 2) * np.where(start == 0, 1.0, np.abs(start))
    points = start + np.array(_NUDGES)[:, None] * uneven
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    agree = one_by_one(_agree, (*models, points), stack, Route(cpu(), _SETS_A_CALL))
    return np.asarray(agree)


def _agree(shared: tuple[Model, Model, Array], problem: Problem) -> Array:
    whole, single, points = shared

    def alone(params: dict[str, Array], row: Array) -> Array:
        return single.program(params, _some_rows(problem.data, row[None]))[0]

    def at(links: Array) -> tuple[Array, Array]:
        params, rows = whole.params(links), jnp.arange(problem.weights.size)
        return whole.program(params, problem.data), jax.vmap(alone, (None, 0))(params, rows)

    together, apart = jax.vmap(at)(points)
    same = jnp.isclose(together, apart, _ROUNDING, _ROUNDING, equal_nan=True)
    return same.all() & jnp.isfinite(together).all(1).any()


def _some_rows(data: T, places: Array) -> T:
    return jax.tree.map(lambda leaf: leaf[places] if leaf.ndim else leaf, data)
