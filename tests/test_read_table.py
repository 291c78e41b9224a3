"""What `read_table` makes of a clean table: the grid, gaps, tasks and context."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ioc_ppl as ioc
from ioc_ppl._tables.read import read_groups
from ioc_ppl._tables.request import TableOptions

NAN = np.nan
REACHES = Path(__file__).parents[2] / "shared/data/reaching/reaches.csv"


def make_problem(states=("x", "v"), dt=0.1, **options):
    return ioc.Problem(
        states=states, inputs=["u"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2, dt=dt, **options
    )


PROBLEM = make_problem(outputs=lambda x: {"seen": x[0]})
GOALS = make_problem(context={"goal": 0.0, "place": [0.0, 0.0]})


def line(time, **columns):
    """A trial in which x = 10·time."""
    time = np.asarray(time, float)
    return pd.DataFrame({"time": time, "x": 10 * time} | columns)


def steps(count):
    return np.arange(count) * 0.1


def read(*frames, problem=PROBLEM, **options):
    return ioc.read_table(pd.concat(frames), problem, **options)


def positions(*frames, **options):
    return read(*frames, **options)["all"].states[..., 0]


def test_kinds_and_shapes():
    data = read(line(steps(4), u=[5, 6, 7, NAN]))["all"]
    assert_allclose(data.states, [[[0, NAN], [1, NAN], [2, NAN], [3, NAN]]])
    assert_array_equal(data.inputs, [[[5], [6], [7]]])
    assert data.outputs is None and data.x0 is None and data.context == {}
    data = read(line(steps(4)), columns={"seen": "x"})["all"]
    assert data.inputs is None and data.outputs.shape == (1, 4, 1)


@pytest.mark.parametrize("inputs", [[5, 6, 7], [5, 6, 7, NAN]])
def test_a_table_of_inputs_alone_keeps_its_last_one(inputs):
    frame = pd.DataFrame({"time": steps(len(inputs)), "u": inputs})
    assert_array_equal(read(frame)["all"].inputs, [[[5], [6], [7]]])


@pytest.mark.filterwarnings("ignore:The column .* is noisy")
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0.013, 0.05, 0.1, 0.17, 0.3]), st.sampled_from([0, -3, 1e6]))
def test_agrees_with_numpy_on_jittered_shuffled_rows(seed, interval, origin):
    rng = np.random.default_rng(seed)
    frames = []
    for trial in range(3):
        count = rng.integers(12, 40)
        time = origin + interval * (np.arange(count) + rng.uniform(-0.1, 0.1, count))
        frames.append(line(time, x=rng.normal(size=count), trial=trial))
    found = positions(pd.concat(frames).sample(frac=1, random_state=seed))
    for frame, row in zip(frames, found, strict=True):
        grid = frame.time[0] + steps(len(row))
        inside, beyond = grid <= frame.time.max(), grid > frame.time.max() + 0.05
        assert_allclose(row[inside], np.interp(grid[inside], frame.time, frame.x), atol=1e-5)
        assert np.isnan(row[beyond]).all()
        assert grid[-1] + 0.1 > frame.time.max()


@pytest.mark.parametrize("window", [None, (0, 0.7)])
def test_jitter_at_the_ends_loses_no_step(window):
    time = steps(8) + [0.02, 0, 0.01, -0.02, 0, 0.02, 0, -0.02]
    start = 0 if window else 0.2
    assert_allclose(positions(line(time), window=window), [start + np.arange(8)], atol=1e-12)


def test_window_includes_its_end_and_pads():
    found = positions(line(steps(9), trial=1), line(steps(6)[4:], trial=2), window=(0.3, 0.6))
    assert_allclose(found, [[3, 4, 5, 6], [NAN, 4, 5, NAN]])


def test_short_trials_are_padded():
    found = positions(line(steps(2), trial=1), line(5 + steps(3), trial=2))
    assert_allclose(found, [[0, 1, NAN], [50, 51, 52]])


@pytest.mark.parametrize("jitter", [0, 0.01])
@pytest.mark.parametrize("gap", [[4], [3, 4, 5]])
def test_gaps_stay_gaps(gap, jitter):
    frame = line(steps(10) + jitter * np.sin(np.arange(10)))
    expected = np.where(np.isin(np.arange(10), gap), NAN, np.arange(10))
    assert_allclose(positions(frame.drop(gap)), [expected])
    assert_allclose(positions(frame.assign(x=frame.x.drop(gap))), [expected])


@pytest.mark.parametrize("at", [[0, 10], [0, 2, 4, 6], [0, 1, 3], [0, 1, 2, 7, 20], list(range(0, 101, 5))])
def test_waypoints_are_not_joined(at):
    expected = np.full(at[-1] + 1, NAN)
    expected[at] = at
    assert_allclose(positions(line(np.array(at) / 10)), [expected])


def test_a_value_between_steps_is_reported():
    with pytest.raises(ioc.InputError, match="row 1: .* 0.55 falls between two steps"):
        read(line([0, 0.55, 1]))
    frame = line(steps(11) / 2, x=[0, 1, 2, NAN, NAN, 5, NAN, NAN, 8, 9, 10])
    with pytest.warns(UserWarning, match="row 5: .* left out: 1 ") as caught:
        assert_allclose(positions(frame), [[0, 2, NAN, NAN, 8, 10]])
    assert caught[0].filename == __file__


def test_angles_go_the_short_way():
    frame = line([0, 0.08, 0.16, 0.24], x=np.angle(np.exp(1j * (3 + np.array([0, 0.08, 0.16, 0.24])))))
    found = positions(frame, problem=make_problem(angles=["x"]))
    assert_allclose(np.exp(1j * found), [np.exp(1j * (3 + steps(3)))])


def test_tasks_and_trials_come_in_natural_order():
    frames = [line(steps(2), x=t, who=who, trial=f"t{t}", day=1.0) for who in ("S10", "S2") for t in (10, 9)]
    tasks = read(*frames, task="who", x0={"S2": [1, NAN], "S10": None})
    assert list(tasks) == ["S2", "S10"]
    assert_array_equal(tasks["S2"].states[:, 0, 0], [9, 10])
    assert_array_equal(tasks["S2"].x0, [1, NAN])
    assert tasks["S10"].x0 is None
    assert repr(list(read(*frames, task=["day", "who"]))) == "[(1, 'S2'), (1, 'S10')]"
    assert positions(*frames, trial=["who", "trial"]).shape == (4, 2)


def test_labels_that_differ_as_text_stay_apart():
    frames = [line(steps(2), trial=label) for label in ("1.1", "1.10", "01", "1", "none")]
    assert list(read(*frames, task="trial")) == [1, "01", "1.1", "1.10", "none"]


def test_pandas_types():
    frame = line(steps(3), trial="a").astype({"x": "Float64", "trial": "category"})
    frame.loc[1, "x"] = pd.NA
    frame["time"] = pd.to_timedelta(frame.time, unit="s")
    assert_allclose(positions(frame.set_index(["trial", "time"])), [[0, NAN, 2]])


def test_context_from_columns():
    a = line(steps(3), task="a", goal=[4, NAN, NAN], place_0=1, place_1=[1, 2, 3])
    b = line(steps(3), task="b", goal=[4, 5, 6], place_0=1, place_1=2)
    tasks = read(a.assign(trial=1), a[:2].assign(trial=2), b.assign(trial=1), problem=GOALS, task="task")
    assert tasks["a"].context["goal"].tolist() == 4
    assert tasks["a"].context["place"].tolist() == [[1, 1], [1, 2], [1, 3]]
    assert tasks["b"].context["goal"].tolist() == [4, 5, 6]
    assert tasks["b"].context["place"].tolist() == [1, 2]


def test_context_from_mapped_columns_and_the_dict():
    frame = line(steps(5), goal=3, a=1, b=2)
    options = {"columns": {"place": ["b", "a"]}, "context": {"goal": 7, "dt": 0.2}}
    data = read(frame, problem=GOALS, **options)["all"]
    assert {k: v.tolist() for k, v in data.context.items()} == {"goal": 7, "dt": 0.2, "place": [2, 1]}
    assert_allclose(data.states[0, :, 0], [0, 2, 4])


def test_one_column_can_be_task_and_context_and_dt():
    frames = line(steps(5), goal=0.1), line(steps(5), goal=0.2)
    tasks = read(*frames, problem=GOALS, task="goal", columns={"dt": "goal"})
    assert [data.states.shape[1] for data in tasks.values()] == [5, 3]
    assert tasks[0.2].context == {"goal": 0.2, "dt": 0.2}


def test_jittered_trials_agree_on_a_reference():
    times = [steps(20) + 0.01 * np.sin(trial * np.arange(20)) for trial in (1, 2)]
    frames = [line(time, trial=trial, goal=np.sin(3 * time)) for trial, time in enumerate(times)]
    assert_allclose(read(*frames, problem=GOALS)["all"].context["goal"], np.sin(3 * steps(20)), atol=0.01)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([line(steps(3))] * 2, {}, r"row 3: the time stamp 0 is repeated .* row 0\).*trial="),
        ([line(np.arange(9) * 100)], {}, "row 1: time looks like milliseconds"),
        ([line(np.arange(90) * 10)], {"window": (0, 0.5)}, "milliseconds"),
        ([line([0, 0.1, 0.2, 1.7e9])], {}, "grid points, but the limit .* row 3"),
        ([line([0, 0.1, 0.2, 1e300])], {}, "grid points, but the limit"),
        ([line(steps(3))], {"window": (5, 6)}, "row 0: .* outside the window"),
        ([line(steps(3) / 100)], {}, "less than one step"),
        ([line(steps(3), x=NAN)], {}, "Nothing is observed"),
        ([line(steps(3), x=True)], {}, "row 0: column 'x' holds True"),
        ([line(steps(3), trial=1), line([0.3], trial="Total")], {}, "row 3: this is the only row"),
        ([line(steps(3), trial=[1, None, 1])], {}, "row 1: .* nothing in column 'trial'"),
        ([line(steps(3), trial=t, goal=t) for t in (1, 2)], {}, "row 3: column 'goal' is 2 here, but 1"),
        ([line(steps(3), goal=[1, NAN, 2])], {}, "row 1: .* at step 1"),
        ([line(steps(3), goal=NAN)], {}, "no value in column 'goal'"),
        ([line(steps(3), place=1)], {}, "one column can't fill it"),
        ([line(steps(3), place_0=1)], {}, "no column 'place_1'"),
        ([line(steps(3))], {"columns": {"dt": "x"}}, "dt must be one number"),
        ([line(steps(3))], {"columns": {"gaol": "x"}}, "Did you mean 'goal'"),
        ([line(steps(3))], {"columns": {"v": "speed"}}, "no column 'speed'"),
        ([line(steps(3))], {"columns": {"place": "x"}}, "must name 2 column"),
        ([line(steps(3))], {"columns": {"goal": "x"}, "context": {"goal": 1}}, "both"),
        ([line(steps(3))], {"context": {"goal": [1, 2]}}, r"shape \(\) or \(3,\)"),
        ([line(steps(3))], {"context": {"dt": 0}}, "above zero"),
        ([line(steps(3))], {"trial": "run"}, "no column 'run'"),
        ([line(steps(3))], {"task": 2.5}, "task must be a column's name"),
        ([line(steps(3))], {"window": (1, 0)}, "window must be"),
        ([line(steps(3))], {"x0": [1]}, "one value for each state"),
        ([line(steps(3))], {"x0": {"a": [1, 2]}}, "x0 has no entry"),
        ([line(steps(3))], {"x0": {"all": None, "a": [1, 2]}}, "x0 names the task 'a'"),
    ],
)
def test_refusals(frames, options, message):
    with pytest.raises(ioc.InputError, match=message):
        read(*frames, problem=GOALS, **options)


def test_one_persons_bad_rows_lose_no_other(tmp_path):
    path = tmp_path / "all.csv"
    path.write_text("who,time,x\na,0,1\na,.1,2\nb,0,oops\nb,.1,2\nc,0,1\nc,0,2\nd,0,1\nd,.1\n,0,1\n")
    groups = read_groups(path, PROBLEM, "who", TableOptions())
    assert list(groups) == ["a", "b", "c", "d", None]
    assert_array_equal(groups.pop("a")["all"].states[..., 0], [[1, 2]])
    for error, row in zip(groups.values(), [4, 7, 9, 10], strict=True):
        assert isinstance(error, ioc.InputError) and str(error).startswith(f"{path}, row {row}: ")


@pytest.mark.skipif(not REACHES.exists(), reason="the recorded reaches are not in ../shared/data/reaching")
def test_human_reaches():
    problem, window = make_problem(["y", "speed"], dt=0.01), (0.10, 0.54)
    recorded = pd.read_csv(REACHES).pivot(index=["subject", "trial"], columns="time", values="y")
    expected = recorded[np.arange(10, 55) / 100].to_numpy()
    pooled = ioc.read_table(REACHES, problem, trial=["subject", "trial"], window=window)["all"]
    assert_array_equal(pooled.states[..., 0], expected)
    people = ioc.read_table(REACHES, problem, task="subject", window=window)
    assert_array_equal(people["S06"].states[..., 0], expected[25:30])
