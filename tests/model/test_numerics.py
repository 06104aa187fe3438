"""The guarded arithmetic, and its first two derivatives, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special

from jaxmix._model import numerics

pytestmark = pytest.mark.usefixtures("x64")


def jets(function, *columns):
    """The values of an elementwise function, and two derivatives in its first argument."""

    def slope(f):
        return lambda x, *rest: jax.jvp(lambda x: f(x, *rest), (x,), (jnp.ones_like(x),))[1]

    three = function, slope(function), slope(slope(function))
    arrays = [np.array(column, float) for column in columns]
    return np.array(jax.jit(lambda *args: [f(*args) for f in three])(*arrays)).T


def exact_jets(function, *columns):
    def one(x, *rest):
        x, rest = mp.mpf(x), [mp.mpf(r) for r in rest]
        h = mp.mpf(10) ** -15 * min(abs(x), 1) or mp.mpf(10) ** -15
        below, at, above = (function(x + i * h, *rest) for i in (-1, 0, 1))
        return at, (above - below) / (2 * h), (above - 2 * at + below) / h**2

    with mp.workdps(120):
        return np.array([one(*args) for args in zip(*columns, strict=True)], float)


def test_log1mexp():
    x = [-1e-100, -1e-12, -0.1, -0.69, -0.71, -5, -50, -600]
    exact = exact_jets(lambda x: mp.log1p(-mp.exp(x)) if x < -1 else mp.log(-mp.expm1(x)), x)
    assert jets(numerics.log1mexp, x) == pytest.approx(exact, rel=1e-13, abs=0)
    assert np.isfinite(jets(numerics.log1mexp, [0.0, numerics.LOG_ZERO])).all()
    assert np.isnan(numerics.log1mexp(np.nan))


def test_log_ndtr():
    z = [-1e5, -1e3, -26.6, -20.1, -19.9, -3, 0, 0.5, 7.9, 30]
    exact = exact_jets(lambda z: mp.log(mp.ncdf(z)) if z < 1 else mp.log1p(-mp.ncdf(-z)), z)
    assert jets(numerics.log_ndtr, z) == pytest.approx(exact, rel=1e-10, abs=0)


def test_stirling_error():
    z = [1e-9, 0.3, 1, 9.99, 10, 250, 1e12]
    exact = exact_jets(
        lambda z: mp.loggamma(z) - (z - 0.5) * mp.log(z) + z - mp.log(2 * mp.pi) / 2, z
    )
    assert jets(numerics.stirling_error, z) == pytest.approx(exact, rel=1e-10, abs=0)


def test_log_poisson():
    rate, x = [1e-30, 2.5, 2.5, 40, 3e9, 1e15], [1, 0, 3, 5000, 3e9 + 70000, 1e15 + 4e7]
    exact = exact_jets(lambda rate, x: x * mp.log(rate) - rate - mp.loggamma(x + 1), rate, x)
    found = jets(lambda rate, x: numerics.log_poisson(x, rate), rate, x)
    assert found == pytest.approx(exact, rel=1e-8, abs=0)


def exact_gamma_tails(a, x):
    if x < a + 3:
        lower = mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1)) * mp.hyp1f1(
            1, a + 1, x, maxterms=10**6
        )
        return mp.log(lower), mp.log1p(-lower)
    upper = mp.gammainc(a, x, mp.inf, regularized=True)
    return mp.log1p(-upper), mp.log(upper)


@pytest.mark.parametrize("side", [0, 1])
def test_gamma_tails_and_their_derivatives_in_the_shape(side):
    pairs = [(a, x) for a in (0.01, 0.5, 1, 3.9, 4.5, 30.5) for x in (1e-6, 0.7, 3.99, 4, 25, 800)]
    a, x = zip(*pairs, (400.5, 5), (400.5, 390), (400.5, 460), (1e4, 9900), strict=True)
    found = jets(lambda a, x: numerics.log_gamma_tails(a, x)[side], a, x)
    exact = exact_jets(lambda a, x: exact_gamma_tails(a, x)[side], a, x)
    assert found == pytest.approx(exact, rel=1e-8, abs=1e-300)


def test_gamma_tails_of_a_huge_shape():
    a = np.array([[1e6], [3e9], [1e13]])
    x = a + np.array([-3, -0.01, 0, 2]) * np.sqrt(a)
    lower, upper = np.exp(jax.jit(numerics.log_gamma_tails)(a, x))
    assert lower == pytest.approx(special.gammainc(a, x), rel=1e-8)
    assert upper == pytest.approx(special.gammaincc(a, x), rel=1e-8)


def test_find_root_has_every_derivative():
    y = np.array([0.001, 2, 900])
    found = jets(lambda y: numerics.find_root(lambda x: y - x**3, 0.0, 10.0), y)
    exact = np.array([y ** (1 / 3), y ** (-2 / 3) / 3, -2 / 9 * y ** (-5 / 3)]).T
    assert found == pytest.approx(exact, rel=1e-12)
