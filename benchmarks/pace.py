"""Experts who choose their duration. Run with `python -m benchmarks.pace [study ...]`, or with no name for all."""

import sys
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from timeit import repeat

import numpy as np
import pandas as pd

import ioc_ppl as ioc
from ioc_ppl._results.arviz_compat import Posterior

from .designs import holds, joined, posterior_interval, print_table, quietly
from .models import BICYCLE, Model
from .reference import Optimum, Reference

BOUTS = Path(__file__).parents[2] / "shared/data/short_walks/bouts.csv"
REST_TO_REST = Model(
    inputs=1,
    dynamics=lambda math, x, u, c: [x[1], u[0]],
    method="rk4",
    duration=(0.3, 30.0),
    features=lambda math, x, u, c: [u[0] ** 2, 1 + 0 * u[0], x[1] ** 2],
    terminal_equalities=lambda math, x, c: [x[0] - c[0], x[1]],
    theta=[1, 2.9, 1.0],
    x0=[0.0, 0],
    horizon=20,
    constants=[4.0],
)
MODELS = {
    "rest to rest": REST_TO_REST,
    "nearly minimum time": replace(
        REST_TO_REST, constraints=lambda math, x, u, c: [u[0] - 1, -u[0] - 1], theta=[0.05, 1, 0.01], horizon=29
    ),
    "bicycle": replace(
        BICYCLE,
        method="rk4",
        duration=(0.5, 10.0),
        features=lambda math, x, u, c: [u[0] ** 2, u[1] ** 2, x[3] ** 2, 1 + 0 * u[0]],
        terminal_equalities=lambda math, x, c: [x[0] - 3, x[1] - 3],
        theta=[1, 0.5, 0.3, 4],
        horizon=20,
    ),
    "at a bound": replace(REST_TO_REST, duration=(0.3, 3.0)),
}

DISTANCES, LEFT_OUT, REPEATS, FIX = (1.0, 2.0, 4.0, 12.0), 7.0, 5, {"w0": 1}
RECORDED = {
    "durations": {"duration": 0.25},
    "speeds": {"x1": 0.05},
    "durations and positions": {"duration": 0.25, "x0": 0.05},
}


def solved(model: Model) -> ioc.Trajectory:
    return ioc.solve(model.problem, model.theta, model.x0, model.horizon)


def solving() -> None:
    """Against IPOPT, and against the same solve with the optimal duration given."""

    def row(name: str, model: Model) -> list[str]:
        ours, theirs = solved(model), Reference(model).solve()
        fixed = replace(model, duration=None, dt=float(ours.duration) / model.horizon)
        times = np.min(
            [[min(repeat(partial(solved, each), number=1, repeat=20)) for each in (model, fixed)] for _ in range(10)],
            axis=0,
        )
        error = max(np.abs(ours.inputs - theirs.inputs).max(), abs(ours.duration - theirs.duration))
        return [name, f"{error:.0e}", joined(1000 * times, ".2f"), f"{times[0] / times[1]:.1f}"]

    print_table(["", "largest difference from IPOPT", "chosen / given, ms", "ratio"], map(row, MODELS, MODELS.values()))


@cache
def optimum(distance: float) -> Optimum:
    return Reference(REST_TO_REST).solve(constants=[distance])


def recorded(sds: dict[str, float], seed: int, distances: tuple[float, ...] = DISTANCES) -> list[ioc.Demonstrations]:
    """IPOPT's optima, with noise."""
    rng = np.random.default_rng(seed)

    def task(distance: float) -> ioc.Demonstrations:
        true = optimum(distance)
        noise = [sds.get(name, np.nan) for name in ("x0", "x1")] * rng.standard_normal((REPEATS, *true.states.shape))
        durations = true.duration + sds.get("duration", np.nan) * rng.standard_normal(REPEATS)
        return ioc.Demonstrations(states=true.states + noise, durations=durations, x0=[0, 0], context={"c": [distance]})

    return list(map(task, distances))


def held(result: ioc.Estimate | Posterior, seed: int) -> np.ndarray:
    """Whether the 90% intervals hold the two free weights, and the duration of a distance that was left out."""
    weights = result.interval() if isinstance(result, ioc.Estimate) else posterior_interval(result)
    task = {"x0": [0, 0], "horizon": REST_TO_REST.horizon, "context": {"c": [LEFT_OUT]}}
    durations = ioc.predict(REST_TO_REST.problem, result, **task, seed=seed).durations
    intervals = np.vstack([weights[1:], np.quantile(durations, [0.05, 0.95])])
    return holds(intervals, [*REST_TO_REST.theta[1:], optimum(LEFT_OUT).duration])


def calibration(seeds: int = 200) -> None:
    def fitted(sds: dict[str, float], seed: int) -> list[np.ndarray]:
        given = REST_TO_REST.problem, recorded(sds, seed)
        with quietly():
            posterior = ioc.sample(*given, fix=FIX, seed=seed, chains=1, warmup=100, draws=300)
            results = ioc.fit_tls(*given, fix=FIX), ioc.fit_map(*given, posterior=posterior), posterior
        return [held(result, seed) for result in results]

    def row(name: str, sds: dict[str, float]) -> list[str]:
        shares = np.mean([fitted(sds, seed) for seed in range(seeds)], axis=0)
        return [name, *(joined(100 * each, ".0f") for each in shares)]

    print_table(["recorded", "`fit_tls`", "`fit_map`", "`sample`"], map(row, RECORDED, RECORDED.values()))


def walker(bouts: pd.DataFrame) -> tuple[ioc.Estimate, float, float, float]:
    """One person's fit to durations alone; its seconds; and the RMS errors of the durations and of the peak speeds."""
    system = ioc.systems.short_walk()
    data = ioc.read_table(bouts, system.problem, task="distance", steps=system.horizon, x0=system.x0)
    start = time.perf_counter()
    with quietly():
        estimate = ioc.fit_tls(system.problem, data, fix={"effort": 1})
    seconds = time.perf_counter() - start
    fitted = pd.DataFrame([(path.duration, path.states[:, 1].max()) for path in estimate.trajectories], list(data))
    errors = bouts[["duration", "peak_speed"]].to_numpy() - fitted.loc[bouts["distance"]].to_numpy()
    return estimate, seconds, *np.sqrt((errors**2).mean(0))


def walks() -> None:
    people = dict(iter(pd.read_csv(BOUTS).groupby("person")))
    walker(people[1])

    def row(person: int) -> list[object]:
        estimate, seconds, duration, speed = walker(people[person])
        return [person, joined(estimate.theta[:2], ".2f"), f"{duration:.3f}", f"{speed:.2f}", f"{seconds:.1f}"]

    print_table(["person", "time / speed", "a duration, s", "a peak speed, m/s", "`fit_tls`, s"], map(row, people))


if __name__ == "__main__":
    for study in (solving, calibration, walks):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
