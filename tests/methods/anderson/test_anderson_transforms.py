"""Anderson's method under JAX's transformations."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import central_difference
from numpy.testing import assert_allclose, assert_array_equal

from jaxmix import Status, anderson, datasets

X, LABELS = datasets.anderson_example()


def test_derivatives_in_the_data_the_weights_and_the_penalty(x64):
    directions = np.random.default_rng(0).normal(size=(2, 24))

    def outcome(t):
        x, weights = X + t[0] * directions[0], 1 + t[1] * directions[1]
        fit = anderson.fit(x, LABELS, weights=weights, penalty=0.3 + t[2])
        estimates = fit.params["weight"][0] + fit.params["intercept"][0] + fit.params["coef"][0, 0]
        return estimates + fit.stderr["weight"][0] + fit.loglik

    def slope(t):
        return (jax.grad(outcome)(t),) * 2

    hessian, gradient = jax.jit(jax.jacfwd(slope, has_aux=True))(np.zeros(3))
    for axis in np.eye(3):
        assert_allclose(gradient @ axis, central_difference(outcome, np.zeros(3), axis), rtol=1e-5)
    across, step = np.array([0.7, -0.4, 1.0]), 1e-3
    bend = (outcome(step * across) - 2 * outcome(0 * across) + outcome(-step * across)) / step**2
    assert_allclose(across @ hessian @ across, bend, rtol=1e-3)


def test_the_hessians_of_the_pure_functions_give_the_errors(x64):
    def errors(function):
        def value(v):
            params = {"weight": jnp.stack([v[2], 1 - v[2]]), "intercept": v[:1], "coef": v[1:2]}
            return function(params, X, LABELS)

        hessian = jax.jit(jax.hessian(value))(np.array([-1.944111, 1.751316, 0.189011]))
        return np.sqrt(np.diag(np.linalg.inv(-hessian)))

    assert_allclose(errors(anderson.log_lstar), [1.295728, 1.040592, 0.200787], atol=1e-5)
    assert_allclose(errors(anderson.profile_loglik), [1.183049, 1.040592, 0.183719], atol=1e-5)


def test_vmap_in_float32_gives_each_set_a_status():
    gap = np.where(X > 1.1, X + 3, X)
    x = np.stack([X, X + 1e3, 0 * X, np.append(X[1:], np.nan), X, X, gap])
    labels = np.stack([LABELS] * 4 + [2 * LABELS, 0 * LABELS, np.where(LABELS < 0, -1, X < 1.1)])
    fit = jax.jit(jax.vmap(lambda x, labels: anderson.fit(x, labels, n_classes=2)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxmix is being traced in float32")
        fits = fit(x, labels)
    assert fits.params["weight"].dtype == np.float32
    assert_array_equal(fits.status, [0, 0] + [Status.INVALID_DATA] * 4 + [Status.SEPARATED])
    assert_allclose(fits.params["weight"][:2, 0], 0.189011, atol=1e-3)
    assert_allclose(fits.stderr["weight"][:2, 0], 0.183719, atol=1e-3)


def test_the_moment_estimate_has_a_derivative(x64):
    def share(x):
        return anderson.moments(x, LABELS).params["weight"][0]

    direction = np.cos(np.arange(24))
    gradient = jax.jit(jax.grad(share))(X)
    assert_allclose(gradient @ direction, central_difference(share, X, direction), rtol=1e-6)


def lowered(method, rows, platform, dtype=float):
    """The text of the program for a fit of three classes."""
    labels = np.arange(rows) % 4 - 1
    function = jax.jit(lambda x: method(x, labels).stderr["weight"])
    shape = jax.ShapeDtypeStruct((rows, 2), dtype)
    return jax.export.export(function, platforms=[platform])(shape).mlir_module()


def tuned(x, labels):
    return anderson.fit(x, labels, penalty="cv")


@pytest.mark.parametrize("method", [tuned, anderson.moments])
def test_only_a_cpu_loops_over_rows(x64, method):
    blocks = 37  # a length that nothing else in the program has
    on_cpu, on_cuda = (lowered(method, blocks * 1024, name) for name in ("cpu", "cuda"))
    assert f"tensor<{blocks}x" in on_cpu and f"tensor<{blocks}x" not in on_cuda
    few = lowered(method, 64, "cuda").count("stablehlo.while")
    assert on_cuda.count("stablehlo.while") == few < on_cpu.count("stablehlo.while")


@pytest.mark.filterwarnings("ignore:jaxmix is being traced in float32")
@pytest.mark.parametrize("method", [tuned, anderson.moments])
def test_no_float32_product_is_left_to_a_gpus_ten_bits(method):
    text = lowered(method, 64, "cuda", np.float32)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_blocks_of_rows_have_derivatives(x64):
    rng, labels = np.random.default_rng(0), np.arange(2048) % 3 - 1
    x = rng.normal(np.where(labels < 0, rng.random(2048) < 0.3, labels) * 2.0)
    direction = rng.normal(size=2048)

    def outcome(x):
        fit = anderson.fit(x, labels)
        return fit.params["weight"][0] + 100 * fit.stderr["weight"][0]

    gradient = jax.jit(jax.grad(outcome))(x)
    assert_allclose(gradient @ direction, central_difference(outcome, x, direction), rtol=1e-5)
