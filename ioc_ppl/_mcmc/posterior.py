"""From the draws of the model's sites to a posterior in ArviZ's container."""

import json

import numpy as np

from .._results import arviz_compat
from .._results.arviz_compat import Posterior, Variables
from .._results.draws import Sampled
from .._results.result import digest_of_data
from .._results.rounding import level, solver_errors
from .driver import Chains
from .per_draw import predictive_draws
from .sampler import Sampler

_PLAN_DIMS = {
    "inputs": ("task", "step", "input"),
    "states": ("task", "time", "state"),
    "multipliers": ("task", "step", "constraint"),
}
_RECORDING_DIMS = "demonstration", "time", "signal"


def to_posterior(model: Sampler, chains: Chains, predictive_seed: int | None = None) -> Posterior:
    """It takes over the arrays of `chains`.

    Args:
        predictive_seed: if given, the groups `posterior_predictive` and `prior` are drawn with it.
    """
    sites = chains.sites
    study = model.study
    groups: dict[str, Variables] = {
        "posterior": model.variables(sites),
        "sample_stats": {
            ("failed_solves" if name == "failed" else f"acceptance_{name}"): ((), values)
            for name, values in chains.reports.items()
            if name not in model.optional_moves or not np.isnan(values).all()
        },
        "log_likelihood": model.log_likelihoods(sites),
    }
    source = {"digest": digest_of_data(study), "left_out": [task.position for task in study.left_out]}
    attrs = {
        "inference_library": "ioc_ppl",
        arviz_compat.SETTINGS: model.settings.to_json(),
        arviz_compat.SOURCE: json.dumps(source),
    }
    if latent := model.latent(sites):
        attrs[arviz_compat.POPULATION] = json.dumps(latent.frame)
        groups[arviz_compat.LATENT] = {
            name: (tuple(f"{name}_axis_{axis}" for axis in range(values.ndim - 2)), values)
            for name, values in latent.draws.items()
        }
    new: dict[str, Variables] = {}
    if predictive_seed is not None:
        recordings, from_prior = predictive_draws(model, sites, predictive_seed)
        new["posterior_predictive"] = {"recordings": (_RECORDING_DIMS, recordings)}
        groups["prior"] = model.prior_variables(from_prior)
    trajectories = model.trajectories(sites)
    for variables in groups.values():
        for _, values in variables.values():
            level(values)
    groups["posterior"] |= trajectories
    observed: Variables = {"recordings": (_RECORDING_DIMS, study.recordings.padded_values())}
    return arviz_compat.container(groups | new, observed, {dim: list(own) for dim, own in model.coords.items()}, attrs)


def to_sampled(model: Sampler, chains: Chains) -> Sampled:
    """The draws for a fit's own use, which needs no ArviZ."""
    plans = {name: chains.sites[name] for name in _PLAN_DIMS if name in chains.sites}
    variables = {name: values for name, (_, values) in model.variables(chains.sites).items()}
    return Sampled(variables | plans, model.settings, float(chains.reports["failed"].mean()))


def plan_variables(
    model: Sampler, sites: dict[str, np.ndarray], plans: dict[str, np.ndarray]
) -> arviz_compat.Variables:
    """The plans of whole tasks, with NaN beyond each one's end. They are changed in place.

    Args:
        plans: (chain, draw, pieces, rows, width) each, with the multipliers in the solver's scale.
    """
    from .._results.ragged import Part, padded_lazily  # It loads xarray.

    calibration, horizons = model.data.calibration, model.study.recordings.horizons
    inside = calibration.theta(sites["shares"])
    plans["multipliers"] *= ((sites["theta"] * inside).sum(-1) / (inside**2).sum(-1))[..., None, None, None]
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
