"""The search for MAP (the paper's eq:kkteiv) and TLS (eq:kktlspre), as pure functions under one loop.

It follows a schedule of stages. In a relaxed stage the demonstrator also pays for straying from the recordings,
which keeps every forward solve on the demonstrated branch and away from plateaus where the inputs saturate. The
schedule takes that penalty to zero, where optimality is exact. Within a stage, Levenberg–Marquardt steps alternate
with the estimate of Σ_U. Every pass solves at one point only, so the forward solver is traced and compiled once.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start
from ioc_ppl._data.arrays import diagonal, strongly_typed
from ioc_ppl._model.noise import estimate_noise
from ioc_ppl._model.study import Unknowns
from ioc_ppl._model.whitening import NoiseState, Whitener, factorize_noise
from ioc_ppl._search.local_fit import Status
from ioc_ppl._search.objective import Given, Goal
from ioc_ppl._types import Array, Bool, Flag, Float, Scalar, Whole

from . import damping as control
from .objective import Response, TiltedQuadratic, linearize, negative_log_posterior, respond
from .proposal import ProposedStep, propose

Tree = TypeVar("Tree")

_TOLERANCE = 1e-10  # on a step's gain in log density: about 1e-5 standard errors
_NOISE_TOLERANCE = 1e-5  # on the relative change of Σ_U
_MOSTLY = 0.5  # of the tasks; among many real recordings, a few are always near a saddle
_UNCHECKED_SHARE = 0.7  # of a step that no objective can check; whole ones can swing back and forth


class Stage(NamedTuple):
    """One entry of a schedule. In a `SearchPlan`, each field has an axis of stages."""

    penalty: Scalar = 0.0  # the factor on the goal's tracking term
    steps: Whole = 200  # at most
    rough: Scalar = 0.0  # It ends once a step promises less than this share of what remains to be explained.
    learn_noise: Flag = False
    # Steps are then those of generalised least squares: the tilt stays at zero, and counts as more noise.
    integrate_tilt: Flag = False


class SearchPlan(NamedTuple):
    """What one search is to do."""

    goal: Goal
    schedule: Stage
    stages: Whole  # how many entries of the schedule count
    frozen: Bool[Array, " d"]  # the shared coordinates that stay as they are
    good_fit: Scalar  # Below it, `unexplained` means that a relaxed optimum follows the recordings.


class Iterate(NamedTuple):
    """The best point so far."""

    unknowns: Unknowns
    response: Response
    noise: NoiseState
    whitener: Whitener
    start_centre: Float[Array, "T n"]
    value: Scalar
    quadratic: TiltedQuadratic


class SearchState(NamedTuple):
    """What one pass hands to the next."""

    status: Whole
    stage: Whole
    steps: Whole  # taken in this stage; −1 before its first solve
    best: Iterate
    proposal: ProposedStep
    moving: Flag  # whether the proposal is a point to solve at. If not, only the noise or the damping changes.
    damping: control.Damping
    saddle: Flag  # whether a relaxed optimum that fitted the recordings was no minimum under a weaker penalty
    failing: Bool[Array, " T"]  # the tasks whose solve failed since the last step that was accepted


Solve: TypeAlias = Callable[[Goal, Unknowns, Start], Response]
"""`respond`, for one study."""

Examine: TypeAlias = Callable[[Goal, Unknowns, Response, NoiseState, Flag], tuple[Iterate, Flag]]
"""`_examine`, for one study."""


def init(plan: SearchPlan, unknowns: Unknowns, start: Start, noise: NoiseState, shapes: Iterate) -> SearchState:
    """The state before the first solve. What isn't known yet is zeros of these `shapes`."""
    blank: Iterate = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    best = blank._replace(
        unknowns=unknowns,
        response=blank.response._replace(behaviour=blank.response.behaviour._replace(start=start)),
        noise=noise,
        start_centre=plan.goal.calibration.start_centre,
        quadratic=replace(blank.quadratic, unexplained=jnp.inf),
    )
    proposal = ProposedStep(unknowns, 0.0, 0)
    failing = blank.response.behaviour.converged
    state = SearchState(int(Status.RUNNING), 0, -1, best, proposal, True, control.Damping(), False, failing)
    return jax.tree.map(strongly_typed, state)


def step(
    problem: Problem, given: Given, plan: SearchPlan, solve: Solve, examine: Examine, state: SearchState
) -> SearchState:
    """Try the proposal, update Σ_U and the model at the better point, and propose again or end the stage."""
    stage, goal = _stage_of(plan, state.stage, state.best.start_centre)
    entering = jnp.less(state.steps, 0)
    last = jnp.equal(state.stage, plan.stages - 1)
    best = state.best
    proposal = state.proposal

    start = best.response.behaviour.start
    trial = lax.cond(state.moving, lambda: solve(goal, proposal.unknowns, start), lambda: best.response)
    value = negative_log_posterior(problem, given.evidence, goal, proposal.unknowns, trial, best.whitener)
    achieved = jnp.where(stage.integrate_tilt & jnp.isfinite(value), 1.0, (best.value - value) / proposal.gain)
    # A relaxed stage that can't be entered is skipped. The last one is entered in any case, to report its failure.
    accepted = jnp.where(entering, trial.solved | last, state.moving & control.acceptable(achieved))
    saddle = entering & (best.quadratic.unexplained < plan.good_fit) & (trial.behaviour.saddle.mean() >= _MOSTLY)
    unknowns, response = _either(accepted, (proposal.unknowns, trial), (best.unknowns, best.response))
    tried = jnp.logical_and(state.moving, ~entering)
    damping, exhausted = control.update(state.damping, tried, achieved, proposal.gain, proposal.crossings)

    best, settled = examine(goal, unknowns, response, best.noise, stage.learn_noise)
    following = propose(problem, given, goal, unknowns, response, best.quadratic, plan.frozen, damping)
    enough = jnp.maximum(_TOLERANCE, stage.rough * best.quadratic.unexplained)
    outlook = control.outlook(damping, exhausted, proposal.gain, following.gain, enough)
    steps = state.steps + (accepted | ~tried)
    status = _first_that_holds(
        (Status.SOLVE_FAILED, entering & ~trial.solved),
        (Status.ZERO_PRIOR, ~jnp.isfinite(best.value)),
        (Status.STALLED, outlook.stalled & (stage.steps > 0)),
        (Status.CONVERGED, outlook.at_minimum & settled),
        (Status.OUT_OF_STEPS, steps >= stage.steps),
    )

    ended = status != Status.RUNNING
    staying = ended | outlook.at_minimum | outlook.overdamped
    return SearchState(
        status=jnp.where(last, status, int(Status.RUNNING)),
        stage=state.stage + ended,
        steps=jnp.where(ended, -1, steps),
        # The prior on x0 only steadies the search, so from stage to stage it follows along.
        best=best._replace(start_centre=jnp.where(ended & ~last, unknowns.x0, best.start_centre)),
        proposal=following._replace(unknowns=_either(staying, unknowns, _restrained(stage, unknowns, following))),
        moving=ended | ~staying,
        damping=control.restart(damping, staying, ended | outlook.overdamped),
        saddle=state.saddle | saddle,
        failing=~trial.behaviour.converged | state.failing & ~accepted,
    )


def run(
    problem: Problem, given: Given, plan: SearchPlan, unknowns: Unknowns, start: Start, noise: NoiseState
) -> SearchState:
    """Follow the plan from these unknowns."""
    # Under jit, finding the shapes of these two leaves their traces for the loop to use.
    solve = jax.jit(partial(respond, problem, given.evidence))
    examine = jax.jit(partial(_examine, problem, given))
    stage, goal = _stage_of(plan, 0, plan.goal.calibration.start_centre)
    response = jax.eval_shape(solve, goal, unknowns, start)
    shapes, _ = jax.eval_shape(examine, goal, unknowns, response, noise, stage.learn_noise)

    advance = partial(step, problem, given, plan, solve, examine)
    return lax.while_loop(lambda s: s.status == Status.RUNNING, advance, init(plan, unknowns, start, noise, shapes))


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


def _stage_of(plan: SearchPlan, index: Whole, start_centre: Array) -> tuple[Stage, Goal]:
    """An entry of the schedule, and the goal with its penalty."""
    stage: Stage = jax.tree.map(lambda column: column[index], plan.schedule)
    calibration, _, _, tracking = plan.goal
    assert tracking is not None
    tracking = tracking._replace(stiffness=stage.penalty * tracking.stiffness)
    return stage, plan.goal._replace(calibration=calibration._replace(start_centre=start_centre), tracking=tracking)


def _restrained(stage: Stage, now: Unknowns, proposal: ProposedStep) -> Unknowns:
    """The proposed unknowns; or, where the tilt is integrated out, a part of the way there with the tilt as it is."""
    partly = jax.tree.map(lambda old, new: old + _UNCHECKED_SHARE * (new - old), now, proposal.unknowns)
    return _either(stage.integrate_tilt, partly._replace(tilt=now.tilt), proposal.unknowns)


def _first_that_holds(*endings: tuple[Status, Flag]) -> jax.Array:
    status = jnp.array(int(Status.RUNNING))
    for name, holds in reversed(endings):
        status = jnp.where(holds, int(name), status)
    return status


def _either(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees. Unlike a `where` on each leaf, a branch needs no compiled kernels."""
    return lax.cond(condition, lambda: if_true, lambda: if_false)
