"""Saving and loading results."""

import dataclasses
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray

import ioc_ppl as ioc
from ioc_ppl._model.settings import Settings
from ioc_ppl._report import Finding
from ioc_ppl._results.details import Candidate, Details, Intervals

FIXTURE = Path(__file__).parent / "fixtures" / "estimate-v1.nc"
SYSTEM = ioc.systems.spring_damper()


def made_up(weights=("distance", "effort"), constraints=1, features=(2.0, 3.0)):
    """An estimate in which every field has a value of its own. The version-1 fixture holds it, but for its features."""

    def ramp(start, *shape):
        return start + np.arange(float(np.prod(shape))).reshape(shape) / 8

    constants, rows = np.array([1.5, *ramp(2, 4), 7.0]), np.tile([0.125, -np.inf, np.inf], (6, 1))
    best = Candidate(
        np.array([0.75, -0.25]), ramp(1, 6), ramp(0, 8, 3) / 128, rows, constants, ramp(0, 0), ramp(0, 0, 3)
    )
    return ioc.Estimate(
        method="map",
        weights=weights,
        parameters={"mass": 1.5, "goal": ramp(2, 2, 2), "gain": np.array([7.0])},
        trajectories=[
            ioc.Trajectory(
                ramp(n, n + 1, 2),
                ramp(-n, n, 1),
                ramp(0, n, constraints),
                n / 2,
                n == 3,
                features=dict(zip(weights, n * np.array(features), strict=True)),
            )
            for n in (3, 5)
        ],
        noise_cov=np.array([[2.0, 0.5], [0.5, 1.0]]),
        converged=False,
        _details=Details(
            intervals=Intervals([best], np.inf, "the curvature", slack=2.5),
            signed=np.array([False, True]),
            noise_correlation=0.25,
            settings=Settings(
                {weights[0]: 3.0}, ioc.Noise([[2, 0.5], [0.5, 1]], True, True), "learn", lost_priors=True
            ),
            findings=[Finding("misfit", weights[:1], f"Something about {weights[0]}.", "Do this.")],
        ),
    )


def assert_same(found, expected):
    for field in dataclasses.fields(expected):
        ours, theirs = getattr(found, field.name), getattr(expected, field.name)
        np.testing.assert_equal(ours, theirs, err_msg=field.name)
    assert list(found.parameters) == list(expected.parameters)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), check_exact=True)


@pytest.fixture
def saved(tmp_path):
    made_up().save(tmp_path / "estimate.nc")
    return tmp_path / "estimate.nc"


@pytest.mark.quick
def test_a_saved_fit_predicts_and_checks_as_the_original(tmp_path):
    data = SYSTEM.demonstrations()
    estimate = ioc.fit_tls(SYSTEM.problem, data, fix={"distance": 10})
    estimate.save(str(tmp_path / "fit.nc"))
    loaded = ioc.load(tmp_path / "fit.nc")
    assert loaded.version == ioc.__version__ == "0.2.0"
    assert_same(loaded, estimate)
    assert ioc.check(SYSTEM.problem, data, loaded) == ioc.check(SYSTEM.problem, data, estimate)
    ours, theirs = (ioc.predict(SYSTEM.problem, result, [0, 0], 10, draws=5) for result in (loaded, estimate))
    np.testing.assert_array_equal(ours.inputs, theirs.inputs)


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::ioc_ppl.ConvergenceWarning")
def test_a_posterior_saved_with_arviz_works_as_the_original(tmp_path):
    problem, data = SYSTEM.problem, SYSTEM.demonstrations()
    posterior = ioc.sample(problem, data, draws=100, warmup=50, chains=2, fix={"distance": 10})
    posterior.to_netcdf(str(tmp_path / "posterior.nc"))
    loaded = az.from_netcdf(str(tmp_path / "posterior.nc"))
    for fit in ioc.fit_map, ioc.fit_tls:
        assert_same(fit(problem, data, posterior=loaded), fit(problem, data, posterior=posterior))
    assert ioc.check(problem, data, loaded) == ioc.check(problem, data, posterior)
    ours, theirs = (ioc.predict(problem, result, [0, 0], 10, draws=5) for result in (loaded, posterior))
    np.testing.assert_array_equal(ours.inputs, theirs.inputs)
    with pytest.raises(ioc.InputError, match="no saved Estimate.*from_netcdf"):
        ioc.load(tmp_path / "posterior.nc")


@pytest.mark.parametrize("weights", [("a/b", "Δv² 速度"), ("nul\0", "\udc80\n'\""), ("theta", " ")])
@pytest.mark.parametrize("constraints", [0, 2])
def test_every_field_comes_back(tmp_path, weights, constraints):
    made_up(weights, constraints).save(tmp_path / "estimate.nc")
    loaded = ioc.load(tmp_path / "estimate.nc")
    assert_same(loaded, made_up(weights, constraints))
    assert loaded.trajectories[1].multipliers.shape == (5, constraints)
    assert (type(loaded.parameters["mass"]), loaded.parameters["gain"].shape) == (float, (1,))


def test_importing_an_estimate_loads_no_slow_library():
    script = "import sys; from ioc_ppl import Estimate; print(*{'xarray', 'pandas', 'h5netcdf'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "\n"


def test_version_1_stays_readable():
    saved = made_up(features=(np.nan, np.nan))
    assert_same(ioc.load(FIXTURE), dataclasses.replace(saved, _details=saved._details._replace(version=None)))


def test_xarray_reads_the_file_and_may_add_notes(saved, tmp_path):
    table = xarray.load_dataset(saved)
    assert table["theta"].sel(weight="effort") == -1
    assert table["parameters"].sel(parameter="goal[1, 0]") == 2.25
    assert table.attrs["format_version"] == 3
    table.assign_attrs(note="first session").to_netcdf(tmp_path / "copy.nc")
    assert_same(ioc.load(tmp_path / "copy.nc"), made_up())


def test_damage_anywhere_is_refused(saved):
    whole = saved.read_bytes()
    for place in np.random.default_rng(0).integers(len(whole) - 100, size=40).tolist() + [0]:
        for damaged in whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]:
            saved.write_bytes(damaged)
            with pytest.raises(ioc.InputError, match="estimate.nc is damaged"):
                ioc.load(saved)


def test_an_edited_value_is_refused(saved):
    with h5netcdf.File(saved, "r+") as file:
        file["direction"][0] = 0.5
    with pytest.raises(ioc.InputError, match="values aren't those that were saved"):
        ioc.load(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    with h5netcdf.File(saved, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(ioc.InputError, match="version 4, which is newer.*Upgrade"):
        ioc.load(saved)


def test_wrong_paths_are_explained(tmp_path):
    (tmp_path / "table.csv").write_text("time,force\n")
    for path, cause in [("gone.nc", "No such file"), (".", "directory"), ("table.csv", "no saved Estimate")]:
        with pytest.raises(ioc.InputError, match=cause):
            ioc.load(tmp_path / path)
    for path, cause in [(tmp_path / "gone" / "fit.nc", "doesn't exist"), (tmp_path, "a folder"), (3, "must be a path")]:
        with pytest.raises(ioc.InputError, match=cause):
            made_up().save(path)


def test_permissions_and_links_are_those_of_a_plain_write(saved, tmp_path):
    (tmp_path / "plain").touch()
    assert saved.stat().st_mode == (tmp_path / "plain").stat().st_mode
    saved.chmod(0o640)
    (tmp_path / "link.nc").symlink_to(saved)
    made_up(("a", "b")).save(tmp_path / "link.nc")
    assert (stat.S_IMODE(saved.stat().st_mode), ioc.load(saved).weights) == (0o640, ("a", "b"))


def test_a_failed_write_leaves_nothing_behind(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        made_up(("a", "b")).save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert_same(ioc.load(saved), made_up())


def test_a_kill_in_mid_write_leaves_the_old_file_whole(saved):
    # The kernel ends the process, with no chance to clean up, once it has written 1,000 bytes.
    script = """
import dataclasses, resource, signal, sys, ioc_ppl
other = dataclasses.replace(ioc_ppl.load(sys.argv[1]), method="tls")
sys.dont_write_bytecode = True
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
other.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, saved], capture_output=True).returncode == -signal.SIGXFSZ
    assert [file.stat().st_size for file in saved.parent.glob(".*.tmp")] == [1000]
    assert_same(ioc.load(saved), made_up())
