"""The likelihood near a trajectory, as weighted least squares in the signals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ioc_ppl._data.arrays import inner, namespace
from ioc_ppl._data.observations import Observations
from ioc_ppl._model.whitening import Whitener, whiten_motion
from ioc_ppl._types import Array, Float

from .tilt import TiltResponse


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
        xp, found = namespace(motion, residuals), self.columns(motion)

        def extended(columns: Array, last: Array) -> Array:
            return xp.concatenate([columns, last[..., None]], axis=-1)

        return Columns(
            extended(motion, xp.zeros(motion.shape[:3])),
            extended(found.white, xp.sqrt(self.weights)[..., None] * residuals),
            None
            if found.input_forces is None or input_gradient is None
            else extended(found.input_forces, input_gradient),
        )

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
