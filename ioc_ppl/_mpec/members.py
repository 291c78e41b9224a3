"""The members' likelihoods in their traits, and the search for each member's mode under a Gaussian prior."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._control.linalg import matvec
from .._control.solver import Start
from .._data.arrays import TINY
from .._data.folding import Folding
from .._demonstrator.whitening import NoiseState
from .._model import parameters
from .._model.study import Study, Unknowns
from .._model.traits import Latents, LevelMap, Traits
from .._model.weights import START_SPREAD, Calibration, task_weights
from .._types import Array, Bool, Float, Int
from .bends import Bends, bends_at
from .nested import Eliminated, eliminate, eliminate_members, seen_by_members
from .tangent import ROUNDING
from .task_likelihoods import AnyExpert, Situation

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
    signals: Float[np.ndarray, "T R signals"] | None
    near: Start | None


class Standing(NamedTuple):
    """Where a search stands."""

    latents: Latents
    starts: Float[Array, "T s"]
    noise: NoiseState | None
    measured: Measured


@dataclass(frozen=True, eq=False)
class Crowd:
    """A study whose tasks belong to `count` members."""

    expert: AnyExpert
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

    def values(self, latents: Latents) -> Float[Array, "T q+f+1"]:
        return self.traits.values(latents.traits, latents.free)[self.member]

    def situation(self, latents: Latents, starts: Array, noise: NoiseState | None, near: Start | None) -> Situation:
        study, calibration, values = self.study, self.calibration, self.values(latents)
        theta = task_weights(calibration, calibration.shares(self.traits.theta(values)))
        x0 = study.evidence.shifted_start(calibration, calibration.start_centre, starts)
        tasks = study.plain_tasks(theta, Unknowns(theta, self.traits.free(values), x0, study.zero_tilt()))
        levels, lookahead = self.level_map.levels(latents.levels), self.level_map.lookaheads[latents.candidate]
        return Situation(tasks, np.exp(values[:, -1]), noise, near, np.asarray(levels), int(lookahead))

    def at(self, standing: Standing) -> Situation:
        return self.situation(*standing[:3], standing.measured.near)

    def stand(self, latents: Latents, starts: Array, noise: NoiseState | None, near: Start | None) -> Standing:
        """Solve all tasks, from `near`."""
        at = self.situation(latents, starts, noise, near)
        found, q, s = self.expert.derive(at), len(self.traits.signed), starts.shape[1]
        chain, solved = self._chain(latents, at.tasks.theta), np.isfinite(found.log_likelihood)
        score = matvec(chain.mT, found.score) * solved[:, None]
        information = chain.mT @ found.information @ chain * solved[:, None, None]
        size = np.arange(score.shape[1])
        information[:, size, size] += ROUNDING * information[:, size, size] + (size < s)
        score[:, :s] -= starts
        corner = (starts**2).sum(1) - 2 * np.where(solved, found.log_likelihood, 0.0)
        forms = np.block([[information, -score[..., None]], [-score[:, None], corner[:, None, None]]])
        unsigned = at.tasks.theta * ~self.traits.signed * solved[:, None]
        effects = unsigned**2 * np.diagonal(found.information, axis1=1, axis2=2)[:, :q]
        measured = Measured(forms, solved, unsigned * found.score[:, :q], effects, found.signals, found.near)
        return Standing(latents, starts, noise, measured)

    def _chain(self, latents: Latents, theta: Float[Array, "T q"]) -> Float[np.ndarray, "T K s+d+p"]:
        """The derivatives of an expert's unknowns in a task's start, its member's traits, and the shared unknowns."""
        study, traits, level_map, values = self.study, self.traits, self.level_map, self.values(latents)
        (count, q), f, s, d = theta.shape, len(latents.free), study.start_count, len(traits.loading)
        unit = np.eye(s + d + f + len(latents.levels))
        of_values = traits.loading.T @ unit[s : s + d] + np.eye(f, q + f + 1, q).T @ unit[s + d : s + d + f]
        # The weights' scale has no effect, so it doesn't matter how their strength changes.
        scale = np.abs(theta).sum(1, keepdims=True) / np.abs(traits.theta(values)).sum(1, keepdims=True)
        of_levels = (level_map.units.T * np.where(level_map.squared, 2 * latents.levels, 1.0)) @ unit[s + d + f :]
        parts = [
            np.where(traits.signed, scale, theta)[..., None] * of_values[:q],
            parameters.slopes_by_row(study.problem, traits.free(values)) @ of_values[q:-1],
            np.broadcast_to(np.vstack([of_levels, of_values[-1]]), (count, len(of_levels) + 1, len(unit))),
            (study.unknown_start * self.calibration.start_spread)[:, :s, None] * unit[:s],
        ]
        return np.concatenate(parts, axis=1)

    def _anchor(self, measured: Measured) -> Float[np.ndarray, "M q"]:
        """The unsigned weights' shares of their effect on each member's recordings."""
        effects = np.sqrt(self.by_member(measured.effects)) + TINY * ~self.traits.signed
        return effects / effects.sum(1, keepdims=True)

    def vanishing(self, measured: Measured) -> Float[np.ndarray, "M q d"]:
        """How each unsigned weight's log changes with the traits, if the weights that matter most keep their scale."""
        loading = self.traits.loading[:, : len(self.traits.signed)].T
        return ~self.traits.signed[:, None] * (loading - (self._anchor(measured) @ loading)[:, None])

    def bends(self, standing: Standing, precision: Float[Array, "... d d"]) -> Bends:
        values = self.traits.values(standing.latents.traits, standing.latents.free)
        information = self.forms(standing.measured)[1]
        return bends_at(self.traits, values, self._anchor(standing.measured), information, precision)

    def forms(self, measured: Measured, *, bent: bool = True) -> tuple[Eliminated, Float[np.ndarray, "M d+p+1 d+p+1"]]:
        """Each member's form, with the starts eliminated.

        Args:
            bent: whether to add the curvature that the logarithm gives to a weight which is pressed towards zero.
        """
        starts, forms = eliminate(measured.forms, self.study.start_count)
        forms, d, slopes = self.by_member(forms), len(self.traits.loading), self.vanishing(measured)
        forms[:, :d, :d] += bent * slopes.mT @ (np.maximum(-self.by_member(measured.pulls), 0.0)[..., None] * slopes)
        return starts, forms

    def log_likelihoods(self, measured: Measured) -> Float[np.ndarray, " M"]:
        """With the priors of the starts."""
        return self.by_member(np.where(measured.solved, -measured.forms[:, -1, -1] / 2, -np.inf))


class Prior(NamedTuple):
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


def conditional(crowd: Crowd, standing: Standing, prior: Prior, shift: Float[Array, " p"] | float = 0.0) -> Conditional:
    """`shift` is the change of the shared unknowns."""
    starts, forms = crowd.forms(standing.measured)
    members, _ = eliminate_members(forms, prior.precision, standing.latents.traits - prior.mean)
    above = np.zeros(forms.shape[:2])
    above[:, len(crowd.traits.loading) : -1], above[:, -1] = shift, 1.0
    return Conditional(members, starts, above, crowd.member)


class _Step(NamedTuple):
    objective: Float[Array, " M"]
    gain: Float[Array, " M"]
    traits: Float[np.ndarray, "M d"]


def _step(crowd: Crowd, standing: Standing, prior: Prior) -> tuple[_Step, Float[np.ndarray, "T s"]]:
    gaussian = conditional(crowd, standing, prior)
    traits, starts = gaussian.changes(0 * standing.latents.traits, 0 * standing.starts)
    gain = (gaussian.members.rows[..., -1] ** 2).sum(1) + crowd.by_member((gaussian.starts.rows[..., -1] ** 2).sum(1))
    reach = np.abs(traits).max(1)
    np.maximum.at(reach, crowd.member, START_SPREAD * np.abs(starts).max(1, initial=0.0))
    share = _LONGEST / np.maximum(reach, _LONGEST)
    objective = prior.energy(standing.latents.traits) - crowd.log_likelihoods(standing.measured)
    return _Step(objective, gain / 2, share[:, None] * traits), share[crowd.member, None] * starts


def fit_members(crowd: Crowd, standing: Standing, prior: Prior) -> tuple[Standing, Float[np.ndarray, " M"]]:
    """Gauss–Newton steps, which each member takes or shortens by itself. Also returns the gain that each has left."""
    (step, starts), length = _step(crowd, standing, prior), np.ones(crowd.count)
    for _ in range(_MOST_STEPS):
        moving = length * (length * np.minimum(step.gain, 1 / NEAR) > _TOLERANCE)
        if not moving.any():
            break
        latents = standing.latents._replace(traits=standing.latents.traits + moving[:, None] * step.traits)
        moved = standing.starts + moving[crowd.member, None] * starts
        trial = crowd.stand(latents, moved, standing.noise, standing.measured.near)
        following, next_starts = _step(crowd, trial, prior)
        nearer = (following.gain < _PROGRESS * step.gain) & (following.objective < step.objective + NEAR)
        taken = (moving > 0) & (nearer | (following.objective < step.objective))
        # A step that gains little and leaves as much has overshot.
        length = np.where(taken & (following.gain < step.gain), np.minimum(_AFTER_SUCCESS * length, 1.0), length)
        length = np.where(~taken | (~nearer & (step.gain < NEAR)), _AFTER_FAILURE * length, length)
        length = np.where(moving > 0, length, 0.0)
        step, traits = Folding().choose(taken, (following, latents.traits), (step, standing.latents.traits))
        starts, moved, measured = crowd.study.folding.choose(
            taken[crowd.member], (next_starts, moved, trial.measured), (starts, standing.starts, standing.measured)
        )
        standing = Standing(latents._replace(traits=traits), moved, standing.noise, measured)
    return standing, np.asarray(step.gain)
