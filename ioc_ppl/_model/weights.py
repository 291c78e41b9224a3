"""From the unknown shares to each task's weights, by scales that are frozen at a pilot fit.

Only ratios of weights can be known, so they are kept as shares w_i = θ_i·s_i with Σ|w_i| = 1, where s_i is the
size of feature i.
"""

from typing import NamedTuple

import numpy as np

from .._control.problem import Problem
from .._data.arrays import namespace
from .._types import Array, Float

START_SPREAD = 10.0
"""The prior sd of an unknown x0, in sizes of the state: wide enough not to pull on it."""


class Calibration(NamedTuple):
    """The scales that make the model free of units. They are part of it: other scales give another prior."""

    weight_scale: Float[Array, " q"]  # the features' sizes
    leverage: Float[Array, " q"]  # at most one: how much each share moves the trajectories
    tilt_scale: Float[Array, "T m"]  # the tilt's sd at a slack of one
    start_centre: Float[Array, "T n"]  # of the Gaussian prior on the unknown part of x0
    state_size: Float[Array, " n"]
    input_size: Float[Array, " m"]

    @classmethod
    def neutral(cls, problem: Problem, x0: Float[Array, "T n"]) -> "Calibration":
        """All ones, for before there is a trajectory to take sizes from."""
        q, n, m = len(problem.weights), len(problem.states), len(problem.inputs)
        return cls(np.ones(q), np.ones(q), np.ones((len(x0), m)), x0, np.ones(n) / START_SPREAD, np.ones(m))

    @property
    def start_spread(self) -> Float[Array, " n"]:
        return START_SPREAD * self.state_size

    def strength(self, shares: Float[Array, "... q"]) -> Float[Array, "... 1"]:
        """The part of the shares that acts on the trajectories; one if all are zero."""
        return (self.leverage * namespace(shares).abs(shares)).sum(-1, keepdims=True) + (shares == 0).all(
            -1, keepdims=True
        )

    def theta(self, shares: Float[Array, "... q"]) -> Float[Array, "... q"]:
        """The weights in the scale that the solver gets.

        They have unit strength, or a feature that no input moves could take all the weight, and so leave
        the demonstrator to the tilt.
        """
        return shares / self.weight_scale / self.strength(shares)

    def shares(self, theta: Float[Array, "... q"]) -> Float[Array, "... q"]:
        """The inverse of `theta`, for weights in any positive scale."""
        return normalized(theta * self.weight_scale)


def normalized(shares: Float[Array, "... q"]) -> Float[Array, "... q"]:
    """Scaled to Σ|w| = 1, unless all are zero."""
    total = namespace(shares).abs(shares).sum(-1, keepdims=True)
    return shares / (total + (total == 0))


def task_weights(calibration: Calibration, shares: Float[Array, " q"]) -> Float[Array, "T q"]:
    """The weights of each task. Every forward solve of a fit or a chain gets its weights here."""
    theta = calibration.theta(shares)
    return namespace(theta).broadcast_to(theta, (len(calibration.tilt_scale), len(theta)))
