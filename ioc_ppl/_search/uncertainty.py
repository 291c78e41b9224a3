"""What the covariances of all estimates of one cost share: the jackknife by one Newton step, and open ends."""

from typing import NamedTuple

import numpy as np

from .._data.arrays import TINY, diagonal, namespace, solve_positive
from .._data.population import Clusters
from .._model.priors import SHARE_SPREAD
from .._model.weights import normalized
from .._types import Array, Float, Int
from .local_fit import LocalFit
from .tangent import NO_INFORMATION, ROUNDING, Tangent, damp

_START_PRECISION = 1e-6  # in place of the prior on x0, which only steadies the search
_START_ROUNDING = 10 * ROUNDING  # The information without a demonstration is a difference, and so less exact.

UNBOUNDED = 30.0
"""The width, in prior sds, of a direction that the data leave open."""


ENOUGH_FOR_JACKKNIFE = 5
"""With fewer demonstrations, the jackknife is no guide by itself."""
# A weight has no upper bound if, this many standard errors further up, the fit is no worse than a parabola is at
# _REJECTED. Its effect falls no faster than its reciprocal, so one that is surer than that needs no test.
_FAR_UP, _REJECTED = 30.0, 4.0
_LEAST_EFFECT = 1e-3  # standard errors; weights with less can't set the scale of the others


def without_starts(
    information: Float[Array, "... K K"], size: int, whole: Float[Array, "... K K"] | None = None
) -> tuple[Float[Array, "... d d"], Float[Array, "... starts d"]]:
    """The information on the first `size` coordinates when x0 is unknown, and x0's regression on them.

    Args:
        whole: if `information` is a difference, what it was taken from.
    """
    own = information[..., size:, size:]
    coupling = information[..., size:, :size]
    level = diagonal((information if whole is None else whole)[..., size:, size:])
    unit = namespace(own).eye(own.shape[-1])
    regression = solve_positive(own + unit * (_START_ROUNDING * level[..., None] + _START_PRECISION), coupling)
    return information[..., :size, :size] - coupling.mT @ regression, regression


def shifts_without(
    model: Tangent, owner: Int[Array, " D"], own: Float[Array, "D K K"], scores: Float[Array, "D K 1"]
) -> Float[Array, "D d"]:
    """The shared part of the step that leaving out each demonstration calls for, from its information and score."""
    d = model.size
    by_task = model.information
    whole, _ = without_starts(by_task, d)
    rest, regression = without_starts(by_task[owner] - own, d, by_task[owner])
    pulls = regression.mT @ scores[:, d:] - scores[:, :d]
    return solve_positive(_total(model, whole) - whole[owner] + rest, pulls)[..., 0]


def shifts_without_clusters(fit: LocalFit, clusters: Clusters) -> Float[np.ndarray, "sets d"]:
    """The shared part of the step that leaving out each set of whole tasks calls for."""
    model = fit.tangent
    sets = clusters.of_task
    d = model.size
    scores = np.asarray(fit.quadratic.descent @ model.lift)[..., None]
    whole, regression = without_starts(fit.quadratic.curvature_share * model.information, d)
    own = np.zeros((sets.max() + 1, d, d))
    pulls = np.zeros((sets.max() + 1, d, 1))
    np.add.at(own, sets, whole)
    np.add.at(pulls, sets, regression.mT @ scores[:, d:] - scores[:, :d])
    return np.asarray(solve_positive(_total(model, whole) - own, pulls))[..., 0]


def _total(model: Tangent, by_task: Float[Array, "T d d"]) -> Float[Array, "d d"]:
    total = by_task.sum(0) + model.prior_curvature
    return total + np.eye(model.size) * (NO_INFORMATION / model.spread**2 + ROUNDING * diagonal(total))


class Uncertainty(NamedTuple):
    """Vectors are in the shares, followed by the free parameters."""

    root: Float[np.ndarray, "q+f k"]  # the covariance is root·rootᵀ
    dof: float  # of Student's t
    method: str
    weak: Float[np.ndarray, "q+f weak"]  # directions, one prior sd long, that the data leave as open as the prior


def spare_values(fit: LocalFit) -> float:
    """How many recorded values are left, per channel, to estimate the noise from."""
    study = fit.study
    if study.noise.known is not None:
        return np.inf
    return float(study.recordings.repeats.sum() - study.fitted_count) / len(study.recordings.channels)


def with_open_ends(
    fit: LocalFit,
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
    q = len(fit.unknowns.shares)
    root, modelled = (by_effects(fit, np.asarray(fit.tangent.basis @ part)) for part in (root, modelled))
    sd, modelled_sd = (np.linalg.norm(part[:q], axis=1) for part in (root, modelled))
    sd = np.maximum(sd, modelled_sd)
    unsure = np.flatnonzero(fit.solved & fit.study.present & (_REJECTED * sd > np.abs(fit.unknowns.shares))).tolist()
    open_ended = [index for index in unsure if _levels_off(fit, index, sd[index], modelled_sd[index])]
    upwards = np.eye(len(root), q)[:, open_ended] * np.maximum(np.abs(fit.unknowns.shares), SHARE_SPREAD)[open_ended]
    return Uncertainty(np.hstack([root, UNBOUNDED * upwards]), dof, method, np.hstack([weak, upwards]))


def by_effects(fit: LocalFit, root: Float[np.ndarray, "q+f k"]) -> Float[np.ndarray, "q+f k"]:
    """`root`, with the weights normalised by their effects on the fit rather than by their sizes.

    Intervals of ratios are sensitive to that choice. A weight with no effect must not unsettle the others.
    """
    shares = fit.unknowns.shares
    effects = np.sign(shares) * fit.quadratic.effects
    if effects @ shares > _LEAST_EFFECT:
        root[: len(shares)] -= np.outer(shares, effects @ root[: len(shares)]) / (effects @ shares)
    return root


def _levels_off(fit: LocalFit, index: int, sd: float, modelled_sd: float) -> bool:
    """Whether the fit stays good as one weight grows, as it does once that weight acts like a constraint.

    The others may adjust, but for the one with the most effect, which sets the scale.

    Args:
        sd, modelled_sd: the weight's standard error as reported, and by the objective's curvature.
    """
    unit = np.eye(len(fit.unknowns.shares))
    reference = np.argmax(np.where(unit[index], -1.0, fit.quadratic.effects * np.abs(fit.unknowns.shares)))
    grown = normalized(fit.unknowns.shares + np.copysign(_FAR_UP * sd, fit.unknowns.shares[index]) * unit[index])
    far = fit.moved(unknowns=fit.unknowns._replace(shares=grown))
    if not (far.solved and grown[reference]):
        return False
    model = far.tangent
    normal = np.zeros(len(far.tangent.descent))
    ratio = unit[index] / grown[index] - unit[reference] / grown[reference]
    normal[: model.size] = ratio @ model.basis[: len(unit)]
    free, held = damp(model, 0.0, np.zeros(model.size, bool)).solve(np.stack([model.descent, normal], axis=1)).T
    gain = model.gain(free - held * (normal @ free) / (normal @ held)) + far.quadratic.eliminated_gain
    allowed = fit.value + (_REJECTED * sd / modelled_sd) ** 2 / 2
    return bool(far.value - gain < allowed) and (far.value <= allowed or far.reaches(allowed, ratio))


def student_like(
    chances: Float[np.ndarray, " parts"], scales: Float[np.ndarray, "parts k k"], dof: float = np.inf
) -> tuple[Float[np.ndarray, "k k"], float]:
    """The scale and the degrees of freedom of a Student-t, like a mixture of those with these scales and this `dof`.

    The logs of their variances have the same mean and variance. The variances themselves may have no mean.
    """
    sizes = np.linalg.slogdet(scales)[1] / scales.shape[1]
    centre = chances @ sizes
    variance = chances @ (sizes - centre) ** 2 + _trigamma(dof / 2)
    found = (1 + np.sqrt(1 + 2 * variance)) / (variance + TINY)
    shape = np.tensordot(chances * np.exp(-sizes), scales, 1)
    return shape * np.exp(centre + _log_bias(dof) - _log_bias(found)), float(found)


def _trigamma(x: float) -> float:
    return 1 / x + 1 / (2 * x**2)


def _log_bias(dof: float) -> float:
    """The mean log of dof / χ²."""
    return 1 / dof + 1 / (3 * dof**2)
