"""A tree of arrays as one vector. Passing an array to compiled code has a fixed cost, which is then paid once."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import accumulate, pairwise
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._types import Array, Float


class Layout(NamedTuple):
    """How to undo `pack`. It is hashable, so it can be a static argument."""

    tree: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and type of each


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """What `pack` returns, in a form that compiled code can return too."""

    vector: Float[Array, " size"]
    layout: Layout = field(metadata={"static": True})


def pack(tree: object, xp: ModuleType) -> tuple[Float[Array, " size"], Layout]:
    """The leaves, end to end as floats. `xp` is NumPy or `jax.numpy`."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [xp.asarray(leaf) for leaf in leaves]
    vector = xp.concatenate(leaves, axis=None, dtype=float)
    return vector, Layout(structure, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))


def unpack(vector: Float[Array, "... size"], layout: Layout) -> Any:
    """The tree that was packed, whose type only `layout` knows. Leading axes lead each leaf too."""
    leading = vector.shape[:-1]
    leaves = [vector[part].reshape(leading + shape).astype(dtype) for part, shape, dtype in _places(layout.leaves)]
    return jax.tree.unflatten(layout.tree, leaves)


@lru_cache
def _places(leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> list[tuple[Any, tuple[int, ...], np.dtype]]:
    ends = accumulate((math.prod(shape) for shape, _ in leaves), initial=0)
    return [(np.s_[..., first:last], *leaf) for (first, last), leaf in zip(pairwise(ends), leaves, strict=True)]
