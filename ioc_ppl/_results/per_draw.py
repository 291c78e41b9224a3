"""What the NumPyro model's distributions give for each draw: log likelihoods, new recordings and the prior."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.problem import Problem
from .._control.stages import Task, signals
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._mcmc.prepared import PreparedModel
from .._mcmc.randomness import as_key
from .._mcmc.state import Chain, trace_at
from .._model.distributions import Recorded
from .._model.network import NetworkData, Sites
from .._model.study import Evidence
from .._model.weights import Calibration
from .._runtime import compiled
from .._types import Array, Float, Int
from .draws import Sampled

_BATCH = 250  # draws in one compiled call, so that their number compiles nothing
_BATCH_VALUES = 2**22  # Large draws go in smaller batches, whose memory is then negligible beside the result's.

Index = tuple[Int[np.ndarray, " batch"], Int[np.ndarray, " batch"]]
"""The chain and the draw of each member of a batch."""


def log_likelihoods(model: PreparedModel, sampled: Sampled) -> Float[np.ndarray, "chain draw D"]:
    """Each demonstration's log likelihood, or each of its pieces'."""
    fixed = _fixed_arguments(model)

    def batch(index: Index) -> Sites:
        return {"recordings": _log_likelihoods(model.problem, *fixed, _draws_at(model, sampled, index))}

    return _in_batches(model, sampled.by_chain("theta").shape[:2], batch)["recordings"]


def new_recordings(
    model: PreparedModel, sampled: Sampled, seed: np.random.SeedSequence
) -> Float[np.ndarray, "chain draw D time C"]:
    """Each demonstration as it might have been recorded under each draw, with NaN where the real one has it."""
    fixed, shape, recordings = _fixed_arguments(model), sampled.by_chain("theta").shape[:2], model.study.recordings
    keys, times = keys_for(seed, shape), recordings.horizons.max() + 1

    def batch(index: Index) -> Sites:
        drawn = _new_recordings(model.problem, *fixed, _draws_at(model, sampled, index), keys[index])
        return {"recordings": np.where(recordings.seen, drawn, np.nan)[:, :, :times]}

    return _in_batches(model, shape, batch, recordings.values.size)["recordings"]


def prior_sites(model: PreparedModel, shape: tuple[int, ...], seed: np.random.SeedSequence) -> dict[str, np.ndarray]:
    """(chain, draw) draws of θ, the parameters, the slack and the noise, as far as they have a proper prior."""
    keys, (data, chain) = keys_for(seed, shape), jax.device_put((model.data, model.initial_state(0).chain))
    return _in_batches(model, shape, lambda index: _prior_sites(model.problem, data, chain, keys[index]))


def _in_batches(
    model: PreparedModel, shape: tuple[int, ...], function: Callable[[Index], Sites], values: int = 0
) -> dict[str, np.ndarray]:
    """What `function` gives for every chain and draw. The last batch is filled up with the last draw.

    Args:
        values: how many a draw has besides its noise covariance, if they are many.
    """
    count, found = shape[0] * shape[1], {}
    size = max(1, min(_BATCH, _BATCH_VALUES // (values + model.data.usual["noise_cov"].size)))
    for first in range(0, count, size):
        chain, draw = np.divmod(np.minimum(np.arange(first, first + size), count - 1), shape[1])
        for name, rows in function((chain, draw)).items():
            if name not in found:
                found[name] = np.empty((*shape, *rows.shape[1:]))
            found[name][chain, draw] = rows
    return found


def keys_for(seed: np.random.SeedSequence, shape: tuple[int, ...]) -> Int[np.ndarray, "chain draw 2"]:
    return np.random.default_rng(seed).integers(2**32, size=(*shape, 2), dtype=np.uint32)


def _fixed_arguments(model: PreparedModel) -> tuple[Evidence, Calibration]:
    """With a group for each demonstration."""
    return jax.device_put((model.data.evidence._replace(observations=model.study.noise.each), model.data.calibration))


def _draws_at(model: PreparedModel, sampled: Sampled, index: Index) -> Sites:
    names = "shares", "states", "inputs", "noise_cov", "noise_correlation", *model.problem.parameters
    return {name: sampled.by_chain(name)[index] for name in names}


def _recorded(problem: Problem, evidence: Evidence, calibration: Calibration, draw: Sites) -> Recorded:
    """The distribution of the recordings around one draw's own states and inputs."""
    each = evidence.observations
    rows = each.values.shape[1]
    states, inputs = (jnp.pad(draw[n], ((0, 0), (0, rows - draw[n].shape[1]), (0, 0))) for n in ("states", "inputs"))
    constants = {name: draw[name] for name in problem.parameters}
    tasks: Task = evidence.tasks(
        calibration, draw["shares"], constants, evidence.folding.first(states)[:, 0], 0 * inputs
    )
    course = evidence.folding.map(jax.vmap(partial(signals, problem)), tasks, jnp.concatenate([states, inputs], axis=2))
    whitener = factorize_noise(each, NoiseState(draw["noise_cov"], draw["noise_correlation"]))
    return Recorded(evidence.demonstrator, each, whitener, course)


@compiled
def _log_likelihoods(problem: Problem, evidence: Evidence, calibration: Calibration, draws: Sites) -> Array:
    values = evidence.observations.values
    return lax.map(lambda draw: _recorded(problem, evidence, calibration, draw).log_prob(values), draws)


@compiled
def _new_recordings(problem: Problem, evidence: Evidence, calibration: Calibration, draws: Sites, keys: Array) -> Array:
    return lax.map(lambda row: _recorded(problem, evidence, calibration, row[0]).sample(as_key(row[1])), (draws, keys))


@compiled
def _prior_sites(problem: Problem, data: NetworkData, chain: Chain, keys: Array) -> Sites:
    # These priors depend on no other site, so the trace at any point has them.
    trace = trace_at(problem, data, chain)
    wanted = "shares", *problem.parameters, "slack", "noise_correlation", "noise_cov", "noise_variance"
    priors = {name: trace[name]["fn"] for name in wanted if name in trace}

    def one(words: Array) -> Sites:
        drawn = {}
        for (name, prior), key in zip(priors.items(), jax.random.split(as_key(words), len(priors)), strict=True):
            with suppress(NotImplementedError):  # An improper prior has no draws.
                drawn[name] = prior.sample(key)
        if "shares" in drawn:
            drawn["theta"] = data.scale.report(data.calibration.theta(drawn.pop("shares")))
        if "noise_variance" in drawn:
            drawn["noise_cov"] = jnp.diag(drawn.pop("noise_variance"))
        return drawn

    return lax.map(one, keys)
