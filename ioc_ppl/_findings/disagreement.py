"""Tasks that disagree about the weights: a score test, in which each may have weights and parameters of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._control.linalg import matvec
from .._data.arrays import TINY
from .._errors import quoted
from .._model.likelihood import block_weights
from .._model.residual_tests import ResidualTests
from .._mpec.fit import Fit
from .._mpec.jackknife import trial_products, without_starts
from .._mpec.scored import ScoredFit
from .._mpec.uncertainty import AnyFit
from .._results.report import Finding
from .._types import Float

_LEVEL = 0.002
_NOTABLE = 2.0  # A smaller ratio of variances leaves the intervals about right, however significant it is.
_LEAST_REPEATS = 4  # beyond one for each task, for their scatter to stand in for the noise model
# Own weights must explain the first share of a misfit to be named as a cause. With the second they are the only one
# that can be told, since what is left may be the error of the linearisation.
_PART, _ALL = 0.5, 0.8


class Disagreement(NamedTuple):
    factor: float  # the sd of the tasks' own estimates, over what the noise would give
    explains_misfit: bool


class _Tasks(NamedTuple):
    """In units of the priors' sds, with the starts eliminated."""

    roots: Float[np.ndarray, "T d d"]  # symmetric, of the inverse of each task's information with that of a prior
    regression: Float[np.ndarray, "T starts size"]
    scores: Float[np.ndarray, "T d"]  # less what a step of all the tasks together would take away
    dof: float


def _shared(fit: AnyFit, regression: np.ndarray, scores: Float[np.ndarray, "rows size+starts"]) -> np.ndarray:
    size, d = fit.tangent.size, fit.study.shared_count
    return ((scores[:, :size] - matvec(regression.mT, scores[:, size:])) * fit.tangent.spread)[:, :d]


def _by_task(fit: AnyFit) -> _Tasks:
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


def _trial_scores(fit: AnyFit) -> Float[np.ndarray, "D size+starts"]:
    if isinstance(fit, ScoredFit):
        return np.asarray(fit.scored.score @ fit.tangent.lift)
    return np.asarray(trial_products(fit, unshrunk=False)[..., -1])


def find_disagreement(fit: AnyFit) -> Disagreement | None:
    """None unless it is significant and notable, and no mere side effect of another misfit."""
    recordings = fit.study.recordings
    count, owner = len(recordings.labels), recordings.owner
    if count < 2 or not (tasks := _by_task(fit)).dof > 0.5:
        return None
    gain = float((matvec(tasks.roots, tasks.scores) ** 2).sum())
    # A pooled estimate of the noise holds the disagreement too, so the noise is what own weights would leave.
    values = recordings.repeats.sum()
    left = 1.0 if isinstance(fit, ScoredFit) or fit.study.noise.known is not None else 1 - gain / values
    ratio, dofs = (
        gain / tasks.dof / max(left * values / max(values - tasks.dof, 1.0), TINY),
        (tasks.dof, max(values - tasks.dof, 1.0)),
    )
    if ratio < _NOTABLE or special.fdtrc(*dofs, ratio) > _LEVEL:
        return None
    if repeated := len(owner) - count >= _LEAST_REPEATS:
        # Correlated noise makes tasks seem to disagree, but their repeats just as much.
        white = matvec(tasks.roots[owner], _shared(fit, tasks.regression[owner], _trial_scores(fit)))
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
    if isinstance(fit, ScoredFit):
        return Disagreement(float(np.sqrt(ratio)), False)
    share = _explained_share(fit, tasks, gain)
    return Disagreement(float(np.sqrt(ratio)), share >= _ALL) if share >= (_PART if repeated else _ALL) else None


def _explained_share(fit: Fit, tasks: _Tasks, gain: float) -> float:
    """Of the mean recordings' misfit, by a linear step for each task. It is one if that leaves none to be found."""
    model, recordings, noise = fit.tangent, fit.study.recordings, fit.study.noise
    steps = matvec(tasks.roots @ tasks.roots, tasks.scores) * model.spread
    steps = fit.study.folding.repeat(np.hstack([steps, -matvec(tasks.regression, steps)]) @ model.lift.T)
    tests = ResidualTests(
        noise, fit.signals + matvec(fit.response.derivatives.jacobian, steps[:, None]), fit.point.noise
    )
    if not tests.suspicious:
        return 1.0
    white = fit.study.evidence.demonstrator.residuals(noise.each, fit.point.whitener, fit.signals).residuals
    white, repeats = np.sqrt(block_weights(noise.each, white))[..., None] * white, np.bincount(recordings.piece)
    between = (recordings.pooled(white) ** 2 / repeats[:, None, None]).sum()
    cells = np.count_nonzero(recordings.repeats)
    by_chance = ((white**2).sum() - between) * cells / max(recordings.repeats.sum() - cells, 1)
    return float(gain / max(between - by_chance, TINY))


def with_disagreement(fit: AnyFit, found: Disagreement | None, misfits: list[Finding]) -> list[Finding]:
    """The other findings of misfit, after this one. Members are expected to disagree, so there it needs others."""
    if found is None:
        return misfits
    weights = fit.study.weights
    size = f"their own estimates lie about {found.factor:.1f} times as far apart as the noise would put them"
    if fit.study.population is None:
        first = "The tasks' disagreement may be its whole cause, so fit a Population first. If this finding remains:"
        return [_of_tasks(weights, size), *(replace(other, advice=f"{first} {other.advice}") for other in misfits)]
    message = (
        f"The members disagree about {quoted(weights)}: {size}. That alone may cause the other findings of misfit."
    )
    advice = "Use sample or fit_map, which give each member its own weights, and test those."
    return [Finding("misfit", weights, message, advice), *misfits] if misfits and not found.explains_misfit else misfits


def _of_tasks(weights: tuple[str, ...], size: str) -> Finding:
    return Finding(
        "misfit",
        weights,
        f"The tasks disagree about the weights {quoted(weights)}: {size}. This fit gives them all the same, and its "
        "intervals, which leave that out, may be far too narrow.",
        "Pass Population({label: data, ...}) in place of the data, with a member for each person or condition. If all "
        "the tasks are one expert's, what tells them apart may have to enter the cost.",
    )
