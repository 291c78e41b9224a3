"""Arrays of pandas and xarray are read by the problem's names. The expected values are plain arrays in its order."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ioc_ppl as ioc
from ioc_ppl._cohort.fingerprint import fingerprint
from ioc_ppl._control.arguments import make_task
from ioc_ppl._control.forward import pad_guess
from ioc_ppl._data.recordings import stack
from ioc_ppl._model.noise import NoiseModel
from ioc_ppl._model.settings import Settings

PROBLEM = ioc.Problem(
    states=["p", "v", "w"],
    inputs=["a", "b"],
    dynamics=lambda x, u: x + u[0] - u[1],
    features=lambda x, u: {"far": x @ x, "hard": u @ u, "fast": x[1] ** 2},
)
NAMES, SHUFFLED = list(PROBLEM.states), ["w", "p", "v"]
VALUES = np.random.default_rng(0).normal(size=(3, 3, 3))  # A cube, so that no shape gives an axis away.
CUBE = xr.DataArray(VALUES, dims=["trial", "time", "state"], coords={"state": NAMES})
TABLES = [pd.DataFrame(rows, columns=NAMES) for rows in VALUES]
COV = pd.DataFrame(VALUES[0] @ VALUES[0].T + np.eye(3), index=NAMES, columns=NAMES)


def read(**parts):
    """The states (D, N+1, n) as the fits take them, also after a trip to a worker."""
    recordings = stack(PROBLEM, pickle.loads(pickle.dumps(ioc.Demonstrations(**parts))))
    signals = np.full((*recordings.values.shape[:2], 5), np.nan)
    signals[..., recordings.channels] = recordings.values
    return signals[:, : recordings.horizons[0] + 1, 2:]


@pytest.mark.parametrize(
    "states",
    [
        CUBE.sel(state=SHUFFLED),
        CUBE.sel(state=SHUFFLED).transpose("state", "time", "trial"),
        CUBE.drop_vars("state").transpose("time", "state", "trial"),
        CUBE.sel(state=SHUFFLED).rename(state="what", trial="who").transpose("what", "time", "who"),
        CUBE.sel(state=SHUFFLED).assign_coords(trial=["x", "y", "z"]).transpose("time", "trial", "state"),
        CUBE.to_dataset("state")[SHUFFLED].transpose("time", "trial"),
        CUBE.assign_coords(state=["one", "two", "three"]),
        CUBE.assign_coords(state=["p", "speed", "w"]),
        [TABLES[0][SHUFFLED], TABLES[1], TABLES[2][NAMES[::-1]]],
        [table[SHUFFLED].T for table in TABLES],
        [table.assign(time=0.0)[["time", *SHUFFLED]] for table in TABLES],
        [TABLES[0], VALUES[1], VALUES[2]],
        [pd.concat({"left": table[SHUFFLED]}, axis=1) for table in TABLES],
    ],
)
def test_recordings_in_any_order(states):
    np.testing.assert_array_equal(read(states=states), VALUES)


def test_what_is_left_out_is_not_recorded():
    expected = np.where([False, True, False], VALUES, np.nan)
    np.testing.assert_array_equal(read(states=CUBE.to_dataset("state")["v"].T), expected)
    np.testing.assert_array_equal(read(states=TABLES[0][["v"]].T, inputs=np.ones((2, 2))), expected[:1])
    with_gaps = TABLES[0].astype("Float64").assign(p=pd.NA)[["v", "p"]]
    np.testing.assert_array_equal(read(states=with_gaps), expected[:1])
    start = stack(PROBLEM, ioc.Demonstrations(states=VALUES, x0=pd.Series({"w": 3, "p": 1}))).x0
    np.testing.assert_array_equal(start, [[1, np.nan, 3]])


def test_a_recording_keeps_its_labels_when_it_is_reused():
    data = copy.deepcopy(ioc.Demonstrations(states=CUBE.sel(state=SHUFFLED)))
    np.testing.assert_array_equal(read(states=2 * data.states[[0, 2]][..., :2, :]), 2 * VALUES[[0, 2], :2])
    np.testing.assert_array_equal(read(states=data.states[..., [1, 2, 0]]), VALUES)


@pytest.mark.parametrize(
    ("parts", "match"),
    [
        ({"states": TABLES[0].set_axis(["v", "pos", "w"], axis=1)}, "neither by name nor by position.*'pos'"),
        ({"states": TABLES[0].set_axis(["p", "v", "a"], axis=1)}, "neither by name nor by position.*'a'"),
        ({"inputs": TABLES[0][["p", "v"]]}, "the inputs are 'a', 'b'"),
        ({"states": TABLES[0][["p", "v", "p"]]}, "'p' more than once"),
        ({"states": [TABLES[0][SHUFFLED], VALUES[1]]}, "disagree"),
        ({"states": CUBE.to_dataset("state").rename(p="x", v="y", w="z")}, "names 'x'"),
        ({"states": TABLES[0].T, "inputs": np.ones((7, 2))}, "one row more"),
    ],
)
def test_what_would_be_misread_is_refused(parts, match):
    with pytest.raises(ioc.InputError, match=match):
        read(**parts)


@pytest.mark.parametrize("convert", [pd.Series, xr.Dataset, lambda values: pd.Series(values).to_xarray()])
def test_weights_and_starts(convert):
    task = make_task(PROBLEM, convert({"fast": 3, "far": 1, "hard": 2}), convert({"w": 6, "v": 5, "p": 4}), 2, {}, {})
    assert (task.theta.tolist(), task.x0.tolist()) == ([1, 2, 3], [4, 5, 6])
    with pytest.raises(ioc.InputError, match="no value for 'hard'"):
        make_task(PROBLEM, convert({"fast": 3, "far": 1}), np.zeros(3), 2, {}, {})
    with pytest.raises(ioc.InputError, match="'haard'"):
        make_task(PROBLEM, convert({"fast": 3, "far": 1, "haard": 2}), np.zeros(3), 2, {}, {})


def test_a_guess():
    inputs = pd.DataFrame({"b": [3, 4], "a": [1, 2]})
    assert pad_guess(PROBLEM, inputs, 2, 2)[0].tolist() == [[1, 3], [2, 4]]
    plan = ioc.Trajectory(TABLES[0][SHUFFLED], inputs.T, np.zeros((2, 0)), 0.0, True)
    padded, states, _ = pad_guess(PROBLEM, plan, 2, 3)
    assert (states.tolist(), padded.tolist()) == (VALUES[0].tolist(), [[1, 3], [2, 4], [0, 0]])


@pytest.mark.parametrize("cov", [COV.loc[SHUFFLED, SHUFFLED], COV.loc[SHUFFLED], xr.DataArray(COV[SHUFFLED]), COV])
def test_a_known_covariance_also_as_a_result_remembers_it(cov):
    noise = dataclasses.replace(pickle.loads(pickle.dumps(ioc.Noise(cov))), heavy_tails=True)
    remembered = Settings.from_json(Settings(noise=noise).to_json()).noise
    assert remembered == noise
    for kept in NAMES, ["p", "w"]:
        recordings = stack(PROBLEM, ioc.Demonstrations(states=CUBE.sel(state=kept)))
        np.testing.assert_allclose(NoiseModel(remembered, recordings).known, COV.loc[kept, kept])


def test_a_known_covariance_of_a_trajectory_or_of_too_few_channels():
    recordings = stack(PROBLEM, ioc.Demonstrations(states=CUBE.sel(state=["v"])))
    steps = ["v[0]", "v[1]", "v[2]"]
    model = NoiseModel(ioc.Noise(pd.DataFrame(COV.values, steps, steps).iloc[::-1, ::-1]), recordings)
    assert model.whole and np.allclose(model.known, COV)
    with pytest.raises(ioc.InputError, match="recorded channels are 'v'"):
        NoiseModel(ioc.Noise(COV.loc[["p"], ["p"]]), recordings)


def test_labels_are_part_of_a_stores_key():
    def keys(names):
        return {
            fingerprint(ioc.Demonstrations(states=pd.DataFrame(VALUES[0], columns=names))),
            fingerprint(ioc.Noise(pd.DataFrame(COV.values, names, names))),
        }

    assert keys(None) == {fingerprint(ioc.Demonstrations(states=VALUES[0])), fingerprint(ioc.Noise(COV.values))}
    assert len(keys(None) | keys(NAMES) | keys(SHUFFLED) | keys(list(SHUFFLED))) == 6
