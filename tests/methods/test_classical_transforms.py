"""Cohen's and Miller's estimators under JAX transformations."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B, central_difference, qe
from numpy.testing import assert_allclose

import jaxmix as jm
from jaxmix import Sample, Status, cohen, lifetest

TABLE, RADIOS = jm.datasets.cohen_example(), jm.datasets.arc1_radios()
TIMES = np.r_[qe(70, 1), qe(50, 8)]
FAILED = RADIOS.labels >= 0


def raw(x, t):
    """A sample whose values move with t[0] and whose weights move with t[1]."""
    return Sample(x * (1 + t[0] * np.cos(x) / 9), weights=1 + t[1] * np.sin(x) ** 2)


def bins(t):
    return Sample.grouped(np.arange(27.5, 72, 4) * (1 + t[0]), TABLE.weights + t[1] * np.arange(11))


def radios(t):
    time = RADIOS.lower * (1 + t[0] * (RADIOS.labels - 1) ** 2 / 9)
    return Sample.censored(time, FAILED, labels=RADIOS.labels, weights=1 + t[1] * FAILED)


FITS = {
    "moments": lambda t: cohen.moments(raw(B, t)),
    "conditional_ml": lambda t: cohen.conditional_ml(raw(B, t)),
    "min_chi2": lambda t: cohen.min_chi2(bins(t)),
    "mendenhall_hader": lambda t: lifetest.mendenhall_hader(radios(t)),
    "rider": lambda t: lifetest.rider_moments(raw(TIMES, t), weight=0.55 + t[1] / 9),
}
AT = np.array([0.05, 0.1])


# The two conditional estimators differ only in their score, so each takes one of the slow tests.
@pytest.mark.parametrize("name", [name for name in FITS if name != "min_chi2"])
def test_first_and_second_derivatives(name, x64):
    def mean(t):
        return FITS[name](t).params["mean"][0]

    def gradient(t):
        slope = jax.grad(mean)(t)
        return slope, slope

    hessian, slope = jax.jit(jax.jacfwd(gradient, has_aux=True))(AT)
    assert_allclose(slope, [central_difference(mean, AT, e, 1e-4) for e in np.eye(2)], rtol=1e-5)
    step = np.array([1, -1]) * 3e-3
    bend = mean(AT + step) - 2 * mean(AT) + mean(AT - step)
    assert step @ hessian @ step == pytest.approx(bend, rel=2e-3)


@pytest.mark.parametrize("name", [name for name in FITS if name != "conditional_ml"])
def test_float32_vmap_and_cuda(name):
    def estimates(t):
        fit = FITS[name](t)
        return fit.params["mean"], fit.stderr["mean"], fit.status

    batch, points = jax.jit(jax.vmap(estimates)), np.float32([AT, [np.nan, 0]])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxmix is being traced in float32")
        mean, stderr, status = batch(points)
        assert jax.export.export(batch, platforms=["cuda"])(points).platforms == ("cuda",)
    exact = FITS[name](AT)
    assert list(status) == [Status.OK, Status.INVALID_DATA] and np.isnan(mean[1]).all()
    assert (np.abs(mean[0] - exact.params["mean"]) < 0.01 * exact.stderr["mean"]).all()
    assert_allclose(stderr[0], exact.stderr["mean"], rtol=0.01)


def test_conditional_loglik_is_differentiable(x64):
    def value(t):
        return cohen.conditional_loglik(1 + t[0], raw(B, t))

    slope = jax.jit(jax.grad(value))
    assert_allclose(slope(AT), [central_difference(value, AT, e) for e in np.eye(2)], rtol=1e-6)
    assert jnp.isfinite(slope(np.array([3.0, 0.0]))).all()  # where the value is -inf
