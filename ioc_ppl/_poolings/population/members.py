"""The members' likelihoods in their traits, and the search for each member's mode under a Gaussian prior."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ioc_ppl._control.linalg import matvec
from ioc_ppl._data.arrays import TINY
from ioc_ppl._data.folding import Folding
from ioc_ppl._experts.likelihood import Likelihood, TaskSets
from ioc_ppl._model import parameters
from ioc_ppl._model.levels import LevelMap
from ioc_ppl._model.situation import Situation
from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import START_SPREAD, Calibration, task_weights
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._search.tangent import ROUNDING
from ioc_ppl._types import Array, Bool, Float, Int

from .bends import Bends, bends_at
from .nested import Eliminated, eliminate, eliminate_members, seen_by_members
from .traits import Latents, Traits

_TOLERANCE = 1e-4  # on a step's gain in log density
NEAR = 0.5
"""In log density. A likelihood may have steps of about this size, so it can't judge a smaller gain."""

_MOST_STEPS = 40
_LONGEST = 1.0  # of a step in a trait, or in sizes of a state
_AFTER_FAILURE, _AFTER_SUCCESS = 0.3, 2.0  # factors on a step's length
_PROGRESS = 0.5  # A short step must leave less than this share of the gain, or lower the objective.


class Measured(NamedTuple):
    """Each task at one value of the unknowns."""

    forms: Float[np.ndarray, "T s+d+p+1 s+d+p+1"]  # with the prior of its start
    solved: Bool[np.ndarray, " T"]
    pulls: Float[np.ndarray, "T q"]  # the score in the unsigned weights' logs
    effects: Float[np.ndarray, "T q"]  # the information on each of those alone
    warm: object  # the expert's


class SearchPoint(NamedTuple):
    """Where a search stands."""

    latents: Latents
    starts: Float[Array, "T s"]
    noise: NoiseState
    measured: Measured


@dataclass(frozen=True, eq=False)
class MemberLikelihoods:
    """A study whose tasks belong to `count` members."""

    expert: Likelihood
    calibration: Calibration
    traits: Traits
    level_map: LevelMap
    member: Int[np.ndarray, " T"]
    count: int

    @property
    def study(self) -> Study:
        return self.expert.study

    def by_member(self, values: Float[Array, "T ..."]) -> Float[np.ndarray, "M ..."]:
        total = np.zeros((self.count, *values.shape[1:]))
        np.add.at(total, self.member, values)
        return total

    def values(self, latents: Latents) -> Float[Array, "T values"]:
        return self.traits.values(latents.traits, latents.free)[self.member]

    def situation(self, latents: Latents, starts: Array, noise: NoiseState, warm: object) -> Situation:
        calibration = self.calibration
        values = self.values(latents)
        theta = task_weights(calibration, calibration.shares(self.traits.theta(values)))
        x0 = self.study.evidence.shifted_start(calibration, calibration.start_centre, starts)
        tasks = self.study.plain_tasks(theta, self.traits.free(values), x0)
        levels = self.level_map.levels(latents.levels)
        variant = self.level_map.variants[latents.candidate]
        if (layout := self.expert.layout).channels:
            noise = NoiseState(layout.cov(levels), 0.0)
        return Situation(tasks, np.asarray(levels), int(variant), noise, self.traits.noise_scales(values), warm)

    def at(self, point: SearchPoint) -> Situation:
        return self.situation(*point[:3], point.measured.warm)

    def measure(self, latents: Latents, starts: Array, noise: NoiseState, warm: object) -> SearchPoint:
        """Solve all tasks, from `warm`."""
        at = self.situation(latents, starts, noise, warm)
        found = self.expert.expand(at)
        q = len(self.traits.signed)
        s = starts.shape[1]
        chain = self._chain(latents, at.tasks.theta)
        solved = np.isfinite(found.log_likelihood)
        score = matvec(chain.mT, found.score) * solved[:, None]
        information = chain.mT @ found.information @ chain * solved[:, None, None]
        size = np.arange(score.shape[1])
        information[:, size, size] += ROUNDING * information[:, size, size] + (size < s)
        # A variance is a square, which has curvature where the data press it towards zero.
        levels = size[len(size) - len(latents.levels) :][self.level_map.squared]
        pressed = np.maximum(-score[:, levels].mean(0) / latents.levels[self.level_map.squared], 0.0)
        information[:, levels, levels] += pressed
        score[:, :s] -= starts
        corner = (starts**2).sum(1) - 2 * np.where(solved, found.log_likelihood, 0.0)
        forms = np.block([[information, -score[..., None]], [-score[:, None], corner[:, None, None]]])
        unsigned = at.tasks.theta * ~self.traits.signed * solved[:, None]
        effects = unsigned**2 * np.diagonal(found.information, axis1=1, axis2=2)[:, :q]
        measured = Measured(forms, solved, unsigned * found.score[:, :q], effects, found.warm)
        return SearchPoint(latents, starts, noise, measured)

    def _chain(self, latents: Latents, theta: Float[Array, "T q"]) -> Float[np.ndarray, "T K s+d+p"]:
        """The derivatives of an expert's unknowns in a task's start, its member's traits, and the shared unknowns."""
        traits = self.traits
        level_map = self.level_map
        values = self.values(latents)
        count, q = theta.shape
        f = len(latents.free)
        s = self.study.start_count
        d = len(traits.loading)
        unit = np.eye(s + d + f + len(latents.levels))
        of_values = traits.loading.T @ unit[s : s + d] + np.eye(f, len(traits.origin), q).T @ unit[s + d : s + d + f]
        of_levels = (level_map.units.T * np.where(level_map.squared, 2 * latents.levels, 1.0)) @ unit[s + d + f :]
        parts = [
            traits.slopes(values, theta)[..., None] * of_values[:q],
            parameters.slopes_by_row(self.study.problem, traits.free(values)) @ of_values[q : q + f],
            np.tile(np.vstack([of_levels, of_values[q + f :]]), (count, 1, 1)),
            (self.study.unknown_start * self.calibration.start_spread)[:, :s, None] * unit[:s],
        ]
        return np.concatenate(parts, axis=1)

    def task_sets(self, latents: Latents, starts: Array, at: Situation) -> TaskSets:
        """A trial's own weights and parameters differ from its member's in their values."""
        traits = self.traits
        q = len(traits.signed)
        f = len(latents.free)
        s = self.study.start_count
        unit = np.eye(q + f + s)
        spread = self.study.parameter_prior.spread
        values = self.values(latents)

        def probes(size: float) -> Iterator[tuple[Situation, TaskSets]]:
            weights = [
                latents._replace(traits=latents.traits + move) for move in size * np.eye(q - 1, len(traits.loading))
            ]
            constants = [latents._replace(free=latents.free + move) for move in size * np.diag(spread)]
            for moved in weights + constants:
                other = self.situation(moved, starts, at.noise, at.warm)
                yield other, self.task_sets(moved, starts, other)

        parts = [
            traits.slopes(values, at.tasks.theta)[..., None] * unit[:q],
            parameters.slopes_by_row(self.study.problem, traits.free(values)) @ unit[q : q + f],
            (self.study.unknown_start * self.calibration.start_spread)[:, :s, None] * unit[q + f :],
        ]
        of_weights = np.where(traits.signed, np.abs(traits.loading[:, :q]).max(0, initial=0.0), 1.0)
        return TaskSets(self.member, np.concatenate(parts, axis=1), np.append(of_weights, spread), probes)

    def _anchor(self, measured: Measured) -> Float[np.ndarray, "M q"]:
        """The unsigned weights' shares of their effect on each member's recordings."""
        effects = np.sqrt(self.by_member(measured.effects)) + TINY * ~self.traits.signed
        return effects / effects.sum(1, keepdims=True)

    def vanishing(self, measured: Measured) -> Float[np.ndarray, "M q d"]:
        """How each unsigned weight's log changes with the traits, if the weights that matter most keep their scale."""
        loading = self.traits.loading[:, : len(self.traits.signed)].T
        return ~self.traits.signed[:, None] * (loading - (self._anchor(measured) @ loading)[:, None])

    def bends(self, point: SearchPoint, precision: Float[Array, "... d d"]) -> Bends:
        values = self.traits.values(point.latents.traits, point.latents.free)
        information = self.forms(point.measured)[1]
        return bends_at(self.traits, values, self._anchor(point.measured), information, precision)

    def forms(self, measured: Measured, *, bent: bool = True) -> tuple[Eliminated, Float[np.ndarray, "M d+p+1 d+p+1"]]:
        """Each member's form, with the starts eliminated.

        Args:
            bent: whether to add the curvature that the logarithm gives to a weight which is pressed towards zero.
        """
        starts, forms = eliminate(measured.forms, self.study.start_count)
        forms = self.by_member(forms)
        d = len(self.traits.loading)
        slopes = self.vanishing(measured)
        forms[:, :d, :d] += bent * slopes.mT @ (np.maximum(-self.by_member(measured.pulls), 0.0)[..., None] * slopes)
        return starts, forms

    def log_likelihoods(self, measured: Measured) -> Float[np.ndarray, " M"]:
        """With the priors of the starts."""
        return self.by_member(np.where(measured.solved, -measured.forms[:, -1, -1] / 2, -np.inf))


class TraitPrior(NamedTuple):
    """Of each member's traits."""

    mean: Float[Array, "M d"]
    precision: Float[Array, "... d d"]

    def energy(self, traits: Float[Array, "M d"]) -> Float[Array, " M"]:
        return ((traits - self.mean) * matvec(self.precision, traits - self.mean)).sum(1) / 2


class Conditional(NamedTuple):
    """The Gaussian of the members' traits and of the starts, around where a search stands."""

    members: Eliminated
    starts: Eliminated
    above: Float[np.ndarray, "M d+p+1"]
    member: Int[np.ndarray, " T"]

    def changes(self, white: Float[Array, "M d"], starts: Float[Array, "T s"]) -> tuple[Array, Array]:
        traits = self.members.colour(white, self.above)
        return traits, self.starts.colour(starts, seen_by_members(traits, self.above)[self.member])


def conditional(
    likelihoods: MemberLikelihoods, point: SearchPoint, prior: TraitPrior, shift: Float[Array, " p"] | float = 0.0
) -> Conditional:
    """`shift` is the change of the shared unknowns."""
    starts, forms = likelihoods.forms(point.measured)
    members, _ = eliminate_members(forms, prior.precision, point.latents.traits - prior.mean)
    above = np.zeros(forms.shape[:2])
    above[:, len(likelihoods.traits.loading) : -1] = shift
    above[:, -1] = 1.0
    return Conditional(members, starts, above, likelihoods.member)


class _Step(NamedTuple):
    objective: Float[Array, " M"]
    gain: Float[Array, " M"]
    traits: Float[np.ndarray, "M d"]


def _step(
    likelihoods: MemberLikelihoods, point: SearchPoint, prior: TraitPrior
) -> tuple[_Step, Float[np.ndarray, "T s"]]:
    gaussian = conditional(likelihoods, point, prior)
    traits, starts = gaussian.changes(0 * point.latents.traits, 0 * point.starts)
    of_starts = likelihoods.by_member((gaussian.starts.rows[..., -1] ** 2).sum(1))
    gain = (gaussian.members.rows[..., -1] ** 2).sum(1) + of_starts
    reach = np.abs(traits).max(1)
    np.maximum.at(reach, likelihoods.member, START_SPREAD * np.abs(starts).max(1, initial=0.0))
    share = _LONGEST / np.maximum(reach, _LONGEST)
    objective = prior.energy(point.latents.traits) - likelihoods.log_likelihoods(point.measured)
    return _Step(objective, gain / 2, share[:, None] * traits), share[likelihoods.member, None] * starts


def fit_members(
    likelihoods: MemberLikelihoods, point: SearchPoint, prior: TraitPrior
) -> tuple[SearchPoint, Float[np.ndarray, " M"]]:
    """Gauss–Newton steps, which each member takes or shortens by itself. Also returns the gain that each has left."""
    step, starts = _step(likelihoods, point, prior)
    length = np.ones(likelihoods.count)
    for _ in range(_MOST_STEPS):
        moving = length * (length * np.minimum(step.gain, 1 / NEAR) > _TOLERANCE)
        if not moving.any():
            break
        latents = point.latents._replace(traits=point.latents.traits + moving[:, None] * step.traits)
        moved = point.starts + moving[likelihoods.member, None] * starts
        trial = likelihoods.measure(latents, moved, point.noise, point.measured.warm)
        following, next_starts = _step(likelihoods, trial, prior)
        nearer = (following.gain < _PROGRESS * step.gain) & (following.objective < step.objective + NEAR)
        taken = (moving > 0) & (nearer | (following.objective < step.objective))
        # A step that gains little and leaves as much has overshot.
        length = np.where(taken & (following.gain < step.gain), np.minimum(_AFTER_SUCCESS * length, 1.0), length)
        length = np.where(~taken | (~nearer & (step.gain < NEAR)), _AFTER_FAILURE * length, length)
        length = np.where(moving > 0, length, 0.0)
        step, traits = Folding().choose(taken, (following, latents.traits), (step, point.latents.traits))
        starts, moved, measured = likelihoods.study.folding.choose(
            taken[likelihoods.member], (next_starts, moved, trial.measured), (starts, point.starts, point.measured)
        )
        point = SearchPoint(latents._replace(traits=traits), moved, point.noise, measured)
    return point, np.asarray(step.gain)
