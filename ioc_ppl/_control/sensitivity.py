"""Derivatives of a solution, by the implicit function theorem and the solver's last factorisation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._types import Array
from .newton import newton_step
from .phases import Solution
from .problem import Problem
from .stages import Point, Task, kkt_residual


def differentiable(problem: Problem, task: Task, solution: Solution) -> Point:
    """`solution.point` as a function of the task, with the active set held.

    It differentiates the equalities of the paper's eq:kkt: stationarity (eq:kkt1u), and complementarity (eq:kkt2u)
    as g = 0 for an active limit and λ = 0 for any other.
    """
    return _root(problem, task, lax.stop_gradient(solution))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(problem: Problem, task: Task, solution: Solution) -> Point:
    return solution.point


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(problem: Problem, primals: tuple[Task, Solution], tangents: tuple[Task, Solution]) -> tuple[Point, Point]:
    """Unlike `lax.custom_root`, it leaves alone what doesn't move, in which a model may have no derivative."""
    task, solution = primals
    point = _root(problem, task, solution)
    active = solution.system.stiffness > 0
    leaves, structure = jax.tree.flatten(task)
    changes = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}

    # One array, since a linear solve can't be transposed if a part of its right side is a constant zero.
    cuts = np.cumsum([part.shape[1] for part in point[:2]])

    def unpack(packed: Array) -> Point:
        return Point(*jnp.split(packed, cuts, axis=1))

    def conditions(moved: dict[int, Array], packed: Array) -> Array:
        point = unpack(packed)
        task = jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        residual = kkt_residual(problem, task, point._replace(multipliers=active * point.multipliers))
        return jnp.hstack(residual._replace(multipliers=jnp.where(active, residual.multipliers, 0.0)))

    def invert(_: object, right: Array) -> Array:
        return -jnp.hstack(newton_step(solution.system, unpack(right), task.horizon))

    packed = jnp.hstack(point)
    _, right = jax.jvp(partial(conditions, packed=packed), ({i: leaves[i] for i in changes},), (changes,))
    _, linearized = jax.linearize(partial(conditions, {}), packed)
    return point, unpack(-lax.custom_linear_solve(linearized, right, invert, symmetric=True))
