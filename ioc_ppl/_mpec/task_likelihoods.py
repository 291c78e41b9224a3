"""Each task's likelihood with its derivatives, for either expert, when the tasks don't share their weights."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from .._control.problem import Problem
from .._control.solver import Start
from .._control.stages import Point, Task
from .._demonstrator.closed_loop import Played, batches, joined
from .._demonstrator.innovations import Judged, judge_all, score_all
from .._demonstrator.open_loop import OpenLoop
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._model.least_squares import LeastSquares
from .._model.likelihood import TAIL_DOF, block_weights, curvature_share, log_likelihood, louder
from .._model.reacting import Reacting, TrialData
from .._model.study import Study
from .._runtime import compiled
from .._types import Array, Bool, Float, Int


class Situation(NamedTuple):
    """All that the recordings' density depends on."""

    tasks: Task
    factor: Float[np.ndarray, " T"]  # on the sds of each task's noise
    noise: NoiseState | None  # for the expert who follows one plan
    near: Start | None  # where its solves begin
    levels: Float[np.ndarray, " levels"]  # for the expert who reacts
    lookahead: int


class Derived(NamedTuple):
    """The K unknowns are θ, the parameters' entries, the levels, the log of the noise's factor, and perhaps x0."""

    log_likelihood: Float[np.ndarray, " T"]  # −∞ where a solve failed
    score: Float[np.ndarray, "T K"]
    information: Float[np.ndarray, "T K K"]
    signals: Float[np.ndarray, "T R signals"] | None = None
    near: Start | None = None


@compiled
def _respond(
    problem: Problem, tasks: Task, start: Start, *, vary_x0: bool
) -> tuple[Array, Bool[Array, " T"], Array, Start, Array]:
    behaviour, derivatives = OpenLoop().respond(problem, tasks, start, vary_x0)
    return behaviour.signals, behaviour.converged, behaviour.cost, behaviour.start, derivatives.jacobian


@dataclass(frozen=True)
class Planning:
    """The paper's expert."""

    study: Study

    def _solve(self, at: Situation) -> tuple[np.ndarray, np.ndarray, np.ndarray, Start, np.ndarray]:
        assert at.near is not None
        problem, vary_x0 = self.study.problem, self.study.start_count > 0

        def solve(tasks: Task, near: Start) -> Any:
            parts = [_respond(problem, *batch, vary_x0=vary_x0) for batch, _ in batches((tasks, near))]
            return joined(parts, len(tasks.x0))

        return self.study.folding.map(solve, at.tasks, at.near)

    def derive(self, at: Situation) -> Derived:
        assert at.noise is not None
        each, folding = self.study.noise.each, self.study.folding
        by_task = self.study.evidence._replace(observations=each).by_task
        signals, solved, _, near, jacobian = self._solve(at)
        solved = solved & folding.gather(np.isfinite(jacobian).all((1, 2, 3)) & np.isfinite(signals).all((1, 2)), "all")
        signals, jacobian = (np.where(folding.like(solved, part), part, 0.0) for part in (signals, jacobian))
        whitener, factor = factorize_noise(each, at.noise), folding.repeat(at.factor)[each.owner]
        plain = OpenLoop().residuals(each, whitener, signals)
        whitened = louder(each, plain, factor)
        weights, sizes = block_weights(each, whitened.residuals), each.block_sizes
        squares = LeastSquares(OpenLoop(), each, whitener, weights / factor[:, None] ** 2)
        products = np.asarray(folding.gather(squares.products(squares.with_residuals(jacobian, plain.residuals))))

        # The noise's factor is orthogonal to the others, and goes before x0.
        last = jacobian.shape[-1]
        order = np.insert(np.arange(last), last - self.study.start_count, last)
        score, information = products[:, -1].copy(), products * curvature_share(each, whitened.residuals)
        score[:, -1] -= by_task(sizes.sum(1))
        information[:, -1], information[:, :, -1] = 0.0, 0.0
        fisher = 2 * sizes * (TAIL_DOF / (TAIL_DOF + sizes + 2) if each.heavy_tails else 1.0)
        information[:, -1, -1] = by_task(fisher.sum(1))
        values = np.where(solved, by_task(log_likelihood(each, whitened)), -np.inf)
        return Derived(values, score[:, order], information[:, order][:, :, order], signals, near)

    def log_likelihood(self, at: Situation) -> Float[np.ndarray, " T"]:
        return self.derive(at).log_likelihood

    def courses(self, at: Situation) -> Played:
        signals, solved, cost, near, _ = self._solve(at)
        return Played(Point(*near.point), signals, cost, solved[:, None])


@dataclass(frozen=True)
class Reactions:
    """An expert who reacts.

    Attributes:
        failures: the steps of each trial at which even the pilot found no plan.
        columns: the levels whose derivatives are needed.
    """

    model: Reacting
    failures: Int[np.ndarray, " D"]
    columns: Int[np.ndarray, " chosen"]

    @property
    def study(self) -> Study:
        return self.model.study

    def _trials(self, at: Situation) -> TrialData:
        return self.model.trials._replace(loudness=at.factor[self.model.trials.owner] ** 2)

    def _by_task(self, judged: Judged) -> Float[np.ndarray, " T"]:
        lost = judged.failures > self.failures
        return self.study.recordings.by_task(np.where(lost, -np.inf, judged.log_likelihood))

    def derive(self, at: Situation) -> Derived:
        study, observer = self.study, self.model.looking(at.lookahead).observer
        judged, scored = self._trials(at).map(
            partial(score_all, study.problem, levels=at.levels, columns=self.columns, vary_x0=study.start_count > 0),
            observer,
            at.tasks,
        )
        with np.errstate(invalid="ignore", over="ignore"):
            score, information = (study.recordings.by_task(part) for part in scored)
        levels = np.column_stack([np.eye(len(at.levels)), 2 * at.levels * self.model.variances])[self.columns]
        chain = block_diag(np.eye(score.shape[1] - len(levels) - study.start_count), levels, np.eye(study.start_count))
        solved = np.isfinite(information).all((1, 2)) & np.isfinite(score).all(1)
        score, information = np.where(solved[:, None], score, 0.0), np.where(solved[:, None, None], information, 0.0)
        return Derived(np.where(solved, self._by_task(judged), -np.inf), score @ chain, chain.T @ information @ chain)

    def judged(self, at: Situation) -> Judged:
        observer = self.model.looking(at.lookahead).observer
        return self._trials(at).map(partial(judge_all, self.study.problem, levels=at.levels), observer, at.tasks)

    def log_likelihood(self, at: Situation) -> Float[np.ndarray, " T"]:
        return self._by_task(self.judged(at))

    def courses(self, at: Situation) -> Played:
        return self.model.courses(at.tasks, at.lookahead)


AnyExpert: TypeAlias = Planning | Reactions
