"""Going no nearer to a cost with no single optimum than the data call for."""

import numpy as np

from ioc_ppl._model.weights import LOWEST_FLOOR
from ioc_ppl._search.local_fit import Status
from ioc_ppl._types import Bool

from .calibrate import curvatures, variable_sizes
from .fit import NOTHING, Fit, Frozen
from .search import Stage

_LOWERING, _MOST_LOWERINGS = 30.0, 4
_CRAWLING = 1e-6  # of what is unexplained: a gain that a search which has used all its steps needn't chase
_WORTHWHILE = 0.05  # in log density: a third of a standard error


def below_floors(fit: Fit, stage: Stage, frozen: Frozen = NOTHING) -> Fit:
    """`fit`, searched on under ever lower floors while it rests on one and still gains."""
    fit = _finished(fit, stage, frozen)
    for _ in range(0 if frozen.weights else _MOST_LOWERINGS):
        if not (fit.solved and fit.on_floor.any()):
            break
        calibration, shares = fit.goal.calibration, fit.unknowns.shares
        # Limits that are active here may determine the inputs in a set's place, as in bang-bang control.
        if not fit.goal.slack and not np.array_equal(sets := _essential_here(fit), calibration.essential):
            calibration = calibration.guarding(sets, shares, fit.study.horizon)
        floor = np.minimum(calibration.floor, calibration.essential_shares(shares)) / _LOWERING
        floor = np.maximum(floor, np.minimum(LOWEST_FLOOR, calibration.floor))
        lower = fit.moved(stage, goal=fit.goal._replace(calibration=calibration._replace(floor=floor)), frozen=frozen)
        lower = _finished(lower, stage, frozen)
        if not lower.solved or (fit.converged and not lower.converged) or _lacks_a_set(lower):
            break
        if lower.on_floor.any() and lower.lead_over(fit) < _WORTHWHILE:
            break
        fit = lower
    return fit


def _finished(fit: Fit, stage: Stage, frozen: Frozen) -> Fit:
    """Near a floor, the valley of an undetermined weight is so narrow that a search may crawl along it for ever."""
    return fit.moved(stage._replace(rough=_CRAWLING), frozen=frozen) if fit.status == Status.OUT_OF_STEPS else fit


def _essential_here(fit: Fit) -> Bool[np.ndarray, "q q"]:
    return curvatures(fit, variable_sizes(fit)).sets


def _lacks_a_set(fit: Fit) -> bool:
    sets = _essential_here(fit)
    return bool((sets.any(1) & (sets @ np.abs(fit.unknowns.shares) == 0)).any())
