"""`solve` against other solvers on random problems. Run with `python -m benchmarks.differential [FAMILY ...]`.

The reference solves each problem in its natural units. We get it with every state, input and limit, and the cost, in a
unit of its own. All numbers are context, so the problems of one size share their compiled code.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, Literal, NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

import ioc_ppl as ioc

from .designs import print_table
from .reference import WARM, ipopt
from .varied import FAMILIES, Case, Family, Size

SAME_INPUTS = 1e-5  # in natural units, where inputs are about one
SAME_COST = 1e-9  # relative; it decides where the reference's own inputs are less accurate than that
MET = 1e-7  # by how much a limit or the dynamics may be broken, in natural units
NEAR = 0.01  # A local minimum must be the best among the inputs that differ by this much.
FAR = 1e4  # IPOPT gets this bound for an infinite one.

Outcome = Literal["solved", "failed", "wrong", "unconfirmed"]


class Units(NamedTuple):
    """What each quantity is multiplied by."""

    states: np.ndarray
    inputs: np.ndarray
    limits: np.ndarray
    cost: float


class Answer(NamedTuple):
    """A trajectory in natural units."""

    states: np.ndarray
    inputs: np.ndarray
    converged: bool


@cache
def problem(family: Family, size: Size) -> ioc.Problem:
    """The family's model, in units that come from the context."""
    numbers = family.draw(np.random.default_rng(0), size).numbers

    def dynamics(x, u, states, inputs, **c):
        return states * family.dynamics(jnp, x / states, u / inputs, c)

    def features(x, u, states, inputs, **c):
        return {"cost": family.cost(jnp, x / states, u / inputs, c)}

    def constraints(x, u, states, inputs, limits, **c):
        return limits * jnp.hstack(family.limits(jnp, x / states, u / inputs, c))

    def equalities(x, states, **c):
        return states[: size.inputs] * family.equalities(x / states, c)

    count = np.hstack(family.limits(np, np.zeros(size.states), np.zeros(size.inputs), numbers)).size
    return ioc.Problem(
        states=[f"x{i}" for i in range(size.states)],
        inputs=[f"u{i}" for i in range(size.inputs)],
        dynamics=dynamics,
        features=features,
        constraints=constraints,
        terminal_equalities=equalities if family.equalities else None,
        context=numbers | {"states": np.ones(size.states), "inputs": np.ones(size.inputs), "limits": np.ones(count)},
    )


def draw_units(rng: np.random.Generator, model: ioc.Problem) -> Units:
    """From 1e-8 to 1e8, or natural ones for a fifth of the problems."""
    span = rng.choice([0, 8], p=[0.2, 0.8])
    factors = [10 ** rng.uniform(-span, span, model.context[kind].shape) for kind in ("states", "inputs", "limits")]
    return Units(*factors, cost=10 ** rng.uniform(-span, span))


def ours(model: ioc.Problem, case: Case, units: Units) -> Answer:
    context = case.numbers | {"states": units.states, "inputs": units.inputs, "limits": units.limits}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ioc.ConvergenceWarning)
        found = ioc.solve(model, [units.cost], units.states * case.x0, case.horizon, context=context)
    return Answer(found.states / units.states, found.inputs / units.inputs, bool(found.converged))


def by_least_squares(case: Case) -> Answer:
    """SciPy's bounded least squares, with the states eliminated."""
    c, steps, m = case.numbers, case.horizon, len(case.numbers["upper"])
    free, forced = [case.x0], [np.zeros((len(case.x0), steps * m))]
    for k in range(steps):
        free.append(c["a"] @ free[-1])
        forced.append(c["a"] @ forced[-1] + c["b"] @ np.eye(m, steps * m, k * m))
    root = np.sqrt(c["q"])
    rows = np.vstack([*(root[:, None] * forced[:-1]), np.diag(np.tile(np.sqrt(c["r"]), steps))])
    targets = np.concatenate([*(root * (c["goal"] - free[:-1])), np.zeros(steps * m)])
    bounds = np.tile(c["lower"], steps), np.tile(c["upper"], steps)
    found = lsq_linear(rows, targets, bounds, method="bvls", tol=1e-15, max_iter=100 * steps * m)
    return Answer(np.array(free) + np.array(forced) @ found.x, found.x.reshape(steps, m), found.success)


def by_ipopt(family: Family, case: Case, start: Answer | None = None) -> Answer:
    """IPOPT's local minimum from rest, or its best point among the inputs near those of `start`."""
    n, m, steps = len(case.x0), len(case.numbers["upper"]), case.horizon
    x, u = casadi.SX.sym("x", n), casadi.SX.sym("u", m)
    c = {name: casadi.DM(np.clip(value, -FAR, FAR)) for name, value in case.numbers.items()}
    limits = casadi.vertcat(*family.limits(casadi, x, u, c))
    step = casadi.Function("step", [x, u], [family.dynamics(casadi, x, u, c), family.cost(casadi, x, u, c), limits])
    states, inputs = casadi.MX.sym("states", n, steps), casadi.MX.sym("inputs", m, steps)
    following, costs, limits = step.map(steps)(casadi.horzcat(casadi.DM(case.x0), states[:, :-1]), inputs)
    equal = casadi.vertcat(casadi.vec(following - states), family.equalities(states[:, -1], c))
    program = {
        "x": casadi.vertcat(casadi.vec(states), casadi.vec(inputs)),
        "f": casadi.sum2(costs),
        "g": casadi.vertcat(equal, casadi.vec(limits)),
    }
    solver = ipopt(program, 1e-10, max_iter=500, **(WARM if start else {}))
    room = np.append(np.full(n * steps, np.inf), np.full(m * steps, NEAR if start else np.inf))
    start = start or Answer(np.tile(case.x0, (steps + 1, 1)), np.zeros((steps, m)), False)
    lower = np.where(np.arange(program["g"].numel()) < equal.numel(), 0.0, -np.inf)
    first = np.append(start.states[1:], start.inputs)
    found = solver(x0=first, lbx=first - room, ubx=first + room, lbg=lower, ubg=0.0)["x"].full().ravel()
    states = np.vstack([case.x0, found[: n * steps].reshape(steps, n)])
    return Answer(states, found[n * steps :].reshape(steps, m), solver.stats()["success"])


def _each_step(function: Callable[..., Any], case: Case, answer: Answer) -> list[Any]:
    return [function(np, x, u, case.numbers) for x, u in zip(answer.states, answer.inputs, strict=False)]


def is_feasible(family: Family, case: Case, answer: Answer) -> bool:
    arrivals = np.vstack([case.x0, *_each_step(family.dynamics, case, answer)])
    defects = (arrivals - answer.states) / np.maximum(np.abs(answer.states).max(0), 1)
    limits = np.hstack([np.hstack(row) for row in _each_step(family.limits, case, answer)])
    equalities = family.equalities(answer.states[-1], case.numbers) if family.equalities else 0.0
    return bool(max(np.abs(defects).max(), limits.max(), np.abs(equalities).max()) < MET)


def agrees(family: Family, case: Case, answer: Answer, reference: Answer) -> bool:
    """Whether the inputs are the reference's, or cost no more than those do."""
    if np.abs(answer.inputs - reference.inputs).max() < SAME_INPUTS * max(np.abs(reference.inputs).max(), 1):
        return True
    cost, least = (np.sum(_each_step(family.cost, case, one)) for one in (answer, reference))
    return bool(cost <= least + SAME_COST * abs(least))


def judge(family: Family, size: Size, seed: int) -> tuple[Outcome, bool]:
    """How `solve` did on one problem, and whether the reference solved it."""
    rng = np.random.default_rng([seed, *size])
    case, model = family.draw(rng, size), problem(family, size)
    answer = ours(model, case, draw_units(rng, model))
    reference = by_ipopt(family, case) if family.equalities else by_least_squares(case)
    if not answer.converged:
        return "failed", reference.converged
    if not is_feasible(family, case, answer):
        return "wrong", reference.converged
    nearest = reference
    if family.equalities and not (reference.converged and np.allclose(answer.inputs, reference.inputs, 0, SAME_INPUTS)):
        # A nonlinear problem has several minima, so IPOPT is asked whether it stays at ours.
        nearest = by_ipopt(family, case, answer)
    if not (nearest.converged or is_feasible(family, case, nearest)):
        return "unconfirmed", reference.converged
    return "solved" if agrees(family, case, answer, nearest) else "wrong", reference.converged


def tally(family: Family, size: Size, seeds: Iterable[int]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for seed in seeds:
        outcome, solvable = judge(family, size, seed)
        counts.update(problems=1, solvable=solvable, solved=solvable and outcome == "solved")
        counts.update(wrong=outcome == "wrong", unconfirmed=outcome == "unconfirmed")
        if outcome != "solved" and (solvable or outcome != "failed"):
            print(family.name, size, f"seed {seed}: {outcome}", file=sys.stderr)
    return counts


def rows(names: Iterable[str]) -> Iterator[list[object]]:
    columns = "problems", "solvable", "solved", "wrong", "unconfirmed"
    total: Counter[str] = Counter()
    for family in map(FAMILIES.__getitem__, names):
        for size, count in family.sizes:
            counts = tally(family, size, range(count))
            total += counts
            yield [family.name, size.states, f"{size.shortest}–{size.longest}", *(counts[name] for name in columns)]
    yield ["all", "", "", *(total[name] for name in columns)]


if __name__ == "__main__":
    header = ["family", "states", "steps", "problems", "the reference solves", "we solve, of those"]
    print_table([*header, "wrongly converged", "unconfirmed"], rows(sys.argv[1:] or FAMILIES))
