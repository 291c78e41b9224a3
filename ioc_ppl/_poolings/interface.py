"""All that the public calls ask of a pooling."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from .._control.arguments import pad_rows
from .._control.problem import Problem
from .._data.arrays import scatter_root
from .._experts.mode import Mode, PooledMode
from .._model.settings import Settings
from .._model.situation import Draw, Played, Situation
from .._model.study import Study
from .._model.weights import normalized
from .._model.whitening import NoiseState
from .._report import Finding
from .._results.details import Intervals, Method
from .._results.draws import Draws
from .._results.paths import Course, FittedPaths
from .._results.result import Estimated, Result
from .._types import Array, Bool, Float

DRAWS_FOR_DOUBT = 2000


class Answer(NamedTuple):
    """What a fit finds."""

    modes: Sequence[Mode]  # with the best first
    noise: NoiseState  # of a typical task
    intervals: Intervals
    remarks: Sequence[Finding]  # on the chains that it ran, if any


class Doubt(NamedTuple):
    """A result's uncertainty, in θ with absolute values that sum to one and in the free parameters."""

    centre: Draw
    root: Float[np.ndarray, "q+f factors"]
    between: Float[np.ndarray, "q+f k"] | None = None  # a root of the covariance of new members around it

    @classmethod
    def of(cls, drawn: Draw) -> "Doubt":
        """The middle and the scatter of these draws."""
        middle = drawn.middle()
        centre = middle._replace(theta=np.asarray(normalized(middle.theta)))
        return cls(centre, scatter_root(np.hstack([drawn.theta, drawn.free])))


class Placement(ABC):
    """A result on some recordings, which needn't be those that it was fitted to.

    Attributes:
        situation: its central values, with whatever only these recordings can tell fitted to them.
    """

    situation: Situation

    @property
    @abstractmethod
    def failing(self) -> Bool[np.ndarray, " D"]:
        """The demonstrations whose task lacks a plan there."""

    @property
    @abstractmethod
    def courses(self) -> Played:
        """What the expert does in each task without any noise."""

    @property
    @abstractmethod
    def residuals(self) -> Float[Array, "D R C"]:
        """As for a `Likelihood`."""

    @abstractmethod
    def redrawn(self) -> Iterator[Played]:
        """The `courses` under each draw."""

    @abstractmethod
    def log_densities(self) -> Iterator[Float[np.ndarray, " D"]]:
        """For each draw, terms whose exponentials average to each demonstration's density, if placed `singly`."""


class Pooling(ABC):
    """How the tasks' weights, parameters and noise are related."""

    @abstractmethod
    def fit(self, study: Study, settings: Settings, method: Method, start: Draws | None, seed: int) -> Answer:
        """The point estimate, perhaps from a posterior's mean."""

    @abstractmethod
    def fit_for_chains(self, study: Study, settings: Settings) -> Sequence[Mode]:
        """The modes that are to guide the sampler, with the best first."""

    def compiling_chains(self, study: Study, settings: Settings) -> AbstractContextManager[None]:
        """Around `fit_for_chains`, so that the chains' program can be compiled meanwhile."""
        return nullcontext()

    @abstractmethod
    def values_per_draw(self, study: Study) -> int:
        """How many it adds to each of a posterior's draws."""

    def check_shared(self, study: Study, call: str) -> None:
        """Refuse its data if a call that fits one θ to all of them can't stand for it."""

    @abstractmethod
    def findings(self, study: Study, result: Estimated | Draws) -> list[Finding]:
        """What can be told of a result on these data, apart from its chains and the course of its search."""

    @abstractmethod
    def draws(self, problem: Problem, result: Result, count: int, seed: int, member: object = None) -> Draw:
        """Joint draws for one expert, who is named as in `predict`."""

    @abstractmethod
    def doubt(self, problem: Problem, result: Result) -> Doubt:
        """About the weights that all tasks share, or the typical ones."""

    def paths(self, result: Result, member: object = None) -> FittedPaths:
        """Those that show which local minima that expert takes."""
        return FittedPaths(result.paths)

    def members(self, study: Study, result: Result) -> list[object]:
        """For each task, the `member` whose draws suit it."""
        return [None] * len(study.recordings.labels)

    @abstractmethod
    def place(self, study: Study, result: Result, count: int, *, singly: bool = False) -> Placement:
        """The result on the study, with `count` draws. With `singly`, no demonstration learns from another."""


def held_on_fitted_minima(study: Study, result: Result, values: Draw) -> PooledMode:
    """`Expert.hold`. A task follows its own recordings, unless the result's expert takes another local minimum."""
    mode = result.settings.expert.hold(study, values)
    if not (paths := FittedPaths(result.paths)):
        return mode
    own = _courses(mode)
    nearest = list(map(paths.nearest, own, mode.situation.tasks.x0))
    followed = _courses(mode.from_guesses(_stacked(study, nearest)))
    if not any(preferred := list(map(paths.prefer, nearest, followed, own))):
        return mode
    chosen = [path if flag else course for flag, path, course in zip(preferred, followed, own, strict=True)]
    return mode.from_guesses(_stacked(study, chosen))


def _courses(mode: PooledMode) -> list[Course]:
    course_of = mode.study.folding.tasks(mode.courses)
    return [course_of(task).course(horizon) for task, horizon in enumerate(mode.study.recordings.horizons)]


def _stacked(study: Study, courses: list[Course]) -> Float[np.ndarray, "T R n+m"]:
    rows = study.recordings.live.shape[1]
    padded = map(pad_rows, courses, study.folding.task_rows(rows, len(courses)))
    return np.nan_to_num(study.folding.fold(list(padded), rows))
