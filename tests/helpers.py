import contextlib

import jax
import numpy as np
from scipy import stats


def qn(n, mean, sd):
    """n evenly spaced normal quantiles."""
    return stats.norm.ppf((np.arange(n) + 0.5) / n, mean, sd)


def qe(n, mean):
    """n evenly spaced exponential quantiles."""
    return stats.expon.ppf((np.arange(n) + 0.5) / n, scale=mean)


def qw(n, scale, shape):
    """n evenly spaced Weibull quantiles."""
    return stats.weibull_min.ppf((np.arange(n) + 0.5) / n, shape, scale=scale)


B = np.concatenate([qn(60, 0, 1), qn(40, 5, 1)])


def central_difference(function, x, direction, step=1e-5):
    """The derivative of `function` at `x` along `direction`."""
    x, direction = np.asarray(x, float), np.asarray(direction, float)
    above, below = (np.asarray(function(x + s * direction)) for s in (step, -step))
    return (above - below) / (2 * step)


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program that JAX compiles."""
    names = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
