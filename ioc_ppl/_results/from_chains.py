"""From the draws of the model's sites to the labelled variables of a posterior."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.problem import Problem
from .._control.stages import Task, signals
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._mcmc.driver import Chains
from .._mcmc.prepared import PreparedModel
from .._model.likelihood import log_likelihood
from .._model.network import Sites
from .._model.study import Evidence
from .._model.weights import Calibration
from .._runtime import compiled
from .._types import Array, Float
from . import arviz_compat
from .draws import Sampled

_BATCH = 250  # draws in one compiled call, so that their number compiles nothing


def to_sampled(model: PreparedModel, chains: Chains) -> Sampled:
    """The draws, with the noise under the posterior's names, whichever sites hold it."""
    sites, leading = chains.sites, chains.sites["theta"].shape[:2]
    cov = sites.get("noise_cov", np.asarray(model.data.usual["noise_cov"]))
    if "noise_variance" in sites:
        cov = sites["noise_variance"][..., None] * np.eye(len(cov))
    noise = {"noise_cov": np.broadcast_to(cov, leading + cov.shape[-2:]), "noise_correlation": np.zeros(leading)}
    failed = float(chains.reports["failed"].mean()) if "failed" in chains.reports else 0.0
    return Sampled(noise | {name: sites[name] for name in sites if name != "noise_cov"}, model.settings, failed)


def to_posterior(model: PreparedModel, chains: Chains) -> arviz_compat.Posterior:
    """ArviZ's container. It takes over the arrays of `chains`."""
    problem, recordings, sites = model.problem, model.study.recordings, chains.sites
    sampled = to_sampled(model, chains)
    pointwise = _pointwise(model, sampled)
    inside = model.data.calibration.theta(sites["shares"])
    sites["multipliers"] *= ((sites["theta"] * inside).sum(-1) / (inside**2).sum(-1))[..., None, None, None]
    for task, horizon in enumerate(recordings.horizons):
        for name, end in (("inputs", horizon), ("multipliers", horizon), ("states", horizon + 1)):
            sites[name][:, :, task, end:] = np.nan

    posterior: arviz_compat.Variables = {
        "theta": (("weight",), sites["theta"]),
        **{n: (tuple(f"{n}_dim_{i}" for i in range(sites[n].ndim - 2)), sites[n]) for n in problem.parameters},
        **{name: ((), sites[name]) for name in ("slack", "noise_correlation") if name in sites},
        "noise_cov": (("channel", "other_channel"), sampled.by_chain("noise_cov")),
        "inputs": (("task", "step", "input"), sites["inputs"]),
        "states": (("task", "time", "state"), sites["states"]),
        "multipliers": (("task", "step", "constraint"), sites["multipliers"]),
    }
    stats: arviz_compat.Variables = {
        ("failed_solves" if name == "failed" else f"acceptance_{name}"): ((), v) for name, v in chains.reports.items()
    }
    coords = {
        "weight": problem.weights,
        "task": arviz_compat.task_names(recordings.labels),
        "input": problem.inputs,
        "state": problem.states,
        "channel": model.study.noise.labels,
        "other_channel": model.study.noise.labels,
        "signal": recordings.names,
    }
    recorded = recordings.values[:, : recordings.horizons.max() + 1]
    return arviz_compat.container(
        sampled={
            "posterior": posterior,
            "sample_stats": stats,
            "log_likelihood": {"recordings": (("demonstration",), pointwise)},
        },
        observed={"recordings": (("demonstration", "time", "signal"), recorded)},
        coords={name: list(labels) for name, labels in coords.items()},
        attrs={"inference_library": "ioc_ppl", arviz_compat.SETTINGS: model.settings.to_json()},
    )


@compiled
def _log_likelihoods(problem: Problem, evidence: Evidence, calibration: Calibration, draws: Sites) -> Array:
    each = evidence.observations

    def one(draw: Sites) -> Array:
        rows = each.values.shape[1]
        states, inputs = (
            jnp.pad(draw[n], ((0, 0), (0, rows - draw[n].shape[1]), (0, 0))) for n in ("states", "inputs")
        )
        constants = {name: draw[name] for name in problem.parameters}
        tasks: Task = evidence.tasks(calibration, draw["shares"], constants, states[:, 0], 0 * inputs)
        course = jax.vmap(lambda *task: signals(problem, *task))(tasks, jnp.concatenate([states, inputs], axis=2))
        whitener = factorize_noise(each, NoiseState(draw["noise_cov"], draw["noise_correlation"]))
        return log_likelihood(each, evidence.demonstrator.residuals(each, whitener, course))

    return lax.map(one, draws)


def _pointwise(model: PreparedModel, sampled: Sampled) -> Float[np.ndarray, "chain draw D"]:
    """Each demonstration's log likelihood."""
    names = "shares", "states", "inputs", "noise_cov", "noise_correlation", *model.problem.parameters
    chains, draws = sampled.by_chain("theta").shape[:2]
    evidence = model.data.evidence._replace(observations=model.study.noise.each)
    evidence, calibration = jax.device_put((evidence, model.data.calibration))
    found = np.empty((chains * draws, len(model.study.recordings.owner)))
    for first in range(0, len(found), _BATCH):
        index = np.divmod(np.minimum(np.arange(first, first + _BATCH), len(found) - 1), draws)
        batch: Sites = {name: sampled.by_chain(name)[index] for name in names}
        found[first : first + _BATCH] = np.asarray(_log_likelihoods(model.problem, evidence, calibration, batch))[
            : len(found) - first
        ]
    return found.reshape(chains, draws, -1)
