"""An expert's own unknowns as one vector, the *levels*, and their prior.

The vector holds the expert's quantities, then the variances of the channels' recording errors, and then a free number
for each pair of channels, which sets their correlation. A source of scatter is held as a variance, because the
likelihood's ridges are then straight, and zero is a value like any other.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._control.linalg import namespace
from .._types import Array, Bool, Float, Int

PAIR_SPREAD = 0.7
"""The prior sd of the number that sets the correlation of two channels. It makes that about uniform."""


Kind: TypeAlias = Literal["variance", "weight variance", "correlation", "signed"]
"""A weight variance is that of each weight's log. Only ratios of weights can be known, so results report theirs."""


class Quantity(NamedTuple):
    """Some of an expert's own unknowns, under the name that results give them."""

    name: str
    dim: str  # of its variable in a posterior; empty for one number, whose one label is empty too
    labels: tuple[str, ...]  # of its entries
    kind: Kind = "variance"
    present: bool = True  # If not, it is zero, and no result shows it.

    @property
    def is_variance(self) -> bool:
        return self.kind in ("variance", "weight variance")

    @property
    def dims(self) -> tuple[str, ...]:
        return (self.dim,) if self.dim else ()

    def row(self, label: str) -> str:
        """An entry's name in a summary."""
        return self.name + f"[{label}]" * bool(label)

    def shown(self, levels: Float[Array, "... entries"]) -> Float[Array, "... entries"]:
        """The values that users give: an sd for a variance."""
        xp = namespace(levels)
        return xp.sqrt(levels) if self.is_variance else xp.tanh(levels) if self.kind == "correlation" else levels

    def held(self, values: Float[np.ndarray, "... entries"]) -> Float[np.ndarray, "... entries"]:
        """The inverse of `shown`."""
        return values**2 if self.is_variance else np.arctanh(values) if self.kind == "correlation" else values


@dataclass(frozen=True)
class LevelLayout:
    """What the entries of the levels are.

    Attributes:
        channels: zero for an expert whose recording noise is a `NoiseState` beside the levels.
        open_choices: the expert's.
    """

    quantities: tuple[Quantity, ...] = ()
    channels: int = 0
    open_choices: tuple[str, ...] = ()

    @property
    def own(self) -> int:
        """How many entries the quantities have."""
        return sum(len(quantity.labels) for quantity in self.quantities)

    @property
    def entries(self) -> list[tuple[Quantity, str]]:
        """The quantity and the label of each of those."""
        return [(quantity, label) for quantity in self.quantities for label in quantity.labels]

    @property
    def recording(self) -> slice:
        """The entries that are the channels' variances."""
        return slice(self.own, self.own + self.channels)

    @property
    def variances(self) -> Bool[np.ndarray, " levels"]:
        """Which entries are variances."""
        own = [quantity.is_variance for quantity, _ in self.entries]
        return np.array(own + [True] * self.channels + [False] * math.comb(self.channels, 2), bool)

    def split(self, levels: Float[Array, "... levels"]) -> dict[str, Array]:
        """Each quantity's entries."""
        ends = np.cumsum([len(quantity.labels) for quantity in self.quantities])
        return {q.name: levels[..., end - len(q.labels) : end] for q, end in zip(self.quantities, ends, strict=True)}

    @property
    def of_weights(self) -> Bool[np.ndarray, " levels"]:
        """Which entries are the variances of the weights' logs."""
        own = [quantity.kind == "weight variance" for quantity, _ in self.entries]
        return np.pad(np.array(own, bool), (0, len(self.variances) - self.own))

    def for_ratios(self, levels: Float[Array, "... levels"], ratios: Float[Array, "q q"]) -> Float[Array, "... levels"]:
        """The levels, with the variances of these combinations of the weights' logs in place of their own."""
        if not self.of_weights.any():
            return levels
        place = np.eye(len(self.of_weights))[self.of_weights]
        return levels * ~self.of_weights + levels @ place.T @ (ratios**2).T @ place

    def reported(self, levels: Float[Array, "... levels"], ratios: Float[Array, "q q"]) -> dict[str, Array]:
        """The quantities as results show them."""
        parts = self.split(self.for_ratios(levels, ratios))
        shown = [quantity for quantity in self.quantities if quantity.present]
        return {q.name: q.shown(parts[q.name] if q.dim else parts[q.name][..., 0]) for q in shown}

    def scaled(
        self, levels: Float[Array, "... levels"], scales: Float[Array, "... own+1"]
    ) -> Float[Array, "... levels"]:
        """The levels, or only their `own`, under these factors on the sds of those and of the recording noise."""
        size = levels.shape[-1]
        factors = scales[..., np.minimum(np.arange(size), self.own)] ** 2
        return levels * namespace(levels, scales).where(self.variances[:size], factors, 1.0)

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


def without_negative(
    levels: Float[np.ndarray, " size"],
    root: Float[np.ndarray, "size k"],
    shifts: Float[np.ndarray, "draws size"],
    bounded: Bool[np.ndarray, " size"],
) -> Float[np.ndarray, "draws size"]:
    """Each of a Gaussian's shifts, moved by the fewest standard errors that keep the `bounded` levels at zero or above.

    The data may fix only sums of variances, which clipping them one by one would break.
    """
    from scipy.optimize import nnls

    bounded = bounded & root.any(1)
    lacking = -(levels + shifts)[:, bounded]
    found = shifts.copy()
    inverse = np.linalg.pinv(root[bounded])
    for index in np.flatnonzero((lacking > 0).any(1)):
        found[index] += root @ root[bounded].T @ nnls(root[bounded].T, inverse @ lacking[index])[0]
    return found
