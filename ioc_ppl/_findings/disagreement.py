"""Tasks that disagree about the weights, by a score test in which each may have its own; and priors that do."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._control.linalg import matvec
from .._data.arrays import TINY
from .._errors import quoted
from .._model.study import Study
from .._report import Finding
from .._search.local_fit import LocalFit
from .._search.uncertainty import without_starts
from .._types import Array, Float

NOTABLE_NARROWING = 1.5  # Intervals that are too narrow by less are about right, however significant that is.

_LEVEL = 0.002
_MOST_GROWTH = 1e3  # of a weight, over which the data's pull on it is taken to last
_NOTABLE = 2.0  # A smaller ratio of variances leaves the intervals about right, however significant it is.
_LEAST_REPEATS = 4  # beyond one for each task, for their scatter to stand in for the noise model


class Disagreement(NamedTuple):
    """How much the tasks would gain from weights of their own."""

    factor: float  # the sd of the tasks' own estimates, over what the noise would give
    gain: float  # twice the rise of the log likelihood
    steps: Float[np.ndarray, "T size+starts"]  # to each task's own estimate
    repeated: bool  # whether the scatter between repeats confirmed it


class _Tasks(NamedTuple):
    """In units of the priors' sds, with the starts eliminated."""

    roots: Float[np.ndarray, "T d d"]  # symmetric, of the inverse of each task's information with that of a prior
    regression: Float[np.ndarray, "T starts size"]
    scores: Float[np.ndarray, "T d"]  # less what a step of all the tasks together would take away
    dof: float


def _shared(fit: LocalFit, regression: np.ndarray, scores: Float[Array, "rows size+starts"]) -> np.ndarray:
    size = fit.tangent.size
    d = fit.study.shared_count
    return np.asarray((scores[:, :size] - matvec(regression.mT, scores[:, size:])) * fit.tangent.spread)[:, :d]


def _by_task(fit: LocalFit) -> _Tasks:
    model = fit.tangent
    information, regression = map(np.asarray, without_starts(model.information, model.size))
    scores = _shared(fit, regression, np.asarray(fit.quadratic.descent @ model.lift))
    d = scores.shape[1]
    information = (information * model.spread * model.spread[:, None])[:, :d, :d]
    scores -= information @ np.linalg.solve(information.sum(0) + np.eye(d), scores.sum(0))
    values, axes = np.linalg.eigh(information)
    values = np.maximum(values, 0.0)
    dof = (values / (1 + values)).sum() * (1 - 1 / len(values))
    return _Tasks(axes / np.sqrt(1 + values)[:, None] @ axes.mT, regression, scores, float(dof))


def find_disagreement(fit: LocalFit, trial_scores: Callable[[], Array], inflated: bool) -> Disagreement | None:
    """None unless it is significant and notable.

    Args:
        trial_scores: gives each demonstration's score, in a task's part of a step.
        inflated: whether the fit's noise holds the disagreement too, so that the true noise is what own weights leave.
    """
    recordings = fit.study.recordings
    count = len(recordings.labels)
    owner = recordings.owner
    if count < 2 or not (tasks := _by_task(fit)).dof > 0.5:
        return None
    gain = float((matvec(tasks.roots, tasks.scores) ** 2).sum())
    values = recordings.repeats.sum()
    left = 1 - inflated * gain / values
    ratio = gain / tasks.dof / max(left * values / max(values - tasks.dof, 1.0), TINY)
    dofs = (tasks.dof, max(values - tasks.dof, 1.0))
    if ratio < _NOTABLE or special.fdtrc(*dofs, ratio) > _LEVEL:
        return None
    if repeated := len(owner) - count >= _LEAST_REPEATS:
        # Correlated noise makes tasks seem to disagree, but their repeats just as much.
        white = matvec(tasks.roots[owner], _shared(fit, tasks.regression[owner], trial_scores()))
        repeats = np.bincount(owner)
        scatter = (white - (recordings.by_task(white) / repeats[:, None])[owner]) * np.sqrt(repeats[owner, None])
        cov = scatter.T @ scatter / (len(owner) - count)
        directions = np.trace(cov) ** 2 / ((cov**2).sum() + TINY)
        ratio = gain / (count - 1) / (np.trace(cov) + TINY)
        if (
            ratio < _NOTABLE
            or special.fdtrc(directions * (count - 1), directions * (len(owner) - count), ratio) > _LEVEL
        ):
            return None
    steps = matvec(tasks.roots @ tasks.roots, tasks.scores)
    steps = np.pad(steps, ((0, 0), (0, fit.tangent.size - steps.shape[1]))) * fit.tangent.spread
    return Disagreement(float(np.sqrt(ratio)), gain, np.hstack([steps, -matvec(tasks.regression, steps)]), repeated)


def with_disagreement(
    study: Study, found: Disagreement | None, misfits: list[Finding], explained: bool = False
) -> list[Finding]:
    """The other findings of misfit, after this one. Members are expected to disagree, so there it needs others.

    Args:
        explained: whether the others are only those that own weights would leave.
    """
    if found is None:
        return misfits
    weights = study.weights
    size = f"their own estimates lie about {found.factor:.1f} times as far apart as the noise would put them"
    if study.clusters is None:
        first = "The tasks' disagreement may be its whole cause, so fit a Population first. If this finding remains:"
        return [_of_tasks(study, size), *(replace(other, advice=f"{first} {other.advice}") for other in misfits)]
    message = (
        f"The members disagree about {quoted(weights)}: {size}. That alone may cause the other findings of misfit."
    )
    advice = "Use sample or fit_map, which give each member its own weights, and test those."
    return [Finding("misfit", weights, message, advice), *misfits] if misfits and not explained else misfits


def _of_tasks(study: Study, size: str) -> Finding:
    weights = study.weights
    return Finding(
        "misfit",
        weights,
        f"The tasks disagree about the weights {quoted(weights)}: {size}. This fit gives them all the same, so it "
        "describes their average. Its intervals say nothing of any one of them, or of another task.",
        "Pass Population({label: data, ...}) in place of the data, with a member for each person or condition. If all "
        "the tasks are one expert's, what tells them apart may have to enter the cost.",
    )


def too_narrow(weights: tuple[str, ...], factor: float) -> Finding:
    """Intervals that are narrower than the jackknife's by this factor."""
    return Finding(
        "misfit",
        weights,
        f"The demonstrations disagree about the weights by more than the noise model allows, so this result's "
        f"intervals for {quoted(weights)} are up to {factor:.1f} times too narrow.",
        "Leave noise and weight_spread at their defaults, which allow for that, or take the intervals from fit_tls. "
        "If the weights differ between people, fit a Population.",
    )


def priors_disagree(fit: LocalFit) -> Iterator[Finding]:
    """Priors that hold the fit far from where the data would put it. Each of the two then pulls hard on the other."""
    model = fit.tangent
    study = fit.study
    names = [study.problem.weights[index] for index in study.beliefs.named if fit.goal.with_priors]
    if not (names := [*names, *study.problem.parameters]):
        return
    information, regression = map(np.asarray, without_starts(model.information, model.size))
    d = study.shared_count
    of_data = _shared(fit, regression, np.asarray(fit.quadratic.descent @ model.lift)).sum(0)
    of_priors = (fit.quadratic.prior_gradient @ model.basis * model.spread)[:d]
    precision = (information.sum(0) * model.spread * model.spread[:, None])[:d, :d] + np.eye(d)
    # However steadily the data pull, they can't take a weight below zero, nor be known to pull over any distance.
    unsigned = [index for index in study.beliefs.named if not study.signed[index]]
    room = fit.unknowns.shares[unsigned] * np.where(fit.quadratic.prior_gradient[unsigned] > 0, 1.0, _MOST_GROWTH)
    reach = (model.basis * model.spread)[unsigned, :d] / (room[:, None] + TINY**0.25)
    precision += reach.T @ reach
    if special.chdtrc(d, min(pull @ np.linalg.solve(precision, pull) for pull in (of_data, of_priors))) < _LEVEL:
        yield Finding(
            "misfit",
            tuple(names),
            f"The priors of {quoted(names)} contradict the data, so this result is a compromise that suits neither.",
            "Check the priors' units, or widen them. The other tests of misfit run once this one passes.",
        )
