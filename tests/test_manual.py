"""The examples run, and so does the code in the README and the manual."""

import re
import runpy
from pathlib import Path

import pytest

import jaxmix as jm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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
def test_page(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), f"{target} is linked but missing"
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text, flags=re.S | re.M):
        exec(compile(block, page.name, "exec"), namespace)


def test_the_reference_is_complete():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = [jm, jm.anderson, jm.cohen, jm.datasets, jm.lifetest, jm.mpsd]
    names = [name for module in modules for name in module.__all__]
    names += [name for name in dir(jm.MixtureFit) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []
    statuses = (ROOT / "docs/status.md").read_text(encoding="utf-8")
    assert all(f"`{status.name}`" in statuses for status in jm.Status)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
