"""What the calls that take a result ask of it, and how an `Estimate` answers. A posterior does in `draws.py`."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Container
from dataclasses import replace
from itertools import combinations

import jax
import numpy as np

from .._control.cause import Cause
from .._control.problem import Problem, signal_names
from .._control.trajectory import widened
from .._data.arrays import repeated
from .._data.recordings import Data, stack
from .._errors import InputError, quoted, some_of
from .._model.levels import without_negative
from .._model.noise import NoiseModel
from .._model.options import Noise
from .._model.settings import Settings
from .._model.situation import Draw
from .._model.study import Study
from .._model.weights import normalized, unit_scales, with_their_signs
from .._model.whitening import NoiseState
from .._types import Array, Int
from .details import Candidate, Latent
from .estimate import Estimate, details_of

_OFFERS = 16  # for each draw, since weights must keep their signs
_LEAST_NOISE = 0.01  # of its estimate, for a channel's variance: with none, a recording could have no density


def digest_of_data(study: Study) -> str:
    """What a result keeps to know its data again."""
    recordings = study.recordings
    tasks = np.argsort(study.folding.repeat(np.arange(len(recordings.labels))), kind="stable")
    trials = np.argsort(recordings.trial, kind="stable")
    context = [recordings.context[name][tasks][recordings.reached[tasks]] for name in sorted(recordings.context)]
    values = recordings.values[trials][recordings.reached[recordings.piece[trials]]]
    digest = hashlib.sha256()
    for array in (recordings.channels, recordings.owner, values, recordings.x0, *context):
        # NaN has many bit patterns, and zero has two.
        digest.update(np.where(np.isnan(array), np.inf, array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


class Result(ABC):
    """An estimate or a posterior.

    Attributes:
        left_out: the positions of the tasks that its fit went without.
        channels: the name of each row of its noise covariance, or none if it was stored without them.
    """

    settings: Settings
    weights: tuple[str, ...]
    converged = True
    left_out: list[int]
    why_left_out: Cause | None = None
    channels: list[str]

    @property
    @abstractmethod
    def latent(self) -> Latent | None:
        """The draws of its pooling's own unknowns, if that has any."""

    @property
    @abstractmethod
    def horizon(self) -> int:
        """The steps of the longest task that was fitted."""

    @property
    @abstractmethod
    def paths(self) -> list[tuple[Array, Array]]:
        """The states and inputs of each task that was fitted, as the solver has them; or none if it lacks them."""

    @abstractmethod
    def is_of(self, study: Study) -> bool:
        """Whether it is known to be of the study's tasks."""

    @abstractmethod
    def centre(self, problem: Problem) -> Draw:
        """The estimate, or the middle of the posterior."""

    @abstractmethod
    def draws(self, problem: Problem, count: int, rng: np.random.Generator) -> Draw:
        """Joint draws of all that it is unsure of, if its tasks share one cost."""

    @abstractmethod
    def noise_at(self, chosen: Int[np.ndarray, " draws"]) -> NoiseState:
        """The recording noise that goes with these of the `latent` draws.

        It is portable. Its spread is in θ with absolute values that sum to one, or in a pooling's own values.
        """

    def check_noise(self) -> None:
        """Refuse it if it has lost a part of its noise."""

    def fitted_part(self, study: Study) -> Study:
        """The study without the tasks that the fit left out of these very data, if there were any."""
        if not (self.left_out and max(self.left_out) < len(study.recordings.labels) and study.can_spare(self.left_out)):
            return study
        part = study.without_tasks(self.left_out, self.why_left_out)
        return part if self.may_be_of(part) else study

    def may_be_of(self, study: Study) -> bool:
        """`is_of`, or as much of that as a result can tell that was stored without a digest of its data."""
        return self.is_of(study)

    def noise_labels(self, problem: Problem, likely: list[str] | None = None) -> list[str]:
        """Its `channels`, or else the only ones of that number: the `likely` ones, or whole kinds of signals."""
        if self.channels:
            return self.channels
        kinds = [names for names in (problem.inputs, problem.states, problem.outputs) if names]
        unions = [list(sum(some, ())) for size in (1, 2, 3) for some in combinations(kinds, size)]
        width = len(self.centre(problem).noise.cov)
        fitting = [labels for labels in ([likely] if likely else unions) if len(labels) == width]
        if len(fitting) != 1:
            raise InputError(
                "This estimate was saved without the names of the channels that its noise is for. Fit it again."
            )
        return fitting[0]

    def noise_shape(self, problem: Problem, data: Data | None = None) -> Noise:
        """Its kind of noise, for any of its channels, and with the covariance left open."""
        noise = self.settings.noise
        if isinstance(noise.cov, str):
            return noise
        likely = None if self.channels or data is None else NoiseModel(noise, stack(problem, data)).labels
        whole = not set(self.noise_labels(problem, likely)) <= set(signal_names(problem))
        return replace(noise, cov="trajectory" if whole else "step")

    def noise_rows(self, study: Study) -> list[int]:
        """The rows of its noise covariance that are the study's."""
        ours = study.noise.labels
        theirs = {label: row for row, label in enumerate(self.noise_labels(study.problem, ours))}
        if missing := [label for label in ours if label not in theirs]:
            raise InputError(
                f"These data record {some_of(missing)}, but the result was fitted without that, and so knows "
                "nothing of its noise. Set it to NaN."
            )
        return [theirs[label] for label in ours]

    def check_match(self, problem: Problem, held: Container[str], argument: str) -> None:
        """Refuse it unless it has the problem's weights, and the problem's parameters are among those `held`."""
        if self.weights != problem.weights:
            raise InputError(
                f"{argument} has the weights {quoted(self.weights)}, but the problem has {quoted(problem.weights)}."
            )
        if missing := [name for name in problem.parameters if name not in held]:
            raise InputError(f"{argument} has no values for the problem's parameters {quoted(missing)}.")


class Estimated(Result):
    """An `Estimate` that a user passed."""

    def __init__(self, estimate: Estimate, problem: Problem) -> None:
        self.estimate = estimate
        self._problem = problem
        self.details = details_of(estimate)
        self.settings = self.details.settings
        self.weights = estimate.weights
        self.converged = estimate.converged
        self.channels = list(self.details.channels)
        self.left_out = [index for index, path in enumerate(estimate.trajectories) if np.isnan(path.states).all()]
        self.trajectories = [path for index, path in enumerate(estimate.trajectories) if index not in self.left_out]
        self.check_match(problem, estimate.parameters, "result")

    @property
    def latent(self) -> Latent | None:
        return self.details.intervals.latent

    @property
    def horizon(self) -> int:
        return max(len(path.inputs) for path in self.estimate.trajectories)

    @property
    def paths(self) -> list[tuple[Array, Array]]:
        return [widened(self._problem, path.states, path.inputs, path.duration) for path in self.trajectories]

    def is_of(self, study: Study) -> bool:
        return self.details.digest == digest_of_data(study)

    def may_be_of(self, study: Study) -> bool:
        if self.details.digest is not None:
            return self.is_of(study)
        return [len(path.inputs) for path in self.trajectories] == study.recordings.horizons.tolist()

    def values_of(self, candidate: Candidate) -> Draw:
        """The estimate under one of the expert's variants."""
        return self._values(candidate.direction, candidate.free, candidate.levels, np.array(candidate.variant))

    def centre(self, problem: Problem) -> Draw:
        return self.values_of(self.details.intervals.candidates[0])

    def draws(self, problem: Problem, count: int, rng: np.random.Generator) -> Draw:
        candidates = self.details.intervals.candidates
        each = [self._around(candidate, count, rng) for candidate in candidates]
        chosen = rng.choice(len(candidates), count, p=[candidate.probability for candidate in candidates])
        return each[0] if len(each) == 1 else jax.tree.map(lambda *all: np.array(all)[chosen, np.arange(count)], *each)

    def noise_at(self, chosen: Int[np.ndarray, " draws"]) -> NoiseState:
        return repeated(self._noise, len(chosen))

    @property
    def _noise(self) -> NoiseState:
        return NoiseState(self.estimate.noise_cov, self.details.noise_correlation, self.details.trial_root)

    def _around(self, centre: Candidate, count: int, rng: np.random.Generator) -> Draw:
        """Draws from the candidate's Student-t within the weights' signs, or from those that replace it."""
        _, dof, _, layout, *_ = self.details.intervals
        q = len(self.weights)
        if centre.profiled is not None:
            drawn = centre.profiled.draws[np.resize(rng.permutation(len(centre.profiled.draws)), count)]
        else:
            offers = _OFFERS * count
            stretch = np.sqrt(dof / rng.chisquare(dof, (offers, 1))) if np.isfinite(dof) else 1.0
            standard = stretch * rng.standard_normal((offers, centre.root.shape[1]))
            middle = np.concatenate([centre.direction, centre.free, 0 * centre.levels])
            drawn = middle + standard @ np.vstack([centre.root, centre.level_root]).T
            drawn = drawn[with_their_signs(drawn[:, :q], self.details.signed, count)]
        theta, free, shifts = np.split(drawn, [q, q + len(centre.free)], axis=1)
        theta = np.where(self.details.signed, theta, np.maximum(theta, 0.0))
        theta = np.where(theta.any(1, keepdims=True), theta, centre.direction)
        if (variances := layout.variances).any():
            shifts = without_negative(centre.levels, centre.level_root, shifts, variances)
        # The data may fix only a sum of variances, which moving them in their logs would inflate.
        levels = centre.levels_moved(shifts, np.zeros_like(variances)).clip(np.where(variances, 0.0, -np.inf))
        levels[:, layout.recording] = levels[:, layout.recording].clip(_LEAST_NOISE * centre.levels[layout.recording])
        return self._values(theta, free, levels, np.full(count, centre.variant))

    def _values(self, theta: np.ndarray, free: np.ndarray, levels: np.ndarray, variant: np.ndarray) -> Draw:
        layout = self.details.intervals.layout
        noise = jax.tree.map(lambda part: np.broadcast_to(part, variant.shape + np.shape(part)), self._noise)
        noise = noise.in_units(unit_scales(theta, theta.shape[-1] + free.shape[-1]))
        noise = noise._replace(cov=layout.cov(levels)) if layout.channels else noise
        return Draw(np.asarray(normalized(theta)), free, levels[..., : layout.own], noise, variant)
