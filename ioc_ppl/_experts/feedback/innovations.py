"""The likelihood of an expert who reacts: an extended Kalman filter that solves again along each trial.

A first run of the filter solves at each filtered state, and keeps a table of the linearisations. A second run, on the
table alone, gives the innovations and their derivatives. Where the policy is affine, one table serves all the
trials that differ only in their starts, and if the same channels were recorded, so do the filter's gains.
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
from ioc_ppl._control.linalg import choose, row_at, vecmat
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
from .kalman import (
    NO_GAINS,
    Channels,
    Filtered,
    FilterState,
    Gains,
    Given,
    Reaction,
    Reading,
    Sensors,
    filter_step,
    log_density,
)
from .makeup import Makeup
from .own_weights import with_own_weights
from .saturation import with_overshoots
from .schedule import schedule_of

Outcome = TypeVar("Outcome")
Kept = TypeVar("Kept")

_PERSISTENCE = 4.0  # steps of white noise that stand for one of a lasting change of the input
_CLEAR = 0.5  # A plan is well away from a limit if it never comes nearer than this share of its greatest distance.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """How the filter treats the trials of a study."""

    planning: PlanningWindow
    delay: Whole
    sensing: Sensing
    plans: Flag  # If not, none is made: the filter follows the recordings by the dynamics alone, from a vague start.
    shares_tables: Flag  # whether a trial's table holds for the same task from any start
    shares_gains: bool = field(metadata={"static": True})  # whether its gains then hold for any recorded values
    makeup: Makeup = field(metadata={"static": True})


class _Table(NamedTuple):
    sensors: Sensors
    reactions: Reaction
    by_logs: Policy  # the derivatives in the logs of the weights that differ between trials, after the axis of the rows
    failed: Bool[Array, " R"]
    active: Bool[Array, "R limits"]
    clear: Bool[Array, " R"]
    slopes: tuple[Sensors, Reaction] | None  # with an axis over θ and the parameters' entries, after that of the rows


class _Noise(NamedTuple):
    values: tuple[Array, Array, Array]  # the levels, and their `_decorrelation`
    changes: tuple[Array, Array, Array] | None = None  # in each of the chosen levels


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
    cov = recording_cov(observer.makeup.split(problem, levels)[1], len(order))
    _, inverses = inverse_roots(jnp.where(seen[:, :, None] & seen[:, None], cov[order][:, order], np.eye(len(order))))
    return inverses / diagonal(inverses)[..., None], diagonal(inverses) ** -2


def _given(problem: Problem, observer: Observer, trial: Trial, levels: Array, mixing: Array, variances: Array) -> Given:
    """The last two arguments are from `_decorrelation`."""
    order = _order(problem, observer.sensing.channels)
    seen, mixing, variances = (part[trial.pattern] for part in (observer.sensing.patterns[:, order], mixing, variances))
    factor = observer.makeup.split(problem, trial.level_factors)[1][0]
    readings = Reading(trial.values[:, order], seen, mixing, factor * variances)
    scatter = observer.makeup.split(problem, trial.level_factors * levels)[0]
    vague = jnp.where(observer.plans, 0.0, trial.unknown_start * observer.sensing.state_size**2)
    return Given(scatter, trial.task.x0, vague, trial.task.horizon, observer.delay, readings)


def _tabulate(problem: Problem, with_slopes: bool, observer: Observer, trial: Trial, given: Given) -> _Table:
    """The first run of the filter."""
    task = trial.task
    planning = observer.planning
    n = len(problem.states)
    m = len(problem.inputs)
    sensed = np.array([channel for channel in observer.sensing.channels if channel >= m], int)
    senses = np.array(observer.makeup.senses or (), int)
    known, unravel = ravel_pytree((task.theta, task.parameters))

    def task_at(values: Array) -> Task:
        return task._replace(parameters=unravel(jnp.asarray(values))[1])

    def sense(k: Array, x: Array, task: Task = task) -> Sensors:
        def read(x: Array) -> Array:
            return signals_at(problem, known_at(task, jnp.minimum(k, task.horizon)), jnp.pad(x, (0, m)))

        slopes = jax.jacfwd(read)(x)
        return Sensors(x, read(x)[sensed], slopes[sensed], slopes[senses])

    def advance(k: Array, z: Array, task: Task = task) -> tuple[Array, Array]:
        def following(z: Array) -> Array:
            return functions_of(problem).dynamics.at(known_at(task, jnp.minimum(k, task.horizon - 1)), z[:n], z[n:])

        running = k < task.horizon
        return jnp.where(running, following(z), 0.0), jnp.where(running, jax.jacfwd(following)(z), 0.0)

    bending = (observer.makeup.senses is not None) * functions_of(problem).constraints.size
    no_policy = Policy(jnp.zeros(m + bending), jnp.zeros((m + bending, n)))
    spreading = np.array(observer.makeup.own_weights, int)
    sloped = with_slopes or bool(spreading.size)
    no_slopes = jax.tree.map(lambda leaf: jnp.zeros((len(known), *leaf.shape)), no_policy) if sloped else None
    nothing = no_policy, no_slopes, jnp.zeros((bending, m))
    Planned = tuple[Start | None, Array, Policy, Policy | None, Array, Array, Array]
    Memory = tuple[Start | None, Array]
    Notes = tuple[Memory, _Table, Policy | None]
    guessed = start_along(problem, window(task, planning, 0, task.x0), trial.guess, 0, task.horizon, True)
    schedule = schedule_of(problem, task, planning, guessed, sloped) if planning.scheduled else None

    def from_schedule(start: None, warm: Array, k: Array, x: Array) -> Planned:
        assert schedule is not None
        found = *schedule.policy(k, x), nothing[2]
        solved = schedule.solved & jnp.isfinite(ravel_pytree(found)[0].sum())
        return start, solved, *choose(solved, found, nothing), jnp.zeros(0, bool), solved

    def plan_from(start: Start, warm: Array, k: Array, x: Array) -> Planned:
        plan = window(task, planning, k, x)
        start = lax.cond(warm, lambda: start, lambda: start_along(problem, plan, trial.guess, k, task.horizon, True))
        solution = replan(problem, plan, start)
        if bending:
            found = with_overshoots(problem, plan, solution, sloped)
        else:
            found = policy_of(solution), policy_slopes(problem, plan, solution) if sloped else None, nothing[2]
        solved = solution.converged & jnp.isfinite(ravel_pytree(found)[0].sum())
        active = solved & (solution.system.stiffness > 0)
        inequality = limit_kinds(problem, plan.horizon, planning.rows)[0]
        clear = solved & (~inequality | (solution.limits < -_CLEAR * jnp.abs(solution.limits).max(0))).all()
        start = shifted(solution, plan.horizon, planning.lookahead > 0)
        return start, solved, *choose(solved, found, nothing), active[0], clear

    def no_plan(start: Start | None, *_: Array) -> Planned:
        return start, jnp.array(False), *nothing, jnp.zeros(limit_count(problem), bool), jnp.array(True)

    def react(memory: Memory, k: Array, sensors: Sensors, x: Array, believed: Array) -> tuple[Reaction, Notes]:
        live = k < task.horizon
        wanted = live & observer.plans
        plan = plan_from if schedule is None else from_schedule
        start, solved, policy, slopes, bends, active, clear = lax.cond(wanted, plan, no_plan, *memory, k, believed)
        z = jnp.concatenate([x, jnp.where(solved, policy.input[:m], trial.guess[k, n:])])
        moved = advance(k, z)
        by_logs = slopes or jax.tree.map(lambda leaf: leaf[None], policy)
        by_logs = jax.tree.map(lambda leaf: (leaf[spreading].T * task.theta[spreading]).T, by_logs)
        doubt = ~solved * observer.sensing.input_size**2
        # In this run the trial's own weights count as noise, so that the linearisations follow the recordings.
        wider = doubt + _PERSISTENCE * vecmat(
            given.scatter.variances.weight_spread[spreading], by_logs.input[:, :m] ** 2
        )
        reaction = Reaction(believed, jnp.concatenate([z[n:], policy.input[m:]]), policy.gain, bends, doubt, z, *moved)
        row = _Table(sensors, reaction, by_logs, live & ~solved, active, clear, None)
        return reaction._replace(doubt=wider), ((start, solved), row, slopes)

    def step(
        carry: tuple[FilterState, Memory], k: Array
    ) -> tuple[tuple[FilterState, Memory], tuple[_Table, Policy | None]]:
        state, memory = carry
        sensors = sense(k, state.belief.core[:n])
        reacting = partial(react, memory, k, sensors)
        state, _, _, (memory, row, slopes) = filter_step(channels, observer.makeup, given, state, k, sensors, reacting)
        return (state, memory), (row, slopes)

    unplanned: Memory = None if schedule else guessed, jnp.array(False)
    channels = _filter_channels(problem, observer.sensing.channels)
    steps = jnp.arange(len(trial.guess))
    table, policy = lax.scan(step, (FilterState.first(observer.makeup, given), unplanned), steps)[1]
    if not with_slopes:
        return table

    def slopes_at(k: Array, sensors: Sensors, reaction: Reaction, policy: Policy) -> tuple[Sensors, Reaction]:
        def of_parameters(values: Array) -> tuple[Sensors, Reaction]:
            following, transition = advance(k, reaction.at, task_at(values))
            return sense(k, sensors.at, task_at(values)), reaction._replace(following=following, transition=transition)

        seeing, moving = jax.vmap(lambda unit: jax.jvp(of_parameters, (known,), (unit,))[1])(jnp.eye(len(known)))
        return seeing, moving._replace(input=policy.input, gain=policy.gain)

    return table._replace(slopes=jax.vmap(slopes_at)(steps, table.sensors, table.reactions, policy))


def _refilter(
    channels: Channels,
    makeup: Makeup,
    table: tuple[Sensors, Reaction],
    by_logs: Policy,
    given: Given,
    gains: Gains | None,
) -> tuple[Filtered, Gains]:
    """The second run."""

    def step(
        state: FilterState, k: Array, delta: Array | None, known: Gains
    ) -> tuple[FilterState, tuple[Filtered, Gains]]:
        sensors, reaction, slopes = jax.tree.map(lambda rows: row_at(rows, k), (*table, by_logs))
        if delta is not None:
            gain = reaction.gain + (delta[:, None, None] * slopes.gain).sum(0)
            reaction = reaction._replace(input=reaction.input + vecmat(delta, slopes.input), gain=gain)
        state, *found, _ = filter_step(channels, makeup, given, state, k, sensors, lambda *_: (reaction, None), known)
        return state, tuple(found)

    def own_step(state: FilterState, k: Array, delta: Array) -> tuple[FilterState, Filtered]:
        state, (found, _) = step(state, k, delta, NO_GAINS)
        return state, found

    first = FilterState.first(makeup, given, told=gains is not None)
    rows = len(by_logs.input)
    if makeup.own_weights:
        variances = given.scatter.variances.weight_spread[np.array(makeup.own_weights)]
        return with_own_weights(own_step, first, rows, variances), NO_GAINS
    return lax.scan(lambda state, row: step(state, row[0], None, row[1]), first, (jnp.arange(rows), gains or NO_GAINS))[
        1
    ]


def _evaluation(problem: Problem, observer: Observer, trial: Trial, table: _Table, filtered: Filtered) -> Evaluation:
    back = np.argsort(_order(problem, observer.sensing.channels))
    standardized = (filtered.innovations.values / jnp.sqrt(filtered.innovations.variances))[:, back]
    value = log_density(filtered.innovations, observer.sensing.patterns[trial.pattern])
    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    totals = table.failed.sum(), table.active.sum(), jnp.all(table.clear)
    return Evaluation(value, standardized, filtered.means, table.failed, *totals)


def _as_before(stacked: object) -> Bool[Array, " D"]:
    """Whether each entry along the first axis equals the one before it."""
    same = [(leaf[1:] == leaf[:-1]).all(tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(stacked)]
    return jnp.pad(jnp.stack(same).all(0), (1, 0))


def _over_trials(
    problem: Problem,
    observer: Observer,
    batch: Batch,
    noise: _Noise,
    run: Callable[[Observer, Trial, _Table, _Noise, Kept | None], tuple[Outcome, Kept]],
) -> Outcome:
    """The outcome of `run` for each of the wanted trials, and zeros for the others.

    Args:
        run: it also gives the filter's gains, which it may be told.
    """
    trials = batch.trials

    @jax.jit
    def tabulate(trial: Trial) -> _Table:
        given = _given(problem, observer, trial, *noise.values)
        return one_kernel(partial(_tabulate, problem, noise.changes is not None), observer, trial, given)

    @jax.jit
    def gains_of(trial: Trial, table: _Table) -> Kept | None:
        arguments = observer, trial, table, noise
        return one_kernel(lambda *own: run(*own, None)[1], *arguments) if observer.shares_gains else None

    @jax.jit
    def use(trial: Trial, table: _Table, gains: Kept | None) -> Outcome:
        return one_kernel(lambda *own: run(*own)[0], observer, trial, table, noise, gains)

    Carry = tuple[_Table, Kept | None]

    def one(carry: Carry, row: tuple[Trial, Array, Array, Array]) -> tuple[Carry, Outcome]:
        trial, wanted, same_table, same_gains = row
        table = lax.cond(wanted & ~same_table, lambda: tabulate(trial), lambda: carry[0])
        gains = lax.cond(wanted & ~same_gains, lambda: gains_of(trial, table), lambda: carry[1])
        return (table, gains), lax.cond(wanted, lambda: use(trial, table, gains), lambda: nothing)

    first = jax.tree.map(lambda leaf: leaf[0], trials)
    table = zeros_like_result(tabulate, first)
    gains = zeros_like_result(gains_of, first, table)
    nothing = zeros_like_result(use, first, table, gains)
    same_table = observer.shares_tables & _as_before(trials.task._replace(x0=None))
    same_gains = same_table & _as_before((trials.pattern, trials.level_factors))
    return lax.scan(one, (table, gains), (trials, batch.wanted, same_table, same_gains))[1]


def filter_trials(problem: Problem, observer: Observer, batch: Batch) -> Evaluation:
    """Filter the wanted trials."""
    channels = _filter_channels(problem, observer.sensing.channels)

    def run(
        observer: Observer, trial: Trial, table: _Table, noise: _Noise, gains: Gains | None
    ) -> tuple[Evaluation, Gains]:
        given = _given(problem, observer, trial, *noise.values)
        filtered, gains = _refilter(channels, observer.makeup, table[:2], table.by_logs, given, gains)
        return _evaluation(problem, observer, trial, table, filtered), gains

    noise = _Noise((batch.levels, *_decorrelation(problem, observer, batch.levels)))
    return _over_trials(problem, observer, batch, noise, run)


def score_trials(
    problem: Problem, observer: Observer, batch: Batch, columns: Array, vary_x0: bool
) -> tuple[Evaluation, Scored]:
    """Filter the wanted trials, with derivatives."""
    channels = _filter_channels(problem, observer.sensing.channels)
    n = len(problem.states)
    Moving = tuple[Gains, Gains]

    def run(
        observer: Observer, trial: Trial, table: _Table, noise: _Noise, gains: Moving | None
    ) -> tuple[tuple[Evaluation, Array], Moving]:
        def refilter(rows: tuple[Sensors, Reaction], noise: tuple, x0: Array, gains: Gains | None) -> tuple:
            given = _given(problem, observer, trial, *noise)._replace(x0=x0)
            return _refilter(channels, observer.makeup, rows, table.by_logs, given, gains)

        def placed(group: int, columns: Outcome) -> Outcome:
            around = sizes[:group].sum(), sizes[group + 1 :].sum()
            return jax.tree.map(lambda leaf: jnp.pad(leaf, [around] + [(0, 0)] * (leaf.ndim - 1)), columns)

        of_table = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), table.slopes)
        sizes = np.array([len(of_table[0].at), len(columns), n * vary_x0])
        primals = table[:2], noise.values, trial.task.x0, gains and gains[0]
        tangents = placed(0, of_table), placed(1, noise.changes), placed(2, jnp.eye(n)[: sizes[2]]), gains and gains[1]
        moving = jax.vmap(lambda *tangent: jax.jvp(refilter, primals, tangent), out_axes=(None, 0))
        (filtered, own), (moved, changes) = moving(*tangents)
        # The score and Fisher's information of Gaussian values with these means and variances.
        sd = jnp.sqrt(filtered.innovations.variances)
        slopes = jnp.stack([-moved.innovations.values / sd, moved.innovations.variances / sd**2 / np.sqrt(2)], 1)
        return (_evaluation(problem, observer, trial, table, filtered), slopes.reshape(sizes.sum(), -1)), (own, changes)

    def values(levels: Array) -> tuple[Array, Array, Array]:
        return levels, *_decorrelation(problem, observer, levels)

    changes = jax.vmap(lambda unit: jax.jvp(values, (batch.levels,), (unit,))[1])(jnp.eye(len(batch.levels))[columns])
    found, slopes = _over_trials(problem, observer, batch, _Noise(values(batch.levels), changes), run)
    white = found.standardized[..., _order(problem, observer.sensing.channels)]
    seen = observer.sensing.patterns[:, _order(problem, observer.sensing.channels)][batch.trials.pattern]
    residuals = jnp.stack([white, (white**2 - seen) / np.sqrt(2)], 1).reshape(len(white), -1, 1)
    return found, Scored((slopes @ residuals)[..., 0], slopes @ slopes.mT)
