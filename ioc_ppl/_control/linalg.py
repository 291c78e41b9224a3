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


def definite_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix, and whether it is positive definite.

    A variable whose pivot isn't positive is held fixed: its row and column of the inverse are zero.
    """
    size = len(matrix)

    def sweep(index: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, definite = carry
        here, pivot = jnp.arange(size) == index, matrix[index, index]
        column = jnp.where(here, -1.0, matrix[index])
        rest = jnp.where(here[:, None] | here, 0.0, matrix)
        reciprocal = jnp.where(pivot > 0, 1 / pivot, 0.0)
        return rest - reciprocal * column[:, None] * column, definite & (pivot > 0)

    if size == 1:
        return jnp.where(matrix > 0, 1 / matrix, 0.0), matrix[0, 0] > 0
    swept, definite = lax.fori_loop(0, size, sweep, (matrix, jnp.array(True)))
    return -swept, definite


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """The inverse of a square matrix, by Gauss–Jordan elimination with row pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(index: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= index, jnp.abs(table[:, index]), -1.0))
        lead = table[best] / table[best, index]
        table = jnp.where((rows == best)[:, None], table[index], table)
        return jnp.where((rows == index)[:, None], lead, table - table[:, index, None] * lead)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two trees of one structure. `condition` runs along their leading axes."""

    def pick(first: Array, second: Array) -> Array:
        extra = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), first, second)

    return jax.tree.map(pick, if_true, if_false)
