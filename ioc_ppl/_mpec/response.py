"""The forward solutions of all tasks, and how they respond to the unknowns.

This is the fits' one large compiled program. The searches around it are short and branch on values,
so they run in NumPy and cost no compilation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control.linalg import matvec, vecmat
from .._control.newton import System, newton_step
from .._control.problem import Problem
from .._control.solver import Start, minimize, warm_start
from .._control.stages import Point, Tracking, kkt_residual, known_at, limit_kinds, over_rows, signals, signals_at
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
    cost: np.ndarray  # (T,)
    converged: np.ndarray  # (T,)
    saddle: np.ndarray  # (T,): whether the solver's start was no minimum
    start: Start  # at these solutions
    system: System  # their factorisations


@compiled
def _respond(
    problem: Problem, tasks: Tasks, vectors: Array, tilt: Array, tracking: Tracking, starts: Start, *, varied: int
) -> tuple[Array, Start, System]:
    cuts = [len(problem.weights), vectors.shape[1] - len(problem.states)]

    def one(arguments: tuple[Any, ...]) -> tuple[Array, Start, System]:
        known, vector, tilt, tracking, start = arguments

        def task_at(change: Array) -> Any:
            moved = vector + jnp.pad(change, (0, len(vector) - varied))
            return forward_task(problem, known, *jnp.split(moved, cuts), tilt, tracking)

        task = forward_task(problem, known, *jnp.split(vector, cuts), tilt, tracking)
        solution = minimize(problem, task, start, strict=True)
        point, system = solution.point, solution.system
        active = system.stiffness > 0
        inequality, _ = limit_kinds(problem, known.horizon, len(tilt))

        def column(change: Array) -> tuple[Array, ...]:
            zero = jnp.zeros(varied)
            _, residual = jax.jvp(lambda at: kkt_residual(problem, task_at(at), point), (zero,), (change,))
            step = newton_step(system, residual, known.horizon)
            values, slope = jax.jvp(
                lambda at, z: signals(problem, task_at(at), z), (zero, point.variables), (change, step.variables)
            )
            closing = residual.multipliers + matvec(system.normals, step.variables)
            margin = inequality * jnp.where(active, step.multipliers, -closing)
            return values, slope, margin, jnp.abs(residual.variables).sum(0)

        values, *derivatives = jax.vmap(column, out_axes=(None, -1, -1, -1))(jnp.eye(varied))
        margins = jnp.where(inequality, jnp.where(active, point.multipliers, -solution.limits), 1.0)
        verdict = jnp.stack([solution.cost, solution.converged, solution.saddle])
        # One array comes back, since each costs more to fetch than a step of the solver.
        packed = jnp.concatenate([part.ravel() for part in (verdict, values, margins, *derivatives)])
        fresh = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), warm_start(solution), start)
        return packed, fresh, system

    return lax.map(one, (tasks, vectors, tilt, tracking, starts))


def respond(
    study: Study, calibration: Calibration, unknowns: Unknowns, starts: Start, tracking: Tracking | None = None
) -> Response:
    """Solve all tasks from `starts`, with an optional pull towards the recordings."""
    problem, (count, rows) = study.problem, study.recordings.live.shape
    width, q = len(problem._signals), len(unknowns.shares)
    if tracking is None:
        tracking = Tracking(*np.zeros((2, count, rows, width)))
    shared = np.concatenate([calibration.theta(unknowns.shares), unknowns.free])
    vectors = np.hstack([shared[None].repeat(count, axis=0), unknowns.x0])
    varied = len(shared) + study.start_count
    tilt = unknowns.tilt * calibration.tilt_scale[:, None]
    packed, start, system = _respond(problem, study.tasks, vectors, tilt, tracking, starts, varied=varied)

    limits, packed = system.stiffness.shape[2], np.asarray(packed)
    shapes = [(3,), (rows, width), (rows, limits), (rows, width, varied), (rows, limits, varied)]
    parts, first = [], 0
    for shape in [*shapes, (len(problem.states) + len(problem.inputs), varied)]:
        size = int(np.prod(shape))
        parts.append(packed[:, first : first + size].reshape(count, *shape))
        first += size
    verdict, values, margins, jacobian, margin_jacobian, slopes = parts
    # From θ to the shares, and with the known entries of x0 held.
    strength, chain = calibration.strength(unknowns.shares), np.tile(np.eye(varied), (count, 1, 1, 1))
    pushing = np.where(unknowns.shares < 0, -1.0, 1.0) * calibration.leverage
    chain[..., :q, :q] = (np.diag(1 / calibration.weight_scale) - shared[:q, None] * pushing) / strength
    chain[:, 0, len(shared) :] *= study.unknown_start[:, : study.start_count, None]
    converged = (verdict[:, 1] > 0) & np.isfinite(packed).all(1)
    derivatives = jacobian @ chain, margins, margin_jacobian @ chain, slopes[..., :q]
    return Response(values, *derivatives, verdict[:, 0], converged, verdict[:, 2] > 0, start, system)


@compiled
def _push(problem: Problem, tasks: Tasks, free: Array, variables: Array, systems: System, forces: Array) -> Array:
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

    return lax.map(one, (tasks, variables, systems, forces))


def push(study: Study, unknowns: Unknowns, response: Response, forces: np.ndarray) -> np.ndarray:
    """How the signals move when the cost loses Σ force·signal, for forces (T, R, signals, columns).

    The map is symmetric. A tilt is a force on the inputs.
    """
    count = forces.shape[-1]
    padded = np.concatenate([forces, np.zeros((*forces.shape[:-1], -count % _COLUMNS))], axis=-1)
    at = study.tasks, unknowns.free, response.start.point.variables, response.system
    batches = [_push(study.problem, *at, padded[..., i : i + _COLUMNS]) for i in range(0, count, _COLUMNS)]
    return np.concatenate(batches, axis=-1)[..., :count]
