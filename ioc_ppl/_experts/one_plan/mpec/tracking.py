"""A first trajectory for each task: one that obeys the dynamics and follows the recordings.

It puts the search on the branch that was demonstrated, and gives the variables and features their sizes.
"""

from functools import partial

import numpy as np

from ioc_ppl._control.diagnose import blame_input
from ioc_ppl._control.problem import signal_names
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Tracking
from ioc_ppl._data.arrays import TINY, finite_part
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.weights import Calibration
from ioc_ppl._search.objective import Goal
from ioc_ppl._types import Array, Float

from .calibrate import calibrate, variable_sizes
from .fit import WEIGHTS, Fit, Frozen, Mpec
from .search import Stage
from .unsolved import as_variables, retried, start_at

_RESOLUTION = 0.02  # The recordings are followed no closer than this share of their spread.
_FIRST_GUESS = Stage(penalty=1.0, steps=12, rough=0.02)  # of the parameters and of an x0 that no sensor sees
# The size of an input that wasn't recorded is refined until it changes by less than a half.
_SIZE_ROUNDS, _SIZE_TOLERANCE = 8, 0.4
_MOST_BLAMED = 3  # failed tasks that are searched for a fault in the user's functions


def _filled(
    study: Study, turn: int | None, near: np.ndarray | None, x0: np.ndarray, repeats: np.ndarray, mean: np.ndarray
) -> Float[np.ndarray, "T R signals"]:
    """The mean recordings of one class of tasks, unwrapped and with their gaps bridged; x0 or zero elsewhere."""
    m = len(study.problem.inputs)
    count, rows, _ = mean.shape
    known = np.full((count, len(signal_names(study.problem))), np.nan)
    known[:, m : m + x0.shape[1]] = x0
    filled = finite_part(known)[:, None].repeat(rows, axis=1)
    for task in range(count):
        for column, channel in enumerate(study.recordings.channels):
            steps = np.flatnonzero(repeats[task, :, column])
            values = mean[task, steps, column]
            start = known[task, channel]
            if not np.isnan(start):
                values = np.append(start, values[steps > 0])
                steps = np.append(0, steps[steps > 0])
            if len(steps) and study.recordings.angular[column]:
                values = np.unwrap(values)
                turns = -np.round(values.mean() / (2 * np.pi)) if turn is None else turn
                if near is not None and channel < m + near.shape[1]:
                    turns = np.round((near[task, channel - m] - values[0]) / (2 * np.pi))
                values += np.isnan(start) * 2 * np.pi * turns
            if len(steps):
                filled[task, :, channel] = np.interp(np.arange(rows), steps, values)
    return filled


def settling_start(study: Study, signals: Float[Array, "T R signals"]) -> Start:
    """A start at `signals` that skips the interior phase, as is safe where tracking leaves no other branch."""
    start = start_at(study, signals, guessed=True)
    return start._replace(settle=np.ones_like(start.settle))


def track(
    mpec: Mpec, free: Float[Array, " f"], frozen: Frozen = WEIGHTS, turn: int | None = 0, near: np.ndarray | None = None
) -> Fit:
    """Follow the recordings with all weights zero, and the parameters at `free` to begin with.

    Args:
        turn: the whole turns to add to a recorded angle whose start is unknown; None centres it on zero.
        near: (T, n), starts from an earlier fit, which settle the turns instead.

    Raises:
        InputError: a function returns NaN along the recordings.
    """
    study = mpec.study
    problem = study.problem
    recordings = study.recordings
    n = len(problem.states)
    m = len(problem.inputs)
    filled = study.folding.map(partial(_filled, study, turn), near, recordings.x0, recordings.repeats, recordings.mean)
    x0 = study.folding.first(filled)[:, 0, m : m + n]
    unknowns = Unknowns(np.zeros(len(problem.weights)), free, x0, study.zero_tilt())
    dof = np.maximum((recordings.repeats - 1).clip(0).sum((0, 1)), 1)
    finest = (_RESOLUTION * recordings.spread) ** 2
    variances = np.maximum((recordings.deviations**2).sum((0, 1)) / dof, finest)
    stiffness = np.zeros_like(filled)
    stiffness[:, :, recordings.channels] = recordings.repeats / (variances + finest * recordings.repeats + TINY)
    unseen = (stiffness[:, :, :m] == 0) & recordings.live[..., None]

    def following(sizes: np.ndarray) -> Tracking:
        """An input that wasn't recorded is held to its usual size, or it would chase the noise."""
        held = stiffness.copy()
        held[:, :, :m] += unseen / sizes**2
        return Tracking(filled, held)

    sizes = study.input_sizes.usual
    goal = Goal(Calibration.neutral(problem, unknowns.x0), tracking=following(sizes))
    fit = retried(mpec.search(goal, unknowns, settling_start(study, filled), study.noise.independent(variances)))
    if not fit.solved:
        _blame(fit, following(sizes))
        return fit

    hidden = np.ones(filled.shape[2], dtype=bool)
    hidden[recordings.channels] = False
    if free.size or (study.unknown_start & (study.folding.first(stiffness)[:, 0, m : m + n] == 0)).any():
        fit = fit.moved(_FIRST_GUESS, goal=goal._replace(calibration=calibrate(fit)), frozen=frozen)
    for _ in range(_SIZE_ROUNDS if hidden[:m].any() else 0):
        found = np.where(hidden[:m], variable_sizes(fit)[n:], sizes)
        if (np.abs(np.log(found / sizes)) < _SIZE_TOLERANCE).all():
            break
        sizes = found
        smoother = fit.moved(goal=fit.goal._replace(tracking=following(sizes)))
        if not smoother.solved:
            break
        fit = smoother
    return fit


def _blame(fit: Fit, tracking: Tracking) -> None:
    """Raise `InputError` if the user's functions are why the tracking problem failed."""
    variables = as_variables(fit.study, tracking.target)
    pick = fit.study.folding.tasks((fit.tasks._replace(tracking=tracking), variables))
    for index in np.flatnonzero(fit.failing)[:_MOST_BLAMED]:
        blame_input(fit.study.problem, *pick(int(index)), fit.study.places()[index])
