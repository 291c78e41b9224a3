"""A `Population`, as the public calls reach it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress
from typing import cast

import jax
import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import scatter_root
from ioc_ppl._data.population import NOISE, Population, members_of
from ioc_ppl._data.recordings import Data
from ioc_ppl._errors import InputError, check_names, quoted
from ioc_ppl._experts.mode import Mode, findings_of
from ioc_ppl._findings.convergence import chain_findings, in_tasks, left_out
from ioc_ppl._mcmc.driver import run_chains
from ioc_ppl._mcmc.memory import check_memory
from ioc_ppl._mcmc.posterior import to_sampled
from ioc_ppl._model.settings import INFORMATIVE_SLACK, Settings
from ioc_ppl._model.situation import Draw
from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import normalized
from ioc_ppl._report import Finding
from ioc_ppl._results.arviz_compat import MODEL_VARIABLES
from ioc_ppl._results.details import Intervals, Method, candidate_at
from ioc_ppl._results.draws import Draws
from ioc_ppl._results.intervals import tables_of
from ioc_ppl._results.paths import FittedPaths
from ioc_ppl._results.result import Estimated, Result
from ioc_ppl._search.local_fit import without_failing_tasks

from ..interface import DRAWS_FOR_DOUBT, Answer, Doubt, Placement, Pooling
from .design import Design, design_of
from .hierarchy import Hierarchy, safe_name, varying_names
from .mode import PopulationMode, named_members
from .placement import Placed, typical_draws, who_are
from .sampler import PopulationSampler
from .search import MemberGuess, fit_population
from .traits import Latents

_CHAINS, _WARMUP, _DRAWS = 2, 200, 1000  # for the intervals of `fit_map`
_THINNING = 2  # of the draws that an estimate keeps
_DRAWS_TO_PLACE = 200  # for the prior under which `check` fits other members
_PER_MEMBER = 3  # copies of a member's values in a draw: as traits, as weights, and on the way from one to the other
_OWN_NAMES = *Latents._fields, "typical_prior", "log_likelihood", "by_member", "member", "term", "group"


class Hierarchical(Pooling):
    """Its sites in the NumPyro model are `MemberSites`."""

    def fit(self, study: Study, settings: Settings, method: Method, start: Draws | None, seed: int) -> Answer:
        """The intervals come from chains on the likelihood's expansion, which solve nothing."""
        check_memory(study, _CHAINS * _DRAWS, self.values_per_draw(study))
        modes = _modes(study, settings, start)
        model = PopulationSampler([mode.fit for mode in modes], modes[0].design, settings, exact=False)
        chains = run_chains(model, chains=_CHAINS, warmup=_WARMUP, draws=_DRAWS, seed=seed)
        noise = modes[0].situation.noise
        latents, cov = model.with_mean_noise_out(modes[0].fit.latents._replace(candidate=0), *noise[:2])
        intervals = _intervals(modes[0], latents, model, chains.sites)
        remarks = chain_findings(study.problem, to_sampled(model, chains))
        size = np.sqrt(cov[0, 0] / noise.cov[0, 0])
        return Answer(modes, noise.portable().in_units(size)._replace(cov=cov), intervals, remarks)

    def fit_for_chains(self, study: Study, settings: Settings) -> Sequence[Mode]:
        return _modes(study, settings, None)

    def values_per_draw(self, study: Study) -> int:
        return _PER_MEMBER * len(study.recordings.labels) * (len(study.present) + len(study.parameter_prior.centre) + 1)

    def check_shared(self, study: Study, call: str) -> None:
        if asked := [name for name in ("effects", "varying") if getattr(study.origin, name)]:
            raise InputError(
                f"{call} fits one θ to all members, so it can't take {' or '.join(asked)}. Use sample or fit_map."
            )
        if (clusters := study.clusters) and clusters.of_task.max() < 1:
            raise InputError(
                f"The errors of {call} come from {clusters.name}, so a Population needs at least two of those."
            )

    def findings(self, study: Study, result: Estimated | Draws) -> list[Finding]:
        """On its own data a result is judged by its modes. On others, each member is fitted under the result."""
        part = result.fitted_part(study)
        if result.is_of(part) and _has_design(study.origin, Hierarchy.of(result).design):
            modes = _modes(study, result.settings, None)
            return findings_of(modes, result.settings, reported=isinstance(result, Estimated))
        place = partial(Placed, result=result, count=_DRAWS_TO_PLACE, singly=False)
        placed = without_failing_tasks(part, place, lambda placed: placed.pilot.fit)
        part = placed.pilot.study
        if placed.failing.any():
            where = in_tasks(part, part.recordings.by_task(placed.failing) > 0)
            message = f"The forward solve failed{where}, so the result can't be checked on these data."
            return [Finding("convergence", (), message, "Call solve with that x0 and context, which says why.")]
        return [*left_out(part), *placed.misfit()]

    def draws(self, problem: Problem, result: Result, count: int, seed: int, member: object = None) -> Draw:
        rng = np.random.default_rng(seed)
        hierarchy, layout, typical = typical_draws(problem, result, count, rng)
        new = member is None or isinstance(member, Mapping)
        places = hierarchy.design.place_at(member if isinstance(member, Mapping) else {})
        mean, cov = hierarchy.member_priors(places, np.array([-1 if new else hierarchy.design.position(member)]))
        traits = mean + new * (np.linalg.cholesky(cov) @ rng.standard_normal((*mean.shape, 1)))[..., 0]
        values = hierarchy.traits.values(traits, hierarchy.latents.free)[:, 0]
        scales = hierarchy.traits.noise_scales(values)
        scale = scales[:, -1]
        theta = np.asarray(normalized(hierarchy.traits.theta(values)))
        free = np.asarray(hierarchy.traits.free(values))
        noise = typical.noise.in_units(scale[:, None] * np.hstack([hierarchy.traits.slopes(values, theta), free**0]))
        return typical._replace(
            theta=theta,
            free=free,
            own=np.asarray(layout.scaled(typical.own, scales)),
            noise=noise._replace(cov=noise.cov * scale[:, None, None] ** 2),
        )

    def doubt(self, problem: Problem, result: Result) -> Doubt:
        typical = typical_draws(problem, result, DRAWS_FOR_DOUBT, np.random.default_rng(0))[2]
        new = self.draws(problem, result, DRAWS_FOR_DOUBT, 0)  # Each is around the same draw of the typical member.
        found = Doubt.of(typical)
        between = scatter_root(np.hstack([new.theta - typical.theta, new.free - typical.free]))
        return Doubt(found.centre._replace(own=new.middle().own, noise=new.middle().noise), found.root, between)

    def paths(self, result: Result, member: object = None) -> FittedPaths:
        hierarchy = Hierarchy.of(result)
        if member is None or isinstance(member, Mapping) or len(hierarchy.task_members) != len(result.paths):
            return super().paths(result)
        return FittedPaths(compress(result.paths, hierarchy.task_members == hierarchy.design.position(member)))

    def members(self, study: Study, result: Result) -> list[object]:
        hierarchy = Hierarchy.of(result)
        known = who_are(study.origin, hierarchy)[1][members_of(study.origin, study.recordings.labels)]
        return [hierarchy.design.members[position] if position >= 0 else None for position in known]

    def place(self, study: Study, result: Result, count: int, *, singly: bool = False) -> Placement:
        return Placed(study, result, count, singly=singly)


def _modes(study: Study, settings: Settings, start: Draws | None) -> list[PopulationMode]:
    design = _checked_design(study.problem, cast(Population, study.origin), settings)
    pilots = settings.expert.pilots(study, settings)
    if not pilots[0].solved:
        raise InputError(f"There is nothing to fit. {next(pilots[0].faults(True))}")
    fits = fit_population(pilots, design, settings.fix, _guess_from(start, study, design))
    if not (solved := fits[0].point.measured.solved).all():
        failing = named_members(design, fits[0].likelihoods.by_member(~solved) > 0)
        raise InputError(f"The forward solve failed for {failing}. Fit that data alone, which says why.")
    if not np.isfinite(fits[0].value):
        raise InputError(
            "The priors give zero density to all the typical weights that were tried. Check their supports."
        )
    return [PopulationMode(fit, pilots[0], design) for fit in fits]


def _checked_design(problem: Problem, population: Population, settings: Settings) -> Design:
    """Refuse what the model of a population can't take."""
    sources = [each.name for each in settings.expert.quantities(problem) if each.is_variance and each.present]
    check_names("varying", population.varying, [*problem.parameters, NOISE, *sources], "parameters and the noises")
    if NOISE in population.varying and NOISE in problem.parameters:
        raise InputError(f"In varying, {NOISE!r} is the noise level. Rename the parameter of that name.")
    if set(problem.weights) <= {*problem.signed, *settings.without}:
        raise InputError("A Population needs a weight that isn't signed, to which the others have ratios.")
    if signed := [name for name in settings.fix or {} if name in problem.signed]:
        raise InputError(
            f"With a Population, fix must name a weight that can't be negative, but {signed[0]!r} is signed."
        )
    if settings.slack == "learn" or settings.slack > INFORMATIVE_SLACK:
        raise InputError(
            "A Population's members are taken as optimal, each for weights of its own, so leave slack out. For trials "
            "that stray from their member's plan, use Feedback or Noise(cov='trajectory'), or make each trial a member."
        )
    groups = list(population.groups)
    quantities = [quantity.name for quantity in settings.expert.quantities(problem)]
    names = [*_OWN_NAMES, *MODEL_VARIABLES, *quantities, *problem.parameters]
    differing = dict.fromkeys(["theta", NOISE, *sources, *population.varying])
    names += [variable for name in differing for variable in varying_names(name, groups)]
    if taken := [name for name, count in Counter(names + [f"by_{safe_name(g)}" for g in groups]).items() if count > 1]:
        raise InputError(f"With a Population, {quoted(taken)} would name two things. Rename that parameter or column.")
    return design_of(population)


def _has_design(data: Data, design: Design) -> bool:
    if not isinstance(data, Population):
        return False
    roles = "effects", "groups", "varying"
    same_names = all(set(getattr(data, role)) == set(getattr(design, role)) for role in roles)
    return same_names and design_of(data) == design


def _guess_from(start: Draws | None, study: Study, design: Design) -> MemberGuess | None:
    """The members' posterior means, if it is a posterior of these members with these weights."""
    if start is None or start.latent is None:
        return None
    theirs, _, traits, _, latents, _ = Hierarchy.of(start)
    if theirs.members != design.members or not np.array_equal(traits.signed, study.signed | ~study.present):
        return None
    values = traits.values(latents.traits, latents.free).mean(0)
    return MemberGuess(np.asarray(traits.theta(values)), np.asarray(traits.free(values)))


def _intervals(
    mode: PopulationMode, latents: Latents, model: PopulationSampler, sites: dict[str, np.ndarray]
) -> Intervals:
    """The mode's values at these latents, with the chains' draws."""
    at = mode.situation
    expert = mode.fit.likelihoods.expert
    thinned = {name: values[:, ::_THINNING] for name, values in sites.items()}
    drawn = {name: (dims, np.concatenate(values)) for name, (dims, values) in model.variables(thinned).items()}
    hierarchy = model.hierarchy(thinned)[0]
    best = hierarchy._replace(latents=latents)
    values = model.reported(best)
    whole = "theta", "member_theta", *expert.layout.open_choices
    tables = tables_of({name: drawn[name] for name in values}, model.coords, whole, values)

    direction = np.asarray(normalized(values["theta"][1]))
    free = best.traits.free(best.traits.typical_values(best.latents))
    no_root = np.zeros((len(direction) + len(free), 0))
    levels = np.array(at.levels)
    own = slice(expert.layout.own)
    levels[own] = expert.layout.scaled(levels[own], best.traits.noise_scales(best.traits.typical_values(best.latents)))
    found = candidate_at(model.problem, direction, free, no_root, levels)
    found = found._replace(parameter_rows=np.nan * found.parameter_rows, variant=int(at.variant))
    latent = hierarchy._replace(latents=jax.tree.map(np.concatenate, hierarchy.latents)).stored()
    method = "the posterior, with each member's likelihood by Laplace's method"
    return Intervals([found], np.inf, method, expert.layout, expert.open, tables=tables, latent=latent)
