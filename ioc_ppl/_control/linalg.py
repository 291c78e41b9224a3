"""Linear algebra on small blocks, in plain arithmetic.

XLA can fuse these into the loops around them, which it can't do with calls to BLAS and LAPACK.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def matmul(left: Array, right: Array) -> Array:
    """left @ right, over any leading axes."""
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def matvec(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, over any leading axes."""
    return (matrix * vector[..., None, :]).sum(-1)


def vecmat(vector: Array, matrix: Array) -> Array:
    """vector @ matrix, over any leading axes."""
    return (vector[..., :, None] * matrix).sum(-2)


def diagonal(matrix: Array) -> Array:
    """The diagonal of the last two axes, without a gather."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0.0).sum(-1)


def inverse(matrix: Array) -> Array:
    """The inverse of a matrix whose leading minors aren't zero, by Gauss–Jordan elimination in place.

    It doesn't pivot, which makes it blind to the units of rows and columns, and quick under `vmap`.
    """
    slots = jnp.arange(len(matrix))

    def eliminate(index: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, index, axis, allow_negative_indices=False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, index, 1, allow_negative_indices=False)
        lead = jnp.where(slots == index, 1.0, row) / pivot
        return jnp.where(slots[:, None] == index, lead, jnp.where(slots == index, 0.0, table) - column * lead)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two trees of one structure. `condition` runs along their leading axes."""

    def pick(first: Array, second: Array) -> Array:
        extra = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), first, second)

    return jax.tree.map(pick, if_true, if_false)
