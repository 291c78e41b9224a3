"""Whether `rank_tasks` keeps its promise, and its speed. Run with `python -m benchmarks.ranking`."""

from functools import partial
from typing import Any

import numpy as np

import ioc_ppl as ioc

from .designs import joined, print_table, quietly
from .speed import race

SPRING, BICYCLE = ioc.systems.spring_damper(), ioc.systems.bicycle()
REACTING = ioc.Feedback(motor_noise={"force": 0.1}, start_spread=False, weight_spread=False)


def promise(system: Any, noise_sd: dict[str, float], seeds: int, expert: ioc.Feedback | None = None) -> np.ndarray:
    """The mean sd that it promises for each free weight, over the sd of the estimates after such follow-ups."""
    problem, fix = system.problem, {system.problem.weights[0]: system.theta[0]}
    task = {"x0": 0.5 - 1.5 * np.asarray(system.x0), "horizon": system.horizon}
    record = partial(ioc.simulate, problem, system.theta, noise_sd=noise_sd, demonstrator=expert)
    promised, found = [], []
    for seed in range(seeds):
        first, more = record(system.x0, system.horizon, seed=2 * seed), record(**task, seed=2 * seed + 1)
        with quietly():
            estimate = ioc.fit_tls(problem, first, fix=fix, demonstrator=expert)
            found.append(ioc.fit_tls(problem, [first, more], fix=fix, demonstrator=expert).theta[1:])
        promised.append(ioc.rank_tasks(problem, estimate, {"next": task}, count=10).iloc[0][list(problem.weights[1:])])
    return np.mean(promised, axis=0, dtype=float) / np.std(found, axis=0, ddof=1)


def solves(system: Any) -> float:
    """As how many solves the ranking of 1,000 starts takes."""
    starts = system.x0 + 0.3 * np.random.default_rng(0).standard_normal((1000, len(system.x0)))
    candidates = {index: {"x0": x0, "horizon": system.horizon} for index, x0 in enumerate(starts)}
    estimate = ioc.fit_tls(system.problem, system.demonstrations())
    ours, theirs = race(
        partial(ioc.rank_tasks, system.problem, estimate, candidates),
        lambda: [ioc.solve(system.problem, system.theta, x0, system.horizon) for x0 in starts],
        repeats=3,
    )
    return 1000 * ours / theirs


if __name__ == "__main__":
    cases = {
        "spring-damper": (SPRING, {"force": 0.05}, 200),
        "bicycle": (BICYCLE, dict.fromkeys(BICYCLE.problem.inputs, 0.01), 200),
        "spring-damper, `Feedback`": (SPRING, {"force": 0.05}, 200, REACTING),
    }
    rows = ([name, joined(promise(*case), ".2f")] for name, case in cases.items())
    print_table(["", "the promised sd over the true one"], rows)
    rows = ([name, f"{solves(system):,.0f}"] for name, system in [("spring-damper", SPRING), ("bicycle", BICYCLE)])
    print_table(["", "1,000 candidates, in solves"], rows)
