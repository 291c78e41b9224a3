"""The part of a misfit that the plans' curvature in the weights could explain, which the noise "auto" sets aside.

Trials differ along fixed slopes, so a shift of all their own weights can undo any move of θ to first order. What is
left of that move is the plans' curvature. If it happened to mend a misfit, θ would run far from the best weights.
"""

import numpy as np
from scipy import special

from ioc_ppl._data.arrays import TINY, diagonal, sum_by
from ioc_ppl._model.noise import NoiseModel
from ioc_ppl._model.whitening import NoiseState, combined, factorize_noise, whitened_residuals
from ioc_ppl._search.tangent import ROUNDING
from ioc_ppl._types import Array, Float, Int

from ..tilt import LeastSquares

PROBES = -2.0, 2.0
"""How far a weight's log, or a parameter in its prior's sds, is moved to see that curvature, of any order."""

_BY_CHANCE = 0.05  # A smaller part than chance gives this often is left as it is.


def curved_misfit(
    model: NoiseModel,
    signals: Float[Array, "T R signals"],
    noise: NoiseState,
    slopes: Float[Array, "T R signals j+starts"],
    probed: Float[Array, "T R signals c"],
    members: Int[np.ndarray, " T"],
    factors: Float[Array, " T"],
) -> Float[np.ndarray, "T R signals"]:
    """The residuals' projection on the curvature, less what chance gives it. Each task's own fit stays as it is.

    Args:
        slopes: as for `scatter_of`.
        probed: the same at each of the `PROBES`.
        members, factors: as for `scatter_of`.
    """
    observations = model.grouped
    folding = model.recordings.folding
    whitener = factorize_noise(observations, NoiseState(noise.cov, noise.correlation))
    weights = (observations.count / folding.repeat(factors)[observations.owner] ** 2)[:, None]
    squares = LeastSquares(observations, whitener, weights)
    residuals = whitened_residuals(observations, whitener, signals).residuals
    products = folding.gather(squares.products(squares.with_residuals(np.concatenate([slopes, probed], 3), residuals)))
    width = slopes.shape[3]
    own = products[:, :width, :width]
    regression = np.linalg.solve(own + np.eye(width) * (1 + ROUNDING * own), products[:, :width, width:])
    left = products[:, width:, width:] - products[:, width:, :width] @ regression
    members = np.unique(members, return_inverse=True)[1]
    left = sum_by(members, left, members.max() + 1)

    sizes, axes = np.linalg.eigh(left[:, :-1, :-1])
    felt = sizes > 1 + ROUNDING * diagonal(products).max()
    axes = axes * felt[:, None] / np.sqrt(np.where(felt, sizes, 1.0))[:, None]
    parts = axes.mT @ left[:, :-1, -1:]
    excess = 1 - special.chdtri(max(felt.sum(), 1), _BY_CHANCE) / ((parts**2).sum() + TINY)
    amounts = max(excess, 0.0) * (axes @ parts)[members]
    amounts = folding.repeat(np.concatenate([-regression[..., :-1] @ amounts, amounts], axis=1))
    return np.asarray(combined(np.concatenate([slopes, probed], 3), amounts))[..., 0]
