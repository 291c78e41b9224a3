"""A first look at the trials, and the scales that their estimated states give."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.arguments import pad_rows
from ioc_ppl._control.diagnose import blame_input
from ioc_ppl._control.problem import Problem, signal_names
from ioc_ppl._control.stages import Point, Task, expand, kkt_residual, limit_count
from ioc_ppl._data.arrays import finite_part
from ioc_ppl._data.folding import Folding
from ioc_ppl._model.study import Unknowns
from ioc_ppl._model.weights import Calibration, normalized
from ioc_ppl._runtime import compiled
from ioc_ppl._search.essential import Linearisations, curvatures_along, feature_sizes, refuse_free_inputs
from ioc_ppl._search.objective import Goal
from ioc_ppl._types import Array, Float

from .fit import ScoredFit, score_at
from .likelihood import TrialLikelihood

_SAMPLE = 8  # trials that set the scales
_LEAST_SIZE = 0.01  # of its first guess, for a variable that the fit leaves still
_FLOOR = 1e-8  # under each essential set's share


def survey(model: TrialLikelihood, free: Float[Array, " f"]) -> tuple[TrialLikelihood, ScoredFit]:
    """Follow the recordings. Returns the likelihood with those states as its guesses, and that fit.

    Raises:
        InputError: a function returns NaN along the recordings.
    """
    study = model.study
    problem = study.problem
    recordings = study.recordings
    n = len(problem.states)
    m = len(problem.inputs)
    first = np.zeros((len(recordings.labels), len(signal_names(problem))))
    first[:, recordings.channels] = recordings.first_values
    x0 = np.where(study.unknown_start, first[:, m : m + n], recordings.x0)
    guess = np.zeros_like(model.trials.guess)
    inputs = recordings.channels < m
    guess[..., n + recordings.channels[inputs]] = model.trials.values[..., inputs]
    scatter = model.variances & (np.arange(len(model.first)) < model.layout.own)
    known = np.where(scatter, np.maximum(model.first, model.known), model.known)
    following = replace(model, model=model.model.surveying(), trials=model.trials._replace(guess=guess), known=known)
    unknowns = Unknowns(normalized(1.0 * study.present), np.concatenate([free, model.first[model.open]]), x0)
    fit = score_at(following, Goal(Calibration.neutral(problem, x0)), unknowns, model.expert.variants[0])
    means = np.asarray(fit.evaluation.means)
    if not np.isfinite(means).all():
        _blame(fit, means)
    return replace(model, trials=model.trials._replace(guess=finite_part(means))), fit


def _blame(fit: ScoredFit, means: Float[np.ndarray, "D R n+m"]) -> None:
    study = fit.study
    trial = int(study.recordings.trial[np.argmin(np.isfinite(means).all((1, 2)))])
    task, own = fit.likelihood.trials.folding.tasks((fit.likelihood.trials.at(fit.situation).task, means))(trial)
    index = study.recordings.owner[trial]
    last = np.argmin(np.isfinite(own).all(1)) - 1
    rows = own[np.minimum(np.arange(len(own)), last)] if last >= 0 else np.zeros_like(own)
    rows[0, : len(task.x0)] = task.x0
    blame_input(study.problem, task, rows, study.places()[index])


@compiled
def _linearize(problem: Problem, tasks: Task, variables: Float[Array, "T R n+m"]) -> tuple[Array, Array, Array]:
    """The dynamics' and the limits' slopes, and each feature's absolute gradient summed over the steps."""

    def one(task: Task, z: Array) -> tuple[Array, Array, Array]:
        point = Point(z, jnp.zeros((len(z), len(task.x0))), jnp.zeros((len(z), limit_count(problem))))
        residual = jax.jacfwd(lambda theta: kkt_residual(problem, task._replace(theta=theta), point).variables)
        slopes = residual(task.theta)
        found = expand(problem, task, point)
        return found.transition, found.normals, jnp.abs(slopes).sum(0)

    return jax.vmap(one)(tasks, variables)


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    """Those with fewer rows than the others repeat their last."""
    if len({array.shape for array in arrays}) == 1:
        return np.array(arrays)
    return np.array([pad_rows(array, max(map(len, arrays))) for array in arrays])


def calibration_of(fit: ScoredFit, *, planned: bool) -> Calibration:
    """The scales along the trials' means. Those of a `survey` aren't `planned`.

    Raises:
        InputError: along those of a `survey`, the weights that are held at zero leave an input undetermined.
    """
    study = fit.study
    model = fit.likelihood
    recordings = study.recordings
    n = len(study.problem.states)
    means = finite_part(fit.evaluation.means)
    live = recordings.live[recordings.piece]
    inputs = np.sqrt((means[live][:, n:] ** 2).mean(0)) if planned else study.input_sizes.usual
    sizes = np.concatenate([means[live][:, :n].std(0), inputs])
    least = np.concatenate([study.state_sizes, study.input_sizes.usual])
    sizes = np.where(sizes > _LEAST_SIZE**2 * least, np.maximum(sizes, _LEAST_SIZE * least), least)

    tasks = model.trials.at(fit.situation).task
    pick = model.trials.folding.tasks((tasks, means))
    chosen = [pick(round(index)) for index in np.linspace(0, len(recordings.owner) - 1, _SAMPLE)]
    tasks, means = jax.tree.map(_stacked, *chosen)
    transition, normals, slopes = map(np.asarray, _linearize(study.problem, tasks, means))
    inactive = np.zeros(normals.shape[:3], bool)
    plans = Linearisations(tasks.horizon, np.ones(_SAMPLE, bool), tasks.context, means, transition, normals, inactive)
    found = curvatures_along(study, Folding(), plans, fit.free, sizes)
    refuse_free_inputs(study, found.freed & (not planned))
    scale = feature_sizes(study, planned * np.asarray(fit.theta), sizes @ slopes.mean(0), found.sizes)
    neutral = Calibration.neutral(study.problem, fit.unknowns.x0)
    calibration = neutral._replace(weight_scale=scale, loose=found.loose, state_size=sizes[:n], input_size=sizes[n:])
    usual = normalized(fit.theta * scale if planned else 1.0 * study.present)
    guarded = calibration.guarding(found.sets, usual, study.horizon)
    return guarded._replace(floor=np.minimum(guarded.floor, _FLOOR))
