"""A Gaussian belief, and the linear operations of a filter on it.

It has a small *core*, which linear maps act on, and a long *line*, whose entries only wait their turn. So a step costs
the square of the line's length, and not its cube. A belief that is told its `Gain`s needs no covariance at all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ioc_ppl._control.linalg import matmul, matvec, vecmat
from ioc_ppl._types import Array, Bool, Float


class Covariance(NamedTuple):
    """Its blocks."""

    core: Float[Array, "c c"]
    cross: Float[Array, "c line"]
    line: Float[Array, "line line"]


class Gain(NamedTuple):
    """How the mean follows each value that is taken in, and that value's variance."""

    core: Float[Array, "... c"]
    line: Float[Array, "... line"]
    variance: Float[Array, "..."]


class Innovations(NamedTuple):
    """Where nothing was recorded, the innovation is zero and its variance one."""

    values: Float[Array, "... C"]
    variances: Float[Array, "... C"]


class Belief(NamedTuple):
    """The means of its two parts, and their covariance."""

    core: Float[Array, " c"]
    line: Float[Array, " line"]
    cov: Covariance | None

    @classmethod
    def first(cls, mean: Float[Array, " c"], cov: Float[Array, "c c"] | None, line: int) -> "Belief":
        """With zeros in the line."""
        whole = None if cov is None else Covariance(cov, jnp.zeros((len(mean), line)), jnp.zeros((line, line)))
        return cls(mean, jnp.zeros(line), whole)

    def mapped(self, matrix: Float[Array, "r c"], noise: Float[Array, "r r"], shift: Array | float = 0.0) -> "Belief":
        """With matrix·core + shift + noise for its core."""
        cov = self.cov
        if cov is not None:
            cov = Covariance(propagated(cov.core, matrix, noise), matmul(matrix, cov.cross), cov.line)
        return Belief(matvec(matrix, self.core) + shift, self.line, cov)

    def pushed(self, count: int) -> "Belief":
        """The core's last entries go to the front of the line, and as many drop off its end."""
        kept = len(self.core) - count
        length = len(self.line)
        cov = self.cov
        if cov is not None:
            cross = jnp.hstack([cov.core[:, kept:], cov.cross])[:, :length]
            older = jnp.hstack([cov.cross[kept:, : length - count].T, cov.line[: length - count, : length - count]])
            cov = Covariance(
                cov.core[:kept, :kept], cross[:kept], jnp.vstack([cross[kept:], older]) if length else cov.line
            )
        return Belief(self.core[:kept], jnp.concatenate([self.core[kept:], self.line])[:length], cov)

    def extended(self, of_core: Float[Array, "r c"], of_line: Float[Array, "r line"]) -> "Belief":
        """With of_core·core + of_line·line as further entries of the core."""
        cov = self.cov
        if cov is not None:
            with_core = matmul(of_core, cov.core) + matvec(cov.cross, of_line)
            with_line = matmul(of_core, cov.cross) + matvec(cov.line, of_line)
            own = matvec(of_core, with_core) + matvec(of_line, with_line)
            core = jnp.block([[cov.core, with_core.T], [with_core, own]])
            cov = Covariance(core, jnp.vstack([cov.cross, with_line]), cov.line)
        more = matvec(of_core, self.core) + matvec(of_line, self.line)
        return Belief(jnp.concatenate([self.core, more]), self.line, cov)

    def updated(
        self,
        errors: Float[Array, " C"],
        slopes: Float[Array, "C c"],
        seen: Bool[Array, " C"],
        noise: Float[Array, " C"],
        gain: Gain | None,
    ) -> tuple["Belief", Innovations, Gain | None]:
        """Take in values with independent noise, one at a time, which needs no inverse. `errors` are from the mean."""
        if not len(errors):
            return self, Innovations(errors, errors), None
        slopes = jnp.where(seen[:, None], slopes, 0.0)
        cov = self.cov
        if cov is not None:
            near, gain = lax.scan(_narrowed, cov[:2], (slopes, jnp.where(seen, noise, 1.0)))
            # The long line is gone through once for all channels.
            taken = sum(own[:, None] * (own * size) for own, size in zip(gain.line, gain.variance, strict=True))
            cov = Covariance(near[0], near[1], cov.line - taken)
        assert gain is not None

        def move(change: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            error, slope, own = row
            innovation = error - (slope * change).sum()
            return change + innovation * own, innovation

        change, values = lax.scan(move, 0 * self.core, (jnp.where(seen, errors, 0.0), slopes, gain.core))
        after = Belief(self.core + change, self.line + vecmat(values, gain.line), cov)
        return after, Innovations(values, gain.variance), gain


def propagated(
    cov: Float[Array, "c c"], matrix: Float[Array, "r c"], noise: Float[Array, "r r"]
) -> Float[Array, "r r"]:
    """The covariance of matrix·values + noise."""
    following = matmul(matrix, matmul(cov, matrix.T)) + noise
    return (following + following.T) / 2


def _narrowed(cov: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Gain]:
    """The first two blocks of a `Covariance`, after one more value."""
    slope, noise = row
    core = matvec(cov[0], slope)
    line = vecmat(slope, cov[1])
    variance = jnp.maximum((slope * core).sum(), 0.0) + noise
    gain = Gain(core / variance, line / variance, variance)
    return (cov[0] - gain.core[:, None] * core, cov[1] - gain.core[:, None] * line), gain
