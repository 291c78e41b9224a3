"""Sufficient statistics in place of a task's repeats, so that work doesn't grow with their number."""

from dataclasses import replace

import numpy as np

from .._types import Float
from .arrays import TINY
from .observations import Observations, first_pieces
from .recordings import Recordings

_MOST_PADDING = 4  # The deviations of all tasks are padded to the most repeats, but to no more than this many times.
_CHEAP_VALUES = 2**10  # So many values of padding cost little, and let other numbers of repeats share a program.


def condense(recordings: Recordings, each: Observations) -> Observations:
    """A group for each task, with the mean of its repeats and their scatter; or `each` if that would lose anything."""
    firsts = recordings.first_recorded
    count = recordings.pooled(each.count)
    uneven = len(count) * (count.max() - 1) > _MOST_PADDING * count.sum()
    too_correlated = uneven if each.automatic else each.gap is not None
    if each.heavy_tails or too_correlated or (each.seen != each.seen[firsts][each.owner]).any():
        return each
    deviations = each.as_blocks(recordings.deviations[..., None])[..., 0]
    total, width = each.patterns.shape
    scatter = np.zeros((total, width, width))
    dof = np.bincount(each.pattern[firsts].ravel(), np.repeat(count - 1, each.pattern.shape[1]), total)
    for index in np.flatnonzero(dof * each.patterns.any(1)):
        rows = deviations[each.pattern == index]
        size = np.sqrt((rows**2).sum(0)) + TINY
        # By singular values, so that the rows beyond the deviations' rank are the last, and zero.
        _, singular, directions = np.linalg.svd(np.linalg.qr(rows / size, mode="r"), full_matrices=False)
        rank = min(len(singular), int(dof[index]))
        scatter[index, :rank] = (singular[:, None] * directions * size)[:rank]
    return replace(
        each,
        values=recordings.mean,
        seen=each.seen[firsts],
        count=count,
        owner=np.arange(len(count)),
        pattern=each.pattern[firsts],
        gap=None if each.gap is None else each.gap[firsts],
        head=first_pieces(recordings.folding, len(count)),
        scatter=scatter,
        scatter_dof=dof,
    )


def deviation_columns(recordings: Recordings, grouped: Observations) -> Float[np.ndarray, "G R C K"]:
    """The D deviations of each group's repeats from their mean, rotated into D − 1 that are independent."""
    count = np.asarray(grouped.count)[:, None, None, None]
    columns = np.zeros((*grouped.values.shape, int(count.max())))
    if count.max() > 1:
        repeat = recordings.trial - recordings.firsts[recordings.owner[recordings.trial]]
        columns[recordings.piece, :, :, repeat] = recordings.deviations
    rotated = columns[..., 1:] - columns[..., :1] / (np.sqrt(count) + 1)
    return rotated * (np.arange(1, count.max()) < count)


def with_deviations(recordings: Recordings, grouped: Observations, spare: int) -> Observations:
    """The condensed observations, with deviations that give the repeats' likelihood under any Gaussian noise.

    If there are more of them than a recording has values, they are rotated again, so that all but so many are zero.
    Of those zeros, `spare` are kept as the last columns, and `scatter_dof` counts the others.
    """
    columns = deviation_columns(recordings, grouped)
    most = grouped.longest * columns.shape[2] + spare
    wanted = max(columns.shape[3], _CHEAP_VALUES // grouped.values.size)
    width = min(most, wanted and 1 << (wanted - 1).bit_length())

    def triangular(own: np.ndarray) -> np.ndarray:
        kept = np.swapaxes(np.linalg.qr(own.reshape(len(own), -1, own.shape[3]).mT, mode="r"), 1, 2)
        return _padded(kept.reshape(*own.shape[:3], -1), width)

    many = columns.shape[3] > most - spare
    columns = recordings.folding.map(triangular, columns) if many else _padded(columns, width)
    left = np.repeat(np.maximum(grouped.count - 1 - width, 0), grouped.pattern.shape[1])
    dof = np.bincount(grouped.pattern.ravel(), left, len(grouped.patterns))
    return replace(grouped, deviations=columns, scatter=0 * grouped.scatter, scatter_dof=dof)


def _padded(columns: Float[np.ndarray, "G R C _"], width: int) -> Float[np.ndarray, "G R C K"]:
    return np.pad(columns, [(0, 0)] * 3 + [(0, width - columns.shape[3])])
