"""The host boundary: the one place that tells concrete calls from traced ones."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxmix._engine.estimator import Estimate, Estimator, signature
from jaxmix._engine.route import demand, host
from jaxmix._model import sharding
from jaxmix._model.arrays import is_traced, stacked, take
from jaxmix._model.modes import usual_arithmetic
from jaxmix._model.notices import warn
from jaxmix._model.numerics import epsilon
from jaxmix._model.status import Status


def run(estimator: Estimator, data: object) -> Estimate:
    """Fit one converted data set.

    Concrete input is checked and solved in float64, comes back as NumPy, and warns if the fit
    is flagged. Traced input stays pure, in the caller's precision.
    """
    if not is_traced(data):
        warn_of_slips(estimator, data)
    if is_traced((estimator, data)):
        _note_precision()
        with usual_arithmetic():
            return sharding.call(lambda e, data: _solve_traced(e, e.trace(data)), estimator, data)
    with host():
        inputs = stacked(estimator.prepare(data))
        estimates = estimator.solve_many(inputs, demand(kind_of(estimator, signature(inputs)), 1))
        estimate = estimator.finish(take(estimates, 0), data)
    status = Status(int(estimate.status))
    if status != Status.OK:
        warn(f"{status.name}: {estimator.advice(status)}")
    return estimate


def evaluate(function: Callable[..., Any], *args: object) -> Any:
    """Call a pure function: traced as it is, or on the host with NumPy results."""
    if is_traced(args):
        _note_precision()
        with usual_arithmetic():
            return sharding.call(function, *args)
    with host():
        result = function(*jax.tree.map(_widen, args))
        return result if is_traced(result) else jax.tree.map(lambda a: np.array(a)[()], result)


def kind_of(estimator: Estimator, size: Hashable) -> Hashable:
    """What makes two calls the same work, so that one compiled program would serve both."""
    return jax.tree.structure(estimator), size


def slips_in(estimator: Estimator, data: object) -> list[str]:
    """The warnings that one concrete data set earns."""
    return [message for found, message in estimator.slips(data) if np.any(found)]


def warn_of_slips(estimator: Estimator, data: object) -> None:
    """Warn of each likely mistake in one concrete data set."""
    for message in slips_in(estimator, data):
        warn(message)


@jax.jit
def _solve_traced(estimator: Estimator, inputs: object) -> Estimate:
    return estimator.solve(sharding.varying(inputs), True)


def _widen(leaf: Any) -> object:
    is_float = hasattr(leaf, "dtype") and leaf.dtype.kind == "f"
    return np.asarray(leaf, dtype=np.float64) if is_float else leaf


def _note_precision() -> None:
    if epsilon() > 1e-10:
        _warn_float32()


@functools.cache
def _warn_float32() -> None:
    warn(
        "jaxmix is being traced in float32, which gives about three digits. For full precision, "
        "wrap the outermost transformation in `with jax.enable_x64(True):`.",
        UserWarning,
    )
