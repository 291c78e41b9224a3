"""What a pooling asks of an expert, where each task has weights of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._data.observations import Observations
from .._model.levels import LevelLayout
from .._model.noise import NoisePrior
from .._model.situation import Played, Situation
from .._model.study import Study
from .._model.whitening import NoiseState
from .._report import Finding
from .._types import Array, Bool, Float, Int

if TYPE_CHECKING:
    from .._model.network import ExpertSites


class TaskExpansion(NamedTuple):
    """In K unknowns: θ, the parameters' entries, the levels, the logs of the `noise_scales`, and perhaps x0."""

    log_likelihood: Float[np.ndarray, " T"]  # −∞ where a solve failed
    score: Float[np.ndarray, "T K"]
    information: Float[np.ndarray, "T K K"]
    warm: object = None


class TaskSets(NamedTuple):
    """Which tasks share their weights, and the coordinates in which a trial's own weights differ from theirs."""

    members: Int[np.ndarray, " T"]
    chain: Float[
        np.ndarray, "T K q+f+starts"
    ]  # θ, the parameters' entries and x0, by those coordinates and the start's
    units: Float[np.ndarray, " q+f"]  # a large change in each coordinate
    probes: Callable[[float], Iterator[tuple[Situation, "TaskSets"]]]  # with each trait moved by so much in turn


class Likelihood(ABC):
    """An expert's likelihood of each task of a study, in NumPy.

    Attributes:
        open: which levels are estimated.
        observations: the recordings, condensed where that loses nothing.
    """

    study: Study
    layout: LevelLayout
    open: Bool[np.ndarray, " levels"]

    @property
    def observations(self) -> Observations:
        return self.study.noise.each

    @property
    def disturbing(self) -> Bool[np.ndarray, " levels"]:
        """Which levels are variances that aren't known to be zero."""
        return self.open

    @abstractmethod
    def expand(self, at: Situation) -> TaskExpansion:
        """The log likelihoods, with their derivatives."""

    def log_likelihood(self, at: Situation) -> Float[np.ndarray, " T"]:
        """The log likelihoods alone."""
        return self.expand(at).log_likelihood

    @abstractmethod
    def courses(self, at: Situation) -> Played:
        """What the expert does in each task without any noise."""

    @abstractmethod
    def residuals(self, at: Situation) -> Float[Array, "D R C"]:
        """Its innovations over their sds if it has any, and else the recordings less its course."""

    @abstractmethod
    def misfit(self, at: Situation) -> list[Finding]:
        """What the tests of the residuals find."""

    def refitted_noise(self, at: Situation, spare: float) -> NoiseState:
        """The best noise, if that isn't among the levels. The fit has left this share of the residuals' variance."""
        return at.noise

    def settled_at(self, at: Situation, sets: TaskSets) -> tuple["Likelihood", NoiseState] | None:
        """The likelihood and the noise to go on with, if any part of them waits for a first mode."""
        return None

    def noise_on(self, at: Situation, sets: TaskSets) -> NoiseState:
        """The situation's noise, which is portable, on these tasks."""
        return at.noise

    def noise_prior(self, noise: NoiseState) -> NoisePrior | None:
        """The prior of that noise, around a pilot's. None unless it is to be sampled."""
        return None

    @abstractmethod
    def sites(self, modes: list[Situation]) -> "ExpertSites":
        """Its part of the NumPyro model, for chains that stay near these modes."""
