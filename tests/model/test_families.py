"""One contract for every family, against textbook formulas in mpmath and against SciPy."""

import functools
import itertools
import pickle
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix._model import draws
from jaxmix._model.families import tails

pytestmark = pytest.mark.usefixtures("x64")

G = mp.loggamma
DIRECTION = (0.6, -1.0, 0.3)  # of the derivatives, in the logs of the parameters


class Case(NamedTuple):
    family: jm.Family
    log_prob: Callable  # of x and the parameters, in mpmath
    params: list[tuple]
    extremes: tuple = ()  # (parameters, x), where only the density is compared
    tails: Callable | None = None  # the CDF and the survival function, if continuous
    law: Callable | None = None  # from SciPy
    x: tuple = (1e-8, 0.2, 1, 3, 20, 55, 130)  # where a continuous family is compared


def normal(z):
    return -(z**2) / 2 - mp.log(2 * mp.pi) / 2


def hazard_tails(hazard):
    return -mp.expm1(-hazard), mp.exp(-hazard)


def beta(x, mean, precision):
    a, b = mean * precision, (1 - mean) * precision
    return (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x) + G(precision) - G(a) - G(b)


def beta_tails(x, mean, precision):
    a, b = mean * precision, (1 - mean) * precision
    return mp.betainc(a, b, 0, x, regularized=True), mp.betainc(b, a, 0, 1 - x, regularized=True)


def student(x, loc, df, scale):
    peak = G((df + 1) / 2) - G(df / 2) - mp.log(mp.pi * df * scale**2) / 2
    return peak - (df + 1) / 2 * mp.log1p(((x - loc) / scale) ** 2 / df)


def student_tails(x, loc, df, scale):
    beyond = mp.betainc(df / 2, 0.5, 0, df / (df + ((x - loc) / scale) ** 2), regularized=True) / 2
    return (beyond, 1 - beyond) if x < loc else (1 - beyond, beyond)


def poisson(x, rate):
    return x * mp.log(rate) - rate - G(x + 1)


def negative_binomial(x, mean, size):
    ways = G(x + size) - G(size) - G(x + 1)
    return ways + size * mp.log(size / (size + mean)) + x * mp.log(mean / (size + mean))


def lagrange_poisson(x, theta, lambda2, lambda1):
    return poisson(x, theta * (lambda1 + lambda2 * x)) + mp.log(lambda1 / (lambda1 + lambda2 * x))


def lagrange_binomial(x, theta, n, beta):
    if n + (beta - 1) * x < 0:
        return -mp.inf
    ways = mp.log(n) + G(n + beta * x) - G(x + 1) - G(n + beta * x - x + 1)
    return ways + x * mp.log(theta) + (n + beta * x - x) * mp.log1p(-theta)


@functools.cache
def stirling_numbers(n):
    above = (0, *stirling_numbers(n - 1), 0) if n else ()
    return tuple(above[k] + k * above[k + 1] for k in range(n + 1)) if n else (1,)


def neyman(x, clusters, size):
    """The sum over clusters is a moment of a Poisson, which is a polynomial in its mean."""
    mean = clusters * mp.exp(-size)
    moment = mp.fsum(s * mean**k for k, s in enumerate(stirling_numbers(int(x))))
    return x * mp.log(size) - G(x + 1) + mean - clusters + mp.log(moment)


HUGE = 2**31 + 60_000
CASES = [
    Case(
        jm.Normal(),
        lambda x, mean, sd: normal((x - mean) / sd) - mp.log(sd),
        [(1, 2), (-3, 0.05), (40, 9)],
        tails=lambda x, mean, sd: (mp.ncdf(x, mean, sd), mp.ncdf(-x, -mean, sd)),
        law=stats.norm,
    ),
    Case(
        jm.LogNormal(),
        lambda x, mu, sigma: normal((mp.log(x) - mu) / sigma) - mp.log(sigma * x),
        [(1, 0.5), (-3, 2), (4, 0.05)],
        tails=lambda x, mu, s: (mp.ncdf(mp.log(x), mu, s), mp.ncdf(-mp.log(x), -mu, s)),
        law=lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    ),
    Case(
        jm.Exponential(),
        lambda x, mean: -x / mean - mp.log(mean),
        [(2,), (0.01,), (1e9,)],
        tails=lambda x, mean: hazard_tails(x / mean),
        law=lambda mean: stats.expon(scale=mean),
    ),
    Case(
        jm.Weibull(),
        lambda x, b, c: mp.log(c / x) + c * mp.log(x / b) - (x / b) ** c,
        [(2, 1.5), (0.3, 0.2), (50, 40)],
        tails=lambda x, scale, shape: hazard_tails((x / scale) ** shape),
        law=lambda scale, shape: stats.weibull_min(shape, scale=scale),
    ),
    Case(
        jm.Gamma(),
        lambda x, b, a: a * mp.log(x / b) - x / b - G(a) - mp.log(x),
        [(2, 1.5), (0.3, 0.1), (0.25, 90.5)],
        [((1e-9, 1e10), 10.0001)],
        tails=lambda x, b, a: [
            mp.gammainc(a, *ends, regularized=True) for ends in [(0, x / b), (x / b, mp.inf)]
        ],
        law=lambda scale, shape: stats.gamma(shape, scale=scale),
    ),
    Case(
        jm.LogLogistic(),
        lambda x, b, c: mp.log(c / x) + c * mp.log(x / b) - 2 * mp.log1p((x / b) ** c),
        [(2, 4.5), (0.3, 0.2), (50, 40)],
        tails=lambda x, b, c: (1 / (1 + (b / x) ** c), 1 / (1 + (x / b) ** c)),
    ),
    Case(
        jm.StudentT(),
        student,
        [(1, 6, 2), (-3, 2.5, 0.05), (40, 300, 9)],  # the first is centred on one of the points
        [((1, 1e12, 2), 9), ((1, 0.3, 2), 1e100), ((1, 1e-3, 2), 1.5)],
        tails=student_tails,
        law=lambda loc, df, scale: stats.t(df, loc, scale),
    ),
    Case(
        jm.Beta(),
        beta,
        [(0.3, 5), (0.6, 0.8), (0.02, 400)],
        [((0.25, 1e10), 0.25001), ((0.5, 0.02), 1e-300)],
        tails=beta_tails,
        law=lambda mean, precision: stats.beta(mean * precision, (1 - mean) * precision),
        x=(1e-8, 0.01, 0.2, 0.5, 0.7, 0.99, 1 - 1e-12),
    ),
    Case(jm.Poisson(), poisson, [(3,), (1e-3,), (45,)], [((2**31,), HUGE)], law=stats.poisson),
    Case(
        jm.Binomial(60),
        lambda x, prob: lagrange_binomial(x, prob, 60, 0),
        [(0.3,), (1e-4,), (0.999,)],
        law=lambda prob: stats.binom(60, prob),
    ),
    Case(
        jm.NegativeBinomial(),
        negative_binomial,
        [(4, 1.5), (6, 0.2), (40, 300)],
        [((4, 1e8), 9), ((4, 1e14), 3), ((2**31, 1e9), HUGE), ((2, 1e-8), 7)],
        law=lambda mean, size: stats.nbinom(size, size / (size + mean)),
    ),
    Case(
        jm.GeneralizedPoisson(2),
        lambda x, theta, lambda2: lagrange_poisson(x, theta, lambda2, 2),
        [(2, 0.1), (0.5, 1.5), (15, 1e-7)],
        [((2**29, 2**-30), HUGE)],
    ),
    Case(
        jm.BorelTanner(3),
        lambda x, theta: lagrange_poisson(x, theta, 1, 3),
        [(0.3,), (0.01,), (0.75,)],
    ),
    Case(
        jm.GeneralizedNegativeBinomial(4.5, 2),
        lambda x, theta: lagrange_binomial(x, theta, mp.mpf(4.5), 2),
        [(0.2,), (0.005,), (0.4,)],
        [((0.49999,), HUGE)],
    ),
    Case(
        jm.LogSeries(),
        lambda x, theta: x * mp.log(theta) - mp.log(-x * mp.log1p(-theta)),
        [(0.5,), (0.01,), (0.97,)],
        law=stats.logser,
    ),
    Case(
        jm.NeymanA(),
        neyman,
        [(2, 3), (0.1, 12), (15, 0.02)],
        [
            ((1e4, 0.01), 110),
            ((1e9, 1e-8), 9),
            ((5e5, 1e-5), 9),
            ((30, 5), 200),
            ((3, 0.1), 200),
            ((14, 1e-3), 1),
        ],
    ),
    Case(
        jm.ZeroTruncated(jm.NegativeBinomial(2)),
        lambda x, mean: negative_binomial(x, mean, 2) - mp.log1p(-((1 + mean / 2) ** -2)),
        [(3,), (0.01,), (20,)],
        [((1e-12,), 2)],
    ),
]
COUNTS = [case for case in CASES if case.family.discrete]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: repr(case.family))


def columns(family, params):
    return dict(zip(family.constraints, np.array(params, float).T[..., None], strict=True))


@functools.partial(jax.jit, static_argnums=0)
def computed(family, params, x):
    """Log density, CDF, survival and interval probabilities, each with two derivatives."""

    def values(t):
        moved = {
            n: params[n] * jnp.exp(t * d)
            for n, d in zip(family.constraints, DIRECTION, strict=False)
        }
        both = tails.log_tails(family, moved, x, 64)
        return jnp.stack([tails.log_density(family, moved, x), *both])

    (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(values, (t,), (1.0,)), (0.0,), (1.0,))
    return jnp.stack([value, slope, bend], -1), tails.log_interval(
        family, params, x[:-1], x[1:], 64
    )


def exact_jet(function, params):
    """An array-valued function of the parameters, and its derivatives, on a last axis."""
    h = mp.mpf(10) ** -15
    below, at, above = (
        np.array(function(*(p * mp.exp(t * d) for p, d in zip(params, DIRECTION, strict=False))))
        for t in (-h, mp.mpf(0), h)
    )
    return np.stack([at, (above - below) / (2 * h), (above - 2 * at + below) / h**2], -1).astype(
        float
    )


def exact_logs(case, xs, *params):
    """Rows of log densities, log CDFs and log survival probabilities."""
    if case.tails:
        pairs = [case.tails(mp.mpf(x), *params) for x in xs]
    else:
        counts = range(int(case.family.support[0]), int(max(xs)) + 1)
        running = itertools.accumulate(mp.exp(case.log_prob(mp.mpf(x), *params)) for x in counts)
        cdf = dict(zip(counts, running, strict=True))
        pairs = [(cdf[x], 1 - cdf[x]) for x in xs]
    densities = [case.log_prob(mp.mpf(x), *params) for x in xs]
    return [densities, *([mp.log(pair[side]) for pair in pairs] for side in (0, 1))]


@each(CASES)
def test_density_tails_and_derivatives(case):
    family = case.family
    x = case.x
    if family.discrete:
        x = [family.support[0], 2, 3, 9, 20, 45, 59]
    jets, between = map(
        np.array, computed(family, columns(family, case.params), np.array(x, float))
    )
    for row, params in enumerate(case.params):
        with mp.workdps(320 if family.discrete else 60):
            exact = exact_jet(functools.partial(exact_logs, case, x), params)
            _, cdf, sf = exact_logs(case, x, *map(mp.mpf, params))
            cdf, sf = ([mp.exp(value) for value in side] for side in (cdf, sf))
            masses = [cdf[i + 1] - cdf[i] if cdf[i] < 0.5 else sf[i] - sf[i + 1] for i in range(6)]
        assert jets[0, row] == pytest.approx(exact[0], rel=1e-10, abs=1e-11)
        # Summed tails are approximated where they underflow.
        sharp = (exact[..., 0] > -300) | (not tails.needs_sum(family))
        assert jets[:, row][sharp] == pytest.approx(exact[sharp], rel=1e-6, abs=1e-9)
        assert jets[:, row][~sharp] == pytest.approx(exact[~sharp], rel=1e-6, abs=1e-4)
        assert between[row] == pytest.approx([float(mp.log(m)) for m in masses], rel=1e-7, abs=1e-9)
    for params, x in case.extremes:
        jets, _ = computed(family, columns(family, [params] * 3), np.full(7, float(x)))
        with mp.workdps(90):
            exact = exact_jet(functools.partial(case.log_prob, mp.mpf(x)), params)
        assert np.array(jets)[0, 0, 0] == pytest.approx(exact, rel=1e-9, abs=1e-9)


@each(CASES)
def test_outside_the_support(case):
    family, (low, high) = case.family, case.family.support
    x = np.array([-np.inf, low - 1, low - 1, low - 1, high + 1, np.inf, np.inf])
    jets, between = map(np.array, computed(family, columns(family, case.params), x))
    assert np.isfinite(jets).all()
    assert (np.exp(jets[..., 0]) == np.array([[0] * 7, x > 1, x < 1])[:, None]).all()
    assert (between[:, 3] == 0).all()


@each(COUNTS)
def test_probabilities_sum_to_one_with_the_stated_moments(case):
    x, params = np.arange(2000.0), columns(case.family, case.params)
    families = case.family, jm.ZeroTruncated(case.family)

    @jax.jit
    def compute(params):
        return [
            (tails.log_density(f, params, x), f.mean(params), f.variance(params)) for f in families
        ]

    for logs, mean, variance in jax.device_get(compute(params)):
        p = np.exp(logs)
        assert p.sum(1) == pytest.approx(1, abs=1e-10)
        assert p @ x == pytest.approx(mean[:, 0], rel=1e-9)
        assert (p * (x - mean) ** 2).sum(1) == pytest.approx(variance[:, 0], rel=1e-9)


@each([case for case in CASES if case.law])
def test_moments_and_quantiles_against_scipy(case):
    family, p = case.family, np.array([1e-9, 0.013, 0.5, 0.77, 1 - 1e-9])
    for values in case.params:
        law, params = (
            case.law(*values),
            dict(zip(family.constraints, map(np.float64, values), strict=True)),
        )
        assert family.mean(params) == pytest.approx(law.mean(), rel=1e-10)
        assert family.variance(params) == pytest.approx(law.var(), rel=1e-10)
        assert draws.quantiles(family, params, p) == pytest.approx(law.ppf(p), rel=1e-10)


def test_quantiles_of_huge_counts():
    p = np.array([0.01, 0.6])
    found = draws.quantiles(jm.Binomial(2**32), {"prob": np.float64(1 - 2**-30)}, p)
    assert found.tolist() == (2**32 - stats.poisson.ppf(1 - p, 4)).tolist()


@each([case for case in CASES if len(case.family.constraints) == 2 or case.tails])
def test_a_start_is_near_the_moments_given(case):
    family, params = case.family, columns(case.family, case.params[:1])

    @jax.jit
    def ratios(params):
        start = family.start(family.mean(params), family.variance(params))
        return [moment(start) / moment(params) for moment in (family.mean, family.variance)]

    mean, variance = np.ravel(ratios(params))
    assert mean == pytest.approx(1)
    assert 0.5 < variance < 2


@pytest.mark.parametrize(
    ("named", "log_a", "log_g", "log_f"),
    [
        (jm.Poisson(), lambda x: -gammaln(x + 1), jnp.log, lambda t: t),
        (jm.LogSeries(), lambda x: -jnp.log(x), jnp.log, lambda t: jnp.log(-jnp.log1p(-t))),
        (
            jm.NegativeBinomial(2),
            jnp.log1p,
            lambda t: jnp.log(t / (t + 2)),
            lambda t: 2 * jnp.log1p(t / 2),
        ),
        (
            jm.ZeroTruncated(jm.GeneralizedPoisson(2, 0.5)),
            lambda x: jnp.log(2) + (x - 1) * jnp.log(2 + x / 2) - gammaln(x + 1),
            lambda t: jnp.log(t) - t / 2,
            lambda t: jnp.log(jnp.expm1(2 * t)),
        ),
        (
            jm.GeneralizedNegativeBinomial(3, 2),
            lambda x: jnp.log(3) + gammaln(3 + 2 * x) - gammaln(x + 1) - gammaln(4 + x),
            lambda t: jnp.log(t * (1 - t)),
            lambda t: -3 * jnp.log1p(-t),
        ),
    ],
)
def test_a_power_series_equals_the_named_family(named, log_a, log_g, log_f):
    [(name, bounds)], theta = named.constraints.items(), np.array([[0.01], [0.2], [0.45]])
    own = jm.PowerSeries(log_a, log_g, log_f, bounds)

    @jax.jit
    def compute(theta):
        return [
            (f.log_prob(p, np.arange(1.0, 40)), f.mean(p), f.variance(p), f.log_g(theta))
            + (f.log_f(theta), f.inverse_mean(f.mean(p)))
            for f, p in [(own, {"theta": theta}), (named, {name: theta})]
        ]

    mine, theirs = jax.device_get(compute(theta))
    assert own.support == named.support
    for one, other in zip(mine, theirs, strict=True):
        assert one == pytest.approx(other, rel=1e-10)
    assert mine[-1] == pytest.approx(theta, rel=1e-10)


def test_a_power_series_finds_its_support_and_checks_its_sum():
    def poisson_like(log_f, **options):
        return jm.PowerSeries(lambda x: -gammaln(x + 1), jnp.log, log_f, (0, np.inf), **options)

    assert poisson_like(lambda t: t).support == (0, np.inf)
    assert poisson_like(lambda t: jnp.log(jnp.expm1(t))).support == (1, np.inf)
    assert poisson_like(jnp.log1p, support=(0, 1)).support == (0, 1)
    binomial = jm.PowerSeries(
        lambda x: gammaln(6.0) - gammaln(x + 1) - gammaln(6 - x),
        jnp.log,
        lambda t: 5 * jnp.log1p(t),
        (0, np.inf),
    )
    assert binomial.support == (0, 5)
    with pytest.raises(ValueError, match="probabilities sum to .* correct log_f"):
        poisson_like(lambda t: t / 2)


@each(CASES)
def test_families_compare_hash_and_pickle(case):
    copy = pickle.loads(pickle.dumps(case.family))
    assert hash(copy) == hash(case.family)
    assert [other for other in CASES if other.family == copy] == [case]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Binomial(2.5), "whole number"),
        (lambda: jm.NegativeBinomial(0), "size is 0"),
        (lambda: jm.StudentT(np.inf), "df is inf"),
        (lambda: jm.GeneralizedPoisson(1, -0.9), "lambda2 is -0.9"),
        (lambda: jm.GeneralizedNegativeBinomial(3, 0.5), "beta is 0.5"),
        (lambda: jm.ZeroTruncated(jm.Normal()), "needs a count family"),
        (lambda: jm.PowerSeries(jnp.log, jnp.log, jnp.log, (1, 0)), "bounds"),
        (lambda: tails.find_reach(jm.LogSeries(), np.array([2.0**31])), "beyond the limit"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class Logistic(jm.Family):
    constraints = {"location": (-np.inf, np.inf), "scale": (0, np.inf)}

    def log_prob(self, params, x):
        z = (x - params["location"]) / params["scale"]
        return -z - 2 * jax.nn.softplus(-z) - jnp.log(params["scale"])


class Geometric(jm.Family):
    constraints = {"ratio": (0, 1)}
    support = (0, np.inf)
    discrete = True

    def log_prob(self, params, x):
        return x * jnp.log(params["ratio"]) + jnp.log1p(-params["ratio"])


def assert_at_scipys_optimum(fit, loglik, truth):
    """`loglik` takes the first weight, if any, and then the family's parameters in order."""
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxfev": 5000}
    best = optimize.minimize(lambda p: -loglik(*p), truth, method="Nelder-Mead", options=options)
    steps = 1e-4 * np.diag(np.abs(best.x))
    corners = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    bends = [
        [sum(i * j * loglik(*best.x + i * h + j * g) for i, j in corners) / 4 for g in steps]
        for h in steps
    ]
    errors = np.sqrt(np.diag(steps @ np.linalg.inv(-np.array(bends)) @ steps))
    found, stderr = (
        np.concatenate([d["weight"][:-1], *(d[name] for name in fit.family.constraints)])
        for d in (fit.params, fit.stderr)
    )
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert found == pytest.approx(best.x, rel=1e-4)
    assert stderr == pytest.approx(errors, rel=1e-3)


def test_fit_of_a_censored_and_truncated_gamma():
    life = np.random.default_rng(0).gamma(2.5, 4, 34)
    life = life[life > 3]
    failed = life < 14

    def loglik(scale, shape):
        seen = stats.gamma.logpdf(life[failed], shape, scale=scale).sum()
        survived, entered = np.log(special.gammaincc(shape, np.array([14, 3]) / scale))
        return seen + (~failed).sum() * survived - life.size * entered

    sample = jm.Sample.censored(np.minimum(life, 14), failed, truncation=(3, None))
    assert_at_scipys_optimum(jm.fit(jm.Gamma(), sample, 1), loglik, [4, 2.5])


def test_fit_of_a_grouped_zero_inflated_negative_binomial():
    edges = np.array([-1, 0, 1, 2, 4, 8, 15, np.inf])
    counts = np.array([260, 40, 52, 103, 140, 75, 14])

    def loglik(weight, mean, size):
        chances = weight * np.diff(stats.nbinom.cdf(edges, size, size / (size + mean)))
        return counts @ np.log(chances + (1 - weight) * (edges[1:] == 0))

    fit = jm.fit(jm.NegativeBinomial(), jm.Sample.grouped(edges, counts), 1, zero_inflated=True)
    assert_at_scipys_optimum(fit, loglik, [0.6, 6, 3])


def test_fit_of_a_users_count_family_without_its_zeros():
    x = np.arange(1, 31)
    counts = np.round(600 * stats.geom.pmf(x, 0.7) + 300 * stats.geom.pmf(x, 0.2))

    def loglik(weight, *ratios):
        chances = stats.geom.pmf(x[:, None], 1 - np.array(ratios))
        return counts @ np.log(chances @ [weight, 1 - weight])

    fit = jm.fit(jm.ZeroTruncated(Geometric()), jm.Sample(x, weights=counts), 2)
    assert_at_scipys_optimum(fit, loglik, [0.67, 0.3, 0.8])


def test_fit_of_a_users_continuous_family():
    x = np.random.default_rng(1).logistic(
        np.repeat([100, 130], [70, 50]), np.repeat([2, 4], [70, 50])
    )

    def loglik(weight, *rest):
        return np.log(
            stats.logistic.pdf(x[:, None], rest[:2], rest[2:]) @ [weight, 1 - weight]
        ).sum()

    assert_at_scipys_optimum(jm.fit(Logistic(), x, 2), loglik, [0.6, 100, 130, 2, 4])
