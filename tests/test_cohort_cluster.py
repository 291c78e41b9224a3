"""`fit_each` on a real local cluster. Its functions are local ones, which travel to the workers by value."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

import cloudpickle
import dask
import pandas as pd
import pytest
from distributed import Client, KilledWorker, LocalCluster, get_worker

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


@pytest.mark.extended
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


def test_a_worker_keeps_one_problem_and_its_results_are_stored_here(client, tmp_path):
    canned = ioc.load(Path(__file__).parent / "fixtures" / "estimate-v1.nc")
    places = [ioc.fit_each(lambda problem, _: id(problem), PROBLEM, {1: 1, 2: 2}, client=client) for _ in range(2)]
    assert len({place for cohort in places for place in cohort.results.values()}) == 1
    ioc.fit_each(lambda *_: canned, PROBLEM, {"a": 1}, client=client, store=tmp_path, fit_version=1)
    assert [ioc.load(file).weights for file in tmp_path.iterdir()] == [canned.weights]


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


@pytest.mark.extended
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
    problem = ioc.systems.spring_damper().problem
    print(list(ioc.fit_each(fit, problem, datasets, client=client, store="store", fit_version=1).results))
"""
    fixture = Path(__file__).parent / "fixtures" / "estimate-v1.nc"

    def call():
        command = [sys.executable, "-c", script, client.scheduler.address, fixture]
        environment = os.environ | {"PYTHONPATH": str(Path(ioc.__file__).parents[1])}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)

    try:
        assert call().returncode == -signal.SIGKILL
    finally:
        (tmp_path / "go").touch()
    kept = {file: file.stat().st_ino for file in (tmp_path / "store").glob("*.nc")}
    assert len(kept) == 2
    assert call().stdout == "[0, 1, 2]\n"
    assert {file: file.stat().st_ino for file in kept} == kept


def test_a_worker_with_another_package_fits_nothing(client, monkeypatch):
    monkeypatch.setattr("ioc_ppl._cohort.cluster.PACKAGE_DIGEST", "upgraded")
    cohort = ioc.fit_each(lambda _, data: data, PROBLEM, {"a": 1}, client=client)
    assert "restart the workers" in str(cohort.failures["a"])


@pytest.mark.extended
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
        return in_background(lambda _, data: data, client, 1).result(120)

    monkeypatch.setattr(workers, "_INTERVAL", 0.02)
    monkeypatch.setattr(workers, "_PATIENCE", 0.0)
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster, set_as_default=False) as client:
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}):
            cluster.sync(cluster.workers[0].close)
            while cluster.workers:  # as Dask leaves it after a worker's death
                threading.Event().wait(0.01)
        assert run().results == {0: 0}

        cluster.scale(0)
        while cluster.workers:
            threading.Event().wait(0.01)
        assert "cluster.scale" in str(run().failures[0])

        cluster.adapt(minimum=0, maximum=1, interval="300ms")
        assert run().results == {0: 0}


class Pausing:
    """A cluster in this process whose workers' memory is mocked, so that Dask itself pauses and resumes them."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.full = set()
        for worker in cluster.workers.values():
            worker.monitor.get_process_memory = lambda name=worker.name: 9 * 10**8 if name in self.full else 0

    def pause(self, name):
        self.full.add(name)
        wait_until(lambda: name not in {worker.name for worker in list(self.cluster.scheduler.running)})


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        threading.Event().wait(0.01)
    pytest.fail("It would wait for ever.")


def in_background(fit, client, count):
    """The future cohort. A test that waits for it in vain fails, and doesn't hang."""
    cohort = Future()

    def run():
        cohort.set_result(ioc.fit_each(fit, PROBLEM, {i: i for i in range(count)}, client=client))

    threading.Thread(target=run, daemon=True).start()
    return cohort


@pytest.fixture
def pausing(monkeypatch):
    monkeypatch.setattr(workers, "_INTERVAL", 0.02)
    monkeypatch.setattr(workers, "_PATIENCE", 1.5)  # a few heartbeats, which say what a worker is running
    options = {"processes": False, "host": "tcp://127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),  # It rescues only some tasks.
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=10**9, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        # The fits travel by value, and find it here.
        monkeypatch.setattr(sys, "pausing", Pausing(cluster), raising=False)
        yield sys.pausing, client


@pytest.mark.quick
@pytest.mark.filterwarnings("error:Dask has paused")
def test_a_paused_local_cluster_ends_the_call_and_keeps_what_is_finished(pausing, capsys):
    memory, client = pausing

    def fit(problem, data):
        sys.pausing.pause(get_worker().name)
        return data

    memory.pause(0)
    cohort = in_background(fit, client, 3).result(60)
    assert (len(cohort.results), len(cohort.failures)) == (1, 2)
    assert all("memory_limit" in str(error) for error in cohort.failures.values())
    assert "Dask has paused" in capsys.readouterr().err
    assert list(in_background(fit, client, 3).result(60).failures) == [0, 1, 2]  # paused from the start


@pytest.mark.quick
def test_fits_move_from_a_paused_worker_to_one_that_runs(pausing):
    memory, client = pausing

    def fit(problem, data):
        if get_worker().name == 0:
            wait_until(lambda: len(sys.pausing.cluster.workers[0].state.ready) == 3)
            sys.pausing.pause(0)
            sys.pausing.full.discard(1)
        return data

    memory.pause(1)  # so that the other is given every fit
    with pytest.warns(UserWarning, match="paused 1 of 2 workers") as caught:
        assert in_background(fit, client, 4).result(60).results == {i: i for i in range(4)}
    assert len(caught) == 1


def test_a_pause_fails_nothing_while_it_is_short_or_a_fit_still_runs(pausing):
    memory, client = pausing

    def fit(problem, data):
        sys.pausing.pause(get_worker().name)
        threading.Event().wait(4 * data)  # The second outlasts the patience.
        threading.Timer(0.2, sys.pausing.full.discard, [get_worker().name]).start()
        return data

    memory.pause(0)
    with pytest.warns(UserWarning, match="paused 1 of"):
        assert in_background(fit, client, 2).result(60).results == {0: 0, 1: 1}


def test_on_another_cluster_a_pause_is_reported_and_waited_out(pausing, recwarn):
    memory, _ = pausing
    memory.pause(0)
    memory.pause(1)
    with Client(memory.cluster.scheduler_address, set_as_default=False) as client:
        cohort = in_background(lambda _, data: data, client, 2)
        wait_until(lambda: any("paused 2 of" in str(warning.message) for warning in recwarn))
        with pytest.raises(TimeoutError):
            cohort.result(workers._PATIENCE)
        memory.full.clear()
        assert cohort.result(60).results == {0: 0, 1: 1}
