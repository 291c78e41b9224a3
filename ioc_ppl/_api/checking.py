"""`check`: the findings of a result, on demand."""

import numpy as np

from .._control.arguments import check_problem
from .._control.problem import Problem
from .._data.recordings import Data
from .._findings.collect import chain_findings, fit_findings
from .._model.options import Priors
from .._model.study import Study
from .._mpec.fit import NOTHING, SHARED
from .._mpec.mode import central_fit, freeze, mode_given
from .._mpec.restarts import revisit, total_least_squares
from .._mpec.uncertainty import by_jackknife, curvature_at, from_curvature
from .._results.arviz_compat import Posterior
from .._results.draws import fitted_part, hierarchy_of, read_result, settings_of
from .._results.estimate import Estimate, details_of
from .._results.report import Report
from .reacting import check_reacting


def check(problem: Problem, data: Data, result: Estimate | Posterior) -> Report:
    """Look for reasons to distrust a result: the findings that the fits raise as warnings.

    Args:
        data: the recordings that were fitted. For an `Estimate` they may also be others, held out. A posterior
            of other data gets a finding.
        result: an `Estimate` or a posterior.

    Raises:
        InputError: the result or the data don't belong to the problem.
    """
    check_problem(problem)
    known = read_result(result, problem)
    settings = settings_of(known)
    study = fitted_part(known, Study(problem, data, settings.noise, Priors(), settings.without))
    if hierarchy_of(known) is not None:
        from .population import check_members  # It loads NumPyro, which an estimate's check does without.

        return Report(list(dict.fromkeys(check_members(study, known))))
    if settings.demonstrator is not None:
        return Report(list(dict.fromkeys(check_reacting(study, known))))
    if isinstance(known, Estimate):
        # Inverse KKT is biased, and a prior pulls, so there it is the model that is judged, refitted.
        details, frozen = details_of(known), NOTHING if known.method == "kkt" or settings.had_priors else SHARED
        starts = np.array([trajectory.states[0] for trajectory in known.trajectories])
        starts = starts[~np.isnan(starts).all(1)]
        near = starts if starts.shape == study.recordings.x0.shape else None
        fit, slack = revisit(study, details.direction, details.free, frozen, near), details.fitted_slack
        kept = [finding for finding in details.findings if finding.kind == "convergence"]
    else:
        fit, slack, frozen = total_least_squares(study, known.mean(study)), known.slack, NOTHING
        kept = known.foreign(study) + chain_findings(problem, known)
    if slack and fit.solved:
        pilot = freeze(fit)
        shared = np.concatenate([pilot.fit.unknowns.shares, pilot.fit.unknowns.free])
        fit = mode_given(pilot, slack, shared) if frozen == SHARED else central_fit(pilot, slack)
    uncertainty = (from_curvature if slack else by_jackknife)(fit, curvature_at(fit))
    return Report(list(dict.fromkeys(fit_findings(fit, uncertainty, settings) + kept)))
