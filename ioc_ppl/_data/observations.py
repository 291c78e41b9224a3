"""The recordings as compiled code takes them: in groups of demonstrations, and in independent blocks.

A block is the W values that one covariance spans: the channels of a step, or all values of a demonstration.
Its pattern says which of them were recorded.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from .._control.linalg import namespace
from .._control.stages import wrap_angles
from .._types import Array, Bool, Float, Int, Scalar
from .arrays import inner, sum_by
from .folding import Folding
from .recordings import Recordings

_PATTERN_GROWTH = 4  # Patterns are padded to a power of this, so that other gaps seldom mean other shapes.


class Straightening(NamedTuple):
    """It scales down whatever change of the signals, from those of a fit, doesn't lie along that fit's slopes."""

    errors: Float[Array, "G R C 1"]  # at that fit
    slopes: Float[Array, "G R C k"]
    dual: Float[Array, "G R C k"]  # gives a change's amount along each slope
    shared: Bool[Array, "k 1"]  # the slopes whose amount is one for all groups; the others are those of a start
    factor: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """G groups. A group is one demonstration, the mean of a task's repeats, or padding with a count of zero.

    Where tasks are folded, a group is one piece of that, and its owner is a piece of a task.
    """

    values: Float[Array, "G R C"]  # zero where missing
    seen: Bool[Array, "G R C"]
    count: Float[Array, " G"]  # the demonstrations in each group
    owner: Int[Array, " G"]  # its task
    pattern: Int[Array, "G blocks"]
    gap: Int[Array, "G R C"] | None  # steps since the channel's last value, or 0; None unless the noise is AR(1)
    channels: Int[Array, " C"]  # their positions among the signals
    angular: Bool[Array, " C"] | None  # None if there are no angles
    entries: Int[Array, " W"] | None  # the positions in R·C of a demonstration's one block; None for one per step
    patterns: Bool[Array, "P W"]
    scatter: Float[Array, "P rows W"]  # its Gram matrix is that of the deviations from the groups' means
    scatter_dof: Float[Array, " P"]  # how many independent deviations those rows stand for
    head: Int[Array, " G"] | None  # the group that holds the first piece of the same recording; None unless folded
    heavy_tails: bool = field(metadata={"static": True})
    automatic: bool = field(metadata={"static": True})  # whether the noise is "auto", of an expert with one plan
    longest: int = field(metadata={"static": True})  # the rows of the longest task, which no gap reaches
    deviations: Float[Array, "G R C K"] | None = None  # in place of `scatter`: see `with_deviations`
    straightening: Straightening | None = None
    consecutive: bool = field(default=False, metadata={"static": True})  # if no `gap` is above one, which saves work

    @property
    def block_sizes(self) -> Int[Array, "G blocks"]:
        """The number of recorded entries."""
        return self.patterns.sum(1)[self.pattern]

    def seen_part(self, columns: Float[Array, "T R signals k"]) -> Float[Array, "G R C k"]:
        """Columns over the tasks' signals, as columns over the groups' channels."""
        recorded = columns[:, :, self.channels]
        # Compiled code has every group, so with as many groups as tasks they are the same. NumPy may have a section.
        if len(columns) == 1 or (len(columns) == len(self.owner) and not isinstance(recorded, np.ndarray)):
            return namespace(recorded).broadcast_to(recorded, (len(self.owner), *recorded.shape[1:]))
        return recorded[self.owner]

    def errors(self, signals: Float[Array, "T R signals"]) -> Float[Array, "G R C 1"]:
        """The values less the predicted signals, and zero where one is missing: the n_d of the paper's eq:noisyU."""
        difference = self.values - self.seen_part(signals[..., None])[..., 0]
        if self.angular is not None:
            difference = wrap_angles(self.angular, difference)
        errors = namespace(difference).where(self.seen, difference, 0.0)[..., None]
        if self.straightening is None:
            return errors
        first, slopes, dual, shared, factor = self.straightening
        parts = inner(dual, errors - first)
        linear = slopes @ namespace(parts).where(shared, parts.sum(0), self.over_pieces(parts))[:, None]
        return first + linear + factor * (errors - first - linear)

    def straightened(
        self, signals: Float[Array, "T R signals"], slopes: Array, starts: int, sd: Float[Array, " C"], factor: float
    ) -> "Observations":
        """With a `Straightening` around these signals. The last of their `slopes` are in the `starts`."""
        count = slopes.shape[3] - starts
        shared, own = np.split(self.seen[..., None] * self.seen_part(slopes), [count], axis=3)
        weights = self.count[:, None, None, None] / sd[:, None] ** 2
        own_dual = weights * own @ np.linalg.pinv(self.over_pieces(inner(own, weights * own)))[:, None]
        shared = shared - own @ self.over_pieces(inner(own_dual, shared))[:, None]
        dual = weights * shared @ np.linalg.pinv(inner(shared, weights * shared).sum(0))
        both = np.concatenate([shared, own], axis=3), np.concatenate([dual, own_dual], axis=3)
        found = Straightening(
            self.errors(signals), *both, np.arange(count + starts)[:, None] < count, np.float64(factor)
        )
        return replace(self, straightening=found)

    def as_blocks(self, columns: Float[Array, "G R C k"]) -> Float[Array, "G blocks W k"]:
        """The same columns, with the entries of each block along one axis."""
        return _as_blocks(self.entries, columns)

    def by_task(self, values: Float[Array, "G ..."], tasks: int) -> Float[Array, "T ..."]:
        """Sum the first axis, from groups to tasks."""
        if len(values) == tasks:
            return values
        if tasks == 1:
            return values.sum(0, keepdims=True)
        if isinstance(values, np.ndarray):
            return sum_by(self.owner, values, tasks)
        return jax.ops.segment_sum(values, self.owner, tasks)

    def over_pieces(self, values: Float[Array, "G ..."]) -> Float[Array, "G ..."]:
        """For each group, the sum over all the pieces of its recording."""
        if self.head is None:
            return values
        if namespace(values, self.head) is not np:
            return jax.ops.segment_sum(values, self.head, len(values))[self.head]
        total = np.zeros_like(values)
        np.add.at(total, self.head, values)
        return total[self.head]

    @property
    def leading(self) -> Bool[Array, " G"]:
        """The groups that hold the first piece of a recording."""
        index = np.arange(len(self.count))
        return index == (index if self.head is None else self.head)

    def section(self, first: int, size: int) -> "Observations":
        """`size` groups from `first` on, padded where they run out. It mustn't part the pieces of a recording."""
        wanted = np.arange(first, first + size)
        index = np.minimum(wanted, len(self.count) - 1)
        return replace(
            self,
            values=self.values[index],
            seen=self.seen[index],
            count=self.count[index] * (wanted == index),
            owner=self.owner[index],
            pattern=self.pattern[index],
            gap=None if self.gap is None else self.gap[index],
            head=None if self.head is None else np.where(wanted == index, self.head[index], wanted) - first,
        )


def _as_blocks(entries: Array | None, columns: Array) -> Array:
    return columns if entries is None else columns.reshape(len(columns), 1, -1, columns.shape[-1])[:, :, entries]


def observe(
    recordings: Recordings,
    entries: Int[np.ndarray, " W"] | None,
    autocorrelated: bool,
    heavy_tails: bool,
    automatic: bool,
) -> Observations:
    """The observations, with a group for each demonstration."""
    seen = recordings.seen
    pattern, patterns = _patterns(np.asarray(_as_blocks(entries, seen[..., None]))[..., 0])
    return Observations(
        values=np.where(seen, recordings.values, 0.0),
        seen=seen,
        count=np.ones(len(seen)),
        owner=recordings.piece,
        pattern=pattern,
        gap=gaps(recordings, seen) if autocorrelated else None,
        channels=recordings.channels,
        angular=recordings.angular if recordings.angular.any() else None,
        entries=entries,
        patterns=patterns,
        scatter=np.zeros((len(patterns), 0, patterns.shape[1])),
        scatter_dof=np.zeros(len(patterns)),
        head=first_pieces(recordings.trial_folding, len(seen)),
        heavy_tails=heavy_tails,
        automatic=automatic,
        longest=recordings.folding.longest(seen.shape[1]),
    )


def first_pieces(folding: Folding, pieces: int) -> Int[np.ndarray, " pieces"] | None:
    """The `head` of groups that are folded in this way."""
    return np.arange(pieces) - folding.steps(1)[:, 0] if folding.classes else None


def gaps(recordings: Recordings, trusted: Bool[Array, "D R C"]) -> Int[np.ndarray, "D R C"]:
    """The steps from each value back to its channel's last trusted one, or 0 if there is none."""
    flat = trusted.reshape(-1, trusted.shape[2])
    rows = np.arange(len(flat))[:, None]
    earlier = np.full(flat.shape, -1)
    earlier[1:] = np.maximum.accumulate(np.where(flat, rows, -1), axis=0)[:-1]
    gap = (rows - earlier).reshape(recordings.seen.shape)
    return gap * (recordings.seen & (gap <= recordings.steps[recordings.piece, :, None]))


def predecessors(gap: Int[Array, "G R C"], columns: Float[Array, "G R C k"]) -> Float[Array, "G R C k"]:
    """The entries that lie `gap` steps earlier, perhaps in an earlier piece."""
    flat = columns.reshape(gap.shape[0] * gap.shape[1], *columns.shape[2:])
    rows = np.arange(len(flat))[:, None] - gap.reshape(flat.shape[:2])
    return namespace(columns, gap).take_along_axis(flat, rows[..., None], axis=0).reshape(columns.shape)


def lagged(recordings: Recordings, values: Float[Array, "D R C"], count: int) -> Float[np.ndarray, "count D R C"]:
    """For each value, its channel's last few recorded ones, with the nearest first; or zeros."""
    gap = gaps(recordings, recordings.seen)
    found = [values]
    for _ in range(count):
        found.append((gap > 0) * predecessors(gap, found[-1][..., None])[..., 0])
    return np.array(found[1:])


def _patterns(seen: Bool[np.ndarray, "D blocks W"]) -> tuple[Int[np.ndarray, "D blocks"], Bool[np.ndarray, "P W"]]:
    """Each block's pattern, and the distinct patterns."""
    flat = seen.reshape(-1, seen.shape[-1])
    packed = np.ascontiguousarray(np.packbits(flat, axis=1))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    # A pattern of a whole demonstration costs a large factorisation, so those are padded less.
    size, growth = (1, 2) if seen.shape[1] == 1 else (_PATTERN_GROWTH, _PATTERN_GROWTH)
    while size < len(first):
        size *= growth
    patterns = np.zeros((size, flat.shape[1]), dtype=bool)
    patterns[: len(first)] = flat[first]
    return pattern.reshape(seen.shape[:-1]), patterns
