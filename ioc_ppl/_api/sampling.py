"""The posterior: `sample`, and `network` with `to_arviz` for those who drive NumPyro themselves."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpyro.infer import MCMC

from .._control.arguments import prepared
from .._control.problem import Problem
from .._data.recordings import Data
from .._errors import InputError, check_type, whole_number
from .._experts.feedback.arguments import Feedback
from .._experts.mode import findings_of
from .._findings.convergence import chain_findings
from .._findings.durations import refuse_outside
from .._mcmc.driver import Chains, run_chains
from .._mcmc.memory import check_memory
from .._mcmc.posterior import to_posterior
from .._mcmc.sampler import Sampler
from .._model.options import NoiseChoice, Priors
from .._model.settings import Settings, Slack
from .._model.study import Study
from .._poolings import pooling_for
from .._report import raise_warnings
from .._results import arviz_compat
from .._results.arviz_compat import Posterior
from .._results.draws import Draws
from .._runtime import notice
from .settings import settle

_PRIORS = Priors()


def sample(
    problem: Problem,
    data: Data,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    progress: bool | None = None,
    predictive: bool = False,
    fix: Mapping[str, float] | None = None,
    noise: NoiseChoice = "auto",
    priors: Priors = _PRIORS,
    slack: Slack = 0.1,
    demonstrator: Feedback | None = None,
    without: str | Iterable[str] = (),
    seed: int = 0,
) -> Posterior:
    """Draw from the posterior of the weights, the trajectories, the parameters and the noise.

    Args:
        data: `Demonstrations`, or a list or dict of them: several tasks with one θ. Or a `Population`, whose members
            have weights of their own.
        draws, warmup: sweeps in each chain that are kept, and that tune the moves before that.
        chains: they start dispersed, and run on all cores.
        progress: whether to show a bar; by default on a terminal and in a notebook. False also keeps quiet about
            the compiler.
        predictive: whether to add the groups `posterior_predictive`, with new recordings for each draw, and `prior`.
        fix: {name: value}, to report θ with that weight at that value. With None the absolute values sum to one.
        noise: as for `fit_tls`.
        slack: how far from optimal the demonstrator may be, in standard errors of the mean recording, or "learn".
        demonstrator: a `Feedback`, for an expert who reacts. It has no slack.
        without: weights to hold at zero, to try a subset of the features. Another subset compiles nothing.

    Returns:
        The installed ArviZ's own container.

    Raises:
        InputError: an argument is malformed, the problem can't be solved, `without` leaves an input undetermined, or
            the draws can't fit in memory.

    Warns:
        FitWarning: for each finding of `check`.
    """
    problem = prepared(problem)
    settings = settle(problem, fix, noise, slack, priors, demonstrator=demonstrator, without=without)
    draws = whole_number("draws", draws, 1)
    chains = whole_number("chains", chains, 1)
    warmup = whole_number("warmup", warmup, 0)
    seed = whole_number("seed", seed, 0)
    check_type("predictive", predictive, bool, "True or False")
    study = Study(problem, data, settings.noise, settings.priors, settings.without, fold=not predictive)
    pooling = pooling_for(data)
    per_draw = pooling.values_per_draw(study)
    check_memory(study, chains * draws, per_draw, chains=chains, warmup=warmup, predictive=predictive)
    with notice.silenced(progress is False):
        with pooling.compiling_chains(study, settings):
            model = _sampler(study, settings)
        found = run_chains(
            model, chains=chains, warmup=warmup, draws=draws, seed=seed, progress=progress, meanwhile=arviz_compat.arviz
        )
        return _conclude(model, found, seed if predictive else None)


def network(
    problem: Problem,
    data: Data,
    *,
    fix: Mapping[str, float] | None = None,
    noise: NoiseChoice = "auto",
    priors: Priors = _PRIORS,
    slack: Slack = 0.1,
    demonstrator: Feedback | None = None,
    without: str | Iterable[str] = (),
) -> Callable[[], None]:
    """The NumPyro model, closed over the data, for `NetworkGibbs`. The arguments are as for `sample`.

    Building it takes a pilot fit, which draws no random numbers: the key of `MCMC.run` seeds the chains.
    `Predictive` draws new recordings from it. NUTS and NumPyro's other general methods raise `InputError`.
    """
    problem = prepared(problem)
    settings = settle(problem, fix, noise, slack, priors, demonstrator=demonstrator, without=without)
    return _sampler(Study(problem, data, settings.noise, settings.priors, settings.without, fold=False), settings)


def to_arviz(mcmc: MCMC) -> Posterior:
    """What `sample` returns, from an `MCMC` that has run a `NetworkGibbs`."""
    model = getattr(getattr(mcmc, "sampler", None), "model", None)
    if not isinstance(model, Sampler):
        raise InputError(f"mcmc must be a numpyro.infer.MCMC around NetworkGibbs, but is {type(mcmc).__name__}.")
    if mcmc.last_state is None:
        raise InputError("mcmc has no draws yet: call mcmc.run(key) first.")
    sites = {name: np.array(value) for name, value in mcmc.get_samples(group_by_chain=True).items()}
    reports = mcmc.get_extra_fields(group_by_chain=True)["acceptance"]
    return _conclude(model, Chains(sites, {name: np.array(value) for name, value in reports.items()}))


def _sampler(study: Study, settings: Settings) -> Sampler:
    refuse_outside(study.recordings)
    settings = settings.settled(study)
    modes = pooling_for(study.origin).fit_for_chains(study, settings)
    if not modes[0].solved:
        raise InputError(f"There is nothing to sample. {next(modes[0].faults(False))}")
    model = modes[0].sampler(modes, settings)
    model.findings = findings_of(modes, settings, reported=False)
    return model


def _conclude(model: Sampler, chains: Chains, predictive_seed: int | None = None) -> Posterior:
    posterior = to_posterior(model, chains, predictive_seed)
    raise_warnings([*model.findings, *chain_findings(model.problem, Draws(posterior, model.problem))])
    return posterior
