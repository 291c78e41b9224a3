"""Tasks whose forward solve fails: another start for them, and a fit without them if that doesn't help."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ioc_ppl._control.attempt import start_variables
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.diagnose import why_unsolved
from ioc_ppl._control.solver import Start, cold_start
from ioc_ppl._model.study import Study
from ioc_ppl._types import Array, Float

from .fit import NOTHING, Fit, Frozen
from .search import Stage

_MOST_LEFT_OUT = 0.5  # If more of the tasks fail, the fault is the model's.


def as_variables(study: Study, signals: Float[Array, "T R signals"]) -> Float[np.ndarray, "T R n+m"]:
    """Signals as the solver's variables, with zeros in the padding."""
    n = len(study.problem.states)
    m = len(study.problem.inputs)
    live = study.recordings.live
    reached = study.recordings.reached
    states = signals[:, :, m : m + n]
    inputs = signals[:, :, :m]
    return np.concatenate([np.where(reached[..., None], states, 0.0), np.where(live[..., None], inputs, 0.0)], axis=2)


def start_at(study: Study, signals: Float[Array, "T R signals"], *, guessed: bool) -> Start:
    """A start with no multipliers, as for `cold_start`."""
    return study.folding.map(partial(cold_start, study.problem, guessed=guessed), as_variables(study, signals))


def resting_start(study: Study, x0: Float[Array, "T n"]) -> Start:
    """The start that `solve` takes without a guess."""
    still = np.pad(study.folding.repeat(x0), ((0, 0), (len(study.problem.inputs), 0)))
    return start_at(study, still[:, None].repeat(study.recordings.live.shape[1], axis=1), guessed=False)


def from_rest(fit: Fit) -> Fit:
    """The same unknowns, solved as `solve` would."""
    return fit.mpec.search(fit.goal, fit.unknowns, resting_start(fit.study, fit.unknowns.x0), fit.point.noise)


def retried(fit: Fit, *schedule: Stage, frozen: Frozen = NOTHING) -> Fit:
    """`fit`; or, if some of its solves failed, the search with those tasks started from rest."""
    if fit.solved:
        return fit
    behaviour = fit.behaviour
    start = fit.study.folding.choose(behaviour.converged, behaviour.start, resting_start(fit.study, fit.unknowns.x0))
    again = fit.mpec.search(fit.goal, fit.unknowns, start, fit.point.noise, schedule, frozen=frozen)
    return replace(again, saddle=fit.saddle)


def few_fail(fit: Fit) -> bool:
    """Whether some tasks, and not most, stopped the search."""
    return not fit.converged and 0 < fit.failing.mean() <= _MOST_LEFT_OUT


def why_failing(fit: Fit) -> Cause:
    """Why the first of the failing tasks has no solution."""
    study = fit.study
    first = int(np.argmax(fit.failing))
    task, end = study.folding.tasks((fit.tasks, fit.behaviour.start.point.variables))(first)
    return why_unsolved(study.problem, task, start_variables(study.problem, task, None), end, study.places()[first])


def without_failing_tasks(study: Study, fitter: Callable[[Study], Fit]) -> Fit:
    """`fitter`'s fit, without the few tasks that it can't solve, if there are any and the others then converge."""
    whole = fit = fitter(study)
    most = _MOST_LEFT_OUT * len(study.recordings.labels)
    while few_fail(fit):
        failing = np.flatnonzero(fit.failing)
        if len(fit.study.left_out) + len(failing) > most or not fit.study.can_spare(failing):
            break
        fit = fitter(fit.study.without_tasks(failing, None if fit.solved else why_failing(fit)))
    return fit if fit.converged or (fit.solved and not whole.solved) else whole
