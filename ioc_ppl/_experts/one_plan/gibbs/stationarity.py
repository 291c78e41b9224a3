"""The KKT conditions as functions of the inputs U and the multipliers λ, as the paper states them.

The states are eliminated by a rollout (eq:dynamics). Inputs and multipliers are padded to the solver's R rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import matmul, vecmat
from ioc_ppl._control.newton import System
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.riccati import factorize, variances
from ioc_ppl._control.stages import (
    Expansion,
    Point,
    Task,
    acting_inputs,
    expand,
    limit_kinds,
    rollout,
    signals,
    stationarity,
)
from ioc_ppl._model.weights import Calibration
from ioc_ppl._types import Array, Bool, Float, Scalar, Whole

# Active limits are springs this much stiffer than the curvature. Softer ones give way, and with stiffer ones the
# recursion loses its digits: either error is then about 1e-8.
_SPRING_RATIO = 1e8
_ON_LIMIT = 1e-6  # as a share of how far the limit moves with the variables


class Optimality(NamedTuple):
    """How near to optimal one task's inputs and multipliers are."""

    residual: Float[Array, "R m"]  # Y = J(U)β
    log_volume: Scalar
    signals: Float[Array, "R signals"]


def optimality(
    problem: Problem, calibration: Calibration, task: Task, inputs: Float[Array, "R m"], multipliers: Array
) -> Optimality:
    """The residual of the paper's eq:linearsystemofequationwrtu, which is that of eq:kkt1u, and its log volume.

    The volume is the Jacobian |∂Y/∂(λ, U)|. Its log is log det(ZᵀHZ) + ½ log det(G Gᵀ), where H is the
    Lagrangian's Hessian in U, G holds the active limits' gradients, and Z spans their null space. It is −∞
    unless eq:kkt2u and eq:kkt4u hold and ZᵀHZ is positive definite.
    """
    n = len(problem.states)
    rows, m = inputs.shape
    task = task._replace(tilt=jnp.zeros_like(inputs))
    point = Point(rollout(problem, task, inputs), jnp.zeros((rows, n)), multipliers)
    point = point._replace(costates=_costates(expand(problem, task, point), point))
    expansion = expand(problem, task, point)

    inequality, equality = limit_kinds(problem, task.horizon, rows)
    active = equality | inequality & (multipliers > 0)
    limits = expansion.values.limits
    sizes = calibration.variable_size
    tolerance = _ON_LIMIT * jnp.abs(expansion.normals) @ sizes + np.finfo(float).eps
    complementary = (jnp.where(active, jnp.abs(limits), limits) <= tolerance) & (~inequality | (multipliers >= 0))

    # The loops run over all rows, which keeps them differentiable. Unit pivots let the padding add nothing.
    identity = jnp.broadcast_to(np.diag(np.arange(n + m) >= n) * 1.0, expansion.hessian.shape)
    idle = (np.arange(rows) >= task.horizon)[:, None] | np.pad(
        ~acting_inputs(problem, np.arange(rows)), ((0, 0), (n, 0))
    )
    hessian = expansion.hessian + idle[:, None] * identity
    free_variances = variances(factorize(identity, expansion.transition, rows - 1), rows - 1)
    curved = with_springs(hessian, expansion.transition, expansion.normals, active, sizes**2, rows - 1)
    plain = with_springs(identity, expansion.transition, expansion.normals, active, free_variances, rows - 1)
    volume = log_constrained_det(curved) - log_constrained_det(plain) / 2
    optimal = complementary.all() & curved.factor.definite & jnp.isfinite(volume)
    residual = stationarity(expansion, point)[:, n:]
    return Optimality(residual, jnp.where(optimal, volume, -jnp.inf), signals(problem, task, point.variables))


def log_constrained_det(system: System) -> Scalar:
    """log det(ZᵀHZ) + log det(G Gᵀ), from the pivots of a Riccati recursion with stiff springs for G."""
    return -sum(jnp.log(jnp.where(part > 0, part, 1.0)).sum() for part in (system.factor.softness, system.stiffness))


def with_springs(
    hessian: Float[Array, "... n+m n+m"],
    transition: Float[Array, "R n n+m"],
    normals: Float[Array, "R limits n+m"],
    active: Bool[Array, "R limits"],
    variance: Float[Array, "... n+m"],
    horizon: Whole,
) -> System:
    """The factorised linear-quadratic problem with this Hessian, and a stiff spring on each active limit.

    Args:
        variance: roughly that of the variables under the density exp(−cost) without the springs.
    """
    compliance = lax.stop_gradient((normals**2 * variance[..., None, :]).sum(-1))
    stiffness = jnp.where(active & (compliance > 0), _SPRING_RATIO / compliance, 0.0)
    held = hessian + matmul(normals.mT, stiffness[:, :, None] * normals)
    return System(factorize(held, transition, horizon), normals, stiffness)


def _costates(expansion: Expansion, point: Point) -> Float[Array, "R n"]:
    """The adjoint recursion, which makes the Lagrangian stationary in the states."""
    n = point.costates.shape[1]

    def step(later: jax.Array, row: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        costate = jnp.add(row[0], vecmat(later, row[1]))
        return costate, costate

    own = expansion.gradient + vecmat(point.multipliers, expansion.normals)
    return lax.scan(step, jnp.zeros(n), (own[:, :n], expansion.transition[..., :n]), reverse=True)[1]
