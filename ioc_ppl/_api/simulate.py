"""Noisy recordings of an expert."""

from collections.abc import Mapping

import numpy as np

from .._control.arguments import make_task, prepared
from .._control.pace import CHOICE, CHOSEN, DURATION
from .._control.problem import Problem, pace_of, signal_names
from .._control.stages import wrap
from .._data.demonstrations import Demonstrations, from_signals
from .._errors import ConvergenceWarning, InputError, Numbers, check_names, check_type, real_array, whole_number
from .._experts import expert_of
from .._experts.feedback.arguments import Feedback
from .._model.situation import Chance
from .._runtime import require_memory
from .._warnings import warn

_COPIES = 4  # of the recordings, while they are drawn, wrapped and checked


def simulate(
    problem: Problem,
    theta: Numbers | Mapping[str, Numbers],
    x0: Numbers | Mapping[str, Numbers],
    horizon: int | np.integer,
    *,
    count: int = 10,
    noise_sd: Mapping[str, float],
    context: Mapping[str, Numbers] | None = None,
    parameters: Mapping[str, Numbers] | None = None,
    demonstrator: Feedback | None = None,
    seed: int = 0,
) -> Demonstrations:
    """Record the optimum `count` times, with independent Gaussian noise: the paper's eq:noisyU.

    Args:
        theta, x0, horizon, context, parameters: as for `solve`.
        noise_sd: {name: standard deviation} of the inputs, states and outputs to record; zero is
            allowed. All others are left out. Recordings of the problem's `angles` wrap at ±π. A chosen duration is
            recorded under the name "duration".
        demonstrator: a `Feedback` with known values. Each recording is then of a trial of its own.

    Raises:
        InputError: an argument is malformed, the problem has no solution to record, or the recordings can't
            fit in memory.
    """
    problem = prepared(problem)
    task = make_task(problem, theta, x0, horizon, context, parameters)
    horizon = int(task.horizon)
    count = checked_count(problem, count, horizon)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    check_type("noise_sd", noise_sd, Mapping, "a dict such as {name: 0.1}")
    check_names(
        "noise_sd",
        noise_sd,
        [name for name in signal_names(problem) if name not in (CHOICE, CHOSEN)],
        "inputs, states and outputs",
    )
    if not noise_sd:
        raise InputError("noise_sd is empty, so nothing would be observed. Name what is recorded.")
    for name, value in noise_sd.items():
        if real_array(f"noise_sd[{name!r}]", value).ndim or value < 0:
            raise InputError(f"noise_sd[{name!r}] must be one number of at least zero, but is {value!r}.")

    late = noise_sd.get(DURATION, 0.0) * rng.standard_normal(count) if pace_of(problem) else np.zeros(count)
    played, cause = expert_of(demonstrator).simulate(problem, task, Chance(rng, late))
    if not played.solved.all():
        raise InputError(f"There is no optimum to record. {cause}")
    if cause is not None:
        warn(f"The recordings can't be trusted. {cause}", ConvergenceWarning)
    clean = played.signals[:, : horizon + 1]
    sd = np.array([noise_sd.get(name, np.nan) for name in signal_names(problem)], dtype=float)
    noisy = wrap(problem, clean + sd * rng.standard_normal((count, *clean.shape[1:])))
    if pace_of(problem) and DURATION in noise_sd:
        noisy[:, -1, -1] = clean[:, -1, -1] + late
    return from_signals(problem, noisy, task.x0, context)


def checked_count(problem: Problem, count: object, horizon: int) -> int:
    """`count` as a number of demonstrations that can fit in memory."""
    count = whole_number("count", count, 1)
    each = _COPIES * (horizon + 1) * len(signal_names(problem))
    require_memory(count, "demonstrations", each, "Use a count of at most {most}.")
    return count
