"""The estimate for an expert who reacts, from no knowledge of the weights: the starts, and the candidate lookaheads."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._model.innovation_tests import InnovationTests
from .._model.reacting import Reacting
from .._model.study import Unknowns
from .._model.weights import normalized
from .._types import Float
from .mode import typical_shares
from .objective import Goal
from .restarts import PARAMETER_SHIFT
from .scored import ScoredFit, score_at
from .scoring import ROUGH, search
from .starts import even_shares, led_shares
from .survey import calibration_of, first_levels, survey

_SAME_MINIMUM = 1.0  # in log density
_NO_EFFECT = 1e-6  # the information on a parameter, in units of its prior's
# A candidate stays while it is within this log likelihood of the best, which loses the true one under 1% of the time.
_PLAUSIBLE = 3.0
_FEW_STARTS = 2
_LEAST_FOR_SCATTER = 5  # trials


class Guess(NamedTuple):
    """An earlier result, in the user's own terms. Levels are NaN where it has none."""

    theta: Float[np.ndarray, " q"]
    free: Float[np.ndarray, " f"]
    levels: Float[np.ndarray, " levels"]


def fit_candidates(model: Reacting, with_priors: bool, guess: Guess | None = None) -> list[ScoredFit]:
    """A fit for each lookahead, in one calibration, with the best first."""
    centre = model.study.parameter_prior.centre
    model, surveyed = survey(model, centre if guess is None else guess.free)
    goal, fits, starts = Goal(calibration_of(surveyed), with_priors=with_priors), list[ScoredFit](), []
    for lookahead in sorted(model.lookaheads, reverse=True):
        guess = _guess_at(fits[-1]) if fits and fits[-1].converged else guess
        starts.append(_starts(model.looking(lookahead), goal, surveyed.unknowns, guess))
        fits.append(search(next(starts[-1])))
    for index in sorted(range(len(fits)), key=lambda index: _rank(fits[index])):
        # Once one candidate explains the data, the others are doubtful because they are wrong, so they get few starts.
        if sound := next((fit for fit in fits if fit is not fits[index] and not _doubtful(fit)), None):
            starts[index] = islice(_starts(fits[index].model, goal, surveyed.unknowns, _guess_at(sound)), _FEW_STARTS)
        fits[index] = _best_of_starts(fits[index], starts[index])
    fits.sort(key=_rank)
    if not fits[0].solved:
        return fits[:1]
    goal = goal._replace(calibration=calibration_of(fits[0]))
    return [fit.recalibrated(goal) for fit in fits if fit.solved]


def held_at(model: Reacting, guess: Guess) -> ScoredFit:
    """The filter at a result's values, with the unknown starts fitted."""
    model, surveyed = survey(model, guess.free)
    goal = Goal(calibration_of(surveyed))
    model = model.changed(known=guess.levels)
    return search(score_at(model, goal, _unknowns_of(model, goal, surveyed.unknowns, guess)), frozen=True)


def plausible(fits: list[ScoredFit]) -> list[ScoredFit]:
    """The candidates that the data don't rule out. Trials that disagree more than the model allows rule out fewer."""

    def stays(fit: ScoredFit) -> bool:
        deficit, each = fit.value - fits[0].value, fit.judged.log_likelihood - fits[0].judged.log_likelihood
        # If the model is right, the deficit's variance is twice its mean.
        scatter = len(each) * each.var(ddof=1) / 2 if len(each) >= _LEAST_FOR_SCATTER else 0.0
        return fit.failures <= fits[0].failures and bool(deficit < _PLAUSIBLE or deficit**2 < _PLAUSIBLE * scatter)

    return [fits[0], *filter(stays, fits[1:])]


def _rank(fit: ScoredFit) -> tuple[bool, int, float]:
    return not fit.solved, fit.failures, fit.value


def _guess_at(fit: ScoredFit) -> Guess:
    return Guess(np.asarray(fit.theta), np.asarray(fit.free), fit.levels)


def _unknowns_of(model: Reacting, goal: Goal, surveyed: Unknowns, guess: Guess) -> Unknowns:
    levels = np.where(np.isnan(guess.levels), first_levels(model), guess.levels)
    free = np.concatenate([guess.free, np.maximum(levels, model.floors(levels))[model.open]])
    return surveyed._replace(shares=goal.calibration.lifted(goal.calibration.shares(guess.theta)), free=free)


def _relaxed(model: Reacting, goal: Goal, unknowns: Unknowns) -> ScoredFit:
    """A rough fit. Motor noise lets the filter follow the recordings, so it is estimated at first even if known."""
    motor, count = np.arange(len(model.open)) < len(model.study.problem.inputs), len(model.study.parameter_prior.centre)
    noisy = model.changed(open=model.open | motor)
    if model.study.beliefs.named and goal.with_priors:  # The priors may rule out the start.
        unknowns = unknowns._replace(shares=typical_shares(model.study.beliefs, goal.calibration, unknowns.shares))
    free = np.concatenate([unknowns.free[:count], first_levels(model)[noisy.open]])
    fit = search(score_at(noisy, goal, unknowns._replace(free=free)), ROUGH)
    if model.open[motor].all():
        return fit
    return score_at(model, goal, fit.unknowns._replace(free=np.concatenate([fit.free, fit.levels[model.open]])))


def _starts(model: Reacting, goal: Goal, surveyed: Unknowns, guess: Guess | None) -> Iterator[ScoredFit]:
    """From ever less likely weights and parameters."""
    study, (centre, spread) = model.study, model.study.parameter_prior
    if guess is not None:
        yield score_at(model, goal, _unknowns_of(model, goal, surveyed, guess))
    shifts = PARAMETER_SHIFT * np.vstack([np.zeros(len(centre)), -np.diag(spread), np.diag(spread)])
    starts = [(even_shares(study), centre + shift) for shift in shifts] + [(led, centre) for led in led_shares(study)]
    for shares, free in starts:
        yield _relaxed(model, goal, surveyed._replace(shares=goal.calibration.lifted(normalized(shares)), free=free))


def _doubtful(fit: ScoredFit) -> bool:
    """Whether another start may do better."""
    if not fit.converged or fit.failures:
        return True
    model = fit.tangent
    seen = (model.information.sum(0).diagonal()[: model.size] * model.spread**2)[: fit.study.shared_count]
    return bool((seen < _NO_EFFECT).any()) or InnovationTests(fit.study.recordings, fit.judged.standardized).suspicious


def _best_of_starts(best: ScoredFit, starts: Iterator[ScoredFit]) -> ScoredFit:
    """Further starts are tried while the best fit is doubtful, until enough have led back to it.

    That is no evidence where limits bind. Weights that saturate an input lie on a plateau, on which many starts end.
    """
    enough = 1 + 2 * len(best.free)
    while (enough > 0 or best.active_share) and _doubtful(best) and (fit := next(starts, None)):
        if not (best.converged and fit.converged and _rank(best) < _rank(fit)):
            fit = search(fit)
        if best.converged and abs(fit.value - best.value) < _SAME_MINIMUM:
            enough -= 1
        elif _rank(fit) < _rank(best) or (fit.converged and fit.value < best.value + _SAME_MINIMUM):
            best = fit
    return best
