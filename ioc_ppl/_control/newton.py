"""One Newton step on the KKT conditions, with the limits folded into the Riccati recursion.

Each limit answers a step dz with a change of its multiplier by stiffness·(normal·dz + offset). The
barrier gives it a moderate stiffness, the active set a huge one, and an inactive limit none.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .linalg import matmul, matvec, vecmat
from .riccati import Factor, back_substitute, blank_factor, factorize
from .scales import Scales
from .stages import Expansion, Point

# Always present, so that an input that has no effect at all stays where it is.
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e12


class System(NamedTuple):
    """A factorised KKT matrix."""

    factor: Factor
    normals: Array  # (R, limits, n + m)
    stiffness: Array  # (R, limits)


def assemble(
    expansion: Expansion, stiffness: Array, scales: Scales, horizon: Any, last_damping: Array, correct: Array
) -> tuple[System, Array]:
    """Factorise, and if `correct`, damp the Hessian until the inertia is right. Returns the damping too."""
    normals = expansion.normals
    hessian = expansion.hessian + matmul(normals.mT, stiffness[:, :, None] * normals)
    metric = jnp.eye(hessian.shape[1]) * scales.cost / scales.variables**2

    def attempt(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
        _, failed = carry
        first = jnp.where(last_damping > 0, jnp.maximum(last_damping / 3, 1e-8), 1e-3)
        damping = jnp.where(failed < 0, 0.0, jnp.where(failed == 0, first, 4 * failed))
        return factorize(hessian + (damping + _LEAST_DAMPING) * metric, expansion.transition, horizon), damping

    def unfinished(carry: tuple[Factor, Array]) -> Array:
        factor, damping = carry
        return (damping < 0) | correct & ~factor.definite & (damping < _MOST_DAMPING)

    factor, damping = lax.while_loop(unfinished, attempt, (blank_factor(expansion.transition), jnp.array(-1.0)))
    return System(factor, normals, stiffness), damping


def blank_system(rows: int, width: int, n: int, limits: int) -> System:
    """Zeros in the shape of a `System`, to start a loop."""
    factor = blank_factor(jnp.zeros((rows, n, width)))
    return System(factor, jnp.zeros((rows, limits, width)), jnp.zeros((rows, limits)))


def newton_step(system: System, residual: Point, horizon: Any) -> Point:
    """The step that cancels `residual`: stationarity, the defects and the limits' offsets."""
    gradient = residual.variables + vecmat(system.stiffness * residual.multipliers, system.normals)
    variables, costates = back_substitute(system.factor, gradient, residual.costates, horizon)
    multipliers = system.stiffness * (matvec(system.normals, variables) + residual.multipliers)
    return Point(variables, costates, multipliers)
