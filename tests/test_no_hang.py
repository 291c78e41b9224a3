"""What would end in a memory kill or a wait without end is an error in words."""

import builtins
import dataclasses
import io
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc
from ioc_ppl._mcmc.memory import check_memory
from ioc_ppl._model.study import Study
from ioc_ppl._runtime import compiled, memory
from ioc_ppl._runtime.folder import Folder

SYSTEM = ioc.systems.spring_damper()
PROBLEM = SYSTEM.problem


def task(repeats, steps):
    return ioc.Demonstrations(inputs=np.ones((repeats, steps, 1)), x0=[0, 0])


def estimate():
    canned = ioc.load(Path(__file__).parent / "fixtures" / "estimate-v1.nc")
    return dataclasses.replace(canned, weights=PROBLEM.weights)


def study():
    return Study(PROBLEM, task(2, 5), ioc.Noise(), ioc.Priors())


@pytest.fixture
def a_gigabyte(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**9)


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: ioc.solve(PROBLEM, SYSTEM.theta, SYSTEM.x0, 10**7), "10,000,000 steps"),
        (lambda: ioc.solve(PROBLEM, SYSTEM.theta, SYSTEM.x0, 10**400), r"1.0e\+400 steps"),
        (lambda: ioc.simulate(PROBLEM, SYSTEM.theta, SYSTEM.x0, 10**4, count=10**4, noise_sd={}), "demonstrations"),
        (lambda: SYSTEM.demonstrations(count=10**8), "demonstrations"),
        (lambda: ioc.Demonstrations(inputs=np.broadcast_to(1.0, (10**9, 10, 1))), "values of inputs"),
        (lambda: ioc.predict(PROBLEM, estimate(), SYSTEM.x0, 10, draws=10**10), "draws"),
        (lambda: ioc.predict(PROBLEM, estimate(), SYSTEM.x0, 10**5), "200 draws"),
        (lambda: ioc.fit_tls(PROBLEM, [task(1, 10**5)] * 10**4), "recorded values"),
        (lambda: check_memory(study(), 10**6, 100, chains=10**6), "chains"),
        (lambda: check_memory(study(), 10, 100, warmup=10**12), "warmup"),
    ],
)
def test_absurd_sizes(a_gigabyte, call, match):
    with pytest.raises(ioc.InputError, match=f"{match} need about .* GB of memory, but only 0.8 GB"):
        call()


@pytest.mark.parametrize("call", [ioc.network, partial(ioc.sample, predictive=True)])
def test_small_data_whose_padding_is_too_large(a_gigabyte, call):
    with pytest.raises(ioc.InputError, match="padded to the longest"):
        call(PROBLEM, [task(1, 10**5), task(10**5, 1)])


def test_a_whole_covariance_for_each_pattern_of_gaps(a_gigabyte):
    inputs = np.where(np.eye(64, 1000), np.nan, 1.0)[..., None]
    with pytest.raises(ioc.InputError, match="64 patterns of gaps"):
        ioc.fit_tls(PROBLEM, ioc.Demonstrations(inputs=inputs), noise=ioc.Noise("trajectory"))


def test_a_program_that_needs_more_than_its_arguments_show(a_gigabyte):
    outer = compiled(lambda problem, vector: jnp.outer(vector, vector))
    assert outer(PROBLEM, np.ones(10)).shape == (10, 10)
    with pytest.raises(ioc.InputError, match=r"compiled problem need about 3\.2 GB"):
        outer(PROBLEM, np.ones(20_000))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default, and reports these limits.")
def test_forks_and_a_limit_on_memory():
    script = """
import multiprocessing, resource, sys
import jax, psutil

def work():
    import ioc_ppl as ioc
    from ioc_ppl._runtime import compiled
    problem = ioc.Problem(states=["x"], inputs=["u"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2)
    return float(compiled(lambda problem, x: 2 * x)(problem, 1.5))

def fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(work).get(60))
        except RuntimeError as error:
            print("spawn" if "get_context('spawn')" in str(error) else error)

if sys.argv[1] == "imported":
    import ioc_ppl as ioc
    fork()
jax.numpy.ones(1)
fork()
print(work(), jax.device_count())
import ioc_ppl as ioc
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, resource.RLIM_INFINITY))
try:
    ioc.systems.spring_damper().demonstrations(count=5 * 10**6)
except ioc.InputError:
    print("refused")
"""
    for case, first in ("imported", "3.0\n"), ("not imported", ""):
        done = subprocess.run([sys.executable, "-c", script, case], capture_output=True, text=True, timeout=200)
        assert done.stdout == f"{first}spawn\n3.0 1\nrefused\n", done.stderr


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    """Windows denies by access lists, which `os.access` doesn't see. There `tempfile` retries 2³¹ times."""
    tries = []

    def denying(real):
        def attempt(path, *arguments, **keywords):
            if not str(path).startswith(str(tmp_path)):
                return real(path, *arguments, **keywords)
            tries.append(path)
            raise PermissionError(13, "Access is denied")

        return attempt

    for module in builtins, io, os:
        monkeypatch.setattr(module, "open", denying(module.open))
    with pytest.raises(ioc.InputError, match="Access is denied"):
        ioc.fit_each(ioc.fit_tls, PROBLEM, {}, store=tmp_path)
    Folder(tmp_path, 100).write("0" * 64, b"")
    monkeypatch.undo()
    assert len(tries) == 2
    assert not [file for file in Path(ioc.__file__).parent.rglob("*.py") if b"import tempfile" in file.read_bytes()]
