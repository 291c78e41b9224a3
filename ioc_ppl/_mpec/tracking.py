"""A first trajectory for each task: one that obeys the dynamics and follows the recordings.

It puts the search on the branch that was demonstrated, and gives the variables and features their sizes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.diagnose import blame_input
from .._control.problem import Problem, signal_names
from .._control.solver import Start, cold_start
from .._control.stages import Tracking, rollout, signals
from .._model.study import Calibration, Study, Tasks, Unknowns, forward_task
from .._runtime import compiled
from .descent import descend
from .objective import Candidate, Goal, effects

_RESOLUTION = 0.02  # The recordings are followed no closer than this share of their spread.
_START_SPREAD = 10.0  # The prior sd of an unknown x0, in sizes of the state.
_PROBES = 10.0 ** np.arange(-14, 14.5, 0.5)


def _positive_or(value: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(value > 0, value, fallback)


def variable_sizes(study: Study, signals: np.ndarray) -> np.ndarray:
    """(n + m,): the states' standard deviations and the inputs' RMS, over all tasks."""
    n, m, live = len(study.problem.states), len(study.problem.inputs), study.recordings.live
    inputs = signals[live][:, :m]
    states = signals[np.arange(live.shape[1]) <= study.recordings.horizons[:, None]][:, m : m + n]
    level, spread = np.sqrt((states**2).mean(0)), states.std(0)
    sizes = np.zeros(signals.shape[2])
    sizes[: m + n] = np.concatenate([np.sqrt((inputs**2).mean(0)), np.where(spread > 1e-9 * level, spread, level)])
    # What the fit leaves still, though its recording moves, keeps a size of the recording's order.
    channels = study.recordings.channels
    sizes[channels] = np.maximum(sizes[channels], 0.1 * study.recordings.spread)
    return _positive_or(np.concatenate([sizes[m : m + n], sizes[:m]]), 1.0)


def calibrate(candidate: Candidate) -> Calibration:
    """The scales that these trajectories give. That of the tilt is only an upper bound.

    A feature's size is how much it changes, summed over the steps of a task, as the variables move by theirs.
    """
    study, response = candidate.goal.study, candidate.response
    sizes, n = variable_sizes(study, response.signals), len(study.problem.states)
    weight_scale = _positive_or(np.nan_to_num(sizes @ response.slopes.mean(0), posinf=0.0), 1.0)
    moving = np.nan_to_num(effects(candidate), posinf=0.0) * candidate.goal.calibration.weight_scale / weight_scale
    acting = moving[moving > 1e-6 * moving.max()]
    leverage = np.clip(moving / np.median(acting), 1e-6, 1.0) if acting.size else np.ones_like(moving)
    tilt_scale = 1 / (study.recordings.horizons[:, None] * sizes[n:])
    return Calibration(weight_scale, leverage, tilt_scale, candidate.unknowns.x0, _START_SPREAD * sizes[:n], sizes[n:])


def _filled(study: Study, turn: int | None, near: np.ndarray | None) -> np.ndarray:
    """(T, R, signals): the mean recordings, unwrapped and with their gaps bridged; x0 or zero elsewhere."""
    recordings, m = study.recordings, len(study.problem.inputs)
    count, rows = recordings.live.shape
    known = np.full((count, len(signal_names(study.problem))), np.nan)
    known[:, m : m + recordings.x0.shape[1]] = recordings.x0
    filled = np.nan_to_num(known)[:, None].repeat(rows, axis=1)
    for task in range(count):
        for column, channel in enumerate(recordings.channels):
            steps = np.flatnonzero(recordings.repeats[task, :, column])
            values, start = recordings.mean[task, steps, column], known[task, channel]
            if not np.isnan(start):
                steps, values = np.append(0, steps[steps > 0]), np.append(start, values[steps > 0])
            if len(steps) and recordings.angular[column]:
                values = np.unwrap(values)
                turns = -np.round(values.mean() / (2 * np.pi)) if turn is None else turn
                if near is not None and channel < m + near.shape[1]:
                    turns = np.round((near[task, channel - m] - values[0]) / (2 * np.pi))
                values += np.isnan(start) * 2 * np.pi * turns
            if len(steps):
                filled[task, :, channel] = np.interp(np.arange(rows), steps, values)
    return filled


def as_variables(study: Study, signals: np.ndarray) -> np.ndarray:
    """Signals (T, R, signals) as the solver's variables (T, R, n + m), with zeros in the padding."""
    n, m, live = len(study.problem.states), len(study.problem.inputs), study.recordings.live
    reached = np.arange(live.shape[1]) <= study.recordings.horizons[:, None]
    states, inputs = signals[:, :, m : m + n], signals[:, :, :m]
    return np.concatenate([np.where(reached[..., None], states, 0.0), np.where(live[..., None], inputs, 0.0)], axis=2)


def settling_start(study: Study, signals: np.ndarray) -> Start:
    """A start at `signals` that settles at once. That is safe under a pull, which leaves no other branch."""
    start = cold_start(study.problem, as_variables(study, signals), guessed=True)
    return start._replace(settle=np.ones_like(start.settle))


@compiled
def _probe(problem: Problem, known: Tasks, free: Array, x0: Array, inputs: Array) -> Array:
    """The signals under each of many constant inputs (probes, m)."""
    task = forward_task(problem, known, None, free, x0, None)
    rows = len(known.context["dt"])
    return jax.vmap(lambda u: signals(problem, task, rollout(problem, task, jnp.tile(u, (rows, 1)))))(inputs)


def _input_sizes(study: Study, unknowns: Unknowns, filled: np.ndarray) -> np.ndarray:
    """(m,): a recorded input's RMS. For another, the size that soon moves a channel by its spread."""
    recordings, m = study.recordings, len(study.problem.inputs)
    recorded = np.isin(np.arange(m), recordings.channels)
    sizes = np.sqrt((filled[recordings.live][:, :m] ** 2).mean(0))
    task = int(np.argmax(recordings.horizons))
    horizon = recordings.horizons[task]
    window = min(horizon, max(5, horizon // 5))
    known = Tasks(window, {name: rows[task] for name, rows in recordings.context.items()})
    # Twice, since an input may do nothing until another one acts: steering, say, at a standstill.
    for index in np.tile(np.flatnonzero(~recorded), 2):
        if sizes[index] == 0:
            inputs = np.tile(sizes, (len(_PROBES) + 1, 1))
            inputs[1:, index] = _PROBES
            moved = np.asarray(_probe(study.problem, known, unknowns.free, unknowns.x0[task], inputs))
            moved = moved[:, : window + 1, recordings.channels]
            felt = ~(np.abs(moved[1:] - moved[0]) < 0.5 * recordings.spread).all((1, 2))
            sizes[index] = _PROBES[np.argmax(felt)] if felt.any() and not felt[0] else 0.0
    return _positive_or(sizes, 1.0)


def track(
    study: Study, free: np.ndarray, hold: str = "shares", turn: int | None = 0, near: np.ndarray | None = None
) -> Candidate:
    """Follow the recordings with all weights zero, and the parameters at `free` to begin with.

    Args:
        hold: as for `Quadratic`.
        turn: the whole turns to add to a recorded angle whose start is unknown; None centres it on zero.
        near: (T, n), starts from an earlier fit, which settle the turns instead.

    Raises:
        InputError: a function returns NaN along the recordings, or a known x0 breaks a constraint.
    """
    problem, recordings = study.problem, study.recordings
    n, m, channels = len(problem.states), len(problem.inputs), recordings.channels
    filled = _filled(study, turn, near)
    unknowns = Unknowns(np.zeros(len(problem.weights)), free, filled[:, 0, m : m + n], study.zero_tilt())
    dof = np.maximum((recordings.repeats - 1).clip(0).sum((0, 1)), 1)
    variances = np.maximum((recordings.deviations**2).sum((0, 1)) / dof, (_RESOLUTION * recordings.spread) ** 2)
    stiffness = np.zeros_like(filled)
    stiffness[:, :, channels] = 1 / (
        variances / np.maximum(recordings.repeats, 1e-300) + (_RESOLUTION * recordings.spread) ** 2
    )
    stiffness[:, :, channels] *= recordings.repeats > 0
    unseen = (stiffness[:, :, :m] == 0) & recordings.live[..., None]

    def following(sizes: np.ndarray) -> Tracking:
        """An input that wasn't recorded is held to its usual size, or it would chase the noise."""
        held = stiffness.copy()
        held[:, :, :m] += unseen / sizes**2
        return Tracking(filled, held)

    sizes = _input_sizes(study, unknowns, filled)
    neutral = Calibration.neutral(problem, unknowns.x0)
    goal = Goal(study, neutral, tracking=following(sizes))
    candidate = Candidate.at(goal, unknowns, settling_start(study, filled), study.noise.independent(variances))
    if not candidate.solved:
        _blame(goal, unknowns, as_variables(study, filled), np.flatnonzero(~candidate.response.converged))
        return candidate

    hidden = np.ones(len(signal_names(problem)), dtype=bool)
    hidden[channels] = False
    if free.size or (study.unknown_start & (hidden[m : m + n] | (stiffness[:, 0, m : m + n] == 0))).any():
        loose = calibrate(candidate)
        candidate = candidate.moved_to(unknowns, goal._replace(calibration=loose))
        candidate = descend(candidate, hold=hold, rough=0.02, iterations=12).candidate
    for _ in range(8 if hidden[:m].any() else 0):
        found = np.where(hidden[:m], variable_sizes(study, candidate.response.signals)[n:], sizes)
        if (np.abs(np.log(found / sizes)) < 0.4).all():
            break
        sizes = found
        smoother = candidate.moved_to(candidate.unknowns, candidate.goal._replace(tracking=following(sizes)))
        if not smoother.solved:
            break
        candidate = smoother
    return candidate


def with_limits_reached(candidate: Candidate) -> Candidate:
    """`candidate`, with each unknown limit drawn in until it binds for a part of the time.

    A limit that is too loose has no effect, so no search would move it.
    """
    prior, q = candidate.goal.study.parameter_prior, len(candidate.unknowns.shares)
    slopes, effect = (
        part[..., q : q + len(prior.centre)]
        for part in (candidate.response.margin_jacobian, candidate.response.jacobian)
    )
    loose = np.flatnonzero(slopes.any((0, 1, 2)) & ~effect.any((0, 1, 2)))
    for _ in range(8 if loose.size else 0):
        response, free = candidate.response, candidate.unknowns.free.copy()
        for index in loose:
            own = slopes[..., index] != 0
            slope = response.margin_jacobian[..., q + index] * (own & ~response.active)
            wanting = own.sum() // 8 + 1 - (own & response.active).sum()
            if wanting > 0 and slope.any():
                reaches = -response.margins[slope != 0] / slope[slope != 0]
                free[index] += reaches[np.argsort(np.abs(reaches))[min(wanting, len(reaches) - 1)]]
        free = np.clip(free, prior.centre - 5 * prior.spread, prior.centre + 5 * prior.spread)
        if np.array_equal(free, candidate.unknowns.free):
            break
        tighter = candidate.moved_to(candidate.unknowns._replace(free=free))
        if not tighter.solved:
            break
        candidate = tighter
    return candidate


def _blame(goal: Goal, unknowns: Unknowns, variables: np.ndarray, failed: np.ndarray) -> None:
    study = goal.study
    for index in failed[:3]:
        known, tracking = jax.tree.map(lambda rows, index=index: np.asarray(rows)[index], (study.tasks, goal.tracking))
        task = forward_task(study.problem, known, unknowns.shares, unknowns.free, unknowns.x0[index], None, tracking)
        label = f" in task {study.recordings.labels[index]!r}" if len(variables) > 1 else ""
        guessed = study.unknown_start[index].any() or unknowns.free.size
        try:
            blame_input(study.problem, task, variables[index], label)
        except ValueError as error:
            # A constraint that only a guess breaks is no fault of the user's.
            if not (guessed and "breaks constraint" in str(error)):
                raise
