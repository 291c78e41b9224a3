"""Demonstrations that disagree about the weights by more than the noise model allows."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._data.arrays import TINY
from .._errors import quoted
from .._mpec.fit import Fit
from .._mpec.jackknife import leave_one_out, without_starts
from .._mpec.uncertainty import ENOUGH_FOR_JACKKNIFE, Curvature, Uncertainty, by_effects
from .._results.report import Finding

_LEVEL = 0.002  # for all weights together
NOTABLE = 1.5  # Intervals that are too narrow by less are about right, however significant that is.
_MOST_LEVERAGE = 0.999  # A demonstration that alone decides a weight has a leverage of one.


def excess_scatter(fit: Fit, curvature: Curvature, reported: Uncertainty) -> Iterator[Finding]:
    """Compare the jackknife at a fit with no tilt to what the noise model expects of it, and to the `reported` sds."""
    recordings, weights = fit.study.recordings, fit.study.weights
    if len(recordings.owner) < ENOUGH_FOR_JACKKNIFE:
        return
    model, repeats, present = fit.tangent, np.bincount(recordings.owner), np.flatnonzero(fit.study.present)
    directions = by_effects(fit, np.asarray(model.basis @ curvature.root))[present]
    shifts = leave_one_out(fit) @ curvature.inverse_root.T @ directions.T
    observed = ((shifts - shifts.mean(0)) ** 2).sum(0)

    # Leaving out a demonstration of leverage h shifts the estimate with a variance of h / (1 − h).
    shared = fit.quadratic.curvature_share * without_starts(model.information, model.size)[0]
    leverages, axes = np.linalg.eigh(curvature.root.T @ shared @ curvature.root / repeats[:, None, None])
    leverages = np.clip(leverages, 0.0, _MOST_LEVERAGE)
    each = ((directions @ axes) ** 2 * (leverages / (1 - leverages))[:, None]).sum(2)
    expected = repeats @ each + TINY
    dof = np.maximum(expected**2 / (repeats @ each**2 + TINY) - 1, 1.0)
    informed = expected > (directions**2).sum(1) / 2  # The data say more about the weight than its prior does.
    significant = special.chdtrc(dof, dof * observed / expected) < _LEVEL / len(weights)
    stated = (by_effects(fit, reported.root.copy())[present] ** 2).sum(1)
    factor = np.sqrt(observed / np.maximum(expected, stated))[informed & significant].max(initial=0.0)
    if factor > NOTABLE:
        yield disagreement(weights, factor)


def disagreement(weights: tuple[str, ...], factor: float) -> Finding:
    return Finding(
        "misfit",
        weights,
        f"The demonstrations disagree about the weights by more than the noise model allows, so this result's "
        f"intervals for {quoted(weights)} are up to {factor:.1f} times too narrow.",
        "Take the intervals from fit_tls, whose jackknife measures that disagreement. If the weights themselves "
        "differ between people or trials, fit a Population.",
    )
