"""Derivatives of a solution, by the implicit function theorem and the solver's last factorisation."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from .newton import newton_step
from .problem import Problem
from .solver import Solution
from .stages import Point, Task, kkt_residual


def differentiable(problem: Problem, task: Task, solution: Solution) -> Point:
    """`solution.point` as a function of the task, with the active set held.

    It differentiates the equalities of the paper's eq:kkt: stationarity (eq:kkt1u), and complementarity (eq:kkt2u)
    as g = 0 for an active limit and λ = 0 for any other.
    """
    solution = lax.stop_gradient(solution)
    active = solution.system.stiffness > 0

    # One array, since a linear solve can't be transposed if a part of its right side is a constant zero.
    cuts = np.cumsum([part.shape[1] for part in solution.point[:2]])

    def unpack(packed: Array) -> Point:
        return Point(*jnp.split(packed, cuts, axis=1))

    def conditions(packed: Array) -> Array:
        point = unpack(packed)
        residual = kkt_residual(problem, task, point._replace(multipliers=active * point.multipliers))
        return jnp.hstack(residual._replace(multipliers=jnp.where(active, residual.multipliers, 0.0)))

    def invert(_: object, right: Array) -> Array:
        return -jnp.hstack(newton_step(solution.system, unpack(right), task.horizon))

    def tangent_solve(linearized: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(linearized, right, invert, symmetric=True)

    return unpack(lax.custom_root(conditions, jnp.hstack(solution.point), lambda _, root: root, tangent_solve))
