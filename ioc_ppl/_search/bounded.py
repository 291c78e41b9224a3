"""The quadratic programme of a bounded step. JAXopt is no longer maintained, so only this module imports it."""

import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.linalg import namespace
from .._data.arrays import diagonal, solve_positive
from .._types import Array, Float, Scalar
from .objective import Given, Goal
from .tangent import ROUNDING, Damped, Tangent, room_to_shrink

_IMPORTING = threading.Lock()

_EPOCHS = 4  # Coordinate descent has only to find which bounds hold: the exact solve does the rest.
_ROUNDS_PER_BOUND = 4  # The method ends in far fewer, unless rounding makes it cycle.
_TOLERANCE = 1e-12  # on a broken bound, as a share of the most broken one at the start
_NO_GRIP = 1e-100  # the variance along a bound's normal, below which the step can't act on that bound


class Bounds(NamedTuple):
    """offsets + stepᵀ·normals ≥ 0."""

    normals: Float[Array, "size b"]
    offsets: Float[Array, " b"]


def share_bounds(given: Given, goal: Goal, shares: Float[Array, " q"], model: Tangent) -> Bounds:
    """In order: the weights' signs, the priors' supports, and the essential sets' floors."""
    xp = namespace(shares)
    signs = np.diag(~np.array(given.evidence.beliefs.signed)) * 1.0
    rows = xp.concatenate([signs, goal.with_priors * given.ratio_bounds / goal.calibration.weight_scale])
    offsets = xp.maximum((rows * shares).sum(1), 0.0)
    rows = xp.concatenate([rows, goal.calibration.essential * xp.sign(shares)])
    normals = xp.pad((rows @ model.basis[: len(shares)]).T, ((0, len(model.descent) - model.size), (0, 0)))
    return Bounds(normals, xp.concatenate([offsets, room_to_shrink(goal.calibration, shares)]))


@cache
def _coordinate_descent() -> Any:
    """JAXopt takes half a second to import, which a program from the cache can do without."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Its notice that it is unmaintained is not for our users.
        from jaxopt import BoxCDQP
    return BoxCDQP


def multipliers_of_bounds(gram: Float[Array, "b b"], room: Float[Array, " b"]) -> Float[Array, " b"]:
    """The μ ≥ 0 that minimises ½ μᵀ·gram·μ + roomᵀμ: the dual of a quadratic step within linear bounds.

    Coordinate descent alone crawls where bounds are nearly parallel. So it alternates with exact solves on the
    set of positive multipliers, each of which stops where a multiplier reaches zero.

    Args:
        gram: A·H⁻¹·Aᵀ, for the Hessian H and the bounds' normals A, scaled to a diagonal of ones.
        room: what each bound has left after the unbounded step; negative where that breaks it.
    """
    unit = jnp.eye(len(room))
    gram = jnp.where(unit, jnp.maximum(diagonal(gram), 1.0) + ROUNDING, gram)
    box = jnp.zeros_like(room), jnp.full_like(room, jnp.inf)
    solver = _coordinate_descent()(maxiter=_EPOCHS, tol=0.0, implicit_diff=False)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        pushes, blocked, count = carry
        broken = (pushes == 0) & ((gram * pushes).sum(1) + room < _TOLERANCE * room.min())
        return (blocked | broken.any()) & (count < _ROUNDS_PER_BOUND * len(room))

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pushes, blocked, count = carry
        pushes = jnp.where(blocked, pushes, solver.run(pushes, params_obj=(gram, room), params_ineq=box).params)
        free = pushes > 0
        exact = solve_positive(jnp.where(free & free[:, None], gram, unit), -(free * room)[:, None])[:, 0]
        reach = jnp.where(free & (exact < 0), pushes / (pushes - exact), 1.0)
        share = reach.min()
        return jnp.where((share < 1) & (reach == share), 0.0, pushes + share * (exact - pushes)), share < 1, count + 1

    start: tuple[Array, Array, Array] = jnp.zeros_like(room), jnp.array(False), jnp.array(0)
    return lax.while_loop(unfinished, improve, start)[0]


def project(
    model: Tangent,
    damped: Damped,
    bounds: Bounds,
    beyond: Scalar,
    dual: Callable[[Array, Array], Array] = multipliers_of_bounds,
) -> tuple[Array, Array]:
    """The best step that breaks each bound by at most `beyond` standard errors, and the bounds' multipliers.

    It takes NumPy arrays too, if `dual` is a compiled form of `multipliers_of_bounds`.
    """
    xp = namespace(model.descent)
    solved = damped.solve(xp.concatenate([model.descent[:, None], bounds.normals], axis=1))
    products = bounds.normals.T @ solved
    variances = diagonal(products[:, 1:])
    per_sd = (variances > _NO_GRIP) / xp.sqrt(xp.maximum(variances, _NO_GRIP))
    room = (bounds.offsets + products[:, 0]) * per_sd + beyond
    pushes = dual(products[:, 1:] * per_sd * per_sd[:, None], room)
    return solved[:, 0] + (solved[:, 1:] * pushes * per_sd).sum(1), pushes
