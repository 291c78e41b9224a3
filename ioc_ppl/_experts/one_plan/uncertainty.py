"""The covariance of the paper's estimates: from the objective's curvature, by the jackknife, or from draws."""

from typing import NamedTuple

import numpy as np

from ioc_ppl._data.arrays import inner, scatter_root
from ioc_ppl._data.observations import Observations
from ioc_ppl._model.whitening import block_weights, whiten_motion, whitened_residuals
from ioc_ppl._search.region import Gaussian
from ioc_ppl._search.support import UNBOUNDED
from ioc_ppl._search.tangent import NO_INFORMATION, ROUNDING
from ioc_ppl._search.uncertainty import (
    ENOUGH_FOR_JACKKNIFE,
    shifts_without,
    shifts_without_clusters,
    spare_values,
    without_starts,
)
from ioc_ppl._types import Array, Float

from .mpec.fit import Fit

JACKKNIFE = "the jackknife"
FROM_DRAWS = "the posterior's draws; the estimate is that chain's mean, not a mode"
LEAST_FOR_JACKKNIFE = 3
_LEAST_VARIANCE = 1e-3  # of the noise model's, for the jackknife's with enough demonstrations
_BIAS_BOUND = 2.0  # times its estimate, which misses the directions that noise hides, and a part of any kink
_BATCH_VALUES = 2**20


class Curvature(NamedTuple):
    """The objective's Hessian at a fit, in the shared coordinates of a step."""

    root: Float[np.ndarray, "d d"]  # of its inverse
    inverse_root: Float[np.ndarray, "d d"]
    prior: Float[np.ndarray, "d d"]  # the prior's part of it, in the coordinates of `root`
    weak: Float[np.ndarray, "q+f weak"]  # as in `Uncertainty`


def curvature_at(fit: Fit) -> Curvature:
    """Of the data and the priors together."""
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
    return information, axes


def _gaussian(fit: Fit, root: Float[np.ndarray, "d k"], dof: float, method: str) -> Gaussian:
    return Gaussian(np.asarray(fit.tangent.basis @ root), dof, method)


def from_curvature(fit: Fit, curvature: Curvature) -> Gaussian:
    """The Laplace approximation."""
    return _gaussian(fit, curvature.root, max(spare_values(fit), 1.0), "the noise model")


def _from_residuals(fit: Fit, curvature: Curvature) -> Gaussian:
    """The Laplace approximation, making up for a noise estimate whose residuals the fit has shrunk."""
    spare = spare_values(fit)
    study = fit.study
    root = curvature.root
    few = " (too few demonstrations for the jackknife)"
    if spare <= 0:
        root = np.diag(UNBOUNDED * fit.tangent.spread)
        return _gaussian(fit, root, 1.0, f"none: no values are left to estimate the noise{few}")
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
    return _gaussian(fit, root, max(spare, 1.0), f"the noise model{few}")


def by_jackknife(fit: Fit, curvature: Curvature) -> Gaussian:
    """From leaving out each demonstration in turn, which needs only zero-mean noise; or a population's members."""
    clusters = fit.study.clusters
    if clusters is None and len(fit.study.recordings.owner) < LEAST_FOR_JACKKNIFE:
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
    return _gaussian(fit, root, count - 1.0, method)


def with_bias(found: Gaussian, fit: Fit, unbiased: Fit) -> Gaussian:
    """Widened for the bias that the trials' own weights may cause."""
    if unbiased is fit:
        return found
    bias = _BIAS_BOUND * np.append(unbiased.unknowns.shares - fit.unknowns.shares, unbiased.free - fit.free)
    return found._replace(root=np.column_stack([found.root, bias]))


def with_tilt(untilted: Gaussian, fit: Fit, exact: Curvature, tilted: Curvature) -> Gaussian:
    """That of a fit without its tilt, widened by what the tilt adds to the inverse curvature."""
    ratios = exact.inverse_root @ tilted.root
    variances, axes = np.linalg.eigh(ratios @ ratios.T)
    added = fit.tangent.basis @ exact.root @ axes * np.sqrt(np.maximum(variances - 1, 0.0))
    return untilted._replace(root=np.hstack([untilted.root, added]))


def from_draws(points: Float[np.ndarray, "draws q+f"]) -> Gaussian:
    """The covariance of posterior draws."""
    return Gaussian(scatter_root(points), np.inf, FROM_DRAWS)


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
