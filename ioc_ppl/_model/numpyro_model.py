"""The Bayesian network as a NumPyro model.

shares ~ flat on Σ|w| = 1                    θ ∝ shares / weight_scale
inputs U, multipliers λ ~ flat               where complementarity holds
noise_cov Σ_U ~ inverse Wishart
stationarity: 0 ~ N(J(U)β, Σ_Y / D)          the D pseudo-observations Y_d, as one
recordings: U_d ~ N(U, Σ_U)                  or the states and outputs that U leads to
volume: log det(ZᵀHZ) + ½ log det(G Gᵀ)
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions as dist

from .._control.problem import Problem, functions_of
from .._control.stages import limit_count, rollout, signals
from . import plan
from .arrays import in_turn
from .likelihood import NoiseState, Observations, factorize, log_likelihood, residuals
from .network import Network
from .parameters import unconstrain
from .priors import SLACK_SCALE, Beliefs, log_share_prior, shaped_for
from .study import Study, Tasks


class _SharePrior(dist.Distribution):
    support = dist.constraints.real_vector

    def __init__(self, beliefs: Beliefs, weight_scale: Any) -> None:
        self.beliefs, self.weight_scale = beliefs, jnp.asarray(weight_scale)
        super().__init__(event_shape=(len(weight_scale),))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        beliefs, keys = self.beliefs, jax.random.split(key, 1 + len(self.beliefs.named))
        shares = jax.random.laplace(keys[0], (*sample_shape, len(self.weight_scale)))
        theta = jnp.where(np.array(beliefs.signed), shares, jnp.abs(shares)) / self.weight_scale
        for prior, index, own in zip(beliefs.ratios, beliefs.named, keys[1:], strict=True):
            theta = theta.at[..., index].set(prior.sample(own, sample_shape) * theta[..., beliefs.reference])
        return theta * self.weight_scale / jnp.abs(theta * self.weight_scale).sum(-1, keepdims=True)

    def log_prob(self, value: Array) -> Array:
        return jnp.vectorize(lambda w: log_share_prior(self.beliefs, w, self.weight_scale), signature="(q)->()")(value)


class _Recorded(dist.Distribution):
    """Demonstrations (D, R, C) around predicted signals. What wasn't recorded is zero, and ignored."""

    support = dist.constraints.independent(dist.constraints.real, 2)

    def __init__(self, observations: Observations, predicted: Array, noise: NoiseState) -> None:
        self.observations, self.predicted, self.noise = observations, predicted, noise
        super().__init__(observations.values.shape[:1], observations.values.shape[1:])

    def log_prob(self, value: Array) -> Array:
        observations = replace(self.observations, values=value)
        errors = residuals(observations, self.predicted)
        return log_likelihood(observations, factorize(observations, self.noise), errors)


def _flat(name: str, usual: Array) -> Array:
    """A site with an improper flat prior. A draw from it is the usual value, so that seeded traces work."""
    return jnp.asarray(numpyro.sample(name, dist.Delta(usual, event_dim=usual.ndim).mask(False)))


def site_names(network: Network, problem: Problem) -> list[str]:
    """The latent sites, apart from the parameters."""
    optional = {
        "terminal_multipliers": functions_of(problem).terminal_constraints.size
        + functions_of(problem).terminal_equalities.size,
        "start": network.unknown_start.size,
        "noise_variance" if network.diagonal else "noise_cov": network.noise_prior is not None,
        "noise_correlation": network.observations.gap is not None,
        "slack": network.learn_slack,
    }
    return ["shares", "inputs", "multipliers", *(name for name, present in optional.items() if present)]


def plan_terms(
    problem: Problem, network: Network, shares: Array, free: Array, x0: Array, inputs: Array, multipliers: Array
) -> tuple[Array, Array, Array]:
    """Each task's stationarity residual (T, R, m), log volume (T,) and signals, at padded inputs and multipliers."""

    def one(known: Tasks, x0: Array, inputs: Array, multipliers: Array) -> tuple[Array, ...]:
        task = network.task(problem, known, shares, free, x0)
        terms = plan.optimality(problem, task, inputs, multipliers)
        unit = jnp.tile(network.calibration.input_size, len(inputs))
        return (
            plan.stationarity(terms, task.theta, multipliers).reshape(inputs.shape),
            plan.log_volume(problem, task, inputs, multipliers, terms, unit),
            signals(problem, task, rollout(problem, task, inputs)),
        )

    return in_turn(one)(network.tasks, x0, inputs, multipliers)


def run(study: Study, network: Network, usual: dict[str, Any]) -> tuple[Array, Array]:
    """Make the model's sample statements. Returns the weights and the states.

    Args:
        usual: values for the sites with flat priors, and for what is fixed: the slack or the noise.
    """
    problem, calibration, recordings = study.problem, network.calibration, study.recordings
    names, (count, rows) = site_names(network, problem), recordings.live.shape
    n, m = len(problem.states), len(problem.inputs)

    shares = jnp.asarray(numpyro.sample("shares", _SharePrior(network.beliefs, calibration.weight_scale)))
    free = unconstrain(problem, {name: numpyro.sample(name, prior) for name, prior in problem.parameters.items()})
    x0 = jnp.asarray(calibration.start_centre)
    if "start" in names:
        prior = dist.Normal(x0, calibration.start_spread).mask(study.unknown_start).to_event(2)
        x0 = jnp.where(study.unknown_start, jnp.asarray(numpyro.sample("start", prior)), x0)
    slack = numpyro.sample("slack", dist.HalfCauchy(SLACK_SCALE)) if network.learn_slack else usual["slack"]
    inputs = _inputs(network.beliefs.inputs, jnp.asarray(usual["inputs"]))
    multipliers = _multipliers(study, names, usual)
    noise = _noise(network, names, usual)

    inputs = jnp.pad(inputs, ((0, 0), (0, rows - inputs.shape[1]), (0, 0)))
    residual, volume, predicted = plan_terms(problem, network, shares, free, x0, inputs, multipliers)
    optimal = dist.Normal(residual, slack * calibration.tilt_scale[:, None]).mask(recordings.live[..., None])
    numpyro.sample("stationarity", optimal.to_event(3), obs=jnp.zeros((count, rows, m)))
    numpyro.factor("volume", volume.sum())
    with numpyro.plate("demonstration", len(recordings.owner)):
        numpyro.sample("recordings", _Recorded(study.noise.each, predicted, noise), obs=study.noise.each.values)
    return calibration.theta(shares), predicted[:, : recordings.horizons.max() + 1, m : m + n]


def _inputs(prior: Any, usual: Array) -> Array:
    if prior is None:
        return _flat("inputs", usual)
    shape = (1, *shaped_for(prior, usual[0]).shape)
    site = numpyro.sample("inputs", prior.expand(shape[: len(shape) - prior.event_dim]).to_event())
    return jnp.reshape(jnp.asarray(site), usual.shape)


def _multipliers(study: Study, names: list[str], usual: dict[str, Any]) -> Array:
    """The multipliers, in the solver's rows (T, R, limits)."""
    live, horizons = study.recordings.live, study.recordings.horizons
    running = _flat("multipliers", jnp.asarray(usual["multipliers"]))
    padded = jnp.zeros((*live.shape, limit_count(study.problem)))
    padded = padded.at[:, : running.shape[1], : running.shape[2]].set(running) * live[..., None]
    if "terminal_multipliers" not in names:
        return padded
    terminal = _flat("terminal_multipliers", jnp.asarray(usual["terminal_multipliers"]))
    return padded.at[np.arange(len(live)), horizons, : terminal.shape[1]].set(terminal)


def _noise(network: Network, names: list[str], usual: dict[str, Any]) -> NoiseState:
    cov, correlation, prior = jnp.asarray(usual["noise_cov"]), 0.0, network.noise_prior
    if prior is not None and network.diagonal:
        variances = dist.InverseGamma(prior.dof / 2, jnp.diag(prior.scale) / 2).to_event(1)
        cov = jnp.diag(jnp.asarray(numpyro.sample("noise_variance", variances)))
    elif prior is not None:
        cov = jnp.asarray(numpyro.sample("noise_cov", dist.InverseWishart(prior.dof, scale_matrix=prior.scale)))
    if "noise_correlation" in names:
        return NoiseState(cov, numpyro.sample("noise_correlation", dist.Uniform(-1.0, 1.0)))
    return NoiseState(cov, correlation)
