"""`solve`: the forward problem as users call it, with its derivatives by the implicit function theorem."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._errors import ConvergenceWarning, InputError, Numbers
from .._runtime import compiled, tracing
from .._types import Array, Bool, Float
from .._warnings import warn
from .arguments import as_array, make_task, pad_rows, prepared
from .attempt import Guess, attempt, start_from, start_variables
from .cause import Cause
from .diagnose import why_stiff, why_unsolved
from .labels import by_name, has_labels, labelled
from .newton import newton_step
from .phases import Solution
from .problem import Problem, functions_of, pace_of, stated
from .solver import minimize
from .stages import Point, Task, feature_sums, kkt_residual
from .trajectory import Trajectory, steps_of, trim


def differentiable(problem: Problem, task: Task, solution: Solution) -> Point:
    """`solution.point` as a function of the task, with the active set held.

    It differentiates the equalities of the paper's eq:kkt: stationarity (eq:kkt1u), and complementarity (eq:kkt2u)
    as g = 0 for an active limit and λ = 0 for any other.
    """
    return _root(problem, task, lax.stop_gradient(solution))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(problem: Problem, task: Task, solution: Solution) -> Point:
    return solution.point


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(problem: Problem, primals: tuple[Task, Solution], tangents: tuple[Task, Solution]) -> tuple[Point, Point]:
    """Unlike `lax.custom_root`, it leaves alone what doesn't move, in which a model may have no derivative."""
    task, solution = primals
    point = _root(problem, task, solution)
    active = solution.system.stiffness > 0
    leaves, structure = jax.tree.flatten(task)
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}

    # One array, since a linear solve can't be transposed if a part of its right side is a constant zero.
    cuts = np.cumsum([part.shape[1] for part in point[:2]])

    def unpack(packed: Array) -> Point:
        return Point(*jnp.split(packed, cuts, axis=1))

    def conditions(moved: dict[int, Array], packed: Array) -> Array:
        point = unpack(packed)
        task = jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        residual = kkt_residual(problem, task, point._replace(multipliers=active * point.multipliers))
        return jnp.hstack(residual._replace(multipliers=jnp.where(active, residual.multipliers, 0.0)))

    def invert(_: object, right: Array) -> Array:
        return -jnp.hstack(newton_step(solution.system, unpack(right), task.horizon))

    packed = jnp.hstack(point)
    _, right = jax.jvp(partial(conditions, packed=packed), ({i: leaves[i] for i in changes},), (changes,))
    _, linearized = jax.linearize(partial(conditions, {}), packed)
    return point, unpack(-lax.custom_linear_solve(linearized, right, invert, symmetric=True))


def solve(
    problem: Problem,
    theta: Numbers | Mapping[str, Numbers],
    x0: Numbers | Mapping[str, Numbers],
    horizon: int | np.integer,
    *,
    context: Mapping[str, Numbers] | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    guess: Trajectory | Numbers | None = None,
) -> Trajectory:
    """Find a local minimum of the cost: the paper's forward problem, eq:optimizationproblem.

    A constraint that no input can affect at step 0 doesn't bind there, so x0 may lie past a limit on the states.
    It works under `jit`, `vmap` and `grad`. Values can't be checked there, so it neither raises for them nor warns.

    Args:
        theta: the weights, as a sequence or a dict by name.
        x0: (n,), the start.
        horizon: N, the number of steps.
        context: this task's values; each of the default's shape, or N+1 rows of it.
        parameters: a value for each of the problem's parameters.
        guess: a `Trajectory`, or inputs (N, m), to start from. It picks among local minima.

    Returns:
        The trajectory. If the problem is infeasible or the solver fails, `converged` is false.

    Raises:
        InputError: an argument is malformed, or the solver failed on a function's NaN or infinite slope.

    Warns:
        ConvergenceWarning: why the solve failed, or that it converged on an integrator that blows up.
    """
    problem = prepared(problem)
    task = make_task(problem, theta, x0, horizon, context, parameters)
    horizon = int(task.horizon)
    padded = pad_guess(problem, guess, horizon, len(task.tilt))
    if tracing():
        point, features, converged = _solve_differentiably(problem, task, padded)
        return trim(problem, point, steps_of(task), (task.theta * features).sum(), converged, features)
    trajectory, cause = solve_task(problem, task, padded)
    if cause is not None:
        lead = "The solve converged, but can't be trusted." if trajectory.converged else "The solve failed."
        warn(f"{lead} {cause}", ConvergenceWarning)
    return trajectory


def solve_task(problem: Problem, task: Task, guess: Guess = None) -> tuple[Trajectory, Cause | None]:
    """The trajectory, and why it failed or can't be trusted. One that failed always has a cause.

    Raises:
        InputError: the solver failed on a function's NaN or infinite slope.
    """
    point, cost, converged, may_be_stiff, features = attempt(problem, task, guess)
    if converged:
        cause = why_stiff(problem, task, point.variables) if may_be_stiff else None
    else:
        cause = why_unsolved(problem, task, start_variables(problem, task, guess), point.variables)
        if cause.kind == "undefined":
            raise InputError(str(cause))
    return trim(problem, point, steps_of(task), cost, converged, features), cause


def pad_guess(problem: Problem, guess: object, horizon: int, rows: int) -> Guess:
    """Check a guess, and bring it to the solver's rows."""
    if guess is None:
        return None

    def checked(argument: str, value: object, kind: str | None, *shape: int) -> Array:
        if kind and has_labels(value):
            value = by_name(argument, labelled(argument, value), stated(problem, kind), kind)
        array = as_array(argument, value)
        if array.shape != shape and (*array.shape, 1) != shape:
            raise InputError(f"{argument} must have shape {shape} for this horizon, but has shape {array.shape}.")
        return array.reshape(shape)

    n, m = (len(stated(problem, kind)) for kind in ("states", "inputs"))
    pace = pace_of(problem)
    if not isinstance(guess, Trajectory):
        inputs = checked("guess", guess, "inputs", horizon, m)
        return pad_rows(pad_rows(inputs.T, len(problem.inputs)).T, rows), None, None
    inputs = checked("guess.inputs", guess.inputs, "inputs", horizon, m)
    states = checked("guess.states", guess.states, "states", horizon + 1, n)
    count = functions_of(problem).constraints.size
    multipliers = checked("guess.multipliers", guess.multipliers, None, horizon, count - 2 * bool(pace))
    if pace:
        states, inputs = pace.widened(states, inputs, checked("guess.duration", guess.duration, None).clip(*pace))
    return pad_rows(inputs, rows), pad_rows(states, rows), pad_rows(pad_rows(multipliers.T, count).T, rows)


@compiled
def _solve_differentiably(
    problem: Problem, task: Task, guess: Guess
) -> tuple[Point, Float[Array, " q"], Bool[Array, ""]]:
    frozen, guess = lax.stop_gradient((task, guess))
    solution = minimize(problem, frozen, start_from(problem, frozen, guess), strict=True)
    point = differentiable(problem, task, solution)
    return point, feature_sums(problem, task, point.variables), solution.converged
