"""The point estimates: `fit_map`, `fit_tls` and `fit_kkt`."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from .._control.arguments import prepared
from .._control.problem import Problem
from .._control.stages import Point
from .._control.trajectory import Trajectory, features_of_each, trim
from .._data.recordings import Data
from .._errors import whole_number
from .._experts.feedback.arguments import Feedback
from .._experts.mode import Mode, findings_of
from .._findings.convergence import in_tasks
from .._findings.durations import refuse_outside
from .._model.options import Noise, NoiseChoice, Priors
from .._model.settings import Settings, Slack, denominator
from .._model.study import Study
from .._poolings import pooling_for
from .._poolings.shared import SharedCost
from .._report import Finding, raise_warnings
from .._results.arviz_compat import Posterior
from .._results.details import Details, Method, named_parameters
from .._results.draws import Draws
from .._results.estimate import Estimate, reported
from .._results.result import digest_of_data
from .._types import Scalar
from .settings import INHERITED, settle, warn_of_lost_priors


def fit_tls(
    problem: Problem,
    data: Data,
    *,
    posterior: Posterior | None = None,
    fix: Mapping[str, float] | None = INHERITED,
    noise: NoiseChoice = INHERITED,
    demonstrator: Feedback | None = INHERITED,
    without: str | Iterable[str] = INHERITED,
) -> Estimate:
    """Total least squares, the paper's eq:kktlspre: the exactly optimal trajectories nearest to the recordings.

    It assumes only zero-mean noise, and runs no chain. Its intervals come from the jackknife over
    demonstrations or, with fewer than three, from the noise model.

    Args:
        data: `Demonstrations`, or a list or dict of them: several tasks with one θ. A `Population` gets one θ too, and
            the jackknife leaves out a member at a time, or a group.
        posterior: from `sample`. The search starts at its mean, and inherits its `fix`, `noise`, `demonstrator` and
            `without`.
        fix: {name: value}, to report θ with that weight at that value. With None the absolute values sum to one.
        noise: by default "auto": errors may be correlated in time, and trials may differ as their own weights would
            make them. Or a `Noise`.
        demonstrator: a `Feedback`, for an expert who reacts. The fit is then the maximum of the filter's likelihood.
        without: weights to hold at zero, to try a subset of the features. Another subset compiles nothing.

    Raises:
        InputError: an argument is malformed, a function returns NaN along the recordings, or `without` leaves an
            input undetermined.

    Warns:
        FitWarning: for each finding of `check`.
    """
    problem = prepared(problem)
    start = None if posterior is None else Draws(posterior, problem, "posterior")
    settings = settle(problem, fix, noise, None, Priors(), start.settings if start else None, demonstrator, without)
    return _estimate("tls", problem, data, settings, start)


def fit_map(
    problem: Problem,
    data: Data,
    *,
    posterior: Posterior | None = None,
    fix: Mapping[str, float] | None = INHERITED,
    noise: NoiseChoice = INHERITED,
    priors: Priors | None = None,
    slack: Slack = INHERITED,
    demonstrator: Feedback | None = INHERITED,
    without: str | Iterable[str] = INHERITED,
    seed: int = 0,
) -> Estimate:
    """The paper's MAP problem, eq:kkteiv, with Σ_U at its posterior mean. Its intervals come from the curvature.

    Where the expert's own departure from the optimum matters as much as the noise, as it does at a slack of one or
    more, that mode is biased. The weights and parameters are then the chain's mean, and the trajectories are the mode
    given them. The chain is checked as `sample` checks it, and the title and `summary().attrs["intervals"]` say so.

    Args:
        posterior: from `sample`. The search starts at its mean, and its `fix`, `noise`, `priors`, `slack`,
            `demonstrator` and `without` are inherited. One of other data, or with another `noise`, `priors` or
            `without`, is only a start: as without one, a short chain runs first.
        priors, slack, seed: as for `sample`.
        data: as for `sample`. For a `Population` the members are integrated out by Laplace's method, and the
            intervals come from chains that solve nothing.
        fix, noise, demonstrator, without: as for `fit_tls`. Under `Feedback` no chain runs.

    Raises:
        InputError: an argument is malformed, a function returns NaN along the recordings, or `without` leaves an
            input undetermined.

    Warns:
        FitWarning: for each finding of `check`.
    """
    problem = prepared(problem)
    start = None if posterior is None else Draws(posterior, problem, "posterior")
    settings = settle(problem, fix, noise, slack, priors, start.settings if start else None, demonstrator, without)
    if start and priors is None:
        warn_of_lost_priors(start, "Pass the same priors= again, or priors=Priors() if that is what you want.")
    return _estimate("map", problem, data, settings, start, whole_number("seed", seed, 0))


def fit_kkt(
    problem: Problem, data: Data, *, fix: Mapping[str, float] | None = None, without: str | Iterable[str] = ()
) -> Estimate:
    """Inverse KKT, the paper's eq:kktopt: least squares on each demonstration's stationarity residual.

    This is the baseline. It takes the recordings as exact, and so is biased.
    Its intervals show its scatter, but not its bias. `fix` and `without` are as for `fit_tls`. Its findings of misfit
    are those of the model's best weights, which the bias doesn't affect.

    Raises:
        InputError: an input wasn't recorded, x0 is unknown, or the problem has parameters.
    """
    return _estimate("kkt", prepared(problem), data, settle(problem, fix, Noise(), without=without))


def _estimate(
    method: Method, problem: Problem, data: Data, settings: Settings, start: Draws | None = None, seed: int = 0
) -> Estimate:
    """The one route from data to an `Estimate`. Only MAP gives tasks weights of their own."""
    study = Study(problem, data, settings.noise, settings.priors, settings.without)
    refuse_outside(study.recordings)
    settings = settings.settled(study)
    pooling = pooling_for(data)
    if method != "map":
        pooling.check_shared(study, f"fit_{method}")
        pooling = SharedCost()
    study = start.fitted_part(study) if start else study
    modes, noise, intervals, remarks = pooling.fit(study, settings, method, start, seed)
    best = modes[0]
    study = modes[0].study
    findings = [*findings_of(modes, settings, reported=True), *remarks]
    lost = np.asarray(study.folding.gather(~best.courses.complete, "any"))
    if best.finished and lost.any():
        message = f"Without noise, the fitted expert comes to a step with no plan{in_tasks(study, lost)}."
        findings.append(Finding("convergence", (), message, "Call predict with that x0 and context, which says why."))
    shapes = {name: prior.shape() for name, prior in problem.parameters.items()}
    channels = tuple(study.noise.labels)
    estimate = Estimate(
        method=method,
        weights=problem.weights,
        parameters=named_parameters(shapes, intervals.candidates[0].constants.copy()),
        trajectories=_trajectories(best, settings),
        noise_cov=np.array(noise.cov),
        converged=best.finished and not lost.any(),
        _details=Details(
            intervals=intervals,
            signed=study.signed,
            noise_correlation=float(noise.correlation),
            settings=settings,
            findings=findings,
            channels=channels,
            digest=digest_of_data(study),
            trial_root=None if noise.spread is None else np.asarray(noise.spread),
        ),
    )
    raise_warnings(findings)
    return estimate


def _trajectories(mode: Mode, settings: Settings) -> list[Trajectory]:
    """Each task's, with its cost and multipliers in the scale of its reported weights. One that was left out is NaN."""
    study = mode.study
    found = []
    is_state = np.arange(len(study.problem.states + study.problem.inputs)) < len(study.problem.states)
    tasks = mode.situation.tasks
    sums = study.folding.map(partial(features_of_each, study.problem), tasks, mode.courses.point.variables)
    course_of = study.folding.tasks((mode.courses, study.recordings.context["dt"], np.asarray(sums)))
    for index, (horizon, theta) in enumerate(zip(study.recordings.horizons, tasks.theta, strict=True)):
        (point, _, solved), steps, features = course_of(index)
        divisor = denominator(study.problem.weights, settings.fix, theta) @ theta
        # The state from which a plan failed was still reached.
        reached = solved[:, None] | np.outer(np.append(True, solved[:-1]), is_state)
        point = Point(np.where(reached, point.variables, np.nan), point.costates, reported(point.multipliers, divisor))
        cost = float(reported(theta @ features, divisor))
        found.append(trim(study.problem, point, steps[:horizon], cost, bool(solved.all()), features))
    for position, _, horizon, _ in study.left_out:
        states, inputs, multipliers = (np.full((horizon + 1, np.shape(part)[1]), np.nan) for part in found[0][:3])
        unknown: dict[str, Scalar] = dict.fromkeys(study.weights, np.nan)
        found.insert(position, Trajectory(states, inputs[1:], multipliers[1:], np.nan, False, np.nan, unknown))
    return found
