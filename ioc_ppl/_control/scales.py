"""The natural sizes of a problem's cost, variables and limits.

Newton's method is invariant to units, but tolerances, damping and barriers are not. Each is stated in these
scales, which change with the units as the quantities themselves do.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._types import Array, Bool, Float, Scalar, Whole
from .linalg import diagonal
from .riccati import factorize, variances
from .stages import Expansion, Point

# Floors on the cost's scale. Without them, a start where the gradient vanishes would set a scale of rounding errors.
_FLOOR_AT_MINIMUM = 1e-10  # as a share of the cost's quadratic terms
_FLOOR_AT_MAXIMUM = 1e-4  # as a share of the cost, wherever a curvature is negative
_ON_LIMIT = 1e-4  # A limit's distance counts as none below this share of how much its variable varies.
_LEAST_SHRINKAGE = 1e-24  # It is a divisor, and a solution may be exactly zero.
# A soft limit is a quadratic penalty with this much more curvature than the cost. One that involves an input, as a
# rate limit does, yields last.
_STATE_STIFFNESS, _MIXED_STIFFNESS = 1e5, 1e7


class Scales(NamedTuple):
    cost: Scalar  # by how much optimising may change one step's cost
    variables: Float[Array, " n+m"]  # the change in each that would change the cost by that much


def _positive_or(value: Array, fallback: Scalar) -> Array:
    """`value` where it is positive and finite, and else `fallback`."""
    return jnp.where((value > 0) & jnp.isfinite(value), value, fallback)


def estimate_scales(
    expansion: Expansion,
    variables: Float[Array, "R n+m"],
    active: Bool[Array, "R limits"],
    equality: Bool[Array, "R limits"],
    horizon: Whole,
) -> Scales:
    """Estimate the scales from a convex quadratic model, with a diagonal Hessian, of the problem at `variables`.

    `active` marks the limits known to be active, whose distance is only a rounding error, as an equality's may be.
    """
    values, normals = expansion.values, expansion.normals**2
    n = values.defects.shape[1]
    curvature = jnp.abs(diagonal(expansion.hessian))
    # Where the cost is linear, the distance to the farthest limit is all that gives a variable a size.
    mean_cost, flat = _positive_or(jnp.abs(values.cost).sum() / horizon, 1.0), curvature.max(0) == 0
    distance = jnp.where(active | equality, 0.0, values.limits**2).max(0)
    squared_range = _positive_or(distance[:, None] / normals.max(0), 0.0).max(0, initial=0.0)
    # A start may lie on a limit that isn't known to be active, but a variable can move as far as it does along it.
    on_limit = (squared_range > 0) & (squared_range < _ON_LIMIT**2 * variables.var(0))
    squared_range = jnp.where(on_limit, variables.var(0), squared_range)
    curvature += jnp.where(flat, _positive_or(mean_cost / squared_range, 0.0), 0.0)
    factor = factorize(curvature[:, :, None] * jnp.eye(variables.shape[1]), expansion.transition, horizon)
    by_row = _positive_or(variances(factor, horizon), 0.0)
    # A geometric mean, because a last input that hardly matters has an enormous variance.
    counted = (by_row > 0).sum(0)
    variance: Array = jnp.where(counted > 0, jnp.exp(jnp.log(_positive_or(by_row, 1.0)).sum(0) / counted), 0.0)

    violation = jnp.where(equality, values.limits, jnp.maximum(values.limits, 0.0))
    # The squared Newton decrement: the cost's possible decrease, plus the cost of becoming feasible.
    decrement = (expansion.gradient**2 * variance).sum()
    decrement += (values.defects**2 / _positive_or(variance[:n], jnp.inf)).sum()
    decrement += (violation**2 / _positive_or((normals * variance).sum(-1), jnp.inf)).sum()
    concave_floor = jnp.where((diagonal(expansion.hessian) < 0).any(), _FLOOR_AT_MAXIMUM * mean_cost * horizon, 0.0)
    cost = _positive_or(
        jnp.maximum(decrement, _FLOOR_AT_MINIMUM * (curvature * variables**2).sum() + concave_floor) / horizon, 1.0
    )
    # What no input moves here, such as a car at rest sideways, has only its own curvature to go by.
    variance = _positive_or(variance, _positive_or(1 / curvature.max(0), 0.0))
    sizes = _positive_or(
        jnp.sqrt(jnp.where(flat.all(), mean_cost, cost) * variance), jnp.maximum(jnp.abs(variables).max(0), 1.0)
    )
    # With no curvature at all, the decrement goes as 1/mean_cost: this mean is free of that arbitrary number.
    return Scales(jnp.where(flat.all(), jnp.sqrt(cost * mean_cost), cost), sizes)


def has_flat_input(expansion: Expansion) -> Bool[Array, ""]:
    """Whether an input's scale rests on its limits. It would then vanish as the solver nears them."""
    flat = (diagonal(expansion.hessian) == 0).all(0) & (expansion.normals != 0).any((0, 1))
    return flat[expansion.transition.shape[1] :].any()


def gradient_norm(expansion: Expansion, scales: Scales) -> Float[Array, ""]:
    """The largest entry of the cost's gradient, in these scales."""
    return (jnp.abs(expansion.gradient) * scales.variables).max() / scales.cost


def limit_scales(expansion: Expansion, scales: Scales) -> Float[Array, "R limits"]:
    """How far each limit moves when the variables move by their scales.

    Its distance from zero counts too, since a curved limit may have no slope where it is slack.
    """
    movement = jnp.sqrt(((expansion.normals * scales.variables) ** 2).sum(-1))
    return _positive_or(movement + jnp.abs(expansion.values.limits), 1.0)


def compliance(expansion: Expansion, scales: Scales) -> Float[Array, "R limits"]:
    """How far each soft limit gives way for a unit of its multiplier. One on the inputs alone never does."""
    n, squares = expansion.transition.shape[1], (expansion.normals * scales.variables) ** 2
    on_states, on_inputs = squares[..., :n].sum(-1), squares[..., n:].sum(-1)
    stiffness = jnp.where(on_inputs > 0, _MIXED_STIFFNESS, _STATE_STIFFNESS) * scales.cost
    return jnp.where(on_states > 0, (on_states + on_inputs) / stiffness, 0.0)


def shrinkage(expansion: Expansion, point: Point, scales: Scales) -> Float[Array, ""]:
    """The factor, at most one, by which the problem is smaller here than where its scales were estimated."""
    extent = (jnp.abs(point.variables) / scales.variables).max()
    return jnp.clip(jnp.maximum(extent, gradient_norm(expansion, scales)), _LEAST_SHRINKAGE, 1.0)
