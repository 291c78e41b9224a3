"""The Riccati recursion: a linear-quadratic problem solved in time linear in its horizon.

It minimises Σ_k ½ z_kᵀ H_k z_k + g_kᵀ z_k, subject to x_0 = d_0 and x_{k+1} = F_k z_k + d_{k+1}.
Rows are laid out as in `stages`. The loops end at the horizon, so padding costs nothing here.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .linalg import definite_inverse, matmul, matvec, vecmat


class Factor(NamedTuple):
    """What the recursion keeps of H and F."""

    transition: Array  # (R, n, n + m)
    value: Array  # (R, n, n): the Hessian of the cost to go
    gain: Array  # (R, m, n): the optimal feedback
    compliance: Array  # (R, m, m): the inverse of the inputs' curvature, given that feedback later on
    definite: Array  # whether the problem has one minimum


def _put(rows: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, k, 0, allow_negative_indices=False)


def _at(rows: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)


def blank_factor(transition: Array) -> Factor:
    """The factor of a problem with no steps."""
    rows, n, width = transition.shape
    value, gain = jnp.zeros((rows, n, n)), jnp.zeros((rows, width - n, n))
    return Factor(transition, value, gain, jnp.zeros((rows, width - n, width - n)), jnp.array(True))


def factorize(hessian: Array, transition: Array, horizon: Any) -> Factor:
    """The backward pass over the matrices."""
    n = transition.shape[1]

    def step(back: Array, carry: tuple[Array, Factor]) -> tuple[Array, Factor]:
        later, factor = carry
        k = horizon - 1 - back
        moves = _at(transition, k)
        total = _at(hessian, k) + matmul(moves.T, matmul(later, moves))
        compliance, definite = definite_inverse(total[n:, n:])
        gain = -matmul(compliance, total[n:, :n])
        value = total[:n, :n] + matmul(total[:n, n:], gain)
        value = (value + value.T) / 2
        return value, factor._replace(
            value=_put(factor.value, k, value),
            gain=_put(factor.gain, k, gain),
            compliance=_put(factor.compliance, k, compliance),
            definite=factor.definite & definite,
        )

    last, blank = _at(hessian, horizon)[:n, :n], blank_factor(transition)
    return lax.fori_loop(0, horizon, step, (last, blank._replace(value=_put(blank.value, horizon, last))))[1]


def back_substitute(factor: Factor, gradient: Array, defects: Array, horizon: Any) -> tuple[Array, Array]:
    """The minimiser z (R, n + m) and its costates (R, n), for the vectors g and d."""
    n = defects.shape[1]
    carried = matvec(factor.value, defects)

    def backward(back: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, kept = carry
        k = horizon - back
        total = _at(gradient, k) + vecmat(slope, _at(factor.transition, k))
        slope = total[:n] + vecmat(total[n:], _at(factor.gain, k))
        row = jnp.concatenate([slope, -matvec(_at(factor.compliance, k), total[n:])])
        return slope + _at(carried, k), _put(kept, k, row)

    _, kept = lax.fori_loop(0, horizon + 1, backward, (jnp.zeros(n), jnp.zeros_like(gradient)))

    def forward(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        arrival, variables = carry
        x = arrival + _at(defects, k)
        z = jnp.concatenate([x, _at(kept, k)[n:] + matvec(_at(factor.gain, k), x)])
        return matvec(_at(factor.transition, k), z), _put(variables, k, z)

    _, variables = lax.fori_loop(0, horizon + 1, forward, (jnp.zeros(n), jnp.zeros_like(gradient)))
    return variables, kept[:, :n] + matvec(factor.value, variables[:, :n])


def variances(factor: Factor, horizon: Any) -> Array:
    """The variance of each variable, (R, n + m), under the density exp(−cost)."""
    rows, n, width = factor.transition.shape

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        spread, found = carry
        lift = jnp.concatenate([jnp.eye(n), _at(factor.gain, k)])
        joint = matmul(lift, matmul(spread, lift.T)) + jnp.pad(_at(factor.compliance, k), ((n, 0), (n, 0)))
        moves = _at(factor.transition, k)
        return matmul(moves, matmul(joint, moves.T)), _put(found, k, (joint * jnp.eye(width)).sum(0))

    return lax.fori_loop(0, horizon + 1, step, (jnp.zeros((n, n)), jnp.zeros((rows, width))))[1]
