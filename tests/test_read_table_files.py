"""Files as they come: each gives what the clean one gives, or an error with the file, row and cause."""

import csv
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ioc_ppl as ioc
from ioc_ppl._tables.limits import LIMITS

PROBLEM = ioc.Problem(
    states=["x", "X"], inputs=["hand_force"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2, dt=0.1
)
HEADER = ["who", "trial", "time", "x", "hand_force"]
ROWS = [
    ["José", 1, 0.0, -1.5, 1234.5],
    ["José", 1, 0.1, None, 2.125],
    ["José", 1, 0.2, 3.25, None],
    [7, 1, 0.0, 4, 5],
    [7, 1, 0.1, 6, 7],
]
CLEAN = "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in [HEADER, *ROWS])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(source):
    tasks = ioc.read_table(source, PROBLEM, task="who")
    assert repr(list(tasks)) == "[7, 'José']"
    assert_array_equal(tasks["José"].states[..., 0], [[-1.5, np.nan, 3.25]])
    assert_array_equal(tasks["José"].inputs[..., 0], [[1234.5, 2.125]])
    assert_array_equal(tasks[7].states, [[[4, np.nan], [6, np.nan]]])


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by spaces": CLEAN.replace(",,", ",NA,").replace(",\n", ",NA\n").replace(",", "   "),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "titles": 'Force and time, by trial\nTime,12:30\n"open quote\n\n' + CLEAN,
    "commented header": "# " + CLEAN,
    "units": CLEAN.replace("force\n", "force\n,,[s],cm,1/s\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n  \n" + "\n" * 300),
    "trailing separators": CLEAN.replace("5\n", "5,,\n"),
    "header spelling": CLEAN.replace("who,trial,time,x,hand_force", "WHO , Trial,Time, x,Hand Force"),
    "spaces in cells": CLEAN.replace(",", " , "),
    "minus sign": CLEAN.replace("-", "−"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "labels as floats": CLEAN.replace("\n7,1,0.0", "\n7.0,1.0,0.0"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r").strip(),
    **{code: CLEAN.encode(code) for code in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    **{word: CLEAN.replace(",,", f",{word},") for word in ["NA", "NaN", "n/a", "#N/A", " Null ", "-", "."]},
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_a_clean_file(tmp_path, name):
    assert_clean(str(write(tmp_path / "data.txt", SAME[name])))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.permutations(ROWS + [[]] * 3),
    st.permutations(range(6)),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.text('ab1,;\t\n" é', max_size=8),
)
def test_any_order_dialect_and_notes(tmp_path_factory, rows, order, separator, quoting, note):
    path = tmp_path_factory.getbasetemp() / "shuffled.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=separator, quoting=quoting)
        writer.writerow([[*HEADER, "note"][i] for i in order])
        writer.writerows(row and [[*row, note.strip()][i] for i in order] for row in rows)
    assert_clean(path)


def test_workbooks_and_frames(tmp_path):
    assert_clean(pd.DataFrame(ROWS, columns=HEADER))
    shifted = [[None, *row] for row in [["Title"], [], HEADER, *ROWS[:2], [], *ROWS[2:]]]
    assert_clean(workbook(tmp_path / "a.xlsx", notes=[["trial", "who"], ["see the log"]], data=shifted))
    assert_clean(workbook(tmp_path / "b.xlsx", text=[row.split(";") for row in GERMAN.splitlines()]))


BAD = [
    (CLEAN.replace("3.25", "high"), "row 4: column 'x' holds 'high', which is not a number"),
    ("Title\n\n" + CLEAN.replace("\n7", "\n\n7").replace(",6,", ",six,"), "row 10: column 'x' holds 'six'"),
    ('time,x,note\n0,1,"a\nb"\n0.1,?!,c\n', "row 4: column 'x'"),
    ("time,x\nstart,high\n0,1\n0.1,2\n", "row 2: column 'time' holds 'start'"),
    (CLEAN.replace("3.25", "-inf"), "row 4: .* infinite"),
    ("time,x\n0,1\n0.1," + "9" * 400, "row 3: .* infinite"),
    (CLEAN.replace("3.25", "1e999"), "row 4: .* infinite"),
    (CLEAN.replace("3.25", '"3,250"'), "row 4: .* decimal mark or a thousands mark"),
    (GERMAN.replace("3,25", "3.250"), "row 4: .* decimal mark or a thousands mark"),
    ("time\tx\n0\t1,234\n1\t2,345\n", "row 2: .* decimal mark or a thousands mark"),
    (CLEAN.replace("3.25,", "3,25,1"), "row 4: the header has 5 cells, but this row has 6"),
    (CLEAN[:-3], "row 6: the header has 5 cells, but this row has 4"),
    (CLEAN.replace("3.25", '"3.25'), "row 4: a quoted cell doesn't end"),
    ('time,x,note\n0,1,"a\n0.1,2,"b\n0.2,3,c\n', "row 2: a quoted cell doesn't end"),
    (CLEAN.replace("0.2,", ","), "row 4: .* nothing in column 'time'"),
    (CLEAN.replace("0.2,", "0.1,"), "row 4: the time stamp 0.1 is repeated .*row 3"),
    (CLEAN.replace("time", "t"), "row 1: there is no column 'time'. The columns are: 'who', 'trial', 't'"),
    ("time,a\n0,1\n", "no column is an input, state or output"),
    ("time,x,x\n0,1,2\n", "row 1: 'x' could be column 2 .* and column 3"),
    ("Time,TIME,x\n0,1,2\n", "'time' could be column 1"),
    ("time,x\n\n", "no rows of data"),
    ("time,x", "no rows of data"),
    (" \n", "is empty"),
    (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary"),
    (b"PK\x03\x04 cut short", "can't be read as an xlsx workbook"),
    (b"\xd0\xcf\x11\xe0", "xls"),
]


@pytest.mark.parametrize(("content", "message"), BAD)
def test_errors_name_file_row_and_cause(tmp_path, content, message):
    with pytest.raises(ioc.InputError, match=f"bad.csv.*{message}"):
        ioc.read_table(write(tmp_path / "bad.csv", content), PROBLEM, task="who" if "who" in str(content) else None)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(derandomize=True, deadline=None, max_examples=250, database=None)
@given(st.sampled_from([CLEAN, GERMAN]), st.integers(0, 130), st.integers(0, 5), st.text('01.,;\t\n"# e-\ufeff'))
def test_damage_raises_nothing_but_input_errors(tmp_path_factory, text, at, cut, junk):
    path = write(tmp_path_factory.getbasetemp() / "damaged.csv", text[:at] + junk + text[at + cut :])
    try:
        ioc.read_table(path, PROBLEM, task="who")
    except ioc.InputError as error:
        assert "damaged.csv" in str(error)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": [HEADER, *ROWS], "b": [HEADER, *ROWS]}, "several sheets .* 'a', 'b'"),
        ({"a": [[], HEADER, [1, 1, 0, "=1+1", 2]]}, "sheet 'a', row 3: cell 'D3' is a formula"),
        ({"a": [[], HEADER, [], [1, 1, 0, "#DIV/0!", 2]]}, "sheet 'a', row 4: column 'x' holds '#DIV/0!'"),
        ({"a": [HEADER]}, "no rows of data"),
        ({}, "no column 'time'"),
    ],
)
def test_workbook_errors(tmp_path, sheets, message):
    with pytest.raises(ioc.InputError, match=f"book.xlsx.*{message}"):
        ioc.read_table(workbook(tmp_path / "book.xlsx", **sheets), PROBLEM)


@pytest.mark.parametrize(("column", "labels"), [("other", ["a", "b"]), ("trial", [("a", 1), ("b", 1)])])
def test_files_never_share_a_trial(tmp_path, column, labels):
    paths = [
        write(tmp_path / "a.csv", f"{column},time,x\n1,0,1\n1,0.1,2\n"),
        workbook(tmp_path / "b.xlsx", data=[["x", "time", column], [3, 0.2, 1], [4, 0.3, 1]]),
    ]
    assert_array_equal(ioc.read_table(paths, PROBLEM)["all"].states[..., 0], [[1, 2], [3, 4]])
    assert list(ioc.read_table(paths, PROBLEM, task="trial")) == labels


def test_bad_sources(tmp_path):
    path = write(tmp_path / "a.csv", CLEAN)
    cases = [(tmp_path / "b.csv", "doesn't exist"), (tmp_path, "not a file"), ([path, path], "twice")]
    for source, message in [*cases, ([], "empty list"), (3, "source must be"), ({"a": 1}, "source must be")]:
        with pytest.raises(ioc.InputError, match=message):
            ioc.read_table(source, PROBLEM)


@pytest.mark.parametrize("unit", LIMITS)
def test_size_limits(tmp_path, monkeypatch, unit):
    paths = [write(tmp_path / "a.csv", CLEAN), workbook(tmp_path / "b.xlsx", data=[HEADER, *ROWS])]
    monkeypatch.setitem(LIMITS, unit, 3)
    with pytest.raises(ioc.InputError, match=f"{unit}, but the limit is 3"):
        ioc.read_table(paths, PROBLEM, task="who")
