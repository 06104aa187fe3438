"""What can be done with a multivariate fit."""

import json
import pickle
import re

import jax
import numpy as np
import pytest
from helpers import central_difference
from scipy import special
from vector_reference import FULL, clusters, each_loglik, log_joint

import jaxmix as jm
from jaxmix._cli.main import main

X, SOURCE = clusters(200, gap=7)
TABLE = dict(zip("abc", X.T, strict=True))


@pytest.fixture(scope="module")
def fit():
    return jm.fit(FULL, TABLE, 2)


def test_densities_memberships_and_filled_cells(fit):
    x = clusters(20, seed=1, missing=0.4)[0]
    data, joint = jm.Sample.vectors(x, incomplete=True), log_joint(fit.params, x)
    np.testing.assert_allclose(fit.logpdf(data), each_loglik(fit.params, x))
    np.testing.assert_allclose(fit.predict_proba(data), special.softmax(joint, 1), atol=1e-12)
    for row, shares, found in zip(x, special.softmax(joint, 1), fit.impute(x), strict=True):
        seen, (mean, cov) = row == row, (fit.params[name] for name in ("mean", "covariance"))
        pull = np.linalg.solve(cov[:, seen][..., seen], (row - mean)[:, seen, None])
        np.testing.assert_allclose(found, shares @ (mean + (cov[..., seen] @ pull)[..., 0]))
    assert fit.pdf(X[0]) == pytest.approx(np.exp(each_loglik(fit.params, X[:1])[0]))


def test_columns_are_matched_by_name(fit):
    shuffled = {"note": ["text"] * 200} | {name: TABLE[name] for name in "cab"}
    np.testing.assert_array_equal(fit.logpdf(shuffled), fit.logpdf(X))
    assert "covariance a, c" in fit.summary()
    with pytest.raises(ValueError, match="no column 'c'"):
        fit.logpdf({"a": [1], "b": [2], "d": [3]})


def test_moments_and_draws(fit):
    np.testing.assert_allclose(fit.mean(), X.mean(0))
    np.testing.assert_allclose(fit.variance(), np.cov(X.T, bias=True))
    draws = fit.draw(100_000, seed=0)
    np.testing.assert_allclose(np.cov(draws.T), fit.variance(), atol=0.1)
    assert fit.draw((2, 5)).shape == (2, 5, 3)


def test_the_delta_method_and_the_bootstrap_agree_with_the_hessian(fit):
    entry = fit.delta(lambda params: params["covariance"][1, 2, 0])
    assert entry.stderr == pytest.approx(fit.stderr["covariance"][1, 0, 2])
    for parametric in (False, True):
        found = fit.bootstrap(100, parametric=parametric)
        for key, stderr in found.stderr.items():
            np.testing.assert_allclose(stderr, fit.stderr[key], rtol=0.35)
    limits = fit.confint(method="bootstrap", n_boot=40)["covariance"]
    assert (np.sign(limits - fit.params["covariance"][..., None]) == [-1, 1]).all()


def test_a_batch_equals_its_fits_and_spares_them_a_bad_one():
    sets = [clusters(n, seed=n, gap=7)[0] for n in (100, 100, 130)]
    gappy = jm.Sample.vectors(clusters(gap=7, missing=0.1)[0], incomplete=True)
    with pytest.warns(jm.FitWarning, match="3 INVALID_DATA.*index 4.*constant"):
        fits = jm.fit_many(FULL, [*sets, gappy, X * [1, 0, 1], X[:, :2], X + np.nan], 2)
    for one, data in zip(fits, [*sets, gappy], strict=False):
        np.testing.assert_allclose(one.cov, jm.fit(FULL, data, 2).cov, atol=1e-7)
    stacked = jm.fit_many(FULL, np.stack(sets[:2]), 2)
    np.testing.assert_allclose(stacked.logpdf(X)[1], fits[1].logpdf(X))
    assert stacked.confint(method="wald")["covariance"].shape == (2, 2, 3, 3, 2)
    assert "mean_x0[1]" in stacked.summary()

    table = dict(zip("abc", np.vstack(sets).T, strict=True))
    table["g"] = np.repeat([0, 1, 2], [100, 100, 130])
    tidy = jm.fit_groups(FULL, table, 2, by="g", column=["a", "b", "c"])
    expected = fits.stderr["covariance"][:3, :, 0, 2].ravel()
    np.testing.assert_allclose(tidy["covariance_a_c_stderr"], expected, rtol=1e-5)


def test_the_compiled_route_agrees():
    sets = np.stack([clusters(60, d=2, seed=seed, gap=7)[0] for seed in range(2)])
    plain, compiled = (jm.fit_many(FULL, sets, 2, devices=d) for d in (None, jax.devices()))
    np.testing.assert_allclose(compiled.cov, plain.cov, atol=1e-7)


def test_select_chooses_k_and_the_type_of_covariance():
    x = np.random.default_rng(0).normal(size=(200, 2)) @ [[1, 0.8], [0, 0.6]] + SOURCE[:, None] * [
        5,
        0,
    ]
    found = jm.select(list(map(jm.MultivariateNormal, ["full", "tied", "diag"])), x, 2)
    assert list(found.table["n_params"]) == [5, 11, 5, 8, 4, 9]
    assert found.best.family == jm.MultivariateNormal("tied") and found.best.n_params == 8
    assert jm.lr_test(FULL, x[:60], 1, n_boot=4).pvalue == pytest.approx(0.2)


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for copy in (jm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        np.testing.assert_array_equal(copy.sandwich().cov, fit.sandwich().cov)


def test_derivatives_in_the_rows_and_their_weights(x64):
    x = clusters(40, d=2, gap=7, missing=0.1)[0]

    def answer(inputs):
        rows = inputs[:80].reshape(40, 2) + 0 * x
        fit = jm.fit(FULL, jm.Sample.vectors(rows, weights=inputs[80:], incomplete=True), 2)
        return fit.params["covariance"][1, 0, 1] + fit.stderr["mean"][0, 1] + fit.logpdf(x[0] * 0)

    inputs, direction = np.append(np.nan_to_num(x), np.full(40, 2.0)), np.cos(np.arange(120))
    value, gradient = jax.jit(jax.value_and_grad(answer))(inputs)
    assert value == pytest.approx(answer(inputs), rel=1e-6)
    slope = central_difference(answer, inputs, direction, 1e-3)
    assert np.asarray(gradient) @ direction == pytest.approx(slope, rel=1e-3)


@pytest.mark.filterwarnings("ignore:jaxmix is being traced in float32")
def test_vmap_in_float32_flags_a_bad_set():
    family, x = jm.MultivariateNormal("diag"), X[:60, :2]
    fits = jax.jit(jax.vmap(lambda x: jm.fit(family, x, 2)))(np.stack([x, x * [1, np.nan]]))
    assert fits.status.tolist() == [jm.Status.OK, jm.Status.INVALID_DATA]
    np.testing.assert_allclose(fits.stderr["mean"][0], jm.fit(family, x, 2).stderr["mean"], 1e-2)


def test_the_ellipses_hold_95_percent(fit):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    assert len(fit.plot(figure.add_subplot()).child_axes) == 3
    line = fit.plot(figure.add_subplot(), columns=["c", "a"]).lines[1]
    apart = line.get_xydata() - fit.params["mean"][1, [2, 0]]
    precision = np.linalg.inv(fit.params["covariance"][1][np.ix_([2, 0], [2, 0])])
    np.testing.assert_allclose(((apart @ precision) * apart).sum(1), 5.9915, rtol=1e-4)
    assert len(fit.plot(figure.add_subplot(), columns="a").lines) == 2


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxmix._cli.main.use_cache", lambda: None)
    x, path = clusters(gap=7, missing=0.1)[0], tmp_path / "rows.csv"
    np.savetxt(path, x, delimiter=",", header="A,B,C", comments="")
    call = ["fit", str(path), "--column", "a", "--column", "c", "--covariance", "tied", "--json"]
    assert main(call) == 1 and re.search("column 'C'.*--incomplete", capsys.readouterr().err)
    assert main([*call, "--incomplete"]) == 0
    found, data = json.loads(capsys.readouterr().out), jm.Sample.vectors(x[:, ::2], incomplete=True)
    assert found["loglik"] == pytest.approx(jm.fit(jm.MultivariateNormal("tied"), data, 2).loglik)
    assert found["columns"] == ["A", "C"]


def test_a_pandas_row_no_rows_and_parameters_of_another_type(fit):
    row = pytest.importorskip("pandas").Series({"c": 1.0, "a": 7.0, "b": 0.0})
    assert fit.logpdf(row) == fit.logpdf([7, 0, 1]) and fit.predict_proba(X[:0]).shape == (0, 2)
    with pytest.raises(ValueError, match="not 'diag'"):
        jm.loglik(jm.MultivariateNormal("diag"), fit.params, X)
