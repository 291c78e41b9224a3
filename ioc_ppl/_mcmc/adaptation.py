"""Tuning in warm-up. Afterwards nothing here changes, so the chain is Markov."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.linalg import choose

# The acceptance that each tuned move aims at.
_TARGETS = {
    "walk": 0.3,
    "tilt": 0.5,
    "prior_tilt": 0.3,
    "slack": 0.44,
    "correlation": 0.44,
    "weights": 0.35,
    "inputs": 0.4,
}
PER_TASK = ("tilt", "prior_tilt", "inputs")
_MOST_ROUNDS = 5
_SKIPPED_SHARE = 0.1  # of warm-up, before the draws say anything about the posterior


class Tuning(NamedTuple):
    """Shared coordinates are whitened by the guide, so a centre of 0 and a root of I trust it fully."""

    steps: dict[str, Any]
    centre: Any  # (d,)
    root: Any  # (d, d)
    count: Any  # of the draws in the sums below
    total: Any  # (d,)
    squares: Any  # (d, d)
    jumps: Any  # the sum of the independence move's acceptance
    rounds: Any  # how often a sweep repeats the moves of the shared unknowns


def initial_tuning(size: int, tasks: int) -> Tuning:
    steps = {name: np.ones(tasks if name in PER_TASK else ()) for name in _TARGETS}
    steps |= {"walk": np.array(2 / np.sqrt(size)), "correlation": np.array(0.2)}
    zero = np.float64(0)
    return Tuning(steps, np.zeros(size), np.eye(size), zero, np.zeros(size), np.zeros((size, size)), zero, np.int64(1))


def adapt(tuning: Tuning, acceptance: dict[str, Array], white: Array, sweep: Array, warmup: Array) -> Tuning:
    """One Robbins–Monro update of the steps, and of the moments of the whitened draws."""
    rate = 2 * (sweep + 5.0) ** -0.6
    steps = {
        name: step * jnp.exp(rate * (acceptance[name] - _TARGETS[name])) if name in acceptance else step
        for name, step in tuning.steps.items()
    }
    steps |= {name: jnp.minimum(steps[name], 1.0) for name in ("weights", "tilt", "prior_tilt")}

    counts = sweep >= _SKIPPED_SHARE * warmup
    count, total = tuning.count + counts, tuning.total + counts * white
    squares = tuning.squares + counts * jnp.outer(white, white)
    jumps = tuning.jumps + counts * acceptance.get("independence", 1.0)
    # The guide counts as this many draws: estimating a covariance from fewer would only spoil it.
    trust = 20.0 + 2 * len(white) ** 2
    centre = total / (count + trust)
    cov = (squares + trust * jnp.eye(len(white))) / (count + trust) - jnp.outer(centre, centre)
    # Where jumps seldom land, more of them per sweep keep the effective sample size up.
    rounds = jnp.clip(jnp.ceil(0.4 * (count + 5) / (jumps + 5)), 1, _MOST_ROUNDS).astype(int)
    tuned = Tuning(steps, centre, jnp.linalg.cholesky(cov), count, total, squares, jumps, rounds)
    return choose(sweep < warmup, tuned, tuning)
