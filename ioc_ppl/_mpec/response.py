"""The forward solutions of all tasks, and how they respond to the unknowns.

This is the fits' one large compiled program. The searches around it are short and branch on values,
so they run in NumPy and cost no compilation.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control.fusion import one_kernel
from .._control.linalg import matvec, vecmat
from .._control.newton import System, newton_step
from .._control.packing import Layout, Packed, pack, unpack
from .._control.problem import Problem, signal_names
from .._control.solver import Solution, Start, minimize, warm_start
from .._control.stages import Point, Task, Tracking, kkt_residual, known_at, limit_kinds, over_rows, signals, signals_at
from .._model.parameters import constrain
from .._model.study import Calibration, Study, Tasks, Unknowns, forward_task
from .._runtime import compiled

_COLUMNS = 8  # Forces are pushed in batches of this many, so that one compilation serves any number.


class Response(NamedTuple):
    """Derivatives are in the shares, the free parameters and then each task's own x0: K columns in all."""

    signals: np.ndarray  # (T, R, signals)
    jacobian: np.ndarray  # (T, R, signals, K)
    margins: np.ndarray  # (T, R, limits): an active limit's multiplier, an inactive one's room
    margin_jacobian: np.ndarray  # (T, R, limits, K)
    slopes: np.ndarray  # (T, n + m, q): each feature's absolute gradient, summed over the steps
    active: np.ndarray  # (T, R, limits)
    cost: np.ndarray  # (T,)
    converged: np.ndarray  # (T,)
    saddle: np.ndarray  # (T,): whether the solver's start was no minimum
    start: Start  # at these solutions
    systems: Packed  # their factorisations


def _derivatives(problem: Problem, varied: int, task: Task, vector: Array, solution: Solution) -> list[Array]:
    """One task's arrays of a `Response`, with derivatives in the first `varied` entries of (θ, free, x0)."""
    point, system, cuts = solution.point, solution.system, [len(task.theta), len(vector) - len(task.x0)]
    active, zero = system.stiffness > 0, jnp.zeros(varied)
    inequality, _ = limit_kinds(problem, task.horizon, len(task.tilt))

    def task_at(change: Array) -> Task:
        theta, free, x0 = jnp.split(vector + jnp.pad(change, (0, len(vector) - varied)), cuts)
        return task._replace(theta=theta, parameters=constrain(problem, free), x0=x0)

    def column(change: Array) -> tuple[Array, ...]:
        _, residual = jax.jvp(lambda at: kkt_residual(problem, task_at(at), point), (zero,), (change,))
        step = newton_step(system, residual, task.horizon)
        values, slope = jax.jvp(
            lambda at, z: signals(problem, task_at(at), z), (zero, point.variables), (change, step.variables)
        )
        closing = residual.multipliers + matvec(system.normals, step.variables)
        margin = inequality * jnp.where(active, step.multipliers, -closing)
        return values, slope, margin, jnp.abs(residual.variables).sum(0)

    values, jacobian, margin_jacobian, slopes = jax.vmap(column, out_axes=(None, -1, -1, -1))(jnp.eye(varied))
    margins = jnp.where(inequality, jnp.where(active, point.multipliers, -solution.limits), 1.0)
    return [values, jacobian, margins, margin_jacobian, slopes[:, : len(task.theta)], active]


@compiled
def _respond(problem: Problem, packed: Array, *, layout: Layout, varied: int) -> tuple[Packed, Packed]:
    """Arrays go in and out packed, since each costs more to pass than a step of the solver."""

    def one(arguments: tuple[Any, ...]) -> tuple[Any, System]:
        known, vector, tilt, tracking, start = arguments
        theta, free, x0 = jnp.split(vector, [len(problem.weights), len(vector) - len(problem.states)])
        task = forward_task(problem, known, theta, free, x0, tilt, tracking)
        solution = minimize(problem, task, start, strict=True)
        arrays = one_kernel(partial(_derivatives, problem, varied), task, vector, solution)
        fresh = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), warm_start(solution), start)
        return (*arrays, solution.cost, solution.converged, solution.saddle, fresh), solution.system

    found, systems = lax.map(one, unpack(packed, layout))
    return Packed(*pack(found, jnp)), Packed(*pack(systems, jnp))


def respond(
    study: Study, calibration: Calibration, unknowns: Unknowns, starts: Start, tracking: Tracking | None = None
) -> Response:
    """Solve all tasks from `starts`, with an optional pull towards the recordings."""
    problem, (count, rows), q = study.problem, study.recordings.live.shape, len(unknowns.shares)
    tracking = tracking or Tracking(*np.zeros((2, count, rows, len(signal_names(problem)))))
    shared = np.concatenate([calibration.theta(unknowns.shares), unknowns.free])
    vectors = np.concatenate([shared[None].repeat(count, axis=0), unknowns.x0], axis=1)
    varied, tilt = len(shared) + study.start_count, unknowns.tilt * calibration.tilt_scale[:, None]
    packed, layout = pack((study.tasks, vectors, tilt, tracking, starts), np)
    found, systems = _respond(problem, packed, layout=layout, varied=varied)
    response = Response(*unpack(np.asarray(found.vector), found.layout), systems)  # type: ignore[call-arg]

    # From θ to the shares, and with the known entries of x0 held.
    chain, pushing = np.eye(varied), np.where(unknowns.shares < 0, -1.0, 1.0) * calibration.leverage
    chain[:q, :q] = chain[:q, :q] / calibration.weight_scale - shared[:q, None] * pushing
    chain[:q] /= calibration.strength(unknowns.shares)
    if study.start_count:
        chain = chain * np.hstack([np.ones((count, len(shared))), study.unknown_start])[:, None, None]
    return response._replace(
        jacobian=response.jacobian @ chain,
        margin_jacobian=response.margin_jacobian @ chain,
        converged=response.converged & np.isfinite(response.jacobian).all((1, 2, 3)),
    )


@compiled
def _push(problem: Problem, tasks: Tasks, free: Array, variables: Array, systems: Packed, forces: Array) -> Array:
    def one(arguments: tuple[Any, ...]) -> Array:
        known, variables, system, forces = arguments
        task = forward_task(problem, known, None, free, None, None)
        sensors = over_rows(
            lambda _, k, z: jax.jacfwd(lambda z: signals_at(problem, known_at(task, k), z))(z), known.horizon, variables
        )

        def column(force: Array) -> Array:
            defects = jnp.zeros((len(variables), len(problem.states)))
            residual = Point(-vecmat(force, sensors), defects, jnp.zeros_like(system.stiffness))
            return matvec(sensors, newton_step(system, residual, known.horizon).variables)

        return jax.vmap(column, -1, -1)(forces)

    return lax.map(one, (tasks, variables, unpack(systems.vector, systems.layout), forces))


def push(study: Study, unknowns: Unknowns, response: Response, forces: np.ndarray) -> np.ndarray:
    """How the signals move when the cost loses Σ force·signal, for forces (T, R, signals, columns).

    The map is symmetric. A tilt is a force on the inputs.
    """
    count = forces.shape[-1]
    padded = np.concatenate([forces, np.zeros((*forces.shape[:-1], -count % _COLUMNS))], axis=-1)
    at = study.tasks, unknowns.free, response.start.point.variables, response.systems
    batches = [_push(study.problem, *at, padded[..., i : i + _COLUMNS]) for i in range(0, count, _COLUMNS)]
    return np.concatenate(batches, axis=-1)[..., :count]
