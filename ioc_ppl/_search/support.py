"""The Gaussian at a fit, weighed by the objective itself.

Each principal axis that may bend is checked. Where all hold, the Gaussian stands. An axis that doesn't is replaced by its
profile, and the region of the estimate is then the sum of those profiles and of the Gaussian in the other axes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.arrays import TINY
from .._model.study import Unknowns
from .._model.weights import normalized, with_their_signs
from .._types import Bool, Float
from .local_fit import LocalFit
from .profile import VANISHED, Arm, Axis, Chart, follow, may_bend, principal_axes, prior_sds
from .steps import Steps
from .tangent import NO_INFORMATION

UNBOUNDED = 30.0
"""The width, in prior sds, of a direction that the data leave open."""

_OPEN = 2.5  # An arm that ends below this height leaves its axis open.
_WIDE = 1.4  # prior sds; so does a longer stretch between the heights of one on its two sides
_ENDLESS = 1e15  # stands for infinity in sums
_LOWER = 0.02  # in log density, for a place to beat the fit
_SMALL_SHARE = 0.02  # A share that may be zero counts as this large at least: its ratios swing at the slightest move.
_STEADY = 0.25  # A ratio is steady if one prior sd along the open axes moves it by less than this share of itself.
_FELT = 3.0  # standard errors, by which a weight moves the recordings
_DRAWS, _SPOT_CHECKS = 250, 12  # If so many draws hold as they are, the others aren't checked.
_OFFERS = 32  # for each draw, since weights must keep their signs
_HALVINGS = 5
_LENIENCE = 2.0  # A draw holds up to this multiple of its expected squared height, plus its square.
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
        sides: both of each other axis, with its `widenings`.
    """

    fit: LocalFit
    chart: Chart
    gaussian: Gaussian
    sides: list[tuple[Side, Side]]
    widenings: Float[np.ndarray, " axes"]

    def farthest(
        self, slopes: Float[np.ndarray, "B q+f"], heights: Float[np.ndarray, " B"]
    ) -> Float[np.ndarray, "B q+f"]:
        """The points that go farthest up these slopes. Each axis gets a part of the height, by what it gains for it."""
        root = self.gaussian.root[: slopes.shape[1]]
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
            points += np.where(flag[:, None], up_side.at(part), down_side.at(part))
        return points

    def ratio_ends(
        self, above: Float[np.ndarray, "q q"], below: Float[np.ndarray, " q"], heights: Float[np.ndarray, " K"]
    ) -> Float[np.ndarray, "q K 2"]:
        """The intervals of above·shares / below·shares. They are Fieller's where all axes hold."""
        q = len(below)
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
        root, dof, _ = self.gaussian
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


class Uncertainty(NamedTuple):
    """Vectors are in the shares, followed by the free parameters and any open levels."""

    root: Float[np.ndarray, "S k"]  # the covariance is root·rootᵀ
    dof: float  # of Student's t
    method: str
    weak: Float[np.ndarray, "q+f weak"]  # directions, one prior sd long, that the data leave as open as the prior
    region: Region | None = None  # None if the Gaussian holds
    better: Unknowns | None = None  # a place that beats the fit


def steady_weights(fit: LocalFit, weak: Float[np.ndarray, "q+f weak"]) -> Bool[np.ndarray, " q"]:
    """The largest set of weights whose ratios hold still along the `weak` directions."""
    shares = np.asarray(fit.unknowns.shares)
    weak = weak[: len(shares)]
    felt = fit.quadratic.effects * np.abs(shares)  # the recordings' shift by each weight, in standard errors
    size = np.where(felt > _FELT, np.abs(shares), np.maximum(np.abs(shares), _SMALL_SHARE))
    cross = weak[:, None] * shares[None, :, None] - weak[None] * shares[:, None, None]
    tied = np.linalg.norm(cross, axis=2) < _STEADY * np.outer(size, size)
    # A weight at zero has a steady ratio to anything, so it can't anchor a set or count for one.
    anchors = (size == np.abs(shares)) | (np.abs(shares) == np.abs(shares).max())
    return np.asarray(
        tied[np.argmax(anchors * ((tied * anchors).sum(1) + felt / (1 + felt.max())))] & fit.study.present
    )


def supported(fit: LocalFit, gaussian: Gaussian) -> Uncertainty:
    """The uncertainty that the objective supports."""
    axes = principal_axes(fit)
    size = len(fit.unknowns.shares) + len(fit.free)
    weak = _columns([axis.direction for axis in axes if axis.information < 1], size)
    chart = Chart.by_effects(fit, steady_weights(fit, weak) if weak.size else fit.study.present)
    if not (fit.solved and np.isfinite(fit.value) and axes):
        return Uncertainty(chart.changes(gaussian.root), gaussian.dof, gaussian.method, weak)
    precisions = np.array([axis.precision for axis in axes]) + NO_INFORMATION
    errors = np.linalg.norm(np.array([axis.normal for axis in axes]) @ gaussian.root[:size], axis=1)
    widenings = np.maximum(errors * np.sqrt(precisions), 1.0)
    # Where the data have no curvature, they say nothing of that factor either.
    firm = np.array([axis.information >= 1 for axis in axes])
    widenings[precisions < 1 / 2] = np.median(widenings[firm]) if firm.any() else 1.0
    directions = chart.changes(_columns([axis.direction for axis in axes], size))
    checked = np.flatnonzero(may_bend(fit, directions * widenings / np.sqrt(precisions)))
    arms = {index: [follow(fit, chart, axes[index], side, widenings[index]) for side in (-1, 1)] for index in checked}
    best = min((arm.best for pair in arms.values() for arm in pair), key=lambda each: each.value, default=fit)
    better = best.unknowns if best.value < fit.value - _LOWER else None
    bent = {index: pair for index, pair in arms.items() if not all(arm.holds for arm in pair)}
    if not bent:
        return Uncertainty(chart.changes(gaussian.root), gaussian.dof, gaussian.method, weak, better=better)

    flat = [index for index in bent if precisions[index] < 2 * NO_INFORMATION]
    for index, pair in bent.items():
        error = directions[:, index] * widenings[index] / np.sqrt(precisions[index])
        others = [(axes[other].normal, directions[:, other]) for other in flat if other != index and index in flat]
        bent[index] = [_completed(arm, chart, side * error, others) for arm, side in zip(pair, (-1, 1), strict=True)]
    opened = [axis.direction for index, axis in enumerate(axes) if axis.information < 1 and index not in bent]
    opened += [way for index, pair in bent.items() for way in _open_ways(fit, pair, axes[index], widenings[index])]
    weak = _columns(opened, size)
    chart = Chart.by_effects(fit, steady_weights(fit, weak)) if weak.size else chart
    root = gaussian.root.copy()
    for index in bent:
        root[:size] -= np.outer(axes[index].direction, axes[index].normal @ root[:size])
    rest = gaussian._replace(root=chart.changes(root))
    sides = [(_side(fit, chart, down), _side(fit, chart, up)) for down, up in bent.values()]
    spans = _columns([(up.at(np.ones(1)) - down.at(np.ones(1)))[0] / 2 for down, up in sides], size)
    spans /= np.maximum(np.linalg.norm(spans / prior_sds(fit)[:, None], axis=0) / UNBOUNDED, 1.0)
    root = np.hstack([rest.root, np.pad(spans, ((0, len(root) - size), (0, 0)))])
    method = f"{gaussian.method}, and the likelihood's profile"
    return Uncertainty(root, gaussian.dof, method, weak, Region(fit, chart, rest, sides, widenings[list(bent)]), better)


def _columns(vectors: list[np.ndarray], size: int) -> Float[np.ndarray, "size k"]:
    return np.array(vectors).reshape(-1, size).T


def _completed(arm: Arm, chart: Chart, error: np.ndarray, others: list[tuple[np.ndarray, np.ndarray]]) -> Arm:
    """An arm that holds is the Gaussian's. A flat one has slid along the `others`, whose own arms cover that."""
    if arm.holds:
        heights = np.arange(2 * _OPEN)
        return arm._replace(heights=heights, points=chart.centre + np.outer(heights, error), ended=False)
    if not others:
        return arm
    offsets = chart.offsets(arm.points)
    return arm._replace(points=chart.centre + offsets - sum(np.outer(offsets @ normal, way) for normal, way in others))


def _open_ways(fit: LocalFit, arms: list[Arm], axis: Axis, widening: float) -> list[np.ndarray]:
    """The directions, one prior sd long, in which an axis's profile leaves the unknowns open."""
    q = len(fit.unknowns.shares)
    units = prior_sds(fit)
    within = [_in_shares(arm.points[arm.heights <= 1 / widening][-1], q) for arm in arms]
    unbounded = [arm for arm in arms if arm.ended and arm.heights[-1] < _OPEN]
    if axis.information < 1:
        return [axis.direction] if unbounded or np.linalg.norm((within[1] - within[0]) / units) > _WIDE else []
    ways = [_in_shares(arm.points[-1], q) - arm.points[0] for arm in unbounded]
    return [way / np.linalg.norm(way / units) for way in ways if way.any()]


def _in_shares(points: Float[np.ndarray, "... q+f"], q: int) -> Float[np.ndarray, "... q+f"]:
    return np.concatenate([normalized(points[..., :q]), points[..., q:]], axis=-1)


def _side(fit: LocalFit, chart: Chart, arm: Arm) -> Side:
    """Where an arm ends, the weights that have all but vanished are zero, and those that dwarf the others infinite."""
    q = len(chart.anchor)
    points = _in_shares(arm.points, q)
    lengths = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0) / prior_sds(fit), axis=1)))
    offsets = chart.offsets(points)
    if not arm.ended or len(points) == 1:
        return Side(arm.heights, offsets, lengths, arm.ended)
    last = offsets[-1].copy()
    shares = chart.centre[:q]
    if chart.anchor @ points[-1, :q] < _OPEN**4 * VANISHED:
        last[:q] *= np.where(np.abs(last[:q]) > _STEADY * np.abs(last[:q]).max() * _SMALL_SHARE + 1, _ENDLESS, 1.0)
    else:
        last[:q] = np.where(np.abs(shares + last[:q]) < _OPEN**2 * VANISHED * np.abs(shares), -shares, last[:q])
    return Side(
        np.append(arm.heights, arm.heights[-1]), np.vstack([offsets, last]), np.append(lengths, lengths[-1]), True
    )
