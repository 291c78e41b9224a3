"""The part of the NumPyro model for an expert who states a likelihood."""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import distributions as dist

from ioc_ppl._control.problem import Problem, pace_of, signal_names
from ioc_ppl._mcmc.randomness import normals
from ioc_ppl._model.distributions import Recorded
from ioc_ppl._model.network import ExpertSites, NetworkData, PoolingSites
from ioc_ppl._model.situation import Situation
from ioc_ppl._model.whitening import NoiseState, factorize_noise
from ioc_ppl._types import Array, Float, Int

from .trials import Batch, Setup, Trial, TrialData, TrialModel, evaluate_batch, play_batch


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrialSites(ExpertSites):
    """It has no sites but the levels.

    Attributes:
        tolerated: the steps of each trial at which even the pilot found no plan.
    """

    model: TrialModel
    trials: TrialData
    tolerated: Int[Array, " D"]

    def recordings(self, problem: Problem, data: NetworkData, at: Situation) -> dist.Distribution:
        return Trials(problem, data, at)


class Trials(dist.Distribution):
    """The recordings (D, R, C). What wasn't recorded is zero, and ignored."""

    support = dist.constraints.independent(dist.constraints.real, 2)

    def __init__(self, problem: Problem, data: NetworkData[PoolingSites, TrialSites], at: Situation) -> None:
        self.problem = problem
        self.data = data
        self.at = at
        shape = data.expert.trials.values.shape
        super().__init__(shape[:1], shape[1:])

    def log_prob(self, value: Float[Array, "D R C"]) -> Float[Array, " D"]:
        """It is zero where a plan is lost that the pilot found. A folded trial's first piece has that of the whole."""
        expert = self.data.expert
        folding = expert.trials.folding

        def evaluate(trials: Trial) -> tuple[Array, Array]:
            wanted = np.ones(len(trials.guess), bool)
            batch = Batch(expert.trials.sensing, self.at.levels, self.at.variant, trials, wanted)
            found = evaluate_batch(self.problem, expert.model, batch)
            return found.log_likelihood, found.failures

        values, failures = folding.map(evaluate, expert.trials._replace(values=value).at(self.at))
        values = folding.repeat(jnp.where(failures > expert.tolerated, -jnp.inf, values))
        return jnp.where(folding.steps(1)[:, 0] == 0, values, 0.0)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... D R C"]:
        """New trials with the same gaps, or NaN where a plan fails."""
        assert key is not None
        layout = self.data.layout
        trials = self.data.expert.trials.at(self.at)
        count = len(trials.guess)
        each = replace(self.data.evidence.observations, owner=np.arange(count))
        whitener = factorize_noise(each, NoiseState(layout.cov(self.at.levels), 0.0))
        levels = trials.level_factors * self.at.levels
        width = trials.guess.shape[2] + self.data.expert.model.more_normals
        factors = jnp.sqrt(trials.level_factors[:, layout.own])

        def one(key: jax.Array) -> Array:
            acting, recording = jax.random.split(key)
            scatter = normals(acting, (*trials.guess.shape[:2], width), trials.task.theta.shape)
            variants = jnp.full(count, self.at.variant)
            late: Array = np.zeros(count)
            if pace_of(self.problem):
                blank = jnp.zeros((*trials.guess.shape[:2], len(signal_names(self.problem))))
                errors = Recorded(each, whitener, blank, factors).sample(recording)
                late = errors[np.arange(count), trials.task.horizon, -1]
            setups = Setup(trials.task, variants, trials.guess, levels[:, : layout.own], scatter[0], scatter[1], late)
            played = play_batch(self.problem, self.data.expert.model, setups, np.ones(count, bool))
            values = Recorded(each, whitener, played.signals, factors).sample(recording)
            return jnp.where(jnp.all(played.solved, 1)[:, None, None], values, jnp.nan)

        return lax.map(one, jax.random.split(key, math.prod(sample_shape))).reshape(self.shape(sample_shape))
