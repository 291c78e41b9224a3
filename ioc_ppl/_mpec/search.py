"""The search for MAP (the paper's eq:kkteiv) and TLS (eq:kktlspre), as pure functions under one loop.

It follows a schedule of stages. In a relaxed stage the demonstrator also pays for straying from the recordings,
which keeps every forward solve on the demonstrated branch and away from plateaus where the inputs saturate. The
schedule takes that penalty to zero, where optimality is exact. Within a stage, Levenberg–Marquardt steps alternate
with the estimate of Σ_U. Every pass solves at one point only, so the forward solver is traced and compiled once.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .._control.problem import Problem
from .._control.solver import Start
from .._control.stages import Tracking
from .._data.arrays import diagonal, strongly_typed
from .._data.observations import Observations
from .._demonstrator.whitening import NoiseState, Whitener, factorize_noise
from .._model.covariance import estimate_noise
from .._model.study import Unknowns
from .._types import Array, Bool, Flag, Float, Scalar, Whole
from . import damping as control
from .jackknife import leave_one_out
from .objective import Given, Goal, Response, negative_log_posterior, respond
from .proposal import Proposal, propose
from .quadratic import Quadratic, linearize
from .tangent import tangent_model

Tree = TypeVar("Tree")

_TOLERANCE = 1e-10  # on a step's gain in log density: about 1e-5 standard errors
_NOISE_TOLERANCE = 1e-5  # on the relative change of Σ_U
_UNCHECKED_SHARE = 0.7  # of a step that no objective can check; whole ones can swing back and forth


class Status(enum.IntEnum):
    """How a search ended."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2  # also of a stage that was to take none
    STALLED = 3  # The model promises a gain that no step achieves.
    SOLVE_FAILED = 4
    ZERO_PRIOR = 5  # The priors rule out the start.


class Stage(NamedTuple):
    """One entry of a schedule. In a `Plan`, each field has an axis of stages."""

    penalty: Scalar = 0.0  # the factor on the goal's tracking term
    steps: Whole = 200  # at most
    rough: Scalar = 0.0  # It ends once a step promises less than this share of what remains to be explained.
    learn_noise: Flag = False
    # Steps are then those of generalised least squares: the tilt stays at zero, and counts as more noise.
    integrate_tilt: Flag = False


class Plan(NamedTuple):
    """What one search is to do."""

    goal: Goal
    schedule: Stage
    stages: Whole  # how many entries of the schedule count
    frozen: Bool[Array, " d"]  # the shared coordinates that stay as they are
    good_fit: Scalar  # Below it, `unexplained` means that a relaxed optimum follows the recordings.
    jackknife: Flag


class Iterate(NamedTuple):
    """The best point so far."""

    unknowns: Unknowns
    response: Response
    noise: NoiseState
    whitener: Whitener
    start_centre: Float[Array, "T n"]
    value: Scalar
    quadratic: Quadratic


class State(NamedTuple):
    status: Whole
    stage: Whole
    steps: Whole  # taken in this stage; −1 before its first solve
    best: Iterate
    proposal: Proposal
    moving: Flag  # whether the proposal is a point to solve at. If not, only the noise or the damping changes.
    damping: control.Damping
    saddle: Flag  # whether a relaxed optimum that fitted the recordings was no minimum under a weaker penalty


def init(plan: Plan, unknowns: Unknowns, start: Start, noise: NoiseState, blank: Iterate, whitener: Whitener) -> State:
    """The state before the first solve. `blank` gives the shapes of what isn't known yet."""
    response = blank.response._replace(behaviour=blank.response.behaviour._replace(start=start))
    quadratic = blank.quadratic._replace(unexplained=jnp.inf)
    best = Iterate(unknowns, response, noise, whitener, plan.goal.calibration.start_centre, jnp.inf, quadratic)
    return State(int(Status.RUNNING), 0, -1, best, Proposal(unknowns, 0.0, 0), True, control.Damping(), False)


def step(
    problem: Problem,
    given: Given,
    plan: Plan,
    solve: Callable[[Goal, Unknowns, Start], Response],
    examine: Callable[[Goal, Unknowns, Response, NoiseState, Flag], tuple[Iterate, Flag]],
    state: State,
) -> State:
    """Try the proposal, update Σ_U and the model at the better point, and propose again or end the stage."""
    best, proposal = state.best, state.proposal
    stage: Stage = jax.tree.map(lambda column: column[state.stage], plan.schedule)
    goal = _goal_of(plan.goal, stage, best.start_centre)
    entering, last = jnp.less(state.steps, 0), jnp.equal(state.stage, plan.stages - 1)

    start = best.response.behaviour.start
    trial = lax.cond(state.moving, lambda: solve(goal, proposal.unknowns, start), lambda: best.response)
    value = negative_log_posterior(problem, given.evidence, goal, proposal.unknowns, trial, best.whitener)
    achieved = jnp.where(stage.integrate_tilt & jnp.isfinite(value), 1.0, (best.value - value) / proposal.gain)
    # A relaxed stage that can't be entered is skipped. The last one is entered in any case, to report its failure.
    accepted = jnp.where(entering, trial.solved | last, state.moving & control.acceptable(achieved))
    saddle = entering & (best.quadratic.unexplained < plan.good_fit) & trial.behaviour.saddle.any()
    unknowns, response = _either(accepted, (proposal.unknowns, trial), (best.unknowns, best.response))
    tried = jnp.logical_and(state.moving, ~entering)
    damping, exhausted = control.update(state.damping, tried, achieved, proposal.gain, proposal.crossings)

    best, settled = examine(goal, unknowns, response, best.noise, stage.learn_noise)
    following = propose(
        problem, given, goal, unknowns, response, best.quadratic, plan.frozen, damping.level, damping.stop_at_kinks
    )
    following = following._replace(unknowns=_restrained(stage, unknowns, following.unknowns))
    enough = jnp.maximum(_TOLERANCE, stage.rough * best.quadratic.unexplained)
    small = ~(following.gain >= enough)
    # Damping left over from earlier steps may be all that makes this one small.
    undamp = small & ~exhausted & (damping.level > 0) & (damping.failures == 0)
    stuck = exhausted | small & ~undamp
    promising = ~(jnp.where(exhausted, proposal.gain, following.gain) <= jnp.maximum(enough, control.STALL_GAIN))
    steps = state.steps + (entering | accepted | ~tried)
    endings = {
        Status.SOLVE_FAILED: entering & ~trial.solved,
        Status.ZERO_PRIOR: ~jnp.isfinite(best.value),
        Status.STALLED: stuck & promising & (stage.steps > 0),
        Status.CONVERGED: stuck & settled & ~promising,
        Status.OUT_OF_STEPS: steps >= stage.steps,
    }
    status = jnp.array(int(Status.RUNNING))
    for name, reached in reversed(endings.items()):
        status = jnp.where(reached, int(name), status)

    ended, resting = status != Status.RUNNING, stuck | undamp
    # The prior on x0 only steadies the search, so from stage to stage it follows along.
    centre = jnp.where(ended & ~last, unknowns.x0, best.start_centre)
    return State(
        status=jnp.where(last, status, int(Status.RUNNING)),
        stage=state.stage + ended,
        steps=jnp.where(ended, -1, steps),
        best=best._replace(start_centre=centre),
        proposal=following._replace(unknowns=_either(ended | resting, unknowns, following.unknowns)),
        moving=ended | ~resting,
        damping=control.restart(damping, ended | resting, ended | undamp),
        saddle=state.saddle | saddle,
    )


def run(
    problem: Problem, given: Given, each: Observations, plan: Plan, unknowns: Unknowns, start: Start, noise: NoiseState
) -> tuple[State, Float[Array, "D d"]]:
    """Follow the plan from these unknowns. Returns the last state, and the jackknife's shifts for `each`."""
    # Under jit, finding the shapes of these two leaves their traces for the loop to use.
    solve = jax.jit(partial(respond, problem, given.evidence))
    examine = jax.jit(partial(_examine, problem, given))
    goal = _goal_of(
        plan.goal, jax.tree.map(lambda column: column[0], plan.schedule), plan.goal.calibration.start_centre
    )
    response = jax.eval_shape(solve, goal, unknowns, start)
    shapes, _ = jax.eval_shape(examine, goal, unknowns, response, noise, plan.jackknife)
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    # No value is compared before the first solve, so the whitener may be blank too.
    first = jax.tree.map(strongly_typed, init(plan, unknowns, start, noise, blank, blank.whitener))
    advance = partial(step, problem, given, plan, solve, examine)
    state = lax.while_loop(lambda state: state.status == Status.RUNNING, advance, first)

    def jackknife(best: Iterate) -> Array:
        model = tangent_model(given, best.quadratic, best.unknowns.shares)
        return leave_one_out(given, each, best.response, best.whitener, model, best.quadratic.curvature_share)

    nothing = jnp.zeros((len(each.count), len(plan.frozen)))
    return state, lax.cond(plan.jackknife, jackknife, lambda _: nothing, state.best)


def _examine(
    problem: Problem, given: Given, goal: Goal, unknowns: Unknowns, response: Response, last: NoiseState, learn: Flag
) -> tuple[Iterate, Flag]:
    """The point with its noise, its value and its model; and whether the noise hardly changed."""
    observations = given.evidence.observations

    def estimated() -> NoiseState:
        return estimate_noise(given.noise_rule, observations, observations.errors(response.behaviour.signals), last)

    noise = lax.cond(learn & response.solved, estimated, lambda: last)
    sd = jnp.sqrt(diagonal(last.cov))
    change = jnp.abs((noise.cov - last.cov) / sd / sd[:, None]).max() + jnp.abs(noise.correlation - last.correlation)
    whitener = factorize_noise(observations, noise)
    value = negative_log_posterior(problem, given.evidence, goal, unknowns, response, whitener)
    quadratic = linearize(problem, given, goal, unknowns, response, whitener)
    point = Iterate(unknowns, response, noise, whitener, goal.calibration.start_centre, value, quadratic)
    return point, change < _NOISE_TOLERANCE


def _goal_of(goal: Goal, stage: Stage, start_centre: Array) -> Goal:
    assert goal.tracking is not None
    tracking = Tracking(goal.tracking.target, stage.penalty * goal.tracking.stiffness)
    return goal._replace(calibration=goal.calibration._replace(start_centre=start_centre), tracking=tracking)


def _restrained(stage: Stage, now: Unknowns, proposed: Unknowns) -> Unknowns:
    """`proposed`; or, where the tilt is integrated out, a part of the way there with the tilt as it is."""
    partly = jax.tree.map(lambda old, new: old + _UNCHECKED_SHARE * (new - old), now, proposed)
    return _either(stage.integrate_tilt, partly._replace(tilt=now.tilt), proposed)


def _either(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees. Unlike a `where` on each leaf, a branch needs no compiled kernels."""
    return lax.cond(condition, lambda: if_true, lambda: if_false)
