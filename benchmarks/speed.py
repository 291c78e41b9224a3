"""ioc-ppl and the baselines, timed side by side. Run `python -m benchmarks.speed [STUDY ...]` on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import xarray

import ioc_ppl as ioc

from .baselines import RandomWalk, ScholtesTls, misfit
from .designs import BICYCLE, GLUCOSE, SPRING, Design, print_table, quietly
from .models import BUILT_IN, QUADROTOR
from .reference import Fatrop, Reference

EIGHT_SCHOOLS = """
import jax, numpy as np, numpyro, numpyro.distributions as dist
effects, errors = np.array([28., 8, -3, 7, -1, 1, 18, 12]), np.array([15., 10, 16, 11, 9, 11, 10, 18])
def model():
    centre, spread = numpyro.sample("centre", dist.Normal(0, 5)), numpyro.sample("spread", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        offset = numpyro.sample("offset", dist.Normal())
        numpyro.sample("effect", dist.Normal(centre + spread * offset, errors), obs=effects)
options = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4, "chain_method": "sequential"}
mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **options, progress_bar=False)
mcmc.run(jax.random.key(0))
jax.block_until_ready(mcmc.get_samples())
"""
FIRST_CALL = "import ioc_ppl as ioc; system = ioc.systems.bicycle(); ioc.{}(system.problem, system.demonstrations())"

_SCHEDULES = (1e-2, 1e-8), (1e-8,)

Row = list[str]


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def race(*calls: Callable[[], Any], repeats: int, burst: int = 1) -> np.ndarray:
    """Each call's least time. They take turns, so that a busy moment hits all alike.

    A turn is `burst` calls in a row, so that each runs with warm processor caches, as it would in a loop.
    """
    return np.min(
        [[min(timed(call)[0] for _ in range(burst)) for call in calls] for _ in range(repeats + 1)][1:], axis=0
    )


def versus(what: str, ours: float, theirs: float, unit: str = "ms") -> Row:
    scale = 1e3 if unit == "ms" else 1
    return [what, f"{scale * ours:.3g} {unit}", f"{scale * theirs:.3g} {unit}", f"{theirs / ours:.2g}×"]


def solves() -> Iterator[Row]:
    for name in ("spring_damper", "bicycle", "glucose", "cart_pole"):
        system, reference = getattr(ioc.systems, name)(), Reference(BUILT_IN[name], tolerance=1e-8)
        ours = partial(ioc.solve, system.problem, system.theta, system.x0, system.horizon)
        np.testing.assert_allclose(ours().cost, reference.solve().cost, rtol=1e-6)
        yield versus(f"`solve`, {name}", *race(ours, reference.solve, repeats=20, burst=5))


def solves_by_stages() -> Iterator[Row]:
    models = {
        f"{name} with RK4": replace(BUILT_IN[name], method="rk4") for name in ("spring_damper", "bicycle", "glucose")
    }
    for name, model in (models | {"cart_pole": BUILT_IN["cart_pole"], "12 states": QUADROTOR}).items():
        ours, theirs = partial(ioc.solve, model.problem, model.theta, model.x0, model.horizon), Fatrop(model).cost
        np.testing.assert_allclose(ours().cost, theirs(), rtol=1e-6)
        yield versus(f"`solve`, {name}, against fatrop", *race(ours, theirs, repeats=20, burst=5))


def fits(name: str, problem: Any, model: Any, data: list[Any], repeats: int) -> Row:
    """The baseline alternates with Σ_U as we do, with the faster of two schedules of relaxation."""
    baselines = [ScholtesTls(model, relaxations=schedule) for schedule in _SCHEDULES]
    times = []
    for recorded in data:
        calls = [partial(baseline.fit, recorded.inputs, alternate=True) for baseline in baselines]
        times.append(race(partial(ioc.fit_tls, problem, recorded), *calls, repeats=repeats))
        estimate, theirs = ioc.fit_tls(problem, recorded), calls[0]().inputs
        ours, other = (
            misfit(recorded.inputs, u, estimate.noise_cov) for u in (estimate.trajectories[0].inputs, theirs)
        )
        assert ours <= other * (1 + 1e-3), "the fits aren't equally accurate"
    ours, *theirs = np.mean(times, axis=0)
    return versus(f"`fit_tls`, {name}", ours, min(theirs))


def all_fits() -> Iterator[Row]:
    for design in (SPRING, BICYCLE, GLUCOSE):
        yield fits(design.name, design.problem, BUILT_IN[design.name], [design.data(seed) for seed in range(10)], 3)
    problem, task = QUADROTOR.problem, (QUADROTOR.theta, QUADROTOR.x0, QUADROTOR.horizon)
    noise_sd = dict.fromkeys(problem.inputs, 0.05 * ioc.solve(problem, *task).inputs.std())
    data = [ioc.simulate(problem, *task, noise_sd=noise_sd, seed=seed) for seed in range(2)]
    yield fits("12 states, 4 inputs, 10 weights, 50 steps", problem, QUADROTOR, data, 1)


def cohort(design: Design, count: int = 1000) -> Row:
    """The baseline fits one data set after another, with the faster of its two schedules."""
    datasets, model = {seed: design.data(seed) for seed in range(count)}, BUILT_IN[design.name]
    ioc.fit_tls(design.problem, datasets[0])
    ours, found = timed(partial(ioc.fit_each, ioc.fit_tls, design.problem, datasets))
    assert not found.failures

    def serially(baseline: ScholtesTls) -> float:
        return timed(lambda: [baseline.fit(data.inputs, alternate=True) for data in datasets.values()])[0]

    theirs = min(serially(ScholtesTls(model, relaxations=schedule)) for schedule in _SCHEDULES)
    return versus(f"`fit_each`, {count:,} fits of {design.name}", ours, theirs, "s")


def stores(count: int = 200) -> Iterator[Row]:
    """A fit's share of the time, against the same estimate through xarray."""
    estimate = ioc.fit_tls(SPRING.problem, SPRING.data(0))
    datasets = {seed: SPRING.data(seed) for seed in range(count)}

    def fitted(problem: ioc.Problem, data: Any) -> ioc.Estimate:
        return estimate

    with tempfile.TemporaryDirectory() as folder:
        cohort = partial(ioc.fit_each, fitted, SPRING.problem, datasets, store=folder, fit_version=1)
        written, read = timed(cohort)[0], timed(cohort)[0]
        estimate.save(path := f"{folder}/one.nc")
        table = xarray.load_dataset(path, engine="h5netcdf")
        calls = partial(table.to_netcdf, path, engine="h5netcdf"), partial(xarray.load_dataset, path, engine="h5netcdf")
        for what, ours, theirs in zip(("write", "read"), (written, read), race(*calls, repeats=5), strict=True):
            yield versus(f"a store's {what}, against xarray", ours / count, theirs)


def draws(design: Design) -> Row:
    """Seconds for each thousand effective draws of the slowest weight, warm-up included."""
    data, walk = design.data(0), RandomWalk(BUILT_IN[design.name])
    ioc.sample(design.problem, data, draws=10)
    seconds, posterior = timed(partial(ioc.sample, design.problem, data, fix=design.fix))
    runs = (seconds, posterior.posterior["theta"].values), timed(partial(walk.sample, data.inputs))
    costs = []
    for seconds, thetas in runs:
        table = xarray.Dataset({"theta": (("chain", "draw", "weight"), thetas[..., 1:])})
        costs.append(1e3 * seconds / float(az.ess(table)["theta"].min()))
    return versus(f"`sample`, {design.name}: 1,000 effective draws", *costs, unit="s")


def seven_joints() -> Iterator[Row]:
    """Each is against Crocoddyl's cold solve of one goal, averaged over three."""
    from . import arm

    problem, times = arm.problem(), []
    for goal in map(arm.goal, range(3)):
        ours, theirs = (
            partial(ioc.solve, problem, arm.THETA, arm.X0, arm.HORIZON, context={"goal": goal}),
            arm.Crocoddyl(goal),
        )
        np.testing.assert_allclose(ours().inputs, theirs.solve(), atol=1e-5)
        times.append(race(ours, theirs.solve, repeats=10, burst=2))
    ours, theirs = np.mean(times, axis=0)
    yield versus("`solve`, the arm, against Crocoddyl", ours, theirs)
    for iterations in (None, 2, 1):
        steps = arm.controller_steps(iterations)
        for name, seconds in ("median", np.median(steps)), ("worst", max(steps)):
            yield versus(f"the {name} step of `Controller`, `iterations={iterations}`", seconds, theirs)
    yield versus("`fit_tls`, three goals", race(partial(ioc.fit_tls, problem, arm.recordings()), repeats=3)[0], theirs)


def fresh_processes() -> Iterator[Row]:
    def run(script: str, cache: str) -> float:
        environment = os.environ | {"IOC_PPL_CACHE": cache}
        return timed(partial(subprocess.run, [sys.executable, "-c", script], env=environment, check=True))[0]

    nuts = min(run(EIGHT_SCHOOLS, "off") for _ in range(2))
    for call in ("fit_tls", "sample"):
        with tempfile.TemporaryDirectory() as cache:
            first, again = (run(FIRST_CALL.format(call), cache) for _ in range(2))
        yield versus(f"first `{call}` on the bicycle, against NUTS on eight schools", first, nuts, "s")
        yield versus("the same again with the cache, against NUTS", again, nuts, "s")


STUDIES: dict[str, Callable[[], Iterable[Row]]] = {
    "first": fresh_processes,
    "ipopt": solves,
    "fatrop": solves_by_stages,
    "arm": seven_joints,
    "fits": all_fits,
    "cohorts": lambda: map(cohort, (SPRING, BICYCLE, GLUCOSE)),
    "store": stores,
    "draws": lambda: map(draws, (SPRING, BICYCLE, GLUCOSE)),
}


if __name__ == "__main__":
    with quietly():
        print_table(
            ["", "ioc-ppl", "baseline", "speed-up"],
            (row for name in sys.argv[1:] or STUDIES for row in STUDIES[name]()),
        )
