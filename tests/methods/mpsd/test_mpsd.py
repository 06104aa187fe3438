"""The split, against brute force over all assignments and against the reference values."""

import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

import jaxmix as jm
from jaxmix import mpsd

X = np.array([0, 1, 1, 2, 2, 3, 7, 8, 9, 11, 12, 15])
POISSON = jm.Poisson()
flags_expected = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")

# The geometric distribution by its success probability, so that g falls.
GEOMETRIC = jm.PowerSeries(jnp.zeros_like, lambda p: jnp.log(1 - p), lambda p: -jnp.log(p), (0, 1))
# The decapitated Poisson as a user might write it: f cancels near zero and overflows far out.
NAIVE = jm.PowerSeries(
    lambda x: -gammaln(x + 1),
    jnp.log,
    lambda t: jnp.log(jnp.exp(t) - 1),
    (0, np.inf),
    support=(1, np.inf),
)


def maximised(logpmf, low, high):
    """A group's highest log-likelihood, by numerical search."""

    def best(x):
        if (x == 1).all():  # only for families that start at 1
            return 0.0
        options = {"bounds": (low, high), "method": "bounded", "options": {"xatol": 1e-11}}
        return -optimize.minimize_scalar(lambda t: -logpmf(x, t).sum(), **options).fun

    return best


def poisson_group(x):
    return stats.poisson.logpmf(x, x.mean()).sum()


def generalized_poisson_group(x, lambda2=0.2):
    rate = x.mean() / (1 + lambda2 * x.mean()) * (1 + lambda2 * x)
    return (stats.poisson.logpmf(x, rate) - np.log1p(lambda2 * x)).sum()


truncated_group = maximised(lambda x, t: stats.poisson.logpmf(x, t) - np.log(-np.expm1(-t)), 0, 30)
GROUPS = {
    POISSON: poisson_group,
    jm.GeneralizedPoisson(1, 0.2): generalized_poisson_group,
    jm.Binomial(12): lambda x: stats.binom.logpmf(x, 12, x.mean() / 12).sum(),
    jm.NegativeBinomial(3): lambda x: stats.nbinom.logpmf(x, 3, 3 / (3 + x.mean())).sum(),
    GEOMETRIC: lambda x: stats.nbinom.logpmf(x, 1, 1 / (1 + x.mean())).sum(),
    jm.LogSeries(): maximised(lambda x, t: x * np.log(t) - np.log(-x * np.log1p(-t)), 0, 1),
    jm.ZeroTruncated(POISSON): truncated_group,
    NAIVE: truncated_group,
}


def brute_force(group, x, k):
    """The highest log-likelihood over all assignments that leave no population empty."""
    known = {}

    def value(members):
        key = tuple(sorted(members))
        if key not in known:
            known[key] = group(members)
        return known[key]

    labellings = (np.array((0, *rest)) for rest in itertools.product(range(k), repeat=x.size - 1))
    return max(
        sum(value(x[labels == j]) for j in range(k))
        for labels in labellings
        if len(set(labels)) == k
    )


def test_reference_poisson():
    split = mpsd.split(POISSON, X)
    assert split.status == jm.Status.OK
    assert split.params["rate"] == pytest.approx([1.5, 10.333333])
    assert split.params["weight"] == pytest.approx([0.5, 0.5])
    assert split.stderr["rate"] == pytest.approx(np.sqrt(split.means / 6))
    assert split.loglik == pytest.approx(-23.056009)
    assert split.threshold == pytest.approx(4.577071)
    assert split.sizes.tolist() == [6, 6]
    assert split.overlap == pytest.approx(stats.poisson.cdf(4, 31 / 3), rel=1e-8)
    assert split.candidates.tolist() == np.unique(X)[:-1].tolist()
    expected = [poisson_group(X[c >= X]) + poisson_group(X[c < X]) for c in split.candidates]
    assert split.profile == pytest.approx(expected, abs=1e-10)
    assert "threshold 4.577071" in split.summary()


def test_reference_generalized_poisson():
    with pytest.warns(jm.FitWarning, match="OVERLAP"):
        split = mpsd.split(jm.GeneralizedPoisson(1, 0.2), X)
    assert split.params["theta"] == pytest.approx([1.153846, 3.369565])
    assert split.loglik == pytest.approx(-28.601483)


@flags_expected
@pytest.mark.parametrize("family", GROUPS, ids=repr)
def test_equals_brute_force(family):
    rng = np.random.default_rng(1)
    for rates in [(1, 8), (3, 3), (0.1, 6), (5, 14)]:
        x = rng.poisson(rng.choice(rates, 8)).clip(family.support[0], 12).astype(int)
        split = mpsd.split(family, x)
        assert split.loglik == pytest.approx(brute_force(GROUPS[family], x, 2), abs=1e-8)
        assert split.profile.max() == split.loglik
        assert (split.labels == (x > split.threshold)).all()
        assert split.means == pytest.approx([x[split.labels == j].mean() for j in range(2)])


@flags_expected
def test_a_falling_g_orders_by_mean():
    split = mpsd.split(GEOMETRIC, X)
    assert split.means[0] < split.means[1]
    assert split.params["theta"] == pytest.approx(1 / (1 + split.means))


@flags_expected
def test_a_restricted_range_pins_the_parameter():
    family = jm.PowerSeries(lambda x: -gammaln(x + 1), jnp.log, lambda t: t, (1, 6))
    x = np.array([0, 0, 0, 0, 7, 9, 12])
    split = mpsd.split(family, x)
    best = brute_force(lambda x: stats.poisson.logpmf(x, x.mean().clip(1, 6)).sum(), x, 2)
    assert split.status == jm.Status.BOUNDARY
    assert split.loglik == pytest.approx(best)


@flags_expected
def test_three_populations_equal_brute_force():
    rng = np.random.default_rng(2)
    for _ in range(6):
        x = rng.poisson(rng.choice([0.5, 6, 20], 7))
        assert mpsd.split(POISSON, x, 3).loglik == pytest.approx(brute_force(poisson_group, x, 3))


@flags_expected
def test_many_populations_equal_a_plain_dynamic_programme():
    rng = np.random.default_rng(3)
    for distinct in (33, 70, 127, 128):
        x = np.sort(rng.choice(600, distinct, replace=False))
        counts = rng.integers(1, 9, distinct)
        size, total = (np.cumsum([0, *a]) for a in (counts, counts * x))
        size, total = size - size[:, None], total - total[:, None]
        runs = np.where(size > 0, special.xlogy(total, total / size.clip(1)) - total, -np.inf)
        best = runs[0]
        for _ in range(5):
            best = (best[:, None] + runs).max(0)
        split = mpsd.split(POISSON, jm.Sample(x, weights=counts), 6)
        assert split.loglik == pytest.approx(best[-1] - counts @ special.gammaln(x + 1), abs=1e-7)
        assert (np.searchsorted(split.threshold, x) == split.labels).all()


@flags_expected
def test_one_population():
    split = mpsd.split(POISSON, X, 1)
    assert split.loglik == pytest.approx(poisson_group(X))
    assert not split.labels.any()
    assert "threshold none" in split.summary()


def test_the_limit_on_distinct_values():
    with pytest.raises(ValueError, match="50001 distinct values, beyond the limit of 50000"):
        mpsd.split(POISSON, np.arange(50_001), 3)


@flags_expected
def test_known_sizes_cut_ties_by_seed():
    x = np.array([9, 4, 4, 0, 4, 4, 1, 12])
    splits = [mpsd.split(POISSON, x, sizes=(4, 4), seed=seed) for seed in range(40)]
    subsets = (np.isin(range(8), rows) for rows in itertools.combinations(range(8), 4))
    best = max(poisson_group(x[rows]) + poisson_group(x[~rows]) for rows in subsets)
    for split in splits:
        assert split.loglik == pytest.approx(best)
        assert sorted(x[split.labels == 0]) == [0, 1, 4, 4]
    assert len({tuple(split.labels) for split in splits}) == 6
    assert (mpsd.split(POISSON, x, sizes=(4, 4), seed=7).labels == splits[7].labels).all()
    assert splits[0].stderr["weight"].tolist() == [0, 0]
    weighted = mpsd.split(
        POISSON, jm.Sample([0, 1, 4, 9, 12], weights=[1, 1, 4, 1, 1]), sizes=(4, 4)
    )
    assert weighted.loglik == pytest.approx(best)
    assert mpsd.split(POISSON, [0, 0, 0, 0, 0, 0, 0, 5], sizes=(3, 5)).status == jm.Status.BOUNDARY


def test_size_moments_reference():
    with pytest.raises(ValueError, match="equal parameters"):
        mpsd.size_moments(POISSON, {"rate": [3, 3]}, [6, 6])
    mean, variance = mpsd.size_moments(POISSON, {"rate": [31 / 3, 1.5]}, [6, 6])
    assert mean == pytest.approx([5.970206, 6.029794])
    assert variance == pytest.approx([0.247310] * 2, abs=1e-6)
    assert mpsd.size_moments(POISSON, {"rate": [0, 7]}, [20, 3]).mean[1] == pytest.approx(
        3 * stats.poisson.sf(0, 7)
    )


@pytest.mark.parametrize(
    ("family", "law", "params", "sizes"),
    [
        (POISSON, stats.poisson, {"rate": [9, 2, 5]}, [20, 30, 10]),
        (jm.Binomial(6), lambda p: stats.binom(6, p), {"prob": [0.3, 0.7]}, [25, 10]),  # b = 3
    ],
)
def test_size_moments_against_simulation(family, law, params, sizes):
    rng, [theta] = np.random.default_rng(4), params.values()
    x = law(np.repeat(theta, sizes)).rvs((8000, sum(sizes)), random_state=rng)
    terms = law(np.array(theta)).logpmf(np.arange(x.max() + 1)[:, None])[x]
    labels = (terms + 1e-9 * rng.random(terms.shape)).argmax(-1)
    counts = (labels[..., None] == np.arange(len(sizes))).sum(1)
    mean, variance = mpsd.size_moments(family, params, sizes)
    assert (abs(counts.mean(0) - mean) < 4 * np.sqrt(variance / 8000)).all()
    assert counts.var(0) == pytest.approx(variance, rel=4 * np.sqrt(2 / 8000))


@pytest.mark.parametrize(("rates", "limit"), [((2, 5), (1.76, 5.72)), ((3, 3), (1.41, 4.17))])
def test_overlap_is_flagged(rates, limit):
    x = np.arange(30)
    weights = 1e4 * sum(stats.poisson.pmf(x, rate) for rate in rates)
    with pytest.warns(jm.FitWarning, match="init=split"):
        split = mpsd.split(POISSON, jm.Sample(x, weights=weights))
    assert split.status == jm.Status.OVERLAP
    assert split.converged and not split.stderr_valid
    assert split.means == pytest.approx(limit, abs=0.005)


@flags_expected
def test_overlap_of_wide_and_skewed_populations():
    x = [1e12, 1e12 + 2e6, 1e12 + 4e6, 1e12 + 6e6]
    split = mpsd.split(POISSON, x)
    assert split.overlap == pytest.approx(stats.norm.cdf(-2), rel=0.03)
    split = mpsd.split(jm.LogSeries(), [1, 1, 2, 3, 900, 4000, 9000, 20000])
    exact = stats.logser.cdf(np.floor(split.threshold), split.params["theta"][1])
    assert split.overlap == pytest.approx(exact, rel=0.03)
    split = mpsd.split(jm.LogSeries(), [1, 1, 2, 3, 2e8, 5e8, 1e9, 4e9])
    exact = stats.logser.pmf(np.arange(1, split.threshold), split.params["theta"][1]).sum()
    assert split.overlap == pytest.approx(exact, rel=0.03)


def test_a_split_starts_the_full_fit():
    x = np.arange(30)
    weights = 500 * (stats.poisson.pmf(x, 2) + stats.poisson.pmf(x, 5))
    with pytest.warns(jm.FitWarning, match="OVERLAP"):
        split = mpsd.split(POISSON, jm.Sample(x, weights=weights))
    fit = jm.fit(POISSON, jm.Sample(x, weights=weights), 2, init=split)
    assert fit.params["rate"] == pytest.approx([2, 5])
    with pytest.warns(jm.FitWarning, match="BOUNDARY"):
        split = mpsd.split(POISSON, [0] * 30 + [3, 4, 4, 5, 6, 7])
    fit = jm.fit(POISSON, jm.Sample(x, weights=weights), 2, init=split)
    assert fit.params["rate"] == pytest.approx([2, 5])


@pytest.mark.parametrize("family", [POISSON, jm.ZeroTruncated(POISSON), NAIVE], ids=repr)
def test_a_group_at_the_end_of_the_support(family):
    with pytest.warns(jm.FitWarning, match="BOUNDARY"):
        split = mpsd.split(family, [family.support[0]] * 20 + [6, 7, 9])
    [name] = family.constraints
    assert split.loglik == pytest.approx(GROUPS[family](np.array([6, 7, 9])), abs=1e-9)
    assert split.params[name][0] == pytest.approx(0, abs=1e-13)
    assert np.isnan(split.stderr[name]).tolist() == [True, False]


@flags_expected
def test_binomial_groups_at_both_ends():
    split = mpsd.split(jm.Binomial(12), [0, 0, 12, 12, 12])
    assert split.params["prob"].tolist() == [0, 1]
    assert split.loglik == 0
    assert 0 < split.threshold < 12


def test_weights_are_repeats_and_order_is_irrelevant():
    values, weights = [0, 1, 2, 8, 9, 999], [5, 9, 4, 2, 3, 0]
    repeated = np.random.default_rng(5).permutation(np.repeat(values, weights))
    one, other = (mpsd.split(POISSON, d) for d in (jm.Sample(values, weights=weights), repeated))
    assert (one.loglik, one.cov.tolist()) == (other.loglik, other.cov.tolist())
    assert one.labels.tolist() == [0, 0, 0, 1, 1, 1]
    assert (other.labels == (repeated > 2)).all()


@pytest.mark.parametrize("centre", [1e7, 2**31 + 1, 1e15])
def test_huge_counts(centre):
    mp = pytest.importorskip("mpmath")
    offsets = np.array([-1.1, -0.2, 0.4, 1, 7.9, 9, 9.3, 10.5])
    x = np.round(centre + offsets * centre**0.5)

    def group(x):
        mean = mp.mpf(int(x.sum())) / x.size
        return sum(int(c) * mp.log(mean) - mean - mp.loggamma(int(c) + 1) for c in x)

    with mp.workdps(50):
        expected = [float(group(x[:i]) + group(x[i:])) for i in range(1, 8)]
    split = mpsd.split(POISSON, x)
    assert split.sizes.tolist() == [4, 4]
    assert split.loglik == pytest.approx(expected[3], abs=1e-6)
    assert split.profile == pytest.approx(expected, abs=1e-5)
    assert split.threshold == pytest.approx(x.mean(), abs=0.01 * centre**0.5)


def test_one_huge_count():
    x = np.array([0, 1, 1, 2, 2, 3, 8, 9, 10, 5000])
    assert mpsd.split(POISSON, x).loglik == pytest.approx(brute_force(poisson_group, x, 2))


@pytest.mark.parametrize(
    ("family", "data", "options", "message"),
    [
        (POISSON, [1, 2, -3, 9], {}, "value -3 at position 2 is outside the support"),
        (POISSON, [1, 2.5, 3, 9], {}, "value 2.5 at position 1 is not a whole number"),
        (POISSON, [1, 2, np.nan, 9], {}, "at position 2 is missing"),
        (POISSON, [1, 2, np.inf, 9], {}, "at position 2 is not finite"),
        (POISSON, [1, "two", 3], {}, "'two' at position 1"),
        (POISSON, [], {}, "empty"),
        (POISSON, [3] * 20, {}, "constant"),
        (POISSON, [1, 9], {}, "2 observations are too few"),
        (jm.ZeroTruncated(POISSON), [1, 0, 9], {}, "value 0 at position 1"),
        (POISSON, X, {"sizes": (5, 5)}, "must sum to the number of observations, 12"),
        (POISSON, X, {"sizes": (12, 0)}, "size 0 at position 1"),
        (POISSON, X, {"sizes": (4, 4, 4)}, "each of the 2 components"),
        (POISSON, X, {"n_components": 51}, "limit of 50"),
        (POISSON, jm.Sample(X, truncation=(-1, 20)), {}, "exact counts"),
        (POISSON, jm.Sample.grouped([-1, 2, 5, 9], [3, 4, 5]), {}, "exact counts"),
        (jm.Normal(), X, {}, "not a modified power series"),
        (jm.ZeroTruncated(jm.NeymanA()), X + 1, {}, "not a modified power series"),
        (jm.NegativeBinomial(), X, {}, "value for size"),
    ],
)
def test_bad_input(family, data, options, message):
    with pytest.raises(ValueError, match=message):
        mpsd.split(family, data, **options)


def test_classification_loglik():
    params = {"rate": [2.0, 9.0]}
    terms = stats.poisson.logpmf(X[:, None], params["rate"])
    assert mpsd.loglik(POISSON, params, X) == pytest.approx(terms.max(1).sum())
    labels = np.arange(12) % 2
    labelled = mpsd.loglik(POISSON, params, jm.Sample(X, labels=labels))
    assert labelled == pytest.approx(terms[range(12), labels].sum())
    assert mpsd.loglik(POISSON, {"rate": [0, 0]}, X) == -np.inf
    split = mpsd.split(POISSON, X)
    assert mpsd.loglik(POISSON, split.params, X) == pytest.approx(split.loglik)


def test_a_batch_equals_its_single_splits():
    datasets = [
        X,
        [3] * 12,
        [1, np.nan, 9],
        [*X[::-1], 20],
        np.repeat([2, 30], 60) + np.arange(120) % 3,
    ]
    with pytest.warns(jm.FitWarning, match="2 INVALID_DATA"):
        splits = mpsd.split_many(POISSON, datasets)
    assert splits.converged.tolist() == [True, False, False, True, True]
    assert (splits.labels[1:3] == -1).all()
    for i in (0, 3, 4):
        single = mpsd.split(POISSON, datasets[i])
        assert splits.threshold[i] == single.threshold
        assert splits[i].profile.tolist() == single.profile.tolist()
        assert splits.labels[i, : len(datasets[i])].tolist() == single.labels.tolist()
    with pytest.warns(jm.FitWarning, match="1 INVALID_DATA"):
        rows = mpsd.split_many(POISSON, np.array([X, np.where(X == 7, np.nan, X)]))
    assert rows.loglik[0] == splits.loglik[0]
    assert "INVALID_DATA" in rows[1].summary()


def test_pickle():
    split = pickle.loads(pickle.dumps(mpsd.split(POISSON, X[::-1])))
    assert split.labels.tolist() == [1] * 6 + [0] * 6


def test_profile_intervals_given_the_split():
    with pytest.warns(jm.FitWarning, match="BOUNDARY"):
        split = mpsd.split(POISSON, [0] * 20 + [6, 7, 9])
    limits, fall = split.confint(method="profile"), stats.chi2.ppf(0.95, 1) / 2
    assert limits["rate"][0] == pytest.approx([0, fall / 20], rel=1e-3)
    heights = stats.poisson.logpmf([[6], [7], [9]], limits["rate"][1]).sum(0)
    assert split.loglik - heights == pytest.approx([fall, fall], rel=1e-3)
    heights = stats.binom.logpmf(20, 23, limits["weight"][0])
    assert stats.binom.logpmf(20, 23, 20 / 23) - heights == pytest.approx([fall, fall], rel=1e-3)


@pytest.mark.parametrize("sizes", [None, (120, 80)])
@pytest.mark.parametrize("parametric", [False, True])
def test_bootstrap_agrees_with_the_errors_of_distant_populations(sizes, parametric):
    x = np.append(
        *(stats.poisson.ppf((np.arange(n) + 0.5) / n, m) for n, m in [(120, 1), (80, 18)])
    )
    split = mpsd.split(POISSON, x, sizes=sizes)
    errors = split.bootstrap(400, parametric=parametric).stderr
    for name, error in split.stderr.items():
        assert errors[name] == pytest.approx(error, rel=4 / np.sqrt(2 * 400), abs=1e-12)


def test_plot():
    figure = pytest.importorskip("matplotlib.figure")
    split = mpsd.split(POISSON, X)
    ax = split.plot(figure.Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx(split.profile)
    assert ax.lines[1].get_xdata() == pytest.approx([5])
    assert len(ax.patches) == np.unique(X).size
