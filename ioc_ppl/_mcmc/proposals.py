"""The proposals of the re-solving moves, in the guide's whitened coordinates.

Each returns a position, its frame, and per task the log of q(old | new) / q(new | old) with any Jacobian.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.linalg import matvec, vecmat
from .._model.network import Network
from .adaptation import Tuning
from .guide import Frame, Guide, frame_at
from .state import Position

_DOF = 4
CANDIDATES = 16  # The first that has no negative weight is proposed, so mass near a bound isn't wasted.


class Draws(NamedTuple):
    """Standard normal values, enough for any one proposal."""

    shared: Array  # (CANDIDATES, d + _DOF)
    own: Array  # (T, L)
    tilt: Array  # (T, R, m)


class Setting(NamedTuple):
    network: Network
    guide: Guide
    tuning: Tuning
    frame: Frame
    position: Position
    draws: Draws


Proposal = tuple[Position, Frame, Array]


def draw_shapes(position: Position, frame: Frame) -> list[tuple[int, ...]]:
    return [(CANDIDATES, len(position.shared) + _DOF), frame.own_centre.shape, position.tilt.shape]


def whiten_shared(frame: Frame, position: Position) -> Array:
    return matvec(frame.inverse_root, position.shared - frame.centre)


def _seen_part(guide: Guide, tilt: Array) -> Array:
    return vecmat(tilt.reshape(len(tilt), -1), guide.basis)


def _unseen_part(guide: Guide, tilt: Array) -> Array:
    return guide.live * (tilt - matvec(guide.basis, _seen_part(guide, tilt)).reshape(tilt.shape))


def _own_centre(guide: Guide, frame: Frame, shared: Array) -> Array:
    return frame.own_centre + matvec(frame.own_slope, shared - guide.mode.shared)


def _whiten_own(guide: Guide, frame: Frame, position: Position) -> Array:
    own = jnp.hstack([position.start, _seen_part(guide, position.tilt)])
    return matvec(frame.own_inverse_root, own - _own_centre(guide, frame, position.shared))


def _place(guide: Guide, frame: Frame, position: Position, white: Array, own_white: Array) -> Position:
    """`position`, moved to these whitened coordinates."""
    shared = frame.centre + matvec(frame.root, white)
    own = _own_centre(guide, frame, shared) + matvec(frame.own_root, own_white)
    start, seen = jnp.split(own, [position.start.shape[1]], axis=1)
    tilt = _unseen_part(guide, position.tilt) + matvec(guide.basis, seen).reshape(position.tilt.shape)
    return Position(shared, start, tilt, position.slack)


def _shifted(setting: Setting, white: Array, log_ratio: Array | float, carry_tilt: bool) -> Proposal:
    """Move the shared unknowns. The starts follow along the ridge, and so may the tilts."""
    _, guide, _, frame, position, _ = setting
    moved = _place(guide, frame, position, white, _whiten_own(guide, frame, position))
    moved = moved if carry_tilt else moved._replace(tilt=position.tilt)
    return moved, frame, jnp.full(len(position.tilt), log_ratio / len(position.tilt))


def independence(setting: Setting, carry_tilt: bool = True) -> Proposal:
    """The shared unknowns from a Student-t around the fit, cut to the weights' signs."""
    network, _, tuning, frame, position, draws = setting
    size = len(position.shared)
    standard = draws.shared[:, :size] / jnp.sqrt((draws.shared[:, size:] ** 2).mean(1, keepdims=True))
    whites = tuning.centre + matvec(tuning.root, standard)
    signed = np.array(network.beliefs.signed)
    weights = (frame.centre + matvec(frame.root, whites))[:, : len(signed)]
    first = jnp.argmax(jnp.all(signed | (weights >= 0), axis=1))
    now = jnp.linalg.solve(tuning.root, whiten_shared(frame, position) - tuning.centre)
    tails = jnp.log(_DOF + (standard[first] ** 2).sum()) - jnp.log(_DOF + (now**2).sum())
    return _shifted(setting, whites[first], (_DOF + size) / 2 * tails, carry_tilt)


def walk(setting: Setting) -> Proposal:
    """A random walk of the shared unknowns."""
    _, _, tuning, frame, position, draws = setting
    step = tuning.steps["walk"] * matvec(tuning.root, draws.shared[0, : len(position.shared)])
    return _shifted(setting, whiten_shared(frame, position) + step, 0.0, carry_tilt=False)


def crank_nicolson(setting: Setting) -> Proposal:
    """Each task's tilt and start, by a step that leaves the guide's Gaussian as it is."""
    _, guide, tuning, frame, position, draws = setting
    fresh = tuning.steps["tilt"][:, None]
    kept = jnp.sqrt(1 - fresh**2)
    own, rest = _whiten_own(guide, frame, position), _unseen_part(guide, position.tilt - guide.mode.tilt)
    new_own = kept * own + fresh * draws.own
    new_rest = kept[..., None] * rest + fresh[..., None] * _unseen_part(guide, draws.tilt)
    moved = position._replace(tilt=guide.mode.tilt + new_rest)
    moved = _place(guide, frame, moved, whiten_shared(frame, position), new_own)
    log_ratio = ((new_own**2 - own**2).sum(1) + (new_rest**2 - rest**2).sum((1, 2))) / 2
    return moved._replace(shared=position.shared), frame, log_ratio


def prior_crank_nicolson(setting: Setting) -> Proposal:
    """Each task's tilt, by a step that leaves its prior as it is."""
    _, guide, tuning, frame, position, draws = setting
    fresh = tuning.steps["prior_tilt"][:, None, None]
    tilt = jnp.sqrt(1 - fresh**2) * position.tilt + fresh * guide.live * draws.tilt
    return position._replace(tilt=tilt), frame, (tilt**2 - position.tilt**2).sum((1, 2)) / 2


def rescale_slack(setting: Setting) -> Proposal:
    """A random walk of log(slack) that holds the whitened coordinates.

    It is the centred move where the data fix the tilt, and the non-centred one where they don't.
    """
    _, guide, tuning, frame, position, draws = setting
    slack = position.slack * jnp.exp(tuning.steps["slack"] * draws.shared[0, 0])
    new = frame_at(guide, slack)
    white, own = whiten_shared(frame, position), _whiten_own(guide, frame, position)
    moved = _place(guide, new, position._replace(slack=slack), white, own)
    return moved, new, jnp.full(len(own), (new.log_volume - frame.log_volume) / len(own))


def slack_given_tilt(setting: Setting) -> Proposal:
    """The centred move: a random walk of log(slack) that holds the tilt itself."""
    _, guide, _, _, position, draws = setting
    sizes = guide.live.sum((1, 2)) * position.tilt.shape[2]
    change = 1.7 / jnp.sqrt(sizes.sum()) * draws.shared[0, 0]
    moved = position._replace(slack=position.slack * jnp.exp(change), tilt=position.tilt * jnp.exp(-change))
    return moved, frame_at(guide, moved.slack), -change * sizes


def repertoire(network: Network, guide: Guide) -> dict[str, Callable[[Setting], Proposal]]:
    """The proposals of a sweep, by name. Those of `PER_TASK` leave the shared unknowns alone."""
    moves = {"independence": independence, "walk": walk, "tilt": crank_nicolson}
    if guide.basis.size:
        # The guide's ridge ends where an input saturates. These two don't rely on it.
        moves |= {
            "independence_given_tilt": partial(independence, carry_tilt=False),
            "prior_tilt": prior_crank_nicolson,
        }
    return moves | ({"slack": rescale_slack, "slack_given_tilt": slack_given_tilt} if network.learn_slack else {})
