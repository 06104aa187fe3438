"""Where work runs: what is compiled, and that every route gives the same fit."""

import jax
import numpy as np
import pytest
from helpers import compilations
from scipy import stats

import jaxmix as jm
from jaxmix._engine import route
from jaxmix._engine.route import WORTH_COMPILING, Demand

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def two_normals(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n) + 5 * (rng.random(n) < 0.4)


def test_a_family_that_has_been_fitted_compiles_nothing_more():
    normal, x = jm.Normal(), two_normals(250)
    jm.fit(normal, x, 2)
    with compilations() as count:
        for n in (20, 90, 700, 3000):
            jm.fit(jm.Normal(), two_normals(n), 2)
        labels = np.where(np.arange(250) < 20, x > 2.5, -1)
        fit = jm.fit(normal, jm.Sample(x, weights=1 + np.arange(250) % 3, labels=labels), 2)
        jm.fit(normal, x, 3, shared="sd", seed=4)
        jm.fit(normal, x, 2, fixed={"mean": [0, None]}, penalty=1, n_init=7)
        jm.fit(normal, x, 4, init={"mean": [-1, 1, 4, 6]})
        jm.select(normal, x, 3).summary()
        jm.fit_many(normal, [x, x[:100], two_normals(600)], 2).confint()
        for method in ("auto", "wald", "profile", "bootstrap"):
            fit.confint(method=method)
        fit.bootstrap(50, parametric=True), fit.sandwich()
        fit.pdf([0, 1, 2]), fit.predict_proba(x), fit.draw(5), fit.band("pdf", 1, method="profile")
        jm.loglik(normal, fit.params, x)
    assert count == []


@pytest.mark.parametrize("family", [jm.Weibull(), jm.Poisson()], ids=repr)
def test_nor_do_lives_and_counts(family):
    rng = np.random.default_rng(1)

    def data(n):
        life = rng.weibull(2, n) * np.resize([1, 6], n)
        if family.discrete:
            return rng.poisson(np.resize([1, 9], n))
        return jm.Sample.censored(np.minimum(life, 7), life < 7)

    jm.fit(family, data(200), 2)
    with compilations() as count:
        fit = jm.fit(family, data(70), 1, **{"zero_inflated" if family.discrete else "cure": True})
        (
            fit.confint(method="profile"),
            fit.bootstrap(30, parametric=True),
            jm.fit(family, data(900), 3),
        )
    assert count == []


def test_the_route_follows_the_size_of_the_work_and_the_count_of_calls():
    small = WORTH_COMPILING / 1000
    assert Demand(1).route(small).device is None
    assert Demand(999).route(small).device is None
    assert Demand(1000).route(small).device is not None
    assert Demand(400, earlier_sets=800, earlier_calls=2).route(small).device is not None
    devices = [route.demand("a kind of work", 1).route(1).device for _ in range(150)]
    assert devices[:40] == [None] * 40 and None not in devices[40:]


def hard_sets(count, n):
    rng = np.random.default_rng(2)
    gap, sd = rng.uniform(0, 4, (count, 1)), np.exp(rng.uniform(-2, 0.5, (count, 1)))
    z = rng.normal(size=(count, n))
    return np.where(rng.random((count, n)) < rng.uniform(0.05, 0.6, (count, 1)), gap + sd * z, z)


@pytest.mark.parametrize("k, n", [(2, 300), (3, 100)])
def test_compiled_and_numpy_searches_agree_on_hard_data(k, n, monkeypatch):
    monkeypatch.setattr(route, "WORTH_COMPILING", np.inf)
    data = hard_sets(12, n)
    data[0] = 1e9 + np.append(data[0, :-10], 1e7 + data[0, -10:])
    plain = jm.fit_many(jm.Normal(), data, k)
    compiled = jm.fit_many(jm.Normal(), data, k, devices=jax.devices())
    np.testing.assert_allclose(compiled.loglik, plain.loglik, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(compiled.status, plain.status)
    np.testing.assert_allclose(compiled.stderr["sd"], plain.stderr["sd"], rtol=1e-4)


def test_a_small_batch_compiles_once_its_searches_prove_long(monkeypatch):
    rng, poisson = np.random.default_rng(0), jm.Poisson()
    counts = rng.poisson(rng.choice([0, 3, 14], (6, 200)))
    plain = jm.fit_many(poisson, counts, 3)
    monkeypatch.setattr(route, "WORTH_COMPILING", 2e5)  # more than the first starts take
    with compilations() as names:
        jm.fit_many(poisson, counts, 3, n_init=3)
        assert not names
        moved = jm.fit_many(poisson, counts, 3)
    assert any("refilling" in name for name in names)
    np.testing.assert_allclose(moved.loglik, plain.loglik, rtol=0, atol=1e-6)


def test_a_long_sample_by_either_route(monkeypatch):
    x = two_normals(20_000)
    plain = jm.fit(jm.Normal(), x, 2)
    monkeypatch.setattr(route, "WORTH_COMPILING", 3e5)
    compiled = jm.fit(jm.Normal(), x, 2)
    assert compiled.loglik == pytest.approx(jm.loglik(jm.Normal(), plain.params, x), abs=1e-7)
    np.testing.assert_allclose(compiled.cov, plain.cov, rtol=1e-5, atol=1e-12)


def test_well_separated_censored_lives_need_few_starts():
    rng = np.random.default_rng(3)
    life = rng.weibull(3, (40, 300)) * np.resize([1, 8], 300)
    end = np.where(np.arange(40)[:, None] < 20, 8.5, rng.uniform(2, 20, (40, 300)))
    data = jm.Sample.censored(np.minimum(life, end), life < end)
    assert np.median(jm.fit_many(jm.Weibull(), data, 2).n_starts) < 10


def test_a_subclass_that_changes_the_density_takes_no_short_cut_of_its_parent():
    class Logistic(jm.Normal):
        def log_prob(self, params, x):
            z = (x - params["mean"]) / params["sd"]
            return -z - 2 * jax.nn.softplus(-z) - jax.numpy.log(params["sd"])

    x = np.random.default_rng(4).logistic(size=100)
    [fit] = jm.fit_many(Logistic(), [x], 1, devices=jax.devices())
    found = [fit.params["mean"][0], fit.params["sd"][0]]
    np.testing.assert_allclose(found, stats.logistic.fit(x), atol=1e-6)


def test_a_long_sample_of_distinct_components_needs_few_starts():
    assert jm.fit(jm.Normal(), two_normals(300_000), 2).n_starts < 10
