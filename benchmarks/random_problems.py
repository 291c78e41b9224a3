"""Whether results on randomly drawn problems are right or flagged. Run with `python -m benchmarks.random_problems`.

A problem has two coupled masses and two inputs. Its numbers are context, so all problems with one ending share their
compiled code.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import ioc_ppl as ioc

from .designs import print_table

ENDINGS = "open", "weighted", "equality"
SENSORS = "inputs", "positions", "mixed", "states"
SHAPES = "coupled", "separate", "symmetric", "one still"
HORIZON, REPEATS = 20, 8
WIDE = 0.9999  # An interval of this level that misses is wrong, and not unlucky.

_DEFAULTS = {"a": np.zeros((2, 4)), "b": np.eye(2), "mixing": np.eye(2), "goal": np.zeros(2), "bend": 0.0, "limit": 1.0}


class Case(NamedTuple):
    seed: int
    ending: str
    sensors: str
    shape: str
    missing_feature: bool


class Verdict(NamedTuple):
    faults: list[str]  # what is wrong with the result, though no finding says so
    kinds: set[str]  # of its findings
    held: list[bool]  # for each weight that no finding names, whether its 90% interval holds the truth


@cache
def problem(ending: str, complete: bool = False) -> ioc.Problem:
    """With `complete` it has one more feature, which the fits lack."""

    def ode(x, u, a, b, bend):
        return jnp.concatenate([x[2:], a @ x + b @ u - bend * jnp.sin(x[:2])])

    def features(x, u, goal, mixing):
        efforts = (mixing @ u) ** 2
        known = {"error": ((x[:2] - goal) ** 2).sum(), "speed": x[2:] @ x[2:]}
        return known | {"first": efforts[0], "second": efforts[1]} | ({"extra": x[2] ** 4} if complete else {})

    endings: dict[str, dict[str, Any]] = {
        "open": {},
        "weighted": {"terminal_features": lambda x, goal: {"miss": ((x[:2] - goal) ** 2).sum()}},
        "equality": {"terminal_equalities": lambda x, goal: x[:2] - goal},
    }
    return ioc.Problem(
        states=["p", "q", "dp", "dq"],
        inputs=["u", "v"],
        dynamics=ioc.discretize(ode, method="euler"),
        dt=0.1,
        features=features,
        constraints=lambda x, u, limit: [u - limit, -u - limit],
        context=_DEFAULTS,
        **endings[ending],
    )


def _task(case: Case, rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, float], np.ndarray]:
    """The context, the true weights and x0."""
    a, b = 0.4 * rng.normal(size=(2, 4)), np.eye(2) + 0.3 * rng.normal(size=(2, 2))
    goal, x0, mixing = rng.choice([-1, 1], 2) * rng.uniform(0.5, 2, 2), 0.3 * rng.normal(size=4), np.eye(2)
    theta = {"error": 1.0, "speed": rng.choice([0, 10 ** rng.uniform(-2, -0.5)], p=[0.2, 0.8])}
    theta |= dict(zip(["first", "second"], 10 ** rng.uniform(-3, 0, 2), strict=True))
    theta |= {"miss": 10 ** rng.uniform(0, 4)} if case.ending == "weighted" else {}
    if case.shape != "coupled":
        a, b = a * np.tile(np.eye(2), 2), np.eye(2)
    if case.shape in ("symmetric", "one still"):
        goal[1], x0[1::2] = 0, 0
    if case.shape == "symmetric":
        # Both inputs act on both masses, and cancel on the second. Their sum and their difference have the weights.
        b = mixing = np.array([[1.0, 1.0], [1.0, -1.0]])
    return {"a": a, "b": b, "mixing": mixing, "goal": goal, "bend": rng.uniform(0, 2), "limit": 1e3}, theta, x0


def draw(case: Case) -> tuple[ioc.Demonstrations, dict[str, float], np.ndarray, np.ndarray]:
    """The recordings, the true weights, the true inputs and states side by side, and each one's noise sd or NaN."""
    rng = np.random.default_rng(case.seed)
    context, theta, x0 = _task(case, rng)
    extra = {"extra": 10 ** rng.uniform(-1.5, 0)} if case.missing_feature else {}

    def optimum() -> Any:
        return ioc.solve(problem(case.ending, case.missing_feature), theta | extra, x0, HORIZON, context=context)

    plan = optimum()
    if rng.random() < 0.5:
        context["limit"] = 0.8 * np.abs(plan.inputs).max()
        if not (limited := optimum()).converged:
            context["limit"] = 1e3
        plan = limited if limited.converged else plan
    truth = _side_by_side(plan)
    recorded = {"inputs": [0, 1], "positions": [2, 3], "mixed": [0, 3], "states": [2, 3, 4, 5]}[case.sensors]
    # A simulator's log has rounding errors where a sensor has noise.
    sizes = np.nanstd(truth, 0).reshape(3, 2)
    levels = 10 ** rng.uniform(-3, -1) * sizes.max(1, keepdims=True)
    rounded = (sizes < 1e-9) & (rng.random() < 0.5)
    sd = np.where(
        np.isin(np.arange(6), recorded), np.where(rounded, 10 ** rng.uniform(-15, -7), levels).ravel(), np.nan
    )
    noisy = truth + sd * rng.standard_normal((REPEATS, *truth.shape))
    return ioc.Demonstrations(inputs=noisy[:, :-1, :2], states=noisy[..., 2:], x0=x0, context=context), theta, truth, sd


def _side_by_side(plan: Any) -> np.ndarray:
    return np.hstack([np.pad(plan.inputs, ((0, 1), (0, 0)), constant_values=np.nan), plan.states])


def judge(case: Case, fit: Callable[..., ioc.Estimate] = ioc.fit_tls) -> Verdict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ioc.FitWarning)
        data, theta, truth, sd = draw(case)
        fitted = problem(case.ending)
        estimate = fit(fitted, data, fix={"error": 1}, noise=ioc.Noise(cov="diagonal"))
        findings = ioc.check(fitted, data, estimate).findings
        direction = estimate.theta if np.isfinite(estimate.theta).all() else None
        fresh = None if direction is None else ioc.solve(fitted, direction, data.x0, HORIZON, context=data.context)
    kinds, faults = {finding.kind for finding in findings}, []
    named = {name for finding in findings for name in finding.weights}
    course, error = _side_by_side(estimate.trajectories[0]), np.maximum(sd, 1e-6) / np.sqrt(REPEATS)

    if not estimate.converged and "convergence" not in kinds:
        faults.append("not converged")
    # MAP's trajectories have its tilt, which is a small part of a standard error.
    allowed = 1e-5 * np.nanmax(np.abs(course)) if estimate.method == "tls" else error
    if fresh is not None and estimate.converged and (np.abs(_side_by_side(fresh) - course) > allowed).any():
        faults.append("not reproduced")
    if not {"misfit", "convergence"} & kinds and np.sqrt(np.nanmean(((course - truth) / error) ** 2)) > 2:
        faults.append("wrong trajectory")
    # A missing feature that the recordings can't reveal still changes what the other weights mean.
    free = [] if case.missing_feature or "error" in named else [n for n in fitted.weights[1:] if n not in named]

    def holds(level: float) -> list[bool]:
        table = estimate.summary(level)
        return [bool(table.lower[name] <= theta[name] <= table.upper[name]) for name in free]

    faults += [f"wrong {name}" for name, held in zip(free, holds(WIDE), strict=True) if not held]
    return Verdict(faults, kinds, holds(0.9))


def cases(ending: str, seeds: int) -> list[Case]:
    settings = product(range(seeds), SENSORS, SHAPES, [False, False, True])
    return [Case(seed, ending, *rest) for seed, (_, *rest) in enumerate(settings)]


def row(ending: str, fit: Callable[..., ioc.Estimate], seeds: int) -> list[str]:
    listed = cases(ending, seeds)
    verdicts = [judge(case, fit) for case in listed]
    for case, verdict in zip(listed, verdicts, strict=True):
        if verdict.faults:
            print(case, verdict.faults, file=sys.stderr)
    complete = [verdict for case, verdict in zip(listed, verdicts, strict=True) if not case.missing_feature]
    kinds = Counter(kind for verdict in complete for kind in verdict.kinds)
    return [
        f"`{fit.__name__}`, {ending}",
        str(len(listed)),
        str(sum(bool(verdict.faults) for verdict in verdicts)),
        f"{np.mean([held for verdict in complete for held in verdict.held]):.0%}",
        *(f"{kinds[kind] / len(complete):.1%}" for kind in ("identifiability", "misfit", "convergence")),
    ]


def main() -> None:
    header = ["fit and ending", "problems", "wrong and unflagged", "90% intervals hold"]
    runs = [(ending, fit, seeds) for fit, seeds in ((ioc.fit_tls, 20), (ioc.fit_map, 3)) for ending in ENDINGS]
    print_table([*header, "identifiability", "misfit", "convergence"], (row(*run) for run in runs))


if __name__ == "__main__":
    main()
