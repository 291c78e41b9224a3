"""Why a solve failed, told from where it began and ended. This is compiled only when it is first needed."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._runtime import compiled
from .._types import Array, Bool, Float
from .attempt import attempt
from .cause import Cause
from .functions import UserFunction
from .kinks import NEAR, TOUCHING, kink, possible_kinks, rows_of, used_functions, value_at
from .problem import Problem, functions_of
from .roots import CUSP, true_slopes
from .stages import Task, evaluate, limit_count, limit_kinds, rollout
from .stiffness import stiffness

_OVERSHOOT = 1e-2  # How far past the solver's last point to look for NaN, as a share of the way that it came.
_DIVERGED = 1e6  # A solver that has gone this many times the start's size would overflow any function.
_RAY = np.array([0.0, 1, 2, 10, 1e3, 1e6])  # multiples of the way that the inputs came, along which a cost may fall
_VIOLATED = 1e-7  # of a limit's size; the solver holds an active one a hundred times closer
_BLOCKING = 3e-2  # of a limit's size; far out, one that is broken by more would have stopped the way there
_MINOR = 1e-4  # of the worst violation; a limit that is broken by less has only given way to it
_MOST_NAMED = 3  # limits in a message


class _Finite(NamedTuple):
    """Which entries of one function are finite, at each row."""

    values: Bool[Array, "R size"]
    derivatives: Bool[Array, "R size"]


# What to say for each field of `_Finite`.
_FAULTS = (
    ("returns NaN or infinity", "Check it for a division by zero, a log or a root."),
    ("has no finite derivative", "It must be smooth: write sqrt(v + 1e-9) for sqrt(v), say."),
)


@np.errstate(all="ignore")
def why_unsolved(
    problem: Problem, task: Task, start: Float[Array, "R n+m"], end: Float[Array, "R n+m"], label: str = ""
) -> Cause:
    """Why the solver, which began at `start`, stopped at `end` without converging.

    `label` names the task in the message, as " in task 'a'" does.
    """
    start = np.asarray(start)
    end = np.asarray(end)
    # Far out, every model overflows and most are stiff, so nothing is judged there but the cost.
    diverged = not np.abs(end).max() < _DIVERGED * (1 + np.abs(start).max())
    return (
        why_stiff(problem, task, start, label)
        or _undefined(problem, task, start, label)
        or _unbounded(problem, task, start, end, diverged, label)
        or (None if diverged else why_stiff(problem, task, end, label) or _edge(problem, task, start, end, label))
        or _infeasible(problem, task, end, label)
        or (None if diverged else _stalled_on_kink(problem, task, end, label))
        or _unfinished(problem, label)
    )


def why_stiff(problem: Problem, task: Task, variables: Float[Array, "R n+m"], label: str = "") -> Cause | None:
    """Whether the integrator blows up along one trajectory."""
    tasks, stacked = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (task, variables))
    return stiffness(problem, tasks, stacked, [label])


@np.errstate(all="ignore")
def faults_along(
    problem: Problem, tasks: Task, variables: Float[Array, "T R n+m"], labels: Sequence[str], *, doubtful: bool
) -> Cause | None:
    """What is wrong with the model along the solved trajectories of a fit, whose tasks are stacked.

    A search can't enter the weights whose optimum is on a kink, so it may end at their edge, where a trajectory
    just touches one. If the fit is `doubtful` for other reasons, a kink that is merely near is named too.
    """
    if (cause := stiffness(problem, tasks, variables, labels)) or not possible_kinks(problem):
        return cause
    for index, label in enumerate(labels):
        task, own = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], (tasks, variables))
        sizes = _free_sizes(problem, task, own, np.abs(own).max(0))
        if cause := kink(problem, task, own, sizes, NEAR if doubtful else TOUCHING, label):
            return cause
    return None


def blame_input(problem: Problem, task: Task, variables: Float[Array, "R n+m"], label: str = "") -> None:
    """Raise `InputError` if a function or its slope isn't finite at `variables`."""
    if cause := _undefined(problem, task, variables, label):
        raise InputError(str(why_stiff(problem, task, variables, label) or cause))


def _undefined(problem: Problem, task: Task, variables: Float[Array, "R n+m"], label: str) -> Cause | None:
    functions = used_functions(problem, outputs=task.tracking is not None)
    for function, tables in zip(functions, jax.device_get(_finite(problem, task, variables)), strict=True):
        for (fault, advice), table in zip(_FAULTS, tables, strict=True):
            for step, entry in np.argwhere(~table & rows_of(function, task)[:, None]):
                x, u = np.split(variables[step], [len(problem.states)])
                name = f" for {function.names[entry]!r}" if function.names else ""
                where = f"x = {x}, u = {u}" if len(function.point) == 2 else f"x = {x}"
                message = f"{function.role} {fault}{name} at step {step}{label}, where {where}."
                return Cause("undefined", message, advice)
    return None


@compiled
def _finite(problem: Problem, task: Task, variables: Float[Array, "R n+m"]) -> list[_Finite]:
    def row(function: UserFunction, k: Array, z: Array) -> _Finite:
        value = partial(value_at, function, task, k)
        slopes = jax.jacfwd(value)(z)
        if function.has_norm:
            cusp = jnp.abs(jax.jacfwd(jax.jacfwd(value))(z)).max(2) >= CUSP
            slopes = jnp.where(cusp, jnp.nan, true_slopes(slopes))
        unbounded = (value(z) == -jnp.inf) & function.role.endswith("constraints")
        return _Finite(jnp.isfinite(value(z)) | unbounded, jnp.isfinite(slopes).all(1) | unbounded)

    functions = used_functions(problem, outputs=task.tracking is not None)
    steps = jnp.arange(len(variables))
    return [jax.vmap(partial(row, function))(steps, variables) for function in functions]


def _edge(problem: Problem, task: Task, start: np.ndarray, end: np.ndarray, label: str) -> Cause | None:
    """The solver stopped at the edge of a function's domain."""
    cause = _undefined(problem, task, end + _OVERSHOOT * (end - start), label)
    more = "The cost leads there: add a constraint that keeps the trajectory where it is defined."
    return cause and cause._replace(advice=f"{cause.advice} {more}")


@compiled
def _limits(
    problem: Problem, task: Task, variables: Float[Array, "R n+m"]
) -> tuple[Float[Array, "R limits"], Float[Array, "R limits n+m"]]:
    """The limits, and their slopes in their own row's variables."""

    def shifted(shift: Array) -> Array:
        return evaluate(problem, task, variables + shift).limits

    return shifted(jnp.zeros(1)), jax.jacfwd(shifted)(jnp.zeros(variables.shape[1]))


def _excess(
    problem: Problem, task: Task, variables: Float[Array, "R n+m"], usual: Float[Array, "R n+m"] | None = None
) -> tuple[Float[np.ndarray, "R limits"], Float[np.ndarray, "R limits n+m"]]:
    """How far each limit is broken, as a share of its size at `usual` variables, and the limits' slopes."""
    values, slopes = map(np.asarray, _limits(problem, task, variables))
    inequality, equality = limit_kinds(problem, np.asarray(task.horizon), len(variables))
    sizes = np.abs(slopes) @ np.abs(variables if usual is None else usual).max(0) + np.abs(values)
    shares = np.nan_to_num(np.where(equality, np.abs(values), values) / sizes)
    return np.where(inequality | equality, shares, -1.0), slopes


@compiled
def _costs_along(
    problem: Problem, task: Task, start: Float[Array, "R m"], way: Float[Array, "R m"]
) -> tuple[Float[Array, " ray"], Float[Array, "ray R n+m"]]:
    variables = jax.vmap(lambda share: rollout(problem, task, start + share * way))(_RAY)
    return jax.vmap(lambda z: evaluate(problem, task, z).cost.sum())(variables), variables


def _unbounded(
    problem: Problem, task: Task, start: np.ndarray, end: np.ndarray, diverged: bool, label: str
) -> Cause | None:
    """The solver ran away downhill, or the cost keeps falling along its way with no limit to stop it."""
    n = len(problem.states)
    way = (end - start)[:, n:]
    # Where the solver stopped, the cost may have overflowed.
    shortened = way / max(1.0, np.abs(way).max() / (_DIVERGED * (1 + np.abs(start).max())))
    costs, ray = map(np.asarray, _costs_along(problem, task, start[:, n:], shortened))
    falls = costs[1] < costs[0] and (diverged or (costs[1:] <= costs[:-1]).all() and costs[2] < costs[1])
    farthest = end if diverged else ray[-1]
    if not falls or (limit_count(problem) and _excess(problem, task, farthest)[0].max() > _BLOCKING):
        return None
    name = problem.inputs[np.abs(way).max(0).argmax()]
    return Cause(
        "unbounded",
        f"The cost is unbounded{label}, or has no minimum: it keeps falling as the input {name!r} grows.",
        f"Check the signs of the features and weights, and give {name!r} a cost that outgrows the others, or a bound.",
    )


def _infeasible(problem: Problem, task: Task, end: np.ndarray, label: str) -> Cause | None:
    """The solver ended past a limit, and does so too with no cost to distract it."""
    if not limit_count(problem) or (excess := _excess(problem, task, end)[0]).max() < _VIOLATED:
        return None
    costless = Task(0 * task.theta, task.x0, task.horizon, task.context, task.parameters, 0 * task.tilt)
    found = attempt(problem, costless, None)
    # With no cost a variable may drift far off, and so says nothing of the limits' sizes.
    unforced = _excess(problem, task, found.point.variables, end)[0]
    if found.converged or unforced.max() < _VIOLATED:
        return None
    # Either end may break a limit in passing. Those in conflict are broken at both.
    if (shared := np.minimum(excess, unforced)).max() >= _VIOLATED:
        excess = shared
    broken: dict[str, list[int]] = {}
    for step, slot in sorted(np.argwhere(excess > _MINOR * excess.max()), key=lambda at: -excess[tuple(at)]):
        broken.setdefault(_limit_name(problem, int(slot), step == task.horizon), []).append(step)
    named = [
        f"{name} at step {min(steps)}" + f" (and {len(steps) - 1} later)" * (len(steps) > 1)
        for name, steps in list(broken.items())[:_MOST_NAMED]
    ]
    return Cause(
        "infeasible",
        f"The problem is infeasible{label}: from x0 = {np.asarray(task.x0)}, no inputs were found that meet "
        f"{', '.join(named)}{' at once' * (len(named) > 1)}.",
        "Loosen what is named, or change x0 or the horizon. If you know of inputs that meet it, pass them as a guess.",
    )


def _limit_name(problem: Problem, slot: int, terminal: bool) -> str:
    functions = functions_of(problem)
    if not terminal:
        kind = "constraint"
        function = functions.constraints
    elif slot < functions.terminal_constraints.size:
        kind = "terminal constraint"
        function = functions.terminal_constraints
    else:
        kind = "terminal equality"
        function = functions.terminal_equalities
        slot -= functions.terminal_constraints.size
    return f"{kind} {function.names[slot]!r}" if function.names else f"{kind} {slot}"


def _free_sizes(problem: Problem, task: Task, variables: np.ndarray, sizes: np.ndarray) -> Float[np.ndarray, "R n+m"]:
    """`sizes` in each row, but zero for what is held anyway: by a limit, or as a state that hasn't left x0."""
    n = len(problem.states)
    held = np.zeros(variables.shape, bool)
    held[:, :n] = np.logical_and.accumulate(np.abs(variables[:, :n] - task.x0) <= _VIOLATED * sizes[:n])
    if limit_count(problem):
        excess, slopes = _excess(problem, task, variables)
        held |= ((excess > -_VIOLATED)[..., None] & (slopes != 0)).any(1)
    return np.where(held, 0.0, sizes)


def _stalled_on_kink(problem: Problem, task: Task, end: np.ndarray, label: str) -> Cause | None:
    # A variable that a kink holds at zero throughout has no size of its own.
    for sizes in (np.abs(end).max(0), np.maximum(np.abs(end).max(0), 1.0)):
        rows = np.tile(sizes, (len(end), 1))
        rows[0, : len(problem.states)] = 0.0
        if cause := kink(problem, task, end, rows, NEAR, label):
            return cause
    return None


def _unfinished(problem: Problem, label: str) -> Cause:
    message = f"The solver stalled or ran out of iterations{label} before it reached a minimum."
    advice = "Pass a guess, such as the solution of an easier task, and check that the cost has a single minimum."
    if kinks := possible_kinks(problem):
        return Cause("unfinished", f"{message} {kinks.message}", f"{kinks.advice} {advice}")
    return Cause("unfinished", message, advice)
