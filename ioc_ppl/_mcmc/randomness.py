"""All random numbers of a move, from one array of standard normal ones: each call of a generator is slow to compile."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._control.fusion import one_kernel
from .._data.arrays import TINY
from .._types import Array, Flag, Float, Scalar

DISPERSAL_WIDTH = 2.0
"""Of the proposals that spread the starts of the chains, in posterior standard deviations."""

_GAMMA_CANDIDATES = 8  # Each is accepted 95% of the time or more, so all fail once in 10¹⁰ draws.

CHI_SQUARE_NORMALS = 3 * _GAMMA_CANDIDATES
"""How many normal values one χ² value takes."""


def as_key(words: Array) -> jax.Array:
    """A key from two 32-bit words, whichever generator the user has made JAX's default."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def normals(key: Array, *shapes: tuple[int, ...]) -> list[jax.Array]:
    """Standard normal arrays of these shapes."""
    sizes = [math.prod(shape) for shape in shapes]
    impl = jax.random.key_impl(key)
    drawn = one_kernel(
        lambda bits: jax.random.normal(jax.random.wrap_key_data(bits, impl=impl), (sum(sizes),)),
        jax.random.key_data(key),
    )
    return [drawn[sum(sizes[:i]) : sum(sizes[: i + 1])].reshape(shape) for i, shape in enumerate(shapes)]


def uniform(normal: Array) -> jax.Array:
    """A value that is uniform on (0, 1), from a standard normal one."""
    return jax.lax.erf(jnp.abs(normal) / math.sqrt(2))


def decide(normal: Array, log_ratio: Scalar) -> tuple[jax.Array, jax.Array]:
    """Metropolis and Hastings's rule: whether to accept, and the chance of it. NaN is a rejection."""
    chance = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    return uniform(normal) < chance, chance


def chi_square(dof: Float[Array, "..."], draws: Float[Array, "... normals"]) -> Float[Array, "..."]:
    """χ² values for dof ≥ 1, by Marsaglia and Tsang's method.

    `jax.random.chisquare` loops over its entries, and takes longer to compile than the rest of the noise block.
    """
    draws = draws.reshape(*draws.shape[:-1], _GAMMA_CANDIDATES, 3)
    shape = dof[..., None] / 2 + 1 - 1 / 3
    normal = draws[..., 0]
    log_uniform = jnp.log(uniform(draws[..., 1:]))
    cube = (1 + normal / jnp.sqrt(9 * shape)) ** 3
    good = log_uniform[..., 0] < normal**2 / 2 + shape * (1 - cube + jnp.log(jnp.maximum(cube, TINY)))
    first = np.arange(_GAMMA_CANDIDATES) == jnp.argmax(good, axis=-1)[..., None]
    # The shape was raised by one, which the method needs. The power of a uniform takes that back.
    return 2 * jnp.where(first, shape * jnp.abs(cube), 0.0).sum(-1) * jnp.exp(2 * log_uniform[..., 0, 1] / dof)


def bartlett(dof: Float[Array, "..."], draws: Float[Array, "... W W+normals"]) -> Float[Array, "... W W"]:
    """A lower triangular A with A·Aᵀ ~ Wishart(dof, I), singular if dof is a whole number below its size."""
    width = draws.shape[-2]
    left = dof[..., None] - np.arange(width)
    squares = chi_square(jnp.where(left > 0, left, 1.0), draws[..., width:])
    return (left > 0)[..., None, :] * (jnp.tril(draws[..., :width], -1) + jnp.sqrt(squares)[..., None] * np.eye(width))


def heavy_tailed(draws: Float[Array, "candidates q+f+dof"], dof: int) -> Float[Array, "candidates q+f"]:
    """Standard Student-t vectors."""
    return draws[:, :-dof] / jnp.sqrt((draws[:, -dof:] ** 2).mean(1, keepdims=True))


def log_tail_ratio(new: Float[Array, " q+f"], old: Float[Array, " q+f"], dof: int) -> Array:
    """The log density of `old` less that of `new`, under `heavy_tailed`."""
    return (dof + len(new)) / 2 * (jnp.log(dof + (new**2).sum()) - jnp.log(dof + (old**2).sum()))


def renewed(
    white: Float[Array, "... k"], fresh: Float[Array, "..."], draws: Float[Array, "... 2k+dof"], width: Scalar = 1.0
) -> tuple[Float[Array, "... k"], Float[Array, "..."]]:
    """A Crank–Nicolson step that keeps a standard Student-t, and its log ratio.

    A short one is a random walk. With `fresh` at one, only the scale of the new draw depends on the old.
    """
    size = white.shape[-1]
    dof = draws.shape[-1] - 2 * size
    length = (white**2).sum(-1)
    scale = width * jnp.sqrt((dof + length) / (draws[..., size:] ** 2).sum(-1))
    new = jnp.sqrt(1 - fresh**2)[..., None] * white + (fresh * scale)[..., None] * draws[..., :size]
    return new, (dof + size) / 2 * (jnp.log(dof + (new**2).sum(-1)) - jnp.log(dof + length))


def decide_by_task(
    deciders: Float[Array, " T"], each: Float[Array, " T"], shared: Scalar, *, apart: Flag, forced: Flag
) -> tuple[jax.Array, jax.Array]:
    """`decide` for each task, from the tasks' log ratios and that of the shared unknowns.

    Args:
        apart: whether the move left the shared unknowns alone, so that each task decides for itself.
        forced: whether to accept wherever the density isn't zero.
    """
    together = each.sum() + shared
    together = jnp.where(forced & jnp.isfinite(together), 0.0, together)
    return decide(jnp.where(apart, deciders, deciders[0]), jnp.where(apart, each, together))
