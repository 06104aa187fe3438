"""A family's settings decide its program, and a fit keeps the ones that it was made with."""

import dataclasses
import functools
import pickle
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import qn
from scipy import stats

import jaxmix as jm
from jaxmix._model.families.settings import sealed

X = qn(20, 3, 1)
AT_THREE = {"weight": [1.0], "mean": [3.0]}


class KnownSpread(jm.Family):
    constraints = {"mean": (-np.inf, np.inf)}

    def log_prob(self, params, x):
        return jax.scipy.stats.norm.logpdf(x, params["mean"], self.spread())

    def start(self, mean, variance):
        return {"mean": mean}

    def spread(self):
        return self.sd


class Plain(KnownSpread):
    def __init__(self, sd):
        self.sd, self.library, self.lock = sd, jnp, threading.Lock()


class Slotted(KnownSpread):
    __slots__ = ("sd",)

    def __init__(self, sd):
        self.sd = sd


@dataclasses.dataclass
class Record(KnownSpread):
    sd: float = dataclasses.field(compare=False)


class Buried(KnownSpread):
    def __init__(self, sd):
        self.tables = {"all": [np.full(5000, sd)]}

    sd = property(
        lambda self: self.tables["all"][0][2500],
        lambda self, sd: self.tables["all"][0].put(2500, sd),
    )


class Enclosed(KnownSpread):
    def __init__(self, sd):
        self.sd, self.spread = sd, lambda: self.sd


class InTheClass(KnownSpread):
    def __init__(self, sd):
        InTheClass.value = sd

    sd = property(lambda self: self.value, __init__)


@pytest.mark.parametrize("kind", [Plain, Slotted, Record, Buried, Enclosed, InTheClass])
def test_a_changed_setting_is_used_and_leaves_copies_alone(kind):
    family = kind(1.0)
    before = sealed(family)
    for sd in (1.0, 2.0):
        family.sd = sd
        assert jm.loglik(family, AT_THREE, X) == pytest.approx(stats.norm.logpdf(X, 3, sd).sum())
    assert before.spread() == 1 and sealed(before) == before
    assert sealed(family) == sealed(family) != before


def test_an_earlier_fit_keeps_its_family():
    family = Record(1.0)
    first = jm.fit(family, X, 1)
    family.sd = first.family.sd = 2.0
    second = jm.fit(family, X, 1)
    for fit, sd in ((first, 1), (pickle.loads(pickle.dumps(first)), 1), (second, 2)):
        assert fit.stderr["mean"] == pytest.approx(sd / np.sqrt(20))
        assert fit.pdf(2.0) == pytest.approx(stats.norm.pdf(2, 3, sd))
        assert f"Record(sd={sd}.0)" in fit.summary()
    assert Record(1.0) == Record(2.0)  # the user's own comparison stands


def test_the_support_follows_the_number_of_trials():
    family = jm.Binomial(10)
    positive, counts = jm.ZeroTruncated(family), [3, 9, 15]
    family.n = 20
    assert family == jm.Binomial(20)
    expected = stats.binom.logpmf(counts, 20, 0.1) - stats.binom.logsf(0, 20, 0.1)
    found = jm.loglik(positive, {"weight": [1.0], "prob": [0.1]}, counts)
    assert found == pytest.approx(expected.sum())


def test_a_sealed_family_shows_only_its_own_settings():
    assert repr(sealed(Slotted(2.0))) == "Slotted(sd=2.0)"
    assert repr(sealed(jm.Normal())) == "Normal()"


@pytest.mark.parametrize("wrap", ["{}", "jax.jit({})", "functools.partial({})"])
def test_functions_from_a_script_are_compared_by_value(wrap):
    cloudpickle = pytest.importorskip("cloudpickle")

    def received(sd):
        script = {"__name__": "__main__", "jax": jax, "functools": functools, "SD": sd}
        exec(f"def spread(): return SD\nfunction = {wrap.format('spread')}", script)
        return pickle.loads(cloudpickle.dumps(sealed(Slotted(script["function"]))))

    assert received(1.0) == received(1.0) != received(2.0)


def test_a_decorated_function_of_a_script_still_pickles(monkeypatch):
    def spread():
        return monkeypatch  # a closure, as a decorator makes

    spread.__module__, spread.__qualname__ = "__main__", "spread"
    monkeypatch.setattr("__main__.spread", spread, raising=False)
    assert pickle.loads(pickle.dumps(sealed(Slotted(spread)))).sd is spread
