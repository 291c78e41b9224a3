"""The routes of the public calls for a `Population`."""

from collections import Counter

import numpy as np

from .._control.problem import Problem
from .._data.design import Design, design_of
from .._data.population import NOISE, Population
from .._errors import InputError, check_names, quoted
from .._findings.collect import chain_findings
from .._findings.convergence import unfinished_search
from .._findings.population import member_misfit, named_members, population_findings
from .._findings.reacting import unfinished_scoring
from .._mcmc.driver import Chains, run_chains
from .._mcmc.memory import check_memory
from .._mcmc.population_prepared import PreparedPopulation
from .._model.reacting import POSTERIOR_NAMES, Reacting
from .._model.reporting import INFORMATIVE_SLACK, Settings
from .._model.study import Study
from .._model.traits import Latents
from .._mpec.fit import Fit
from .._mpec.population_start import MemberGuess, fit_population
from .._mpec.reacting import fit_candidates
from .._mpec.restarts import total_least_squares
from .._mpec.scored import ScoredFit
from .._results.arviz_compat import MODEL_VARIABLES, Posterior
from .._results.draws import Draws
from .._results.estimate import Estimate, details_of
from .._results.from_population import population_estimate, population_posterior, population_sampled, reported_draws
from .._results.hierarchy import safe_name, varying_names
from .._results.report import Finding, raise_warnings
from .placing import Placed

_CHAINS, _WARMUP, _DRAWS = 2, 200, 1000  # for the intervals of `fit_map`
_OWN_NAMES = *Latents._fields, "typical_prior", "log_likelihood", "by_member", "member", "term", "group"


def _check(problem: Problem, population: Population, settings: Settings) -> Design:
    """Refuse what the model of a population can't take."""
    check_names("varying", population.varying, [*problem.parameters, NOISE], "problem's parameters, and the noise,")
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
    names = [*_OWN_NAMES, *MODEL_VARIABLES, *POSTERIOR_NAMES * bool(settings.demonstrator), *problem.parameters]
    names += [variable for name in ("theta", *population.varying) for variable in varying_names(name, groups)]
    if taken := [name for name, count in Counter(names + [f"by_{safe_name(g)}" for g in groups]).items() if count > 1]:
        raise InputError(f"With a Population, {quoted(taken)} would name two things. Rename that parameter or column.")
    return design_of(population)


def _guess_from(draws: Draws | None, study: Study, design: Design) -> MemberGuess | None:
    """The members' posterior means, if it is a posterior of these members with these weights."""
    hierarchy = draws and draws.hierarchy
    if not hierarchy or hierarchy.design.members != design.members:
        return None
    values = hierarchy.traits.values(hierarchy.latents.traits, hierarchy.latents.free).mean(0)
    guess = MemberGuess(np.asarray(hierarchy.traits.theta(values)), np.asarray(hierarchy.traits.free(values)))
    return guess if np.array_equal(hierarchy.traits.signed, study.signed | ~study.present) else None


def prepare(study: Study, settings: Settings, draws: Draws | None = None, *, exact: bool = True) -> PreparedPopulation:
    """The model, at its mode."""
    assert study.population is not None
    design = _check(study.problem, study.population, settings)
    pooled: Fit | list[ScoredFit]
    if settings.demonstrator is None:
        best = pooled = total_least_squares(study)
        failure = None if best.solved else next(unfinished_search(best))
    else:
        pooled = fit_candidates(Reacting(study, settings.demonstrator), with_priors=False)
        failure = None if pooled[0].solved else next(unfinished_scoring(pooled[0]))
    if failure:
        raise InputError(f"There is nothing to fit. {failure}")
    fits = fit_population(pooled, design, settings.fix, _guess_from(draws, study, design))
    crowd, measured = fits[0].crowd, fits[0].standing.measured
    if not measured.solved.all():
        failing = named_members(design.members, crowd.by_member(~measured.solved) > 0)
        raise InputError(f"The forward solve failed for {failing}. Fit that data alone, which says why.")
    if not np.isfinite(fits[0].value):
        raise InputError(
            "The priors give zero density to all the typical weights that were tried. Check their supports."
        )
    return PreparedPopulation(fits, pooled if isinstance(pooled, Fit) else pooled[0], design, settings, exact=exact)


def fit_members(study: Study, settings: Settings, draws: Draws | None, seed: int) -> Estimate:
    """`fit_map`. Its intervals come from chains on the likelihood's expansion, which solve nothing."""
    check_memory(study, _CHAINS * _DRAWS, members=True)
    model = prepare(study, settings, draws, exact=False)
    chains = run_chains(model, chains=_CHAINS, warmup=_WARMUP, draws=_DRAWS, seed=seed)
    hierarchy, variables = reported_draws(model, chains.sites)
    findings = population_findings(model.fits, model.pooled, model.design, reported=True)
    findings += chain_findings(study.problem, population_sampled(model, chains, variables))
    estimate = population_estimate(model, hierarchy, variables, findings)
    raise_warnings(findings)
    return estimate


def conclude(model: PreparedPopulation, chains: Chains, predictive_seed: int | None) -> tuple[Posterior, list[Finding]]:
    hierarchy, variables = reported_draws(model, chains.sites)
    findings = population_findings(model.fits, model.pooled, model.design, reported=False)
    findings += chain_findings(model.problem, population_sampled(model, chains, variables))
    return population_posterior(model, chains, hierarchy, variables, predictive_seed), findings


def check_members(study: Study, result: Estimate | Draws) -> list[Finding]:
    """A posterior of these data is judged by its model, refitted. Else each member is fitted under the result."""
    if isinstance(result, Estimate):
        kept = [finding for finding in details_of(result).findings if finding.kind != "misfit"]
    else:
        kept = result.foreign(study) + chain_findings(study.problem, result)
        assert result.hierarchy is not None
        if result.is_of(study) and (population := study.population) and _same(population, result.hierarchy.design):
            model = prepare(study, result.settings, result)
            return population_findings(model.fits, model.pooled, model.design, reported=False) + kept
    placed = Placed.members(study, result)
    if not placed.standing.measured.solved.all():
        message = "The forward solve failed in some of these tasks, so the result can't be checked on them."
        return [*kept, Finding("convergence", (), message, "Call solve with their x0 and context, which says why.")]
    return kept + member_misfit(placed.crowd, placed.standing)


def _same(population: Population, design: Design) -> bool:
    named = map(set, (population.effects, population.groups, population.varying))
    return (
        list(named) == [set(design.effects), set(design.groups), set(design.varying)]
        and design_of(population) == design
    )
