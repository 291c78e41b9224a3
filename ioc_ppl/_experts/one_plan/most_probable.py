"""The route of `fit_map`: from a chain's mean to the mode, as in the paper."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from ioc_ppl._findings.convergence import chain_findings
from ioc_ppl._mcmc.memory import check_memory, trajectory_values
from ioc_ppl._model.noise import estimate_noise
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.study import Study
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._results.draws import Draws, Sampled
from ioc_ppl._runtime import compiling_ahead

from .mode import PlanMode, least_squares_mode
from .mpec.fit import Fit, Mpec
from .mpec.map_problem import Pilot, freeze, joint_mode, mode_given, moved_to
from .mpec.refine import past_outliers
from .mpec.restarts import begin_at, total_least_squares
from .uncertainty import from_draws

# Sweeps of warm-up and sweeps kept, in each of two chains. A short chain gives only Σ_U and a start. A long one
# gives the estimate itself, and must pass the checks of `sample`.
_SHORT_CHAIN, _LONG_CHAIN = (50, 150), (300, 1200)
_SAME_NOISE = 4.0  # the factor within which a posterior's variances must agree with the residuals at its mean


def most_probable(study: Study, settings: Settings, posterior: Draws | None, seed: int) -> PlanMode:
    """The mode from the posterior's mean (θ, U, Σ_U). A posterior of another model or other data is only a start."""
    start = None if posterior is None else posterior.mean(study)
    same_model = posterior and posterior.settings.demonstrator is None and posterior.has_noise_of(study)
    usable = posterior if same_model else None
    if usable is not None and start is not None:
        first = past_outliers(begin_at(Mpec(study), start, noise=usable.mean_noise()), refit=False)
        if first.solved and usable.settings.tight and not _explains(usable.mean_noise(), first):
            usable = None  # It was sampled for another problem with the same names.
        elif first.solved and (found := _from_pilot(freeze(first), settings, usable, seed)).fit.converged:
            # Only the relaxation can tell that the recordings are a saddle, so a poor fit asks it.
            saddle = found.fit.tests.suspicious and total_least_squares(study, start).saddle
            return replace(found, fit=replace(found.fit, saddle=saddle))
    with compiling_chains(study, settings) if usable is None and _needs_a_chain(study, settings) else nullcontext():
        first = least_squares_mode(study, start).fit
    usable = usable if first.study.left_out == study.left_out else None
    return _from_pilot(freeze(first), settings, usable, seed) if first.solved else PlanMode(first)


def _needs_a_chain(study: Study, settings: Settings) -> bool:
    return not settings.tight or study.noise.known is None or settings.noise.autocorrelated


def compiling_chains(study: Study, settings: Settings) -> AbstractContextManager[None]:
    """Around the pilot fit, so that its programs and the chains' compile side by side."""
    # These load NumPyro, which the other fits do without.
    from ioc_ppl._mcmc.driver import compile_chains

    from .gibbs.sampler import GibbsSampler

    return compiling_ahead(lambda: compile_chains(GibbsSampler.blank(study, settings)))


def _explains(noise: NoiseState, fit: Fit) -> bool:
    model = fit.study.noise
    errors = model.grouped.errors(fit.signals)
    found = fit.scatter.noise if model.automatic else estimate_noise(model.rule, model.grouped, errors, noise)
    ratios = model.rule.by_channel(np.diag(found.cov)) / model.rule.by_channel(np.diag(noise.cov))
    return bool((np.abs(np.log(ratios)) < np.log(_SAME_NOISE)).all())


def _from_pilot(pilot: Pilot, settings: Settings, posterior: Sampled | None, seed: int) -> PlanMode:
    study = pilot.fit.study
    if settings.tight:
        # Σ_U hardly depends on a tight slack, so any such posterior gives it.
        if posterior is not None and posterior.settings.tight:
            mode = joint_mode(pilot, float(settings.slack), posterior.mean_noise())
        elif not _needs_a_chain(study, settings):
            mode = joint_mode(pilot, float(settings.slack), pilot.fit.point.noise)
        else:
            chain = _run_chain(pilot, settings, _SHORT_CHAIN, seed)
            mode = joint_mode(moved_to(pilot, chain.mean(study)), chain.slack, chain.mean_noise())
        if mode is not None:
            return PlanMode(mode)
    same = posterior is not None and posterior.settings._replace(fix=settings.fix).to_json() == settings.to_json()
    chain = posterior if posterior is not None and same else _run_chain(pilot, settings, _LONG_CHAIN, seed)
    points = np.hstack([pilot.fit.calibration.shares(chain.directions(study.problem)), chain.free(study.problem)])
    fit = mode_given(pilot, chain.slack, points.mean(0), chain.mean_noise())
    return PlanMode(fit, from_draws(points), tuple(chain_findings(study.problem, chain)))


def _run_chain(pilot: Pilot, settings: Settings, length: tuple[int, int], seed: int) -> Sampled:
    from ioc_ppl._mcmc.driver import run_chains
    from ioc_ppl._mcmc.posterior import to_sampled

    from .gibbs.sampler import GibbsSampler, guiding_mode

    check_memory(pilot.fit.study, 2 * length[1], trajectory_values(pilot.fit.study))
    model = GibbsSampler.around(guiding_mode(pilot, settings), settings._replace(fix=None))
    return to_sampled(model, run_chains(model, chains=2, warmup=length[0], draws=length[1], seed=seed))
