"""Time and memory at ten times the usual size. Run with `python -m benchmarks.growth` on an idle machine.

Each size runs in a fresh process with no compilation cache, so that its peak memory and its compile
time are its own.
"""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np

import ioc_ppl as ioc

from .designs import print_table, quietly
from .speed import race, timed

USUAL = {"horizon": 100, "tasks": 20, "repeats": 100}


def measure(horizon: int = 20, tasks: int = 1, repeats: int = 10) -> dict[str, float]:
    """Seconds and megabytes for a driven pendulum with a limited torque, following a moving goal."""
    problem = ioc.Problem(
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=ioc.discretize(lambda x, u: [x[1], u[0] - 0.2 * x[1] - x[0] + x[0] ** 3 / 6]),
        dt=0.1,
        features=lambda x, u, goal: {"error": (x[0] - goal) ** 2, "rate": x[1] ** 2, "effort": u[0] ** 2},
        constraints=lambda x, u: u - 0.5,
        context={"goal": 0.0},
    )
    theta, goal = [5.0, 1.0, 0.5], {"goal": np.sin(np.arange(horizon + 1) / 9)}
    options = {"count": repeats, "noise_sd": {"torque": 0.05}, "context": goal}
    data = [ioc.simulate(problem, theta, [np.cos(t) / 2, 0], horizon, seed=t, **options) for t in range(tasks)]
    fit = partial(ioc.fit_tls, problem, data)
    short, long = (partial(ioc.sample, problem, data, chains=1, warmup=warmup, draws=10) for warmup in (50, 350))
    first = timed(fit)[0] + timed(short)[0]
    solving, fitting, few, many = race(
        partial(ioc.solve, problem, theta, [0.5, 0], horizon, context=goal), fit, short, long, repeats=3
    )
    return {
        "`solve`, ms": 1e3 * solving,
        "`fit_tls`, ms": 1e3 * fitting,
        "a sweep, ms": 1e3 * (many - few) / 300,
        "compilation, s": first - fitting - few,
        "peak memory, MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    }


def in_fresh_process(**sizes: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.growth", json.dumps(sizes)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"IOC_PPL_CACHE": "off"}))


def rows() -> Iterator[list[str]]:
    for name, size in USUAL.items():
        small, large = (in_fresh_process(**{name: value}) for value in (size, 10 * size))
        cells = [f"{small[key]:.3g} → {large[key]:.3g} ({large[key] / small[key]:.1f}×)" for key in small]
        yield [f"{name} {size:,} → {10 * size:,}", *cells]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with quietly():
            print(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        print_table(["", "`solve`, ms", "`fit_tls`, ms", "a sweep, ms", "compilation, s", "peak memory, MB"], rows())
