"""From the draws of the model's sites to a posterior, with what the model's distributions give for each."""

import json
import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import lax

from .._control.pace import DURATION
from .._control.problem import Problem, pace_of
from .._model.network import NetworkData, Sites, drawn_values, log_terms, run_model
from .._results import arviz_compat
from .._results.arviz_compat import PLANS, Posterior, Variables
from .._results.draws import Sampled
from .._results.result import digest_of_data
from .._results.rounding import SOLVER_ERROR, level, solver_errors
from .._runtime import compiled
from .._types import Array, Float
from .._version import __version__
from .driver import Chains
from .randomness import as_key
from .sampler import Sampler

_PLAN_DIMS = {
    "inputs": ("task", "step", "input"),
    "states": ("task", "time", "state"),
    "multipliers": ("task", "step", "constraint"),
}
_RECORDING_DIMS = "demonstration", "time", "signal"

_BATCH = 250  # draws in one compiled call, so that their number compiles nothing
_BATCH_VALUES = 2**22  # Large draws go in smaller batches, whose memory is then negligible beside the result's.


def to_posterior(model: Sampler, chains: Chains, predictive_seed: int | None = None) -> Posterior:
    """It takes over the arrays of `chains`.

    Args:
        predictive_seed: if given, the groups `posterior_predictive` and `prior` are drawn with it.
    """
    sites = chains.sites
    study = model.study
    groups: dict[str, Variables] = {
        "posterior": model.variables(sites),
        "sample_stats": {
            ("failed_solves" if name == "failed" else f"acceptance_{name}"): ((), values)
            for name, values in chains.reports.items()
            if name not in model.optional_moves or not np.isnan(values).all()
        },
        "log_likelihood": model.log_likelihoods(sites),
    }
    left_out = [task.position for task in study.left_out]
    attrs = {"inference_library": "ioc_ppl", "inference_library_version": __version__}
    attrs[arviz_compat.SETTINGS] = model.settings.to_json()
    if latent := model.latent(sites):
        attrs[arviz_compat.POPULATION] = json.dumps(latent.frame)
        groups[arviz_compat.LATENT] = {
            name: (tuple(f"{name}_axis_{axis}" for axis in range(values.ndim - 2)), values)
            for name, values in latent.draws.items()
        }
    if hidden := model.hidden_variables(sites):
        groups[arviz_compat.LATENT] = groups.get(arviz_compat.LATENT, {}) | hidden
    source = {"digest": digest_of_data(study), "left_out": left_out, "cause": study.why_left_out}
    attrs[arviz_compat.SOURCE] = json.dumps(source | {"latent": arviz_compat.LATENT in groups})
    new: dict[str, Variables] = {}
    if predictive_seed is not None:
        recordings, from_prior = predictive_draws(model, sites, predictive_seed)
        new["posterior_predictive"] = {"recordings": (_RECORDING_DIMS, recordings)}
        groups["prior"] = model.prior_variables(from_prior)
    trajectories = model.trajectories(sites)
    for variables in groups.values():
        for _, values in variables.values():
            level(values)
    groups["posterior"] |= trajectories
    observed: Variables = {"recordings": (_RECORDING_DIMS, study.recordings.padded_values())}
    fixed = {"observed_data": observed, "constant_data": model.constants()}
    return arviz_compat.container(groups | new, fixed, {dim: list(own) for dim, own in model.coords.items()}, attrs)


def to_sampled(model: Sampler, chains: Chains) -> Sampled:
    """The draws for a fit's own use, which needs no ArviZ."""
    plans = {name: chains.sites[name] for name in _PLAN_DIMS if name in chains.sites}
    variables = {name: values for name, (_, values) in model.variables(chains.sites).items()}
    return Sampled(variables | plans, model.settings, float(chains.reports["failed"].mean()))


def plan_variables(
    model: Sampler, sites: dict[str, np.ndarray], plans: dict[str, np.ndarray]
) -> arviz_compat.Variables:
    """The plans of whole tasks, with NaN beyond each one's end. They are changed in place.

    Args:
        plans: (chain, draw, pieces, rows, width) each, with the multipliers in the solver's scale.
    """
    from .._results.ragged import Part, padded_lazily  # It loads xarray.

    calibration = model.data.calibration
    inside = calibration.theta(sites["shares"])
    plans["multipliers"] *= ((sites["theta"] * inside).sum(-1) / (inside**2).sum(-1))[..., None, None, None]
    sizes = {"inputs": np.asarray(calibration.input_size), "states": np.asarray(calibration.state_size)}
    found: arviz_compat.Variables = {}
    if pace := pace_of(model.problem):
        logs = model.study.folding.first(np.moveaxis(plans["inputs"][:, :, :, 0, -1], 2, 0))
        durations = np.moveaxis(np.asarray(pace.duration(logs)), 0, 2)
        level(durations, SOLVER_ERROR * pace.longest)
        found[DURATION] = ("task",), durations
        plans = {name: values[..., : -2 if name == "multipliers" else -1] for name, values in plans.items()}
        sizes = {name: values[:-1] for name, values in sizes.items()}
    by_piece = {name: np.moveaxis(values, (2, 3), (0, 1)) for name, values in plans.items()}
    parts: dict[str, list[Part]] = {name: [] for name in plans}
    for tasks, unfolded in model.study.folding.split((np.arange(len(model.study.recordings.horizons)), by_piece)):
        ends = {name: model.study.recordings.horizons[tasks] + (name == "states") for name in plans}
        own = {name: np.moveaxis(unfolded[name][:, : ends[name].max()], (0, 1), (2, 3)) for name in plans}
        for name, error in solver_errors(own, sizes).items():
            level(own[name], error)
            for task, end in enumerate(ends[name]):
                own[name][:, :, task, end:] = np.nan
            parts[name].append(Part(tasks, own[name]))
    return found | {
        name: (_PLAN_DIMS[name], padded_lazily(own) if own[1:] else own[0].values) for name, own in parts.items()
    }


def log_likelihoods(model: Sampler, sites: dict[str, np.ndarray]) -> Float[np.ndarray, "chain draw D"]:
    """Each demonstration's log likelihood, or each of its pieces'."""
    data = jax.device_put(model.by_trial)
    return _for_each_draw(partial(_log_likelihoods, model.problem, data), sites, data.noise_cov.size)["recordings"]


def predictive_draws(
    model: Sampler, sites: dict[str, np.ndarray], seed: int
) -> tuple[Float[np.ndarray, "chain draw D time C"], dict[str, np.ndarray]]:
    """For each draw, new recordings with NaN where the real ones have it, and the sites of a draw from the prior."""
    recordings = model.study.recordings
    data = jax.device_put(model.by_trial)
    # The chains take their keys from the root of this sequence.
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    keys = rng.integers(2**32, size=(*sites["theta"].shape[:2], 2), dtype=np.uint32)

    def batch(draws: Sites) -> Sites:
        new, from_prior = _predictive(model.problem, data, draws)
        return from_prior | {"recordings": np.where(recordings.seen, new, np.nan)[:, :, : model.study.horizon + 1]}

    found = _for_each_draw(batch, sites | {"": keys}, recordings.values.size + data.noise_cov.size)
    return found.pop("recordings"), found


def _for_each_draw(
    function: Callable[[Sites], Sites], sites: dict[str, np.ndarray], values: int
) -> dict[str, np.ndarray]:
    """What `function` gives for batches of draws, each of which takes about so many `values`."""
    shape = sites["theta"].shape[:2]
    count = math.prod(shape)
    size = max(1, min(_BATCH, _BATCH_VALUES // values))
    found = {}
    for first in range(0, count, size):
        index = np.divmod(np.minimum(np.arange(first, first + size), count - 1), shape[1])
        for name, rows in function({name: draws[index] for name, draws in sites.items()}).items():
            if name not in found:
                found[name] = np.empty((*shape, *rows.shape[1:]))
            found[name][index] = rows
    return found


@compiled
def _log_likelihoods(problem: Problem, data: NetworkData, draws: Sites) -> Sites:
    def one(draw: Sites) -> Array:
        return log_terms(run_model(problem, data, data.expert.replay(draw), draw), "recordings")[0]

    return {"recordings": lax.map(one, draws)}


@compiled
def _predictive(problem: Problem, data: NetworkData, draws: Sites) -> tuple[Array, Sites]:
    """Each draw has the words of its key under the empty name, which no site can have."""

    def one(draw: Sites) -> tuple[Array, Sites]:
        recording_key, prior_key = jax.random.split(as_key(draw[""]))
        warm = data.expert.replay(draw)
        new = run_model(problem, data, warm, draw)["recordings"]["fn"].sample(recording_key)
        kept = {name: draw[name] for name in data.expert.solved_sites if name in draw}
        prior = drawn_values(run_model(problem, data, warm, kept, prior_key))
        return new, {name: value for name, value in prior.items() if name not in kept and name not in PLANS}

    return lax.map(one, draws)
