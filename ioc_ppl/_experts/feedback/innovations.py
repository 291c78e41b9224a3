"""The likelihood of an expert who reacts: an extended Kalman filter that solves again along each trial.

A first run of the filter solves at each filtered state, and keeps a table of the linearisations. A second run, on the
table alone, gives the innovations and their derivatives.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import row_at
from ioc_ppl._control.problem import Problem
from ioc_ppl._types import Array

from ..scored.trials import Batch, Evaluation, Scored, Trial, Whitened
from .kalman import (
    NO_GAINS,
    Channels,
    Filtered,
    FilterState,
    Gains,
    Given,
    Reaction,
    Sensors,
    filter_step,
    log_density,
)
from .sharing import NoiseLevels, decorrelation, given_to_filter, over_trials, with_own_weights
from .table import Observer, Table, channel_order, filter_channels

Outcome = TypeVar("Outcome")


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
    standardized, explained = jax.tree.map(lambda part: part[..., back], (found.standardized, found.explained))
    return found._replace(standardized=standardized, explained=explained)


def filter_trials(problem: Problem, observer: Observer, batch: Batch) -> Evaluation:
    """Filter the wanted trials."""
    if observer.makeup.own_weights:
        return score_trials(problem, observer, batch, np.zeros(0, int), False, scored=False)[0]
    channels = filter_channels(problem, observer.sensing.channels)

    def run(
        observer: Observer, trial: Trial, table: Table, noise: NoiseLevels, gains: Gains | None
    ) -> tuple[Evaluation, Gains]:
        given = given_to_filter(problem, observer, trial, *noise.values)
        filtered, gains = _refilter(channels, observer, table[:2], given, gains)
        return _evaluation(problem, observer, trial, table, filtered), gains

    noise = NoiseLevels((batch.levels, *decorrelation(problem, observer, batch.levels)))
    return _as_recorded(problem, observer, over_trials(problem, observer, batch, noise, run))


def score_trials(
    problem: Problem, observer: Observer, batch: Batch, columns: Array, vary_x0: bool, scored: bool = True
) -> tuple[Evaluation, Scored]:
    """Filter the wanted trials, with derivatives. Unless they are `scored`, those serve only to find own weights."""
    channels = filter_channels(problem, observer.sensing.channels)
    n = len(problem.states)
    known = len(problem.weights) + sum(math.prod(leaf.shape[1:]) for leaf in batch.trials.task.parameters.values())
    sizes = np.array([known, len(columns), n * vary_x0])
    Moving = tuple[Gains, Gains]

    def placed(group: int, columns: Outcome) -> Outcome:
        around = sizes[:group].sum(), sizes[group + 1 :].sum()
        return jax.tree.map(lambda leaf: jnp.pad(leaf, [around] + [(0, 0)] * (leaf.ndim - 1)), columns)

    def run(
        observer: Observer, trial: Trial, table: Table, noise: NoiseLevels, gains: Moving | None
    ) -> tuple[tuple[Evaluation, Whitened], Moving]:
        def refilter(rows: tuple[Sensors, Reaction], noise: tuple, x0: Array, gains: Gains | None) -> tuple:
            given = given_to_filter(problem, observer, trial, *noise)._replace(x0=x0)
            return _refilter(channels, observer, rows, given, gains)

        of_table = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), table.slopes)
        primals = table[:2], noise.values, trial.task.x0, gains and gains[0]
        tangents = placed(0, of_table), placed(1, noise.changes), placed(2, jnp.eye(n)[: sizes[2]]), gains and gains[1]
        moving = jax.vmap(lambda *tangent: jax.jvp(refilter, primals, tangent), out_axes=(None, 0))
        (filtered, own), (moved, changes) = moving(*tangents)
        values, variances = filtered.innovations
        seen = given_to_filter(problem, observer, trial, *noise.values).readings.seen
        slopes = -moved.innovations.values / jnp.sqrt(variances), moved.innovations.variances / variances
        found = Whitened(values / jnp.sqrt(variances), seen, *slopes)
        return (_evaluation(problem, observer, trial, table, filtered), found), (own, changes)

    def values(levels: Array) -> tuple[Array, Array, Array]:
        return levels, *decorrelation(problem, observer, levels)

    changes = jax.vmap(lambda unit: jax.jvp(values, (batch.levels,), (unit,))[1])(jnp.eye(len(batch.levels))[columns])
    noise = NoiseLevels(values(batch.levels), changes)
    if observer.makeup.own_weights:
        found, scores = with_own_weights(problem, observer, batch, noise, run, placed(1, changes[0]), scored)
    else:
        found, whitened = over_trials(problem, observer, batch, noise, run)
        # Its matrix products would end the trials' kernel.
        scores = jax.vmap(lambda own: Scored.of(own.slopes, own.residuals))(whitened)
    return _as_recorded(problem, observer, found), scores
