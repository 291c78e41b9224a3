"""The estimate from no knowledge of the weights: the starts to try, under each variant of the expert."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ioc_ppl._findings.innovations import InnovationTests
from ioc_ppl._model.situation import Draw
from ioc_ppl._model.study import Unknowns
from ioc_ppl._model.weights import normalized
from ioc_ppl._search.objective import Goal
from ioc_ppl._search.starts import PARAMETER_SHIFT, even_shares, led_shares, typical_shares
from ioc_ppl._types import Float

from .fit import ROUGH, TOLERANCE, ScoredFit, fisher_scoring, score_at
from .likelihood import TrialLikelihood
from .survey import calibration_of, survey

_SAME_MINIMUM, _FAR_BEHIND = 1.0, 30.0  # in log density; a variant that far behind is fitted only roughly
_ALIKE = 0.25  # of each weight
_FEW_STARTS = 2
_RELEASED = 0.5  # the first variance of a weight's log. From less, one odd trial may pull all the weights along.


class SearchStart(NamedTuple):
    """An earlier result, in the user's own terms."""

    theta: Float[np.ndarray, " q"]
    free: Float[np.ndarray, " f"]
    levels: Float[np.ndarray, " levels"]


def fit_variants(model: TrialLikelihood, with_priors: bool, guess: SearchStart | None = None) -> list[ScoredFit]:
    """A fit for each variant, in one calibration, with the best first."""
    alike = _with_weights_alike(model)
    searched, surveyed = survey(alike or model, model.study.parameter_prior.centre if guess is None else guess.free)
    goal = Goal(calibration_of(surveyed, planned=False), with_priors=with_priors)
    fits = _from_starts(searched, goal, surveyed.unknowns, guess)
    if alike:
        fits = _released(replace(model, trials=searched.trials), fits)
    fits.sort(key=_rank)
    if not fits[0].solved:
        return fits[:1]
    goal = goal._replace(calibration=calibration_of(fits[0], planned=True))
    return [fit.recalibrated(goal) for fit in fits if fit.solved]


def _with_weights_alike(model: TrialLikelihood) -> TrialLikelihood | None:
    if (cheaper := model.model.with_weights_alike(model.study)) is None:
        return None
    kept = ~model.layout.of_weights
    columns = model.columns[kept[model.columns]]
    return replace(model, model=cheaper, known=model.known * kept, open=model.open & kept, columns=columns)


def _released(model: TrialLikelihood, alike: list[ScoredFit]) -> list[ScoredFit]:
    """The best fit without a spread of the weights goes on with one. The other variants start where it ends."""
    best, *others = sorted(alike, key=_rank)
    levels = np.where(model.layout.of_weights, _RELEASED, best.levels)
    unknowns = best.unknowns._replace(free=np.concatenate([best.free, levels[model.open]]))
    fits = [best := fisher_scoring(score_at(model, best.goal, unknowns, best.variant))]
    for other in others:
        fit = score_at(model, best.goal, best.unknowns, other.variant)
        # A variant is left where it stands once its steps no longer promise to close half of the gap.
        behind = fit.value - best.value - _FAR_BEHIND
        fit = fisher_scoring(fit, max(behind / 2, ROUGH))
        fits.append(fisher_scoring(fit) if fit.value < best.value + _FAR_BEHIND else fit)
    return fits


def _from_starts(model: TrialLikelihood, goal: Goal, surveyed: Unknowns, guess: SearchStart | None) -> list[ScoredFit]:
    starts_from = partial(_starts, model, goal, surveyed)
    fits: list[ScoredFit] = []
    starts = []
    for variant in sorted(model.expert.variants, reverse=True):
        guess = _guess_at(fits[-1]) if fits and fits[-1].converged else guess
        starts.append(starts_from(variant, guess))
        fits.append(fisher_scoring(next(starts[-1]), ROUGH if len(model.expert.variants) > 1 else TOLERANCE))
    order = sorted(range(len(fits)), key=lambda index: _rank(fits[index]))
    for index in order:
        fit, best = fits[index], min(fits, key=_rank)
        if len(fits) > 1 and fit.value < best.value + _FAR_BEHIND:
            fits[index] = fit = fisher_scoring(fit)
        # With the best variant's weights it is in that one's minimum, for which other starts have been tried.
        if index != order[0] and fit.converged and best.converged and np.allclose(fit.theta, best.theta, _ALIKE, 0.0):
            continue
        # Once one variant explains the data, the others are doubtful because they are wrong, so they get few starts.
        if sound := next((other for other in fits if other is not fit and not _doubtful(other)), None):
            starts[index] = islice(starts_from(fit.variant, _guess_at(sound)), _FEW_STARTS)
        fits[index] = _best_of_starts(fit, starts[index])
    return fits


def held_at(model: TrialLikelihood, values: Draw, with_priors: bool) -> ScoredFit:
    """The trials at a result's values, with the unknown starts fitted."""
    guess = SearchStart(values.theta, values.free, model.layout.joined(values.own, values.noise.cov))
    model, surveyed = survey(model, guess.free)
    goal = Goal(calibration_of(surveyed, planned=False), with_priors=with_priors)
    model = replace(model, known=guess.levels)
    first = score_at(model, goal, _unknowns_of(model, goal, surveyed.unknowns, guess), int(values.variant))
    fit = fisher_scoring(first, frozen=True)
    return fit.recalibrated(goal._replace(calibration=calibration_of(fit, planned=True))) if fit.solved else fit


def _rank(fit: ScoredFit) -> tuple[bool, int, float]:
    return not fit.solved, fit.failures, fit.value


def _guess_at(fit: ScoredFit) -> SearchStart:
    return SearchStart(np.asarray(fit.theta), np.asarray(fit.free), fit.levels)


def _unknowns_of(model: TrialLikelihood, goal: Goal, surveyed: Unknowns, guess: SearchStart) -> Unknowns:
    free = np.concatenate([guess.free, np.maximum(guess.levels, model.floors(guess.levels))[model.open]])
    return surveyed._replace(shares=goal.calibration.lifted(goal.calibration.shares(guess.theta)), free=free)


def _relaxed(model: TrialLikelihood, goal: Goal, unknowns: Unknowns, variant: int) -> ScoredFit:
    """A rough fit, in which the levels that let the model follow the recordings are estimated even if known."""
    loose = replace(model, open=model.open | model.relaxed)
    if model.study.beliefs.named and goal.with_priors:  # The priors may rule out the start.
        unknowns = unknowns._replace(shares=typical_shares(model.study.beliefs, goal.calibration, unknowns.shares))
    free = np.concatenate([unknowns.free, model.first[loose.open]])
    fit = fisher_scoring(score_at(loose, goal, unknowns._replace(free=free), variant), ROUGH)
    if model.open[model.relaxed].all():
        return fit
    free = np.concatenate([fit.free, fit.levels[model.open]])
    return score_at(model, goal, fit.unknowns._replace(free=free), variant)


def _starts(
    model: TrialLikelihood, goal: Goal, surveyed: Unknowns, variant: int, guess: SearchStart | None
) -> Iterator[ScoredFit]:
    """From ever less likely weights and parameters."""
    study = model.study
    centre, spread = study.parameter_prior
    if guess is not None:
        yield score_at(model, goal, _unknowns_of(model, goal, surveyed, guess), variant)
    shifts = PARAMETER_SHIFT * np.vstack([np.zeros(len(centre)), -np.diag(spread), np.diag(spread)])
    starts = [(even_shares(study), centre + shift) for shift in shifts] + [(led, centre) for led in led_shares(study)]
    for shares, free in starts:
        unknowns = surveyed._replace(shares=goal.calibration.lifted(normalized(shares)), free=free)
        yield _relaxed(model, goal, unknowns, variant)


def _doubtful(fit: ScoredFit) -> bool:
    """Whether another start may do better."""
    if not fit.converged or fit.failures or fit.idle.any():
        return True
    return InnovationTests(fit.study.recordings, fit.evaluation.standardized).suspicious


def _best_of_starts(best: ScoredFit, starts: Iterator[ScoredFit]) -> ScoredFit:
    """Further starts are tried while the best fit is doubtful, until enough have led back to it.

    That is no evidence where limits bind. Weights that saturate an input lie on a plateau, on which many starts end.
    """
    enough = 1 + 2 * len(best.free)
    while (enough > 0 or best.active_share) and _doubtful(best) and (fit := next(starts, None)):
        if not (best.converged and fit.converged and _rank(best) < _rank(fit)):
            fit = fisher_scoring(fit)
        if best.converged and abs(fit.value - best.value) < _SAME_MINIMUM:
            enough -= 1
        elif _rank(fit) < _rank(best) or (fit.converged and fit.value < best.value + _SAME_MINIMUM):
            best = fit
    return best
