"""The density of the errors around a trajectory: from errors to uncorrelated standard ones, and back.

AR(1) errors first become innovations, channel by channel and across any gaps. Each block of them is then
multiplied by the inverse root of its recorded entries' covariance.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.stages import wrap_angles
from .._data.arrays import diagonal, inverse_roots, namespace
from .._data.observations import Observations, predecessors
from .._types import Array, Float, Scalar

TAIL_DOF = 4
"""Of Student-t noise: heavy enough to discount gross outliers, and still of finite variance."""

_LEAST_CURVATURE_SHARE = 0.2  # Residuals that are mostly outliers would otherwise make the curvature negative.


class NoiseState(NamedTuple):
    """A value of the recording noise."""

    cov: Float[Array, "W W"]  # Σ_U: stationary for AR(1) noise, and the scale matrix for Student-t noise
    correlation: Scalar  # the AR(1) coefficient


class Whitener(NamedTuple):
    """A noise state, factorised for each pattern of recorded entries."""

    matrices: Float[Array, "P W W"]
    log_dets: Float[Array, " P"]  # of the matrices, over the recorded entries
    correlation: Scalar


class Whitened(NamedTuple):
    """Residuals that are uncorrelated and of unit scale if the model is right."""

    residuals: Float[Array, "G blocks W"]
    log_det: Float[Array, " G"]  # of the map from a demonstration's recorded values to them


def factorize_noise(observations: Observations, noise: NoiseState) -> Whitener:
    """Prepare a noise state for `whiten`."""
    xp = namespace(noise.cov, observations.patterns)
    both = observations.patterns[:, :, None] & observations.patterns[:, None]
    _, inverses = inverse_roots(xp.where(both, noise.cov, np.eye(observations.patterns.shape[1])))
    return Whitener(both * inverses, xp.log(diagonal(inverses)).sum(1), noise.correlation)


def _by_gap(observations: Observations, correlation: Scalar) -> tuple[Array, Array]:
    """For each possible gap, an error's correlation with its predecessor, and its innovation's share of its sd."""
    xp = namespace(observations.gap, correlation)
    lags = np.arange(observations.longest)
    carried = xp.where(lags > 0, correlation ** np.maximum(lags, 1), 0.0)
    return carried, xp.sqrt(1 - carried**2)


def innovations(observations: Observations, correlation: Scalar, errors: Float[Array, "G R C k"]) -> Array:
    """The errors less what AR(1) noise carries over, scaled back to the stationary variance."""
    gap = observations.gap
    if gap is None:
        return errors
    carried, fresh = (table[gap][..., None] for table in _by_gap(observations, correlation))
    return (errors - carried * predecessors(gap, errors)) / fresh


def times_pattern(
    observations: Observations, matrices: Float[Array, "P W W"], blocks: Float[Array, "G blocks W k"]
) -> Float[Array, "G blocks W k"]:
    """Multiply each block by its pattern's matrix."""
    if len(matrices) == 1:
        return matrices[0] @ blocks
    if namespace(matrices, blocks) is np or observations.entries is not None:
        return matrices[observations.pattern] @ blocks
    # XLA would call a library for each of these many small products.
    return (matrices[observations.pattern][..., None] * blocks[:, :, None]).sum(3)


def whiten(
    observations: Observations, whitener: Whitener, errors: Float[Array, "G R C k"]
) -> Float[Array, "G blocks W k"]:
    """The linear map itself, on any columns: errors, or their derivatives."""
    blocks = observations.as_blocks(innovations(observations, whitener.correlation, errors))
    return times_pattern(observations, whitener.matrices, blocks)


def whitened_errors(observations: Observations, whitener: Whitener, errors: Float[Array, "G R C 1"]) -> Whitened:
    """The whitened errors, with the log determinant that their density needs."""
    log_det = whitener.log_dets[observations.pattern].sum(1)
    if observations.gap is not None:
        _, fresh = _by_gap(observations, whitener.correlation)
        log_det = log_det - namespace(fresh).log(fresh)[observations.gap].sum((1, 2))
    return Whitened(whiten(observations, whitener, errors)[..., 0], log_det)


def colour(observations: Observations, whitener: Whitener, white: Float[Array, "G blocks W"]) -> Float[Array, "G R C"]:
    """The inverse of `whiten`, on the recorded entries of tasks that aren't folded."""
    unit = np.eye(white.shape[2])
    # One pattern after another, since a large batch of LAPACK calls can deadlock.
    invert = partial(jax.scipy.linalg.solve_triangular, b=unit, lower=True)
    roots = lax.map(invert, whitener.matrices + unit * ~observations.patterns[:, None])
    blocks = times_pattern(observations, roots * observations.patterns[:, None], white[..., None])[..., 0]
    if observations.entries is not None:
        flat = jnp.zeros_like(observations.values).reshape(len(blocks), -1)
        blocks = flat.at[:, observations.entries].set(blocks[:, 0]).reshape(observations.values.shape)
    if observations.gap is None:
        return blocks
    gap = jnp.asarray(observations.gap)
    carried, fresh = (jnp.asarray(table)[gap] for table in _by_gap(observations, whitener.correlation))

    def carry_over(row: jax.Array, errors: jax.Array) -> jax.Array:
        earlier = jnp.take_along_axis(errors, row - gap[:, row, None], axis=1)[:, 0]
        return errors.at[:, row].add(carried[:, row] * earlier)

    return lax.fori_loop(0, gap.shape[1], carry_over, fresh * blocks)


def recordings_around(
    observations: Observations,
    whitener: Whitener,
    signals: Float[Array, "T R signals"],
    white: Float[Array, "G blocks W"],
) -> Float[Array, "G R C"]:
    """The signals plus the errors whose whitened form is `white`, and zero where nothing was recorded.

    An angle wraps at ±π if its recordings do. If they go beyond, it takes the turn of the recorded value.
    """
    values = observations.seen_part(signals[..., None])[..., 0] + colour(observations, whitener, white)
    if observations.angular is not None:
        centre = observations.values * (observations.angular & (jnp.abs(observations.values) > np.pi).any((0, 1)))
        values = centre + wrap_angles(observations.angular, values - centre)
    return jnp.where(observations.seen, values, 0.0)


def whitened_residuals(
    observations: Observations, whitener: Whitener, signals: Float[Array, "T R signals"]
) -> Whitened:
    """The recordings' whitened errors around these signals."""
    return whitened_errors(observations, whitener, observations.errors(signals))


def whiten_motion(
    observations: Observations, whitener: Whitener, motion: Float[Array, "T R signals k"]
) -> Float[Array, "G blocks W k"]:
    """By how much those residuals fall when the signals move by each column of `motion`."""
    return whiten(observations, whitener, observations.seen_part(motion))


def log_likelihood(observations: Observations, whitened: Whitened) -> Float[Array, " G"]:
    """Each group's log density, the factor N(U_d; U, Σ_U) of the paper's eq:posteriorprob, or its Student-t form.

    For a group that is the mean of repeats it leaves out their scatter, which depends on Σ_U alone.
    """
    distances = (whitened.residuals**2).sum(2)
    sizes = observations.block_sizes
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
    weights = block_weights(observations, residuals)
    distances = (residuals**2).sum(2)
    lost = (2 * weights * distances / (TAIL_DOF + distances)).sum() / (weights * observations.block_sizes).sum()
    return namespace(lost).maximum(_LEAST_CURVATURE_SHARE, 1 - lost)
