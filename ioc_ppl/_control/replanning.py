"""Solving a task again from each state on the way, as model predictive control does, and that policy's slopes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from .._types import Array, Flag, Float, Whole
from .attempt import attempt, start_variables
from .cause import Cause
from .diagnose import why_unsolved
from .linalg import choose, matvec
from .newton import newton_step
from .phases import Solution
from .problem import Problem
from .scales import limit_scales
from .solver import Start, blank_solution, cold_start, minimize, warm_start
from .stages import Point, Task, expand, kkt_residual, limit_count, of_next_row
from .structure import is_linear_quadratic

# Shares of a soft limit's size, which includes its violation.
_NEARLY_MET = 1e-3  # A plan that breaks it by less at its end has come back to it.
_BEYOND_REACH = 0.5  # If it is broken by more, despite its penalty, trying it as a hard one would only take time.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlanningWindow:
    """How far an expert plans, and what it knows of the context."""

    lookahead: Whole  # zero if it plans to the task's end
    preview: Flag
    rows: int = field(metadata={"static": True})  # of a plan
    scheduled: int = field(metadata={"static": True})  # how many of the first plan's rows serve all steps, if any do


class Policy(NamedTuple):
    """A plan's first input, near the state that it was made for."""

    input: Float[Array, " m"]
    gain: Float[Array, "m n"]


class Yielded(NamedTuple):
    """Whether a plan had to break a limit."""

    anywhere: Flag
    at_end: Flag


def window(task: Task, planning: PlanningWindow, k: Whole, x: Float[Array, " n"]) -> Task:
    """The problem that is solved at step k of the task, from the state x."""
    steps = k + np.arange(planning.rows)

    def ahead(name: str) -> Array:
        # The last row of dt belongs to no step, so a plan that goes past the end takes the one before.
        last = task.horizon - (name == "dt") * (planning.lookahead > 0)
        return jnp.asarray(task.context[name])[jnp.where(planning.preview, jnp.minimum(steps, last), k)]

    return task._replace(
        x0=x,
        horizon=jnp.where(planning.lookahead > 0, planning.lookahead, task.horizon - k),
        context={name: ahead(name) for name in task.context} | {"k": jnp.asarray(steps)},
        tilt=np.zeros((planning.rows, task.tilt.shape[1])),
    )


def start_along(
    problem: Problem, plan: Task, course: Float[Array, "R n+m"], k: Whole, horizon: Whole, guessed: Flag
) -> Start:
    """A start for the plan at step k, along a `course` of `horizon` steps. A `guessed` one picks the branch."""
    n = len(problem.states)
    rows = np.arange(len(plan.tilt))
    states = course[jnp.minimum(k + rows, horizon), :n]
    inputs = course[jnp.minimum(k + rows, horizon - 1), n:]
    variables = jnp.hstack([choose(rows <= plan.horizon, states, 0.0), choose(rows < plan.horizon, inputs, 0.0)])
    near, anywhere = (cold_start(problem, variables, guessed=flag) for flag in (True, False))
    return choose(jnp.logical_and(guessed, not is_linear_quadratic(problem)), near, anywhere)


def shifted(solution: Solution, horizon: Whole, receding: Flag) -> Start:
    """The next step's start, from a plan of `horizon` steps. A receding plan repeats its last one."""
    n = solution.point.costates.shape[1]
    rows = np.arange(len(solution.limits))

    def moved(values: Array, kept_from: Whole) -> Array:
        return choose(receding & (rows >= kept_from), values, of_next_row(values))

    variables, costates, multipliers = solution.point
    variables = jnp.hstack([moved(variables[:, :n], horizon), moved(variables[:, n:], horizon - 1)])
    advanced = Point(variables, moved(costates, horizon), moved(multipliers, horizon - 1))
    bends = None if solution.bends is None else moved(solution.bends, horizon - 1)
    return warm_start(solution)._replace(point=advanced, bends=bends)


def replan(problem: Problem, plan: Task, start: Start) -> Solution:
    """The plan with soft limits on the states, which has a solution wherever noise has put the state."""
    soft = plan._replace(soft=True if limit_count(problem) else None)
    return minimize(problem, soft, start)


def replan_exactly(problem: Problem, plan: Task, start: Start) -> tuple[Solution, Yielded]:
    """`replan`, with hard limits if they can all be met."""
    if not limit_count(problem):
        return replan(problem, plan, start), Yielded(False, False)
    Carry = tuple[Solution, Start, Array, Array, Yielded]

    def solve(carry: Carry) -> Carry:
        last, start, soft, _, before = carry
        left = None if plan.budget is None else plan.budget - last.iterations
        found = minimize(problem, plan._replace(soft=soft, budget=left), start)
        expansion = expand(problem, plan, found.point)
        yielding = (found.system.stiffness > 0) & (expansion.normals[..., : len(plan.x0)] != 0).any(-1)
        broken = yielding * jnp.abs(expansion.values.limits) / limit_scales(expansion, found.scales)
        again = soft & found.converged & yielding.any() & (broken < _BEYOND_REACH).all()
        at_end = ((broken > _NEARLY_MET).any(1) & (np.arange(len(broken)) >= plan.horizon - 1)).any()
        unmet = Yielded(~found.converged, before.at_end & ~found.converged)
        yielded = choose(soft, Yielded(yielding.any(), at_end), unmet)
        kept = choose(soft | found.converged, found, last)._replace(iterations=last.iterations + found.iterations)
        if left is not None:
            kept = kept._replace(converged=kept.converged & (found.converged | (found.iterations < left)))
        return kept, warm_start(found), ~again, again, yielded

    yes = jnp.array(True)
    no = jnp.array(False)
    first: Carry = blank_solution(plan, start), start, yes, yes, Yielded(no, no)
    found, *_, yielded = lax.while_loop(lambda carry: carry[3], solve, first)
    return found, yielded


def why_no_plan(
    problem: Problem, task: Task, planning: PlanningWindow, k: int, x: Float[Array, " n"], label: str = ""
) -> Cause:
    """Why the plan at step k from the state x fails."""
    plan = jax.device_get(window(task, planning, k, x))
    end = attempt(problem, plan, None).point.variables
    start = start_variables(problem, plan, None)
    return why_unsolved(problem, plan, start, end, f" in the plan made at step {k}{label}")


def policy_of(solution: Solution) -> Policy:
    """The first input, with its derivative in the state from the Riccati factor."""
    n = solution.point.costates.shape[1]
    return Policy(solution.point.variables[0, n:], solution.system.factor.elimination[0, :n].T)


def policy_slopes(problem: Problem, plan: Task, solution: Solution) -> Policy:
    """The derivatives along a first axis, which runs over θ and then the parameters' entries.

    The input's are exact. The gain is an entry of the KKT matrix's inverse, so its change is that of the matrix
    between two solves: the responses to a force on the input, and to a move of the state. That change leaves out how
    the plan itself moves, which spares third derivatives and is exact for a linear-quadratic problem.
    """
    point = solution.point
    known, unravel = ravel_pytree((plan.theta, plan.parameters))
    n = len(problem.states)
    m = len(problem.inputs)
    count = len(known)

    def plan_at(values: Array) -> Task:
        theta, parameters = unravel(jnp.asarray(values))
        return plan._replace(theta=theta, parameters=parameters)

    changes = jax.jacfwd(lambda values: kkt_residual(problem, plan_at(values), point))(known)
    units = np.zeros((n + m, *point.variables.shape))
    units[:, 0] = np.eye(n + m)
    probes = Point(units * (np.arange(n + m) >= n), units[..., :n], np.zeros((n + m, *point.multipliers.shape)))
    rights = jax.tree.map(lambda own, more: jnp.concatenate([jnp.moveaxis(own, -1, 0), more]), changes, probes)
    steps = newton_step(solution.system, rights, plan.horizon)
    columns = [jnp.split(part, [count, count + n]) for part in steps]
    by_known, by_state, by_force = map(Point, *columns)

    def matrices(values: Array, costates: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        found = expand(problem, plan_at(values), Point(point.variables, costates, multipliers))
        return found.hessian, found.transition, found.normals

    def gain_slope(*change: Array) -> Array:
        hessian, transition, normals = jax.jvp(matrices, (known, point.costates, point.multipliers), change)[1]
        slope = _between(by_force.variables, matvec(hessian, by_state.variables))
        if not problem.parameters:
            return slope

        def through_duals(left: Point, right: Point) -> Array:
            dynamics = _between(left.costates[:, 1:], matvec(transition, right.variables)[:, :-1])
            return dynamics + _between(left.multipliers, matvec(normals, right.variables))

        return slope + through_duals(by_force, by_state) + through_duals(by_state, by_force).T

    gains = jax.vmap(gain_slope)(jnp.eye(count), by_known.costates, by_known.multipliers)
    return Policy(by_known.variables[:, 0, n:], gains)


def _between(left: Array, right: Array) -> Array:
    """The inner product of each of the left's entries with each of the right's."""
    return (left[:, None] * right).sum((2, 3))
