"""Regressions and mixed families, against likelihoods written with SciPy."""

import warnings

import numpy as np
import pytest
from regression_reference import assert_is_the_maximum, fit_lines, linear, two_lines, visits
from scipy import optimize, special, stats

import jaxmix as jm

Y, COLUMNS = two_lines()


def normal_rows(params, y=Y, columns=COLUMNS):
    sd = params["sd"][:, None] if "sd" in params else np.exp(linear(params, "sd", columns))
    return np.log(params["weight"] @ stats.norm.pdf(y, linear(params, "mean", columns), sd))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"predictors": {"mean": ["x", "z"], "sd": ["z"]}, "shared": ["mean:z"]},
        {"shared": ["sd"], "fixed": {"mean:x": [2.0, None]}},
        {"fixed": {"weight": [0.4, 0.6]}},
    ],
    ids=["plain", "spreads and a common slope", "a held slope", "held weights"],
)
def test_mixtures_of_lines(options):
    fit = fit_lines(Y, COLUMNS, **options)
    assert fit.status == jm.Status.OK
    np.testing.assert_allclose(fit.params["mean:x"], [2, -0.5], atol=0.15)
    assert_is_the_maximum(fit, normal_rows, options.get("shared", ()))


def test_a_held_weight_among_free_ones():
    y = np.where(np.arange(Y.size) % 5 == 0, 15 + COLUMNS["z"], Y)
    data, fixed = jm.Sample(y, covariates=COLUMNS), {"weight": [0.25, None, None]}
    fit = jm.fit(jm.Normal(), data, 3, predictors={"mean": ["x"]}, fixed=fixed)
    assert fit.params["weight"][0] == 0.25
    assert fit.params["mean:intercept"][0] == pytest.approx(15, abs=1)
    assert_is_the_maximum(fit, lambda params: normal_rows(params, y))


def test_experts_with_an_offset_and_a_common_slope():
    y, columns = visits()
    predictors = {"rate": ["age", "log_years"], "weight": ["income"]}
    options = {"shared": ["rate:age"], "fixed": {"rate:log_years": 1.0}}
    fit = jm.fit(
        jm.Poisson(), jm.Sample(y, covariates=columns), 2, predictors=predictors, **options
    )

    def rows(params):
        weight = special.softmax(linear(params, "weight", columns), 0)
        return np.log(
            (weight * stats.poisson.pmf(y, np.exp(linear(params, "rate", columns)))).sum(0)
        )

    assert fit.params["weight:income"][0] == fit.params["weight:intercept"][0] == 0
    assert fit.params["weight:income"][1] == pytest.approx(1e-4, rel=0.4)
    assert_is_the_maximum(fit, rows, ["rate:age"])


def test_a_cure_model_with_delayed_entry_and_frequencies():
    rng = np.random.default_rng(1)
    x, entry, counts = rng.normal(size=400), rng.uniform(0, 1, 400), rng.integers(1, 4, 400)
    life = np.where(
        rng.random(400) < special.expit(x - 1), np.inf, np.exp(1 + x / 3) * rng.weibull(2, 400)
    )
    x, entry, counts, life = (a[life > entry] for a in (x, entry, counts, life))
    time, failed, columns = np.minimum(life, 9), life < 9, {"x": x}
    data = jm.Sample.censored(
        time, failed, weights=counts, truncation=(entry, None), covariates=columns
    )
    fit = jm.fit(jm.Weibull(), data, 1, cure=True, predictors={"scale": ["x"], "weight": ["x"]})

    def rows(params):
        cured = special.expit(linear(params, "weight", columns)[1])
        law = stats.weibull_min(
            params["shape"][0], scale=np.exp(linear(params, "scale", columns)[0])
        )
        seen = np.where(failed, (1 - cured) * law.pdf(time), cured + (1 - cured) * law.sf(time))
        return np.log(seen / (cured + (1 - cured) * law.sf(entry)))

    assert_is_the_maximum(fit, rows, weights=counts)
    draws = fit.bootstrap(30, parametric=True)
    for key, value in fit.params.items():
        assert (abs(draws.params[key].mean(0) - value) <= fit.stderr[key]).all()


def test_intervals_and_labels():
    lower, labels = (
        np.floor(Y),
        np.where(np.arange(Y.size) < 20, abs(Y - 1 - 2 * COLUMNS["x"]) < 0.8, -1),
    )
    data = jm.Sample.intervals(lower, lower + 1, labels=labels, covariates=COLUMNS)
    fit = jm.fit(jm.Normal(), data, 2, predictors={"mean": ["x"]})

    def rows(params):
        law = stats.norm(linear(params, "mean", COLUMNS), params["sd"][:, None])
        allowed = (labels < 0) | (labels == np.c_[[0, 1]])
        return np.log(params["weight"] @ (allowed * (law.cdf(lower + 1) - law.cdf(lower))))

    assert fit.params["mean:x"][1] == pytest.approx(2, abs=0.2)  # the labels place it second
    assert_is_the_maximum(fit, rows)


def test_trials_from_a_column():
    rng = np.random.default_rng(2)
    n, x = rng.integers(0, 60, 150), rng.normal(size=150)
    y, columns = (
        rng.binomial(n, special.expit(x / 2 + rng.choice([-1.5, 1], 150))),
        {"x": x, "n": n},
    )
    data = jm.Sample(y, covariates=columns)
    fit = jm.fit(jm.Binomial(n="n"), data, 2, predictors={"prob": ["x"]})

    def rows(params):
        return np.log(
            params["weight"] @ stats.binom.pmf(y, n, special.expit(linear(params, "prob", columns)))
        )

    assert_is_the_maximum(fit, rows)
    prob = special.expit(fit.params["prob:intercept"])
    row, several = fit.at({"x": 0, "n": 10}), fit.at({"x": 0, "n": [10, 20]})
    assert set(row.params) == {"weight", "prob"}
    assert row.cdf(4) == pytest.approx(fit.params["weight"] @ stats.binom.cdf(4, 10, prob))
    np.testing.assert_allclose(several.mean(), fit.params["weight"] @ prob * np.array([10, 20]))
    with pytest.raises(ValueError, match="position 0 is more than that row's 'n'"):
        jm.fit(jm.Binomial(n="n"), jm.Sample(y + 60, covariates=columns), 2)
    with pytest.raises(ValueError, match="reads a covariate"):
        jm.mpsd.split(jm.Binomial(n="n"), y)


@pytest.mark.parametrize("order", [1, -1])
def test_every_assignment_of_families_is_tried(order):
    rng = np.random.default_rng(3)
    x = np.append(rng.lognormal(0, 0.6, 150), rng.normal(9, 1, 150))
    families = [jm.Normal(), jm.LogNormal()][::order]
    fit = jm.fit(families, x, 2)

    def parts(params, method, at):
        laws = (
            stats.norm(params["mean"], params["sd"]),
            stats.lognorm(params["sigma"], scale=np.exp(params["mu"])),
        )
        return params["weight"] @ np.array([getattr(law, method)(at) for law in laws[::order]])

    assert fit.params["mean"][0] == pytest.approx(9, abs=0.3)
    assert_is_the_maximum(fit, lambda params: np.log(parts(params, "pdf", x)))
    at = np.array([-1.0, 0.5, 8.0])
    np.testing.assert_allclose(fit.cdf(at), parts(fit.params, "cdf", at), atol=1e-12)
    np.testing.assert_allclose(fit.quantile(fit.cdf(at[1:])), at[1:], rtol=1e-6)
    assert stats.kstest(fit.draw(2000, seed=0), fit.cdf).pvalue > 0.01
    assert jm.loglik(families, fit.params, x) == pytest.approx(fit.loglik)
    wald, profile = (fit.band("pdf", at[1:], method=method) for method in ("wald", "profile"))
    np.testing.assert_allclose(wald[2:], profile[2:], rtol=0.03)


def test_one_name_with_two_ranges():
    rng = np.random.default_rng(4)
    x = np.append(rng.normal(-3, 1, 100), rng.exponential(4, 100))
    fit = jm.fit([jm.Normal(), jm.Exponential()], x, 2)

    def density(params, x):
        laws = stats.norm(params["mean"][0], params["sd"][0]), stats.expon(scale=params["mean"][1])
        return params["weight"] @ np.array([law.pdf(x) for law in laws])

    assert_is_the_maximum(fit, lambda params: np.log(density(params, x)))
    limits = fit.confint(method="profile")["mean"][1]
    held = [jm.fit(fit.family, x, 2, fixed={"mean": [None, end]}).loglik for end in limits]
    np.testing.assert_allclose(fit.loglik - held, 1.9207, atol=0.01)
    slope = fit.delta(
        lambda p: p["weight"][1] / p["mean"][1] * 0.5 ** (2 / np.log(2) / p["mean"][1])
    )
    assert fit.band("pdf", 2.0, method="wald").stderr == pytest.approx(slope.stderr, rel=1e-3)
    with pytest.raises(ValueError, match="cannot be shared"):
        jm.fit(fit.family, x, 2, shared="mean")


def test_a_narrow_signal_on_a_uniform_background():
    rng = np.random.default_rng(5)
    x = np.append(rng.normal(70, 0.5, 40), rng.uniform(0, 100, 400))
    fit = jm.fit([jm.Uniform(0, 100), jm.Normal()], x, 2)
    assert fit.params["mean"][0] == pytest.approx(70, abs=0.3)
    assert_is_the_maximum(
        fit,
        lambda p: np.log(
            p["weight"][0] / 100 + p["weight"][1] * stats.norm.pdf(x, p["mean"], p["sd"])
        ),
    )
    assert fit.mean() == pytest.approx(fit.params["weight"] @ [50, fit.params["mean"][0]])
    with pytest.raises(ValueError, match="value -1 at position 0 cannot come from"):
        jm.fit([jm.Uniform(0, 100), jm.LogNormal(), jm.Uniform(-5, -2)], np.append(-1, x), 3)


def test_a_mass_at_zero_beside_a_density():
    rng = np.random.default_rng(6)
    rain = rng.lognormal(1, 0.5, 200) * (rng.random(200) < 0.7)
    fit, logs = jm.fit(jm.LogNormal(), rain, 1, zero_inflated=True), np.log(rain[rain > 0])
    dry = np.mean(rain == 0)
    found = [fit.params["weight"][1], fit.params["mu"][0], fit.params["sigma"][0]]
    np.testing.assert_allclose(found, [dry, logs.mean(), logs.std()], rtol=1e-6)
    np.testing.assert_allclose([fit.cdf(0), fit.quantile(dry / 2)], [dry, 0], atol=1e-7)
    assert fit.mean() == pytest.approx((1 - dry) * np.exp(logs.mean() + logs.var() / 2))
    assert np.mean(fit.draw(4000, seed=0) == 0) == pytest.approx(dry, abs=0.03)
    assert jm.loglik(jm.LogNormal(), fit.params, rain, zero_inflated=True) == pytest.approx(
        fit.loglik
    )
    np.testing.assert_allclose(fit.predict_proba([0, 2]), [[0, 1], [1, 0]])
    with pytest.raises(ValueError, match="mix counts with densities"):
        jm.fit([jm.Poisson(), jm.Normal()], rain, 2)


def test_units_and_the_order_of_rows_do_not_matter():
    fit = fit_lines(Y, COLUMNS)
    other = fit_lines(1e6 * Y[::-1], {"x": 1.7e9 + 1e3 * COLUMNS["x"][::-1]})
    assert other.loglik + Y.size * np.log(1e6) == pytest.approx(fit.loglik, abs=1e-6)
    for found, expected in ((other.params, fit.params), (other.stderr, fit.stderr)):
        np.testing.assert_allclose(found["mean:x"] / 1e3, expected["mean:x"], rtol=1e-5)
    np.testing.assert_allclose(
        other.at({"x": 1.7e9}).params["mean"] / 1e6, fit.params["mean:intercept"], rtol=1e-5
    )


@pytest.mark.parametrize("n", [300, 30_000])
def test_a_small_narrow_line_is_found(n):
    rng = np.random.default_rng(n)
    x = rng.normal(size=n)
    y = np.where(np.arange(n) < 10, rng.normal(9 - x, 0.05), rng.normal(x, 1))
    with warnings.catch_warnings(action="ignore"):
        fit = fit_lines(y, {"x": x})
    np.testing.assert_allclose(fit.params["mean:x"], [1, -1], atol=0.15)
    assert fit.loglik == pytest.approx(normal_rows(fit.params, y, {"x": x}).sum())


def test_a_profile_ends_where_refits_say():
    fit = fit_lines(Y, COLUMNS)
    for end in fit.confint(method="profile")["mean:x"][0]:
        held = fit_lines(Y, COLUMNS, fixed={"mean:x": [end, None]}, init=fit)
        assert fit.loglik - held.loglik == pytest.approx(1.9207, abs=0.01)
    shifted = fit_lines(Y, {"x": COLUMNS["x"] - 3}).confint(method="profile")["mean:intercept"]
    np.testing.assert_allclose(
        fit.at({"x": 3}).confint(method="profile")["mean"], shifted, atol=1e-3
    )


def test_a_penalty_is_that_of_a_plain_mixture():
    fit = fit_lines(Y, COLUMNS, penalty=1)

    def loss(u):
        params = fit.params | {"weight": special.softmax([u[0], 0]), "sd": np.exp(u[1:])}
        return (u[1] - u[2]) ** 2 - np.log(params["weight"]).sum() - normal_rows(params).sum()

    best = optimize.minimize(loss, np.zeros(3)).x
    np.testing.assert_allclose(fit.params["sd"], np.exp(best[1:]), rtol=1e-4)
    assert fit.loglik == pytest.approx(normal_rows(fit.params).sum())


def test_separated_weights_and_infinite_slopes_are_flagged():
    x = np.linspace(0, 4, 80)
    y = np.where(x < 2, 0, 10) + np.sin(np.arange(80.0) ** 2)
    with pytest.warns(jm.FitWarning, match="SEPARATED"):
        fit = fit_lines(y, {"x": x}, predictors={"weight": ["x"]})
    assert np.isnan(fit.stderr["weight:x"][1]) and np.isfinite(fit.stderr["mean"]).all()
    counts = jm.Sample(np.arange(80) % 5 * (x < 3.8), covariates={"late": x > 3.8})
    with pytest.warns(jm.FitWarning, match="SEPARATED"):
        jm.fit(jm.Poisson(), counts, 1, predictors={"rate": ["late"]})


def test_one_line_fitted_as_two_is_flagged():
    rng = np.random.default_rng(7)
    x = rng.normal(size=(12, 100))
    data = jm.Sample(x + rng.normal(size=x.shape), covariates={"x": x})
    with pytest.warns(jm.FitWarning, match="12 of 12 fits are flagged"):
        jm.fit_many(jm.Normal(), data, 2, predictors={"mean": ["x"]})


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (
            {"c": np.full(200, 0.1)},
            {"predictors": {"mean": ["x", "c"]}},
            "'c' of 'mean' is constant",
        ),
        (
            {"c": 1999 + 3 * COLUMNS["x"]},
            {"predictors": {"mean": ["x", "c"]}},
            "'c' of 'mean' is collinear",
        ),
        (
            {"x": np.append(COLUMNS["x"][1:], np.nan)},
            {},
            "'x' value nan at position 199 is missing",
        ),
        ({}, {"predictors": {"mean": ["y"]}}, "'y'"),
        ({}, {"predictors": {"rate": ["x"]}}, "names 'rate', but the choices"),
        ({}, {"shared": ["mean"]}, "mean:intercept"),
        ({}, {"predictors": {"weight": ["x"]}, "fixed": {"weight:x": [1, 2]}}, "must start with 0"),
        ({"id": list(map(str, range(200)))}, {"predictors": {"mean": ["id"]}}, "limit of 300"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        fit_lines(Y, COLUMNS | columns, **options)


def test_wild_values_do_not_disturb_lines_with_heavy_tails():
    y, columns = two_lines()
    options = {"predictors": {"loc": ["x"]}}
    clean = jm.fit(
        jm.StudentT(3), jm.Sample(y[2:], covariates={"x": columns["x"][2:]}), 2, **options
    )
    wild = jm.fit(jm.StudentT(3), jm.Sample([1e9, -3e5, *y[2:]], covariates=columns), 2, **options)
    np.testing.assert_allclose(wild.params["loc:x"], clean.params["loc:x"], atol=0.02)


def test_an_empty_reference_level_is_separated():
    counts, level = np.random.default_rng(0).poisson(2, 300), np.resize(list("bcd"), 300)
    counts[:3], level[:3] = 0, "a"
    with pytest.warns(jm.FitWarning, match="SEPARATED"):
        jm.fit(
            jm.Poisson(), jm.Sample(counts, covariates={"g": level}), 1, predictors={"rate": "g"}
        )


@pytest.mark.parametrize(("seed", "empty"), [(0, "c"), (3, "c"), (4, "a")])
def test_the_profile_of_an_endless_slope_is_open(seed, empty):
    """A level with no counts is likeliest at a rate of zero, in every component."""
    rng, level = np.random.default_rng(seed), np.resize(list("abc"), 180)
    counts = rng.poisson(np.exp(0.5 + 0.4 * (level == "b") + 1.8 * (rng.random(180) < 0.5)))
    data = jm.Sample(counts * (level != empty), covariates={"g": level})
    with pytest.warns(jm.FitWarning, match="SEPARATED"):
        fit = jm.fit(jm.Poisson(), data, 2, predictors={"rate": ["g"]})
    lower, upper = fit.confint(method="profile")["rate:g[T.c]"].T
    open_end, other = (-lower, -upper) if empty == "c" else (upper, lower)
    assert (open_end == np.inf).all() and ((other > 2) & (other < 6)).all()


def test_an_exact_line_is_unbounded():
    x = np.random.default_rng(0).normal(size=50)
    with pytest.warns(jm.FitWarning, match="UNBOUNDED"):
        jm.fit(jm.Normal(), jm.Sample(2 * x + 1, covariates={"x": x}), 1, predictors={"mean": "x"})


def test_a_mass_at_zero_is_its_own_hazard_and_lies_outside_a_window_from_zero():
    x = np.append(np.zeros(80), np.random.default_rng(0).exponential(3, 120))
    assert jm.fit(jm.Exponential(), x, 1, zero_inflated=True).hazard(0) == pytest.approx(0.4)
    with pytest.raises(ValueError, match="outside the truncation window"):
        jm.fit(jm.Exponential(), jm.Sample(x, truncation=(0, None)), 1, zero_inflated=True)


def test_a_small_line_in_a_long_table_is_found_and_kept():
    rng = np.random.default_rng(3)
    counts, sd = np.array([5000, 4000, 9]), np.array([1.0, 1.0, 0.1])
    source, x = np.repeat(np.arange(3), counts), rng.normal(size=counts.sum())
    means = np.array([[0.0], [14], [7]]) + np.array([[1], [-1], [2]]) * x
    y = means[source, np.arange(x.size)] + sd[source] * rng.normal(size=x.size)
    truth = np.log(counts / x.size @ stats.norm.pdf(y, means, sd[:, None])).sum()
    data, options = jm.Sample(y, covariates={"x": x}), {"predictors": {"mean": ["x"]}}
    fit = jm.fit(jm.Normal(), data, 3, **options)
    assert fit.loglik > truth
    again = jm.fit(jm.Normal(), data, 3, init=fit, n_init=1, **options)
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-6)
