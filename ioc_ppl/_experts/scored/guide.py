"""The Gaussian that stands in for a variant's posterior, in a chain's coordinates.

Few trials leave a variance's posterior far from the Gaussian at its mode, most of all where that mode is zero. So each
variance gets the moments of its own skewed posterior, and all else is taken where the variances then lie.
"""

import numpy as np
from scipy import special

from ioc_ppl._data.arrays import TINY, inverse_roots
from ioc_ppl._mcmc.shares import acting_part, prior_precision, signs_of
from ioc_ppl._model.levels import LevelMap
from ioc_ppl._search.tangent import ROUNDING
from ioc_ppl._types import Float

from .mode import ScoredMode
from .sweep import Gaussians

_LOG_REACH = 1.5  # It bounds the proposals of an sd's log where the data say nothing.
_LEAST_DOF = 8.0  # of a variance's likelihood
_NODES, _ERRORS_COVERED = 200, 6.0

Variances = Float[np.ndarray, " variances"]


def _moments(likeliest: Variances, error: Variances, softness: Variances, prior_sd: Variances) -> tuple[Variances, ...]:
    """The mean and sd of each variance's coordinate, as if it and a known variance together had scaled a χ² value."""
    total = np.maximum(likeliest, error * np.sqrt(_LEAST_DOF / 2))
    inside = np.maximum(likeliest, 0.0)
    reach = _ERRORS_COVERED * error / np.sqrt((error + 2 * inside) * (inside + softness**2))
    lowest = np.maximum(np.arcsinh(np.sqrt(inside) / softness) - reach, 0.0)
    grid = np.linspace(lowest, lowest + 2 * reach, _NODES)
    sds = softness * np.sinh(grid)
    ratio = np.maximum(1 + (sds**2 - likeliest) / total, TINY**0.5)
    likelihood = -((total / error) ** 2) * (np.log(ratio) + 1 / ratio)
    chances = special.softmax(likelihood - (sds / prior_sd) ** 2 / 2 + np.log(np.cosh(grid)), axis=0)
    mean = (chances * grid).sum(0)
    return mean, np.sqrt((chances * (grid - mean) ** 2).sum(0))


def gaussian_at(mode: ScoredMode, level_map: LevelMap, errors: Float[np.ndarray, " open"]) -> Gaussians:
    """Without its chance. The levels' `errors` set the coordinates, which all variants share."""
    fit = mode.fit
    shares = np.asarray(fit.unknowns.shares)
    squared = np.asarray(level_map.squared)
    opened = fit.likelihood.open
    size = len(fit.quadratic.prior_gradient)
    first = len(shares) + len(fit.free)
    signs = np.asarray(signs_of(fit.study.beliefs, shares))
    tangent = acting_part(shares, signs, size)
    slope = (fit.quadratic.descent[:, :size].sum(0) + fit.quadratic.prior_gradient) @ tangent

    units = np.asarray(level_map.units).sum(1)
    softness = np.sqrt(errors / units)
    spread = mode.level_spread
    levels = (spread.centre - level_map.base[opened]) / units
    # A variance that the data press against its floor would be likeliest beneath it.
    likeliest = levels + np.minimum(slope[first:], 0.0) * spread.errors**2 / units
    of_each = likeliest, spread.errors / units, softness, np.asarray(level_map.prior_sd)
    levels[squared], sd = _moments(*(values[squared] for values in of_each))
    usual = level_map.levels(np.where(squared, softness * np.sinh(levels), levels))[opened]
    there = fit.with_levels(usual)
    information = np.asarray((there if there.solved else fit).quadratic.information)

    slopes = units * np.where(squared, softness**2 * np.sinh(2 * levels), 1.0)
    basis = np.append(np.ones(first), slopes)[:, None] * tangent
    _, inverse = inverse_roots(information[:, size:, size:] + np.eye(fit.study.start_count))
    coupling = inverse @ information[:, size:, :size] @ basis
    seen = (basis.T @ information[:, :size, :size] @ basis - coupling.mT @ coupling).sum(0)
    pressed = np.pad(shares == 0, (0, size - len(shares)))
    precision = prior_precision(fit, basis, signs, pressed * slope, np.where(squared, _LOG_REACH * slopes, np.inf))
    scale = np.sqrt(precision.diagonal() + np.abs(seen.diagonal()))
    eigenvalues, axes = np.linalg.eigh(seen / scale / scale[:, None])
    precision += (axes * np.maximum(eigenvalues, 10 * ROUNDING)) @ axes.T * scale * scale[:, None]

    # Only their bounds end the ridges on which the variances lie.
    variances = first + np.flatnonzero(squared)
    precision[variances, variances] += np.maximum(sd**-2.0 - 1 / np.linalg.inv(precision).diagonal()[variances], 0.0)
    root = inverse_roots(precision)[1].T
    root[variances] *= (sd / np.linalg.norm(root[variances], axis=1))[:, None]
    volume = np.log(root.diagonal()).sum() + np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum()
    start = fit.study.evidence.start_offset(fit.calibration, fit.unknowns.x0)
    centre = np.concatenate([shares, fit.free, levels])
    return Gaussians(signs, centre, root, start, -inverse.mT @ coupling, inverse.mT, softness, volume, np.zeros(()))
