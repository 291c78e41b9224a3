"""The forward solver: a primal–dual interior-point method that ends with an active-set method.

One loop alternates between two `phases`, which share the derivatives and the Riccati recursion.

- The active-set phase ("settling") takes full Newton steps with the active limits as equalities, and revises the
  active set from the signs that it finds. From a good start it needs no help. Once its steps are negligible it offers
  its point to the `certificate`, which alone can end the loop with success.
- When its steps stop shrinking, the interior phase (`barrier`) takes over from where it last stood, and
  hands back at a smaller μ than before.

If that fails, a second attempt begins at the same start, with a μ that only falls, and with less regularisation of the
limits. Soft limits get more instead: in the first attempt they hold as firmly as the others, which they may then push
aside.

Further attempts go on from where the last one ended, in that trajectory's own magnitudes. The estimated scales assume
that feedback holds an unstable system, and are far too small if its bounded inputs can't.

Large dynamics get an attempt before all these, of the active-set phase alone. Its *rough* steps keep the
dynamics' curvature from the start, which is zero if that is cold, and renew it only when they shrink slowly. The
certificate always has the exact Hessian.

A chosen duration would collapse while nothing moves yet, or while a broken limit saves time. So it is held until μ
first falls, and the attempt with less regularisation comes first.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Flag, Float, Scalar, Whole
from . import barrier as interior
from .certificate import TOLERANCE, is_minimum
from .fusion import one_kernel
from .linalg import choose
from .newton import System, assemble, blank_system, newton_step
from .pace import stated_mask
from .phases import UNBOUNDED_STEP, Solution, State, active_set_step, interior_step
from .problem import Problem, functions_of, pace_of
from .scales import Scales, compliance, estimate_scales, gradient_norm, limit_scales, magnitudes
from .stages import Expansion, Point, Task, evaluate, expand, limit_count, limit_kinds, stationarity
from .structure import has_affine_outputs, is_linear_quadratic

_RESTARTS = 2  # the attempts that begin at the start
_ATTEMPTS = 7  # in all
_OUTGROWN = 10.0  # A cost that has risen by this factor in an attempt needs another, in new scales.
# The second attempt shifts the inputs if the cost was undefined at the very start: within a step of each phase,
# and the last evaluation.
_IMMEDIATE_FAILURE = 3
_INPUT_SHIFT = 0.1

# The barrier's level μ.
_FIRST_LEVEL = 1e-1  # from an arbitrary start
_NEAR_LEVEL = 1e-3  # from a guess, which a larger μ would push far from its limits

_EARLY_SHARE = 0.1  # of the certificate's tolerance, for a point that is offered early
_PERTURBATION = 1e-2  # of the gradient, for each unit of damping and μ: small beside the barrier's own terms
# An active limit is a quadratic penalty with this much more curvature than the cost. Repeated steps remove the
# violation that a penalty leaves, and unlike exact equalities, penalties may be redundant.
_ACTIVE_STIFFNESS = 1e9


class Start(NamedTuple):
    """Where the solver begins."""

    point: Point
    scales: Scales  # with a cost of zero if they are to be estimated
    settle: Flag  # whether to begin in the active-set phase; the limits with a multiplier are then active
    level: Scalar  # the first μ of the interior phase. A small one keeps to the start's side of an obstacle.
    bends: Float[Array, "R n+m n+m"] | None  # as in a `Solution`


def cold_start(problem: Problem, variables: Float[Array, "... R n+m"], *, guessed: bool) -> Start:
    """A start with no multipliers, at `variables`: a guess worth keeping near, or any filler."""
    leading = variables.shape[:-1]
    point = Point(variables, np.zeros((*leading, len(problem.states))), np.zeros((*leading, limit_count(problem))))
    one = np.ones(leading[:-1])
    scales = Scales(0 * one, np.ones((*leading[:-1], variables.shape[-1])))
    bends = np.zeros((*variables.shape, variables.shape[-1])) if functions_of(problem).dynamics.is_large else None
    return Start(point, scales, (one > 0) & (not guessed), one * (_NEAR_LEVEL if guessed else _FIRST_LEVEL), bends)


def warm_start(solution: Solution) -> Start:
    """A start at the solution of a nearby problem."""
    converged = solution.converged
    return Start(solution.point, solution.scales, converged | ~converged, _NEAR_LEVEL + 0.0 * converged, solution.bends)


def blank_solution(task: Task, start: Start) -> Solution:
    """Where no step has been taken yet."""
    point = jax.tree.map(jnp.asarray, start.point)
    no = jnp.array(False)
    rows, width = point.variables.shape
    ones = jnp.ones(point.multipliers.shape)
    system = blank_system(rows, width, point.costates.shape[1], ones.shape[1])
    return Solution(point, start.scales, system, jnp.array(0.0), ones, no, jnp.array(0), no, no, start.bends)


def minimize(problem: Problem, task: Task, start: Start, *, strict: bool = False, fuse: bool = True) -> Solution:
    """Solve the forward problem, the paper's eq:optimizationproblem, to a local minimum.

    The states are variables here, tied by the dynamics (multiple shooting). This function can't be
    differentiated: see `sensitivity`.

    On a linear-quadratic problem, one step that keeps the active set may leave an error of 1e-9. `strict` removes that
    by a second. Without `fuse`, only the Riccati recursion is one kernel: that compiles a quarter faster, and costs
    some microseconds in each iteration.
    """
    run = partial(_minimize, problem, strict)
    return one_kernel(run, task, start) if fuse else run(task, start)


def _minimize(problem: Problem, strict: bool, task: Task, start: Start) -> Solution:
    point = jax.tree.map(jnp.asarray, start.point)
    inequality, equality = limit_kinds(problem, jnp.asarray(task.horizon), len(point.variables))
    no = jnp.array(False)
    large = start.bends is not None and not _is_quadratic(problem, task)
    fresh = State(
        solution=blank_solution(task, start),
        active=equality | inequality & (point.multipliers > 0),
        settling=jnp.asarray(start.settle),
        sparing=no,
        rough=no,
        setbacks=jnp.array(0),
        factored=no,
        changes=jnp.array(jnp.inf),
        last_size=jnp.array(jnp.inf),
        radius=jnp.array(UNBOUNDED_STEP),
        resume=point,
        barrier=interior.blank_barrier(start.level, task.horizon, inequality, equality),
        begun=no,
        lenient=~no,
        yielding=no,
        damping=jnp.array(0.0),
        stale=start.scales.cost == 0,
        fixed_scales=no,
        gradient_norm=jnp.array(jnp.inf),
        offered=no,
        early=no,
        rejections=jnp.array(0),
        hopeless=no,
        done=no,
    )

    def affordable(spent: Whole) -> Flag:
        return True if task.budget is None else spent < task.budget

    def attempt(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        before, count = carry
        again = count > 0
        onward = count >= _RESTARTS
        # A function may be undefined with the inputs at zero, as log(u) is.
        undefined = again & ~jnp.isfinite(before.cost) & (before.iterations <= _IMMEDIATE_FAILURE)
        is_input = np.arange(point.variables.shape[1]) >= len(problem.states)
        shift = _INPUT_SHIFT * (undefined & is_input & (jnp.arange(len(inequality)) < task.horizon)[:, None])
        origin = point._replace(variables=jnp.where(onward, before.point.variables, point.variables + shift))
        scales = choose(onward, magnitudes(before.point.variables, before.cost, task.horizon), start.scales)
        state = fresh._replace(
            solution=fresh.solution._replace(point=origin, scales=scales),
            settling=fresh.settling & ~again,
            resume=origin,
            barrier=choose(again, interior.blank_barrier(_FIRST_LEVEL, 1.0, inequality, equality), fresh.barrier),
            lenient=count == bool(pace_of(problem)),
            yielding=again & (False if task.soft is None else task.soft),
            stale=(fresh.stale | again) & ~onward,
            fixed_scales=onward,
            sparing=count < 0,
            rough=count < 0,
        )

        def going(state: State) -> Flag:
            spent = before.iterations + state.solution.iterations
            return ~state.done & (state.settling | ~state.sparing) & affordable(spent)

        state = lax.while_loop(going, partial(_iterate, problem, strict, large, task), state)
        found = state.solution
        if task.budget is not None:  # A step that changed the active set may have led anywhere.
            found = found._replace(point=choose(state.done | state.factored, found.point, state.resume))
        saddle = jnp.where(again, before.saddle, found.saddle)
        iterations = before.iterations + found.iterations
        indefinite = before.indefinite | found.indefinite
        # If going on didn't help, the point before says more about the cause of the failure.
        futile = onward & ~found.converged & ~(found.cost > _OUTGROWN * jnp.abs(before.cost))
        found = lax.cond(futile, lambda: before, lambda: found)
        found = found._replace(iterations=iterations, saddle=saddle, indefinite=indefinite)
        return found, jnp.where(futile, _ATTEMPTS, count + 1)

    def unfinished(carry: tuple[Solution, Array]) -> Array:
        solution, attempts = carry
        return ~solution.converged & (attempts < _ATTEMPTS) & affordable(solution.iterations)

    untried: tuple[Solution, Array] = fresh.solution, jnp.array(-int(large))
    solution, _ = lax.while_loop(unfinished, attempt, untried)
    return solution


def _is_quadratic(problem: Problem, task: Task) -> bool:
    tracks_affinely = task.tracking is None or has_affine_outputs(problem)
    return task.model is not None or (is_linear_quadratic(problem) and tracks_affinely)


def _iterate(problem: Problem, strict: bool, large: bool, task: Task, state: State) -> State:
    """Evaluate and factorise at the point. Unless it is the answer, let the current phase take a Newton step."""
    point = state.solution.point
    settling = state.settling
    quadratic = _is_quadratic(problem, task)
    expansion = expand(problem, task, point, final=True, rough=large and state.rough, bends=state.solution.bends)
    limits = expansion.values.limits
    scales = lax.cond(state.stale, lambda: _scales_at(problem, task, state, expansion), lambda: state.solution.scales)
    size = limit_scales(expansion, scales)
    give = 0.0 if task.soft is None else task.soft * compliance(expansion, scales)

    # Each phase's barrier and multipliers, and the stiffness and the offset of its limits in the Newton step.
    def held() -> tuple[interior.Barrier, Array, Array, Array]:
        spring = jnp.where(give > 0, jnp.divide(1.0, give), _ACTIVE_STIFFNESS * scales.cost / size**2)
        stiffness = jnp.where(state.active, spring, 0.0)
        return state.barrier, point.multipliers, stiffness, limits - give * point.multipliers

    def relaxed() -> tuple[interior.Barrier, Array, Array, Array]:
        yielding = state.yielding & (give > 0)
        fresh = interior.begin(state.barrier, limits, size, scales, task.horizon, state.lenient, yielding)
        barrier, multipliers = choose(state.begun | state.hopeless, (state.barrier, point.multipliers), fresh)
        return barrier, multipliers, *interior.linearize(barrier, limits, multipliers, scales, give)

    barrier, multipliers, stiffness, offset = lax.cond(settling, held, relaxed)
    point = point._replace(multipliers=multipliers)

    def assembled() -> tuple[System, Array]:
        judged = quadratic | state.offered  # A linear-quadratic problem's factorisation serves up to the verdict.
        terms = expansion
        if pace_of(problem):
            hold = _ACTIVE_STIFFNESS * scales.cost * (~settling & (barrier.level >= barrier.first_level))
            of_choice = np.zeros(terms.hessian.shape)  # An indexed update would end the kernel.
            of_choice[0, -1, -1] = 1.0
            terms = terms._replace(hessian=terms.hessian + hold * of_choice)
        return one_kernel(assemble, terms, stiffness, scales, task.horizon, state.damping, ~settling, judged)

    if quadratic:  # Its matrices are the same at every point.
        system, damping = lax.cond(state.factored, lambda: (state.solution.system, jnp.array(0.0)), assembled)
    else:
        system, damping = assembled()
    tolerance = jnp.where(state.early, _EARLY_SHARE, 1.0) * TOLERANCE
    kinds = barrier.inequality, barrier.equality
    verdict = partial(is_minimum, point, expansion, system, *kinds, give, task.horizon, tolerance)
    converged = lax.cond(state.offered, verdict, lambda: jnp.array(False))
    count = state.solution.iterations + 1
    saddle = state.solution.saddle | (count == 1) & ~system.factor.definite
    indefinite = state.solution.indefinite | ~system.factor.definite | (damping > 0)
    cost = expansion.values.cost.sum()
    state = state._replace(
        solution=Solution(point, scales, system, cost, limits, converged, count, saddle, indefinite, expansion.bends),
        barrier=barrier,
        damping=jnp.where(damping > 0, damping, state.damping),
        gradient_norm=jnp.where(state.stale, gradient_norm(expansion, scales), state.gradient_norm),
        done=converged | state.hopeless,
    )

    def moved() -> State:
        gradient = stationarity(expansion, point) + damping * _symmetry_breaking(point, barrier, scales, task)
        step = one_kernel(newton_step, system, Point(gradient, expansion.values.defects, offset), task.horizon)
        return lax.cond(
            settling,
            lambda: active_set_step(state, step, expansion, size, give, exact=quadratic and not strict),
            lambda: interior_step(problem, task, state, step, expansion, size, give, damping),
        )

    return lax.cond(state.done, lambda: state, moved)


def _scales_at(problem: Problem, task: Task, state: State, expansion: Expansion) -> Scales:
    barrier = state.barrier
    active = barrier.inequality & (state.solution.point.multipliers > 0) & ~state.begun
    values_at = None if is_linear_quadratic(problem) or task.model else partial(evaluate, problem, task)
    # Full Newton steps hardly depend on the scales, so only the interior phase pays for probing the dynamics.
    rest = state.solution.point.variables, active, barrier.equality, task.horizon, values_at, ~state.settling
    if not pace_of(problem):
        return estimate_scales(expansion, *rest)
    # The duration's log has no unit, and the other scales are those of a given duration.
    own = stated_mask(problem.states + problem.inputs)
    values, gradient, transition, normals, hessian, _ = expansion
    given = Expansion(values, gradient * own, transition * own, normals * own, hessian * np.outer(own, own))
    cost, sizes = estimate_scales(given, *rest)
    return Scales(cost, jnp.where(own, sizes, 1.0))


def _symmetry_breaking(point: Point, barrier: interior.Barrier, scales: Scales, task: Task) -> Float[Array, "R n+m"]:
    """An irregular gradient, for each unit of damping, so that a symmetric start can leave its saddle point."""
    rows, width = point.variables.shape
    pattern = 1 + np.sin(np.arange(rows * width).reshape(rows, width) ** 2.0)
    is_input = (jnp.arange(rows) < task.horizon)[:, None] & (np.arange(width) >= point.costates.shape[1])
    return jnp.where(is_input, -_PERTURBATION * barrier.level * pattern * scales.cost / scales.variables, 0.0)
