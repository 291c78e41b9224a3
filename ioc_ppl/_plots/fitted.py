"""What a result says of every signal in every task, whichever kind of result it is."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._api.placing import Placed
from .._api.reacting import filtered_at
from .._control.arguments import check_problem, pad_rows
from .._control.problem import Problem, signal_names
from .._control.stages import Point, Task, expand, limit_count, signals, wrap, wrap_angles
from .._data.recordings import Data, Recordings
from .._errors import check_type
from .._model.options import Priors
from .._model.study import Study
from .._mpec.fit import SHARED
from .._mpec.restarts import revisit
from .._mpec.scored import ScoredFit
from .._mpec.task_likelihoods import Reactions
from .._results.draws import Draws, fitted_part, hierarchy_of, read_result, settings_of
from .._results.estimate import Estimate, details_of
from .._results.report import raise_warnings
from .._runtime import compiled, require_memory
from .._types import Array, Scalar
from .canvas import TAILS
from .redraw import draw_count, redraw, redraw_courses, single_trials

_FEWEST_DRAWS, _MOST_DRAWS = 100, 1000  # of a posterior, for its band
_MOST_VALUES = 2e7  # in those draws, which bounds the memory
_BAND_COPIES = 4  # of the draws' signals, while their quantiles are taken
_SAME_FIT = 1.0  # in log likelihood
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
    innovations: np.ndarray | None = None  # (D, R, C) over their sds, for an expert who reacts
    trial_band: np.ndarray | None = None  # its two ends, along a first axis

    @property
    def times(self) -> np.ndarray:
        """(T, R): the time at each row. It stands still once a task has ended."""
        steps = self.recordings.context["dt"] * self.recordings.live
        return np.pad(steps.cumsum(1)[:, :-1], ((0, 0), (1, 0)))

    @property
    def residuals(self) -> np.ndarray:
        """(D, R, C), NaN where nothing was recorded."""
        recordings = self.recordings
        difference = recordings.values - self.centre[:, :, recordings.channels][recordings.owner]
        return np.asarray(wrap_angles(recordings.angular, difference))


def read(problem: Problem, data: Data, result: object, *, band: bool, trials: bool = False) -> Fitted:
    """Check the arguments of a plot.

    Args:
        band, trials: whether to find the band of the optimum, and that of single trials. Without a band, the
            innovations are wanted.
    """
    check_problem(problem)
    known = read_result(result, problem)
    check_type("trials", trials, bool, "True or False")
    study = fitted_part(known, Study(problem, data, settings_of(known).noise, Priors(), fold=False))
    if band:
        each = _BAND_COPIES * _FEWEST_DRAWS * len(signal_names(problem))
        require_memory(study.recordings.live.size, "steps over all tasks", each, "Plot fewer tasks.")
    with warnings.catch_warnings():
        # A fit that failed leaves NaN, which is drawn as nothing.
        warnings.simplefilter("ignore", RuntimeWarning)
        found, innovations = _curves(study, known, band)
        singles = _quantiles(_near(problem, single_trials(study, known, found[0]), found[0]), TAILS) if trials else None
    centre, lower, upper, limited = found
    steps, is_input = np.arange(centre.shape[1])[:, None], np.arange(centre.shape[2]) < len(problem.inputs)
    shown = (steps <= study.recordings.horizons[:, None, None] - is_input) & np.isfinite(centre)
    centre, lower, upper = np.where(shown, [centre, lower, upper], np.nan)
    if (expert := settings_of(known).demonstrator) and expert.lookahead:
        # The terminal limits hold at the end of each plan, which the course never reaches.
        limited = limited & (steps < study.recordings.horizons[:, None, None])
    return Fitted(
        study.recordings,
        centre,
        lower,
        upper,
        shown & limited,
        getattr(known, "converged", True),
        None if innovations is None else np.where(study.recordings.seen, innovations, np.nan),
        None if singles is None else np.where(shown, singles, np.nan),
    )


def _curves(study: Study, result: Estimate | Draws, band: bool) -> tuple[tuple[np.ndarray, ...], Array | None]:
    """The centre, the band's ends and where limits are active; and the innovations of an expert who reacts."""
    if hierarchy_of(result) is not None:
        return _from_members(Placed.members(study, result, draw_count(study)), band)
    reacts = settings_of(result).demonstrator is not None
    filtered = filtered_at(study, result) if reacts and (isinstance(result, Estimate) or not band) else None
    if isinstance(result, Draws):
        found = _from_posterior(study, result)
    else:
        found = _from_estimate(study, result, band) if filtered is None else _from_filter(filtered, result, band)
    return found, None if filtered is None else filtered.judged.standardized


def _from_members(placed: Placed, band: bool) -> tuple[tuple[np.ndarray, ...], Array | None]:
    study, expert, at = placed.crowd.study, placed.crowd.expert, placed.crowd.at(placed.standing)
    course = expert.courses(at)
    centre, limited = _at_limits(study, course.point.variables, at.tasks.parameters)
    centre = _unbroken(study.problem, np.where(course.solved[..., None], centre, np.nan))
    lower = upper = centre * np.nan
    if band:
        courses = (expert.courses(each) for each, _ in placed.situations())
        curves = np.array([np.where(each.solved[..., None], each.signals, np.nan) for each in courses])
        lower, upper = _quantiles(_near(study.problem, curves, centre), TAILS)
    innovations = expert.judged(at).standardized if isinstance(expert, Reactions) else None
    return (centre, np.minimum(lower, centre), np.maximum(upper, centre), limited), innovations


def _from_posterior(study: Study, draws: Draws) -> tuple[np.ndarray, ...]:
    draws.check_data(study)
    raise_warnings(draws.foreign(study))
    problem = study.problem
    states, inputs, values = draws["states"], draws["inputs"], {name: draws[name] for name in problem.parameters}
    most = np.clip(
        _MOST_VALUES // (study.recordings.live.size * len(signal_names(problem))), _FEWEST_DRAWS, _MOST_DRAWS
    )
    chosen = np.linspace(0, len(states) - 1, min(len(states), int(most))).round().astype(int)
    seen = [_observe(study, states[i], inputs[i], {name: v[i] for name, v in values.items()}) for i in chosen]
    curves, limited = map(np.array, zip(*seen, strict=True))
    centre, lower, upper = _quantiles(_near(problem, curves, _unbroken(problem, curves[0])), [0.5, *TAILS])
    return centre, lower, upper, limited.mean(0) > 0.5


def _from_estimate(study: Study, estimate: Estimate, band: bool) -> tuple[np.ndarray, ...]:
    problem, m = study.problem, len(study.problem.inputs)
    exact = revisit(study, details_of(estimate).direction, details_of(estimate).free, SHARED)
    solved = exact.signals[:, :, : m + len(problem.states)]
    centre, limited = _observe(study, solved[:, :, m:], solved[:, :, :m], estimate.parameters)
    centre = np.where(exact.response.behaviour.converged[:, None, None], centre, np.nan)

    paths = [path for path in estimate.trajectories if not np.isnan(path.states).all()]
    shapes = [(*path.inputs.shape, path.states.shape[1]) for path in paths]
    if shapes == [(horizon, m, len(problem.states)) for horizon in study.recordings.horizons]:
        states, inputs = zip(*((path.states, path.inputs) for path in paths), strict=True)
        own = _observe(study, states, inputs, estimate.parameters)
        # Its own trajectories have MAP's tilt, but those of other tasks with the same lengths fit worse.
        stored, afresh = (exact.log_likelihood(curves, exact.point.whitener) for curves in (own[0], centre))
        if not exact.solved or stored >= afresh - _SAME_FIT:
            centre, limited = own
    centre = _unbroken(problem, centre)
    if not (band and exact.solved and estimate.converged):
        return centre, centre * np.nan, centre * np.nan, limited
    curves = _near(problem, redraw(exact, estimate), centre)
    lower, upper = _quantiles(curves, TAILS)
    return centre, np.minimum(lower, centre), np.maximum(upper, centre), limited


def _from_filter(fit: ScoredFit, estimate: Estimate, band: bool) -> tuple[np.ndarray, ...]:
    study, course, n = fit.study, fit.course, len(fit.study.problem.states)
    centre, limited = _observe(
        study, course.point.variables[..., :n], course.point.variables[..., n:], estimate.parameters
    )
    centre = _unbroken(study.problem, np.where(course.solved[..., None], centre, np.nan))
    if not (band and estimate.converged):
        return centre, centre * np.nan, centre * np.nan, limited
    lower, upper = _quantiles(_near(study.problem, redraw_courses(fit, estimate), centre), TAILS)
    return centre, np.minimum(lower, centre), np.maximum(upper, centre), limited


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


def _observe(
    study: Study, states: Iterable[Array], inputs: Iterable[Array], parameters: Mapping[str, Scalar]
) -> tuple[np.ndarray, np.ndarray]:
    """The signals, and which of them are at a limit, from each task's states and inputs."""
    rows = study.recordings.live.shape[1]
    padded = [np.array([pad_rows(np.asarray(task), rows) for task in part]) for part in (states, inputs)]
    values = {name: np.broadcast_to(v, (len(padded[0]), *np.shape(v))).astype(float) for name, v in parameters.items()}
    return _at_limits(study, np.concatenate(padded, axis=2), values)


def _at_limits(study: Study, variables: Array, parameters: Mapping[str, Array]) -> tuple[np.ndarray, np.ndarray]:
    """The same from the solver's variables, and from each task's parameters."""
    recordings = study.recordings
    curves, limited = _signals_and_limits(study.problem, recordings.horizons, recordings.context, variables, parameters)
    return np.asarray(curves), np.asarray(limited)


@compiled
def _signals_and_limits(
    problem: Problem, horizons: Array, context: Mapping[str, Array], variables: Array, parameters: Mapping[str, Array]
) -> tuple[Array, Array]:
    n, rows = len(problem.states), variables.shape[1]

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
    return jnp.where(jnp.isnan(variables[:, :1]).any(2, keepdims=True), jnp.nan, curves), limited
