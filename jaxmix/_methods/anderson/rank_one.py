"""A quadratic form of rank one: a strength times the square of a direction.

An *axis* is the strength followed by the direction, whose length has no effect on the form.
"""

import numpy as np

from jaxmix._methods.anderson.algebra import bordered
from jaxmix._methods.anderson.loops import symmetric_layout
from jaxmix._model.arrays import Array, dot, namespace


def coefficients(axis: Array) -> Array:
    """The coefficients of the squares and products."""
    return axis[..., :1] * _unit_form(axis[..., 1:])


def principal_axis(coef: Array, count: int, rank: Array) -> Array:
    """The `rank`th strongest axis of any quadratic form in `count` variables."""
    xp, (_, places) = namespace(coef), symmetric_layout(count)
    form = xp.nan_to_num(coef[..., places], posinf=0.0, neginf=0.0) * (1 + np.eye(count)) / 2
    strengths, directions = xp.linalg.eigh(form)
    order = xp.argsort(-abs(strengths), axis=-1, stable=True)
    chosen = xp.argsort(order, axis=-1) == (rank % count)[..., None, None]
    axes = xp.concatenate([strengths[..., None, :], directions], -2)
    return (axes * chosen[..., None, :]).sum(-1)


def slopes(axis: Array) -> Array:
    """The Jacobian of `coefficients`."""
    strength, direction = axis[..., :1, None], axis[..., 1:]
    count = direction.shape[-1]
    i, j = symmetric_layout(count)[0].T
    form = _unit_form(direction)[..., None]
    products = (
        np.eye(count)[i] * direction[..., j, None] + np.eye(count)[j] * direction[..., i, None]
    )
    turn = products * (1 + (i != j))[:, None] - 2 * form * direction[..., None, :]
    turn = strength * turn / dot(direction, direction)[..., None, None]
    return namespace(axis).concatenate([form, turn], -1)


def hessian(axis: Array, gradient: Array) -> Array:
    """The Hessian of gradient · coefficients, which is the strength times a Rayleigh quotient."""
    strength, direction = axis[..., :1, None], axis[..., 1:, None]
    count = direction.shape[-2]
    matrix, length = gradient[..., symmetric_layout(count)[1]], direction.mT @ direction
    excess = matrix - direction.mT @ matrix @ direction / length * np.eye(count)
    slope = 2 * excess @ direction / length
    bend = 2 * (excess - direction @ slope.mT - slope @ direction.mT) / length
    return bordered(0 * strength, slope.mT, strength * bend)


def gauge(axis: Array) -> tuple[Array, Array, Array]:
    """A cost that holds the direction's length at one, with its gradient and its Hessian."""
    is_direction = np.arange(axis.shape[-1]) > 0
    direction = axis * is_direction
    excess = dot(direction, direction) - 1
    outer = direction[..., None] * direction[..., None, :]
    bend = 4 * excess[..., None, None] * np.diag(1.0 * is_direction) + 8 * outer
    return excess**2, 4 * excess[..., None] * direction, bend


def _unit_form(direction: Array) -> Array:
    i, j = symmetric_layout(direction.shape[-1])[0].T
    products = direction[..., i] * direction[..., j] * (1 + (i != j))
    return products / dot(direction, direction)[..., None]
