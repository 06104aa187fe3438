"""Mixtures of multivariate normals: estimates, errors and verdicts."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from vector_reference import FULL, clusters, directions, each_loglik, flat, log_joint

import jaxmix as jm
from jaxmix import Status

X, SOURCE = clusters()
quiet = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


@quiet
@pytest.mark.parametrize("missing", [0.0, 0.25])
@pytest.mark.parametrize("covariance", ["full", "tied", "diag", "spherical"])
def test_the_peak_and_its_errors_are_scipys(covariance, missing):
    x, source = clusters(90, missing=missing)
    weights, labels = 1 + np.arange(90) % 3, np.where(np.arange(90) < 6, source, -1)
    data = jm.Sample.vectors(x, weights=weights, labels=labels, incomplete=True)
    fit, moves = jm.fit(jm.MultivariateNormal(covariance), data, 2), directions(2, 3, covariance)
    assert fit.n_params == len(moves) and fit.n_obs == weights.sum()
    assert fit.loglik == pytest.approx(weights @ each_loglik(fit.params, x, labels), abs=1e-8)
    assert jm.loglik(fit.family, fit.params, data) == pytest.approx(fit.loglik, abs=1e-8)

    def at(step):
        moved = {
            n: v + sum(s * m[n] for s, m in zip(step, moves, strict=True))
            for n, v in fit.params.items()
        }
        return each_loglik(moved, x, labels)

    basis, h = np.array([flat(move) for move in moves]), 1e-4
    scores = np.array([at(h * e) - at(-h * e) for e in np.eye(len(moves))]) / (2 * h)
    cov = np.linalg.pinv(basis).T @ fit.cov @ np.linalg.pinv(basis)
    assert (scores @ weights) @ cov @ (scores @ weights) < 1e-6
    for u in np.random.default_rng(0).normal(size=(6, len(moves))):
        bend = weights @ (2 * at(0 * u) - at(h * u) - at(-h * u)) / h**2
        assert bend == pytest.approx(u @ np.linalg.solve(cov, u), rel=1e-4)
    np.testing.assert_allclose(flat(fit.stderr) ** 2, fit.cov.diagonal(), rtol=1e-10)
    robust = basis.T @ cov @ (scores * weights) @ scores.T @ cov @ basis
    np.testing.assert_allclose(fit.sandwich().cov, robust, atol=1e-6)


def test_one_normal_has_the_textbook_estimates_and_errors():
    fit, cov = jm.fit(FULL, X, 1), np.cov(X.T, bias=True)
    np.testing.assert_allclose(fit.params["covariance"][0], cov, rtol=1e-10)
    variance = (cov**2 + np.outer(cov.diagonal(), cov.diagonal())) / len(X)
    np.testing.assert_allclose(fit.stderr["covariance"][0], np.sqrt(variance), rtol=1e-8)
    ends = cov[0, 0] * np.exp(np.array([-1, 1]) * 1.959964 * np.sqrt(2 / len(X)))
    np.testing.assert_allclose(fit.confint()["covariance"][0, 0, 0], ends, rtol=1e-6)


def test_one_column_is_the_plain_mixture():
    plain, fit = jm.fit(jm.Normal(), X[:, 0], 2), jm.fit(FULL, X[:, :1], 2)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-9)
    np.testing.assert_allclose(fit.stderr["mean"][:, 0], plain.stderr["mean"], rtol=1e-5)


@quiet
@pytest.mark.parametrize("covariance", ["full", "tied", "diag"])
def test_units_the_order_of_rows_and_repeats_do_not_matter(covariance):
    x = clusters(80, gap=1.5, missing=0.1 * (covariance == "diag"))[0]
    family, unit, weights = (
        jm.MultivariateNormal(covariance),
        np.array([1e-9, 1e7, 3]),
        1 + np.arange(80) % 2,
    )
    fit = jm.fit(family, jm.Sample.vectors(x, weights=weights, incomplete=True), 3, n_init=12)
    other = np.random.default_rng(0).permutation(np.repeat((x + 1e3) * unit, weights, 0))
    other = jm.fit(family, jm.Sample.vectors(other, incomplete=True), 3, n_init=12)
    np.testing.assert_allclose(other.params["mean"] / unit - 1e3, fit.params["mean"], atol=1e-5)
    np.testing.assert_allclose(other.stderr["mean"] / unit, fit.stderr["mean"], rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_groups_that_differ_across_strongly_correlated_columns(seed):
    rng = np.random.default_rng(seed)
    source = rng.choice(3, 300)
    x = rng.normal(size=(300, 5)) * [100, 30, 10, 3, 1] + 8 * source[:, None] * np.eye(5)[-1]
    fit = jm.fit(FULL, x @ np.linalg.qr(rng.normal(size=(5, 5)))[0], 3)
    assert sorted(fit.params["weight"]) == pytest.approx(
        sorted(np.bincount(source) / 300), abs=0.01
    )


@pytest.mark.parametrize("n", [300, 20_000])
def test_a_small_narrow_group_is_found(n):
    group = np.random.default_rng(1).normal([2, 5, -5], 0.05, (12, 3))
    fit = jm.fit(FULL, np.vstack([clusters(n, gap=8)[0], group]), 3)
    assert fit.params["mean"][1] == pytest.approx(group.mean(0), abs=1e-3)


def test_a_long_table_with_gaps_is_finished_on_all_its_rows():
    x = clusters(6000, missing=0.2)[0]
    fit = jm.fit(FULL, jm.Sample.vectors(x, incomplete=True), 2)
    shares = special.softmax(log_joint(fit.params, x), 1)
    assert shares.mean(0) == pytest.approx(fit.params["weight"], abs=1e-7)
    assert fit.loglik == pytest.approx(each_loglik(fit.params, x).sum(), abs=1e-5)


@quiet
def test_collapses_are_never_ok():
    rng = np.random.default_rng(0)
    cloud, t = rng.normal(size=(100, 2)), rng.normal(size=30)
    for extra in ([[40, 40]], np.full((20, 2), 7.0), np.c_[t + 9, 2 * t], np.c_[t + 9, 0 * t]):
        fit = jm.fit(FULL, np.vstack([cloud, extra]), 2)
        assert fit.status in (Status.UNBOUNDED, Status.UNRESOLVED)
        assert not fit.converged or np.linalg.eigvalsh(fit.params["covariance"]).min() > 1e-4


@quiet
def test_one_normal_fitted_as_two_is_flagged():
    fits = jm.fit_many(FULL, np.random.default_rng(0).normal(size=(8, 100, 3)), 2)
    assert not fits.stderr_valid.any()


def test_labels_keep_their_components_in_place():
    labels = np.where(np.arange(120) < 4, np.array(["b", "a"])[SOURCE], None)
    fit = jm.fit(FULL, jm.Sample.vectors(X, labels=labels), 2)
    assert fit.params["mean"][:, 0] == pytest.approx([4, 0], abs=0.4)
    assert fit.predict_proba(jm.Sample.vectors(X[:1], labels=["a"]))[0] == pytest.approx([1, 0])


def test_a_given_start_is_climbed():
    best = jm.fit(FULL, X, 2)
    for init in (best, {"mean": [[4, 0, 0], [0, 0, 0]]}):
        fit = jm.fit(FULL, X, 2, init=init)
        assert fit.n_starts == 1 and fit.loglik == pytest.approx(best.loglik, abs=1e-9)


def test_past_the_limit_there_are_estimates_but_no_errors(tmp_path):
    x, source = clusters(500, d=50, gap=60)
    with pytest.warns(jm.FitWarning, match="too many parameters"):
        fit = jm.fit(FULL, x, 2)
    assert fit.status == Status.NO_STDERR and fit.converged
    np.testing.assert_allclose(
        fit.params["covariance"][1], np.cov(x[source == 1].T, bias=True), atol=1e-7
    )
    assert np.isnan(fit.stderr["mean"]).all() and np.isnan(fit.cov[0, 0])
    with pytest.raises(ValueError, match="use the bootstrap"):
        fit.delta(lambda params: params["weight"])
    fit.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").summary() == fit.summary()


GAP = np.where(np.arange(120)[:, None] * np.arange(3) == 7 * 17, np.nan, X)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (GAP, {}, "column 1, the row at position 119 is missing.*incomplete=True"),
        ({"a": X[:, 0], "b": np.full(120, 0.1)}, {}, "column 'b' is constant"),
        ({"a": X[:, 0], "b": X[:, 1], "c": X[:, 0] - X[:, 1]}, {}, "column 'c' is collinear"),
        ({"a": X[:, 0], "b": ["text"] * 120}, {}, "'b' value 'text' at position 0"),
        (X[:3], {}, "no more distinct rows than columns"),
        (X[:, 0], {}, r"shape \(120,\)"),
        (jm.Sample(X[:, 0]), {}, "Sample.vectors"),
        (jm.Sample.vectors(X, labels=SOURCE * 2), {}, "label 2 at position 1"),
        (jm.Sample.vectors(X, weights=SOURCE - 1), {}, "weight -1 at position 0"),
        (
            jm.Sample.vectors(np.where(SOURCE[:, None] == [0, 1, 2], np.nan, X), incomplete=True),
            {},
            "no row has both column 0 and column 1",
        ),
        (X, {"shared": "covariance"}, "'tied'"),
        (X, {"init": {"covariance": np.ones((2, 3, 3))}}, "positive definite"),
        (X, {"init": {"mean": [0, 4]}}, r"must be \(2, 3\)"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        jm.fit(FULL, data, 2, **options)


def test_vectors_are_refused_by_families_of_one_column():
    for call in (jm.fit, jm.fit_many):
        with pytest.raises(ValueError, match="MultivariateNormal"):
            call(jm.Normal(), jm.Sample.vectors(X), 2)


@quiet
def test_noise_in_many_columns_is_flagged():
    fits = jm.fit_many(FULL, np.random.default_rng(2).normal(size=(4, 100, 10)), 2, n_init=12)
    assert not fits.stderr_valid.any()


@quiet
def test_a_column_that_one_group_lacks_is_flagged():
    x, source = clusters(200, gap=6)
    x[source == 1, 2] = np.nan
    data = jm.Sample.vectors(x, incomplete=True)
    assert not jm.fit(jm.MultivariateNormal("tied"), data, 2, n_init=2).stderr_valid


def test_a_code_for_missing_values_is_not_called_collinear():
    with pytest.raises(ValueError, match="one value of column 1 dwarfs the rest"):
        jm.fit(FULL, np.vstack([X, np.full(3, 99999999)]), 2)


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_a_true_model_of_plain_groups_takes_few_starts(missing):
    sets = [clusters(400, gap=10.0, seed=seed, missing=missing)[0] for seed in range(12)]
    fits = [jm.fit(FULL, jm.Sample.vectors(x, incomplete=True), 2) for x in sets]
    assert np.mean([fit.n_starts < 12 for fit in fits]) > 0.7


@quiet
def test_few_rows_are_searched_as_long_when_some_have_gaps():
    x = np.random.default_rng(0).normal(size=(200, 4))
    whole = jm.fit(FULL, x, 2)
    x[np.arange(3), np.arange(3)] = np.nan  # each pattern is padded to a strip of its own
    assert min(whole.n_starts, jm.fit(FULL, jm.Sample.vectors(x, incomplete=True), 2).n_starts) > 70


def height_of_split(x, is_first):
    parts = x[is_first], x[~is_first]
    params = {"weight": [len(part) / len(x) for part in parts]}
    params |= {"mean": [p.mean(0) for p in parts], "covariance": [np.cov(p.T) for p in parts]}
    return each_loglik(params, x).sum()


@quiet
def test_six_clusters_are_nearly_always_shared_between_two_components_in_the_best_way():
    misses = 0
    for rng in map(np.random.default_rng, range(110, 128)):
        centres, source = 6 * rng.normal(size=(6, 3)), rng.integers(6, size=400)
        x = centres[source] + rng.normal(size=(400, 3))
        best = max(height_of_split(x, way >> source & 1 > 0) for way in range(1, 32))
        misses += jm.fit(FULL, x, 2).loglik < best
    assert misses <= 1  # about one such sample in 150 is missed


@quiet
def test_noise_is_seldom_two_tied_groups():
    noise = np.random.default_rng(0).normal(size=(30, 60, 5))
    assert jm.fit_many(jm.MultivariateNormal("tied"), noise, 2, n_init=16).stderr_valid.sum() < 2


@quiet
def test_no_odd_set_decides_the_columns_of_a_batch():
    frame = pd.DataFrame(X, columns=list("abc"))
    right = jm.fit(FULL, frame, 2).params["mean"]
    for odd in frame.assign(d=np.nan), frame[["a", "b"]], frame.assign(d=X[::-1, 0]):
        fits = jm.fit_many(FULL, [odd, frame, frame], 2)
        assert fits.status.tolist() == [Status.INVALID_DATA, Status.OK, Status.OK]
    for mean in jm.fit_many(FULL, [X, frame, frame[list("cba")]], 2).params["mean"]:
        assert mean == pytest.approx(right)


def test_new_rows_are_scored_by_a_fits_own_names():
    frame, names = pd.DataFrame(X, columns=list("abc")), np.array(["p", "q"])[SOURCE]
    fit, some = jm.fit(FULL, jm.Sample.vectors(frame, labels=names), 2), SOURCE == 1
    held_out = jm.Sample.vectors(frame[list("cab")][some], labels=names[some])
    right = each_loglik(fit.params, X[some], SOURCE[some]).sum()
    assert jm.loglik(FULL, fit, held_out) == pytest.approx(right)
    with pytest.warns(jm.FitWarning, match="name only"):
        jm.loglik(FULL, fit.params, held_out)
    assert fit.logpdf(dict(frame.iloc[3])) == pytest.approx(each_loglik(fit.params, X)[3])


def test_a_table_loses_no_entry_to_a_repeated_name():
    frame = pd.DataFrame(np.c_[X, X[::-1, 0]], columns=["a_b", "c", "a", "b_c"])
    table = jm.fit(FULL, frame, 1).to_frame().filter(regex="^covariance(?!.*stderr)")
    right = np.cov(frame.T, ddof=0)[np.triu_indices(4, 1)]
    assert table.to_numpy()[0] == pytest.approx(right)


def test_too_many_rows_to_draw_are_refused():
    fit = jm.fit(FULL, jm.Sample.vectors(X, weights=np.full(len(X), 1e9)), 1)
    with pytest.raises(ValueError, match="too many to draw"):
        fit.bootstrap(20, parametric=True)
