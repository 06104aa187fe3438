"""Anderson's method flags data that contradict it, and claims little when classes separate."""

import warnings

import jax
import numpy as np
import pytest
from anderson_reference import samples
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from jaxmix import FitWarning, Status, anderson
from jaxmix._methods.anderson import left_out, misfit

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")

GRID = np.linspace(-5, 9, 40)


def normal(mean, sd=1.0):
    density = stats.norm.pdf(GRID, mean, sd)
    return density / density.sum()


def table(first, second, compound, n=1000, x=GRID):
    """Rows, labels and the expected counts of three samples of n, over the grid."""
    return *samples(x, x, x), n * np.concatenate([first, second, compound])


def mixed(first, second, share=0.3, **options):
    return table(first, second, (1 - share) * first + share * second, **options)


def fit_table(x, labels, weights, method=anderson.fit, **options):
    return method(x, labels, weights=weights, **options)


def draws(x, labels, weights, count):
    rng, parts = np.random.default_rng(0), weights.reshape(3, -1)
    for _ in range(count):
        yield x, labels, rng.multinomial(round(parts[0].sum()), parts / parts[0].sum()).ravel()


A, B = normal(0), normal(2)
NO_MIXTURE = {
    "shift": table(A, B, 0.7 * normal(-0.6) + 0.3 * normal(1.4)),
    "stray class": table(A, B, 0.6 * A + 0.3 * B + 0.1 * normal(5)),
    "stray class in a gap": table(A, normal(6), 0.6 * A + 0.3 * normal(6) + 0.1 * normal(3)),
}
NOT_LINEAR = {
    "unequal variances": mixed(A, normal(2, 1.7)),
    "probabilities": mixed(A, B, 0.03, x=special.expit(2 * GRID - 2)),
}


@pytest.mark.parametrize("name", [*NO_MIXTURE, *NOT_LINEAR])
def test_a_wrong_model_is_flagged_with_its_cause(name):
    data = {**NO_MIXTURE, **NOT_LINEAR}[name]
    with pytest.warns(FitWarning, match="MISSPECIFIED.*cross_scores"):
        fit = fit_table(*data)
    assert fit.converged and not fit.stderr_valid and np.isfinite(fit.cov).all()
    cause = "the compound is no mixture" if name in NO_MIXTURE else "the log ratio does not fit"
    assert cause in "".join(fit.summary().splitlines()[-2:])
    assert fit_table(*data, penalty=1).status == Status.MISSPECIFIED
    assert np.mean(anderson.fit_many(draws(*data, 40)).status == Status.MISSPECIFIED) >= 0.9

    # The moment estimate assumes the mixture alone.
    by_moments = fit_table(*data, method=anderson.moments)
    assert by_moments.status == (Status.MISSPECIFIED if name in NO_MIXTURE else Status.OK)
    assert np.isfinite(by_moments.cov).all()


def test_the_remedies_give_the_true_proportion():
    logits = fit_table(*mixed(A, B, 0.03))
    curved = fit_table(*NOT_LINEAR["unequal variances"], quadratic="full")
    assert logits.status == curved.status == Status.OK
    assert_allclose([logits.params["weight"][1], curved.params["weight"][1]], [0.03, 0.3], 1e-5)


@pytest.mark.parametrize(
    ("distance", "n", "penalty"), [(2, 20, 0), (2, 1000, 0), (4, 200, 0), (4, 200, 30)]
)
def test_false_alarms_are_rare(distance, n, penalty):
    fits = anderson.fit_many(draws(*mixed(A, normal(distance), n=n), 200), penalty=penalty)
    assert np.sum(fits.status == Status.MISSPECIFIED) <= stats.binom.ppf(0.99, 200, 0.01)


def test_a_huge_sample_may_have_a_trivial_misfit():
    slight, plain = (fit_table(*mixed(A, normal(2, sd), n=1e9)) for sd in (1.02, 1.3))
    assert slight.status == Status.OK and abs(slight.params["weight"][1] - 0.3) < 0.002
    assert plain.status == Status.MISSPECIFIED


def test_a_compound_beyond_its_classes_is_more_than_a_boundary():
    x, labels = samples([0.0, 1.0], [0.0, 1.0], [0.0, 1.0])
    for ones, status in [(152, Status.BOUNDARY), (190, Status.MISSPECIFIED)]:
        fit = anderson.fit(x, labels, weights=[150, 50, 50, 150, 200 - ones, ones])
        assert fit.status == status and np.isnan(fit.stderr["weight"]).all()


def test_labelled_rows_of_one_sex():
    """Three species, whose males are larger; the compound holds only males."""
    rng = np.random.default_rng(0)
    species = np.array([[0, 4], [4, 4], [4, 0]]).repeat(20, 0)
    x = rng.normal(np.vstack([species, species + 1.7]))
    labels = np.append(np.repeat([0, 1, 2], 20), [-1] * 60)
    assert anderson.fit(x, labels).status == Status.MISSPECIFIED


def test_the_statistics_are_pearsons_for_a_small_misfit(x64):
    """Three categories leave two degrees of freedom, which the score tests exhaust."""
    x, labels = samples(*[[0.0, 1.0, 2.0]] * 3)
    counts = np.array([[4000, 2030, 1000], [1000, 1950, 4000], [2500, 2070, 2500]])

    def pearson(v):
        ratio = special.softmax(np.append(v[:2], 0) + np.outer([0, v[2]], range(3)), axis=1)
        expected = np.vstack([ratio, [v[3], 1 - v[3]] @ ratio]) * counts.sum(1, keepdims=True)
        return ((counts - expected) ** 2 / expected).sum()

    fit = anderson.fit(x, labels, weights=counts.ravel())
    estimator, _, data = fit._problem("a test")

    def tests(inputs):
        design = estimator.profile(inputs).chart.design
        return misfit._score_tests(design, fit.params["weight"], design.coefficients(fit.params))

    _, bend, tilt = jax.jit(tests)(estimator.prepare(data))
    best = optimize.minimize(pearson, [1.4, 0.7, 1.4, 0.5]).fun
    assert_allclose([bend.statistic + tilt.statistic, bend.dof + tilt.dof], [best, 2], rtol=0.01)


def test_the_flag_holds_under_transformations():
    x, labels, _ = right = mixed(A, B)
    weights = np.stack([data[2] for data in (right, NO_MIXTURE["shift"], mixed(A, normal(2, 2)))])

    def share(weights):
        fit = anderson.fit(x, labels, weights=weights)
        return fit.params["weight"][1], fit.status

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "jaxmix is being traced in float32")
        slopes, status = jax.jit(jax.vmap(jax.grad(share, has_aux=True)))(weights)
    assert_array_equal(status, [Status.OK, Status.MISSPECIFIED, Status.MISSPECIFIED])
    assert np.isfinite(slopes).all()


def crowded(count):
    """Two classes 6 sd apart, with 12 features for 24 labelled rows; the true share is 0.25."""
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, -1], [12, 12, 100])
    for _ in range(count):
        first = np.where(labels < 0, rng.random(124) < 0.25, labels == 0)
        yield rng.normal(size=(124, 12)) + first[:, None] * 6 / np.sqrt(12), labels


def test_separation_by_many_features_claims_little():
    fits = anderson.fit_many(list(crowded(30)))
    assert (fits.status == Status.SEPARATED).all() and np.isnan(fits.stderr["weight"]).all()
    assert "cross_scores" in fits[0].status.message and "too few labelled" in fits[0].summary()
    for limits in (
        [fit.confint()["weight"] for fit in fits],
        fits.confint(0.95, "profile")["weight"],
    ):
        lower, upper = np.array(limits)[:, 0].T
        assert np.mean((lower <= 0.25) & (upper >= 0.25)) >= 0.9 and np.mean(upper - lower) < 0.5
    assert np.isinf(fits[0].confint()["coef"]).all()
    with pytest.warns(FitWarning, match="replicates alone.*cross_scores"):
        lower, upper = fits[0].confint(method="bootstrap", n_boot=20)["weight"][0]
    assert lower < 0.25 < upper


def test_a_penalty_does_not_hide_separation():
    fits = anderson.fit_many(crowded(30), penalty=1)
    assert (fits.status == Status.SEPARATED).all() and np.isnan(fits.stderr["weight"]).all()


def test_left_out_scores_equal_refits():
    x, labels = next(crowded(1))
    features, classes = np.column_stack([np.ones(124), x]), labels[:, None] == [0, 1]
    weights = np.resize([1.0, 2.0, 3.0], 124)
    scores = left_out._left_out_scores(features, classes, weights)
    for row in (0, 1, 14, 50):
        kept = (weights - (np.arange(124) == row)) * (labels >= 0)
        gram = (features.T * kept) @ features + np.diag([0] + [1] * 12)
        refit = np.linalg.solve(gram, (features.T * kept) @ classes)
        assert_allclose(scores[row], features[row] @ refit)


def test_an_estimate_without_the_checks_still_reports():
    fit = anderson.fit(*next(crowded(1)))
    older = fit._extras._replace(overfitted=None, no_mixture=None)
    fit = type(fit)(fit._estimate._replace(extras=older), fit._estimator, **dict(fit._names))
    assert "SEPARATED" in fit.summary()
