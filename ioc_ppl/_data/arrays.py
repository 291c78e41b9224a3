"""Array operations that take NumPy or JAX arrays alike.

Inside compiled code they become part of the program. Outside it they run in NumPy, and so compile nothing.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.linalg import namespace
from .._types import Array, Float, Int, Scalar

PLAIN_SIZE = 12
"""The largest matrix that is factorised in plain arithmetic. Beyond it LAPACK is faster."""

Carry = TypeVar("Carry")
Result = TypeVar("Result")

# jaxlib splits a batch of factorisations over its thread pool once matrices × rows³ is well above this, and
# waits for them on a thread of that pool. With a chain on each core, all threads then wait for ever.
_SMALL_BATCH = 2e4
_JITTER = 1e-14  # on a unit diagonal: lets a matrix that is singular only by rounding be factorised

BATCH = 16
"""Trials or tasks in one compiled call."""

TINY = 1e-300
"""Stands in for a divisor of zero where the dividend is zero too."""


def repeat(xp: ModuleType, count: int, step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `step` `count` times. Under JAX it is traced once."""
    if xp is jnp:
        return lax.fori_loop(0, count, lambda _, carry: step(carry), carry)
    for _ in range(count):
        carry = step(carry)
    return carry


def each_task(function: Callable[..., Result], *stacked: object) -> Result:
    """`function` on each entry of the arguments' first axis, one after another.

    Under `vmap` each task would wait for the slowest at every step. A single task needs no loop, which XLA would
    take time to find out.
    """
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return lax.map(lambda row: function(*row), stacked)
    return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], stacked)))


def zeros_like_result(function: Callable[..., Result], *arguments: object) -> Result:
    """Zeros in the shape of function(*arguments). Under `jit`, the function's trace is kept for its real call."""
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, *arguments))


def strongly_typed(value: Scalar) -> Array:
    """`value` with a type of its own. JAX traces a loop or a `jit` again when a Python number turns into an array."""
    return jnp.asarray(value, jnp.result_type(value)) if not isinstance(value, jax.Array) or value.weak_type else value


def finite_part(values: Array) -> np.ndarray:
    """Zero in place of NaN and ±∞. On small arrays it is several times as quick as `nan_to_num`."""
    return np.where(np.isfinite(values), values, 0.0)


def inner(left: Float[Array, "T ... a"], right: Float[Array, "T ... b"]) -> Float[Array, "T a b"]:
    """The inner products of the columns, for each entry of the first axis."""
    size = math.prod(left.shape[1:-1])
    return left.reshape(len(left), size, left.shape[-1]).mT @ right.reshape(len(right), size, right.shape[-1])


def sum_by(index: Int[Array, " N"], values: Float[Array, "N ..."], count: int) -> Float[np.ndarray, "count ..."]:
    """The sum of the values that have each index. Every one below `count` must occur."""
    order = np.argsort(index, kind="stable")
    return np.add.reduceat(values[order], np.searchsorted(index[order], np.arange(count)), axis=0)


def inverse_roots(matrices: Float[Array, "... W W"]) -> tuple[Float[Array, "... W W"], Float[Array, "... W W"]]:
    """The Cholesky factors of the matrices, and their inverses. They are as accurate in any units."""
    xp = namespace(matrices)
    width = matrices.shape[-1]
    if width == 1:
        root = xp.sqrt(matrices)
        return root, 1 / root
    if xp is jnp and matrices.ndim > 2 and matrices.size * width > _SMALL_BATCH:
        return lax.map(inverse_roots, matrices)
    size = xp.sqrt(xp.abs(diagonal(matrices)))[..., None]
    root = xp.linalg.cholesky(matrices / size / size.mT + _JITTER * np.eye(width))
    if xp is np:
        return root * size, np.linalg.inv(root) / size.mT
    unit = jnp.broadcast_to(jnp.eye(width), root.shape)
    return root * size, jax.scipy.linalg.solve_triangular(root, unit, lower=True) / size.mT


def scatter_root(points: Float[np.ndarray, "count k"]) -> Float[np.ndarray, "k k"]:
    """A root of their covariance."""
    return np.linalg.qr((points - points.mean(0)) / np.sqrt(len(points))).R.T


def small_inverse_root(matrices: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """The second of `inverse_roots` in plain arithmetic, so that it can be part of one kernel."""
    xp = namespace(matrices)
    size = matrices.shape[-1]
    if xp is np or not 1 < size <= PLAIN_SIZE:
        return inverse_roots(matrices)[1]
    rows = np.arange(size)[:, None]

    def eliminate(carry: tuple[int, Array]) -> tuple[int, Array]:
        index, table = carry
        take = partial(lax.dynamic_index_in_dim, index=index, allow_negative_indices=False)
        row = take(table, axis=table.ndim - 2)
        row /= jnp.sqrt(take(row, axis=table.ndim - 1))
        column = row[..., :size].mT
        return index + 1, jnp.where(rows == index, row, table - (rows > index) * column * row)

    unit = jnp.broadcast_to(jnp.eye(size), matrices.shape)
    table: Array = jnp.concatenate([matrices * (1 + _JITTER * unit), unit], axis=-1)
    return repeat(xp, size, eliminate, (0, table))[1][..., size:]


def diagonal(matrices: Float[Array, "... W W"]) -> Float[Array, "... W"]:
    """The diagonal of the last two axes. Unlike `jax.numpy.diagonal`, it fuses with its neighbours."""
    return namespace(matrices).where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0.0).sum(-1)


def solve_positive(matrix: Float[Array, "... d d"], right: Float[Array, "... d c"]) -> Float[Array, "... d c"]:
    """matrix⁻¹·right for small positive definite matrices, by Gauss–Jordan elimination.

    Without pivoting it is blind to the units of the rows, and without LAPACK it is safe in any batch.
    """
    xp = namespace(matrix, right)
    size = matrix.shape[-1]
    rows = np.arange(size)[:, None]

    def eliminate(carry: tuple[int, Array]) -> tuple[int, Array]:
        index, table = carry
        if xp is jnp:
            take = partial(lax.dynamic_index_in_dim, index=index, allow_negative_indices=False)
            row = take(table, axis=table.ndim - 2)
            column = take(table, axis=table.ndim - 1)
            pivot = take(row, axis=table.ndim - 1)
        else:
            row = table[..., index, None, :]
            column = table[..., index, None]
            pivot = row[..., index, None]
        return index + 1, xp.where(rows == index, row / pivot, table - column * (row / pivot))

    if not size:
        return right
    return repeat(xp, size, eliminate, (0, xp.concatenate([matrix, right], axis=-1)))[1][..., size:]


def in_batches(
    function: Callable[[Carry, Array], Result], stacked: Carry, size: int = BATCH, *, threads: int = 1
) -> Result:
    """function(part, wanted) on parts of one size, joined in NumPy. So the number of entries compiles nothing.

    The last part is filled up with copies of the last entry, which `wanted` leaves unmarked.
    """
    count = len(jax.tree.leaves(stacked)[0])

    def run(first: int) -> Result:
        positions = np.arange(first, first + size)
        return function(entries_at(stacked, np.minimum(positions, count - 1)), positions < count)

    with ThreadPoolExecutor(threads) as pool:
        parts = list((pool.map if threads > 1 and count > size else map)(run, range(0, count, size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def entries_at(stacked: Carry, index: int | Int[np.ndarray, " chosen"]) -> Carry:
    """Select along the first axis of each array, in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], stacked)


def repeated(tree: Carry, count: int) -> Carry:
    """`count` copies along a new first axis."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)
