"""Tests of a filter's standardised innovations, which are independent and standard normal if the model is right.

Each returns the channels that fail it, with the size of the effect. The filter is an approximation, so a departure
counts only if it is notable as well as significant.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import special

from .._data.arrays import TINY
from .._data.observations import lagged
from .._data.recordings import Recordings
from .._model.study import Study
from .._types import Array, Float

_LEVEL = 0.002  # of each test, over all channels
_LAGS = 4
_EXACT = 0.3  # A channel with innovations of a smaller RMS is at its noise floor, and holds nothing to test.
_NOTABLE_MISS = 1.3  # standard errors RMS
_NOTABLE_CORRELATION, _NOTABLE_SIZE, _NOTABLE_KURTOSIS = 0.15, 1.3, 5.0
_GROSS = 4.0  # sds
LEAST_FOR_KURTOSIS = 20  # values, below which the test's approximation fails


class InnovationTests:
    """The tests, for the innovations of these recordings."""

    def __init__(self, recordings: Recordings, standardized: Float[Array, "D R C"]) -> None:
        self._recordings = recordings
        self._values = np.nan_to_num(standardized) * recordings.seen
        self._count = recordings.seen.sum((0, 1))
        self._size = np.sqrt((self._values**2).sum((0, 1)) / self._count)

    def _failing(self, p_values: np.ndarray, notable: np.ndarray, effect: np.ndarray) -> dict[str, float]:
        failing = (self._size > _EXACT) & notable & (p_values < _LEVEL / len(effect))
        return {self._recordings.names[c]: float(effect[c]) for c in np.flatnonzero(failing)}

    @cached_property
    def mean(self) -> dict[str, float]:
        """Whether the trials of a task all miss the same way at some steps. The effect is in standard errors RMS."""
        repeats = self._recordings.repeats
        cells = np.count_nonzero(repeats, axis=(0, 1))
        between = (self._recordings.pooled(self._values) ** 2 / np.maximum(repeats, 1)).sum((0, 1))
        # Given all the values' squares, the part that lies in the means has a beta distribution.
        share = between / (self._count * self._size**2 + TINY)
        within = self._count - cells
        tails = special.betainc(np.maximum(within, 1) / 2, cells / 2, np.clip(1 - share, 0, 1))
        p_values = np.where(within > 0, tails, 1)
        effect = np.sqrt(share * self._count / cells)
        return self._failing(p_values, effect > _NOTABLE_MISS, effect)

    @cached_property
    def autocorrelation(self) -> dict[str, float]:
        """The largest correlation with one of the channel's last few values."""
        products = self._values * lagged(self._recordings, self._values, _LAGS)
        total = products.sum((1, 2))
        pairs = np.count_nonzero(products, axis=(1, 2))
        scores = np.abs(total) / np.sqrt((products**2).sum((1, 2)) + TINY)
        effect = most_significant(total / (pairs * self._size**2 + TINY), scores)
        return self._failing(2 * _LAGS * special.ndtr(-scores.max(0)), np.abs(effect) > _NOTABLE_CORRELATION, effect)

    @cached_property
    def size(self) -> dict[str, float]:
        """An RMS above one, which only known noise or new data can give."""
        p_values = special.chdtrc(self._count, self._count * self._size**2)
        return self._failing(p_values, self._size > _NOTABLE_SIZE, self._size)

    @cached_property
    def heavy_tails(self) -> dict[str, float]:
        """The kurtosis, which is 3 for Gaussian innovations."""
        kurtosis = ((self._values / (self._size + TINY)) ** 4).sum((0, 1)) / self._count
        p_values = kurtosis_tail(kurtosis, np.maximum(self._count, LEAST_FOR_KURTOSIS))
        return self._failing(p_values, (kurtosis > _NOTABLE_KURTOSIS) & (self._count >= LEAST_FOR_KURTOSIS), kurtosis)

    @property
    def gross(self) -> bool:
        """Whether one value is so far out that it alone may fail the other tests."""
        return bool(self.heavy_tails and np.abs(self._values).max() > 2 * _GROSS)

    @property
    def suspicious(self) -> bool:
        """Whether a better fit may exist."""
        return bool(self.mean or self.autocorrelation or self.size)


def most_significant(correlations: Float[np.ndarray, "k C"], scores: Float[np.ndarray, "k C"]) -> np.ndarray:
    """For each channel, the correlation with the largest score."""
    return np.take_along_axis(correlations, scores.argmax(0)[None], 0)[0].clip(-1, 1)


def kurtosis_tail(kurtosis: np.ndarray, n: np.ndarray) -> np.ndarray:
    """The chance of so large a kurtosis in n Gaussian values (Anscombe and Glynn's approximation)."""
    n = np.asarray(n, float)  # Its fourth power may exceed any integer.
    mean = 3 * (n - 1) / (n + 1)
    sd = np.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skew = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9)) * np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    ratio = (1 - 2 / shape) / (1 + np.maximum(kurtosis - mean, 0) / sd * np.sqrt(2 / (shape - 4)))
    return special.ndtr((np.cbrt(ratio) - 1 + 2 / (9 * shape)) / np.sqrt(2 / (9 * shape)))


def listed(effects: dict[str, float], form: str) -> str:
    """The channels that fail a test, each with its effect in this form."""
    return ", ".join(f"{name!r} ({form.format(value)})" for name, value in effects.items())


def largest(study: Study, standardized: Float[Array, "D R C"], channels: Collection[str]) -> str:
    """A sentence that says where to find the largest of these channels' values."""
    recordings = study.recordings
    sizes = np.abs(np.nan_to_num(standardized)) * recordings.seen * np.isin(recordings.names, list(channels))
    entry, row, channel = np.unravel_index(sizes.argmax(), sizes.shape)
    while row and sizes[entry, row - 1, channel] > max(sizes.max() / 3, _GROSS):
        row -= 1  # The filter followed that value, and so missed the next.
    trial = recordings.trial[entry]
    task = recordings.owner[trial]
    return (
        f"The largest, of {sizes.max():.0f} sds, is that of {recordings.names[channel]!r} at step "
        f"{recordings.steps[recordings.piece[entry], row]} of repeat {trial - recordings.firsts[task]}"
        f"{study.places()[task]}, counting from 0."
    )
