"""The Riccati recursion: a linear-quadratic problem solved in time linear in its horizon.

It minimises Σ_k ½ z_kᵀ H_k z_k + g_kᵀ z_k, subject to x_0 = d_0 and x_{k+1} = F_k z_k + d_{k+1}.
Rows are laid out as in `stages`. The loops end at the horizon, so padding costs nothing here.

Each step eliminates its inputs one by one. An explicit inverse of their curvature would lose every digit
where an active limit makes one direction far stiffer than the rest.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import diagonal, matmul, matvec, vecmat


class Factor(NamedTuple):
    """What the recursion keeps of H and F.

    In a step's own coordinates (x, v), with z = (x, 0) + mixingᵀ (0, v) + (0, gain x), the Hessian of the
    cost to go is block diagonal: `value` for x, and 1/`softness` for each entry of v.
    """

    transition: Array  # (R, n, n + m)
    value: Array  # (R, n, n)
    elimination: Array  # (R, n + m, m): gainᵀ, above the unit lower triangular mixing
    softness: Array  # (R, m): zero for an input that is held, because its pivot wasn't positive
    definite: Array  # whether the problem has one minimum


def _put(rows: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, k, 0, allow_negative_indices=False)


def _at(rows: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)


def blank_factor(transition: Array) -> Factor:
    """The factor of a problem with no steps."""
    rows, n, width = transition.shape
    elimination, softness = jnp.zeros((rows, width, width - n)), jnp.zeros((rows, width - n))
    return Factor(transition, jnp.zeros((rows, n, n)), elimination, softness, jnp.array(True))


def _eliminate(table: Array, n: int) -> Array:
    """Gaussian elimination of the variables from n on. Their columns record the row operations."""
    slots = jnp.arange(len(table))

    def pivot_on(index: Array, table: Array) -> Array:
        row = _at(table, index)
        pivot = _at(row, index)
        ratios = jnp.where(((slots < n) | (slots > index)) & (pivot > 0), row / pivot, 0.0)[:, None]
        return jnp.where((slots == index) & (slots[:, None] != index), 0.0 - ratios, table - ratios * row)

    return pivot_on(jnp.array(n), table) if len(table) == n + 1 else lax.fori_loop(n, len(table), pivot_on, table)


def factorize(hessian: Array, transition: Array, horizon: Any) -> Factor:
    """The backward pass over the matrices."""
    rows, n, width = transition.shape

    def step(back: Array, tables: Array) -> Array:
        k = horizon - 1 - back
        moves, later = _at(transition, k), _at(tables, k + 1)[:n, :n]
        return _put(tables, k, _eliminate(_at(tables, k) + matmul(moves.T, matmul((later + later.T) / 2, moves)), n))

    tables = lax.fori_loop(0, horizon, step, hessian)
    running = (jnp.arange(rows) < horizon)[:, None]
    pivots, recorded = diagonal(tables[:, n:, n:]), np.tri(width, width - n, -n - 1, bool)
    recorded[:n] = True
    elimination = jnp.where(recorded & running[..., None], tables[..., n:], np.eye(width, width - n, -n))
    softness = jnp.where(running & (pivots > 0), 1 / pivots, 0.0)
    return Factor(transition, tables[:, :n, :n], elimination, softness, jnp.all(~running | (pivots > 0)))


def back_substitute(factor: Factor, gradient: Array, defects: Array, horizon: Any) -> tuple[Array, Array]:
    """The minimiser z (R, n + m) and its costates (R, n), for the vectors g and d."""
    n = defects.shape[1]
    is_state = np.arange(gradient.shape[1]) < n
    carried = matvec(factor.value, defects)

    def backward(back: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slope, kept = carry
        k = horizon - back
        total = _at(gradient, k) + vecmat(slope, _at(factor.transition, k))
        row = jnp.where(is_state, total, 0.0) + matvec(_at(factor.elimination, k), total[n:])
        return row[:n] + _at(carried, k), _put(kept, k, row)

    _, kept = lax.fori_loop(0, horizon + 1, backward, (jnp.zeros(n), jnp.zeros_like(gradient)))
    open_loop = vecmat(-factor.softness * kept[:, n:], factor.elimination[:, n:])

    def forward(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        arrival, variables = carry
        x = arrival + _at(defects, k)
        z = jnp.concatenate([x, _at(open_loop, k) + vecmat(x, _at(factor.elimination, k)[:n])])
        return matvec(_at(factor.transition, k), z), _put(variables, k, z)

    _, variables = lax.fori_loop(0, horizon + 1, forward, (jnp.zeros(n), jnp.zeros_like(gradient)))
    return variables, kept[:, :n] + matvec(factor.value, variables[:, :n])


def variances(factor: Factor, horizon: Any) -> Array:
    """The variance of each variable, (R, n + m), under the density exp(−cost)."""
    rows, n, width = factor.transition.shape
    lifts = jnp.concatenate([jnp.broadcast_to(np.eye(width, n), (rows, width, n)), factor.elimination], axis=2)
    own = jnp.pad(factor.softness, ((0, 0), (n, 0)))[:, :, None] * np.eye(width)

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        spread, found = carry
        lift, moves = _at(lifts, k), _at(factor.transition, k)
        joint = matmul(lift.T, matmul(jnp.pad(spread, (0, width - n)) + _at(own, k), lift))
        return matmul(moves, matmul(joint, moves.T)), _put(found, k, diagonal(joint))

    return lax.fori_loop(0, horizon + 1, step, (jnp.zeros((n, n)), jnp.zeros((rows, width))))[1]
