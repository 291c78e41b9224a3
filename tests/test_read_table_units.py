"""A unit that a table states is applied, or reported."""

import io
import math

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ioc_ppl as ioc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PROBLEM = ioc.Problem(
    states=["knee", "spin"],
    inputs=["push"],
    dynamics=lambda x, u: x + u,
    features=lambda x, u: u**2,
    dt=0.1,
    angles=["knee"],
    context={"aim": 0.0},
)
VALUES = np.random.default_rng(0).uniform(-80, 80, 4).round(2)
RADIANS = VALUES * math.pi / 180


def table(header, times=(0, 0.1, 0.2, 0.3), values=VALUES):
    return header + "".join(f"\n{time},{value}" for time, value in zip(times, values, strict=True))


@pytest.fixture
def read(tmp_path):
    def run(*texts, form="csv", **options):
        paths = [tmp_path / f"{i}.{form}" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            if form == "xlsx":
                book = openpyxl.Workbook()
                for line in text.splitlines():
                    book.active.append([cell or None for cell in line.split(",")])
                book.save(path)
            else:
                path.write_text(text.replace(",", "\t") if form == "tsv" else text, encoding="utf-8")
        return next(iter(ioc.read_table(paths, PROBLEM, **options).values()))

    return run


NAMED = [
    "knee (deg)",
    "Knee [°]",
    "knee_deg",
    "knee°",
    "knee / °",
    "knee (º)",
    "knee（°）",
    "KNEE (Degrees)",
    "knee in degrees",
]
MAPPED = ["kneeDeg", "knee..deg.", "knee_deg_left", "knee (deg) left", "deg_knee", "knee (deg; flexion +)"]
DEGREES = [
    *((f"time,{name}", {}) for name in NAMED),
    *((f"time,{name}", {"columns": {"knee": name}}) for name in MAPPED),
    *((f"time,knee\n{row}", {}) for row in ["s,deg", ",°", "[s],[deg]", "sec,Degrees", ",left\n,deg"]),
    ("time (s),knee (°)\ns,deg", {}),
    ("s,deg\ntime,knee", {}),
    ("Units: degrees\ntime,knee", {}),
    ("walk\nnRows=4\ninDegrees=yes\nendheader\ntime,knee", {}),
    ("walk,\ninDegrees = Yes,\nendheader,\ntime,knee_m", {}),
    ("walk\nAngles are in degrees.\nendheader\ntime,knee", {}),
    ("inDegrees=no\nendheader\ntime,knee (deg)", {}),
    (",Left\ntime,X\n,deg", {"columns": {"knee": "Left X"}}),
    ("t,a\ns,deg", {"time": 0, "columns": {"knee": 1}}),
]


@pytest.mark.parametrize("form", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize(("header", "options"), DEGREES)
def test_degrees_become_radians(read, header, options, form):
    assert_allclose(read(table(header), form=form, **options).states[0, :, 0], RADIANS)


@pytest.mark.parametrize("header", ["t,knee (degrés)", "t,knee [grados]", "t,knee\ns,in deg"])
def test_degrees_in_other_words(read, header):
    assert_allclose(read(table(header), time=0, columns={"knee": 1}).states[0, :, 0], RADIANS)


@pytest.mark.parametrize(
    "header",
    ["# time,knee\n# s,deg", "# angles in degrees\ntime,knee", "# inDegrees=yes\ntime,knee", "% t (s),a (deg)"],
)
def test_a_comment_may_state_the_unit(read, header):
    assert_allclose(read(table(header), time=0, columns={"knee": 1}).states[0, :, 0], RADIANS)


@pytest.mark.parametrize(
    ("header", "rows"), [("time,knee [deg]", 0), ("time,knee\ns,deg", 0), ("time,knee\ns,deg", [0, 1])]
)
def test_frames_state_units_as_files_do(header, rows):
    frame = pd.read_csv(io.StringIO(table(header)), header=rows)
    before = frame.copy()
    assert_allclose(ioc.read_table(frame, PROBLEM)["all"].states[0, :, 0], RADIANS)
    assert frame.equals(before)


@pytest.mark.parametrize(
    "header", ["time,knee", "time,knee (rad)", "inDegrees=no\nendheader\ntime,knee", "Turn by 90 deg\ntime,knee"]
)
def test_radians_stay(read, header):
    assert_allclose(read(table(header)).states[0, :, 0], VALUES)


def test_degrees_wrap_at_180(read):
    knee = read(table("time,knee (deg)", [0, 0.08, 0.16], [170, 178, -174])).states[0, :, 0]
    assert_allclose(np.exp(1j * knee), np.exp(1j * np.radians([170, 180, 190])))


@pytest.mark.parametrize(
    "header",
    [
        *(f"time,{name}" for name in ["spin (deg)", "spin [°/s]", "spin_deg_per_sec", "spin_dps", "spin (deg/s²)"]),
        "time,spin\ns,deg/s",
        "time,spin\n,degrees per second",
        "inDegrees=yes\nendheader\ntime,spin",
    ],
)
def test_other_channels_in_degrees_get_one_warning(read, header):
    with pytest.warns(UserWarning, match="'spin' is in degrees") as caught:
        assert_allclose(read(table(header), table(header)).states[..., 1], [VALUES, VALUES])
    assert len(caught) == 1


@pytest.mark.parametrize("unit", ["deg/s", "rev", "mrad", "tours"])
def test_an_angle_in_another_unit_gets_a_warning(read, unit):
    with pytest.warns(UserWarning, match=f"'knee' is in {unit}"):
        assert_allclose(read(table(f"time,knee\ns,{unit}")).states[0, :, 0], VALUES)


@pytest.mark.parametrize(
    ("above", "name"), [("", "heat (°C)"), ("", "heat_deg_C"), ("", "x at 45° left"), ("inDegrees=yes\n", "pelvis_tx")]
)
def test_what_is_no_angle_gets_no_warning(read, above, name):
    assert_allclose(read(table(f"{above}time,{name}"), columns={"spin": name}).states[0, :, 1], VALUES)


def test_starts_and_context(read):
    def rows(header):
        return f"{header}\n0,90,45\n0.1,90,45"

    data = read(rows("time,knee,begin\ns,deg,deg"), x0=["begin", 0])
    assert_allclose(data.x0, [math.pi / 4, 0])
    assert_allclose(read(rows("time,knee (deg),b"), x0=["first", 0]).x0, [math.pi / 2, 0])
    with pytest.warns(UserWarning, match="'begin' is in degrees"):
        assert_allclose(read(rows("time,knee (deg),begin (deg)"), x0=["begin", "begin"]).x0, [math.pi / 4, 45])
    with pytest.warns(UserWarning, match="'begin' states no unit"):
        read(rows("time,knee (deg),begin"), x0=["begin", 0])
    with pytest.warns(UserWarning, match="'aim' is in degrees"):
        assert read(rows("time,knee (deg),aim (deg)")).context["aim"] == 45
    with pytest.raises(ioc.InputError, match="'spin' is in m in .* in mm in .*'begin'"):
        read(rows("time,spin (m),begin (mm)"), x0=[0, "begin"])
    with pytest.raises(ioc.InputError, match="'aim' is in m in .* in cm in"):
        read(rows("time,spin,aim (m)"), rows("time,spin,aim\n,,cm"))


def test_files_in_degrees_and_in_radians_merge(read):
    data = read(table("time,knee (deg)"), table("time,knee\ns,rad", values=RADIANS))
    assert_allclose(data.states[..., 0], [RADIANS, RADIANS])


SPELLINGS = [("m", "[metres]"), ("m/s", "m s-1"), ("m/s^2", "m/s²"), ("N·m", "Nm"), ("rad/s", "radians per second")]


@pytest.mark.parametrize(("one", "other"), SPELLINGS)
def test_one_unit_has_many_spellings(read, one, other):
    assert len(read(table(f"time,spin ({one})"), table(f"time,spin\nsec,{other}")).states) == 2


MARKERS = "PathFileType,4\nDataRate,NumFrames,Units\n10,4,{}\ntime,spin"


@pytest.mark.parametrize(
    "headers",
    [
        ("time,spin\ns,cm", "time,spin_mm"),
        ("time,spin\n,rad/s", "time,spin\n,deg/s"),
        ("time,spin\ns,yards", "time,spin\ns,chains"),
        ("inDegrees=yes\ntime,spin", "inDegrees=no\ntime,spin"),
        (MARKERS.format("mm"), MARKERS.format("m")),
    ],
)
def test_files_in_different_units_are_refused(read, headers):
    with pytest.raises(ioc.InputError, match="'spin' is in .*0.csv, but in .*1.csv"):
        read(*map(table, headers))


def test_a_column_with_two_units_is_refused(read):
    with pytest.raises(ioc.InputError, match=r"'knee \(deg\)' has rad"):
        read(table("time,knee (deg)\ns,rad"))


def ramp(header, interval, rows):
    return table(header, interval * np.arange(rows), range(rows))


@pytest.mark.parametrize(
    ("header", "time"),
    [("time,spin\nms,m", "time"), ("t (ms),spin", "t (ms)"), ("timeMs,spin", "timeMs"), ("millis,spin", "millis")],
)
def test_two_readings_of_time_need_a_scale(read, header, time):
    text, options = ramp(header, 2, 601), {"time": time, "context": {"dt": 0.6}}
    with pytest.raises(ioc.InputError, match="2 steps if dt is in seconds, and 2000 .* time_scale: 0.001"):
        read(text, **options)
    assert_allclose(read(text, time_scale=0.001, **options).states[0, :, 1], [0, 300, 600])
    assert read(text, time_scale=1, **options).states.shape[1] == 2001


@pytest.mark.parametrize(
    ("unit", "interval", "dt", "expected"),
    [("ms", 10, 0.05, [0, 5, 10]), ("ms", 10, 20, [0, 2, 4]), ("min", 5, 5, [0, 1, 2]), ("min", 0.5, 120, [0, 4, 8])],
)
def test_one_reading_of_time_is_taken(read, unit, interval, dt, expected):
    data = read(ramp(f"time,spin\n{unit},m", interval, 21), context={"dt": dt})
    assert_allclose(data.states[0, :3, 1], expected)


def test_steps_leave_the_unit_of_dt_open(read):
    with pytest.raises(ioc.InputError, match="time_scale"):
        read(ramp("time,spin\nms,m", 0.25, 41), steps=4)


def test_files_with_different_units_of_time(read):
    texts = ramp("time,spin\ns,m", 0.001, 1001), ramp("time,spin\nms,m", 1, 1001)
    assert_allclose(read(*texts, context={"dt": 0.5}).states[..., 1], [[0, 500, 1000]] * 2)
    for options in {"time_scale": 0.001}, {"window": (0, 0.5)}:
        with pytest.raises(ioc.InputError, match="in s in .*0.csv, but in ms in .*1.csv"):
            read(*texts, **options)
    with pytest.raises(ioc.InputError, match="another unit"):
        read(*texts, context={"dt": 100})


@pytest.mark.parametrize(
    ("options", "message"),
    [({"window": ("go", 1)}, "'go' is in ms, but time isn't"), ({"columns": {"dt": "go"}}, "dt is in ms.*=1000")],
)
def test_events_and_steps_have_the_unit_of_time(read, options, message):
    with pytest.raises(ioc.InputError, match=message):
        read("time,spin,go\ns,m,ms\n0,1,100\n0.1,2,100", **options)


def test_frames_in_a_row_of_units_are_no_seconds(read):
    with pytest.raises(ioc.InputError, match="frame numbers"):
        read(ramp("time,spin\nframes,m", 1, 4))
