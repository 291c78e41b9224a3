"""The natural sizes of a problem's cost, variables and limits.

Newton's method is blind to units, but tolerances, damping and barriers are not. Each is stated in these
scales, which change with the units as the quantities themselves do.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .linalg import diagonal
from .riccati import factorize, variances
from .stages import Expansion, Point


class Scales(NamedTuple):
    cost: Any  # the part of one step's cost that is at stake
    variables: Any  # (n + m,): the change in each that would put that much at stake


def _or(value: Array, fallback: Any) -> Array:
    return jnp.where((value > 0) & jnp.isfinite(value), value, fallback)


def survey(expansion: Expansion, variables: Array, touching: Array, equality: Array, horizon: Any) -> Scales:
    """Read the scales off a convex, diagonal stand-in for the problem at `variables`.

    `touching` marks the limits known to be active, whose distance is only a rounding error.
    """
    values, normals = expansion.values, expansion.normals**2
    n = values.defects.shape[1]
    curvature = jnp.abs(diagonal(expansion.hessian))
    # Where the cost is linear, the distance to the farthest limit is all that gives a variable a size.
    stake, flat = _or(jnp.abs(values.cost).sum() / horizon, 1.0), curvature.max(0) == 0
    distance = jnp.where(touching, 0.0, values.limits**2).max(0)
    room = _or(distance[:, None] / normals.max(0), 0.0).max(0, initial=0.0)
    curvature += jnp.where(flat, _or(stake / room, 0.0), 0.0)
    factor = factorize(curvature[:, :, None] * jnp.eye(variables.shape[1]), expansion.transition, horizon)
    by_row = _or(variances(factor, horizon), 0.0)
    # A geometric mean, because a last input that hardly matters has an enormous variance.
    counted = (by_row > 0).sum(0)
    variance = jnp.where(counted > 0, jnp.exp(jnp.log(_or(by_row, 1.0)).sum(0) / counted), 0.0)

    broken = jnp.where(equality, values.limits, jnp.maximum(values.limits, 0.0))
    energy = (expansion.gradient**2 * variance).sum()
    energy += (values.defects**2 / _or(variance[:n], jnp.inf)).sum()
    energy += (broken**2 / _or((normals * variance).sum(-1), jnp.inf)).sum()
    # The floors keep a start that is already optimal, or on a summit, from setting a scale of rounding errors.
    summit = jnp.where((diagonal(expansion.hessian) < 0).any(), 1e-4 * stake * horizon, 0.0)
    cost = _or(jnp.maximum(energy, 1e-10 * (curvature * variables**2).sum() + summit) / horizon, 1.0)
    # What no input moves here, such as a car at rest sideways, has only its own curvature to go by.
    variance = _or(variance, _or(1 / curvature.max(0), 0.0))
    sizes = _or(jnp.sqrt(jnp.where(flat.all(), stake, cost) * variance), jnp.maximum(jnp.abs(variables).max(0), 1.0))
    # With no curvature at all, the energy goes as 1/stake: this mean is free of that arbitrary number.
    return Scales(jnp.where(flat.all(), jnp.sqrt(cost * stake), cost), sizes)


def has_flat_input(expansion: Expansion) -> Array:
    """Whether an input's scale rests on its limits. It would then vanish as the solver nears them."""
    flat = (diagonal(expansion.hessian) == 0).all(0) & (expansion.normals != 0).any((0, 1))
    return flat[expansion.transition.shape[1] :].any()


def steepness(expansion: Expansion, scales: Scales) -> Array:
    """The cost's steepest slope, in these scales."""
    return (jnp.abs(expansion.gradient) * scales.variables).max() / scales.cost


def limit_scales(expansion: Expansion, scales: Scales) -> Array:
    """How far each limit, (R, limits), moves when the variables move by their scales.

    Its distance from zero counts too, since a curved limit may have no slope where it is slack.
    """
    reach = jnp.sqrt(((expansion.normals * scales.variables) ** 2).sum(-1))
    return _or(reach + jnp.abs(expansion.values.limits), 1.0)


def shrinkage(expansion: Expansion, point: Point, scales: Scales) -> Array:
    """The factor, at most one, by which the problem is smaller here than where it was surveyed."""
    extent = (jnp.abs(point.variables) / scales.variables).max()
    return jnp.clip(jnp.maximum(extent, steepness(expansion, scales)), 1e-24, 1.0)
