"""From the draws for an expert who reacts to the labelled variables of a posterior."""

from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax import lax

from .._control.problem import Problem, functions_of
from .._control.stages import Task
from .._demonstrator.closed_loop import batches, joined, play_course
from .._mcmc.driver import Chains
from .._mcmc.randomness import as_key
from .._mcmc.reacting_prepared import PreparedReacting
from .._model.network import Sites, drawn_values, run_model
from .._model.reacting_network import ReactingData, reacting_network
from .._runtime import compiled
from .._types import Array, Float
from . import arviz_compat
from .draws import Sampled
from .from_chains import by_trial, labelled_posterior, shared_variables
from .per_draw import keys_for

_LATENT = "shares", "start", "levels", "candidate"
_ROWS_AT_ONCE = 200_000  # of the courses, which bounds their working memory


def reacting_sampled(model: PreparedReacting, chains: Chains) -> Sampled:
    return Sampled(chains.sites, model.settings, float(chains.reports["failed"].mean()))


def reacting_posterior(
    model: PreparedReacting, chains: Chains, predictive_seed: int | None = None
) -> arviz_compat.Posterior:
    """ArviZ's container. Its trajectories are each draw's course, without any noise."""
    sites, shape, recordings = chains.sites, chains.sites["theta"].shape[:2], model.study.recordings
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in sites.items()}

    def by_chain(values: np.ndarray) -> np.ndarray:
        return values.reshape(*shape, *values.shape[1:])

    new = prior = None
    if predictive_seed is not None:
        latent: Sites = {name: flat[name] for name in (*_LATENT, *model.problem.parameters) if name in flat}
        keys = keys_for(np.random.SeedSequence(predictive_seed).spawn(1)[0], (len(flat["theta"]),))
        found = [_predict(model.problem, model.data, *batch) for batch, _ in batches((latent, keys))]
        drawn, from_prior = jax.tree.map(by_chain, joined(found, len(keys)))
        new = np.where(recordings.seen, drawn, np.nan)[..., : recordings.horizons.max() + 1, :]
        prior = shared_variables(model, from_prior)
    plans = {name: by_chain(values) for name, values in _courses(model, flat).items()}
    return labelled_posterior(
        model, chains, shared_variables(model, sites), plans, by_trial(model, sites["log_likelihood"]), new, prior
    )


def _courses(model: PreparedReacting, draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The plans' variables, with the multipliers in the solver's scale. A draw that repeats isn't solved again."""
    problem, data, recordings = model.problem, model.data, model.study.recordings
    count, n = len(draws["theta"]), len(problem.states)
    names = [name for name in ("shares", "start", "lookahead", *problem.parameters) if name in draws]
    moving = np.hstack([draws[name].reshape(count, -1) for name in names])
    fresh = np.append(True, (moving[1:] != moving[:-1]).any(1))
    lookaheads, folding = (
        draws.get("lookahead", np.full(count, data.level_map.lookaheads[0])).astype(int),
        recordings.folding,
    )
    by_task = np.arange(len(recordings.labels)), recordings.x0, recordings.horizons, recordings.context
    classes = folding.split((*by_task, model.study.zero_tilt(), data.trials.guess[recordings.first_recorded]))

    def play(index: np.ndarray, part: tuple[Any, ...]) -> Float[np.ndarray, "T R draws width"]:
        tasks, rows = part[-1].shape[:2]
        each, within = np.repeat(index, tasks), np.tile(np.arange(tasks), len(index))
        task, x0, horizon, context, tilt, guess = jax.tree.map(lambda leaf: leaf[within], part)
        if "start" in draws:
            x0 = np.where(np.isnan(x0), draws["start"][each, task], x0)
        constants = {name: draws[name][each] for name in problem.parameters}
        stacked = Task(data.calibration.theta(draws["shares"][each]), x0, horizon, context, constants, tilt)
        played = play_course(problem, data.observer.over(rows).sight, stacked, lookaheads[each], guess)
        values = np.concatenate([played.point.variables, played.point.multipliers], axis=2)
        return np.moveaxis(
            np.where(played.solved[..., None], values, np.nan).reshape(len(index), tasks, rows, -1), 0, 2
        )

    groups = np.array_split(np.flatnonzero(fresh), 1 + fresh.sum() * recordings.live.size // _ROWS_AT_ONCE)
    found = [folding.join([play(index, part) for part in classes]) for index in groups if len(index)]
    values, latest = np.moveaxis(np.concatenate(found, axis=2), 2, 0), np.cumsum(fresh) - 1
    width = n + len(problem.inputs)
    return {
        "inputs": values[latest, ..., n:width],
        "states": values[latest, ..., :n],
        "multipliers": values[latest, ..., width : width + functions_of(problem).constraints.size],
    }


@compiled
def _predict(problem: Problem, data: ReactingData, draws: Sites, keys: Array) -> tuple[Array, Sites]:
    """For each draw, new recordings, and the sites of a draw from the prior."""

    def one(row: tuple[Sites, Array]) -> tuple[Array, Sites]:
        sites = {name: value.astype(int) if name == "candidate" else value for name, value in row[0].items()}
        trace = run_model(reacting_network, sites, problem, data)
        key, *own = jax.random.split(as_key(row[1]), 1 + len(sites))
        from_prior = dict(sites)
        for name, each in zip(sites, own, strict=True):
            with suppress(NotImplementedError):  # An improper prior has no draws.
                from_prior[name] = trace[name]["fn"].sample(each)
        improper = [name for name in sites if from_prior[name] is sites[name]]
        prior = drawn_values(run_model(reacting_network, from_prior, problem, data))
        return trace["recordings"]["fn"].sample(key), {name: prior[name] for name in prior if name not in improper}

    return lax.map(one, (draws, keys))
