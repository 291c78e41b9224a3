"""A Gaussian stand-in for the posterior, which gives the re-solving moves their coordinates.

Around the mode the signals are linear in the shared unknowns and in each task's own: its x0, and the
directions of its tilt that the data can see. A `Frame` whitens that Gaussian at a given slack, the
shared unknowns first and then each task's given them. A move of the weights in these coordinates takes
the starts and the tilts along the ridge, so it stays long however large the slack.
"""

from typing import Any, NamedTuple

import numpy as np

from .._control.solver import Start
from .._model.arrays import inverse_roots, namespace
from .._model.priors import SHARE_SPREAD, SLACK_SCALE
from .._mpec.objective import Candidate, inner
from .._mpec.quadratic import Quadratic
from .._mpec.tilt import displace, information
from .._mpec.uncertainty import weak_directions
from .state import RADIUS_SPREAD, Position

_INFORMATIVE_SLACK = 0.3  # Below it the data say next to nothing about the tilt.


class Guide(NamedTuple):
    """There are d shared coordinates, and L of each task: the start's, then r of the tilt."""

    mode: Position
    reference: Start  # Every re-solve begins here, so U is a function of the position, with no memory.
    signs: Any  # (q,), of the mode's weights
    order: Any  # (d, d): a permutation, which makes the draws independent of the features' order
    basis: Any  # (T, R·m, r), orthonormal
    live: Any  # (T, R, 1)
    gram: Any  # (T, d + L, d + L), at a slack of one
    pull: Any  # (T, d + L): minus the gradient, with a task's own coordinates at zero
    prior_precision: Any  # (d, d)
    prior_pull: Any  # (d,)


class Frame(NamedTuple):
    """shared = centre + root·ζ, and own = own_centre + own_slope·(shared − mode) + own_root·ξ."""

    centre: Any
    root: Any
    inverse_root: Any
    own_centre: Any
    own_slope: Any
    own_root: Any
    own_inverse_root: Any
    log_volume: Any  # of both maps together
    log_evidence: Any  # of the slack, up to a constant


def _roots(precision: Any) -> tuple[Any, Any, Any]:
    """A root of the covariance, its inverse, and its log determinant."""
    xp, (lower, inverse) = namespace(precision), inverse_roots(precision)
    return inverse.mT, lower.mT, -xp.log(xp.diagonal(lower, axis1=-2, axis2=-1)).sum()


def frame_at(guide: Guide, slack: Any) -> Frame:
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


def likeliest_slack(guide: Guide) -> float:
    """The mode of log(slack) under the stand-in."""
    grid = np.geomspace(0.3, 1e4, 46)
    evidence = np.array([frame_at(guide, slack).log_evidence for slack in grid])
    return float(grid[np.argmax(evidence + np.log(grid) - np.log1p((grid / SLACK_SCALE) ** 2))])


def _tilt_basis(model: Quadratic, rank: int) -> np.ndarray:
    """(T, R·m, rank): all of the tilt if that is affordable, else the ridge and the best-seen directions."""
    candidate = model.candidate
    count, rows, m = candidate.unknowns.tilt.shape
    live = np.repeat(candidate.goal.study.recordings.live, m, axis=1)[..., None]
    if rank in (0, (rows - 1) * m) or model.ridge is None:
        return live * np.eye(rows * m, rank)
    found = live * np.random.default_rng(0).standard_normal((count, rows * m, rank))
    for _ in range(3):
        found = np.linalg.qr(information(candidate, found.reshape(count, rows, m, -1)).reshape(found.shape))[0]
    ridge = [model.ridge[..., :-1], candidate.unknowns.tilt[..., None]]
    columns = np.concatenate([*(part.reshape(count, rows * m, -1) for part in ridge), found], axis=2)[..., :rank]
    # The padding comes last, so the first columns of Q lie within the live rows, and the rest outside.
    basis = np.zeros_like(columns)
    for task, size in enumerate(live.sum((1, 2))):
        basis[task, :size, : min(size, rank)] = np.linalg.qr(columns[task, :size])[0]
    return basis


def build_guide(model: Quadratic, learn_slack: bool) -> Guide:
    """The stand-in around the mode."""
    candidate = model.candidate
    study, unknowns, slack = candidate.goal.study, candidate.unknowns, candidate.goal.slack
    count, rows, m = unknowns.tilt.shape
    q, d = len(unknowns.shares), len(model.basis)
    signs = np.where(unknowns.shares < 0, -1.0, 1.0)
    mode = Position(
        np.concatenate([unknowns.shares, unknowns.free]),
        candidate.start_offset,
        unknowns.tilt / slack,
        np.float64(slack),
    )
    affordable = min((rows - 1) * m, max(16 + d + study.start_count, int(128 / np.cbrt(count))))
    basis = _tilt_basis(model, affordable if learn_slack or slack > _INFORMATIVE_SLACK else 0)

    # The length of the weights has no effect, so it is projected out.
    tangent = np.eye(d)
    tangent[:q, :q] -= np.outer(unknowns.shares, signs)
    jacobian = candidate.response.jacobian
    # So are the directions that the data leave open, where the slope at the mode may end at a plateau's edge.
    weak = weak_directions(model)
    size = np.concatenate([np.full(q, SHARE_SPREAD), study.parameter_prior.spread])
    informed = (np.eye(d) - weak @ np.linalg.pinv(weak / size[:, None]) / size) @ tangent
    columns = [jacobian[..., :d] @ informed, jacobian[..., d:] @ model.lift[d:, model.size :]]
    if basis.size:
        columns.append(displace(candidate, basis.reshape(count, rows, m, -1)))
    motion = np.concatenate(columns, axis=-1)
    gram = inner(motion, candidate.resist(motion)) * candidate.real_curvature
    own = np.hstack([mode.start, (unknowns.tilt.reshape(count, 1, -1) @ basis)[:, 0]])
    force = inner(motion, candidate.attraction)[..., 0]
    pull = force + (gram[:, :, d:] @ own[..., None])[..., 0]

    slope = force[:, :d].sum(0)
    precision = _prior_precision(candidate, tangent, signs, slope + candidate.prior.gradient @ tangent)
    precision += np.diag(1e-12 * gram[:, :d, :d].sum(0).diagonal())
    ranks = np.lexsort((gram[:, :q, :q].sum(0).diagonal(), unknowns.shares))
    order = np.eye(d)[np.concatenate([ranks, np.arange(q, d)])]
    live = study.recordings.live[..., None]
    # The prior's pull cancels the data's, so the stand-in is centred on the mode even if that is at a bound.
    return Guide(mode, candidate.response.start, signs, order, basis, live, gram, pull, precision, -slope)


def _prior_precision(candidate: Candidate, tangent: np.ndarray, signs: np.ndarray, slope: np.ndarray) -> np.ndarray:
    study, q = candidate.goal.study, len(signs)
    spread = np.concatenate([np.full(q, SHARE_SPREAD), 3 * study.parameter_prior.spread])
    precision = tangent.T @ (candidate.prior.curvature + np.diag(spread**-2.0)) @ tangent
    precision[:q, :q] += np.outer(signs, signs) / RADIUS_SPREAD**2
    # A weight that the data press against zero has an exponential posterior, of this width.
    precision[:q, :q] += np.diag((candidate.unknowns.shares == 0) * slope[:q] ** 2 / 2)
    return precision
