"""Searches, solves and chains that didn't finish their job."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from .._control.attempt import start_variables
from .._control.cause import Cause
from .._control.diagnose import faults_along, why_unsolved
from .._control.kinks import possible_kinks
from .._errors import quoted
from .._mpec.fit import Fit
from .._mpec.uncertainty import AnyFit
from .._results.arviz_compat import mixing
from .._results.report import Finding
from .._types import Bool

_MOST_R_HAT = 1.02  # 1.01 is the aim, but chance alone passes it too often to warn of.
_LEAST_EFFECTIVE, _AIMED_EFFECTIVE = 200, 600
_LEAST_DRAWS = 8  # in a chain, for either to be computed
_MOST_FAILURES = 0.05
_MOST_NAMED = 5  # tasks in a message


def _some(labels: Sequence[Hashable]) -> str:
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    return f"the task{'s' * (len(labels) > 1)} {quoted(labels[:_MOST_NAMED])}{more}"


def in_tasks(fit: AnyFit, marked: Bool[np.ndarray, " T"]) -> str:
    """Words that name the marked tasks, or none if there is only one task."""
    labels = fit.study.recordings.labels
    return f" in {_some([labels[index] for index in np.flatnonzero(marked)])}" if len(labels) > 1 else ""


def _why_failing(fit: Fit) -> Cause:
    """Why the first of the failing tasks has no solution."""
    study, first = fit.study, int(np.argmax(fit.failing))
    stacked = study.plain_tasks(fit.theta, fit.unknowns), fit.response.behaviour.start.point.variables
    task, end = study.folding.tasks(stacked)(first)
    return why_unsolved(study.problem, task, start_variables(study.problem, task, None), end, study.places()[first])


def left_out(fit: Fit) -> Iterator[Finding]:
    if fit.study.left_out:
        labels = [task.label for task in fit.study.left_out]
        message = f"The forward solve failed in {_some(labels)}, so the result rests on the other tasks alone."
        advice = "Call solve with that x0 and context, which says why."
        if fit.dropped and not fit.dropped[0].solved:
            _, why, advice = _why_failing(fit.dropped[0])
            message = f"{message} {why}"
        yield Finding("convergence", (), message, advice)


def model_fault(fit: Fit, *, doubtful: bool) -> Cause | None:
    """A stiff model or a kink along the solved trajectories."""
    study, ends = fit.study, fit.response.behaviour.start.point.variables
    places = np.array(study.places(), dtype=object)
    for tasks, own, labels in study.folding.split((study.plain_tasks(fit.theta, fit.unknowns), ends, places)):
        if cause := faults_along(study.problem, tasks, own, list(labels), doubtful=doubtful):
            return cause
    return None if fit.converged or not doubtful else possible_kinks(study.problem)


def unfinished_search(fit: Fit) -> Iterator[Finding]:
    """A failed forward solve, a search that stopped short, and a stationary point that is no minimum."""
    weights = fit.study.weights
    short = "" if fit.converged else "The search stopped short of an optimum. "
    if not fit.solved:
        _, why, advice = _why_failing(fit)
        where = in_tasks(fit, fit.failing)
        lost = f"The forward solve failed{where} for all weights that were tried, so {quoted(weights)} mean nothing."
        yield Finding("convergence", weights, f"{lost} {why}", advice)
        return
    yield from left_out(fit)
    if cause := model_fault(fit, doubtful=not fit.converged or fit.tests.suspicious):
        yield Finding("convergence", weights, f"{short}{cause.message} So {quoted(weights)} may be off.", cause.advice)
        return
    if short:
        advice = "Use sample, which needs no optimum, or drop any feature that another finding names."
        yield Finding("convergence", weights, f"{short}So {quoted(weights)} may be off.", advice)
    if fit.saddle and (not fit.converged or fit.tests.suspicious):
        yield Finding(
            "convergence",
            weights,
            f"For the values of {quoted(weights)} that bring the recordings nearest to a stationary point, "
            "that point is no minimum but a saddle or a maximum.",
            "A feature that would make it a minimum may be missing, or one may have the wrong sign.",
        )


def _unmixed(names: Sequence[str], shape: tuple[int, ...], r_hat: np.ndarray, effective: np.ndarray) -> tuple[str, str]:
    """A message with only the figures that are at fault, and advice."""
    if np.isnan(r_hat + effective).any():
        why = "they are too short to be checked" if shape[1] < _LEAST_DRAWS else "a chain never moved"
        return f"The chains haven't mixed for {quoted(names)}: {why}.", "Run sample with more draws and a warmup."
    reasons = [f"R-hat is up to {r_hat.max():.3f}, above {_MOST_R_HAT}"] * int(r_hat.max() > _MOST_R_HAT)
    if effective.min() < _LEAST_EFFECTIVE:
        reasons.append(f"the effective sample size is down to {int(effective.min())}, below {_LEAST_EFFECTIVE}")
    wanted = int(float(f"{shape[1] * max(_AIMED_EFFECTIVE / effective.min(), 2):.1g}"))
    return (
        f"The chains haven't mixed for {quoted(names)}: {' and '.join(reasons)}.",
        f"Deal with any other finding first. Then run sample with chains={shape[0]} and draws={wanted} "
        "or more, and a warmup of half as many.",
    )


def unmixed_chains(names: list[str], draws: np.ndarray, failed_solves: float) -> Iterator[Finding]:
    """R-hat and the effective sample size of `draws` (chain, draw, names), and the share of failed solves."""
    if names:
        r_hat, effective = mixing(draws) if draws.shape[1] >= _LEAST_DRAWS else np.full((2, len(names)), np.nan)
        bad = ~((r_hat <= _MOST_R_HAT) & (effective >= _LEAST_EFFECTIVE))
        if bad.any():
            concerned = tuple(dict.fromkeys(name for name, flag in zip(names, bad, strict=True) if flag))
            yield Finding("convergence", concerned, *_unmixed(concerned, draws.shape[:2], r_hat[bad], effective[bad]))
    if failed_solves > _MOST_FAILURES:
        concerned = tuple(dict.fromkeys(names))
        yield Finding(
            "convergence",
            concerned,
            f"The forward solve failed for {failed_solves:.0%} of the proposals, which were rejected, so the "
            f"posterior of {quoted(concerned)} may lack a part.",
            "Narrow the priors to values at which the problem is feasible and has a minimum.",
        )
