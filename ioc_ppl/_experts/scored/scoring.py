"""Fisher's scoring on the innovations: the search for an expert who states a likelihood.

A filter's score leaves out how the linearisations move, and the likelihood has a small step wherever a plan's
active set changes. So the likelihood guards only the long steps. Near the answer, the score alone sets a step's length,
and the search ends on the size of that step.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._model.study import Unknowns
from ioc_ppl._runtime import compiled
from ioc_ppl._search.bounded import Bounds, multipliers_of_bounds, project, share_bounds
from ioc_ppl._search.local_fit import Status
from ioc_ppl._search.tangent import damp, take_step
from ioc_ppl._types import Array, Bool, Float

from .fit import ScoredFit

TOLERANCE, ROUGH = 2e-4, 0.3
"""On a step's gain in log density: a fiftieth of a standard error, and most of one."""

_MOST_STEPS, _PATIENCE = 100, 25  # After so many, the longest step allowed shrinks, which ends any cycle.
_NEAR = 1.0  # in log density; a gain below it is too small for the likelihood to judge
_MOST_SHRINKAGE = 30.0  # of a variance in one step, unless the data can't tell it from zero
_LONGEST, _AFTER_FAILURE, _DECAY = 3.0, 0.3, 0.8  # factors on the step
_WELL_JUDGED = 0.25  # The length stays while the slope after a step is within this share of the slope before.
_PROGRESS = 0.5  # A step that leaves less than this share of the gain is taken, though the likelihood fell a little.
_DAMPING_GROWTH = 10.0


class _Step(NamedTuple):
    unknowns: Unknowns
    change: Float[Array, "T K"]
    gain: float
    on_floor: Bool[Array, " q"]


@compiled
def _multipliers(problem: Problem, gram: Array, room: Array) -> Array:
    return multipliers_of_bounds(gram, room)


def _propose(frozen: bool, kept: Array, fit: ScoredFit, length: float = 1.0, damping: float = 0.0) -> _Step:
    """The scoring step within the bounds of the weights and the variances."""
    model, unknowns, opened = fit.tangent, fit.unknowns, fit.likelihood.open
    model = model._replace(descent=length * model.descent)
    q, first = len(unknowns.shares), len(unknowns.shares) + len(fit.free)
    levels, floors, varies = (
        fit.levels[opened],
        fit.likelihood.floors(fit.levels)[opened],
        fit.likelihood.variances[opened],
    )
    least = np.where(varies & (levels > fit.resolution), np.maximum(floors, levels / _MOST_SHRINKAGE), floors)
    shares = share_bounds(fit.given, fit.goal, unknowns.shares, model)
    normals = np.vstack([kept @ model.basis[:q], model.basis[first:][varies]]).T
    offsets = np.maximum(np.append(kept @ unknowns.shares, (levels - least)[varies]), 0.0)
    normals = np.pad(normals, ((0, len(model.descent) - model.size), (0, 0)))
    bounds = Bounds(np.hstack([shares.normals, normals]), np.append(shares.offsets, offsets))
    solve = partial(_multipliers, fit.study.problem)
    damped = damp(model, damping, np.full(model.size, frozen))
    step, pushes = project(model, damped, bounds, 0.0, lambda *problem: np.asarray(solve(*problem)))
    change = model.by_task(step) @ model.lift.T
    moved = take_step(fit.given, fit.goal, unknowns, change, pushes[:q] > 0)
    if not frozen:
        held = np.zeros_like(varies)
        held[varies] = pushes[len(shares.offsets) + 1 :] > 0
        estimated = np.where(held, least, np.maximum(moved.free[len(fit.free) :], least))
        moved = moved._replace(free=np.concatenate([moved.free[: len(fit.free)], estimated]))
    pressed = pushes[len(shares.offsets) - q : len(shares.offsets)] > 0
    return _Step(moved, change, float(model.gain(step)), fit.goal.calibration.essential[pressed].sum(0) > 0)


def _slope(fit: ScoredFit, change: Float[Array, "T K"]) -> float:
    """How fast the log posterior rises along a step."""
    quadratic = fit.quadratic
    return float(
        (quadratic.descent * change).sum() + quadratic.prior_gradient @ change[0, : len(quadratic.prior_gradient)]
    )


def fisher_scoring(
    fit: ScoredFit, tolerance: float = TOLERANCE, *, frozen: bool = False, kept: Float[Array, " q"] | None = None
) -> ScoredFit:
    """Score from `fit` on.

    Args:
        frozen: whether only the unknown starts move.
        kept: a row a, for a bound a·shares ≥ 0.
    """
    if not fit.solved:
        return replace(
            fit, status=Status.SOLVE_FAILED if np.isinf(fit.evaluation.log_likelihood).any() else Status.ZERO_PRIOR
        )
    propose = partial(_propose, frozen, np.zeros(len(fit.theta)) if kept is None else kept)
    full, length, damping, longest = propose(fit), 1.0, 0.0, _LONGEST
    for count in range(_MOST_STEPS):
        step = full if (length, damping) == (1, 0) else propose(fit, length, damping)
        if min(step.gain, full.gain) < tolerance:
            status = Status.CONVERGED if full.gain < max(_NEAR, tolerance) else Status.STALLED
            return replace(fit, status=status, pressed=full.on_floor)
        trial = fit.moved(unknowns=step.unknowns)
        following = propose(trial) if trial.solved and trial.failures <= fit.failures else None
        longest *= _DECAY if count >= _PATIENCE and full.gain < _NEAR else 1.0
        if following is None or not _acceptable(trial.value - fit.value, full.gain, following.gain):
            length, damping = _AFTER_FAILURE * length, max(_DAMPING_GROWTH * damping, 1.0)
            continue
        left = _slope(trial, step.change) / _slope(fit, step.change)
        if full.gain > _NEAR and length < 1:
            length = min(length / _AFTER_FAILURE, 1.0)
        if (
            abs(left) > _WELL_JUDGED
            and min(full.gain, following.gain) > 0
            and following.gain > _WELL_JUDGED**2 * full.gain
        ):
            length /= np.clip(1 - left, 1 / 2, 1 / _AFTER_FAILURE)
        fit, full, length = trial, following, min(length, longest if following.gain < _NEAR else 1.0)
        damping = damping / _DAMPING_GROWTH * (damping > 1)
    return replace(fit, status=Status.OUT_OF_STEPS, pressed=full.on_floor)


def _acceptable(rise: float, gain: float, next_gain: float) -> bool:
    """Whether to take a step by which the objective rose this much."""
    return (
        rise < 0
        or (gain < _NEAR and rise < _NEAR)
        or (next_gain < _PROGRESS * gain and rise < _NEAR + min(gain, _NEAR))
    )
