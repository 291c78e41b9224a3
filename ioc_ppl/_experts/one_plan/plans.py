"""The plan of each task, and its derivatives. Tasks and starts are stacked along a first axis."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import matvec
from ioc_ppl._control.newton import System, newton_step
from ioc_ppl._control.phases import Solution
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start, minimize, warm_start
from ioc_ppl._control.stages import Point, Task, kkt_residual, limit_kinds, signal_jacobians, signals
from ioc_ppl._data.arrays import each_task, namespace
from ioc_ppl._data.folding import Folding
from ioc_ppl._model.situation import Played
from ioc_ppl._types import Array, Bool, Float

Tree = TypeVar("Tree")

_FEW_TASKS = 3  # A search solves so few that compiling sooner matters more than solving faster.


class Behaviour(NamedTuple):
    """What the expert does in each of T tasks."""

    signals: Float[Array, "T R signals"]  # the course without any noise
    converged: Bool[Array, " T"]
    saddle: Bool[Array, " T"]  # whether the start was no minimum of the cost
    indefinite: Bool[Array, " T"]  # whether the way from there crossed negative curvature
    cost: Float[Array, " T"]
    start: Start  # from here, nearby weights lead to the same local minimum
    system: System  # the factorised KKT conditions

    def played(self, folding: Folding) -> Played:
        """The same, in the form that every expert gives."""
        solved = namespace(self.signals).broadcast_to(folding.repeat(self.converged)[:, None], self.signals.shape[:2])
        return Played(Point(*self.start.point), self.signals, self.cost, solved)


class Derivatives(NamedTuple):
    """How a behaviour changes with K unknowns, while its active set holds."""

    jacobian: Float[Array, "T R signals K"]
    margins: Float[Array, "T R limits"]  # an active limit's multiplier, or an inactive one's distance
    margin_jacobian: Float[Array, "T R limits K"]
    feature_slopes: Float[Array, "T n+m q"]  # each feature's absolute gradient, summed over the steps
    sensors: Float[Array, "T R signals n+m"]  # the signals' derivatives in the states and inputs


def behave(problem: Problem, folding: Folding, tasks: Task, start: Start) -> Behaviour:
    """The plans that `start` leads to."""

    def one(task: Task, start: Start) -> Behaviour:
        solution = minimize(problem, task, start)
        return _behaviour(signals(problem, task, solution.point.variables), solution)

    return folding.map(partial(one_kernel, partial(each_task, one)), tasks, start)


def differentiate(
    problem: Problem, folding: Folding, tasks: Task, start: Start, vary_x0: bool
) -> tuple[Behaviour, Derivatives]:
    """The plans, with their derivatives in θ, in the parameters' entries and, if `vary_x0`, in x0."""

    def one(task: Task, start: Start) -> tuple[Behaviour, Derivatives]:
        solution = minimize(problem, task, start, strict=True, fuse=len(tasks.x0) > _FEW_TASKS)
        course, derivatives = one_kernel(partial(_differentiate, problem, vary_x0), task, solution)
        return _behaviour(course, solution), derivatives

    return folding.map(partial(each_task, one), tasks, start)


def _behaviour(course: Float[Array, "R signals"], solution: Solution) -> Behaviour:
    flags = solution.converged, solution.saddle, solution.indefinite
    return Behaviour(course, *flags, solution.cost, warm_start(solution), solution.system)


def _differentiate(problem: Problem, vary_x0: bool, task: Task, solution: Solution) -> tuple[Array, Derivatives]:
    """One task's signals and their derivatives, by the implicit function theorem on the KKT conditions (eq:kkt)."""
    point, system = solution.point, solution.system
    active = system.stiffness > 0
    inequality, _ = limit_kinds(problem, task.horizon, len(point.variables))
    unknowns, unravel = ravel_pytree((task.theta, task.parameters, [task.x0] * vary_x0))

    def task_at(unknowns: jax.Array) -> Task:
        theta, parameters, x0 = unravel(unknowns)
        return task._replace(theta=theta, parameters=parameters, x0=x0[0] if vary_x0 else task.x0)

    def moved(function: Callable[..., Tree], changes: tuple[Array, ...], *more: Array) -> tuple[Tree, Tree]:
        return jax.vmap(lambda *change: jax.jvp(function, (unknowns, *more), change), out_axes=(None, 0))(*changes)

    unit = jnp.eye(len(unknowns))
    _, residuals = moved(lambda at: kkt_residual(problem, task_at(at), point), (unit,))
    steps = newton_step(system, residuals, task.horizon)
    course, slopes = moved(lambda at, z: signals(problem, task_at(at), z), (unit, steps.variables), point.variables)
    limit_changes = residuals.multipliers + matvec(system.normals, steps.variables)
    margin_slopes = inequality * jnp.where(active, steps.multipliers, -limit_changes)
    margins = jnp.where(inequality, jnp.where(active, point.multipliers, -solution.limits), 1.0)
    sensors = signal_jacobians(problem, task, point.variables)
    feature_slopes = jnp.abs(residuals.variables[: len(task.theta)]).sum(1).T
    jacobian, margin_jacobian = jnp.moveaxis(slopes, 0, -1), jnp.moveaxis(margin_slopes, 0, -1)
    return course, Derivatives(jacobian, margins, margin_jacobian, feature_slopes, sensors)
