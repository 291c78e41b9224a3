"""The mode of the paper's expert."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from ioc_ppl._data.arrays import inner
from ioc_ppl._findings.convergence import unreliable
from ioc_ppl._findings.disagreement import with_disagreement
from ioc_ppl._findings.identifiability import identifiability
from ioc_ppl._findings.shifts import with_shifts
from ioc_ppl._model.noise import NoisePrior, estimate_noise
from ioc_ppl._model.settings import INFORMATIVE_SLACK, LOOSE_SLACK, Settings
from ioc_ppl._model.situation import Draw, Played, Situation
from ioc_ppl._model.study import Study, Unknowns, WarmStart
from ioc_ppl._model.whitening import (
    NoiseState,
    block_weights,
    factorize_noise,
    log_likelihood,
    whiten_motion,
    whitened_residuals,
)
from ioc_ppl._report import Finding
from ioc_ppl._search.region import Gaussian
from ioc_ppl._search.support import UNBOUNDED, Uncertainty, supported
from ioc_ppl._types import Array, Bool, Float

from ..likelihood import Likelihood
from ..mode import PooledMode, TrialDensities
from .faults import model_fault, other_optima, unfinished_search
from .likelihood import NearbyPlans, PlanLikelihood
from .misfit import excess_scatter, residual_misfit, tasks_apart
from .mpec.fit import SHARED, Fit
from .mpec.own_weights import of_typical_weights, straightened
from .mpec.refine import EXACT, below_floors, centred
from .mpec.restarts import total_least_squares
from .mpec.search import Stage
from .mpec.unsolved import start_at
from .uncertainty import JACKKNIFE, Curvature, by_jackknife, curvature_at, from_curvature, with_bias, with_tilt

if TYPE_CHECKING:
    from ioc_ppl._mcmc.sampler import Sampler


@dataclass(frozen=True, eq=False)
class PlanMode(PooledMode):
    """Where the MPEC search ended.

    Attributes:
        stated: the covariance, if the method has one of its own.
        noise_prior: for chains that this mode guides.
    """

    fit: Fit
    stated: Gaussian | None = None
    remarks: tuple[Finding, ...] = ()
    noise_prior: NoisePrior | None = None

    @cached_property
    def situation(self) -> Situation:
        fit = self.fit
        warm = NearbyPlans(fit.signals, fit.behaviour.start)
        return Situation(fit.tasks, np.zeros(0), 0, fit.point.noise, np.ones((len(fit.failing), 1)), warm)

    @cached_property
    def noise(self) -> NoiseState:
        """Under "auto", least squares took the errors as independent, so its residuals must show what they are."""
        fit = self.fit
        least_squares = self.study.noise.automatic and fit.solved and not fit.goal.slack
        return fit.scatter.noise if least_squares else fit.point.noise

    @property
    def finished(self) -> bool:
        return self.fit.converged

    @property
    def failing(self) -> Bool[np.ndarray, " T"]:
        return ~np.asarray(self.fit.behaviour.converged)

    @cached_property
    def courses(self) -> Played:
        """They keep their tilt."""
        return self.fit.behaviour.played(self.study.folding)

    @property
    def pure_noise(self) -> NoiseState:
        return self.study.noise.pure_error(self.fit.signals, self.fit.point.noise, self.study.fitted_count)

    @cached_property
    def curvature(self) -> Curvature:
        return curvature_at(self.fit)

    @cached_property
    def _gaussian(self) -> Gaussian:
        fit = self.fit
        if not fit.goal.slack:
            found = by_jackknife(fit, self.curvature)
            return (
                with_bias(found, fit, of_typical_weights(fit)) if self.study.noise.automatic and fit.solved else found
            )
        exact = self._untilted
        if self.study.noise.automatic and exact.solved:
            return with_tilt(exact._gaussian, fit, exact.curvature, self.curvature)
        return from_curvature(fit, self.curvature)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """It is checked without the tilt, which gives every feature something to act on."""
        exact = self._untilted if self._untilted.solved else self
        if self.stated is None and self.fit.goal.slack < LOOSE_SLACK:
            return supported(exact.fit, self._gaussian)
        exact = PlanMode(exact.fit.moved(Stage())) if exact is not self else self
        weak = supported(exact.fit, from_curvature(exact.fit, exact.curvature)).weak
        root, dof, method = self.stated or self._gaussian
        # A chain's draws are as wide as the prior where the data leave them open, but no other Gaussian is.
        return Uncertainty(root if self.fit.goal.slack else np.hstack([root, UNBOUNDED * weak]), dof, method, weak)

    def searched_from(self, unknowns: Unknowns) -> "PlanMode | None":
        other = below_floors(self.fit.moved(EXACT, unknowns=unknowns), EXACT)
        return PlanMode(centred(other)) if other.beats(self.fit) and other.converged >= self.fit.converged else None

    @cached_property
    def _untilted(self) -> "PlanMode":
        fit = self.fit
        if not fit.goal.slack:
            return self
        unknowns = fit.unknowns._replace(tilt=self.study.zero_tilt())
        return PlanMode(fit.moved(goal=fit.goal._replace(slack=0.0), unknowns=unknowns))

    def faults(self, reported: bool) -> Iterator[Finding]:
        return unfinished_search(self.fit)

    def lost_plans(self, doubtful: bool) -> Iterator[Finding]:
        if cause := model_fault(self.fit, doubtful=doubtful):
            yield unreliable(self.study, cause.message, cause.advice)

    def identifiability(self, fix: dict[str, float] | None) -> list[Finding]:
        return identifiability(self.fit, self.uncertainty, fix)

    def misfit(self, reported: bool) -> list[Finding]:
        fit = self.fit
        exact = self._untilted
        tight = bool(fit.goal.slack < LOOSE_SLACK)
        apart, explained = tasks_apart(_by_least_squares(exact.fit)) if tight and exact.solved else (None, False)
        jackknifed = self.uncertainty.method.startswith(JACKKNIFE)
        options = {"jackknifed": jackknifed, "tight": tight, "explained": explained}
        found = list(residual_misfit(self.study, fit.tests, lambda: self.noise, **options))
        if fit.goal.slack and exact.solved and apart is None and not self.study.noise.automatic:
            found += excess_scatter(exact.fit, exact.curvature, self.uncertainty)
        return [*with_disagreement(self.study, apart, with_shifts(found, self.study), explained), *other_optima(fit)]

    def likelihood(self, scaled: bool = False, lenient: bool = True) -> Likelihood:
        return PlanLikelihood(self.study, scaled)

    def sampler(self, modes: Sequence[Self], settings: Settings) -> "Sampler":
        from .gibbs.sampler import GibbsSampler  # It loads NumPyro, which the other fits do without.

        optimal = settings.tight and self.fit.goal.slack <= INFORMATIVE_SLACK  # A tilt would be scaled down too.
        return GibbsSampler.around(self, settings, straightened(self.fit) if optimal else None)

    def from_guesses(self, variables: Float[np.ndarray, "T R n+m"]) -> "PlanMode":
        fit = self.fit
        start = start_at(self.study, np.roll(variables, len(self.study.problem.inputs), axis=2), guessed=True)
        return PlanMode(fit.mpec.search(fit.goal, fit.unknowns, start, fit.point.noise, [EXACT], frozen=SHARED))

    def courses_at(self, values: Draw, x0: Float[np.ndarray, "T n"]) -> Played:
        return PlanMode(self._moved(values, x0)).courses

    def trial_densities(self, values: Draw) -> TrialDensities:
        study = self.study
        each = study.noise.each
        fit = self._moved(values, self.fit.unknowns.x0)
        noise = values.noise
        if noise.spread is not None:
            sizes = fit.calibration.weight_scale / np.abs(values.theta * fit.calibration.weight_scale).sum()
            sizes = np.append(sizes, np.ones(len(fit.free)))
            noise = noise.on(fit.derivatives.jacobian[..., : len(sizes)] * sizes)
        whitener = factorize_noise(each, noise)
        whitened = whitened_residuals(each, whitener, fit.signals)
        slopes = fit.derivatives.jacobian[..., len(fit.theta) + len(fit.free) :]
        motion = whiten_motion(each, whitener, slopes / fit.calibration.start_spread[: study.start_count])
        columns = np.concatenate([motion, whitened.residuals[..., None]], -1)
        weighted = block_weights(each, whitened.residuals)[..., None, None] * motion
        densities = study.recordings.trial_folding.gather(log_likelihood(each, whitened))
        products = study.recordings.trial_folding.gather(inner(weighted, columns))
        solved = fit.behaviour.converged[study.recordings.owner]
        return TrialDensities(np.where(solved, densities, -np.inf), products[..., -1], products[..., :-1])

    def _moved(self, values: Draw, x0: Float[Array, "T n"]) -> Fit:
        shares = self.fit.calibration.shares(values.theta)
        return self.fit.moved(unknowns=self.fit.unknowns._replace(shares=shares, free=values.free, x0=x0))


def _by_least_squares(fit: Fit) -> Fit:
    """The fit without the spread of its trials, which would hide that of its tasks."""
    model = fit.study.noise
    if not (model.automatic and fit.goal.with_priors and len(fit.failing) > 1):
        return fit
    return fit.moved(
        noise=estimate_noise(model.rule, model.grouped, model.grouped.errors(fit.signals), fit.point.noise)
    )


def least_squares_mode(study: Study, start: WarmStart | None = None) -> PlanMode:
    """`total_least_squares`, searched on from any better place that its profiles pass."""
    return PlanMode(total_least_squares(study, start)).lowest()
