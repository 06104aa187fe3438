"""Real groups are kept, ties and chance clumps are flagged, and no fit lies below the truth."""

import jax
import numpy as np
import pytest
from helpers import B, qe, qn
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix import Status

NORMAL, WEIBULL = jm.Normal(), jm.Weibull()
SMALL_GROUP = np.append(qn(10, 5, 0.3), qn(100, 40, 8))
quiet = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def test_a_narrow_wear_out_mode():
    life = [1, 2, 3, 20, 30, 40, 50, 70, 90, 250, 880, 930, 960, 980, 1000, 1010, 1030, 1060]
    fit = jm.fit(WEIBULL, life, 2)
    assert fit.loglik == pytest.approx(-104.526, abs=1e-3)
    np.testing.assert_allclose(fit.params["scale"], [45.533, 1005.759], atol=1e-3)


def test_a_group_on_three_rounded_values():
    wide = stats.gamma.ppf((np.arange(150) + 0.5) / 150, 16, scale=2).round()
    fit = jm.fit(NORMAL, np.append([7] * 5 + [8] * 15 + [9] * 5, wide), 2)
    assert fit.loglik == pytest.approx(-619.959, abs=1e-3)
    np.testing.assert_allclose(fit.params["mean"], [7.997, 31.934], atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"init": {"mean": [5, 40], "sd": [0.3, 8]}}])
def test_a_small_distant_group_is_kept_and_is_ok(options):
    fit = jm.fit(NORMAL, SMALL_GROUP, 2, **options)
    groups = np.split(SMALL_GROUP, [10])
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.params["mean"], [g.mean() for g in groups], rtol=1e-4)
    np.testing.assert_allclose(fit.params["sd"], [g.std() for g in groups], rtol=1e-4)


def test_a_small_group_is_selected_and_survives_the_bootstrap():
    best = jm.select(NORMAL, SMALL_GROUP, 2).best
    assert best.params["mean"].size == 2
    assert best.bootstrap(100).n_failed <= 2


def test_selection_does_not_pass_over_a_tied_group_in_silence():
    with pytest.warns(jm.FitWarning, match="rounding|rounded"):
        jm.select(NORMAL, np.append([5.0] * 10, qn(100, 40, 8)), 2)


def test_cohen_keeps_a_small_group_by_the_same_rule():
    x = np.concatenate([[4.9], [5.0] * 8, [5.1], qn(100, 40, 8)])
    fit = jm.cohen.conditional_ml_many([SMALL_GROUP])
    assert fit.converged.all()
    np.testing.assert_allclose(np.sort(fit.params["mean"][0]), [5, 40], atol=0.3)
    with pytest.warns(jm.FitWarning):
        assert not jm.cohen.conditional_ml(x).stderr_valid


def planted(rng, law, n):
    """A wide group and a small narrow one, with the log-likelihood of the laws that made them."""
    size, sd = rng.integers(6, 20), 60 ** -rng.random()
    laws = law(30, 1), law(30 + rng.choice([-1, 1]) * rng.uniform(3, 8) * (1 + sd), sd)
    groups = list(zip(laws, (n - size, size), strict=True))
    x = np.concatenate([one.rvs(m, random_state=rng) for one, m in groups])
    terms = [one.logpdf(x) + np.log(m / n) for one, m in groups]
    return x, special.logsumexp(terms, axis=0).sum()


@quiet
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    "family, law, n, count",
    [
        (NORMAL, stats.norm, 100, 60),
        (NORMAL, stats.norm, 20_000, 8),
        (WEIBULL, lambda m, s: stats.weibull_min(1.28 * m / s, scale=m), 32, 40),
    ],
)
def test_no_fit_lies_below_the_truth(family, law, n, count):
    rng = np.random.default_rng(n)
    data, truth = zip(*(planted(rng, law, n) for _ in range(count)), strict=True)
    fits = jm.fit_many(family, data, 2)
    assert fits.converged.all()
    assert (fits.loglik > truth).all()


@quiet
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("seed", range(8))
def test_order_units_and_weights_change_no_verdict_on_a_small_group(seed):
    rng = np.random.default_rng(seed)
    x = planted(rng, lambda m, s: stats.weibull_min(1.28 * m / s, scale=m), 32)[0]
    counts, unit = rng.integers(1, 4, x.size), 10 ** rng.uniform(-6, 6)
    weighted = jm.fit(WEIBULL, jm.Sample(x, weights=counts), 2)
    moved = jm.fit(WEIBULL, rng.permutation(np.repeat(x, counts)) * unit, 2)
    assert moved.status == weighted.status
    np.testing.assert_allclose(moved.params["scale"] / unit, weighted.params["scale"], rtol=1e-6)
    np.testing.assert_allclose(moved.stderr["shape"], weighted.stderr["shape"], rtol=1e-4)


@quiet
def test_one_normal_fitted_as_two_is_seldom_ok():
    x = np.random.default_rng(0).normal(size=(100, 100))
    assert jm.fit_many(NORMAL, x, 2).stderr_valid.mean() <= 0.05
    assert jm.fit_many(NORMAL, (8 * x).round(), 2).stderr_valid.mean() <= 0.05
    assert jm.fit_many(NORMAL, x.reshape(-1, 40)[:190], 2, shared="sd").stderr_valid.mean() <= 0.05


def test_needles_among_rounded_age_classes_are_flagged():
    rng = np.random.default_rng(0)
    age = rng.choice(4, (6, 120), p=[0.15, 0.45, 0.3, 0.1])
    lengths = (2 * rng.normal(23 + 9 * age, 2.5 + 1.2 * age)).round() / 2
    with pytest.warns(jm.FitWarning, match="tie the spreads"):
        fits = jm.fit_many(NORMAL, lengths, 4)
    has_needle = fits.params["sd"].min(1) < 1
    assert has_needle.sum() >= 2
    assert not fits.stderr_valid[has_needle].any()


def test_a_distant_tied_group_is_shown():
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        fit = jm.fit(NORMAL, np.append(qn(100, 40, 8).round(), [8.0] * 17), 2)
    np.testing.assert_allclose(fit.params["mean"], [8, 40], rtol=1e-3)


@pytest.mark.parametrize("ties", [[12.0] * 40, [2.5] * 40])
def test_a_lower_peak_is_not_ok_beneath_a_far_higher_spike(ties):
    x = np.concatenate([qn(45, 0, 1), qn(40, 5, 1), ties])
    with pytest.warns(jm.FitWarning, match="rounded values"):
        fit = jm.fit(NORMAL, x, 2)
    assert fit.status == Status.UNBOUNDED or "are they rounded?" in fit.summary()


def test_ties_from_rounding_or_resampling_raise_no_alarm():
    rng = np.random.default_rng(0)
    data = [B.round(1), (2 * B).round(), *rng.choice(B, (20, B.size))]
    assert jm.fit_many(NORMAL, data, 2).stderr_valid.all()


def test_a_component_of_one_point_is_flagged():
    with pytest.warns(jm.FitWarning, match="UNRESOLVED"):
        fit = jm.fit(jm.Poisson(), [0, 1, 1, 2, 2, 3, 8, 9, 10, 5000], 2)
    np.testing.assert_allclose(fit.params["rate"], [4, 5000], rtol=1e-9)


@pytest.mark.parametrize("start", [1, 40])
def test_lifetimes_on_the_truncation_limit(start):
    life = start + np.floor(qe(90, 2.5))
    with pytest.warns(jm.FitWarning, match="UNBOUNDED.*truncation.*intervals"):
        jm.fit(jm.Exponential(), jm.Sample(life, truncation=(start, None)), 2)


def test_one_lifetime_on_the_truncation_limit_does_no_harm():
    life = 3 + np.append(qe(60, 2), qe(60, 60))
    fit = jm.fit(jm.Exponential(), jm.Sample(life, truncation=(life.min(), None)), 2)
    np.testing.assert_allclose(fit.params["mean"], [2, 60], rtol=0.05)


def penalised(p, x, strength):
    weight, sd = special.softmax([p[0], 0]), np.exp(p[3:])
    loglik = np.log(stats.norm.pdf(np.c_[x], p[1:3], sd) @ weight).sum()
    return loglik + strength * (np.log(weight).sum() - (p[3] - p[4]) ** 2)


@quiet
@pytest.mark.parametrize("strength", [True, 4.5])
def test_the_penalty_is_the_stated_one(strength):
    x = np.append(qn(70, 0, 1), qn(30, 2.5, 0.5))
    fit = jm.fit(NORMAL, x, 2, penalty=strength)
    best = optimize.minimize(lambda p: -penalised(p, x, strength), [1, 0, 2.5, 0, -0.5], tol=1e-7)
    np.testing.assert_allclose(fit.params["sd"], np.exp(best.x[3:]), rtol=1e-4)
    assert fit.params["weight"][0] == pytest.approx(special.expit(best.x[0]), abs=1e-4)
    assert fit.loglik == pytest.approx(jm.loglik(NORMAL, fit.params, x), abs=1e-9)


def test_a_penalty_that_biases_a_narrow_group_is_flagged():
    with pytest.warns(jm.FitWarning, match="MISSPECIFIED.*lower penalty="):
        fit = jm.fit(NORMAL, np.append(qn(6, 5, 0.1), qn(100, 40, 8)), 2, penalty=1)
    assert np.isfinite(fit.cov).all()
    assert jm.fit(NORMAL, B, 2, penalty=1).status == Status.OK


def test_the_penalty_is_off_by_default_and_checked():
    assert jm.fit(NORMAL, B, 2, penalty=0).loglik == jm.fit(NORMAL, B, 2).loglik
    for bad in (-1, np.inf, np.nan, "cv", [1, 2]):
        with pytest.raises(ValueError, match="penalty is"):
            jm.fit(NORMAL, B, 2, penalty=bad)


@quiet
def test_verdicts_hold_in_batches_and_under_transformations(x64):
    overlapping = np.append(qn(55, 0, 1), qn(55, 2, 1))
    data = np.stack([SMALL_GROUP, overlapping])
    batch = jm.fit_many(NORMAL, data, 2)
    traced = jax.jit(jax.vmap(lambda x: jm.fit(NORMAL, x, 2)))(data)
    for fits in (batch, traced):
        assert fits.status.tolist() == [Status.OK, Status.UNRESOLVED]
        assert fits.converged.all() and fits.stderr_valid.tolist() == [True, False]
        assert np.isfinite(fits.cov).all()
    np.testing.assert_allclose(traced.stderr["sd"], batch.stderr["sd"], rtol=1e-4)
