"""The covariance of a point estimate: from the objective's curvature, by the jackknife, or from draws."""

from typing import NamedTuple, TypeAlias

import numpy as np

from .._model.priors import SHARE_SPREAD
from .._model.weights import normalized
from .._types import Float
from .fit import Fit
from .jackknife import leave_one_out, shifts_without_sets, without_starts
from .scored import ScoredFit
from .scoring import ROUGH, search
from .tangent import NO_INFORMATION, ROUNDING, damp, take_step

AnyFit: TypeAlias = Fit | ScoredFit
"""Where the search for either expert ended."""

UNBOUNDED = 30.0
"""The width, in prior sds, of a direction that the data leave open."""

JACKKNIFE = "the jackknife"
FROM_DRAWS = "the posterior's draws; the estimate is that chain's mean, not a mode"

_LEAST_FOR_JACKKNIFE = 3
ENOUGH_FOR_JACKKNIFE = 5  # With fewer demonstrations it may not be narrower than the noise model, ...
_LEAST_VARIANCE = 1e-3  # ... and with more, not below this share of that variance.
# The curvature may end at a plateau, where inputs stay on their limits, if fewer than this share of the inputs is
# clear of them by _CLEAR standard errors, or if an unknown limit binds as seldom.
_FEW = 0.3
_CLEAR = 4.0
# There is a plateau if the objective has risen by less than _FLAT at _FAR standard errors, where a parabola has 18.
_FAR, _FLAT = 6.0, 6.0
# A weight has no upper bound if, this many standard errors further up, the fit is no worse than a parabola is at
# _REJECTED. Its effect falls no faster than its reciprocal, so one that is surer than that needs no test.
_FAR_UP, _REJECTED = 30.0, 4.0
_LEAST_EFFECT = 1e-3  # standard errors; weights with less can't set the scale of the others


class Uncertainty(NamedTuple):
    """Vectors are in the shares, followed by the free parameters."""

    root: Float[np.ndarray, "q+f k"]  # the covariance is root·rootᵀ
    dof: float  # of Student's t
    method: str
    weak: Float[np.ndarray, "q+f weak"]  # directions, one prior sd long, that the data leave as open as the prior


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
    inputs = fit.study.recordings.horizons.sum() * len(fit.study.problem.inputs)
    reached, constants = fit.response.active.sum(), fit.unknowns.free.size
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
    model, derivatives = fit.tangent, fit.response.derivatives
    sd = np.sqrt(((derivatives.margin_jacobian @ model.lift[:, : model.size] @ root) ** 2).sum(-1))
    return int((fit.response.active | (derivatives.margins < _CLEAR * sd)).sum())


def _plateau(fit: Fit, axis: np.ndarray) -> bool:
    """Whether the fit is still good far away along `axis`, which is one standard error long."""
    model, shares = fit.tangent, fit.unknowns.shares
    for direction in (axis, -axis):
        # A weight's own bound of zero would cut the step short.
        if (~fit.study.signed & (shares + _CLEAR * (model.basis @ direction)[: len(shares)] < 0)).any():
            continue
        change = np.tile(_FAR * model.lift[:, : model.size] @ direction, (len(model.information), 1))
        far = fit.moved(unknowns=take_step(fit.mpec.given, fit.goal, fit.unknowns, fit.quadratic, change))
        if far.value - fit.value < _FLAT:
            return True
    return False


def spare_values(fit: AnyFit) -> float:
    """How many recorded values are left, per channel, to estimate the noise from."""
    study = fit.study
    if study.noise.known is not None:
        return np.inf
    return float(study.recordings.repeats.sum() - study.fitted_count) / len(study.recordings.channels)


def from_curvature(fit: Fit, curvature: Curvature) -> Uncertainty:
    """The Laplace approximation."""
    return steadied(fit, curvature.root, max(spare_values(fit), 1.0), "the noise model", curvature.root, curvature.weak)


def _from_residuals(fit: Fit, curvature: Curvature) -> Uncertainty:
    """The Laplace approximation, making up for a noise estimate whose residuals the fit has shrunk."""
    spare, study, root = spare_values(fit), fit.study, curvature.root
    few = " (too few demonstrations for the jackknife)"
    if spare <= 0:
        root = np.diag(UNBOUNDED * fit.tangent.spread)
        return steadied(
            fit, root, 1.0, f"none: no values are left to estimate the noise{few}", curvature.root, curvature.weak
        )
    if study.noise.known is None:
        # The fit may spend its freedom on one channel, whose variance then shrinks and draws it on.
        each = study.recordings.repeats.sum() / len(study.recordings.channels)
        spare = max(each - study.fitted_count, spare / 2)
        root = root * np.sqrt(each / spare)
    return steadied(fit, root, max(spare, 1.0), f"the noise model{few}", curvature.root, curvature.weak)


def shifts_without_clusters(fit: AnyFit) -> Float[np.ndarray, "clusters d"]:
    """The step that leaving out each member of a population calls for, or each group."""
    assert fit.study.clusters is not None
    return shifts_without_sets(fit.tangent, fit.quadratic.descent, fit.study.clusters[1], fit.quadratic.curvature_share)


def by_jackknife(fit: Fit, curvature: Curvature) -> Uncertainty:
    """From leaving out each demonstration in turn, which needs only zero-mean noise; or a population's members."""
    clusters = fit.study.clusters
    if clusters is None and len(fit.study.recordings.owner) < _LEAST_FOR_JACKKNIFE:
        return _from_residuals(fit, curvature)
    shifts = (leave_one_out(fit) if clusters is None else shifts_without_clusters(fit)) @ curvature.inverse_root.T
    count, over = len(shifts), "" if clusters is None else f" over {clusters[0]}"
    shifts -= shifts.mean(0)
    # A prior isn't left out, so its share of the variance is added.
    variances, axes = np.linalg.eigh((count - 1) / count * shifts.T @ shifts + curvature.prior)
    few = count < ENOUGH_FOR_JACKKNIFE
    root = curvature.root @ axes * np.sqrt(np.maximum(variances, 1.0 if few else _LEAST_VARIANCE))
    method = JACKKNIFE + over + ", but no narrower than the noise model" * few
    return steadied(fit, root, count - 1.0, method, curvature.root, curvature.weak)


def from_draws(curvature: Curvature, points: Float[np.ndarray, "draws q+f"]) -> Uncertainty:
    """The covariance of posterior draws."""
    root = np.linalg.qr((points - points.mean(0)) / np.sqrt(len(points))).R.T
    return Uncertainty(root, np.inf, FROM_DRAWS, curvature.weak)


def steadied(
    fit: AnyFit,
    root: Float[np.ndarray, "d k"],
    dof: float,
    method: str,
    modelled: Float[np.ndarray, "d d"],
    weak: Float[np.ndarray, "q+f weak"],
) -> Uncertainty:
    """The uncertainty in the shares, widened for each weight that has no upper bound.

    Args:
        modelled, weak: the `root` and the `weak` of the objective's own curvature.
    """
    shares, q = fit.unknowns.shares, len(fit.unknowns.shares)
    root, modelled = (by_effects(fit, np.asarray(fit.tangent.basis @ part)) for part in (root, modelled))
    sd, modelled_sd = (np.linalg.norm(part[:q], axis=1) for part in (root, modelled))
    sd = np.maximum(sd, modelled_sd)
    unsure = [
        index
        for index in np.flatnonzero(fit.study.present).tolist()
        if fit.solved and _REJECTED * sd[index] > abs(shares[index])
    ]
    open_ended = [index for index in unsure if _levels_off(fit, index, sd[index], modelled_sd[index])]
    upwards = np.eye(len(root), q)[:, open_ended] * np.maximum(np.abs(shares), SHARE_SPREAD)[open_ended]
    return Uncertainty(np.hstack([root, UNBOUNDED * upwards]), dof, method, np.hstack([weak, upwards]))


def by_effects(fit: AnyFit, root: Float[np.ndarray, "q+f k"]) -> Float[np.ndarray, "q+f k"]:
    """`root`, with the weights normalised by their effects on the fit rather than by their sizes.

    Intervals of ratios are sensitive to that choice. A weight with no effect must not unsettle the others.
    """
    shares = fit.unknowns.shares
    effects = np.sign(shares) * fit.quadratic.effects
    if effects @ shares > _LEAST_EFFECT:
        root[: len(shares)] -= np.outer(shares, effects @ root[: len(shares)]) / (effects @ shares)
    return root


def _levels_off(fit: AnyFit, index: int, sd: float, modelled_sd: float) -> bool:
    """Whether the fit stays good as one weight grows, as it does once that weight acts like a constraint.

    The others may adjust, but for the one with the most effect, which sets the scale.

    Args:
        sd, modelled_sd: the weight's standard error as reported, and by the objective's curvature.
    """
    shares, unit = fit.unknowns.shares, np.eye(len(fit.unknowns.shares))
    reference = np.argmax(np.where(unit[index], -1.0, fit.quadratic.effects * np.abs(shares)))
    grown = normalized(shares + np.copysign(_FAR_UP * sd, shares[index]) * unit[index])
    far = fit.moved(unknowns=fit.unknowns._replace(shares=grown))
    if not (far.solved and grown[reference]):
        return False
    model, normal = far.tangent, np.zeros(len(far.tangent.descent))
    ratio = unit[index] / grown[index] - unit[reference] / grown[reference]
    normal[: model.size] = ratio @ model.basis[: len(unit)]
    free, held = damp(model, 0.0, np.zeros(model.size, bool)).solve(np.stack([model.descent, normal], axis=1)).T
    gain = model.gain(free - held * (normal @ free) / (normal @ held)) + far.quadratic.tilt_gain
    allowed = fit.value + (_REJECTED * sd / modelled_sd) ** 2 / 2
    if isinstance(far, ScoredFit) and far.value - gain < allowed < far.value:
        # Far from its optimum, a quadratic model of variances promises much more than they can gain.
        return search(far, ROUGH, kept=ratio).value < allowed
    return bool(far.value - gain < allowed)
