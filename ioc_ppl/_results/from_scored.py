"""From the fits for an expert who reacts to an `Estimate`."""

import numpy as np
from scipy import special

from .._control.trajectory import Trajectory, trim
from .._demonstrator.feedback import Sources, entry_names
from .._demonstrator.levels import recording_cov
from .._model.reporting import Settings, denominator
from .._mpec.scored import ScoredFit
from .._mpec.uncertainty import Uncertainty
from .details import Details, Method
from .estimate import Estimate, reported
from .expert import Candidate, Expert
from .from_fit import direction_and_root, parameter_table
from .report import Finding


def to_reacting_estimate(
    method: Method, fits: dict[ScoredFit, Uncertainty], settings: Settings, findings: list[Finding]
) -> Estimate:
    """`fits` are the plausible candidates, with the best first."""
    best, problem = next(iter(fits)), next(iter(fits)).study.problem
    chances = special.softmax(np.nan_to_num([-fit.value for fit in fits]))
    candidates = [_candidate(fit, fits[fit], chance) for fit, chance in zip(fits, chances, strict=True)]
    spanning = ", and span the lookaheads " + ", ".join(str(each.lookahead) for each in candidates)
    return Estimate(
        method=method,
        weights=problem.weights,
        parameters=parameter_table(problem, best.free, candidates[0].root[len(problem.weights) :])[0],
        trajectories=_trajectories(best, settings),
        noise_cov=np.asarray(recording_cov(problem, best.levels)),
        converged=best.converged and not best.failures and bool(best.course.solved.all()),
        _details=Details(
            direction=candidates[0].direction,
            signed=best.study.signed,
            free=candidates[0].free,
            root=candidates[0].root,
            dof=min(uncertainty.dof for uncertainty in fits.values()),
            interval_method=fits[best].method + spanning * (len(fits) > 1),
            parameter_rows=candidates[0].parameter_rows,
            noise_correlation=0.0,
            fitted_slack=0.0,
            settings=settings,
            findings=findings,
            channels=tuple(best.study.noise.labels),
            expert=Expert(Sources(*map(list, entry_names(problem))), best.model.open, candidates),
        ),
    )


def _candidate(fit: ScoredFit, uncertainty: Uncertainty, probability: float) -> Candidate:
    q, free = len(fit.theta), np.asarray(fit.free)
    direction, root = direction_and_root(fit, uncertainty)
    values, rows = parameter_table(fit.study.problem, free, root[q : q + len(free)])
    level_root = np.zeros((len(fit.levels), root.shape[1]))
    level_root[fit.model.open] = root[q + len(free) :]
    constants = np.concatenate([np.zeros(0), *map(np.ravel, values.values())])
    shared = direction, free, root[: q + len(free)], rows, constants
    return Candidate(*shared, fit.levels, level_root, fit.model.lookahead, float(probability))


def _trajectories(fit: ScoredFit, settings: Settings) -> list[Trajectory]:
    problem, course, theta = fit.study.problem, fit.study.folding.tasks(fit.course), np.asarray(fit.theta)
    divisor, found = denominator(problem.weights, settings.fix, theta) @ theta, []
    for index, horizon in enumerate(fit.study.recordings.horizons):
        point, _, cost, solved = course(index)
        point = point._replace(multipliers=reported(point.multipliers, divisor))
        found.append(trim(problem, point, horizon, float(reported(cost, divisor)), bool(solved.all())))
    return found
