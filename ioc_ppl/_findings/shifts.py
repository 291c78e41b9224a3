"""Repeats that differ mainly in when they start."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._control.stages import wrap_angles
from .._data.arrays import TINY
from .._data.folding import Folding
from .._data.recordings import Recordings
from .._errors import quoted
from .._model.study import Study
from .._report import Finding

_LEVEL = 1e-4  # for all channels together
_SHARE = 0.5  # of the scatter between repeats, which shifts must explain
_LEAST_RATIO = 3.0  # of the shifts' variance to what noise would give them, however significant less may be
_LEAST_SHIFT = 0.5  # steps
# The share of the shifts that must be there at the onset, for few repeats and for many. What builds up later is a
# difference in pace, which no window removes.
_AT_ONSET = (4, 30), (0.6, 0.2)
_ONSET = 3.0  # A bell of speed begins about so many standard deviations of its square before its middle.
_LOST_MEMORY = 4.0  # over the number of steps: what the regression and a short trial take off a correlation
_FEWEST_REPEATS = 3  # The difference of two drifts too often looks like a shift.
_FEWEST_STEPS = 8  # In fewer, one direction easily takes up half of any noise.
_ADVICE = (
    "Start each trial at its own onset: read the table with window='moving', or name event columns in window. "
    "In x0, give 'first' for the recorded states and 0 for those at rest."
)


class Shift(NamedTuple):
    """What shifts in time explain of one channel."""

    channel: str
    steps: float  # their standard deviation
    share: float  # of the scatter between repeats


def with_shifts(findings: list[Finding], study: Study) -> list[Finding]:
    """The findings of misfit, the first of which also tells of shifted repeats, since they are its likely cause."""
    if (shift := find_shift(study.recordings)) is None:
        return findings
    weights = study.weights
    message = (
        f"The repeats look shifted in time against each other, by {shift.steps:.1f} steps (sd), which explains "
        f"{shift.share:.0%} of their scatter in {shift.channel!r}. Their mean is then slower than any one of them, "
        f"and that biases {quoted(weights)}."
    )
    if not findings:
        return [Finding("misfit", weights, message, _ADVICE)]
    first, *others = findings
    return [
        replace(first, message=f"{first.message} {message}", advice=f"{_ADVICE} Otherwise: {first.advice}"),
        *others,
    ]


def find_shift(recordings: Recordings) -> Shift | None:
    """The channel that shows shifts best, if any does.

    A repeat that is early by τ deviates from its task's mean by τ times the mean's slope. That regression gets an F
    test, after the lag-one correlation of its residuals is taken out, so that a drifting sensor doesn't pass it.
    """
    trials = recordings.trial_folding
    if len(recordings.owner) == len(recordings.labels) or recordings.horizons.max() <= _FEWEST_STEPS:
        return None
    mean = np.where(recordings.repeats > 1, recordings.mean, np.nan)
    inner = recordings.live & (recordings.steps > 0)
    slope = (wrap_angles(recordings.angular, _earlier(mean, -1) - _earlier(mean)) / 2)[recordings.piece]
    seen = recordings.seen & inner[recordings.piece, :, None] & ~np.isnan(slope)
    seen &= _total(trials, seen) >= _FEWEST_STEPS
    slope = np.where(seen, slope, 0.0)
    deviations = seen * recordings.deviations
    shifts, residuals = _regress(trials, deviations, slope)
    share = 1 - (residuals**2).sum((0, 1)) / ((deviations**2).sum((0, 1)) + TINY)
    counts = recordings.by_task(1.0 * (trials.gather(seen.sum(1)) > 0))
    dof = np.maximum(counts - 1, 0).sum(0)
    size = np.sqrt(((shifts * slope) ** 2).sum((0, 1)) / ((slope**2).sum((0, 1)) + TINY))
    size *= np.sqrt(counts.sum(0) / np.maximum(dof, 1))
    notable = (share > _SHARE) & (size > _LEAST_SHIFT) & (dof >= _FEWEST_REPEATS - 1)
    if not notable.any():
        return None

    notable &= _share_at_onset(trials, shifts, residuals, slope) > np.interp(dof, *_AT_ONSET)

    pairs = seen & _earlier(seen)
    before = _earlier(residuals)
    rho = (residuals * before).sum((0, 1)) / ((pairs * before**2).sum((0, 1)) + TINY)
    rho += _LOST_MEMORY * counts.sum(0) / np.maximum(seen.sum((0, 1)), 1)
    white, direction = (pairs * (x - np.clip(rho, 0, 1) * _earlier(x)) for x in (deviations, slope))
    left = (_regress(trials, white, direction)[1] ** 2).sum((0, 1))
    rest = np.maximum(dof * (pairs.sum((0, 1)) / np.maximum(counts.sum(0), 1) - 1), 1)
    ratio = ((white**2).sum((0, 1)) - left) / np.maximum(dof, 1) / (left / rest + TINY)
    notable &= (ratio > _LEAST_RATIO) & (special.fdtrc(np.maximum(dof, 1), rest, ratio) < _LEVEL / len(ratio))
    if not notable.any():
        return None
    best = int(np.argmax(share * notable))
    return Shift(recordings.names[best], float(size[best]), float(share[best]))


def _share_at_onset(trials: Folding, shifts: np.ndarray, residuals: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """How much of the shifts is there when the movement begins: none, if the repeats differ only in pace."""
    step = trials.steps(slope.shape[1])[..., None]
    weight = slope**2 / (_total(trials, slope**2) + TINY)
    middle = _total(trials, weight * step)
    lead = np.minimum(_ONSET * np.sqrt(_total(trials, weight * (step - middle) ** 2)), middle)
    growth = _regress(trials, residuals, (step - middle) * slope)[0]
    early, shifts = trials.first((shifts - lead * growth, shifts))
    return (early * shifts).sum((0, 1)) / ((shifts**2).sum((0, 1)) + TINY)


def _earlier(values: np.ndarray, steps: int = 1) -> np.ndarray:
    """The values so many rows back. At a trial's ends they are another trial's."""
    return np.roll(values.reshape(-1, values.shape[2]), steps, axis=0).reshape(values.shape)


def _total(trials: Folding, values: np.ndarray) -> np.ndarray:
    """The sum over each trial's steps, for each of its pieces."""
    return np.asarray(trials.repeat(trials.gather(values.sum(1, keepdims=True))))


def _regress(trials: Folding, values: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each repeat and channel, the coefficient of `slope` and what it leaves."""
    coefficient = _total(trials, values * slope) / (_total(trials, slope**2) + TINY)
    return coefficient, values - coefficient * slope
