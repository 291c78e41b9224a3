"""A Gaussian stand-in for the posterior, from the linearisation at a MAP fit. The re-solving moves work in it.

Around the mode the signals are linear in the shared unknowns and in each task's own: its x0, and the
directions of its tilt that the data can see. A `Frame` whitens that Gaussian at a given slack, the
shared unknowns first and then each task's given them. A move of the weights in these coordinates takes
the starts and the tilts along the ridge, so it stays long however large the slack.
"""

from typing import NamedTuple

import numpy as np

from ioc_ppl._control.linalg import namespace
from ioc_ppl._control.solver import Start
from ioc_ppl._data.arrays import diagonal, inverse_roots
from ioc_ppl._mcmc.shares import acting_part, prior_precision, signs_of
from ioc_ppl._model.priors import SHARE_SPREAD, SLACK_SCALE
from ioc_ppl._model.settings import INFORMATIVE_SLACK, Slack
from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import Calibration
from ioc_ppl._model.whitening import block_weights, whitened_residuals
from ioc_ppl._search.tangent import ROUNDING
from ioc_ppl._types import Array, Flag, Float, Int, Scalar

from ..mpec.fit import Fit
from ..mpec.map_problem import tilt_effects
from ..plans import Behaviour

_MOST_GROWTH = 1e6  # of a state under open-loop inputs, in sizes of each; beyond it J(U) has lost its digits

_SLACK_GRID = np.geomspace(INFORMATIVE_SLACK, 1e4, 46)
# The guide follows this many directions of one task's tilt, since its frames are cubic in them; with more tasks,
# fewer of each, but always the ridge's and a few more.
_MOST_DIRECTIONS, _SPARE_DIRECTIONS = 128, 16
_SUBSPACE_ITERATIONS = 3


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
    xp = namespace(guide.gram, slack)
    d = len(guide.prior_pull)
    own_count = guide.gram.shape[1] - d
    stretch = xp.where(np.arange(own_count) < guide.mode.start.shape[1], 1.0, slack)
    own_root, own_inverse, own_volume = _roots(np.eye(own_count) + guide.gram[:, d:, d:] * stretch * stretch[:, None])
    coupling = own_root.mT @ (stretch[:, None] * guide.gram[:, d:, :d])
    own_pull = own_root.mT @ (stretch * guide.pull[:, d:])[..., None]
    precision = guide.prior_precision + (guide.gram[:, :d, :d] - coupling.mT @ coupling).sum(0)
    root, inverse, volume = _roots(guide.order @ precision @ guide.order.T)
    root = guide.order.T @ root
    inverse = inverse @ guide.order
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
    """The mode of log(slack) under the guide."""
    evidence = np.array([frame_at(guide, slack).log_evidence for slack in _SLACK_GRID])
    return float(_SLACK_GRID[np.argmax(evidence + np.log(_SLACK_GRID) - np.log1p((_SLACK_GRID / SLACK_SCALE) ** 2))])


def build_guide(fit: Fit, weak: Float[np.ndarray, "q+f weak"], learn_slack: bool) -> Guide:
    """The Gaussian stand-in around the fit, whose data leave the `weak` directions open."""
    study = fit.study
    unknowns = fit.unknowns
    slack = float(fit.goal.slack)
    quadratic = fit.quadratic
    evidence = study.evidence
    pieces, rows, m = unknowns.tilt.shape
    q = len(unknowns.shares)
    size = len(quadratic.prior_gradient)
    signs = signs_of(study.beliefs, unknowns.shares)
    start = evidence.start_offset(fit.calibration, unknowns.x0)
    mode = Position(np.concatenate([unknowns.shares, unknowns.free]), start, unknowns.tilt / slack, np.float64(slack))
    basis = _tilt_basis(fit, _rank(study, "learn" if learn_slack else slack))

    tangent = acting_part(unknowns.shares, signs, size)
    # The directions that the data leave open are projected out too, since the slope there may end at a plateau's edge.
    spread = np.concatenate([np.full(q, SHARE_SPREAD), study.parameter_prior.spread])
    informed = (np.eye(size) - weak @ np.linalg.pinv(weak / spread[:, None]) / spread) @ tangent
    jacobian = fit.derivatives.jacobian
    motions = [jacobian[..., :size] @ informed, jacobian[..., size:]]
    if basis.size:
        motions.append(tilt_effects(fit, basis.reshape(pieces, rows, m, -1))[0])
    whitener = fit.whitener_for(evidence.observations)
    residuals = whitened_residuals(evidence.observations, whitener, fit.signals).residuals
    weights = block_weights(evidence.observations, residuals)
    squares = fit.least_squares._replace(observations=evidence.observations, whitener=whitener, weights=weights)
    columns = squares.with_residuals(np.concatenate(motions, -1), residuals, quadratic.input_gradient)
    products = study.folding.gather(squares.products(columns))
    gram = products[:, :-1, :-1] * quadratic.curvature_share
    force = products[:, :-1, -1]
    own = np.hstack([start, study.folding.gather(unknowns.tilt.reshape(pieces, 1, -1) @ basis)[:, 0]])

    slope = force[:, :size].sum(0)
    seen = gram[:, :size, :size].sum(0).diagonal()
    pressed = np.pad(unknowns.shares == 0, (0, size - q))
    at_bounds = pressed * (slope + quadratic.prior_gradient @ tangent)
    precision = prior_precision(fit, tangent, signs, at_bounds, np.zeros(0))
    transitions = study.folding.split(fit.behaviour.system.factor.transition)
    return Guide(
        mode=mode,
        reference=fit.behaviour.start,
        signs=signs,
        order=np.eye(size)[np.concatenate([np.lexsort((seen[:q], unknowns.shares)), np.arange(q, size)])],
        basis=basis,
        gram=gram,
        pull=force + (gram[:, :, size:] @ own[..., None])[..., 0],
        prior_precision=precision + np.diag(10 * ROUNDING * seen),
        # The prior's pull cancels the data's, so the stand-in is centred on the mode even if that is at a bound.
        prior_pull=-slope,
        block_weights=weights,
        draws_weights=np.array(all(_rollout_is_accurate(fit.calibration, part) for part in transitions)),
    )


def blank_guide(study: Study, slack: Slack, behaviour: Behaviour) -> Guide:
    """A guide of the shapes that `build_guide` will give."""
    tilt = study.zero_tilt()
    count = len(study.recordings.labels)
    q = len(study.present)
    rank = _rank(study, slack)
    size = q + len(study.parameter_prior.centre)
    width = size + study.start_count + rank
    return Guide(
        mode=Position(np.ones(size), np.zeros((count, study.start_count)), tilt, np.float64(1.0)),
        reference=behaviour.start,
        signs=np.ones(q),
        order=np.eye(size),
        basis=np.zeros((len(tilt), tilt[0].size, rank)),
        gram=np.zeros((count, width, width)),
        pull=np.zeros((count, width)),
        prior_precision=np.eye(size),
        prior_pull=np.zeros(size),
        block_weights=np.ones(study.noise.grouped.pattern.shape),
        draws_weights=np.array(True),
    )


def _rank(study: Study, slack: Slack) -> int:
    """How many directions of each task's tilt the guide follows."""
    if slack != "learn" and slack <= INFORMATIVE_SLACK:
        return 0
    ridge = len(study.present) + len(study.parameter_prior.centre) + study.start_count
    affordable = max(_SPARE_DIRECTIONS + ridge, int(_MOST_DIRECTIONS / np.cbrt(len(study.recordings.labels))))
    return min((study.folding.longest(study.recordings.live.shape[1]) - 1) * len(study.problem.inputs), affordable)


def _tilt_basis(fit: Fit, rank: int) -> Float[np.ndarray, "T R*m rank"]:
    """All of the tilt if that is affordable, and else the ridge and the directions that the data see best."""
    count, rows, m = fit.unknowns.tilt.shape
    recordings = fit.study.recordings
    live = recordings.live[..., None, None]
    entries = recordings.steps[..., None] * m + np.arange(m)
    if rank in (0, (fit.study.folding.longest(rows) - 1) * m):
        return (1.0 * live * (entries[..., None] == np.arange(rank))).reshape(count, rows * m, rank)
    found = live * np.random.default_rng(0).standard_normal((count, rows, m, rank))
    for _ in range(_SUBSPACE_ITERATIONS):
        found = fit.study.folding.map(_orthonormal, tilt_effects(fit, found)[1], recordings.horizons)
    ridge = [fit.quadratic.tilt_steps[..., :-1] @ fit.tangent.lift, fit.unknowns.tilt[..., None]]
    columns = np.concatenate([*ridge, found], axis=-1)[..., :rank]
    return fit.study.folding.map(_orthonormal, columns, recordings.horizons).reshape(count, rows * m, rank)


def _orthonormal(columns: Float[np.ndarray, "T R m rank"], horizons: Int[np.ndarray, " T"]) -> np.ndarray:
    """A basis within each task's live rows. Where those are too few, its last columns are zero."""
    basis = np.zeros_like(columns)
    m, rank = columns.shape[2:]
    for task, steps in enumerate(horizons):
        own = np.linalg.qr(columns[task, :steps].reshape(-1, rank))[0]
        basis[task, :steps, :, : own.shape[1]] = own.reshape(steps, m, -1)
    return basis


def _rollout_is_accurate(calibration: Calibration, transition: Float[Array, "T R n n+m"]) -> bool:
    """Whether the system is stable enough without feedback for the states to be eliminated, as J(U) needs."""
    n = transition.shape[2]
    scaled = transition * calibration.variable_size / calibration.state_size[:, None]
    moves = scaled[..., :n]
    driven = scaled[..., n:] @ scaled[..., n:].mT
    spread: Array = np.zeros_like(moves[:, 0])
    for step in range(transition.shape[1]):
        spread = moves[:, step] @ spread @ moves[:, step].mT + driven[:, step]
        if not spread.max() < _MOST_GROWTH**2:
            return False
    return True
