"""Code that takes NumPy or JAX arrays alike."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SMALL_BATCH = 2e4  # matrices × rows³, well below where jaxlib starts to split a batch


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, as a loop, for functions that call LAPACK.

    jaxlib splits a large batch of factorisations over its thread pool, and waits for them on a thread of
    that pool. When every thread does so, as with a chain on each core, they wait for ever.
    """
    return lambda *arrays: jax.lax.map(lambda row: function(*row), arrays)


def inverse_roots(matrices: Any) -> tuple[Any, Any]:
    """The Cholesky factors L of matrices (..., W, W), and their inverses. It is as accurate in any units."""
    xp, width = namespace(matrices), matrices.shape[-1]
    if xp is jnp and matrices.ndim > 2 and matrices.size * width > _SMALL_BATCH:
        return in_turn(inverse_roots)(matrices)
    size = xp.sqrt(xp.abs(xp.diagonal(matrices, axis1=-2, axis2=-1)))[..., None]
    root = xp.linalg.cholesky(matrices / size / size.mT + 1e-14 * np.eye(width))
    if xp is np:
        return root * size, np.linalg.inv(root) / size.mT
    unit = jnp.broadcast_to(jnp.eye(width), root.shape)
    return root * size, jax.scipy.linalg.solve_triangular(root, unit, lower=True) / size.mT
