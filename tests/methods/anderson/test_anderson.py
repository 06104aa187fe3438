"""Anderson's estimates, errors and intervals, against the paper and against SciPy."""

import pickle
import warnings

import anderson_reference as reference
import numpy as np
import pytest
from anderson_reference import coefficients, samples, three_classes, unpack
from helpers import qn
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxmix import FitWarning, Status, anderson, datasets

X, LABELS = datasets.anderson_example()
TRUE_CLASSES = np.append(LABELS[:12], [1] * 9 + [0] * 3)


def row(values):
    return [values["intercept"][0], values["coef"][0, 0], values["weight"][0]]


def test_table_1():
    fit, by_lstar = anderson.fit(X, LABELS), anderson.fit(X, LABELS, stderr="lstar")
    assert fit.status == Status.OK and fit.converged and fit.stderr_valid
    assert_allclose(row(fit.params), [-1.944111, 1.751316, 0.189011], atol=1e-6)
    assert_allclose(row(fit.stderr), [1.183049, 1.040592, 0.183719], atol=1e-6)
    assert_allclose(row(by_lstar.stderr), [1.295728, 1.040592, 0.200787], atol=1e-6)
    assert_allclose(row(fit.params), [-1.95, 1.76, 0.19], atol=0.01)  # as printed
    assert_allclose(row(by_lstar.stderr), [1.29, 1.02, 0.18], atol=0.025)
    for function in (anderson.log_lstar, anderson.profile_loglik):
        assert_allclose([function(fit.params, X, LABELS), fit.loglik], -72.066936, atol=1e-6)
    assert_allclose(fit.confint(method="profile")["weight"][0], [0, 0.657603], atol=1e-6)
    assert_allclose(anderson.moments(X, LABELS).params["weight"][0], 0.109813, atol=1e-6)


@pytest.mark.parametrize(
    ("x", "labels", "exact", "printed"),
    [
        (X, TRUE_CLASSES, [-2.043537, 1.985449, 1.035631, 0.826469], [-2.05, 1.99, 1.03, 0.83]),
        (X[:12], LABELS[:12], [-1.995643, 1.714962, 1.309375, 0.968293], [-2, 1.72, 1.31, 0.97]),
    ],
)
def test_no_compound_sample_is_logistic_discrimination(x, labels, exact, printed):
    fit = anderson.fit(x, labels, stderr="lstar")
    found = row(fit.params)[:2] + row(fit.stderr)[:2]
    assert_allclose(found, exact, atol=1e-6)
    assert_allclose(found, printed, atol=0.01)
    sizes = np.bincount(labels)
    assert_allclose(fit.params["weight"], sizes / len(x))
    assert_allclose(fit.confint(method="profile")["weight"][0], sizes[0] / len(x))
    assert "no compound sample" in fit.summary()
    # The known correction for separate sampling.
    variance = anderson.fit(x, labels).stderr["intercept"] ** 2
    assert_allclose(variance, fit.stderr["intercept"] ** 2 - (1 / sizes).sum())
    with pytest.raises(ValueError, match="no compound sample"):
        fit.test_proportions()


def test_the_likelihoods_away_from_the_optimum():
    for weight, coef in [([0.6, 0.4], [[-1.0, 0.8]]), ([0.0, 1.0], [[-2.5, 3.0]])]:
        weight, coef = np.array(weight), np.array(coef)
        params = {"weight": weight, "intercept": coef[:, 0], "coef": coef[:, 1:]}
        lstar, exact = (f(params, X, LABELS) for f in (anderson.log_lstar, anderson.profile_loglik))
        assert_allclose(lstar, reference.loglik(weight, coef, X, LABELS))
        assert_allclose(exact, reference.profile(weight, coef, X, LABELS))
        assert exact < lstar


def test_three_classes_against_scipy():
    x, labels = three_classes()
    best, value = reference.maximise(lambda v: reference.loglik(*unpack(v, 3), x, labels), [0] * 8)
    fit = anderson.fit(x, labels)
    assert_allclose(fit.loglik, value, atol=1e-8)
    assert_allclose(fit.params["weight"], unpack(best, 3)[0], atol=1e-5)
    assert_allclose(coefficients(fit.params), unpack(best, 3)[1], atol=1e-5)
    assert fit.n_params == 8 and fit.n_obs == len(x)

    def saddle(v):
        totals = len(x) * special.softmax(np.append(v[8:], 0))
        return reference.loglik(
            np.append(v[:2], 1 - v[:2].sum()), v[2:8].reshape(2, 3), x, labels, totals
        )

    totals = np.bincount(labels + 1)[1:] + 50 * fit.params["weight"]
    at = np.concatenate([fit.params["weight"][:2], best[2:], np.log(totals[:2] / totals[2])])
    errors = np.sqrt(np.diag(np.linalg.inv(-reference.hessian(saddle, at)))[:8])
    assert_allclose([*fit.stderr["weight"][:2], *coefficients(fit.stderr).ravel()], errors, 1e-3)


def test_lbfgs_reaches_the_same_optimum():
    fit = anderson.fit(X, LABELS, solver="lbfgs")
    assert_allclose(row(fit.params), [-1.944111, 1.751316, 0.189011], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_no_start_finds_a_higher_peak(seed):
    rng = np.random.default_rng(seed)
    x, labels = samples(rng.normal(3, 1, 4), rng.normal(0, 1, 4), rng.normal(1.5, 2, 20))
    starts = [[rng.normal(), -slope * cut, slope] for slope in (1, 6) for cut in (0, 1, 2, 3)]
    _, value = reference.maximise(lambda v: reference.loglik(*unpack(v, 2), x, labels), *starts)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fit = anderson.fit(x, labels)
    assert fit.converged and fit.loglik > value - 1e-6


def test_the_penalty_is_a_ridge_on_standardised_slopes():
    x, labels = three_classes()

    def penalised(v):
        weight, coef = unpack(v, 3)
        slopes = np.vstack([coef[:, 1:], [0, 0]]) * x.std(0)
        return (
            reference.loglik(weight, coef, x, labels) - 3 * ((slopes - slopes.mean(0)) ** 2).sum()
        )

    best = unpack(reference.maximise(penalised, [0] * 8)[0], 3)
    fit = anderson.fit(x, labels, penalty=3)
    assert_allclose(coefficients(fit.params), best[1], atol=1e-5)
    assert_allclose(fit.loglik, reference.loglik(*best, x, labels), atol=1e-4)
    turned = anderson.fit(x, np.where(labels < 0, -1, (labels + 1) % 3), penalty=3)
    assert_allclose(turned.params["weight"], np.roll(fit.params["weight"], 1), atol=1e-7)


def test_cross_validation_agrees_with_leaving_rows_out():
    rng = np.random.default_rng(1)
    x, labels = samples(*(rng.normal(size=(n, 6)) + m for n, m in [(15, 0.8), (15, 0), (0, 0)]))
    z, y = np.column_stack([np.ones(30), x / x.std(0)]), labels == 0

    def left_out(penalty):
        total, ridge = 0.0, np.diag([0] + [penalty] * 6)
        for keep in ~np.eye(30, dtype=bool):
            b = np.zeros(7)
            for _ in range(12):
                p = special.expit(z @ b)
                information = (z.T * keep * p * (1 - p)) @ z + ridge
                b += np.linalg.solve(information, (keep * (y - p)) @ z - ridge @ b)
            total += stats.bernoulli.logpmf(y, special.expit(z @ b))[~keep][0]
        return total

    fit = anderson.fit(x, labels, penalty="cv")
    assert left_out(fit.penalty) > max(map(left_out, np.logspace(-1, 2, 10))) - 0.05
    assert left_out(fit.penalty) > max(left_out(0.1), left_out(100)) + 1


def rings():
    rng = np.random.default_rng(3)
    wide = np.array([[2.2, 1.0], [0.0, 0.8]])
    parts = [rng.normal(size=(35, 2)) @ wide + 1, rng.normal(size=(35, 2))]
    return samples(
        *parts, np.vstack([rng.normal(size=(20, 2)) @ wide + 1, rng.normal(size=(35, 2))])
    )


def squares(x):
    return np.column_stack([x, x[:, 0] ** 2, x[:, 0] * x[:, 1], x[:, 1] ** 2])


def test_quadratic_terms():
    x, labels = rings()
    fit = anderson.fit(x, labels, quadratic="full")
    best, value = reference.maximise(
        lambda v: reference.loglik(*unpack(v, 2), squares(x), labels), [0] * 7
    )
    assert fit.terms == ["x0", "x1", "x0^2", "x0*x1", "x1^2"]
    assert_allclose(fit.loglik, value, atol=1e-7)
    assert_allclose(coefficients(fit.params)[0], best[1:], atol=1e-4)
    near, far = (anderson.fit(x + s, labels, quadratic="full", penalty=1) for s in (0, 1e3))
    assert_allclose(far.predict_proba(x + 1e3), near.predict_proba(x), atol=1e-7)
    with pytest.raises(ValueError, match=r"'x1\^2' is collinear with column 1.*categorical"):
        anderson.fit(np.column_stack([x[:, 0], x[:, 1] > 0]), labels, quadratic="full")


@pytest.mark.parametrize("sign", [1, -1])
def test_rank_one_quadratic_form(sign):
    x, labels = rings()
    labels = labels if sign > 0 else np.where(labels < 0, -1, 1 - labels)

    def lstar(v):
        coef = [*v[1:4], *sign * np.array([v[4] ** 2, 2 * v[4] * v[5], v[5] ** 2])]
        return reference.loglik(special.expit([v[0], -v[0]]), np.array([coef]), squares(x), labels)

    best, value = reference.maximise(lstar, [0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 1])
    fit = anderson.fit(x, labels, quadratic="rank_one", stderr="lstar")
    a, b, c = fit.params["coef"][0, 2:]
    assert_allclose([fit.loglik, b**2], [value, 4 * a * c], atol=1e-7)
    errors = np.sqrt(np.diag(np.linalg.inv(-reference.hessian(lstar, best))))
    assert_allclose(fit.stderr["coef"][0, :3], [*errors[2:4], 2 * abs(best[4]) * errors[4]], 1e-3)
    assert fit.n_params == 6


def test_a_contingency_table_has_a_closed_form():
    # Three classes and three categories saturate the model, so the table is fitted exactly.
    table = np.array([[50, 10, 5], [8, 40, 12], [10, 15, 45], [70, 60, 50]])
    colour, labels = np.tile(["blue", "green", "red"], 4), np.repeat([0, 1, 2, -1], 3)
    shares = table / table.sum(1, keepdims=True)
    fit = anderson.fit(colour, labels, weights=table.ravel())
    assert fit.terms == ["x0=green", "x0=red"]
    assert_allclose(fit.params["weight"], np.linalg.solve(shares[:3].T, shares[3]), atol=1e-8)
    assert_allclose(fit.masses().reshape(4, 3, 3).sum(0), shares[:3].T, atol=1e-8)
    joint = shares[:3, 2] * fit.params["weight"]
    assert_allclose(fit.predict_proba(["red"])[0], joint / joint.sum(), atol=1e-8)

    coded = np.tile([10, 20, 30], 4)
    by_moments = anderson.moments(coded, labels, weights=table.ravel(), categorical=[0])
    assert_allclose(by_moments.params["weight"], fit.params["weight"], atol=1e-8)
    assert_allclose(by_moments.stderr["weight"], fit.stderr["weight"], rtol=1e-6)
    with pytest.raises(ValueError, match="'pink' at position 1 is not one of the fitted"):
        fit.predict_proba(["red", "pink"])


def test_predictions_under_a_prior():
    fit, new = anderson.fit(X, LABELS), np.array([-1.0, 0.5, 3.0, 1e6])
    z = fit.params["intercept"][0] + fit.params["coef"][0, 0] * new
    for prior, share in [(None, fit.params["weight"][0]), ([0.7, 0.3], 0.7), ([0, 1], 0)]:
        found = fit.predict_proba(new, prior=prior)
        assert_allclose(found[:, 0], special.expit(z + special.logit(share)))
        assert_allclose(found.sum(1), 1)
    assert_allclose(fit.predict_proba(X[12:]).mean(0), fit.params["weight"])
    with pytest.raises(ValueError, match="sum to 1"):
        fit.predict_proba(new, prior=[0.7, 0.7])
    with pytest.raises(ValueError, match="nan at position 1 is missing"):
        fit.predict_proba([0, np.nan])


def test_the_class_distributions_have_the_fitted_ratio():
    fit = anderson.fit(X, LABELS)
    ratio = np.exp(fit.params["intercept"] + fit.params["coef"][0] * X)
    totals = 6 + 12 * fit.params["weight"]
    last = 1 / (totals[0] * ratio + totals[1])
    assert_allclose(fit.masses(), np.column_stack([ratio * last, last]))


def test_the_test_of_proportions():
    fit = anderson.fit(X, LABELS)
    half = np.array([0.5, 0.5])
    _, held = reference.maximise(lambda v: reference.profile(half, v[None], X, LABELS), [-1, 1])
    test = fit.test_proportions()
    assert_allclose(test, [2 * (fit.loglik - held), 1, stats.chi2.sf(test.statistic, 1)], 1e-5)
    assert_allclose(fit.test_proportions([0.657603, 0.342397]).pvalue, 0.05, atol=1e-6)


def test_both_bootstraps_keep_the_samples_and_agree_with_the_errors():
    x, labels = samples(qn(14, 1.5, 1), qn(10, 0, 1), [-1, -0.3, 0.2, 0.6, 0.9, 1.2, 1.6, 2.4])
    weights = np.full(32, 30)
    with pytest.warns(FitWarning, match="MISSPECIFIED"):  # the compound has values of its own
        fit = anderson.fit(x, labels, weights=weights)
    estimator, estimate, data = fit._problem("a test")
    _, drawn, counts = next(estimator.simulate(estimate, data, np.random.default_rng(0))).rows
    assert_allclose(np.bincount(drawn + 1, counts), [240, 420, 300])
    robust = row(fit.sandwich().stderr)
    assert_allclose(row(fit.bootstrap(400).stderr), robust, rtol=0.12)
    assert_allclose(row(fit.bootstrap(400, parametric=True).stderr), row(fit.stderr), rtol=0.12)


def test_the_moment_estimate_has_honest_errors():
    x, labels = samples(qn(10, 2, 1), qn(10, 0, 1), np.append(qn(4, 2, 1), qn(8, 0, 1)))
    fit = anderson.moments(x, labels, weights=np.full(32, 30))
    variances = [np.var(x[labels == s]) / (30 * np.sum(labels == s)) for s in (0, 1, -1)]
    stderr = np.sqrt(np.dot([1 / 9, 4 / 9, 1], variances)) / 2
    assert_allclose([fit.params["weight"][0], fit.stderr["weight"][0]], [1 / 3, stderr])
    assert_allclose(fit.bootstrap(400, parametric=True).stderr["weight"], stderr, rtol=0.12)


def test_a_fit_pickles():
    fit = anderson.fit(X, LABELS)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary()
    assert_allclose(copy.confint(method="profile")["weight"][0], [0, 0.657603], atol=1e-6)


def test_the_plot_crosses_the_line_at_the_interval():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    curve, _, line = anderson.fit(X, LABELS).plot(figure.subplots()).lines
    assert_allclose(np.interp(0.657603, *curve.get_data()), line.get_ydata()[0], atol=0.01)


class Memoriser:
    """Certain of the rows that it was trained on, and otherwise a normal discriminant."""

    def fit(self, x, y):
        self.seen, self.sizes = set(x), np.bincount(y)

    def predict_proba(self, x):
        assert not self.seen & set(x)
        odds = self.sizes * stats.norm.pdf(x[:, None], [2, 0])
        return odds / odds.sum(1, keepdims=True)


def test_cross_scores_are_out_of_fold_log_ratios():
    scores = anderson.cross_scores(Memoriser(), X, LABELS, folds=5)
    assert scores.shape == (24, 1)
    middle = np.abs(2 * X - 2) < 2.5  # elsewhere the floor under the probabilities is felt
    assert_allclose(scores[middle, 0], 2 * X[middle] - 2, atol=0.02)
    with pytest.raises(ValueError, match="predict_proba"):
        anderson.cross_scores(object(), X, LABELS)
    with pytest.raises(ValueError, match="class 'b' has one labelled row"):
        anderson.cross_scores(Memoriser(), X[:4], ["a", "a", "b", None])
