"""`fit_each` on a real local cluster. Its functions are local ones, which travel to the workers by value."""

import dataclasses
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import cloudpickle
import dask
import pandas as pd
import pytest
from distributed import Client, KilledWorker, LocalCluster

import ioc_ppl as ioc
from ioc_ppl._cohort import workers

SYSTEM = ioc.systems.spring_damper()
# Pickling leaves behind the unoptimised code of other tests, which rounds differently.
PROBLEM = cloudpickle.loads(cloudpickle.dumps(SYSTEM.problem))

pytestmark = pytest.mark.filterwarnings("ignore::ioc_ppl.FitWarning")


@pytest.fixture(scope="module")
def client():
    # One worker with two threads keeps the test cheap, and makes a death hit bystanders.
    options = {"dashboard_address": None, "scheduler_kwargs": {"allowed_failures": 0}, "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_results_do_not_depend_on_where_they_ran_and_code_is_compiled_once(client, tmp_path):
    def compilations():
        import jax

        if not hasattr(sys, "lowered"):
            sys.lowered = []
            jax.monitoring.register_event_duration_secs_listener(
                lambda event, _, **more: event.endswith("mlir_module_duration") and sys.lowered.append(more["fun_name"])
            )
        return sys.lowered

    datasets = {seed: SYSTEM.demonstrations(seed=seed) for seed in range(4)} | {"bad": None}
    here = ioc.fit_each(ioc.fit_tls, PROBLEM, datasets)
    assert len(client.run(compilations)) == 1
    there = ioc.fit_each(ioc.fit_tls, PROBLEM, datasets, client=client, store=tmp_path)
    assert len([ioc.load(file) for file in tmp_path.iterdir()]) == 4
    pd.testing.assert_frame_equal(there.table(), here.table(), check_exact=True)
    assert there.findings == here.findings and repr(there.failures) == repr(here.failures)

    first = client.run(compilations)
    (names,) = first.values()
    assert 0 < len(names) == len(set(names))
    assert len(ioc.fit_each(ioc.fit_tls, PROBLEM, datasets, client=client, fix={"speed": 1}).results) == 4
    assert client.run(compilations) == first


def test_what_cannot_travel_fails_alone(client):
    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def fit(problem, data):
        if data == "error":
            raise Odd("this", "that")
        return threading.Lock() if data == "result" else data

    datasets = {"data": threading.Lock(), "error": "error", "result": "result", "fine": (len, "no task")}
    cohort = ioc.fit_each(fit, PROBLEM, datasets, client=client)
    assert (cohort.results, list(cohort.failures)) == ({"fine": (len, "no task")}, ["data", "error", "result"])
    assert "this and that" in str(cohort.failures["error"])


def test_a_killed_caller_resumes_from_its_store(client, tmp_path):
    script = """
import os, signal, sys, threading, time
from pathlib import Path
from distributed import Client
import ioc_ppl as ioc

canned = ioc.load(sys.argv[2])

def fit(problem, data):
    while data >= 2 and not data_may_finish.exists():
        time.sleep(0.01)
    return canned

def die_when_two_are_stored():
    while len(list(Path("store").glob("*.nc"))) < 2:
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGKILL)

data_may_finish = Path("go").absolute()
datasets = {i: i for i in range(3)}
if not data_may_finish.exists():
    threading.Thread(target=die_when_two_are_stored, daemon=True).start()
with Client(sys.argv[1]) as client:
    print(list(ioc.fit_each(fit, ioc.systems.spring_damper().problem, datasets, client=client, store="store").results))
"""
    fixture = Path(__file__).parent / "fixtures" / "estimate-v1.nc"

    def call():
        command = [sys.executable, "-c", script, client.scheduler.address, fixture]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    try:
        assert call().returncode == -signal.SIGKILL
    finally:
        (tmp_path / "go").touch()
    kept = {file: file.stat().st_ino for file in (tmp_path / "store").glob("*.nc")}
    assert len(kept) == 2
    assert call().stdout == "[0, 1, 2]\n"
    assert {file: file.stat().st_ino for file in kept} == kept


def test_a_result_from_other_settings_than_the_callers_is_not_stored(client, tmp_path):
    canned = ioc.load(Path(__file__).parent / "fixtures" / "estimate-v1.nc")

    def fit(problem, data):
        return dataclasses.replace(canned, converged=not os.getenv("LEVEL_OF_THE_CALLER"))

    ioc.fit_each(fit, PROBLEM, {"a": 1}, client=client, store=tmp_path / "alike")
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="weren't stored: a worker's copy"):
        patch.setenv("LEVEL_OF_THE_CALLER", "2")
        cohort = ioc.fit_each(fit, PROBLEM, {"a": 1}, client=client, store=tmp_path / "unlike")
    assert list(cohort.results) == ["a"] and [file.parent.name for file in tmp_path.glob("*/*")] == ["alike"]


def test_a_data_set_that_kills_its_worker_loses_no_other(client, tmp_path):
    """It is the last to use the cluster, since Dask may replace a killed worker once more, a little later."""
    marker = tmp_path / "killed once"

    def fit(problem, data):
        if data == "always" or (data == "once" and not marker.exists()):
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return data

    datasets = {name: name for name in ["a", "once", "always", "b", "c"]}
    cohort = ioc.fit_each(fit, PROBLEM, datasets, client=client)
    assert cohort.results == {name: name for name in ["a", "once", "b", "c"]}
    assert list(cohort.failures) == ["always"] and isinstance(cohort.failures["always"], KilledWorker)


def test_a_local_cluster_without_workers_is_refilled_waited_for_or_given_up(monkeypatch):
    def run():
        cohorts = []
        thread = threading.Thread(
            target=lambda: cohorts.append(ioc.fit_each(lambda _, data: data, PROBLEM, {"a": 1}, client=client)),
            daemon=True,
        )
        thread.start()
        thread.join(120)
        return cohorts[0]

    monkeypatch.setattr(workers, "_INTERVAL", 0.02)
    monkeypatch.setattr(workers, "_PATIENCE", 0.0)
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster, set_as_default=False) as client:
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}):
            cluster.sync(cluster.workers[0].close)
            while cluster.workers:  # as Dask leaves it after a worker's death
                threading.Event().wait(0.01)
        assert run().results == {"a": 1}

        cluster.scale(0)
        while cluster.workers:
            threading.Event().wait(0.01)
        assert "cluster.scale" in str(run().failures["a"])

        cluster.adapt(minimum=0, maximum=1, interval="300ms")
        assert run().results == {"a": 1}
