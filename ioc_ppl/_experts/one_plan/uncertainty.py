"""The covariance of the paper's estimates: from the objective's curvature, by the jackknife, or from draws."""

from typing import NamedTuple

import numpy as np

from ioc_ppl._data.arrays import inner
from ioc_ppl._data.observations import Observations
from ioc_ppl._model.whitening import block_weights, whiten_motion, whitened_residuals
from ioc_ppl._search.tangent import NO_INFORMATION, ROUNDING
from ioc_ppl._search.uncertainty import (
    ENOUGH_FOR_JACKKNIFE,
    UNBOUNDED,
    Uncertainty,
    by_effects,
    shifts_without,
    shifts_without_clusters,
    spare_values,
    with_open_ends,
    without_starts,
)
from ioc_ppl._types import Array, Float

from .mpec.fit import Fit
from .mpec.objective import step_with_tilt

JACKKNIFE = "the jackknife"
FROM_DRAWS = "the posterior's draws; the estimate is that chain's mean, not a mode"
_LEAST_FOR_JACKKNIFE = 3
_LEAST_VARIANCE = 1e-3  # of the noise model's, for the jackknife's with enough demonstrations
_BATCH_VALUES = 2**20

# The curvature may end at a plateau, where inputs stay on their limits, if fewer than this share of the inputs is
# clear of them by _CLEAR standard errors, or if an unknown limit binds as seldom.
_FEW = 0.3
_CLEAR = 4.0
# There is a plateau if the objective has risen by less than _FLAT at _FAR standard errors, where a parabola has 18.
_FAR, _FLAT = 6.0, 6.0


class Curvature(NamedTuple):
    """The objective's Hessian at a fit, in the shared coordinates of a step."""

    root: Float[np.ndarray, "d d"]  # of its inverse
    inverse_root: Float[np.ndarray, "d d"]
    prior: Float[np.ndarray, "d d"]  # the prior's part of it, in the coordinates of `root`
    weak: Float[np.ndarray, "q+f weak"]  # as in `Uncertainty`


def curvature_at(fit: Fit) -> Curvature:
    """It may take forward solves, so callers pass it on."""
    model = fit.tangent
    information, axes = _axes(fit)
    prior = axes.T @ model.prior_curvature @ axes + NO_INFORMATION * np.eye(model.size)
    size = np.sqrt(information + prior.diagonal())
    lower = np.linalg.cholesky((np.diag(information) + prior) / size / size[:, None])
    inverse = np.linalg.inv(lower) / size
    return Curvature(
        root=axes @ inverse.T,
        inverse_root=(lower.T * size) @ axes.T / model.spread**2,
        prior=inverse @ prior @ inverse.T,
        weak=np.asarray(model.basis @ axes[:, information < 1]),
    )


def _axes(fit: Fit) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]]:
    """The data's information along its principal axes, which are one prior sd long."""
    model = fit.tangent
    shared, _ = without_starts(model.information, model.size)
    information, axes = np.linalg.eigh(shared.sum(0) * model.spread * model.spread[:, None])
    information *= (information > ROUNDING * information.max(initial=0.0)) * fit.quadratic.curvature_share
    axes = np.asarray(model.spread[:, None] * axes)
    if not fit.response.active.size or not fit.solved:
        return information, axes
    inputs = fit.study.input_count
    reached = fit.response.active.sum()
    constants = fit.unknowns.free.size
    clear = inputs - _nearly_reached(fit, axes / np.sqrt(information + 1))
    if not constants and clear < model.size and reached >= max(inputs - 2 * model.size, inputs / 2):
        # Only the noise has lifted some inputs off their limits, so the curvature is that of a plateau's edge.
        return np.zeros_like(information), axes
    if clear < max(2 * model.size, _FEW * inputs) or (constants and 0 < reached < _FEW * inputs):
        flat = [each > 1 and _plateau(fit, axis / each**0.5) for each, axis in zip(information, axes.T, strict=True)]
        information = np.where(flat, 0.0, information)
    return information, axes


def _nearly_reached(fit: Fit, root: np.ndarray) -> int:
    """How many limits are active, or within a few standard errors of it."""
    model = fit.tangent
    sd = np.sqrt(((fit.derivatives.margin_jacobian @ model.lift[:, : model.size] @ root) ** 2).sum(-1))
    return int((fit.response.active | (fit.derivatives.margins < _CLEAR * sd)).sum())


def _plateau(fit: Fit, axis: np.ndarray) -> bool:
    """Whether the fit is still good far away along `axis`, which is one standard error long."""
    model = fit.tangent
    shares = fit.unknowns.shares
    for direction in (axis, -axis):
        # A weight's own bound of zero would cut the step short.
        if (~fit.study.signed & (shares + _CLEAR * (model.basis @ direction)[: len(shares)] < 0)).any():
            continue
        change = np.tile(_FAR * model.lift[:, : model.size] @ direction, (len(model.information), 1))
        far = fit.moved(unknowns=step_with_tilt(fit.given, fit.goal, fit.unknowns, fit.quadratic, change))
        if far.value - fit.value < _FLAT:
            return True
    return False


def from_curvature(fit: Fit, curvature: Curvature) -> Uncertainty:
    """The Laplace approximation."""
    dof = max(spare_values(fit), 1.0)
    return with_open_ends(fit, curvature.root, dof, "the noise model", curvature.root, curvature.weak)


def _from_residuals(fit: Fit, curvature: Curvature) -> Uncertainty:
    """The Laplace approximation, making up for a noise estimate whose residuals the fit has shrunk."""
    spare = spare_values(fit)
    study = fit.study
    root = curvature.root
    few = " (too few demonstrations for the jackknife)"
    if spare <= 0:
        root = np.diag(UNBOUNDED * fit.tangent.spread)
        return with_open_ends(
            fit, root, 1.0, f"none: no values are left to estimate the noise{few}", curvature.root, curvature.weak
        )
    if study.noise.known is None:
        # The fit may spend its freedom on one channel, whose variance then shrinks and draws it on.
        each = study.recordings.repeats.sum() / len(study.recordings.channels)
        spare = max(each - study.fitted_count, spare / 2)
        root = root * np.sqrt(each / spare)
    if study.noise.automatic and fit.solved:
        own, dof = fit.scatter.student()
        of_data = (np.eye(len(root)) - curvature.prior) @ curvature.inverse_root @ (fit.tangent.spread[:, None] * own)
        variances, axes = np.linalg.eigh(of_data @ of_data.T + curvature.prior)
        least = 1.0 if fit.point.noise.correlation else each / spare
        root = curvature.root @ axes * np.sqrt(np.maximum(variances, least))
        spare = min(spare, dof)
    return with_open_ends(fit, root, max(spare, 1.0), f"the noise model{few}", curvature.root, curvature.weak)


def by_jackknife(fit: Fit, curvature: Curvature) -> Uncertainty:
    """From leaving out each demonstration in turn, which needs only zero-mean noise; or a population's members."""
    clusters = fit.study.clusters
    if clusters is None and len(fit.study.recordings.owner) < _LEAST_FOR_JACKKNIFE:
        return _from_residuals(fit, curvature)
    shifts = leave_one_out(fit) if clusters is None else shifts_without_clusters(fit, clusters)
    shifts = shifts @ curvature.inverse_root.T
    count = len(shifts)
    over = "" if clusters is None else f" over {clusters.name}"
    shifts -= shifts.mean(0)
    # A prior isn't left out, so its share of the variance is added.
    variances, axes = np.linalg.eigh((count - 1) / count * shifts.T @ shifts + curvature.prior)
    few = count < ENOUGH_FOR_JACKKNIFE
    root = curvature.root @ axes * np.sqrt(np.maximum(variances, 1.0 if few else _LEAST_VARIANCE))
    method = JACKKNIFE + over + ", but no narrower than the noise model" * few
    return with_open_ends(fit, root, count - 1.0, method, curvature.root, curvature.weak)


def with_tilt(untilted: Uncertainty, exact: Curvature, fit: Fit, tilted: Curvature) -> Uncertainty:
    """The uncertainty of a fit without its tilt, widened by what the tilt adds to the inverse curvature."""
    ratios = exact.inverse_root @ tilted.root
    variances, axes = np.linalg.eigh(ratios @ ratios.T)
    added = by_effects(fit, fit.tangent.basis @ exact.root @ axes * np.sqrt(np.maximum(variances - 1, 0.0)))
    return untilted._replace(root=np.hstack([untilted.root, added]))


def from_draws(curvature: Curvature, points: Float[np.ndarray, "draws q+f"]) -> Uncertainty:
    """The covariance of posterior draws."""
    root = np.linalg.qr((points - points.mean(0)) / np.sqrt(len(points))).R.T
    return Uncertainty(root, np.inf, FROM_DRAWS, curvature.weak)


def trial_products(fit: Fit, *, unshrunk: bool) -> Float[Array, "D K K+1"]:
    """Each demonstration's information in a task's part of a step, with its score as one more column.

    Their residuals are the r_d of the paper's eq:kktlsresiduals.

    Args:
        unshrunk: whether to make up for each residual's own pull on the estimate of Σ_U.
    """
    noise = fit.study.noise
    jacobian = fit.derivatives.jacobian @ fit.tangent.lift
    count = len(noise.each.count)

    def of(each: Observations) -> Array:
        whitener = fit.whitener_for(each)
        residuals = whitened_residuals(each, whitener, fit.signals).residuals
        weights = block_weights(each, residuals)
        motion = whiten_motion(each, whitener, jacobian)
        residuals = residuals / (1 - unshrunk * noise.rule.leverage(weights * (residuals**2).sum(-1)))[..., None]
        return inner(weights[..., None, None] * motion, np.concatenate([motion, residuals[..., None]], axis=-1))

    # Repeats that the search averages may be far too many to hold all their derivatives at once.
    whole = not noise.condensed or noise.each.head is not None
    batch = count if whole else 1 + _BATCH_VALUES // (1 + jacobian[0].size)
    parts = (noise.each if batch >= count else noise.each.section(first, batch) for first in range(0, count, batch))
    return fit.study.recordings.trial_folding.gather(np.concatenate([of(part) for part in parts])[:count])


def leave_one_out(fit: Fit) -> Float[Array, "D d"]:
    """The shared part of the step that leaving out each demonstration calls for."""
    products = trial_products(fit, unshrunk=True)
    model = fit.tangent
    share = fit.quadratic.curvature_share
    model = model._replace(information=share * model.information)
    return shifts_without(model, fit.study.recordings.owner, share * products[..., :-1], products[..., -1:])
