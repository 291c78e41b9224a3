"""The likelihood of an expert who reacts, at one value of the unknowns, with Fisher's quadratic model of it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from .._control.problem import Problem
from .._demonstrator.closed_loop import Played
from .._demonstrator.innovations import Judged, Scored, score_all
from .._model import parameters
from .._model.reacting import PAIR_SPREAD, Reacting
from .._model.study import Study, Unknowns
from .._runtime import compiled
from .._types import Array, Bool, Float
from .objective import Given, Goal, given_of, log_shared_prior
from .quadratic import Quadratic, shared_prior_terms
from .search import Status
from .tangent import Tangent, tangent_model

_WIDEST = 100.0  # No variance's scale goes beyond this multiple of what it disturbs.


@compiled
def _prior_terms(problem: Problem, given: Given, goal: Goal, unknowns: Unknowns) -> tuple[Array, Array, Array]:
    value = log_shared_prior(problem, given.evidence, goal, jnp.concatenate([unknowns.shares, unknowns.free]))
    return value, *shared_prior_terms(problem, given, goal, unknowns)


@dataclass(frozen=True, eq=False)
class ScoredFit:
    """It offers what a `Fit` does to the steps and the intervals. The open levels follow the free parameters.

    Attributes:
        scored: each trial's derivatives, in the coordinates of a `Quadratic`.
        on_floor: the weights of the essential sets that the data press against their floor.
    """

    model: Reacting
    goal: Goal
    unknowns: Unknowns
    judged: Judged
    scored: Scored
    on_floor: Bool[Array, " q"]
    status: Status = Status.OUT_OF_STEPS

    @property
    def study(self) -> Study:
        return self.model.study

    @property
    def theta(self) -> Float[Array, " q"]:
        return self.goal.calibration.theta(self.unknowns.shares)

    @property
    def free(self) -> Float[Array, " f"]:
        return self.unknowns.free[: len(self.study.parameter_prior.centre)]

    @cached_property
    def levels(self) -> Float[np.ndarray, " levels"]:
        return self.model.levels(np.asarray(self.unknowns.free[len(self.free) :]))

    @cached_property
    def course(self) -> Played:
        """What the expert does in each task without any noise."""
        tasks = self.study.plain_tasks(self.theta, self.unknowns._replace(free=self.free))
        return self.model.courses(tasks, self.model.lookahead)

    @property
    def failures(self) -> int:
        """The steps at which no plan was found."""
        return int(self.judged.failures.sum())

    @property
    def solved(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.scored.information).all())

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def active_share(self) -> float:
        """The active limits, for each input."""
        recordings = self.study.recordings
        return float(
            self.judged.active.sum() / recordings.horizons[recordings.owner].sum() / len(self.study.problem.inputs)
        )

    @cached_property
    def _prior(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The log prior of the shared unknowns, its curvature and its gradient."""
        size, pairs = len(self.theta) + len(self.free), ~self.model.variances[self.model.open] / PAIR_SPREAD**2
        value, curvature, gradient = np.zeros(()), np.zeros((size, size)), np.zeros(size)
        if self.free.size or self.study.beliefs.named:
            arguments = given_of(self.study), self.goal, self.unknowns._replace(free=self.free)
            value, curvature, gradient = map(np.asarray, _prior_terms(self.study.problem, *arguments))
        levels = self.levels[self.model.open]
        value = value - pairs @ levels**2 / 2
        return float(value), block_diag(curvature, np.diag(pairs)), np.concatenate([gradient, -pairs * levels])

    @cached_property
    def value(self) -> float:
        """The negative log posterior."""
        offset = self.study.evidence.start_offset(self.goal.calibration, self.unknowns.x0)
        return float((offset**2).sum() / 2 - self.judged.log_likelihood.sum() - self._prior[0])

    @cached_property
    def quadratic(self) -> Quadratic:
        recordings, q = self.study.recordings, len(self.theta)
        descent, information = (np.nan_to_num(recordings.by_task(part), posinf=0.0, neginf=0.0) for part in self.scored)
        offset = self.study.evidence.start_offset(self.goal.calibration, self.unknowns.x0)
        return Quadratic(
            information,
            descent - np.pad(offset, ((0, 0), (descent.shape[1] - offset.shape[1], 0))),
            *self._prior[1:],
            tilt_steps=np.zeros((*self.unknowns.tilt.shape, descent.shape[1] + 1)),
            tilt_gain=0.0,
            effects=np.sqrt(information.sum(0).diagonal()[:q]),
            unexplained=(self.judged.standardized**2).sum() / 2,
            curvature_share=1.0,
            weights=np.ones(self.judged.failed.shape),
            input_gradient=None,
            input_curvature=None,
        )

    @cached_property
    def resolution(self) -> Float[np.ndarray, " open"]:
        """The standard error of each open level, if all else were known."""
        first, model = len(self.theta) + len(self.free), self.model
        information = self.quadratic.information.sum(0).diagonal()[first : first + model.open.sum()]
        return 1 / np.sqrt(information + (_WIDEST * model.sizes[model.open]) ** -2)

    @cached_property
    def given(self) -> Given:
        """A variance has no prior, so its own size and resolution stand in for that prior's spread."""
        model, given = self.model, given_of(self.study)
        spread = np.where(model.variances[model.open], self.levels[model.open] + self.resolution, PAIR_SPREAD)
        return given._replace(parameter_spread=np.concatenate([given.parameter_spread, spread]))

    @cached_property
    def tangent(self) -> Tangent:
        return tangent_model(self.given, self.quadratic, self.unknowns.shares)

    def moved(self, *, unknowns: Unknowns) -> "ScoredFit":
        return score_at(self.model, self.goal, unknowns)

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
        return replace(self, goal=goal, unknowns=self.unknowns._replace(shares=new.shares(self.theta)), scored=scored)


def score_at(model: Reacting, goal: Goal, unknowns: Unknowns) -> ScoredFit:
    """Filter all trials."""
    study, calibration = model.study, goal.calibration
    free, estimated = np.split(unknowns.free, [len(study.parameter_prior.centre)])
    tasks = study.plain_tasks(calibration.theta(unknowns.shares), unknowns._replace(free=free))
    judged, (score, information) = model.trials.map(
        partial(
            score_all,
            study.problem,
            levels=model.levels(estimated),
            columns=model.differentiated,
            vary_x0=study.start_count > 0,
        ),
        model.observer,
        tasks,
    )
    slopes = parameters.values_and_slopes(study.problem, free)[1]
    chain = block_diag(
        # The weights' scale has no effect, so it doesn't matter how the strength changes.
        np.diag(1 / calibration.weight_scale / calibration.strength(unknowns.shares)),
        *([np.vstack([slopes[name].reshape(-1, len(free)) for name in sorted(slopes)])] if slopes else []),
        np.eye(len(model.differentiated))[:, model.open[model.differentiated]],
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
    return ScoredFit(model, goal, unknowns, judged, scored, np.zeros(len(unknowns.shares), bool))
