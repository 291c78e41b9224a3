"""The posterior, stated once: the paper's Bayesian network as a NumPyro model."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from numpyro import distributions as dist
from numpyro import handlers

from .._control.problem import Problem
from .._control.stages import limit_count
from .._demonstrator.whitening import NoiseState, Whitener, factorize_noise
from .._types import Array, Float, Scalar
from .distributions import Recorded, SharePrior
from .noise import NoisePrior
from .priors import SLACK_SCALE, shaped_for, within_support
from .reporting import Scale
from .stationarity import optimality
from .study import Evidence
from .weights import Calibration

# NumPyro keeps one stack of handlers for all threads, and a cohort's fits may be traced side by side.
_HANDLERS = threading.RLock()

Sites = dict[str, Array]
"""Values by the name of their site."""

Trace = Mapping[str, Mapping[str, Any]]
"""NumPyro's record of each site, by name."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkData:
    """The numbers in the model, once a pilot fit has frozen its scales.

    Attributes:
        usual: values for the sites that have no prior to draw from, and for the slack and the noise if they are fixed.
        noise_prior: None if the covariance is known.
    """

    evidence: Evidence
    calibration: Calibration
    noise_prior: NoisePrior | None
    scale: Scale
    usual: Sites
    diagonal: bool = field(metadata={"static": True})
    learn_slack: bool = field(metadata={"static": True})


class Solved(NamedTuple):
    """What a caller knows from a forward solve, and the model would otherwise compute from its sites.

    The density is then that of (θ, Y) and not of (θ, λ, U), so it has no volume term.
    """

    residual: Float[Array, "T R m"]  # Y = J(U)β
    signals: Float[Array, "T R signals"]
    whitener: Whitener


def bayesian_network(problem: Problem, data: NetworkData, solved: Solved | None = None) -> None:
    """The paper's eq:posteriorprob, with the corrections that docs/method.md lists.

    shares ~ flat on Σ|w| = 1                θ ∝ shares / the features' sizes
    U, λ ~ flat                              where eq:kkt2u and eq:kkt4u hold
    Σ_U ~ inverse Wishart
    0 ~ N(J(U)β, Σ_Y / D)                    "stationarity": the D pseudo-observations Y_d, as one
    U_d ~ N(U, Σ_U)                          "recordings": these, or the states and outputs that U leads to
    """
    evidence, calibration = data.evidence, data.calibration
    shares = _sample("shares", SharePrior(evidence.beliefs, calibration.weight_scale))
    constants = {name: _sample(name, prior) for name, prior in problem.parameters.items()}
    x0 = _sample_start(data)
    slack = _sample("slack", dist.HalfCauchy(SLACK_SCALE)) if data.learn_slack else data.usual["slack"]
    inputs, multipliers = _sample_inputs(data), _sample_multipliers(problem, data)
    noise = _sample_noise(data)

    if solved is None:
        tasks = evidence.tasks(calibration, shares, constants, x0, jnp.zeros_like(inputs))
        found = lax.map(lambda task: optimality(problem, calibration, *task), (tasks, inputs, multipliers))
        numpyro.factor("volume", jnp.sum(found.log_volume))
        solved = Solved(found.residual, found.signals, factorize_noise(evidence.observations, noise))

    near_optimal = dist.Normal(solved.residual, slack * calibration.tilt_scale[:, None]).mask(evidence.live)
    with numpyro.plate("task", len(inputs)):
        numpyro.sample("stationarity", near_optimal.to_event(2), obs=jnp.zeros_like(inputs))
    with numpyro.plate("demonstration", len(evidence.observations.count)):
        recorded = Recorded(evidence.demonstrator, evidence.observations, solved.whitener, solved.signals)
        numpyro.sample("recordings", recorded, obs=evidence.observations.values)

    m, steps = len(problem.inputs), data.usual["inputs"].shape[1]
    numpyro.deterministic("theta", data.scale.report(calibration.theta(shares)))
    numpyro.deterministic("states", solved.signals[:, : steps + 1, m : m + len(problem.states)])


def run_network(problem: Problem, data: NetworkData, sites: Sites, solved: Solved) -> Trace:
    """The model's trace at these values of its sites."""
    with _HANDLERS, handlers.block():  # The caller's own handlers, if any, have nothing to do with this run.
        return handlers.trace(handlers.substitute(bayesian_network, sites)).get_trace(problem, data, solved)


def log_terms(trace: Trace, *names: str) -> list[Array]:
    """The log densities of those of the named sites that the model has.

    "start" and "stationarity" have an entry for each task, and "recordings" one for each group.
    """
    sites = [trace[name] for name in names if name in trace]
    # U comes from a solve, and so may lie outside the support of its prior.
    return [
        within_support(s["fn"], s["value"].reshape(s["fn"].shape()))
        if s["name"] == "inputs"
        else s["fn"].log_prob(s["value"])
        for s in sites
    ]


def drawn_values(trace: Trace) -> Sites:
    """The values of the latent and the deterministic sites."""
    kept = (site for site in trace.values() if site["type"] != "plate" and not site.get("is_observed"))
    return {site["name"]: site["value"] for site in kept}


def _sample(name: str, prior: dist.Distribution) -> jax.Array:
    return jnp.asarray(numpyro.sample(name, prior))


def _sample_flat(name: str, data: NetworkData) -> jax.Array:
    """A site with an improper flat prior. A draw from it is the usual value, so that seeded traces work."""
    usual = jnp.asarray(data.usual[name])
    return _sample(name, dist.Delta(usual, event_dim=usual.ndim).mask(False))


def _sample_start(data: NetworkData) -> Float[Array, "T n"]:
    centre, unknown = jnp.asarray(data.calibration.start_centre), data.evidence.unknown_start
    if not unknown.size:
        return centre
    with numpyro.plate("task", len(centre)):
        start = _sample("start", dist.Normal(centre, data.calibration.start_spread).mask(unknown).to_event(1))
    return jnp.where(unknown, start, centre)


def _sample_inputs(data: NetworkData) -> Float[Array, "T R m"]:
    prior, usual = data.evidence.beliefs.inputs, data.usual["inputs"]
    if prior is None:
        inputs = _sample_flat("inputs", data)
    else:
        shape = (1, *shaped_for(prior, usual[0]).shape)
        inputs = _sample("inputs", prior.expand(shape[: len(shape) - prior.event_dim]).to_event()).reshape(usual.shape)
    return jnp.pad(inputs, ((0, 0), (0, data.evidence.live.shape[1] - inputs.shape[1]), (0, 0)))


def _sample_multipliers(problem: Problem, data: NetworkData) -> Float[Array, "T R limits"]:
    live, horizon = data.evidence.live, data.evidence.horizon

    def padded(values: Array, rows: int) -> Array:
        return jnp.pad(values, ((0, 0), (0, rows - values.shape[1]), (0, limit_count(problem) - values.shape[2])))

    running = live * padded(_sample_flat("multipliers", data), live.shape[1])
    if not data.usual["terminal_multipliers"].size:
        return running
    last = (np.arange(live.shape[1]) == horizon[:, None])[..., None]
    return running + last * padded(_sample_flat("terminal_multipliers", data)[:, None], 1)


def _sample_noise(data: NetworkData) -> NoiseState:
    cov, prior = data.usual["noise_cov"], data.noise_prior
    if prior is not None and data.diagonal:
        variances = dist.InverseGamma(prior.dof / 2, jnp.diag(prior.scale) / 2).to_event(1)
        cov = jnp.diag(_sample("noise_variance", variances))
    elif prior is not None:
        cov = _sample("noise_cov", dist.InverseWishart(prior.dof, scale_matrix=prior.scale))
    correlation: Scalar = 0.0
    if data.evidence.observations.gap is not None:
        correlation = _sample("noise_correlation", dist.Uniform(-1.0, 1.0))
    return NoiseState(cov, correlation)
