"""The likelihood of an expert who reacts: an extended Kalman filter that solves again along each trial.

A first run of the filter solves at each filtered state, and keeps a table of the linearisations. A second run, on the
table alone, gives the innovations and their derivatives. Where the policy is affine, one table serves all the trials
of a task.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import choose
from ioc_ppl._control.problem import Problem, functions_of
from ioc_ppl._control.replanning import (
    PlanningWindow,
    Policy,
    policy_of,
    policy_slopes,
    replan,
    shifted,
    start_along,
    window,
)
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task, known_at, limit_count, limit_kinds, signals_at
from ioc_ppl._data.arrays import diagonal, inverse_roots, zeros_like_result
from ioc_ppl._model.levels import recording_cov
from ioc_ppl._types import Array, Bool, Flag, Float, Whole

from ..scored.trials import Batch, Evaluation, Scored, Sensing, Trial
from .arguments import Extras, OwnScatter
from .kalman import Channels, Filtered, Reaction, Reading, Sensors, log_density, run_filter

Outcome = TypeVar("Outcome")

_CLEAR = 0.5  # A plan is well away from a limit if it never comes nearer than this share of its greatest distance.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """How the filter treats the trials of a study."""

    planning: PlanningWindow
    sensing: Sensing
    plans: Flag  # If not, none is made: the filter follows the recordings by the dynamics alone, from a vague start.
    shares_tables: Flag  # whether the table of a task's first trial holds for its repeats
    extras: Extras = field(metadata={"static": True})


class _Table(NamedTuple):
    sensors: Sensors
    reactions: Reaction
    failed: Bool[Array, " R"]
    active: Bool[Array, "R limits"]
    clear: Bool[Array, " R"]
    slopes: tuple[Sensors, Reaction] | None  # with an axis over θ and the parameters' entries, after that of the rows


def _order(problem: Problem, channels: tuple[int, ...]) -> np.ndarray:
    """The channels as the filter takes them."""
    return np.argsort(np.array(channels) < len(problem.inputs), kind="stable")


def _filter_channels(problem: Problem, channels: tuple[int, ...]) -> Channels:
    m = len(problem.inputs)
    names = problem.states + problem.outputs
    angular = tuple(names[c - m] in problem.angles for c in channels if c >= m)
    return Channels(tuple(c for c in channels if c < m), angular)


def _decorrelation(problem: Problem, observer: Observer, levels: Float[Array, " levels"]) -> tuple[Array, Array]:
    """For each pattern, the last two fields of a `Reading`."""
    order = _order(problem, observer.sensing.channels)
    seen = observer.sensing.patterns[:, order]
    cov = recording_cov(observer.extras.split(problem, levels)[1], len(order))
    _, inverses = inverse_roots(jnp.where(seen[:, :, None] & seen[:, None], cov[order][:, order], np.eye(len(order))))
    return inverses / diagonal(inverses)[..., None], diagonal(inverses) ** -2


def _scatter(problem: Problem, observer: Observer, levels: Float[Array, " levels"], trial: Trial) -> OwnScatter:
    sources, correlation = observer.extras.split(problem, trial.level_factors * levels)[0]
    vague = jnp.where(observer.plans, 0.0, trial.unknown_start * observer.sensing.state_size**2)
    return OwnScatter(sources._replace(start_spread=sources.start_spread + vague), correlation)


def _readings(problem: Problem, observer: Observer, trial: Trial, decorrelation: tuple[Array, Array]) -> Reading:
    order = _order(problem, observer.sensing.channels)
    by_pattern = observer.sensing.patterns[:, order], *decorrelation
    seen, mixing, variances = (part[trial.pattern] for part in by_pattern)
    return Reading(trial.values[:, order], seen, mixing, _recording_factor(problem, observer, trial) * variances)


def _recording_factor(problem: Problem, observer: Observer, trial: Trial) -> Array:
    return observer.extras.split(problem, trial.level_factors)[1][0]


def _tabulate(
    problem: Problem, with_slopes: bool, observer: Observer, trial: Trial, levels: Array, readings: Reading
) -> _Table:
    """The first run of the filter."""
    task = trial.task
    planning = observer.planning
    n = len(problem.states)
    m = len(problem.inputs)
    sensed = np.array([channel for channel in observer.sensing.channels if channel >= m], int)
    known, unravel = ravel_pytree((task.theta, task.parameters))

    def task_at(values: Array) -> Task:
        return task._replace(parameters=unravel(jnp.asarray(values))[1])

    def sense(k: Array, x: Array, task: Task = task) -> Sensors:
        def read(x: Array) -> Array:
            return signals_at(problem, known_at(task, jnp.minimum(k, task.horizon)), jnp.pad(x, (0, m)))[sensed]

        return Sensors(x, read(x), jax.jacfwd(read)(x))

    def advance(k: Array, z: Array, task: Task = task) -> tuple[Array, Array]:
        def following(z: Array) -> Array:
            return functions_of(problem).dynamics.at(known_at(task, jnp.minimum(k, task.horizon - 1)), z[:n], z[n:])

        running = k < task.horizon
        return jnp.where(running, following(z), 0.0), jnp.where(running, jax.jacfwd(following)(z), 0.0)

    no_policy = Policy(jnp.zeros(m), jnp.zeros((m, n)))
    spreading = observer.extras.own_weights * len(task.theta)
    sloped = with_slopes or observer.extras.own_weights
    no_slopes = jax.tree.map(lambda leaf: jnp.zeros((len(known), *leaf.shape)), no_policy) if sloped else None
    Planned = tuple[Start, Array, Policy, Policy | None, Array, Array]

    Notes = tuple[Array, Policy, Array, Array]

    def plan_from(start: Start, warm: Array, k: Array, x: Array) -> Planned:
        plan = window(task, planning, k, x)
        start = lax.cond(warm, lambda: start, lambda: start_along(problem, plan, trial.guess, k, task.horizon, True))
        solution = replan(problem, plan, start)
        found = policy_of(solution), policy_slopes(problem, plan, solution) if sloped else None
        solved = solution.converged & jnp.isfinite(ravel_pytree(found)[0].sum())
        active = solved & (solution.system.stiffness > 0)
        inequality = limit_kinds(problem, plan.horizon, planning.rows)[0]
        clear = solved & (~inequality | (solution.limits < -_CLEAR * jnp.abs(solution.limits).max(0))).all()
        start = shifted(solution, plan.horizon, planning.lookahead > 0)
        return start, solved, *choose(solved, found, (no_policy, no_slopes)), active[0], clear

    def no_plan(start: Start, *_: Array) -> Planned:
        return start, jnp.array(False), no_policy, no_slopes, jnp.zeros(limit_count(problem), bool), jnp.array(True)

    def react(memory: tuple[Start, Array], k: Array, x: Array) -> tuple[tuple[Start, Array], Reaction, Notes]:
        live = k < task.horizon
        wanted = live & observer.plans
        start, solved, policy, slopes, active, clear = lax.cond(wanted, plan_from, no_plan, *memory, k, x)
        z = jnp.concatenate([x, jnp.where(solved, policy.input, trial.guess[k, n:])])
        moved = advance(k, z)
        by_logs = slopes or jax.tree.map(lambda leaf: leaf[None], policy)
        by_logs = jax.tree.map(lambda leaf: (leaf[:spreading].T * task.theta[:spreading]).T, by_logs)
        reaction = Reaction(z, z[n:], policy.gain, by_logs, ~solved * observer.sensing.input_size**2, *moved)
        return (start, solved), reaction, (live & ~solved, slopes, active, clear)

    guessed = start_along(problem, window(task, planning, 0, task.x0), trial.guess, 0, task.horizon, True)
    unplanned: tuple[Start, Array] = guessed, jnp.array(False)
    channels = _filter_channels(problem, observer.sensing.channels)
    variances = _scatter(problem, observer, levels, trial)
    _, sensors, reactions, (failed, policy, active, clear) = run_filter(
        channels, variances, task.x0, task.horizon, readings, sense, react, unplanned
    )
    if not with_slopes:
        return _Table(sensors, reactions, failed, active, clear, None)

    def slopes_at(k: Array, sensors: Sensors, reaction: Reaction, policy: Policy) -> tuple[Sensors, Reaction]:
        def of_parameters(values: Array) -> tuple[Sensors, Reaction]:
            following, transition = advance(k, reaction.at, task_at(values))
            return sense(k, sensors.at, task_at(values)), reaction._replace(following=following, transition=transition)

        seeing, moving = jax.vmap(lambda unit: jax.jvp(of_parameters, (known,), (unit,))[1])(jnp.eye(len(known)))
        return seeing, moving._replace(input=policy.input, gain=policy.gain)

    slopes = jax.vmap(slopes_at)(jnp.arange(len(failed)), sensors, reactions, policy)
    return _Table(sensors, reactions, failed, active, clear, slopes)


def _refilter(
    channels: Channels,
    horizon: Whole,
    table: tuple[Sensors, Reaction],
    scatter: OwnScatter,
    readings: Reading,
    x0: Array,
) -> Filtered:
    """The second run."""

    def row(rows: Outcome, k: Array) -> Outcome:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, k, keepdims=False), rows)

    def react(memory: None, k: Array, x: Array) -> tuple[None, Reaction, None]:
        return None, row(table[1], k), None

    return run_filter(channels, scatter, x0, horizon, readings, lambda k, x: row(table[0], k), react, None)[0]


def _evaluation(problem: Problem, observer: Observer, trial: Trial, table: _Table, filtered: Filtered) -> Evaluation:
    back = np.argsort(_order(problem, observer.sensing.channels))
    standardized = (filtered.innovations / jnp.sqrt(filtered.variances))[:, back]
    value = log_density(filtered, observer.sensing.patterns[trial.pattern])
    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    totals = table.failed.sum(), table.active.sum(), jnp.all(table.clear)
    return Evaluation(value, standardized, filtered.means, table.failed, *totals)


def _over_trials(
    problem: Problem,
    observer: Observer,
    batch: Batch,
    with_slopes: bool,
    use: Callable[[Trial, _Table, Reading], Outcome],
) -> Outcome:
    """use(trial, table, readings) for each of the wanted trials, and zeros for the others."""
    _, levels, _, trials, wanted = batch
    decorrelation = _decorrelation(problem, observer, levels)
    tabulate = jax.jit(partial(one_kernel, partial(_tabulate, problem, with_slopes)))
    use = jax.jit(use)

    def arguments(trial: Trial) -> tuple[Observer, Trial, Array, Reading]:
        return observer, trial, levels, _readings(problem, observer, trial, decorrelation)

    def one(table: _Table, row: tuple[Trial, Array]) -> tuple[_Table, Outcome]:
        trial, wanted = row
        table = lax.cond(wanted & ~trial.repeats, lambda: tabulate(*arguments(trial)), lambda: table)
        return table, lax.cond(wanted, lambda: use(trial, table, arguments(trial)[3]), lambda: nothing)

    first = arguments(jax.tree.map(lambda leaf: leaf[0], trials))
    blank = zeros_like_result(tabulate, *first)
    nothing = zeros_like_result(use, first[1], blank, first[3])
    # The first trial has none before it.
    trials = trials._replace(repeats=trials.repeats & observer.shares_tables & (np.arange(len(wanted)) > 0))
    return lax.scan(one, blank, (trials, wanted))[1]


def filter_trials(problem: Problem, observer: Observer, batch: Batch) -> Evaluation:
    """Filter the wanted trials."""
    channels = _filter_channels(problem, observer.sensing.channels)

    def use(trial: Trial, table: _Table, readings: Reading) -> Evaluation:
        parts = trial.task.horizon, table[:2], _scatter(problem, observer, batch.levels, trial), readings, trial.task.x0
        return _evaluation(problem, observer, trial, table, one_kernel(partial(_refilter, channels), *parts))

    return _over_trials(problem, observer, batch, False, use)


def score_trials(
    problem: Problem, observer: Observer, batch: Batch, columns: Array, vary_x0: bool
) -> tuple[Evaluation, Scored]:
    """Filter the wanted trials, with derivatives."""
    levels = batch.levels
    channels = _filter_channels(problem, observer.sensing.channels)
    n = len(problem.states)
    changes = jnp.eye(len(levels))[columns]
    decorrelate = partial(_decorrelation, problem, observer)
    decorrelation_changes = jax.vmap(lambda change: jax.jvp(decorrelate, (levels,), (change,))[1])(changes)

    def differentiate(trial: Trial, readings: Reading, primals: tuple, tangents: tuple) -> tuple[Filtered, Filtered]:
        def run(table: tuple[Sensors, Reaction], levels: Array, noise: tuple[Array, Array], x0: Array) -> Filtered:
            own = Reading(readings.values, readings.seen, *noise)
            return _refilter(channels, trial.task.horizon, table, _scatter(problem, observer, levels, trial), own, x0)

        return jax.vmap(lambda *tangent: jax.jvp(run, primals, tangent), out_axes=(None, 0))(*tangents)

    def use(trial: Trial, table: _Table, readings: Reading) -> tuple[Evaluation, Scored]:
        of_table = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), table.slopes)
        mixing, variances = (part[:, trial.pattern] for part in decorrelation_changes)
        noise_changes = changes, (mixing, _recording_factor(problem, observer, trial) * variances)
        sizes = np.array([len(of_table[0].at), len(changes), n * vary_x0])

        def placed(group: int, columns: Outcome) -> Outcome:
            around = sizes[:group].sum(), sizes[group + 1 :].sum()
            return jax.tree.map(lambda leaf: jnp.pad(leaf, [around] + [(0, 0)] * (leaf.ndim - 1)), columns)

        primals = table[:2], levels, readings[2:], trial.task.x0
        tangents = placed(0, of_table), *placed(1, noise_changes), placed(2, jnp.eye(n)[: sizes[2]])
        filtered, moved = one_kernel(differentiate, trial, readings, primals, tangents)
        # The score and Fisher's information of Gaussian values with these means and variances.
        sd = jnp.sqrt(filtered.variances)
        slopes = jnp.stack([-moved.innovations / sd, moved.variances / sd**2 / np.sqrt(2)], 1).reshape(sizes.sum(), -1)
        white = filtered.innovations / sd
        residuals = jnp.stack([white, (white**2 - readings.seen) / np.sqrt(2)]).ravel()
        return _evaluation(problem, observer, trial, table, filtered), Scored(slopes @ residuals, slopes @ slopes.T)

    return _over_trials(problem, observer, batch, True, use)
