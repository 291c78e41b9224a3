"""The posterior, stated once: the paper's Bayesian network as a NumPyro model."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from numpyro import distributions as dist
from numpyro import handlers

from .._control.problem import Problem, functions_of
from .._control.solver import Start
from .._control.stages import Task, limit_count
from .._data.observations import Observations
from .._demonstrator.interface import Behaviour
from .._demonstrator.whitening import NoiseState, Whitener, factorize_noise
from .._errors import InputError
from .._runtime import compiled
from .._types import Array, Float, Scalar
from .._warnings import warn
from .distributions import Flat, Recorded, SharePrior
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


NOISE_SITES = "noise_cov", "noise_variance", "noise_correlation"


class NoiseSites(NamedTuple):
    """What the sites of the noise depend on."""

    observations: Observations
    prior: NoisePrior | None  # None if the covariance is known
    usual: Float[Array, "W W"]  # the covariance if it is known, and else the mode's
    diagonal: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkData:
    """The numbers in the model, once a pilot fit has frozen its scales.

    Attributes:
        usual: the mode's inputs and multipliers, and the slack and the noise if they are fixed.
        noise_prior: None if the covariance is known.
    """

    evidence: Evidence
    calibration: Calibration
    noise_prior: NoisePrior | None
    scale: Scale
    usual: Sites
    diagonal: bool = field(metadata={"static": True})
    learn_slack: bool = field(metadata={"static": True})

    @property
    def noise_model(self) -> NoiseSites:
        return NoiseSites(self.evidence.observations, self.noise_prior, self.usual["noise_cov"], self.diagonal)


class Solved(NamedTuple):
    """What a caller knows from a forward solve, and the model would otherwise compute from its sites.

    The density is then that of (θ, Y) and not of (θ, λ, U), so it has no volume term.
    """

    residual: Float[Array, "T R m"]  # Y = J(U)β
    signals: Float[Array, "T R signals"]
    whitener: Whitener


class Unsolved(NamedTuple):
    """What the model needs to find the trajectories itself, as it must under NumPyro's own tools."""

    start: Start  # of the solve, where U and λ are to be drawn
    stable: bool  # whether a rollout of given inputs finds their states


class _Plans:
    """Draws of U and λ: what the demonstrator does under a tilt from its prior, or NaN where the solve fails.

    One solve serves all their sites, and there is none if their values are given.
    """

    def __init__(self, problem: Problem, data: NetworkData, tasks: Task, known: Solved | Unsolved) -> None:
        """`tasks` have a tilt of one standard deviation."""
        self._problem, self._data, self._tasks, self._known = problem, data, tasks, known
        self.drawn: Sites = {}

    def draw(self, name: str, key: jax.Array) -> Array:
        if not self.drawn:
            assert isinstance(self._known, Unsolved)
            self.drawn = _draw_plans(self._problem, self._data, self._tasks, self._known.start, key)
        return self.drawn[name]


@compiled
def _draw_plans(problem: Problem, data: NetworkData, tasks: Task, start: Start, key: jax.Array) -> Sites:
    evidence = data.evidence
    tilt = evidence.live * tasks.tilt * jax.random.normal(key, tasks.tilt.shape)
    found = evidence.demonstrator.behave(problem, tasks._replace(tilt=tilt), start)
    sites = plan_sites(problem, evidence, found, data.usual["inputs"].shape[1]) | {"signals": found.signals}
    return {name: jnp.where(found.converged, value.T, jnp.nan).T for name, value in sites.items()}


def bayesian_network(problem: Problem, data: NetworkData, known: Solved | Unsolved) -> None:
    """The paper's eq:posteriorprob, with the corrections that docs/method.md lists.

    shares ~ flat on Σ|w| = 1                θ ∝ shares / the features' sizes
    U, λ ~ flat                              where eq:kkt2u and eq:kkt4u hold
    Σ_U ~ inverse Wishart
    0 ~ N(J(U)β, Σ_Y / D)                    "stationarity": the D pseudo-observations Y_d, as one
    U_d ~ N(U, Σ_U)                          "recordings": these, or the states and outputs that U leads to

    Under `Predictive` it draws new recordings, and doesn't return the data.
    """
    # `Predictive` masks the whole density, which is NumPyro's way of telling a model that only draws are wanted.
    predicting = numpyro.get_mask() is False
    evidence, calibration = data.evidence, data.calibration
    shares, constants, x0 = sample_shared(problem, evidence, calibration)
    slack = sample_site("slack", dist.HalfCauchy(SLACK_SCALE)) if data.learn_slack else data.usual["slack"]
    tasks = evidence.tasks(calibration, shares, constants, x0, slack * evidence.live)
    plans = _Plans(problem, data, tasks, known)
    inputs = _sample_inputs(data, plans, predicting)
    drawn_signals = plans.drawn.get("signals")
    multipliers, noise = _sample_multipliers(problem, data, plans), sample_noise(data.noise_model)

    if isinstance(known, Solved):
        solved = known
    else:
        if predicting:
            _check_prediction(data, known, inputs_given=drawn_signals is None)
        found = lax.map(lambda task: optimality(problem, calibration, *task), (tasks, inputs, multipliers))
        numpyro.factor("volume", jnp.sum(found.log_volume))
        signals = found.signals if drawn_signals is None else drawn_signals
        solved = Solved(found.residual, signals, factorize_noise(evidence.observations, noise))

    tilt_sd = slack * evidence.folding.repeat(calibration.tilt_scale)[:, None]
    near_optimal = dist.Normal(solved.residual, tilt_sd, validate_args=False).mask(evidence.live)
    with numpyro.plate("task", len(inputs)):
        numpyro.sample("stationarity", near_optimal.to_event(2), obs=jnp.zeros_like(inputs))
    with numpyro.plate("demonstration", len(evidence.observations.count)):
        recorded = Recorded(evidence.demonstrator, evidence.observations, solved.whitener, solved.signals)
        numpyro.sample("recordings", recorded, obs=None if predicting else evidence.observations.values)

    m, steps = len(problem.inputs), data.usual["inputs"].shape[1]
    numpyro.deterministic("theta", data.scale.report(calibration.theta(shares)))
    numpyro.deterministic("states", solved.signals[:, : steps + 1, m : m + len(problem.states)])


def run_model(model: Callable[..., None], sites: Sites, *arguments: object) -> Trace:
    """A model's trace at these values of its sites."""
    with _HANDLERS, handlers.block():  # The caller's own handlers, if any, have nothing to do with this run.
        return handlers.trace(handlers.substitute(model, sites)).get_trace(*arguments)


def log_terms(trace: Trace, *names: str) -> list[Array]:
    """The log densities of those of the named sites that the model has.

    "start" has an entry for each task, "stationarity" for each piece of one, and "recordings" for each group.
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


def plan_sites(problem: Problem, evidence: Evidence, behaviour: Behaviour, steps: int) -> Sites:
    """The sites of U and λ, for tasks of at most `steps` steps."""
    functions, multipliers = functions_of(problem), behaviour.start.point.multipliers
    terminal = functions.terminal_constraints.size + functions.terminal_equalities.size
    return {
        "inputs": behaviour.signals[:, :steps, : len(problem.inputs)],
        "multipliers": (evidence.live * multipliers)[:, :steps, : functions.constraints.size],
        "terminal_multipliers": (evidence.last * multipliers).sum(1)[:, :terminal],
    }


def _check_prediction(data: NetworkData, known: Unsolved, *, inputs_given: bool) -> None:
    if inputs_given and not known.stable:
        raise InputError(
            "Predictive gives the model each draw's inputs alone, and this system is too unstable for its states to "
            "be found from them again. Use ioc_ppl.sample(..., predictive=True), which keeps the states."
        )
    if not inputs_given and data.evidence.beliefs.inputs is not None:
        warn(
            "These draws leave out Priors(inputs=...): their trajectories follow from the drawn weights alone.",
            UserWarning,
        )


def sample_site(name: str, prior: dist.Distribution) -> jax.Array:
    return jnp.asarray(numpyro.sample(name, prior))


def _sample_flat(name: str, data: NetworkData, plans: _Plans) -> jax.Array:
    return sample_site(name, Flat(data.usual[name].shape, partial(plans.draw, name)))


def sample_shared(
    problem: Problem, evidence: Evidence, calibration: Calibration
) -> tuple[Array, Sites, Float[Array, "T n"]]:
    """The sites that every expert has: the shares, the parameters, and each task's start."""
    shares = sample_site("shares", SharePrior(evidence.beliefs, calibration.weight_scale))
    constants: Sites = {name: sample_site(name, prior) for name, prior in problem.parameters.items()}
    centre, unknown = jnp.asarray(calibration.start_centre), evidence.unknown_start
    if not unknown.size:
        return shares, constants, centre
    with numpyro.plate("task", len(centre)):
        start = sample_site("start", dist.Normal(centre, calibration.start_spread).mask(unknown).to_event(1))
    return shares, constants, jnp.where(unknown, start, centre)


def _sample_inputs(data: NetworkData, plans: _Plans, predicting: bool) -> Float[Array, "T R m"]:
    prior, usual = data.evidence.beliefs.inputs, data.usual["inputs"]
    if prior is None or predicting:
        inputs = _sample_flat("inputs", data, plans)
    else:
        shape = (1, *shaped_for(prior, usual[0]).shape)
        inputs = sample_site("inputs", prior.expand(shape[: len(shape) - prior.event_dim]).to_event()).reshape(
            usual.shape
        )
    return jnp.pad(inputs, ((0, 0), (0, data.evidence.live.shape[1] - inputs.shape[1]), (0, 0)))


def _sample_multipliers(problem: Problem, data: NetworkData, plans: _Plans) -> Float[Array, "T R limits"]:
    live, last = data.evidence.live, data.evidence.last

    def padded(values: Array, rows: int) -> Array:
        return jnp.pad(values, ((0, 0), (0, rows - values.shape[1]), (0, limit_count(problem) - values.shape[2])))

    running = live * padded(_sample_flat("multipliers", data, plans), live.shape[1])
    if not data.usual["terminal_multipliers"].size:
        return running
    return running + last * padded(_sample_flat("terminal_multipliers", data, plans)[:, None], 1)


def sample_noise(model: NoiseSites) -> NoiseState:
    """Σ_U and the AR(1) coefficient, as far as they are unknown."""
    cov, prior = model.usual, model.prior
    if prior is not None and model.diagonal:
        variances = dist.InverseGamma(prior.dof / 2, jnp.diag(prior.scale) / 2).to_event(1)
        cov = jnp.diag(sample_site("noise_variance", variances))
    elif prior is not None:
        # NumPyro's check of the arguments would compile twenty small programs while it is traced.
        cov = sample_site("noise_cov", dist.InverseWishart(prior.dof, scale_matrix=prior.scale, validate_args=False))
    correlation: Scalar = 0.0
    if model.observations.gap is not None:
        correlation = sample_site("noise_correlation", dist.Uniform(-1.0, 1.0))
    return NoiseState(cov, correlation)


def noise_sites(noise: NoiseState) -> Sites:
    """The values of whichever sites `sample_noise` has."""
    correlation = jnp.asarray(noise.correlation)
    return {"noise_cov": noise.cov, "noise_variance": jnp.diagonal(noise.cov), "noise_correlation": correlation}
