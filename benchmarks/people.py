"""Populations of recorded people. Run with `python -m benchmarks.people [study ...]`, or with no name for all.

The recordings aren't part of the repository: docs/studies.md says where they come from.
"""

import sys
import time
from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import Any

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.io import loadmat

import ioc_ppl as ioc

from .designs import joined, print_table, quietly
from .recorded import FOLDER, straight_reaches

PUBLISHED = FOLDER / "reaching" / "FC_BeFC_AllExpData_ND.mat"
FIX, START = {"distance": 1}, np.zeros(3)
_GLITCH = 1.0  # cm from one sample to the next, which is 2 m/s
_Z = 1.645


@cache
def conditions() -> dict[tuple[str, str], ioc.Demonstrations]:
    """Each person's trials 1 to 5 and 6 to 31, without those that have a tracking glitch."""
    rows = [
        pd.DataFrame(
            {"person": f"S{person + 1:02}", "field": "on" if trial > 4 else "off", "trial": trial}
            | {"time": reach["Time"], "position": reach["PosY"]}
        )
        for (person, trial), reach in np.ndenumerate(loadmat(PUBLISHED, squeeze_me=True)["BeFC"][:, :31])
        if np.abs(np.diff(reach["PosY"])).max() < _GLITCH
    ]
    return ioc.read_table(
        pd.concat(rows), ioc.systems.reach().problem, task=["person", "field"], window=(0.1, 0.54), x0=START
    )


def population_of(people: list[str]) -> ioc.Population:
    datasets = {label: data for label, data in conditions().items() if label[0] in people}
    table = pd.DataFrame(index=pd.MultiIndex.from_tuples(datasets, names=["person", "field"]))
    return ioc.Population(datasets, table, effects="field", groups="person")


def _of_population(people: list[str]) -> np.ndarray:
    options = {"noise": ioc.Noise(cov="trajectory"), "chains": 1, "warmup": 100, "draws": 300}
    draws = ioc.sample(ioc.systems.reach().problem, population_of(people), fix=FIX, **options).posterior
    return np.hstack([np.log(draws["theta"].values[0, :, 1:]), draws["effect"].values[0, :, 0, 1:]])


def _pooled(data: Callable[[list[str]], Any]) -> Callable[[list[str]], np.ndarray]:
    def draws(people: list[str]) -> np.ndarray:
        ends = ioc.fit_tls(ioc.systems.reach().problem, data(people), fix=FIX).interval()[1:]
        normal = np.random.default_rng(list(" ".join(people).encode())).standard_normal((4000, 3))
        return ends.mean(1) + np.ptp(ends, axis=1) / 2 / _Z * normal

    return draws


def halves(splits: int = 20) -> None:
    """How often the 90% interval of the difference between two halves of the people holds zero."""
    people = sorted({person for person, _ in conditions()})
    every = [[people[0], *others] for others in combinations(people[1:], 4)]
    chosen = [every[index] for index in np.random.default_rng(0).choice(len(every), splits, replace=False)]

    def row(name: str, draws: Callable[[list[str]], np.ndarray]) -> list[str]:
        agree = []
        for half in chosen:
            with quietly():
                first, second = draws(half), draws([person for person in people if person not in half])
            agree.append(np.quantile(first[:300, None] - second[:300], [0.05, 0.95], axis=(0, 1)).prod(0) < 0)
        shares = 100 * np.mean(agree, axis=0)
        return [name, joined(shares[:3], ".0f"), joined(shares[3:], ".0f")]

    def before(people: list[str]) -> dict[str, ioc.Demonstrations]:
        return {person: conditions()[person, "off"] for person in people}

    methods = {
        "`fit_tls`, one task for each person": _pooled(before),
        "`fit_tls` of a `Population`": _pooled(lambda people: ioc.Population(before(people))),
        "`sample` of a `Population`, with the field's effect": _of_population,
    }
    print_table(["", "the typical weights agree, %", "the effects agree, %"], (row(*pair) for pair in methods.items()))


def _by_nuts(means: np.ndarray, mean_cov: np.ndarray) -> Callable[[jax.Array], dict[str, jax.Array]]:
    """A hierarchical model written by hand around `solve`, with independent log weights."""
    reach, whiten = ioc.systems.reach(), np.linalg.inv(np.linalg.cholesky(mean_cov)).T

    def model() -> None:
        typical = numpyro.sample("typical", dist.Normal(np.log([1e-2, 1e-4, 1e-6]), 3.0).to_event(1))
        variation = numpyro.sample("variation", dist.LogNormal(np.full(3, np.log(0.5)), 0.5).to_event(1))
        with numpyro.plate("person", len(means)):
            logs = numpyro.sample("logs", dist.Normal(typical, variation).to_event(1))
            best = jax.lax.map(lambda own: ioc.solve(reach.problem, jnp.append(1.0, jnp.exp(own)), START, 44), logs)
            numpyro.factor("solved", jnp.where(best.converged, 0.0, -jnp.inf))
            numpyro.sample("mean_reach", dist.Normal(best.states[..., 0] @ whiten).to_event(1), obs=means @ whiten)

    @jax.jit
    def run(key: jax.Array) -> dict[str, jax.Array]:
        pooled = np.log(reach.theta[1:])
        start = {"typical": pooled, "variation": np.full(3, 0.5), "logs": np.tile(pooled, (len(means), 1))}
        kernel = NUTS(model, init_strategy=init_to_value(values=start), max_tree_depth=5)
        mcmc = MCMC(kernel, num_warmup=250, num_samples=500, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    return run


def nuts() -> None:
    """Each person's mean reach with a known covariance. Both sides run one compiled chain, a third of it warm-up."""
    people = straight_reaches(task="subject")
    reaches = np.array([own.states[..., 0] for own in people.values()])
    within = np.mean([np.cov(own.T) for own in reaches], axis=0)
    mean_cov = (0.8 * within + 0.2 * within.diagonal().mean() * np.eye(45)) / 5
    means = ioc.Population(
        {name: ioc.Demonstrations(states=own.states.mean(0), x0=START) for name, own in people.items()}
    )
    chain = _by_nuts(reaches.mean(1), mean_cov).lower(jax.random.key(0)).compile()

    def theirs(seed: int) -> list[np.ndarray]:
        return [np.asarray(values) for values in chain(jax.random.key(seed)).values()]

    def ours(seed: int) -> list[np.ndarray]:
        with quietly():
            found = ioc.sample(
                ioc.systems.reach().problem, means, fix=FIX, noise=ioc.Noise(cov=mean_cov), chains=1, seed=seed
            )
        return [found.posterior[name].values[0, ..., 1:] for name in ("theta", "spread", "member_theta")]

    def row(name: str, run: Callable[[int], list[np.ndarray]], seeds: int = 2) -> list[str]:
        start, runs = time.perf_counter(), [run(seed) for seed in range(seeds)]
        seconds = (time.perf_counter() - start) / seeds
        columns = np.array([np.hstack([part.reshape(len(part), -1) for part in parts]) for parts in runs])
        least = min(float(az.ess(column)) for column in np.moveaxis(columns, 2, 0)) / seeds
        return [name, f"{seconds:.1f}", f"{least:.0f}", f"{least / seconds:.1f}"]

    ours(0)
    print_table(["", "a chain, s", "its least bulk ESS", "a second"], [row("NUTS", theirs), row("`sample`", ours)])


if __name__ == "__main__":
    for study in (halves, nuts):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
