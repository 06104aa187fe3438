"""Statuses, bounds, bins and groups, from a file to the fitted numbers."""

import json

import numpy as np
import pytest

import jaxmix as jm
from jaxmix._cli.main import main
from jaxmix._cli.parser import parse

LIFE = "fit --column t --family exponential -k 1"
BINS = "fit --lower a --upper b --weights n -k 1"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Run a command on rows that are joined by bars; gives the exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(line, rows):
        (tmp_path / "data.csv").write_text(rows.replace("|", "\n"), encoding="utf-8")
        command, *options = line.split()
        try:
            status = main([command, "data.csv", *options])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def estimate(result, name):
    assert result[0] == 0, result[2]
    return np.ravel(json.loads(result[1])["params"][name])


@pytest.mark.parametrize(
    ("options", "rows", "note"),
    [
        ("--event s", "t,s|1,F|2,f|6,Censored", "'F' as a failure, and 'Censored' as censored"),
        ("--event s", "t,s|1,Dead|2,dead|6,ALIVE", "'Dead' as a failure"),
        ("--event s --failure 2", "t,s|1,2|2,2.0|6,1", "'2' as a failure"),
        ("--censored cnsr", "t,CNSR|1,0|2,0|6,1", "'0' as a failure"),
        ("--event cens --failure 1", "t,cens|1,1|2,1|6,0", "'1' as a failure"),
        ("--event s", "t,s|1,1|2,1|6+,0", "'6+'"),
        ("", "t|1|2|6+", "'6+'"),
        ("", "t;u|0,5;a|2,5;a|>6,0;a", "'>6,0'"),
        ("--dropna", "t|1 h|NA|2 h|6+ h", "unit 'h'"),
    ],
)
def test_every_spelling_of_a_life_test(run, options, rows, note):
    result = run(f"{LIFE} {options} --json", rows)
    assert estimate(result, "mean") == pytest.approx(4.5) and note in result[2]


@pytest.mark.parametrize(
    ("line", "rows", "status", "message"),
    [
        (f"{LIFE} --event censored", "t,censored|1,0|2,1", 1, "--censored"),
        (f"{LIFE} --censored failed", "t,failed|1,0|2,1", 1, "as --event"),
        (f"{LIFE} --event s", "t,s|1,1|2,2", 1, "--failure CODE"),
        (f"{LIFE} --event s --failure x", "t,s|1,1|2,2", 1, "no row has the status 'x'"),
        (f"{LIFE} --event s", "t,s|1,1|2+,1", 1, "row 3: time 2 is written as censored"),
        (f"{LIFE} --event s --censored u", "t", 2, "not both"),
        (f"{LIFE} --quantile 10", "t", 2, "B10 is 0.1"),
        (f"{LIFE} --shared cv", "t|1|2|4", 1, "--family lognormal with --shared sigma"),
        (f"{LIFE} --failure 2", "t", 2, "--event"),
        (LIFE, "t|10-19|20-29", 1, "row 3: the range from 20"),
        (LIFE, "t|1|ND", 1, "--detection-limit"),
        (LIFE, "t|2020-01-05", 1, "time that elapsed"),
        (f"{LIFE} --weights n", "t,n|1,40%|2,60%", 1, "frequencies"),
        (f"{LIFE} --weights n", "t,n|1,4|2,<5", 1, "row 3, column 'n'"),
        (BINS, "a,b,n|1 cm,20 mm,3", 1, "different units"),
        ("fit --column date", "date|10-20|11-25", 1, "may be a date"),
        ("fit", "2019-2020|1|2", 1, "a range or the column's name"),
        ("fit --column x", "g,x|a,1|Total P,1|b,2", 1, "row 3 looks like a total"),
        ("moments", "1|2|3|4|5|6|7+", 1, "is censored"),
    ],
)
def test_doubts_name_their_cause_and_remedy(run, line, rows, status, message):
    result = run(line, rows)
    assert result[:2] == (status, "") and message in result[2]


def test_a_first_value_is_no_header(run):
    line = "fit --family exponential -k 1 --json"
    for rows in ("6+|1|2", "4 h|5 h", "24h|4|5", "4:00|5:00"):
        assert estimate(run(line, rows), "mean") == pytest.approx(4.5)
    written = estimate(run(line, "<0.5|1|2"), "mean")
    assert estimate(run(f"{line} --detection-limit 0.5", "ND|1|2"), "mean") == written
    right = jm.fit(jm.Exponential(), jm.Sample.intervals([0, 1, 2], [0.5, 1, 2]), 1)
    assert written == pytest.approx(right.params["mean"])


@pytest.mark.parametrize(
    ("family", "rows", "name", "right"),
    [
        ("normal", "10,19,4|20,29,19|30,39,30|40,49,12|50,59,3", "sd", 8.76),
        ("poisson", "0,0,447|1,1,132|2,2,42|3,4,24|5,inf,2", "rate", 0.465),
    ],
)
def test_bins_that_hold_both_ends(run, family, rows, name, right):
    line, rows = f"{BINS} --family {family} --json", f"a,b,n|{rows}"
    assert "--ends both" in run(line, rows)[2]
    assert run(f"{line} --ends upper", rows)[2] == ""
    result = run(f"{line} --ends both", rows)
    assert estimate(result, name) == pytest.approx(right, rel=1e-3) and result[2] == ""


def test_groups_that_sound_like_totals_or_differ_in_case(run):
    rows = "g,t|Total P,1|no3,5|Total P,3|no3,7|NO3,8|NO3,10|Total,34"
    result = run(f"{LIFE} --by g --totals drop --json", rows)
    assert estimate(result, "mean") == pytest.approx([2, 6, 9])
    assert "'no3' and 'NO3' differ only in letter case" in result[2]


def test_many_groups_with_a_table_are_summarised(run, tmp_path):
    rows = "g,t|" + "|".join(f"{g},{g}|{g},{3 * g}" for g in range(1, 22))
    status, text, _ = run(f"{LIFE} --by g --out out.csv", rows)
    assert status == 0 and len(text.splitlines()) < 8 and "21 OK" in text
    assert ["mean[0]", "4", "22", "40"] in [line.split() for line in text.splitlines()]
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 22


def test_proportions_by_group(run):
    x, codes = jm.datasets.anderson_example()
    moved = x + 0.3 * (codes < 0)
    right = np.ravel([jm.anderson.fit(own, codes).params["weight"] for own in (x, moved)])
    labels = np.array(["a", "b", ""])[codes]
    line = "proportions --features x --labels c --by g --json"

    def rows(values, group, kept):
        return "".join(f"|{v},{c},{group}" for v, c in zip(values[kept], labels[kept], strict=True))

    compounds = rows(x, "p", codes < 0) + rows(moved, "q", codes < 0)
    for owners in (["p", "q"], [""], ["reference"]):
        known = "".join(rows(x, owner, codes >= 0) for owner in owners)
        result = run(line, "x,c,g" + compounds + known)
        assert estimate(result, "weight") == pytest.approx(right, abs=1e-6)
        assert json.loads(result[1])["group"] == {"g": ["p", "q"]}
    status, text, errors = run(line, "x,c,g" + compounds + rows(x, "p", codes >= 0))
    assert status == 3 and json.loads(text)["status"][1] == "INVALID_DATA" and "g = q" in errors


def test_abbreviations():
    args = parse("fit f --fa gamma --en cp1252 --ev s --fail 2".split())  # noqa: SIM905
    assert (args.family, args.encoding, args.event, args.failure) == ("gamma", "cp1252", "s", ["2"])
    assert parse(["moments", "f", "--e", "cp1252"]).encoding == "cp1252"


@pytest.mark.parametrize("command", ["fit --column x -k 2", "proportions --features x"])
def test_minus_one_is_a_class_beside_another_marker(run, command):
    x = np.random.default_rng(0).normal(np.arange(120) % 2 * 2.5)

    def weights(low, high):
        labels = [low, high] * 30 + [""] * 60
        rows = "|".join(f"{value},{label}" for value, label in zip(x, labels, strict=True))
        return estimate(run(f"{command} --labels y --json", f"x,y|{rows}"), "weight")

    assert weights(-1, 1) == pytest.approx(weights("neg", "pos"))
