"""The natural sizes of a problem's cost, variables and limits.

Newton's method is invariant to units, but tolerances, damping and barriers are not. Each is stated in these
scales, which change with the units as the quantities themselves do. They steer the search, and have no part in
the `certificate`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Bool, Flag, Float, Scalar, Whole
from .linalg import diagonal, matvec
from .riccati import Factor, back_substitute, factorize, variances
from .stages import Expansion, Values, arrivals, extent

# Floors on the cost's scale. Without them, a start where the gradient vanishes would set a scale of rounding errors.
_FLOOR_AT_MINIMUM = 1e-10  # as a share of the cost's quadratic terms
_FLOOR_AT_MAXIMUM = 1e-4  # as a share of the cost, wherever a curvature is negative
_ON_LIMIT = 1e-4  # A limit's distance counts as none below this share of how much its variable varies.
_LEAST_SHARE = 1e-9  # of a variable's own size, below which its scale would measure rounding
_BOX_MARGIN = 3.0  # The scales let the freest input move this many times the distance between its bounds.
# Probing the dynamics' curvature.
_HARDLY = 1e3  # The linearisation hardly reaches a state if the probe gives it this many times the variance.
_BENDING_RANGE = (1e-2, 1e2)  # A probe is only a rough measure, so its variance may be changed by these factors.
_PROBE_AGREEMENT = 10.0  # It ends when the move's squared length is within this factor of what is needed.
_PROBE_STRIDE = 1e4  # That length changes by at most this factor from one probe to the next, ...
_PROBES = 20  # ... so this many cover the square of any rounding error.
# A soft limit is a quadratic penalty with this much more curvature than the cost. One that involves an input, as a
# rate limit does, yields last.
_STATE_STIFFNESS, _MIXED_STIFFNESS = 1e5, 1e7


class Scales(NamedTuple):
    """The units in which the solver states its tolerances, damping and barrier."""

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
    evaluate: Callable[[Array], Values] | None,
    probe: Flag,
) -> Scales:
    """Estimate the scales from a convex quadratic model, with a diagonal Hessian, of the problem at `variables`.

    Only what the inputs can change counts towards the cost's scale. So a state that they hardly reach has the same
    effect as one that they don't reach at all.

    Args:
        active: the limits known to be active, whose distance is only a rounding error, as an equality's may be.
        evaluate: the problem's values at other variables, or None if it is linear.
        probe: whether to call it, to learn what the inputs reach beyond the linearisation.
    """
    n = expansion.transition.shape[1]
    mean_cost = _positive_or(jnp.abs(expansion.values.cost).sum() / horizon, 1.0)
    curvature, linear = _curvature(expansion, variables, active | equality, mean_cost)
    factor = factorize(curvature[:, :, None] * jnp.eye(variables.shape[1]), expansion.transition, horizon)
    variance = _typical(variances(factor, horizon))
    # How everything moves when the defects are closed, at the least cost.
    drift = back_substitute(factor, jnp.zeros_like(variables), expansion.values.defects, horizon)[0]
    drifted = expansion.values.limits + matvec(expansion.normals, drift)
    violation = jnp.where(equality, drifted, jnp.maximum(drifted, 0.0))

    # The squared Newton decrement of one step: the cost's possible decrease, plus the cost of becoming feasible.
    decrease = ((expansion.gradient**2 + _FLOOR_AT_MINIMUM * (curvature * variables) ** 2) * variance).sum()
    decrease += (drift**2 / _positive_or(variance, jnp.inf))[:, n:].sum()
    decrease = decrease / horizon + (diagonal(expansion.hessian) < 0).any() * _FLOOR_AT_MAXIMUM * mean_cost
    affordable = ((_BOX_MARGIN * _input_widths(expansion)) ** 2 / variance[n:]).max()

    def decrement(variance: Array) -> Array:
        repair = (violation**2 / _positive_or(matvec(expansion.normals**2, variance), jnp.inf)).sum() / horizon
        return jnp.minimum(_positive_or(decrease + repair, 1.0), affordable)

    spent: Scalar = decrement(variance)  # the squared length of the move, in the model's standard deviations
    own = _positive_or(1 / curvature.max(0), 0.0)
    if evaluate is not None:
        bent = partial(_bending, expansion, factor, variables, evaluate, horizon)
        spent, variance = _probed(spent, variance, own, bent, decrement, probe)
    # Where their bounds stop the inputs early, the cost changes by the gradient times that shorter way.
    cost = jnp.sqrt(spent) * jnp.sqrt(jnp.maximum(spent, _positive_or(decrease, 0.0)))
    # With no curvature at all, the decrement goes as 1/mean_cost: this mean is free of that arbitrary number.
    cost = jnp.where(linear, jnp.sqrt(cost * mean_cost), cost)
    spent = jnp.where(linear, mean_cost, spent)
    # What no input moves has only its own curvature to go by.
    variance = _positive_or(variance, own)
    magnitude = jnp.abs(variables).max(0)
    sizes = _positive_or(jnp.sqrt(spent * variance), jnp.maximum(magnitude, 1.0))
    drift_size = (np.arange(len(sizes)) < n) * jnp.sqrt((drift**2).sum(0) / horizon)
    return Scales(cost, jnp.maximum(sizes, jnp.maximum(_positive_or(drift_size, 0.0), _LEAST_SHARE * magnitude)))


def _curvature(
    expansion: Expansion, variables: Float[Array, "R n+m"], held: Bool[Array, "R limits"], mean_cost: Scalar
) -> tuple[Float[Array, "R n+m"], Bool[Array, ""]]:
    """The model's diagonal Hessian, and whether the problem has no curvature of its own."""
    curvature = jnp.abs(diagonal(expansion.hessian))
    flat = curvature.max(0) == 0
    # Where the cost is linear, the distance to the farthest limit is all that gives a variable a size.
    distance = jnp.where(held, 0.0, expansion.values.limits**2).max(0)
    squared_range = _positive_or(distance[:, None] / (expansion.normals**2).max(0), 0.0).max(0, initial=0.0)
    # A start may lie on a limit that isn't known to be active, but a variable can move as far as it does along it.
    on_limit = (squared_range > 0) & (squared_range < _ON_LIMIT**2 * variables.var(0))
    squared_range = jnp.where(on_limit, variables.var(0), squared_range)
    return curvature + jnp.where(flat, _positive_or(mean_cost / squared_range, 0.0), 0.0), flat.all()


def _typical(variance: Float[Array, "R n+m"]) -> Float[Array, " n+m"]:
    """A geometric mean over the rows, because a last input that hardly matters has an enormous variance."""
    counted = (_positive_or(variance, 0.0) > 0).sum(0)
    return jnp.where(counted > 0, jnp.exp(jnp.log(_positive_or(variance, 1.0)).sum(0) / counted), 0.0)


def _input_widths(expansion: Expansion) -> Float[Array, " m"]:
    """The distance between each input's bounds, or infinity if it hasn't two."""
    alone = ((expansion.normals != 0).sum(-1) == 1)[..., None]
    slopes = expansion.normals[..., expansion.transition.shape[1] :]
    room = -expansion.values.limits[..., None] / jnp.abs(slopes)
    above, below = (jnp.where(alone & side, room, jnp.inf).min(1, initial=jnp.inf) for side in (slopes > 0, slopes < 0))
    return _positive_or(_positive_or(above + below, 0.0).max(0), jnp.inf)


def _bending(
    expansion: Expansion,
    factor: Factor,
    variables: Float[Array, "R n+m"],
    evaluate: Callable[[Array], Values],
    horizon: Whole,
    shift: Float[Array, " n+m"],
) -> Float[Array, " n+m"]:
    """The squared motion of each state that the linearisation misses, when all variables move by `shift`."""
    n = expansion.transition.shape[1]
    rows = jnp.arange(len(variables))[:, None]
    linear = arrivals(expansion.transition, shift) - shift[:n]
    missed = jnp.where(rows <= horizon, evaluate(variables + shift).defects - expansion.values.defects - linear, 0.0)
    motion = back_substitute(factor, jnp.zeros_like(variables), missed, horizon)[0]
    return jnp.where(np.arange(len(shift)) < n, (motion**2).sum(0) / horizon, 0.0)


def _probed(
    spent: Scalar,
    variance: Float[Array, " n+m"],
    own: Float[Array, " n+m"],
    bending: Callable[[Array], Array],
    decrement: Callable[[Array], Array],
    probe: Flag,
) -> tuple[Scalar, Float[Array, " n+m"]]:
    """The decrement and the variances, with what a move of that size reaches only through the dynamics' curvature.

    In its linearisation, nothing but rounding can move a car sideways that stands along an axis. Without this, the cost
    of parking it would seem astronomical.

    Args:
        own: the variance that each variable's own curvature would give it, or zero.
    """

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        spent, last, left = carry
        bent = bending(jnp.sqrt(spent * last)) / spent
        plausible = jnp.clip(_positive_or(own, bent), *(share * bent for share in _BENDING_RANGE))
        reach = jnp.where(_positive_or(bent, 0.0) > _HARDLY * variance, plausible, variance)
        # A move that leaves the dynamics' domain was too long for whatever it was to reach.
        needed = decrement(jnp.where(jnp.isfinite(bent), reach, _PROBE_STRIDE * variance))
        ratio = jnp.clip(needed / spent, _PROBE_STRIDE**-2, _PROBE_STRIDE**2)
        settled = (jnp.abs(jnp.log(ratio)) < np.log(_PROBE_AGREEMENT)) & (reach <= _HARDLY * last).all()
        return jnp.where(settled, spent, spent * jnp.sqrt(ratio)), reach, (left - 1) * ~settled

    first: tuple[Array, Array, Array] = jnp.asarray(spent), _positive_or(variance, own), jnp.where(probe, _PROBES, 0)
    return lax.while_loop(lambda carry: carry[2] > 0, step, first)[:2]


def magnitudes(variables: Float[Array, "R n+m"], cost: Scalar, horizon: Whole) -> Scales:
    """Crude scales, which take everything to be able to change by as much as it does along this trajectory."""
    sizes = extent(variables, horizon) + _LEAST_SHARE * jnp.abs(variables).max(0)
    return Scales(_positive_or(jnp.abs(cost) / horizon, 1.0), _positive_or(sizes, 1.0))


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
    n = expansion.transition.shape[1]
    squares = (expansion.normals * scales.variables) ** 2
    on_states = squares[..., :n].sum(-1)
    on_inputs = squares[..., n:].sum(-1)
    stiffness = jnp.where(on_inputs > 0, _MIXED_STIFFNESS, _STATE_STIFFNESS) * scales.cost
    return jnp.where(on_states > 0, (on_states + on_inputs) / stiffness, 0.0)
