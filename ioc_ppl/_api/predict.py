"""Optimal behaviour in a new task, with the uncertainty of a result carried through."""

from collections.abc import Hashable, Mapping

import numpy as np

from .._control.arguments import check_problem, checked_horizon, make_task, row_count
from .._control.attempt import Guess, start_variables
from .._control.footprint import plan_values
from .._control.forward import pad_guess
from .._control.problem import Problem
from .._control.stages import Point, Task
from .._control.trajectory import Trajectory, trim
from .._demonstrator.closed_loop import Setup, fault_in, play_all, repeated
from .._demonstrator.feedback import sight_of
from .._demonstrator.open_loop import OpenLoop
from .._demonstrator.predict import courses, first_fault
from .._errors import ConvergenceWarning, Numbers, whole_number
from .._model.reporting import denominator
from .._results.arviz_compat import Posterior
from .._results.draws import Draws, read_result, settings_of
from .._results.estimate import Estimate, reported
from .._results.joint_draws import Drawn, joint_draws
from .._runtime import require_memory
from .._types import Array, Bool, Float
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
    member: Hashable | Mapping[str, object] = None,
    draws: int = 200,
    seed: int = 0,
) -> Trajectory:
    """The exact optimum, without noise, for joint draws of the weights and the parameters.

    For an expert who reacts it is the closed-loop motion without any noise.

    Args:
        result: an `Estimate` or a posterior.
        x0, horizon, context, guess: as for `solve`. All draws follow the local minimum that the guess leads to.
        member: for a `Population`'s result, the label of one. Without it each draw is a new member: a typical one, or
            one with the values {column: value} of the effects and groups.

    Returns:
        A `Trajectory` with a leading axis of draws. Costs and multipliers are in the result's scale.

    Warns:
        ConvergenceWarning: some draws have no solution. Their `converged` is false, and their values NaN.
    """
    known, task, drawn = drawn_task(problem, result, x0, horizon, context, member, draws, seed)
    padded = pad_guess(problem, guess, int(task.horizon), len(task.tilt))
    point, cost, converged = behave(problem, known, task, padded, drawn, None)
    fix = settings_of(known).fix
    divisor = np.where(converged, (denominator(problem.weights, fix, drawn.theta) * drawn.theta).sum(1), np.nan)
    variables = np.where(converged[:, None, None], point.variables, np.nan)
    point = point._replace(variables=variables, multipliers=reported(point.multipliers, divisor[:, None, None]))
    return trim(problem, point, int(task.horizon), reported(cost, divisor), converged)


def drawn_task(
    problem: Problem,
    result: object,
    x0: object,
    horizon: object,
    context: Mapping[str, Numbers] | None,
    member: object,
    draws: object,
    seed: object,
) -> tuple[Estimate | Draws, Task, Drawn]:
    """Check the arguments. The task has the middle one of the drawn weights and parameters."""
    check_problem(problem)
    known = read_result(result, problem)
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    each = _COPIES * row_count(checked_horizon(problem, horizon)) * plan_values(problem)
    require_memory(draws, "draws", each, "Ask for at most {most} draws, or for a shorter horizon.")
    drawn = joint_draws(known, problem, draws, seed, member)
    middle = (
        np.median(drawn.theta, axis=0),
        {name: np.median(value, axis=0) for name, value in drawn.parameters.items()},
    )
    typical = middle[0] if middle[0].any() else drawn.theta[0]
    return known, make_task(problem, typical, x0, horizon, context, middle[1]), drawn


def behave(
    problem: Problem, result: Estimate | Draws, task: Task, guess: Guess, drawn: Drawn, rng: np.random.Generator | None
) -> tuple[Point, Float[Array, " draws"], Bool[np.ndarray, " draws"]]:
    """What the result's expert does for each draw, its cost, and whether it was solved. It warns where it wasn't.

    Args:
        rng: for the scatter of an expert who reacts. Without it there is none.
    """
    count, expert = len(drawn.theta), settings_of(result).demonstrator
    cost: Array
    if expert is None:
        point, cost, solved = courses(problem, OpenLoop(), task, guess, drawn.theta, drawn.parameters)
        cause = first_fault(problem, task, guess, drawn.theta, drawn.parameters, point.variables, solved)
    else:
        sight, shape = (
            sight_of(problem, expert, len(task.tilt)),
            (count, len(task.tilt), len(task.x0) + len(problem.inputs)),
        )
        setups = Setup(
            task=repeated(task, count)._replace(theta=drawn.theta, parameters=dict(drawn.parameters)),
            lookahead=drawn.lookahead,
            guess=np.broadcast_to(np.nan if guess is None else start_variables(problem, task, guess), shape),
            deviations=drawn.deviations,
            normals=np.zeros(shape) if rng is None else rng.standard_normal(shape),
        )
        played = play_all(problem, sight, setups)
        point, cost, solved = played.point, played.cost, np.asarray(played.solved.all(1))
        cause = fault_in(problem, sight, setups, played)
    if cause:
        failed = np.count_nonzero(~solved)
        lead = f"The forward solve failed for {failed} of {count} draws, which are NaN."
        warn(f"{lead} {cause}" if failed else f"The prediction can't be trusted. {cause}", ConvergenceWarning)
    return point, cost, solved


def warn_of_slack(result: Estimate | Draws) -> None:
    if not settings_of(result).tight:
        warn(
            "This describes an optimal expert. It leaves out how far from optimal the result's slack lets one be.",
            UserWarning,
        )
