"""The Gaussian at a fit, weighed by the objective itself.

Each principal axis that may bend is checked. Where all hold, the Gaussian stands. An axis that doesn't is replaced by
its profile.
"""

from typing import NamedTuple

import numpy as np

from .._model.study import Unknowns
from .._types import Float
from .local_fit import LocalFit
from .profile import Arm, Axis, Chart, follow, may_bend, principal_axes, prior_sds, vanished
from .region import Gaussian, Region, in_shares
from .tangent import NO_INFORMATION
from .ties import STEADY_PARAMETER, steady_weights

UNBOUNDED = 30.0
"""The width, in prior sds, of a direction that the data leave open."""

_OPEN = 2.5  # An arm that ends below this height leaves its axis open.
_WIDE = 1.4  # prior sds; so does a longer stretch between the heights of one on its two sides
_LOWER = 0.02  # in log density, for a place to beat the fit


class Uncertainty(NamedTuple):
    """Vectors are in the shares, followed by the free parameters and any open levels."""

    root: Float[np.ndarray, "S k"]  # the covariance is root·rootᵀ
    dof: float  # of Student's t
    method: str
    weak: Float[np.ndarray, "q+f weak"]  # directions, one prior sd long, that the data leave as open as the prior
    region: Region | None = None  # None if the Gaussian holds
    better: Unknowns | None = None  # a place that beats the fit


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
    root = gaussian.root.copy()
    for index in bent:
        root[:size] -= np.outer(axes[index].direction, axes[index].normal @ root[:size])
    region = Region(fit, gaussian._replace(root=root), list(bent.values()), widenings[list(bent)], weak)
    spans = _columns([(up.at(np.ones(1)) - down.at(np.ones(1)))[0] / 2 for down, up in region.sides], size)
    spans /= np.maximum(np.linalg.norm(spans / prior_sds(fit)[:, None], axis=0) / UNBOUNDED, 1.0)
    root = np.hstack([region.root, np.pad(spans, ((0, len(root) - size), (0, 0)))])
    return Uncertainty(root, gaussian.dof, f"{gaussian.method}, and the likelihood's profile", weak, region, better)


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
    within = [in_shares(arm.points[arm.heights <= 1 / widening][-1], q) for arm in arms]
    unbounded = [arm for arm in arms if arm.ended and arm.heights[-1] < _OPEN]
    if axis.information < 1:
        prior_sd = 1 / np.sqrt(max(axis.precision - axis.information, 1.0))  # A user's own prior is narrower.
        wide = np.linalg.norm((within[1] - within[0]) / units) > _WIDE * prior_sd
        return [axis.direction] if unbounded or wide else []
    ways = [_way_along(fit, arm) for arm in unbounded]
    return [way / np.linalg.norm(way / units) for way in ways if way.any()]


def _way_along(fit: LocalFit, arm: Arm) -> Float[np.ndarray, " q+f"]:
    """What is still moving at its end. Where a small weight has reached zero, the others can go no further."""
    q = len(fit.unknowns.shares)
    way = in_shares(arm.points[-1], q) - arm.points[0]
    of_parameters = np.abs(way / prior_sds(fit))[q:] > STEADY_PARAMETER
    loose = np.append(fit.study.present & ~steady_weights(fit, way[:, None]), of_parameters)
    gone = np.append(vanished(arm.points[0, :q], arm.points[-1, :q]), np.zeros_like(of_parameters))
    return way * loose if gone.any() and not (loose & ~gone).any() else way
