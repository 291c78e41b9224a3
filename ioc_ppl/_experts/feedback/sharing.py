"""The filter over many trials, which share what they can.

Where the policy is affine, one table serves all the trials that differ only in their starts, and if the same channels
were recorded, so do the filter's gains. Trials with weights of their own share nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.problem import Problem, pace_of
from ioc_ppl._data.arrays import diagonal, inverse_roots, zeros_like_result
from ioc_ppl._model.levels import recording_cov
from ioc_ppl._types import Array, Bool, Float

from ..scored.trials import Batch, Evaluation, Scored, Trial, Whitened
from .choice import lasting
from .kalman import Given, Reading
from .own_weights import Search, integrated, likeliest
from .table import Observer, Table, channel_order, table_of

Outcome = TypeVar("Outcome")
Kept = TypeVar("Kept")


class NoiseLevels(NamedTuple):
    values: tuple[Array, Array, Array]  # the levels, and their `decorrelation`
    changes: tuple[Array, Array, Array] | None = None  # in each of the chosen levels


def decorrelation(problem: Problem, observer: Observer, levels: Float[Array, " levels"]) -> tuple[Array, Array]:
    """For each pattern, the last two fields of a `Reading`."""
    order = channel_order(problem, observer.sensing.channels)
    seen = observer.sensing.patterns[:, order]
    cov = recording_cov(observer.makeup.split(problem, levels)[1], len(order))
    _, inverses = inverse_roots(jnp.where(seen[:, :, None] & seen[:, None], cov[order][:, order], np.eye(len(order))))
    return inverses / diagonal(inverses)[..., None], diagonal(inverses) ** -2


def given_to_filter(
    problem: Problem, observer: Observer, trial: Trial, levels: Array, mixing: Array, variances: Array
) -> Given:
    """The last two arguments are from `decorrelation`."""
    order = channel_order(problem, observer.sensing.channels)
    seen, mixing, variances = (part[trial.pattern] for part in (observer.sensing.patterns[:, order], mixing, variances))
    factor = observer.makeup.split(problem, trial.level_factors)[1][0]
    readings = Reading(trial.values[:, order], seen, mixing, factor * variances)
    scatter = observer.makeup.split(problem, trial.level_factors * levels)[0]
    vague = jnp.where(observer.plans, 0.0, trial.unknown_start * observer.sensing.state_size**2)
    lengths = observer.makeup.lengths(problem, trial.task)
    return Given(scatter, lengths, trial.task.x0, vague, trial.task.horizon, observer.delay, readings)


def _timed(problem: Problem, trials: Trial) -> Trial:
    """A recorded duration is the only value of the last channel."""
    if not pace_of(problem):
        return trials
    return trials._replace(task=jax.vmap(lasting)(trials.task, trials.values[..., -1].sum(1)))


def _as_before(stacked: object) -> Bool[Array, " D"]:
    """Whether each entry along the first axis equals the one before it."""
    same = [(leaf[1:] == leaf[:-1]).all(tuple(range(1, leaf.ndim))) for leaf in jax.tree.leaves(stacked)]
    return jnp.pad(jnp.stack(same).all(0), (1, 0))


def over_trials(
    problem: Problem,
    observer: Observer,
    batch: Batch,
    noise: NoiseLevels,
    run: Callable[[Observer, Trial, Table, NoiseLevels, Kept | None], tuple[Outcome, Kept]],
) -> Outcome:
    """The outcome of `run` for each of the wanted trials, and zeros for the others.

    Args:
        run: it also gives the filter's gains, which it may be told.
    """
    trials = _timed(problem, batch.trials)

    @jax.jit
    def tabulate(trial: Trial) -> Table:
        given = given_to_filter(problem, observer, trial, *noise.values)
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


def with_own_weights(
    problem: Problem,
    observer: Observer,
    batch: Batch,
    noise: NoiseLevels,
    run: Callable[[Observer, Trial, Table, NoiseLevels, None], tuple[tuple[Evaluation, Whitened], object]],
    changes: Float[Array, "K levels"],
    sloped: bool,
) -> tuple[Evaluation, Scored]:
    """As `over_trials`, where no two share a table. `changes` are the levels', along each derivative's column."""

    def spreads(trial: Trial, levels: Array) -> Array:
        return observer.makeup.split(problem, trial.level_factors * levels)[0].variances.weight_spread

    def filtered(observer: Observer, trial: Trial, noise: NoiseLevels) -> tuple[Evaluation, Whitened]:
        table = table_of(problem, True, observer, trial, given_to_filter(problem, observer, trial, *noise.values))
        return run(observer, trial, table, noise, None)[0]

    @jax.jit
    def search(trial: Trial) -> Search:
        def at(theta: Array) -> tuple[Evaluation, Whitened]:
            return one_kernel(filtered, observer, trial._replace(task=trial.task._replace(theta=theta)), noise)

        return likeliest(at, trial.task.theta, spreads(trial, batch.levels), trial.own, sloped)

    def finish(trial: Trial, found: Search) -> tuple[Evaluation, Scored]:
        of_spreads = jax.vmap(partial(spreads, trial))(changes)
        return integrated(found, trial.task.theta, spreads(trial, batch.levels), batch.sensing.present, of_spreads)

    trials = _timed(problem, batch.trials)
    nothing = zeros_like_result(search, jax.tree.map(lambda leaf: leaf[0], trials))
    found = lax.map(lambda row: lax.cond(row[1], lambda: search(row[0]), lambda: nothing), (trials, batch.wanted))
    return jax.vmap(finish)(trials, found)
