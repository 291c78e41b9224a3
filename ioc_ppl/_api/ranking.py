"""`rank_tasks`: which task would teach most about the weights, by its Fisher information at a result's centre."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, orth

from .._control.arguments import make_task, prepared
from .._control.attempt import Guess
from .._control.problem import Problem
from .._control.stages import Task
from .._data.arrays import TINY, repeated
from .._data.demonstrations import from_signals
from .._display import label_index
from .._errors import InputError, check_names, check_type, whole_number
from .._model import parameters
from .._model.options import Priors
from .._model.settings import denominator
from .._model.situation import Draw
from .._model.study import Study
from .._model.whitening import TAIL_DOF, NoiseState, factorize_noise, whiten_motion
from .._poolings import pooling_of
from .._poolings.interface import Doubt
from .._results.arviz_compat import Posterior
from .._results.draws import read_result
from .._results.estimate import Estimate
from .._results.intervals import ratio_sd
from .._results.result import Result
from .._types import Array, Float
from .predict import blank_trial, guess_for, new_trials, warn_of_slack

_TRIALS = 16  # that are simulated for a task's expected information, where it has no closed form
_ROUNDING = 1e-10

Information = Float[np.ndarray, "T K K"]
"""Of one trial of each task, in θ and the parameters' entries. It is NaN where there is no plan."""


def rank_tasks(
    problem: Problem, result: Estimate | Posterior, candidates: Mapping[Any, Mapping[str, Any]], *, count: int = 1
) -> pd.DataFrame:
    """What `count` more trials of each task would add to a result, if they were recorded as its own were.

    Args:
        result: an `Estimate` or a posterior. For that of a `Population`, the trials are one new member's.
        candidates: {label: dict(x0=, horizon=, context=)}, as for `solve`. The context may be left out.

    Returns:
        A row for each, with the best first. `gain` is the information on the weights in nats, and each weight's column
        has its expected sd afterwards, in the result's scale. A task that can't be solved is last, with its `cause`.

    Raises:
        InputError: an argument is malformed.
    """
    problem = prepared(problem)
    known = read_result(result, problem)
    known.check_noise()
    warn_of_slack(known)
    count = whole_number("count", count, 1)
    check_type("candidates", candidates, Mapping, "a dict such as {label: dict(x0=..., horizon=...)}")
    if not candidates:
        raise InputError("candidates is empty. Give {label: dict(x0=..., horizon=...)} for each task.")
    doubt = pooling_of(known).doubt(problem, known)
    centre = doubt.centre
    values, slopes = parameters.values_and_slopes(problem, centre.free)
    tasks = [_task(problem, centre, values, label, given) for label, given in candidates.items()]
    guess = partial(guess_for, problem, known, given=None, drawn=repeated(centre, 1), member=None)
    entries = [slopes[name].reshape(-1, len(centre.free)) for name in sorted(slopes)]
    chain = block_diag(np.eye(len(centre.theta)), *[np.vstack(entries)] if entries else [])

    information = np.empty((len(tasks), len(chain), len(chain)))
    horizons = np.array([task.horizon for task in tasks])
    for horizon in np.unique(horizons):
        chosen = np.flatnonzero(horizons == horizon)
        information[chosen] = _information(problem, known, centre, [tasks[index] for index in chosen], guess)
    solved = np.isfinite(information.sum((1, 2)))
    each = _in_spite_of(centre.noise.spread, chain.T @ np.where(solved[:, None, None], information, 0.0) @ chain)
    gain, sd = _afterwards(problem, known, doubt, _in_spite_of(doubt.between, count * each))

    names = [f"sd[{name}]" if name in ("gain", "cause") else name for name in problem.weights]
    rows = np.where(solved[:, None], np.column_stack([gain, sd]), np.nan)
    table = pd.DataFrame(rows, label_index(list(candidates)), ["gain", *names])
    table["cause"] = [
        "" if ok else _cause(problem, known, centre, task) for ok, task in zip(solved, tasks, strict=True)
    ]
    return table.sort_values("gain", ascending=False, kind="stable")


def _task(problem: Problem, centre: Draw, values: Mapping[str, np.ndarray], label: Hashable, given: Any) -> Task:
    try:
        check_type("It", given, Mapping, "a dict with x0 and horizon")
        if not given.keys() <= {"x0", "horizon", "context"}:
            check_names("It", given, ("x0", "horizon", "context"), "keys of a task")
        return make_task(problem, centre.theta, given.get("x0"), given.get("horizon"), given.get("context"), values)
    except InputError as error:
        raise InputError(f"In candidates[{label!r}]: {error}") from None


def _information(
    problem: Problem, result: Result, centre: Draw, tasks: list[Task], guess: Callable[[Task], Guess]
) -> Information:
    """The tasks have one horizon."""
    slopes = result.settings.expert.course_slopes(problem, tasks, guess)
    if slopes is None:
        return np.array([_by_simulation(problem, result, centre, task, guess) for task in tasks])
    observations = blank_trial(problem, result, tasks[0])[1]
    whitener = factorize_noise(observations, NoiseState(*centre.noise[:2]))
    count, rows, signals, size = slopes.shape
    white = np.asarray(whiten_motion(observations, whitener, np.moveaxis(slopes, 0, 2).reshape(1, rows, signals, -1)))
    if observations.heavy_tails:
        dof = TAIL_DOF + np.asarray(observations.block_sizes)[..., None, None]
        white = white * np.sqrt(dof / (dof + 2))
    white = np.moveaxis(white.reshape(-1, count, size), 1, 0)
    return white.mT @ white


def _by_simulation(
    problem: Problem, result: Result, centre: Draw, task: Task, guess: Callable[[Task], Guess]
) -> Float[np.ndarray, "K K"]:
    size = len(task.theta) + sum(np.size(value) for value in task.parameters.values())
    expert = result.settings.expert
    start = guess(task)
    if not expert.play(problem, task, start, repeated(centre, 1), None).complete.all():
        return np.full((size, size), np.nan)
    values, recorded = new_trials(problem, result, task, start, repeated(centre, _TRIALS), seed=0)
    values = np.where(recorded, values, np.nan)[~np.isnan(values).all((1, 2)), : task.horizon + 1]
    context = {name: rows[: task.horizon + 1] for name, rows in task.context.items()}
    study = Study(problem, from_signals(problem, values, task.x0, context), result.noise_shape(problem), Priors())
    held = expert.hold(study, centre.for_channels(result.noise_rows(study)))
    scale = np.append(np.full(len(task.theta), np.abs(held.situation.tasks.theta).sum()), np.ones(size))[:size]
    return held.likelihood().expand(held.situation).information[0, :size, :size] * scale * scale[:, None] / len(values)


def _in_spite_of(
    root: Float[Array, "q+f k"] | None, information: Float[np.ndarray, "T q+f q+f"]
) -> Float[np.ndarray, "T q+f q+f"]:
    """What is left for the typical weights, where the informative ones scatter around them by root·rootᵀ."""
    if root is None:
        return information
    shared = information @ root
    return information - shared @ np.linalg.solve(np.eye(root.shape[1]) + root.T @ shared, shared.mT)


def _afterwards(
    problem: Problem, result: Result, doubt: Doubt, information: Float[np.ndarray, "T q+f q+f"]
) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, "T q"]]:
    """The gain, and each weight's sd."""
    theta, root = doubt.centre.theta, doubt.root
    of_weights = root[: len(theta)] - np.outer(theta, np.sign(theta) @ root[: len(theta)])  # Their scale is arbitrary.
    bends, axes = np.linalg.eigh(root.T @ information @ root)
    left = axes / np.sqrt(1 + np.maximum(bends, 0.0))[:, None]
    seen = orth(of_weights.T / (np.abs(of_weights).max(1) + TINY), rcond=_ROUNDING).T @ left
    below = denominator(problem.weights, result.settings.fix, theta)
    return -np.linalg.slogdet(seen @ seen.mT)[1] / 2, ratio_sd(theta, of_weights @ left, below)


def _cause(problem: Problem, result: Result, centre: Draw, task: Task) -> str:
    expert, drawn = result.settings.expert, repeated(centre, 1)
    try:
        cause = expert.fault_in(problem, task, None, drawn, expert.play(problem, task, None, drawn, None))
    except InputError as error:
        return str(error)
    return "Its plan has no finite slopes in the weights." if cause is None else str(cause)
