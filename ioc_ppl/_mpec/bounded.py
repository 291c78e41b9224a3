"""The quadratic programme of a bounded step. JAXopt is no longer maintained, so only this module imports it."""

import warnings

import jax.numpy as jnp
from jax import lax

from .._data.arrays import diagonal, solve_positive
from .._types import Array, Float
from .tangent import ROUNDING

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # Its notice that it is unmaintained is not for our users.
    from jaxopt import BoxCDQP

_EPOCHS = 4  # Coordinate descent has only to find which bounds hold: the exact solve does the rest.
_ROUNDS_PER_BOUND = 4  # The method ends in far fewer, unless rounding makes it cycle.
_TOLERANCE = 1e-12  # on a broken bound, as a share of the most broken one at the start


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
    solver = BoxCDQP(maxiter=_EPOCHS, tol=0.0, implicit_diff=False)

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
