"""What the covariances of all estimates of one cost have in common."""

from typing import NamedTuple

import numpy as np

from .._model.priors import SHARE_SPREAD
from .._model.weights import normalized
from .._types import Float
from .local_fit import LocalFit
from .tangent import damp

UNBOUNDED = 30.0
"""The width, in prior sds, of a direction that the data leave open."""


ENOUGH_FOR_JACKKNIFE = 5
"""With fewer demonstrations, the jackknife is no guide by itself."""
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
    gain = model.gain(free - held * (normal @ free) / (normal @ held)) + far.quadratic.eliminated_gain
    allowed = fit.value + (_REJECTED * sd / modelled_sd) ** 2 / 2
    return bool(far.value - gain < allowed) and (far.value <= allowed or far.reaches(allowed, ratio))
