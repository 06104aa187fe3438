"""Real roots of polynomials, without the eigenvalues that some devices lack."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmix._model.numerics import epsilon, find_root


@jax.custom_jvp
def cubic_root(b: Array, c: Array, d: Array) -> Array:
    """The largest root of y^3 + b y^2 + c y = d for b, d >= 0; no other is positive."""
    y, pull = jnp.fmin(jnp.cbrt(d), jnp.sqrt(d / b)), jnp.maximum(-c, 0.0)
    y = jnp.where(c > 0, jnp.fmin(y, d / c), y + 2 * pull / (b + jnp.sqrt(b * b + 4 * pull)))

    # That is an upper bound within a factor of three, and Newton's steps fall to the root.
    def step(_: int, y: Array) -> Array:
        return y - (((y + b) * y + c) * y - d) / ((3 * y + 2 * b) * y + c)

    return jnp.fmax(lax.fori_loop(0, 8, step, y), epsilon() ** 2)


@cubic_root.defjvp
def _cubic_root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (b, c, d), (db, dc, dd) = primals, tangents
    y = cubic_root(b, c, d)
    return y, (dd - y * (dc + y * db)) * (1 / ((3 * y + 2 * b) * y + c))


def unit_roots(coefficients: Array) -> Array:
    """Every simple root between epsilon and 1, in order, then NaN. Not differentiable.

    The coefficients start with the highest power. The roots of each derivative bracket those of
    the one before, so that none is missed, however close two of them are.
    """
    degree = coefficients.size - 1
    derive = np.diag(np.arange(degree, 0.0, -1), -1)
    powers = np.stack([np.linalg.matrix_power(derive, k) for k in reversed(range(degree))])
    least = np.log(epsilon())

    def descend(turns: Array, polynomial: Array) -> tuple[Array, None]:
        def value(log_y: Array) -> Array:
            return jnp.polyval(polynomial, jnp.exp(log_y))

        ends = jnp.concatenate([jnp.full(1, least), turns[:-1], jnp.zeros(1)])
        crosses = jnp.diff(value(ends) < 0)
        return jnp.sort(jnp.where(crosses, find_root(value, ends[:-1], ends[1:]), 0.0)), None

    derivatives = (powers * lax.stop_gradient(coefficients)).sum(-1)
    logs = lax.scan(descend, jnp.zeros(degree), derivatives)[0]
    return jnp.where(logs < 0, jnp.exp(logs), jnp.nan)
