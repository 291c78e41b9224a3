"""The posterior for an expert who reacts, stated once as a NumPyro model."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from numpyro import distributions as dist

from .._control.problem import Problem
from .._control.stages import Task
from .._data.observations import Observations
from .._demonstrator.closed_loop import Setup, play_batch
from .._demonstrator.feedback import split_sources
from .._demonstrator.innovations import Observer, Trial, judge
from .._demonstrator.levels import recording_cov, source_count
from .._demonstrator.open_loop import OpenLoop
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._types import Array, Float, Int, Whole
from .distributions import Recorded
from .network import sample_shared, sample_site
from .reacting import TrialData
from .reporting import Scale
from .study import Evidence
from .traits import LevelMap
from .weights import Calibration


class Filtering(NamedTuple):
    """What the filter needs, apart from the unknowns."""

    each: Observations
    observer: Observer
    trials: TrialData
    failures: Int[Array, " D"]  # the steps of each trial at which even the pilot found no plan


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReactingData:
    """The numbers in the model, once a pilot fit has frozen its scales.

    Attributes:
        evidence: with a group for each demonstration.
        failures: the steps of each trial at which even the pilot found no plan.
        shown: the sources that the expert has.
    """

    evidence: Evidence
    calibration: Calibration
    observer: Observer
    trials: TrialData
    level_map: LevelMap
    failures: Int[Array, " D"]
    scale: Scale
    shown: tuple[str, ...] = field(metadata={"static": True})


class Reacted(dist.Distribution):
    """The trials (D, R, C) of an expert who reacts. What wasn't recorded is zero, and ignored."""

    support = dist.constraints.independent(dist.constraints.real, 2)

    def __init__(self, problem: Problem, data: Filtering, tasks: Task, levels: Array, lookahead: Whole) -> None:
        self.problem, self.data, self.levels = problem, data, levels
        self.tasks, self.observer = tasks, data.observer.looking(lookahead)
        super().__init__(data.trials.values.shape[:1], data.trials.values.shape[1:])

    def log_prob(self, value: Float[Array, "D R C"]) -> Float[Array, " D"]:
        """By the filter. Where it loses a plan that the pilot found, the density is zero.

        The first piece of a folded trial has the log density of the whole.
        """

        def filtered(observer: Observer, trials: Trial) -> tuple[Array, Array]:
            found = judge(self.problem, observer, self.levels, trials, np.ones(len(trials.guess), bool))
            return found.log_likelihood, found.failures

        trials = self.data.trials._replace(values=value)
        values, failures = trials.map(filtered, self.observer, self.tasks)
        values = trials.folding.repeat(jnp.where(failures > self.data.failures, -jnp.inf, values))
        return jnp.where(trials.folding.steps(1)[:, 0] == 0, values, 0.0)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... D R C"]:
        """New trials with the same gaps, or NaN where a plan fails."""
        assert key is not None
        problem, trials, count = self.problem, self.data.trials.of(self.tasks), len(self.data.failures)
        each = replace(self.data.each, owner=np.arange(count))
        whitener = factorize_noise(each, NoiseState(recording_cov(problem, self.levels), 0.0))
        deviations = jnp.sqrt(trials.loudness[:, None] * self.levels[: source_count(problem)])

        def one(key: jax.Array) -> Array:
            acting, recording = jax.random.split(key)
            normals, sight = jax.random.normal(acting, trials.guess.shape), self.observer.sight
            setups = Setup(trials.task, jnp.full(count, sight.lookahead), trials.guess, deviations, normals)
            played = play_batch(problem, sight, setups, np.ones(count, bool))
            values = Recorded(OpenLoop(), each, whitener, played.signals, jnp.sqrt(trials.loudness)).sample(recording)
            return jnp.where(jnp.all(played.solved, 1)[:, None, None], values, jnp.nan)

        return lax.map(one, jax.random.split(key, int(np.prod(sample_shape)))).reshape(self.shape(sample_shape))


def reacting_network(problem: Problem, data: ReactingData) -> None:
    """Its likelihood is the filter's.

    shares ~ flat on Σ|w| = 1                θ ∝ shares / the features' sizes
    levels ~ Gaussian                        each source's and channel's sd, and the channels' correlations
    candidate ~ uniform                      the lookahead, if there are several
    trials ~ the closed loop                 "recordings"

    Under `Predictive` it draws new recordings, and doesn't return the data.
    """
    evidence, calibration = data.evidence, data.calibration
    shares, constants, x0 = sample_shared(problem, evidence, calibration)
    sd, lookaheads = data.level_map.prior_sd, data.level_map.lookaheads
    levels = data.level_map.levels(sample_site("levels", dist.Normal(0 * sd, sd).to_event(1)) if sd.size else sd)
    lookahead = lookaheads[0]
    if len(lookaheads) > 1:
        candidate = sample_site("candidate", dist.Categorical(logits=jnp.zeros(len(lookaheads))))
        lookahead = numpyro.deterministic("lookahead", jnp.asarray(lookaheads)[candidate])

    tasks = evidence.tasks(calibration, shares, constants, x0, 0.0 * evidence.live)
    with numpyro.plate("demonstration", len(data.trials.values)):
        recorded = None if numpyro.get_mask() is False else data.trials.values
        filtering = Filtering(evidence.observations, data.observer, data.trials, data.failures)
        numpyro.sample("recordings", Reacted(problem, filtering, tasks, levels, lookahead), obs=recorded)

    numpyro.deterministic("theta", data.scale.report(calibration.theta(shares)))
    numpyro.deterministic("noise_cov", recording_cov(problem, levels))
    for name in data.shown:
        numpyro.deterministic(name, jnp.sqrt(getattr(split_sources(problem, levels), name)))
