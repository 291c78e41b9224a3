"""Starts for the forward solves of a search, and another for the tasks whose solve fails."""

from dataclasses import replace
from functools import partial

import numpy as np

from ioc_ppl._control.solver import Start, cold_start
from ioc_ppl._model.study import Study
from ioc_ppl._types import Array, Float

from .fit import NOTHING, Fit, Frozen
from .search import Stage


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
