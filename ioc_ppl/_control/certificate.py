"""Whether a point is a local minimum of the forward problem. Nothing is `converged` without this test.

It uses none of the solver's scales. Each residual is measured against the absolute terms that make it up, so the
verdict has no units: the point is exact for a problem whose numbers differ from the user's by `TOLERANCE`.
"""

import jax
import jax.numpy as jnp

from .._types import Array, Bool, Scalar, Whole
from .linalg import matvec, vecmat
from .newton import System
from .stages import Expansion, Point, arrivals, extent, of_next_row, stationarity

TOLERANCE = 1e-8
"""The largest backward error. Dynamics that are themselves solved by iteration can't be relied on for less."""

# A value that should be zero, as u is on the limit −u ≤ 0, has no size to measure its error by. So each also counts
# with this share of its largest along the trajectory.
_FLOOR = 1e-3
# A limit is a promise to the machine, so in breaking one, what happens at other times excuses only rounding.
_BREACH_FLOOR = 1e-6


def is_minimum(
    point: Point,
    expansion: Expansion,
    system: System,
    inequality: Bool[Array, "R limits"],
    equality: Bool[Array, "R limits"],
    give: Scalar,
    horizon: Whole,
    tolerance: Scalar = TOLERANCE,
) -> Bool[Array, ""]:
    """The paper's eq:kkt, and the second-order condition. 0 ≤ 0 passes, and NaN fails.

    Args:
        expansion: the problem's terms at `point`.
        system: the Hessian at `point`, factorised with a spring on some limits. Whatever their stiffness, positive
            pivots prove that it is positive along the dynamics and those limits.
        give: how far each soft limit may be broken for a unit of its multiplier, and zero for a hard one.
    """
    values = expansion.values
    n = point.costates.shape[1]
    sizes = jax.tree.map(jnp.abs, point)
    # A far origin, as of map coordinates, excuses no error beyond what the floor allows for rounding.
    near = sizes._replace(variables=jnp.minimum(sizes.variables, extent(point.variables, horizon)))
    variables, costates, multipliers = (own + _FLOOR * size.max(0) for own, size in zip(near, sizes, strict=True))
    transition = jnp.abs(expansion.transition)
    normals = jnp.abs(expansion.normals)

    state_terms = arrivals(transition, variables) + variables[:, :n]
    follows_dynamics = jnp.abs(values.defects) <= tolerance * state_terms

    limits = values.limits - give * point.multipliers
    allowed = tolerance * (matvec(normals, variables) + jnp.abs(values.limits))
    at_row = near.variables + _FLOOR * sizes.variables + _BREACH_FLOOR * sizes.variables.max(0)
    is_met = ~inequality | (limits <= tolerance * (matvec(normals, at_row) + jnp.abs(values.limits)))  # eq:kkt4u
    is_slack = ~equality & (point.multipliers == 0)
    is_held = (equality | inequality & (point.multipliers > 0)) & (jnp.abs(limits) <= allowed)  # eq:kkt2u

    # The cost's gradient is itself a sum, as x − goal is, whose terms the Hessian reveals.
    forces = jnp.abs(expansion.gradient) + matvec(jnp.abs(expansion.hessian), variables) + vecmat(multipliers, normals)
    forces += vecmat(of_next_row(costates), transition)
    forces += jnp.pad(costates, ((0, 0), (0, variables.shape[1] - n)))
    is_stationary = jnp.abs(stationarity(expansion, point)) <= tolerance * forces  # eq:kkt1u

    is_convex = system.factor.definite & ((system.stiffness == 0) | is_held).all()

    finite = jnp.isfinite(values.cost.sum() + forces.sum() + allowed.sum() + state_terms.sum())
    return finite & follows_dynamics.all() & (is_met & (is_slack | is_held)).all() & is_stationary.all() & is_convex
