"""The Gauss–Newton model in the coordinates of a step. It takes NumPy or JAX arrays.

A step is one vector: d = q − 1 + f shared entries (a move within Σ|w| = 1, then the free parameters), followed by
each task's x0. The starts are eliminated task by task, so work is linear in the tasks.

A weight that is held at zero has no entry. In compiled code, whose shapes are fixed, it has one that moves nothing.
"""

from typing import NamedTuple

import numpy as np

from .._control.linalg import namespace
from .._data.arrays import TINY, diagonal, solve_positive
from .._model.priors import SHARE_SPREAD
from .._model.study import Unknowns
from .._model.weights import Calibration, normalized
from .._types import Array, Bool, Flag, Float, Scalar
from .objective import Given, Goal, Quadratic

NO_INFORMATION = 1e-3
"""The precision, in units of the prior's, that stands in for none: such a direction is 30 priors wide."""

ROUNDING = 1e-13
"""The share of its diagonal below which a Gram matrix holds only rounding errors."""

# Damping is mostly in the prior's own sizes, which holds back the directions that the data say least about. These
# scale its two other parts: Marquardt's, on the diagonal, and that of x0, whose prior is ten times too wide for it.
_DIAGONAL_DAMPING = 1e-3
_START_DAMPING = 1e2
# A step is linear in the shares until it has taken this part of an essential set, and logarithmic in that set from
# there on. So it never reaches zero, and the ratios among weights that shrink together move as the model says.
_LINEAR_PART = 0.25
_LARGEST_PART = 0.95  # in the linear model, which keeps it off the weights' own bounds


class Tangent(NamedTuple):
    """A `Quadratic`, with its shared coordinates kept to Σ|w| = 1."""

    lift: Float[Array, "K d+starts"]  # from a task's part of a step to the coordinates of a `Quadratic`
    spread: Float[Array, " d"]  # the shared coordinates' sizes under the prior
    information: Float[Array, "T d+starts d+starts"]
    prior_curvature: Float[Array, "d d"]
    descent: Float[Array, " size"]  # minus the objective's gradient

    @property
    def size(self) -> int:
        """d."""
        return len(self.spread)

    @property
    def basis(self) -> Float[Array, "q+f d"]:
        """The shared coordinates' directions."""
        return self.lift[: len(self.lift) - self.lift.shape[1] + self.size, : self.size]

    def by_task(self, step: Float[Array, " size"]) -> Float[Array, "T d+starts"]:
        xp = namespace(step)
        count = len(self.information)
        own = step[self.size :].reshape(count, self.lift.shape[1] - self.size)
        return xp.concatenate([xp.broadcast_to(step[: self.size], (count, self.size)), own], axis=1)

    def gain(self, step: Float[Array, " size"]) -> Scalar:
        """The predicted fall of the objective, apart from the tilt's own."""
        each = self.by_task(step)
        shared = step[: self.size]
        data = (each[:, :, None] * self.information * each[:, None]).sum()
        prior = (shared[:, None] * self.prior_curvature * shared).sum() + (step[self.size :] ** 2).sum()
        return (self.descent * step).sum() - (data + prior) / 2


def _open_entries(given: Given, shares: Float[Array, " q"]) -> Bool[Array, " q-1+f"]:
    """Which of the shared entries of a compiled step move anything."""
    xp = namespace(shares)
    present = given.evidence.beliefs.present
    moving = xp.where(np.arange(len(shares) - 1) < _largest(given, shares), present[:-1], present[1:])
    return xp.concatenate([moving, np.ones(len(given.parameter_spread), bool)])


def _largest(given: Given, shares: Float[Array, " q"]) -> Array:
    xp = namespace(shares)
    return xp.argmax(xp.where(given.evidence.beliefs.present, xp.abs(shares), -1.0))


def tangent_model(given: Given, quadratic: Quadratic, shares: Float[Array, " q"]) -> Tangent:
    """The model for moves of one share each, with the largest making up the sum."""
    xp = namespace(shares)
    q = len(shares)
    width = quadratic.descent.shape[1]
    shared = len(quadratic.prior_gradient)
    largest = _largest(given, shares)
    rows = np.arange(width)[:, None]
    columns = np.arange(width - 1)
    moved = rows == columns + (columns >= largest)
    signs = xp.concatenate([xp.where(shares < 0, -1.0, 1.0), np.zeros(width - q)])[:, None]
    lift = moved - (rows == largest) * signs * (moved * signs).sum(0)
    spread = xp.concatenate([np.full(q - 1, SHARE_SPREAD), given.parameter_spread])
    kept = xp.concatenate([_open_entries(given, shares), np.ones(width - shared, bool)])
    lift, spread = (lift[:, kept], spread[kept[: shared - 1]]) if xp is np else (lift * kept, spread)
    basis = lift[:shared, : len(spread)]
    descent = quadratic.descent @ lift
    together = descent[:, : len(spread)].sum(0) + quadratic.prior_gradient @ basis
    return Tangent(
        lift=lift,
        spread=spread,
        information=lift.T @ quadratic.information @ lift,
        prior_curvature=basis.T @ quadratic.prior_curvature @ basis,
        descent=xp.concatenate([together, descent[:, len(spread) :].ravel()]),
    )


class Damped(NamedTuple):
    """The damped Hessian, with the starts eliminated."""

    schur: Float[Array, "d d"]  # the identity in the frozen coordinates
    movable: Bool[Array, " d"]
    own_inverse: Float[Array, "T starts starts"]
    regression: Float[Array, "T starts d"]  # each start's best step falls by this times the shared one

    def reduced(self, right: Float[Array, "size k"]) -> Float[Array, "d k"]:
        """The right side that goes with `schur`."""
        shared, own = self._split(right)
        return self.movable[:, None] * (shared - (self.regression.mT @ own).sum(0))

    def solve(self, right: Float[Array, "size k"]) -> Float[Array, "size k"]:
        """The inverse, times the columns of `right`."""
        shared = solve_positive(self.schur, self.reduced(right))
        own = self.own_inverse @ self._split(right)[1] - self.regression @ shared
        return namespace(shared).concatenate([shared, own.reshape(len(right) - len(shared), right.shape[1])])

    def _split(self, right: Array) -> tuple[Array, Array]:
        size = len(self.schur)
        return right[:size], right[size:].reshape(*self.regression.shape[:2], right.shape[1])


def damp(model: Tangent, damping: Scalar, frozen: Bool[Array, " d"]) -> Damped:
    """Levenberg and Marquardt's damping, and no step at all in the `frozen` coordinates."""
    xp = namespace(model.information)
    d = model.size
    relative = ROUNDING + _DIAGONAL_DAMPING * damping
    unit = np.eye(model.lift.shape[1] - d)
    matrix = model.information[:, :d, :d].sum(0) + model.prior_curvature
    matrix = matrix + np.eye(d) * ((NO_INFORMATION + damping) / model.spread**2 + relative * diagonal(matrix))
    own = model.information[:, d:, d:] * (1 + relative * unit) + (1 + _START_DAMPING * damping) * unit
    own_inverse = solve_positive(own, xp.broadcast_to(unit, own.shape))
    coupling = model.information[:, d:, :d]
    regression = own_inverse @ coupling
    schur = xp.where(frozen | frozen[:, None], np.eye(d), matrix - (coupling.mT @ regression).sum(0))
    return Damped(schur, ~frozen, own_inverse, regression)


def room_to_shrink(calibration: Calibration, shares: Float[Array, " q"]) -> Float[Array, " q"]:
    """How much a step's linear model may take from each essential set, for `shifted_shares` to keep its floor."""
    xp = namespace(shares)
    held = calibration.essential_shares(shares)
    left = xp.clip(calibration.floor / (held + TINY), TINY, 1.0)
    bend = 1 - _LINEAR_PART
    return held * xp.minimum(xp.where(left > bend, 1 - left, _LINEAR_PART - bend * xp.log(left / bend)), _LARGEST_PART)


def shifted_shares(calibration: Calibration, shares: Float[Array, " q"], change: Float[Array, " q"]) -> Array:
    """The shares after a step's `change`. Their sum is left as it falls."""
    xp = namespace(shares, change)
    held = calibration.essential_shares(shares)
    growth = (calibration.essential * xp.sign(shares) * change).sum(1) / xp.where(held > 0, held, 1.0)
    own = change / xp.where(shares == 0, np.inf, shares)
    # Any weight may be shrinking along with a set, but none takes the logarithm further than the sets do.
    excess = xp.minimum(xp.maximum(own, growth.min()) + _LINEAR_PART, 0.0)
    return (shares + change - excess * shares) * xp.exp(xp.maximum(excess, -1.0) / (1 - _LINEAR_PART))


def take_step(given: Given, goal: Goal, unknowns: Unknowns, change: Float[Array, "T K"], zeroed: Flag) -> Unknowns:
    """The unknowns after a lifted step. The `zeroed` shares become exactly zero."""
    q = len(unknowns.shares)
    shared = q + len(unknowns.free)
    shares = shifted_shares(goal.calibration, unknowns.shares, change[0, :q])
    zeroed = zeroed & (goal.calibration.essential.sum(1) != 1)
    negative = ~np.array(given.evidence.beliefs.signed) & (shares < 0)
    return unknowns._replace(
        shares=normalized(namespace(change).where(zeroed | negative, 0.0, shares)),
        free=unknowns.free + change[0, q:shared],
        x0=given.evidence.shifted_start(goal.calibration, unknowns.x0, change[:, shared:]),
    )
