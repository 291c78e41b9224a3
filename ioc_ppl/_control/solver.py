"""The forward solver: a primal–dual interior-point method that ends with an active-set method.

One loop alternates between two phases, which share the derivatives and the Riccati recursion.

- The active-set phase ("settling") takes full Newton steps with the active limits as equalities, and revises the
  active set from the signs that it finds (`active_set`). Only this phase can succeed, so a solution meets the exact
  KKT conditions and is a strict local minimum. From a good start it needs no help.
- When its steps stop shrinking, the interior phase (`barrier`) takes over from where it last stood, and
  hands back at a smaller μ than before.

If that fails, a second attempt begins at the same start, with a μ that only falls, and with less regularisation of the
limits. Soft limits get more instead: in the first attempt they hold as firmly as the others, which they may then push
aside.

Steps, limits and costs are measured in the units of `scales`, so the constants below have none.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Bool, Flag, Float, Int, Scalar
from . import barrier as interior
from .active_set import SIGN_TOLERANCE, switches
from .fusion import one_kernel
from .linalg import choose, matvec
from .newton import System, assemble, blank_system, newton_step
from .problem import Problem
from .scales import Scales, compliance, estimate_scales, gradient_norm, has_flat_input, limit_scales, shrinkage
from .stages import Expansion, Point, Task, evaluate, expand, limit_count, limit_kinds, stationarity

_ATTEMPTS = 2
_ITERATIONS = 400  # of one attempt
# The second attempt shifts the inputs if the cost was undefined at the very start: within one step of each phase.
_IMMEDIATE_FAILURE = 2
_INPUT_SHIFT = 0.1

# The barrier's level μ.
_FIRST_LEVEL = 1e-1  # from an arbitrary start
_NEAR_LEVEL = 1e-3  # from a guess, which a larger μ would push far from its limits
_HANDOVER_LEVEL = 3e-2  # From here down, each solved subproblem is followed by the active-set phase.
_INFEASIBLE_LEVEL = 1e-5  # Below it, the regularisation is too small to explain a violated limit.
_YIELDED_LEVEL = 1e-9  # the same, where soft limits push against the others
_LEAST_LEVEL = 1e-13  # near the rounding error of the cost
_LEVEL_DECAY = (0.02, 0.2)  # bounds on the factor √μ by which μ falls, which makes the fall superlinear
# A limit on the states may have to resist the cost of all later steps. If μ is too small for that, the barrier is felt
# only at the limits themselves, and each step meets a few more. So μ may grow, to the horizon times its first value.
_JAMMED_SHARE = 0.15  # It grows when the slacks allow less than this share of a step, ...
_LEVEL_GROWTH = 4
_FREED_SHARE = 0.6  # ... and falls again after a step this long, with no need to solve the subproblem.

# The interior phase.
_SOLVED_DISTANCE = 10  # A subproblem is solved when the mean squared step is below this many μ, ...
_SOLVED_SHARE = 0.3  # ... and the line search took this share of the step.
_STALLED_SHARE = 1e-4  # A step cut to less is a stall.
_STALLS = 12  # in a row, before giving up
_GRADIENT_GROWTH = 10  # A gradient that has grown by this factor makes the scales out of date.
# With damping in this range a short step may mean a saddle, which is no place to stop. Far heavier damping than the
# cost's own curvature comes from violated limits instead, and a smaller μ is what mends those.
_SADDLE_DAMPING = (1e-6, 10)
_PERTURBATION = 1e-2  # of the gradient, for each unit of damping and μ: small beside the barrier's own terms

# The active-set phase.
_REVISIONS = 10  # of the active set, before the interior phase takes over
_HANDOVER_REVISIONS = 3  # the same once that has begun: it reaches a smaller μ, and a better guess, as quickly
_UNBOUNDED_STEP = 1e8  # A first step this long runs along a direction with no curvature.
_RADIUS_GROWTH = 2  # Later steps may be this many times the first, ...
_CONTRACTION = 0.9  # ... and on an unchanged active set each must be at most this share of the one before.
_STEP_TOLERANCE = 1e-7  # The step that meets it is still taken, which squares the error.
_EARLY_TOLERANCE = 1e-5  # for a step that has shrunk so fast that the next would be negligible, ...
_NEXT_STEP_TOLERANCE = 0.1 * _STEP_TOLERANCE  # ... with a margin, since that is an extrapolation
_NOISE_TOLERANCE = 1e-6  # for steps that have stopped shrinking, as they do where active limits are nearly dependent
_EXACT_STEP = 1.0  # On a linear-quadratic problem, a step this short has a rounding error below the tolerance.
_COSTATE_MARGIN = 10  # Costates affect only the Hessian, so their tolerance is this much wider.
_MAGNITUDE_SHARE = 1e-6  # of a variable's own size, added to its scale so that rounding can't block convergence
# An active limit is a quadratic penalty with this much more curvature than the cost. Repeated steps remove the
# violation that a penalty leaves, and unlike exact equalities, penalties may be redundant.
_ACTIVE_STIFFNESS = 1e9
_INCONSISTENT = 1e-2  # A limit that stays violated by this much, despite its penalty, contradicts the others.


class Start(NamedTuple):
    """Where the solver begins."""

    point: Point
    scales: Scales  # with a cost of zero if they are to be estimated
    settle: Flag  # whether to begin in the active-set phase; the limits with a multiplier are then active
    level: Scalar  # the first μ of the interior phase. A small one keeps to the start's side of an obstacle.


class Solution(NamedTuple):
    """Where the solver ended."""

    point: Point
    scales: Scales
    system: System  # the last factorisation; an active limit has a stiffness
    cost: Float[Array, ""]
    limits: Float[Array, "R limits"]  # before the last, negligible step
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    saddle: Bool[Array, ""]  # whether the start's own Hessian had the wrong inertia
    indefinite: Bool[Array, ""]  # whether any Hessian on the way had, so that it may have passed into another valley


def cold_start(problem: Problem, variables: Float[Array, "... R n+m"], *, guessed: bool) -> Start:
    """A start with no multipliers, at `variables`: a guess worth keeping near, or any filler."""
    leading = variables.shape[:-1]
    point = Point(variables, np.zeros((*leading, len(problem.states))), np.zeros((*leading, limit_count(problem))))
    one = np.ones(leading[:-1])
    scales = Scales(0 * one, np.ones((*leading[:-1], variables.shape[-1])))
    return Start(point, scales, (one > 0) & (not guessed), one * (_NEAR_LEVEL if guessed else _FIRST_LEVEL))


def warm_start(solution: Solution) -> Start:
    """A start at the solution of a nearby problem."""
    converged = solution.converged
    return Start(solution.point, solution.scales, converged | ~converged, _NEAR_LEVEL + 0.0 * converged)


def blank_solution(start: Start) -> Solution:
    """Where no step has been taken yet."""
    point, no = jax.tree.map(jnp.asarray, start.point), jnp.array(False)
    (rows, width), ones = point.variables.shape, jnp.ones(point.multipliers.shape)
    system = blank_system(rows, width, point.costates.shape[1], ones.shape[1])
    return Solution(point, start.scales, system, jnp.array(0.0), ones, no, jnp.array(0), no, no)


class _State(NamedTuple):
    solution: Solution
    active: Bool[Array, "R limits"]
    settling: Bool[Array, ""]  # whether this is the active-set phase
    setbacks: Int[Array, ""]  # revisions of the active set; or stalls in a row, in the interior phase
    changes: Float[Array, ""]  # how many limits the last revision switched
    last_size: Float[Array, ""]  # of the last active-set step, if it kept the active set
    radius: Float[Array, ""]  # the longest step that the active-set phase may take
    resume: Point  # where the interior phase stands
    barrier: interior.Barrier
    begun: Bool[Array, ""]  # whether the barrier has its slacks
    lenient: Bool[Array, ""]  # see `barrier.begin`
    yielding: Bool[Array, ""]  # whether the soft limits give way first
    damping: Float[Array, ""]  # the last that wasn't zero
    stale: Flag  # whether to estimate the scales again
    gradient_norm: Float[Array, ""]  # when they were last estimated
    done: Bool[Array, ""]


def minimize(
    problem: Problem, task: Task, start: Start, *, strict: bool = False, quadratic: bool = False, fuse: bool = True
) -> Solution:
    """Solve the forward problem, the paper's eq:optimizationproblem, to a local minimum.

    The states are variables here, tied by the dynamics (multiple shooting). This function can't be
    differentiated: see `sensitivity`.

    The last factorisation is from before the last step, and so may be off by 1e-5. `strict` makes that
    1e-7, often at the price of an iteration. `quadratic` promises a linear-quadratic problem, where a step that
    keeps the active set is exact, and so needs no second one to confirm it. Without `fuse`, only the Riccati
    recursion is one kernel: that compiles a quarter faster, and costs some microseconds in each iteration.
    """
    tolerance = None if quadratic else _STEP_TOLERANCE if strict else _EARLY_TOLERANCE
    run = partial(_minimize, problem, tolerance)
    return one_kernel(run, task, start) if fuse else run(task, start)


def _minimize(problem: Problem, tolerance: float | None, task: Task, start: Start) -> Solution:
    point = jax.tree.map(jnp.asarray, start.point)
    inequality, equality = limit_kinds(problem, jnp.asarray(task.horizon), len(point.variables))
    no = jnp.array(False)
    fresh = _State(
        solution=blank_solution(start),
        active=equality | inequality & (point.multipliers > 0),
        settling=jnp.asarray(start.settle),
        setbacks=jnp.array(0),
        changes=jnp.array(jnp.inf),
        last_size=jnp.array(jnp.inf),
        radius=jnp.array(_UNBOUNDED_STEP),
        resume=point,
        barrier=interior.blank_barrier(start.level, task.horizon, inequality, equality),
        begun=no,
        lenient=~no,
        yielding=no,
        damping=jnp.array(0.0),
        stale=start.scales.cost == 0,
        gradient_norm=jnp.array(jnp.inf),
        done=no,
    )

    def attempt(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        before, again = carry[0], carry[1] > 0
        # A function may be undefined with the inputs at zero, as log(u) is.
        undefined = again & ~jnp.isfinite(before.cost) & (before.iterations <= _IMMEDIATE_FAILURE)
        is_input = np.arange(point.variables.shape[1]) >= len(problem.states)
        shift = _INPUT_SHIFT * (undefined & is_input & (jnp.arange(len(inequality)) < task.horizon)[:, None])
        origin = point._replace(variables=point.variables + shift)
        state = fresh._replace(
            solution=fresh.solution._replace(point=origin),
            settling=fresh.settling & ~again,
            resume=origin,
            barrier=choose(again, interior.blank_barrier(_FIRST_LEVEL, 1.0, inequality, equality), fresh.barrier),
            lenient=~again,
            yielding=again & (False if task.soft is None else task.soft),
            stale=fresh.stale | again,
        )
        found = lax.while_loop(lambda state: ~state.done, partial(_iterate, problem, tolerance, task), state).solution
        saddle = jnp.where(again, before.saddle, found.saddle)
        iterations, indefinite = before.iterations + found.iterations, before.indefinite | found.indefinite
        return found._replace(iterations=iterations, saddle=saddle, indefinite=indefinite), carry[1] + 1

    def unfinished(carry: tuple[Solution, Array]) -> Array:
        solution, attempts = carry
        return ~solution.converged & (attempts < _ATTEMPTS)

    untried: tuple[Solution, Array] = fresh.solution, jnp.array(0)
    solution, _ = lax.while_loop(unfinished, attempt, untried)
    return solution


def _iterate(problem: Problem, tolerance: float | None, task: Task, state: _State) -> _State:
    """Compute one Newton step, and let the current phase take it."""
    point, settling = state.solution.point, state.settling
    expansion = expand(problem, task, point, final=True)
    limits = expansion.values.limits
    known_active = state.barrier.inequality & (point.multipliers > 0) & ~state.begun
    scales = lax.cond(
        state.stale,
        lambda: estimate_scales(expansion, point.variables, known_active, state.barrier.equality, task.horizon),
        lambda: state.solution.scales,
    )
    size = limit_scales(expansion, scales)
    give = 0.0 if task.soft is None else task.soft * compliance(expansion, scales)
    barrier, multipliers = choose(
        settling | state.begun,
        (state.barrier, point.multipliers),
        interior.begin(state.barrier, limits, size, scales, task.horizon, state.lenient, state.yielding & (give > 0)),
    )
    point = point._replace(multipliers=multipliers)
    spring = jnp.where(state.active, _ACTIVE_STIFFNESS * scales.cost / size**2, 0.0)
    stiffness, offset = choose(
        settling,
        (spring / (1 + give * spring), limits - give * multipliers),
        interior.linearize(barrier, limits, multipliers, scales, give),
    )
    system, damping = one_kernel(assemble, expansion, stiffness, scales, task.horizon, state.damping, ~settling)
    gradient = stationarity(expansion, point) + damping * _symmetry_breaking(point, barrier, scales, task)
    step = one_kernel(newton_step, system, Point(gradient, expansion.values.defects, offset), task.horizon)

    count = state.solution.iterations + 1
    cost = expansion.values.cost.sum() + (expansion.gradient * step.variables).sum()
    saddle = state.solution.saddle | (count == 1) & ~system.factor.definite
    indefinite = state.solution.indefinite | ~system.factor.definite | (damping > 0)
    state = state._replace(
        solution=Solution(point, scales, system, cost, limits, jnp.array(False), count, saddle, indefinite),
        barrier=barrier,
        damping=jnp.where(damping > 0, damping, state.damping),
        gradient_norm=jnp.where(state.stale, gradient_norm(expansion, scales), state.gradient_norm),
    )
    relative = step.variables / (scales.variables + _MAGNITUDE_SHARE * jnp.abs(point.variables))
    distance = (1 + damping) * (relative**2).sum() / task.horizon
    distance = jnp.where((damping > _SADDLE_DAMPING[0]) & (damping < _SADDLE_DAMPING[1]), jnp.inf, distance)
    return lax.cond(
        settling,
        lambda: _active_set_step(state, step, expansion, size, give, jnp.abs(relative).max(), tolerance),
        lambda: _interior_step(problem, task, state, step, expansion, size, give, distance),
    )


def _symmetry_breaking(point: Point, barrier: interior.Barrier, scales: Scales, task: Task) -> Float[Array, "R n+m"]:
    """An irregular gradient, for each unit of damping, so that a symmetric start can leave its saddle point."""
    rows, width = point.variables.shape
    pattern = 1 + np.sin(np.arange(rows * width).reshape(rows, width) ** 2.0)
    is_input = (jnp.arange(rows) < task.horizon)[:, None] & (np.arange(width) >= point.costates.shape[1])
    return jnp.where(is_input, -_PERTURBATION * barrier.level * pattern * scales.cost / scales.variables, 0.0)


def _active_set_step(
    state: _State,
    step: Point,
    expansion: Expansion,
    size: Float[Array, "R limits"],
    give: Scalar,
    step_size: Float[Array, ""],
    tolerance: float | None,
) -> _State:
    """Take a full step, revise the active set, and test the paper's eq:kkt.

    A negligible step shows stationarity (eq:kkt1u). Active limits at zero, with no multiplier on the others, are
    complementarity (eq:kkt2u). An unchanged active set shows the signs of limits and multipliers (eq:kkt4u).
    """
    solution, barrier = state.solution, state.barrier
    point = jax.tree.map(jnp.add, solution.point, step)
    reached = (expansion.values.limits + matvec(expansion.normals, step.variables) - give * point.multipliers) / size
    margins = jnp.where(state.active, point.multipliers * size / solution.scales.cost, -reached)
    on_states = barrier.inequality & (expansion.normals[..., : point.costates.shape[1]] != 0).any(-1)
    switched = switches(margins, state.active, on_states, state.changes)
    active = barrier.equality | barrier.inequality & (state.active != switched)
    changes = jnp.sum(active != state.active, dtype=float)
    unchanged = changes == 0
    complementary = jnp.all(~active | (jnp.abs(reached) < SIGN_TOLERANCE))
    inconsistent = jnp.any(active & state.active & (jnp.abs(reached) > _INCONSISTENT))
    regular = solution.system.factor.definite & jnp.isfinite(step_size + solution.cost)
    stationary = (
        step_size < _EXACT_STEP
        if tolerance is None
        else _negligible(state, step, point, expansion, step_size, tolerance)
    )
    slow, last_chance = step_size > _CONTRACTION * state.last_size, barrier.level <= _LEAST_LEVEL
    stalled = slow & (step_size < _NOISE_TOLERANCE) & active.any()
    converged = regular & unchanged & complementary & (stationary | stalled)
    revisions = jnp.where(last_chance, _ITERATIONS, jnp.where(state.begun, _HANDOVER_REVISIONS, _REVISIONS))
    out_of_steps = (state.setbacks + ~unchanged > revisions) | (solution.iterations >= _ITERATIONS)
    failed = ~converged & (~regular | inconsistent | out_of_steps | slow | (step_size > state.radius))
    first = state.radius == _UNBOUNDED_STEP
    radius = jnp.where(first, jnp.clip(_RADIUS_GROWTH * step_size, 1.0, _UNBOUNDED_STEP / 2), state.radius)

    multipliers = jnp.where(barrier.equality, point.multipliers, active * jnp.maximum(point.multipliers, 0.0))
    point = choose(failed, state.resume, point._replace(multipliers=multipliers))
    exhausted = failed & (last_chance | (solution.iterations >= _ITERATIONS))
    return state._replace(
        solution=solution._replace(point=point, converged=converged),
        active=active,
        settling=~failed,
        setbacks=jnp.where(failed, 0, state.setbacks + ~unchanged),
        changes=jnp.where(unchanged, state.changes, changes),
        last_size=jnp.where(unchanged & ~first, step_size, jnp.inf),
        radius=radius,
        stale=failed & ~state.begun & jnp.isinf(state.gradient_norm),  # unless they were estimated at this start
        done=converged | exhausted,
    )


def _negligible(
    state: _State, step: Point, point: Point, expansion: Expansion, step_size: Float[Array, ""], tolerance: float
) -> Bool[Array, ""]:
    """Whether the step that led to `point` was too short to matter."""
    solution = state.solution
    rate = jnp.where(jnp.isinf(state.last_size), 1.0, step_size / state.last_size)
    error = step_size / shrinkage(expansion, point, solution.scales)
    negligible = (error < _STEP_TOLERANCE) | (error < tolerance) & (rate * error < _NEXT_STEP_TOLERANCE)
    # The Hessian depends on the costates, so its inertia proves a minimum only once they have converged too.
    costate_units = solution.scales.variables[: point.costates.shape[1]] / solution.scales.cost
    costates_converged = jnp.abs(step.costates * costate_units).max() < _COSTATE_MARGIN * tolerance * (
        1 + jnp.abs(point.costates * costate_units).max()
    )
    return negligible & costates_converged


def _interior_step(
    problem: Problem,
    task: Task,
    state: _State,
    step: Point,
    expansion: Expansion,
    size: Float[Array, "R limits"],
    give: Scalar,
    distance: Float[Array, ""],
) -> _State:
    """Take a step with a line search, and lower μ if its subproblem is solved, or raise it if the limits jam."""
    solution = state.solution
    scales = solution.scales
    barrier, point, share, room = interior.advance(
        state.barrier, solution.point, step, expansion, scales, give, lambda z: evaluate(problem, task, z)
    )
    raised = barrier.level > barrier.first_level
    centred = (share > _SOLVED_SHARE) & (distance < _SOLVED_DISTANCE * barrier.level)
    solved = jnp.where(raised, share > _FREED_SHARE, centred)
    # A large μ may hide the cost altogether, so it is kept to where that has been convex.
    jammed = (room < _JAMMED_SHARE) & (barrier.level >= barrier.first_level) & (state.damping == 0)
    growth = jnp.where(jammed & (_LEVEL_GROWTH * barrier.level < barrier.highest_level), _LEVEL_GROWTH, 1)
    level = barrier.level * jnp.where(solved, jnp.clip(jnp.sqrt(barrier.level), *_LEVEL_DECAY), growth)
    point = point._replace(multipliers=jnp.where(barrier.inequality, growth, 1) * point.multipliers)
    settling = solved & ~raised & (barrier.level <= _HANDOVER_LEVEL)
    active = barrier.equality | barrier.inequality & (point.multipliers * size**2 > barrier.slacks * scales.cost)
    stalls = jnp.where(share < _STALLED_SHARE, state.setbacks + 1, 0)
    diverged = ~jnp.isfinite(point.variables.sum() + point.costates.sum())
    broken = (give == 0) & (jnp.abs(barrier.excess) > _INCONSISTENT * size)
    infeasible = solved & (barrier.level < jnp.where(state.yielding, _YIELDED_LEVEL, _INFEASIBLE_LEVEL)) & broken.any()
    # Scales estimated near a maximum are too small once the gradient grows, so the barrier restarts in new ones.
    rescale = ~settling & (gradient_norm(expansion, scales) > _GRADIENT_GROWTH * jnp.maximum(state.gradient_norm, 1.0))
    next_point = point._replace(multipliers=jnp.where(rescale | settling & ~active, 0.0, point.multipliers))
    return state._replace(
        solution=solution._replace(point=choose(diverged, solution.point, next_point)),
        active=active,
        settling=settling,
        setbacks=stalls,
        changes=jnp.array(jnp.inf),
        last_size=jnp.array(jnp.inf),
        radius=jnp.array(_UNBOUNDED_STEP),
        resume=point,
        barrier=barrier._replace(level=level, history=jnp.where(level != barrier.level, jnp.inf, barrier.history)),
        begun=~rescale,
        lenient=state.lenient & ~rescale,
        stale=rescale | settling & ~has_flat_input(expansion),
        done=diverged | infeasible | (stalls >= _STALLS) | (solution.iterations >= _ITERATIONS),
    )
