"""The KKT conditions as functions of the inputs U alone, as the paper states them.

The states are eliminated by a rollout, so the matrices here are dense in the horizon. Inputs are padded
to (R, m) and flattened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control.problem import Problem
from .._control.stages import Task, evaluate, limit_kinds, rollout

_ON_LIMIT = 1e-7  # as a share of how far the limit moves with the inputs


class Optimality(NamedTuple):
    """J(U)β = features·θ + normalsᵀ·λ."""

    features: Array  # (R·m, q): each feature's gradient
    limits: Array  # (R·limits,)
    normals: Array  # (R·limits, R·m)


def _lagrangian(problem: Problem, task: Task, inputs: Array, multipliers: Array) -> Array:
    task = task._replace(tilt=jnp.zeros_like(inputs))
    values = evaluate(problem, task, rollout(problem, task, inputs))
    return values.cost.sum() + (multipliers * values.limits).sum()


def optimality(problem: Problem, task: Task, inputs: Array, multipliers: Array) -> Optimality:
    """The parts of J(U). `multipliers` gives only its shape, since the Lagrangian is linear in β."""

    def coefficients(flat: Array) -> tuple[tuple[Array, Array], Array]:
        def value(theta: Array, multipliers: Array) -> Array:
            return _lagrangian(problem, task._replace(theta=theta), flat.reshape(inputs.shape), multipliers)

        features, limits = jax.grad(value, (0, 1))(task.theta, multipliers)
        return (features, limits.ravel()), limits.ravel()

    (features, normals), limits = jax.jacfwd(coefficients, has_aux=True)(inputs.ravel())
    return Optimality(features.T, limits, normals)


def curvature(problem: Problem, task: Task, inputs: Array, multipliers: Array) -> Array:
    """H, the Lagrangian's Hessian in U: (R·m, R·m), zero in the padding."""
    return jax.hessian(lambda flat: _lagrangian(problem, task, flat.reshape(inputs.shape), multipliers))(inputs.ravel())


def stationarity(terms: Optimality, theta: Array, multipliers: Array) -> Array:
    """Y = J(U)β, flattened."""
    return terms.features @ theta + multipliers.ravel() @ terms.normals


def active_limits(problem: Problem, task: Task, multipliers: Array) -> Array:
    """(R·limits,): the equalities, and the inequalities whose multiplier is positive."""
    inequality, equality = limit_kinds(problem, task.horizon, len(multipliers))
    return (equality | inequality & (multipliers > 0)).ravel()


def tolerance(terms: Optimality, unit: Array) -> Array:
    """(R·limits,): how near zero a limit counts as reached, for inputs (R·m,) of the size `unit`."""
    return _ON_LIMIT * jnp.abs(terms.normals) @ unit + 1e-13


def null_projector(normals: Array, active: Array, live: Array) -> tuple[Array, Array]:
    """Z·Zᵀ for the active `normals` G among the `live` inputs, and log det(G Gᵀ)."""
    held = jnp.where(active[:, None], normals, 0.0)
    root = jnp.linalg.cholesky(held @ held.T + jnp.diag(~active))
    across = jax.scipy.linalg.solve_triangular(root, held, lower=True)
    return jnp.diag(live) - across.T @ across, 2 * jnp.log(jnp.diag(root)).sum()


def log_volume(
    problem: Problem, task: Task, inputs: Array, multipliers: Array, terms: Optimality, unit: Array
) -> Array:
    """log det(ZᵀHZ) + ½ log det(G Gᵀ): the Jacobian from (λ, U) to the tilt Y.

    It is −∞ unless complementarity holds and ZᵀHZ is positive definite. The determinants are taken with
    the inputs in units of `unit` (R·m,), for their conditioning, and converted.
    """
    inequality, _ = limit_kinds(problem, task.horizon, len(inputs))
    active = active_limits(problem, task, multipliers)
    live = jnp.repeat(jnp.arange(len(inputs)) < task.horizon, inputs.shape[1])
    projector, scaled_gram = null_projector(terms.normals * unit, active, live)
    _, gram = null_projector(terms.normals, active, live)
    hessian = curvature(problem, task, inputs, multipliers) * unit * unit[:, None]
    root = jnp.linalg.cholesky(projector @ hessian @ projector + jnp.eye(len(unit)) - projector)
    volume = 2 * jnp.log(jnp.diag(root)).sum() + scaled_gram - 2 * (live * jnp.log(unit)).sum() - gram / 2
    gaps = jnp.where(active, jnp.abs(terms.limits), terms.limits)
    complementary = jnp.all(gaps <= tolerance(terms, unit)) & jnp.all(~inequality | (multipliers >= 0))
    return jnp.where(complementary & jnp.isfinite(volume), volume, -jnp.inf)
