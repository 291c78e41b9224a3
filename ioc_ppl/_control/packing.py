"""A tree of arrays as one vector. At a kernel's door, each array costs more than its numbers do."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax


class Layout(NamedTuple):
    """How to undo `pack`. It is hashable, so it can be a static argument."""

    tree: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]  # the shape and type of each


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """What `pack` returns, in a form that compiled code can return too."""

    vector: Any
    layout: Layout = field(metadata={"static": True})


def pack(tree: Any, xp: Any) -> tuple[Any, Layout]:
    """The leaves, end to end as floats. `xp` is NumPy or `jax.numpy`."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [xp.asarray(leaf) for leaf in leaves]
    vector = xp.concatenate([leaf.ravel() for leaf in leaves], dtype=float)
    return vector, Layout(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def unpack(vector: Any, layout: Layout) -> Any:
    leaves, first = [], 0
    for shape, dtype in layout.leaves:
        last = first + math.prod(shape)
        leaves.append(vector[first:last].reshape(shape).astype(dtype))
        first = last
    return layout.tree.unflatten(leaves)
