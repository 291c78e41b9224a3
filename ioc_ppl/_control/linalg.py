"""Linear algebra on small blocks, in plain arithmetic.

XLA can fuse these into the loops around them, which it can't do with calls to BLAS and LAPACK.
"""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Flag, Float, Scalar, Whole

Tree = TypeVar("Tree")


def matmul(left: Float[Array, "... i j"], right: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    """left @ right, over any leading axes."""
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def matvec(matrix: Float[Array, "... i j"], vector: Float[Array, "... j"]) -> Float[Array, "... i"]:
    """matrix @ vector, over any leading axes."""
    return (matrix * vector[..., None, :]).sum(-1)


def vecmat(vector: Float[Array, "... i"], matrix: Float[Array, "... i j"]) -> Float[Array, "... j"]:
    """vector @ matrix, over any leading axes."""
    return (vector[..., :, None] * matrix).sum(-2)


def diagonal(matrix: Float[Array, "... i i"]) -> Float[Array, "... i"]:
    """The diagonal of the last two axes, without a gather."""
    size = matrix.shape[-1]
    return lax.slice_in_dim(matrix.reshape(*matrix.shape[:-2], size**2), 0, None, size + 1, axis=-1)


def row_at(rows: Array, k: Whole, axis: int = 0) -> Array:
    """Row k along `axis`, for a k that isn't negative."""
    return lax.dynamic_index_in_dim(rows, k, axis % rows.ndim, keepdims=False, allow_negative_indices=False)


def with_row(rows: Array, k: Whole, row: Array, axis: int = 0) -> Array:
    """`rows` with another row k, without a scatter."""
    return lax.dynamic_update_index_in_dim(rows, row, k, axis % rows.ndim, allow_negative_indices=False)


def inverse(matrix: Float[Array, "i i"]) -> Float[Array, "i i"]:
    """The inverse of a matrix whose leading minors aren't zero, by Gauss–Jordan elimination in place.

    It doesn't pivot, which makes it invariant to the units of rows and columns, and quick under `vmap`.
    """
    slots = jnp.arange(len(matrix))

    def eliminate(index: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, index, axis, allow_negative_indices=False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, index, 1, allow_negative_indices=False)
        lead = jnp.where(slots == index, 1.0, row) / pivot
        return jnp.where(slots[:, None] == index, lead, jnp.where(slots == index, 0.0, table) - column * lead)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


def choose(condition: Flag, if_true: Tree, if_false: Tree | float) -> Tree:
    """`jnp.where` over two trees of one structure. `condition` runs along their leading axes."""

    def pick(first: Array, second: Array) -> Array:
        extra = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), first, second)

    return jax.tree.map(pick, if_true, if_false)


def namespace(*arrays: Scalar | None) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and else NumPy."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # The second test alone is slow.
            return jnp
    return np
