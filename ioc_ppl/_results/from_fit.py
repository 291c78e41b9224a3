"""From where a search ended to an `Estimate`, in the user's own scale."""

import numpy as np

from .._control.problem import Problem
from .._control.stages import Point
from .._control.trajectory import Trajectory, trim
from .._model import parameters
from .._model.reporting import Settings, denominator
from .._model.study import Study
from .._mpec.fit import Fit
from .._mpec.uncertainty import AnyFit, Uncertainty
from .._types import Array, Float
from .details import Details, Method, ParameterValues
from .estimate import Estimate, reported
from .report import Finding


def to_estimate(
    method: Method, fit: Fit, uncertainty: Uncertainty, settings: Settings, findings: list[Finding]
) -> Estimate:
    theta, (direction, root) = np.asarray(fit.theta), direction_and_root(fit, uncertainty)
    values, rows = parameter_table(fit.study.problem, fit.unknowns.free, root[len(theta) :])
    return Estimate(
        method=method,
        weights=fit.study.problem.weights,
        parameters=values,
        trajectories=_trajectories(fit, denominator(fit.study.problem.weights, settings.fix, theta) @ theta),
        noise_cov=np.array(fit.point.noise.cov),
        converged=fit.converged,
        _details=Details(
            direction=direction,
            signed=fit.study.signed,
            free=np.asarray(fit.unknowns.free),
            root=root,
            dof=uncertainty.dof,
            interval_method=uncertainty.method,
            parameter_rows=rows,
            noise_correlation=float(fit.point.noise.correlation),
            fitted_slack=float(fit.goal.slack),
            settings=settings,
            findings=findings,
            channels=tuple(fit.study.noise.labels),
        ),
    )


def direction_and_root(
    fit: AnyFit, uncertainty: Uncertainty
) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, "rows k"]]:
    """θ with absolute values that sum to one, and the uncertainty's root with its first rows in that scale."""
    calibration, theta, q = fit.goal.calibration, np.asarray(fit.theta), len(fit.theta)
    total = np.abs(theta).sum() or 1.0
    scale = total * calibration.weight_scale * calibration.strength(fit.unknowns.shares)
    return theta / total, np.vstack([uncertainty.root[:q] / scale[:, None], uncertainty.root[q:]])


def _trajectories(fit: Fit, divisor: np.ndarray) -> list[Trajectory]:
    """Each task's, with the multipliers and the cost divided by `divisor`, and the tilt taken out of the cost."""
    problem, folding, behaviour = fit.study.problem, fit.study.folding, fit.response.behaviour
    variables, costates, multipliers = behaviour.start.point
    tilts = fit.unknowns.tilt * folding.repeat(fit.goal.calibration.tilt_scale)[:, None]
    costs = reported(
        behaviour.cost + folding.gather((tilts * variables[:, :, len(problem.states) :]).sum((1, 2))), divisor
    )
    points = map(folding.tasks(Point(variables, costates, reported(multipliers, divisor))), range(len(costs)))
    columns = points, fit.study.recordings.horizons, map(float, costs), map(bool, behaviour.converged)
    return with_left_out(fit.study, [trim(problem, *row) for row in zip(*columns, strict=True)])


def with_left_out(study: Study, found: list[Trajectory]) -> list[Trajectory]:
    """The trajectories, with one of NaN in the place of each task that was left out."""
    for position, _, horizon in study.left_out:
        rows = horizon + 1, horizon, horizon
        states, inputs, multipliers = (
            np.full((n, np.shape(part)[1]), np.nan) for n, part in zip(rows, found[0], strict=False)
        )
        found.insert(position, Trajectory(states, inputs, multipliers, np.nan, False))
    return found


def parameter_table(
    problem: Problem, free: Float[Array, " f"], root: Float[np.ndarray, "f k"]
) -> tuple[ParameterValues, Float[np.ndarray, "entries 3"]]:
    """The parameters' values, and each entry's sd and bounds."""
    if not problem.parameters:
        return {}, np.zeros((0, 3))
    values, slopes = parameters.values_and_slopes(problem, free)
    rows = [
        np.stack([np.linalg.norm(slopes[name] @ root, axis=-1), *parameters.support_bounds(prior)], -1).reshape(-1, 3)
        for name, prior in problem.parameters.items()
    ]
    named = {name: values[name] if values[name].ndim else float(values[name]) for name in problem.parameters}
    return named, np.vstack(rows)
