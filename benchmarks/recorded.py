"""The fits on recorded people. Run with `python -m benchmarks.recorded [study ...]`, or with no name for all.

The recordings aren't part of the repository: docs/studies.md says where they come from.
"""

import sys
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import arviz as az
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import ioc_ppl as ioc

from .designs import print_table, quietly
from .models import WALK
from .reference import Reference

FOLDER = Path(__file__).parents[2] / "shared" / "data"
WALKS, REACHES = FOLDER / "walking" / "walks.csv", FOLDER / "reaching" / "reaches.csv"
PEOPLE = 1, 2, 3, 4, 5
WALK_NOISE = ioc.Noise(cov=0.03 * np.eye(2))  # Any multiple of the identity makes TLS plain least squares.
_STEP = 1e-4  # in the logs of the weights


def walks(person: int) -> dict[int, ioc.Demonstrations]:
    tasks = {}
    for path, rows in pd.read_csv(WALKS).query("person == @person").groupby("path"):
        first, steps = rows.iloc[0], len(rows) - 1
        tasks[path] = ioc.Demonstrations(
            states=rows[["x", "y"]],
            x0=[first.x, first.y, first.start_heading, 0, 0, 0],
            context={"dt": np.ptp(rows.time) / steps},
        )
    return tasks


def distance(plans: Any, person: int) -> float:
    """The RMS distance between the plans and the person's walks, in metres."""
    return float(np.sqrt(((_paths(plans) - _positions(person)) ** 2).sum(1).mean()))


def _positions(person: int) -> np.ndarray:
    return pd.read_csv(WALKS).query("person == @person").sort_values(["path", "time"])[["x", "y"]].to_numpy()


def _paths(plans: Any) -> np.ndarray:
    return np.concatenate([plan.states[:, :2] for plan in plans])


def around_ipopt(person: int) -> float:
    """The distance that SciPy's least squares reaches, from equal weights, with a warm IPOPT solve for each walk."""
    reference, tasks = _reference(), list(walks(person).values())
    recorded = _positions(person)
    plans: list[Any] = [None] * len(tasks)

    def misses(logs: np.ndarray) -> np.ndarray:
        for index, task in enumerate(tasks):
            options = {"constants": [task.context["dt"]], "guess": plans[index]}
            plans[index] = reference.solve(np.exp([0, *logs]), task.x0, **options)
        return (_paths(plans) - recorded).ravel()

    def slopes(logs: np.ndarray) -> np.ndarray:
        """By differences from the last solves, with a step well above IPOPT's tolerance, as SciPy's own isn't."""
        here = (_paths(plans) - recorded).ravel()
        return np.column_stack([(misses(logs + step) - here) / _STEP for step in _STEP * np.eye(len(logs))])

    optimize.least_squares(misses, np.zeros(3), slopes, ftol=1e-4)
    return distance(plans, person)


@cache
def _reference() -> Reference:
    return Reference(WALK, tolerance=1e-8)


def _timed(call: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    with quietly():
        return call(*arguments, **options), time.perf_counter() - start


def walking() -> None:
    problem = ioc.systems.walk().problem
    _timed(ioc.fit_tls, problem, walks(1), noise=WALK_NOISE)
    _reference()

    def rows() -> Iterator[list[str]]:
        for person in PEOPLE:
            estimate, ours = _timed(ioc.fit_tls, problem, walks(person), noise=WALK_NOISE)
            reached, theirs = _timed(around_ipopt, person)
            found = distance(estimate.trajectories, person)
            yield [str(person), f"{found:.3f}", f"{ours:.1f}", f"{reached:.3f}", f"{theirs:.1f}"]

    print_table(["person", "`fit_tls`, m", "s", "SciPy and IPOPT, m", "s"], rows())


def mixing() -> None:
    def row(person: int) -> list[str]:
        options = {"fix": {"forward": 1}, "noise": WALK_NOISE, "chains": 2}
        posterior, _ = _timed(ioc.sample, ioc.systems.walk().problem, walks(person), **options)
        free = posterior.posterior["theta"][..., 1:].to_dataset()
        r_hat, effective = float(az.rhat(free)["theta"].max()), float(az.ess(free)["theta"].min())
        return [str(person), f"{r_hat:.3f}", f"{effective:.0f}"]

    print_table(["person", "largest R-hat", "least bulk ESS"], map(row, PEOPLE))


@cache
def planar_reach() -> ioc.Problem:
    """A hand in a plane. Its target lies straight ahead, so the weight of sideways effort has no effect."""
    return ioc.Problem(
        states=["x", "y", "vx", "vy"],
        inputs=["ax", "ay"],
        dynamics=ioc.discretize(lambda x, u: jnp.concatenate([x[2:], u])),
        dt=0.02,
        features=lambda x, u: {"distance": x[0] ** 2 + (x[1] - 10) ** 2, "forward": u[1] ** 2, "sideways": u[0] ** 2},
    )


def reaches(problem: ioc.Problem, **options: Any) -> Any:
    start = np.zeros(len(problem.states))
    return ioc.read_table(REACHES, problem, window=(0.1, 0.54), x0=start, **options)


def forward_weight(data: ioc.Demonstrations) -> float:
    """The least-squares weight of forward effort, by dense algebra along y alone."""
    mean, dt = data.states[..., 1].mean(0), planar_reach().dt
    age = np.arange(len(mean))[:, None] - np.arange(len(mean) - 1) - 0.5
    effect = np.maximum(age, 0) * dt**2  # of each step's acceleration on each position

    def squares(log_weight: float) -> float:
        stacked = np.vstack([effect[:-1], np.exp(log_weight / 2) * np.eye(effect.shape[1])])
        inputs = np.linalg.lstsq(stacked, np.repeat([10.0, 0.0], effect.shape[1]))[0]
        return ((effect @ inputs - mean) ** 2).sum()

    return float(np.exp(optimize.minimize_scalar(squares, bounds=(-14, -2), options={"xatol": 1e-8}).x))


def reaching() -> None:
    problem, options = planar_reach(), {"fix": {"distance": 1}, "noise": ioc.Noise(cov="diagonal")}
    people = list(reaches(problem, task="subject").values())

    def row(fit: Any) -> list[str]:
        errors, named = [], 0
        for data in people:
            result, _ = _timed(fit, problem, data, **options)
            theta = np.median(result.posterior["theta"], (0, 1)) if fit is ioc.sample else result.theta
            errors.append(abs(theta[1] / forward_weight(data) - 1))
            findings = ioc.check(problem, data, result).findings
            named += [f.weights for f in findings if f.kind == "identifiability"] == [("sideways",)]
        return [f"`{fit.__name__}`", f"{max(errors):.2%}", f"{named} of {len(people)}"]

    header = ["", "largest error of `forward`", "`sideways` alone is named"]
    print_table(header, map(row, (ioc.fit_tls, ioc.fit_map, ioc.sample)))


EXPERTS = {
    "one plan": {},
    "one plan, `Noise()`": {"noise": ioc.Noise()},
    "`Feedback`": {"demonstrator": ioc.Feedback()},
    "`Feedback(weight_spread=False)`": {"demonstrator": ioc.Feedback(weight_spread=False)},
}


def straight_reaches(**options: Any) -> Any:
    return reaches(ioc.systems.reach().problem, columns={"position": "y"}, **options)


def left_out(person: str, **options: Any) -> tuple[float, float]:
    """A person's mean score, and the share of their samples in the 90% band, under a fit to all the others."""
    problem, people = ioc.systems.reach().problem, straight_reaches(task="subject")
    own = people.pop(person)
    others = ioc.Demonstrations(states=np.concatenate([data.states for data in people.values()]), x0=own.x0)
    estimate, _ = _timed(ioc.fit_tls, problem, others, **options)
    new, positions = ioc.replicate(problem, estimate, own.x0, 44, draws=400).states[..., 0], own.states[..., 0]
    lower, upper = np.quantile(new, [0.05, 0.95], axis=0)
    return ioc.score(problem, own, estimate).mean(), np.mean((lower < positions) & (positions < upper))


def experts() -> None:
    problem, data = ioc.systems.reach().problem, straight_reaches(trial=["subject", "trial"])["all"]

    def row(name: str) -> list[str]:
        density, inside = np.mean([left_out(person, **EXPERTS[name]) for person in straight_reaches(task="subject")], 0)
        seconds = min(_timed(ioc.sample, problem, data, **EXPERTS[name])[1] for _ in range(3))
        return [name, f"{density:.1f}", f"{inside:.0%}", f"{seconds:.1f}"]

    print_table(["", "log density of a reach", "inside the 90% band", "`sample`, s"], map(row, EXPERTS))


if __name__ == "__main__":
    for study in (walking, mixing, reaching, experts):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
