"""The expert's own Kalman filter, which gives it the state that it plans from.

That filter's states are the system's, and the last motor error if those are correlated. It is run here without the
delay. What the delayed expert believes is that estimate, less the corrections that haven't reached it yet.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import matmul, matvec, vecmat
from ioc_ppl._types import Array, Bool, Float, Scalar

# This share of a sense's variance before any update is rounding. A sense that only repeats exact ones has no more.
_ROUNDING = 1e-14


class Drift(NamedTuple):
    """One step of the error of the expert's estimate: it becomes matrix·error + noise."""

    matrix: Float[Array, "e e"]
    noise: Float[Array, "e e"]
    by_errors: Float[Array, "e m"]  # the slopes of that noise in the fresh motor errors

    @classmethod
    def of(
        cls,
        transition: Float[Array, "n n+m"],
        kept: Float[Array, " 0|1"],
        fresh: Float[Array, " m"],
        disturbances: Float[Array, " n"],
    ) -> "Drift":
        """The motor error keeps a share of the last one, if it has any, and gains the variances `fresh`."""
        n, width = transition.shape
        remembered = (width - n) * len(kept)
        whole = jnp.vstack([transition, np.eye(width)[n : n + remembered]])
        matrix = jnp.hstack([whole[:, :n], kept.sum() * whole[:, n : n + remembered]])
        disturbed = np.eye(n + remembered) * jnp.pad(disturbances, (0, remembered))
        return cls(matrix, matmul(whole[:, n:] * fresh, whole[:, n:].T) + disturbed, whole[:, n:])


def sensing_gain(
    cov: Float[Array, "e e"], slopes: Float[Array, "s e"], noise: Float[Array, " s"], exact: Bool[np.ndarray, " s"]
) -> tuple[Float[Array, "e s"], Float[Array, "e e"]]:
    """Kalman's gain on what the senses didn't expect, and the error's covariance afterwards.

    A sense that is `exact` is believed even where the expert saw no cause for doubt.
    """
    Carry = tuple[Array, Array]

    def take(carry: Carry, row: tuple[Array, Array, Array, Scalar]) -> tuple[Carry, None]:
        gains, now = carry
        slope, variance, unit, believed = row
        length = (slope**2).sum()
        direct = believed * slope / jnp.where(length > 0, length, 1.0)
        floor = _ROUNDING * (slope * matvec(cov, slope)).sum()
        shared = matvec(now, slope)
        total = (slope * shared).sum() + variance + floor
        gain = jnp.where(total > 0, (shared + floor * direct) / jnp.where(total > 0, total, 1.0), direct)
        left = np.eye(len(cov)) - gain[:, None] * slope
        after = matmul(left, matmul(now, left.T)) + variance * gain * gain[:, None]
        return (gains + gain[:, None] * (unit - vecmat(slope, gains)), after), None

    first: Carry = jnp.zeros(slopes.shape[::-1]), cov
    return lax.scan(take, first, (slopes, noise, np.eye(len(slopes)), exact))[0] if len(slopes) else first
