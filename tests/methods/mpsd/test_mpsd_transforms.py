"""The split under JAX transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_difference
from scipy import stats

import jaxmix as jm
from jaxmix import mpsd

X = np.array([12.0, 1, 2, 9, 2, 3, 17, 14, 1, 11, 12, 15])
POISSON = jm.Poisson()
TRUNCATED = jm.ZeroTruncated(POISSON)


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@pytest.mark.parametrize("options", [{"n_components": 3}, {"sizes": (2.5, 8.5), "seed": 3}])
def test_vmap_equals_the_host(x64, options):
    data = np.array([X, X[::-1] * 3, np.full(12, 3.0), np.where(X == 9, 0.5, X)])
    weights = np.append(0.0, np.ones(11))
    data[0, 0] = np.nan  # a row of no weight may hold anything

    def split(x):
        return mpsd.split(POISSON, jm.Sample(x, weights=weights), **options)

    splits = jax.jit(jax.vmap(split))(data)
    assert splits.converged.tolist() == [True, True, False, False]
    assert np.isnan(splits.sizes[2:]).all()
    for i in range(2):
        single = split(data[i])
        assert splits.status[i] == single.status
        assert splits.loglik[i] == pytest.approx(single.loglik)
        assert splits.labels[i, 1:].tolist() == single.labels[1:].tolist()
        assert np.asarray(splits.threshold[i]) == pytest.approx(single.threshold)
        assert np.asarray(splits.profile[i, : single.profile.size]) == pytest.approx(single.profile)


def test_derivatives_in_the_weights(x64):
    def summary(weights):
        split = mpsd.split(TRUNCATED, jm.Sample(X, weights=weights))
        return split.params["rate"][0] + split.threshold + split.loglik + split.stderr["rate"][1]

    weights, direction = np.linspace(1, 2, 12), np.cos(np.arange(12))
    gradient = jax.jit(jax.grad(summary))
    slope = central_difference(summary, weights, direction)
    assert gradient(weights) @ direction == pytest.approx(slope)
    bend = central_difference(gradient, weights, direction)
    assert jax.jit(jax.hessian(summary))(weights) @ direction == pytest.approx(bend, abs=1e-7)


def test_derivatives_in_the_data_even_beside_a_boundary(x64):
    jacobian = jax.jit(jax.jacrev(lambda x: mpsd.split(POISSON, x).params["rate"]))
    assert np.asarray(jacobian(X)) == pytest.approx(np.array([(X < 5) / 5, (X > 5) / 7]))
    assert np.asarray(jacobian(X * (X > 5))[1]) == pytest.approx((X > 5) / 7)


def test_sandwich():
    errors = mpsd.split(POISSON, X).sandwich().stderr
    assert errors["rate"] == pytest.approx([X[X < 5].std() / 5**0.5, X[X > 5].std() / 7**0.5])
    assert errors["weight"] == pytest.approx([np.sqrt(5 * 7 / 12**3)] * 2)


def test_loglik_and_size_moments_differentiate(x64):
    rate = np.array([2.0, 9.0])
    score = jax.jit(jax.grad(lambda rate, x: mpsd.loglik(POISSON, {"rate": rate}, x)))(rate, X)
    assert np.asarray(score) == pytest.approx([X[X < 5].sum() / 2 - 5, X[X > 5].sum() / 9 - 7])
    slope = jax.jit(jax.grad(lambda r: mpsd.size_moments(POISSON, {"rate": r}, [5, 7]).mean[1]))
    assert np.asarray(slope(rate)) == pytest.approx([5, 7] * stats.poisson.pmf(4, rate))


@pytest.mark.filterwarnings("ignore:jaxmix is being traced in float32")
def test_float32_and_cuda_lowering():
    split = jax.jit(lambda x: mpsd.split(TRUNCATED, x, 3).params["rate"])
    x = np.append(X, [60, 66, 71])
    rate = split(jnp.asarray(x))
    assert rate.dtype == jnp.float32
    assert np.asarray(rate / -jnp.expm1(-rate)) == pytest.approx([9 / 5, 90 / 7, 197 / 3], rel=1e-5)
    assert jax.export.export(split, platforms=["cuda"])(jnp.asarray(x)).platforms == ("cuda",)
