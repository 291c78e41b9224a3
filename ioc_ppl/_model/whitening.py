"""The density of the errors around a trajectory: from errors to uncorrelated standard ones, and back.

AR(1) errors first become innovations, channel by channel and across any gaps. Each block of them is then
multiplied by the inverse root of its recorded entries' covariance. Last, a trial whose own weights may move it along a
few directions is shrunk along those.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.linalg import namespace
from .._control.stages import wrap_angles
from .._data.arrays import diagonal, inner, small_inverse_root, solve_positive
from .._data.observations import Observations, predecessors
from .._types import Array, Float, Scalar

TAIL_DOF = 4
"""Of Student-t noise: heavy enough to discount gross outliers, and still of finite variance."""

_LEAST_CURVATURE_SHARE = 0.2  # Residuals that are mostly outliers would otherwise make the curvature negative.


class TrialSlopes(NamedTuple):
    """The k directions in which a trial's own weights and parameters may move it, frozen at a pilot fit."""

    slopes: Float[Array, "T R signals k"]  # zero for a direction that is unused
    basis: Float[Array, "q+f k"]  # the same directions in the weights and the free parameters
    dof: Scalar  # of the prior on the variance along any one of them


class NoiseState(NamedTuple):
    """A value of the recording noise."""

    cov: Float[Array, "W W"]  # Σ_U: stationary for AR(1) noise, and the scale matrix for Student-t noise
    correlation: Scalar  # the AR(1) coefficient
    spread: Float[Array, "k factors"] | None = None  # a root of Λ, the covariance of trials along the directions
    along: TrialSlopes | None = None  # Without it, those directions are the weights and parameters themselves.

    @property
    def trials_differ(self) -> bool:
        """Whether they may, in any direction."""
        return self.along is not None and bool(self.along.basis.any())

    def portable(self) -> "NoiseState":
        """The same, with nothing that belongs to the tasks."""
        if self.spread is None or self.along is None:
            return self
        return self._replace(spread=self.along.basis @ self.spread, along=None)

    def in_units(self, factors: Float[Array, "... q+f"]) -> "NoiseState":
        """A portable one, once the weights and parameters are multiplied by these factors."""
        return self if self.spread is None else self._replace(spread=factors[..., None] * self.spread)

    def on(self, slopes: Float[Array, "T R signals q+f"]) -> "NoiseState":
        """A portable one, for tasks that have these slopes."""
        return self._replace(along=TrialSlopes(slopes, np.eye(slopes.shape[3]), np.inf))


class Shrinkage(NamedTuple):
    """The root of (I + UUᵀ)⁻¹ that is I − U·(L + I)⁻ᵀL⁻¹·Uᵀ, where LLᵀ = I + UᵀU (Andrews, 1968)."""

    motions: Float[Array, "G R C k"]  # of a trial, for each standard deviation of its own weights
    white: Float[Array, "G blocks W k"]  # U: the same, whitened as its other errors are
    inverse: Float[Array, "G k k"]  # L⁻¹
    shifted_inverse: Float[Array, "G k k"]  # (L + I)⁻¹

    def projected(self, observations: Observations, white: Float[Array, "G blocks W j"]) -> Float[Array, "G k j"]:
        """L⁻¹Uᵀ times the columns."""
        return self.inverse @ observations.over_pieces(inner(self.white, white))

    def excess(self, observations: Observations, white: Float[Array, "G blocks W j"]) -> Float[Array, "G k j"]:
        """How far the columns are shrunk along each direction."""
        return self.shifted_inverse.mT @ self.projected(observations, white)


def combined(directions: Float[Array, "G a b k"], amounts: Float[Array, "G k j"]) -> Float[Array, "G a b j"]:
    """Each group's directions, in these amounts for each column."""
    groups, a, b, k = directions.shape
    return (directions.reshape(groups, a * b, k) @ amounts).reshape(groups, a, b, amounts.shape[2])


class Whitener(NamedTuple):
    """A noise state, factorised for each pattern of recorded entries. Its last two fields are for particular groups."""

    matrices: Float[Array, "P W W"]
    log_dets: Float[Array, " P"]  # of the matrices, over the recorded entries
    correlation: Scalar
    shrinkage: Shrinkage | None = None
    scatter: Float[Array, " G"] | None = None  # the squared length of each group's whitened `deviations`


class Whitened(NamedTuple):
    """Residuals that are uncorrelated and of unit scale if the model is right."""

    residuals: Float[Array, "G blocks W"]
    log_det: Float[Array, " G"]  # of the map from a demonstration's recorded values to them
    scatter: Float[Array, " G"] | None = None  # as in `Whitener`


def factorize_noise(observations: Observations, noise: NoiseState) -> Whitener:
    """Prepare a noise state for `whiten`."""
    xp = namespace(noise.cov, observations.patterns)
    both = observations.patterns[:, :, None] & observations.patterns[:, None]
    inverses = small_inverse_root(xp.where(both, noise.cov, np.eye(observations.patterns.shape[1])))
    whitener = Whitener(both * inverses, xp.log(diagonal(inverses)).sum(1), noise.correlation)
    if noise.spread is not None and noise.along is not None:
        motions = observations.seen_part(noise.along.slopes @ noise.spread)
        white = whiten(observations, whitener, motions)
        unit = np.eye(white.shape[3])
        inverse = small_inverse_root(unit + observations.over_pieces(inner(white, white)))
        shifted_inverse = solve_positive(inverse + unit, inverse)
        whitener = whitener._replace(shrinkage=Shrinkage(motions, white, inverse, shifted_inverse))
    if observations.deviations is None:
        return whitener
    return whitener._replace(scatter=(whiten(observations, whitener, observations.deviations) ** 2).sum((1, 2, 3)))


def _by_gap(observations: Observations, correlation: Scalar) -> tuple[Array, Array]:
    """For each possible gap, an error's correlation with its predecessor, and its innovation's share of its sd."""
    xp = namespace(observations.gap, correlation)
    lags = np.arange(observations.longest)
    carried = xp.where(lags > 0, correlation ** np.maximum(lags, 1), 0.0)
    return carried, xp.sqrt(1 - carried**2)


def innovations(observations: Observations, correlation: Scalar, errors: Float[Array, "G R C k"]) -> Array:
    """The errors less what AR(1) noise carries over, scaled back to the stationary variance."""
    gap = observations.gap
    if gap is None or (namespace(correlation) is np and correlation == 0):
        return errors
    if observations.consecutive:
        xp = namespace(errors, correlation)
        carried = (gap * correlation)[..., None]
        earlier = xp.concatenate([0 * errors[:, :1], errors[:, :-1]], axis=1)
        return (errors - carried * earlier) / xp.sqrt(1 - carried**2)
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
    white = times_pattern(observations, whitener.matrices, blocks)
    shrinkage = whitener.shrinkage
    return white if shrinkage is None else white - combined(shrinkage.white, shrinkage.excess(observations, white))


def without_own_weights(observations: Observations, whitener: Whitener, errors: Float[Array, "G R C 1"]) -> Array:
    """The errors, shrunk to what they would be if all trials had the same weights."""
    if (shrinkage := whitener.shrinkage) is None:
        return errors
    white = whiten(observations, whitener._replace(shrinkage=None), errors)
    return errors - observations.seen[..., None] * combined(shrinkage.motions, shrinkage.excess(observations, white))


def whitened_errors(observations: Observations, whitener: Whitener, errors: Float[Array, "G R C 1"]) -> Whitened:
    """The whitened errors, with the log determinant that their density needs."""
    log_det = whitener.log_dets[observations.pattern].sum(1)
    if observations.gap is not None:
        _, fresh = _by_gap(observations, whitener.correlation)
        log_det = log_det - namespace(fresh).log(fresh)[observations.gap].sum((1, 2))
    if whitener.shrinkage is not None:
        pivots = diagonal(whitener.shrinkage.inverse)
        log_det = log_det + observations.leading * namespace(pivots).log(pivots).sum(1)
    return Whitened(whiten(observations, whitener, errors)[..., 0], log_det, whitener.scatter)


def colour(observations: Observations, whitener: Whitener, white: Float[Array, "G blocks W"]) -> Float[Array, "G R C"]:
    """The inverse of `whiten`, on the recorded entries of tasks that aren't folded."""
    if (shrinkage := whitener.shrinkage) is not None:
        amounts = shrinkage.shifted_inverse @ inner(shrinkage.white, white[..., None])
        white = white + combined(shrinkage.white, amounts)[..., 0]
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

    For the mean of repeats whose `deviations` aren't kept, it leaves out their scatter, which depends on Σ_U alone.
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
    total = observations.count * (blocks.sum(1) + whitened.log_det)
    return total if whitened.scatter is None else total - whitened.scatter / 2


def rescaled_noise(observations: Observations, whitened: Whitened, factor: Float[Array, " G"]) -> Whitened:
    """The whitened residuals if each group's noise has `factor` times the sd."""
    log_det = whitened.log_det - observations.block_sizes.sum(1) * namespace(factor).log(factor)
    scatter = None if whitened.scatter is None else whitened.scatter / factor**2
    return Whitened(whitened.residuals / factor[:, None, None], log_det, scatter)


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
