"""Fitted trajectories that `solve` wouldn't give at the fitted weights."""

from collections.abc import Iterator

import numpy as np

from .._errors import quoted
from .._mpec.fit import Fit
from .._mpec.unsolved import from_rest
from .._results.report import Finding
from .convergence import in_tasks

_SAME_PATH = 1e-3  # of each variable's size
_SAME_COST = 1e-8  # of the cost, which is about one in the solver's scale


def other_optima(fit: Fit) -> Iterator[Finding]:
    """An optimum that isn't the only one.

    Recordings that a local minimum explains well show that the expert chose it, so there another one is no finding.
    """
    calibration, problem = fit.goal.calibration, fit.study.problem
    if not (fit.converged and (calibration.loose or fit.tests.suspicious)):
        return
    ours, fresh = fit.response.behaviour, from_rest(fit).response.behaviour
    sizes = np.concatenate([calibration.state_size, calibration.input_size])
    same = np.abs(fresh.start.point.variables - ours.start.point.variables) < _SAME_PATH * sizes
    apart = ~fit.study.folding.gather(same.all(1), "all")
    tied = fresh.converged & (np.abs(fresh.cost - ours.cost) < _SAME_COST * (1 + np.abs(ours.cost)))
    if (free := apart & tied[:, None]).any():
        moved = np.array(problem.inputs, dtype=object)[free[:, len(problem.states) :].any(0)]
        yield Finding(
            "identifiability",
            fit.study.weights,
            f"The cost has no single optimum{in_tasks(fit, free.any(1))}: other values of {quoted(moved)} cost exactly "
            "as much. The fit took the ones nearest to the recordings, which solve won't give.",
            "Add a feature that tells them apart, such as the square of that input.",
        )
    if fit.tests.suspicious and (other := apart.any(1) & ~tied).any():
        cheaper = other & fresh.converged & (fresh.cost < ours.cost)
        doubt = f" That costs less{in_tasks(fit, cheaper)}, so the fit isn't the best plan." if cheaper.any() else ""
        yield Finding(
            "convergence",
            fit.study.weights,
            f"The fit follows a local minimum near the recordings{in_tasks(fit, other)}, and solve without a guess "
            f"ends elsewhere.{doubt}",
            "To stay on the fitted branch, pass the task's entry of an estimate's trajectories as guess= to solve "
            "and predict.",
        )
