"""A Gaussian belief, and the linear operations of a filter on it.

It has a small *core*, which linear maps act on, and a long *line*, whose entries only wait their turn. So a step costs
the square of the line's length, and not its cube.

The trial's δ, by which the logs of its weights differ, is kept apart (Friedland's two-stage filter). The covariance is
that given δ, and doesn't depend on the recordings. Trials can therefore share its `Gain`s, and a belief that is told
those needs no covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import matmul, matvec, vecmat
from ioc_ppl._types import Array, Bool, Float


class Covariance(NamedTuple):
    """Given δ."""

    core: Float[Array, "c c"]
    cross: Float[Array, "c line"]
    line: Float[Array, "line line"]


class Gain(NamedTuple):
    """How the mean follows each value that is taken in, and that value's variance, given δ."""

    core: Float[Array, "... c"]
    line: Float[Array, "... line"]
    variance: Float[Array, "..."]


class Innovations(NamedTuple):
    """Where nothing was recorded, the innovation is zero and its variance one."""

    values: Float[Array, "... C"]
    variances: Float[Array, "... C"]


class Belief(NamedTuple):
    """The first row of `core` and of `line` is the mean at δ = 0, and the others are its slopes in δ."""

    core: Float[Array, "1+q c"]
    line: Float[Array, "1+q line"]
    own: Float[Array, " q"]  # the mean of δ
    own_cov: Float[Array, "q q"]
    cov: Covariance | None

    @classmethod
    def first(
        cls, mean: Float[Array, " c"], cov: Float[Array, "c c"] | None, line: int, own: Float[Array, " q"]
    ) -> "Belief":
        """With an empty line, and these variances of δ."""
        q = len(own)
        whole = None if cov is None else Covariance(cov, jnp.zeros((len(mean), line)), jnp.zeros((line, line)))
        return cls(jnp.pad(mean[None], ((0, q), (0, 0))), jnp.zeros((1 + q, line)), 0 * own, np.eye(q) * own, whole)

    @property
    def mean(self) -> Float[Array, " c"]:
        return self.core[0] + vecmat(self.own, self.core[1:])

    def variances(self, rows: Float[Array, "r c"], slopes: Float[Array, "q r"]) -> Float[Array, " r"]:
        """Of rows·core + δ·slopes."""
        assert self.cov is not None
        by_own = matmul(rows, self.core[1:].T) + slopes.T
        return (matmul(rows, self.cov.core) * rows).sum(1) + (matmul(by_own, self.own_cov) * by_own).sum(1)

    def mapped(self, matrix: Float[Array, "r c"], noise: Float[Array, "r r"], shift: Array | float = 0.0) -> "Belief":
        """With matrix·core + noise for its core. `shift` has a row for each of the core's."""
        cov = self.cov
        if cov is not None:
            core = matmul(matrix, matmul(cov.core, matrix.T)) + noise
            cov = Covariance((core + core.T) / 2, matmul(matrix, cov.cross), cov.line)
        return self._replace(core=matvec(matrix, self.core) + shift, cov=cov)

    def pushed(self, count: int) -> "Belief":
        """The core's last entries go to the front of the line, and as many drop off its end."""
        kept = self.core.shape[1] - count
        length = self.line.shape[1]
        cov = self.cov
        if cov is not None:
            cross = jnp.hstack([cov.core[:, kept:], cov.cross])[:, :length]
            older = jnp.hstack([cov.cross[kept:].T, cov.line])[:, :length]
            cov = Covariance(cov.core[:kept, :kept], cross[:kept], jnp.vstack([cross[kept:], older])[:length])
        line = jnp.hstack([self.core[:, kept:], self.line])[:, :length]
        return self._replace(core=self.core[:, :kept], line=line, cov=cov)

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
        return self._replace(core=jnp.hstack([self.core, more]), cov=cov)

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
            cov, gain = lax.scan(_narrowed, cov, (slopes, jnp.where(seen, noise, 1.0)))
        values = jnp.where(seen, errors + matvec(slopes, self.mean), 0.0)
        after, innovations = lax.scan(_moved, self._replace(cov=None), (values, slopes, gain))
        return after._replace(cov=cov), innovations, gain


def _narrowed(cov: Covariance, row: tuple[Array, Array]) -> tuple[Covariance, Gain]:
    slope, noise = row
    core = matvec(cov.core, slope)
    line = vecmat(slope, cov.cross)
    variance = jnp.maximum((slope * core).sum(), 0.0) + noise
    gain = Gain(core / variance, line / variance, variance)
    taken = gain.core[:, None] * core, gain.core[:, None] * line, gain.line[:, None] * line
    return Covariance(*(part - less for part, less in zip(cov, taken, strict=True))), gain


def _moved(belief: Belief, row: tuple[Array, Array, Gain]) -> tuple[Belief, Innovations]:
    value, slope, gain = row
    misses = value * np.eye(len(belief.core))[0] - matvec(belief.core, slope)
    innovation = misses[0] + (belief.own * misses[1:]).sum()
    shared = -matvec(belief.own_cov, misses[1:])
    variance = gain.variance - (shared * misses[1:]).sum()
    after = Belief(
        belief.core + misses[:, None] * gain.core,
        belief.line + misses[:, None] * gain.line,
        belief.own + shared * (innovation / variance),
        belief.own_cov - shared * shared[:, None] / variance,
        None,
    )
    return after, Innovations(innovation, variance)
