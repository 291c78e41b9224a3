"""The likelihood of an expert who reacts: an extended Kalman filter that solves again along each trial.

A first run of the filter solves at each filtered state, and keeps a table of the linearisations. A second run, on the
table alone, gives the innovations and their derivatives. Where the policy is affine, one table serves all the trials
of a task.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from .._control.cause import Cause
from .._control.fusion import one_kernel
from .._control.linalg import choose
from .._control.policy_slopes import policy_slopes
from .._control.problem import Problem, functions_of
from .._control.replanning import Policy, Sight, policy_of, replan, shifted, start_along, why_no_plan, window
from .._control.solver import Start
from .._control.stages import Task, known_at, limit_count, limit_kinds, signals_at
from .._data.arrays import diagonal, inverse_roots, zeros_like_result
from .._runtime import compiled
from .._types import Array, Bool, Flag, Float, Int, Whole
from .closed_loop import batches, joined
from .feedback import Sources, split_sources
from .kalman import Channels, Filtered, Reaction, Reading, Sensors, log_density, run_filter
from .levels import recording_cov

Result = TypeVar("Result")

_CLEAR = 0.5  # A plan is well away from a limit if it never comes nearer than this share of its greatest distance.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """What the trials of a study share."""

    sight: Sight
    patterns: Bool[Array, "P C"]
    input_size: Float[Array, " m"]  # stands in for the input's sd where no plan is known
    plans: Flag  # If not, none is made, and the filter follows the recordings by the dynamics alone.
    channels: tuple[int, ...] = field(metadata={"static": True})  # their positions among the signals
    to_each_end: bool = field(default=False, metadata={"static": True})  # whether a plan has its own task's rows

    def over(self, rows: int) -> "Observer":
        """For tasks of so many rows."""
        return replace(self, sight=replace(self.sight, rows=rows)) if self.to_each_end else self

    def looking(self, lookahead: Whole) -> "Observer":
        return replace(self, sight=replace(self.sight, lookahead=lookahead))

    def planning(self, plans: bool) -> "Observer":
        return replace(self, plans=np.array(plans))


class Trial(NamedTuple):
    """One demonstration, or many along a first axis."""

    task: Task
    values: Float[Array, "R C"]
    pattern: Int[Array, " R"]
    guess: Float[Array, "R n+m"]  # it picks the branch of the first plan, and of any after a failure
    shares_table: Flag  # whether the table of the trial before holds for this one
    start_doubt: Float[Array, " n"]  # added to the start's variance, to integrate an unknown one out
    loudness: Float[Array, ""]  # a factor on all the variances among the levels


class Judged(NamedTuple):
    """What the filter makes of a trial, or of many along a first axis."""

    log_likelihood: Float[Array, "..."]
    standardized: Float[Array, "R C"]  # the innovations over their sds
    means: Float[Array, "R n+m"]
    failed: Bool[Array, "... R"]  # the steps with no plan
    failures: Int[Array, "..."]  # how many they are
    active: Int[Array, "..."]  # how many limits bind on the plans' first steps
    clear: Bool[Array, "..."]  # whether every plan stays well away from all inequalities


class Scored(NamedTuple):
    """Its derivatives, in θ, the parameters' entries, the chosen levels, and perhaps x0."""

    score: Float[Array, " K"]
    information: Float[Array, "K K"]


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
    m, names = len(problem.inputs), problem.states + problem.outputs
    return Channels(
        tuple(c for c in channels if c < m), tuple(names[c - m] in problem.angles for c in channels if c >= m)
    )


def _decorrelation(problem: Problem, observer: Observer, levels: Float[Array, " levels"]) -> tuple[Array, Array]:
    """For each pattern, the last two fields of a `Reading`."""
    order = _order(problem, observer.channels)
    seen, cov = observer.patterns[:, order], recording_cov(problem, levels)
    _, inverses = inverse_roots(jnp.where(seen[:, :, None] & seen[:, None], cov[order][:, order], np.eye(len(order))))
    return inverses / diagonal(inverses)[..., None], diagonal(inverses) ** -2


def _scatter(problem: Problem, levels: Float[Array, " levels"], trial: Trial) -> Sources[Array]:
    sources = split_sources(problem, trial.loudness * levels)
    return sources._replace(start_spread=sources.start_spread + trial.start_doubt)


def _readings(problem: Problem, observer: Observer, trial: Trial, decorrelation: tuple[Array, Array]) -> Reading:
    order = _order(problem, observer.channels)
    by_pattern = observer.patterns[:, order], *decorrelation
    seen, mixing, variances = (part[trial.pattern] for part in by_pattern)
    return Reading(trial.values[:, order], seen, mixing, trial.loudness * variances)


def _tabulate(
    problem: Problem, with_slopes: bool, observer: Observer, trial: Trial, levels: Array, readings: Reading
) -> _Table:
    """The first run of the filter."""
    task, sight, (n, m) = trial.task, observer.sight, (len(problem.states), len(problem.inputs))
    sensed = np.array([channel for channel in observer.channels if channel >= m], int)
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

        return jnp.where(k < task.horizon, following(z), 0.0), jnp.where(
            k < task.horizon, jax.jacfwd(following)(z), 0.0
        )

    no_policy = Policy(jnp.zeros(m), jnp.zeros((m, n)))
    no_slopes = jax.tree.map(lambda leaf: jnp.zeros((len(known), *leaf.shape)), no_policy) if with_slopes else None
    Planned = tuple[Start, Array, Policy, Policy | None, Array, Array]

    Notes = tuple[Array, Policy, Array, Array]

    def plan_from(start: Start, warm: Array, k: Array, x: Array) -> Planned:
        plan = window(task, sight, k, x)
        start = lax.cond(warm, lambda: start, lambda: start_along(problem, plan, trial.guess, k, task.horizon, True))
        solution = replan(problem, plan, start)
        found = policy_of(solution), policy_slopes(problem, plan, solution) if with_slopes else None
        solved = solution.converged & jnp.isfinite(ravel_pytree(found)[0].sum())
        active = solved & (solution.system.stiffness > 0)
        inequality = limit_kinds(problem, plan.horizon, sight.rows)[0]
        clear = solved & (~inequality | (solution.limits < -_CLEAR * jnp.abs(solution.limits).max(0))).all()
        start = shifted(solution, plan.horizon, sight.lookahead > 0)
        return start, solved, *choose(solved, found, (no_policy, no_slopes)), active[0], clear

    def no_plan(start: Start, *_: Array) -> Planned:
        return start, jnp.array(False), no_policy, no_slopes, jnp.zeros(limit_count(problem), bool), jnp.array(True)

    def react(memory: tuple[Start, Array], k: Array, x: Array) -> tuple[tuple[Start, Array], Reaction, Notes]:
        live = k < task.horizon
        start, solved, policy, slopes, active, clear = lax.cond(
            live & observer.plans, plan_from, no_plan, *memory, k, x
        )
        z = jnp.concatenate([x, jnp.where(solved, policy.input, trial.guess[k, n:])])
        moved = advance(k, z)
        reaction = Reaction(z, z[n:], policy.gain, ~solved * observer.input_size**2, *moved)
        return (start, solved), reaction, (live & ~solved, slopes, active, clear)

    unplanned: tuple[Start, Array] = (
        start_along(problem, window(task, sight, 0, task.x0), trial.guess, 0, task.horizon, True),
        jnp.array(False),
    )
    channels, variances = _filter_channels(problem, observer.channels), _scatter(problem, levels, trial)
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
    scatter: Sources[Array],
    readings: Reading,
    x0: Array,
) -> Filtered:
    """The second run."""

    def row(rows: Result, k: Array) -> Result:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, k, keepdims=False), rows)

    def react(memory: None, k: Array, x: Array) -> tuple[None, Reaction, None]:
        return None, row(table[1], k), None

    return run_filter(channels, scatter, x0, horizon, readings, lambda k, x: row(table[0], k), react, None)[0]


def _judged(problem: Problem, observer: Observer, trial: Trial, table: _Table, filtered: Filtered) -> Judged:
    back = np.argsort(_order(problem, observer.channels))
    standardized = (filtered.innovations / jnp.sqrt(filtered.variances))[:, back]
    value = log_density(filtered, observer.patterns[trial.pattern])
    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    return Judged(
        value, standardized, filtered.means, table.failed, table.failed.sum(), table.active.sum(), jnp.all(table.clear)
    )


def _over_trials(
    problem: Problem,
    observer: Observer,
    trials: Trial,
    levels: Array,
    wanted: Array,
    with_slopes: bool,
    use: Callable[[Trial, _Table, Reading], Result],
) -> Result:
    """use(trial, table, readings) for each of the wanted trials, and zeros for the others."""
    decorrelation = _decorrelation(problem, observer, levels)
    tabulate = jax.jit(partial(one_kernel, partial(_tabulate, problem, with_slopes)))
    use = jax.jit(use)

    def arguments(trial: Trial) -> tuple[Observer, Trial, Array, Reading]:
        return observer, trial, levels, _readings(problem, observer, trial, decorrelation)

    def one(table: _Table, row: tuple[Trial, Array]) -> tuple[_Table, Result]:
        trial, wanted = row
        table = lax.cond(wanted & ~trial.shares_table, lambda: tabulate(*arguments(trial)), lambda: table)
        return table, lax.cond(wanted, lambda: use(trial, table, arguments(trial)[3]), lambda: nothing)

    first = arguments(jax.tree.map(lambda leaf: leaf[0], trials))
    blank = zeros_like_result(tabulate, *first)
    nothing = zeros_like_result(use, first[1], blank, first[3])
    # The first trial has none before it.
    trials = trials._replace(shares_table=trials.shares_table & (np.arange(len(wanted)) > 0))
    return lax.scan(one, blank, (trials, wanted))[1]


@compiled
def judge(problem: Problem, observer: Observer, levels: Array, trials: Trial, wanted: Array) -> Judged:
    """Filter the wanted trials."""
    channels = _filter_channels(problem, observer.channels)

    def use(trial: Trial, table: _Table, readings: Reading) -> Judged:
        parts = trial.task.horizon, table[:2], _scatter(problem, levels, trial), readings, trial.task.x0
        return _judged(problem, observer, trial, table, one_kernel(partial(_refilter, channels), *parts))

    return _over_trials(problem, observer, trials, levels, wanted, False, use)


@compiled
def _score_batch(
    problem: Problem, observer: Observer, levels: Array, columns: Array, trials: Trial, wanted: Array, *, vary_x0: bool
) -> tuple[Judged, Scored]:
    channels, n = _filter_channels(problem, observer.channels), len(problem.states)
    changes = jnp.eye(len(levels))[columns]
    decorrelation_changes = jax.vmap(
        lambda change: jax.jvp(partial(_decorrelation, problem, observer), (levels,), (change,))[1]
    )(changes)

    def differentiate(trial: Trial, readings: Reading, primals: tuple, tangents: tuple) -> tuple[Filtered, Filtered]:
        def run(table: tuple[Sensors, Reaction], levels: Array, noise: tuple[Array, Array], x0: Array) -> Filtered:
            own = Reading(readings.values, readings.seen, *noise)
            return _refilter(channels, trial.task.horizon, table, _scatter(problem, levels, trial), own, x0)

        return jax.vmap(lambda *tangent: jax.jvp(run, primals, tangent), out_axes=(None, 0))(*tangents)

    def use(trial: Trial, table: _Table, readings: Reading) -> tuple[Judged, Scored]:
        of_table = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), table.slopes)
        mixing, variances = (part[:, trial.pattern] for part in decorrelation_changes)
        noise_changes = changes, (mixing, trial.loudness * variances)
        sizes = np.array([len(of_table[0].at), len(changes), n * vary_x0])

        def placed(group: int, columns: Result) -> Result:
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
        return _judged(problem, observer, trial, table, filtered), Scored(slopes @ residuals, slopes @ slopes.T)

    return _over_trials(problem, observer, trials, levels, wanted, True, use)


def score_all(
    problem: Problem, observer: Observer, trials: Trial, levels: Array, columns: Int[Array, " chosen"], vary_x0: bool
) -> tuple[Judged, Scored]:
    """Filter the trials, with derivatives. `columns` chooses among the levels."""
    parts = [_score_batch(problem, observer, levels, columns, *batch, vary_x0=vary_x0) for batch in batches(trials)]
    return joined(parts, len(trials.guess))


def judge_all(problem: Problem, observer: Observer, trials: Trial, levels: Array) -> Judged:
    """Filter the trials."""
    return joined([judge(problem, observer, levels, *batch) for batch in batches(trials)], len(trials.guess))


def why_unplanned(problem: Problem, observer: Observer, trial: Trial, judged: Judged, label: str) -> Cause:
    """Why the first plan that failed in this trial did so."""
    k, sight = int(judged.failed.argmax()), observer.over(len(trial.guess)).sight
    return why_no_plan(problem, trial.task, sight, k, judged.means[k, : len(problem.states)], label)
