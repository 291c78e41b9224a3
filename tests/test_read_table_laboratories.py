"""Files as instruments and other programs write them, and the mistakes that must not pass in silence."""

import bz2
import datetime
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ioc_ppl as ioc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PROBLEM = ioc.Problem(
    states=["height", "speed"], inputs=["lift"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2, dt=0.1
)
HEIGHTS = [3.0, 4.5, 4.25]


def text(header, *times, row="{},{}"):
    lines = (row.format(*pair) for pair in zip(times or (0, 0.1, 0.2), HEIGHTS, strict=True))
    return "\n".join([*filter(None, [header]), *lines, ""])


def heights(source, **options):
    return ioc.read_table(source, PROBLEM, **options)["all"].states[..., 0]


@pytest.fixture
def file(tmp_path):
    def write(content, name="a.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def mapped(name, **options):
    return {"columns": {"height": name}, **options}


VICON = "Trajectories\n10\n,,Ann:Toe,,Ann:Hip,\nFrame,Sub Frame,Y,Z,Y,Z\n,,mm,mm,mm,mm"
PLATE = "Devices\n20\n,,Plate - Force,\nFrame,Sub Frame,Fy,Fz\n,,N,N\n" + "1,0,5,5\n" * 1500 + "\n"
TRC = (
    "PathFileType\t4\t(X/Y/Z)\ta.trc\nDataRate\tCameraRate\tNumFrames\tUnits\n10\t10\t3\tmm\n"
    "Frame#\tTime\tToe\t\tHip\t\n\t\tY1\tZ1\tY2\tZ2\n"
)
DEEPLABCUT = "scorer,net,net,net\nbodyparts,toe,hip,hip\ncoords,y,y,likelihood"
FORMS = {
    "units": (text("Time (s),Height (m)"), {}),
    "unit suffixes": (text("time_ms,height_cm", 0, 100, 200), {}),
    "minutes": (text("time [min],height", 0, 0.1 / 60, 0.2 / 60), {}),
    "minutes by name": (text("Time (min),height"), {"time": "Time (min)"}),
    "milliseconds by name": (text("t (ms),height", 0, 100, 200), {"time": "t (ms)"}),
    "milliseconds in a row": (text("time,height\nms,m", 0, 100, 200), {}),
    "units between spaces": (text("Time (s)  Height (m)", row="{} {}"), {}),
    "units without time": (text("time,height\n,m"), {}),
    "a name of two lines": (text('time,"height\n(m)"'), {}),
    "comments": (text("# time and height\ntime,height", row='# "so, {0}\n{0},{1}\n% no'), {}),
    "a row commented out": (text("time,height\n#0.05,9"), {}),
    "no header": (text("", row="{};7;{}"), mapped(2, time=0, trial=1)),
    "no header, under comments": (text("# rate 10\nA title", row="  {}   {}"), mapped(1, time=0)),
    "numbers for names": (text("t (ms),h", 0, 100, 200), mapped(1, time=0)),
    "tabs that align": ("time\t\theight\n0\t\t3\n0.10000\t4.5\n0.2\t\t\t4.25\n", {}),
    "tabs that align, no header": ("0\t\t3\n0.10000\t4.5\n0.2\t\t4.25\n", mapped(1, time=0)),
    "R": ('"time" "height" "who"\n"4" 0 3 "a b"\n"5" 0.1 4.5 "a b"\n"7" 0.2 4.25 "a b"\n', {}),
    "R without quotes": ("time\theight\n1\t0\t3\n2\t0.1\t4.5\n3\t0.2\t4.25\n", {}),
    "Vicon": (text(VICON, 1, 2, 3, row="{},0,9,9,9,{}"), mapped("Ann:Hip Z", time="Frame", time_scale=0.1)),
    "Vicon, in sections": (
        PLATE + text(VICON, 1, 2, 3, row="{},0,9,9,9,{}") + "\n" + PLATE,
        mapped("Ann:Hip Z", time="Frame", time_scale=0.1),
    ),
    "trc": (text(TRC, row="1\t{}\t9\t9\t9\t{}\t"), mapped("Hip Z2")),
    "trc by number": (text(TRC, row="1\t{}\t9\t9\t9\t{}\t"), mapped(5, time=1)),
    "DeepLabCut": (text(DEEPLABCUT, 0, 1, 2, row="{},9,{},1"), mapped("net hip y", time=0, time_scale=0.1)),
    "DeepLabCut, shortly": (text(DEEPLABCUT, 0, 1, 2, row="{},9,{},1"), mapped("hip y", time="coords", time_scale=0.1)),
    "dates": (text("time,height", "2023-12-31 23:59:59.9", "2024-01-01 00:00:00", "2024-01-01T01:00:00.1+01:00"), {}),
    "one day": (text("time,height", *(f"01.03.2024 09:30:00.{k}" for k in range(3))), {}),
    "pandas' two levels": (text(",toe,hip\n,z,z\ntime,,", row="{},9,{}"), mapped("hip z")),
    "midnight": (text("time,height", "23:59:59.9", "00:00:00", "0:00:00.1"), {}),
    "noon": (text("time,height", "11:59:59.9 AM", "12:00:00.0 PM", "12:00:00.1 PM"), {}),
    "minutes and seconds": (text("time;height", "30:59,9", "31:00,0", "31:00,1", row="{};{}"), {}),
    "durations": (text("time,height", *pd.to_timedelta([0, 100, 200], "ms")), {}),
    "a window on the clock": (
        text("time,height", "9:00:00", "9:00:00.1", "9:00:00.2"),
        {"window": ("9:00:00", 32400.2)},
    ),
    **{
        f"epoch {unit}": (text("time,height\n", *(1_700_000_000 * per + 7 + k * per // 10 for k in range(3))), {})
        for unit, per in {"ms": 10**3, "us": 10**6, "ns": 10**9}.items()
    },
    **{module.__name__: (module.compress(text("time,height").encode()), {}) for module in (gzip, bz2, lzma)},
    "a very long note": (text("time,height,note", row="{},{}," + "a" * 200_000), {}),
    "notes in another code page": (text("time,height,note", row="{},{},Привет").encode("cp1251"), {}),
}


@pytest.mark.parametrize("name", FORMS)
def test_ordinary_forms(file, name):
    content, options = FORMS[name]
    assert_allclose(heights(file(content), **options), [HEIGHTS], rtol=1e-9)


def counting(header, count=12):
    return header + "".join(f"\n{k},1" for k in range(count))


REFUSED = {
    "frames": (counting("time,height"), {}, "frame numbers.*time_scale"),
    "few frames": (counting("frame,height", 3), {"time": "frame"}, "frame numbers"),
    "a marker without its axis": (text(TRC, row="1\t{}\t9\t9\t9\t{}"), mapped("Hip"), "'Hip Y2'.* and .*'Hip Z2'"),
    "a missing marker": (text(VICON, row="{},0,9,9,9,{}"), mapped("Knee Z", time="Frame"), "'Ann:Hip Z mm'"),
    "a slip in a later section": (
        PLATE + text(VICON, 1, "Z", 3, row="{},0,9,9,9,{}"),
        mapped("Ann:Hip Z", time="Frame", time_scale=0.1),
        "row 1513: .* holds 'Z'",
    ),
    "two sections alike": (2 * PLATE, mapped("Fz", time="Frame"), "several sections .*row 1507"),
    "no header": (text(""), {}, "no header"),
    "a slip in the first row": (text("", "O", 0.1, 0.2), mapped(1, time=0), "row 1: column 0 holds 'O'"),
    "day or month": (text("time,height", *(f"0{k + 1}/02/2024 09:30:00" for k in range(3))), {}, "row 2: .* month"),
    "a number among stamps": (text("time,height", "9:00:00", 5, "9:00:02"), {}, "row 3: .* clock time"),
    "wide": ("time,height_1,height_2,height_3\n0,1,2,3\n", {}, "wide table"),
    "one line": ("time,height," + "0.1," * 300_000, {}, "columns, but the limit .* line ends"),
    "a very long number": ("time,height\n0,1\n0.1," + "a" * 200_000, {}, "row 3: .* not a number"),
    "mat": (b"MATLAB 5.0 MAT-file\0", {}, "MATLAB .* loadmat|MATLAB .*scipy"),
    "cut short": (gzip.compress(text("time,height").encode())[:-9], {}, "cut short"),
    "a garbled header": (text("время,height").encode("cp1251"), {"time": "время"}, "encoding is unknown"),
    "the wrong encoding": (text("time,height,é").encode("cp1252"), {"encoding": "utf-8"}, "not in the encoding"),
    "no known encoding": (b"time,height,\x81\n\n", {}, "Name it with encoding"),
    "no such encoding": ("", {"encoding": "rot13"}, "encoding must name"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_their_cause(file, name):
    content, options, message = REFUSED[name]
    with pytest.raises(ioc.InputError, match=message):
        heights(file(content), **options)


def test_whole_seconds_are_waypoints_if_few_or_stated(file):
    assert heights(file(counting("time,height", 4))).shape == (1, 31)
    assert heights(file(counting("time,height")), time_scale=1).shape == (1, 111)
    with pytest.warns(UserWarning, match="20 steps apart.*time_scale"):
        heights(pd.DataFrame({"time": np.arange(0, 40, 2), "height": 1}))


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("Иванов", "cp1251"), ("П1", "cp1251"), ("Юля", "koi8-r"), ("田中", "cp932"), ("さとう", "euc-jp")],
)
def test_labels_are_never_garbled_in_silence(file, label, encoding):
    path = file(text("time,height,who", row="{},{}," + label).encode(encoding))
    with pytest.raises((ioc.InputError, UserWarning), match="Name it with encoding"):
        ioc.read_table(path, PROBLEM, task="who")
    assert list(ioc.read_table(path, PROBLEM, task="who", encoding=encoding)) == [label]


WESTERN = ["Größe", "Conceição", "Åsa", "hääyö", "45°", "O’Neil", "à gauche", "5 µm", "±10°", "é", "€5"]


@pytest.mark.parametrize("label", WESTERN)
def test_western_labels_are_read_with_one_warning(file, label):
    paths = [file(text("time,height,who", row="{},{}," + label).encode("cp1252"), name) for name in "ab"]
    with pytest.warns(UserWarning, match="Windows-1252") as caught:
        assert list(ioc.read_table(paths, PROBLEM, task="who")) == [label]
    assert len(caught) == 1
    assert list(ioc.read_table(paths, PROBLEM, task="who", encoding="cp1252")) == [label]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("rows", [2, 100])
def test_unicode_is_taken_for_nothing_else(file, encoding, rows):
    for label in [*WESTERN, "Иванов", "田中", "Łódź", "α"]:
        path = file(("who,time,height\n" + "".join(f"{label},{k / 10},1\n" for k in range(rows))).encode(encoding))
        assert list(ioc.read_table(path, PROBLEM, task="who")) == [label]


@pytest.mark.parametrize("header", ["speed (m/s)", "Speed [m s-1]", "speed_m_s", "speed in km/s"])
def test_a_unit_hides_no_column(file, header):
    data = ioc.read_table(file(text(f"time,height,{header}", row="{0},0,{1}")), PROBLEM)["all"]
    assert_allclose(data.states[0, :, 1], HEIGHTS)


@pytest.mark.parametrize("header", ["sped", "speed (predicted)", "height.1"])
def test_a_near_miss_is_named_and_not_read(file, header):
    with pytest.warns(UserWarning, match="is not read") as caught:
        data = ioc.read_table(file(text(f"time,height,{header}", row="{0},0,{1}")), PROBLEM)["all"]
    assert header in str(caught[0].message) and np.isnan(data.states[..., 1]).all()


def test_files_agree_on_units(file):
    with pytest.raises(ioc.InputError, match="in m in .* in mm in"):
        heights([file(text("time,height (m)"), "a.csv"), file(text("time,height (mm)"), "b.csv")])


def repeats(count, rows, seed=0):
    time = np.tile(np.arange(rows) * 0.1, count) + np.random.default_rng(seed).uniform(0, 0.02, count * rows)
    return pd.DataFrame({"time": time, "height": time, "who": np.repeat(np.arange(count), rows), "trial": 1})


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.integers(2, 6), st.integers(8, 40), st.integers(0, 999), st.sampled_from(["written", "time", "height"]))
def test_the_column_that_tells_trials_apart_is_named(count, rows, seed, order):
    frame = repeats(count, rows, seed)
    frame = {"written": frame, "time": frame.sort_values("time"), "height": frame.sample(frac=1, random_state=0)}[order]
    with pytest.raises(ioc.InputError, match=r"trial=\['who', 'trial'\]"):
        heights(frame.assign(valid=np.arange(len(frame)) % 3 == 0))
    assert len(heights(frame, trial=["who", "trial"])) == count


def test_merged_trials_without_one_telling_column():
    frame = repeats(4, 20)
    with pytest.raises(ioc.InputError, match="row 20: time starts again"):
        heights(frame.drop(columns="who"))
    with pytest.raises(ioc.InputError, match="'day', 'who'|'who', 'day'"):
        heights(frame.assign(day=frame.who // 2, who=frame.who % 2))
    with pytest.raises(ioc.InputError, match="repeated .* 'who'"):
        heights(frame.round(1))
    with pytest.warns(UserWarning, match="row 20: 'who' changes here"):
        heights(frame.assign(time=frame.time + 10 * frame.who))


@pytest.mark.parametrize("seed", range(5))
def test_one_trial_in_any_order_is_not_taken_for_several(seed):
    frame = repeats(1, 40, seed).assign(phase=np.arange(40) // 10, valid=np.arange(40) % 3 == 0)
    for rows in frame.sample(frac=1, random_state=seed), frame[::-1], frame.sort_values("phase", ascending=False):
        assert_allclose(heights(rows), heights(frame))


def test_frames_and_parquet(tmp_path):
    stamps = pd.Timestamp("2024-03-01", tz="Asia/Tokyo") + pd.to_timedelta([0, 100, 200], "ms")
    frame = pd.DataFrame({"time": stamps, "height": HEIGHTS})
    frame.set_index("time").to_parquet(tmp_path / "a.parquet")
    sources = [frame, tmp_path / "a.parquet", frame.set_index("time").rename_axis(None)]
    assert_allclose(heights(sources, window=(stamps[0], stamps[2])), [HEIGHTS] * 3)
    assert list(ioc.read_table(sources, PROBLEM, task="trial")) == [0, 2, "a"]
    grouped = frame.set_axis(pd.MultiIndex.from_tuples([("time", ""), ("hip", "z")]), axis=1)
    assert_allclose(heights(grouped, **mapped("hip z")), [HEIGHTS])


def book_of(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    "stamp",
    [
        lambda k: datetime.time(9, 30, 0, 100_000 * k),
        lambda k: datetime.timedelta(days=1, milliseconds=100 * k),
        lambda k: datetime.datetime(2024, 3, 1, 0, 0, 0, 100_000 * k),
    ],
)
def test_a_workbook_with_times_merged_labels_and_a_stray_cell(tmp_path, stamp):
    rows = [[None if k else trial, stamp(k), HEIGHTS[k]] for trial in "ab" for k in range(3)]
    book = book_of([["trial", "time", "height"], *rows, ["# the end"]])
    book.active.merge_cells("A2:A4")
    book.active.merge_cells("A5:A7")
    book.active["XFD1048576"] = "stray"
    book.save(tmp_path / "a.xlsx")
    assert_allclose(heights(tmp_path / "a.xlsx"), [HEIGHTS] * 2)


@pytest.mark.parametrize(("saved", "stale"), [([0, 0, 0], True), ([0, 0, 0], False), ([0, 1, 2], True)])
def test_a_saved_zero_counts_unless_the_workbook_awaits_calculation(tmp_path, saved, stale):
    book = book_of([["time", "height"], *([k / 10, 900 + k] for k in range(3))])
    book.calculation.fullCalcOnLoad = stale or None
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as changed:
        for name in plain.namelist():
            part = plain.read(name)
            for k, value in enumerate(saved):
                part = part.replace(b"<v>90%d</v>" % k, b"<f>A2</f><v>%d</v>" % value)
            changed.writestr(name, part)
    if stale and not any(saved):
        with pytest.raises(ioc.InputError, match="row 2: cell 'B2' is a formula"):
            heights(tmp_path / "a.xlsx")
    else:
        assert_allclose(heights(tmp_path / "a.xlsx"), [saved])
