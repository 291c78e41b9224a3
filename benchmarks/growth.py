"""Time and memory at ten times the usual size. Run with `python -m benchmarks.growth` on an idle machine.

Each size runs in a fresh process with no compilation cache, so that its peak memory and its compile
time are its own. `python -m benchmarks.growth arcs` times only the limits on a state.
"""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

import ioc_ppl as ioc

from .designs import print_table, quietly
from .models import ARCS, Model, stretched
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


def change(small: float, large: float) -> str:
    return f"{small:.3g} → {large:.3g} ({large / small:.1f}×)"


def rows() -> Iterator[list[str]]:
    for name, size in USUAL.items():
        small, large = (in_fresh_process(**{name: value}) for value in (size, 10 * size))
        cells = [change(small[key], large[key]) for key in small]
        yield [f"{name} {size:,} → {10 * size:,}", *cells]


def along_arc(model: Model, horizon: int, finer: bool) -> list[Callable[[], object]]:
    """`solve` and `fit_tls`, where a limit on a state stays active."""
    x0, dt = stretched(model, horizon, finer=finer)
    task, context = (model.problem, model.theta, x0, horizon), {"dt": dt}
    noise_sd = dict.fromkeys(model.problem.inputs, 0.05)
    data = ioc.simulate(*task, count=10, noise_sd=noise_sd, context=context, seed=0)
    return [partial(ioc.solve, *task, context=context), partial(ioc.fit_tls, model.problem, data)]


def arc_rows() -> Iterator[list[str]]:
    sizes = USUAL["horizon"], 10 * USUAL["horizon"]
    for (name, model), finer in product(ARCS.items(), (True, False)):
        calls = [call for size in sizes for call in along_arc(model, size, finer)]
        cells = map(change, *1e3 * race(*calls, repeats=3, burst=2).reshape(2, -1))
        yield [f"{name}, {'finer steps' if finer else 'farther goal'} {sizes[0]:,} → {sizes[1]:,}", *cells]


def main(arguments: list[str]) -> None:
    if arguments not in ([], ["arcs"]):
        print(json.dumps(measure(**json.loads(arguments[0]))))
        return
    if not arguments:
        print_table(["", "`solve`, ms", "`fit_tls`, ms", "a sweep, ms", "compilation, s", "peak memory, MB"], rows())
    print_table(["", "`solve`, ms", "`fit_tls`, ms"], arc_rows())


if __name__ == "__main__":
    with quietly():
        main(sys.argv[1:])
