"""What the doubt about the noise levels adds to the weights' covariance, where trials are too few for a jackknife.

Through a noisy sensor, a trial says little about the motor noise, and a short one often puts it at zero, where the
weights look far surer than they are. So the weights' covariance is averaged over the levels' posterior under
Jeffreys' prior, along one axis for each variance. For a regression with one variance that gives Student's t.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ioc_ppl._data.arrays import TINY
from ioc_ppl._search.tangent import damp
from ioc_ppl._types import Bool, Float

from .fit import ScoredFit

_STRIDE = 1.5  # between the nodes of an axis, in the level's standard errors there
_FAINT = 3.0  # An axis ends this far below its peak, in log density.
_MOST_NODES_UP, _MOST_NODES_DOWN = 12, 2
_MOST_SHRINKAGE = 4.0  # of a level from one node to the next
_NO_MATTER = 0.03  # An axis is left out if a stride changes the weights' log variance by less.
_LEAST_DOF = 4.0


class Doubt(NamedTuple):
    scale: Float[np.ndarray, "k k"]  # of a Student-t, in the directions asked for
    dof: float
    widening: Float[np.ndarray, " open"]  # of each level's own standard error


class _Node(NamedTuple):
    """One value of a level, with the other unknowns integrated out by Laplace's method."""

    level: float
    error: float  # the level's standard error here
    log_density: float
    shift: Float[np.ndarray, " k"]  # of the weights
    covariance: Float[np.ndarray, "k k"]  # of the weights
    best: Float[np.ndarray, " open"]  # the levels, with the free ones at their best


def level_doubt(fit: ScoredFit, firm: Float[np.ndarray, "size k"]) -> Doubt:
    """For the weights and parameters, in the directions `firm` that the data determine."""
    opened = fit.likelihood.open
    levels, varies, order = fit.levels[opened], fit.likelihood.variances[opened], np.arange(opened.sum())
    inside = levels > fit.likelihood.floors(fit.levels)[opened]
    known = _node(fit, firm, 0, np.zeros(len(levels), bool)).covariance
    total, scatter, widening = known.copy(), 0.0, np.ones(len(levels))
    for index in np.flatnonzero(varies):
        # Each axis holds the levels before it and frees those after it, so that the axes are independent.
        centre, *others = nodes = _axis(fit, firm, int(index), inside & varies & (order > index))
        if not others:
            continue
        chances, shifts = _chances(nodes), np.array([node.shift - centre.shift for node in nodes])
        covariances = np.array([node.covariance for node in nodes])
        total += np.tensordot(chances, covariances, 1) - known + shifts.T * chances @ shifts
        sizes = np.array([_log_variance(node) for node in nodes])
        scatter += chances @ (sizes - chances @ sizes) ** 2
        offsets = np.array([node.level - centre.level for node in nodes])
        widening[index] = max(np.sqrt(chances @ offsets**2) / (centre.error + centre.level), 1.0)
    dof = max(2 / (scatter + TINY), _LEAST_DOF)  # Satterthwaite's
    return Doubt(total * (1 - 2 / dof), dof, widening)


def _axis(
    fit: ScoredFit, firm: Float[np.ndarray, "size k"], index: int, free: Bool[np.ndarray, " open"]
) -> list[_Node]:
    """The nodes along one level, with the estimate first. It stands alone if the level doesn't matter."""
    nodes = [centre := _node(fit, firm, index, free)]

    def walk(side: int, count: int) -> Iterator[_Node]:
        node = centre
        for _ in range(count):
            levels = node.best.copy()
            levels[index] = max(node.level + side * _STRIDE * node.error, node.level / _MOST_SHRINKAGE)
            levels = np.maximum(levels, fit.likelihood.floors(fit.levels)[fit.likelihood.open])
            if levels[index] == node.level:
                return
            other = fit.moved(unknowns=fit.unknowns._replace(free=np.concatenate([fit.free, levels])))
            if not other.solved or other.failures > fit.failures:
                return
            yield (node := _node(other, firm, index, free))
            if node.log_density < max(each.log_density for each in nodes) - _FAINT:
                return

    for node in walk(1, _MOST_NODES_UP):
        if len(nodes) == 1 and abs(_log_variance(node) - _log_variance(centre)) < _NO_MATTER:
            return nodes
        nodes.append(node)
    nodes.extend(walk(-1, _MOST_NODES_DOWN))
    return nodes


def _node(fit: ScoredFit, firm: Float[np.ndarray, "size k"], index: int, free: Bool[np.ndarray, " open"]) -> _Node:
    model, (size, count), levels = fit.tangent, firm.shape, fit.levels[fit.likelihood.open]
    damped = damp(model, 0.0, np.zeros(model.size, bool))
    descent, unit = damped.reduced(model.descent[:, None])[:, 0], np.eye(model.size)
    axes = np.hstack([unit[:, :size] @ firm, unit[:, size:][:, free], unit[:, size + index, None]])
    precision, descent = axes.T @ damped.schur @ axes, descent @ axes
    step = np.linalg.solve(precision[:-1, :-1], descent[:-1])
    own = model.descent[model.size :].reshape(*damped.regression.shape[:2], 1)
    gain = (descent[:-1] @ step + (own.mT @ damped.own_inverse @ own).sum()) / 2
    covariance, best = np.linalg.inv(precision[:count, :count]), levels.copy()
    best[free] = np.maximum(levels[free] + step[count:], levels[free] / _MOST_SHRINKAGE)
    log_density = gain - fit.value + np.linalg.slogdet(covariance)[1] / 2
    return _Node(levels[index], np.sqrt(np.linalg.inv(precision)[-1, -1]), log_density, step[:count], covariance, best)


def _log_variance(node: _Node) -> float:
    """The mean over the directions."""
    return np.linalg.slogdet(node.covariance)[1] / len(node.covariance)


def _chances(nodes: list[_Node]) -> Float[np.ndarray, " nodes"]:
    """By the trapezoidal rule, on the scale on which the level's standard error is one."""
    levels, errors, log_densities = np.array([node[:3] for node in nodes]).T
    order, widths = np.argsort(levels), np.zeros(len(nodes))
    gaps = np.diff(levels[order]) / np.sqrt(errors[order][1:] * errors[order][:-1])
    widths[order] = np.append(gaps, 0.0) + np.append(0.0, gaps)
    return special.softmax(log_densities + np.log(widths))
