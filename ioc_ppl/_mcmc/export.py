"""From the sites' draws to the labelled variables of a posterior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control.problem import Problem
from .._control.stages import Task, signals
from .._model.likelihood import NoiseState, Observations, factorize, log_likelihood, residuals
from .._model.study import Tasks
from .._results import arviz_compat
from .._runtime import compiled
from .model import Model

_BATCH = 250


@compiled
def _log_likelihoods(problem: Problem, tasks: Tasks, each: Observations, draws: dict[str, Array]) -> Array:
    rows = each.values.shape[1]

    def one(draw: dict[str, Array]) -> Array:
        def predicted(known: Tasks, states: Array, inputs: Array) -> Array:
            task = Task(
                None, None, known.horizon, known.context, {name: draw[name] for name in problem.parameters}, None
            )
            padded = [jnp.pad(part, ((0, rows - len(part)), (0, 0))) for part in (states, inputs)]
            return signals(problem, task, jnp.hstack(padded))

        errors = residuals(each, jax.vmap(predicted)(tasks, draw["states"], draw["inputs"]))
        return log_likelihood(each, factorize(each, NoiseState(draw["noise_cov"], draw["noise_correlation"])), errors)

    return lax.map(one, draws)


def noise_draws(model: Model, sites: dict[str, np.ndarray]) -> NoiseState:
    """The noise in each draw, whichever sites hold it."""
    leading = sites["theta"].shape[:2]
    if "noise_variance" in sites:
        cov = sites["noise_variance"][..., None] * np.eye(sites["noise_variance"].shape[-1])
    else:
        cov = sites.get("noise_cov", model.mode.candidate.noise.cov)
    return NoiseState(np.broadcast_to(cov, leading + cov.shape[-2:]), sites.get("noise_correlation", np.zeros(leading)))


def _pointwise(model: Model, sites: dict[str, np.ndarray], noise: NoiseState) -> np.ndarray:
    """(chain, draw, D): each demonstration's log likelihood."""
    needed = {name: sites[name] for name in ("states", "inputs", *model.problem.parameters)}
    needed |= {"noise_cov": noise.cov, "noise_correlation": noise.correlation}
    chains, draws = sites["theta"].shape[:2]
    fixed = model.study.tasks, jax.device_put(model.study.noise.each)
    found = np.empty((chains * draws, len(model.study.recordings.owner)))
    for first in range(0, len(found), _BATCH):
        index = np.divmod(np.minimum(np.arange(first, first + _BATCH), len(found) - 1), draws)
        batch = _log_likelihoods(model.problem, *fixed, {name: value[index] for name, value in needed.items()})
        found[first : first + _BATCH] = np.asarray(batch)[: len(found) - first]
    return found.reshape(chains, draws, -1)


def task_names(labels: list[Any]) -> list[Any]:
    """Labels as a netCDF coordinate can hold them: all whole numbers, or all text."""
    if all(isinstance(label, int | np.integer) and not isinstance(label, bool) for label in labels):
        return labels
    names = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    return names if len(set(names)) == len(names) else list(map(repr, labels))


def to_container(model: Model, sites: dict[str, np.ndarray], reports: dict[str, np.ndarray]) -> Any:
    """ArviZ's container for draws (chain, draw, ...). It takes over the arrays of `sites`."""
    problem, recordings = model.problem, model.study.recordings
    noise, longest = noise_draws(model, sites), recordings.horizons.max()
    pointwise = _pointwise(model, sites, noise)
    inside = model.network.calibration.theta(sites["shares"])
    sites["multipliers"] *= ((sites["theta"] * inside).sum(-1) / (inside**2).sum(-1))[..., None, None, None]
    for task, horizon in enumerate(recordings.horizons):
        for name, end in (("inputs", horizon), ("multipliers", horizon), ("states", horizon + 1)):
            sites[name][:, :, task, end:] = np.nan

    posterior: arviz_compat.Variables = {
        "theta": (("weight",), sites["theta"]),
        **{n: (tuple(f"{n}_dim_{i}" for i in range(sites[n].ndim - 2)), sites[n]) for n in problem.parameters},
        **{name: ((), sites[name]) for name in ("slack", "noise_correlation") if name in sites},
        "noise_cov": (("channel", "other_channel"), noise.cov),
        "inputs": (("task", "step", "input"), sites["inputs"]),
        "states": (("task", "time", "state"), sites["states"]),
        "multipliers": (("task", "step", "constraint"), sites["multipliers"]),
    }
    stats: arviz_compat.Variables = {
        ("failed_solves" if name == "failed" else f"acceptance_{name}"): ((), v) for name, v in reports.items()
    }
    coords = {
        "weight": list(problem.weights),
        "task": task_names(recordings.labels),
        "input": list(problem.inputs),
        "state": list(problem.states),
        "channel": model.study.noise.labels,
        "other_channel": model.study.noise.labels,
        "signal": recordings.names,
    }
    return arviz_compat.container(
        sampled={
            "posterior": posterior,
            "sample_stats": stats,
            "log_likelihood": {"recordings": (("demonstration",), pointwise)},
        },
        observed={"recordings": (("demonstration", "time", "signal"), recordings.values[:, : longest + 1])},
        coords=coords,
        attrs={"inference_library": "ioc_ppl", arviz_compat.SETTINGS: model.settings.to_json()},
    )
