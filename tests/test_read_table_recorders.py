"""What recorders write that isn't what it seems: sub-frames, hidden markers, repeated rows and negative durations."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ioc_ppl as ioc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PROBLEM = ioc.Problem(
    states=["a"], inputs=["b"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2, dt=0.1, context={"aim": 0.0}
)


def states(source, **options):
    return ioc.read_table(source, PROBLEM, **options)["all"].states[..., 0]


@pytest.mark.parametrize("kept", [range(8), range(0, 8, 4), range(1, 9)])
def test_sub_frames_divide_a_frame(tmp_path, kept):
    rows = [f"{frame},{sub},{100 * (frame + (sub - kept[0]) / 8)}\n" for frame in range(3, 6) for sub in kept]
    (path := tmp_path / "a.csv").write_text("Devices\n40\n,,Pad\nFrame,Sub Frame,Fz\n,,N\n" + "".join(rows))
    options = {"time": "frame", "columns": {"a": "Pad Fz"}}
    assert_allclose(states(path, time_scale=0.2, **options), [[300, 350, 400, 450, 500, 550]])
    with pytest.raises(ioc.InputError, match="frame numbers"):
        states(path, **options)


def triple(pattern, points, **columns):
    axes = "XYZ" if "X" in pattern else "xyz"
    frame = pd.DataFrame(points, columns=[pattern.replace(axes[0], axis) for axis in axes])
    return frame.assign(time=np.arange(len(frame)) / 10, **columns)


def wander(seed):
    return [400, -250, 900] + np.random.default_rng(seed).normal(0, 10, (20, 3)).cumsum(0)


@pytest.mark.parametrize("name", ["toe X", "toe_x (mm)", "x", "X3", "x_toe", "navelX"])
@pytest.mark.parametrize("hidden", [[7], [0, 1, 2], [18, 19], range(1, 19), range(0, 20, 2)])
def test_a_hidden_marker_is_a_gap(name, hidden):
    points, expected = wander(0), wander(0)[:, 0]
    points[hidden], expected[hidden] = 0, np.nan
    frame = pd.concat([triple(name, points, trial=1), triple(name, wander(1), trial=2)]).sample(frac=1, random_state=0)
    assert_allclose(states(frame, columns={"a": name}), [expected, wander(1)[:, 0]])


def test_hidden_markers_under_a_header_of_several_rows(tmp_path):
    rows = [f"{k / 10},1,2,3,{'0,0,0' if k == 1 else f'50{k},6,7'}\n" for k in range(3)]
    (path := tmp_path / "a.csv").write_text(",Hip,,,Toe,,\ntime,X,Y,Z,X,Y,Z\n,mm,mm,mm,mm,mm,mm\n" + "".join(rows))
    assert_allclose(states(path, columns={"a": "Toe X"}), [[500, np.nan, 502]])


def test_a_marker_in_a_workbook_may_end_early_or_lack_an_axis(tmp_path):
    frame = triple("X", [[500, 6, 7], [0, 0, 0], [502, 6, 7], [np.nan] * 3])
    frame.to_excel(tmp_path / "a.xlsx")
    found = states([tmp_path / "a.xlsx", frame.assign(Z=np.nan)], columns={"a": "X"})
    assert_allclose(found, [[500, np.nan, 502, np.nan], [500, 0, 502, np.nan]])


PHASE = np.clip(np.linspace(-0.3, 1.3, 20), 0, 1)
CONTACT = np.where((PHASE > 0) & (PHASE < 1), 700 + PHASE, 0)


@pytest.mark.parametrize(
    ("name", "course"),
    [
        *((name, CONTACT) for name in ["Fx", "F_x", "Force X", "plate X (N)", "Mx1", "GRF_x", "hand_vx", "handVelX"]),
        ("hand X", 300 * PHASE**3 * (10 - 15 * PHASE + 6 * PHASE**2)),
        ("hand X", 300 * PHASE * (1 - PHASE)),
        ("hand X", 300 * (1 - 0.3 ** np.arange(20))),
        ("hand X", np.arange(20) - 9.0),
        ("hand X", np.tile(np.arange(10.0), 2)),
        ("hand X", np.round(40 * PHASE**4)),
        ("hand X", np.zeros(20)),
    ],
)
def test_true_zeros_stay(name, course):
    assert_allclose(states(triple(name, np.outer(course, [1, 0.5, 2])), columns={"a": name}), [course])


def test_a_zero_coordinate_a_command_and_a_target_stay():
    frame = triple("X", np.outer(np.arange(20) > 5, [5, 5, 5]), a=1.0)
    assert_allclose(ioc.read_table(frame, PROBLEM, columns={"b": "X"})["all"].inputs.ravel(), frame.X[:-1])
    assert_allclose(ioc.read_table(frame, PROBLEM, columns={"aim": "X"})["all"].context["aim"], frame.X)
    assert_allclose(states(frame.assign(Z=900), columns={"a": "X"}), [frame.X])


@pytest.mark.parametrize(
    "rows", [[0, 0, 1, 2, 3], [0, 1, 1, 1, 2, 3], [0, 1, 2, 3, 0], [0, 1, 2, 1, 2, 3], [0, 0, 1, 1, 2, 2, 3, 3]]
)
def test_a_row_written_twice_counts_once(tmp_path, rows):
    values = np.random.default_rng(0).normal(size=4)
    frame = pd.DataFrame({"time": np.arange(4) / 10, "a": values, "b": np.nan, "note": None}).iloc[rows]
    frame.to_csv(tmp_path / "a.csv")
    assert_allclose(states([frame, tmp_path / "a.csv"]), [values, values])


@pytest.mark.parametrize(
    "columns",
    [
        {"time": [0, 0.1, 0.1], "a": [1, 2, 3]},
        {"time": [0, 0, 0.1, 0.1], "a": 1, "who": list("abab")},
        {"time": [0, 0.1, 0, 0.2], "a": [0, 5, 0, 6]},
    ],
)
def test_rows_that_may_be_two_trials_are_refused(columns):
    with pytest.raises(ioc.InputError, match="is repeated"):
        states(pd.DataFrame(columns))


@pytest.mark.parametrize("form", ["[h]:mm:ss.000", "mm:ss.0", "pandas", "python"])
@pytest.mark.parametrize("first", [-9, -2])
def test_negative_durations_keep_their_sign(tmp_path, form, first):
    tenths = np.arange(first, first + 5)
    durations = [datetime.timedelta(milliseconds=100 * int(tenth)) for tenth in tenths]
    if form in ("pandas", "python"):
        texts = map(str, pd.to_timedelta(durations) if form == "pandas" else durations)
        pd.DataFrame({"time": texts, "a": tenths}).to_csv(tmp_path / "a")
    else:
        book = openpyxl.Workbook()
        book.active.append(["time", "a"])
        for row, tenth in enumerate(tenths, 2):
            book.active.append([tenth / 864_000, tenth])
            book.active.cell(row, 1).number_format = form
        book.save(tmp_path / "a")
    assert_allclose(states(tmp_path / "a"), [tenths], atol=1e-6)
    assert_allclose(states(tmp_path / "a", window=(durations[1], durations[3])), [tenths[1:4]], atol=1e-6)
