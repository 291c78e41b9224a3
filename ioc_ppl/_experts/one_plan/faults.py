"""Fits of the paper's expert that failed, stopped short, or that `solve` wouldn't give at the fitted weights."""

from collections.abc import Iterator

import numpy as np

from ioc_ppl._control.cause import Cause
from ioc_ppl._control.diagnose import faults_along
from ioc_ppl._control.kinks import possible_kinks
from ioc_ppl._control.problem import pace_of
from ioc_ppl._errors import quoted
from ioc_ppl._findings.convergence import in_tasks, stopped_short, unreliable
from ioc_ppl._report import Finding

from .mpec.fit import Fit
from .mpec.unsolved import from_rest

_NO_WEIGHT = 1e-6  # of a share, which may leave an input free
_SAME_PATH = 1e-3  # of each variable's size
_SAME_COST = 1e-8  # of the cost, which is about one in the solver's scale


def other_optima(fit: Fit) -> Iterator[Finding]:
    """An optimum that isn't the only one.

    Recordings that a local minimum explains well show that the expert chose it, so there another one is no finding.
    """
    lacking = (fit.study.present & (np.abs(fit.unknowns.shares) < _NO_WEIGHT)).any()
    if not (fit.converged and (fit.calibration.loose or lacking or fit.tests.suspicious)):
        return
    ours = fit.behaviour
    fresh = from_rest(fit).behaviour
    sizes = fit.calibration.variable_size
    same = np.abs(fresh.start.point.variables - ours.start.point.variables) < _SAME_PATH * sizes
    same[..., len(sizes) - 1] |= bool(pace_of(fit.study.problem))  # The state tells the duration.
    apart = ~fit.study.folding.gather(np.all(same, axis=1), "all")
    tied = fresh.converged & (np.abs(fresh.cost - ours.cost) < _SAME_COST * (1 + np.abs(ours.cost)))
    if (free := apart & tied[:, None]).any():
        where = in_tasks(fit.study, free.any(1))
        moved = np.array(fit.study.problem.inputs, dtype=object)[free[:, len(fit.study.problem.states) :].any(0)]
        yield Finding(
            "identifiability",
            fit.study.weights,
            f"The cost has no single optimum{where}: other values of {quoted(moved)} cost exactly "
            "as much. The fit took the ones nearest to the recordings, which solve won't give.",
            "Add a feature that tells them apart, such as the square of that input.",
        )
    if fit.tests.suspicious and (other := apart.any(1) & ~tied).any():
        cheaper = other & fresh.converged & (fresh.cost < ours.cost)
        doubt = (
            f" That costs less{in_tasks(fit.study, cheaper)}, so the fit isn't the best plan." if cheaper.any() else ""
        )
        yield Finding(
            "convergence",
            fit.study.weights,
            f"The fit follows a local minimum near the recordings{in_tasks(fit.study, other)}, and solve without a "
            f"guess ends elsewhere.{doubt}",
            "To stay on the fitted branch, pass the task's entry of an estimate's trajectories as guess= to solve.",
        )


def model_fault(fit: Fit, *, doubtful: bool) -> Cause | None:
    """A stiff model or a kink along the solved trajectories."""
    study = fit.study
    places = np.array(study.places(), dtype=object)
    for tasks, own, labels in study.folding.split((fit.tasks, fit.behaviour.start.point.variables, places)):
        if cause := faults_along(study.problem, tasks, own, list(labels), doubtful=doubtful):
            return cause
    return None if fit.converged or not doubtful else possible_kinks(study.problem)


def unfinished_search(fit: Fit) -> Iterator[Finding]:
    """A failed forward solve, a search that stopped short, and a stationary point that is no minimum."""
    weights = fit.study.weights
    if failure := fit.why_failing():
        where = in_tasks(fit.study, fit.failing)
        lost = f"The forward solve failed{where} for all weights that were tried, so {quoted(weights)} mean nothing."
        yield Finding("convergence", weights, f"{lost} {failure.message}", failure.advice)
        return
    cause = model_fault(fit, doubtful=not fit.converged or fit.tests.suspicious)
    if not fit.converged:
        yield stopped_short(fit.study, cause)
    elif cause:
        yield unreliable(fit.study, cause.message, cause.advice)
    if not cause and fit.saddle and (not fit.converged or fit.tests.suspicious):
        yield Finding(
            "convergence",
            weights,
            f"For the values of {quoted(weights)} that bring the recordings nearest to a stationary point, "
            "that point is no minimum but a saddle or a maximum.",
            "A feature that would make it a minimum may be missing, or one may have the wrong sign.",
        )
