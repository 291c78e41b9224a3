"""How a plan's first input and its gain change with the weights and the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._types import Array
from .linalg import matvec
from .newton import newton_step
from .phases import Solution
from .problem import Problem
from .replanning import Policy
from .stages import Point, Task, expand, kkt_residual


def policy_slopes(problem: Problem, plan: Task, solution: Solution) -> Policy:
    """The derivatives along a first axis, which runs over θ and then the parameters' entries.

    The input's are exact. The gain is an entry of the KKT matrix's inverse, so its change is that of the matrix
    between two solves: the responses to a force on the input, and to a move of the state. That change leaves out how
    the plan itself moves, which spares third derivatives and is exact for a linear-quadratic problem.
    """
    point, system = solution.point, solution.system
    known, unravel = ravel_pytree((plan.theta, plan.parameters))
    n, m, count = len(problem.states), len(problem.inputs), len(known)

    def plan_at(values: Array) -> Task:
        theta, parameters = unravel(jnp.asarray(values))
        return plan._replace(theta=theta, parameters=parameters)

    changes = jax.jacfwd(lambda values: kkt_residual(problem, plan_at(values), point))(known)
    units = np.zeros((n + m, *point.variables.shape))
    units[:, 0] = np.eye(n + m)
    probes = Point(units * (np.arange(n + m) >= n), units[..., :n], np.zeros((n + m, *point.multipliers.shape)))
    rights = jax.tree.map(lambda own, more: jnp.concatenate([jnp.moveaxis(own, -1, 0), more]), changes, probes)
    steps = newton_step(system, rights, plan.horizon)
    by_known, by_state, by_force = (
        Point(*parts) for parts in zip(*(jnp.split(part, [count, count + n]) for part in steps), strict=True)
    )

    def matrices(values: Array, costates: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        found = expand(problem, plan_at(values), Point(point.variables, costates, multipliers))
        return found.hessian, found.transition, found.normals

    def gain_slope(*change: Array) -> Array:
        hessian, transition, normals = jax.jvp(matrices, (known, point.costates, point.multipliers), change)[1]
        slope = _between(by_force.variables, matvec(hessian, by_state.variables))
        if not problem.parameters:
            return slope

        def through_duals(left: Point, right: Point) -> Array:
            dynamics = _between(left.costates[:, 1:], matvec(transition, right.variables)[:, :-1])
            return dynamics + _between(left.multipliers, matvec(normals, right.variables))

        return slope + through_duals(by_force, by_state) + through_duals(by_state, by_force).T

    gains = jax.vmap(gain_slope)(jnp.eye(count), by_known.costates, by_known.multipliers)
    return Policy(by_known.variables[:, 0, n:], gains)


def _between(left: Array, right: Array) -> Array:
    """The inner product of each of the left's entries with each of the right's."""
    return (left[:, None] * right).sum((2, 3))
