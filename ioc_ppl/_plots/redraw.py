"""The optima of the recorded tasks for draws from a result's uncertainty.

An estimate's are solved by the fits' own compiled programs, so that a plot after a fit compiles little.
"""

import numpy as np

from .._api.placing import who_are
from .._api.replicate import new_trials
from .._control.problem import functions_of
from .._control.stages import Task
from .._model.parameters import unconstrain_rows
from .._model.study import Study
from .._mpec.fit import Fit
from .._mpec.scored import ScoredFit
from .._mpec.uncertainty import AnyFit
from .._results.draws import Draws, hierarchy_of
from .._results.estimate import Estimate
from .._results.joint_draws import joint_draws
from .._types import Array, Float

_FEWEST_DRAWS, _MOST_DRAWS = 60, 300
_ROW_BUDGET = 100_000  # solved rows over all draws and tasks


def draw_count(study: Study) -> int:
    return int(np.clip(_ROW_BUDGET // study.recordings.live.size, _FEWEST_DRAWS, _MOST_DRAWS))


def redraw(centre: Fit, estimate: Estimate) -> Float[np.ndarray, "draws T R signals"]:
    """The signals on the branch of `centre`; NaN where a solve failed."""
    study, now = centre.study, centre.unknowns
    count = draw_count(study)
    thetas, values, *_ = joint_draws(estimate, study.problem, count, seed=0)
    shares, free = centre.goal.calibration.shares(thetas), unconstrain_rows(study.problem, values, count)
    starts = _starts(centre, np.hstack([shares - now.shares, free - now.free]))
    curves = []
    for draw in zip(shares, free, starts, strict=True):
        behaviour = centre.moved(unknowns=now._replace(shares=draw[0], free=draw[1], x0=draw[2])).response.behaviour
        curves.append(np.where(behaviour.converged[:, None, None], behaviour.signals, np.nan))
    return np.array(curves)


def redraw_courses(centre: ScoredFit, estimate: Estimate) -> Float[np.ndarray, "draws T R signals"]:
    """The same for an expert who reacts."""
    study, model = centre.study, centre.model
    drawn = joint_draws(estimate, study.problem, draw_count(study), seed=0)
    free = unconstrain_rows(study.problem, drawn.parameters, len(drawn.theta))
    changes = np.hstack([centre.goal.calibration.shares(drawn.theta) - centre.unknowns.shares, free - centre.free])
    starts, curves = _starts(centre, np.pad(changes, ((0, 0), (0, model.open.sum())))), []
    for theta, constants, x0, lookahead in zip(drawn.theta, free, starts, drawn.lookahead, strict=True):
        tasks = study.plain_tasks(theta, centre.unknowns._replace(free=constants, x0=x0))
        course = model.courses(tasks, lookahead)
        curves.append(np.where(course.solved[..., None], course.signals, np.nan))
    return np.array(curves)


def single_trials(
    study: Study, result: Estimate | Draws, centre: Float[np.ndarray, "T R signals"]
) -> Float[np.ndarray, "draws T R signals"]:
    """New trials of each task, from the start of `centre` and on its branch."""
    problem, recordings, (n, m) = (
        study.problem,
        study.recordings,
        (len(study.problem.states), len(study.problem.inputs)),
    )
    members, found = _members(study, result), []
    draws = {member: joint_draws(result, problem, draw_count(study), 0, member) for member in set(members)}
    for index, course in enumerate(np.nan_to_num(centre)):
        drawn = draws[members[index]]
        middle: dict[str, Array] = {name: np.median(values, axis=0) for name, values in drawn.parameters.items()}
        context = {name: rows[index] for name, rows in recordings.context.items()}
        task = Task(
            np.median(drawn.theta, axis=0),
            course[0, m : m + n],
            recordings.horizons[index],
            context,
            middle,
            0 * course[:, :m],
        )
        live = recordings.live[index, :, None]
        guess = (
            live * course[:, :m],
            course[:, m : m + n],
            np.zeros((len(course), functions_of(problem).constraints.size)),
        )
        found.append(new_trials(problem, result, task, guess, drawn, seed=index)[0])
    return np.stack(found, axis=1)


def _members(study: Study, result: Estimate | Draws) -> list[str | None]:
    """Each task's member, if the result knows it."""
    if (hierarchy := hierarchy_of(result)) is None:
        return [None] * len(study.members)
    known = who_are(study.population, hierarchy)[1][study.members]
    return [hierarchy.design.members[position] if position >= 0 else None for position in known]


def _starts(centre: AnyFit, changes: Float[np.ndarray, "draws q+f"]) -> Float[np.ndarray, "draws T n"]:
    """x0 given these changes of the shares and free parameters, by the Laplace approximation."""
    x0, information, (count, shared) = centre.unknowns.x0, centre.quadratic.information, changes.shape
    precisions, axes = np.linalg.eigh(information[:, shared:, shared:])
    root = axes / np.sqrt(np.maximum(precisions, 0.0) + 1)[:, None]
    pull = root.mT @ information[:, shared:, :shared] @ changes.T
    shifts = np.moveaxis(root @ (np.random.default_rng(1).standard_normal(pull.shape) - pull), -1, 0)
    return np.broadcast_to(centre.study.evidence.shifted_start(centre.goal.calibration, x0, shifts), (count, *x0.shape))
