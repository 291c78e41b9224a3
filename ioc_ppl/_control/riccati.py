"""The Riccati recursion: a linear-quadratic problem solved in time linear in its horizon.

It minimises Σ_k ½ z_kᵀ H_k z_k + g_kᵀ z_k, subject to x_0 = d_0 and x_{k+1} = F_k z_k + d_{k+1}.
Rows are laid out as in `stages`. The loops end at the horizon, so padding costs nothing here.

Each step eliminates its inputs one by one. An explicit inverse of their curvature would lose every digit
where an active limit makes one direction far stiffer than the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Bool, Float, Whole
from .linalg import diagonal, matmul, matvec, row_at, vecmat, with_row


class Factor(NamedTuple):
    """What the recursion keeps of H and F.

    In a step's own coordinates (x, v), with z = (x, 0) + mixingᵀ (0, v) + (0, gain x), the Hessian of the
    cost to go is block diagonal: `value` for x, and 1/`softness` for each entry of v.
    """

    transition: Float[Array, "R n n+m"]
    value: Float[Array, "R n n"]
    elimination: Float[Array, "R n+m m"]  # gainᵀ, above the unit lower triangular mixing
    softness: Float[Array, "R m"]  # the reciprocal pivots; zero where a pivot wasn't positive, which holds that input
    definite: Bool[Array, ""]  # whether the problem has one minimum


def blank_factor(transition: Float[Array, "R n n+m"]) -> Factor:
    """The factor of a problem with no steps."""
    rows, n, width = transition.shape
    elimination = jnp.zeros((rows, width, width - n))
    softness = jnp.zeros((rows, width - n))
    return Factor(transition, jnp.zeros((rows, n, n)), elimination, softness, jnp.array(True))


def _eliminate(table: Float[Array, "n+m n+m"], n: int) -> Float[Array, "n+m n+m"]:
    """Gaussian elimination of the variables from n on. Their columns record the row operations."""
    slots = jnp.arange(len(table))

    def pivot_on(index: Array, table: Array) -> Array:
        row = row_at(table, index)
        pivot = row_at(row, index)
        ratios = jnp.where(((slots < n) | (slots > index)) & (pivot > 0), row / pivot, 0.0)[:, None]
        # Products with a unit vector replace the pivot's column. A `where` would compile to a branch for each entry.
        unit = row_at(jnp.asarray(np.eye(len(table))), index)
        return table * (1 - unit * (1 - unit[:, None])) - ratios * (row * (1 - unit) + unit)

    return pivot_on(jnp.array(n), table) if len(table) == n + 1 else lax.fori_loop(n, len(table), pivot_on, table)


def factorize(hessian: Float[Array, "R n+m n+m"], transition: Float[Array, "R n n+m"], horizon: Whole) -> Factor:
    """The backward pass over the matrices."""
    rows, n, width = transition.shape

    def step(back: Array, tables: Array) -> Array:
        k = horizon - 1 - back
        jacobian = row_at(transition, k)
        next_value = row_at(tables, k + 1)[:n, :n]
        table = row_at(tables, k) + matmul(jacobian.T, matmul((next_value + next_value.T) / 2, jacobian))
        return with_row(tables, k, _eliminate(table, n))

    tables = lax.fori_loop(0, horizon, step, hessian)
    running = (jnp.arange(rows) < horizon)[:, None]
    pivots = diagonal(tables[:, n:, n:])
    recorded = np.tri(width, width - n, -n - 1, bool)
    recorded[:n] = True
    elimination = jnp.where(recorded & running[..., None], tables[..., n:], np.eye(width, width - n, -n))
    softness = jnp.where(running & (pivots > 0), 1 / pivots, 0.0)
    return Factor(transition, tables[:, :n, :n], elimination, softness, jnp.all(~running | (pivots > 0)))


def back_substitute(
    factor: Factor, gradient: Float[Array, "... R n+m"], defects: Float[Array, "... R n"], horizon: Whole
) -> tuple[Float[Array, "... R n+m"], Float[Array, "... R n"]]:
    """The minimiser z and its costates, for the vectors g and d.

    Leading axes hold several right sides. `vmap` would turn these loops' updates into scatters, which don't fuse.
    """
    n = defects.shape[-1]
    is_state = np.arange(gradient.shape[-1]) < n
    zero = jnp.zeros((*gradient.shape[:-2], n))
    defect_terms = matvec(factor.value, defects)

    def backward(back: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value_gradient, kept = carry
        k = horizon - back
        total = row_at(gradient, k, -2) + vecmat(value_gradient, row_at(factor.transition, k))
        row = jnp.where(is_state, total, 0.0) + matvec(row_at(factor.elimination, k), total[..., n:])
        return row[..., :n] + row_at(defect_terms, k, -2), with_row(kept, k, row, -2)

    _, kept = lax.fori_loop(0, horizon + 1, backward, (zero, jnp.zeros_like(gradient)))
    open_loop = vecmat(-factor.softness * kept[..., n:], factor.elimination[:, n:])

    def forward(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        arrival, variables = carry
        x = arrival + row_at(defects, k, -2)
        z = jnp.concatenate([x, row_at(open_loop, k, -2) + vecmat(x, row_at(factor.elimination, k)[:n])], axis=-1)
        return matvec(row_at(factor.transition, k), z), with_row(variables, k, z, -2)

    _, variables = lax.fori_loop(0, horizon + 1, forward, (zero, jnp.zeros_like(gradient)))
    return variables, kept[..., :n] + matvec(factor.value, variables[..., :n])


def variances(factor: Factor, horizon: Whole) -> Float[Array, "R n+m"]:
    """The variance of each variable under the density exp(−cost)."""
    rows, n, width = factor.transition.shape

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        arrival, found = carry
        state_covariance = (arrival + arrival.T) / 2  # The feedback wouldn't damp an asymmetry from rounding.
        to_inputs = row_at(factor.elimination, k)
        jacobian = row_at(factor.transition, k)
        cross = matmul(state_covariance, to_inputs[:n])
        own = matmul(to_inputs.T, jnp.vstack([cross, row_at(factor.softness, k)[:, None] * to_inputs[n:]]))
        joint = jnp.block([[state_covariance, cross], [cross.T, own]])
        return matmul(jacobian, matmul(joint, jacobian.T)), with_row(found, k, diagonal(joint))

    return lax.fori_loop(0, horizon + 1, step, (jnp.zeros((n, n)), jnp.zeros((rows, width))))[1]
