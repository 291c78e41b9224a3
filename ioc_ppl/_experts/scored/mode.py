"""The mode of an expert who states a likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Self

import numpy as np

from ioc_ppl._errors import quoted
from ioc_ppl._findings.convergence import in_tasks, stopped_short
from ioc_ppl._findings.disagreement import NOTABLE_NARROWING, find_disagreement, too_narrow, with_disagreement
from ioc_ppl._findings.identifiability import identifiability
from ioc_ppl._model.levels import LevelMap
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.situation import Draw, Played, Situation
from ioc_ppl._model.study import Unknowns
from ioc_ppl._report import Finding
from ioc_ppl._search.support import Uncertainty, supported
from ioc_ppl._search.uncertainty import ENOUGH_FOR_JACKKNIFE
from ioc_ppl._types import Array, Bool, Float

from ..mode import PLAUSIBLE, PooledMode, TrialDensities
from .confusion import confusions, in_question, level_names, loosely_known
from .fit import ScoredFit, fisher_scoring, score_at
from .level_profile import level_profile
from .likelihood import TrialLikelihood
from .uncertainty import FISHER, LevelSpread, Spread, level_spread, modelled_root, spread_of

if TYPE_CHECKING:
    from ioc_ppl._mcmc.sampler import Sampler

_LEVEL_SD = 10.0  # of the prior on an sd, as a multiple of the fitted one
_BOUNDED = 1.7  # A profile that stays below this height leaves the 90% interval without an end.


@dataclass(frozen=True, eq=False)
class ScoredMode(PooledMode):
    """Where Fisher's scoring ended."""

    fit: ScoredFit

    @property
    def situation(self) -> Situation:
        return self.fit.situation

    @property
    def finished(self) -> bool:
        return self.fit.converged and not self.fit.failures

    @property
    def failing(self) -> Bool[np.ndarray, " T"]:
        found = self.fit.evaluation
        return self.study.recordings.by_task(found.failures + ~np.isfinite(found.log_likelihood)) > 0

    @cached_property
    def courses(self) -> Played:
        return self.fit.likelihood.courses(self.situation)

    @property
    def residuals(self) -> Float[Array, "D R C"]:
        return self.fit.evaluation.standardized

    @cached_property
    def _spread(self) -> Spread:
        return spread_of(self.fit)

    @cached_property
    def level_spread(self) -> LevelSpread:
        return level_spread(self.fit)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return supported(self.fit, self._spread.gaussian)

    def searched_from(self, unknowns: Unknowns) -> "ScoredMode | None":
        other = fisher_scoring(self.fit.moved(unknowns=unknowns))
        lower = other.value < self.fit.value and other.failures <= self.fit.failures
        return ScoredMode(other) if lower and other.converged >= self.fit.converged else None

    def rivals(self, best: Self) -> bool:
        """Trials that disagree more than the model allows rule out fewer variants."""
        deficit = self.fit.value - best.fit.value
        each = self.fit.evaluation.log_likelihood - best.fit.evaluation.log_likelihood
        # If the model is right, the deficit's variance is twice its mean.
        scatter = len(each) * each.var(ddof=1) / 2 if len(each) >= ENOUGH_FOR_JACKKNIFE else 0.0
        return self.fit.failures <= best.fit.failures and bool(deficit < PLAUSIBLE or deficit**2 < PLAUSIBLE * scatter)

    def faults(self, reported: bool) -> Iterator[Finding]:
        yield from self.lost_plans(doubtful=False)
        weights = self.study.weights
        if not self.solved:
            message = (
                f"The recordings had no density at any weights that were tried, so {quoted(weights)} mean nothing."
            )
            advice = "Check that the dynamics stay finite along the recordings, and that any priors allow the weights."
            yield Finding("convergence", weights, message, advice)
        elif not self.fit.converged:
            yield stopped_short(self.study)

    def lost_plans(self, doubtful: bool) -> Iterator[Finding]:
        if cause := self.fit.why_failing():
            study = self.study
            steps = study.recordings.horizons[study.recordings.owner].sum()
            where = in_tasks(study, study.recordings.by_task(self.fit.evaluation.failures) > 0)
            message = (
                f"No plan was found at {self.fit.failures:,} of the {steps:,} steps{where}, "
                f"so those say nothing about {quoted(study.weights)}. {cause.message}"
            )
            yield Finding("convergence", study.weights, message, cause.advice)

    def identifiability(self, fix: dict[str, float] | None) -> list[Finding]:
        size = len(self.fit.theta) + len(self.fit.free)
        return (
            identifiability(self.fit, self.uncertainty._replace(root=self.uncertainty.root[:size]), fix)
            + self.confusions()
        )

    def confusions(self) -> list[Finding]:
        if not in_question(self.fit).any():
            return []
        place, height, _ = self.level_profiles.T
        places = np.flatnonzero(self.fit.likelihood.open)
        unbounded = np.isin(places, place) & ~np.isin(places, place[height > _BOUNDED])
        return list(confusions(self.fit, modelled_root(self.fit), unbounded))

    @cached_property
    def level_profiles(self) -> Float[np.ndarray, "nodes 3"]:
        fit = self.fit
        found = [super().level_profiles]
        if not (fit.solved and in_question(fit).any()):
            return found[0]
        root = modelled_root(fit)
        # The doubt about a level is what its profile shows, so only the jackknife widens that.
        gaussian = self._spread.gaussian
        roots = root if gaussian.method == FISHER else gaussian.root, root
        wide, narrow = (np.linalg.norm(each[len(fit.theta) + len(fit.free) :], axis=1) for each in roots)
        for index in np.flatnonzero(loosely_known(fit, root)):
            nodes = level_profile(fit, int(index), max(wide[index] / narrow[index], 1.0))
            found.append(np.insert(nodes, 0, np.flatnonzero(fit.likelihood.open)[index], axis=1))
        return np.vstack(found)

    def moved_from(self, best: Self) -> list[str]:
        opened = self.fit.likelihood.open
        errors = np.linalg.norm(best._spread.gaussian.root, axis=1)[len(self.fit.theta) + len(self.fit.free) :]
        moved = in_question(self.fit) & (np.abs(self.fit.levels - best.fit.levels)[opened] > errors / 4)
        return list(compress(level_names(self.fit), moved))

    def misfit(self, reported: bool) -> list[Finding]:
        """A posterior's intervals aren't widened by the jackknife, as an estimate's are."""
        fit = self.fit
        found = fit.likelihood.misfit_of(self.residuals)
        apart = find_disagreement(fit, lambda: np.asarray(fit.scored.score @ fit.tangent.lift), inflated=False)
        if not (reported or apart) and self._spread.excess > NOTABLE_NARROWING:
            found.append(too_narrow(self.study.weights, self._spread.excess))
        return with_disagreement(self.study, apart, found)

    def likelihood(self, scaled: bool = False, lenient: bool = True) -> TrialLikelihood:
        own = self.fit.likelihood
        columns = np.union1d(own.columns, np.flatnonzero(scaled & own.disturbing))
        return replace(own, columns=columns, tolerated=lenient * self.fit.evaluation.failures)

    def level_map(self, modes: Sequence[Self]) -> tuple[LevelMap, Float[np.ndarray, " open"]]:
        """One cost takes the members' differences for noise, so only the absolute floors hold."""
        own = self.fit.likelihood
        found = self.prior_above(own.floors(0 * self.fit.levels), modes)
        return found, np.where(found.squared, 1.0, (self.fit.levels / own.sizes)[own.open])

    def prior_above(self, floors: Float[np.ndarray, " levels"], modes: Sequence[Self]) -> LevelMap:
        """The prior of the levels. That of an sd is half-Gaussian, and nearly flat wherever the data allow it."""
        own = self.fit.likelihood
        squared = own.variances[own.open]
        sizes = np.where(squared, self.fit.levels[own.open] + self.level_spread.errors, own.sizes[own.open])
        widest = np.where(own.have_priors, np.sqrt(own.sizes), np.inf)[own.open]
        return LevelMap(
            base=own.known + np.where(own.variances & own.open, floors, 0.0),
            units=sizes[:, None] * np.eye(len(own.open))[own.open],
            squared=squared,
            prior_sd=np.where(squared, np.minimum(_LEVEL_SD, widest / np.sqrt(sizes)), 1.0),
            variants=np.array([mode.fit.variant for mode in modes]),
        )

    def sampler(self, modes: Sequence[Self], settings: Settings) -> "Sampler":
        from .sampler import ScoredSampler  # It loads NumPyro, which the other fits do without.

        return ScoredSampler(modes, settings)

    def from_guesses(self, variables: Float[np.ndarray, "T R n+m"]) -> "ScoredMode":
        fit = self.fit
        trials = fit.likelihood.trials._replace(guess=variables[self.study.recordings.piece])
        first = score_at(replace(fit.likelihood, trials=trials), fit.goal, fit.unknowns, fit.variant)
        return ScoredMode(fisher_scoring(first, frozen=True))

    def courses_at(self, values: Draw, x0: Float[np.ndarray, "T n"]) -> Played:
        return self.fit.likelihood.courses(self._at(values, x0))

    def trial_densities(self, values: Draw) -> TrialDensities:
        own = self.fit.likelihood
        at = self._at(values, self.fit.unknowns.x0)
        if starts := self.study.start_count:
            found, (score, information, _) = own.expand_trials(at)
            slopes = score[:, -starts:], information[:, -starts:, -starts:]
        else:
            found = own.evaluate(at)
            slopes = np.zeros((len(own.tolerated), 0)), np.zeros((len(own.tolerated), 0, 0))
        return TrialDensities(np.where(found.failures > 0, -np.inf, found.log_likelihood), *slopes)

    def _at(self, values: Draw, x0: Float[Array, "T n"]) -> Situation:
        levels = self.fit.likelihood.layout.joined(values.own, values.noise.cov)
        tasks = self.study.plain_tasks(values.theta, values.free, x0)
        return self.situation._replace(tasks=tasks, levels=levels, variant=values.variant)
