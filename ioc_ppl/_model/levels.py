"""An expert's own unknowns as one vector, the *levels*, and their prior.

The vector holds the expert's quantities, then the variances of the channels' recording errors, and then a free number
for each pair of channels, which sets their correlation. A source of scatter is held as a variance, because the
likelihood's ridges are then straight, and zero is a value like any other.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data.arrays import namespace
from .._types import Array, Bool, Float, Int

PAIR_SPREAD = 0.7
"""The prior sd of the number that sets the correlation of two channels. It makes that about uniform."""


class Quantity(NamedTuple):
    """Some of an expert's own unknowns, under the name that results give them."""

    name: str
    dim: str  # of its variable in a posterior
    labels: tuple[str, ...]  # of its entries
    is_variance: bool = True  # If so, results show its root. If not, it may have either sign.
    present: bool = True  # If not, it is zero, and no result shows it.


@dataclass(frozen=True)
class LevelLayout:
    """What the entries of the levels are.

    Attributes:
        channels: zero for an expert whose recording noise is a `NoiseState` beside the levels.
        variant_name: what the expert's variants differ in, if it has several.
    """

    quantities: tuple[Quantity, ...] = ()
    channels: int = 0
    variant_name: str = ""

    @property
    def own(self) -> int:
        """How many entries the quantities have."""
        return sum(len(quantity.labels) for quantity in self.quantities)

    @property
    def recording(self) -> slice:
        """The entries that are the channels' variances."""
        return slice(self.own, self.own + self.channels)

    @property
    def variances(self) -> Bool[np.ndarray, " levels"]:
        """Which entries are variances."""
        own = [quantity.is_variance for quantity in self.quantities for _ in quantity.labels]
        return np.array(own + [True] * self.channels + [False] * math.comb(self.channels, 2), bool)

    def split(self, levels: Float[Array, "... levels"]) -> dict[str, Array]:
        """Each quantity's entries."""
        ends = np.cumsum([len(quantity.labels) for quantity in self.quantities])
        return {q.name: levels[..., end - len(q.labels) : end] for q, end in zip(self.quantities, ends, strict=True)}

    def reported(self, levels: Float[Array, "... levels"]) -> dict[str, Array]:
        """The quantities as results show them."""
        xp = namespace(levels)
        parts = self.split(levels)
        shown = [quantity for quantity in self.quantities if quantity.present]
        return {q.name: xp.sqrt(parts[q.name]) if q.is_variance else parts[q.name] for q in shown}

    def scaled(self, own: Float[Array, "... own"], scale: Float[Array, "..."]) -> Float[Array, "... own"]:
        """The quantities, if all sds are `scale` times as large."""
        return own * namespace(own, scale).where(self.variances[: self.own], scale[..., None] ** 2, 1.0)

    def cov(self, levels: Float[Array, "... levels"]) -> Float[Array, "... C C"]:
        """The covariance of the recording errors."""
        return recording_cov(levels[..., self.own :], self.channels)

    def joined(
        self, own: Float[np.ndarray, "... own"], cov: Float[Array, "... W W"]
    ) -> Float[np.ndarray, "... levels"]:
        """The levels that have these quantities and this `cov`."""
        recording = recording_levels(np.asarray(cov)[..., : self.channels, : self.channels])
        return np.concatenate([own, recording], axis=-1)


class LevelMap(NamedTuple):
    """The levels as a function of unknowns with a Gaussian prior. A variance is a square, so its prior is in its sd."""

    base: Float[Array, " levels"] = np.zeros(0)  # the known levels, and the floors of the others
    units: Float[Array, "open levels"] = np.zeros((0, 0))
    squared: Bool[Array, " open"] = np.zeros(0, bool)
    prior_sd: Float[Array, " open"] = np.zeros(0)
    variants: Int[Array, " candidates"] = np.zeros(1, int)

    def levels(self, latent: Float[Array, "... open"]) -> Float[Array, "... levels"]:
        return self.base + namespace(latent).where(self.squared, latent**2, latent) @ self.units


def recording_cov(entries: Float[Array, "... entries"], channels: int) -> Float[Array, "... C C"]:
    """From the channels' variances and the pairs' numbers. Those fill a triangle, whose rows are then normalised."""
    unit = np.eye(channels)
    rows, columns = np.tril_indices(channels, -1)
    root = unit + (entries[..., channels:, None, None] * unit[rows, :, None] * unit[columns, None]).sum(-3)
    root = root * namespace(entries).sqrt(entries[..., :channels] / (root**2).sum(-1))[..., None]
    return root @ root.mT


def recording_levels(cov: Float[np.ndarray, "... C C"]) -> Float[np.ndarray, "... entries"]:
    """The inverse of `recording_cov`."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    root = np.linalg.cholesky(cov / np.sqrt(variances[..., None] * variances[..., None, :]))
    rows, columns = np.tril_indices(cov.shape[-1], -1)
    return np.concatenate([variances, root[..., rows, columns] / root[..., rows, rows]], axis=-1)
