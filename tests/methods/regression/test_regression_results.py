"""What can be done with a regression: rows, batches, choices, files and transformations."""

import json
import pickle
import warnings

import jax
import numpy as np
import pytest
from helpers import central_difference, compilations
from regression_reference import fit_lines, linear, two_lines, visits
from scipy import special, stats

import jaxmix as jm
from jaxmix._cli.main import main

Y, COLUMNS = two_lines()
LINES = {"predictors": {"mean": ["x"]}}


@pytest.fixture(scope="module")
def experts():
    y, columns = visits()
    predictors = {"rate": "age + log_years", "weight": ["income"]}
    return jm.fit(jm.Poisson(), jm.Sample(y, covariates=columns), 2, predictors=predictors)


def test_a_row_has_its_own_mixture(experts):
    row = {"age": 70, "log_years": 0.5, "income": 6e4}

    def own(params):
        rate = params["rate:intercept"] + 70 * params["rate:age"] + 0.5 * params["rate:log_years"]
        logits = params["weight:intercept"] + 6e4 * params["weight:income"]
        return jax.numpy.concatenate([jax.numpy.exp(rate), jax.nn.softmax(logits)])

    at, expected = experts.at(row), experts.delta(own)
    for found, wanted in ((at.params, expected.value), (at.stderr, expected.stderr)):
        np.testing.assert_allclose(np.append(found["rate"], found["weight"]), wanted, rtol=1e-7)
    assert at.pdf(3) == pytest.approx(expected.value[2:] @ stats.poisson.pmf(3, expected.value[:2]))
    wald, profile = (at.band("pdf", [3.0, 20.0], method=method) for method in ("wald", "profile"))
    np.testing.assert_allclose(wald[2:], profile[2:], rtol=0.06)
    np.testing.assert_allclose(at.bootstrap(60).stderr["rate"], at.stderr["rate"], rtol=0.35)
    rows = experts.at(row | {"age": [20, 70]})
    np.testing.assert_allclose(rows[1].cov, at.cov)
    assert at.aic == experts.aic
    with pytest.raises(ValueError, match=r"fit.at\({'age': ..."):
        experts.pdf(3)


def test_memberships_and_the_log_likelihood_of_new_rows(experts):
    y, columns = visits(50, seed=1)
    weight = special.softmax(linear(experts.params, "weight", columns), 0)
    joint = weight * stats.poisson.pmf(y, np.exp(linear(experts.params, "rate", columns)))
    data = jm.Sample(y, covariates=columns)
    np.testing.assert_allclose(experts.predict_proba(data), (joint / joint.sum(0)).T, atol=1e-12)
    assert jm.loglik(jm.Poisson(), experts.params, data) == pytest.approx(
        np.log(joint.sum(0)).sum()
    )


@pytest.mark.parametrize("parametric", [False, True])
def test_the_bootstrap_agrees_with_the_hessian(experts, parametric):
    for key, stderr in experts.bootstrap(80, parametric=parametric).stderr.items():
        np.testing.assert_allclose(stderr, experts.stderr[key], rtol=0.35)


def test_a_batch_equals_its_fits_and_spares_them_a_bad_one():
    sets = [two_lines(n, seed) for seed, n in enumerate([100, 120, 90])]
    samples = [jm.Sample(y, covariates=columns) for y, columns in sets]
    constant = jm.Sample(Y, covariates={"x": np.ones(200)})
    with pytest.warns(jm.FitWarning, match="'x' of 'mean' is constant"):
        fits = jm.fit_many(jm.Normal(), [*samples, constant], 2, **LINES)
    singles = [fit_lines(*one) for one in sets]
    np.testing.assert_allclose(fits.loglik[:3], [fit.loglik for fit in singles], atol=1e-8)
    np.testing.assert_allclose(
        fits.at({"x": 1}).stderr["mean"][1], singles[1].at({"x": 1}).stderr["mean"], rtol=1e-5
    )
    table = {"y": np.concatenate([y for y, _ in sets]), "g": np.repeat([0, 1, 2], [100, 120, 90])}
    table["x"] = np.concatenate([columns["x"] for _, columns in sets])
    tidy = jm.fit_groups(jm.Normal(), table, 2, by="g", column="y", **LINES)
    np.testing.assert_allclose(tidy["mean:x"], fits.params["mean:x"][:3].ravel(), rtol=1e-6)


def test_the_compiled_route_agrees():
    y, x = np.array(
        [(y, columns["x"]) for y, columns in map(two_lines, [100] * 3, range(3))]
    ).swapaxes(0, 1)
    data = jm.Sample(y, covariates={"x": x})
    plain, compiled = (
        jm.fit_many(jm.Normal(), data, 2, devices=d, **LINES) for d in (None, jax.devices())
    )
    np.testing.assert_allclose(compiled.cov, plain.cov, atol=1e-7)


def test_another_regression_of_a_family_compiles_nothing():
    fit_lines(Y, COLUMNS)
    with compilations() as names:
        fit = fit_lines(*two_lines(77), predictors={"mean": ["x", "z"], "weight": ["z"]})
        fit.confint(method="profile"), fit.bootstrap(10), fit.sandwich(), fit.at({"x": 1, "z": 0})
    assert names == []


def test_select_chooses_k_and_the_family():
    data = jm.Sample(Y, covariates=COLUMNS)
    assert (
        jm.select(jm.Normal(), data, 2, predictors={"mean": ["x"], "weight": ["z"]}).best.n_params
        == 8
    )
    life = np.exp(COLUMNS["z"]) * np.random.default_rng(0).weibull(2, 200)
    candidates = [jm.LogNormal(), jm.Weibull(), [jm.Weibull(), jm.LogNormal()]]
    predictors = {"mu": ["z"], "scale": ["z"]}
    found = jm.select(candidates, jm.Sample(life, covariates=COLUMNS), 1, predictors=predictors)
    assert list(found.table["n_params"]) == [3, 3, 7] and found.best.family == jm.Weibull()
    assert "Weibull() + LogNormal()" in found.summary()
    with pytest.raises(ValueError, match="cannot be compared"):
        jm.select([jm.Poisson(), jm.Normal()], [1, 2, 3])


def test_saved_fits_encode_new_rows_as_before(tmp_path):
    columns = COLUMNS | {"site": np.array(["b", "a", "c"])[np.arange(200) % 3]}
    fit = fit_lines(Y, columns, predictors={"mean": "center(x) + site"})
    mixed = jm.fit(
        [jm.Normal(), jm.Uniform(-9, 9)], np.append(COLUMNS["z"], np.arange(-9, 9, 0.3)), 2
    )
    row = {"x": 1.0, "site": "c"}
    for original in (fit, fit.at(row), mixed):
        original.save(tmp_path / "fit.jaxmix")
        for copy in (jm.load(tmp_path / "fit.jaxmix"), pickle.loads(pickle.dumps(original))):
            assert copy.summary() == original.summary()
            assert copy.at(row).pdf(3.0) == original.at(row).pdf(3.0)
            np.testing.assert_allclose(copy.sandwich().cov, original.sandwich().cov)


def test_derivatives_in_the_covariates_the_values_and_a_held_slope(x64):
    y, x, z = Y[:60], COLUMNS["x"][:60], COLUMNS["z"][:60]

    def prediction(inputs):
        options = {
            "predictors": {"mean": ["x", "z"], "weight": ["z"]},
            "fixed": {"mean:z": inputs[-1]},
        }
        data = jm.Sample(inputs[:60], covariates={"x": inputs[60:120], "z": z})
        with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
            row = jm.fit(jm.Normal(), data, 2, **options).at({"x": inputs[60], "z": 1.0})
        return row.mean() + row.stderr["mean"][0]

    inputs, direction = np.concatenate([y, x, [0.1]]), np.cos(np.arange(121))
    value, slope = jax.jit(lambda u: jax.jvp(prediction, (u,), (direction,)))(inputs)
    assert value == pytest.approx(prediction(inputs), rel=1e-6)
    assert slope == pytest.approx(central_difference(prediction, inputs, direction, 1e-4), rel=1e-3)


def test_the_picture_has_a_line_for_each_component():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    fit = fit_lines(Y, COLUMNS)
    for line, slope in zip(fit.plot(figure.add_subplot()).lines, fit.params["mean:x"], strict=True):
        assert np.polyfit(*line.get_data(), 1)[0] == pytest.approx(slope)
    x, density = fit.at({"x": 0}).plot(figure.add_subplot()).lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxmix._cli.main.use_cache", lambda: None)
    path = tmp_path / "lines.csv"
    np.savetxt(path, np.c_[Y, COLUMNS["x"]], delimiter=",", header="Y,X", comments="")
    for predictors in ("mean=x", "mean~X"):
        assert main(["fit", str(path), "--column", "y", "--predictors", predictors, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(
            fit_lines(Y, COLUMNS).loglik
        )
    mixed = ["--family", "normal+uniform", "--set", "low=0", "--set", "high=10"]
    assert main(["fit", str(path), "--column", "y", *mixed]) == 0
    assert "Uniform(0, 10)" in capsys.readouterr().out


def test_a_family_of_ones_own_in_a_list_is_given_again(tmp_path):
    class Secant(jm.Family):
        constraints = {"centre": (-np.inf, np.inf)}

        def log_prob(self, params, x):
            return -jax.numpy.logaddexp(x - params["centre"], params["centre"] - x)

    families = [Secant(), jm.Normal()]
    fit = jm.fit(families, np.append(COLUMNS["z"], 20 + COLUMNS["z"]), 2)
    fit.save(tmp_path / "fit")
    for given in (families, families[0]):
        assert jm.load(tmp_path / "fit", family=given).pdf(1.0) == fit.pdf(1.0)
    with pytest.raises(ValueError, match="is not a fit of"):
        jm.load(tmp_path / "fit", family=[Secant(), jm.Gamma()])


def test_other_rows_are_scored_with_the_fitted_knots_and_levels():
    columns = COLUMNS | {"site": np.array(["b", "a", "c"])[np.arange(200) % 3]}
    predictors = {"mean": "bs(x, df=4) + site"}
    fit = jm.fit(jm.Normal(), jm.Sample(Y, covariates=columns), 1, predictors=predictors)
    few = {name: column[:30:3] for name, column in columns.items()}
    data, at = jm.Sample(Y[:30:3], covariates=few), fit.at(few).params
    expected = stats.norm.logpdf(Y[:30:3], at["mean"][:, 0], at["sd"][:, 0]).sum()
    assert jm.loglik(jm.Normal(), fit.params, data, predictors=fit) == pytest.approx(expected)
    with pytest.raises(ValueError, match="pass the fit itself"):
        jm.loglik(jm.Normal(), fit.params, jm.Sample(Y, covariates=columns), predictors=predictors)


def test_predictors_that_would_do_nothing_are_not_passed_over():
    data = jm.Sample(np.exp(COLUMNS["z"]), covariates=COLUMNS)
    with pytest.warns(jm.FitWarning, match=r"Weibull\(\) has none of the parameters"):
        jm.select([jm.Weibull(), jm.LogNormal()], data, 1, predictors={"mu": ["x"]})
    with pytest.warns(jm.FitWarning, match="no weights to predict"):
        jm.fit(jm.LogNormal(), data, 1, predictors={"weight": ["x"]})
    with pytest.raises(ValueError, match=r"write I\(x\*\*2\)"):
        jm.fit(jm.LogNormal(), data, 1, predictors={"mu": "(x + z)**2 + I(z**2) + x^2"})
    prices = jm.Sample(Y, covariates={"price": [f"${i % 20},000" for i in range(200)]})
    with pytest.warns(jm.FitWarning, match="'price' is text"):
        jm.fit(jm.Normal(), prices, 1, predictors={"mean": ["price"]})


def test_pictures_of_trials_and_of_tails_without_a_mean():
    figure, rng = pytest.importorskip("matplotlib.figure").Figure(), np.random.default_rng(0)
    trials = rng.integers(5, 40, 200)
    sample = jm.Sample(rng.binomial(trials, np.repeat([0.2, 0.7], 100)), covariates={"n": trials})
    fit = jm.fit(jm.Binomial(n="n"), sample, 2)
    for line, prob in zip(fit.plot(figure.add_subplot()).lines, fit.params["prob"], strict=True):
        assert line.get_ydata() == pytest.approx(prob)
    fit = jm.fit(jm.StudentT(1), jm.Sample(Y, covariates=COLUMNS), 2, predictors={"loc": "x"})
    ax = fit.plot(figure.add_subplot())
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in ax.lines]
    assert slopes == pytest.approx(fit.params["loc:x"]) and "medians" in ax.get_xlabel()


def test_the_unseen_total_sums_each_rows_odds():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    counts = rng.poisson(np.exp(0.3 + 0.5 * x))
    seen, x = counts[counts > 0], x[counts > 0]
    columns = {"covariates": {"x": x}}
    models = (
        (jm.ZeroTruncated(jm.Poisson()), jm.Sample(seen, **columns)),
        (jm.Poisson(), jm.Sample(seen, truncation=(0, None), **columns)),
    )
    for family, sample in models:
        fit = jm.fit(family, sample, 1, predictors={"rate": "x"})
        rate = np.exp(fit.params["rate:intercept"] + fit.params["rate:x"] * x)
        odds = 1 / np.expm1(rate)
        slopes = np.append(np.array([x**0, x]) @ (-rate * odds * (1 + odds)), 0)
        variance = slopes @ fit.cov @ slopes + odds @ (1 + odds)  # van der Heijden et al., 2003
        wald = fit.unseen(method="wald")
        assert wald[:2] == pytest.approx([odds.sum(), variance**0.5], rel=1e-5)
        assert fit.unseen(method="profile") == pytest.approx(wald, rel=0.02)
    assert fit.unseen(method="bootstrap", n_boot=40) == pytest.approx(wald, rel=0.2)


def test_numbers_in_text_are_not_taken_for_categories(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxmix._cli.main.use_cache", lambda: None)
    x, path = COLUMNS["x"].round(), tmp_path / "lines.csv"
    np.savetxt(path, np.c_[Y, x], "%.17g,%g mg", header="y,x", comments="")
    assert (
        main(["fit", str(path), *["--column", "y", "-k", "1", "--predictors", "mean=x", "--json"]])
        == 0
    )
    [slope] = json.loads(capsys.readouterr().out)["params"]["mean:x"]
    assert slope == pytest.approx(np.polyfit(x, Y, 1)[0])
    with pytest.raises(ValueError, match="'x' holds numbers as text, beside 'n/a'"):
        fit_lines(Y, {"x": ["n/a", *map(str, x[1:])]})


def test_a_frame_in_place_of_a_sample_is_explained(experts):
    with pytest.raises(ValueError, match="covariates=frame"):
        experts.predict({"y": [1], "age": [70]})


def test_a_fit_scores_its_own_rows(experts):
    y, columns = visits()
    score = jm.loglik(jm.Poisson(), experts, jm.Sample(y, covariates=columns))
    assert score == pytest.approx(experts.loglik)
