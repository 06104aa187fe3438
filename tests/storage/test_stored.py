"""Saving, loading and pickling; and results stored in each released format still open, whole."""

import datetime
import importlib
import json
import pickle
import pickletools
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import B
from stored.results import answers

import jaxmix as jm
from jaxmix._storage import format1, names

FOLDER = Path(__file__).parents[1] / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


class KnownSd(jm.Family):
    constraints = {"mean": (-np.inf, np.inf)}

    def __init__(self, sd):
        self.sd = sd

    def log_prob(self, params, x):
        return -0.5 * ((x - params["mean"]) / self.sd) ** 2 - jnp.log(self.sd)

    def start(self, mean, variance):
        return {"mean": mean}


def opened(number):
    return pickle.loads((FOLDER / f"format-{number}" / "all.pickle").read_bytes())


def assert_same(fit, other):
    assert type(fit) is type(other) and fit.summary() == other.summary()
    np.testing.assert_equal(jax.tree.leaves(fit), jax.tree.leaves(other))


@pytest.mark.parametrize(("number", "name"), [(n, name) for n in (1, 2) for name in opened(n)[0]])
def test_a_stored_fit_gives_the_same_answers(number, name):
    fit, stored = opened(number)[0][name]
    np.testing.assert_equal((fit.params, fit.cov), (stored["params"], stored["cov"]))
    found = answers(fit)
    assert found.keys() == stored.keys() and fit.summary()
    for key in found.keys() - {"params", "cov"}:
        for parameter, value in stored[key].items():
            np.testing.assert_allclose(found[key][parameter], value, rtol=1e-4, atol=1e-6)


def test_other_stored_results_and_pictures():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fits, (bootstrap, selection, band, test) = opened(1)
    assert bootstrap.confint()["sd"].shape == (2, 2) and selection.best.n_params == 3
    assert band.lower < band.value < band.upper and 0 < test.pvalue < 1
    for name in ("normals", "lives", "split", "radios", "anderson", "cohen"):
        assert fits[name][0].plot().lines
        pyplot.close("all")


def test_the_first_stored_results_open_and_can_be_saved(tmp_path):
    for fit, params, cov, sizes in pickle.loads((FOLDER / "format-1.pickle").read_bytes()):
        np.testing.assert_equal((fit.params, fit.cov), (params, cov))
        single = fit[0] if np.ndim(fit.status) else fit
        estimator, _, data = single._problem("this test")
        assert estimator.frequencies(data).sum() == np.ravel(sizes)[0]
        fit.save(tmp_path / "fit")
        assert_same(jm.load(tmp_path / "fit"), fit)


def test_every_class_is_where_the_formats_look_for_it():
    for module, classes in format1.PLACES.items():
        assert set(classes.split()) <= set(vars(importlib.import_module(f"jaxmix.{module}")))
    for name in names._PLACES:
        assert names.name_of(_blank(name)) == name


def _blank(name):
    kind = names.class_named(name)
    return tuple.__new__(kind) if issubclass(kind, tuple) else object.__new__(kind)


def test_files_and_pickles_hold_the_same_fits():
    for name, (fit, _) in opened(2)[0].items():
        loaded = jm.load(FOLDER / "format-2" / f"{name}.jaxmix")
        assert_same(loaded, fit)
        assert json.loads(loaded.__reduce__()[1][0]) == json.loads(fit.__reduce__()[1][0])


def test_a_pickle_names_one_loader_and_a_file_is_plain(tmp_path):
    fit = jm.fit(jm.Normal(), B, 2, penalty=1)
    texts = {arg for _, arg, _ in pickletools.genops(pickle.dumps(fit)) if isinstance(arg, str)}
    assert {text for text in texts if text.startswith("jaxmix")} == {"jaxmix._storage"}
    fit.save(tmp_path / "fit")
    with np.load(tmp_path / "fit", allow_pickle=False) as file:
        np.testing.assert_equal(file["estimate.params.mean"], fit.params["mean"])
        assert json.loads(file["fit.json"], parse_constant=pytest.fail)["format"] == 2
    assert_same(jm.load(tmp_path / "fit"), fit)


def test_odd_results_survive(tmp_path):
    days = [datetime.date(2020, 1, 1 + i % 2) for i in range(60)]
    x = np.array([[value, day] for value, day in zip(B[::4], days, strict=False)], dtype=object)
    fits = [
        jm.fit_many(jm.Normal(), [[np.nan], "text"], 2),
        jm.fit_many(jm.Normal(), iter([B, B]), 2),
        jm.fit_many(jm.Normal(), np.stack([B, B]), 2)[:1],
        jax.jit(lambda fit: fit)(jm.fit(jm.Normal(), B, 2)),
        jm.anderson.fit(x, np.arange(len(x)) % 3 - 1, categorical=[1]),
    ]
    for fit in fits:
        fit.save(tmp_path / "fit")
        for other in (jm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
            np.testing.assert_equal(jax.tree.map(np.asarray, fit.params), other.params)
            assert other.summary()


def test_a_family_of_ones_own_must_be_given_again(tmp_path):
    fit, path = jm.fit(KnownSd(1.0), B, 2), tmp_path / "fit"
    fit.save(path)
    with pytest.raises(ValueError, match=r"KnownSd\(sd=1.0\).*family="):
        jm.load(path)
    for wrong in (KnownSd(1.1), jm.Normal()):
        with pytest.raises(ValueError, match="not the family"):
            jm.load(path, family=wrong)
    for other in (jm.load(path, family=KnownSd(1)), pickle.loads(pickle.dumps(fit))):
        assert other.pdf(1.0) == fit.pdf(1.0)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = jm.fit(jm.Normal(), B, 1), tmp_path / "fit"
    path.write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space.*fit"):
        fit.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_bad_path_is_named_in_the_error(tmp_path):
    fit = jm.fit(jm.Normal(), B, 1)
    fit.save(tmp_path / "file")
    for path in ("file/fit", "folder/", "folder/fit"):
        with pytest.raises(OSError, match=f"{path}'"):
            fit.save(f"{tmp_path}/{path}")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_no_damaged_byte_gives_another_error_or_another_fit(tmp_path):
    fit, path = jm.fit(jm.Normal(), B[:10], 1), tmp_path / "fit"
    fit.save(path)
    whole = path.read_bytes()
    for place in range(len(whole) - 1500, len(whole), 3):  # the archive's directory
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            assert_same(jm.load(path), fit)
        except ValueError as error:
            assert "damaged" in str(error)


def test_files_that_cannot_be_opened_say_why(tmp_path):
    fit, path = jm.fit(jm.Normal(), B, 2), tmp_path / "fit"
    fit.save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(B.tobytes()) + 3] ^= 1
    cases = [(whole[:-40], "damaged"), (flipped, "damaged"), (b"", "damaged")]
    for content, message in [*cases, (pickle.dumps(fit), "is a pickle")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", '{"format": 3}')
    with pytest.raises(ValueError, match="newer"):
        jm.load(path)
