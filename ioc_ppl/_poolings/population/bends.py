"""Coordinates for a member's traits in which its posterior is nearly Gaussian. It takes NumPy or JAX arrays.

The prior is Gaussian in the weights' logs. The likelihood is nearly so in the weights themselves, since the KKT
conditions are linear in them, and so its ridges are curved in the logs. These coordinates follow those ridges. All
vectors are changes from each member's mode, and only the weights' w = q − 1 traits are affected.
"""

from typing import NamedTuple

import numpy as np

from ioc_ppl._control.linalg import matvec, namespace
from ioc_ppl._data.arrays import inverse_roots
from ioc_ppl._types import Array, Bool, Float

from .traits import Traits

_STEP = 1e-3  # of the difference that gives a slope, in standard deviations of the prior
_MOST_STRETCH = 3.0


class Bends(NamedTuple):
    """Each member's map between its traits and those coordinates."""

    loading: Float[Array, "w q"]
    signed: Bool[Array, " q"]
    base: Float[Array, "M q"]  # one for an unsigned weight, and a signed one's value
    anchor: Float[Array, "M q"]  # the unsigned weights' parts in a scale that is held
    back: Float[Array, "M w q"]  # from changes of the weights to those of the traits, to first order
    axes: Float[Array, "M w w"]  # of the likelihood, one prior sd long, with the least determined first
    inverse_axes: Float[Array, "M w w"]
    strength: Float[Array, "M w"]  # the data's share of the precision along each

    def _linear(self, change: Float[Array, "... M w"]) -> Float[Array, "... M w"]:
        xp = namespace(change, self.base)
        values = matvec(self.loading.T, change)
        weights = xp.where(self.signed, self.base + values, xp.exp(xp.where(self.signed, 0.0, values)))
        return matvec(self.back, weights / (self.anchor * weights).sum(-1, keepdims=True) - self.base)

    def linear(self, change: Float[Array, "... M d"]) -> Float[Array, "... M d"]:
        """Coordinates that are linear in the weights, and equal to the traits to first order."""
        count = len(self.loading)
        return namespace(change).concatenate([self._linear(change[..., :count]), change[..., count:]], axis=-1)

    def traits(self, point: Float[Array, "... M d"]) -> tuple[Float[Array, "... M d"], Float[Array, "... M"]]:
        """The traits at these coordinates, and the log Jacobian.

        Each axis is shifted and stretched by what the weaker ones do to it, so the map is one to one.
        """
        xp = namespace(point, self.base)
        count = len(self.loading)
        wanted = matvec(self.inverse_axes, point[..., :count])
        log_jacobian = 0 * point[..., 0]
        change = matvec(self.axes[..., :1], wanted[..., :1])
        for index in range(1, count):
            axis = self.axes[..., index]
            strength = self.strength[:, index]
            both = self._linear(xp.stack([change, change + _STEP * axis]))
            here, ahead = (self.inverse_axes[:, index] * both).sum(-1)
            stretch = 1 + strength * (xp.clip((ahead - here) / _STEP, 1 / _MOST_STRETCH, _MOST_STRETCH) - 1)
            change = change + axis * ((wanted[..., index] - strength * here) / stretch)[..., None]
            log_jacobian = log_jacobian - xp.log(stretch)
        return xp.concatenate([change, point[..., count:]], axis=-1), log_jacobian


def bends_at(
    traits: Traits,
    values: Float[Array, "M values"],
    anchor: Float[np.ndarray, "M q"],
    information: Float[np.ndarray, "M d d"],
    precision: Float[Array, "... d d"],
) -> Bends:
    """Around the members' modes, at which they have these values, this information, and a prior of this precision."""
    q = len(traits.signed)
    loading = traits.loading[: q - 1, :q]
    base = np.where(traits.signed, values[:, :q], 1.0)
    slopes = loading.T - base[..., None] * (anchor @ loading.T)[:, None]
    unit = np.ones(q)
    moved = traits.signed & loading.any(0)
    unit[moved] = np.abs(loading).max(0, initial=0.0)[moved]
    root, inverse = inverse_roots(np.asarray(precision)[..., : q - 1, : q - 1])
    ratios, axes = np.linalg.eigh(inverse @ information[:, : q - 1, : q - 1] @ inverse.mT)
    back = np.linalg.pinv(slopes / unit[:, None]) / unit
    strength = ratios / (1 + ratios)
    return Bends(loading, traits.signed, base, anchor, back, inverse.mT @ axes, axes.mT @ root.mT, strength)
