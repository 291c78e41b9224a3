"""The numbers that define the Bayesian network, once a pilot fit has frozen its scales."""

from dataclasses import dataclass, field
from typing import Any

import jax

from .._control.problem import Problem
from .._control.stages import Task
from .likelihood import Observations
from .noise import NoisePrior
from .priors import Beliefs
from .study import Calibration, Study, Tasks, forward_task


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """It is passed to compiled code as an argument, so that new data compile nothing."""

    tasks: Tasks
    observations: Observations
    calibration: Calibration
    beliefs: Beliefs
    noise_prior: NoisePrior | None  # None if the covariance is known
    unknown_start: Any  # (T, start_count)
    diagonal: bool = field(metadata={"static": True})
    learn_slack: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, study: Study, calibration: Calibration, noise_prior: NoisePrior, learn_slack: bool) -> "Network":
        return cls(
            tasks=study.tasks,
            observations=study.noise.grouped,
            calibration=calibration,
            beliefs=study.beliefs,
            noise_prior=noise_prior if study.noise.known is None else None,
            unknown_start=study.unknown_start[:, : study.start_count],
            diagonal=study.noise.diagonal,
            learn_slack=learn_slack,
        )

    def task(self, problem: Problem, known: Tasks, shares: Any, free: Any, x0: Any, tilt: Any = None) -> Task:
        """One task, from one entry of `tasks`."""
        return forward_task(problem, known, self.calibration.theta(shares), free, x0, tilt)
