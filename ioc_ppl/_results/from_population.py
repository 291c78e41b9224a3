"""From a population's chains to a posterior, and to an `Estimate`."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import lax

from .._control.problem import Problem
from .._control.trajectory import Trajectory, trim
from .._demonstrator.closed_loop import batches, joined
from .._demonstrator.feedback import Sources, entry_names
from .._mcmc.driver import Chains
from .._mcmc.population_prepared import PreparedPopulation
from .._mcmc.randomness import as_key
from .._model.network import NOISE_SITES, Sites, run_model
from .._model.parameters import unconstrain_rows
from .._model.population_network import PopulationData, population_network
from .._model.reporting import denominator
from .._model.traits import Latents
from .._model.weights import normalized
from .._mpec.task_likelihoods import Reactions
from .._runtime import compiled
from .._types import Array
from . import arviz_compat
from .arviz_compat import Variables
from .details import Details
from .draws import Sampled
from .estimate import Estimate, reported
from .expert import Candidate, Expert
from .from_chains import by_trial, labelled, noise_draws
from .from_fit import with_left_out
from .hierarchy import Hierarchy, Members, safe_name, tables
from .per_draw import keys_for
from .report import Finding

LAPLACE = "the posterior, with each member's likelihood by Laplace's method"

_THINNING = 2  # of the draws that an estimate keeps
_CHANNELS = "channel", "other_channel"
_SITES = *Latents._fields, "start", *NOISE_SITES


def _latents(model: PreparedPopulation, sites: dict[str, np.ndarray]) -> Latents:
    leading, d = sites["traits"].shape[:2], len(model.data.traits.loading)
    flat = {name: sites[name].reshape(-1, *sites[name].shape[2:]) for name in model.problem.parameters}
    free = unconstrain_rows(model.problem, flat, leading[0] * leading[1])
    return Latents(
        coefficients=sites["coefficients"],
        offsets=sites.get("offsets", np.zeros((*leading, 0, d))),
        traits=sites["traits"],
        spreads=sites["spreads"],
        free=free.reshape(*leading, free.shape[1]),
        levels=sites.get("levels", np.zeros((*leading, 0))),
        candidate=sites.get("candidate", np.zeros(leading)).astype(int),
    )


def _reported(model: PreparedPopulation, latents: Latents, cov: Array) -> tuple[Hierarchy, Variables]:
    """Where the traits hold the mean noise level, that moves into Σ_U."""
    data, expert = model.data, model.fits[0].crowd.expert
    if data.rescaled:
        level = latents.coefficients[..., 0, -1] * data.traits.coefficient_sd[0, -1]
        cov = cov * np.exp(2 * (level - data.log_size(cov)))[..., None, None]
        coefficients, traits = np.array(latents.coefficients), np.array(latents.traits)
        coefficients[..., 0, -1], traits[..., -1] = 0.0, traits[..., -1] - level[..., None]
        latents = latents._replace(coefficients=coefficients, traits=traits)
    hierarchy = Hierarchy(model.design, data.places, data.traits, data.level_map, latents)
    sources = expert.model.sources if isinstance(expert, Reactions) else ()
    variables = hierarchy.variables(model.problem, data.scale, sources)
    return hierarchy, variables | {"noise_cov": variables.get("noise_cov", (_CHANNELS, np.asarray(cov)))}


def reported_draws(model: PreparedPopulation, sites: dict[str, np.ndarray]) -> tuple[Hierarchy, Variables]:
    hierarchy, variables = _reported(model, _latents(model, sites), noise_draws(sites, model.data.noise_cov))
    return hierarchy, variables | {name: ((), sites[name]) for name in ["noise_correlation"] if name in sites}


def population_sampled(model: PreparedPopulation, chains: Chains, variables: Variables) -> Sampled:
    values = {name: draws for name, (_, draws) in variables.items()}
    return Sampled(values, model.settings, float(chains.reports["failed"].mean()))


def _coords(model: PreparedPopulation) -> dict[str, Sequence[object]]:
    problem, design, population = model.problem, model.design, model.study.population
    assert population is not None
    return {
        "weight": problem.weights,
        "input": problem.inputs,
        "state": problem.states,
        "member": arviz_compat.task_names(list(population.datasets)),
        "term": design.terms,
        "group": next(reversed(design.groups.values()), []),
    }


def population_posterior(
    model: PreparedPopulation, chains: Chains, hierarchy: Hierarchy, variables: Variables, predictive_seed: int | None
) -> arviz_compat.Posterior:
    """ArviZ's container. It has no trajectories, which would take most of the memory and which `predict` gives."""
    sites, draws = chains.sites, hierarchy.draws()
    likelihoods: Variables = {
        "recordings": (("demonstration",), by_trial(model, sites["log_likelihood"])),
        "by_member": (("member",), sites["by_member"]),
        **{f"by_{safe_name(name)}": (("group",), sites["by_group"]) for name in list(model.design.groups)[-1:]},
    }
    latent: Variables = {n: (tuple(f"{n}_axis_{axis}" for axis in range(v.ndim - 2)), v) for n, v in draws.items()}
    groups = {"posterior": variables, "log_likelihood": likelihoods, arviz_compat.LATENT: latent}
    new = None
    if predictive_seed is not None:
        new, from_prior = _predictive(model, sites, predictive_seed)
        # A prior on the typical weights is a factor of the density, which these draws would leave out.
        partial = ("theta", "member_theta") if model.study.beliefs.named else ()
        groups["prior"] = {
            n: v
            for n, v in reported_draws(model, from_prior)[1].items()
            if n not in partial and np.isfinite(v[1]).all()
        }
    return labelled(model, chains, groups, new, _coords(model), hierarchy.frame())


def _predictive(
    model: PreparedPopulation, sites: dict[str, np.ndarray], seed: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    shape, recordings = sites["traits"].shape[:2], model.study.recordings
    own: Sites = {n: v.reshape(-1, *v.shape[2:]) for n, v in sites.items() if n in (*_SITES, *model.problem.parameters)}
    keys = keys_for(np.random.SeedSequence(seed).spawn(1)[0], (shape[0] * shape[1],))
    found = joined(
        [_predict(model.problem, model.data.by_trial, *batch) for batch, _ in batches((own, keys))], len(keys)
    )
    drawn, from_prior = jax.tree.map(lambda values: values.reshape(*shape, *values.shape[1:]), found)
    return np.where(recordings.seen, drawn, np.nan)[..., : recordings.horizons.max() + 1, :], from_prior


@compiled
def _predict(problem: Problem, data: PopulationData, draws: Sites, keys: Array) -> tuple[Array, Sites]:
    """For each draw, new recordings, and the sites of a draw from the prior; NaN where that is improper."""

    def one(row: tuple[Sites, Array]) -> tuple[Array, Sites]:
        sites = {name: value.astype(int) if name == "candidate" else value for name, value in row[0].items()}
        key, *own = jax.random.split(as_key(row[1]), 1 + len(sites))
        trace = run_model(population_network, sites, problem, data)
        prior, keys = dict(sites), dict(zip(sites, own, strict=True))
        for names in [name for name in sites if name not in ("offsets", "traits")], ["offsets"], ["traits"]:
            given = run_model(population_network, prior, problem, data)
            for name in filter(sites.__contains__, names):
                try:
                    prior[name] = given[name]["fn"].sample(keys[name])
                except NotImplementedError:
                    prior[name] = np.nan * prior[name]
        return trace["recordings"]["fn"].sample(key), prior

    return lax.map(one, (draws, keys))


def population_estimate(
    model: PreparedPopulation, hierarchy: Hierarchy, variables: Variables, findings: list[Finding]
) -> Estimate:
    """The mode, with the intervals of these draws."""
    best, problem = model.fits[0], model.problem

    def thinned(values: Array) -> np.ndarray:
        return np.asarray(values[:, ::_THINNING]).reshape(len(values) * len(values[0, ::_THINNING]), *values.shape[2:])

    mode = _reported(model, best.latents._replace(candidate=0), model.data.noise_cov)[1]
    rows = tables({n: (dims, thinned(values)) for n, (dims, values) in variables.items()}, _coords(model), mode)
    hierarchy = hierarchy._replace(latents=jax.tree.map(thinned, hierarchy.latents))
    direction, free = np.asarray(normalized(mode["theta"][1])), np.asarray(best.latents.free)
    root, expert = np.zeros((len(direction) + len(free), 0)), None
    values = {name: mode[name][1] if mode[name][0] else float(mode[name][1]) for name in problem.parameters}
    constants = np.concatenate([np.zeros(0), *map(np.ravel, values.values())])
    blank = np.full((len(constants), 3), np.nan)
    if isinstance(reactions := best.crowd.expert, Reactions):
        at = best.crowd.at(best.standing)
        candidate = Candidate(
            direction, free, root, blank, constants, at.levels, np.zeros((len(at.levels), 0)), at.lookahead, 1.0
        )
        expert = Expert(Sources(*map(list, entry_names(problem))), reactions.model.open, [candidate])
    trajectories = _trajectories(model)
    planned = not (isinstance(reactions, Reactions) and reactions.failures.any())
    solved = planned and all(trajectory.converged for trajectory in trajectories)
    return Estimate(
        method="map",
        weights=problem.weights,
        parameters=values,
        trajectories=with_left_out(model.study, trajectories),
        noise_cov=mode["noise_cov"][1],
        converged=best.converged and solved and not best.stuck.any(),
        _details=Details(
            direction=direction,
            signed=model.study.signed,
            free=free,
            root=root,
            dof=np.inf,
            interval_method=LAPLACE,
            parameter_rows=blank,
            noise_correlation=float(best.standing.noise.correlation) if best.standing.noise else 0.0,
            fitted_slack=0.0,
            settings=model.settings,
            findings=findings,
            channels=tuple(model.study.noise.labels),
            expert=expert,
            members=Members(hierarchy, rows),
        ),
    )


def _trajectories(model: PreparedPopulation) -> list[Trajectory]:
    """Each task's, with the cost and the multipliers in the scale of its member's reported weights."""
    best, problem = model.fits[0], model.problem
    at = best.crowd.at(best.standing)
    course, found = model.study.folding.tasks(best.crowd.expert.courses(at)), []
    for index, (horizon, theta) in enumerate(zip(model.study.recordings.horizons, at.tasks.theta, strict=True)):
        point, _, cost, solved = course(index)
        divisor = denominator(problem.weights, model.settings.fix, theta) @ theta
        point = point._replace(multipliers=reported(point.multipliers, divisor))
        found.append(trim(problem, point, horizon, float(reported(cost, divisor)), bool(solved.all())))
    return found
