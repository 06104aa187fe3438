"""Files as people save them: the clean file's values, or a message with the row and the cause."""

import datetime
import gzip
import io
import re
import sys
import zipfile

import numpy as np
import pytest

from jaxmix._cli import files
from jaxmix._cli.layout import ONLY_COLUMN
from jaxmix._cli.reader import Options, read_table

CLEAN = "site,hours,failed\nZürich,12.5,1\nOslo,1300.25,0\nZürich,7,1\n"
KINDS = {"site": "group", "hours": "number", "failed": "event"}
VALUES = {"site": ["Zürich", "Oslo", "Zürich"], "hours": [12.5, 1300.25, 7], "failed": [1, 0, 1]}
ROWS = [list(KINDS), *map(list, zip(*VALUES.values(), strict=True))]
X = {"x": "number"}


@pytest.fixture
def read(tmp_path):
    def read(content, kinds=KINDS, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(path), kinds, Options(**options))

    return read


def values(table):
    return {name: column.tolist() for name, column in table.columns.items()}


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def rezipped(content, change, part="sheet1"):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if part in name else old.read(name))
    return result.getvalue()


SAME = {
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1300", "1.300"),
    "thousands spaces": CLEAN.replace("1300", "1\xa0300"),
    "thousands commas": CLEAN.replace("1300.25", '"1,300.25"'),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": '"Life" test; hours, 2020\n\n,,\n' + CLEAN,
    "comments": "# exported\n# site,3\n# " + CLEAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "names": CLEAN.replace("site,hours,failed", " SITE ,Hours\xa0,\u200bfailed"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below": CLEAN.replace("\n", ",\n").replace("failed,", "failed"),
    "true and false": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ", False\n"),
    "yes and no": CLEAN.replace(",1\n", ",yes\n").replace(",0\n", ",N\n"),
    "floats for flags": CLEAN.replace(",1\n", ",1.0\n"),
    "exponent": CLEAN.replace("12.5", "+1.25E1"),
    "full width": CLEAN.replace("12.5", "１２．５"),
    "note of two lines": re.sub(r"\n", ',"a\nb"\n', CLEAN),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_clean_values(read, content):
    assert values(read(content)) == VALUES


REFUSED = [
    ("x,y\n1,2\n\n,3\n", r"row 4, column 'x': the value is missing.*--dropna"),
    ('x\r\n1\r\n""\r\n2\r\n', "row 3.*the value is missing"),
    ("x\n1\nN/A\n", r"row 3.*'N/A' is missing"),
    ("Title\n\nx\n1\n<5\n", r"row 5.*'<5' is not a number"),
    ("x\n1\n1_000\n", "row 3.*not a number"),
    ("x\n1\n10²\n", "row 3.*not a number"),
    ("x\n1\n12 5\n", "row 3.*not a number"),
    ("x\n1\n01.02.2020\n", "row 3.*not a number"),
    ("x\n(mm)\n1\n", "row 2.*units.*--skip-rows 2"),
    ("x\n1\nx\n2\n", "row 3.*not a number"),
    ('x,y\n"1,234",a\n5,b\n', "row 2.*could be 1234.*--decimal"),
    ('x,y\n2.5,a\n"1,234",b\n', "row 3.*could be 1234"),
    ("x;y\n1.234;a\n5;b\n", "row 2.*could be 1234"),
    ("x;y\n2,5;a\n1.234;b\n", "row 3.*could be 1234"),
    ("x;y\n950;a\n1,200;b\n", "row 3.*could be 1200"),
    ("x\n950\n1.200\n", "row 3.*could be 1200"),
    ("x;y\n2,5;a\n3.5;b\n", "row 3.*decimal comma"),
    ("x,y\n1,a\n2,5,b\n", "row 3 has 3 cells where the table has 2"),
    ("x,note\n1,\n2,5,\n", "row 3 has 3 cells"),
    ("x,note\n1,5,\n2,\n", "row 3 has 2 cells"),
    ("id,x,y\n1,2,3\n4,5\n", "row 3 has 2 cells where the table has 3"),
    ('x,y\n1,"a\n2,b\n3,c\n', "row 2 has a quotation mark"),
    ('x,y\n1,a\n2,"\n3,"\n', "row 3 has a quotation mark"),
    ("id,x\na,1\nb,2\nTotal:,3\n", "row 4 looks like a total"),
    ("id,x\na,1\na subtotal,1\nb,2\n", "row 3 looks like a total"),
    ("x\n1\n2\n3\n4\n5\n6.5\n21.5\n", "row 8 looks like a total"),
    ("x,y,x\n1,2,3\n", "columns 1 and 3"),
    ("xx,y\n1,2\n", "no column is named 'x'.*did you mean 'xx'.*'xx', 'y'"),
    ("x, mm;y\n1,5;a\n", "no column is named 'x'"),
    ("x\n", "no rows of data"),
    (" \n", "empty"),
    (b"", "empty"),
    (gzip.compress(b"x\n1\n"), "compressed"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), "old or password-protected"),
    (bytes(range(256)) * 9, "not text"),
    (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ("x\n1\n2\n".encode("utf-16")[:-1], "row 3 is not utf-16"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_doubt_is_refused_with_its_row_and_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, X)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1,5\n-2,25\n", {}, [1.5, -2.25]),
        ("x\n1.234\n−5.678\n", {}, [1.234, -5.678]),
        ("x;y\n1,234;a\n5,678;b\n", {}, [1.234, 5.678]),
        ('x,y\n"1,234",a\n"2,345.5",b\n', {}, [1234, 2345.5]),
        ("x;y\n1.234;a\n5;b\n", {"decimal": ","}, [1234, 5]),
        ("x;y\n1.234;a\n5;b\n", {"decimal": "."}, [1.234, 5]),
        ("x\n\nid,X\n7,1\n8,2\n", {}, [1, 2]),
        ("X,x\n7,1\n8,2\n", {}, [1, 2]),
        ("x,tags\n1,a;b\n2,c;d\n", {}, [1, 2]),
        ("x;size, mm\n1,5;2,5\n", {}, [1.5]),
        ("x,y\nmm,s\n1,a\nend\n", {"skip_rows": [range(2, 3), range(4, 9)]}, [1]),
        ("x\n1\n-999\nNA\n2\n", {"missing": ["-999"], "dropna": True}, [1, 2]),
        ("id,x\na,1\nMean,3\n", {"totals": "drop"}, [1]),
        ("id,x\na,1\nMean,3\n", {"totals": "keep"}, [1, 3]),
    ],
)
def test_evidence_or_an_option_settles_a_doubt(read, content, options, expected):
    assert values(read(content, X, **options)) == {"x": expected}


@pytest.mark.parametrize("seed", range(20))
def test_random_numbers_are_read_exactly_or_refused(read, seed):
    rng = np.random.default_rng(seed)
    for delimiter, marks, grouping in [
        (d, m, g) for d in ",;\t" for m in (".,", ",.") for g in ",_"
    ]:
        digits = rng.integers(5)
        x = np.round(rng.normal(0, 10.0 ** rng.integers(5), 30), digits)
        spelling = str.maketrans(".,", marks, "_")
        cells = [f"{value:{grouping}.{digits}f}".translate(spelling) for value in x]
        content = f"x{delimiter}y\n" + "".join(f'"{cell}"{delimiter}a\n' for cell in cells)
        assert values(read(content, X, decimal=marks[0])) == {"x": x.tolist()}
        try:
            assert values(read(content, X)) == {"x": x.tolist()}
        except ValueError as error:
            assert "--decimal" in str(error) and digits in (0, 3)
        except AssertionError:  # thousands that look just like the delimiter's usual decimals
            assert (digits, grouping, marks[1]) == (0, ",", "," if delimiter == ";" else ".")
            assert delimiter == "," or (abs(x) >= 1000).all()


def test_rows_keep_the_numbers_they_have_in_the_file(read):
    table = read('Title\n\nx,note\n1,"a\nb"\n\n,c\n3,d\n', X, dropna=True)
    assert table.rows.tolist() == [4, 8]
    assert table.notes == ["dropped for a missing value: row 7"]
    assert read("x\n\n1\n \n2\n\n", X).notes == ["skipped as blank: rows 2, 4"]


def test_code_pages(read):
    text, kinds = "город;x\nМосква;1\n", {"город": "group"}
    assert values(read(text.encode("cp1251"), kinds)) == {"город": ["Москва"]}
    content = text.replace("город", "city").encode("cp1251")
    assert values(read(content, X)) == {"x": [1]}
    with pytest.raises(ValueError, match="row 2.*--encoding"):
        read(content, {"city": "group"})
    assert values(read(content, {"city": "group"}, encoding="cp1251")) == {"city": ["Москва"]}
    assert "cp1252" in read(CLEAN.encode("cp1252")).notes[0]
    with pytest.raises(ValueError, match="klingon is unknown"):
        read(content, X, encoding="klingon")


@pytest.mark.parametrize("cell", ["2", "S", "maybe", "0.5"])
def test_an_odd_event_is_refused(read, cell):
    with pytest.raises(
        ValueError, match=f"row 3, column 'failed': '{cell}' is not 1 or 0.*--failure"
    ):
        read(CLEAN.replace(",0\n", f",{cell}\n"))


def test_names_and_their_missing_markers(read):
    def names(cells, kind, **options):
        content = "x,id\n" + "".join(f"{cell},7\n" for cell in cells)
        return values(read(content, {"x": kind}, **options))["x"]

    assert names(["NA", "EU", "007"], "group") == ["NA", "EU", "007"]
    assert names(["a", "NA", "", "?"], "label") == ["a", None, None, None]
    assert names(["0.0", "1", "-1"], "label") == ["0", "1", None]
    assert names(["-1", "1", ""], "label") == ["-1", "1", None]
    assert names(["a", "test"], "label", unlabelled=["Test"]) == ["a", None]
    assert names(["a", "b"], "feature") == ["a", "b"]
    with pytest.raises(ValueError, match="row 3.*not a number"):
        names(["1", "b"], "feature")


def test_a_blank_interval_end_is_open_only_on_request(read):
    content, kinds = "a,b\n,1\n1,Inf\n2,\n", {"a": "lower", "b": "upper"}
    with pytest.raises(ValueError, match="row 2.*--open-ends"):
        read(content, kinds)
    expected = {"a": [-np.inf, 1, 2], "b": [1, np.inf, np.inf]}
    assert values(read(content, kinds, open_ends=True)) == expected


def test_a_lone_column_needs_no_name(read):
    only = {ONLY_COLUMN: "number"}
    assert read("size\n1,5\n2\n", only).titles == {ONLY_COLUMN: "size"}
    assert values(read("1.5\n2\n", only)) == {ONLY_COLUMN: [1.5, 2]}
    for content in ("a,b\n1,2\n", "1,5\n2,5\n", "1,5\n2\n"):
        with pytest.raises(ValueError, match="--column|header"):
            read(content, only)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert values(read_table("-", KINDS, Options())) == VALUES


def test_workbooks(read):
    shifted = [["Report"], [], *([None, *row] for row in ROWS)]
    table = read(workbook(notes=[["see the data"]], data=shifted))
    assert values(table) == VALUES and table.rows.tolist() == [4, 5, 6]
    typed = [ROWS[0], ["Zürich", "12,5", True], ["Oslo", 1300.25, "no"], ROWS[3]]
    assert values(read(workbook(data=typed))) == VALUES
    understated = rezipped(workbook(data=ROWS), lambda xml: xml.replace(b"A1:C4", b"A1:A2"))
    assert values(read(understated)) == VALUES
    twice = workbook(old=ROWS[:2], new=ROWS)
    with pytest.raises(ValueError, match="'old', 'new'.*--sheet"):
        read(twice)
    assert values(read(twice, sheet="NEW")) == VALUES


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=A2*2", "formula with no saved result"),
        ("#DIV/0!", "not a number"),
        (datetime.date(2020, 1, 5), "'2020-01-05' is not a number"),
        (True, "not a number"),
    ],
)
def test_cells_that_only_a_workbook_has(read, cell, message):
    with pytest.raises(ValueError, match=f"row 3.*{message}"):
        read(workbook(data=[["x"], [1], [cell], [2]]), X)


def saved_as(result, rows):
    """A workbook that asks to be calculated, with this result stored for each formula."""
    stored = b"<v>%d</v>" % result
    return rezipped(workbook(data=rows), lambda xml: re.sub(rb"<v ?/>|<v></v>", stored, xml))


@pytest.mark.parametrize("kind", ["number", "event", "group", "label"])
def test_a_placeholder_for_a_formula_is_not_data(read, kind):
    rows = [["x"], [0], ["=A2+1"], [1]]
    for content in (workbook(data=rows), saved_as(0, rows)):
        with pytest.raises(ValueError, match="row 3.*formula with no saved result"):
            read(content, {"x": kind})


def test_saved_results_of_formulas_are_data(read):
    rows = [["x"], [0], ["=A2*3"], [1]]
    assert values(read(saved_as(7, rows), X)) == {"x": [0, 7, 1]}
    calculated = rezipped(
        saved_as(0, rows), lambda xml: xml.replace(b'fullCalcOnLoad="1"', b""), "workbook.xml"
    )
    assert values(read(calculated, X)) == {"x": [0, 0, 1]}


def test_every_cell_of_an_uncalculated_array_formula(read):
    array = pytest.importorskip("openpyxl.worksheet.formula").ArrayFormula("A2:B2", "=C2:D2")
    with pytest.raises(ValueError, match="row 2.*formula with no saved result"):
        read(saved_as(0, [["w", "x"], [array, 0], [1, 0]]), X)


@pytest.mark.parametrize("first", [4000123412341234, 2**60])
def test_long_ids_in_a_workbook_stay_apart(read, first):
    def lengthen(xml):
        return re.sub(rb"<v>(\d)</v>", lambda m: b"<v>%d</v>" % (first + int(m[1])), xml)

    content = rezipped(workbook(data=[["id"], [0], [1]]), lengthen)
    assert values(read(content, {"id": "group"})) == {"id": [str(first), str(first + 1)]}
    assert values(read(content, {"id": "number"}))["id"] == [float(first), float(first + 1)]


def test_size_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read_table(str(tmp_path / "huge.csv"), X, Options())
    monkeypatch.setattr(files, "MAX_BYTES", 10**6)
    monkeypatch.setattr(files, "MAX_ROWS", 100)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1" * 2 * 10**6)))
    with pytest.raises(ValueError, match="limit of 1 MB"):
        read_table("-", X, Options())
    with pytest.raises(ValueError, match="more rows than the limit"):
        read("x\n" + "1\n" * 101, X)
    with pytest.raises(ValueError, match="once unzipped"):
        read(rezipped(workbook(data=ROWS), lambda xml: xml + b" " * 10**6))
