"""The general fit against SciPy and plain autodiff, and its invariants."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import B, qn
from scipy import optimize, stats

import jaxmix as jm
from jaxmix._engine.newton import by_autodiff
from jaxmix._engine.route import Route, host
from jaxmix._methods.mixture.options import configure
from jaxmix._model.arrays import stacked

NORMAL = jm.Normal()


def numerical_stderr(loglik, point):
    """Standard errors from a Hessian by central differences."""
    steps = np.diag(1e-4 * np.abs(point))
    hessian = [
        [
            sum(s * t * loglik(point + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4))) * np.diag(steps)


def assert_is_the_optimum(fit, loglik, point, stderr):
    point = np.array(point)
    assert fit.status == jm.Status.OK
    assert fit.loglik == pytest.approx(loglik(point), abs=1e-8)
    best = optimize.minimize(
        lambda u: -loglik(point * (1 + u)), 0.01 + 0 * point, method="Nelder-Mead"
    )
    assert -best.fun < fit.loglik + 1e-8
    np.testing.assert_allclose(stderr, numerical_stderr(loglik, point), rtol=1e-3)


def test_every_kind_of_row_at_once():
    rng = np.random.default_rng(1)
    source = rng.random(400) < 0.4
    life = np.where(source, 12 * rng.weibull(4, 400), 3 * rng.weibull(1.5, 400))
    entry = rng.uniform(0, 1.5, 400)
    source, life, entry = (a[life > entry][:120] for a in (source, life, entry))
    kind = rng.integers(4, size=120)
    lower = np.choose(kind, [life, life, np.floor(life), np.minimum(life, 9)])
    upper = np.choose(kind, [life, life, np.ceil(life), np.where(life > 9, np.inf, life)])
    labels, weights = np.where(rng.random(120) < 0.2, source, -1), rng.integers(1, 4, 120)
    data = jm.Sample.intervals(
        lower, upper, weights=weights, labels=labels, truncation=(entry, None)
    )

    def loglik(p):
        each, weight = stats.weibull_min(p[1:3], scale=p[3:]), np.array([p[0], 1 - p[0]])
        mass = each.sf(np.c_[np.maximum(lower, entry)]) - each.sf(np.c_[upper])
        terms = np.where(np.c_[lower == upper], each.pdf(np.c_[lower]), mass)
        terms *= np.c_[labels < 0] | (np.c_[labels] == [0, 1])
        return weights @ np.log(terms @ weight / (each.sf(np.c_[entry]) @ weight))

    fit = jm.fit(jm.Weibull(), data, 2)
    point, stderr = ([d["weight"][0], *d["shape"], *d["scale"]] for d in (fit.params, fit.stderr))
    assert_is_the_optimum(fit, loglik, point, stderr)
    assert jm.loglik(jm.Weibull(), fit.params, data) == pytest.approx(fit.loglik, abs=1e-9)


def test_cure_fraction():
    rng = np.random.default_rng(2)
    life = np.where(rng.random(120) < 0.6, rng.lognormal(1, 0.5, 120), np.inf)
    end = rng.uniform(2, 12, 120)
    time, event = np.minimum(life, end), life < end

    def loglik(p):
        law = stats.lognorm(p[2], scale=np.exp(p[1]))
        return np.log(np.where(event, p[0] * law.pdf(time), 1 - p[0] * law.cdf(time))).sum()

    fit = jm.fit(jm.LogNormal(), jm.Sample.censored(time, event), 1, cure=True)
    point, stderr = ([d["weight"][0], *d["mu"], *d["sigma"]] for d in (fit.params, fit.stderr))
    assert_is_the_optimum(fit, loglik, point, stderr)
    assert fit.sf(1e9) == pytest.approx(fit.params["weight"][-1])
    assert fit.quantile(0.99) == fit.mean() == np.inf


def test_shared_spread_and_a_held_weight():
    x = np.concatenate([qn(30, 0, 1), qn(50, 4, 1), qn(40, 9, 1)])

    def loglik(p):
        return np.log(stats.norm.pdf(np.c_[x], p[1:4], p[4]) @ [p[0], 0.4, 0.6 - p[0]]).sum()

    fit = jm.fit(NORMAL, x, 3, shared=("sd",), fixed={"weight": [None, 0.4, None]})
    point, stderr = ([d["weight"][0], *d["mean"], d["sd"][0]] for d in (fit.params, fit.stderr))
    assert fit.n_params == 5
    assert fit.loglik == pytest.approx(loglik(np.array(point)), abs=1e-9)
    shifted = np.array(point) + [0, 10, 10, 10, 0]
    assert_is_the_optimum(fit, lambda p: loglik(p - [0, 10, 10, 10, 0]), shifted, stderr)


def test_nothing_left_to_estimate():
    params = {"weight": [0.6, 0.4], "mean": [0.0, 5.0], "sd": [1.0, 1.0]}
    fit = jm.fit(NORMAL, B, 2, fixed=params)
    assert fit.n_params == 0
    assert fit.loglik == pytest.approx(np.log(stats.norm.pdf(np.c_[B], [0, 5]) @ [0.6, 0.4]).sum())


def test_lbfgs_reaches_the_same_optimum():
    quasi, newton = jm.fit(NORMAL, B, 2, solver="lbfgs"), jm.fit(NORMAL, B, 2)
    np.testing.assert_allclose(quasi.params["mean"], newton.params["mean"], atol=1e-8)
    np.testing.assert_allclose(quasi.cov, newton.cov, atol=1e-8)


@pytest.mark.parametrize("family, k, cure", [(NORMAL, 3, False), (jm.Exponential(), 1, True)])
def test_every_pass_equals_plain_autodiff(family, k, cure):
    rng = np.random.default_rng(3)
    time = rng.gamma(2, size=200)
    labels = np.where(rng.random(200) < 0.2, rng.integers(k, size=200), -1)
    estimator = configure(family, k, cure=cure, penalty=0.5)
    with host():
        inputs = estimator.prepare(jm.Sample.censored(time, time < 4, labels=labels))
        model = estimator.tables(stacked(inputs.sketch), 0, Route()).model

        @jax.jit
        def passes(model, x):
            by_moments = dataclasses.replace(model, is_quick=True).local(x[None])
            return by_moments, by_autodiff(lambda x: model.value(x[None])[0])(x)

        for spread in (0.5, 1, 4):
            x = spread * rng.normal(size=estimator.space.size)
            by_moments, oracle = passes(model, x)
            for local in (by_moments, model.local(x[None])):
                for mine, true in zip(local[:3], oracle[:3], strict=True):
                    np.testing.assert_allclose(mine[0], true, atol=1e-8 * np.abs(true).max())


def test_a_large_sample_keeps_a_small_distant_group():
    x = np.concatenate([qn(30000, 0, 1), qn(14, 1e7, 0.5)])
    fit = jm.fit(NORMAL, x, 2)
    np.testing.assert_allclose(fit.params["weight"] * x.size, [30000, 14], rtol=1e-8)
    np.testing.assert_allclose(fit.params["sd"], [x[:30000].std(), x[30000:].std()], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@pytest.mark.parametrize("seed", range(12))
def test_order_units_and_weights_change_nothing(seed):
    rng = np.random.default_rng(seed)
    values = np.append(rng.normal(size=35), rng.normal(rng.uniform(2, 6), rng.uniform(0.3, 2), 25))
    counts = rng.integers(4, size=60)
    unit, shift = 10 ** rng.uniform(-8, 8), rng.normal(0, 100)
    weighted = jm.fit(NORMAL, jm.Sample(values, weights=counts), 2)
    moved = jm.fit(NORMAL, rng.permutation(np.repeat(values + shift, counts)) * unit, 2)
    assert moved.status == weighted.status
    np.testing.assert_allclose(
        moved.params["mean"] / unit - shift, weighted.params["mean"], 0, 1e-7
    )
    np.testing.assert_allclose(moved.stderr["weight"], weighted.stderr["weight"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")
@pytest.mark.parametrize("family", [NORMAL, jm.Exponential(), jm.Poisson()])
def test_no_finite_input_gives_nan_with_a_good_status(family):
    rng = np.random.default_rng(4)
    datasets = []
    for _ in range(150):
        x = rng.standard_cauchy(rng.integers(1, 30)) ** rng.integers(1, 6) * 10 ** rng.uniform(
            -3, 9
        )
        x = rng.choice(x, x.size) * rng.choice([1, 1, 1, 1e-200, 1e200])
        datasets.append(np.abs(x).round() if family.discrete else x if family is NORMAL else abs(x))
    fits = jm.fit_many(family, datasets, 2)
    assert fits.stderr_valid.sum() > 10
    for name in fits.params:
        assert np.isfinite(fits.params[name][fits.converged]).all()
        assert (fits.stderr[name][fits.stderr_valid] > 0).all()
    assert np.isfinite(fits.cov[fits.stderr_valid]).all()
    assert np.isfinite(fits.loglik[fits.converged]).all()


def test_named_labels_keep_their_order():
    labels = ["b"] * 5 + [None] * 90 + ["a"] * 5
    fit = jm.fit(NORMAL, jm.Sample(B, labels=labels), 2)
    np.testing.assert_allclose(fit.params["mean"], [5, 0], atol=0.05)
    shares = fit.predict_proba(jm.Sample([0.0, 5.0, 5.0], labels=[None, None, "b"]))
    assert shares.argmax(1).tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match="label 7"):
        fit.predict_proba(jm.Sample([0.0], labels=[7]))


def test_replicates_that_lose_their_labels_keep_their_order():
    labels = np.full(100, -1)
    labels[[80, 30]] = 0, 1
    means = jm.fit(NORMAL, jm.Sample(B, labels=labels), 2).bootstrap(60).params["mean"]
    assert (means[:, 0] > means[:, 1]).all()


def test_a_mistyped_label_spoils_only_its_own_data_set():
    good, lone, bad = (
        jm.Sample(B, labels=first + [None] * 96 + last)
        for first, last in [
            (["b"] * 2, ["a"] * 2),
            (["b"] * 2, [None] * 2),
            (["b"] * 2, ["a", "a "]),
        ]
    )
    with pytest.warns(jm.FitWarning, match="index 2"):
        fits = jm.fit_many(NORMAL, [good, lone, bad], 2)
    np.testing.assert_allclose(fits.params["mean"][:2], [[5, 0]] * 2, atol=0.05)
    assert jm.Sample([1, np.nan, 3], labels=["b", "a", "c"], dropna=True).classes == ("b", "c")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n_components": 0}, "from 1"),
        ({"n_components": 10**9}, "limit of 50"),
        ({"n_components": 2.0}, "whole number"),
        ({"shared": ("variance",)}, "choices"),
        ({"fixed": {"sd": [1.0, -1.0]}}, "outside"),
        ({"fixed": {"mean": [1.0]}}, "give 2"),
        ({"fixed": {"weight": [0.5, 0.6]}}, "sums to"),
        ({"fixed": {"sd": [1.0, None]}, "shared": "sd"}, "every component"),
        ({"fixed": {"sd": [1.0, 2.0]}, "shared": "sd"}, "one value"),
        ({"init": [0, 5]}, "dict"),
        ({"zero_inflated": True, "cure": True}, "one point mass"),
        ({"solver": "adam"}, "lbfgs"),
        ({"n_init": 0}, "n_init"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit(NORMAL, B, **{"n_components": 2, **options})


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: jm.Sample([1, 2], weights=[1, -1]), "weight -1 at position 1"),
        (lambda: jm.Sample([1, 2], weights=[0, 0]), "every weight"),
        (lambda: jm.Sample([1, 2], labels=[0, -2]), "label -2 at position 1"),
        (lambda: jm.Sample([1, 2], truncation=(3, 0)), "truncation"),
        (lambda: jm.Sample.censored([1, 2], [1, 2]), "event 2 at position 1"),
        (lambda: jm.Sample.intervals([1, 3], [2, 2]), "position 1 is below"),
        (lambda: jm.Sample.grouped([0, 1, 1], [2, 3]), "sort the edges"),
        (lambda: jm.Sample.grouped([0, 1], [2, 3]), "one more edge"),
        (lambda: jm.fit(NORMAL, jm.Sample(B, labels=[2] * 100), 2), "label 2 at position 0"),
        (lambda: jm.loglik(NORMAL, {"weight": [1, 1], "mean": [0, 1], "sd": [1, 1]}, B), "sum to"),
    ],
)
def test_bad_samples(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("options", [{"shared": "shape"}, {"fixed": {"shape": 900}}])
def test_gammas_with_one_shape_start_on_their_groups(options):
    means = np.repeat([20, 24, 29], [150, 100, 50])
    fit = jm.fit(
        jm.Gamma(), np.random.default_rng(0).gamma(900, means / 900), 3, n_init=1, **options
    )
    assert fit.params["scale"] * fit.params["shape"] == pytest.approx([20, 24, 29], rel=0.01)
