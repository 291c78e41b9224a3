"""Demonstrations and tasks that disagree about the weights by more than the noise model allows."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ioc_ppl._control.linalg import matvec
from ioc_ppl._data.arrays import TINY
from ioc_ppl._findings.disagreement import NOTABLE_NARROWING, Disagreement, find_disagreement, too_narrow
from ioc_ppl._model.likelihood import block_weights
from ioc_ppl._model.whitening import whitened_residuals
from ioc_ppl._report import Finding
from ioc_ppl._search.jackknife import without_starts
from ioc_ppl._search.uncertainty import ENOUGH_FOR_JACKKNIFE, Uncertainty, by_effects

from .mpec.fit import Fit
from .residual_tests import ResidualTests
from .uncertainty import Curvature, leave_one_out, trial_products

# Own weights must explain the first share of a misfit to be named as a cause. With the second they are the only one
# that can be told, since what is left may be the error of the linearisation.
_PART, _ALL = 0.5, 0.8

_LEVEL = 0.002  # for all weights together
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
    if factor > NOTABLE_NARROWING:
        yield too_narrow(weights, factor)


def tasks_apart(fit: Fit) -> tuple[Disagreement | None, bool]:
    """Their disagreement, unless it is a mere side effect of another misfit; and whether it explains all the misfit."""
    found = find_disagreement(fit, lambda: trial_products(fit, unshrunk=False)[..., -1], fit.study.noise.known is None)
    if found is None or (share := _explained_share(fit, found)) < (_PART if found.repeated else _ALL):
        return None, False
    return found, share >= _ALL


def _explained_share(fit: Fit, found: Disagreement) -> float:
    """Of the mean recordings' misfit, by a linear step for each task. It is one if that leaves none to be found."""
    model, recordings, noise = fit.tangent, fit.study.recordings, fit.study.noise
    steps = fit.study.folding.repeat(found.steps @ model.lift.T)
    tests = ResidualTests(
        noise, fit.signals + matvec(fit.response.derivatives.jacobian, steps[:, None]), fit.point.noise
    )
    if not tests.suspicious:
        return 1.0
    white = whitened_residuals(noise.each, fit.point.whitener, fit.signals).residuals
    white, repeats = np.sqrt(block_weights(noise.each, white))[..., None] * white, np.bincount(recordings.piece)
    between = (recordings.pooled(white) ** 2 / repeats[:, None, None]).sum()
    cells = np.count_nonzero(recordings.repeats)
    by_chance = ((white**2).sum() - between) * cells / max(recordings.repeats.sum() - cells, 1)
    return float(found.gain / max(between - by_chance, TINY))
