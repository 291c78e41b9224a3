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
from .._findings.report import Finding, raise_warnings
from .._model import parameters
from .._model.likelihood import NoiseState
from .._model.options import Noise, Priors
from .._model.reporting import Settings, denominator
from .._model.study import Study
from .._mpec.inverse_kkt import inverse_kkt
from .._mpec.mode import Pilot, find_mode, freeze
from .._mpec.objective import Candidate
from .._mpec.quadratic import Quadratic
from .._mpec.search import Fit, revisit, search
from .._mpec.uncertainty import Uncertainty
from .._runtime import compiled
from .checking import fit_findings, uncertainty_of
from .estimate import Estimate, reported
from .results import Draws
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
    if draws and _answers(draws, settings, study):
        noise_state, learned = draws.mean_noise(), draws["slack"] if settings.slack == "learn" else None
    else:
        noise_state, learned = _short_chain(pilot, settings, seed)
    fitted_slack = float(settings.slack) if learned is None else float(np.sqrt(np.mean(learned**2)))
    return _conclude("map", find_mode(pilot, fitted_slack, noise_state), settings)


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


def _answers(draws: Draws, settings: Settings, study: Study) -> bool:
    """Whether the posterior has the noise and the slack that these settings ask for."""
    same_noise = draws.settings.noise == settings.noise and list(draws.table["channel"].values) == study.noise.labels
    return same_noise and (settings.slack != "learn" or "slack" in draws.table)


def _short_chain(pilot: Pilot, settings: Settings, seed: int) -> tuple[NoiseState, np.ndarray | None]:
    """The posterior mean of the noise, and the draws of a learned slack."""
    # These load NumPyro, which the other fits do without.
    from .._mcmc.driver import run_chains
    from .._mcmc.export import noise_draws
    from .._mcmc.model import Model

    if (
        pilot.candidate.goal.study.noise.known is not None
        and not settings.noise.autocorrelated
        and settings.slack != "learn"
    ):
        return pilot.candidate.noise, None
    model = Model(pilot, settings)
    sites, _ = run_chains(model, chains=2, warmup=50, draws=150, seed=seed)
    return NoiseState(*(part.mean((0, 1)) for part in noise_draws(model, sites))), sites.get("slack")


def _conclude(method: str, fit: Fit, settings: Settings) -> Estimate:
    uncertainty = uncertainty_of(fit, method)
    return _estimate(method, fit, uncertainty, settings, fit_findings(fit, uncertainty, settings))


@compiled
def _parameter_slopes(problem: Problem, free: Any) -> Any:
    return parameters.constrain(problem, free), jax.jacfwd(lambda free: parameters.constrain(problem, free))(free)


def _parameter_table(candidate: Candidate, root: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """The parameters' values, and each entry's sd and bounds."""
    problem, free = candidate.goal.study.problem, candidate.unknowns.free
    if not problem._priors:
        return {}, np.zeros((0, 3))
    values, slopes = jax.tree.map(np.array, _parameter_slopes(problem, free))
    rows = [
        np.stack([np.linalg.norm(slopes[name] @ root, axis=-1), *parameters.support_bounds(prior)], -1).reshape(-1, 3)
        for name, prior in problem._priors.items()
    ]
    return {name: values[name] if values[name].ndim else float(values[name]) for name in problem._priors}, np.vstack(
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
        _direction=theta / total,
        _signed=study.signed,
        _free=candidate.unknowns.free,
        _root=np.vstack([uncertainty.root[:q] / scale[:, None] / total, uncertainty.root[q:]]),
        _dof=uncertainty.dof,
        _interval_method=uncertainty.method,
        _parameter_rows=rows,
        _noise_correlation=float(candidate.noise.correlation),
        _fitted_slack=candidate.goal.slack,
        _settings=settings,
        _findings=findings,
    )
    raise_warnings(findings)
    return estimate
