"""Windows, steps, starts and smoothing, and the finding that repeats are shifted in time."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

import ioc_ppl as ioc
from benchmarks import recorded
from ioc_ppl._data.recordings import stack
from ioc_ppl._findings.shifts import find_shift, with_shifts
from ioc_ppl._report import Finding
from ioc_ppl._tables.read import read_groups
from ioc_ppl._tables.request import TableOptions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
PROBLEM = ioc.Problem(
    states=["x", "v", "turn"],
    inputs=["u"],
    dynamics=lambda x, u: x + u,
    features=lambda x, u: u**2,
    dt=0.1,
    angles=["turn"],
)


def table(time, *trials):
    return pd.concat(pd.DataFrame({"trial": i, "time": time} | columns) for i, columns in enumerate(trials))


def read(frame, **options):
    return ioc.read_table(frame, PROBLEM, **options)


def reach(time):
    """The minimum-jerk curve from 0 at time 0 to 1 at time 1."""
    s = np.clip(time, 0, 1)
    return 10 * s**3 - 15 * s**4 + 6 * s**5


ONSET = optimize.brentq(lambda s: 16 * s**2 * (1 - s) ** 2 - 0.05, 0, 0.5)  # where its speed is 5% of the peak


def test_event_columns_give_each_trial_its_window_in_unscaled_time():
    time = np.arange(11) * 100
    frame = table(time, {"x": time, "go": 200, "stop": 500}, {"x": time, "go": [450] + [NAN] * 10, "stop": 650})
    data = read(frame, window=("go", "stop"), time_scale=0.001, x0="first")["all"]
    assert_allclose(data.states[..., 0], [[200, 300, 400, 500], [450, 550, 650, NAN]])
    assert_allclose(data.x0, [325, NAN, NAN])
    assert_allclose(read(frame, window=(300, "stop"), time_scale=0.001)["all"].states[1, :, 0], [300, 400, 500, 600])


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-3), (0.002, 0.03)])
@pytest.mark.parametrize("with_rate", [False, True])
def test_a_moving_window_finds_each_onset(noise, tolerance, with_rate):
    time, rng = np.arange(1500) / 500, np.random.default_rng(0)
    trials = [{"x": reach(time - delay) + noise * rng.normal(size=1500), "u": time - delay} for delay in (0.3, 1.1)]
    if with_rate:
        trials = [trial | {"v": np.gradient(reach(trial["u"]), time)} for trial in trials]
    for task in read(table(time, *trials), window="moving", steps=10, smooth=True).values():
        assert task.inputs[0, 0, 0] == pytest.approx(ONSET, abs=tolerance)
        assert 10 * task.context["dt"] == pytest.approx(1 - 2 * ONSET, abs=2 * tolerance)


def test_steps_make_each_trial_a_task():
    frames = [table(np.linspace(1, 1 + t, 21), {"x": np.linspace(2, 4, 21), "lean": t, "run": t}) for t in (2, 1)]
    tasks = read(pd.concat(frames), trial="run", steps=40, x0={"all": ["first", 0, "lean"]})
    assert list(tasks) == [("all", 1), ("all", 2)]
    for (_, duration), task in tasks.items():
        assert_allclose(task.states[0, :, 0], np.linspace(2, 4, 41))
        assert_allclose([task.context["dt"], *task.x0], [duration / 40, 2, 0, duration])
    assert list(read(frames, steps=4)) == [("all", (0, 0)), ("all", (1, 0))]


def test_the_first_angle_is_averaged_on_the_circle():
    x0 = read(table([0, 0.1], {"turn": 3.1}, {"turn": -3.1}), x0="first")["all"].x0
    assert_allclose(x0, [NAN, NAN, np.pi])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "moving"}, "no movement"),
        ({"window": "still"}, "window must be"),
        ({"window": ("go", 1)}, "no column 'go'.* window names it"),
        ({"window": ("ramp", 1)}, "several values in column 'ramp'"),
        ({"window": ("x", 0.5)}, "starts at 1, which isn't before"),
        ({"x0": ["first", "lean", 0]}, "no column 'lean'.* x0 names it"),
        ({"x0": "last"}, "x0 must be 'first' or"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 4, "context": {"dt": 0.1}}, "dt of its own"),
        ({"steps": 10**9}, "grid points"),
        ({"time_scale": 0}, "above zero"),
        ({"smooth": "yes"}, "True or False"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ioc.InputError, match=message):
        read(table(np.arange(10) / 10, {"x": 1.0, "ramp": np.arange(10)}), **options)


FAST, STEPS = np.arange(1001) / 500, np.arange(21) / 10


def test_smoothing_keeps_curves_jumps_and_gaps():
    held = np.cos(np.arange(21))
    columns = {
        "x": np.sin(6 * FAST),
        "v": np.where(abs(FAST - 1) < 0.15, NAN, FAST**3),
        "u": np.repeat(held, 50)[:1001],
    }
    data = read(table(FAST, columns | {"turn": np.angle(np.exp(5j * FAST))}), smooth=True)["all"]
    assert_allclose(data.states[0, :, 0], np.sin(6 * STEPS), atol=1e-4)
    assert_allclose(data.states[0, :, 1], np.where(abs(STEPS - 1) < 0.15, NAN, STEPS**3), atol=1e-5)
    assert_allclose(np.exp(1j * data.states[0, :, 2]), np.exp(5j * STEPS), atol=1e-5)
    assert_allclose(data.inputs[0, :, 0], held[:20], atol=1e-9)


def test_smoothing_leaves_less_noise_and_no_correlation():
    rng = np.random.default_rng(0)
    frame = table(FAST, *({"x": np.sin(6 * FAST) + 0.1 * rng.normal(size=1001)} for _ in range(100)))
    errors = read(frame, smooth=True)["all"].states[..., 0] - np.sin(6 * STEPS)
    assert errors[:, 1:-1].std() == pytest.approx(0.1 * 1.5 / np.sqrt(50), rel=0.1)  # of a parabola through 50
    assert np.abs(errors.mean(0)).max() < 0.015
    assert abs(np.corrcoef(errors[:, 1:-2].ravel(), errors[:, 2:-1].ravel())[0, 1]) < 0.08


def test_unused_samples_are_reported_once_and_only_if_noisy():
    noisy = {name: FAST + np.random.default_rng(0).normal(0, 0.05, 1001) for name in ("x", "v")}
    with pytest.warns(UserWarning, match="50 samples a step.*smooth=True") as caught:
        read_groups(table(FAST, noisy, noisy), PROBLEM, "trial", TableOptions())
    assert len(caught) == 1
    read(table(FAST, {"x": np.sin(6 * FAST).round(4)}))


def repeats(seed, count, shift, rho):
    rng, time = np.random.default_rng(seed), np.arange(41) / 25 - 0.3
    noise = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(count, 441)))[:, 400:]
    x = reach(time - shift / 25 * rng.normal(size=(count, 1))) + 0.03 * noise
    return stack(PROBLEM, ioc.Demonstrations(states=np.stack([x, x * NAN, x * NAN], axis=2)))


@pytest.mark.parametrize("rho", [0, 0.9, 0.99])
def test_shifts_are_found_and_noise_is_not_taken_for_them(rho):
    assert not any(find_shift(repeats(seed, count, 0, rho)) for seed in range(30) for count in (2, 3, 10))
    assert find_shift(repeats(0, 40, 2, rho)).steps == pytest.approx(2, rel=0.25)


def test_shifts_join_a_finding_of_misfit_or_stand_alone():
    study = SimpleNamespace(recordings=repeats(0, 10, 2, 0), weights=PROBLEM.weights)
    (alone,), (joined,) = with_shifts([], study), with_shifts([Finding("misfit", (), "A.", "B.")], study)
    assert "shifted in time" in alone.message and "window='moving'" in alone.advice
    assert joined.message == f"A. {alone.message}" and joined.advice.endswith("B.")


@pytest.mark.skipif(not recorded.REACHES.exists(), reason="reaches.csv is not in ../shared/data")
def test_real_reaches_with_delays_are_shifted_until_their_onsets_are_aligned():
    problem, options = ioc.systems.reach().problem, {"trial": ["subject", "trial"], "columns": {"position": "y"}}
    published = pd.read_csv(recorded.REACHES)  # These start together, and differ in pace.
    delays = np.random.default_rng(0).uniform(0, 0.1, 50)[published.groupby(["subject", "trial"]).ngroup()]
    delayed = published.assign(time=published.time + delays)

    def shift(frame, window):
        return find_shift(stack(problem, ioc.read_table(frame, problem, window=window, **options)))

    assert shift(delayed, (0.1, 0.54)) and not shift(delayed, "moving") and not shift(published, (0.1, 0.54))


@pytest.mark.skipif(not recorded.WALKS.exists(), reason="walks.csv is not in ../shared/data")
def test_real_walks_need_no_loader():
    options = {"trial": "path", "steps": 20, "x0": ["first", "first", "start_heading", 0, 0, 0]}
    tasks = read_groups(recorded.WALKS, ioc.systems.walk().problem, "person", TableOptions(**options))[3]
    for path, expected in recorded.walks(3).items():
        task = tasks["all", path]
        assert_allclose(task.states[..., :2], expected.states, atol=1e-3)
        assert_allclose([*task.x0, task.context["dt"]], [*expected.x0, expected.context["dt"]])
