"""What the noise "auto" leaves out by taking a trial as linear in its own weights: the plans' curvature.

It shifts the trials' mean away from the plan of their typical weights, and it may happen to mend a misfit. A fit sets
both parts of the recordings aside. It would also seem to say much about θ, though each trial bends more than that.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from ioc_ppl._data.arrays import TINY
from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import normalized
from ioc_ppl._search.profile import Chart
from ioc_ppl._search.uncertainty import ENOUGH_FOR_JACKKNIFE
from ioc_ppl._types import Float

from ..auto.curvature import PROBES, curved_misfit
from ..auto.scatter import evident_axes
from .fit import Fit, Mpec
from .search import Stage

ROUGH = Stage(steps=8, rough=1e-3, learn_noise=True)
"""Least squares, from near its optimum."""

_LEAST_PROBED = 0.02  # A share of zero is moved as one of this size is.
_NODE = np.sqrt(3)  # of Gauss and Hermite's rule, in sds
_ROUNDS = 2  # The shift depends on the weights that it corrects.
_WIDEST = 0.4  # Over a larger relative sd of the weights, their own distribution would matter.


def _setting_aside(fit: Fit, part: Float[np.ndarray, "T R signals"]) -> Fit:
    return replace(fit, mpec=Mpec(fit.study.with_noise(fit.study.noise.setting_aside(part))))


def of_typical_weights(fit: Fit, share: float = 1.0) -> Fit:
    """The fit without this share of the shift that own weights, if they are why trials differ, give to their mean."""
    count = len(fit.study.recordings.owner)
    if count < ENOUGH_FOR_JACKKNIFE or not (noise := fit.scatter.noise).trials_differ:
        return fit
    assert noise.spread is not None and noise.along is not None
    evident = evident_axes(noise, count)
    of_weights = fit.calibration.weight_scale * fit.calibration.strength(fit.unknowns.shares)
    changes = np.append(of_weights, np.ones(len(fit.free)))[:, None] * (noise.along.basis @ noise.spread)[:, evident]
    chart = Chart.by_effects(fit, fit.study.present)
    changes = chart.changes(changes)
    variances = chart.anchor / (fit.unknowns.shares + TINY) @ changes[: len(of_weights)] ** 2
    changes = changes[:, variances < _WIDEST**2]
    found = fit
    for _ in range(_ROUNDS if changes.size else 0):
        shift = np.sum([_mean_shift(found, change) for change in changes.T], axis=0)
        other = _setting_aside(fit, share * shift).moved(ROUGH._replace(learn_noise=False))
        found = other if other.solved else found
    return found


def _mean_shift(fit: Fit, change: Float[np.ndarray, " q+f"]) -> Float[np.ndarray, "T R signals"]:
    """Of the plans, if the shares and the free parameters vary by this sd. It is zero if that can't be told."""
    of_shares, of_free = np.split(change, [len(fit.unknowns.shares)])
    total = -2 * np.asarray(fit.signals)
    for size in -_NODE, _NODE:
        shares = normalized(fit.unknowns.shares + size * of_shares)
        other = fit.moved(unknowns=fit.unknowns._replace(shares=shares, free=fit.free + size * of_free))
        if not other.solved:
            return 0 * total
        total += other.signals
    return total / (2 * _NODE**2)


def without_curved_misfit(fit: Fit) -> Fit:
    """The fit with its `curved_misfit` set aside."""
    if not fit.scatter.noise.trials_differ:
        return fit
    study = fit.study
    shares = fit.unknowns.shares
    q = len(shares)
    sizes = np.append(study.present * (np.abs(shares) + _LEAST_PROBED), study.parameter_prior.spread)
    probed = []
    for move in (size * row for size in PROBES for row in np.eye(len(sizes))[sizes > 0]):
        moved = normalized(np.where(move[:q] != 0, np.copysign(sizes[:q], shares) * np.exp(move[:q]), shares))
        other = fit.moved(unknowns=fit.unknowns._replace(shares=moved, free=fit.free + (move * sizes)[q:]))
        slopes = other.derivatives.jacobian[..., : len(sizes)] * sizes * np.exp(np.append(move[:q], 0 * move[q:]))
        probed.append(slopes if other.solved else np.zeros_like(slopes))
    count = len(fit.failing)
    same = np.zeros(count, int), np.ones(count)
    misfit = curved_misfit(study.noise, fit.signals, fit.scatter.noise, fit.slopes, np.concatenate(probed, 3), *same)
    return _setting_aside(fit, misfit) if misfit.any() else fit


def straightened(fit: Fit) -> Study:
    """The study for chains. Where trials evidently differ, the plans' curvature counts as much less as they do more."""
    study = fit.study
    noise = fit.point.noise
    if not evident_axes(noise, len(study.recordings.owner)).any():
        return study
    assert noise.spread is not None
    factor = 1 / np.sqrt(1 + np.square(noise.spread).sum())
    sd = np.sqrt(noise.cov.diagonal())
    model = copy(study.noise)
    model.for_chains = model.for_chains.straightened(fit.signals, fit.slopes, study.start_count, sd, factor)
    return study.with_noise(model)
