"""Tasks of very unlike lengths in one array, without padding them all to the longest. It takes NumPy or JAX arrays.

The array's rows suit the shortest tasks, and a longer task is folded into several consecutive *pieces* of so many rows.
An array over rows then has an entry for each piece along its first axis, where it would have one for each task. Work
that goes row by row, or sums over everything, doesn't notice. The solver gets whole tasks, in a few *classes* of one
length each. Usually nothing is folded: each task is one piece, and all these methods do nothing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, TypeVar

import jax
import numpy as np

from .._control.arguments import row_count
from .._control.linalg import namespace
from .._types import Array, Int

Tree = TypeVar("Tree")

# The solver is compiled once more for each class, so a new one must save this share of the rows.
_MOST_CLASSES, _WORTHWHILE = 4, 0.4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Folding:
    """Where each task's pieces lie. They go class by class, while an array over tasks keeps the user's order.

    A task of the first class is one piece.
    """

    order: Int[Array, " T"] | None = None  # the tasks, class by class
    place: Int[Array, " T"] | None = None  # each one's position in that order
    classes: tuple[tuple[int, int], ...] = field(default=(), metadata={"static": True})  # (tasks, pieces of each)

    @property
    def _pieces(self) -> Int[np.ndarray, " T"]:
        """Of each task in `order`."""
        counts, pieces = np.array(self.classes).T
        return np.repeat(pieces, counts)

    def of_repeats(self, owner: Int[np.ndarray, " D"]) -> "Folding":
        """The folding of demonstrations of these tasks."""
        return self if self.place is None else _into(self._pieces[self.place[owner]])

    def longest(self, rows: int) -> int:
        """The rows of the longest class, where a piece has `rows`."""
        return rows * max((pieces for _, pieces in self.classes), default=1)

    def steps(self, rows: int) -> Int[np.ndarray, "pieces R"]:
        """The step that each row stands for. If nothing is folded, one piece stands for all."""
        if not self.classes:
            return np.arange(rows)[None]
        ranks = [np.tile(np.arange(pieces), count) for count, pieces in self.classes]
        return np.concatenate(ranks)[:, None] * rows + np.arange(rows)

    def repeat(self, values: Tree) -> Tree:
        """An array over tasks, as one over their pieces."""
        if self.order is None:
            return values
        tasks = self.order[np.repeat(np.arange(len(self.order)), self._pieces)]
        return jax.tree.map(lambda leaf: namespace(leaf, tasks).take(leaf, tasks, axis=0), values)

    def first(self, values: Tree) -> Tree:
        """An array over pieces, as that of each task's first."""
        if self.order is None:
            return values
        firsts = np.cumsum(self._pieces) - self._pieces
        return jax.tree.map(lambda leaf: self._by_task([leaf[firsts]]), values)

    def gather(self, values: Array, how: Literal["sum", "max", "any", "all"] = "sum") -> Array:
        """An array over pieces, reduced to one over tasks."""
        if self.order is None:
            return values
        return self._by_task([getattr(part, how)(1) for part in self._by_class(values)])

    def split(self, tree: Tree) -> list[Tree]:
        """Each class's part of arrays over tasks or over pieces, with its tasks unfolded."""
        if (order := self.order) is None:
            return [tree]
        ends = np.cumsum([0, *(count for count, _ in self.classes)])

        def parts(leaf: Array) -> list[Array]:
            if len(leaf) == len(order):
                return [namespace(leaf, order).take(leaf, order[a:b], axis=0) for a, b in pairwise(ends)]
            return [
                part.reshape(len(part), part.shape[1] * part.shape[2], *part.shape[3:]) for part in self._by_class(leaf)
            ]

        leaves, structure = jax.tree.flatten(tree)
        return [jax.tree.unflatten(structure, own) for own in zip(*map(parts, leaves), strict=True)]

    def join(self, trees: Sequence[Tree]) -> Tree:
        """The inverse of `split`. An array runs over rows if its second axis differs between the classes."""
        if self.order is None:
            return trees[0]

        def joined(*parts: Array) -> Array:
            if parts[0].shape[1:] == parts[-1].shape[1:]:
                return self._by_task(parts)
            shapes = [(count * pieces, *parts[0].shape[1:]) for count, pieces in self.classes]
            return namespace(*parts).concatenate([part.reshape(to) for part, to in zip(parts, shapes, strict=True)])

        return jax.tree.map(joined, *trees)

    def map(self, function: Callable[..., Tree], *stacked: object) -> Tree:
        """function(*stacked), for a function of whole tasks of one length."""
        return self.join([function(*part) for part in self.split(stacked)]) if self.classes else function(*stacked)

    def tasks(self, tree: Tree) -> Callable[[int], Tree]:
        """A function that gives one task's part of NumPy arrays, unfolded."""
        if not self.classes:
            return lambda task: jax.tree.map(lambda leaf: leaf[task], tree)
        parts = self.split(tree)
        ends = np.cumsum([0, *(count for count, _ in self.classes)])

        def pick(task: int) -> Tree:
            place = int(np.asarray(self.place)[task])
            kind = int(np.searchsorted(ends, place, side="right")) - 1
            return jax.tree.map(lambda leaf: leaf[place - ends[kind]], parts[kind])

        return pick

    def fold(self, arrays: Sequence[Array], rows: int, axis: int = 0) -> np.ndarray:
        """Each task's array, with its class's rows along `axis`, end to end as pieces of `rows` rows."""
        ordered = arrays if self.order is None else [arrays[task] for task in self.order]
        shapes = ((math.prod(own.shape[: axis + 1]) // rows, rows, *own.shape[axis + 1 :]) for own in ordered)
        return np.concatenate([array.reshape(shape) for array, shape in zip(ordered, shapes, strict=True)])

    def task_rows(self, rows: int, count: int) -> Int[np.ndarray, " T"]:
        """The rows of each of the `count` tasks."""
        return np.full(count, rows) if self.place is None else rows * self._pieces[self.place]

    def padded(self, values: np.ndarray, rows: int) -> np.ndarray:
        """An array over pieces, as one with `rows` rows for each task. Rows that no piece holds are NaN."""
        if self.order is None:
            return values[:, :rows]
        found = np.full((len(self.order), rows, *values.shape[2:]), np.nan)
        for tasks, part in self.split((np.arange(len(found)), values)):
            found[tasks, : part.shape[1]] = part[:, :rows]
        return found

    def like(self, flags: Array, leaf: Array) -> Any:
        """A value for each task, shaped to broadcast against an array over tasks or over pieces."""
        flags = flags if len(leaf) == len(flags) else self.repeat(flags)
        return flags.reshape(-1, *[1] * (leaf.ndim - 1))

    def choose(self, flags: Array, if_true: Tree, if_false: Tree) -> Tree:
        """Each task's part of one of two trees."""
        return jax.tree.map(
            lambda *both: namespace(flags, *both).where(self.like(flags, both[0]), *both), if_true, if_false
        )

    def _by_class(self, values: Array) -> list[Array]:
        """An array over pieces, as one of shape (tasks, pieces, ...) for each class."""
        ends = np.cumsum([0, *(count * pieces for count, pieces in self.classes)])
        parts = (values[a:b] for a, b in pairwise(ends))
        return [part.reshape(*own, *values.shape[1:]) for part, own in zip(parts, self.classes, strict=True)]

    def _by_task(self, parts: Sequence[Array]) -> Array:
        xp = namespace(*parts, self.place)
        return xp.take(xp.concatenate(parts), self.place, axis=0)


def folding_for(horizons: Int[np.ndarray, " T"], least_saving: float) -> tuple[Folding, int]:
    """The folding that suits these tasks, and the rows of a piece.

    Args:
        least_saving: the rows that one more class must save, to be worth its compilation.
    """
    longest = row_count(int(horizons.max()))
    if len(horizons) * longest <= least_saving:
        return Folding(), longest
    distinct, which = np.unique(horizons, return_inverse=True)
    needed = np.array([row_count(int(horizon)) for horizon in distinct])[which]

    def padded(sizes: list[int]) -> Int[np.ndarray, " T"]:
        whole = -(-np.sort(sizes) // min(sizes)) * min(sizes)
        return whole[np.searchsorted(whole, needed)]

    sizes = [longest]
    while len(sizes) < _MOST_CLASSES:
        best = min(([*sizes, size] for size in np.unique(needed).tolist()), key=lambda more: padded(more).sum())
        if padded(sizes).sum() - padded(best).sum() < max(least_saving, _WORTHWHILE * padded(sizes).sum()):
            break
        sizes = best
    if len(sizes) == 1:
        return Folding(), longest
    return _into(padded(sizes) // min(sizes)), min(sizes)


def _into(pieces: Int[np.ndarray, " T"]) -> Folding:
    order = np.argsort(pieces, kind="stable")
    kinds, counts = np.unique(pieces, return_counts=True)
    return Folding(order, np.argsort(order), tuple(zip(counts.tolist(), kinds.tolist(), strict=True)))
