"""The covariance of an estimate for an expert who reacts: Fisher's, widened where the trials disagree by more."""

from typing import NamedTuple

import numpy as np

from .._types import Float
from .jackknife import shifts_without, without_starts
from .level_doubt import level_doubt
from .scored import ScoredFit
from .tangent import NO_INFORMATION, ROUNDING
from .uncertainty import ENOUGH_FOR_JACKKNIFE, Uncertainty, shifts_without_clusters, spare_values, steadied

FISHER = "Fisher's information"
WIDENED = "the larger of Fisher's information and the jackknife"

_EDGE = 1.2  # The largest of the jackknife's variances passes this multiple of its asymptotic limit 5% of the time.


class Spread(NamedTuple):
    """The uncertainty of the shares, the free parameters and the open levels."""

    uncertainty: Uncertainty
    modelled: Float[np.ndarray, "d d"]  # the lower triangular root of Fisher's covariance, in a step's coordinates
    excess: float  # the most by which the jackknife's sd of the weights exceeds that, if by more than chance


def _precisions(fit: ScoredFit) -> tuple[Float[np.ndarray, "d d"], Float[np.ndarray, "d d"]]:
    """Fisher's information and the prior's curvature, in a step's coordinates."""
    model = fit.tangent
    return np.asarray(without_starts(model.information, model.size)[0]).sum(0), np.asarray(model.prior_curvature)


def spread_of(fit: ScoredFit) -> Spread:
    model, count = fit.tangent, len(fit.judged.log_likelihood)
    scale, size = np.asarray(model.spread), fit.study.shared_count
    data, prior = (part * scale * scale[:, None] for part in _precisions(fit))
    prior += np.diag(NO_INFORMATION + ROUNDING * data.diagonal())
    precisions, axes = np.linalg.eigh(data + prior)
    modelled = scale[:, None] * np.linalg.qr((axes / np.sqrt(np.maximum(precisions, NO_INFORMATION))).T).R.T

    # The weights' own information is what is left once the levels have taken their part.
    levels, coupling = (data + prior)[size:, size:], data[size:, :size]
    information, axes = np.linalg.eigh(data[:size, :size] - coupling.T @ np.linalg.solve(levels, coupling))
    weak = model.basis[:, :size] @ (scale[:size, None] * axes[:, information < 1])

    root, dof, excess, method = modelled, max(spare_values(fit), 1.0), 1.0, FISHER
    if (clusters := fit.study.clusters) is not None:
        shifts = np.linalg.solve(modelled, shifts_without_clusters(fit).T).T
        variances, axes = np.linalg.eigh((len(shifts) - 1) * np.atleast_2d(np.cov(shifts.T, bias=True)))
        root, dof = modelled @ axes * np.sqrt(np.maximum(variances, 1.0)), len(shifts) - 1.0
        method = f"{WIDENED} over {clusters[0]}"
    elif count >= ENOUGH_FOR_JACKKNIFE:
        own, scores = model.lift.T @ fit.scored.information @ model.lift, fit.scored.score @ model.lift
        shifts = np.linalg.solve(
            modelled, shifts_without(model, fit.study.recordings.owner, own, scores[..., None]).T
        ).T
        (first, excess), (second, _) = (_widening(part) for part in np.split(shifts, [size], axis=1))
        root, method = np.hstack([modelled[:, :size] @ first, modelled[:, size:] @ second]), WIDENED
        dof = count - 1.0 if excess > 1 else dof
    elif fit.solved and fit.model.open.any() and (firm := scale[:size, None] * axes[:, information >= 1]).size:
        doubt, back = level_doubt(fit, firm), np.linalg.pinv(firm / scale[:size, None]) / scale[:size]
        variances, axes = np.linalg.eigh(doubt.scale - back @ modelled[:size] @ modelled[:size].T @ back.T)
        added = np.pad(firm @ axes * np.sqrt(np.maximum(variances, 0.0)), ((0, len(scale) - size), (0, 0)))
        root = np.hstack([modelled * np.append(np.ones(size), doubt.widening)[:, None], added])
        dof = min(dof, doubt.dof)
    return Spread(steadied(fit, root, dof, method, modelled, np.asarray(weak)), modelled, excess)


def _widening(shifts: Float[np.ndarray, "D d"]) -> tuple[Float[np.ndarray, "d d"], float]:
    """A root of the jackknife's whitened covariance, but of at least one; and its largest sd that is beyond chance.

    Few trials make some variances large by chance alone, so those that aren't beyond it are averaged.
    """
    count, size = shifts.shape
    shifts = shifts - shifts.mean(0)
    variances, axes = np.linalg.eigh((count - 1) / count * shifts.T @ shifts)
    beyond = variances > _EDGE * (1 + np.sqrt(size / (count - 1))) ** 2
    usual = max(variances[~beyond].sum() / max((~beyond).sum(), 1), 1.0)
    return axes * np.sqrt(np.where(beyond, variances, usual)), float(np.sqrt(variances[beyond].max(initial=1.0)))
