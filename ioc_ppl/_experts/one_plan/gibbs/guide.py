"""A Gaussian stand-in for the posterior, which gives the re-solving moves their coordinates.

Around the mode the signals are linear in the shared unknowns and in each task's own: its x0, and the
directions of its tilt that the data can see. A `Frame` whitens that Gaussian at a given slack, the
shared unknowns first and then each task's given them. A move of the weights in these coordinates takes
the starts and the tilts along the ridge, so it stays long however large the slack.
"""

from typing import NamedTuple

import numpy as np

from ioc_ppl._control.solver import Start
from ioc_ppl._data.arrays import diagonal, inverse_roots, namespace
from ioc_ppl._types import Array, Flag, Float, Scalar


class Position(NamedTuple):
    """The coordinates (θ, Y), in which the density has no volume term."""

    shared: Float[Array, " q+f"]  # the weights as in `_mcmc/shares.py`, and the free parameters
    start: Float[Array, "T starts"]  # x0, in standard deviations of its prior
    tilt: Float[Array, "T R m"]  # in standard deviations of its prior
    slack: Scalar


class Guide(NamedTuple):
    """There are S = q + f shared coordinates, and L of each task: the start's, then `rank` of the tilt."""

    mode: Position
    reference: Start  # of every re-solve
    signs: Float[Array, " q"]  # of the mode's weights, and zero for one that is held at zero
    order: Float[Array, "S S"]  # a permutation, which makes the draws independent of the features' order
    basis: Float[Array, "T R*m rank"]  # orthonormal
    gram: Float[Array, "T S+L S+L"]  # at a slack of one
    pull: Float[Array, "T S+L"]  # minus the gradient, with a task's own coordinates at zero
    prior_precision: Float[Array, "S S"]
    prior_pull: Float[Array, " S"]
    block_weights: Float[Array, "G blocks"]  # of the likelihood's least squares at the mode
    draws_weights: Flag  # whether the block of β runs
    in_logs: Flag = False  # whether the moves in the weights' logs do


class Frame(NamedTuple):
    """shared = centre + root·ζ, and own = own_centre + own_slope·(shared − mode) + own_root·ξ."""

    centre: Float[Array, " S"]
    root: Float[Array, "S S"]
    inverse_root: Float[Array, "S S"]
    own_centre: Float[Array, "T L"]
    own_slope: Float[Array, "T L S"]
    own_root: Float[Array, "T L L"]
    own_inverse_root: Float[Array, "T L L"]
    log_volume: Scalar  # of both maps together
    log_evidence: Scalar  # of the slack, up to a constant


def _roots(precision: Float[Array, "... k k"]) -> tuple[Array, Array, Scalar]:
    """A root of the covariance, its inverse, and its log determinant."""
    lower, inverse = inverse_roots(precision)
    return inverse.mT, lower.mT, -namespace(precision).log(diagonal(lower)).sum()


def frame_at(guide: Guide, slack: Scalar) -> Frame:
    """The stand-in's conditionals at this slack. It takes NumPy or JAX arrays."""
    xp, d = namespace(guide.gram, slack), len(guide.prior_pull)
    own_count = guide.gram.shape[1] - d
    stretch = xp.where(np.arange(own_count) < guide.mode.start.shape[1], 1.0, slack)
    own_root, own_inverse, own_volume = _roots(np.eye(own_count) + guide.gram[:, d:, d:] * stretch * stretch[:, None])
    coupling = own_root.mT @ (stretch[:, None] * guide.gram[:, d:, :d])
    own_pull = own_root.mT @ (stretch * guide.pull[:, d:])[..., None]
    precision = guide.prior_precision + (guide.gram[:, :d, :d] - coupling.mT @ coupling).sum(0)
    root, inverse, volume = _roots(guide.order @ precision @ guide.order.T)
    root, inverse = guide.order.T @ root, inverse @ guide.order
    pull = root.T @ (guide.prior_pull + (guide.pull[:, :d] - (coupling.mT @ own_pull)[..., 0]).sum(0))
    return Frame(
        centre=guide.mode.shared + root @ pull,
        root=root,
        inverse_root=inverse,
        own_centre=(own_root @ own_pull)[..., 0],
        own_slope=-own_root @ coupling,
        own_root=own_root,
        own_inverse_root=own_inverse,
        log_volume=volume + own_volume,
        log_evidence=volume + own_volume + (pull @ pull + (own_pull**2).sum()) / 2,
    )
