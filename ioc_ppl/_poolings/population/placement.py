"""Recordings under a population's result: their members, fitted with that population as the prior."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import entries_at
from ioc_ppl._data.demonstrations import in_order, size_of, some_repeats
from ioc_ppl._data.population import Population, members_of, text_of
from ioc_ppl._data.recordings import Data
from ioc_ppl._model.levels import LevelLayout, LevelMap
from ioc_ppl._model.options import Priors
from ioc_ppl._model.situation import Draw, Played, Situation
from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import normalized
from ioc_ppl._report import Finding
from ioc_ppl._results.result import Result
from ioc_ppl._types import Array, Bool, Float, Int

from ..interface import Placement, held_on_fitted_minima
from .design import Places
from .hierarchy import Hierarchy
from .members import MemberLikelihoods, TraitPrior, conditional, fit_members
from .search import calibration_at


def who_are(population: Data, hierarchy: Hierarchy) -> tuple[Places, Int[np.ndarray, " M"]]:
    """The members' places, and their positions among the fitted ones or −1. Plain data are one new, typical member."""
    design = hierarchy.design
    if not isinstance(population, Population):
        return design.places({}, 1), np.array([-1])
    positions = {text: position for position, text in enumerate(design.members)}
    known = np.array([positions.get(text_of(label), -1) for label in population.datasets])
    fitted: Places = jax.tree.map(lambda part: part[known], hierarchy.places)
    if (known >= 0).all():
        return fitted, known
    places = jax.tree.map(partial(np.where, known[:, None] >= 0), fitted, design.places_of(population))
    return places, known


def typical_draws(
    problem: Problem, result: Result, count: int, rng: np.random.Generator
) -> tuple[Hierarchy, LevelLayout, Draw]:
    """Some of a result's draws; what their levels are; and their values for the typical member at the mean noise."""
    hierarchy = Hierarchy.of(result)
    total = len(hierarchy.latents.traits)
    chosen = rng.choice(total, count, replace=count > total)
    hierarchy = hierarchy._replace(latents=entries_at(hierarchy.latents, chosen))
    _, _, traits, level_map, latents, _ = hierarchy
    noise = result.noise_at(chosen)
    levels = np.asarray(level_map.levels(latents.levels))
    layout = LevelLayout(result.settings.expert.quantities(problem), noise.cov.shape[-1] * bool(levels.size))
    noise = noise._replace(cov=layout.cov(levels)) if layout.channels else noise
    values = np.asarray(traits.typical_values(latents))
    theta = np.asarray(normalized(traits.theta(values)))
    free = np.asarray(traits.free(values))
    variants = np.asarray(level_map.variants)[latents.candidate]
    return hierarchy, layout, Draw(theta, free, levels[:, : layout.own], noise, variants)


def _each_alone(study: Study) -> Study:
    """With a task for each demonstration."""
    tasks = (in_order(study.problem, task) for task in study.tasks.values())
    singles = [some_repeats(task, repeat) for task in tasks for repeat in range(size_of(task)[0])]
    return Study(study.problem, singles, study.noise.options, Priors())


class Placed(Placement):
    """The mode of some members under all of a result's draws together.

    A member that the result knows is taken as new, so that its recordings don't count twice. Placed `singly`, it keeps
    its own weights, and each demonstration of a new member stands alone.
    """

    def __init__(self, study: Study, result: Result, count: int, *, singly: bool) -> None:
        rows = result.noise_rows(study)
        self._hierarchy, _, drawn = typical_draws(study.problem, result, count, np.random.default_rng(0))
        self._drawn = drawn = drawn.for_channels(rows)
        member = members_of(study.origin, study.recordings.labels)
        places, known = who_are(study.origin, self._hierarchy)
        if singly:
            places, known = entries_at((places, known), member[study.recordings.owner])
            study = _each_alone(study)
            member = np.arange(len(known))
        self._means, self._covs = self._hierarchy.member_priors(places, known if singly else np.full(len(known), -1))

        centre = drawn.middle()._replace(free=np.median(self._hierarchy.latents.free, axis=0))
        self.pilot = pilot = held_on_fitted_minima(study, result, centre)
        levels = pilot.situation.levels
        level_map = LevelMap(levels, np.zeros((0, len(levels))), variants=centre.variant[None])
        calibration = calibration_at(pilot.fit)
        if study.start_count:  # Its prior must be the same for every result.
            calibration = calibration._replace(state_size=study.state_sizes)
        expert = pilot.likelihood(scaled=bool(self._hierarchy.traits.scaled.any()), lenient=not singly)
        self._members = MemberLikelihoods(expert, calibration, self._hierarchy.traits, level_map, member, len(known))

        mean = self._means.mean(0)
        cov = (self._covs + (self._means - mean)[..., None] * (self._means - mean)[..., None, :]).mean(0)
        latents = entries_at(self._hierarchy.latents, 0)
        latents = latents._replace(traits=mean, free=centre.free, levels=np.zeros(0), candidate=0)
        starts: Array = np.zeros((len(member), study.start_count))
        members = self._members
        warm = pilot.situation.warm
        # The slopes along which trials differ are those at the members' mode, so that is found twice.
        for _ in range(1 if centre.noise.spread is None else 2):
            at = members.situation(latents, starts, centre.noise, warm)
            noise = expert.noise_on(at, members.task_sets(latents, starts, at))
            first = members.measure(latents, starts, noise, warm)
            self._point = fit_members(members, first, TraitPrior(mean, np.linalg.inv(cov)))[0]
            latents, starts, _, (*_, warm) = self._point
        self.situation = members.at(self._point)

    @property
    def failing(self) -> Bool[np.ndarray, " D"]:
        return (self.pilot.failing | ~self._point.measured.solved)[self._members.study.recordings.owner]

    @property
    def courses(self) -> Played:
        return self._members.expert.courses(self.situation)

    @property
    def residuals(self) -> Float[Array, "D R C"]:
        return self._members.expert.residuals(self.situation)

    def misfit(self) -> list[Finding]:
        """The tests of the residuals around each member's own fit."""
        return self._members.expert.misfit(self.situation)

    def redrawn(self) -> Iterator[Played]:
        return (self._members.expert.courses(at) for at, _ in self._situations())

    def log_densities(self) -> Iterator[Float[np.ndarray, " D"]]:
        """By importance sampling."""
        return (self._members.expert.log_likelihood(at) + ratio for at, ratio in self._situations())

    def _situations(self) -> Iterator[tuple[Situation, Float[np.ndarray, " M"]]]:
        """For each draw, traits and starts from about their posterior, and each member's log of prior over proposal."""
        rng = np.random.default_rng(1)
        members = self._members
        point = self._point
        bends = members.bends(point, np.linalg.inv(self._covs.mean(0)))
        for mean, cov, free, drawn in zip(
            self._means, self._covs, self._hierarchy.latents.free, self._drawn.each(), strict=True
        ):
            prior = TraitPrior(mean, np.linalg.inv(cov))
            gaussian = conditional(members, point, prior, free - point.latents.free)
            white = rng.standard_normal(mean.shape)
            own = rng.standard_normal(point.starts.shape)
            bent, shifts = gaussian.changes(white, own)
            traits, log_jacobian = bends.traits(bent)
            latents = point.latents._replace(traits=point.latents.traits + traits, free=free)
            starts = point.starts + shifts
            ratio = (white**2).sum(1) / 2 - gaussian.members.log_det + log_jacobian
            ratio -= prior.energy(latents.traits) + np.linalg.slogdet(cov)[1] / 2
            ratio += members.by_member((own**2 - starts**2).sum(1) / 2 - gaussian.starts.log_det)
            at = members.situation(latents, starts, drawn.noise._replace(along=point.noise.along), point.measured.warm)
            levels = members.expert.layout.joined(drawn.own, drawn.noise.cov)
            yield at._replace(levels=levels, variant=int(drawn.variant)), np.asarray(ratio)
