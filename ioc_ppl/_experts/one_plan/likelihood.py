"""The likelihood of the paper's expert, exactly optimal, where each task has weights of its own."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task
from ioc_ppl._data.arrays import finite_part, in_batches
from ioc_ppl._data.folding import Folding
from ioc_ppl._data.observations import Observations
from ioc_ppl._findings.shifts import with_shifts
from ioc_ppl._model.levels import LevelLayout
from ioc_ppl._model.noise import NoisePrior, estimate_noise
from ioc_ppl._model.situation import Played, Situation
from ioc_ppl._model.study import Study
from ioc_ppl._model.whitening import (
    TAIL_DOF,
    NoiseState,
    block_weights,
    curvature_share,
    factorize_noise,
    log_likelihood,
    rescaled_noise,
    whitened_residuals,
)
from ioc_ppl._report import Finding
from ioc_ppl._runtime import compiled
from ioc_ppl._types import Array, Float

from ..likelihood import Likelihood, TaskExpansion, TaskSets
from .auto.curvature import PROBES, curved_misfit
from .auto.scatter import scatter_of
from .misfit import residual_misfit
from .plans import differentiate
from .residual_tests import ResidualTests
from .tilt import LeastSquares

if TYPE_CHECKING:
    from ioc_ppl._model.network import ExpertSites


class NearbyPlans(NamedTuple):
    """The `warm` of its situations."""

    signals: Float[Array, "T R signals"]
    start: Start


@compiled
def _respond(problem: Problem, tasks: Task, start: Start, *, vary_x0: bool) -> tuple[Played, Start, Array]:
    behaviour, derivatives = differentiate(problem, Folding(), tasks, start, vary_x0)
    return behaviour.played(Folding()), behaviour.start, derivatives.jacobian


@dataclass(frozen=True)
class PlanLikelihood(Likelihood):
    """With `scaled`, each task's noise may have a scale of its own. Once it is `settled`, the noise is final."""

    study: Study
    scaled: bool
    settled: bool = False
    layout = LevelLayout()
    open = np.zeros(0, bool)

    @property
    def observations(self) -> Observations:
        model = self.study.noise
        return model.each if self.scaled and not model.automatic else model.for_chains

    def _solve(self, at: Situation) -> tuple[Played, Start, Float[Array, "T R signals K"]]:
        respond = partial(_respond, self.study.problem, vary_x0=self.study.start_count > 0)
        stacked = at.tasks, cast(NearbyPlans, at.warm).start
        return self.study.folding.map(lambda *own: in_batches(lambda part, _: respond(*part), own), *stacked)

    def expand(self, at: Situation) -> TaskExpansion:
        each = self.study.noise.each
        folding = self.study.folding
        by_task = self.study.evidence._replace(observations=each).by_task
        played, start, jacobian = self._solve(at)
        finite = np.isfinite(jacobian).all((1, 2, 3)) & np.isfinite(played.signals).all((1, 2))
        solved = folding.gather(played.solved[:, 0] & finite, "all")
        signals, jacobian = (np.where(folding.like(solved, part), part, 0.0) for part in (played.signals, jacobian))
        whitener = factorize_noise(each, at.noise)
        factor = folding.repeat(at.noise_scales[:, -1])[each.owner]
        plain = whitened_residuals(each, whitener, signals)
        whitened = rescaled_noise(each, plain, factor)
        weights = block_weights(each, whitened.residuals)
        sizes = each.block_sizes
        squares = LeastSquares(each, whitener, weights / factor[:, None] ** 2)
        products = np.asarray(folding.gather(squares.products(squares.with_residuals(jacobian, plain.residuals))))

        # The noise's scale is orthogonal to the others, and goes before x0.
        last = jacobian.shape[-1]
        order = np.insert(np.arange(last), last - self.study.start_count, last)
        score = products[:, -1].copy()
        information = products * curvature_share(each, whitened.residuals)
        score[:, -1] -= by_task(sizes.sum(1))
        information[:, -1] = information[:, :, -1] = 0.0
        fisher = 2 * sizes * (TAIL_DOF / (TAIL_DOF + sizes + 2) if each.heavy_tails else 1.0)
        information[:, -1, -1] = by_task(fisher.sum(1))
        values = np.where(solved, by_task(log_likelihood(each, whitened)), -np.inf)
        return TaskExpansion(values, score[:, order], information[:, order][:, :, order], NearbyPlans(signals, start))

    def courses(self, at: Situation) -> Played:
        return self._solve(at)[0]

    def residuals(self, at: Situation) -> Float[Array, "D R C"]:
        """Each over the scale of its task's noise."""
        each = self.study.noise.recorded
        scale = self.study.folding.repeat(at.noise_scales[:, -1])[each.owner, None, None]
        return each.errors(cast(NearbyPlans, at.warm).signals)[..., 0] / scale

    def misfit(self, at: Situation) -> list[Finding]:
        signals = cast(NearbyPlans, at.warm).signals
        model = copy(self.study.noise)
        # The tests take one noise level, so each task's residuals are brought to that.
        shift = self.residuals(at) - model.recorded.errors(signals)[..., 0]
        model.recorded = replace(model.recorded, values=model.recorded.values + shift)
        tests = ResidualTests(model, signals, at.noise)
        return with_shifts(list(residual_misfit(self.study, tests, lambda: at.noise)), self.study)

    def _slopes(self, at: Situation, sets: TaskSets) -> Float[np.ndarray, "T R signals q+f+starts"]:
        played, _, slopes = self._solve(at)
        folding = self.study.folding
        slopes = np.where(folding.like(played.solved[:, 0], slopes), finite_part(slopes), 0.0)
        return slopes @ folding.repeat(sets.chain)[:, None]

    def noise_on(self, at: Situation, sets: TaskSets) -> NoiseState:
        return at.noise if at.noise.spread is None else at.noise.on(self._slopes(at, sets)[..., : len(sets.units)])

    def refitted_noise(self, at: Situation, spare: float) -> NoiseState:
        model = self.study.noise
        if self.settled:
            return at.noise
        return estimate_noise(model.rule, model.each, self.residuals(at)[..., None] / np.sqrt(spare), at.noise)

    def settled_at(self, at: Situation, sets: TaskSets) -> tuple[Likelihood, NoiseState] | None:
        """Under "auto" the first mode is that of least squares, whose residuals then show the noise."""
        model = self.study.noise
        if self.settled or not model.automatic:
            return None
        slopes = self._slopes(at, sets) * np.append(sets.units, np.ones(self.study.start_count))
        signals = cast(NearbyPlans, at.warm).signals
        of_tasks = sets.members, at.noise_scales[:, -1]
        noise = scatter_of(model, signals, slopes, np.diag(sets.units), *of_tasks).noise
        if noise.trials_differ:
            others = [other for size in PROBES for other in sets.probes(size)]
            probed = [self._slopes(*other)[..., : len(sets.units)] * sets.units for other in others]
            model = model.setting_aside(
                curved_misfit(model, signals, noise, slopes, np.concatenate(probed, 3), *of_tasks)
            )
            noise = scatter_of(model, signals, slopes, np.diag(sets.units), *of_tasks).noise
        return PlanLikelihood(self.study.with_noise(model), self.scaled, settled=True), noise

    def noise_prior(self, noise: NoiseState) -> NoisePrior | None:
        return self.study.noise.prior(noise, self.study.priors.noise)

    def sites(self, modes: list[Situation]) -> "ExpertSites":
        from .gibbs.sites import ExactPlans  # It loads NumPyro, which the other fits do without.

        return ExactPlans(cast(NearbyPlans, modes[0].warm).start)
