"""Where the data allow the unknowns, if that is no ellipsoid: a sum of profiles and of a Gaussian in the other axes."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.arrays import TINY
from .._model.weights import normalized, with_their_signs
from .._types import Float
from .local_fit import LocalFit
from .profile import VANISHED, Arm, Axis, Chart, principal_axes, prior_sds
from .steps import Steps
from .ties import steady_weights

_ENDLESS = 1e15  # stands for infinity in sums
# At the end of an arm, a weight is zero below this share of its estimate, and the scale is below the second.
_GONE, _SCALE_GONE = 6 * VANISHED, 40 * VANISHED
_GROWING = 0.005  # of the largest offset, for a weight to be among those that dwarf the scale
_DRAWS, _SPOT_CHECKS = 250, 12  # If so many draws hold as they are, the others aren't checked.
_OFFERS = 32  # for each draw, since weights must keep their signs
_HALVINGS = 5
_LENIENCE = 2.0  # A draw holds up to this multiple of its expected squared height, plus its square.
_LEVEL = 0.1  # An arm that ends below this height is flat.
_ROUNDS = 6  # of Dinkelbach's method for the end of a ratio's interval
_NODES = 16  # between two places of a profile, for its density


class Gaussian(NamedTuple):
    """An estimate's covariance, in the shares, the free parameters and any open levels."""

    root: Float[np.ndarray, "S k"]  # the covariance is root·rootᵀ
    dof: float  # of Student's t
    method: str


class Side(NamedTuple):
    """An `Arm`, as offsets in the region's chart."""

    heights: Float[np.ndarray, " places"]
    offsets: Float[np.ndarray, "places q+f"]
    lengths: Float[np.ndarray, " places"]  # from the fit, in the prior's sds
    ended: bool
    give: float = 0.0  # the share by which it lengthens for one standard error of the other axes, if it is flat

    def at(self, heights: Float[np.ndarray, " B"]) -> Float[np.ndarray, "B q+f"]:
        """The farthest offsets within these heights."""
        own, offsets = self.heights, self.offsets
        if not self.ended and own[-1] > 0:
            own = np.append(own, own[-1] * _ENDLESS)
            offsets = np.vstack([offsets, offsets[-1] * _ENDLESS])
        below = np.searchsorted(own, heights, side="right") - 1
        above = np.minimum(below + 1, len(own) - 1)
        share = (heights - own[below]) / (own[above] - own[below] + TINY) * (above > below)
        return offsets[below] + share[:, None] * (offsets[above] - offsets[below])


@dataclass(frozen=True, eq=False)
class Region:
    """Where the data allow the shares and the free parameters, if that is no ellipsoid.

    Attributes:
        gaussian: in the axes that hold.
        arms: both of each other axis, with its `widenings`.
        weak: as in `Uncertainty`.
        around: the weight that the ratios are to, if there is one.
    """

    fit: LocalFit
    gaussian: Gaussian
    arms: list[list[Arm]]
    widenings: Float[np.ndarray, " axes"]
    weak: Float[np.ndarray, "q+f weak"]
    around: int | None = None

    @cached_property
    def chart(self) -> Chart:
        """Offsets add up only among weights that keep their scale."""
        fit = self.fit
        return Chart.by_effects(
            fit, steady_weights(fit, self.weak, self.around) if self.weak.size else fit.study.present
        )

    @cached_property
    def sides(self) -> list[tuple[Side, Side]]:
        side = partial(_side, self.fit, self.chart, np.linalg.norm(self.root, axis=1))
        return [(side(down), side(up)) for down, up in self.arms]

    @cached_property
    def root(self) -> Float[np.ndarray, "S k"]:
        """Of the Gaussian, in the chart."""
        return self.chart.changes(self.gaussian.root)

    def farthest(
        self, slopes: Float[np.ndarray, "B q+f"], heights: Float[np.ndarray, " B"]
    ) -> Float[np.ndarray, "B q+f"]:
        """The points that go farthest up these slopes. Each axis gets a part of the height, by what it gains for it."""
        root = self.root[: slopes.shape[1]]
        linear = slopes @ root
        gains = [heights * np.linalg.norm(linear, axis=1)]
        upwards = []
        for sides in self.sides:
            down, up = ((slopes * side.at(heights)).sum(1) for side in sides)
            free = np.where(up > down, *((slopes * side.at(heights * VANISHED)).sum(1) for side in sides[::-1]))
            gains.append(np.maximum(np.maximum(up, down) - free, 0.0))
            upwards.append(up > down)
        first, *parts = heights * np.maximum(gains / (np.linalg.norm(gains, axis=0) + TINY), VANISHED)
        points = self.chart.centre + (first / (np.linalg.norm(linear, axis=1) + TINY))[:, None] * linear @ root.T
        for (down_side, up_side), part, flag in zip(self.sides, parts, upwards, strict=True):
            down, up = (side.at(part) * (1 + side.give * heights[:, None]) for side in (down_side, up_side))
            chosen = np.where(flag[:, None], up, down)
            # Both arms of a flat axis may lead the same way, as they do from a floor. The fit itself is then farthest.
            points += chosen * ((slopes * chosen).sum(1, keepdims=True) >= 0)
        return points

    def ratio_ends(
        self, above: Float[np.ndarray, "q q"], below: Float[np.ndarray, " q"], heights: Float[np.ndarray, " K"]
    ) -> Float[np.ndarray, "q K 2"]:
        """The intervals of above·shares / below·shares. They are Fieller's where all axes hold."""
        q = len(below)
        if np.count_nonzero(below) == 1 and self.around is None:
            return replace(self, around=int(np.abs(below).argmax())).ratio_ends(above, below, heights)
        rows, own, signs = (part.ravel() for part in np.meshgrid(np.arange(q), heights, [-1.0, 1.0], indexing="ij"))
        above = above[rows.astype(int)]
        shares = self.chart.centre[:q]
        if below @ shares <= 0:
            return (signs * np.inf).reshape(q, -1, 2)
        ratios = above @ shares / (below @ shares)
        unbounded = np.zeros(len(ratios), bool)
        for _ in range(_ROUNDS):
            slopes = np.pad(
                signs[:, None] * (above - ratios[:, None] * below), ((0, 0), (0, len(self.chart.centre) - q))
            )
            weights = self.farthest(slopes, own)[:, :q]
            weights = np.where(self.fit.study.signed, weights, np.maximum(weights, 0.0))
            tops, bottoms = (above * weights).sum(1), weights @ below
            unbounded |= (bottoms <= 0) & (signs * tops > 0)
            found = np.divide(tops, bottoms, out=ratios.copy(), where=bottoms > 0)
            unbounded |= signs * found > np.sqrt(_ENDLESS) * np.abs(above).sum(1) / (below @ shares)
            ratios = np.where(unbounded, ratios, signs * np.maximum(signs * ratios, signs * found))
        return np.where(unbounded, signs * np.inf, ratios).reshape(q, -1, 2)

    def draws(self) -> Float[np.ndarray, "draws S"]:
        """The shares, the free parameters, and the changes of any levels. Along a profile the prior is flat."""
        fit = self.fit
        rng = np.random.default_rng(0)
        root = self.root
        dof = self.gaussian.dof
        centre = np.pad(self.chart.centre, (0, len(root) - len(self.chart.centre)))
        count = _DRAWS * _OFFERS
        stretch = np.sqrt(dof / rng.chisquare(dof, (count, 1))) if np.isfinite(dof) else np.ones((count, 1))
        linear = stretch * rng.standard_normal((count, root.shape[1])) @ root.T
        bent = np.zeros_like(linear)
        squares = np.zeros(count)
        for sides, widening in zip(self.sides, self.widenings, strict=True):
            offsets, heights = _along(sides, special.ndtr(stretch[:, 0] * rng.standard_normal(count)))
            bent[:, : offsets.shape[1]] += offsets
            squares += (widening * heights) ** 2
        q = len(fit.study.signed)
        kept = with_their_signs((centre + linear + bent)[:, :q], fit.study.signed, _DRAWS)
        found = centre + linear[kept] + bent[kept]
        all_held = True
        for index, offer in enumerate(kept):
            if index == _SPOT_CHECKS and all_held:
                break
            found[index], held = self._supported(centre, linear[offer], bent[offer], squares[offer])
            all_held &= held
        found[:, :q] = np.where(fit.study.signed, found[:, :q], np.maximum(found[:, :q], 0.0))
        return found

    def _supported(
        self, centre: np.ndarray, linear: np.ndarray, bent: np.ndarray, square: float
    ) -> tuple[np.ndarray, bool]:
        """A draw, drawn in towards the fit until the objective agrees with its height; and whether it did at once."""
        fit = self.fit
        q = len(fit.study.signed)
        size = len(self.chart.centre)
        least = self.widenings.max() ** 2
        for halvings in range(_HALVINGS):
            point = centre + bent / 2**halvings + linear / 2 ** max(halvings - 2, 0)
            shares = normalized(np.where(fit.study.signed, point[:q], np.maximum(point[:q], 0.0)))
            free = np.concatenate([point[q:size], fit.unknowns.free[size - q :]])
            other = fit.moved(unknowns=fit.unknowns._replace(shares=shares, free=free))
            if other.solved and np.isfinite(other.value):
                steps = Steps(other)
                held = np.linalg.qr(steps.directions).Q[:size, : fit.study.shared_count]
                rise = other.value - steps.gain(steps.best(held, np.zeros(held.shape[1]))) - fit.value
                if 2 * rise < _LENIENCE * (
                    square + self._squared_length(point - centre - bent / 2**halvings) + _LENIENCE * least
                ):
                    return point, not halvings
        return centre, False

    def _squared_length(self, change: Float[np.ndarray, " S"]) -> float:
        return float(sum(axis.precision * (axis.normal @ change[: len(axis.normal)]) ** 2 for axis in self._axes))

    @cached_property
    def _axes(self) -> list[Axis]:
        return principal_axes(self.fit)


def _along(sides: tuple[Side, Side], quantiles: Float[np.ndarray, " B"]) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the heights at these quantiles of an axis's own posterior."""
    down, up = sides
    lengths = np.concatenate([-down.lengths[:0:-1], up.lengths])
    offsets, heights = (
        np.concatenate([getattr(down, part)[:0:-1], getattr(up, part)]) for part in ("offsets", "heights")
    )
    nodes = np.linspace(0, len(lengths) - 1, _NODES * len(lengths))
    places = np.arange(len(lengths))
    middles = np.interp((nodes[1:] + nodes[:-1]) / 2, places, heights)
    finite = np.abs(offsets).max(1) < np.sqrt(_ENDLESS)
    mass = np.append(
        0.0, np.cumsum(np.exp(-(middles**2) / 2) * np.diff(np.interp(nodes, places[finite], lengths[finite])) + TINY)
    )
    chosen = np.interp(quantiles * mass[-1], mass, nodes)
    drawn = np.column_stack([np.interp(chosen, places[finite], column) for column in offsets[finite].T])
    return drawn, np.interp(chosen, places, heights)


def in_shares(points: Float[np.ndarray, "... q+f"], q: int) -> Float[np.ndarray, "... q+f"]:
    """With the weights scaled to Σ|w| = 1."""
    return np.concatenate([normalized(points[..., :q]), points[..., q:]], axis=-1)


def _side(fit: LocalFit, chart: Chart, errors: Float[np.ndarray, " S"], arm: Arm) -> Side:
    """Where an arm ends, the weights that have all but vanished are zero, and those that dwarf the others infinite."""
    q = len(chart.anchor)
    points = in_shares(arm.points, q)
    lengths = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0) / prior_sds(fit), axis=1)))
    offsets = chart.offsets(points)
    if not arm.ended or len(points) == 1:
        return Side(arm.heights, offsets, lengths, arm.ended)
    last = offsets[-1].copy()
    shares = chart.centre[:q]
    give = 0.0
    if chart.anchor @ points[-1, :q] < _SCALE_GONE:
        last[:q] *= np.where(np.abs(last[:q]) > _GROWING * np.abs(last[:q]).max() + 1, _ENDLESS, 1.0)
    else:
        gone = np.abs(shares + last[:q]) < _GONE * np.abs(shares)
        last[:q] = np.where(gone, -shares, last[:q])
        if arm.heights[-1] < _LEVEL and gone.sum() == 1:
            give = (errors[:q][gone] / np.abs(shares[gone])).item()
    heights, lengths = (np.append(values, values[-1]) for values in (arm.heights, lengths))
    return Side(heights, np.vstack([offsets, last]), lengths, True, give)
