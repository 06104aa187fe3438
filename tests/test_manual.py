"""The examples run, and so does the code in the README and the manual."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

import jaxmix as jm
from jaxmix._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [jm, jm.anderson, jm.cohen, jm.datasets, jm.lifetest, jm.mpsd]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
SAMPLES = [jm.Sample, jm.Sample.censored, jm.Sample.intervals, jm.Sample.grouped, jm.Sample.vectors]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmix._cli.main.use_cache", lambda: None)
    for data in ("examples/data/penguins.csv", "jaxmix/datasets/radios.csv"):
        (tmp_path / data).parent.mkdir(parents=True)
        (tmp_path / data).write_bytes((ROOT / data).read_bytes())
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), f"{target} is linked but missing"
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text, flags=re.S | re.M):
        exec(compile(block, page.name, "exec"), namespace)
    if page.name != "command-line.md":  # whose files are the reader's own
        for command in re.findall(r"^jaxmix (fit .*)", text, flags=re.M):
            assert main(shlex.split(command)) == 0


@pytest.mark.parametrize(
    "function", [*filter(inspect.isfunction, PUBLIC), *SAMPLES], ids=lambda f: f.__qualname__
)
def test_docstring(function):
    names = {"jm": jm, "np": np}
    test = doctest.DocTestParser().get_doctest(function.__doc__, names, "example", None, 0)
    found = doctest.DocTestRunner().run(test)
    assert found.attempted and not found.failed


def test_the_reference_is_complete():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [name for module in MODULES for name in module.__all__]
    names += [name for name in dir(jm.MixtureFit) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []
    statuses = (ROOT / "docs/status.md").read_text(encoding="utf-8")
    assert all(f"`{status.name}`" in statuses for status in jm.Status)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
