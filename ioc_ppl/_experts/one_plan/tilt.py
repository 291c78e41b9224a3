"""The plan's linear response to a tilt, and the likelihood near it as least squares. No mN × mN matrix is formed.

The tilt is the stationarity residual Y = J(U)β: a tilted expert minimises cost − YᵀU.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import matvec, namespace, vecmat
from ioc_ppl._control.newton import System, newton_step
from ioc_ppl._control.stages import Point
from ioc_ppl._data.arrays import TINY, each_task, inner
from ioc_ppl._data.folding import Folding
from ioc_ppl._data.observations import Observations
from ioc_ppl._model.whitening import Whitener, whiten_motion
from ioc_ppl._types import Array, Float, Int, Scalar

_CG_ITERATIONS = 200


class TiltResponse(NamedTuple):
    """The linear map from tilts to signals, at each task's plan and on its active set."""

    system: System
    sensors: Float[Array, "T R signals n+m"]
    horizon: Int[Array, " T"]
    scale: Float[Array, "T m"]  # the unit in which tilts are given
    folding: Folding

    @property
    def _unit(self) -> Float[Array, "T 1 m 1"]:
        return self.folding.repeat(self.scale)[:, None, :, None]

    def displace(self, tilts: Float[Array, "T R m k"]) -> Float[Array, "T R signals k"]:
        """The motion of the signals under each column of tilts."""
        others = self.sensors.shape[2] - tilts.shape[2]
        return self._comply(jnp.pad(tilts * self._unit, ((0, 0), (0, 0), (0, others), (0, 0))))

    def displace_transposed(self, forces: Float[Array, "T R signals k"]) -> Float[Array, "T R m k"]:
        """The transpose of `displace`."""
        return self._comply(forces)[:, :, : self.scale.shape[1]] * self._unit

    def _comply(self, forces: Float[Array, "T R signals k"]) -> Float[Array, "T R signals k"]:
        """The motion when the cost loses Σ force·signal. The map is symmetric, and costs one back-substitution."""
        each = partial(one_kernel, partial(each_task, _comply))
        return self.folding.map(each, self.system, self.sensors, self.horizon, forces)


@jax.jit
def _comply(system: System, sensors: Array, horizon: Array, forces: Array) -> Array:
    gradients = -vecmat(jnp.moveaxis(forces, -1, 0), sensors)
    defects = jnp.zeros(system.factor.transition.shape[:2])
    step = newton_step(system, Point(gradients, defects, jnp.zeros_like(system.stiffness)), horizon)
    return jnp.moveaxis(matvec(sensors, step.variables), 0, -1)


def dots(folding: Folding, left: Float[Array, "T R m k"], right: Float[Array, "T R m k"]) -> Float[Array, "T 1 1 k"]:
    """The inner products for each task and column, shaped to broadcast against the tilts."""
    return folding.repeat(folding.gather((left * right).sum((1, 2), keepdims=True)))


def conjugate_gradients(
    folding: Folding, product: Callable[[Array], Array], right: Float[Array, "T R m k"], tolerance: Scalar
) -> Float[Array, "T R m k"]:
    """Solve product(x) = right, for a positive definite map that keeps tasks and columns apart.

    Each task and column has step lengths of its own, so it converges as fast as it would alone. A library's
    solver would take them as one system, whose spectrum is that of all the tasks together.

    Args:
        tolerance: on the length of each one's residual.
    """

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[3] > tolerance**2).any() & (carry[4] < _CG_ITERATIONS)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, last, count = carry
        image = product(direction)
        length = last / jnp.maximum(dots(folding, direction, image), TINY)
        residual = residual - length * image
        size = dots(folding, residual, residual)
        following = residual + size / jnp.maximum(last, TINY) * direction
        return solution + length * direction, residual, following, size, count + 1

    start: tuple[Array, ...] = jnp.zeros_like(right), right, right, dots(folding, right, right), jnp.array(0)
    return lax.while_loop(unfinished, iterate, start)[0]


class Columns(NamedTuple):
    """Motions of the signals, with what each does to the weighted residuals and to the prior on the inputs."""

    motion: Float[Array, "T R signals k"]
    white: Float[Array, "G blocks W k"]
    input_forces: Float[Array, "T R m k"] | None


class LeastSquares(NamedTuple):
    """The methods that give forces need JAX. The others take NumPy arrays too."""

    observations: Observations
    whitener: Whitener
    weights: Float[Array, "G blocks"]
    input_curvature: Float[Array, "T R m"] | None = None  # of a prior on the inputs

    def _white(self, motion: Array) -> Array:
        roots = namespace(self.weights).sqrt(self.weights)[..., None, None]
        return roots * whiten_motion(self.observations, self.whitener, motion)

    def columns(self, motion: Float[Array, "T R signals k"]) -> Columns:
        curvature = self.input_curvature
        pushed = None if curvature is None else curvature[..., None] * motion[:, :, : curvature.shape[2]]
        return Columns(motion, self._white(motion), pushed)

    def with_residuals(
        self,
        motion: Float[Array, "T R signals k"],
        residuals: Float[Array, "G blocks W"],
        input_gradient: Float[Array, "T R m"] | None = None,
    ) -> Columns:
        """`columns`, with the whitened residuals as one more, whose products are minus the gradient."""
        xp = namespace(motion, residuals)
        found = self.columns(motion)

        def extended(columns: Array, last: Array) -> Array:
            return xp.concatenate([columns, last[..., None]], axis=-1)

        white = extended(found.white, xp.sqrt(self.weights)[..., None] * residuals)
        pushed = found.input_forces
        pushed = None if pushed is None or input_gradient is None else extended(pushed, input_gradient)
        return Columns(extended(motion, xp.zeros(motion.shape[:3])), white, pushed)

    def products(self, columns: Columns) -> Float[Array, "T k k"]:
        """Each task's Gauss–Newton Hessian between the columns."""
        total = self.observations.by_task(inner(columns.white, columns.white), len(columns.motion))
        if columns.input_forces is None:
            return total
        return total + inner(columns.motion[:, :, : columns.input_forces.shape[2]], columns.input_forces)

    def forces_of(self, white: Float[Array, "G blocks W k"], shape: tuple[int, ...]) -> Float[Array, "T R signals k"]:
        """The transpose of the map from motions of signals of this shape to weighted residuals."""
        return jax.linear_transpose(self._white, jax.ShapeDtypeStruct((*shape, white.shape[-1]), float))(white)[0]

    def forces(self, columns: Columns) -> Float[Array, "T R signals k"]:
        """The Gauss–Newton Hessian in the signals, times the columns."""
        total = self.forces_of(columns.white, columns.motion.shape[:3])
        if columns.input_forces is None:
            return total
        others = total.shape[2] - columns.input_forces.shape[2]
        return total + jnp.pad(columns.input_forces, ((0, 0), (0, 0), (0, others), (0, 0)))

    def tilt_information(self, response: TiltResponse, tilts: Float[Array, "T R m k"]) -> Float[Array, "T R m k"]:
        """The Gauss–Newton Hessian in the tilt, times `tilts`."""
        return response.displace_transposed(self.forces(self.columns(response.displace(tilts))))
