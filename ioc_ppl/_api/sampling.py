"""The posterior: `sample`, and `network` with `to_arviz` for those who drive NumPyro themselves."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from .._control.problem import Problem
from .._control.stages import limit_count
from .._errors import InputError, whole_number
from .._findings.convergence import unfinished_search
from .._mcmc.driver import run_chains
from .._mcmc.export import to_container
from .._mcmc.model import Model
from .._model.options import Noise, Priors
from .._model.reporting import Settings
from .._model.study import Study
from .._mpec.mode import freeze
from .._mpec.search import search
from .._results import arviz_compat
from .._results.draws import Draws
from .._results.report import raise_warnings
from .checking import chain_findings, fit_findings, uncertainty_of
from .settings import settle

_NOISE, _PRIORS = Noise(), Priors()


def sample(
    problem: Problem,
    data: Any,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    progress: bool | None = None,
    fix: Mapping[str, float] | None = None,
    noise: Noise = _NOISE,
    priors: Priors = _PRIORS,
    slack: float | str = 0.1,
    seed: int = 0,
) -> Any:
    """Draw from the posterior of the weights, the trajectories, the parameters and the noise.

    Args:
        data: `Demonstrations`, or a list or dict of them: several tasks with one θ.
        draws, warmup: sweeps in each chain that are kept, and that tune the moves before that.
        chains: they start dispersed, and run on all cores.
        progress: whether to show a bar; by default on a terminal and in a notebook.
        fix: {name: value}, to report θ with that weight at that value. With None the absolute values sum to one.
        slack: how far from optimal the demonstrator may be, in standard errors of the mean recording, or "learn".

    Returns:
        The installed ArviZ's own container.

    Raises:
        InputError: an argument is malformed, the problem can't be solved, or the draws can't fit in memory.

    Warns:
        FitWarning: for each finding of `check`.
    """
    settings = settle(problem, fix, noise, slack, priors)
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    warmup, seed = whole_number("warmup", warmup, 0), whole_number("seed", seed, 0)
    study = Study(problem, data, settings.noise, priors or _PRIORS)
    _check_memory(study, chains * draws)
    model = _model(study, settings)
    counts = {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    return _conclude(model, *run_chains(model, **counts, progress=progress, meanwhile=arviz_compat.arviz))


def network(
    problem: Problem,
    data: Any,
    *,
    fix: Mapping[str, float] | None = None,
    noise: Noise = _NOISE,
    priors: Priors = _PRIORS,
    slack: float | str = 0.1,
    seed: int = 0,
) -> Callable[[], None]:
    """The NumPyro model, closed over the data, for `NetworkGibbs`. The arguments are as for `sample`.

    Building it takes a pilot fit, which draws no random numbers: the key of `MCMC.run` seeds the chains.
    """
    settings = settle(problem, fix, noise, slack, priors)
    whole_number("seed", seed, 0)
    return _model(Study(problem, data, settings.noise, priors or _PRIORS), settings)


def to_arviz(mcmc: Any) -> Any:
    """What `sample` returns, from an `MCMC` that has run a `NetworkGibbs`."""
    model = getattr(getattr(mcmc, "sampler", None), "model", None)
    if not isinstance(model, Model):
        raise InputError(f"mcmc must be a numpyro.infer.MCMC around NetworkGibbs, but is {type(mcmc).__name__}.")
    if mcmc.last_state is None:
        raise InputError("mcmc has no draws yet: call mcmc.run(key) first.")
    sites = {name: np.array(value) for name, value in mcmc.get_samples(group_by_chain=True).items()}
    reports = mcmc.get_extra_fields(group_by_chain=True)["acceptance"]
    return _conclude(model, sites, {name: np.array(value) for name, value in reports.items()})


def _model(study: Study, settings: Settings) -> Model:
    pilot = search(study)
    if not pilot.candidate.solved:
        raise InputError(f"There is nothing to sample. {next(unfinished_search(pilot))}")
    return Model(freeze(pilot), settings)


def _conclude(model: Model, sites: dict[str, np.ndarray], reports: dict[str, np.ndarray]) -> Any:
    posterior = to_container(model, sites, reports)
    findings = fit_findings(model.mode, uncertainty_of(model.mode, "map"), model.settings)
    raise_warnings(findings + chain_findings(model.problem, Draws(posterior, model.problem)))
    return posterior


def _available_memory() -> int:
    available = psutil.virtual_memory().available
    try:  # A container may allow less than the machine has.
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available


def _check_memory(study: Study, count: int) -> None:
    problem, recordings = study.problem, study.recordings
    width = len(problem.states) + len(problem.inputs) + limit_count(problem)
    plans = len(recordings.horizons) * (int(recordings.horizons.max()) + 1) * width
    each = 8 * (plans + len(study.noise.channel_of) ** 2 + len(recordings.owner) + 2 * len(problem.weights) + 10)
    room = int(0.8 * _available_memory())
    if count * each > room:
        raise InputError(
            f"{count:,} draws need {count * each / 1e9:,.1f} GB of memory, but only {room / 1e9:,.1f} GB can be had. "
            f"Ask for at most {room // each:,} draws over all chains, or use fit_map or fit_tls, which keep none."
        )
