"""The paper's expert, who solves eq:optimizationproblem once and follows that plan.

Its recordings are the plan plus noise (eq:noisyU), so its residuals are a forward solve and a whitening.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._control.fusion import one_kernel
from .._control.linalg import matvec
from .._control.newton import newton_step
from .._control.problem import Problem
from .._control.solver import Solution, Start, minimize, warm_start
from .._control.stages import Task, kkt_residual, limit_kinds, signal_jacobians, signals
from .._data.arrays import each_task
from .._data.folding import Folding
from .._data.observations import Observations
from .._types import Array, Float
from .interface import Behaviour, Derivatives
from .whitening import Whitened, Whitener, recordings_around, whiten, whitened_errors

Tree = TypeVar("Tree")

_FEW_TASKS = 3  # A search solves so few that compiling sooner matters more than solving faster.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OpenLoop:
    """See `Demonstrator` for the methods."""

    folding: Folding = field(default_factory=Folding)

    def behave(self, problem: Problem, tasks: Task, start: Start) -> Behaviour:
        def one(task: Task, start: Start) -> Behaviour:
            solution = minimize(problem, task, start)
            return _behaviour(signals(problem, task, solution.point.variables), solution)

        return self.folding.map(partial(one_kernel, partial(each_task, one)), tasks, start)

    def respond(self, problem: Problem, tasks: Task, start: Start, vary_x0: bool) -> tuple[Behaviour, Derivatives]:
        def one(task: Task, start: Start) -> tuple[Behaviour, Derivatives]:
            solution = minimize(problem, task, start, strict=True, fuse=len(tasks.x0) > _FEW_TASKS)
            course, derivatives = one_kernel(partial(_differentiate, problem, vary_x0), task, solution)
            return _behaviour(course, solution), derivatives

        return self.folding.map(partial(each_task, one), tasks, start)

    def residuals(
        self, observations: Observations, whitener: Whitener, signals: Float[Array, "T R signals"]
    ) -> Whitened:
        return whitened_errors(observations, whitener, observations.errors(signals))

    def record(
        self,
        observations: Observations,
        whitener: Whitener,
        signals: Float[Array, "T R signals"],
        white: Float[Array, "G blocks W"],
    ) -> Float[Array, "G R C"]:
        return recordings_around(observations, whitener, signals, white)

    def whiten_motion(
        self, observations: Observations, whitener: Whitener, motion: Float[Array, "T R signals k"]
    ) -> Float[Array, "G blocks W k"]:
        return whiten(observations, whitener, observations.seen_part(motion))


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
