"""The sites of the paper's expert in the NumPyro model, with the corrections that docs/method.md lists."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpyro
from jax import lax
from numpyro import distributions as dist

from ioc_ppl._control.problem import Problem, functions_of
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task, limit_count, signals
from ioc_ppl._data.folding import Folding
from ioc_ppl._errors import InputError
from ioc_ppl._model.distributions import Flat, Recorded
from ioc_ppl._model.network import ExpertSites, NetworkData, OneCost, Sites, SolvedSignals, is_predicting, sample_site
from ioc_ppl._model.priors import SLACK_SCALE, shaped_for
from ioc_ppl._model.situation import Situation
from ioc_ppl._model.study import Evidence
from ioc_ppl._model.whitening import Whitener, factorize_noise
from ioc_ppl._runtime import compiled
from ioc_ppl._types import Array, Float
from ioc_ppl._warnings import warn

from ..plans import Behaviour, behave
from .stationarity import optimality

GibbsData: TypeAlias = NetworkData[OneCost, "TiltedPlans"]


class Solved(NamedTuple):
    """What a chain knows from a forward solve, and the model would otherwise compute from its sites.

    The density is then that of (θ, Y) and not of (θ, λ, U), so it has no volume term.
    """

    residual: Float[Array, "T R m"]  # Y = J(U)β
    signals: Float[Array, "T R signals"]
    whitener: Whitener


class Replayed(NamedTuple):
    """The states of one of a chain's draws. They give the density of the recordings, and of no other site."""

    states: Float[Array, "T N+1 n"]


class Unsolved(NamedTuple):
    """What the model needs to find the trajectories itself, as it must under NumPyro's own tools."""

    start: Start  # of the solve, where U and λ are to be drawn
    stable: bool  # whether a rollout of given inputs finds their states


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TiltedPlans(ExpertSites):
    """An expert who is nearly optimal, by a tilt whose sd is the slack.

    U, λ ~ flat                              where eq:kkt2u and eq:kkt4u hold
    0 ~ N(J(U)β, Σ_Y / D)                    "stationarity": the D pseudo-observations Y_d, as one
    U_d ~ N(U, Σ_U)                          "recordings": these, or the states and outputs that U leads to

    Attributes:
        usual: the mode's inputs, multipliers and slack.
    """

    usual: Sites
    learn_slack: bool = field(metadata={"static": True})
    solved_sites = "inputs", "multipliers", "terminal_multipliers"

    def recordings(self, problem: Problem, data: GibbsData, at: Situation) -> dist.Distribution:
        evidence = data.evidence
        slack = sample_site("slack", dist.HalfCauchy(SLACK_SCALE)) if self.learn_slack else self.usual["slack"]
        tilt_sd = slack * evidence.folding.repeat(data.calibration.tilt_scale)[:, None]
        plans = _Plans(problem, data, at._replace(tasks=at.tasks._replace(tilt=evidence.live * tilt_sd)))
        inputs = _sample_inputs(data, plans)
        drawn_signals = plans.drawn.get("signals")
        multipliers = _sample_multipliers(problem, data, plans)
        solved = _solved(problem, data, at, inputs, multipliers, drawn_signals)

        near_optimal = dist.Normal(solved.residual, tilt_sd, validate_args=False).mask(evidence.live)
        with numpyro.plate("task", len(inputs)):
            numpyro.sample("stationarity", near_optimal.to_event(2), obs=jnp.zeros_like(inputs))
        times = self.usual["inputs"].shape[1] + 1
        numpyro.deterministic("states", solved.signals[:, :times, inputs.shape[2] :][..., : len(problem.states)])
        return Recorded(evidence.observations, solved.whitener, solved.signals)

    def replay(self, draw: Sites) -> Replayed:
        return Replayed(draw["states"])


def _solved(
    problem: Problem, data: GibbsData, at: Situation, inputs: Array, multipliers: Array, drawn_signals: Array | None
) -> Solved:
    if isinstance(at.warm, Solved):
        return at.warm
    whitener = factorize_noise(data.evidence.observations, at.noise)
    if isinstance(at.warm, Replayed):
        states = jnp.pad(at.warm.states, ((0, 0), (0, inputs.shape[1] - at.warm.states.shape[1]), (0, 0)))
        variables = jnp.concatenate([states, inputs], axis=2)
        replayed = data.evidence.folding.map(jax.vmap(partial(signals, problem)), at.tasks, variables)
        return Solved(0 * inputs, replayed, whitener)
    if is_predicting():
        _check_prediction(data, cast(Unsolved, at.warm), inputs_given=drawn_signals is None)
    found = lax.map(lambda task: optimality(problem, data.calibration, *task), (at.tasks, inputs, multipliers))
    numpyro.factor("volume", jnp.sum(found.log_volume))
    return Solved(found.residual, found.signals if drawn_signals is None else drawn_signals, whitener)


class _Plans:
    """Draws of U and λ: what the expert does under a tilt from its prior, or NaN where the solve fails.

    One solve serves all their sites, and there is none if their values are given.
    """

    def __init__(self, problem: Problem, data: GibbsData, at: Situation) -> None:
        """The tasks have a tilt of one standard deviation."""
        self._solve = lambda key: _draw_plans(problem, data, at.tasks, cast(Unsolved, at.warm).start, key)
        self.drawn: Sites = {}

    def draw(self, name: str, key: jax.Array) -> Array:
        self.drawn = self.drawn or self._solve(key)
        return self.drawn[name]


@compiled
def _draw_plans(problem: Problem, data: GibbsData, tasks: Task, start: Start, key: jax.Array) -> Sites:
    tilt = tasks.tilt * jax.random.normal(key, tasks.tilt.shape)
    found = behave(problem, data.evidence.folding, tasks._replace(tilt=tilt), start)
    sites = plan_sites(problem, data.evidence, found, data.expert.usual["inputs"].shape[1]) | {"signals": found.signals}
    return {name: jnp.where(found.converged, value.T, jnp.nan).T for name, value in sites.items()}


def plan_sites(problem: Problem, evidence: Evidence, behaviour: Behaviour, steps: int) -> Sites:
    """The sites of U and λ, for tasks of at most `steps` steps."""
    functions = functions_of(problem)
    terminal = functions.terminal_constraints.size + functions.terminal_equalities.size
    return {
        "inputs": behaviour.signals[:, :steps, : len(problem.inputs)],
        "multipliers": (evidence.live * behaviour.start.point.multipliers)[:, :steps, : functions.constraints.size],
        "terminal_multipliers": (evidence.last * behaviour.start.point.multipliers).sum(1)[:, :terminal],
    }


def _check_prediction(data: GibbsData, known: Unsolved, *, inputs_given: bool) -> None:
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


def _sample_flat(name: str, data: GibbsData, plans: _Plans) -> jax.Array:
    return sample_site(name, Flat(data.expert.usual[name].shape, partial(plans.draw, name)))


def _sample_inputs(data: GibbsData, plans: _Plans) -> Float[Array, "T R m"]:
    prior = data.evidence.beliefs.inputs
    usual = data.expert.usual["inputs"]
    if prior is None or is_predicting():
        inputs = _sample_flat("inputs", data, plans)
    else:
        shape = (1, *shaped_for(prior, usual[0]).shape)
        whole = prior.expand(shape[: len(shape) - prior.event_dim]).to_event()
        inputs = sample_site("inputs", whole).reshape(usual.shape)
    return jnp.pad(inputs, ((0, 0), (0, data.evidence.live.shape[1] - inputs.shape[1]), (0, 0)))


def _sample_multipliers(problem: Problem, data: GibbsData, plans: _Plans) -> Float[Array, "T R limits"]:

    def padded(values: Array, rows: int) -> Array:
        return jnp.pad(values, ((0, 0), (0, rows - values.shape[1]), (0, limit_count(problem) - values.shape[2])))

    running = data.evidence.live * padded(_sample_flat("multipliers", data, plans), data.evidence.live.shape[1])
    if not data.expert.usual["terminal_multipliers"].size:
        return running
    return running + data.evidence.last * padded(_sample_flat("terminal_multipliers", data, plans)[:, None], 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExactPlans(ExpertSites):
    """An expert who is exactly optimal in each task. All its solves begin at the `reference`."""

    reference: Start

    def recordings(self, problem: Problem, data: NetworkData, at: Situation) -> dist.Distribution:
        each = data.evidence.observations
        known = cast(SolvedSignals | None, at.warm)
        found, whitener = known or (self.signals(problem, data, at.tasks, each.values), factorize_noise(each, at.noise))
        return Recorded(each, whitener, found, data.evidence.by_group(jnp.asarray(at.noise_scales[:, -1])))

    def signals(self, problem: Problem, data: NetworkData, tasks: Task, last: Array) -> Float[Array, "T R signals"]:
        return _planned(problem, data.evidence.folding, tasks, self.reference)


@compiled
def _planned(problem: Problem, folding: Folding, tasks: Task, start: Start) -> Float[Array, "T R signals"]:
    found = behave(problem, folding, tasks, start)
    return jnp.where(folding.like(found.converged, found.signals), found.signals, jnp.nan)
