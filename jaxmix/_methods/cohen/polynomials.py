"""Real roots of polynomials, without the eigenvalues that some devices lack."""

import jax
import numpy as np

from jaxmix._model.arrays import Array, constant, namespace, repeat
from jaxmix._model.numerics import epsilon, find_root

_NEWTON_STEPS = 8  # enough for every digit, from within a factor of three of the root


def cubic_root(b: Array, c: Array, d: Array) -> Array:
    """The largest root of y^3 + b y^2 + c y = d for b, d >= 0; no other is positive."""
    return (_descend if namespace(b, c, d) is np else _differentiable)(b, c, d)


def _descend(b: Array, c: Array, d: Array) -> Array:
    xp = namespace(b, c, d)
    y, pull = xp.fmin(xp.cbrt(d), xp.sqrt(d / b)), xp.maximum(-c, 0.0)
    y = xp.where(c > 0, xp.fmin(y, d / c), y + 2 * pull / (b + xp.sqrt(b * b + 4 * pull)))

    # That is an upper bound within a factor of three, and Newton's steps fall to the root.
    def step(state: tuple[Array, int]) -> tuple[Array, int]:
        y, count = state
        return y - (((y + b) * y + c) * y - d) / ((3 * y + 2 * b) * y + c), count + 1

    y, _ = repeat(xp, lambda state: state[1] < _NEWTON_STEPS, step, (y, 0))
    return xp.fmax(y, epsilon() ** 2)


_differentiable = jax.custom_jvp(_descend)


@_differentiable.defjvp
def _cubic_root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (b, c, d), (db, dc, dd) = primals, tangents
    y = _differentiable(b, c, d)
    return y, (dd - y * (dc + y * db)) * (1 / ((3 * y + 2 * b) * y + c))


def unit_roots(coefficients: Array) -> Array:
    """Every simple root between epsilon and 1, in order, then NaN. Not differentiable.

    The coefficients start with the highest power. The roots of each derivative bracket those of
    the one before, so that none is missed, however close two of them are.
    """
    xp, degree = namespace(coefficients), coefficients.size - 1
    derivatives = (_differentiation(degree) * constant(coefficients)).sum(-1)

    def descend(state: tuple[Array, int]) -> tuple[Array, int]:
        turns, level = state
        polynomial = derivatives[level]

        def value(log_y: Array) -> Array:
            return xp.polyval(polynomial, xp.exp(log_y))

        ends = xp.concatenate([xp.full(1, np.log(epsilon())), turns[:-1], xp.zeros(1)])
        crosses = xp.diff(value(ends) < 0)
        return xp.sort(xp.where(crosses, find_root(value, ends[:-1], ends[1:]), 0.0)), level + 1

    logs, _ = repeat(xp, lambda state: state[1] < degree, descend, (xp.zeros(degree), 0))
    return xp.where(logs < 0, xp.exp(logs), np.nan)


def _differentiation(degree: int) -> np.ndarray:
    """Matrices that give a polynomial's derivatives, from the linear one to the polynomial."""
    derive = np.diag(np.arange(degree, 0.0, -1), -1)
    return np.stack([np.linalg.matrix_power(derive, k) for k in reversed(range(degree))])
