"""A problem's terms and their derivatives, a row for each step.

Every array has R rows. Row k < N is step k, row N holds the terminal terms, and later rows are padding,
so that tasks of different lengths share compiled code. A row's variables are z = (x, u); the last
row's u and all the padding stay zero. The Lagrangian is

    Σ_k cost_k + costate_k·defect_k + multipliers_k·limits_k,

where defect_0 = x0 − x_0 and defect_k = dynamics(z_{k-1}) − x_k.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import may_fuse
from .._types import Array, Bool, Flag, Float, Int, Scalar, Whole
from .blocks import by_blocks
from .functions import Known
from .fusion import one_kernel
from .linalg import choose, matvec, row_at, vecmat, with_row
from .pace import in_force, stated_mask
from .problem import Problem, functions_of, pace_of, signal_names
from .roots import true_slopes, usable_curvature
from .scalars import in_scalars

Tree = TypeVar("Tree")

# Inputs of both signs and of very different sizes, so that in any units some are felt and some are in the domain.
_PROBE_SIZES = (-1e12, -1.0, -1e-4, 1e-4, 1.0, 1e12)
_SAME_VALUE = 1e-10  # relative; the same sum may be rounded differently in a batch


class Tracking(NamedTuple):
    """An added cost ½ Σ stiffness·(signal − target)², over the signals (inputs, states, outputs)."""

    target: Float[Array, "R signals"]
    stiffness: Float[Array, "R signals"]


class Task(NamedTuple):
    """The numbers that make one instance of a problem."""

    theta: Float[Array, " q"]
    x0: Float[Array, " n"]
    horizon: Whole  # N
    context: dict[str, Float[Array, "R ..."]]  # `dt` among them
    parameters: dict[str, Array]
    tilt: Float[Array, "R m"]  # the cost loses Σ tilt·u
    tracking: Tracking | None = None
    soft: Flag | None = None  # whether the limits on the states give way where they can't be met
    budget: Whole | None = None  # the most iterations that the solver may take
    model: "tuple[Array, Expansion] | None" = None  # variables, and terms there that stand in for the problem's own


class Point(NamedTuple):
    """Primal and dual variables; also a step in them, or the Lagrangian's gradient."""

    variables: Float[Array, "R n+m"]
    costates: Float[Array, "R n"]
    multipliers: Float[Array, "R limits"]


class Values(NamedTuple):
    """The terms of the Lagrangian."""

    cost: Float[Array, " R"]
    defects: Float[Array, "R n"]
    limits: Float[Array, "R limits"]  # constraints, or terminal constraints and then equalities


class Expansion(NamedTuple):
    """The values, their first derivatives in z, and the Lagrangian's second."""

    values: Values
    gradient: Float[Array, "R n+m"]  # of the cost
    transition: Float[Array, "R n n+m"]  # the Jacobian of the dynamics
    normals: Float[Array, "R limits n+m"]  # the Jacobian of the limits
    hessian: Float[Array, "R n+m n+m"]
    bends: Float[Array, "R n+m n+m"] | None = None  # the part of that which comes from large dynamics


_Terms: TypeAlias = tuple[Float[Array, ""], Float[Array, " n"], Float[Array, " limits"]]
"""One row's cost, next state and limits."""


def limit_count(problem: Problem) -> int:
    """The width of a row of limits."""
    functions = functions_of(problem)
    return max(functions.constraints.size, functions.terminal_constraints.size + functions.terminal_equalities.size)


def limit_kinds(problem: Problem, horizon: Whole, rows: int) -> tuple[Bool[Array, "R limits"], Bool[Array, "R limits"]]:
    """Which limits are inequalities and which are equalities. The rest are padding."""
    functions = functions_of(problem)
    step = np.arange(rows)[:, None]
    slot = np.arange(limit_count(problem))
    running = horizon > step
    last = horizon == step
    first_equality = functions.terminal_constraints.size
    inequality = running & (slot < functions.constraints.size) | last & (slot < first_equality)
    equality = last & (slot >= first_equality) & (slot < first_equality + functions.terminal_equalities.size)
    return inequality, equality


def wrap_angles(angular: Bool[Array, " width"], difference: Float[Array, "... width"]) -> Float[Array, "... width"]:
    """`difference`, with the entries that `angular` marks brought into [−π, π]. NumPy arrays stay NumPy's."""
    return difference - angular * 2 * np.pi * (difference / (2 * np.pi)).round()


def wrap(problem: Problem, difference: Float[Array, "... signals"]) -> Float[Array, "... signals"]:
    """A difference of signals, with each angle's taken the short way round."""
    if not problem.angles:
        return difference
    return wrap_angles(np.array([name in problem.angles for name in signal_names(problem)]), difference)


def known_at(task: Task, k: Whole) -> Known:
    """What a user's function may ask for at step k."""
    return {"k": k, **{name: jnp.asarray(rows)[k] for name, rows in task.context.items()}, **task.parameters}


def signals_at(problem: Problem, known: Known, z: Float[Array, " n+m"]) -> Float[Array, " signals"]:
    """What could be recorded at one step: inputs, states and outputs."""
    x, u = _in_force(problem, known, z)
    return jnp.concatenate([u, x, functions_of(problem).outputs.at(known, x)])


def _in_force(problem: Problem, known: Known, z: Float[Array, " n+m"]) -> tuple[Array, Array]:
    x, u = jnp.split(z, [len(problem.states)])
    return in_force(known, x, u) if pace_of(problem) else (x, u)


def step_length(problem: Problem, known: Known, z: Float[Array, " n+m"]) -> Scalar:
    """The `dt` that a user's function gets."""
    pace = pace_of(problem)
    return pace.step(known, _in_force(problem, known, z)[0][-1]) if pace else known["dt"]


def acting_inputs(problem: Problem, steps: Int[np.ndarray, "... R"]) -> Bool[np.ndarray, "... R m"]:
    """Which inputs exist at these steps. The choice of a duration is made only once."""
    return (steps == 0)[..., None] | stated_mask(problem.inputs)


def running_features(problem: Problem, known: Known, z: Float[Array, " n+m"]) -> Float[Array, " q"]:
    """φ(x, u), a value for every weight."""
    values = functions_of(problem).features.at(known, *jnp.split(z, [len(problem.states)]))
    return jnp.pad(values, (0, len(problem.weights) - len(values)))


def terminal_features(problem: Problem, known: Known, z: Float[Array, " n+m"]) -> Float[Array, " q"]:
    """The terminal features, a value for every weight."""
    values = functions_of(problem).terminal_features.at(known, z[: len(problem.states)])
    owner = np.arange(len(problem.weights)) == functions_of(problem).terminal_weights[:, None]
    return jnp.where(owner, values[:, None], 0.0).sum(0)


def feature_sums(problem: Problem, task: Task, variables: Float[Array, "R n+m"]) -> Float[Array, " q"]:
    """What each weight multiplies in the cost."""

    def row(terminal: bool, k: Whole, z: Array) -> Array:
        return (terminal_features if terminal else running_features)(problem, known_at(task, k), z)

    return over_rows(row, task.horizon, variables).sum(0)


def _idle_limits(problem: Problem, task: Task, variables: Float[Array, "R n+m"]) -> Bool[Array, " constraints"]:
    """The constraints that no input can affect at step 0. They don't bind there, since x0 is already a fact.

    They are told by their values, since a zero that multiplies an input may come from a matrix, the context or x0.
    """
    constraints = functions_of(problem).constraints
    if not constraints.size:
        return np.zeros(0, bool)
    known, x0, inputs = jax.lax.stop_gradient((known_at(task, 0), task.x0, variables[0, len(problem.states) :]))
    # Entries that differ, so that they don't cancel in a constraint such as u[0] − u[1].
    probes = np.outer(_PROBE_SIZES, 1 / np.sqrt(2 + np.arange(len(inputs))))
    here = constraints.at(known, x0, inputs)
    probed = jax.vmap(partial(constraints.at, known, x0))(probes)
    same = jnp.abs(probed - here) <= _SAME_VALUE * jnp.abs(here)
    # A probe may be outside the domain of another entry, whose NaN a matrix product spreads.
    return jnp.isfinite(here) & (same | jnp.isnan(probed)).all(0) & same.any(0)


def bounded(constraints: Float[Array, " size"]) -> Float[Array, " size"]:
    """The constraints, with a negative constant for each whose bound is infinite."""
    return jnp.where(constraints == -jnp.inf, -1.0, constraints)


def _terms(
    problem: Problem,
    task: Task,
    idle: Bool[Array, " constraints"],
    terminal: bool,
    k: Whole,
    z: Array,
    moves: bool = True,
) -> _Terms:
    """One row of the paper's eq:optimizationproblem: the cost θ·φ, the next state f and the limits g."""
    known = known_at(task, k)
    functions = functions_of(problem)
    x, u = jnp.split(z, [len(problem.states)])
    following: Array
    limits: Array
    if terminal:
        cost = (task.theta * terminal_features(problem, known, z)).sum()
        following = jnp.zeros_like(x)
        limits = bounded(functions.terminal_constraints.at(known, x))
        limits = jnp.hstack([limits, functions.terminal_equalities.at(known, x)])
    else:
        tilted = (jnp.asarray(task.tilt)[k] * _in_force(problem, known, z)[1]).sum()
        cost = (task.theta * running_features(problem, known, z)).sum() - tilted
        following = functions.dynamics.at(known, x, u) if moves else jnp.zeros_like(x)
        limits = bounded(functions.constraints.at(known, x, u))
        # A constant negative value disables a limit. This one is in the limit's own units.
        limits = jnp.where(idle & (k == 0), -jax.lax.stop_gradient(jnp.abs(limits) + (limits == 0)), limits)
    if task.tracking is not None:
        target, stiffness = (jnp.asarray(rows)[k] for rows in task.tracking)
        cost += (stiffness * wrap(problem, signals_at(problem, known, z) - target) ** 2).sum() / 2
    return cost, following, jnp.pad(limits, (0, limit_count(problem) - len(limits)))


def over_rows(function: Callable[..., Tree], horizon: Whole, *arrays: Float[Array, "R ..."]) -> Tree:
    """Stack function(terminal, k, *rows) over the steps and the last row, with zeros for the padding."""
    steps = jnp.arange(len(arrays[0]))
    # Padding repeats the last real step: a NaN there, though masked, would spoil a reverse derivative.
    real = jnp.minimum(steps, horizon - 1)
    filled = [choose(steps < horizon, array, array[horizon - 1]) for array in arrays]
    running = jax.vmap(lambda *row: function(False, *row))(real, *filled)
    last = function(True, horizon, *(array[horizon] for array in arrays))
    return jax.tree.map(
        lambda rows, row: choose(steps < horizon, rows, choose(steps == horizon, row[None], 0.0)), running, last
    )


def _row_by_row(function: Callable[..., Tree], horizon: Whole, *arrays: Float[Array, "R ..."]) -> Tree:
    """`over_rows` for a kernel: a loop of scalar operations, which skips the padding and the structural zeros.

    `function` returns derivatives and then the terms. The result can't be differentiated.
    """
    rows = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in arrays]
    program, shapes = jax.make_jaxpr(partial(function, False), return_shape=True)(np.zeros((), int), *rows)
    structure = jax.tree.structure(shapes)
    scalars = in_scalars(program, fixed=1, exact=len(shapes[1]))
    if scalars is None:

        def replay(terminal: bool, *row: Array) -> Tree:
            if terminal:
                return function(terminal, *row)
            return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program.jaxpr, program.consts, *row))

        return over_rows(replay, horizon, *arrays)
    one = jnp.asarray(horizon >= 0, float)

    def step(k: Array, stacks: list[Array]) -> list[Array]:
        results = scalars(one, k, *(row_at(array, k) for array in arrays))
        return [with_row(stack, k, result) for stack, result in zip(stacks, results, strict=True)]

    last = jax.tree.leaves(function(True, horizon, *(row_at(array, horizon) for array in arrays)))
    stacks = [with_row(jnp.zeros((len(arrays[0]), *row.shape)), horizon, row) for row in last]
    return jax.tree.unflatten(structure, jax.lax.fori_loop(0, horizon, step, stacks))


def _values(
    task: Task,
    variables: Float[Array, "R n+m"],
    cost: Float[Array, " R"],
    following: Float[Array, "R n"],
    limits: Float[Array, "R limits"],
) -> Values:
    arrivals = jnp.concatenate([task.x0[None], following[:-1]])
    defects = arrivals - variables[:, : len(task.x0)]
    return Values(cost, choose(jnp.arange(len(cost)) <= task.horizon, defects, 0.0), limits)


def of_next_row(values: Float[Array, "R ..."]) -> Float[Array, "R ..."]:
    """Each row's successor, and zeros after the last."""
    return jnp.pad(values[1:], [(0, 1)] + [(0, 0)] * (values.ndim - 1))


def arrivals(transition: Float[Array, "R n n+m"], variables: Float[Array, "*R n+m"]) -> Float[Array, "R n"]:
    """The state that linear dynamics bring to each row from the one before, and zeros in the first."""
    return jnp.pad(matvec(transition, variables)[:-1], ((1, 0), (0, 0)))


def extent(variables: Float[Array, "R n+m"], horizon: Whole) -> Float[Array, " n+m"]:
    """How far each variable gets from its first value. An input is zero in the last row, so its size counts too."""
    return choose(jnp.arange(len(variables)) <= horizon, jnp.abs(variables - variables[0]), 0.0).max(0)


def _modelled(origin: Float[Array, "R n+m"], model: Expansion, variables: Float[Array, "R n+m"]) -> Expansion:
    """A quadratic cost under linear dynamics and limits."""
    change = variables - origin
    cost, defects, limits = model.values
    gradient = model.gradient + matvec(model.hessian, change)
    values = Values(
        cost + ((model.gradient + gradient) * change).sum(1) / 2,
        defects + arrivals(model.transition, change) - change[:, : defects.shape[1]],
        limits + matvec(model.normals, change),
    )
    return model._replace(values=values, gradient=gradient)


def evaluate(problem: Problem, task: Task, variables: Float[Array, "R n+m"]) -> Values:
    """The cost, the defects and the limits."""
    if task.model is not None:
        return _modelled(*task.model, variables).values
    terms = over_rows(partial(_terms, problem, task, _idle_limits(problem, task, variables)), task.horizon, variables)
    return _values(task, variables, *terms)


def expand(
    problem: Problem, task: Task, point: Point, *, final: bool = False, rough: Flag = False, bends: Array | None = None
) -> Expansion:
    """The values with their exact derivatives, from one forward-over-reverse pass.

    `final` promises that they won't be differentiated again, which allows much faster code. The curvature of
    large dynamics takes most of the time, so if `rough`, the `bends` of an earlier expansion stand in for it.
    """
    if task.model is not None:
        return _modelled(*task.model, point.variables)
    dynamics = functions_of(problem).dynamics
    apart = dynamics.is_large
    if final and may_fuse():
        derivatives, terms = one_kernel(partial(_derivatives, problem, _row_by_row, not apart), task, point)
    else:
        derivatives, terms = _derivatives(problem, over_rows, not apart, task, point)
    (gradient, transition, normals, hessian), (cost, following, limits) = derivatives, terms
    if apart:
        steps = jnp.minimum(jnp.arange(len(cost)), task.horizon - 1)
        found = jax.vmap(lambda k, z, costate: by_blocks(dynamics, known_at(task, k), z, costate, rough))(
            steps, jnp.asarray(point.variables)[steps], jnp.asarray(point.costates)[steps + 1]
        )
        running = jnp.arange(len(cost)) < task.horizon
        following, transition = (choose(running, part, 0.0) for part in found[:2])
        bends = choose(running, found[2] if bends is None else jnp.where(rough, bends, found[2]), 0.0)
        hessian += bends
    if functions_of(problem).has_norm:
        given = (np.arange(len(hessian)) == 0)[:, None] & (np.arange(hessian.shape[1]) < len(problem.states))
        gradient, transition, normals = map(true_slopes, (gradient, transition, normals))
        hessian = usable_curvature(hessian, given)
    return Expansion(
        _values(task, point.variables, cost, following, limits), gradient, transition, normals, hessian, bends
    )


def _derivatives(
    problem: Problem, stack: Callable[..., Any], moves: bool, task: Task, point: Point
) -> tuple[tuple[Array, ...], _Terms]:
    """An `Expansion`'s derivatives, and each row's terms. Unless it `moves`, the dynamics are left out."""
    terms_at = partial(_terms, problem, task, _idle_limits(problem, task, point.variables), moves=moves)

    def row(terminal: bool, k: Whole, z: Array, costate: Array, multipliers: Array) -> tuple[tuple[Array, ...], _Terms]:
        def first_order(z: Array) -> tuple[tuple[Array, ...], _Terms]:
            terms, pull_back = jax.vjp(partial(terms_at, terminal, k), z)
            return (*terms, *pull_back((1.0, costate, multipliers))), terms

        return jax.jacfwd(first_order, has_aux=True)(z)

    return stack(row, task.horizon, point.variables, of_next_row(point.costates), point.multipliers)


def stationarity(expansion: Expansion, point: Point) -> Float[Array, "R n+m"]:
    """The Lagrangian's gradient in z: the left side of the paper's eq:kkt1u.

    The paper eliminates the states. Its ∇_U L is the inputs' part of this gradient, once the costates make the
    states' part zero.
    """
    inputs = point.variables.shape[1] - point.costates.shape[1]
    return (
        expansion.gradient
        + vecmat(of_next_row(point.costates), expansion.transition)
        + vecmat(point.multipliers, expansion.normals)
        - jnp.pad(point.costates, ((0, 0), (0, inputs)))
    )


def kkt_residual(problem: Problem, task: Task, point: Point) -> Point:
    """The Lagrangian's gradient in all its variables: stationarity, the defects and the limits.

    These are the terms of the paper's eq:kkt: the gradient of eq:kkt1u, and the g of eq:kkt2u and eq:kkt4u.
    """
    terms_at = partial(_terms, problem, task, _idle_limits(problem, task, point.variables))

    def row(terminal: bool, k: Whole, z: Array, costate: Array, multipliers: Array) -> tuple[_Terms, Array]:
        terms, pull_back = jax.vjp(partial(terms_at, terminal, k), z)
        return terms, pull_back((1.0, costate, multipliers))[0]

    terms, gradient = over_rows(row, task.horizon, point.variables, of_next_row(point.costates), point.multipliers)
    values = _values(task, point.variables, *terms)
    own = jnp.pad(point.costates, ((0, 0), (0, len(problem.inputs))))
    return Point(gradient - own, values.defects, values.limits)


def signals(problem: Problem, task: Task, variables: Float[Array, "R n+m"]) -> Float[Array, "R signals"]:
    """Everything that could be recorded."""
    return over_rows(lambda _, k, z: signals_at(problem, known_at(task, k), z), task.horizon, variables)


def signal_jacobians(problem: Problem, task: Task, variables: Float[Array, "R n+m"]) -> Float[Array, "R signals n+m"]:
    """The derivatives of each row's signals in its variables."""
    return over_rows(
        lambda _, k, z: jax.jacfwd(lambda z: signals_at(problem, known_at(task, k), z))(z), task.horizon, variables
    )


def rollout(problem: Problem, task: Task, inputs: Float[Array, "R m"]) -> Float[Array, "R n+m"]:
    """The states F_k(U, x0) of the paper's eq:dynamics, beside the inputs that lead to them with no feedback."""

    def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        k, u = row
        following = functions_of(problem).dynamics.at(known_at(task, jnp.minimum(k, task.horizon - 1)), x, u)
        return jnp.where(k < task.horizon - 1, following, x), following

    steps = jnp.arange(len(inputs))
    held = choose(steps < task.horizon, inputs, inputs[task.horizon - 1])
    start: Array = jnp.asarray(task.x0)
    _, following = jax.lax.scan(step, start, (steps, held))
    states = choose(steps <= task.horizon, jnp.concatenate([task.x0[None], following[:-1]]), 0.0)
    return jnp.hstack([states, choose(steps < task.horizon, inputs, 0.0)])
