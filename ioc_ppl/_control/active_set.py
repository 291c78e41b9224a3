"""Revising the active set after a Newton step.

A limit switches when its margin is negative: its multiplier if it is active, and else its distance from the bound.
For a limit on the states, that rule alone moves the end of an arc by a few steps at a time, so the revisions would
grow with the horizon. When the last limit of an arc that is too long lets go, its pull only passes to its neighbour.
When an arc that is too short is extended, the motion that it now forbids only happens just after it.

So a negative margin is passed along the rows until positive ones have made up for it, and all those limits switch
together. Where an input acts on the limit within a step, that is Newton's method for the arc's end.
"""

import jax.numpy as jnp
from jax import lax

from .._types import Array, Bool, Float, Int, Scalar

# Passing violations on overshoots near the solution. So it waits until a step breaks this share of as many limits as
# were switched before it, which shows that the arc's end is still far away.
_STEADY_SHARE = 0.8


def switches(
    margins: Float[Array, "R limits"],
    active: Bool[Array, "R limits"],
    on_states: Bool[Array, "R limits"],
    last_count: Scalar,
    tolerance: Scalar,
) -> Bool[Array, "R limits"]:
    """Which limits should change sides, after `last_count` of them did in the revision before."""
    wrong = margins < -tolerance
    if not margins.size:
        return wrong
    advancing = (on_states & wrong & ~active).sum() > _STEADY_SHARE * last_count
    # Multipliers of alternating sign belong to a limit of higher order, whose pull doesn't pass on like this.
    pulling = wrong & active
    alternating = (pulling[:-2] & ~pulling[1:-1] & pulling[2:]).any(0)
    sides = (on_states & ~alternating) * jnp.where(active, 1, -1 * advancing)
    forward, backward = jnp.split(_passed_on(_both_ways(margins), _both_ways(sides)), 2, axis=1)
    return jnp.minimum(forward, backward[::-1]) < -tolerance


def _both_ways(rows: Array) -> Array:
    return jnp.hstack([rows, rows[::-1]])


def _passed_on(margins: Float[Array, "R columns"], sides: Int[Array, "R columns"]) -> Float[Array, "R columns"]:
    """Each margin, plus what is still negative of those before it on the same side. A side of zero stands alone."""

    def step(last: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        deficit, last_side = last
        margin, side = row
        net = margin + jnp.where(side * last_side > 0, deficit, 0.0)
        return (jnp.minimum(net, 0.0), side), net

    first: tuple[Array, Array] = jnp.zeros_like(margins[0]), jnp.zeros_like(sides[0])
    return lax.scan(step, first, (margins, sides))[1]
