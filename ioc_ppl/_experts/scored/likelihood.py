"""An expert who states a likelihood, on one study: which levels are known, and the trials as its model takes them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from scipy.linalg import block_diag

from ioc_ppl._data.arrays import finite_part, in_batches, repeated
from ioc_ppl._errors import quoted
from ioc_ppl._findings.innovations import InnovationTests, largest, listed
from ioc_ppl._findings.shifts import with_shifts
from ioc_ppl._model.levels import LevelLayout
from ioc_ppl._model.situation import Played, Situation
from ioc_ppl._model.study import Study
from ioc_ppl._report import Finding
from ioc_ppl._runtime import core_count
from ioc_ppl._types import Array, Bool, Float, Int

from ..likelihood import Likelihood, TaskExpansion
from .trials import Batch, Evaluation, Scored, Trial, TrialData, TrialModel, evaluate_batch, expand_batch, play_all

if TYPE_CHECKING:
    from ioc_ppl._model.network import ExpertSites

    from .expert import ScoredExpert

Outcome = TypeVar("Outcome")


@dataclass(frozen=True, eq=False)
class TrialLikelihood(Likelihood):
    """Vectors run over the levels.

    Attributes:
        expert: with its defaults settled for this study.
        known: the levels that were given, and zero for the others.
        sizes: for a level that has a prior, its sd. For another, a variance as large as what it disturbs.
        first: a start for every level, known or not.
        relaxed: those that a search estimates at first, even if they are known.
        columns: the indices of those whose derivatives are needed.
        tolerated: the steps of each trial at which even the pilot found no plan.
    """

    study: Study
    expert: "ScoredExpert"
    layout: LevelLayout
    model: TrialModel
    trials: TrialData
    known: Float[np.ndarray, " levels"]
    open: Bool[np.ndarray, " levels"]
    sizes: Float[np.ndarray, " levels"]
    first: Float[np.ndarray, " levels"]
    relaxed: Bool[np.ndarray, " levels"]
    columns: Int[np.ndarray, " chosen"]
    tolerated: Int[Array, " D"]

    @cached_property
    def variances(self) -> Bool[np.ndarray, " levels"]:
        return self.layout.variances

    @cached_property
    def have_priors(self) -> Bool[np.ndarray, " levels"]:
        """The spread of a weight that has no effect would otherwise have no bound."""
        return ~self.variances | self.layout.of_weights

    @property
    def disturbing(self) -> Bool[np.ndarray, " levels"]:
        return self.variances & (self.open | (self.known > 0))

    def levels(self, estimated: Float[np.ndarray, " open"]) -> Float[np.ndarray, " levels"]:
        """All levels, from the open ones."""
        levels = self.known.copy()
        levels[self.open] = estimated
        return levels

    def floors(self, levels: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " levels"]:
        """The least value of each level. A channel with no noise at all would have infinite weight."""
        floors = np.where(self.variances, 0.0, -np.inf)
        floors[self.layout.recording] = self.study.noise.rule.floor(levels[self.layout.recording])
        return floors

    def _over_trials(self, function: Callable[[Batch], Outcome], at: Situation) -> Outcome:
        def batch(trials: Trial, wanted: Array) -> Outcome:
            return function(Batch(self.trials.sensing, at.levels, np.array(at.variant), trials, wanted))

        return self.trials.folding.map(partial(in_batches, batch, threads=core_count()), self.trials.at(at))

    def evaluate(self, at: Situation) -> Evaluation:
        """Of each trial."""
        return self._restored(self._over_trials(partial(evaluate_batch, self.study.problem, self.model), at))

    def expand_trials(self, at: Situation) -> tuple[Evaluation, Scored]:
        """The same, with derivatives in the `columns`."""
        vary_x0 = self.study.start_count > 0
        expand = partial(expand_batch, self.study.problem, self.model, vary_x0=vary_x0)
        found, scored = self._over_trials(lambda batch: expand(batch, self.columns), at)
        return self._restored(found), scored

    def _restored(self, found: Evaluation) -> Evaluation:
        """With what own weights explained. That is linearised, so all trials of a task would miss alike by its mean."""
        if found.explained is None:
            return found
        recordings = self.study.recordings
        explained = finite_part(found.explained) * recordings.seen
        common = (recordings.pooled(explained) / np.maximum(recordings.repeats, 1))[recordings.piece]
        return found._replace(standardized=found.standardized + explained - common * recordings.seen, explained=None)

    def _by_task(self, found: Evaluation) -> Float[np.ndarray, " T"]:
        return self.study.recordings.by_task(np.where(found.failures > self.tolerated, -np.inf, found.log_likelihood))

    def expand(self, at: Situation) -> TaskExpansion:
        starts = self.study.start_count
        found, scored = self.expand_trials(at)
        with np.errstate(invalid="ignore", over="ignore"):
            score, information = map(self.study.recordings.by_task, scored[:2])
        by_scales = 2 * at.levels[:, None] * (self.trials.scale_of[:, None] == np.arange(self.layout.own + 1))
        levels = np.hstack([np.eye(len(at.levels)), by_scales])[self.columns]
        chain = block_diag(np.eye(score.shape[1] - len(levels) - starts), levels, np.eye(starts))
        solved = np.isfinite(information).all((1, 2)) & np.isfinite(score).all(1)
        score = np.where(solved[:, None], score, 0.0) @ chain
        information = chain.T @ np.where(solved[:, None, None], information, 0.0) @ chain
        return TaskExpansion(np.where(solved, self._by_task(found), -np.inf), score, information)

    def log_likelihood(self, at: Situation) -> Float[np.ndarray, " T"]:
        return self._by_task(self.evaluate(at))

    @property
    def task_guesses(self) -> Float[Array, "T R n+m"]:
        """The guess of each task's first trial."""
        return self.trials.guess[self.study.recordings.first_recorded]

    def courses(self, at: Situation) -> Played:
        variants, levels = repeated((at.variant, at.levels[: self.layout.own]), len(at.noise_scales))
        setups = self.model.quiet_setup(at.tasks, variants, self.task_guesses, levels)
        return self.study.folding.map(partial(play_all, self.study.problem, self.model), setups)

    def residuals(self, at: Situation) -> Float[Array, "D R C"]:
        return self.evaluate(at).standardized

    def misfit(self, at: Situation) -> list[Finding]:
        return self.misfit_of(self.residuals(at))

    def misfit_of(self, standardized: Float[Array, "D R C"]) -> list[Finding]:
        """What the tests of these innovations find, in words."""
        tests = InnovationTests(self.study.recordings, standardized)
        weights = self.study.weights
        faults = [
            f"those of {listed(effects, form)} {fault}"
            for effects, form, fault in [
                (tests.mean, "by {:.3g} standard errors RMS", "miss the same way in all trials"),
                (tests.autocorrelation, "correlation up to {:.2f}", "are correlated in time"),
                (tests.size, "{:.3g} times", "are larger than the noise allows"),
            ]
            if effects
        ]
        if faults:
            message = (
                f"This {self.expert.name} doesn't explain the data, so the intervals of {quoted(weights)} can't be "
                f"trusted. Of its innovations, {', and '.join(faults)}."
            )
            advice = (
                f"Look at plot.residuals. {self.expert.misfit_advice}A feature may be missing, or the expert may "
                "follow one plan. score compares such models on data that were left out."
            )
            if tests.gross:
                message += f" They have outliers too. {largest(self.study, standardized, tests.heavy_tails)}"
                advice = f"If that is a bad value, set it to NaN and fit again. {advice}"
            return with_shifts([Finding("misfit", weights, message, advice)], self.study)
        if not tests.heavy_tails:
            return []
        message = (
            f"The innovations of {listed(tests.heavy_tails, 'kurtosis {:.3g}')} have heavy tails, but "
            f"{self.expert.name}'s noise is Gaussian, so outliers may pull on {quoted(weights)}. "
            + largest(self.study, standardized, tests.heavy_tails)
        )
        return [Finding("misfit", weights, message, f"Set bad values to NaN.{self.expert.outlier_advice}")]

    def sites(self, modes: list[Situation]) -> "ExpertSites":
        from .sites import TrialSites  # It loads NumPyro, which the other fits do without.

        clear = self.study.is_affine and all(self.expand_trials(mode)[0].clear.all() for mode in modes)
        return TrialSites(self.model.for_study(self.study, clear), self.trials, self.tolerated)
