"""What each of the solver's two phases does with a Newton step. Neither decides that the point is a solution.

Steps, limits and costs are measured in the units of `scales`, so the constants below have none.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array, Bool, Flag, Float, Int, Scalar
from . import barrier as interior
from .active_set import switches
from .linalg import choose, matvec
from .newton import System
from .problem import Problem
from .scales import Scales, gradient_norm, has_flat_input
from .stages import Expansion, Point, Task, evaluate

_ITERATIONS = 400  # of one attempt
_MAGNITUDE_SHARE = 1e-6  # of a variable's own size, added to its scale so that rounding can't block convergence

# The barrier's level μ.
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

# The active-set phase.
_REVISIONS = 10  # of the active set, before the interior phase takes over
_HANDOVER_REVISIONS = 3  # the same once that has begun: it reaches a smaller μ, and a better guess, as quickly
UNBOUNDED_STEP = 1e8  # A first step this long runs along a direction with no curvature.
_RADIUS_GROWTH = 2  # Later steps may be this many times the first, ...
_CONTRACTION = 0.9  # ... and on an unchanged active set each must be at most this share of the one before.
_ROUGH_CONTRACTION = 0.02  # Where rough steps shrink more slowly, the dynamics' curvature is renewed.
_INCONSISTENT = 1e-2  # A limit that stays violated by this much, despite its penalty, contradicts the others.
_SIGN_TOLERANCE = 1e-9  # A multiplier or a limit this near to zero counts as zero.

# When the active-set phase offers its point to the certificate.
_ACCURACY = 1e-10  # the error that a step is estimated to have left
_NEARLY_ACCURATE = 1e-8  # That estimate is cautious, so below this the point is offered early, for a stricter test.
_NOISE = 1e-6  # for steps that have stopped shrinking, as they do where active limits are nearly dependent
_EXACT_STEP = 1.0  # On a linear-quadratic problem, a step this short leaves only a rounding error.
_REJECTIONS = 4  # before the interior phase takes over
_SHARPENING = 1e-3  # of the sign tolerance after each, since the scales may have hidden a broken limit
_ERROR_BOUND = 1 / (1 - _CONTRACTION)  # Steps that contract leave an error of at most this many times the last.
_PENALTY_ROUNDING = 1e-20  # what rounding leaves of an active limit's violation


class Solution(NamedTuple):
    """Where the solver ended."""

    point: Point
    scales: Scales
    system: System  # factorised at the point; an active limit has a stiffness
    cost: Float[Array, ""]
    limits: Float[Array, "R limits"]
    converged: Bool[Array, ""]  # the verdict of `certificate`
    iterations: Int[Array, ""]
    saddle: Bool[Array, ""]  # whether the start's own Hessian had the wrong inertia
    indefinite: Bool[Array, ""]  # whether any Hessian on the way had, so that it may have passed into another valley
    bends: Float[Array, "R n+m n+m"] | None  # the last curvature of large dynamics


class State(NamedTuple):
    """What one iteration hands to the next."""

    solution: Solution
    active: Bool[Array, "R limits"]
    settling: Bool[Array, ""]  # whether this is the active-set phase
    sparing: Flag  # whether this attempt may keep the dynamics' curvature from one step to the next
    rough: Flag  # whether this step does
    setbacks: Int[Array, ""]  # revisions of the active set; or stalls in a row, in the interior phase
    changes: Float[Array, ""]  # how many limits the last revision switched
    factored: Bool[Array, ""]  # whether the last factorisation was for this active set
    last_size: Float[Array, ""]  # of the last active-set step, if it kept the active set
    radius: Float[Array, ""]  # the longest step that the active-set phase may take
    offered: Bool[Array, ""]  # whether the certificate is to judge the point
    early: Bool[Array, ""]  # whether it is offered before its steps have shown it to be accurate
    rejections: Int[Array, ""]  # by the certificate, in this run of the active-set phase
    resume: Point  # where the interior phase stands
    barrier: interior.Barrier
    begun: Bool[Array, ""]  # whether the barrier has its slacks
    lenient: Bool[Array, ""]  # see `barrier.begin`
    yielding: Bool[Array, ""]  # whether the soft limits give way first
    damping: Float[Array, ""]  # the last that wasn't zero
    stale: Flag  # whether to estimate the scales again
    fixed_scales: Flag  # whether never to do so
    gradient_norm: Float[Array, ""]  # when they were last estimated
    hopeless: Bool[Array, ""]  # whether to stop once the point is evaluated
    done: Bool[Array, ""]


def _relative(step: Point, solution: Solution) -> Float[Array, "R n+m"]:
    return step.variables / (solution.scales.variables + _MAGNITUDE_SHARE * jnp.abs(solution.point.variables))


def active_set_step(
    state: State,
    step: Point,
    expansion: Expansion,
    size: Float[Array, "R limits"],
    give: Scalar,
    *,
    exact: bool,
) -> State:
    """Take a full step and revise the active set. Offer the point to the certificate if no further step is needed.

    Args:
        exact: whether one step that keeps the active set is enough, as it is on a linear-quadratic problem.
    """
    solution = state.solution
    barrier = state.barrier
    rejections = state.rejections + (state.offered & ~state.early)
    tolerance = _SIGN_TOLERANCE * _SHARPENING**rejections
    point = jax.tree.map(jnp.add, solution.point, step)
    reached = (expansion.values.limits + matvec(expansion.normals, step.variables) - give * point.multipliers) / size
    margins = jnp.where(state.active, point.multipliers * size / solution.scales.cost, -reached)
    on_states = barrier.inequality & (expansion.normals[..., : point.costates.shape[1]] != 0).any(-1)
    switched = switches(margins, state.active, on_states, state.changes, tolerance)
    active = barrier.equality | barrier.inequality & (state.active != switched)
    changes = jnp.sum(active != state.active, dtype=float)
    unchanged = changes == 0

    step_size = jnp.abs(_relative(step, solution)).max()
    # Newton's method squares the error, so the next step is this one times the square of its rate of shrinking.
    rate = step_size / state.last_size
    error = step_size * jnp.fmax(jnp.where(state.rough, jnp.where(rate > 0, rate, 1.0), rate**2), step_size)
    slow = step_size > _CONTRACTION * state.last_size
    accurate = step_size < _EXACT_STEP if exact else error < _ACCURACY
    settled = accurate | slow & (step_size < _NOISE)
    early = ~settled & ~slow & (error < _NEARLY_ACCURATE) & (solution.iterations < _ITERATIONS)
    complementary = jnp.all(~active | (jnp.abs(reached) < _SIGN_TOLERANCE))
    regular = solution.system.factor.definite & jnp.isfinite(step_size + solution.cost) & (rejections <= _REJECTIONS)
    offered = regular & unchanged & complementary & (settled | early)

    last_chance = barrier.level <= _LEAST_LEVEL
    revisions = jnp.where(last_chance, _ITERATIONS, jnp.where(state.begun, _HANDOVER_REVISIONS, _REVISIONS))
    out_of_steps = (state.setbacks + ~unchanged > revisions) | (solution.iterations >= _ITERATIONS)
    broken = jnp.abs(expansion.values.limits) / size
    inconsistent = active & state.active & (broken > _INCONSISTENT) & (jnp.abs(reached) > _CONTRACTION * broken)
    failed = ~offered & (~regular | inconsistent.any() | out_of_steps | slow | (step_size > state.radius))
    first = state.radius == UNBOUNDED_STEP
    radius = jnp.where(first, jnp.clip(_RADIUS_GROWTH * step_size, 1.0, UNBOUNDED_STEP / 2), state.radius)

    point, active = _without_idle_limits(barrier, point, step, active, offered & (margins <= tolerance))
    kept = (active == state.active).all()
    rough = state.sparing & ~offered & (rate <= _ROUGH_CONTRACTION)
    clearing = offered & settled & (rejections % 2 == 0)
    point = lax.cond(clearing, partial(_with_exact_zeros, state, step, size), lambda same: same, point)
    return state._replace(
        solution=solution._replace(point=choose(failed, state.resume, point)),
        active=active,
        settling=~failed,
        rough=rough,
        setbacks=jnp.where(failed, 0, state.setbacks + ~unchanged),
        changes=jnp.where(unchanged, state.changes, changes),
        factored=~failed & kept,
        last_size=jnp.where(kept & ~first & (rough | ~state.rough), step_size, jnp.inf),
        radius=radius,
        offered=offered,
        early=early,
        rejections=jnp.where(failed, 0, rejections),
        stale=failed & ~state.begun,
        hopeless=failed & (last_chance | (solution.iterations >= _ITERATIONS)),
    )


def _without_idle_limits(
    barrier: interior.Barrier,
    point: Point,
    step: Point,
    active: Bool[Array, "R limits"],
    candidates: Bool[Array, "R limits"],
) -> tuple[Point, Bool[Array, "R limits"]]:
    """Release those `candidates` whose multipliers are within the last step's error, and zero all released ones.

    A limit that pushes with no force can't make a minimum of a saddle, so the point is judged without it.
    """
    idle = candidates & barrier.inequality & (point.multipliers <= _ERROR_BOUND * jnp.abs(step.multipliers))
    active &= ~idle
    multipliers = jnp.where(barrier.equality, point.multipliers, active * jnp.maximum(point.multipliers, 0.0))
    return point._replace(multipliers=multipliers), active


def _with_exact_zeros(state: State, step: Point, size: Float[Array, "R limits"], point: Point) -> Point:
    """`point`, with zeros for each quantity that is no more than the last step's error in every row.

    An input that stays on the limit −u ≤ 0 only ever gets nearer to zero, and its error is then all of its size.
    If a quantity is truly so small, the certificate refuses, and the next step restores it for the next offer.
    """

    def cleared(values: Array, change: Array, unit: Array, rounding: float = 0.0) -> Array:
        error = jnp.minimum(_ERROR_BOUND * jnp.abs(change).max(0) + rounding * unit, _NOISE * unit)
        return jnp.where((jnp.abs(values) < error).all(0), 0.0, values)

    cost, sizes = state.solution.scales
    equality = state.barrier.equality
    of_equalities = cleared(equality * point.multipliers, equality * step.multipliers, cost / size)
    return Point(
        cleared(point.variables, step.variables, sizes, _PENALTY_ROUNDING),
        cleared(point.costates, step.costates, cost / sizes[: point.costates.shape[1]]),
        jnp.where(equality, of_equalities, point.multipliers),
    )


def interior_step(
    problem: Problem,
    task: Task,
    state: State,
    step: Point,
    expansion: Expansion,
    size: Float[Array, "R limits"],
    give: Scalar,
    damping: Float[Array, ""],
) -> State:
    """Take a step with a line search, and lower μ if its subproblem is solved, or raise it if the limits jam."""
    solution = state.solution
    scales = solution.scales
    values_at = partial(evaluate, problem, task)
    barrier, point, share, room = interior.advance(
        state.barrier, solution.point, step, expansion, scales, give, values_at
    )
    distance = (1 + damping) * (_relative(step, solution) ** 2).sum() / task.horizon
    distance = jnp.where((damping > _SADDLE_DAMPING[0]) & (damping < _SADDLE_DAMPING[1]), jnp.inf, distance)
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
        factored=jnp.array(False),
        changes=jnp.array(jnp.inf),
        last_size=jnp.array(jnp.inf),
        radius=jnp.array(UNBOUNDED_STEP),
        resume=point,
        barrier=barrier._replace(level=level, history=jnp.where(level != barrier.level, jnp.inf, barrier.history)),
        begun=~rescale,
        lenient=state.lenient & ~rescale,
        stale=rescale | settling & ~has_flat_input(expansion) & ~state.fixed_scales,
        hopeless=diverged | infeasible | (stalls >= _STALLS) | (solution.iterations >= _ITERATIONS),
    )
