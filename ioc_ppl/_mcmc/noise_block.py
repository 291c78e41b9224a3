"""Σ_U given U: the paper's eq:fullSigmaU, with the moves for gaps, Student-t scales, AR(1) and Λ beside it.

The scales, the missing values and the trials' own weights are drawn afresh just before Σ_U, and then forgotten. All
other moves see the likelihood with them integrated out, so they don't slow the chain.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.fusion import one_kernel
from .._data.arrays import PLAIN_SIZE, diagonal, small_inverse_root, solve_positive
from .._data.observations import Observations
from .._model.network import TRIAL_SCALE, NetworkData
from .._model.noise import NoisePrior, most_correlation
from .._model.whitening import (
    TAIL_DOF,
    NoiseState,
    Whitener,
    combined,
    factorize_noise,
    innovations,
    times_pattern,
    whiten,
)
from .._types import Array, Float, Scalar
from .randomness import CHI_SQUARE_NORMALS, bartlett, chi_square, decide, normals


def draw_covariances(
    data: NetworkData,
    fill_gaps: bool,
    key: Array,
    errors: Float[Array, "G R C 1"],
    factor: Float[Array, " G"],
    noise: NoiseState,
    whitener: Whitener,
) -> NoiseState:
    """The conjugate draws of Σ_U, from the inverse Wishart of eq:fullSigmaUexp, and of Λ.

    Args:
        fill_gaps: whether some block is only partly recorded, and Σ_U isn't diagonal.
        factor: on the sds of each group.
    """
    observations = data.evidence.observations
    prior = data.noise_prior
    assert prior is not None
    groups = len(errors)
    count = 1 if observations.deviations is None else 1 + observations.deviations.shape[3]
    sizes = observations.block_sizes
    patterns, kept, width = observations.scatter.shape
    k = 0 if noise.spread is None else len(noise.spread)
    triangle = width, width + CHI_SQUARE_NORMALS
    gap_shapes = [(*sizes.shape, width, count), (patterns, kept, width), (patterns, kept, triangle[1])] * fill_gaps
    tail_shape = *sizes.shape, (TAIL_DOF + width) * observations.heavy_tails
    rotated = count > observations.longest * errors.shape[2] + k
    own_shapes = (groups, k, count + CHI_SQUARE_NORMALS * rotated), (k, k + CHI_SQUARE_NORMALS)
    draws = normals(key, triangle, tail_shape, *own_shapes, *gap_shapes)
    return one_kernel(
        partial(_drawn, data.diagonal, data.apart), observations, prior, errors, factor, noise, whitener, draws
    )


def _drawn(
    independent: bool,
    apart: bool,
    observations: Observations,
    prior: NoisePrior,
    errors: Array,
    factor: Array,
    noise: NoiseState,
    whitener: Whitener,
    draws: list[jax.Array],
) -> NoiseState:
    wishart, tails, own, between, *gaps = draws
    sizes = observations.block_sizes
    width = len(noise.cov)

    # Each column is an independent trial's errors, if it is `real`.
    columns = jnp.sqrt(observations.count)[:, None, None, None] * errors
    if observations.deviations is not None:
        columns = jnp.concatenate([columns, observations.deviations], axis=3)
    columns /= factor[:, None, None, None]
    real = np.arange(columns.shape[3]) < observations.count[:, None]
    if whitener.shrinkage is not None:
        amounts = _own_weights(observations, whitener, columns, own) * real[:, None]
        columns -= combined(whitener.shrinkage.motions, amounts)
        noise = noise._replace(spread=_between_trials(observations, noise, amounts, between))
    blocks = observations.as_blocks(innovations(observations, noise.correlation, columns))
    if observations.heavy_tails:
        distances = (times_pattern(observations, whitener.matrices, blocks) ** 2).sum((2, 3))
        squares = ((np.arange(TAIL_DOF + width) < TAIL_DOF + sizes[..., None]) * tails**2).sum(-1)
        blocks *= jnp.sqrt(squares / (TAIL_DOF + distances))[..., None, None]
    seen = observations.patterns[observations.pattern]
    blocks *= seen[..., None]
    parts: list[Array] = [blocks.mT, observations.scatter]
    scale = prior.scale_at(noise.correlation)

    def variances(dof: Scalar) -> Array:
        squares = diagonal(scale) + sum((part.reshape(-1, width) ** 2).sum(0) for part in parts)
        return squares / chi_square(dof + (observations.count[:, None, None] * seen).sum((0, 1)), wishart[:, width:])

    if independent or width == 1:
        return noise._replace(cov=np.eye(width) * variances(prior.dof))
    last = variances(prior.dof - width + 2)[-1] if apart else None
    if gaps:
        parts = _completed(observations, noise.cov, whitener.matrices, blocks, gaps)
        parts[0] *= real[:, None, :, None]
    joint = width - apart
    rows = jnp.concatenate([part.reshape(-1, width)[:, :joint] for part in parts])
    dof = prior.dof + (observations.count[:, None] * (sizes > 0)).sum()
    draws_of_joint = jnp.hstack([wishart[:joint, :joint], wishart[:joint, width:]]) if apart else wishart
    root = _inverse_wishart_root(dof, scale[:joint, :joint] + rows.T @ rows, draws_of_joint)
    return noise._replace(cov=root @ root.T if last is None else jax.scipy.linalg.block_diag(root @ root.T, last))


def _inverse_wishart_root(dof: Scalar, scale: Float[Array, "k k"], draws: Array) -> Float[Array, "k k"]:
    lower = bartlett(jnp.asarray(dof), draws)
    if len(scale) <= PLAIN_SIZE:
        return solve_positive(lower, small_inverse_root(scale) @ scale).T
    return jax.scipy.linalg.solve_triangular(lower, jnp.linalg.cholesky(scale).T, lower=True).T


def _own_weights(
    observations: Observations, whitener: Whitener, columns: Float[Array, "G R C count"], draws: Array
) -> Float[Array, "G k count"]:
    """A draw of each trial's own weights given its errors, in standard deviations of their prior."""
    shrinkage = whitener.shrinkage
    assert shrinkage is not None
    count = columns.shape[3]
    standard = draws[..., :count]
    if draws.shape[2] > count:
        # The last k deviations are zero, and stand for all the others that are.
        first = count - draws.shape[1]
        for_many = bartlett(observations.count - first, draws[..., first:])
        standard = jnp.concatenate([standard[..., :first], for_many], axis=2)
    standard = standard if observations.head is None else standard[observations.head]
    white = whiten(observations, whitener._replace(shrinkage=None), columns)
    return shrinkage.inverse.mT @ (shrinkage.projected(observations, white) + standard)


def _between_trials(
    observations: Observations, noise: NoiseState, amounts: Float[Array, "G k count"], draws: Array
) -> Float[Array, "k k"]:
    """A root of a draw of Λ. A direction that is unused would only wander, so no trial counts as having moved in it."""
    assert noise.spread is not None and noise.along is not None
    k = len(draws)
    own = (noise.spread @ amounts) * jnp.any(noise.along.basis, axis=0)[:, None] * observations.leading[:, None, None]
    dof = noise.along.dof + k - 1 + (observations.leading * observations.count).sum()
    return _inverse_wishart_root(dof, TRIAL_SCALE * np.eye(k) + (own @ own.mT).sum(0), draws)


def _completed(
    observations: Observations,
    cov: Array,
    matrices: Array,
    blocks: Float[Array, "G blocks W count"],
    draws: list[jax.Array],
) -> list[Float[Array, "... W"]]:
    """Rows with the outer products of the blocks and of the scatter, their gaps drawn given the rest."""
    root = jnp.linalg.cholesky(cov)
    regression = cov @ matrices.mT @ matrices
    # Matheron's rule: an unconditional draw, corrected by its regression on the recorded entries.
    fill = root @ draws[0]
    blocks = fill + times_pattern(observations, regression, blocks - fill)
    parts: list[Array] = [(observations.block_sizes > 0)[..., None, None] * blocks.mT]
    kept, width = observations.scatter.shape[1:]
    if kept:
        # Rotated, a pattern's deviations are W rows of scatter, and the rest are zero where recorded.
        count = observations.scatter_dof * observations.patterns.any(1)
        fill = (np.arange(width) < count[:, None])[..., None] * draws[1] @ root.T
        rest = (root @ bartlett(count - width, draws[2])).mT
        parts += [fill + (observations.scatter - fill) @ regression.mT, rest - rest @ regression.mT]
    return parts


def _proposed_correlation(
    data: NetworkData, step: Scalar, normal: Array, noise: NoiseState
) -> tuple[NoiseState, Array]:
    """A random walk of the AR(1) coefficient, and its log Jacobian.

    An unknown Σ_U goes along, so that the innovations' variance stays.
    """
    old = noise.correlation
    if data.evidence.observations.automatic:
        most = most_correlation(data.evidence.horizon.max())
        new = most * jnp.sin(jnp.arcsin(jnp.sqrt(old / most)) + step * normal) ** 2
        log_jacobian = jnp.log(new * (most - new) / (old * (most - old))) / 2
    else:
        new = jnp.tanh(jnp.arctanh(old) + step * normal)
        log_jacobian = jnp.log1p(-(new**2)) - jnp.log1p(-(old**2))
    if data.noise_prior is None:
        return noise._replace(correlation=new), log_jacobian
    growth = (1 - old**2) / (1 - new**2)
    assert data.evidence.observations.gap is not None
    carried = jnp.any(data.evidence.observations.gap, axis=(0, 1))  # A channel with one value in a trial has no memory.
    factors = jnp.where(carried, jnp.sqrt(growth), 1.0)
    partners = 1 if data.diagonal else len(noise.cov) - data.apart
    cov = noise.cov * factors * factors[:, None]
    return noise._replace(cov=cov, correlation=new), log_jacobian + (partners + 1) * jnp.log(factors).sum()


def move_correlation(
    data: NetworkData,
    step: Scalar,
    key: Array,
    noise: NoiseState,
    whitener: Whitener,
    log_posterior: Callable[[NoiseState, Whitener], Scalar],
) -> tuple[NoiseState, Whitener, Array]:
    """The next noise with its whitener, and the chance of acceptance."""
    draw, decider = normals(key, (), ())
    new, log_jacobian = _proposed_correlation(data, step, draw, noise)
    proposed = new, one_kernel(factorize_noise, data.evidence.observations, new)
    accept, chance = decide(decider, log_jacobian + log_posterior(*proposed) - log_posterior(noise, whitener))
    noise, whitener = lax.cond(accept, lambda: proposed, lambda: (noise, whitener))
    return noise, whitener, chance
