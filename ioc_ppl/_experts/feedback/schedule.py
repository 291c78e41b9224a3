"""The policies of all the steps of a trial from one plan, where solving again would only repeat it.

A linear-quadratic problem with no limits has affine policies. The rest of a plan to the task's end is then the later
steps' plan, and a plan of a fixed length is the same at every step of a problem that doesn't change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.kinks import used_functions
from ioc_ppl._control.linalg import matvec, row_at
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.replanning import PlanningWindow, Policy, replan, window
from ioc_ppl._control.riccati import back_substitute, factorize
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task, expand, limit_count
from ioc_ppl._control.structure import is_linear_quadratic
from ioc_ppl._types import Array, Flag, Float, Whole


def has_schedule(problem: Problem, receding: bool, preview: bool, tasks: Task) -> bool:
    """Whether one plan serves all the steps of each of these tasks, which are whole and along a first axis."""
    if limit_count(problem) or not is_linear_quadratic(problem):
        return False

    def changes(name: str, rows: np.ndarray) -> bool:
        used = np.arange(rows.shape[1]) < np.add(tasks.horizon, name != "dt")[:, None]
        return bool((rows != rows[:, :1])[used].any())

    changing = [name for name, rows in tasks.context.items() if changes(name, np.asarray(rows))]
    unforeseen = [*changing, "k"] if receding else [] if preview else changing
    return not any(function.reads(name) for function in used_functions(problem) for name in unforeseen)


class Schedule(NamedTuple):
    """It has a row for each step, or one for all."""

    at: Float[Array, "R n"]
    policies: Policy
    slopes: Policy | None  # as `policy_slopes` has them, after the axis of the rows
    solved: Flag

    def policy(self, k: Whole, x: Float[Array, " n"]) -> tuple[Policy, Policy | None]:
        """At step k and the state x, with its slopes."""
        at, policy, slopes = jax.tree.map(lambda rows: row_at(rows, jnp.minimum(k, len(rows) - 1)), self[:3])

        def moved(own: Policy) -> Policy:
            return own._replace(input=own.input + matvec(own.gain, x - at))

        return moved(policy), slopes and moved(slopes)


def schedule_of(problem: Problem, task: Task, planning: PlanningWindow, start: Start, sloped: bool) -> Schedule:
    """`start` is for the first plan."""
    n = len(problem.states)
    plan = window(task, planning, 0, task.x0)
    solution = replan(problem, plan, start)
    point = solution.point
    known, unravel = ravel_pytree((plan.theta, plan.parameters))
    rows = planning.scheduled

    def policies(values: Array) -> Policy:
        theta, parameters = unravel(jnp.asarray(values))
        found = expand(problem, plan._replace(theta=theta, parameters=parameters), point)
        factor = factorize(found.hessian, found.transition, plan.horizon)
        step = back_substitute(factor, found.gradient, found.values.defects, plan.horizon)[0]
        gains = factor.elimination[:rows, :n].mT
        return Policy(step[:rows, n:] - matvec(gains, step[:rows, :n]), gains)

    def slopes(unit: Array) -> Policy:
        return jax.jvp(policies, (known,), (unit,))[1]

    own = Policy(point.variables[:rows, n:], solution.system.factor.elimination[:rows, :n].mT)
    by_known = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), lax.map(slopes, np.eye(len(known)))) if sloped else None
    return Schedule(point.variables[:rows, :n], own, by_known, solution.converged)
