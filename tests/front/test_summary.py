"""Summaries as text and HTML, and pickling."""

import io
import pickle
import sys
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import B, qn

import jaxmix as jm
from jaxmix._front.summary import Summary
from jaxmix._model.digits import with_error
from jaxmix._model.sample import replace

SPIKE = np.append(qn(40, 0, 1), [4] * 5)
CASES = {
    "good": lambda: jm.fit(jm.Normal(), B, 2),
    "failed": lambda: jm.fit(jm.Normal(), SPIKE, 2),
    "batch": lambda: jm.fit_many(jm.Normal(), [B, [3] * 20, B + 1], 2),
    "bad member": lambda: jm.fit_many(jm.Normal(), [B, [3] * 20], 2)[1],
    "bad batch": lambda: jm.fit_many(jm.Normal(), [[3] * 20, [np.nan]], 2),
}


@pytest.fixture(params=CASES)
def fit(request):
    with warnings.catch_warnings(action="ignore", category=jm.FitWarning):
        return CASES[request.param]()


def test_trouble_comes_first(fit):
    text, html = fit.summary(), "".join(ElementTree.fromstring(fit._repr_html_()).itertext())
    assert repr(fit) == str(fit) == text
    if worst := jm.Status(np.max(fit.status)):
        assert text.startswith(f"! {worst.name}") and html.startswith(f"{worst.name}: ")
    else:
        assert text.startswith("2-component") and "!" not in text
    assert len(text.splitlines()) < 15 and max(map(len, text.splitlines())) <= 88


def test_results_pickle(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert type(copy) is type(fit) and copy.summary() == fit.summary()
    np.testing.assert_equal((copy.params, copy.cov, copy.status), (fit.params, fit.cov, fit.status))
    assert not np.asarray(copy.cov).flags.writeable


def test_a_summary_shows_the_estimates():
    fit = CASES["good"]()
    row = fit.summary().splitlines()[3].replace("±", "").split()
    expected = [part[n][1] for n in ("weight", "mean", "sd") for part in (fit.params, fit.stderr)]
    np.testing.assert_allclose(np.array(row[1:], float), expected, atol=0.005)


def test_user_text_is_escaped():
    name = '<img src=x onerror="a()">&\x1b[2J\n'
    fit = jm.fit(jm.Normal(), replace(jm.Sample(B), name=name), 2)
    assert "\x1b" not in fit.summary() and "<img" in fit.summary().splitlines()[0]
    text = "<b>&"
    html = ElementTree.fromstring(Summary(text, [text], [[text], [text]], [text]).html())
    assert "".join(html.itertext()) == text * 5 and "<img" not in fit._repr_html_()


@pytest.mark.parametrize(
    ("encoding", "sign"), [("ascii", "+/-"), ("koi8-r", "+/-"), ("cp437", "±")]
)
def test_any_console_can_print_a_summary(monkeypatch, encoding, sign):
    fit = jm.fit(jm.Normal(), replace(jm.Sample(B), name="長さ"), 2)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(fit, flush=True)
    lines = sys.stdout.buffer.getvalue().decode(encoding).splitlines()
    assert lines[2].count(sign) == 3 and len(set(map(len, lines[1:4]))) == 1


def test_wide_characters_stay_aligned():
    lines = Summary("", [], [["長さ", "1"], ["size", "2"]], []).text().splitlines()
    assert lines[1:] == ["  長さ   1", "  size   2"]


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (12345.6, 234.5, "12346 ± 234"),
        (1.5e-9, 2e-11, "1.500e-09 ± 2.0e-11"),
        (0.5, 0.0, "0.5 (fixed)"),
        (0.5, np.nan, "0.5 ± n/a"),
        (np.inf, np.nan, "inf ± n/a"),
    ],
)
def test_digits_follow_the_error(value, stderr, text):
    assert with_error(value, stderr) == text
