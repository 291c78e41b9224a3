"""The objective for an expert who states a likelihood, at one value of the unknowns, with Fisher's quadratic model."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from ioc_ppl._control.problem import Problem
from ioc_ppl._model import parameters
from ioc_ppl._model.situation import Situation
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._runtime import compiled
from ioc_ppl._search.local_fit import LocalFit, Status
from ioc_ppl._search.objective import Given, Goal, Quadratic, given_of, log_shared_prior, shared_prior_terms
from ioc_ppl._types import Array, Bool, Float

from .likelihood import TrialLikelihood
from .trials import Evaluation, Scored

_WIDEST = 100.0  # No variance's scale goes beyond this multiple of what it disturbs.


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
        return float(
            self.evaluation.active.sum() / recordings.horizons[recordings.owner].sum() / len(self.study.problem.inputs)
        )

    @cached_property
    def _prior(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The log prior of the shared unknowns, its curvature and its gradient."""
        size = len(self.theta) + len(self.free)
        precisions = (~self.likelihood.variances / self.likelihood.sizes**2)[self.likelihood.open]
        value, curvature, gradient = np.zeros(()), np.zeros((size, size)), np.zeros(size)
        if self.free.size or self.study.beliefs.named:
            arguments = given_of(self.study), self.goal, self.unknowns._replace(free=self.free)
            value, curvature, gradient = map(np.asarray, _prior_terms(self.study.problem, *arguments))
        levels = self.levels[self.likelihood.open]
        value = value - precisions @ levels**2 / 2
        return (
            float(value),
            block_diag(curvature, np.diag(precisions)),
            np.concatenate([gradient, -precisions * levels]),
        )

    @cached_property
    def value(self) -> float:
        offset = self.study.evidence.start_offset(self.goal.calibration, self.unknowns.x0)
        return float((offset**2).sum() / 2 - self.evaluation.log_likelihood.sum() - self._prior[0])

    @cached_property
    def quadratic(self) -> Quadratic:
        recordings, q = self.study.recordings, len(self.theta)
        descent, information = (np.nan_to_num(recordings.by_task(part), posinf=0.0, neginf=0.0) for part in self.scored)
        offset = self.study.evidence.start_offset(self.goal.calibration, self.unknowns.x0)
        return Quadratic(
            information,
            descent - np.pad(offset, ((0, 0), (descent.shape[1] - offset.shape[1], 0))),
            prior_curvature=self._prior[1],
            prior_gradient=self._prior[2],
            effects=np.sqrt(information.sum(0).diagonal()[:q]),
            curvature_share=1.0,
            eliminated_gain=0.0,
        )

    @cached_property
    def resolution(self) -> Float[np.ndarray, " open"]:
        """The standard error of each open level, if all else were known."""
        first, model = len(self.theta) + len(self.free), self.likelihood
        information = self.quadratic.information.sum(0).diagonal()[first : first + model.open.sum()]
        return 1 / np.sqrt(information + (_WIDEST * model.sizes[model.open]) ** -2)

    @cached_property
    def given(self) -> Given:
        """A variance has no prior, so its own size and resolution stand in for that prior's spread."""
        model, given = self.likelihood, given_of(self.study)
        spread = np.where(
            model.variances[model.open], self.levels[model.open] + self.resolution, model.sizes[model.open]
        )
        return given._replace(parameter_spread=np.concatenate([given.parameter_spread, spread]))

    def moved(self, *, unknowns: Unknowns) -> "ScoredFit":
        return score_at(self.likelihood, self.goal, unknowns, self.variant)

    def reaches(self, value: float, kept: Float[Array, " q"]) -> bool:
        """Far from its optimum, a quadratic model of variances promises much more than they can gain."""
        from .scoring import ROUGH, fisher_scoring

        return fisher_scoring(self, ROUGH, kept=kept).value < value

    def recalibrated(self, goal: Goal) -> "ScoredFit":
        """The same point, in the coordinates of another calibration."""
        old, new = self.goal.calibration, goal.calibration
        stretch, q = np.ones(self.scored.score.shape[1]), len(self.theta)
        stretch[:q] = (
            old.weight_scale
            / new.weight_scale
            * np.abs(self.unknowns.shares * new.weight_scale / old.weight_scale).sum()
        )
        if self.study.start_count:
            stretch[-self.study.start_count :] = new.start_spread / old.start_spread
        scored = Scored(self.scored.score * stretch, self.scored.information * stretch * stretch[:, None])
        return replace(self, goal=goal, position=self.unknowns._replace(shares=new.shares(self.theta)), scored=scored)


def score_at(model: TrialLikelihood, goal: Goal, unknowns: Unknowns, variant: int) -> ScoredFit:
    """Evaluate all trials, with their derivatives."""
    study, calibration = model.study, goal.calibration
    free, estimated = np.split(unknowns.free, [len(study.parameter_prior.centre)])
    tasks = study.plain_tasks(calibration.theta(unknowns.shares), free, unknowns.x0)
    levels = model.levels(estimated)
    situation = Situation(tasks, levels, variant, NoiseState(model.layout.cov(levels), 0.0), np.ones(len(tasks.x0)))
    evaluation, (score, information) = model.expand_trials(situation)
    slopes = parameters.values_and_slopes(study.problem, free)[1]
    chain = block_diag(
        # The weights' scale has no effect, so it doesn't matter how the strength changes.
        np.diag(1 / calibration.weight_scale / calibration.strength(unknowns.shares)),
        *([np.vstack([slopes[name].reshape(-1, len(free)) for name in sorted(slopes)])] if slopes else []),
        np.eye(len(model.columns))[:, model.open[model.columns]],
        *[np.diag(calibration.start_spread)] * bool(study.start_count),
    )
    starts = np.pad(
        study.unknown_start[:, : study.start_count],
        ((0, 0), (chain.shape[1] - study.start_count, 0)),
        constant_values=True,
    )
    chain = chain * starts[study.recordings.owner][:, None]
    with np.errstate(invalid="ignore", over="ignore"):
        scored = Scored((score[:, None] @ chain)[:, 0], chain.mT @ information @ chain)
    return ScoredFit(model, goal, unknowns, situation, evaluation, scored, np.zeros(len(unknowns.shares), bool))
