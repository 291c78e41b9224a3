"""Tasks of very unlike lengths: folding them changes no result, and their arrays follow the total number of steps."""

import pickle
from contextlib import contextmanager

import arviz as az
import jax
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._cli.folder import Folder
from ioc_ppl._data import recordings
from ioc_ppl._data.folding import folding_for
from ioc_ppl._data.observations import gaps, lagged
from ioc_ppl._findings.shifts import find_shift
from ioc_ppl._model.study import Study
from ioc_ppl._results.ragged import Part, padded_lazily
from ioc_ppl._results.result import digest_of_data
from ioc_ppl._runtime import memory
from tests.models import TROLLEY_FIX, TROLLEY_THETA, changed, trolley

REACTING = ioc.Feedback(lookahead=6)
HORIZONS = [8, 47, 10, 5, 60, 9, 7, 10]


def tasks(horizons=HORIZONS, *, holes=False, start=True, disagree=0.0):
    rng, found = np.random.default_rng(0), []
    for seed, horizon in enumerate(horizons):
        theta, goal = (
            TROLLEY_THETA * np.exp(disagree * rng.standard_normal(3)),
            np.cos(np.arange(horizon + 1) / 5 + seed),
        )
        options = {"count": 1 + seed % 3, "noise_sd": {"force": 0.1, "position": 0.02}, "context": {"goal": 2 * goal}}
        data = ioc.simulate(trolley(), theta, [0, 0], horizon, seed=seed, **options)
        if holes:
            inputs = np.where(rng.random(data.inputs.shape) < 0.2, np.nan, data.inputs)
            inputs[0, 9:35] = np.nan
            data = changed(data, inputs=inputs)
        found.append(data if start else changed(data, x0=[0, np.nan]))
    return found


@contextmanager
def folded():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recordings, "_WORTH_A_CLASS", 0.0)
        yield


def assert_same_fit(fit, data, rtol=1e-4, **options):
    with quietly():
        padded = fit(trolley(), data, fix=TROLLEY_FIX, **options)
        with folded():
            ours = fit(trolley(), data, fix=TROLLEY_FIX, **options)
            report, scores = ioc.check(trolley(), data, ours), ioc.score(trolley(), data, padded)
        np.testing.assert_allclose(scores, ioc.score(trolley(), data, padded), rtol=1e-5)
    np.testing.assert_allclose(ours.summary(), padded.summary(), rtol=rtol)
    np.testing.assert_allclose(ours.noise_cov, padded.noise_cov, rtol=1e-4)
    for one, other in zip(ours.trajectories, padded.trajectories, strict=True):
        for part, expected in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
            np.testing.assert_allclose(part, expected, rtol=1e-4, atol=1e-5)
    assert repr(report) == repr(ioc.check(trolley(), data, padded))
    return report


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 12) | st.integers(1, 3000), min_size=1, max_size=40))
def test_any_tasks_fold_and_unfold(horizons):
    horizons = np.array(horizons)
    folding, rows = folding_for(horizons, 0.0)
    sizes = folding.task_rows(rows, len(horizons))
    assert (sizes > horizons).all() and len(folding.classes) <= 4
    arrays = [np.random.default_rng(task).random((size, 2)) for task, size in enumerate(sizes)]
    stacked, index = folding.fold(arrays, rows), np.arange(len(horizons))
    pick = folding.tasks((index, stacked))
    assert all(pick(task)[0] == task and np.array_equal(pick(task)[1], arrays[task]) for task in index)
    assert all(map(np.array_equal, folding.join(folding.split((index, stacked))), (index, stacked)))
    np.testing.assert_allclose(folding.gather(stacked.sum(1)), [array.sum(0) for array in arrays])
    assert np.array_equal(folding.first(stacked)[:, 0], [array[0] for array in arrays])
    assert np.array_equal(folding.gather(folding.repeat(index), "max"), index)


def lazy_and_dense(rows, draws=3):
    rng, dims = np.random.default_rng(0), ("chain", "draw", "task", "step", "input")
    parts = [Part(np.flatnonzero(rows == own), rng.random((2, draws, sum(rows == own), own, 2))) for own in set(rows)]

    def dense():
        found = np.full((2, draws, len(rows), rows.max(), 2), np.nan)
        for tasks, values in parts:
            found[:, :, tasks, : values.shape[3]] = values
        return xarray.DataArray(found, dims=dims)

    return xarray.Dataset({"inputs": (dims, padded_lazily(parts))})["inputs"], dense


def selections(size):
    index = st.integers(-size, size - 1)
    return index | st.slices(size).filter(lambda own: len(range(size)[own])) | st.lists(index, min_size=1, max_size=4)


@pytest.mark.quick
@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.fixed_dictionaries({}, optional={"draw": selections(3), "task": selections(5), "step": selections(9)}))
def test_lazy_padding_reads_as_the_padded_array(selection):
    lazy, dense = lazy_and_dense(np.array([2, 9, 2, 4, 9]))
    xarray.testing.assert_identical(lazy.isel(selection).rename(None), dense().isel(selection))


@pytest.mark.quick
def test_lazy_padding_can_be_copied_and_changed():
    lazy, dense = lazy_and_dense(np.array([2, 9, 2]))
    copy = pickle.loads(pickle.dumps(lazy))
    copy[0, 0, 0, 0, 0] = 7.0
    assert copy[0, 0, 0, 0, 0] == 7.0
    np.testing.assert_array_equal(lazy.mean("draw"), dense().mean("draw"))


@pytest.mark.quick
def test_trajectories_too_large_to_pad_can_be_read_in_parts_and_are_left_out_of_a_file(monkeypatch, tmp_path, capsys):
    lazy, _ = lazy_and_dense(np.array([10] * 200 + [5000]), draws=20)
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)
    assert np.isfinite(lazy.isel(task=200)).all() and np.isfinite(lazy.isel(task=3)).sum() == 2 * 20 * 10 * 2
    with pytest.raises(ioc.InputError, match="padded to the longest.*Select"):
        lazy.mean()
    table = lazy.to_dataset().assign(theta=(("chain", "draw"), np.ones((2, 20))))
    Folder(str(tmp_path), []).result(xarray.DataTree.from_dict({"posterior": table}))
    assert "without the trajectories" in capsys.readouterr().err
    assert list(xarray.load_dataset(tmp_path / "result.nc", group="posterior")) == ["theta"]


def test_the_arrays_follow_the_total_number_of_steps():
    data = [ioc.Demonstrations(inputs=np.ones((1, steps, 1)), x0=[0, 0]) for steps in [10] * 500 + [5000] + [10] * 500]
    assert recordings.stack(trolley(), data).values.size < 1.2 * 15_000
    assert not recordings.stack(trolley(), data[:500]).folding.classes


@pytest.mark.slow
def test_folded_recordings_are_the_same_data():
    data = tasks(holes=True)
    with folded():
        ours = Study(trolley(), data, ioc.Noise(), ioc.Priors())
    padded = Study(trolley(), data, ioc.Noise(), ioc.Priors(), fold=False)
    assert ours.folding.classes and digest_of_data(ours) == digest_of_data(padded)
    np.testing.assert_array_equal(ours.recordings.padded_values(), padded.recordings.padded_values())

    def totals(stacked):
        values = np.nan_to_num(stacked.values)
        parts = gaps(stacked, stacked.seen), values * lagged(stacked, values, 2)[1], stacked.deviations**2
        return [stacked.trial_folding.gather(part.sum(1)) for part in parts]

    np.testing.assert_allclose(totals(ours.recordings), totals(padded.recordings))


def test_shifts_are_judged_over_all_tasks_together():
    def repeats(steps, shifts):
        rng, time = np.random.default_rng(steps), np.arange(steps) - np.array(shifts)[:, None]
        return ioc.Demonstrations(inputs=np.sin(time / 3)[..., None] + 0.02 * rng.standard_normal((4, steps, 1)))

    data = [*(repeats(steps, [0, 0, 0, 0]) for steps in range(12, 20)), repeats(300, [-1, 0, 1, 0.5])]
    with folded():
        ours = recordings.stack(trolley(), data)
    assert ours.folding.classes
    assert find_shift(ours)[1:] == pytest.approx(find_shift(recordings.stack(trolley(), data, fold=False))[1:])


def test_a_section_of_the_demonstrations_keeps_their_tasks():
    each = Study(trolley(), tasks([8, 9, 10]), ioc.Noise(), ioc.Priors()).noise.each.section(0, 3)
    columns = np.broadcast_to(np.arange(3.0)[:, None, None, None], (3, 11, 3, 1))
    assert each.seen_part(columns)[:, 0, 0, 0].tolist() == each.owner.tolist() == [0, 1, 1]


@pytest.mark.extended
def test_folding_changes_no_estimate_and_no_finding():
    assert not assert_same_fit(ioc.fit_tls, tasks()).findings
    assert "disagree" in repr(assert_same_fit(ioc.fit_tls, tasks(disagree=0.5)))


@pytest.mark.extended
def test_with_gaps_unknown_starts_and_correlated_heavy_tails():
    assert_same_fit(ioc.fit_tls, tasks(holes=True, start=False), noise=ioc.Noise(autocorrelated=True, heavy_tails=True))


@pytest.mark.extended
def test_the_baseline():
    assert_same_fit(ioc.fit_kkt, tasks())


@pytest.mark.extended
@pytest.mark.parametrize("lookahead", [None, 6])
def test_an_expert_who_reacts(lookahead):
    assert_same_fit(ioc.fit_tls, tasks(holes=True, start=False), demonstrator=ioc.Feedback(lookahead=lookahead))


@pytest.mark.extended
def test_a_population():
    data = tasks(disagree=0.3)
    assert_same_fit(ioc.fit_map, ioc.Population({i: data[i::4] for i in range(4)}, varying="noise"), rtol=0.05)


@pytest.mark.extended
@pytest.mark.parametrize(("members", "expert"), [(True, None), (False, REACTING), (True, REACTING)])
def test_their_chains(members, expert):
    data = tasks(disagree=0.3 * members)
    data = ioc.Population({i: data[i::4] for i in range(4)}) if members else data
    options = {"fix": TROLLEY_FIX, "demonstrator": expert, "chains": 1, "warmup": 0, "draws": 5}
    options["noise"] = ioc.Noise(cov="diagonal")  # No gaps are drawn then, so both use the same random numbers.
    with quietly():
        padded = ioc.sample(trolley(), data, **options)
        with folded():
            ours = ioc.sample(trolley(), data, **options)
    for group in ("posterior", "log_likelihood", "observed_data"):
        for name in padded[group].data_vars:
            np.testing.assert_allclose(ours[group][name], padded[group][name], rtol=1e-2, atol=1e-4)


@pytest.mark.extended
def test_a_task_that_fails_is_left_out():
    data = tasks()
    data[1] = changed(data[1], context={"limit": -1.0})
    assert "the task 1," in repr(assert_same_fit(ioc.fit_tls, data))


@pytest.mark.extended
@pytest.mark.parametrize("slack", [0.1, 2.0])
def test_the_posterior_is_the_same(slack):
    data, options = tasks(start=False), {"fix": TROLLEY_FIX, "slack": slack, "noise": ioc.Noise()}
    with quietly():
        padded = ioc.sample(trolley(), data, **options)
        with folded():
            ours = ioc.sample(trolley(), data, **options)
            modes = [ioc.fit_map(trolley(), data, posterior=start, **options) for start in (padded, ours, None)]
        expected = ioc.fit_map(trolley(), data, posterior=padded).summary()
    for mode in modes:
        assert (np.abs(mode.theta - expected["estimate"]) <= 0.2 * expected["sd"]).all()
    for group, name in [("posterior", n) for n in ("theta", "inputs", "states")] + [("log_likelihood", "recordings")]:
        one, other = (result[group][name].values.reshape(4000, -1) for result in (ours, padded))
        assert np.array_equal(np.isnan(one), np.isnan(other))
        varies = np.nan_to_num(other.std(0)) > 1e-3
        for pair in zip(one.T[varies], other.T[varies], strict=True):
            chance = np.hypot(*(az.mcse(values.reshape(4, -1)).item() for values in pair))
            assert abs(pair[0].mean() - pair[1].mean()) < 4.5 * chance
        assert np.median(one.std(0)[varies] / other.std(0)[varies]) == pytest.approx(1, abs=0.06)
