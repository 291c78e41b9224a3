"""The posterior: `sample`, and `network` with `to_arviz` for those who drive NumPyro themselves."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext

import numpy as np
from numpyro.infer import MCMC

from .._control.problem import Problem
from .._data.recordings import Data
from .._demonstrator.feedback import Feedback
from .._errors import InputError, check_type, whole_number
from .._findings.collect import chain_findings, fit_findings
from .._findings.convergence import unfinished_search
from .._findings.reacting import reacting_findings, unfinished_scoring
from .._mcmc.driver import Chains, compiling_chains, run_chains
from .._mcmc.kernel import Prepared
from .._mcmc.memory import check_memory
from .._mcmc.population_prepared import PreparedPopulation
from .._mcmc.prepared import PreparedModel
from .._mcmc.reacting_prepared import PreparedReacting
from .._model.options import Noise, Priors
from .._model.reacting import Reacting
from .._model.reporting import Settings, Slack
from .._model.study import Study
from .._mpec.mode import freeze
from .._mpec.reacting import fit_candidates, plausible
from .._mpec.restarts import total_least_squares
from .._mpec.uncertainty import from_curvature
from .._results import arviz_compat
from .._results.arviz_compat import Posterior
from .._results.from_chains import to_posterior, to_sampled
from .._results.from_reacting_chains import reacting_posterior, reacting_sampled
from .._results.report import raise_warnings
from .._runtime import notice
from .population import conclude, prepare
from .settings import settle

_NOISE, _PRIORS = Noise(), Priors()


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
    noise: Noise = _NOISE,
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
    settings = settle(problem, fix, noise, slack, priors, demonstrator=demonstrator, without=without)
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    warmup, seed = whole_number("warmup", warmup, 0), whole_number("seed", seed, 0)
    check_type("predictive", predictive, bool, "True or False")
    study = Study(problem, data, settings.noise, priors or _PRIORS, settings.without, fold=not predictive)
    check_memory(
        study, chains * draws, chains=chains, warmup=warmup, predictive=predictive, members=study.population is not None
    )
    of_one_plan = study.population is None and settings.demonstrator is None
    with notice.silenced(progress is False):
        with compiling_chains(study, settings) if of_one_plan else nullcontext():
            model = _model(study, settings)
        found = run_chains(
            model, chains=chains, warmup=warmup, draws=draws, seed=seed, progress=progress, meanwhile=arviz_compat.arviz
        )
        return _conclude(model, found, seed if predictive else None)


def network(
    problem: Problem,
    data: Data,
    *,
    fix: Mapping[str, float] | None = None,
    noise: Noise = _NOISE,
    priors: Priors = _PRIORS,
    slack: Slack = 0.1,
    demonstrator: Feedback | None = None,
    without: str | Iterable[str] = (),
    seed: int = 0,
) -> Callable[[], None]:
    """The NumPyro model, closed over the data, for `NetworkGibbs`. The arguments are as for `sample`.

    Building it takes a pilot fit, which draws no random numbers: the key of `MCMC.run` seeds the chains.
    `Predictive` draws new recordings from it. NUTS and NumPyro's other general methods raise `InputError`.
    """
    settings = settle(problem, fix, noise, slack, priors, demonstrator=demonstrator, without=without)
    whole_number("seed", seed, 0)
    return _model(Study(problem, data, settings.noise, priors or _PRIORS, settings.without, fold=False), settings)


def to_arviz(mcmc: MCMC) -> Posterior:
    """What `sample` returns, from an `MCMC` that has run a `NetworkGibbs`."""
    model = getattr(getattr(mcmc, "sampler", None), "model", None)
    if not isinstance(model, Prepared):
        raise InputError(f"mcmc must be a numpyro.infer.MCMC around NetworkGibbs, but is {type(mcmc).__name__}.")
    if mcmc.last_state is None:
        raise InputError("mcmc has no draws yet: call mcmc.run(key) first.")
    sites = {name: np.array(value) for name, value in mcmc.get_samples(group_by_chain=True).items()}
    reports = mcmc.get_extra_fields(group_by_chain=True)["acceptance"]
    return _conclude(model, Chains(sites, {name: np.array(value) for name, value in reports.items()}))


def _model(study: Study, settings: Settings) -> Prepared:
    if study.population is not None:
        return prepare(study, settings)
    if settings.demonstrator is not None:
        fits = fit_candidates(Reacting(study, settings.demonstrator), with_priors=True)
        if not fits[0].solved:
            raise InputError(f"There is nothing to sample. {next(unfinished_scoring(fits[0]))}")
        return PreparedReacting(fits, settings)
    pilot = total_least_squares(study)
    if not pilot.solved:
        raise InputError(f"There is nothing to sample. {next(unfinished_search(pilot))}")
    return PreparedModel(freeze(pilot), settings)


def _conclude(model: Prepared, chains: Chains, predictive_seed: int | None = None) -> Posterior:
    if isinstance(model, PreparedPopulation):
        posterior, findings = conclude(model, chains, predictive_seed)
    elif isinstance(model, PreparedReacting):
        findings = reacting_findings(plausible(model.fits), model.spread, model.settings, widened=False)
        findings += chain_findings(model.problem, reacting_sampled(model, chains))
        posterior = reacting_posterior(model, chains, predictive_seed)
    else:
        findings = fit_findings(model.mode, from_curvature(model.mode, model.curvature), model.settings)
        findings += chain_findings(model.problem, to_sampled(model, chains))
        posterior = to_posterior(model, chains, predictive_seed)
    raise_warnings(findings)
    return posterior
