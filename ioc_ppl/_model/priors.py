"""The priors on the weights and on the inputs.

Inside, the weights are kept as shares w_i = θ_i·s_i with Σ|w_i| = 1, where s_i is the size of feature i.
The default prior is flat there: free of units, and with room for any weight to be zero.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.recordings import Recordings
from .._errors import InputError, check_names, check_type
from .options import Priors
from .parameters import support_bounds

SHARE_SPREAD = 0.3
"""About the standard deviation of a share under the flat prior."""

SLACK_SCALE = 100.0
"""Of the half-Cauchy prior on a learned slack, in standard errors.

Its tail favours whichever weights need the least tilt, so it is kept flat over any slack that is plausible.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Beliefs:
    """`Priors`, checked against a problem and with names turned into positions."""

    ratios: tuple[Any, ...]  # the distributions of θ_i / θ_reference
    inputs: Any
    named: tuple[int, ...] = field(metadata={"static": True})
    reference: int = field(metadata={"static": True})
    signed: tuple[bool, ...] = field(metadata={"static": True})
    horizon: int = field(metadata={"static": True})  # of the prior on the inputs


def resolve(priors: Priors, recordings: Recordings) -> Beliefs:
    """Check `priors` against the problem and the data."""
    check_type("priors", priors, Priors, "a Priors")
    problem, weights = recordings.problem, priors.weights or {}
    check_names("Priors(weights=...)", weights, problem.weights, "weights")
    check_names("relative_to", [priors.relative_to] if priors.relative_to else [], problem.weights, "weights")
    if weights and priors.relative_to in problem.signed:
        raise InputError(f"relative_to must be a weight that can't be negative, but {priors.relative_to!r} is signed.")
    for name, prior in weights.items():
        if name not in problem.signed and support_bounds(prior)[1] <= 0:
            raise InputError(f"The prior of {name!r} allows only negative values. List that weight in `signed`.")
    horizon = 0
    if priors.inputs is not None:
        horizon = int(recordings.horizons[0])
        _check_inputs(priors.inputs, recordings, (horizon, len(problem.inputs)))
    return Beliefs(
        ratios=tuple(weights.values()),
        inputs=priors.inputs,
        named=tuple(map(problem.weights.index, weights)),
        reference=problem.weights.index(priors.relative_to) if weights and priors.relative_to else 0,
        signed=tuple(name in problem.signed for name in problem.weights),
        horizon=horizon,
    )


def _check_inputs(prior: Any, recordings: Recordings, shape: tuple[int, int]) -> None:
    if len(recordings.labels) > 1:
        raise InputError(f"A prior on the inputs needs a single task, but there are {len(recordings.labels)}.")
    fits = len(prior.shape()) <= 2 and all(a in (1, b) for a, b in zip(prior.shape()[::-1], shape[::-1], strict=False))
    if not fits and prior.shape() != (shape[0] * shape[1],):
        raise InputError(f"The prior on the inputs must have shape {shape} or broadcast to it, not {prior.shape()}.")


def within_support(prior: Any, value: Array) -> Array:
    """The log density, summed, and −∞ off the support, where NumPyro's own is undefined."""
    inside = jnp.all(prior.support(value))
    safe = jnp.where(inside, value, jax.lax.stop_gradient(prior.support.feasible_like(value)))
    return jnp.where(inside, prior.log_prob(safe).sum(), -jnp.inf)


def log_ratio_prior(beliefs: Beliefs, theta: Array) -> Array:
    """The log density of the ratios that have a prior."""
    terms = zip(beliefs.ratios, beliefs.named, strict=True)
    return sum((within_support(prior, theta[i] / theta[beliefs.reference]) for prior, i in terms), jnp.zeros(()))


def log_share_prior(beliefs: Beliefs, shares: Array, weight_scale: Array) -> Array:
    """The log density of the shares, up to a constant. Off Σ|w| = 1 it falls as that sum to the power −q.

    The named ratios have their priors. The other weights are flat among themselves, independently.
    """
    rest = ~np.isin(np.arange(len(shares)), beliefs.named)
    total = log_ratio_prior(beliefs, shares / weight_scale) - rest.sum() * jnp.log((rest * jnp.abs(shares)).sum())
    if beliefs.named:
        total -= len(beliefs.named) * jnp.log(shares[beliefs.reference])
    return jnp.where(jnp.all(np.array(beliefs.signed) | (shares >= 0)), total, -jnp.inf)


def shaped_for(prior: Any, inputs: Array) -> Array:
    """Inputs (N, m) as the prior on them takes them: as they are, or flattened."""
    return inputs.ravel() if prior.shape() == (inputs.size,) else inputs


def log_input_prior(beliefs: Beliefs, inputs: Array) -> Array:
    """The log density of the padded inputs (T, R, m)."""
    if beliefs.inputs is None:
        return jnp.zeros(())
    return within_support(beliefs.inputs, shaped_for(beliefs.inputs, inputs[0, : beliefs.horizon]))
