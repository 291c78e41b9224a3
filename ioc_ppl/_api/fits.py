"""The point estimates: `fit_map`, `fit_tls` and `fit_kkt`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._control.problem import Problem
from .._control.stages import Point
from .._control.trajectory import trim
from .._errors import whole_number
from .._findings.convergence import unfinished_search
from .._findings.identifiability import identifiability
from .._model import parameters
from .._model.options import Noise, Priors
from .._model.reporting import Settings, denominator
from .._model.study import Study
from .._mpec.fit import Fit
from .._mpec.inverse_kkt import inverse_kkt
from .._mpec.mode import LOOSE_SLACK, find_mode, freeze, tilt_mode
from .._mpec.objective import Candidate
from .._mpec.quadratic import Quadratic
from .._mpec.search import revisit, search
from .._mpec.uncertainty import Uncertainty, from_draws
from .._results.draws import Draws
from .._results.estimate import Details, Estimate, reported
from .._results.report import Finding, raise_warnings
from .._runtime import compiled
from .checking import fit_findings, uncertainty_of
from .sampled import from_posterior, from_short_chain
from .settings import INHERITED, settle, warn_of_lost_priors


def fit_tls(
    problem: Problem,
    data: Any,
    *,
    posterior: Any = None,
    fix: Mapping[str, float] | None = INHERITED,
    noise: Noise = INHERITED,
) -> Estimate:
    """Total least squares: the exactly optimal trajectories that are nearest to the recordings.

    It assumes only zero-mean noise, and runs no chain. Its intervals come from the jackknife over
    demonstrations or, with fewer than three, from the noise model.

    Args:
        data: `Demonstrations`, or a list or dict of them: several tasks with one θ.
        posterior: from `sample`. The search starts at its mean, and inherits its `fix` and `noise`.
        fix: {name: value}, to report θ with that weight at that value. With None the absolute values sum to one.
        noise: the noise model, by default `Noise()`.

    Raises:
        InputError: an argument is malformed, or a function returns NaN along the recordings.

    Warns:
        FitWarning: for each finding of `check`.
    """
    draws = None if posterior is None else Draws(posterior, problem, "posterior")
    settings = settle(problem, fix, noise, earlier=draws.settings if draws else None)
    study = Study(problem, data, settings.noise, Priors())
    return _conclude("tls", search(study, draws.warm_start(study) if draws else None), settings)


def fit_map(
    problem: Problem,
    data: Any,
    *,
    posterior: Any = None,
    fix: Mapping[str, float] | None = INHERITED,
    noise: Noise = INHERITED,
    priors: Priors | None = None,
    slack: float | str = INHERITED,
    seed: int = 0,
) -> Estimate:
    """The paper's MAP problem, with Σ_U at its posterior mean. Its intervals come from the curvature there.

    At a slack of one or more that mode is biased, so the weights and parameters and their intervals come
    from the chain instead, and the trajectories are the mode given them.

    Args:
        posterior: from `sample`. Its means give the noise and the start, and its `fix`, `noise` and `slack`
            are inherited. Without it, or with another `noise`, a short chain runs first.
        priors, slack, seed: as for `sample`. Priors aren't inherited: pass them again.
        data, fix, noise: as for `fit_tls`.

    Raises:
        InputError: an argument is malformed, or a function returns NaN along the recordings.

    Warns:
        FitWarning: for each finding of `check`.
    """
    draws = None if posterior is None else Draws(posterior, problem, "posterior")
    settings = settle(problem, fix, noise, slack, priors, draws.settings if draws else None)
    seed = whole_number("seed", seed, 0)
    study = Study(problem, data, settings.noise, priors or Priors())
    if draws:
        warn_of_lost_priors(draws.settings, priors)
    first = search(study, draws.warm_start(study) if draws else None)
    if not first.candidate.solved:
        return _conclude("map", first, settings)
    pilot = freeze(first)
    sampled = from_posterior(draws, settings, study) if draws else None
    noise_state, used_slack, theta, free = sampled or from_short_chain(pilot, settings, seed)
    if used_slack < LOOSE_SLACK:
        return _conclude("map", find_mode(pilot, used_slack, noise_state), settings)
    # With so much slack the joint mode is far out in a funnel, and the curvature no guide to the width.
    shares = theta * pilot.candidate.goal.calibration.weight_scale
    points = np.hstack([shares / np.abs(shares).sum(1, keepdims=True), free])
    fit = tilt_mode(pilot, used_slack, noise_state, points.mean(0))
    uncertainty = from_draws(fit.model, points)
    return _estimate("map", fit, uncertainty, settings, fit_findings(fit, uncertainty, settings))


def fit_kkt(problem: Problem, data: Any, *, fix: Mapping[str, float] | None = None) -> Estimate:
    """Inverse KKT: least squares on each demonstration's stationarity residual, as if it had no noise.

    This is the baseline, and it is biased. Its intervals show its scatter, but not its bias.

    Raises:
        InputError: an input wasn't recorded, x0 is unknown, or the problem has parameters.
    """
    settings = settle(problem, fix, None)
    study = Study(problem, data, settings.noise, Priors())
    theta, scatter = inverse_kkt(study)
    held = revisit(study, theta, np.zeros(0), "shared")
    fit = Fit(Quadratic(held.candidate), held.converged, held.saddle)
    modelled, scale = uncertainty_of(fit, "map"), fit.candidate.goal.calibration.weight_scale
    root = modelled.root
    if scatter.size:
        root = np.hstack([scale[:, None] * scatter / np.abs(theta * scale).sum(), 30 * modelled.weak])
    found = modelled._replace(root=root, dof=max(scatter.shape[1] - 1.0, 1.0), method="its scatter, without its bias")
    findings = list(unfinished_search(fit))
    if fit.candidate.solved:
        findings += identifiability(fit.model, found, settings.fix)
    return _estimate("kkt", fit, found, settings, findings)


def _conclude(method: str, fit: Fit, settings: Settings) -> Estimate:
    uncertainty = uncertainty_of(fit, method)
    return _estimate(method, fit, uncertainty, settings, fit_findings(fit, uncertainty, settings))


@compiled
def _parameter_slopes(problem: Problem, free: Any) -> Any:
    return parameters.constrain(problem, free), jax.jacfwd(lambda free: parameters.constrain(problem, free))(free)


def _parameter_table(candidate: Candidate, root: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """The parameters' values, and each entry's sd and bounds."""
    problem, free = candidate.goal.study.problem, candidate.unknowns.free
    if not problem.parameters:
        return {}, np.zeros((0, 3))
    values, slopes = jax.tree.map(np.array, _parameter_slopes(problem, free))
    rows = [
        np.stack([np.linalg.norm(slopes[name] @ root, axis=-1), *parameters.support_bounds(prior)], -1).reshape(-1, 3)
        for name, prior in problem.parameters.items()
    ]
    return {name: values[name] if values[name].ndim else float(values[name]) for name in problem.parameters}, np.vstack(
        rows
    )


def _estimate(method: str, fit: Fit, uncertainty: Uncertainty, settings: Settings, findings: list[Finding]) -> Estimate:
    candidate, response = fit.candidate, fit.candidate.response
    study, calibration, theta = candidate.goal.study, candidate.goal.calibration, candidate.theta
    problem, q = study.problem, len(theta)
    scale = calibration.weight_scale * calibration.strength(candidate.unknowns.shares)
    total, divisor = np.abs(theta).sum() or 1.0, denominator(problem.weights, settings.fix, theta) @ theta
    variables, multipliers = (np.array(part) for part in response.start.point[::2])
    tilts = candidate.unknowns.tilt * calibration.tilt_scale[:, None]
    costs = reported(response.cost + (tilts * variables[:, :, len(problem.states) :]).sum((1, 2)), divisor)
    multipliers = reported(multipliers, divisor)
    values, rows = _parameter_table(candidate, uncertainty.root[q:])
    estimate = Estimate(
        method=method,
        weights=problem.weights,
        parameters=values,
        trajectories=[
            trim(
                problem,
                Point(variables[t], None, multipliers[t]),
                horizon,
                float(costs[t]),
                bool(response.converged[t]),
            )
            for t, horizon in enumerate(study.recordings.horizons)
        ],
        noise_cov=np.array(candidate.noise.cov),
        converged=bool(fit.converged and candidate.solved),
        _details=Details(
            direction=theta / total,
            signed=study.signed,
            free=candidate.unknowns.free,
            root=np.vstack([uncertainty.root[:q] / scale[:, None] / total, uncertainty.root[q:]]),
            dof=uncertainty.dof,
            interval_method=uncertainty.method,
            parameter_rows=rows,
            noise_correlation=float(candidate.noise.correlation),
            fitted_slack=candidate.goal.slack,
            settings=settings,
            findings=findings,
        ),
    )
    raise_warnings(findings)
    return estimate
