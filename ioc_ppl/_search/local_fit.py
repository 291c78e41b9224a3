"""Where a search for one cost stands, whichever expert it is for."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from .._control.cause import Cause
from .._control.stages import Task
from .._model.study import Study, Unknowns
from .._model.weights import Calibration
from .._types import Array, Bool, Float
from .objective import Given, Goal, Quadratic
from .tangent import Tangent, tangent_model

Found = TypeVar("Found")

MOST_LEFT_OUT = 0.5
"""If a larger share of the tasks fails, the fault is the model's."""

NO_EFFECT = 1e-6
"""The information on an unknown that moves nothing, in units of its prior's."""


class Status(enum.IntEnum):
    """How a search ended."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2  # also of a stage that was to take none
    STALLED = 3  # The model promises a gain that no step achieves.
    SOLVE_FAILED = 4
    ZERO_PRIOR = 5  # The priors rule out the start.


class LocalFit(ABC):
    """The unknowns, with the objective and its quadratic model there."""

    goal: Goal
    status: Status

    @property
    @abstractmethod
    def study(self) -> Study: ...

    @property
    @abstractmethod
    def unknowns(self) -> Unknowns: ...

    @property
    @abstractmethod
    def given(self) -> Given: ...

    @property
    @abstractmethod
    def quadratic(self) -> Quadratic: ...

    @property
    @abstractmethod
    def value(self) -> float:
        """The negative log posterior; infinite if a solve failed."""

    @property
    @abstractmethod
    def solved(self) -> bool: ...

    @property
    @abstractmethod
    def on_floor(self) -> Bool[Array, " q"]:
        """The weights of the essential sets that the data press against their least share."""

    @property
    @abstractmethod
    def active_share(self) -> float:
        """The active limits, for each input."""

    @abstractmethod
    def moved(self, *, unknowns: Unknowns) -> "LocalFit":
        """The same objective at other unknowns, on the branch of these solutions."""

    @property
    @abstractmethod
    def unsolvable(self) -> Bool[np.ndarray, " T"]:
        """The tasks that a fit would do better without, since they have no plan."""

    @abstractmethod
    def why_failing(self) -> Cause | None:
        """Why the first plan that is missing here has no solution. None if all were found."""

    @property
    def room_of_free(self) -> Float[np.ndarray, " free"]:
        """How far one step may lower each of the unknowns' `free` entries."""
        return np.full(len(self.unknowns.free), np.inf)

    def kinks(
        self, directions: Float[np.ndarray, "q+f k"]
    ) -> tuple[Float[np.ndarray, " limits"], Float[np.ndarray, "limits k"]]:
        """How far each limit is from entering or leaving the active set, and how that changes along each direction."""
        return np.zeros(0), directions[:0]

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def calibration(self) -> Calibration:
        return self.goal.calibration

    @cached_property
    def theta(self) -> Float[Array, " q"]:
        """The weights, in the solver's scale."""
        return self.calibration.theta(self.unknowns.shares)

    @property
    def free(self) -> Float[Array, " f"]:
        """The parameters, unconstrained."""
        return self.unknowns.free[: len(self.study.parameter_prior.centre)]

    @cached_property
    def tasks(self) -> Task:
        """The forward problems, without any tilt."""
        return self.study.plain_tasks(self.theta, self.free, self.unknowns.x0)

    @cached_property
    def tangent(self) -> Tangent:
        return tangent_model(self.given, self.quadratic, self.unknowns.shares)

    @property
    def idle(self) -> Bool[np.ndarray, " shared"]:
        """Which of the weights' ratios and the parameters have no effect here. They may have one elsewhere."""
        model = self.tangent
        information = model.information.sum(0).diagonal()[: model.size] * model.spread**2
        return np.asarray(information[: self.study.shared_count] < NO_EFFECT)


def without_failing_tasks(study: Study, fitter: Callable[[Study], Found], fit_of: Callable[[Found], LocalFit]) -> Found:
    """What `fitter` finds without the few tasks that it can't solve, if there are any and the others then converge."""
    whole = found = fitter(study)
    most = MOST_LEFT_OUT * len(study.recordings.labels)
    while (failing := np.flatnonzero((fit := fit_of(found)).unsolvable)).size:
        if len(fit.study.left_out) + len(failing) > most or not fit.study.can_spare(failing):
            break
        found = fitter(fit.study.without_tasks(failing, fit.why_failing()))
    return found if fit.converged or (fit.solved and not fit_of(whole).solved) else whole
