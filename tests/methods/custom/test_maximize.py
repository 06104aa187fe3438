"""`maximize` against statsmodels, closed forms and finite differences.

Compiling takes most of the time, so the tests share a few models and shapes.
"""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B, central_difference, compilations, qn
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmix as jm

RNG = np.random.default_rng(0)
X = RNG.gamma(4, 1, 32)
INIT, SD = {"mean": 0, "sd": 1}, {"sd": (0, np.inf)}
# An intercept, an uncentred year, and columns whose slopes are about 1e-6 and 1e6.
DESIGN = np.c_[np.ones(200), RNG.integers(1990, 2021, 200), RNG.normal(0, [1e6, 1e-6], (200, 2))]
BETA = np.array([-60, 0.03, 5e-7, -4e5])
CHOICES = (RNG.random(200) < 1 / (1 + np.exp(-DESIGN @ BETA))).astype(float)
COUNTS = RNG.negative_binomial(2, 2 / (2 + 3 * np.exp(DESIGN @ BETA))).astype(float)


def normal(params, x):
    return norm.logpdf(x, params["mean"], params["sd"])


def total(params, x):
    return normal(params, x).sum()


def logistic(params, data):
    logit = data[0] @ params["beta"]
    return data[1] * logit - jnp.logaddexp(0, logit)


def negative_binomial(params, data):
    y, size, log_mean = data[1], 1 / params["alpha"], data[0] @ params["beta"]
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    odds = log_mean - jnp.log(size)
    return ways + y * odds - (y + size) * jnp.logaddexp(0, odds)


def flagged(status, *args, **options):
    with pytest.warns(jm.FitWarning, match=status.name):
        fit = jm.maximize(*args, **options)
    assert fit.status == status and fit.summary().startswith(f"! {status.name}")
    return fit


@pytest.fixture(scope="module")
def fit():
    return jm.maximize(normal, INIT, X, bounds=SD)


def by_statsmodels(name, y, **options):
    """Estimates, errors and log-likelihood, from a fit to standardised columns."""
    model = getattr(pytest.importorskip("statsmodels.discrete.discrete_model"), name)
    back = np.linalg.inv(np.linalg.qr(DESIGN).R) * len(y) ** 0.5
    start = np.linalg.lstsq(DESIGN @ back, np.log(y + 1))[0]
    start = np.append(start, 0.5) if name == "NegativeBinomial" else start
    result = model(y, DESIGN @ back).fit(start, method="newton", disp=0, **options)
    whole = np.eye(start.size)
    whole[:4, :4] = back
    return whole @ result.params, np.diag(whole @ result.cov_params() @ whole.T) ** 0.5, result


@pytest.mark.parametrize("start", [0 * BETA, 1000 * BETA, -BETA / 1000, np.ones(4)])
def test_logistic_regression_matches_statsmodels_from_any_start(start):
    beta, stderr, result = by_statsmodels("Logit", CHOICES)
    fit = jm.maximize(logistic, {"beta": start}, (DESIGN, CHOICES), n_init=1)
    assert_allclose([fit.params["beta"], fit.stderr["beta"]], [beta, stderr], rtol=1e-7)
    assert_allclose([fit.loglik, fit.aic, fit.bic], [result.llf, result.aic, result.bic], 1e-12)
    robust = by_statsmodels("Logit", CHOICES, cov_type="HC0")[1]
    assert_allclose(fit.sandwich().stderr["beta"], robust, rtol=1e-7)


@pytest.mark.parametrize("alpha", [1e-3, 1e3])
def test_negative_binomial_regression_matches_statsmodels(alpha):
    params, stderr, result = by_statsmodels("NegativeBinomial", COUNTS)
    init, bounds = {"beta": [0, 0, 0, 0], "alpha": alpha}, {"alpha": (0, None)}
    fit = jm.maximize(negative_binomial, init, (DESIGN, COUNTS), bounds=bounds)
    assert_allclose(np.append(fit.params["beta"], fit.params["alpha"]), params, rtol=1e-7)
    assert_allclose(np.append(fit.stderr["beta"], fit.stderr["alpha"]), stderr, rtol=1e-6)
    assert_allclose(fit.loglik, result.llf, rtol=1e-12)
    assert fit.n_best == fit.n_starts == 8


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-9), (0, 1e9), (1e6, 1e-3)])
def test_units_do_not_matter(shift, unit):
    x = shift + unit * X
    fit = jm.maximize(normal, INIT, x, bounds=SD, n_init=1)
    assert abs(fit.params["mean"] - x.mean()) < 1e-6 * unit
    assert_allclose(fit.params["sd"], x.std(), rtol=1e-6)
    assert_allclose([fit.stderr["mean"], fit.stderr["sd"]], x.std() / np.sqrt([32, 64]), 1e-6)


def test_intervals_match_closed_forms(fit):
    z, mean, sd = stats.norm.ppf(0.975), X.mean(), X.std()
    profile, sides = fit.confint(method="profile"), np.array([-1, 1])
    assert_allclose(profile["mean"], mean + sides * sd * np.expm1(z**2 / 32) ** 0.5, rtol=1e-4)

    def excess(s):
        return 32 * (2 * np.log(s / sd) + (sd / s) ** 2 - 1) - z**2

    ends = [optimize.brentq(excess, sd, far) for far in (sd / 9, sd * 9)]
    assert_allclose(profile["sd"], ends, rtol=1e-4)
    assert_allclose(fit.confint()["sd"], sd * np.exp(sides * z / 8), rtol=1e-7)
    assert_allclose(fit.delta(lambda p: p["sd"] ** 2).stderr, sd**2 / 4, rtol=1e-7)
    assert_allclose(fit.sandwich().stderr["sd"], ((X - mean) ** 2).std() / (2 * sd * 32**0.5), 1e-7)


def test_the_bootstrap_refits_resampled_rows(fit):
    boot = fit.bootstrap(15, seed=3)
    counts = np.random.default_rng(3).multinomial(32, np.full(32, 1 / 32), 15)
    assert_allclose(boot.params["mean"], counts @ X / 32, rtol=1e-9)
    assert repr(boot) == "Bootstrap(15 replicates, 0 failed)"
    assert_allclose(fit.confint(method="bootstrap", n_boot=15, seed=3)["sd"], boot.confint()["sd"])
    with pytest.raises(ValueError, match="parametric"):
        fit.bootstrap(parametric=True)


def test_weights_are_frequencies_and_unused_rows_may_be_missing():
    weights = np.arange(32) % 3
    fit = jm.maximize(normal, INIT, np.where(weights, X, np.nan), bounds=SD, weights=weights)
    x = np.repeat(X, weights)
    assert_allclose([fit.params["sd"], fit.stderr["mean"]], x.std() / np.sqrt([1, x.size]))
    assert fit.n_obs == x.size


def test_a_sample_brings_its_covariates_and_its_weights_count_once():
    def log_prob(params, sample):
        return -sample.weights * (sample.lower - params["mean"][sample.covariates["group"]]) ** 2

    weights = 1 + np.arange(32) % 3
    sample = jm.Sample(X, weights=weights, covariates={"group": ["b", "a"] * 16})
    fit = jm.maximize(log_prob, {"mean": [0, 0]}, sample, n_init=1)
    assert_allclose(fit.params["mean"], [np.average(X[i::2], 0, weights[i::2]) for i in (1, 0)])


def test_each_row_of_a_matrix_is_a_simplex_with_its_own_held_shares():
    pandas = pytest.importorskip("pandas")
    counts = np.array([[10, 30, 60], [5, 15, 20], [7, 8, 9]])
    old, new = np.indices((3, 3)).reshape(2, -1)
    fit = jm.maximize(
        lambda params, data: jnp.log(params["move"][data["old"], data["new"]]),
        {"move": np.full((3, 3), 1 / 3)},
        pandas.DataFrame({"old": old, "new": new, "note": "text"}),
        weights=counts.ravel(),
        bounds={"move": "simplex"},
        fixed={"move": [[None] * 3, [0.2, None, None], [0.1, 0.2, None]]},
    )
    shares = np.array([[0.1, 0.3, 0.6], [0.2, 0.8 * 3 / 7, 0.8 * 4 / 7], [0.1, 0.2, 0.7]])
    assert_allclose(fit.params["move"], shares)
    assert_allclose(fit.stderr["move"][0], np.sqrt(shares[0] * (1 - shares[0]) / 100))
    assert fit.n_params == 3 and not fit.stderr["move"][2].any()
    assert re.search(r"move\[2, 2\] +0.7 \(fixed\)", fit.summary())


def test_everything_may_be_held():
    fit = jm.maximize(normal, INIT, X, bounds=SD, fixed={"mean": 4, "sd": 2})
    assert_allclose(fit.loglik, stats.norm.logpdf(X, 4, 2).sum())
    assert fit.n_params == 0 and fit.status == jm.Status.OK


def test_more_starts_find_the_higher_peak():
    def cauchy(params, x):
        return -jnp.log1p((x - params["centre"]) ** 2)

    x = np.append(qn(15, 0, 0.5), qn(17, 6, 0.5))
    one, many = (jm.maximize(cauchy, {"centre": 0}, x, n_init=n) for n in (1, None))
    grid = np.linspace(-2, 8, 10001)
    best = grid[stats.cauchy.logpdf(x, grid[:, None]).sum(1).argmax()]
    assert one.params["centre"] < 1 and abs(many.params["centre"] - best) < 1e-3
    assert 0 < many.n_best < many.n_starts == 32
    assert_allclose(many.margin, many.loglik - one.loglik)


def test_a_total_of_a_sample_equals_the_built_in_fit():
    sample = jm.Sample(B, weights=1 + np.arange(100) % 2)
    init = {"weight": [0.5, 0.5], "mean": [1, 3], "sd": [1, 1]}
    bounds = SD | {"weight": "simplex"}
    fit = jm.maximize(
        lambda p, s: jm.loglik(jm.Normal(), p, s), init, sample, bounds=bounds, n_init=1
    )
    usual = jm.fit(jm.Normal(), sample, 2)
    assert_allclose(fit.cov, usual.cov, rtol=1e-5)
    assert_allclose([fit.loglik, fit.bic], [usual.loglik, usual.bic], rtol=1e-12)
    for needs_rows in (fit.sandwich, fit.bootstrap):
        with pytest.raises(ValueError, match="a value for each row"):
            needs_rows()


def test_separated_and_collinear_data_are_flagged():
    init = {"beta": np.zeros(4)}
    fit = flagged(jm.Status.BOUNDARY, logistic, init, (DESIGN, 1.0 * (DESIGN @ BETA > 0)))
    assert np.isnan(fit.stderr["beta"]).all()
    # One category has only successes: its slope is infinite, and the rest fit the other rows.
    rare = (np.arange(200) < 20) * CHOICES
    fit = flagged(jm.Status.BOUNDARY, logistic, init, (np.c_[DESIGN[:, :3], rare], CHOICES))
    held = {"beta": [None, None, None, 0]}
    rest = jm.maximize(logistic, init, (DESIGN, CHOICES), weights=1 - rare, fixed=held)
    assert_allclose(fit.stderr["beta"], [*rest.stderr["beta"][:3], np.nan], rtol=1e-6)
    collinear = np.c_[DESIGN[:, :3], DESIGN[:, 1] - 2000]
    fit = flagged(jm.Status.SINGULAR, logistic, init, (collinear, CHOICES))
    assert np.isnan(fit.stderr["beta"]).all()


@pytest.mark.parametrize(("seed", "weight"), [(1, 1), (7, 1), (1, 100)])
def test_a_dispersion_of_zero_is_a_boundary_and_its_noise_is_not_climbed(seed, weight):
    y = np.random.default_rng(seed).binomial(6, 0.5, 200).astype(float)
    init, bounds = {"beta": [0, 0, 0, 0], "alpha": 1}, {"alpha": (0, None)}
    options = {"bounds": bounds, "weights": np.full(200, weight)}
    fit = flagged(jm.Status.BOUNDARY, negative_binomial, init, (DESIGN, y), **options)
    beta, stderr, result = by_statsmodels("Poisson", y)
    assert_allclose([fit.params["beta"], fit.stderr["beta"] * weight**0.5], [beta, stderr], 1e-3)
    assert np.isnan(fit.stderr["alpha"]) and abs(fit.loglik / weight - result.llf) < 1e-3


def test_a_profile_keeps_out_of_the_noise_beyond_a_boundary():
    y = np.random.default_rng(0).binomial(6, 0.5, 200).astype(float)
    init, data = {"beta": [0], "alpha": 1}, (DESIGN[:, :1], y)
    fit = flagged(jm.Status.BOUNDARY, negative_binomial, init, data, bounds={"alpha": (0, None)})
    limits, mean = fit.confint(method="profile"), y.mean()

    def excess(logs):
        return 2 * (stats.poisson.logpmf(y, mean) - logs).sum() - stats.chi2.ppf(0.95, 1)

    upper = optimize.brentq(
        lambda a: excess(stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mean))), 1e-4, 1
    )
    assert_allclose(limits["alpha"], [0, upper], rtol=1e-3)
    ends = [
        optimize.brentq(lambda m: excess(stats.poisson.logpmf(y, m)), mean, far) for far in (1, 9)
    ]
    assert_allclose(np.exp(limits["beta"][0]), ends, rtol=1e-4)


@pytest.mark.parametrize(("shift", "unit"), [(1e4, 1e3), (0, 1e-6)])
def test_a_mixture_keeps_its_components_from_a_distant_start(shift, unit):
    def mixture(params, x):
        return logsumexp(jnp.log(params["weight"]) + normal(params, x[:, None]), 1)

    x = shift + unit * np.append(qn(70, 0, 1), qn(30, 4, 0.5))
    init = {"weight": [0.5, 0.5], "mean": [0, 1], "sd": [1, 1]}
    fit = jm.maximize(mixture, init, x, bounds=SD | {"weight": "simplex"}, n_init=2)
    assert_allclose(fit.loglik, jm.fit(jm.Normal(), x, 2).loglik, rtol=1e-10)


def test_false_derivatives_are_not_believed():
    def log_prob(params, x):
        return -((x - params["mean"] - jax.lax.stop_gradient(params["mean"]) / 2) ** 2)

    flagged(jm.Status.NOT_CONVERGED, log_prob, {"mean": 0}, X, n_init=1)


def test_whole_numbers_neither_overflow_nor_stray_unseen():
    def shares(params, codes):
        return jnp.log(params["share"][codes])

    assert_allclose(
        jm.maximize(lambda p, x: p["a"] * (x * x), {"a": 1}, [10**10], fixed={"a": 1}).loglik, 1e20
    )
    with pytest.warns(jm.FitWarning) as caught:
        jm.maximize(shares, {"share": [0.5, 0.5]}, [0, 1, 2], fixed={"share": 0.5})
    assert "index 2 is out of bounds" in str(caught[0].message)


@pytest.mark.parametrize("value", [0.0, 3.7])
def test_equal_values_are_unbounded(value):
    fit = flagged(jm.Status.UNBOUNDED, normal, INIT, np.full(32, value), bounds=SD, n_init=2)
    assert not fit.converged and fit.loglik == np.inf


def test_a_peak_at_the_edge_of_the_support_has_not_converged():
    def uniform(params, x):
        return jnp.where(x < params["top"], -jnp.log(params["top"]), -jnp.inf)

    fit = flagged(jm.Status.NOT_CONVERGED, uniform, {"top": 20}, X, n_init=1)
    assert np.isnan(fit.stderr["top"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": np.where(np.arange(32) == 5, np.nan, X)}, "NaN at the start.* 5.*missing"),
        ({"log_prob": lambda p, x: jnp.sqrt(p["mean"]) * x}, "derivatives are NaN"),
        ({"log_prob": lambda p, x: normal(p, x[:, None] - x)}, r"shape \(32, 32\)"),
        ({"log_prob": lambda p, x: normal(p, x[1:])}, r"shape \(31,\).*\(32,\)"),
        ({"log_prob": lambda p, x: np.log(p["sd"])}, "pure JAX"),
        ({"log_prob": lambda p, x: p["scale"]}, "KeyError: 'scale'"),
        ({"log_prob": lambda p, x: (x, x)}, "not a tuple"),
        ({"log_prob": lambda p, x: normal(p, x).astype("float32")}, "float32"),
        ({"log_prob": total, "weights": X}, "weights= needs a value for each row"),
        ({"weights": X[1:]}, "32 rows"),
        ({"weights": -X}, "not negative"),
        ({"data": []}, "empty"),
        ({"init": [0, 1]}, "dict"),
        ({"init": {"mean": np.nan, "sd": 1}}, "finite"),
        ({"init": {"mean": 0, "sd": 0}}, "strictly inside"),
        ({"init": {"mean": np.zeros(10**6), "sd": 1}}, "limit is 200"),
        ({"init": {"mean": [0.5, 0.6]}, "bounds": {"mean": "simplex"}}, "sums to 1.1"),
        ({"bounds": {"sigma": (0, 1)}}, "names 'sigma'"),
        ({"bounds": {"sd": (2, 0)}}, "in order"),
        ({"fixed": {"sd": -1}}, "outside"),
        ({"fixed": {"sd": [1, 2]}}, "shape"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jm.maximize(**{"log_prob": normal, "init": INIT, "data": X, "bounds": SD} | changes)


def test_a_changed_closure_is_seen_and_an_equal_function_is_not_compiled_again(fit):
    offsets, setting = np.zeros(32), {"scale": 1.0}

    def shifted(params, x):
        return normal(params, setting["scale"] * x + offsets)

    for offset, scale in ((0, 1.0), (5, 1.0), (5, 1.001)):
        offsets[:], setting["scale"] = offset, scale
        found = jm.maximize(shifted, INIT, X, fixed=INIT)
        assert_allclose(found.loglik, stats.norm.logpdf(scale * X + offset).sum())
    with compilations() as names:
        jm.maximize(lambda params, x: normal(params, x), INIT, 2 * X, bounds=SD)
    assert names == []


def test_a_ragged_batch_shares_a_program_and_marks_bad_sets():
    good = [X[:n] for n in range(20, 32)]
    with compilations() as names, pytest.warns(jm.FitWarning, match="3 INVALID_DATA.*NaN"):
        fits = jm.maximize_many(normal, INIT, [[1, np.nan], [], ["a"], *good], bounds=SD)
    assert len(names) < len(good) and (fits.status[:3] == jm.Status.INVALID_DATA).all()
    assert_allclose(fits.params["sd"][3:], [x.std() for x in good])
    assert fits.n_obs[3:].tolist() == list(range(20, 32))
    assert re.search(r"\n  sd  .*\nstatus: 12 OK, 3 INVALID_DATA", fits.summary())


@pytest.mark.parametrize("log_prob", [total, lambda p, x: normal(p, x - x.mean())])
def test_padding_never_reaches_a_function_of_several_rows(log_prob):
    held, sets = {"mean": 1.0, "sd": 2.0}, [X, X[:9]]
    fits = jm.maximize_many(log_prob, INIT, iter(sets), bounds=SD, fixed=held)
    with jax.enable_x64(True):
        assert_allclose(fits.loglik, [jax.jit(log_prob)(held, x).sum() for x in sets])


def test_stacked_sets_with_their_own_weights():
    x, weights = np.stack([X, X**2]), 1 + np.arange(64).reshape(2, 32) % 3
    fits = jm.maximize_many(normal, INIT, x, weights=weights, bounds=SD)
    assert_allclose(fits.params["mean"], np.average(x, 1, weights))
    assert_allclose(fits[1].sandwich().stderr["mean"], fits.stderr["mean"][1])
    with pytest.raises(ValueError, match="KeyError"):
        jm.maximize_many(normal, {"mu": 0}, list(x))


def test_derivatives_in_data_weights_fixed_values_and_closures(x64):
    def answers(v):
        def log_prob(params, x):
            return normal(params, x) - v[3] * (params["mean"] - params["prior"]) ** 2

        x, weights = X + v[0] * X**2, 1 + v[1] * np.arange(32)
        options = {"bounds": SD, "weights": weights, "fixed": {"prior": v[2]}, "n_init": 2}
        fit = jm.maximize(log_prob, INIT | {"prior": 0}, x, **options)
        return fit.params["mean"] + 2 * fit.stderr["sd"] + fit.loglik / 50

    at = np.array([0.1, 0.2, 1.0, 0.02])
    value, gradient = jax.jit(jax.value_and_grad(answers))(at)
    assert_allclose(value, answers(at), rtol=1e-9)
    expected = [central_difference(answers, at, direction, 1e-6) for direction in np.eye(4)]
    assert_allclose(gradient, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:jaxmix is being traced in float32")
def test_vmap_in_float32_over_a_closed_over_value_alone():
    def fit(unit):
        return jm.maximize(lambda p, x: normal(p, unit * x), INIT, X, bounds=SD, n_init=1)

    units = np.array([1, 1e-5, 1e5, 1e8, np.nan])
    fits = jax.vmap(fit)(units)
    *usual, huge, missing = fits.status.tolist()
    assert usual == [jm.Status.OK] * 3 and missing == jm.Status.INVALID_DATA
    # At 1e8 the density's second derivative underflows in JAX 0.10. That is no unbounded spike.
    assert huge in (jm.Status.OK, jm.Status.NOT_CONVERGED)
    sound = np.asarray(fits.stderr_valid)
    assert_allclose(fits.params["mean"][sound], X.mean() * units[sound], rtol=1e-3)
    assert_allclose(fits.stderr["sd"][sound], X.std() * units[sound] / 8, rtol=1e-3)


def test_a_file_opens_without_the_function_and_checks_it(fit, tmp_path):
    fit.save(path := tmp_path / "fit.jaxmix")
    opened = jm.load(path)
    assert opened.summary() == fit.summary()
    np.testing.assert_equal(opened.confint(method="wald"), fit.confint(method="wald"))
    for needs_function in (opened.confint, opened.sandwich, opened.bootstrap):
        with pytest.raises(ValueError, match="log_prob="):
            needs_function()
    assert_allclose(jm.load(path, log_prob=normal).sandwich().cov, fit.sandwich().cov)
    with pytest.raises(ValueError, match="not the function that was fitted"):
        jm.load(path, log_prob=lambda params, x: normal(params, x + 1))


def test_a_pickle_keeps_a_named_function_and_leaves_out_a_lambda(fit):
    assert_allclose(pickle.loads(pickle.dumps(fit)).sandwich().cov, fit.sandwich().cov)
    opened = pickle.loads(pickle.dumps(fit.with_log_prob(lambda p, x: normal(p, x))))
    with pytest.raises(ValueError, match="with_log_prob"):
        opened.sandwich()
    assert_allclose(opened.with_log_prob(normal).sandwich().cov, fit.sandwich().cov)


def test_a_missing_level_is_not_taken_for_the_last():
    def log_prob(params, data):
        return -((data.lower - params["mean"][data.covariates["g"]]) ** 2)

    x, table = [0, 1, 10, 11, 0, 1.0], {"g": ["a", "a", "b", "b", None, None]}
    fit = jm.maximize(log_prob, {"mean": [0, 0]}, jm.Sample(x, covariates=table, dropna=True))
    assert fit.params["mean"] == pytest.approx([0.5, 10.5]) and fit.n_obs == 4
    with pytest.raises(ValueError, match="'g' value.*position 4 is missing"):
        jm.maximize(log_prob, {"mean": [0, 0]}, jm.Sample(x, covariates=table))
