"""What a result says of every signal in every task, whichever kind of result it is."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._api.predict import guess_along, new_trials
from .._control.arguments import pad_rows, prepared, row_count
from .._control.pace import DURATION
from .._control.problem import Problem, pace_of, signal_names
from .._control.stages import Point, Task, expand, limit_count, signals, wrap, wrap_angles
from .._data.arrays import entries_at, repeated
from .._data.recordings import Data, Recordings
from .._errors import check_type
from .._model.options import Priors
from .._model.parameters import named_values
from .._model.study import Study
from .._poolings import pooling_of
from .._poolings.interface import Placement
from .._report import raise_warnings
from .._results.draws import Draws, read_result
from .._results.result import Estimated, Result
from .._runtime import compiled, require_memory
from .._types import Array, Float
from .canvas import TAILS

_FEWEST_DRAWS, _MOST_DRAWS = 100, 1000  # of a posterior, for its band
_MOST_VALUES = 2e7  # in those draws, which bounds the memory
_FEWEST_SOLVED, _MOST_SOLVED = 60, 300  # draws that have to be solved for a band
_ROW_BUDGET = 100_000  # solved rows over all those draws and tasks
_BAND_COPIES = 4  # of the draws' signals, while their quantiles are taken
_ON_CONSTANT_LIMIT = 1e-13  # for a limit that doesn't move
_ON_LIMIT = 1e-6  # as a share of how far the limit moves with the variables


class Fitted(NamedTuple):
    """Arrays are (T, R, signals), with NaN where a task has ended or there is nothing to show."""

    recordings: Recordings
    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    limited: np.ndarray  # whether an active constraint depends on the signal
    converged: bool
    innovations: np.ndarray | None = None  # (D, R, C) over their sds, for an expert who has them
    trial_band: np.ndarray | None = None  # its two ends, along a first axis

    @property
    def steps(self) -> np.ndarray:
        """(T, R): the length of each row's step, or zero. For a chosen duration it is the fitted one's."""
        recordings = self.recordings
        if not pace_of(recordings.problem):
            return np.asarray(recordings.context["dt"] * recordings.live)
        return np.nan_to_num(recordings.at_end(self.centre[..., -1]) / recordings.horizons)[:, None] * recordings.live

    @property
    def times(self) -> np.ndarray:
        """(T, R): the time at each row. It stands still once a task has ended."""
        return np.pad(self.steps.cumsum(1)[:, :-1], ((0, 0), (1, 0)))

    @property
    def residuals(self) -> np.ndarray:
        """(D, R, C), NaN where nothing was recorded."""
        recordings = self.recordings
        difference = recordings.values - self.centre[:, :, recordings.channels][recordings.owner]
        return np.asarray(wrap_angles(recordings.angular, difference))

    @property
    def recorded(self) -> np.ndarray:
        """(D, R, signals): the recordings, with each angle shifted by whole turns to lie nearest to the fit."""
        recordings = self.recordings
        unwrapped = self.centre[:, :, recordings.channels][recordings.owner] + self.residuals
        values = np.full((*unwrapped.shape[:2], self.centre.shape[2]), np.nan)
        values[..., recordings.channels] = np.where(
            recordings.angular & np.isfinite(unwrapped), unwrapped, recordings.values
        )
        return values


def read(problem: Problem, data: Data, result: object, *, band: bool, trials: bool = False) -> Fitted:
    """Check the arguments of a plot.

    Args:
        band, trials: whether to find the band of the optimum, and that of single trials. Without a band, the
            innovations are wanted.
    """
    problem = prepared(problem)
    known = read_result(result, problem)
    expert = known.settings.expert
    check_type("trials", trials, bool, "True or False")
    study = known.fitted_part(Study(problem, data, known.settings.noise, Priors(), fold=False))
    if band:
        each = _BAND_COPIES * _FEWEST_DRAWS * len(signal_names(problem))
        require_memory(study.recordings.live.size, "steps over all tasks", each, "Plot fewer tasks.")
    count = int(np.clip(_ROW_BUDGET // study.recordings.live.size, _FEWEST_SOLVED, _MOST_SOLVED))
    placed = cache(partial(pooling_of(known).place, study, known, count))
    with warnings.catch_warnings():
        # A fit that failed leaves NaN, which is drawn as nothing.
        warnings.simplefilter("ignore", RuntimeWarning)
        drawn = isinstance(known, Draws) and "states" in known
        found = _from_posterior(study, cast(Draws, known)) if drawn else _from_placement(study, known, placed, band)
        innovations = placed().residuals if expert.has_innovations and not band else None
        singles = None
        if trials:
            singles = _quantiles(_near(problem, _single_trials(study, known, found[0], count), found[0]), TAILS)
    centre, lower, upper, limited = found
    steps = np.arange(centre.shape[1])[:, None]
    is_input = np.arange(centre.shape[2]) < len(problem.inputs)
    shown = (steps <= study.recordings.horizons[:, None, None] - is_input) & np.isfinite(centre)
    centre, lower, upper = np.where(shown, [centre, lower, upper], np.nan)
    if not expert.reaches_the_end:
        # The terminal limits hold at the end of each plan, which the course never reaches.
        limited = limited & (steps < study.recordings.horizons[:, None, None])
    innovations = None if innovations is None else np.where(study.recordings.seen, innovations, np.nan)
    singles = None if singles is None else np.where(shown, singles, np.nan)
    return Fitted(study.recordings, centre, lower, upper, shown & limited, known.converged, innovations, singles)


def _from_placement(
    study: Study, result: Result, placed: Callable[[], Placement], band: bool
) -> tuple[np.ndarray, ...]:
    """The centre, the band's ends, and where limits are active. An estimate's own trajectories have MAP's tilt."""
    problem = study.problem
    course = placed().courses
    variables = np.where(course.solved[..., None], course.point.variables, np.nan)
    if isinstance(result, Estimated) and result.is_of(study) and len(result.trajectories) == len(variables):
        variables = _variables(study, *zip(*result.paths, strict=True))
    centre, limited = _at_limits(study, variables, placed().situation.tasks.parameters)
    centre = _unbroken(problem, centre)
    if not (band and result.converged):
        return centre, centre * np.nan, centre * np.nan, limited
    lower, upper = _quantiles(_near(problem, np.array([each.curves for each in placed().redrawn()]), centre), TAILS)
    return centre, np.minimum(lower, centre), np.maximum(upper, centre), limited


def _single_trials(
    study: Study, result: Result, centre: np.ndarray, count: int
) -> Float[np.ndarray, "draws T R signals"]:
    """New trials of each task, from the start of `centre` and on its branch."""
    problem = study.problem
    recordings = study.recordings
    pooling = pooling_of(result)
    n = len(problem.states)
    m = len(problem.inputs)
    draws_of = cache(partial(pooling.draws, problem, result, count, 0))
    found = np.full((count, *centre.shape), np.nan)
    for index, (member, horizon) in enumerate(zip(pooling.members(study, result), recordings.horizons, strict=True)):
        drawn = draws_of(member)
        rows = row_count(int(horizon))
        course = np.nan_to_num(centre[index, :rows])
        middle = drawn.middle()
        context = {name: values[index, :rows] for name, values in recordings.context.items()}
        constants: dict[str, Array] = dict(named_values(problem, middle.free))
        task = Task(middle.theta, course[0, m : m + n], horizon, context, constants, 0 * course[:, :m])
        guess = guess_along(problem, task, np.roll(course[:, : m + n], n, axis=1))
        found[:, index, :rows] = new_trials(problem, result, task, guess, drawn, seed=index)[0]
    return found


def _from_posterior(study: Study, draws: Draws) -> tuple[np.ndarray, ...]:
    draws.check_data(study)
    raise_warnings(draws.foreign(study))
    problem = study.problem
    states = draws["states"]
    inputs = draws["inputs"]
    if pace := pace_of(problem):
        states, inputs = map(np.asarray, pace.widened(states, inputs, draws[DURATION]))
    values = {name: draws[name] for name in problem.parameters}
    per_draw = study.recordings.live.size * len(signal_names(problem))
    most = np.clip(_MOST_VALUES // per_draw, _FEWEST_DRAWS, _MOST_DRAWS)
    chosen = np.linspace(0, len(states) - 1, min(len(states), int(most))).round().astype(int)
    tasks = len(study.recordings.labels)
    seen = [
        _at_limits(study, _variables(study, states[i], inputs[i]), repeated(entries_at(values, i), tasks))
        for i in chosen
    ]
    curves, limited = map(np.array, zip(*seen, strict=True))
    centre, lower, upper = _quantiles(_near(problem, curves, _unbroken(problem, curves[0])), [0.5, *TAILS])
    return centre, lower, upper, limited.mean(0) > 0.5


def _quantiles(curves: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Over the draws that were solved. Skipping NaN is slow, so it is done only if there is any."""
    return (np.nanquantile if np.isnan(curves).any() else np.quantile)(curves, levels, axis=0)


def _unbroken(problem: Problem, curves: np.ndarray) -> np.ndarray:
    """(T, R, signals), without the jumps of outputs that wrap."""
    wraps = [name in problem.angles and name in problem.outputs for name in signal_names(problem)]
    return np.where(wraps, np.unwrap(curves, axis=1), curves)


def _near(problem: Problem, curves: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """`curves`, with each angle on the turn of `centre`."""
    return centre + wrap(problem, curves - centre) if problem.angles else curves


def _variables(study: Study, states: Iterable[Array], inputs: Iterable[Array]) -> Float[np.ndarray, "T R n+m"]:
    """The solver's variables, from each task's states and inputs."""
    rows = study.recordings.live.shape[1]
    return np.concatenate([[pad_rows(np.asarray(task), rows) for task in part] for part in (states, inputs)], axis=2)


def _at_limits(study: Study, variables: Array, parameters: Mapping[str, Array]) -> tuple[np.ndarray, np.ndarray]:
    """The signals, and which of them are at a limit, from each task's variables and parameters."""
    recordings = study.recordings
    curves, limited = _signals_and_limits(study.problem, recordings.horizons, recordings.context, variables, parameters)
    return np.asarray(curves), np.asarray(limited)


@compiled
def _signals_and_limits(
    problem: Problem, horizons: Array, context: Mapping[str, Array], variables: Array, parameters: Mapping[str, Array]
) -> tuple[Array, Array]:
    n = len(problem.states)
    rows = variables.shape[1]

    def one(horizon: Array, context: dict[str, Array], z: Array, constants: dict[str, Array]) -> tuple[Array, Array]:
        z = jnp.nan_to_num(z)
        tilt = jnp.zeros((rows, len(problem.inputs)))
        task = Task(jnp.zeros(len(problem.weights)), z[0, :n], horizon, context, constants, tilt)
        # Results keep no terminal multipliers, so the limits' values decide.
        terms = expand(problem, task, Point(z, jnp.zeros((rows, n)), jnp.zeros((rows, limit_count(problem)))))
        reached = terms.values.limits >= -_ON_LIMIT * jnp.abs(terms.normals) @ jnp.abs(z).max(0) - _ON_CONSTANT_LIMIT
        involved = (reached[..., None] & (terms.normals != 0)).any(1)
        return signals(problem, task, z), jnp.pad(jnp.roll(involved, -n, axis=1), ((0, 0), (0, len(problem.outputs))))

    curves, limited = jax.vmap(one)(horizons, dict(context), variables, dict(parameters))
    return jnp.where(jnp.isnan(variables[..., :1]), jnp.nan, curves), limited
