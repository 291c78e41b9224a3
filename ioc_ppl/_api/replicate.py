"""`replicate`: new trials as they would be recorded."""

from collections.abc import Hashable, Mapping

import numpy as np
from jax import lax

from .._control.attempt import Guess
from .._control.problem import Problem, signal_names
from .._control.stages import Task
from .._data.arrays import in_batches
from .._data.demonstrations import Demonstrations, from_signals
from .._data.observations import Observations
from .._data.recordings import stack
from .._errors import InputError, Numbers, check_names
from .._mcmc.randomness import as_key
from .._model.distributions import Recorded
from .._model.noise import NoiseModel
from .._model.situation import Draw
from .._model.whitening import NoiseState, factorize_noise
from .._results.arviz_compat import Posterior
from .._results.estimate import Estimate
from .._results.result import Result
from .._runtime import compiled
from .._types import Array, Float
from .predict import drawn_task, play_draws, warn_of_slack


def replicate(
    problem: Problem,
    result: Estimate | Posterior,
    x0: Numbers | Mapping[str, Numbers],
    horizon: int | np.integer,
    *,
    context: Mapping[str, Numbers] | None = None,
    member: Hashable | Mapping[str, object] = None,
    draws: int = 200,
    seed: int = 0,
) -> Demonstrations:
    """New trials of a task, as they would be recorded, to hold beside the real ones.

    Each has weights, parameters and noise levels of its own from the result's uncertainty, and every source of scatter
    that the result's expert has. It records the channels that were fitted.

    Args:
        result: an `Estimate` or a posterior.
        x0, horizon, context: as for `solve`.
        member: as for `predict`.

    Raises:
        InputError: an argument is malformed, no trial can be solved, or the result's noise is for a whole trajectory
            of another length.

    Warns:
        ConvergenceWarning: some trials have no solution. Their values are NaN.
    """
    known, task, drawn = drawn_task(problem, result, x0, horizon, context, member, draws, seed)
    warn_of_slack(known)
    values, recorded = new_trials(problem, known, task, None, drawn, seed)
    if np.isnan(values).all():
        raise InputError("No trial of this task could be solved, so there is nothing to record.")
    return from_signals(problem, np.where(recorded, values, np.nan)[:, : task.horizon + 1], task.x0, context)


def new_trials(
    problem: Problem, result: Result, task: Task, guess: Guess, drawn: Draw, seed: int
) -> tuple[Float[np.ndarray, "draws R signals"], np.ndarray]:
    """A trial for each draw, or NaN; and which values (R, signals) are recorded. Only those have recording noise."""
    acting, recording = np.random.default_rng(seed).spawn(2)
    recorded = _recorded_values(problem, result, task)
    blank = np.where(recorded, 0.0, np.nan)[None, : task.horizon + 1]
    template = stack(problem, from_signals(problem, blank, task.x0, None))
    observations = NoiseModel(result.noise_shape(problem), template).each
    played = play_draws(problem, result, task, guess, drawn, acting)
    values = np.where(played.complete[:, None, None], played.signals, np.nan)
    keys = recording.integers(2**32, size=(len(values), 2), dtype=np.uint32)
    noisy = in_batches(lambda rows, _: _record(problem, observations, rows), (values, drawn.noise, keys))
    values[..., template.channels] = np.where(recorded[:, template.channels], noisy, values[..., template.channels])
    return values, recorded


def _recorded_values(problem: Problem, result: Result, task: Task) -> np.ndarray:
    names, labels, rows = signal_names(problem), result.noise_labels(problem), np.arange(len(task.tilt))[:, None]
    within = rows <= task.horizon - (np.arange(len(names)) < len(problem.inputs))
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
