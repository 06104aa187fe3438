"""Anderson's method in NumPy: nothing is compiled, and the derivatives are those of autodiff."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from anderson_reference import three_classes
from numpy.testing import assert_allclose

from jaxmix import FitWarning, anderson, datasets
from jaxmix._engine.newton import by_autodiff
from jaxmix._methods.anderson import likelihood, loops
from jaxmix._methods.anderson.algebra import log_softmax
from jaxmix._methods.anderson.lstar import LStar
from jaxmix._methods.anderson.surface import ProfileSurface

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")

# In a process of its own, since work that other tests have repeated often is compiled.
SMALL_FITS = """
import jax, numpy as np, jaxmix as jm

events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

def compilations():
    return sum(name.endswith("backend_compile_duration") for name in events)

labels = np.arange(200) % 4 - 1
classes = np.where(labels < 0, np.arange(200) % 3, labels)
x = np.random.default_rng(0).normal(2 * np.eye(3, 2)[classes])
for data in (jm.datasets.anderson_example(), (x, labels)):
    fit = jm.anderson.fit(*data)
    fit.summary(), fit.confint(), fit.confint(method="profile"), fit.test_proportions()
    fit.predict_proba(data[0]), jm.anderson.profile_loglik(fit.params, *data)
    jm.anderson.moments(*data).confint()
    jm.anderson.fit(*data, penalty="cv", quadratic="rank_one")
    assert compilations() == 0, compilations()
jax.jit(lambda x: x + 1)(1.0)
assert compilations() == 1
"""


def test_small_fits_of_any_size_compile_nothing():
    done = subprocess.run([sys.executable, "-c", SMALL_FITS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(params=["two classes", "rank one", "no compound"])
def problem(request, x64, monkeypatch):
    """A penalised profile with uneven weights, its space, and two points away from its peak."""
    x, labels = datasets.anderson_example() if request.param == "two classes" else three_classes()
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 3, len(x)) * ((labels >= 0) | (request.param != "no compound"))
    quadratic = "rank_one" if request.param == "rank one" else None
    fit = anderson.fit(x, labels, weights=weights, penalty=0.7, quadratic=quadratic)
    estimator, _, data = fit._problem("a test")
    profile = estimator.profile(estimator.prepare(data))
    profile = profile._replace(chart=profile.chart.about(10 + profile.chart.design.means))
    peak = profile.locate(fit.params)
    monkeypatch.setattr(loops, "_NUMPY_BLOCK", 70)  # two blocks for three classes
    return profile, estimator.space, peak + 0.1 * rng.normal(size=(2, peak.size))


def assert_derivatives(found, function, *arguments):
    plain = jax.jit(lambda x, *rest: by_autodiff(lambda x: function(x, *rest))(x))
    for i, row in enumerate(zip(*arguments, strict=True)):
        for ours, theirs in zip(found, plain(*row), strict=True):
            assert_allclose(ours[i], theirs, rtol=1e-10, atol=1e-10)


def test_the_derivatives_of_lstar(problem):
    profile, _, points = problem
    lstar, size = LStar(profile.chart, profile.penalty), points.shape[1]
    assert_derivatives(lstar.local(points), lstar.value, points)

    def with_free_shares(y):
        point, rows = lstar.point(y[:size]), lstar.chart.design.rows
        moved = point._replace(log_share=log_softmax(point.log_share + jnp.append(y[size:], 0)))
        return lstar.value(y[:size]) + likelihood.value(moved, rows) - likelihood.value(point, rows)

    at = np.append(points[0], np.zeros(len(profile.held) - 1))
    information = lstar.saddle(points[0], np.False_).information
    assert_allclose(information, -jax.jit(jax.hessian(with_free_shares))(at), 1e-10, 1e-10)


@pytest.mark.parametrize("first", [np.nan, 0.3])
def test_the_derivatives_of_the_profile(problem, first):
    profile, _, points = problem
    profile = profile._replace(held=np.append(first, profile.held[1:]))
    assert_derivatives(profile.local(points), profile.value, points)


def test_the_derivatives_of_each_parameter(problem):
    profile, space, points = problem
    surface, index = ProfileSurface(space, [profile], points[None]), np.arange(space.varies.size)
    x = points[index % 2]
    found = surface.link(x, 0 * index, index)
    assert_derivatives(
        found, lambda x, i: space.flatten(space.link(profile.params(x)))[i], x, index
    )
    assert_allclose(surface.slopes(x, 0 * index)[index, index], found.gradient, atol=1e-12)


@pytest.mark.parametrize("options", [{"penalty": "cv"}, {"quadratic": "rank_one", "penalty": 1}])
def test_numpy_and_jax_agree(x64, options):
    x, labels = three_classes()
    plain = anderson.fit(x, labels, **options)
    traced = jax.jit(lambda x: anderson.fit(x, labels, **options))(x)
    assert plain.status == traced.status and plain.penalty == traced.penalty
    for name in plain.params:
        assert_allclose(traced.params[name], plain.params[name], rtol=1e-6)
        assert_allclose(traced.stderr[name], plain.stderr[name], rtol=1e-6)


def test_a_batch_of_only_bad_sets_still_reports():
    x, labels = datasets.anderson_example()
    fits = anderson.fit_many([(0 * x, labels)] * 2)
    assert np.isnan(fits.confint()["weight"]).all() and np.isnan(fits.penalty).all()
    assert "INVALID_DATA" in fits[0].summary()


def test_sets_without_labels_do_not_outvote_one_that_has_them():
    x, labels = datasets.anderson_example()
    named = np.array(["a", "b", None], dtype=object)[labels]
    with pytest.warns(FitWarning, match="no row is labelled"):
        fits = anderson.fit_many([(x, [None] * len(x))] * 2 + [(x, named)], n_classes=2)
    assert fits.loglik[2] == pytest.approx(anderson.fit(x, labels).loglik)
