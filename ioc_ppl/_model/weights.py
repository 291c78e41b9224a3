"""From the unknown shares to each task's weights, by scales that are frozen at a pilot fit.

Only ratios of weights can be known, so they are kept as shares w_i = θ_i·s_i with Σ|w_i| = 1, where s_i is the
size of feature i.
"""

from typing import NamedTuple

import numpy as np

from .._control.linalg import namespace
from .._control.problem import Problem
from .._data.arrays import TINY
from .._types import Array, Bool, Flag, Float, Int

START_SPREAD = 10.0
"""The prior sd of an unknown x0, in sizes of the state: wide enough not to pull on it."""

LOWEST_FLOOR = 1e-9
"""Below this share, a solve would lose the small weights."""

# The floor under each essential set's share, until the data call for a lower one. Over more steps the states travel
# further for the same inputs, so beyond this horizon the floor falls with its square.
_FIRST_FLOOR, _SHORT_HORIZON = 1e-3, 50
_SOFTENING = 3.0  # An essential set may shrink by this factor before it alone sets the cost's strength.
_LEAST_STRENGTH = 1e-10  # keeps the weights finite where a given θ lacks an essential set


class Calibration(NamedTuple):
    """The scales that make the model free of units. They are part of it: other scales give another prior."""

    weight_scale: Float[Array, " q"]  # the features' sizes
    leverage: Float[Array, "1+q q"]  # first how much each share moves the trajectories, at most one; see `strength`
    essential: Bool[Array, "q q"]  # each row is empty, or a set of weights without which the optimum isn't unique
    floor: Float[Array, " q"]  # the least share that a search leaves to each of those sets
    loose: Flag  # whether even all the features together may leave an input free
    tilt_scale: Float[Array, "T m"]  # the tilt's sd at a slack of one
    start_centre: Float[Array, "T n"]  # of the Gaussian prior on the unknown part of x0
    state_size: Float[Array, " n"]
    input_size: Float[Array, " m"]

    @classmethod
    def neutral(cls, problem: Problem, x0: Float[Array, "T n"]) -> "Calibration":
        """All ones, for before there is a trajectory to take sizes from."""
        q = len(problem.weights)
        m = len(problem.inputs)
        weights = np.ones(q), np.ones((1 + q, q)), np.zeros((q, q), bool), np.zeros(q), np.array(False)
        return cls(*weights, np.ones((len(x0), m)), x0, np.ones(len(problem.states)) / START_SPREAD, np.ones(m))

    def guarding(self, essential: Bool[np.ndarray, "q q"], usual: Float[Array, " q"], horizon: int) -> "Calibration":
        """This calibration with these essential sets, whose shares are to stay near the `usual` ones."""
        acting = self.leverage[0]
        held = essential @ np.abs(usual)
        slopes = _SOFTENING * (acting @ np.abs(usual)) / np.maximum(held, _LEAST_STRENGTH)
        rows = np.where(essential.any(1, keepdims=True), slopes[:, None] * essential, acting)
        first = max(_FIRST_FLOOR * min(_SHORT_HORIZON / horizon, 1) ** 2, LOWEST_FLOOR)
        floor = essential.any(1) * np.minimum(first, held / _SOFTENING)
        return self._replace(leverage=np.vstack([acting, rows]), essential=essential, floor=floor)

    @property
    def variable_size(self) -> Float[Array, " n+m"]:
        return namespace(self.state_size).concatenate([self.state_size, self.input_size])

    @property
    def start_spread(self) -> Float[Array, " n"]:
        return START_SPREAD * self.state_size

    def essential_shares(self, shares: Float[Array, " q"]) -> Float[Array, " q"]:
        """The share of each essential set."""
        return (self.essential * namespace(shares).abs(shares)).sum(1)

    def lifted(self, shares: Float[Array, " q"]) -> Float[Array, " q"]:
        """The shares, with each essential set that lies below its floor raised to about that."""
        lacking = np.maximum(self.floor - self.essential_shares(shares), 0.0) / np.maximum(self.essential.sum(1), 1)
        return normalized(shares + np.where(shares < 0, -1.0, 1.0) * (self.essential * lacking[:, None]).max(0))

    def strength(self, shares: Float[Array, "... q"]) -> Float[Array, "... 1"]:
        """How firmly the cost holds the trajectories, in its softest direction; one if all shares are zero.

        It is the part of the shares that acts on the trajectories, until an essential set falls well below its usual
        share. From there on it falls with that set.
        """
        xp = namespace(shares, self.leverage)
        parts = (self.leverage * xp.abs(shares)[..., None, :]).sum(-1)
        least = xp.maximum(parts.min(-1, keepdims=True), _LEAST_STRENGTH * parts[..., :1])
        return least + (shares == 0).all(-1, keepdims=True)

    def theta(self, shares: Float[Array, "... q"]) -> Float[Array, "... q"]:
        """The weights in the scale that the solver gets.

        They have unit strength. Otherwise a cost could go soft, and let a tilt or the pull of a relaxation
        explain any recording for free.
        """
        return shares / self.weight_scale / self.strength(shares)

    def shares(self, theta: Float[Array, "... q"]) -> Float[Array, "... q"]:
        """The inverse of `theta`, for weights in any positive scale."""
        return normalized(theta * self.weight_scale)


def normalized(shares: Float[Array, "... q"]) -> Float[Array, "... q"]:
    """Scaled to Σ|w| = 1, unless all are zero."""
    total = namespace(shares).abs(shares).sum(-1, keepdims=True)
    return shares / (total + (total == 0))


def task_weights(calibration: Calibration, shares: Float[Array, "... q"]) -> Float[Array, "T q"]:
    """The weights of each task, from shares for all or for each. Every forward solve of a fit or a chain uses it."""
    theta = calibration.theta(shares)
    return namespace(theta).broadcast_to(theta, (len(calibration.tilt_scale), theta.shape[-1]))


def unit_scales(theta: Float[Array, "... q"], size: int) -> Float[np.ndarray, "... q+f"]:
    """The factors on changes of θ and of the free parameters, as θ is scaled to absolute values that sum to one."""
    total = np.abs(theta).sum(-1, keepdims=True)
    return np.where(np.arange(size) < theta.shape[-1], 1 / (total + (total == 0)), 1.0)


def with_their_signs(
    offers: Float[np.ndarray, "offers q"], signed: Bool[Array, " q"], count: int
) -> Int[np.ndarray, " count"]:
    """The first offers in which no unsigned weight is negative. If they are too few, those that come nearest follow."""
    sizes = np.abs(offers).mean(0) + TINY
    return np.argsort(np.where(signed, 0.0, np.maximum(-offers / sizes, 0.0)).max(1), kind="stable")[:count]
