"""Beta and t tails at extreme parameters, against a continued fraction in mpmath."""

import functools
import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import jaxmix as jm
from jaxmix._model.kernels import side_terms


def continued_fraction(a, b, x):
    """I(a, b) over x^a (1 - x)^b / B(a, b), by Lentz's method."""
    c, d = mp.mpf(1), 1 / (1 - (a + b) * x / (a + 1))
    value = d / a
    for m in itertools.count(1):
        even = m * (b - m) / (a + 2 * m - 1)
        odd = -(a + m) * (a + b + m) / (a + 2 * m + 1)
        for term in (even * x / (a + 2 * m), odd * x / (a + 2 * m)):
            c, d = 1 + term / c, 1 / (1 + term * d)
            value *= c * d
        if abs(c * d - 1) < 1e-36:
            break
    return value


def log_upper_tail(a, b, x, y):
    front = x**a * y**b / mp.beta(a, b)
    if x < (a + 1) / (a + b + 2):
        return mp.log1p(-front * continued_fraction(a, b, x))
    return mp.log(front * continued_fraction(b, a, y))


def beta(x, mean, precision, u, v):
    """The log survival function, with the links of two parameters moved by u and v."""
    mean, precision = 1 / (1 + (1 / mean - 1) * mp.exp(-u)), precision * mp.exp(v)
    return log_upper_tail(mean * precision, (1 - mean) * precision, x, 1 - x)


def student(x, loc, df, u, v):
    z, df = x - loc - u, df * mp.exp(v)
    beyond = log_upper_tail(mp.mpf(0.5), df / 2, z**2 / (df + z**2), df / (df + z**2)) - mp.log(2)
    return beyond if z > 0 else mp.log1p(-mp.exp(beyond))


def beta_rows():
    for a, b in [(0.01, 0.01), (0.01, 1e5), (3e3, 0.3), (2, 30), (1e5, 4e4)]:
        for x in (1e-30, (a + 1.01) / (a + b + 2), special.betaincinv(a, b, 0.3), 1 - 1e-6):
            yield max(x, 1e-30), a / (a + b), a + b


STUDENT_ROWS = itertools.product([0, -1.2, 2.5, 40, 1e15], [0], [0.3, 7, 1e5, 1e12])
# Rounded, so that both precisions are asked the same question.
CASES = {
    "beta": (jm.Beta(), beta, np.float32(list(beta_rows()))),
    "student": (jm.StudentT(), student, np.float32(list(STUDENT_ROWS))),
}


@functools.cache
def exact(name):
    """The value, two slopes, two second derivatives and the mixed one, by differences."""
    _, function, rows = CASES[name]
    h, found = mp.mpf(10) ** -10, []
    steps = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
    for row in rows.tolist():
        with mp.workdps(60):
            at, e, w, n, s, ne, sw = (function(*map(mp.mpf, row), i * h, j * h) for i, j in steps)
            bends = e + w - 2 * at, n + s - 2 * at, (ne + sw - e - w - n - s) / 2 + at
            found.append([at, (e - w) / (2 * h), (n - s) / (2 * h), *(b / h**2 for b in bends)])
    return np.array(found, float)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 2e-3)])
def test_upper_tail_and_its_derivatives(name, x64, tolerance):
    family, _, rows = CASES[name]
    x, *values = rows.astype(float).T[..., None]
    params = dict(zip(family.constraints, [*values, np.ones_like(x)], strict=False))
    with jax.enable_x64(x64):
        value, first, second = jax.jit(lambda p, x: side_terms(family, p, "above", [x], 0, 2))(
            params, x
        )
    found = np.array([value, *first[:2], *second[:2], second[len(first)]])[..., 0, 0].T
    assert found == pytest.approx(exact(name), rel=tolerance, abs=tolerance)
