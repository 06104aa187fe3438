"""Awkward data for Anderson's method, invariances, names and batches."""

import warnings

import numpy as np
import pytest
from anderson_reference import coefficients, loglik, maximise, samples, three_classes
from helpers import qn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from jaxmix import FitWarning, Status, anderson, datasets

X, LABELS = datasets.anderson_example()
SEPARATED = samples([-3, -2, -1], [1, 2, 3], [-2, -1.5, 2, 2.5, 3])


def flagged(status, *data, method=anderson.fit, **options):
    with pytest.warns(FitWarning, match=status.name):
        fit = method(*data, **options)
    assert fit.status == status and not fit.stderr_valid
    assert fit.summary().startswith(f"! {status.name}")
    return fit


def assert_same(fit, other):
    assert fit.status == other.status
    assert_allclose(fit.loglik, other.loglik, rtol=1e-9)
    for name in fit.params:
        assert_allclose(fit.params[name], other.params[name], rtol=1e-6)
        assert_allclose(fit.stderr[name], other.stderr[name], rtol=1e-6)


@pytest.mark.parametrize("shift", [0, 2])
def test_classes_not_told_apart(shift):
    data = samples(qn(50, 0, 1), qn(50, 0, 1), qn(28, shift, 1))
    fit = flagged(Status.NOT_IDENTIFIED, *data)
    assert_array_equal(fit.confint()["weight"], [[0, 1], [0, 1]])
    assert np.isnan(fit.stderr["weight"]).all()


def test_more_classes_than_the_categories_can_identify():
    x, labels = np.tile([[0, 0], [1, 1]], (4, 1)), np.repeat([0, 1, 2, -1], 2)
    counts = [90, 10, 50, 50, 10, 90, 45, 55]
    fit = flagged(Status.NOT_IDENTIFIED, x, labels, weights=counts, penalty=1e-3)
    assert fit.converged and np.isnan(fit.stderr["weight"]).all()


def test_a_class_absent_from_the_compound():
    fit = flagged(Status.BOUNDARY, *samples(qn(50, 0, 1), qn(50, 2, 1), qn(28, 2, 1)))
    lower, upper = fit.confint()["weight"][0]
    assert fit.converged and fit.params["weight"][0] < 1e-9
    assert lower == 0 and 0.05 < upper < 0.3
    assert np.isnan(fit.stderr["weight"]).all() and np.isfinite(fit.stderr["coef"]).all()


def test_separation_leaves_a_binomial_proportion():
    fit = flagged(Status.SEPARATED, *SEPARATED)
    assert "penalty" in fit.status.message and "no finite estimate: x0" in fit.summary()
    assert_allclose(fit.params["weight"], [0.4, 0.6], atol=1e-8)
    assert_allclose(fit.stderr["weight"], np.sqrt(0.24 / 5), rtol=1e-6)
    assert np.isnan(fit.stderr["coef"]).all()

    def excess(share):
        return 2 * np.diff(stats.binom.logpmf(3, 5, [share, 0.6]))[0] - stats.chi2.ppf(0.95, 1)

    limits = fit.confint(method="profile")
    assert_allclose(limits["weight"][1, 0], optimize.brentq(excess, 0.01, 0.6), atol=0.002)
    # With finite slopes, the whole compound could have come from the second class.
    _, alone = maximise(lambda v: loglik(np.array([0, 1]), v[None], *SEPARATED), [0, 0])
    assert 2 * (fit.loglik - alone) < stats.chi2.ppf(0.95, 1) and limits["weight"][1, 1] == 1
    assert limits["coef"][0, 0, 0] == -np.inf < limits["coef"][0, 0, 1] < 0
    assert anderson.fit(*SEPARATED, penalty=0.5).status == Status.OK


def test_separation_by_a_hair():
    fit = flagged(Status.SEPARATED, *samples([-3, -2, -1, 0], [1e-5, 1, 2, 3], [-2, -1, 2, 2, 3]))
    assert_allclose(fit.params["weight"], [0.4, 0.6], atol=1e-6)


def test_an_outlier_is_not_separation():
    x, labels = samples(qn(50, 0, 1), np.append(qn(49, 2, 1), 1e5), qn(28, 1, 1.4))
    fit, near = anderson.fit(x, labels), anderson.fit(np.minimum(x, 50), labels)
    assert_same(fit, near)


def test_an_empty_cell_is_named():
    table = [[30, 10, 0], [8, 40, 12], [10, 15, 45], [40, 60, 50]]
    colour, labels = np.tile(["blue", "green", "red"], 4), np.repeat([0, 1, 2, -1], 3)
    fit = flagged(Status.SEPARATED, colour, labels, weights=np.ravel(table))
    shares = table / np.sum(table, 1, keepdims=True)
    assert_allclose(fit.params["weight"], np.linalg.solve(shares[:3].T, shares[3]), atol=1e-7)
    assert "no finite estimate: x0=red\n" in fit.summary()
    assert np.isfinite(fit.stderr["weight"]).all()


def test_the_moment_estimate_flags_its_failures():
    outside = samples([1, 2, 3], [5, 6, 7], [8, 9])
    assert np.isnan(
        flagged(Status.NO_SOLUTION, *outside, method=anderson.moments).params["weight"][0]
    )
    alike = samples([1, 2, 3], [1, 2, 3], [2, 3])
    fit = flagged(Status.NOT_IDENTIFIED, *alike, method=anderson.moments)
    with pytest.warns(FitWarning):
        assert_array_equal(fit.confint()["weight"][0], [0, 1])
    with pytest.raises(ValueError, match="no compound sample"):
        anderson.moments(X[:12], LABELS[:12])
    with pytest.raises(ValueError, match="cannot determine 3 proportions"):
        anderson.moments([0, 1, 2, 3], [0, 1, 2, -1])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (X, "column 1 is collinear with column 0"),
        (3 - 2 * X, "column 1 is collinear with column 0"),
        (np.ones(24), "column 1 is constant"),
        (np.full(24, 0.1), "column 1 is constant"),
        (np.arange(24) > 20, "column 1 is constant among the 12 labelled rows"),
    ],
)
def test_collinear_and_constant_columns_are_named(column, message):
    for method in (anderson.fit, anderson.moments):
        with pytest.raises(ValueError, match=message):
            method(np.column_stack([X, column]), LABELS)


def test_a_penalty_admits_a_constant_column():
    x, labels = three_classes()
    x[:, 0] = 0.1
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = anderson.fit(x, labels, penalty=1)
    assert fit.converged and (fit.params["coef"][:, 0] == 0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.append(X[:23], np.nan)}, "column 0 value nan at position 23 is missing"),
        ({"x": np.append(np.inf, X[1:])}, "value inf at position 0 is not finite"),
        ({"x": [*X[:5], "n/a", *X[6:]]}, "'n/a' at position 5 is not a number"),
        ({"x": [str(value) for value in X]}, "'1.15' at position 0 is not a number"),
        ({"x": [], "labels": []}, "empty"),
        ({"x": 3.0}, "a row for each observation"),
        ({"x": np.ones((24, 2, 2))}, "a row for each observation"),
        ({"labels": LABELS[1:]}, "one entry per row"),
        ({"labels": LABELS - 1}, "label -2 at position 12"),
        ({"labels": LABELS / 2}, "label 0.5 at position 6"),
        ({"labels": np.minimum(LABELS, 0)}, "fewer than two classes"),
        ({"labels": np.where(LABELS < 0, -1, LABELS + 2)}, "class 0 has no labelled rows"),
        ({"labels": np.abs(LABELS) * 2, "n_classes": 2}, "label 2 at position 6 is not one of 2"),
        ({"weights": np.ones(23)}, "one entry per row"),
        ({"weights": X}, "weight -0.5 at position 7"),
        ({"weights": LABELS != 1}, "class 1 has no labelled rows"),
        ({"weights": 0 * X}, "every weight is zero"),
        ({"penalty": -1}, "penalty is -1"),
        ({"penalty": "auto"}, "penalty is 'auto'"),
        ({"stderr": "exact"}, "stderr is 'exact'"),
        ({"solver": "adam"}, "solver is 'adam'"),
        ({"quadratic": True}, "quadratic is True"),
        ({"categorical": ["sex"]}, "'sex', which is not a column"),
        ({"x": np.ones((24, 3000))}, "limit of 2000"),
        ({"x": np.ones((24, 100)), "quadratic": "full"}, "limit of 2000"),
        ({"labels": 1000 * np.arange(24)}, "limit of 50"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        anderson.fit(**{"x": X, "labels": LABELS, **change})


def test_bad_parameters_are_named():
    params = {"weight": [0.3, 0.7], "intercept": [0.0], "coef": [[1.0]]}
    for change, message in [
        ({"weight": [0.3, 0.3]}, "sum to 1"),
        ({"coef": [[1.0, 2.0]]}, "2 columns but x has 1"),
        ({"slope": 1.0}, "the keys"),
    ]:
        with pytest.raises(ValueError, match=message):
            anderson.log_lstar({**params, **change}, X, LABELS)


@pytest.mark.parametrize("penalty", [0, 0.3])
def test_row_order_units_and_weights(penalty):
    x, labels = three_classes(sizes=(14, 14, 14, 42))
    rng = np.random.default_rng(0)
    weights = np.resize([1, 2, 1, 0, 3, 1], len(x))
    x[weights == 0] = [np.nan, 1e300]
    fit = anderson.fit(x, labels, weights=weights, penalty=penalty)
    rows = rng.permutation(np.repeat(np.arange(len(x)), weights))
    assert_same(anderson.fit(x[rows], labels[rows], penalty=penalty), fit)
    for scale, offset in [([1e-6, 1e6], 0), ([1, -1], 1e6)]:
        moved = anderson.fit(x[rows] * scale + offset, labels[rows], penalty=penalty)
        for new, old in [(moved.params, fit.params), (moved.stderr, fit.stderr)]:
            assert_allclose(new["weight"], old["weight"], rtol=1e-6)
            assert_allclose(np.abs(new["coef"] * scale), np.abs(old["coef"]), rtol=1e-6)


def test_huge_counts():
    # Samples of that size with no value in common are no mixture, but the numbers are kept.
    small = anderson.fit(X, LABELS)
    huge = flagged(Status.MISSPECIFIED, X, LABELS, weights=np.full(24, 1e10))
    assert_allclose(coefficients(huge.params), coefficients(small.params), rtol=1e-6)
    assert_allclose(huge.stderr["weight"] * 1e5, small.stderr["weight"], rtol=1e-5)


def test_missing_rows_can_be_dropped():
    fit = anderson.fit(np.append(X, np.nan), np.append(LABELS, 0), dropna=True)
    assert_same(fit, anderson.fit(X, LABELS))


def test_no_finite_input_gives_nan_with_a_good_status():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, -1], [8, 8, 12])
    draws = [
        rng.standard_cauchy((100, 28)) ** 3,
        rng.integers(0, 3, (100, 28)),
        rng.random((100, 28)),
    ]
    with pytest.warns(FitWarning):
        fits = anderson.fit_many([(x + 0.5 * (labels == 0), labels) for x in np.vstack(draws)])
    assert (fits.converged | (fits.status == Status.INVALID_DATA)).all()
    assert np.isfinite(fits.cov[fits.stderr_valid]).all() and fits.stderr_valid.sum() > 10
    assert np.isfinite(fits.params["weight"][fits.converged]).all()


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_carry_their_names(library):
    frame = pytest.importorskip(library).DataFrame
    x, labels = three_classes()
    site = np.where(x[:, 1] > 0.5, "north", "south")
    names = np.array(["cod", "hake", "ling", None])[labels].tolist()
    table = frame({"length": x[:, 0], "site": site, "species": names})
    fit = anderson.fit(table[["length", "site"]], table["species"], penalty=1)
    plain = anderson.fit(np.column_stack([x[:, 0], site == "south"]), labels, penalty=1)
    assert_same(fit, plain)
    assert fit.classes == ("cod", "hake", "ling") and fit.terms == ["length", "site=south"]
    assert all(name in fit.summary() for name in ("hake", "length", "site=south"))
    assert_array_equal(fit.predict_proba(table[["site", "length"]]), fit.predict_proba(table))
    with pytest.raises(ValueError, match="no column 'site'"):
        fit.predict_proba(table[["length"]])
    with pytest.raises(ValueError, match="'inches' is collinear with column 'cm'"):
        anderson.fit(frame({"cm": X, "inches": X / 2.54}), LABELS)
    with pytest.raises(ValueError, match="column 'site' value nan at position 1 is missing"):
        anderson.fit(frame({"site": ["a", None, "b"]}), [0, 1, -1])


def test_a_batch_equals_its_single_fits():
    long = samples(qn(40, 2, 1), qn(30, 0, 1), qn(50, 1, 1.4))
    good = [(X, LABELS), long, (X, LABELS, 1 + np.arange(24) % 3), (X[:12], LABELS[:12]), SEPARATED]
    bad = [three_classes(), (0 * X, LABELS), (X + np.nan, LABELS), (X, 0 * LABELS), X]
    for kind in (list, iter):
        with pytest.warns(FitWarning, match="6 of 10 fits"):
            fits = anderson.fit_many(kind(bad + good))
        assert (fits.status[:5] == Status.INVALID_DATA).all() and "INVALID" in fits[0].summary()
        for index, (x, labels, *weights) in enumerate(good, 5):
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                assert_same(fits[index], anderson.fit(x, labels, weights=(*weights, None)[0]))
    assert fits.predict_proba([0.0, 1.0, 2.0]).shape == (10, 3, 2)
    limits = anderson.fit_many(good[:2]).confint(method="profile")
    assert_allclose(limits["weight"][0, 0], [0, 0.657603], atol=1e-6)


def test_an_iterator_may_reuse_its_buffer():
    def shifted(buffer):
        for shift in range(3):
            buffer[:] = X + shift
            yield buffer, LABELS

    intercepts = anderson.fit_many(shifted(np.empty(24))).params["intercept"][:, 0]
    assert_allclose(intercepts, -1.944111 - 1.751316 * np.arange(3), atol=1e-5)
