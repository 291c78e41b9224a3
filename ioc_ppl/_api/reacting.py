"""The routes of the public calls for an expert who reacts."""

import numpy as np

from .._demonstrator.levels import recording_levels, source_count
from .._findings.collect import chain_findings
from .._findings.reacting import innovation_misfit, reacting_findings, unfinished_scoring
from .._model.reacting import Reacting
from .._model.reporting import Settings
from .._model.study import Study
from .._mpec.reacting import Guess, fit_candidates, held_at, plausible
from .._mpec.scored import ScoredFit
from .._mpec.scored_uncertainty import spread_of
from .._results.details import Method
from .._results.draws import Draws, settings_of
from .._results.estimate import Estimate, details_of
from .._results.from_scored import to_reacting_estimate
from .._results.joint_draws import draws_at, noise_rows
from .._results.report import Finding, raise_warnings


def fit_reacting(method: Method, study: Study, settings: Settings, draws: Draws | None) -> Estimate:
    """`fit_tls` or `fit_map`. The two differ only in the priors on the weights."""
    assert settings.demonstrator is not None
    model = Reacting(study, settings.demonstrator)
    fits = plausible(fit_candidates(model, method == "map", None if draws is None else _guess_from(draws, model)))
    spreads = [spread_of(fit) for fit in fits]
    findings = reacting_findings(fits, spreads[0], settings, widened=True)
    uncertainties = {fit: spread.uncertainty for fit, spread in zip(fits, spreads, strict=True)}
    estimate = to_reacting_estimate(method, uncertainties, settings, findings)
    raise_warnings(findings)
    return estimate


def _guess_from(draws: Draws, model: Reacting) -> Guess:
    """The posterior mean. One of another model, or of other data, gives no levels."""
    study, levels = model.study, np.full(len(model.open), np.nan)
    theta, free, _ = draws.mean(study)
    if draws.settings.demonstrator == model.expert and draws.is_of(study):
        drawn = draws_at(draws, study.problem, np.arange(len(draws["theta"])))
        levels = np.concatenate([(drawn.deviations**2).mean(0), recording_levels(drawn.cov.mean(0))])
    return Guess(theta, free, levels)


def filtered_at(study: Study, result: Estimate | Draws) -> ScoredFit:
    """The filter along the study's trials, at the estimate or the middle of the posterior."""
    expert, problem = settings_of(result).demonstrator, study.problem
    assert expert is not None
    if isinstance(result, Estimate):
        found = details_of(result).expert
        assert found is not None
        best = found.candidates[0]
        theta, free, lookahead = best.direction, best.free, best.lookahead
        variances, cov = best.levels[: source_count(problem)], result.noise_cov
    else:
        drawn = draws_at(result, problem, np.arange(len(result["theta"])))
        lookahead = int(np.bincount(drawn.lookahead).argmax())
        own = drawn.lookahead == lookahead
        theta, free = np.median(drawn.theta[own], axis=0), np.median(result.free(problem)[own], axis=0)
        variances, cov = np.median(drawn.deviations[own], axis=0) ** 2, drawn.cov[own].mean(0)
    rows = noise_rows(result, study)
    levels = np.concatenate([variances, recording_levels(cov[np.ix_(rows, rows)])])
    return held_at(Reacting(study, expert).looking(lookahead), Guess(theta, free, levels))


def check_reacting(study: Study, result: Estimate | Draws) -> list[Finding]:
    """An estimate's innovations are tested on these data. For a posterior the model is judged, refitted."""
    settings = settings_of(result)
    assert settings.demonstrator is not None
    if isinstance(result, Draws):
        model = Reacting(study, settings.demonstrator)
        fits = plausible(fit_candidates(model, False, _guess_from(result, model)))
        findings = reacting_findings(fits, spread_of(fits[0]), settings, widened=False)
        return findings + result.foreign(study) + chain_findings(study.problem, result)
    fit = filtered_at(study, result)
    kept = [finding for finding in details_of(result).findings if finding.kind != "misfit"]
    return kept + [
        *unfinished_scoring(fit),
        *(innovation_misfit(fit.model, fit.judged.standardized) if fit.solved else ()),
    ]
