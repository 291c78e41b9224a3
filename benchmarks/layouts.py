"""Tasks of unlike lengths, and subsets of features. Run with `python -m benchmarks.layouts` on an idle machine.

Each case runs in a fresh process with no compilation cache, so that its peak memory and its compile time are its own.
"""

import json
import os
import resource
import subprocess
import sys
from contextlib import suppress
from functools import partial
from itertools import combinations

import jax
import numpy as np

import ioc_ppl as ioc

from .designs import print_table, quietly
from .speed import race, timed

LENGTHS = {
    "1,500 tasks of 10 steps": [10] * 1500,
    "1,000 of 10 steps, and one of 5,000": [10] * 1000 + [5000],
    "100 from 10 to 1,000 steps": np.geomspace(10, 1000, 100).round().astype(int).tolist(),
}
THETA = [5.0, 1.0, 0.5, 0.0, 0.0]


def pendulum() -> ioc.Problem:
    """It has a limited torque and a moving goal, and two features that the expert ignores."""
    return ioc.Problem(
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=ioc.discretize(lambda x, u: [x[1], u[0] - 0.2 * x[1] - x[0] + x[0] ** 3 / 6]),
        dt=0.1,
        features=lambda x, u, goal: {
            "error": (x[0] - goal) ** 2,
            "rate": x[1] ** 2,
            "effort": u[0] ** 2,
            "swing": x[0] ** 2,
            "peak": u[0] ** 4,
        },
        constraints=lambda x, u: u - 0.5,
        context={"goal": 0.0},
    )


def task(problem: ioc.Problem, horizon: int, seed: int) -> ioc.Demonstrations:
    options = {"count": 3, "noise_sd": {"torque": 0.05}, "context": {"goal": np.sin(seed + np.arange(horizon + 1) / 9)}}
    return ioc.simulate(problem, THETA, [np.cos(seed) / 2, 0], horizon, seed=seed, **options)


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def compilations() -> list[str]:
    """A list that grows with each program that is compiled from now on."""
    found: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: found.extend([event] * event.endswith("backend_compile_duration"))
    )
    return found


def lengths(name: str) -> list[str]:
    problem = pendulum()
    data = [task(problem, horizon, seed) for seed, horizon in enumerate(LENGTHS[name])]
    fit, before, programs = partial(ioc.fit_tls, problem, data), peak_memory(), compilations()
    first, (again,) = timed(fit)[0], race(fit, repeats=3)
    figures = f"{again:.2f}", f"{first - again:.0f}", f"{len(programs)}", f"{peak_memory() - before:.0f}"
    return [name, f"{sum(LENGTHS[name]):,}", *figures]


def subsets() -> list[str]:
    problem = pendulum()
    fit = partial(ioc.fit_tls, problem, [task(problem, 30, seed) for seed in range(3)])
    first, programs, fitted = timed(fit)[0], compilations(), []

    def all_subsets() -> None:
        for without in (names for count in range(1, 5) for names in combinations(problem.weights, count)):
            with suppress(ioc.InputError):
                fitted.append(fit(without=without))

    others = timed(all_subsets)[0]
    return [f"{first:.1f}", f"{others:.2f}", f"{len(fitted)}", f"{len(programs)}"]


def in_fresh_process(case: str) -> list[str]:
    command = [sys.executable, "-m", "benchmarks.layouts", case]
    return json.loads(subprocess.check_output(command, env=os.environ | {"IOC_PPL_CACHE": "off"}))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with quietly():
            print(json.dumps(subsets() if sys.argv[1] == "subsets" else lengths(sys.argv[1])))
    else:
        header = ["", "steps in all", "`fit_tls`, s", "compilation, s", "programs compiled", "peak memory added, MB"]
        print_table(header, map(in_fresh_process, LENGTHS))
        header = ["the first fit, s", "the 30 smaller subsets, s", "of which had a single optimum", "programs compiled"]
        print_table(header, [in_fresh_process("subsets")])
