"""The priors on the weights and on the inputs.

They stand for N(β; β_0, Σ_β) and N(U; U_0, Σ_U0) in the paper's eq:posteriorprob. The default prior is flat in
the shares: free of units, and with room for any weight to be zero.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._control.problem import pace_of
from .._data.recordings import Recordings
from .._errors import InputError, check_names, check_type
from .._types import Array, Bool, Float
from .options import Priors
from .parameters import support_bounds
from .settings import Scale

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_INSIDE = 1e-9  # A search stays this share inside a prior's bound, where the density may be zero.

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

    ratios: "tuple[Distribution, ...]"  # the distributions of θ_i / θ_reference
    inputs: "Distribution | None"
    present: Bool[Array, " q"]  # The other weights are held at zero. It is data, so another choice compiles nothing.
    named: tuple[int, ...] = field(metadata={"static": True})
    reference: int = field(metadata={"static": True})
    signed: tuple[bool, ...] = field(metadata={"static": True})
    horizon: int = field(metadata={"static": True})  # of the prior on the inputs


def resolve(priors: Priors, recordings: Recordings, without: Collection[str] = ()) -> Beliefs:
    """Check `priors` against the problem and the data."""
    check_type("priors", priors, Priors, "a Priors")
    problem = recordings.problem
    weights = priors.weights or {}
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
        present=np.array([name not in without for name in problem.weights]),
        named=tuple(map(problem.weights.index, weights)),
        reference=problem.weights.index(priors.relative_to) if weights and priors.relative_to else 0,
        signed=tuple(name in problem.signed for name in problem.weights),
        horizon=horizon,
    )


def _check_inputs(prior: "Distribution", recordings: Recordings, shape: tuple[int, int]) -> None:
    if pace_of(recordings.problem):
        raise InputError("A prior on the inputs needs steps of a given length, but this problem's duration is chosen.")
    if len(recordings.labels) > 1:
        raise InputError(f"A prior on the inputs needs a single task, but there are {len(recordings.labels)}.")
    fits = len(prior.shape()) <= 2 and all(a in (1, b) for a, b in zip(prior.shape()[::-1], shape[::-1], strict=False))
    if not fits and prior.shape() != (shape[0] * shape[1],):
        raise InputError(f"The prior on the inputs must have shape {shape} or broadcast to it, not {prior.shape()}.")


def ratio_bounds(beliefs: Beliefs) -> Float[np.ndarray, "bounds q"]:
    """Rows a with a·θ ≥ 0: the ends of the supports of the priors on ratios, other than a weight's own sign."""
    unit = np.eye(len(beliefs.signed))
    rows = []
    for prior, index in zip(beliefs.ratios, beliefs.named, strict=True):
        for side, bound in zip((1, -1), support_bounds(prior), strict=True):
            if np.isfinite(bound) and (bound or beliefs.signed[index]):
                inside = bound + side * _INSIDE * abs(bound)
                rows.append(side * (unit[index] - inside * unit[beliefs.reference]))
    return np.array(rows).reshape(-1, len(unit))


def within_support(prior: "Distribution", value: Array) -> Array:
    """The log density, summed, and −∞ off the support, where NumPyro's own is undefined."""
    assert prior.support is not None
    inside = jnp.all(prior.support(value))
    safe = jnp.where(inside, value, jax.lax.stop_gradient(prior.support.feasible_like(value)))
    return jnp.where(inside, jnp.sum(prior.log_prob(safe)), -jnp.inf)


def log_ratio_prior(beliefs: Beliefs, theta: Float[Array, " q"]) -> Array:
    """The log density of the ratios that have a prior."""
    terms = zip(beliefs.ratios, beliefs.named, strict=True)
    return sum((within_support(prior, theta[i] / theta[beliefs.reference]) for prior, i in terms), jnp.zeros(()))


def log_share_prior(beliefs: Beliefs, shares: Float[Array, " q"], weight_scale: Float[Array, " q"]) -> Array:
    """The log density of the shares, up to a constant. Off Σ|w| = 1 it falls as that sum to the power −q.

    The named ratios have their priors. The other weights that are present are flat among themselves, independently.
    """
    rest = beliefs.present & ~np.isin(np.arange(len(shares)), beliefs.named)
    total = log_ratio_prior(beliefs, shares / weight_scale) - rest.sum() * jnp.log((rest * jnp.abs(shares)).sum())
    if beliefs.named:
        total -= len(beliefs.named) * jnp.log(shares[beliefs.reference])
    return jnp.where(jnp.all(np.array(beliefs.signed) | (shares >= 0)), total, -jnp.inf)


def shaped_for(prior: "Distribution", inputs: Array) -> Array:
    """Inputs (N, m) as the prior on them takes them: as they are, or flattened."""
    return inputs.ravel() if prior.shape() == (inputs.size,) else inputs


def log_input_prior(beliefs: Beliefs, inputs: Float[Array, "T R m"]) -> Array:
    """The log density of the padded inputs."""
    if beliefs.inputs is None:
        return jnp.zeros(())
    return within_support(beliefs.inputs, shaped_for(beliefs.inputs, inputs[0, : beliefs.horizon]))


def reported_ratios(beliefs: Beliefs, scale: Scale) -> Float[Array, "q q"]:
    """`Scale.log_ratios`, with none for a weight that is held at zero."""
    return beliefs.present[:, None] * scale.log_ratios(beliefs.present & ~np.array(beliefs.signed))
