"""From the draws of the model's sites to the labelled variables of a posterior."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from .._demonstrator.feedback import KINDS
from .._mcmc.driver import Chains
from .._mcmc.kernel import Prepared
from .._mcmc.metropolis import IN_LOGS
from .._mcmc.prepared import PreparedModel
from .._types import Array, Float
from . import arviz_compat
from .draws import Sampled, source_of
from .per_draw import log_likelihoods, new_recordings, prior_sites
from .rounding import level, solver_errors

_PLAN_DIMS = {
    "inputs": ("task", "step", "input"),
    "states": ("task", "time", "state"),
    "multipliers": ("task", "step", "constraint"),
}
_REACTING_DIMS = {**{name: (kind,) for name, kind in KINDS._asdict().items()}, "lookahead": ()}
_RECORDING_DIMS = ("demonstration", "time", "signal")


def noise_draws(sites: dict[str, np.ndarray], known: Float[Array, "W W"]) -> Float[np.ndarray, "chain draw W W"]:
    """Σ_U, whichever site holds it."""
    cov = sites.get("noise_cov", np.asarray(known))
    if "noise_variance" in sites:
        cov = sites["noise_variance"][..., None] * np.eye(len(cov))
    return np.broadcast_to(cov, next(iter(sites.values())).shape[:2] + cov.shape[-2:])


def to_sampled(model: PreparedModel, chains: Chains) -> Sampled:
    """The draws, with the noise under the posterior's names."""
    sites, cov = chains.sites, noise_draws(chains.sites, model.data.usual["noise_cov"])
    noise = {"noise_cov": cov, "noise_correlation": np.zeros(cov.shape[:2])}
    failed = float(chains.reports["failed"].mean()) if "failed" in chains.reports else 0.0
    return Sampled(noise | {name: sites[name] for name in sites if name != "noise_cov"}, model.settings, failed)


def to_posterior(model: PreparedModel, chains: Chains, predictive_seed: int | None = None) -> arviz_compat.Posterior:
    """ArviZ's container. It takes over the arrays of `chains`.

    Args:
        predictive_seed: if given, the groups `posterior_predictive` and `prior` are drawn with it.
    """
    sites, sampled = chains.sites, to_sampled(model, chains)
    posterior = shared_variables(model, sites | {"noise_cov": sampled.by_chain("noise_cov")})
    new = prior = None
    if predictive_seed is not None:
        # The chains take their keys from the root of this sequence.
        recordings_seed, prior_seed = np.random.SeedSequence(predictive_seed).spawn(2)
        new = new_recordings(model, sampled, recordings_seed)
        prior = shared_variables(model, prior_sites(model, new.shape[:2], prior_seed))
    likelihoods, plans = by_trial(model, log_likelihoods(model, sampled)), {name: sites[name] for name in _PLAN_DIMS}
    return labelled_posterior(model, chains, posterior, plans, likelihoods, new, prior)


def by_trial(model: Prepared, values: Float[np.ndarray, "chain draw pieces"]) -> Float[np.ndarray, "chain draw D"]:
    """Log likelihoods, summed over each demonstration's pieces."""
    return np.asarray(model.study.recordings.trial_folding.gather(values.T)).T


def labelled_posterior(
    model: Prepared,
    chains: Chains,
    posterior: arviz_compat.Variables,
    plans: dict[str, np.ndarray],
    log_likelihood: Float[np.ndarray, "chain draw D"],
    new: Float[np.ndarray, "chain draw D time C"] | None,
    prior: arviz_compat.Variables | None,
) -> arviz_compat.Posterior:
    """The container, from its parts.

    Args:
        plans: (chain, draw, pieces, rows, width) each, with the multipliers in the solver's scale.
        new: recordings.
    """
    inside = model.data.calibration.theta(chains.sites["shares"])
    plans["multipliers"] *= ((chains.sites["theta"] * inside).sum(-1) / (inside**2).sum(-1))[..., None, None, None]
    groups: dict[str, arviz_compat.Variables] = {
        "posterior": posterior | _plan_variables(model, plans),
        "log_likelihood": {"recordings": (("demonstration",), log_likelihood)},
        **({} if prior is None else {"prior": prior}),
    }
    return labelled(model, chains, groups, new)


def _plan_variables(model: Prepared, plans: dict[str, np.ndarray]) -> arviz_compat.Variables:
    """The plans of whole tasks, with NaN beyond each one's end. They are changed in place."""
    from .ragged import Part, padded_lazily  # It loads xarray.

    calibration, horizons = model.data.calibration, model.study.recordings.horizons
    sizes = {"inputs": np.asarray(calibration.input_size), "states": np.asarray(calibration.state_size)}
    by_piece = {name: np.moveaxis(values, (2, 3), (0, 1)) for name, values in plans.items()}
    parts: dict[str, list[Part]] = {name: [] for name in plans}
    for tasks, unfolded in model.study.folding.split((np.arange(len(horizons)), by_piece)):
        ends = {name: horizons[tasks] + (name == "states") for name in plans}
        own = {name: np.moveaxis(unfolded[name][:, : ends[name].max()], (0, 1), (2, 3)) for name in plans}
        for name, error in solver_errors(own, sizes).items():
            level(own[name], error)
            for task, end in enumerate(ends[name]):
                own[name][:, :, task, end:] = np.nan
            parts[name].append(Part(tasks, own[name]))
    return {name: (_PLAN_DIMS[name], padded_lazily(own) if own[1:] else own[0].values) for name, own in parts.items()}


def labelled(
    model: Prepared,
    chains: Chains,
    groups: dict[str, arviz_compat.Variables],
    new: Float[np.ndarray, "chain draw D time C"] | None,
    coords: Mapping[str, Sequence[object]] | None = None,
    population: dict[str, object] | None = None,
) -> arviz_compat.Posterior:
    """The container with these groups, and with those that every posterior has."""
    problem, recordings = model.problem, model.study.recordings
    unneeded = {move.name for move in IN_LOGS if np.isnan(chains.reports.get(move.name, np.nan)).all()}
    stats: arviz_compat.Variables = {
        ("failed_solves" if name == "failed" else f"acceptance_{name}"): ((), values)
        for name, values in chains.reports.items()
        if name not in unneeded
    }
    groups = {"posterior": groups["posterior"], "sample_stats": stats} | groups
    for variables in groups.values():
        for name in variables.keys() - _PLAN_DIMS:
            level(variables[name][1])
    if new is not None:
        groups["posterior_predictive"] = {"recordings": (_RECORDING_DIMS, new)}
    labels: dict[str, Sequence[object]] = {
        "weight": problem.weights,
        "task": arviz_compat.task_names(recordings.labels),
        "input": problem.inputs,
        "state": problem.states,
        "channel": model.study.noise.labels,
        "other_channel": model.study.noise.labels,
        "signal": recordings.names,
        **(coords or {}),
    }
    return arviz_compat.container(
        sampled=groups,
        observed={"recordings": (_RECORDING_DIMS, recordings.padded_values())},
        coords={name: list(own) for name, own in labels.items()},
        attrs={
            "inference_library": "ioc_ppl",
            arviz_compat.SETTINGS: model.settings.to_json(),
            arviz_compat.SOURCE: source_of(model.study),
            **({} if population is None else {arviz_compat.POPULATION: json.dumps(population)}),
        },
    )


def shared_variables(model: Prepared, sites: dict[str, np.ndarray]) -> arviz_compat.Variables:
    """Those of the weights, the parameters, the expert and the noise that are among the sites."""
    constants = [name for name in model.problem.parameters if name in sites]
    dims = {
        "theta": ("weight",),
        **{name: tuple(f"{name}_dim_{axis}" for axis in range(sites[name].ndim - 2)) for name in constants},
        **(_REACTING_DIMS if model.settings.demonstrator else {"slack": ()}),
        "noise_correlation": (),
        "noise_cov": ("channel", "other_channel"),
    }
    return {name: (dims[name], sites[name]) for name in dims if name in sites}
