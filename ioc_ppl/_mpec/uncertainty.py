"""The covariance of a point estimate: from the model's curvature, or by the jackknife."""

from typing import NamedTuple

import numpy as np

from .._model.likelihood import block_weights, factorize, residuals, whiten
from .objective import effects, inner
from .quadratic import Quadratic

# The precision, in units of the prior's, that stands in for none: such a direction is 30 priors wide.
_NO_INFORMATION = 1e-3
_LEAST_FOR_JACKKNIFE = 3
_ENOUGH_FOR_JACKKNIFE = 5


class Uncertainty(NamedTuple):
    """Vectors are in the shares, followed by the free parameters."""

    root: np.ndarray  # (q + parameters, any): the covariance is root·rootᵀ
    dof: float  # of Student's t
    method: str
    weak: np.ndarray  # (q + parameters, any): directions, one prior sd long, that the data leave as open as the prior


def _without_starts(information: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The information (..., K, K) with x0 unknown, and the map that takes x0's part out of a score."""
    own, coupling = information[..., size:, size:], information[..., :size, size:]
    if not own.size:
        return information, coupling
    unit = np.eye(own.shape[-1])
    regression = coupling @ np.linalg.inv(own * (1 + 1e-12 * unit) + 1e-6 * unit)
    return information[..., :size, :size] - regression @ coupling.mT, regression


def _axes(model: Quadratic) -> tuple[np.ndarray, np.ndarray]:
    """The data's information along its principal axes, which are one prior sd long."""
    shared, _ = _without_starts(model.information, model.size)
    strength, axes = np.linalg.eigh(shared.sum(0) * model.spread * model.spread[:, None])
    strength = np.where(strength > 1e-13 * strength.max(initial=0.0), strength, 0.0) * model.candidate.real_curvature
    axes = model.spread[:, None] * axes
    candidate = model.candidate
    if not candidate.response.margins.size or not candidate.solved:
        return strength, axes
    inputs = candidate.goal.study.recordings.horizons.sum() * len(candidate.goal.study.problem.inputs)
    reached, constants = candidate.response.active.sum(), candidate.unknowns.free.size
    clear = inputs - _nearly_reached(model, axes / np.sqrt(strength + 1))
    if not constants and clear < model.size and reached >= max(inputs - 2 * model.size, inputs / 2):
        # Only the noise has lifted some inputs off their limits, so the curvature is that of a plateau's edge.
        return np.zeros_like(strength), axes
    # The curvature may also end within a few sd if few inputs are clear, or an unknown limit seldom binds.
    if clear < max(2 * model.size, 0.3 * inputs) or (constants and 0 < reached < 0.3 * inputs):
        flat = [s > 1 and _plateau(model, axis / s**0.5) for s, axis in zip(strength, axes.T, strict=True)]
        strength = np.where(flat, 0.0, strength)
    return strength, axes


def _nearly_reached(model: Quadratic, root: np.ndarray) -> int:
    """How many limits are active, or within four standard errors of it."""
    response = model.candidate.response
    swing = np.sqrt(((response.margin_jacobian @ model.lift[:, : model.size] @ root) ** 2).sum(-1))
    return int((response.active | (response.margins < 4 * swing)).sum())


def _plateau(model: Quadratic, axis: np.ndarray) -> bool:
    """Whether the fit is still good six standard errors away along `axis`."""
    candidate = model.candidate
    shares = candidate.unknowns.shares
    for direction in (axis, -axis):
        step = np.zeros(len(model.descent))
        step[: model.size] = 6 * direction
        if (~candidate.goal.study.signed & (shares + (model.basis @ (4 * direction))[: len(shares)] < 0)).any():
            continue
        far = candidate.moved_to(model.unknowns_after(step, 0.0, np.zeros((0, len(shares)))))
        if far.value - candidate.value < 6:
            return True
    return False


def _curvature_root(model: Quadratic) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The root of the inverse Hessian, the prior's part of the Hessian in those coordinates, and the weak axes."""
    strength, axes = _axes(model)
    prior = axes.T @ model.prior_curvature @ axes + _NO_INFORMATION * np.eye(model.size)
    size = np.sqrt(strength + prior.diagonal())
    inverse = np.linalg.inv(np.linalg.cholesky((np.diag(strength) + prior) / size / size[:, None])) / size
    return axes @ inverse.T, inverse @ prior @ inverse.T, model.basis @ axes[:, strength < 1]


def weak_directions(model: Quadratic) -> np.ndarray:
    """As in `Uncertainty`."""
    return _curvature_root(model)[2]


def spare_values(model: Quadratic) -> float:
    """How many recorded values are left, per channel, to estimate the noise from."""
    study = model.candidate.goal.study
    if study.noise.known is not None:
        return np.inf
    return float(study.recordings.repeats.sum() - study.fitted_count) / len(study.recordings.channels)


def from_curvature(model: Quadratic, *, noise_is_fitted: bool) -> Uncertainty:
    """The Laplace approximation. With `noise_is_fitted`, it makes up for residuals that the fit has shrunk."""
    root, _, weak = _curvature_root(model)
    spare, study = spare_values(model), model.candidate.goal.study
    if noise_is_fitted and spare <= 0:
        return Uncertainty(30 * model.basis * model.spread, 1.0, "none: no values are left to estimate the noise", weak)
    if noise_is_fitted and study.noise.known is None:
        # The fit may spend its freedom on one channel, whose variance then shrinks and draws it on.
        each = study.recordings.repeats.sum() / len(study.recordings.channels)
        spare = max(each - study.fitted_count, spare / 2)
        root = root * np.sqrt(each / spare)
    return Uncertainty(model.basis @ root, max(spare, 1.0), "the noise model", weak)


def from_draws(model: Quadratic, points: np.ndarray) -> Uncertainty:
    """The covariance of posterior draws (draws, q + parameters)."""
    root = np.linalg.qr((points - points.mean(0)) / np.sqrt(len(points))).R.T
    return Uncertainty(root, np.inf, "the posterior's draws", weak_directions(model))


def by_jackknife(model: Quadratic) -> Uncertainty:
    """Leave out each demonstration in turn, with one Newton step. It needs only zero-mean noise."""
    count = len(model.candidate.goal.study.recordings.owner)
    if count < _LEAST_FOR_JACKKNIFE:
        found = from_curvature(model, noise_is_fitted=True)
        return found._replace(method=f"{found.method} (too few demonstrations for the jackknife)")
    root, prior, weak = _curvature_root(model)
    shifts = _leave_one_out(model, root, prior)
    shifts -= shifts.mean(0)
    # A prior isn't left out, so its share of the variance is added.
    strength, axes = np.linalg.eigh((count - 1) / count * shifts.T @ shifts + prior)
    few = count < _ENOUGH_FOR_JACKKNIFE
    root = root @ axes * np.sqrt(np.maximum(strength, 1.0 if few else 1e-3))
    method = "the jackknife, but no narrower than the noise model" if few else "the jackknife"
    return Uncertainty(model.basis @ root, count - 1.0, method, weak)


def _leave_one_out(model: Quadratic, root: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(D, d): the change of the estimate without each demonstration, in the coordinates of `root`."""
    candidate, d = model.candidate, model.size
    noise, recordings = candidate.goal.study.noise, candidate.goal.study.recordings
    lift = np.hstack([model.lift[:, :d] @ root, model.lift[:, d:]])
    jacobian = (candidate.response.jacobian[:, :, recordings.channels] @ lift)[recordings.owner]
    columns = np.concatenate([jacobian, residuals(noise.each, candidate.response.signals)], axis=-1)
    white = whiten(noise.each, factorize(noise.each, candidate.noise), columns)
    weights, real = block_weights(noise.each, white[..., -1:])
    white *= np.sqrt(weights)[..., None, None]
    white[..., -1] /= 1 - noise.leverage((white[..., -1] ** 2).sum(-1))[..., None]
    products = inner(white[..., :-1], white)
    information, scores = real * products[..., :-1], products[..., -1:]
    by_task = recordings.by_task(information)
    whole, _ = _without_starts(by_task, d)
    rest, regression = _without_starts(by_task[recordings.owner] - information, d)
    remaining = prior + whole.sum(0) - whole[recordings.owner] + rest
    return np.linalg.solve(remaining + 1e-10 * np.eye(d), regression @ scores[:, d:] - scores[:, :d])[..., 0]


def steady_gauge(model: Quadratic, root: np.ndarray) -> np.ndarray:
    """`root`, with the weights normalised by their effects on the fit rather than by their sizes.

    Intervals of ratios are sensitive to that choice. A weight with no effect must not unsettle the others.
    """
    shares = model.candidate.unknowns.shares
    gauge = np.sign(shares) * effects(model.candidate)
    if not gauge @ shares > 1e-3:
        return root
    steady = root.copy()
    steady[: len(shares)] -= np.outer(shares, gauge @ root[: len(shares)]) / (gauge @ shares)
    return steady
