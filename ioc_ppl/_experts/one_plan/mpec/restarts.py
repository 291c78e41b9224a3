"""The TLS estimate from no knowledge of the weights: the schedules of relaxation, and the starts to try."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ioc_ppl._control.stages import Tracking
from ioc_ppl._model.study import Study, Unknowns, WarmStart
from ioc_ppl._model.weights import Calibration, normalized
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._runtime import compiling_ahead
from ioc_ppl._search.local_fit import MOST_LEFT_OUT, without_failing_tasks
from ioc_ppl._search.objective import Goal
from ioc_ppl._search.starts import PARAMETER_SHIFT, even_shares, led_shares
from ioc_ppl._types import Array, Float

from .calibrate import calibrate, compile_curvatures, rescaled
from .fit import NOTHING, Fit, Frozen, Mpec
from .refine import EXACT, below_floors, centred, past_outliers, with_limits_reached, within_limits
from .search import Stage
from .subsets import require_single_optimum
from .tracking import settling_start, track
from .unsolved import retried, start_at

# A penalty is the price of straying by one spread throughout, as a multiple of the whole cost's variation. Under a
# large one the optimum is close to inverse KKT's.
_ROUGH = 0.05
_QUICK = (Stage(3.0, steps=4, rough=_ROUGH),)
_CAREFUL = tuple(Stage(penalty, steps=10, rough=_ROUGH) for penalty in (100.0, 10.0, 1.0, 0.1, 0.01))
_GOOD_FIT = 3  # times what the tracking solution leaves unexplained, beyond the noise
# Real recordings never fit exactly, so restarts end once this many have agreed with the best. Each parameter and an
# angle's unknown turn bring starts of their own, and so ask for more. Many tasks even out each other's minima.
_AGREEING, _AGREEING_PER_PARAMETER, _AGREEING_FOR_TURNS = 2, 2, 3
_MANY_TASKS, _AGREEING_AMONG_MANY = 10, 1
# Under a misfit the last digits take most of the steps, so a restart that ends this near to the best goes without.
_NEARLY_EXACT = EXACT._replace(rough=1e-3)
_SAME_MINIMUM = 0.5  # in log density: one standard error


def _relax(
    tracked: Fit,
    shares: Float[Array, " q"],
    schedule: Sequence[Stage],
    best: Fit | None = None,
    frozen: Frozen = NOTHING,
) -> Fit:
    """Follow the schedule from the tracking solutions to the exact problem. If that leads to `best`, return it."""
    assert tracked.goal.tracking is not None
    recordings = tracked.study.recordings
    target, stiffness = tracked.goal.tracking
    total = recordings.folding.gather((stiffness[:, :, recordings.channels] * recordings.spread**2).sum((1, 2)))
    calibration = calibrate(tracked)
    shares = np.asarray(normalized(shares))
    first = tracked.unknowns._replace(shares=shares if frozen.weights else calibration.lifted(shares))
    fit = tracked.mpec.search(
        Goal(calibration, tracking=Tracking(target, stiffness / recordings.folding.repeat(total)[:, None, None])),
        first,
        # The multipliers of the tracking problem are in other units, so this is no warm start.
        settling_start(tracked.study, tracked.signals),
        tracked.point.noise,
        (*schedule, EXACT if best is None else _NEARLY_EXACT),
        frozen=frozen,
        good_fit=float(_GOOD_FIT * tracked.quadratic.unexplained + np.count_nonzero(recordings.repeats)),
    )
    if best is not None and fit.solved:
        if best.converged and 0 <= best.lead_over(fit) < _SAME_MINIMUM:
            return replace(best, saddle=fit.saddle)
        fit = fit.moved(EXACT)
    fit = retried(fit, EXACT, frozen=frozen)
    if not fit.solved and (fit.unknowns.shares * fit.study.signed).any() and not frozen.weights:
        # Signed weights may have leant on the penalty for their minimum, which the exact problem never lets them do.
        fit = retried(replace(fit, point=fit.point._replace(unknowns=first)), EXACT, frozen=frozen)
    return below_floors(fit, EXACT, frozen)


def _attempts(mpec: Mpec) -> Iterator[Callable[[Fit | None], Fit]]:
    """Searches from ever less likely starts. Each is called with the best fit so far."""
    study = mpec.study
    centre, spread = study.parameter_prior
    even = even_shares(study)
    tracked = track(mpec, centre)
    if 0 < tracked.unsolvable.mean() <= MOST_LEFT_OUT and not (centre.size or study.start_count):
        # No weights would help a task whose limits can't be met.
        yield lambda _: tracked
        return
    yield partial(_relax, tracked, even, _QUICK)
    if study.unknown_start[:, [name in study.problem.angles for name in study.problem.states]].any():
        yield from (partial(_relax, track(mpec, centre, turn=turn), even, _QUICK) for turn in (None, 1, -1))
    if (tight := with_limits_reached(tracked)) is not tracked:
        yield partial(_relax, tight, even, _CAREFUL)
    yield partial(_relax, tracked, even, _CAREFUL)
    for shift in np.vstack([-np.diag(spread), np.diag(spread)]):
        yield partial(_relax, track(mpec, centre + PARAMETER_SHIFT * shift), even, _CAREFUL)
    for shares in led_shares(study):
        yield partial(_relax, tracked, shares, _QUICK)


def search_from(
    study: Study, theta: np.ndarray, free: np.ndarray, frozen: Frozen, x0: Float[np.ndarray, "T n"] | None = None
) -> Fit:
    """The fit from given weights and parameters, on the recordings' branch."""
    tracked = track(Mpec(study), free, frozen._replace(weights=True), near=x0)
    return past_outliers(_relax(tracked, theta * calibrate(tracked).weight_scale, _CAREFUL, frozen=frozen), frozen)


def begin_at(mpec: Mpec, start: WarmStart, *schedule: Stage, noise: NoiseState | None = None) -> Fit:
    """The exact problem from an earlier result, whose trajectories pick the branch."""
    study = mpec.study
    n = len(study.problem.states)
    m = len(study.problem.inputs)
    x0 = np.where(study.unknown_start, study.folding.first(start.signals)[:, 0, m : m + n], study.recordings.x0)
    unknowns = Unknowns(start.theta, start.free, x0, study.zero_tilt())
    guess = start_at(study, start.signals, guessed=True)
    noise = noise or study.noise.independent(study.recordings.spread**2)
    first = mpec.search(Goal(Calibration.neutral(study.problem, x0)), unknowns, guess, noise)
    if not first.solved:
        return first
    # The cost changes by a factor, and the multipliers with it, so the first solution is no warm start.
    return mpec.search(*rescaled(first, calibrate(first)), guess, noise, schedule)


def total_least_squares(study: Study, start: WarmStart | None = None) -> Fit:
    """The solution of the paper's eq:kktlspre, for the tasks that can be solved.

    Raises:
        InputError: the weights that are held at zero leave an input undetermined.
    """

    def fitter(part: Study) -> Fit:
        return _best_of_starts(part, start if part is study else None)

    with compiling_ahead(partial(compile_curvatures, study)):
        return without_failing_tasks(study, fitter, lambda fit: fit)


def _best_of_starts(study: Study, start: WarmStart | None) -> Fit:
    """Further starts are tried only while the best fit so far is doubtful."""
    require_single_optimum(study)
    mpec = Mpec(study)
    best = None if start is None else below_floors(begin_at(mpec, start, EXACT), EXACT)
    enough = _AGREEING if len(study.recordings.labels) < _MANY_TASKS else _AGREEING_AMONG_MANY
    enough += _AGREEING_PER_PARAMETER * len(study.parameter_prior.centre)
    enough += _AGREEING_FOR_TURNS * bool(study.start_count and study.problem.angles)
    attempts = _attempts(mpec)
    saddle = False
    agreed = 0
    while (best is None or best.doubtful) and agreed < enough and (attempt := next(attempts, None)):
        fit = attempt(best)
        saddle = saddle or fit.saddle
        fit = within_limits(fit)
        if best is None or fit.beats(best) or (not best.solved and fit.failing.sum() < best.failing.sum()):
            best = fit
            agreed = 0
        elif not best.beats(fit):
            agreed += 1
    assert best is not None
    return past_outliers(centred(best if best.saddle == saddle else replace(best, saddle=saddle)))
