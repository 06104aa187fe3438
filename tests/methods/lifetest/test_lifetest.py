import itertools
import pickle

import numpy as np
import pytest
from helpers import qe
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix import Sample, Status, lifetest

RADIOS = jm.datasets.arc1_radios()
TIMES = np.r_[qe(70, 1), qe(50, 8)]


def life_test(first, second, survivors, cutoff):
    """A tagged test from the failure times of each type."""
    counts = [len(first), len(second), 1]
    return Sample.censored(
        np.r_[first, second, cutoff],
        np.repeat([1, 1, 0], counts),
        labels=np.repeat([0, 1, -1], counts),
        weights=np.repeat([1, 1, survivors], counts),
    )


def loglik(x, sample):
    """The likelihood of any censored sample, in the logit of the weight and the log means."""
    failed = sample.lower == sample.upper
    terms = special.log_expit([[x[0]], [-x[0]]]) - sample.lower * np.exp(-x[1:, None])
    terms -= failed * x[1:, None]
    if sample.labels is not None:
        terms = np.where((sample.labels < 0) | (sample.labels == [[0], [1]]), terms, -np.inf)
    return np.sum(np.logaddexp(*terms) * (1 if sample.weights is None else sample.weights))


def scipy_maximum(sample, **options):
    """The best of several SciPy ascents."""
    centre = np.log(sample.lower.mean())
    runs = [
        optimize.minimize(
            lambda x: -loglik(x, sample),
            [s, centre + a, centre - a],
            method="SLSQP",
            bounds=[(-30, 30)] * 3,
            tol=1e-12,
            **options,
        )
        for s, a in [(2, 2), (-2, -2), (0, -0.5)]
    ]
    return min(runs, key=lambda run: run.fun)


def flagged(status, estimator, *args, **options):
    with pytest.warns(jm.FitWarning, match=status.name):
        fit = estimator(*args, **options)
    assert fit.status == status and not fit.stderr_valid
    return fit


def random_tests(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        first, second = (rng.exponential(10 ** rng.uniform(-2, 0), 12) for _ in range(2))
        first, second = (np.append(t[t < 1][: rng.integers(12)], 0.1) for t in (first, second))
        yield life_test(first, second, rng.choice([0, 3, 20, 200]), 1.0)


@pytest.mark.parametrize(
    "estimator", [lifetest.mendenhall_hader, lambda data: jm.fit(jm.Exponential(), data, 2)]
)
def test_the_radios(estimator):
    fit = estimator(RADIOS)
    estimates = np.r_[fit.params["weight"][0], fit.params["mean"]]
    assert_allclose(estimates, [0.309764, 234.19457, 335.66597], rtol=1e-6)
    assert_allclose(estimates, [0.3098, 234.2, 335.7], rtol=2e-4)
    errors = np.r_[fit.stderr["weight"][0], fit.stderr["mean"]]
    assert_allclose(errors, [0.026228, 32.0081, 25.3016], rtol=2e-5)
    assert fit.loglik == pytest.approx(-2385.324475, abs=1e-6) and fit.n_obs == 369


@pytest.mark.parametrize("tagged", [0, 0.4, 1])
def test_the_general_fit_takes_any_tags_and_censoring_times(tagged):
    rng = np.random.default_rng(1)
    kind = (rng.random(120) < 0.6).astype(int)
    life, end = rng.exponential(np.where(kind, 400, 20)), rng.uniform(100, 900, 120)
    labels = np.where((life < end) & (rng.random(120) < tagged), kind, -1)
    sample = Sample.censored(np.minimum(life, end), life < end, labels=labels)
    fit, best = jm.fit(jm.Exponential(), sample, 2), scipy_maximum(sample)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert_allclose(fit.params["mean"], np.sort(np.exp(best.x[1:])), rtol=1e-4)


def test_k_its_start_and_the_survivors():
    fit = lifetest.mendenhall_hader(RADIOS)
    assert fit.k == pytest.approx(0.165975, abs=1e-6)
    mean = 20458 / 107 / 630
    beta = optimize.brentq(lambda b: (b - mean) * np.expm1(1 / b) - 1, 0.1, 5)
    assert fit.k_start == pytest.approx((beta - mean) * 107 / 44)
    assert fit.k_start == pytest.approx(0.186, abs=0.01)  # Miller read his from a graph
    p = fit.survivor_weight([0, 630])
    assert_allclose(p, [fit.params["weight"], [fit.k, 1 - fit.k]])


@pytest.mark.parametrize("ordered", [False, True])
def test_the_best_of_several_roots_wins(ordered):
    samples = [*random_tests(25), life_test([1, 2, 4], [7, 9], 95, 10)]
    with pytest.warns(jm.FitWarning):
        fits = lifetest.mendenhall_hader_many(samples, ordered=ordered)
    order = {"constraints": {"type": "ineq", "fun": lambda x: x[2] - x[1]}} if ordered else {}
    for sample, fit in zip(samples, fits, strict=True):
        x = np.r_[special.logit(fit.params["weight"][0]), np.log(fit.params["mean"])]
        assert fit.converged and (x[1] <= x[2] or not ordered)
        assert fit.loglik == pytest.approx(loglik(x, sample), abs=1e-8)
        assert fit.loglik > -scipy_maximum(sample, **order).fun - 1e-6


def test_the_root_nearest_the_start_can_lose():
    # The start gives the survivors to the slower type, but the rarer type explains them better.
    fit = lifetest.mendenhall_hader(life_test(qe(5, 0.03), qe(40, 0.05), 8, 1.0))
    assert fit.k_start < 0.01 and fit.k > 0.99


def test_means_out_of_order_are_pooled():
    assert lifetest.mendenhall_hader(RADIOS, ordered=True).k == pytest.approx(0.165975, abs=1e-6)
    labels = np.where(RADIOS.labels < 0, -1, 1 - RADIOS.labels)
    swapped = Sample.intervals(RADIOS.lower, RADIOS.upper, labels=labels)
    assert_allclose(lifetest.mendenhall_hader(swapped).params["mean"], [335.66597, 234.19457])
    fit = flagged(Status.BOUNDARY, lifetest.mendenhall_hader, swapped, ordered=True)
    assert_allclose(fit.params["mean"], (20458 + 50056 + 44 * 630) / 325)
    assert fit.params["weight"][0] == pytest.approx(218 / 325)
    limits = fit.confint()["mean"]
    assert (limits[:, 0] < 300).all() and (limits[0] < limits[1]).all() and limits.max() < 400


def test_a_type_that_never_fails_has_an_infinite_mean():
    times = qe(20, 1)
    fit = flagged(Status.BOUNDARY, lifetest.mendenhall_hader, life_test([], times, 10, 6.0))
    mean = optimize.brentq(lambda b: b - 6 / np.expm1(6 / b) - times.mean(), 0.1, 5)
    assert_allclose(fit.params["mean"], [np.inf, mean])
    assert fit.params["weight"][1] == pytest.approx(20 / 30 / -np.expm1(-6 / mean))
    lower, upper = fit.confint()["mean"][0]
    assert 6 < lower < 100 and upper == np.inf and fit.sf(1e9) > 0.3
    late = flagged(Status.BOUNDARY, lifetest.mendenhall_hader, life_test([4, 5, 6], [], 2, 6.0))
    assert_allclose([*late.params["weight"], *late.params["mean"]], [1, 0, 9, np.inf])
    assert fit.mean() == fit.variance() == np.inf and late.mean() == pytest.approx(9)
    with pytest.warns(jm.FitWarning):
        assert "inf" in lifetest.mendenhall_hader_many([fit._data, RADIOS]).summary()


def test_profile_intervals_invert_the_likelihood_ratio():
    fit = lifetest.mendenhall_hader(RADIOS)
    for end in fit.confint(method="profile")["mean"][0]:
        held = {"type": "eq", "fun": lambda x, end=end: x[1] - np.log(end)}
        fall = fit.loglik + scipy_maximum(RADIOS, constraints=held).fun
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_heavy_censoring_is_flagged_and_its_weight_is_unknown():
    sample = life_test([1, 2, 4], [7, 9], 95, 10)
    fit = flagged(Status.WEAKLY_IDENTIFIED, lifetest.mendenhall_hader, sample)
    assert fit.loglik == pytest.approx(-scipy_maximum(sample).fun, abs=1e-6)
    weight = fit.confint(method="profile")["weight"][0]
    assert weight[0] < 0.05 and weight[1] > 0.95
    for end in special.logit(weight):
        held = {"type": "eq", "fun": lambda x, end=end: x[0] - end}
        fall = fit.loglik + scipy_maximum(sample, constraints=held).fun
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


@pytest.mark.filterwarnings("ignore:UNRESOLVED")
def test_ties_at_the_cutoff_units_and_zero_times():
    sample = life_test([1] * 6 + [3] * 4, [12] * 8, 60, 12)
    fit = lifetest.mendenhall_hader(sample)
    assert fit.loglik == pytest.approx(-scipy_maximum(sample).fun, abs=1e-6)
    ms = lifetest.mendenhall_hader(life_test([3.6e6] * 6 + [1.08e7] * 4, [4.32e7] * 8, 60, 4.32e7))
    assert_allclose(ms.stderr["mean"], 3.6e6 * fit.stderr["mean"], rtol=1e-9)
    assert lifetest.mendenhall_hader(life_test([0, 0, 1, 2, 3], qe(30, 5), 0, 0)).stderr_valid
    flagged(Status.UNBOUNDED, lifetest.mendenhall_hader, life_test([0, 0], qe(30, 5), 3, 30))


@pytest.mark.parametrize(
    ("cutoff", "stop", "by_count"),
    [(12, "auto", False), (9, "auto", True), (9, "time", False), (12, "failures", True)],
)
def test_the_parametric_bootstrap_keeps_the_design(cutoff, stop, by_count):
    sample = life_test(qe(10, 1), np.arange(1, 10), 11, cutoff)
    estimate = lifetest.mendenhall_hader(sample)._estimate
    draws = lifetest._life_test(False, stop).simulate(estimate, sample, np.random.default_rng(0))
    draws = list(itertools.islice(draws, 20))
    failures, ends = {(d.labels >= 0).sum() for d in draws}, {d.lower.max() for d in draws}
    assert (failures == {19}, ends == {cutoff}) == (by_count, not by_count)
    assert {d.lower.size for d in draws} == {30}


@pytest.mark.parametrize("parametric", [False, True])
def test_the_bootstrap_agrees_with_the_hessian(parametric):
    fit = lifetest.mendenhall_hader(RADIOS)
    spread = fit.bootstrap(300, parametric=parametric).stderr
    assert_allclose(spread["weight"], fit.stderr["weight"], rtol=0.15)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Sample.censored([5] * 20, [0] * 20), "no failures"),
        ([1, 2, 3], "failure at 1 at position 0 has no type"),
        (Sample([1, 2, 3], labels=[0, 1, 2]), "label 2 at position 2"),
        (Sample([1, -2, 3], labels=[0, 1, 1]), "-2 at position 1"),
        (Sample.censored([1, 2, 3], [1, 1, 0], labels=[0, 1, 1]), "survivor"),
        (Sample.censored([1, 2, 3, 4], [1, 1, 0, 0], labels=[0, 1, -1, -1]), "staggered"),
        (Sample.intervals([1, 2], [1, 3], labels=[0, 1]), "interval from 2"),
        (Sample([1, 2], labels=[0, 1], truncation=(0.5, None)), "truncation 0.5"),
    ],
)
def test_other_designs_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        lifetest.mendenhall_hader(data)


def test_rider_solves_the_quadratic_or_says_why_not():
    rng = np.random.default_rng(2)
    samples = [rng.exponential(rng.choice([1, 1 + i / 8], 60 + i)) for i in range(60)]
    with pytest.warns(jm.FitWarning, match="NO_SOLUTION"):
        fits = lifetest.rider_moments_many(samples)
    outcomes = set()
    for x, fit in zip(samples, fits, strict=True):
        m1, m2, m3 = (np.mean(x**k) for k in (1, 2, 3))
        roots = np.sort(
            np.roots([12 * m1**2 - 6 * m2, 2 * m3 - 6 * m1 * m2, 3 * m2**2 - 2 * m1 * m3])
        )
        outcome = "complex" if np.iscomplexobj(roots) else 0 < roots[0] < m1 < roots[1]
        outcomes.add(outcome)
        if outcome == "complex" or not outcome:
            assert fit.status == Status.NO_SOLUTION and np.isnan(fit.params["mean"]).all()
            continue
        assert_allclose(fit.params["mean"], roots, rtol=1e-8)
        assert fit.params["weight"] @ roots == pytest.approx(m1)
        density = fit.params["weight"] @ stats.expon.pdf(x, scale=roots[:, None])
        assert fit.loglik == pytest.approx(np.log(density).sum())
    assert outcomes == {"complex", True, False}


def population(n):
    """Weighted times whose moments are exactly those of 0.6 Exp(1) + 0.4 Exp(5)."""
    x, weights = special.roots_laguerre(20)
    return Sample(np.r_[x, 5 * x], weights=n * np.r_[0.6 * weights, 0.4 * weights])


@pytest.mark.parametrize("weight", [0.4, 0.6])
def test_a_known_weight_has_variance_36(weight):
    def variance(p, a, b):
        terms = [p * (6 - p), -4 * p * (3 - p), 2 * p * (5 - 3 * p), -4 * p * (1 - p), 1 - p**2]
        return b**4 * np.polyval(terms, a / b) / (4 * 20000 * p**2 * (a - b) ** 2)

    fit = lifetest.rider_moments(population(20000), weight=weight)
    assert_allclose([*fit.params["weight"], *fit.params["mean"]], [0.6, 0.4, 1, 5])
    assert_allclose(fit.stderr["mean"] ** 2, [variance(0.6, 1, 5), variance(0.4, 5, 1)])
    assert fit.stderr["mean"][1] ** 2 == pytest.approx(0.00464863, abs=1e-8)
    assert fit.n_params == 2 and (fit.stderr["weight"] == 0).all()


def test_a_known_order_fixes_the_sign():
    fit = lifetest.rider_moments(population(20000), weight=0.4, ordered=True)
    assert_allclose(fit.params["mean"], 2.6 + np.sqrt(3.84) * np.array([-(1.5**0.5), 1.5**-0.5]))


def test_rider_errors_are_the_delta_method():
    sample = population(20000)
    fit = lifetest.rider_moments(sample)
    assert_allclose(fit.cov, fit.sandwich().cov, rtol=1e-7)
    scaled = lifetest.rider_moments(Sample(sample.lower * 1e-90, weights=sample.weights))
    assert_allclose(scaled.stderr["mean"], 1e-90 * fit.stderr["mean"])
    flagged(Status.WEAKLY_IDENTIFIED, lifetest.rider_moments, population(8))
    flagged(Status.NO_SOLUTION, lifetest.rider_moments, qe(100, 5))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (RADIOS, {}, "position"),
        (Sample.censored(TIMES, TIMES < 9), {}, "censored"),
        (Sample.grouped([0, 1, 2, 9], [4, 5, 6]), {}, "not an exact time"),
        ([3] * 20, {}, "constant"),
        ([1, 2, -3], {}, "-3 at position 2"),
        (TIMES, {"weight": 1}, "weight is 1"),
        (TIMES, {"weight": [0.4, 0.6]}, "one number"),
    ],
)
def test_rider_names_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        lifetest.rider_moments(data, **options)


def test_the_chi_square_test_of_one_exponential():
    edges = np.array([0, 0.5, 1, 2, 4, 8, np.inf])
    test = lifetest.exponential_test(TIMES, edges=edges)
    expected = 120 * np.diff(stats.expon.cdf(edges, scale=TIMES.mean()))
    oracle = stats.chisquare(np.histogram(TIMES, edges)[0], expected, ddof=1)
    assert_allclose([test.statistic, test.pvalue], oracle, rtol=1e-6)
    assert test.pvalue < 0.01 < 0.9 < lifetest.exponential_test(qe(120, 3)).pvalue


@pytest.mark.parametrize(
    ("name", "good"),
    [
        ("mendenhall_hader", [RADIOS, life_test(qe(9, 1), qe(20, 3), 4, 12)]),
        ("rider_moments", [TIMES, np.r_[qe(300, 1), qe(200, 6)]]),
    ],
)
def test_a_batch_equals_its_single_fits(name, good):
    with pytest.warns(jm.FitWarning, match="2 INVALID_DATA"):
        fits = getattr(lifetest, f"{name}_many")([good[0], [3] * 9, [1, np.nan], good[1]])
    assert list(fits.status[1:3]) == [1, 1]
    for i, data in zip((0, 3), good, strict=True):
        single, again = getattr(lifetest, name)(data), pickle.loads(pickle.dumps(fits[i]))
        assert again.summary() == single.summary()
        assert_allclose(again.cov, single.cov, rtol=1e-12)
