"""The covariance of the estimate: Fisher's, widened by the jackknife or by the doubt about the levels.

Through a noisy sensor, a trial says little about the motor noise, and a short one often puts it at zero, where the
weights look far surer than they are. So the weights' covariance is averaged over the levels' posterior under
Jeffreys' prior, along one axis for each variance. For a regression with one variance that gives Student's t.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ioc_ppl._data.arrays import TINY, finite_part, inverse_roots, solve_positive
from ioc_ppl._model.levels import without_negative
from ioc_ppl._search.region import Gaussian
from ioc_ppl._search.tangent import NO_INFORMATION, ROUNDING, Tangent, damp
from ioc_ppl._search.uncertainty import (
    ENOUGH_FOR_JACKKNIFE,
    shifts_without_clusters,
    spare_values,
    without_each,
    without_starts,
)
from ioc_ppl._types import Array, Bool, Float

from .fit import ScoredFit

_STRIDE = 1.5  # between the nodes of an axis, in the level's standard errors there
_FAINT = 3.0  # An axis ends this far below its peak, in log density.
_MOST_NODES_UP, _MOST_NODES_DOWN = 12, 2
_MOST_SHRINKAGE = 4.0  # of a level from one node to the next
_NO_MATTER = 0.03  # An axis is left out if a stride changes the weights' log variance by less.
_LEAST_DOF = 4.0
_RIDGE_DRAWS = 200
_HELD = 1e8  # a precision, in units of the prior's
_UNCLIPPED = 1.7  # a Gaussian's sd, over what is left of that when half of it is clipped

FISHER = "Fisher's information"
WIDENED = "the larger of Fisher's information and the jackknife"

_EDGE = 1.2  # The largest of the jackknife's variances passes this multiple of its asymptotic limit 5% of the time.


class Doubt(NamedTuple):
    """The weights' distribution with the levels averaged out."""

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
    levels = fit.levels[opened]
    varies = fit.likelihood.variances[opened]
    order = np.arange(opened.sum())
    inside = levels > fit.likelihood.floors(fit.levels)[opened]
    known = _node(fit, firm, 0, np.zeros(len(levels), bool)).covariance
    total = known.copy()
    scatter = 0.0
    widening = np.ones(len(levels))
    for index in np.flatnonzero(varies):
        # Each axis holds the levels before it and frees those after it, so that the axes are independent.
        centre, *others = nodes = _axis(fit, firm, int(index), inside & varies & (order > index))
        if not others:
            continue
        chances = _chances(nodes)
        shifts = np.array([node.shift - centre.shift for node in nodes])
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
            other = fit.with_levels(levels)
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
    model = fit.tangent
    size, count = firm.shape
    levels = fit.levels[fit.likelihood.open]
    damped = damp(model, 0.0, np.zeros(model.size, bool))
    descent = damped.reduced(model.descent[:, None])[:, 0]
    unit = np.eye(model.size)
    axes = np.hstack([unit[:, :size] @ firm, unit[:, size:][:, free], unit[:, size + index, None]])
    precision = axes.T @ damped.schur @ axes
    descent = descent @ axes
    step = np.linalg.solve(precision[:-1, :-1], descent[:-1])
    own = model.descent[model.size :].reshape(*damped.regression.shape[:2], 1)
    gain = (descent[:-1] @ step + (own.mT @ damped.own_inverse @ own).sum()) / 2
    covariance = np.linalg.inv(precision[:count, :count])
    best = levels.copy()
    best[free] = np.maximum(levels[free] + step[count:], levels[free] / _MOST_SHRINKAGE)
    log_density = gain - fit.value + np.linalg.slogdet(covariance)[1] / 2
    return _Node(levels[index], np.sqrt(np.linalg.inv(precision)[-1, -1]), log_density, step[:count], covariance, best)


def _log_variance(node: _Node) -> float:
    """The mean over the directions."""
    return np.linalg.slogdet(node.covariance)[1] / len(node.covariance)


def _chances(nodes: list[_Node]) -> Float[np.ndarray, " nodes"]:
    """By the trapezoidal rule, on the scale on which the level's standard error is one.

    Under that prior a variance at zero would be too sure of itself, so there the prior is flat in the variance.
    """
    levels, errors, log_densities = np.array([node[:3] for node in nodes]).T
    order = np.argsort(levels)
    widths = np.zeros(len(nodes))
    gaps = np.diff(levels[order]) / np.sqrt(errors[order][1:] * errors[order][:-1])
    widths[order] = np.append(gaps, 0.0) + np.append(0.0, gaps)
    return special.softmax(
        log_densities + np.log(widths) + np.log(errors) * np.exp(-((2 * levels[0] / errors[0]) ** 2))
    )


class Spread(NamedTuple):
    """The uncertainty of the shares, the free parameters and the open levels."""

    gaussian: Gaussian
    excess: float  # the most by which the jackknife's sd of the weights exceeds Fisher's, if by more than chance


def _fisher(fit: ScoredFit) -> tuple[Float[np.ndarray, "d d"], ...]:
    """The data's and the prior's precision, in units of the prior; and the triangular root of their covariance."""
    model = fit.tangent
    scale = np.asarray(fit.tangent.spread)
    data = np.asarray(without_starts(model.information, model.size)[0]).sum(0) * scale * scale[:, None]
    least = NO_INFORMATION + ROUNDING * data.diagonal()
    prior = np.asarray(model.prior_curvature) * scale * scale[:, None] + np.diag(least)
    precisions, axes = np.linalg.eigh(data + prior)
    root = np.linalg.qr((axes / np.sqrt(np.maximum(precisions, NO_INFORMATION))).T).R.T
    # Rounding would else choose the columns' signs, and with them the draws that a seed gives.
    return data, prior, scale[:, None] * root * np.sign(root.diagonal())


def modelled_root(fit: ScoredFit) -> Float[np.ndarray, "S k"]:
    """Of the covariance of the shares, the free parameters and the open levels, if the model is right."""
    return np.asarray(fit.tangent.basis @ _fisher(fit)[2])


class LevelSpread(NamedTuple):
    """Where the open levels' posterior lies, with their bounds allowed for."""

    centre: Float[np.ndarray, " open"]
    errors: Float[np.ndarray, " open"]  # no more than the estimate or its size


def level_spread(fit: ScoredFit) -> LevelSpread:
    """The weights' variances may lie anywhere on a ridge, which only their bounds end."""
    opened = fit.likelihood.open
    levels = fit.levels[opened]
    root = _fisher(fit)[2][fit.study.shared_count :]
    errors = free = np.linalg.norm(root, axis=1)
    if (bounded := fit.likelihood.layout.of_weights[opened]).any():
        shifts = np.random.default_rng(0).standard_normal((_RIDGE_DRAWS, root.shape[1])) @ root.T
        shifts = without_negative(levels, root, shifts, bounded)
        errors = np.where(bounded, np.minimum(free, _UNCLIPPED * shifts.std(0) + ROUNDING * free), free)
        levels = levels + (1 - errors / free) * shifts.mean(0)
    largest = np.maximum(fit.levels, fit.likelihood.sizes)[opened]
    return LevelSpread(levels, np.minimum(errors, largest))


def spread_of(fit: ScoredFit) -> Spread:
    """By the jackknife where there are trials or clusters enough, and else allowing for the doubt about the levels."""
    model = fit.tangent
    count = len(fit.evaluation.log_likelihood)
    scale = np.asarray(model.spread)
    size = fit.study.shared_count
    data, prior, modelled = _fisher(fit)
    # The weights' own information is what is left once the levels have taken their part.
    levels = (data + prior)[size:, size:]
    coupling = data[size:, :size]
    information, axes = np.linalg.eigh(data[:size, :size] - coupling.T @ np.linalg.solve(levels, coupling))

    root = modelled
    dof = max(spare_values(fit), 1.0)
    excess = 1.0
    method = FISHER
    if (clusters := fit.study.clusters) is not None:
        shifts = np.linalg.solve(modelled, shifts_without_clusters(fit, clusters).T).T
        variances, axes = np.linalg.eigh((len(shifts) - 1) * np.atleast_2d(np.cov(shifts.T, bias=True)))
        root = modelled @ axes * np.sqrt(np.maximum(variances, 1.0))
        dof = len(shifts) - 1.0
        method = f"{WIDENED} over {clusters.name}"
    elif count >= ENOUGH_FOR_JACKKNIFE:
        own = model.lift.T @ fit.scored.information @ model.lift
        scores = fit.scored.score @ model.lift
        # A variance at zero would mostly stay there, so it mustn't take the weights along.
        at_zero = (fit.likelihood.variances & (fit.levels <= 0))[fit.likelihood.open]
        room = np.pad(fit.levels[fit.likelihood.open], (size, 0))
        bounded = np.pad(fit.likelihood.variances[fit.likelihood.open] & ~at_zero, (size, 0))
        held = model._replace(
            prior_curvature=model.prior_curvature + np.diag(np.pad(at_zero, (size, 0)) * _HELD / scale**2)
        )

        def steps_of(model: Tangent, information: Array) -> Float[Array, "d D"]:
            """A trial that alone supports a variance takes it to zero and no further, nor the weights with it."""
            precisions, pulls = without_each(model, fit.study.recordings.owner, information, scores[..., None])
            steps = np.array(solve_positive(precisions, pulls)[..., 0])
            for trial in np.flatnonzero((steps < -room)[:, bounded].any(1)):
                root = np.asarray(inverse_roots(precisions[trial])[1].T)
                steps[trial] = without_negative(room, root, steps[None, trial], bounded)[0]
            return steps.T

        # Where a few trials hold most of the information the jackknife is cautious, which is no sign of a fault.
        excess = _widening(np.linalg.solve(modelled, steps_of(held, 0 * own))[:size].T)[1]
        steps = steps_of(held, own)
        dof = count - 1.0 if _widening(np.linalg.solve(modelled, steps)[:size].T)[1] > 1 else dof
        root = _by_steps(fit, modelled)
        first = _widening(np.linalg.solve(root, steps)[:size].T)[0]
        second = _widening(np.linalg.solve(root, steps_of(model, own))[size:].T)[0]
        # The weights' spread is known only from the trials' count, and their mean has used up one of those.
        between = _share_between_trials(fit, np.asarray(model.basis @ modelled))
        dof = min(dof, (count - 1) / (between**2 + TINY))
        root = np.hstack([root[:, :size] @ first * np.sqrt(1 + between / (count - 1)), root[:, size:] @ second])
        method = WIDENED
    elif fit.solved and fit.likelihood.open.any() and (firm := scale[:size, None] * axes[:, information >= 1]).size:
        doubt = level_doubt(fit, firm)
        back = np.linalg.pinv(firm / scale[:size, None]) / scale[:size]
        variances, axes = np.linalg.eigh(doubt.scale - back @ modelled[:size] @ modelled[:size].T @ back.T)
        added = np.pad(firm @ axes * np.sqrt(np.maximum(variances, 0.0)), ((0, len(scale) - size), (0, 0)))
        root = np.hstack([modelled * np.append(np.ones(size), doubt.widening)[:, None], added])
        dof = min(dof, doubt.dof)
    return Spread(Gaussian(np.asarray(model.basis @ root), dof, method), excess)


def _share_between_trials(fit: ScoredFit, root: Float[np.ndarray, "S k"]) -> float:
    """The share of the variance of the weights' ratios that comes from the trials' own weights, on average."""
    shares = np.asarray(fit.unknowns.shares)
    spreads = fit.levels[fit.likelihood.layout.of_weights]
    if not spreads.any() or np.count_nonzero(shares) < 2:
        return 0.0
    ratios = np.diff(np.diag(1 / np.where(shares, shares, 1.0))[shares != 0], axis=0)
    errors = ratios @ root[: len(shares)]
    between = (ratios * shares**2 * spreads) @ ratios.T / len(fit.evaluation.log_likelihood)
    return min(np.trace(np.linalg.lstsq(errors @ errors.T, between)[0]) / len(ratios), 1.0)


def _by_steps(fit: ScoredFit, modelled: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
    """The triangular root, widened wherever the steps' scores scatter more than those of Gaussian innovations would.

    Noise in proportion to an input that no recording shows has heavy tails, which a few trials' sums would hide.
    """
    model = fit.tangent
    regression = np.asarray(without_starts(model.information, model.size)[1])[fit.study.recordings.owner]
    lift = (model.lift[:, : model.size] - model.lift[:, model.size :] @ regression) @ modelled
    variances, axes = np.linalg.eigh(finite_part(fit.scored.along(lift).scatter).sum(0))
    return modelled @ np.linalg.cholesky((axes * np.maximum(variances, 1.0)) @ axes.T)


def _widening(shifts: Float[np.ndarray, "D d"]) -> tuple[Float[np.ndarray, "d d"], float]:
    """A root of the jackknife's whitened covariance, but of at least one; and its largest sd that is beyond chance.

    Few trials make some variances large by chance alone, so those that aren't beyond it are averaged.
    """
    count, size = shifts.shape
    shifts = shifts - shifts.mean(0)
    variances, axes = np.linalg.eigh((count - 1) / count * shifts.T @ shifts)
    beyond = variances > _EDGE * (1 + np.sqrt(size / (count - 1))) ** 2
    usual = max(variances[~beyond].sum() / max((~beyond).sum(), 1), 1.0)
    return axes * np.sqrt(np.where(beyond, variances, usual)), float(np.sqrt(variances[beyond].max(initial=1.0)))
