"""The general fit under JAX's transformations, and the host boundary."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B, central_difference, qe

import jaxmix as jm
from jaxmix._engine import boundary

NORMAL = jm.Normal()
X = B[::4]
DIRECTIONS = np.random.default_rng(0).normal(size=(2, X.size))


def outputs(a):
    """A fit as a function of a move in its data, its weights and a held mean."""
    data = jm.Sample(X + a[0] * DIRECTIONS[0], weights=2 + a[1] * DIRECTIONS[1])
    fit = jm.fit(NORMAL, data, 2, fixed={"mean": [a[2], None]})
    xp = jnp if isinstance(fit.loglik, jax.Array) else np
    return xp.stack([fit.params["weight"][0], fit.params["sd"][1], fit.stderr["sd"][0], fit.loglik])


def test_derivatives_in_data_weights_and_fixed_values(x64):
    a = np.array([0.3, 0.1, 0.2])
    numerical = np.stack([central_difference(outputs, a, e, 1e-4) for e in np.eye(3)], 1)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(outputs))(a), numerical, rtol=1e-4, atol=1e-7)
    gradient = jax.jit(jax.grad(lambda a: outputs(a).sum()))(a)
    np.testing.assert_allclose(gradient, numerical.sum(0), rtol=1e-5)


def test_hessian(x64):
    def spread(a):
        return outputs(a)[1]

    def slope(a):
        return np.array([central_difference(spread, a, e, 1e-3) for e in np.eye(3)])

    a = np.array([0.3, 0.1, 0.2])
    numerical = [central_difference(slope, a, e, 1e-3) for e in np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.hessian(spread))(a), numerical, rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore:UNRESOLVED")
def test_gradient_in_censoring_times(x64):
    life = np.append(qe(12, 1), qe(18, 20))

    def mean(end):
        data = jm.Sample.censored(jnp.minimum(life, end), life < 25)
        return jm.fit(jm.Exponential(), data, 2).params["mean"][1]

    assert jax.jit(jax.grad(mean))(25.0) == pytest.approx(central_difference(mean, 25, 1), 1e-6)


def test_vmap_equals_the_host_and_isolates_bad_rows(x64):
    batch = np.stack([X, np.full(X.size, 3.0), np.append(X[1:], np.nan), -X])
    fits = jax.jit(jax.vmap(lambda x: jm.fit(NORMAL, x, 2)))(batch)
    assert fits.status.tolist() == [0, jm.Status.INVALID_DATA, jm.Status.INVALID_DATA, 0]
    single = jm.fit(NORMAL, -X, 2)
    np.testing.assert_allclose(fits[3].params["mean"], single.params["mean"], rtol=1e-9)
    np.testing.assert_allclose(fits.cov[3], single.cov, atol=1e-8)
    np.testing.assert_allclose(fits.cdf(1.0)[3], single.cdf(1.0))
    with pytest.raises(ValueError, match="needs the data"):
        fits[0].confint(method="profile")


def test_float32_trace_converges_and_warns_once():
    boundary._warn_float32.cache_clear()
    fit_sd = jax.jit(lambda x: jm.fit(NORMAL, x, 2))
    with pytest.warns(UserWarning, match="float32"):
        fit = fit_sd(B + 100)
    jax.eval_shape(lambda x: jm.fit(NORMAL, x, 2), B)
    exact = jm.fit(NORMAL, B, 2)
    assert fit.status == jm.Status.OK
    assert fit.loglik.dtype == np.float32
    np.testing.assert_allclose(fit.params["sd"], exact.params["sd"], rtol=1e-3)
    np.testing.assert_allclose(fit.stderr["sd"], exact.stderr["sd"], rtol=1e-2)


def test_concrete_data_are_float64_even_inside_a_trace():
    def scaled(factor):
        fit = jm.fit(NORMAL, B, 2)
        assert isinstance(fit.params["mean"], np.ndarray)
        assert fit.params["mean"].dtype == np.float64
        return factor * fit.loglik

    assert jax.jit(scaled)(2.0) == pytest.approx(2 * jm.fit(NORMAL, B, 2).loglik)
    assert not jax.config.jax_enable_x64


def test_loglik_has_the_right_slope_at_a_zero_weight(x64):
    def loglik(w):
        params = {"weight": jnp.stack([w, 1 - w]), "mean": jnp.arange(2.0), "sd": jnp.ones(2)}
        return jm.loglik(NORMAL, params, [0.2, 1.5])

    assert jax.grad(loglik)(0.0) == pytest.approx(np.expm1([0.3, -1.0]).sum())


def test_lowers_for_cuda(x64):
    def fit(time):
        return jm.fit(jm.Gamma(), jm.Sample.censored(time, time < 5), 2).stderr

    exported = jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda"])(np.ones((4, 50)))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


def test_import_changes_no_setting():
    script = """
import warnings, jax, numpy, scipy.special
before = dict(jax.config.values), list(warnings.filters)
import jaxmix
[getattr(jaxmix, name) for name in jaxmix.__all__]
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert warnings.filters == before[1]
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, env=os.environ)


def test_warnings_point_at_the_caller():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jm.fit(NORMAL, np.append(B[:30], [40.0] * 5), 2)
    assert [warning.filename for warning in caught] == [__file__]
