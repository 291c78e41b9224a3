"""`replicate`: new trials as they would be recorded."""

from collections.abc import Hashable, Mapping

import numpy as np
from jax import lax

from .._control.attempt import Guess
from .._control.problem import Problem, signal_names
from .._control.stages import Task, signals
from .._data.demonstrations import Demonstrations, from_signals
from .._data.observations import Observations
from .._data.recordings import stack
from .._demonstrator.closed_loop import batches, joined
from .._demonstrator.open_loop import OpenLoop
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._errors import InputError, Numbers, check_names
from .._mcmc.randomness import as_key
from .._model.distributions import Recorded
from .._model.noise import NoiseModel
from .._results.arviz_compat import Posterior
from .._results.draws import Draws
from .._results.estimate import Estimate
from .._results.joint_draws import Drawn, noise_labels, noise_shape
from .._runtime import compiled
from .._types import Array, Float
from .predict import behave, drawn_task, warn_of_slack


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
    problem: Problem, result: Estimate | Draws, task: Task, guess: Guess, drawn: Drawn, seed: int
) -> tuple[Float[np.ndarray, "draws R signals"], np.ndarray]:
    """A trial for each draw, or NaN; and which values (R, signals) are recorded. Only those have recording noise."""
    acting, recording = np.random.default_rng(seed).spawn(2)
    recorded = _recorded_values(problem, result, task)
    template = stack(
        problem, from_signals(problem, np.where(recorded, 0.0, np.nan)[None, : task.horizon + 1], task.x0, None)
    )
    observations = NoiseModel(noise_shape(result, problem), template).each
    point, _, solved = behave(problem, result, task, guess, drawn, acting)
    keys = recording.integers(2**32, size=(len(solved), 2), dtype=np.uint32)
    rows = np.nan_to_num(point.variables), drawn.parameters, NoiseState(drawn.cov, drawn.correlation), keys
    values, noisy = joined([_record(problem, observations, task, batch) for batch, _ in batches(rows)], len(keys))
    values[..., template.channels] = np.where(recorded[:, template.channels], noisy, values[..., template.channels])
    return np.where(solved[:, None, None], values, np.nan), recorded


def _recorded_values(problem: Problem, result: Estimate | Draws, task: Task) -> np.ndarray:
    names, labels, rows = signal_names(problem), noise_labels(result, problem), np.arange(len(task.tilt))[:, None]
    within = rows <= task.horizon - (np.arange(len(names)) < len(problem.inputs))
    if noise_shape(result, problem).cov != "trajectory":
        check_names("The result's noise", labels, names, "problem's inputs, states and outputs")
        return within & np.isin(names, labels)
    steps = len(result.trajectories[0].inputs) if isinstance(result, Estimate) else result.variable("inputs").step.size
    if steps != task.horizon:
        raise InputError(f"The result's noise is for a whole trajectory of {steps} steps, so horizon must be that too.")
    return np.isin([[f"{name}[{row}]" for name in names] for row in range(len(rows))], labels)


@compiled
def _record(problem: Problem, observations: Observations, task: Task, rows: tuple) -> tuple[Array, Array]:
    def one(variables: Array, constants: dict[str, Array], noise: NoiseState, words: Array) -> tuple[Array, Array]:
        course = signals(problem, task._replace(parameters=constants), variables)
        around = Recorded(OpenLoop(), observations, factorize_noise(observations, noise), course[None])
        return course, around.sample(as_key(words))[0]

    return lax.map(lambda row: one(*row), rows)
