"""A tree of arrays as one vector. At a kernel's door, each array costs more than its numbers do."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Layout(NamedTuple):
    """How to undo `pack`. It is hashable, so it can be a static argument."""

    tree: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]  # the shape and type of each


def pack(tree: Any, xp: Any) -> tuple[Any, Layout]:
    """The leaves, end to end as floats. `xp` is NumPy or `jax.numpy`."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [xp.asarray(leaf) for leaf in leaves]
    vector = xp.concatenate([leaf.ravel() for leaf in leaves], dtype=float)
    return vector, Layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def unpack(vector: jax.Array, layout: Layout) -> Any:
    parts = jax.numpy.split(vector, np.cumsum([math.prod(shape) for shape, _ in layout.leaves])[:-1])
    return layout.tree.unflatten(
        part.reshape(shape).astype(dtype) for part, (shape, dtype) in zip(parts, layout.leaves, strict=True)
    )
