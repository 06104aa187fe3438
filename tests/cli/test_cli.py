"""The command line, from arguments to output."""

import csv
import json
import os
import stat
import subprocess
import sys

import numpy as np
import pytest
from helpers import B, qe

import jaxmix as jm
from jaxmix._cli import output
from jaxmix._cli.arguments import FAMILIES
from jaxmix._cli.cache import private_cache, remove_damaged
from jaxmix._cli.main import main


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run a command on a file of these columns; gives the exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line, **columns):
        with open("data.csv", "w", newline="", encoding="utf-8") as stream:
            rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
            csv.writer(stream).writerows([["A title"], columns, *rows])
        command, *options = line.split()
        try:
            status = main([command, "data.csv", *options])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def assert_reports(result, fit):
    assert result[0] == 0, result[2]
    record = strict(result[1])
    assert record["status"] == fit.status.name
    assert record["loglik"] == pytest.approx(fit.loglik, rel=1e-10)
    for name in fit.params:
        np.testing.assert_allclose(record["params"][name], fit.params[name], rtol=1e-7)
        np.testing.assert_allclose(np.array(record["stderr"][name], float), fit.stderr[name], 1e-6)
    return record


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["fit", "absent.csv"]])
def test_help_and_bad_files_do_not_import_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxmix", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxmix._cli.main" in imported and "jax" not in imported
    if "--help" in arguments:
        assert done.returncode == 0 and "usage: jaxmix" in done.stdout
    else:
        assert done.returncode == 1 and "error: absent.csv: No such file" in done.stderr


def test_every_family_is_offered():
    public = {name: getattr(jm, name) for name in jm.__all__ if name[0].isupper()}
    families = {n for n, c in public.items() if isinstance(c, type) and issubclass(c, jm.Family)}
    assert families - set(FAMILIES.values()) <= {
        "Compound",
        "Family",
        "PowerSeries",
        "ZeroTruncated",
    }


def test_fit_as_text_json_and_table(run):
    fit = jm.fit(jm.Normal(), B, 2)
    line = "fit --column length --family Normal -k 2 --confint wald --level 0.9"
    record = assert_reports(run(f"{line} --json --out fit.csv", Length=B), fit)
    np.testing.assert_allclose(record["confint"]["sd"], fit.confint(0.9)["sd"])
    for j, row in enumerate(rows_of("fit.csv")):
        assert float(row["mean"]) == record["params"]["mean"][j]
        assert float(row["sd_upper"]) == record["confint"]["sd"][j][1]
    status, text, errors = run(line, Length=B)
    assert (status, errors) == (0, "")
    assert "mixture of Length, n = 100" in text and "90% wald intervals" in text


def test_automatic_k(run):
    result = run("fit --column x -k auto --max-k 2 --json", x=B)
    assert assert_reports(result, jm.fit(jm.Normal(), B, 2))["selection"]["n_components"] == [1, 2]
    x, g = [*B, *B[:60], 1], ["two"] * 100 + ["one"] * 60 + ["none"]
    status, text, _ = run("fit --column x --by g -k auto --max-k 2 --json", x=x, g=g)
    assert status == 3 and strict(text)["status"] == ["OK", "OK", "INVALID_DATA"]
    assert list(map(len, strict(text)["params"]["mean"][:2])) == [2, 1]


def test_events_labels_weights_and_truncation(run):
    sample = jm.datasets.arc1_radios()
    failed, labels = sample.upper < np.inf, np.array(["a", "b", ""])[sample.labels]
    weights, entry = 1 + np.arange(failed.size) % 2, np.zeros(failed.size) + 0.5
    same = jm.Sample.censored(
        sample.lower, failed, labels=labels, weights=weights, truncation=(0.5, None)
    )
    line = "fit --column t --event e --labels c --weights w --family exponential --json"
    columns = {"t": sample.lower, "e": np.where(failed, "yes", "no"), "w": weights, "in": entry}
    fit = jm.fit(jm.Exponential(), same, 2)
    record = assert_reports(run(f"{line} --truncate-below in", c=labels, **columns), fit)
    assert record["components"] == ["a", "b"]
    for codes in (sample.labels, np.array(["1", "2", ""])[sample.labels]):
        assert_reports(run(f"{line} --truncate-below 0.5", c=codes, **columns), fit)


def test_model_options_reach_the_library(run, monkeypatch):
    calls, result = [], jm.fit(jm.Normal(), B, 2)
    monkeypatch.setattr(
        jm, "fit", lambda *args, **options: calls.append((*args, options)) or result
    )
    counts = {"x": [1, 2, 3], "y": [2, 3, np.inf]}
    run("fit --column x --family binomial --set n=9 --zero-inflated --fixed prob=.1,free", **counts)
    run("fit --column x --family negative_binomial --zero-truncated --shared size -k 3", **counts)
    run("fit --lower x --upper y --family weibull --cure --n-init 7 --seed 4", **counts)
    families = [jm.Binomial(9), jm.ZeroTruncated(jm.NegativeBinomial()), jm.Weibull()]
    assert [call[0] for call in calls] == families
    first, second, third = (call[2] for call in calls)
    assert first["zero_inflated"] and first["fixed"] == {"prob": [0.1, None]}
    assert (second["shared"], second["n_components"]) == (["size"], 3)
    assert (third["cure"], third["n_init"], third["seed"]) == (True, 7, 4)
    assert calls[2][1].upper.tolist() == counts["y"]


def test_groups(run):
    names = ["=1+1", "\x1b[2Jplain", "few"]
    columns = {"x": [*B, *(2 * B), 1], "status": np.repeat(names, [100, 100, 1])}
    status, text, errors = run("fit --column x --by status --out out.csv --json", **columns)
    record, rows = strict(text), rows_of("out.csv")
    assert status == 3 and "status = few: INVALID_DATA: there are too few" in errors
    assert record["group"] == {"status": names} and record["loglik"][2] is None
    np.testing.assert_allclose(record["params"]["sd"][1], 2 * np.array(record["params"]["sd"][0]))
    assert [row["status_group"] for row in rows[::2]] == ["'=1+1", *names[1:]]
    assert [row["status"] for row in rows[::2]] == ["OK", "OK", "INVALID_DATA"]
    assert rows[-1]["mean"] == ""
    text = run("fit --column x --by status", **columns)[1]
    assert text.startswith("! INVALID_DATA") and "\x1b" not in text


def test_pictures(run, tmp_path):
    pytest.importorskip("matplotlib")
    columns = {"x": [*B, *B, 1], "g": np.repeat(["$a^$", "b", "few"], [100, 100, 1])}
    assert run("fit --column x --by g --plot groups.png", **columns)[0] == 3
    assert (tmp_path / "groups.png").read_bytes().startswith(b"\x89PNG")
    assert run("fit --column x --plot fit.SVG", x=B)[0] == 0
    assert b"<svg" in (tmp_path / "fit.SVG").read_bytes()


def test_a_fit_without_a_solution_fails_and_says_why(run):
    status, text, _ = run("moments --column t --family exponential --json", t=np.arange(50, 550))
    record = strict(text)
    assert (status, record["status"]) == (3, "NO_SOLUTION")
    assert record["params"]["mean"] == [None, None]


def test_split(run):
    x = np.repeat([0, 1, 2, 19, 20, 23], [5, 7, 4, 3, 6, 3])
    record = assert_reports(run("split --column x --json", x=x), jm.mpsd.split(jm.Poisson(), x))
    assert record["sizes"] == [16, 12]


def test_proportions(run):
    x, labels = jm.datasets.anderson_example()
    columns = {"size": x, "kind": np.array(["a", "b", "new"])[labels]}
    line = "proportions --features size --labels kind"
    result = run(f"{line} --unlabelled new --json --out out.csv", **columns)
    record = assert_reports(result, jm.anderson.fit(x, labels))
    assert (record["terms"], record["components"]) == (["size"], ["a", "b"])
    assert [row["coef_size"] for row in rows_of("out.csv")] == [
        str(*record["params"]["coef"][0]),
        "",
    ]
    assert "every row has a class" in run(line, **columns)[2]
    columns["size"] = np.append(x[1:], np.inf)
    assert "row 26" in run(f"{line} --unlabelled new", **columns)[2]


def test_moments(run):
    times = np.append(qe(400, 1), qe(100, 20))
    result = run("moments --column t --family exponential --json", t=times)
    assert_reports(result, jm.lifetest.rider_moments(times))
    bins = jm.datasets.cohen_example()
    line = "moments --lower a --upper b --weights n --case equal-sd --json"
    result = run(line, a=bins.lower, b=bins.upper, n=bins.weights)
    assert_reports(result, jm.cohen.moments(bins, case="equal_sd"))
    assert "adjoining bins" in run(line, a=bins.lower + 1, b=bins.upper, n=bins.weights)[2]


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--column x --family poisson --dropna", 1, "row 6: value 2.5 is not a whole number"),
        ("--column x --family poisson --dropna --by y", 1, "row 6: value 2.5"),
        ("--column y --family weibull", 1, "row 5: value -3 is outside the support"),
        ("--column z --weights y", 1, "row 5: weight -3 must be"),
        ("--lower z --upper y", 1, "row 5: upper end -3 is below"),
        ("--column y --truncate-below 0", 1, "row 5: value -3 is outside the truncation"),
        ("--column x", 1, "row 4, column 'x': the value is missing"),
        ("--column z", 1, "too few observations"),
        ("--column z -k 99", 1, "-k is 99"),
        ("--column z --family binomial", 1, "needs --set n="),
        ("--column z --set n=3", 1, "settings of normal"),
        ("--column z --shared scale", 1, "shared names 'scale'"),
        ("--column z --out data.csv", 1, "is the input"),
        ("--column z --out nowhere/a.csv", 1, "folder does not exist"),
        ("--column z --out .", 1, "is a folder"),
        ("--column z --out a.xlsx", 1, "writes CSV"),
        ("--column z --plot a.doc", 1, "must end in .png"),
        ("--column z --family cauchy", 2, "not one of normal"),
        ("--column z -k 0", 2, "positive whole number"),
        ("--column z --by z", 2, "two different roles"),
        ("--lower z", 2, "go together"),
        ("--event z", 2, "--column"),
    ],
)
def test_failures_name_the_row_or_the_option(run, options, status, message):
    result = run(f"fit {options}", x=["1", "", "2", "2.5"], y=[1, 2, -3, 4], z=[1, 2, 3, 4])
    assert result[:2] == (status, "") and message in result[2]


@pytest.mark.parametrize("name", ["=A1", "+1+1", "-2+3", "@SUM(A1)", " =1", "\t=1", "＝1", "a;=1"])
def test_no_cell_can_run_as_a_formula(name):
    text = output.to_csv(
        {name: np.array([name, "-5"], dtype=object), "x": np.array([-1.5, np.nan])}
    )
    header, first, second = csv.reader(text.splitlines())
    for cell in (header[0], first[0]):
        assert cell.replace("'", "") == name
        assert all(part.strip()[0] in "'a" for part in cell.split(";"))
    assert (first[1], second) == ("-1.5", ["-5", ""])


def test_an_output_is_replaced_only_by_a_complete_one(run, tmp_path, monkeypatch):
    old = tmp_path / "out.csv"
    old.write_text("old")
    old.chmod(0o640)
    assert run("fit --column x --out out.csv", x=[1, 2])[0] == 1

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        status, _, errors = run("fit --column x --out out.csv", x=B)
    assert status == 1 and "out.csv: No space left" in errors
    assert old.read_text() == "old" and sorted(os.listdir()) == ["data.csv", "out.csv"]
    assert run("fit --column x --out out.csv", x=B)[0] == 0
    assert len(rows_of(old)) == 2 and stat.S_IMODE(old.stat().st_mode) == 0o640


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")
def test_the_cache_is_private_or_unused(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    folder = private_cache()
    assert folder == tmp_path / "cache" / "jaxmix" and stat.S_IMODE(folder.stat().st_mode) == 0o700
    folder.chmod(0o777)
    assert private_cache() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert private_cache() is None


def test_damaged_cache_entries_are_removed_and_whole_ones_kept(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    script = "import jax; jax.jit(lambda x: 2 * x)(1.0)"
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
    [entry] = tmp_path.glob("*-cache")
    whole = entry.read_bytes()
    remove_damaged(tmp_path)
    assert entry.read_bytes() == whole
    for damaged in (whole[:-1], whole[:100], b"", bytes(len(whole))):
        entry.write_bytes(damaged)
        remove_damaged(tmp_path)
        assert not entry.exists()


def test_the_label_cured_names_the_point_mass(run):
    columns = {"t": [*qe(20, 1), *[50] * 20], "failed": [1] * 20 + [0] * 20}
    line = "fit --column t --event failed --labels kind --family exponential -k 1 --cure --json"
    for names in (["wear", "Cured"], ["0", "1"], ["1", "cured"]):
        status, out, _ = run(line, **columns, kind=np.repeat([*names, ""], [20, 10, 10]))
        assert status == 0 and strict(out)["components"][1] == "cured"
        assert strict(out)["params"]["weight"] == pytest.approx([0.5, 0.5])
    status, _, err = run(line, **columns, kind=["", "cured"] * 20)
    assert status == 1 and "row 4: time" in err and "known to have failed" in err


def test_shares_as_weights(run):
    columns = {"x": B, "share": np.full(100, 0.01), "g": ["a"] * 100}
    status, _, err = run("fit --column x --weights share -k 2", **columns)
    assert status == 0 and err.count("weights are frequencies") == 1
    for options in ("-k auto", "-k auto --by g", "-k 2 --confint bootstrap"):
        status, _, err = run(f"fit --column x --weights share {options}", **columns)
        assert status == 1 and "needs the number of observations" in err


def test_questions(run):
    fit = jm.fit(jm.Exponential(), qe(200, 10), 1)
    line = "fit --column t --family exponential -k 1 --quantile 0.1 --reliability 8 --age 3"
    found = strict(run(f"{line} --json", t=qe(200, 10))[1])["answers"]
    assert list(found["quantile 0.1"].values()) == pytest.approx(fit.band("quantile", 0.1))
    assert found["reliability at 8 from age 3"]["value"] == pytest.approx(fit.sf(5))
    assert found["mean remaining life at 3"]["value"] == pytest.approx(fit.mean())
    line = "fit --column x --by g --cutoffs --moments --predict 4 --confint wald --out out.csv"
    status, text, _ = run(line, x=np.append(B, B + 10), g=np.repeat(["a", "b"], 100))
    rows, [cut] = rows_of("out.csv"), jm.fit(jm.Normal(), B, 2).cutoffs(method="wald").at.value
    assert status == 0 and "share of 1 misclassified" in text
    assert [float(row["cut-off from 0 to 1"]) for row in rows[::2]] == pytest.approx(
        [cut, cut + 10]
    )
    assert [row["likeliest component of 4"] for row in rows[::2]] == ["1", "0"]
