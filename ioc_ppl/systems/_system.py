"""A problem together with one task and the weights to simulate it with."""

from dataclasses import dataclass, field

import numpy as np

from .._api.simulate import checked_count, simulate
from .._control.forward import solve
from .._control.pace import DURATION
from .._control.problem import Problem
from .._data.demonstrations import Demonstrations
from .._errors import positive_number
from .._experts.feedback.arguments import Feedback
from .._types import Float


@dataclass(frozen=True, eq=False)
class System:
    """A ready-made example.

    Attributes:
        problem: the problem. Every call of a system's function returns the same one.
        theta: weights to simulate with. No fit looks at them.
        x0, horizon: the task.
        demonstrator: the expert to simulate, if it doesn't follow one plan.
    """

    problem: Problem
    theta: Float[np.ndarray, " q"]
    x0: Float[np.ndarray, " n"]
    horizon: int
    _noisy: tuple[str, ...] = field(repr=False)  # the signals that are recorded with noise
    _exact: tuple[str, ...] = field(default=(), repr=False)  # and those that are recorded without
    _clipped: bool = field(default=False, repr=False)  # whether recorded inputs are clipped at zero
    demonstrator: Feedback | None = None

    def demonstrations(self, count: int = 10, level: float = 0.1, seed: int = 0) -> Demonstrations:
        """Simulate recordings.

        Args:
            level: the noise's sd, as a share of |the mean| of an optimal input, of the standard
                deviation of an optimal state over time, or of a chosen duration.
        """
        level = 0.0 if level == 0 else positive_number("level", level)
        count = checked_count(self.problem, count, self.horizon)
        optimum = solve(self.problem, self.theta, self.x0, self.horizon)
        sizes = dict(zip(self.problem.inputs, np.abs(optimum.inputs.mean(0)), strict=True))
        sizes |= dict(zip(self.problem.states, optimum.states.std(0), strict=True))
        sizes.setdefault(DURATION, optimum.duration)
        noise_sd = {name: level * sizes[name] for name in self._noisy} | dict.fromkeys(self._exact, 0.0)
        task = self.problem, self.theta, self.x0, self.horizon
        data = simulate(*task, count=count, noise_sd=noise_sd, demonstrator=self.demonstrator, seed=seed)
        if self._clipped and data.inputs is not None:
            data.inputs = np.maximum(data.inputs, 0.0)
        return data
