"""Optimal behaviour in a new task, with the uncertainty of a result carried through."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control.arguments import check_problem, make_task
from .._control.diagnose import blame_input
from .._control.forward import Guess, pad_guess, start_from
from .._control.linalg import choose
from .._control.problem import Problem
from .._control.solver import Start, minimize, warm_start
from .._control.stages import Point, Task
from .._control.trajectory import Trajectory, trim
from .._errors import ConvergenceWarning, whole_number
from .._model.reporting import denominator
from .._results.draws import joint_draws, read_result
from .._results.estimate import Estimate, reported
from .._results.report import warn
from .._runtime import compiled

_BATCH = 50


@compiled
def _solve_draws(problem: Problem, task: Task, guess: Guess, thetas: Array, values: dict[str, Array]) -> Any:
    """Solve for each draw. The first is solved from the guess, and all others from its solution."""
    cold = jax.tree.map(jnp.asarray, start_from(problem, task, guess))

    def one(carry: tuple[Start, Array], draw: tuple[Array, dict[str, Array]]) -> Any:
        start, anchored = carry
        solution = minimize(problem, task._replace(theta=draw[0], parameters=draw[1]), start)
        start = choose(~anchored & solution.converged, warm_start(solution), start)
        return (start, anchored | solution.converged), (solution.point, solution.cost, solution.converged)

    return lax.scan(one, (cold, jnp.array(False)), (thetas, values))[1]


def predict(
    problem: Problem,
    result: Any,
    x0: Any,
    horizon: int,
    *,
    context: Mapping[str, Any] | None = None,
    guess: Any = None,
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
    thetas, values = joint_draws(known, problem, draws, seed)
    middle = np.median(thetas, axis=0), {name: np.median(value, axis=0) for name, value in values.items()}
    typical = middle[0] if middle[0].any() else thetas[0]
    task = make_task(problem, typical, x0, horizon, context, middle[1])
    padded = pad_guess(problem, guess, int(task.horizon), len(task.tilt))

    batches = []
    for first in range(0, draws, _BATCH):
        index = np.minimum(np.arange(first, first + _BATCH), draws - 1)
        led = jax.tree.map(
            lambda lead, rows, i=index: np.concatenate([[lead], rows[i]]), (typical, middle[1]), (thetas, values)
        )
        batches.append(jax.tree.map(lambda rows: np.asarray(rows)[1:], _solve_draws(problem, task, padded, *led)))
    point, cost, converged = jax.tree.map(lambda *parts: np.concatenate(parts)[:draws], *batches)
    if not converged.all():
        if not converged.any():
            blame_input(problem, task, np.asarray(start_from(problem, task, padded).point.variables))
        warn(
            f"The forward solve failed for {np.count_nonzero(~converged)} of {draws} draws, which are NaN. "
            "Check that the new task is feasible, or pass a guess.",
            ConvergenceWarning,
        )
    fix = known.fix if isinstance(known, Estimate) else known.settings.fix
    divisor = np.where(converged, (denominator(problem.weights, fix, thetas) * thetas).sum(1), np.nan)
    variables = np.where(converged[:, None, None], point.variables, np.nan)
    point = Point(variables, None, reported(point.multipliers, divisor[:, None, None]))
    return trim(problem, point, int(task.horizon), reported(cost, divisor), converged)
