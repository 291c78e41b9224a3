"""`predict` and `replicate`: a result's expert in a new task, without noise and as it would be recorded."""

from collections.abc import Hashable, Mapping

import numpy as np
from jax import lax

from .._control.arguments import checked_horizon, make_task, pad_rows, plan_values, prepared, row_count
from .._control.attempt import Guess
from .._control.forward import pad_guess
from .._control.problem import Problem, functions_of, pace_of, signal_names
from .._control.stages import Task
from .._control.trajectory import Trajectory, features_of_each, steps_of, trim
from .._data.arrays import entries_at, in_batches, repeated
from .._data.demonstrations import Demonstrations, from_signals
from .._data.observations import Observations
from .._data.recordings import stack
from .._errors import ConvergenceWarning, InputError, Numbers, check_names, whole_number
from .._mcmc.randomness import as_key
from .._model.distributions import Recorded
from .._model.noise import NoiseModel
from .._model.parameters import named_values
from .._model.settings import denominator
from .._model.situation import Chance, Draw, Played
from .._model.whitening import NoiseState, factorize_noise
from .._poolings import pooling_of
from .._results.arviz_compat import Posterior
from .._results.draws import read_result
from .._results.estimate import Estimate, reported
from .._results.paths import Course
from .._results.result import Result
from .._runtime import compiled, require_memory
from .._types import Array, Bool, Float
from .._warnings import warn

_COPIES = 4  # of each plan, with its costates: in its batch, joined with the others, and as it is reported


def predict(
    problem: Problem,
    result: Estimate | Posterior,
    x0: Numbers | Mapping[str, Numbers],
    horizon: int | np.integer,
    *,
    context: Mapping[str, Numbers] | None = None,
    guess: Trajectory | Numbers | None = None,
    member: Hashable | Mapping[str, object] = None,
    draws: int = 200,
    seed: int = 0,
) -> Trajectory:
    """The exact optimum, without noise, for joint draws of the weights and the parameters.

    For an expert who reacts it is the closed-loop motion without any noise.

    Args:
        result: an `Estimate` or a posterior.
        x0, horizon, context, guess: as for `solve`. All draws follow the local minimum that the guess leads to.
            Without one they keep to the minimum that was fitted, in any task that is like a fitted one.
        member: for a `Population`'s result, the label of one. Without it each draw is a new member: a typical one, or
            one with the values {column: value} of the effects and groups.

    Returns:
        A `Trajectory` with a leading axis of draws. Costs and multipliers are in the result's scale.

    Warns:
        ConvergenceWarning: some draws have no solution. Their `converged` is false, and their values NaN.
    """
    problem = prepared(problem)
    known, task, drawn = drawn_task(problem, result, x0, horizon, context, member, draws, seed)
    played = play_draws(problem, known, task, guess_for(problem, known, task, guess, drawn, member), drawn)
    point = played.point
    converged = played.complete
    scales = (denominator(problem.weights, known.settings.fix, drawn.theta) * drawn.theta).sum(1)
    divisor = np.where(converged, scales, np.nan)
    variables = np.where(converged[:, None, None], point.variables, np.nan)
    point = point._replace(variables=variables, multipliers=reported(point.multipliers, divisor[:, None, None]))
    sums = in_batches(lambda own, _: features_of_each(problem, *own), (drawn.tasks(problem, task), variables))
    features = np.where(converged[:, None], sums, np.nan)
    return trim(problem, point, steps_of(task), reported((drawn.theta * features).sum(1), divisor), converged, features)


def drawn_task(
    problem: Problem,
    result: object,
    x0: object,
    horizon: object,
    context: Mapping[str, Numbers] | None,
    member: object,
    draws: object,
    seed: object,
) -> tuple[Result, Task, Draw]:
    """Check the arguments. The task has the middle one of the drawn weights and parameters."""
    known = read_result(result, problem)
    draws = whole_number("draws", draws, 1)
    seed = whole_number("seed", seed, 0)
    each = _COPIES * row_count(checked_horizon(problem, horizon)) * plan_values(problem)
    require_memory(draws, "draws", each, "Ask for at most {most} draws, or for a shorter horizon.")
    drawn = pooling_of(known).draws(problem, known, draws, seed, member)
    middle = drawn.middle()
    return known, make_task(problem, middle.theta, x0, horizon, context, named_values(problem, middle.free)), drawn


def guess_for(problem: Problem, result: Result, task: Task, given: object, drawn: Draw, member: object) -> Guess:
    """The user's; or the fitted local minimum, where a solve from rest would find another."""
    horizon = int(task.horizon)
    if given is not None or not (paths := pooling_of(result).paths(result, member)):
        return pad_guess(problem, given, horizon, len(task.tilt))

    def course_from(guess: Guess) -> Course:
        played = result.settings.expert.play(problem, task, guess, repeated(drawn.middle(), 1), None)
        return entries_at(played, 0).course(horizon)

    from_rest = course_from(None)
    path = paths.nearest(from_rest, task.x0)
    followed = course_from(guess_along(problem, task, path))
    return guess_along(problem, task, followed) if paths.prefer(path, followed, from_rest) else None


def guess_along(problem: Problem, task: Task, variables: Float[np.ndarray, "rows n+m"]) -> Guess:
    """A guess of these states and inputs."""
    rows = len(task.tilt)
    states, inputs = np.split(pad_rows(variables[: task.horizon + 1], rows), [len(problem.states)], axis=1)
    live = np.arange(rows)[:, None] < task.horizon
    return live * inputs, states, np.zeros((rows, functions_of(problem).constraints.size))


def play_draws(
    problem: Problem, result: Result, task: Task, guess: Guess, drawn: Draw, chance: Chance | None = None
) -> Played:
    """`Expert.play` for the result's expert, with a warning of any fault."""
    played = result.settings.expert.play(problem, task, guess, drawn, chance)
    if cause := result.settings.expert.fault_in(problem, task, guess, drawn, played):
        failed = np.count_nonzero(~played.complete)
        lead = f"The forward solve failed for {failed} of {len(drawn.theta)} draws, which are NaN."
        warn(f"{lead} {cause}" if failed else f"The prediction can't be trusted. {cause}", ConvergenceWarning)
    return played


def warn_of_slack(result: Result) -> None:
    """For the calls that describe recordings, which a large slack would affect."""
    if not result.settings.tight:
        warn(
            "This describes an optimal expert. It leaves out how far from optimal the result's slack lets one be.",
            UserWarning,
        )


def replicate(
    problem: Problem,
    result: Estimate | Posterior,
    x0: Numbers | Mapping[str, Numbers],
    horizon: int | np.integer,
    *,
    context: Mapping[str, Numbers] | None = None,
    guess: Trajectory | Numbers | None = None,
    member: Hashable | Mapping[str, object] = None,
    draws: int = 200,
    seed: int = 0,
) -> Demonstrations:
    """New trials of a task, as they would be recorded, to hold beside the real ones.

    Each has weights, parameters and noise levels of its own from the result's uncertainty, and every source of scatter
    that the result's expert has. It records the channels that were fitted.

    Args:
        result: an `Estimate` or a posterior.
        x0, horizon, context, guess, member: as for `predict`.

    Raises:
        InputError: an argument is malformed, no trial can be solved, or the result's noise is for a whole trajectory
            of another length.

    Warns:
        ConvergenceWarning: some trials have no solution. Their values are NaN.
    """
    problem = prepared(problem)
    known, task, drawn = drawn_task(problem, result, x0, horizon, context, member, draws, seed)
    warn_of_slack(known)
    values, recorded = new_trials(
        problem, known, task, guess_for(problem, known, task, guess, drawn, member), drawn, seed
    )
    if np.isnan(values).all():
        raise InputError("No trial of this task could be solved, so there is nothing to record.")
    return from_signals(problem, np.where(recorded, values, np.nan)[:, : task.horizon + 1], task.x0, context)


def new_trials(
    problem: Problem, result: Result, task: Task, guess: Guess, drawn: Draw, seed: int
) -> tuple[Float[np.ndarray, "draws R signals"], np.ndarray]:
    """A trial for each draw, or NaN; and which values (R, signals) are recorded. Only those have recording noise."""
    result.check_noise()
    acting, recording = np.random.default_rng(seed).spawn(2)
    recorded, observations = blank_trial(problem, result, task)
    count = len(drawn.theta)
    keys = recording.integers(2**32, size=(count, 2), dtype=np.uint32)

    def noisy(courses: np.ndarray) -> Array:
        rows = courses, NoiseState(*drawn.noise[:2]), keys
        return in_batches(lambda part, _: _record(problem, observations, part), rows)

    late = (
        noisy(np.zeros((count, *recorded.shape)))[:, task.horizon, -1]
        if pace_of(problem) and recorded[task.horizon, -1]
        else np.zeros(count)
    )
    played = play_draws(problem, result, task, guess, drawn, Chance(acting, np.asarray(late)))
    values = np.where(played.complete[:, None, None], played.signals, np.nan)
    channels = np.flatnonzero(recorded.any(0))
    values[..., channels] = np.where(recorded[:, channels], noisy(values), values[..., channels])
    return values, recorded


def blank_trial(problem: Problem, result: Result, task: Task) -> tuple[Bool[np.ndarray, "R signals"], Observations]:
    """Which values a new trial records, and how their noise is laid out."""
    recorded = _recorded_values(problem, result, task)
    blank = np.where(recorded, 1.0, np.nan)[None, : task.horizon + 1]
    return recorded, NoiseModel(
        result.noise_shape(problem), stack(problem, from_signals(problem, blank, task.x0, None))
    ).each


def _recorded_values(problem: Problem, result: Result, task: Task) -> np.ndarray:
    names = signal_names(problem)
    labels = result.noise_labels(problem)
    rows = np.arange(len(task.tilt))[:, None]
    within = rows <= task.horizon - (np.arange(len(names)) < len(problem.inputs))
    if pace_of(problem):
        within[: task.horizon, -1] = False
    if result.noise_shape(problem).cov != "trajectory":
        check_names("The result's noise", labels, names, "problem's inputs, states and outputs")
        return within & np.isin(names, labels)
    if result.horizon != task.horizon:
        raise InputError(
            f"The result's noise is for a whole trajectory of {result.horizon} steps, so horizon must be that too."
        )
    return np.isin([[f"{name}[{row}]" for name in names] for row in range(len(rows))], labels)


@compiled
def _record(problem: Problem, observations: Observations, rows: tuple[Array, NoiseState, Array]) -> Array:
    def one(course: Array, noise: NoiseState, words: Array) -> Array:
        return Recorded(observations, factorize_noise(observations, noise), course[None]).sample(as_key(words))[0]

    return lax.map(lambda row: one(*row), rows)
