"""Covariance on the natural scale, and what the curvature says about a peak."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmix._engine.linear import invert
from jaxmix._engine.newton import Local, tolerance
from jaxmix._model.constraints import Params, flatten
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status

# Thresholds in unconstrained coordinates, where 1 is a factor of e or the data's own spread.
_WEAK_STDERR = 8.0
_FAR = 5.0


class Curvature(NamedTuple):
    """The covariance of the flattened parameters, and the verdict on it."""

    cov: Array
    status: Array  # OK, BOUNDARY, SINGULAR or WEAKLY_IDENTIFIED
    doubtful: Array  # which flattened parameters have no usable standard error


def inverse_information(local: Local) -> Array:
    """The inverse of the information; a flat direction gets a huge variance, not NaN."""
    unit = lax.stop_gradient(lax.rsqrt(local.scale + 1))
    unit = unit * unit[:, None]
    ridge = 4 * epsilon() * jnp.eye(unit.shape[0])
    return invert(local.information * unit + ridge) * unit


def assess(constrain: Callable[[Array], Params], x: Array, local: Local) -> Curvature:
    """Carry the inverse information at the peak `x` to the parameters, and judge it.

    The likelihood is flat along a coordinate that has walked out to its boundary, and also
    along one that the data do not determine; distance from the origin tells them apart.
    """
    inverse = inverse_information(local)
    jacobian = jax.jacfwd(lambda x: flatten(constrain(x)))(x)
    variance = jnp.diag(inverse)
    weak = ~((variance > 0) & (variance < _WEAK_STDERR**2))
    flat = ~((variance > 0) & (variance < min(1e4, 0.01 / tolerance())))
    boundary = flat & (jnp.abs(x) > _FAR)
    cov = jacobian @ inverse @ jacobian.T
    underflow = (jacobian != 0).any(1) & (jnp.diag(cov) == 0)  # in extreme units
    status = first_status(
        (boundary.any(), Status.BOUNDARY),
        (flat.any(), Status.SINGULAR),
        (weak.any(), Status.WEAKLY_IDENTIFIED),
        (underflow.any(), Status.SINGULAR),
    )
    doubtful = ((jacobian != 0) & weak).any(1) | (status == Status.SINGULAR)
    return Curvature(cov, status, doubtful)


def first_status(*cases: tuple[Array, Status], otherwise: Array | Status = Status.OK) -> Array:
    """The status of the first case that holds."""
    status = jnp.asarray(otherwise, dtype=jnp.int32)
    for holds, verdict in reversed(cases):
        status = jnp.where(holds, jnp.int32(verdict), status)
    return status
