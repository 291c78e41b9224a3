"""The estimate of the noise from residuals. It takes NumPy or JAX arrays."""

import math
from typing import NamedTuple

import numpy as np

from .._data.arrays import diagonal, namespace, repeat
from .._data.observations import Observations
from .._types import Array, Flag, Float, Scalar
from .likelihood import block_weights, log_likelihood
from .whitening import NoiseState, factorize_noise, innovations, times_pattern, whitened_errors

# With each channel scaled by its spread, no sd falls below the first as a share of the noisiest one's, nor below
# the second. A channel without scatter would otherwise have infinite weight.
_RELATIVE_FLOOR = 1e-2
_ABSOLUTE_FLOOR = 1e-6
_MOST_CORRELATION = 0.999  # The innovations vanish at one.
_MOST_LEVERAGE = 0.9  # A block that alone decides the covariance would otherwise be inflated without bound.
_GOLDEN = (math.sqrt(5) - 1) / 2
_SECTIONS = 34  # They narrow the AR(1) coefficient's bracket to 1e-6.


class NoiseRule(NamedTuple):
    """How Σ_U is estimated. The kind of covariance is data, so that one compiled search serves all kinds."""

    membership: Float[Array, "W C"]  # one where an entry of a block belongs to a channel
    recorded: Float[Array, " W"]  # in how many blocks each entry is recorded
    spread: Float[Array, " C"]  # each channel's sd over all recordings
    shrinkage: Scalar  # the worth, in blocks, of the pull towards independent entries
    independent: Flag  # whether Σ_U is diagonal
    known: Float[Array, "W W"]  # Σ_U if it was given, and else zero

    def by_channel(self, values: Float[Array, " W"]) -> Float[Array, " C"]:
        """The mean of `values` over each channel's recorded entries."""
        counts = self.membership * self.recorded[:, None]
        return (counts * values[:, None]).sum(0) / counts.sum(0)

    def by_entry(self, values: Float[Array, " C"]) -> Float[Array, " W"]:
        return (self.membership * values).sum(1)

    def floor(self, variances: Float[Array, " C"]) -> Float[Array, " C"]:
        """The least variance of each channel, given all their variances."""
        largest = (variances / self.spread**2).max()
        return self.spread**2 * namespace(variances).maximum(_RELATIVE_FLOOR**2 * largest, _ABSOLUTE_FLOOR**2)

    def covariance(self, scatter: Float[Array, "W W"]) -> Float[Array, "W W"]:
        """The mean outer product, shrunk towards independent channels, and floored."""
        xp, unit = namespace(scatter), np.eye(len(scatter))
        variances = self.by_channel(diagonal(scatter) / self.recorded)
        lacking = xp.maximum(self.floor(variances) - variances, 0.0)
        size = xp.sqrt(self.recorded + self.shrinkage)
        shrunk = (scatter + unit * self.shrinkage * self.by_entry(variances)) / size / size[:, None]
        cov = xp.where(self.independent, unit * self.by_entry(variances), shrunk) + unit * self.by_entry(lacking)
        return xp.where(self.known[0, 0] > 0, self.known, cov)

    def leverage(self, distances: Float[Array, "G blocks"]) -> Float[Array, "G blocks"]:
        """How far each block, at these squared whitened lengths, has shrunk its own residual through Σ_U."""
        xp = namespace(distances)
        correlated = ~self.independent & (self.known[0, 0] == 0) & (len(self.recorded) > 1)
        return correlated * xp.minimum(distances / (self.recorded.max() + self.shrinkage), _MOST_LEVERAGE)


def estimate_noise(
    rule: NoiseRule, observations: Observations, errors: Float[Array, "G R C 1"], last: NoiseState
) -> NoiseState:
    """Step (B) of the paper's alternation around eq:kktlspre: Σ_U from the residuals.

    With heavy tails it is one round of reweighting, in which the outliers are those of the state `last`.
    """
    xp = namespace(errors)
    # The stationary variance holds still as the AR(1) coefficient moves, so it judges outliers for any of them.
    matrices = factorize_noise(observations, last).matrices if observations.heavy_tails else None
    within = observations.scatter.reshape(-1, len(last.cov))

    def given(correlation: Scalar) -> NoiseState:
        blocks = observations.as_blocks(innovations(observations, correlation, errors))
        white = blocks if matrices is None else times_pattern(observations, matrices, blocks)
        rows = xp.sqrt(block_weights(observations, white[..., 0]))[..., None] * blocks[..., 0]
        rows = xp.concatenate([rows.reshape(-1, len(last.cov)), within])
        return NoiseState(rule.covariance(rows.T @ rows), correlation)

    if observations.gap is None:
        return given(last.correlation)

    def section(bracket: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        """A golden-section step in arctanh(coefficient). The best point so far lies nearer to the end `near`."""
        near, far, best, height = bracket
        probe = far + _GOLDEN * (near - far) * _GOLDEN
        whitener = factorize_noise(observations, given(xp.tanh(probe)))
        reached = log_likelihood(observations, whitened_errors(observations, whitener, errors)).sum()
        better = reached > height
        return tuple(xp.where(better, *pair) for pair in ((best, probe), (far, near), (probe, best), (reached, height)))

    # The first point lies outside the range with a height of −∞, so the first probe replaces it.
    end = math.atanh(_MOST_CORRELATION)
    bracket: tuple[Scalar, ...] = tuple(map(np.float64, (end - 2 * end / _GOLDEN, end, -end, -np.inf)))
    return given(xp.tanh(repeat(xp, _SECTIONS, section, bracket)[2]))
