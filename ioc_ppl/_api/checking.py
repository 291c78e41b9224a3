"""`check`, and the findings that the fits share with it."""

from typing import Any

import numpy as np

from .._control.arguments import check_problem
from .._control.problem import Problem
from .._findings.convergence import unfinished_search, unmixed_chains
from .._findings.identifiability import identifiability
from .._findings.misfit import misfit
from .._model.options import Priors
from .._model.reporting import Settings
from .._model.study import Study
from .._mpec import uncertainty as spread
from .._mpec.fit import Fit
from .._mpec.mode import find_mode, freeze
from .._mpec.quadratic import Quadratic
from .._mpec.search import revisit, search
from .._mpec.uncertainty import Uncertainty
from .._results.draws import Draws, read_result
from .._results.estimate import Estimate, details_of
from .._results.report import Finding, Report


def uncertainty_of(fit: Fit, method: str) -> Uncertainty:
    """By the jackknife for TLS, and from the curvature for the Bayesian fits."""
    found = (
        spread.by_jackknife(fit.model) if method == "tls" else spread.from_curvature(fit.model, noise_is_fitted=False)
    )
    return found._replace(root=spread.steady_gauge(fit.model, found.root))


def fit_findings(fit: Fit, uncertainty: Uncertainty, settings: Settings) -> list[Finding]:
    """Everything that can be told from an optimum."""
    findings = list(unfinished_search(fit))
    if fit.candidate.solved:
        findings += [*identifiability(fit.model, uncertainty, settings.fix), *misfit(fit)]
    return findings


def chain_findings(problem: Problem, draws: Draws) -> list[Finding]:
    """Everything that can be told from the chains."""
    fixed = draws.settings.fix or {}
    free = [i for i, name in enumerate(problem.weights) if name not in fixed and len(problem.weights) > 1]
    names, columns = [problem.weights[i] for i in free], [draws.by_chain("theta")[..., free]]
    for name in [*problem.parameters, *(["slack"] if "slack" in draws.table else [])]:
        values = draws.by_chain(name)
        columns.append(values.reshape(*values.shape[:2], -1))
        names += [name] * columns[-1].shape[2]
    failed = float(draws.stats["failed_solves"].mean()) if draws.stats and "failed_solves" in draws.stats else 0.0
    return list(unmixed_chains(names, np.concatenate(columns, axis=2), failed))


def check(problem: Problem, data: Any, result: Any) -> Report:
    """Look for reasons to distrust a result: the findings that the fits raise as warnings.

    Args:
        data: the recordings that were fitted. For an `Estimate` they may also be others, held out.
        result: an `Estimate` or a posterior.

    Raises:
        InputError: the result or the data don't belong to the problem.
    """
    check_problem(problem)
    known = read_result(result, problem)
    settings = details_of(known).settings if isinstance(known, Estimate) else known.settings
    study = Study(problem, data, settings.noise, Priors())
    if isinstance(known, Estimate):
        # Inverse KKT is biased, and a prior pulls, so there it is the model that is judged, refitted.
        hold = "" if known.method == "kkt" or settings.had_priors else "shared"
        starts = np.array([trajectory.states[0] for trajectory in known.trajectories])
        fit = revisit(
            study,
            details_of(known).direction,
            details_of(known).free,
            hold,
            starts if starts.shape == study.recordings.x0.shape else None,
        )
        method, slack = ("map", details_of(known).fitted_slack) if known.method == "map" else ("tls", 0.0)
        extra = [finding for finding in details_of(known).findings if finding.kind == "convergence"]
    else:
        fit, hold, method = search(study, known.warm_start(study)), "", "map"
        slack = float(np.median(known["slack"]) if settings.slack == "learn" else settings.slack)
        extra = chain_findings(problem, known)
    if slack and fit.candidate.solved:
        fit = find_mode(freeze(fit), slack, hold=hold)
    if hold:
        fit = Fit(Quadratic(fit.candidate), fit.converged, fit.saddle)
    return Report(list(dict.fromkeys(fit_findings(fit, uncertainty_of(fit, method), settings) + extra)))
