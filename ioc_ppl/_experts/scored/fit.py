"""The objective with Fisher's quadratic model of it, and the scoring search that follows that model.

A filter's score leaves out how the linearisations move, and the likelihood has a small step wherever a plan's
active set changes. So the likelihood guards only the long steps. Near the answer, the score alone sets a step's length,
and the search ends on the size of that step.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from ioc_ppl._control.cause import Cause
from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import finite_part
from ioc_ppl._model import parameters
from ioc_ppl._model.situation import Situation
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._runtime import compiled
from ioc_ppl._search.bounded import Bounds, multipliers_of_bounds, project, share_bounds
from ioc_ppl._search.local_fit import LocalFit, Status
from ioc_ppl._search.objective import Given, Goal, Quadratic, given_of, log_shared_prior, shared_prior_terms
from ioc_ppl._search.tangent import damp, take_step
from ioc_ppl._types import Array, Bool, Float

from .likelihood import TrialLikelihood
from .trials import Evaluation, Scored

_WIDEST = 100.0  # No variance's scale goes beyond this multiple of what it disturbs.

TOLERANCE, ROUGH = 2e-4, 0.3
"""On a step's gain in log density: a fiftieth of a standard error, and most of one."""

_MOST_STEPS, _PATIENCE = 100, 25  # After so many, the longest step allowed shrinks, which ends any cycle.
_NEAR = 1.0  # in log density; a gain below it is too small for the likelihood to judge
_MOST_SHRINKAGE = 30.0  # of a variance in one step, unless the data can't tell it from zero
_LONGEST, _AFTER_FAILURE, _DECAY = 3.0, 0.3, 0.8  # factors on the step
_WELL_JUDGED = 0.25  # The length stays while the slope after a step is within this share of the slope before.
_PROGRESS = 0.5  # A step that leaves less than this share of the gain is taken, though the likelihood fell a little.
_DAMPING_GROWTH = 10.0


@compiled
def _prior_terms(problem: Problem, given: Given, goal: Goal, unknowns: Unknowns) -> tuple[Array, Array, Array]:
    value = log_shared_prior(problem, given.evidence, goal, jnp.concatenate([unknowns.shares, unknowns.free]))
    return value, *shared_prior_terms(problem, given, goal, unknowns)


@dataclass(frozen=True, eq=False)
class ScoredFit(LocalFit):
    """The open levels follow the free parameters in its unknowns.

    Attributes:
        scored: each trial's derivatives, in the coordinates of a `Quadratic`.
        pressed: what `on_floor` gives, which only a search can tell.
    """

    likelihood: TrialLikelihood
    goal: Goal
    position: Unknowns
    situation: Situation
    evaluation: Evaluation
    scored: Scored
    pressed: Bool[Array, " q"]
    status: Status = Status.OUT_OF_STEPS

    @property
    def study(self) -> Study:
        return self.likelihood.study

    @property
    def unknowns(self) -> Unknowns:
        return self.position

    @property
    def on_floor(self) -> Bool[Array, " q"]:
        return self.pressed

    @property
    def levels(self) -> Float[np.ndarray, " levels"]:
        return np.asarray(self.situation.levels)

    @property
    def variant(self) -> int:
        return int(self.situation.variant)

    @property
    def failures(self) -> int:
        """The steps at which no plan was found."""
        return int(self.evaluation.failures.sum())

    @property
    def solved(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.scored.information).all())

    @property
    def active_share(self) -> float:
        recordings = self.study.recordings
        steps = recordings.horizons[recordings.owner].sum()
        return float(self.evaluation.active.sum() / steps / len(self.study.problem.inputs))

    @property
    def unsolvable(self) -> Bool[np.ndarray, " T"]:
        """Those with no plan at any step of any trial."""
        recordings = self.study.recordings
        return recordings.by_task(recordings.horizons[recordings.owner] - self.evaluation.failures) == 0

    def why_failing(self) -> Cause | None:
        if not self.failures:
            return None
        study = self.study
        trials = self.likelihood.trials
        index = int(np.argmax(self.evaluation.failures > 0))
        trial, found = trials.folding.tasks((trials.at(self.situation), self.evaluation))(index)
        setup = self.likelihood.model.quiet_setup(
            trial.task, self.variant, trial.guess, self.levels[: self.likelihood.layout.own]
        )
        k = int(found.failed.argmax())
        place = study.places()[study.recordings.owner[index]]
        return self.likelihood.model.why_failed(study.problem, setup, k, found.means[k, : len(trial.task.x0)], place)

    @cached_property
    def _prior(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The log prior of the shared unknowns, its curvature and its gradient."""
        size = len(self.theta) + len(self.free)
        precisions = (self.likelihood.have_priors / self.likelihood.sizes**2)[self.likelihood.open]
        value = np.zeros(())
        curvature = np.zeros((size, size))
        gradient = np.zeros(size)
        if self.free.size or self.study.beliefs.named:
            arguments = given_of(self.study), self.goal, self.unknowns._replace(free=self.free)
            value, curvature, gradient = map(np.asarray, _prior_terms(self.study.problem, *arguments))
        levels = self.levels[self.likelihood.open]
        value = value - precisions @ levels**2 / 2
        gradient = np.concatenate([gradient, -precisions * levels])
        return float(value), block_diag(curvature, np.diag(precisions)), gradient

    @cached_property
    def value(self) -> float:
        offset = self.study.evidence.start_offset(self.calibration, self.unknowns.x0)
        return float((offset**2).sum() / 2 - self.evaluation.log_likelihood.sum() - self._prior[0])

    @cached_property
    def quadratic(self) -> Quadratic:
        recordings = self.study.recordings
        descent, information = (finite_part(recordings.by_task(part)) for part in self.scored[:2])
        offset = self.study.evidence.start_offset(self.calibration, self.unknowns.x0)
        return Quadratic(
            information,
            descent - np.pad(offset, ((0, 0), (descent.shape[1] - offset.shape[1], 0))),
            prior_curvature=self._prior[1],
            prior_gradient=self._prior[2],
            effects=np.sqrt(information.sum(0).diagonal()[: len(self.theta)]),
            curvature_share=1.0,
            eliminated_gain=0.0,
        )

    @cached_property
    def resolution(self) -> Float[np.ndarray, " open"]:
        """The standard error of each open level, if all else were known."""
        first = len(self.theta) + len(self.free)
        model = self.likelihood
        information = self.quadratic.information.sum(0).diagonal()[first : first + model.open.sum()]
        return 1 / np.sqrt(information + (_WIDEST * model.sizes[model.open]) ** -2)

    @cached_property
    def given(self) -> Given:
        """Most variances have no prior, so their own size and resolution stand in for its spread."""
        model = self.likelihood
        given = given_of(self.study)
        of_variances = self.levels[model.open] + self.resolution
        spread = np.where(model.variances[model.open], of_variances, model.sizes[model.open])
        return given._replace(parameter_spread=np.concatenate([given.parameter_spread, spread]))

    def moved(self, *, unknowns: Unknowns) -> "ScoredFit":
        return score_at(self.likelihood, self.goal, unknowns, self.variant)

    def with_levels(self, levels: Float[Array, " open"]) -> "ScoredFit":
        """At the same weights, parameters and starts."""
        return self.moved(unknowns=self.unknowns._replace(free=np.concatenate([self.free, levels])))

    @cached_property
    def room_of_free(self) -> Float[np.ndarray, " free"]:
        """A variance that the data can tell from zero keeps a part."""
        model = self.likelihood
        levels = self.levels[model.open]
        floors = model.floors(self.levels)[model.open]
        kept = model.variances[model.open] & (levels > self.resolution)
        least = np.where(kept, np.maximum(floors, levels / _MOST_SHRINKAGE), floors)
        return np.append(np.full(len(self.free), np.inf), levels - least)

    def recalibrated(self, goal: Goal) -> "ScoredFit":
        """The same point, in the coordinates of another calibration."""
        old = self.calibration
        new = goal.calibration
        stretch = np.ones(self.scored.score.shape[1])
        growth = new.weight_scale / old.weight_scale
        stretch[: len(self.theta)] = np.abs(self.unknowns.shares * growth).sum() / growth
        if self.study.start_count:
            stretch[-self.study.start_count :] = new.start_spread / old.start_spread
        scored = self.scored.along(np.diag(stretch))
        return replace(self, goal=goal, position=self.unknowns._replace(shares=new.shares(self.theta)), scored=scored)


def score_at(model: TrialLikelihood, goal: Goal, unknowns: Unknowns, variant: int) -> ScoredFit:
    """Evaluate all trials, with their derivatives."""
    study = model.study
    calibration = goal.calibration
    free, estimated = np.split(unknowns.free, [len(study.parameter_prior.centre)])
    tasks = study.plain_tasks(calibration.theta(unknowns.shares), free, unknowns.x0)
    levels = model.levels(estimated)
    scales = np.ones((len(tasks.x0), model.layout.own + 1))
    situation = Situation(tasks, levels, variant, NoiseState(model.layout.cov(levels), 0.0), scales)
    evaluation, scored = model.expand_trials(situation)
    if evaluation.own is not None:
        model = replace(model, trials=model.trials._replace(own=evaluation.own))
    slopes = parameters.values_and_slopes(study.problem, free)[1]
    chain = block_diag(
        # The weights' scale has no effect, so it doesn't matter how the strength changes.
        np.diag(1 / calibration.weight_scale / calibration.strength(unknowns.shares)),
        *([np.vstack([slopes[name].reshape(-1, len(free)) for name in sorted(slopes)])] if slopes else []),
        np.eye(len(model.columns))[:, model.open[model.columns]],
        *[np.diag(calibration.start_spread)] * bool(study.start_count),
    )
    shared = np.ones((len(tasks.x0), chain.shape[1] - study.start_count))
    starts = np.hstack([shared, study.unknown_start[:, : study.start_count]])
    chain = chain * starts[study.recordings.owner][:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        scored = scored.along(chain)
    return ScoredFit(model, goal, unknowns, situation, evaluation, scored, np.zeros(len(unknowns.shares), bool))


class _Step(NamedTuple):
    unknowns: Unknowns
    change: Float[Array, "T K"]
    gain: float
    on_floor: Bool[Array, " q"]


@compiled
def _multipliers(problem: Problem, gram: Array, room: Array) -> Array:
    return multipliers_of_bounds(gram, room)


def _propose(frozen: bool, fit: ScoredFit, length: float = 1.0, damping: float = 0.0) -> _Step:
    """The scoring step within the bounds of the weights and the variances."""
    model = fit.tangent
    unknowns = fit.unknowns
    opened = fit.likelihood.open
    model = model._replace(descent=length * model.descent)
    q = len(unknowns.shares)
    first = len(unknowns.shares) + len(fit.free)
    levels = fit.levels[opened]
    varies = fit.likelihood.variances[opened]
    least = levels - fit.room_of_free[len(fit.free) :]
    shares = share_bounds(fit.given, fit.goal, unknowns.shares, model)
    offsets = np.maximum((levels - least)[varies], 0.0)
    normals = np.pad(model.basis[first:][varies].T, ((0, len(model.descent) - model.size), (0, 0)))
    bounds = Bounds(np.hstack([shares.normals, normals]), np.append(shares.offsets, offsets))
    solve = partial(_multipliers, fit.study.problem)
    damped = damp(model, damping, np.full(model.size, frozen))
    step, pushes = project(model, damped, bounds, 0.0, lambda *problem: np.asarray(solve(*problem)))
    change = model.by_task(step) @ model.lift.T
    moved = take_step(fit.given, fit.goal, unknowns, change, pushes[:q] > 0)
    if not frozen:
        held = np.zeros_like(varies)
        held[varies] = pushes[len(shares.offsets) :] > 0
        estimated = np.where(held, least, np.maximum(moved.free[len(fit.free) :], least))
        # Far from θ's optimum all trials pull one way, and that would seem to call for a vast spread.
        estimated = np.minimum(estimated, np.where(fit.likelihood.layout.of_weights[opened], 1 + 2 * levels, np.inf))
        moved = moved._replace(free=np.concatenate([moved.free[: len(fit.free)], estimated]))
    pressed = pushes[len(shares.offsets) - q : len(shares.offsets)] > 0
    return _Step(moved, change, float(model.gain(step)), fit.calibration.essential[pressed].sum(0) > 0)


def _slope(fit: ScoredFit, change: Float[Array, "T K"]) -> float:
    """How fast the log posterior rises along a step."""
    quadratic = fit.quadratic
    of_prior = quadratic.prior_gradient @ change[0, : len(quadratic.prior_gradient)]
    return float((quadratic.descent * change).sum() + of_prior)


def fisher_scoring(fit: ScoredFit, tolerance: float = TOLERANCE, *, frozen: bool = False) -> ScoredFit:
    """Score from `fit` on. If it is `frozen`, only the unknown starts move."""
    if not fit.solved:
        lost = np.isinf(fit.evaluation.log_likelihood).any()
        return replace(fit, status=Status.SOLVE_FAILED if lost else Status.ZERO_PRIOR)
    propose = partial(_propose, frozen)
    full = propose(fit)
    length = 1.0
    damping = 0.0
    longest = _LONGEST
    for count in range(_MOST_STEPS):
        step = full if (length, damping) == (1, 0) else propose(fit, length, damping)
        if min(step.gain, full.gain) < tolerance:
            status = Status.CONVERGED if full.gain < max(_NEAR, tolerance) else Status.STALLED
            return replace(fit, status=status, pressed=full.on_floor)
        trial = fit.moved(unknowns=step.unknowns)
        following = propose(trial) if trial.solved and trial.failures <= fit.failures else None
        longest *= _DECAY if count >= _PATIENCE and full.gain < _NEAR else 1.0
        if following is None or not _acceptable(trial.value - fit.value, full.gain, following.gain):
            length = _AFTER_FAILURE * length
            damping = max(_DAMPING_GROWTH * damping, 1.0)
            continue
        left = _slope(trial, step.change) / _slope(fit, step.change)
        if full.gain > _NEAR and length < 1:
            length = min(length / _AFTER_FAILURE, 1.0)
        if (
            abs(left) > _WELL_JUDGED
            and min(full.gain, following.gain) > 0
            and following.gain > _WELL_JUDGED**2 * full.gain
        ):
            length /= np.clip(1 - left, 1 / 2, 1 / _AFTER_FAILURE)
        fit = trial
        full = following
        length = min(length, longest if following.gain < _NEAR else 1.0)
        damping = damping / _DAMPING_GROWTH * (damping > 1)
    return replace(fit, status=Status.OUT_OF_STEPS, pressed=full.on_floor)


def _acceptable(rise: float, gain: float, next_gain: float) -> bool:
    """Whether to take a step by which the objective rose this much."""
    too_small_to_judge = gain < _NEAR and rise < _NEAR
    nearer = next_gain < _PROGRESS * gain and rise < _NEAR + min(gain, _NEAR)
    return rise < 0 or too_small_to_judge or nearer
