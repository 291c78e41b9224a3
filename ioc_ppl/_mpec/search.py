"""The TLS estimate from no knowledge of the weights: the schedule of relaxations, and other starts.

The demonstrator of a relaxed problem also pays for straying from the recordings. That keeps every
forward solve on the demonstrated branch and away from plateaus where the inputs saturate, and its
optimum is close to inverse KKT's. The schedule takes that pull to zero, where optimality is exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._control.solver import cold_start
from .._control.stages import Tracking
from .._model.study import Calibration, Study, Unknowns
from .descent import descend
from .fit import Fit
from .objective import Candidate, Goal
from .refine import past_kinks, robust, within_limits
from .tracking import as_variables, calibrate, settling_start, track, with_limits_reached

# The price of straying by one spread throughout, as a multiple of the whole cost's variation.
_QUICK = (3.0,)
_CAREFUL = (100.0, 10.0, 1.0, 0.1, 0.01)


class WarmStart(NamedTuple):
    """An earlier result, in the user's own terms."""

    theta: np.ndarray
    free: np.ndarray
    signals: np.ndarray  # (T, R, m + n), inputs and states


def rescaled(candidate: Candidate, calibration: Calibration) -> tuple[Goal, Unknowns]:
    """The same weights in the coordinates of another calibration."""
    shares = candidate.theta * calibration.weight_scale
    return candidate.goal._replace(calibration=calibration), candidate.unknowns._replace(
        shares=shares / np.abs(shares).sum()
    )


def _relax(tracked: Candidate, shares: np.ndarray, schedule: tuple[float, ...], hold: str = "") -> Fit:
    """Follow the schedule from the tracking solutions, and end with the exact problem."""
    study, (target, stiffness) = tracked.goal.study, tracked.goal.tracking or Tracking(0, 0)
    goal = Goal(study, calibrate(tracked))
    recordings = study.recordings
    whole = (stiffness[:, :, recordings.channels] * recordings.spread**2).sum((1, 2))[:, None, None]
    candidate, unknowns = tracked, tracked.unknowns._replace(shares=shares / np.abs(shares).sum())
    saddle = False

    def turned(trial: Candidate) -> bool:
        """Whether a relaxed optimum that fitted the recordings is no minimum under a weaker pull."""
        fitted = candidate.unexplained < 3 * tracked.unexplained + np.count_nonzero(recordings.repeats)
        return bool(candidate is not tracked and fitted and trial.response.saddle.any())

    for pull in schedule:
        relaxed = goal._replace(tracking=Tracking(target, stiffness * pull / whole))
        if candidate is tracked:
            # The multipliers of the tracking problem are in other units, so this is no warm start.
            trial = Candidate.at(relaxed, unknowns, settling_start(study, tracked.response.signals), tracked.noise)
        else:
            trial = candidate.moved_to(unknowns, relaxed)
        saddle |= turned(trial)
        if trial.solved:
            candidate = descend(trial, hold=hold, rough=0.05, iterations=4 if schedule is _QUICK else 10).candidate
            unknowns = candidate.unknowns
            # The prior on x0 only steadies the search, so it follows along.
            goal = goal._replace(calibration=goal.calibration._replace(start_centre=unknowns.x0))
    exact = candidate.moved_to(unknowns, goal)
    return Fit(*descend(exact, hold=hold, learn_noise=True), saddle=saddle or turned(exact))


def _attempts(study: Study) -> Iterator[Fit]:
    """Fits from ever less likely starts."""
    centre, spread = study.parameter_prior
    even = np.where(study.signed & ~study.signed.all(), 0.0, 1.0)
    tracked = track(study, centre)
    yield _relax(tracked, even, _QUICK)
    if study.unknown_start[:, [name in study.problem.angles for name in study.problem.states]].any():
        yield from (_relax(track(study, centre, turn=turn), even, _QUICK) for turn in (None, 1, -1))
    if (tight := with_limits_reached(tracked)) is not tracked:
        yield _relax(tight, even, _CAREFUL)
    yield _relax(tracked, even, _CAREFUL)
    for shift in np.vstack([-np.diag(spread), np.diag(spread)]):
        yield _relax(track(study, centre + 1.3 * shift), even, _CAREFUL)
    for index in range(len(even)):
        shares = 0.03 * even
        shares[index] = -1.0 if study.signed[index] else 1.0
        yield _relax(tracked, shares, _QUICK)


def revisit(study: Study, theta: np.ndarray, free: np.ndarray, hold: str, x0: np.ndarray | None = None) -> Fit:
    """The fit from given weights and parameters, on the recordings' branch. `hold` is as for `Quadratic`."""
    tracked = track(study, free, hold=hold or "shares", near=x0)
    return robust(_relax(tracked, theta * calibrate(tracked).weight_scale, _CAREFUL, hold), hold)


def begin_at(study: Study, start: WarmStart) -> Candidate:
    """The exact problem, at an earlier result."""
    problem, recordings = study.problem, study.recordings
    n, m = len(problem.states), len(problem.inputs)
    x0 = np.where(study.unknown_start, start.signals[:, 0, m : m + n], recordings.x0)
    neutral = Calibration.neutral(problem, x0)
    unknowns = Unknowns(start.theta, start.free, x0, study.zero_tilt())
    starts = cold_start(problem, as_variables(study, start.signals), guessed=True)
    first = Candidate.at(Goal(study, neutral), unknowns, starts, study.noise.independent(recordings.spread**2))
    if not first.solved:
        return first
    goal, unknowns = rescaled(first, calibrate(first))
    # The cost changes by a factor, and the multipliers with it.
    return Candidate.at(goal, unknowns, starts, first.noise)


def search(study: Study, start: WarmStart | None = None) -> Fit:
    """The TLS estimate. Further starts are tried only while the best fit so far is doubtful."""
    best = None if start is None else Fit(*descend(begin_at(study, start), learn_noise=True))
    attempts, saddle, agreed = _attempts(study), False, 0
    while best is None or best.doubtful:
        fit = next(attempts, None)
        if fit is None:
            break
        fit, saddle = within_limits(fit), saddle or fit.saddle
        if best is None or fit.beats(best):
            best, agreed = fit, 0
        elif not best.beats(fit):
            agreed += 1
        # Real recordings never fit exactly. Enough starts that end in one place settle the matter.
        if agreed >= 2 + 2 * len(study.parameter_prior.centre) + 3 * bool(study.start_count and study.problem.angles):
            break
    assert best is not None
    return robust(past_kinks(Fit(best.model, best.converged, True) if saddle and not best.saddle else best))
