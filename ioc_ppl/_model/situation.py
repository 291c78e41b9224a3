"""What an expert is given, and what it does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._control.problem import Problem
from .._control.stages import Point, Task
from .._data.arrays import entries_at, repeated
from .._types import Array, Bool, Float, Int, Whole
from . import parameters
from .whitening import NoiseState


class Situation(NamedTuple):
    """All that the density of a study's recordings depends on."""

    tasks: Task
    levels: Float[Array, " levels"]
    variant: Whole
    noise: NoiseState  # the recording noise, unless the levels hold it
    noise_scales: Float[Array, "T own+1"]  # factors on the sds of the expert's own levels, and of the recording noise
    warm: object = None  # what the expert keeps from solving nearby, with a first axis over the tasks


class Draw(NamedTuple):
    """A value of all that a result is unsure of, or draws of it along a first axis."""

    theta: Float[np.ndarray, "... q"]  # in any positive scale
    free: Float[np.ndarray, "... f"]  # the parameters, unconstrained
    own: Float[np.ndarray, "... own"]  # the levels of the expert's quantities
    noise: NoiseState
    variant: Int[np.ndarray, "..."]

    def for_channels(self, rows: list[int]) -> "Draw":
        """The same, with only these rows and columns of the noise covariance."""
        return self._replace(noise=self.noise._replace(cov=self.noise.cov[..., rows, :][..., rows]))

    def middle(self) -> "Draw":
        """The medians of the draws under their commonest variant, with the mean noise."""
        variants, counts = np.unique(self.variant, return_counts=True)
        variant = variants[counts.argmax()]
        kept = entries_at(self, np.flatnonzero(self.variant == variant))
        theta, free, own = (np.median(part, axis=0) for part in kept[:3])
        noise = NoiseState(np.mean(kept.noise.cov, axis=0), float(np.mean(kept.noise.correlation)))
        if (spread := kept.noise.spread) is not None:  # It may have no mean.
            noise = noise._replace(spread=spread[np.argsort((spread**2).sum((1, 2)))[len(spread) // 2]])
        return Draw(theta if theta.any() else kept.theta[0], free, own, noise, np.array(variant))

    def tasks(self, problem: Problem, task: Task) -> Task:
        """The task under each of the draws, stacked."""
        constants: dict[str, Array] = dict(parameters.named_values(problem, self.free))
        return repeated(task, len(self.theta))._replace(theta=self.theta, parameters=constants)

    def each(self) -> Iterator["Draw"]:
        """The draws, one at a time."""
        return (entries_at(self, index) for index in range(len(self.theta)))


class Chance(NamedTuple):
    """What makes new trials differ."""

    rng: np.random.Generator
    late: Float[np.ndarray, " trials"]  # the noise of each one's duration, which the caller adds to the recordings


class Played(NamedTuple):
    """What an expert did in a trial, or in many along a first axis. Rows that aren't `solved` mean nothing."""

    point: Point  # its multipliers are those of the plan that each input came from
    signals: Float[Array, "... R signals"]
    solved: Bool[Array, "... R"]

    @property
    def complete(self) -> Bool[np.ndarray, " trials"]:
        """Whether no plan failed."""
        return np.asarray(self.solved.all(-1))

    def course(self, horizon: int) -> Float[np.ndarray, "N+1 n+m"]:
        """The states and inputs of one trial, or NaN if any plan failed."""
        return np.where(self.solved.all(), self.point.variables[: horizon + 1], np.nan)

    @property
    def curves(self) -> Float[np.ndarray, "... R signals"]:
        """The signals, with NaN from a failed plan onwards."""
        return np.where(self.solved[..., None], self.signals, np.nan)
