"""Optimal behaviour in a new task, with the uncertainty of a result carried through."""

from collections.abc import Mapping

import numpy as np

from .._control.arguments import check_problem, checked_horizon, make_task, row_count
from .._control.footprint import plan_values
from .._control.forward import pad_guess
from .._control.problem import Problem
from .._control.trajectory import Trajectory, trim
from .._demonstrator.open_loop import OpenLoop
from .._demonstrator.predict import courses, first_fault
from .._errors import ConvergenceWarning, Numbers, whole_number
from .._model.reporting import denominator
from .._results.arviz_compat import Posterior
from .._results.draws import joint_draws, read_result, settings_of
from .._results.estimate import Estimate, reported
from .._runtime import require_memory
from .._warnings import warn

_COPIES = 4  # of each plan, with its costates: in its batch, joined with the others, and as it is reported


def predict(
    problem: Problem,
    result: Estimate | Posterior,
    x0: Numbers | Mapping[str, Numbers],
    horizon: int | np.integer,
    *,
    context: Mapping[str, Numbers] | None = None,
    guess: Trajectory | Numbers | None = None,
    draws: int = 200,
    seed: int = 0,
) -> Trajectory:
    """The optimum, without noise or tilt, for joint draws of the weights and the parameters.

    Args:
        result: an `Estimate` or a posterior.
        x0, horizon, context, guess: as for `solve`. All draws follow the local minimum that the guess leads to.

    Returns:
        A `Trajectory` with a leading axis of draws. Costs and multipliers are in the result's scale.

    Warns:
        ConvergenceWarning: some draws have no solution. Their `converged` is false, and their values NaN.
    """
    check_problem(problem)
    known = read_result(result, problem)
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    each = _COPIES * row_count(checked_horizon(problem, horizon)) * plan_values(problem)
    require_memory(draws, "draws", each, "Ask for at most {most} draws, or for a shorter horizon.")
    thetas, values = joint_draws(known, problem, draws, seed)
    middle = np.median(thetas, axis=0), {name: np.median(value, axis=0) for name, value in values.items()}
    typical = middle[0] if middle[0].any() else thetas[0]
    task = make_task(problem, typical, x0, horizon, context, middle[1])
    padded = pad_guess(problem, guess, int(task.horizon), len(task.tilt))
    point, cost, converged = courses(problem, OpenLoop(), task, padded, thetas, values)
    if cause := first_fault(problem, task, padded, thetas, values, point.variables, converged):
        failed = np.count_nonzero(~converged)
        lead = f"The forward solve failed for {failed} of {draws} draws, which are NaN."
        warn(f"{lead} {cause}" if failed else f"The prediction can't be trusted. {cause}", ConvergenceWarning)
    fix = settings_of(known).fix
    divisor = np.where(converged, (denominator(problem.weights, fix, thetas) * thetas).sum(1), np.nan)
    variables = np.where(converged[:, None, None], point.variables, np.nan)
    point = point._replace(variables=variables, multipliers=reported(point.multipliers, divisor[:, None, None]))
    return trim(problem, point, int(task.horizon), reported(cost, divisor), converged)
