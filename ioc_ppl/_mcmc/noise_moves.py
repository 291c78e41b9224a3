"""Σ_U given U: the inverse-Wishart draw, with the moves for gaps, Student-t scales and AR(1) beside it.

The scales and the missing values are drawn afresh just before Σ_U, and then forgotten. All other moves
see the likelihood with them integrated out, so gaps and outliers don't slow the chain.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.linalg import choose
from .._model.likelihood import (
    TAIL_DOF,
    NoiseState,
    Observations,
    block_sizes,
    factorize,
    for_blocks,
    innovations,
    log_likelihood,
    residuals,
)
from .._model.network import Network
from .._model.noise import NoisePrior
from .state import Chain, metropolis, normals

_GAMMA_CANDIDATES = 8  # Each is accepted 95% of the time or more, so all fail once in 10¹⁰ draws.


def chi_square(dof: Array, draws: Array) -> Array:
    """χ² values for dof ≥ 1, by Marsaglia and Tsang's method, from normal `draws` (..., candidates, 3).

    `jax.random.chisquare` loops over its entries, and takes longer to compile than the rest of this move.
    """
    shape = dof[..., None] / 2 + 1 - 1 / 3
    normal, log_uniform = draws[..., 0], jnp.log(jax.lax.erf(jnp.abs(draws[..., 1:]) / np.sqrt(2)))
    cube = (1 + normal / jnp.sqrt(9 * shape)) ** 3
    good = log_uniform[..., 0] < normal**2 / 2 + shape * (1 - cube + jnp.log(jnp.maximum(cube, 1e-300)))
    first = jnp.arange(_GAMMA_CANDIDATES) == jnp.argmax(good, axis=-1)[..., None]
    # The shape was raised by one, which the method needs. The power of a uniform takes that back.
    return 2 * jnp.where(first, shape * jnp.abs(cube), 0.0).sum(-1) * jnp.exp(2 * log_uniform[..., 0, 1] / dof)


def _bartlett(dof: Array, draws: Array) -> Array:
    """A lower triangular A with A·Aᵀ ~ Wishart(dof, I), singular if dof is a whole number below its size."""
    width = draws.shape[-2]
    left = dof[..., None] - np.arange(width)
    squares = chi_square(jnp.where(left > 0, left, 1.0), draws[..., width:].reshape(*left.shape, -1, 3))
    return (left > 0)[..., None, :] * (jnp.tril(draws[..., :width], -1) + jnp.sqrt(squares)[..., None] * np.eye(width))


def _completed(observations: Observations, chain: Chain, rows: Array, draws: list[Array]) -> Array:
    """Rows (any, W) with the outer products of the blocks and the scatter, their gaps drawn given the rest."""
    root, matrices = jnp.linalg.cholesky(chain.noise.cov), chain.whitener.matrices
    regression = chain.noise.cov @ matrices.mT @ matrices
    # Matheron's rule: an unconditional draw, corrected by its regression on the recorded entries.
    fill = draws[0] @ root.T
    rows = fill + for_blocks(observations, regression, (rows - fill)[..., None])[..., 0]
    parts = [(block_sizes(observations) > 0)[..., None] * rows]
    kept, width = observations.scatter.shape[1:]
    if kept:
        # Rotated, a pattern's deviations are W rows of scatter, and the rest are zero where recorded.
        count = observations.scattered * observations.patterns.any(1)
        fill = (np.arange(width) < count[:, None])[..., None] * draws[1] @ root.T
        silent = (root @ _bartlett(count - width, draws[2])).mT
        parts += [fill + (observations.scatter - fill) @ regression.mT, silent - silent @ regression.mT]
    return jnp.concatenate([part.reshape(-1, width) for part in parts])


def draw_covariance(network: Network, prior: NoisePrior, key: Array, chain: Chain) -> Chain:
    """The conjugate draw of Σ_U."""
    observations = network.observations
    blocks = innovations(observations, chain.noise.correlation, residuals(observations, chain.plans.signals))
    sizes, (patterns, kept, width) = block_sizes(observations), observations.scatter.shape
    filling, triangle = observations.ragged and not network.diagonal, (width, width + 3 * _GAMMA_CANDIDATES)
    shapes = [blocks.shape[:3], (patterns, kept, width), (patterns, kept, triangle[1])] if filling else []
    tail_shape = (*sizes.shape, (TAIL_DOF + width) * observations.heavy_tails)
    wishart, tails, *gaps = normals(key, triangle, tail_shape, *shapes)

    weights = observations.count[:, None]
    if observations.heavy_tails:
        distances = (for_blocks(observations, chain.whitener.matrices, blocks) ** 2).sum((2, 3))
        weights = ((np.arange(TAIL_DOF + width) < TAIL_DOF + sizes[..., None]) * tails**2).sum(-1) / (
            TAIL_DOF + distances
        )
    rows = jnp.sqrt(weights)[..., None] * blocks[..., 0] * observations.patterns[observations.pattern]
    if filling:
        rows = _completed(observations, chain, rows, gaps)
    else:
        rows = jnp.concatenate([rows.reshape(-1, width), observations.scatter.reshape(-1, width)])

    if network.diagonal:
        count = (observations.count[:, None, None] * observations.patterns[observations.pattern]).sum((0, 1))
        squares = chi_square(prior.dof + count, wishart[:, width:].reshape(width, -1, 3))
        cov = jnp.diag((jnp.diag(prior.scale) + (rows**2).sum(0)) / squares)
    else:
        count = (observations.count[:, None] * (sizes > 0)).sum()
        root = jnp.linalg.cholesky(prior.scale + rows.T @ rows)
        half = jax.scipy.linalg.solve_triangular(_bartlett(prior.dof + count, wishart), root.T, lower=True)
        cov = half.T @ half
    noise = chain.noise._replace(cov=cov)
    return chain._replace(noise=noise, whitener=factorize(observations, noise))


def move_correlation(network: Network, step: Array, key: Array, chain: Chain) -> tuple[Chain, Array]:
    """A random walk of the AR(1) coefficient. Σ_U goes along, so that the innovations' variance stays."""
    observations, (cov, old), prior = network.observations, chain.noise, network.noise_prior
    draw, decider = normals(key, (), ())
    new = jnp.tanh(jnp.arctanh(old) + step * draw)
    log_ratio = jnp.log1p(-(new**2)) - jnp.log1p(-(old**2))
    if prior is not None:
        growth, sd = jnp.exp(-log_ratio), jnp.sqrt(jnp.diag(cov))
        trace = jnp.trace(jnp.linalg.solve(cov / sd / sd[:, None], prior.scale / sd / sd[:, None]))
        log_ratio -= (prior.dof * len(cov) * jnp.log(growth) + trace * (1 / growth - 1)) / 2
        cov = growth * cov
    noise = NoiseState(cov, new)
    whitener, errors = factorize(observations, noise), residuals(observations, chain.plans.signals)
    log_ratio += (
        log_likelihood(observations, whitener, errors) - log_likelihood(observations, chain.whitener, errors)
    ).sum()
    accept, chance = metropolis(decider, log_ratio)
    return choose(accept, chain._replace(noise=noise, whitener=whitener), chain), chance
