"""Fits of populations. Run with `python -m benchmarks.population [study ...]`, or with no name for all."""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from multiprocessing import get_context
from typing import Any, NamedTuple

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import ioc_ppl as ioc

from .designs import holds, posterior_interval, print_table, quietly

PERSON_SPREAD, CONDITION_SPREAD, EFFECT = np.array([0, 0.4, 0.3]), np.array([0, 0.15, 0.15]), np.array([0, 0, 0.4])
TRIALS = 3
ONE_CHAIN = {"chains": 1, "warmup": 100, "draws": 400}


class Task(NamedTuple):
    problem: ioc.Problem
    theta: np.ndarray
    x0: np.ndarray
    horizon: int
    noise_sd: dict[str, float]

    @property
    def fix(self) -> dict[str, float]:
        return {self.problem.weights[0]: self.theta[0]}


@cache
def task_of(system: str) -> Task:
    if system == "spring-damper":
        spring = ioc.systems.spring_damper()
        return Task(spring.problem, spring.theta, spring.x0, spring.horizon, {"force": 0.015})
    pendulum = ioc.Problem(
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=ioc.discretize(lambda x, u: [x[1], 2 * jnp.sin(x[0]) + u[0]], method="euler"),
        dt=0.2,
        features=lambda x, u: {"angle": x[0] ** 2, "rate": x[1] ** 2, "torque": u[0] ** 2},
    )
    return Task(pendulum, np.array([1.0, 0.3, 0.2]), np.array([2.0, 0.0]), 10, {"angle": 0.03, "torque": 0.1})


class Cell(NamedTuple):
    system: str
    people: int
    within: bool  # whether each person does both conditions, or half of the people each

    def simulated(self, seed: int) -> tuple[ioc.Population, dict[str, np.ndarray]]:
        """A study, and the true value of each of the posterior's variables."""
        task, rng, weights = task_of(self.system), np.random.default_rng([seed, self.people, self.within]), {}
        for person in range(self.people):
            own = PERSON_SPREAD * rng.standard_normal(3)
            for load in ("light", "heavy") if self.within else [("light", "heavy")[person % 2]]:
                change = EFFECT * (load == "heavy") + self.within * CONDITION_SPREAD * rng.standard_normal(3)
                weights[person, load] = task.theta * np.exp(own + change)
        options = {"count": TRIALS, "noise_sd": task.noise_sd}
        datasets = {
            label: ioc.simulate(task.problem, theta, task.x0, task.horizon, **options, seed=int(rng.integers(2**31)))
            for label, theta in weights.items()
        }
        table = pd.DataFrame(index=pd.MultiIndex.from_tuples(datasets, names=["person", "load"]))
        spreads = (
            {"spread": CONDITION_SPREAD, "person_spread": PERSON_SPREAD} if self.within else {"spread": PERSON_SPREAD}
        )
        truth = {"theta": task.theta, **spreads, "effect": EFFECT[None], "member_theta": np.array([*weights.values()])}
        return ioc.Population(datasets, table, effects="load", groups=["person"] * self.within), truth

    def fitted(self, fit: Callable[..., Any], data: Any, **options: Any) -> Any:
        task = task_of(self.system)
        with quietly():
            return fit(task.problem, data, fix=task.fix, **options)

    @property
    def words(self) -> list[str]:
        return [self.system, str(self.people), "within" if self.within else "between"]


CELLS = [Cell(*parts) for parts in product(("spring-damper", "pendulum"), (8, 30), (True, False))]
COLUMNS = "theta", "spread", "person_spread", "effect", "member_theta"


def held(cell: Cell, seed: int, fit: Callable[..., Any] = ioc.sample) -> dict[str, np.ndarray]:
    """For each variable, the share of its 90% intervals that hold the truth, for each of the two free weights."""
    population, truth = cell.simulated(seed)
    if fit is ioc.sample:
        posterior = cell.fitted(fit, population, **ONE_CHAIN, seed=seed)
        ends = {name: posterior_interval(posterior, name)[..., 1:, :] for name in truth}
    else:
        table = cell.fitted(fit, population, seed=seed).summary()[["lower", "upper"]]
        fixed, *free = task_of(cell.system).problem.weights
        table = table[~table.index.str.endswith(f"{fixed}]")]
        ends = {name: table[table.index.str.startswith(f"{name}[")].to_numpy() for name in truth}
        ends["theta"] = table.loc[free].to_numpy()
    return {name: holds(ends[name].reshape(-1, 2, 2), truth[name][..., 1:]).mean(0) for name in truth}


def print_calibration(found: dict[Cell, list[dict[str, np.ndarray]]]) -> None:
    shares = {cell: {name: np.mean([row[name] for row in rows], 0) for name in rows[0]} for cell, rows in found.items()}

    def row(cell: Cell) -> list[str]:
        own = [" / ".join(f"{100 * share:.0f}" for share in shares[cell].get(name, ())) for name in COLUMNS]
        return [*cell.words, *own, f"{1 - shares[cell]['effect'][0]:.1%}"]

    print_table(["system", "people", "load", *(f"`{name}`" for name in COLUMNS), "a false effect"], map(row, found))
    every = np.concatenate([values for own in shares.values() for values in own.values()])
    print(f"Over all: {every.mean():.1%}, from {every.min():.1%} to {every.max():.1%}\n")


def calibration(seeds: int = 200) -> None:
    print_calibration({cell: [held(cell, seed) for seed in range(seeds)] for cell in CELLS})


def laplace(seeds: int = 100) -> None:
    """The same for `fit_map`, on the smaller studies."""
    cells = [cell for cell in CELLS if cell.people == 8 and not cell.within]
    print_calibration({cell: [held(cell, seed, ioc.fit_map) for seed in range(seeds)] for cell in cells})


def noisier_patients(seed: int, people: int = 16) -> ioc.Estimate:
    """The fit of people who track a wandering target. Every second one has twice the motor noise, but the same cost."""
    rng, ill, sight = np.random.default_rng(seed), np.arange(people) % 2 == 1, {"lookahead": 8, "preview": False}

    def person(factor: float) -> ioc.Demonstrations:
        return ioc.simulate(
            _tracker(),
            np.array([1, 0.05, 0.002]) * np.exp(CONDITION_SPREAD * rng.standard_normal(3)),
            [0, 0],
            60,
            count=1,
            noise_sd={"place": 0.3},
            context={"target": np.cumsum(rng.normal(0, 2.5, 61))},
            demonstrator=ioc.Feedback(**sight, motor_noise={"push": 50 * factor}),
            seed=int(rng.integers(2**31)),
        )

    population = ioc.Population(dict(enumerate(map(person, 1.0 + ill))), pd.DataFrame({"ill": ill}), effects="ill")
    with quietly():
        return ioc.fit_map(_tracker(), population, fix={"error": 1}, demonstrator=ioc.Feedback(**sight), seed=seed)


@cache
def _tracker() -> ioc.Problem:
    return ioc.Problem(
        states=["place", "speed"],
        inputs=["push"],
        dt=0.1,
        dynamics=lambda x, u, dt: [x[0] + dt * x[1] + dt**2 / 2 * u[0], x[1] + dt * u[0]],
        features=lambda x, u, target: {"error": (x[0] - target) ** 2, "speed": x[1] ** 2, "effort": u[0] ** 2},
        context={"target": 0.0},
    )


def noisier(seeds: int = 100) -> None:
    tables = [noisier_patients(seed).summary() for seed in range(seeds)]

    def row(name: str) -> list[str]:
        found = np.array([table.loc[name, ["estimate", "lower", "upper"]] for table in tables])
        return [f"`{name}`", f"{found[:, 0].mean():.2f}", f"{1 - holds(found[:, 1:], 0.0).mean():.0%}"]

    names = [name for name in tables[0].index if "effect" in name]
    print_table(["", "mean estimate", "the 90% interval excludes zero"], map(row, names))


def member_errors(cell: Cell, seed: int) -> np.ndarray:
    """(2, members, 2): the relative errors of each member's free weights, in the population and fitted alone."""
    population, truth = cell.simulated(seed)
    together = cell.fitted(ioc.sample, population, **ONE_CHAIN).posterior["member_theta"].median(("chain", "draw"))
    alone = [cell.fitted(ioc.fit_tls, data).theta for data in population.datasets.values()]
    return (np.array([together, alone]) / truth["member_theta"] - 1)[..., 1:]


def pooling(seeds: int = 10) -> None:
    def row(cell: Cell) -> list[str]:
        errors = np.sqrt(np.mean([member_errors(cell, seed) ** 2 for seed in range(seeds)], axis=(0, 2)))
        return [*cell.words, *(" / ".join(f"{error:.0%}" for error in own) for own in errors)]

    cells = [cell for cell in CELLS if cell.people == 8]
    print_table(["system", "people", "load", "RMS error of a member's weights", "fitted alone"], map(row, cells))


def mixing_of(posterior: Any) -> tuple[float, float]:
    """The largest R-hat and the least bulk ESS of the population's variables. The first weight is fixed."""
    table = posterior.posterior
    draws = table[next(iter(COLUMNS))].to_dataset().assign({name: table[name] for name in COLUMNS if name in table})
    free = draws.isel(weight=slice(1, None))
    return max(float(v.max()) for v in az.rhat(free).values()), min(float(v.min()) for v in az.ess(free).values())


def mixing(seeds: int = 2) -> None:
    """With the defaults of `sample`."""

    def row(cell: Cell) -> list[str]:
        r_hat, effective = zip(
            *(mixing_of(cell.fitted(ioc.sample, cell.simulated(s)[0])) for s in range(seeds)), strict=True
        )
        return [*cell.words, f"{max(r_hat):.3f}", f"{min(effective):.0f}"]

    print_table(["system", "people", "load", "largest R-hat", "least bulk ESS"], map(row, CELLS))


def _at_scale(people: int) -> list[float]:
    cell, compilations = Cell("spring-damper", people, False), []
    population, memory = cell.simulated(0)[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event.endswith("jaxpr_to_mlir_module_duration"))
    )
    seconds = []
    for fit in ioc.sample, ioc.sample, ioc.fit_map, ioc.fit_map:
        start = time.perf_counter()
        cell.fitted(fit, population)
        seconds.append(time.perf_counter() - start)
    return [
        seconds[1],
        seconds[3],
        (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) / 2**10,
        sum(compilations),
    ]


def scale() -> None:
    """Each size runs in a process of its own."""

    def rows() -> Iterator[list[str]]:
        for people in 20, 200:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                sampling, fitting, memory, programs = pool.submit(_at_scale, people).result()
            yield [str(people), f"{sampling:.1f}", f"{fitting:.1f}", f"{memory:.0f}", str(programs)]

    print_table(["members", "`sample`, s", "`fit_map`, s", "peak memory added, MB", "programs compiled"], rows())


if __name__ == "__main__":
    for study in (calibration, laplace, noisier, pooling, mixing, scale):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
