"""The draws of tasks of very unlike lengths, as one array that is padded only where it is read.

xarray treats it as it does a variable of a file on disk: selecting is free, and the values are made on first use.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from .._runtime import require_memory
from .._types import Float, Int

_COPIES = 2  # the padded values, and what is first made of them


class Part(NamedTuple):
    """The draws of some tasks of similar lengths."""

    tasks: Int[np.ndarray, " own"]
    values: Float[np.ndarray, "chain draw own rows width"]


def padded_lazily(parts: Sequence[Part]) -> np.ndarray | indexing.MemoryCachedArray:
    """(chain, draw, T, rows, width), with the tasks in their order and NaN beyond each part's rows."""
    whole = _Ragged(parts)
    if not math.prod(whole.shape):
        return np.empty(whole.shape)
    lazy: Any = indexing.LazilyIndexedArray(whole)  # xarray's annotations refuse what it does itself here.
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _Ragged(BackendArray):
    def __init__(self, parts: Sequence[Part]) -> None:
        chains, draws, *_, width = parts[0].values.shape
        tasks = sum(len(part.tasks) for part in parts)
        rows = max(part.values.shape[3] for part in parts)
        self._parts = parts
        self.shape = (chains, draws, tasks, rows, width)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        """Each entry of `key` selects along its own axis."""
        picked = [np.arange(size)[own] for size, own in zip(self.shape, key, strict=True)]
        chains, draws, tasks, rows, columns = axes = [np.atleast_1d(own) for own in picked]
        require_memory(
            math.prod(map(len, axes)),
            "values of the posterior's trajectories, with every task padded to the longest,",
            _COPIES,
            'Select variables, tasks, steps or draws first, as in var_names=["theta"] or .sel(task=...).',
        )
        found = np.full([*map(len, axes)], np.nan)
        for part in self._parts:
            here = np.flatnonzero(np.isin(tasks, part.tasks))
            held = np.flatnonzero(rows < part.values.shape[3])
            within = np.searchsorted(part.tasks, tasks[here])
            for chain, own in zip(found, chains, strict=True):
                chain[:, here[:, None], held] = part.values[own][np.ix_(draws, within, rows[held], columns)]
        return found.reshape([len(own) for own in picked if own.ndim])
