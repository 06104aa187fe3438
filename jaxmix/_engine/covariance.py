"""Covariance on the natural scale, and what the curvature says about a peak."""

from typing import NamedTuple

import numpy as np

from jaxmix._engine.linear import invert
from jaxmix._engine.newton import Local, tolerance
from jaxmix._model.arrays import Array, Flag, constant, diagonal, namespace
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status

# Thresholds in unconstrained coordinates, where 1 is a factor of e or the data's own spread.
_WEAK_STDERR = 8.0  # an interval that spans a factor of 10¹³ says nothing
FLAT_STDERR = 100.0  # of a coordinate that nothing determines
_FAR = 5.0  # a flat coordinate beyond this has walked out to its boundary


class Curvature(NamedTuple):
    """The covariance of the flattened parameters, and the verdict on it."""

    cov: Array
    status: Array  # OK, BOUNDARY, SINGULAR or WEAKLY_IDENTIFIED
    doubtful: Array  # which flattened parameters have no usable standard error


def inverse_information(local: Local) -> Array:
    """The inverse of the information; a flat direction gets a huge variance, not NaN."""
    unit = constant(1 / namespace(local.scale).sqrt(local.scale + 1))
    unit = unit[..., None] * unit[..., None, :]
    ridge = 4 * epsilon() * np.eye(unit.shape[-1], dtype=unit.dtype)
    return invert(local.information * unit + ridge) * unit


def assess(jacobian: Array, x: Array, local: Local) -> Curvature:
    """Carry the inverse information at the peak `x` to the parameters, and judge it.

    `jacobian` is that of the flattened parameters in x. The likelihood is flat along a
    coordinate that has walked out to its boundary, and also along one that the data do not
    determine; distance from the origin tells them apart.
    """
    xp, inverse = namespace(x), inverse_information(local)
    variance = diagonal(inverse)
    weak = ~((variance > 0) & (variance < _WEAK_STDERR**2))
    # An ascent to a boundary stops at a variance of about 1 / tolerance, which float32 makes small.
    flat = ~((variance > 0) & (variance < min(FLAT_STDERR**2, 0.01 / tolerance())))
    boundary = flat & (xp.abs(x) > _FAR)
    cov = jacobian @ inverse @ jacobian.mT
    tiny = xp.finfo(cov.dtype).tiny
    underflow = (jacobian != 0).any(-1) & (xp.abs(diagonal(cov)) < tiny)  # in extreme units
    status = first_status(
        (boundary.any(-1), Status.BOUNDARY),
        (flat.any(-1), Status.SINGULAR),
        (weak.any(-1), Status.WEAKLY_IDENTIFIED),
        (underflow.any(-1), Status.SINGULAR),
    )
    doubtful = ((jacobian != 0) & weak[..., None, :]).any(-1)
    return Curvature(cov, status, doubtful | (status == Status.SINGULAR.value)[..., None])


def first_status(
    *cases: tuple[Flag, Array | Status], otherwise: Array | Status = Status.OK
) -> Array:
    """The status of the first case (holds, status) that holds."""
    xp = namespace(otherwise, *(part for case in cases for part in case))
    status = xp.asarray(otherwise, dtype=np.int32)
    for holds, verdict in reversed(cases):
        status = xp.where(holds, xp.asarray(verdict, dtype=np.int32), status)
    return status
