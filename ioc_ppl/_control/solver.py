"""The forward solver: a primal–dual interior-point method that ends by settling the active set.

One loop alternates between two phases, which share the derivatives and the Riccati recursion.

- Settling takes full Newton steps with the active limits as equalities, and revises the active set from
  the signs that it finds. Only settling can succeed, so a solution meets the exact KKT conditions and
  is a strict local minimum. From a good start it needs no help.
- When it stops contracting, the interior phase (`barrier`) takes over from where it last stood, and
  hands back at a smaller μ than before.

If that fails, a second attempt begins at the same start, with firmer limits.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import barrier as interior
from .fusion import one_kernel
from .linalg import choose, matvec
from .newton import System, assemble, blank_system, newton_step
from .problem import Problem
from .scales import Scales, has_flat_input, limit_scales, shrinkage, steepness, survey
from .stages import Expansion, Point, Task, evaluate, expand, limit_count, limit_kinds, stationarity

_ITERATIONS = 400  # of one attempt
_FIRST_LEVEL = 1e-1
_NEAR_LEVEL = 1e-3
_HANDOVER_LEVEL = 3e-2
_REVISIONS = 10  # of the active set, in one attempt to settle
_LEAP = 1e8  # A first settling step this long runs along a direction with no curvature.
_STALLS = 12  # tiny steps in a row
_STEP_TOLERANCE = 1e-7  # The step that meets it is still taken, which squares the error.
_EARLY_TOLERANCE = 1e-5  # for a step that has shrunk so fast that the next would be negligible
_SIGN_TOLERANCE = 1e-9
# Active limits are springs this much stiffer than the cost. Repeated steps remove their sag, and being
# springs they may be redundant.
_ACTIVE_STIFFNESS = 1e9
_TORN = 1e-2  # A stiff limit that gives this much contradicts the others.
_STIFF_LEVEL = 1e-5
_LEAST_LEVEL = 1e-13


class Start(NamedTuple):
    """Where the solver begins."""

    point: Point
    scales: Scales  # with a cost of zero if they are to be surveyed
    settle: Any  # whether to try settling at once; the limits with a multiplier are then active
    level: Any  # the first μ of the interior phase. A small one keeps to the start's side of an obstacle.


class Solution(NamedTuple):
    point: Point
    scales: Scales
    system: System  # the last factorisation; an active limit has a stiffness
    cost: Any
    limits: Any  # (R, limits), before the last, negligible step
    converged: Any
    iterations: Any
    saddle: Any  # whether the start's own Hessian had the wrong inertia


def cold_start(problem: Problem, variables: Any, *, guessed: bool) -> Start:
    """A start with no multipliers, at `variables` (R, n + m): a guess worth keeping near, or any filler."""
    leading = variables.shape[:-1]
    point = Point(variables, np.zeros((*leading, len(problem.states))), np.zeros((*leading, limit_count(problem))))
    one = np.ones(leading[:-1])
    scales = Scales(0 * one, np.ones((*leading[:-1], variables.shape[-1])))
    return Start(point, scales, (one > 0) & (not guessed), one * (_NEAR_LEVEL if guessed else _FIRST_LEVEL))


def warm_start(solution: Solution) -> Start:
    """A start at the solution of a nearby problem."""
    converged = solution.converged
    return Start(solution.point, solution.scales, converged | ~converged, _NEAR_LEVEL + 0.0 * converged)


class _State(NamedTuple):
    solution: Solution
    active: Array
    settling: Array
    setbacks: Array  # revisions of the active set; or tiny steps in a row, in the interior phase
    last_size: Array  # of the last settling step, if it kept the active set
    radius: Array  # the longest step that settling may take
    resume: Point  # where the interior phase stands
    barrier: interior.Barrier
    begun: Array
    lenient: Array  # see `barrier.begin`
    damping: Array
    stale: Array  # whether to survey the scales
    steepness: Array  # when they were last surveyed
    done: Array


def minimize(problem: Problem, task: Task, start: Start, *, strict: bool = False) -> Solution:
    """Find a local minimum of one task. It can't be differentiated: see `sensitivity`.

    The last factorisation is from before the last step, and so may be off by 1e-5. `strict` makes that
    1e-7, often at the price of an iteration.
    """
    return one_kernel(partial(_minimize, problem, _STEP_TOLERANCE if strict else _EARLY_TOLERANCE), task, start)


def _minimize(problem: Problem, tolerance: float, task: Task, start: Start) -> Solution:
    point = jax.tree.map(jnp.asarray, start.point)
    inequality, equality = limit_kinds(problem, jnp.asarray(task.horizon), len(point.variables))
    ones, no = jnp.ones(inequality.shape), jnp.array(False)
    system = blank_system(len(ones), point.variables.shape[1], len(problem.states), limit_count(problem))
    fresh = _State(
        solution=Solution(point, start.scales, system, jnp.array(0.0), ones, no, jnp.array(0), no),
        active=equality | inequality & (point.multipliers > 0),
        settling=jnp.asarray(start.settle),
        setbacks=jnp.array(0),
        last_size=jnp.array(jnp.inf),
        radius=jnp.array(_LEAP),
        resume=point,
        barrier=interior.Barrier(start.level, ones, ones, ones, ones, inequality, equality, interior.blank_history()),
        begun=no,
        lenient=~no,
        damping=jnp.array(0.0),
        stale=start.scales.cost == 0,
        steepness=jnp.array(jnp.inf),
        done=no,
    )

    def attempt(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        before, again = carry[0], carry[1] > 0
        # A function may be undefined with the inputs at zero, as log(u) is.
        undefined = again & ~jnp.isfinite(before.cost) & (before.iterations <= 2)
        is_input = np.arange(point.variables.shape[1]) >= len(problem.states)
        shift = 0.1 * (undefined & is_input & (jnp.arange(len(ones)) < task.horizon)[:, None])
        origin = point._replace(variables=point.variables + shift)
        state = fresh._replace(
            solution=fresh.solution._replace(point=origin),
            settling=fresh.settling & ~again,
            resume=origin,
            barrier=fresh.barrier._replace(level=jnp.where(again, _FIRST_LEVEL, start.level)),
            lenient=~again,
            stale=fresh.stale | again,
        )
        found = lax.while_loop(lambda state: ~state.done, partial(_iterate, problem, tolerance, task), state).solution
        saddle = jnp.where(again, before.saddle, found.saddle)
        return found._replace(iterations=before.iterations + found.iterations, saddle=saddle), carry[1] + 1

    return lax.while_loop(lambda carry: ~carry[0].converged & (carry[1] < 2), attempt, (fresh.solution, jnp.array(0)))[
        0
    ]


def _iterate(problem: Problem, tolerance: float, task: Task, state: _State) -> _State:
    point, settling = state.solution.point, state.settling
    expansion = expand(problem, task, point)
    limits = expansion.values.limits
    touching = state.barrier.inequality & (point.multipliers > 0) & ~state.begun
    scales = lax.cond(
        state.stale,
        lambda: survey(expansion, point.variables, touching, state.barrier.equality, task.horizon),
        lambda: state.solution.scales,
    )
    size = limit_scales(expansion, scales)
    barrier, multipliers = choose(
        settling | state.begun,
        (state.barrier, point.multipliers),
        interior.begin(state.barrier, limits, size, scales, state.lenient),
    )
    point = point._replace(multipliers=multipliers)
    stiffness, offset = choose(
        settling,
        (jnp.where(state.active, _ACTIVE_STIFFNESS * scales.cost / size**2, 0.0), limits),
        interior.spring(barrier, limits, multipliers, scales),
    )
    system, damping = assemble(expansion, stiffness, scales, task.horizon, state.damping, ~settling)
    gradient = stationarity(expansion, point) + damping * _nudge(point, barrier, scales, task)
    step = newton_step(system, Point(gradient, expansion.values.defects, offset), task.horizon)

    count = state.solution.iterations + 1
    cost = expansion.values.cost.sum() + (expansion.gradient * step.variables).sum()
    saddle = state.solution.saddle | (count == 1) & ~system.factor.definite
    state = state._replace(
        solution=Solution(point, scales, system, cost, limits, jnp.array(False), count, saddle),
        barrier=barrier,
        damping=jnp.where(damping > 0, damping, state.damping),
        steepness=jnp.where(state.stale, steepness(expansion, scales), state.steepness),
    )
    relative = step.variables / (scales.variables + 1e-6 * jnp.abs(point.variables))
    distance = (1 + damping) * (relative**2).sum() / task.horizon
    # Under damping a short step may mean a saddle, which is no place to stop. Far heavier damping than the
    # cost's own curvature comes from broken limits instead, and a smaller μ is what mends those.
    distance = jnp.where((damping > 1e-6) & (damping < 10), jnp.inf, distance)
    return lax.cond(
        settling,
        lambda: _settle(state, step, expansion, size, jnp.abs(relative).max(), tolerance),
        lambda: _descend(problem, task, state, step, expansion, size, distance),
    )


def _nudge(point: Point, barrier: interior.Barrier, scales: Scales, task: Task) -> Array:
    """An irregular gradient, for each unit of damping. Without it a symmetric start would stay on its ridge."""
    rows, width = point.variables.shape
    pattern = 1 + np.sin(np.arange(rows * width).reshape(rows, width) ** 2.0)
    live = (jnp.arange(rows) < task.horizon)[:, None] & (np.arange(width) >= point.costates.shape[1])
    return jnp.where(live, -1e-2 * barrier.level * pattern * scales.cost / scales.variables, 0.0)


def _settle(
    state: _State, step: Point, expansion: Expansion, size: Array, step_size: Array, tolerance: float
) -> _State:
    solution, barrier = state.solution, state.barrier
    point = jax.tree.map(jnp.add, solution.point, step)
    reached = (expansion.values.limits + matvec(expansion.normals, step.variables)) / size
    pushing = point.multipliers * size / solution.scales.cost > -_SIGN_TOLERANCE
    # A limit on x0 alone would hold any multiplier that it was given.
    steerable = (expansion.normals[0, :, point.costates.shape[1] :] != 0).any(1)
    pushing &= steerable | (np.arange(len(size)) > 0)[:, None]
    active = barrier.equality | barrier.inequality & jnp.where(state.active, pushing, reached > _SIGN_TOLERANCE)
    unchanged = jnp.all(active == state.active)
    held = jnp.all(~active | (jnp.abs(reached) < _SIGN_TOLERANCE))
    torn = jnp.any(active & state.active & (jnp.abs(reached) > _TORN))
    sound = solution.system.factor.definite & jnp.isfinite(step_size + solution.cost)
    rate = jnp.where(jnp.isinf(state.last_size), 1.0, step_size / state.last_size)
    error = step_size / shrinkage(expansion, point, solution.scales)
    negligible = (error < _STEP_TOLERANCE) | (error < tolerance) & (rate * error < 0.1 * _STEP_TOLERANCE)
    # The Hessian rests on the costates, so a start with the right variables alone hasn't shown its curvature.
    worth = solution.scales.variables[: point.costates.shape[1]] / solution.scales.cost
    priced = jnp.abs(step.costates * worth).max() < 10 * tolerance * (1 + jnp.abs(point.costates * worth).max())
    converged = sound & unchanged & held & negligible & priced
    tired = (state.setbacks >= _REVISIONS) | (solution.iterations >= _ITERATIONS)
    failed = ~converged & (~sound | torn | tired | (step_size > jnp.minimum(0.9 * state.last_size, state.radius)))
    first = state.radius == _LEAP
    radius = jnp.where(first, jnp.clip(2 * step_size, 1.0, _LEAP / 2), state.radius)

    multipliers = jnp.where(barrier.equality, point.multipliers, active * jnp.maximum(point.multipliers, 0.0))
    point = choose(failed, state.resume, point._replace(multipliers=multipliers))
    exhausted = failed & ((barrier.level <= _LEAST_LEVEL) | (solution.iterations >= _ITERATIONS))
    return state._replace(
        solution=solution._replace(point=point, converged=converged),
        active=active,
        settling=~failed,
        setbacks=jnp.where(failed, 0, state.setbacks + ~unchanged),
        last_size=jnp.where(unchanged & ~first, step_size, jnp.inf),
        radius=radius,
        stale=failed & ~state.begun,
        done=converged | exhausted,
    )


def _descend(
    problem: Problem, task: Task, state: _State, step: Point, expansion: Expansion, size: Array, distance: Array
) -> _State:
    solution = state.solution
    scales = solution.scales
    barrier, point, share = interior.advance(
        state.barrier, solution.point, step, expansion, scales, lambda z: evaluate(problem, task, z)
    )
    solved = (share > 0.3) & (distance < 10 * barrier.level)
    level = jnp.where(solved, barrier.level * jnp.clip(jnp.sqrt(barrier.level), 0.02, 0.2), barrier.level)
    settling = solved & (barrier.level <= _HANDOVER_LEVEL)
    active = barrier.equality | barrier.inequality & (point.multipliers * size**2 > barrier.slacks * scales.cost)
    stalls = jnp.where(share < 1e-4, state.setbacks + 1, 0)
    broken = ~jnp.isfinite(point.variables.sum() + point.costates.sum())
    infeasible = solved & (barrier.level < _STIFF_LEVEL) & jnp.any(jnp.abs(barrier.excess) > _TORN * size)
    # From near a summit the slopes grow, and so does what is at stake: begin afresh, in new scales.
    outgrown = ~settling & (steepness(expansion, scales) > 10 * jnp.maximum(state.steepness, 1.0))
    handed = point._replace(multipliers=jnp.where(outgrown | settling & ~active, 0.0, point.multipliers))
    return state._replace(
        solution=solution._replace(point=choose(broken, solution.point, handed)),
        active=active,
        settling=settling,
        setbacks=stalls,
        last_size=jnp.array(jnp.inf),
        radius=jnp.array(_LEAP),
        resume=point,
        barrier=barrier._replace(level=level, history=jnp.where(solved, jnp.inf, barrier.history)),
        begun=~outgrown,
        lenient=state.lenient & ~outgrown,
        stale=outgrown | settling & ~has_flat_input(expansion),
        done=broken | infeasible | (stalls >= _STALLS) | (solution.iterations >= _ITERATIONS),
    )
