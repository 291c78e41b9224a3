"""The covariance of the estimate: Fisher's, widened where the trials disagree by more."""

from typing import NamedTuple

import numpy as np

from ioc_ppl._search.jackknife import shifts_without, shifts_without_clusters, without_starts
from ioc_ppl._search.tangent import NO_INFORMATION, ROUNDING
from ioc_ppl._search.uncertainty import ENOUGH_FOR_JACKKNIFE, Uncertainty, spare_values, with_open_ends
from ioc_ppl._types import Float

from .fit import ScoredFit
from .level_doubt import level_doubt

FISHER = "Fisher's information"
WIDENED = "the larger of Fisher's information and the jackknife"

_EDGE = 1.2  # The largest of the jackknife's variances passes this multiple of its asymptotic limit 5% of the time.


class Spread(NamedTuple):
    """The uncertainty of the shares, the free parameters and the open levels."""

    uncertainty: Uncertainty
    excess: float  # the most by which the jackknife's sd of the weights exceeds Fisher's, if by more than chance


def _fisher(fit: ScoredFit) -> tuple[Float[np.ndarray, "d d"], ...]:
    """The data's and the prior's precision, in units of the prior; and the triangular root of their covariance."""
    model, scale = fit.tangent, np.asarray(fit.tangent.spread)
    data = np.asarray(without_starts(model.information, model.size)[0]).sum(0) * scale * scale[:, None]
    prior = np.asarray(model.prior_curvature) * scale * scale[:, None] + np.diag(
        NO_INFORMATION + ROUNDING * data.diagonal()
    )
    precisions, axes = np.linalg.eigh(data + prior)
    return data, prior, scale[:, None] * np.linalg.qr((axes / np.sqrt(np.maximum(precisions, NO_INFORMATION))).T).R.T


def level_errors(fit: ScoredFit) -> Float[np.ndarray, " open"]:
    """Each open level's standard error, but no more than its estimate or its size."""
    errors = np.linalg.norm(_fisher(fit)[2][fit.study.shared_count :], axis=1)
    return np.minimum(errors, np.maximum(fit.levels, fit.likelihood.sizes)[fit.likelihood.open])


def spread_of(fit: ScoredFit) -> Spread:
    """By the jackknife where there are trials or clusters enough, and else allowing for the doubt about the levels."""
    model, count = fit.tangent, len(fit.evaluation.log_likelihood)
    scale, size = np.asarray(model.spread), fit.study.shared_count
    data, prior, modelled = _fisher(fit)
    # The weights' own information is what is left once the levels have taken their part.
    levels, coupling = (data + prior)[size:, size:], data[size:, :size]
    information, axes = np.linalg.eigh(data[:size, :size] - coupling.T @ np.linalg.solve(levels, coupling))
    weak = model.basis[:, :size] @ (scale[:size, None] * axes[:, information < 1])

    root, dof, excess, method = modelled, max(spare_values(fit), 1.0), 1.0, FISHER
    if (clusters := fit.study.clusters) is not None:
        shifts = np.linalg.solve(modelled, shifts_without_clusters(fit, clusters).T).T
        variances, axes = np.linalg.eigh((len(shifts) - 1) * np.atleast_2d(np.cov(shifts.T, bias=True)))
        root, dof = modelled @ axes * np.sqrt(np.maximum(variances, 1.0)), len(shifts) - 1.0
        method = f"{WIDENED} over {clusters.name}"
    elif count >= ENOUGH_FOR_JACKKNIFE:
        own, scores = model.lift.T @ fit.scored.information @ model.lift, fit.scored.score @ model.lift
        shifts = np.linalg.solve(
            modelled, shifts_without(model, fit.study.recordings.owner, own, scores[..., None]).T
        ).T
        (first, excess), (second, _) = (_widening(part) for part in np.split(shifts, [size], axis=1))
        root, method = np.hstack([modelled[:, :size] @ first, modelled[:, size:] @ second]), WIDENED
        dof = count - 1.0 if excess > 1 else dof
    elif fit.solved and fit.likelihood.open.any() and (firm := scale[:size, None] * axes[:, information >= 1]).size:
        doubt, back = level_doubt(fit, firm), np.linalg.pinv(firm / scale[:size, None]) / scale[:size]
        variances, axes = np.linalg.eigh(doubt.scale - back @ modelled[:size] @ modelled[:size].T @ back.T)
        added = np.pad(firm @ axes * np.sqrt(np.maximum(variances, 0.0)), ((0, len(scale) - size), (0, 0)))
        root = np.hstack([modelled * np.append(np.ones(size), doubt.widening)[:, None], added])
        dof = min(dof, doubt.dof)
    return Spread(with_open_ends(fit, root, dof, method, modelled, np.asarray(weak)), excess)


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
