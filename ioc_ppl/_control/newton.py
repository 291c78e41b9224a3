"""One Newton step on the KKT conditions, with the limits folded into the Riccati recursion.

The multipliers are eliminated: a step dz changes a limit's multiplier by stiffness·(normal·dz + offset), where
the normal is the limit's gradient. The stiffness is thus the weight of a quadratic penalty. It is moderate in
the interior phase, huge for a limit in the active set, and zero for an inactive one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Flag, Float, Scalar, Whole
from .linalg import diagonal, matmul, matvec, vecmat
from .riccati import Factor, back_substitute, blank_factor, factorize
from .scales import Scales
from .stages import Expansion, Point

# Always present, so that an input that has no effect at all stays where it is.
_LEAST_DAMPING = 1e-13
_MOST_DAMPING = 1e12  # A Hessian that this doesn't make definite isn't finite.
# The search for enough damping starts a little below the last that was needed, and grows geometrically.
_FIRST_DAMPING = 1e-3
_LEAST_TRIAL_DAMPING = 1e-8
_DAMPING_DECAY = 3
_DAMPING_GROWTH = 4
_UNTRIED = -1.0  # in place of a damping, before the first factorisation


class System(NamedTuple):
    """A factorised KKT matrix."""

    factor: Factor
    normals: Float[Array, "R limits n+m"]
    stiffness: Float[Array, "R limits"]


def assemble(
    expansion: Expansion,
    stiffness: Float[Array, "R limits"],
    scales: Scales,
    horizon: Whole,
    last_damping: Scalar,
    correct: Flag,
    judged: Flag,
) -> tuple[System, Float[Array, ""]]:
    """Factorise, and if `correct`, damp the Hessian until the inertia is right. Returns the damping too.

    Args:
        judged: whether the certificate will rely on the inertia. The least damping is then a share of each input's own
            curvature, where it has any, so that scales that are wrong can't hide a negative one.
    """
    normals = expansion.normals
    metric = scales.cost / scales.variables**2

    own = jnp.abs(diagonal(expansion.hessian))
    is_input = np.arange(normals.shape[2]) >= expansion.transition.shape[1]
    least = _LEAST_DAMPING * jnp.where(judged, is_input * jnp.where(own > 0, own, metric), metric)

    def attempt(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
        _, failed = carry
        decayed = jnp.maximum(last_damping / _DAMPING_DECAY, _LEAST_TRIAL_DAMPING)
        first = jnp.where(last_damping > 0, decayed, _FIRST_DAMPING)
        damping = jnp.where(failed < 0, 0.0, jnp.where(failed == 0, first, _DAMPING_GROWTH * failed))
        hessian = expansion.hessian + matmul(normals.mT, stiffness[:, :, None] * normals)
        hessian += (damping * metric + least)[:, None] * jnp.eye(len(metric))
        return factorize(hessian, expansion.transition, horizon), damping

    def unfinished(carry: tuple[Factor, Array]) -> Array:
        factor, damping = carry
        return (damping < 0) | correct & ~factor.definite & (damping < _MOST_DAMPING)

    untried: tuple[Factor, Array] = blank_factor(expansion.transition), jnp.array(_UNTRIED)
    factor, damping = lax.while_loop(unfinished, attempt, untried)
    return System(factor, normals, stiffness), damping


def blank_system(rows: int, width: int, n: int, limits: int) -> System:
    """Zeros in the shape of a `System`, to start a loop."""
    factor = blank_factor(jnp.zeros((rows, n, width)))
    return System(factor, jnp.zeros((rows, limits, width)), jnp.zeros((rows, limits)))


def newton_step(system: System, residual: Point, horizon: Whole) -> Point:
    """The step that cancels `residual`: stationarity, the defects and the limits' offsets. It may have leading axes."""
    gradient = residual.variables + vecmat(system.stiffness * residual.multipliers, system.normals)
    variables, costates = back_substitute(system.factor, gradient, residual.costates, horizon)
    multipliers = system.stiffness * (matvec(system.normals, variables) + residual.multipliers)
    return Point(variables, costates, multipliers)
