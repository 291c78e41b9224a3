"""What a fit is given, and the coordinates in which it works."""

from typing import Any, NamedTuple

import numpy as np

from .._control.problem import Problem
from .._control.stages import Task, Tracking
from .._data.recordings import Recordings, stack
from . import parameters
from .noise import NoiseModel
from .options import Noise, Priors
from .priors import resolve


class Unknowns(NamedTuple):
    """All that determines the demonstrator's trajectories."""

    shares: Any  # (q,): the weights times their scales
    free: Any  # the parameters, unconstrained
    x0: Any  # (T, n), the known entries included
    tilt: Any  # (T, R, m), in units of the tilt's scale: its prior sd is the slack


class Calibration(NamedTuple):
    """Scales that are frozen at a pilot fit."""

    weight_scale: Any  # (q,)
    leverage: Any  # (q,), at most one: how much each share moves the trajectories
    tilt_scale: Any  # (T, m): the tilt's sd at a slack of one
    start_centre: Any  # (T, n): of the weak Gaussian prior on the unknown part of x0
    start_spread: Any  # (n,)
    input_size: Any  # (m,)

    @classmethod
    def neutral(cls, problem: Problem, x0: np.ndarray) -> "Calibration":
        """All ones, for before there is a trajectory to take sizes from."""
        q, n, m = len(problem.weights), len(problem.states), len(problem.inputs)
        return cls(np.ones(q), np.ones(q), np.ones((len(x0), m)), x0, np.ones(n), np.ones(m))

    def strength(self, shares: Any) -> Any:
        """(..., 1): the part of the shares that acts on the trajectories."""
        return (self.leverage * abs(shares)).sum(-1, keepdims=True) + (shares == 0).all(-1, keepdims=True)

    def theta(self, shares: Any) -> Any:
        """The weights that the solver gets.

        They have unit strength, or a feature that no input moves could take all the weight, and so leave
        the demonstrator to the tilt.
        """
        return shares / self.weight_scale / self.strength(shares)


class Tasks(NamedTuple):
    """The known side of all tasks."""

    horizon: Any  # (T,)
    context: dict[str, Any]  # each (T, R, ...)
    guessed_start: Any = None  # (T,), if any x0 is estimated


def forward_task(
    problem: Problem, known: Tasks, theta: Any, free: Any, x0: Any, tilt: Any, tracking: Tracking | None = None
) -> Task:
    """One task, from one entry of `Tasks`."""
    values = parameters.constrain(problem, free)
    return Task(theta, x0, known.horizon, known.context, values, tilt, tracking, known.guessed_start)


class Study:
    """A problem, its recordings, a noise model and priors, checked against each other.

    Attributes:
        unknown_start: (T, n), the entries of x0 to estimate.
        start_count: n if there are any, and 0 if not: the width of everything that concerns them.
    """

    def __init__(self, problem: Problem, data: Any, noise: Noise, priors: Priors) -> None:
        self.problem = problem
        self.recordings: Recordings = stack(problem, data)
        self.noise = NoiseModel(noise, self.recordings)
        self.priors = priors
        self.beliefs = resolve(priors, self.recordings)
        self.signed = np.array(self.beliefs.signed)
        self.unknown_start = np.isnan(self.recordings.x0)
        self.start_count = len(problem.states) if self.unknown_start.any() else 0
        guessed = self.unknown_start.any(1) if self.start_count else None
        self.tasks = Tasks(self.recordings.horizons, self.recordings.context, guessed)
        self.parameter_prior = parameters.summarize(problem)

    @property
    def fitted_count(self) -> int:
        """The number of unknowns, apart from the tilt and the noise."""
        return len(self.signed) - 1 + len(self.parameter_prior.centre) + int(self.unknown_start.sum())

    def zero_tilt(self) -> np.ndarray:
        return np.zeros((*self.recordings.live.shape, len(self.problem.inputs)))
