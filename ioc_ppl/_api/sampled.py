"""What `fit_map` takes from a posterior, or from a short chain of its own."""

from typing import Any, NamedTuple

import numpy as np

from .._control.problem import Problem
from .._model import parameters
from .._model.likelihood import NoiseState
from .._model.reporting import Settings
from .._model.study import Study
from .._mpec.mode import LOOSE_SLACK, Pilot
from .._results.draws import Draws


class Sampled(NamedTuple):
    """What MAP takes from a chain."""

    noise: NoiseState  # the mean
    slack: float
    theta: np.ndarray  # (draws, q), in any positive scale
    free: np.ndarray  # (draws, parameters)


def _gather(problem: Problem, settings: Settings, noise: NoiseState, theta: np.ndarray, draws: Any) -> Sampled:
    slack = float(np.median(draws["slack"]) if settings.slack == "learn" else settings.slack)
    if slack < LOOSE_SLACK or not problem.parameters:
        return Sampled(noise, slack, theta, theta[:, :0])
    free = parameters.unconstrain_rows(problem, {name: draws[name] for name in problem.parameters})
    return Sampled(noise, slack, theta, np.asarray(free))


def from_posterior(draws: Draws, settings: Settings, study: Study) -> Sampled | None:
    """None if the posterior is of another model than these settings ask for, in a way that matters."""
    theirs = draws.settings
    tight = all(slack != "learn" and float(slack) < LOOSE_SLACK for slack in (theirs.slack, settings.slack))
    same_noise = theirs.noise == settings.noise and list(draws.table["channel"].values) == study.noise.labels
    if not same_noise or not (tight or (theirs.slack, theirs.had_priors) == (settings.slack, settings.had_priors)):
        return None
    return _gather(study.problem, settings, draws.mean_noise(), draws.directions(study.problem), draws)


def from_short_chain(pilot: Pilot, settings: Settings, seed: int) -> Sampled:
    # These load NumPyro, which the other fits do without.
    from .._mcmc.driver import run_chains
    from .._mcmc.export import noise_draws
    from .._mcmc.model import Model

    tight = settings.slack != "learn" and float(settings.slack) < LOOSE_SLACK
    if tight and not isinstance(settings.noise.cov, str) and not settings.noise.autocorrelated:
        return Sampled(pilot.candidate.noise, float(settings.slack), np.zeros(0), np.zeros(0))  # Nothing is unknown.
    model = Model(pilot, settings)
    length = 150 if tight else 500
    sites, _ = run_chains(model, chains=2, warmup=length // 3, draws=length, seed=seed)
    noise = NoiseState(*(part.mean((0, 1)) for part in noise_draws(model, sites)))
    flat = {name: value.reshape(2 * length, *value.shape[2:]) for name, value in sites.items()}
    return _gather(model.problem, settings, noise, model.network.calibration.theta(flat["shares"]), flat)
