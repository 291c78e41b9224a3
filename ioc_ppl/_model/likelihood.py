"""The density of the recordings, from a demonstrator's whitened residuals."""

import math

from .._data.arrays import namespace
from .._data.observations import Observations
from .._types import Array, Float, Scalar
from .whitening import Whitened

TAIL_DOF = 4
"""Of Student-t noise: heavy enough to discount gross outliers, and still of finite variance."""

_LEAST_CURVATURE_SHARE = 0.2  # Residuals that are mostly outliers would otherwise make the curvature negative.


def log_likelihood(observations: Observations, whitened: Whitened) -> Float[Array, " G"]:
    """Each group's log density, the factor N(U_d; U, Σ_U) of the paper's eq:posteriorprob, or its Student-t form.

    For a group that is the mean of repeats it leaves out their scatter, which depends on Σ_U alone.
    """
    distances, sizes = (whitened.residuals**2).sum(2), observations.block_sizes
    xp = namespace(distances)
    if observations.heavy_tails:
        width = observations.patterns.shape[1]
        gammas = xp.asarray([math.lgamma((TAIL_DOF + size) / 2) for size in range(width + 1)])
        peak = gammas[sizes] - math.lgamma(TAIL_DOF / 2) - sizes / 2 * math.log(TAIL_DOF * math.pi)
        blocks = peak - (TAIL_DOF + sizes) / 2 * xp.log1p(distances / TAIL_DOF)
    else:
        blocks = -(sizes * math.log(2 * math.pi) + distances) / 2
    return observations.count * (blocks.sum(1) + whitened.log_det)


def rescaled_noise(observations: Observations, whitened: Whitened, factor: Float[Array, " G"]) -> Whitened:
    """The whitened residuals if each group's noise has `factor` times the sd."""
    log_det = whitened.log_det - observations.block_sizes.sum(1) * namespace(factor).log(factor)
    return Whitened(whitened.residuals / factor[:, None, None], log_det)


def block_weights(observations: Observations, residuals: Float[Array, "G blocks W"]) -> Float[Array, "G blocks"]:
    """Each block's weight in the least squares that has the likelihood's gradient at these whitened residuals."""
    weights = observations.count[:, None] * namespace(residuals).ones(residuals.shape[1])
    if not observations.heavy_tails:
        return weights
    return weights * (TAIL_DOF + observations.block_sizes) / (TAIL_DOF + (residuals**2).sum(2))


def curvature_share(observations: Observations, residuals: Float[Array, "G blocks W"]) -> Scalar:
    """The likelihood's mean curvature, as a share of that least squares'. It is below one for heavy tails."""
    if not observations.heavy_tails:
        return 1.0
    weights, distances = block_weights(observations, residuals), (residuals**2).sum(2)
    lost = (2 * weights * distances / (TAIL_DOF + distances)).sum() / (weights * observations.block_sizes).sum()
    return namespace(lost).maximum(_LEAST_CURVATURE_SHARE, 1 - lost)
