"""Bringing one input within the limits of its step, whatever became of the plan that it is from."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array, Bool, Flag, Float, Int
from .problem import Problem, functions_of
from .stages import Task, known_at

_PROJECTIONS = 300  # Each leaves 7/8 of the way to a limit of degree 8, so this many come back from 1e15.
_MET = 1e-6  # Limits that stay broken by more than this share of the first violation contradict each other.

_Search: TypeAlias = tuple[Float[Array, " m"], Float[Array, ""], Float[Array, ""], Int[Array, ""]]
"""The input, its last and its worst violation, and how many projections are left."""


def within_limits(problem: Problem, task: Task, u: Float[Array, " m"], mixed: Flag) -> Float[Array, " m"]:
    """`u`, moved onto each limit on the inputs alone that it breaks at step 0.

    Args:
        mixed: whether to meet those that involve the states too, such as a rate limit, where that is possible.
    """
    constraints, known = functions_of(problem).constraints, known_at(task, 0)
    if not constraints.size:
        return u

    def violation(u: Array, with_states: Flag) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """The distance to the farthest limit that is broken, and that limit's unit normal."""
        on_states, on_inputs = jax.jacfwd(constraints.at, (1, 2))(known, task.x0, u)
        lengths = jnp.sqrt((on_inputs**2).sum(1))
        distances = constraints.at(known, task.x0, u) / lengths
        counted = (with_states | (on_states == 0).all(1)) & jnp.isfinite(distances)
        farthest = jnp.argmax(jnp.where(counted, distances, 0.0))
        return jnp.where(counted, distances, 0.0)[farthest], (on_inputs / lengths[:, None])[farthest]

    def projected(u: jax.Array, with_states: Bool[Array, ""]) -> tuple[jax.Array, None]:
        def step(carry: _Search) -> _Search:
            at, _, worst, count = carry
            distance, normal = violation(at, with_states)
            moved = jnp.where(distance > 0, at - distance * normal, at)
            return moved, distance, jnp.maximum(worst, distance), jnp.where((moved == at).all(), 0, count - 1)

        first: _Search = u, jnp.array(0.0), jnp.array(0.0), jnp.array(_PROJECTIONS)
        found, left, worst, _ = lax.while_loop(lambda carry: carry[3] > 0, step, first)
        return jnp.where(left <= _MET * worst, found, u), None

    return lax.scan(projected, jnp.asarray(u), jnp.stack([mixed, False]))[0]
