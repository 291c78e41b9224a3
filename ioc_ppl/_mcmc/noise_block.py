"""Σ_U given U: the paper's eq:fullSigmaU, with the moves for gaps, Student-t scales and AR(1) beside it.

The scales and the missing values are drawn afresh just before Σ_U, and then forgotten. All other moves
see the likelihood with them integrated out, so gaps and outliers don't slow the chain.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._control.linalg import choose
from .._data.observations import Observations
from .._model.network import NetworkData
from .._model.whitening import TAIL_DOF, NoiseState, Whitener, innovations, times_pattern
from .._types import Array, Float, Scalar
from .randomness import CHI_SQUARE_NORMALS, bartlett, chi_square, decide, normals


def draw_covariance(
    data: NetworkData,
    fill_gaps: bool,
    key: Array,
    errors: Float[Array, "G R C 1"],
    noise: NoiseState,
    whitener: Whitener,
) -> NoiseState:
    """The conjugate draw, from the inverse Wishart of eq:fullSigmaUexp.

    Args:
        fill_gaps: whether some block is only partly recorded, and Σ_U isn't diagonal.
    """
    observations = data.evidence.observations
    prior = data.noise_prior
    assert prior is not None
    errors = innovations(observations, noise.correlation, errors)
    blocks = observations.as_blocks(errors)
    sizes = observations.block_sizes
    patterns, kept, width = observations.scatter.shape
    triangle = width, width + CHI_SQUARE_NORMALS
    gap_shapes = [blocks.shape[:3], (patterns, kept, width), (patterns, kept, triangle[1])] if fill_gaps else []
    tail_shape = *sizes.shape, (TAIL_DOF + width) * observations.heavy_tails
    wishart, tails, *gaps = normals(key, triangle, tail_shape, *gap_shapes)

    weights = observations.count[:, None]
    if observations.heavy_tails:
        distances = (times_pattern(observations, whitener.matrices, blocks) ** 2).sum((2, 3))
        squares = ((np.arange(TAIL_DOF + width) < TAIL_DOF + sizes[..., None]) * tails**2).sum(-1)
        weights = squares / (TAIL_DOF + distances)
    seen = observations.patterns[observations.pattern]
    rows = jnp.sqrt(weights)[..., None] * blocks[..., 0] * seen
    parts: list[Array] = [rows, observations.scatter]
    if fill_gaps:
        parts = _completed(observations, noise.cov, whitener.matrices, rows, gaps)
    rows = jnp.concatenate([part.reshape(-1, width) for part in parts])

    if data.diagonal or width == 1:
        count = (observations.count[:, None, None] * seen).sum((0, 1))
        cov = jnp.diag((jnp.diag(prior.scale) + (rows**2).sum(0)) / chi_square(prior.dof + count, wishart[:, width:]))
    else:
        count = (observations.count[:, None] * (sizes > 0)).sum()
        root = jnp.linalg.cholesky(prior.scale + rows.T @ rows)
        half = jax.scipy.linalg.solve_triangular(bartlett(prior.dof + count, wishart), root.T, lower=True)
        cov = half.T @ half
    return noise._replace(cov=cov)


def _completed(
    observations: Observations, cov: Array, matrices: Array, rows: Float[Array, "G blocks W"], draws: list[jax.Array]
) -> list[Float[Array, "... W"]]:
    """Rows with the outer products of the blocks and of the scatter, their gaps drawn given the rest."""
    root = jnp.linalg.cholesky(cov)
    regression = cov @ matrices.mT @ matrices
    # Matheron's rule: an unconditional draw, corrected by its regression on the recorded entries.
    fill = draws[0] @ root.T
    rows = fill + times_pattern(observations, regression, (rows - fill)[..., None])[..., 0]
    parts: list[Array] = [(observations.block_sizes > 0)[..., None] * rows]
    kept, width = observations.scatter.shape[1:]
    if kept:
        # Rotated, a pattern's deviations are W rows of scatter, and the rest are zero where recorded.
        count = observations.scatter_dof * observations.patterns.any(1)
        fill = (np.arange(width) < count[:, None])[..., None] * draws[1] @ root.T
        rest = (root @ bartlett(count - width, draws[2])).mT
        parts += [fill + (observations.scatter - fill) @ regression.mT, rest - rest @ regression.mT]
    return parts


def move_correlation(
    data: NetworkData, step: Scalar, key: Array, noise: NoiseState, log_posterior: Callable[[NoiseState], Scalar]
) -> tuple[NoiseState, Array]:
    """A random walk of the AR(1) coefficient. An unknown Σ_U goes along, so that the innovations' variance stays."""
    cov, old = noise
    draw, decider = normals(key, (), ())
    new = jnp.tanh(jnp.arctanh(old) + step * draw)
    log_jacobian = jnp.log1p(-(new**2)) - jnp.log1p(-(old**2))
    if data.noise_prior is not None:
        entries = len(cov) if data.diagonal else len(cov) * (len(cov) + 1) // 2
        cov = jnp.exp(-log_jacobian) * cov
        log_jacobian = (1 - entries) * log_jacobian
    proposed = NoiseState(cov, new)
    accept, chance = decide(decider, log_jacobian + log_posterior(proposed) - log_posterior(noise))
    return choose(accept, proposed, noise), chance
