"""The plan of each task, with its derivatives or for many draws. Tasks and starts are stacked along a first axis."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.attempt import Guess, start_from, start_variables
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.diagnose import blame_input, why_unsolved
from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import choose, matvec, namespace
from ioc_ppl._control.newton import System, newton_step
from ioc_ppl._control.phases import Solution
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start, cold_start, minimize, warm_start
from ioc_ppl._control.stages import Point, Task, kkt_residual, limit_kinds, signal_jacobians, signals
from ioc_ppl._control.stiffness import stiffness
from ioc_ppl._data.arrays import each_task, entries_at, in_batches
from ioc_ppl._data.folding import Folding
from ioc_ppl._model.situation import Draw, Played
from ioc_ppl._runtime import compiled
from ioc_ppl._types import Array, Bool, Float

Tree = TypeVar("Tree")

_FEW_TASKS = 3  # A search solves so few that compiling sooner matters more than solving faster.

_BATCH = 50  # draws in one compiled call, so that their number compiles nothing

Row: TypeAlias = tuple[Array, dict[str, Array]]
"""θ and the parameters."""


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
        return Played(Point(*self.start.point), self.signals, solved)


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
    point = solution.point
    active = solution.system.stiffness > 0
    inequality, _ = limit_kinds(problem, task.horizon, len(point.variables))
    unknowns, unravel = ravel_pytree((task.theta, task.parameters, [task.x0] * vary_x0))

    def task_at(unknowns: jax.Array) -> Task:
        theta, parameters, x0 = unravel(unknowns)
        return task._replace(theta=theta, parameters=parameters, x0=x0[0] if vary_x0 else task.x0)

    def moved(function: Callable[..., Tree], changes: tuple[Array, ...], *more: Array) -> tuple[Tree, Tree]:
        return jax.vmap(lambda *change: jax.jvp(function, (unknowns, *more), change), out_axes=(None, 0))(*changes)

    unit = jnp.eye(len(unknowns))
    _, residuals = moved(lambda at: kkt_residual(problem, task_at(at), point), (unit,))
    steps = newton_step(solution.system, residuals, task.horizon)
    course, slopes = moved(lambda at, z: signals(problem, task_at(at), z), (unit, steps.variables), point.variables)
    limit_changes = residuals.multipliers + matvec(solution.system.normals, steps.variables)
    margin_slopes = inequality * jnp.where(active, steps.multipliers, -limit_changes)
    margins = jnp.where(inequality, jnp.where(active, point.multipliers, -solution.limits), 1.0)
    sensors = signal_jacobians(problem, task, point.variables)
    feature_slopes = jnp.abs(residuals.variables[: len(task.theta)]).sum(1).T
    jacobian = jnp.moveaxis(slopes, 0, -1)
    margin_jacobian = jnp.moveaxis(margin_slopes, 0, -1)
    return course, Derivatives(jacobian, margins, margin_jacobian, feature_slopes, sensors)


def plans_for(problem: Problem, task: Task, guess: Guess, drawn: Draw) -> Played:
    """Each draw's plan, on the branch that `guess` leads to at the task's own weights."""
    tasks = drawn.tasks(problem, task)
    return in_batches(lambda draws, _: _follow(problem, task, guess, draws), (tasks.theta, tasks.parameters), _BATCH)


def slopes_of_plans(
    problem: Problem, tasks: list[Task], guess: Callable[[Task], Guess]
) -> Float[np.ndarray, "T R signals K"]:
    """`Expert.course_slopes`. Only a solve that meets negative curvature may have missed the fitted minimum."""

    def solved(own: list[Task], starts: Start) -> tuple[Array, Array]:
        stacked = jax.tree.map(lambda *leaves: np.array(leaves), *own)
        return in_batches(lambda part, _: _slopes(problem, *part), (stacked, starts), _BATCH)

    still = np.pad([task.x0 for task in tasks], ((0, 0), (0, len(problem.inputs))))[:, None]
    live = np.arange(len(tasks[0].tilt))[:, None] <= tasks[0].horizon
    slopes, doubtful = map(np.asarray, solved(tasks, cold_start(problem, live * still, guessed=False)))
    guesses = {index: found for index in np.flatnonzero(doubtful) if (found := guess(tasks[index])) is not None}
    if guesses:
        variables = np.array([start_variables(problem, tasks[index], found) for index, found in guesses.items()])
        slopes[list(guesses)] = solved([tasks[i] for i in guesses], cold_start(problem, variables, guessed=True))[0]
    return slopes


@compiled
def _slopes(problem: Problem, tasks: Task, start: Start) -> tuple[Array, Bool[Array, " T"]]:
    behaviour, derivatives = differentiate(problem, Folding(), tasks, start, vary_x0=False)
    return choose(behaviour.converged, derivatives.jacobian, jnp.nan), behaviour.indefinite


def fault_in_plans(problem: Problem, task: Task, guess: Guess, drawn: Draw, played: Played) -> Cause | None:
    """The first fault in those plans.

    Raises:
        InputError: no draw can be solved, and a function's NaN is the cause.
    """
    tasks = drawn.tasks(problem, task)
    solved = played.solved[:, 0]
    if solved.all():
        chosen = np.arange(_BATCH)
        batches = [(first + chosen) % len(solved) for first in range(0, len(solved), _BATCH)]
        parts = (entries_at((tasks, played.point.variables), batch) for batch in batches)
        return next(filter(None, (stiffness(problem, *part, [""] * _BATCH) for part in parts)), None)
    if not solved.any():
        blame_input(problem, task, np.asarray(start_variables(problem, task, guess)))
    failed, end = entries_at((tasks, played.point.variables), int(solved.argmin()))
    return why_unsolved(problem, failed, start_variables(problem, failed, guess), end)


@compiled
def _follow(problem: Problem, task: Task, guess: Guess, draws: Row) -> Played:
    """The task's own values lead. The first that can be solved is solved from the guess, and the later ones from it."""
    tasks, cold = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (task, start_from(problem, task, guess)))

    def one(carry: tuple[Start, Array], draw: Row) -> tuple[tuple[Start, Array], Played]:
        start, anchored = carry
        theta, values = jax.tree.map(lambda leaf: leaf[None], draw)
        found = behave(problem, Folding(), tasks._replace(theta=theta, parameters=values), start)
        start = choose(~anchored & found.converged, found.start, start)
        return (start, anchored | found.converged), jax.tree.map(lambda leaf: leaf[0], found.played(Folding()))

    led = jax.tree.map(lambda lead, rows: jnp.concatenate([lead, rows]), (tasks.theta, tasks.parameters), draws)
    first: tuple[Start, Array] = cold, jnp.zeros(1, bool)
    return jax.tree.map(lambda rows: rows[1:], lax.scan(one, first, led)[1])
