"""What the NumPyro model's distributions give for each draw: log likelihoods, new recordings and the prior."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from .._control.problem import Problem
from .._model.network import NetworkData, Sites, drawn_values, log_terms, run_model
from .._results.arviz_compat import PLANS
from .._runtime import compiled
from .._types import Array, Float
from .randomness import as_key
from .sampler import Sampler

_BATCH = 250  # draws in one compiled call, so that their number compiles nothing
_BATCH_VALUES = 2**22  # Large draws go in smaller batches, whose memory is then negligible beside the result's.


def log_likelihoods(model: Sampler, sites: dict[str, np.ndarray]) -> Float[np.ndarray, "chain draw D"]:
    """Each demonstration's log likelihood, or each of its pieces'."""
    data = jax.device_put(model.by_trial)
    return _for_each_draw(lambda draws: {"": _log_likelihoods(model.problem, data, draws)}, sites, data.noise_cov.size)[
        ""
    ]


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
def _log_likelihoods(problem: Problem, data: NetworkData, draws: Sites) -> Array:
    return lax.map(
        lambda draw: log_terms(run_model(problem, data, data.expert.replay(draw), draw), "recordings")[0], draws
    )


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
