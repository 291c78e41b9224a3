"""The likelihood of an expert who reacts: an extended Kalman filter that solves again along each trial.

A first run of the filter solves at each filtered state, and keeps a table of the linearisations. A second run, on the
table alone, gives the innovations and their derivatives. Where the policy is affine, one table serves all the
trials that differ only in their starts, and if the same channels were recorded, so do the filter's gains.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import row_at
from ioc_ppl._control.problem import Problem, pace_of
from ioc_ppl._data.arrays import diagonal, inverse_roots, zeros_like_result
from ioc_ppl._model.levels import recording_cov
from ioc_ppl._types import Array, Bool, Float

from ..scored.trials import Batch, Evaluation, Scored, Trial, Whitened
from .choice import lasting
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
from .own_weights import Search, integrated, likeliest
from .table import Observer, Table, channel_order, filter_channels, table_of

Outcome = TypeVar("Outcome")
Kept = TypeVar("Kept")


class _Noise(NamedTuple):
    values: tuple[Array, Array, Array]  # the levels, and their `_decorrelation`
    changes: tuple[Array, Array, Array] | None = None  # in each of the chosen levels


def _decorrelation(problem: Problem, observer: Observer, levels: Float[Array, " levels"]) -> tuple[Array, Array]:
    """For each pattern, the last two fields of a `Reading`."""
    order = channel_order(problem, observer.sensing.channels)
    seen = observer.sensing.patterns[:, order]
    cov = recording_cov(observer.makeup.split(problem, levels)[1], len(order))
    _, inverses = inverse_roots(jnp.where(seen[:, :, None] & seen[:, None], cov[order][:, order], np.eye(len(order))))
    return inverses / diagonal(inverses)[..., None], diagonal(inverses) ** -2


def _given(problem: Problem, observer: Observer, trial: Trial, levels: Array, mixing: Array, variances: Array) -> Given:
    """The last two arguments are from `_decorrelation`."""
    order = channel_order(problem, observer.sensing.channels)
    seen, mixing, variances = (part[trial.pattern] for part in (observer.sensing.patterns[:, order], mixing, variances))
    factor = observer.makeup.split(problem, trial.level_factors)[1][0]
    readings = Reading(trial.values[:, order], seen, mixing, factor * variances)
    scatter = observer.makeup.split(problem, trial.level_factors * levels)[0]
    vague = jnp.where(observer.plans, 0.0, trial.unknown_start * observer.sensing.state_size**2)
    lengths = observer.makeup.lengths(problem, trial.task)
    return Given(scatter, lengths, trial.task.x0, vague, trial.task.horizon, observer.delay, readings)


def _refilter(
    channels: Channels, observer: Observer, table: tuple[Sensors, Reaction], given: Given, gains: Gains | None
) -> tuple[Filtered, Gains]:
    """The second run."""
    makeup = observer.makeup

    def step(state: FilterState, row: tuple[Array, Gains]) -> tuple[FilterState, tuple[Filtered, Gains]]:
        k, known = row
        sensors, reaction = jax.tree.map(lambda rows: row_at(rows, k), table)
        state, found, own, _ = filter_step(
            channels, makeup, given, state, k, sensors, lambda *_: (reaction, None), known
        )
        return state, (found, own)

    first = FilterState.first(makeup, given, told=gains is not None)
    return lax.scan(step, first, (jnp.arange(len(given.lengths)), gains or NO_GAINS))[1]


def _evaluation(problem: Problem, observer: Observer, trial: Trial, table: Table, filtered: Filtered) -> Evaluation:
    standardized = filtered.innovations.values / jnp.sqrt(filtered.innovations.variances)
    value = log_density(filtered.innovations, observer.sensing.patterns[trial.pattern])
    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    totals = table.failed.sum(), table.active.sum(), jnp.all(table.clear)
    return Evaluation(value, standardized, filtered.means, table.failed, *totals)


def _as_recorded(problem: Problem, observer: Observer, found: Evaluation) -> Evaluation:
    """With the channels in the recordings' order."""
    back = np.argsort(channel_order(problem, observer.sensing.channels))
    return found._replace(standardized=found.standardized[..., back])


def _timed(problem: Problem, trials: Trial) -> Trial:
    """A recorded duration is the only value of the last channel."""
    if not pace_of(problem):
        return trials
    return trials._replace(task=jax.vmap(lasting)(trials.task, trials.values[..., -1].sum(1)))


def _as_before(stacked: object) -> Bool[Array, " D"]:
    """Whether each entry along the first axis equals the one before it."""
    same = [(leaf[1:] == leaf[:-1]).all(tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(stacked)]
    return jnp.pad(jnp.stack(same).all(0), (1, 0))


def _over_trials(
    problem: Problem,
    observer: Observer,
    batch: Batch,
    noise: _Noise,
    run: Callable[[Observer, Trial, Table, _Noise, Kept | None], tuple[Outcome, Kept]],
) -> Outcome:
    """The outcome of `run` for each of the wanted trials, and zeros for the others.

    Args:
        run: it also gives the filter's gains, which it may be told.
    """
    trials = _timed(problem, batch.trials)

    @jax.jit
    def tabulate(trial: Trial) -> Table:
        given = _given(problem, observer, trial, *noise.values)
        return one_kernel(partial(table_of, problem, noise.changes is not None), observer, trial, given)

    @jax.jit
    def gains_of(trial: Trial, table: Table) -> Kept | None:
        arguments = observer, trial, table, noise
        return one_kernel(lambda own: run(*own, None)[1], arguments) if observer.shares_gains else None

    @jax.jit
    def use(trial: Trial, table: Table, gains: Kept | None) -> Outcome:
        return one_kernel(lambda *own: run(*own)[0], observer, trial, table, noise, gains)

    def one(carry: tuple[Table, Kept | None], row: tuple[Trial, Array, Array, Array]) -> tuple[tuple, Outcome]:
        trial, wanted, same_table, same_gains = row
        table = lax.cond(wanted & ~same_table, lambda: tabulate(trial), lambda: carry[0])
        gains = lax.cond(wanted & ~same_gains, lambda: gains_of(trial, table), lambda: carry[1])
        return (table, gains), lax.cond(wanted, lambda: use(trial, table, gains), lambda: nothing)

    first = jax.tree.map(lambda leaf: leaf[0], trials)
    table = zeros_like_result(tabulate, first)
    gains = zeros_like_result(gains_of, first, table)
    nothing = zeros_like_result(use, first, table, gains)
    same_table = observer.shares_tables & _as_before(trials.task._replace(x0=0 * trials.task.x0))
    same_gains = same_table & _as_before((trials.pattern, trials.level_factors))
    return lax.scan(one, (table, gains), (trials, batch.wanted, same_table, same_gains))[1]


def _with_own_weights(
    problem: Problem,
    observer: Observer,
    batch: Batch,
    noise: _Noise,
    run: Callable[[Observer, Trial, Table, _Noise, None], tuple[tuple[Evaluation, Whitened], object]],
    changes: Float[Array, "K levels"],
) -> tuple[Evaluation, Scored]:
    """As `_over_trials`, where no two share a table. `changes` are the levels', along each derivative's column."""

    def spreads(trial: Trial, levels: Array) -> Array:
        return observer.makeup.split(problem, trial.level_factors * levels)[0].variances.weight_spread

    def filtered(observer: Observer, trial: Trial, noise: _Noise) -> tuple[Evaluation, Whitened]:
        table = table_of(problem, True, observer, trial, _given(problem, observer, trial, *noise.values))
        return run(observer, trial, table, noise, None)[0]

    @jax.jit
    def search(trial: Trial) -> Search:
        def at(theta: Array) -> tuple[Evaluation, Whitened]:
            return one_kernel(filtered, observer, trial._replace(task=trial.task._replace(theta=theta)), noise)

        return likeliest(at, trial.task.theta, spreads(trial, batch.levels), trial.own)

    def finish(trial: Trial, found: Search) -> tuple[Evaluation, Scored]:
        of_spreads = jax.vmap(partial(spreads, trial))(changes)
        return integrated(found, trial.task.theta, spreads(trial, batch.levels), of_spreads)

    trials = _timed(problem, batch.trials)
    nothing = zeros_like_result(search, jax.tree.map(lambda leaf: leaf[0], trials))
    found = lax.map(lambda row: lax.cond(row[1], lambda: search(row[0]), lambda: nothing), (trials, batch.wanted))
    return jax.vmap(finish)(trials, found)


def filter_trials(problem: Problem, observer: Observer, batch: Batch) -> Evaluation:
    """Filter the wanted trials."""
    if observer.makeup.own_weights:
        return score_trials(problem, observer, batch, np.zeros(0, int), False)[0]
    channels = filter_channels(problem, observer.sensing.channels)

    def run(
        observer: Observer, trial: Trial, table: Table, noise: _Noise, gains: Gains | None
    ) -> tuple[Evaluation, Gains]:
        given = _given(problem, observer, trial, *noise.values)
        filtered, gains = _refilter(channels, observer, table[:2], given, gains)
        return _evaluation(problem, observer, trial, table, filtered), gains

    noise = _Noise((batch.levels, *_decorrelation(problem, observer, batch.levels)))
    return _as_recorded(problem, observer, _over_trials(problem, observer, batch, noise, run))


def score_trials(
    problem: Problem, observer: Observer, batch: Batch, columns: Array, vary_x0: bool
) -> tuple[Evaluation, Scored]:
    """Filter the wanted trials, with derivatives."""
    channels = filter_channels(problem, observer.sensing.channels)
    n = len(problem.states)
    known = len(problem.weights) + sum(math.prod(leaf.shape[1:]) for leaf in batch.trials.task.parameters.values())
    sizes = np.array([known, len(columns), n * vary_x0])
    Moving = tuple[Gains, Gains]

    def placed(group: int, columns: Outcome) -> Outcome:
        around = sizes[:group].sum(), sizes[group + 1 :].sum()
        return jax.tree.map(lambda leaf: jnp.pad(leaf, [around] + [(0, 0)] * (leaf.ndim - 1)), columns)

    def run(
        observer: Observer, trial: Trial, table: Table, noise: _Noise, gains: Moving | None
    ) -> tuple[tuple[Evaluation, Whitened], Moving]:
        def refilter(rows: tuple[Sensors, Reaction], noise: tuple, x0: Array, gains: Gains | None) -> tuple:
            given = _given(problem, observer, trial, *noise)._replace(x0=x0)
            return _refilter(channels, observer, rows, given, gains)

        of_table = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), table.slopes)
        primals = table[:2], noise.values, trial.task.x0, gains and gains[0]
        tangents = placed(0, of_table), placed(1, noise.changes), placed(2, jnp.eye(n)[: sizes[2]]), gains and gains[1]
        moving = jax.vmap(lambda *tangent: jax.jvp(refilter, primals, tangent), out_axes=(None, 0))
        (filtered, own), (moved, changes) = moving(*tangents)
        values, variances = filtered.innovations
        seen = _given(problem, observer, trial, *noise.values).readings.seen
        slopes = -moved.innovations.values / jnp.sqrt(variances), moved.innovations.variances / variances
        found = Whitened(values / jnp.sqrt(variances), seen, *slopes)
        return (_evaluation(problem, observer, trial, table, filtered), found), (own, changes)

    def values(levels: Array) -> tuple[Array, Array, Array]:
        return levels, *_decorrelation(problem, observer, levels)

    changes = jax.vmap(lambda unit: jax.jvp(values, (batch.levels,), (unit,))[1])(jnp.eye(len(batch.levels))[columns])
    noise = _Noise(values(batch.levels), changes)
    if observer.makeup.own_weights:
        found, scored = _with_own_weights(problem, observer, batch, noise, run, placed(1, changes[0]))
    else:
        found, whitened = _over_trials(problem, observer, batch, noise, run)
        # Its matrix products would end the trials' kernel.
        scored = jax.vmap(lambda own: Scored.of(own.slopes, own.residuals))(whitened)
    return _as_recorded(problem, observer, found), scored
