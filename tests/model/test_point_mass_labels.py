"""The labels "cured" and "zero" name the point mass."""

import itertools

import jax
import numpy as np
import pytest
from helpers import qe
from scipy import optimize, stats

import jaxmix as jm
from jaxmix._engine.route import host

EXPONENTIAL, POISSON = jm.Exponential(), jm.Poisson()
FAILURES = qe(20, 1)
TIME, FAILED = np.append(FAILURES, [50.0] * 20), np.arange(40) < 20


def life_test(*names):
    """Labels for the failures and for half the survivors, who outlast any failing unit."""
    unknown = -1 if isinstance(names[1], int) else None
    return jm.Sample.censored(TIME, FAILED, labels=[names[0]] * 20 + [names[1], unknown] * 10)


def assert_half_cured(fit):
    assert fit.status == jm.Status.OK
    assert fit.params["weight"] == pytest.approx([0.5, 0.5])
    assert fit.params["mean"] == pytest.approx(FAILURES.mean())


@pytest.mark.parametrize(
    "names", [(None, "cured"), ("a", "cured"), ("wear", "Cured"), (0, "cured"), (0, 1)]
)
def test_the_cured_share(names):
    sample = life_test(*names)
    fit = jm.fit(EXPONENTIAL, sample, 1, cure=True)
    assert_half_cured(fit)
    expected = 40 * np.log(0.5) + stats.expon.logpdf(FAILURES, scale=FAILURES.mean()).sum()
    assert fit.loglik == pytest.approx(expected)
    assert jm.loglik(EXPONENTIAL, fit.params, sample) == pytest.approx(expected)
    assert fit._row_names() == [names[0] or "0", "cured"]
    early = jm.Sample.censored([1, 1], [0, 0], labels=["cured", None])
    alive = np.exp(-1 / FAILURES.mean())
    np.testing.assert_allclose(fit.predict_proba(early)[:, 1], [1, 1 / (1 + alive)], 1e-6)


def test_batches_and_groups():
    samples = [life_test("wear", "cured"), life_test(None, "cured"), life_test("wear", None)]
    labels = [["wear"] * 20 + ["cured", None] * 10] * 2
    stacked = jm.Sample.censored(TIME, FAILED, labels=labels)
    for datasets in (samples, iter(samples), stacked):
        fits = jm.fit_many(EXPONENTIAL, datasets, 1, cure=True)
        for fit in fits:
            assert_half_cured(fit)
    table = {"t": [*TIME] * 2, "e": [*FAILED] * 2, "l": sum(labels, []), "g": [1] * 40 + [2] * 40}
    options = {"by": "g", "column": "t", "event": "e", "labels": "l", "cure": True}
    tidy = jm.fit_groups(EXPONENTIAL, table, 1, **options)
    assert list(tidy["component"]) == ["wear", "cured"] * 2
    assert tidy["weight"] == pytest.approx([0.5] * 4)
    table["l"][41] = "cured"
    with pytest.raises(ValueError, match="position 41 .*known to have failed"):
        jm.fit_groups(EXPONENTIAL, table, 1, **options)


def test_traced_labels(x64):
    params = {"weight": np.array([0.3, 0.7]), "mean": np.array([40.0])}
    law = stats.expon(scale=40)
    expected = np.log([*0.3 * law.pdf(FAILURES), *[0.7, 0.7 + 0.3 * law.sf(50)] * 10]).sum()
    loglik = jax.jit(lambda sample: jm.loglik(EXPONENTIAL, params, sample))
    assert loglik(life_test("wear", "cured")) == pytest.approx(expected)
    assert np.isnan(loglik(life_test("cured", "wear")))


def test_known_structural_zeros():
    counts, weights = np.array([0, 0, 1, 2, 3, 4]), np.array([15, 30, 20, 22, 12, 6])
    sample = jm.Sample(counts, weights=weights, labels=["zero"] + [None] * 5)

    def cost(p):
        chances = (1 - p[0]) * stats.poisson.pmf(counts, p[1]) * (np.arange(6) > 0)
        return -weights @ np.log(chances + p[0] * (counts == 0))

    best = optimize.minimize(cost, [0.3, 2], bounds=[(0.01, 0.99), (0.1, 9)], tol=1e-14)
    fit = jm.fit(POISSON, sample, 1, zero_inflated=True)
    assert [fit.params["weight"][1], *fit.params["rate"]] == pytest.approx(best.x, 1e-5)


@pytest.mark.parametrize(
    ("family", "sample", "message"),
    [
        (EXPONENTIAL, life_test("cured", None), "position 0 .*known to have failed"),
        (EXPONENTIAL, life_test(1, 1), "position 0 .*known to have failed"),
        (EXPONENTIAL, life_test(0, 2), "label 2"),
        (EXPONENTIAL, life_test("wear", "zero"), "name 2 components"),
        (POISSON, jm.Sample([0, 1, 2], labels=[None, "zero", None]), "position 1 .*count of 0"),
        (POISSON, jm.Sample.intervals([-1, 0], [0, 4], labels=["zero"] * 2), "position 1"),
    ],
)
def test_rows_that_the_point_mass_cannot_give(family, sample, message):
    option = {"zero_inflated" if family.discrete else "cure": True}
    with pytest.raises(ValueError, match=message):
        jm.fit(family, sample, 1, **option)
    with pytest.warns(jm.FitWarning, match=message):
        assert jm.fit_many(family, [sample], 1, **option).status == jm.Status.INVALID_DATA


def test_a_number_means_one_thing_while_k_varies():
    with pytest.raises(ValueError, match="label 1"):
        jm.lr_test(EXPONENTIAL, life_test(0, 1), 1, cure=True)
    assert_half_cured(jm.select(EXPONENTIAL, life_test(None, "cured"), 1, cure=True).best)


def test_new_samples_name_the_cured_as_often():
    fit = jm.fit(EXPONENTIAL, life_test(None, "cured"), 1, cure=True)
    estimator, estimate, data = fit._problem("this test")
    with host():
        draws = list(
            itertools.islice(estimator.simulate(estimate, data, np.random.default_rng(0)), 200)
        )
    labels, upper = (np.array([getattr(d, name) for d in draws]) for name in ("labels", "upper"))
    assert (labels[upper < np.inf] == -1).all()
    assert (labels[upper == np.inf] == 1).mean() == pytest.approx(0.5, abs=0.03)
    spread = fit.bootstrap(200, parametric=True).stderr["weight"]
    assert spread == pytest.approx(np.sqrt(0.25 / 40), 0.15)
