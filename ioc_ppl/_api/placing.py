"""Recordings under a population's result: their members, fitted with that population as the prior."""

from collections.abc import Iterator

import jax
import numpy as np

from .._data.design import Places
from .._data.population import Population, text_of
from .._demonstrator.levels import recording_levels
from .._demonstrator.whitening import NoiseState
from .._model.reacting import Reacting
from .._model.study import Study
from .._model.traits import LevelMap
from .._mpec.fit import SHARED
from .._mpec.members import Crowd, Prior, conditional, fit_members
from .._mpec.population_start import calibration_at, expert_of
from .._mpec.reacting import Guess, held_at
from .._mpec.restarts import revisit
from .._mpec.task_likelihoods import Situation
from .._mpec.uncertainty import AnyFit
from .._results.draws import Draws, hierarchy_of, settings_of
from .._results.estimate import Estimate
from .._results.hierarchy import Hierarchy
from .._results.joint_draws import noise_rows, population_draws
from .._types import Float, Int

_DRAWS = 200


def who_are(population: Population | None, hierarchy: Hierarchy) -> tuple[Places, Int[np.ndarray, " M"]]:
    """The members' places, and their positions among the fitted ones or −1. Plain data are one new, typical member."""
    design = hierarchy.design
    if population is None:
        return design.places({}, 1), np.array([-1])
    positions = {text: position for position, text in enumerate(design.members)}
    known = np.array([positions.get(text_of(label), -1) for label in population.datasets])
    fitted: Places = jax.tree.map(lambda part: part[known], hierarchy.places)
    if (known >= 0).all():
        return fitted, known
    return jax.tree.map(
        lambda *options: np.where(known[:, None] >= 0, *options), fitted, design.places_of(population)
    ), known


class Placed:
    """Some draws of a result, and the mode of some members under all of those together.

    Args:
        member: each task's.
        known: as for `Hierarchy.member_priors`.
    """

    def __init__(
        self,
        study: Study,
        result: Estimate | Draws,
        member: Int[np.ndarray, " T"],
        places: Places,
        known: Int[np.ndarray, " M"],
        count: int = _DRAWS,
    ) -> None:
        problem, expert, rows = study.problem, settings_of(result).demonstrator, noise_rows(result, study)
        self._hierarchy, drawn = population_draws(result, problem, count, np.random.default_rng(0))
        self._drawn = drawn = drawn._replace(cov=drawn.cov[:, rows][:, :, rows])
        self._means, self._covs = self._hierarchy.member_priors(places, known)
        theta, free = np.median(drawn.theta, axis=0), np.median(self._hierarchy.latents.free, axis=0)
        pilot: AnyFit
        if expert is None:
            pilot = revisit(study, theta, free, SHARED)
            self._levels, near = np.zeros((count, 0)), pilot.response.behaviour.start
            noise, lookahead = NoiseState(drawn.cov.mean(0), drawn.correlation.mean()), 0
        else:
            self._levels, near = np.hstack([drawn.deviations**2, recording_levels(drawn.cov)]), None
            noise, lookahead = None, int(np.bincount(drawn.lookahead).argmax())
            pilot = held_at(
                Reacting(study, expert).looking(lookahead), Guess(theta, free, np.median(self._levels, axis=0))
            )
        levels = np.median(self._levels, axis=0)
        level_map = LevelMap.none()._replace(
            base=levels, units=np.zeros((0, len(levels))), lookaheads=np.array([lookahead])
        )
        calibration = calibration_at(pilot)
        if study.start_count:  # Its prior must be the same for every result.
            calibration = calibration._replace(state_size=study.state_sizes)
        likelihood = expert_of(pilot, self._hierarchy.design.varying)
        self.crowd = Crowd(likelihood, calibration, self._hierarchy.traits, level_map, member, len(known))

        mean = self._means.mean(0)
        cov = (self._covs + (self._means - mean)[..., None] * (self._means - mean)[..., None, :]).mean(0)
        latents = jax.tree.map(lambda leaf: leaf[0], self._hierarchy.latents)
        latents = latents._replace(traits=mean, free=free, levels=np.zeros(0), candidate=0)
        first = self.crowd.stand(latents, np.zeros((len(member), study.start_count)), noise, near)
        self.standing = fit_members(self.crowd, first, Prior(mean, np.linalg.inv(cov)))[0]
        self._bends = self.crowd.bends(self.standing, np.linalg.inv(self._covs.mean(0)))

    @classmethod
    def members(cls, study: Study, result: Estimate | Draws, count: int = _DRAWS) -> "Placed":
        """The study's own members. Each is taken as new, so that its recordings don't count twice."""
        hierarchy = hierarchy_of(result)
        assert hierarchy is not None
        places, known = who_are(study.population, hierarchy)
        return cls(study, result, study.members, places, np.full(len(known), -1), count)

    def situations(self) -> Iterator[tuple[Situation, Float[np.ndarray, " M"]]]:
        """For each draw, traits and starts from about their posterior, and each member's log of prior over proposal."""
        rng, standing, drawn = np.random.default_rng(1), self.standing, self._drawn
        for index, (mean, cov, free) in enumerate(
            zip(self._means, self._covs, self._hierarchy.latents.free, strict=True)
        ):
            prior = Prior(mean, np.linalg.inv(cov))
            gaussian = conditional(self.crowd, standing, prior, free - standing.latents.free)
            white, own = rng.standard_normal(mean.shape), rng.standard_normal(standing.starts.shape)
            point, starts = gaussian.changes(white, own)
            traits, log_jacobian = self._bends.traits(point)
            latents, starts = (
                standing.latents._replace(traits=standing.latents.traits + traits, free=free),
                standing.starts + starts,
            )
            ratio = (
                (white**2).sum(1) / 2
                - gaussian.members.log_det
                - prior.energy(latents.traits)
                - np.linalg.slogdet(cov)[1] / 2
            )
            ratio += log_jacobian + self.crowd.by_member((own**2 - starts**2).sum(1) / 2 - gaussian.starts.log_det)
            noise = standing.noise and NoiseState(drawn.cov[index], drawn.correlation[index])
            at = self.crowd.situation(latents, starts, noise, standing.measured.near)
            yield at._replace(levels=self._levels[index], lookahead=int(drawn.lookahead[index])), np.asarray(ratio)
