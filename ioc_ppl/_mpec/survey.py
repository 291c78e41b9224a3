"""A first look at the trials of an expert who reacts, and the scales that their filtered states give."""

import jax
import jax.numpy as jnp
import numpy as np

from .._control.arguments import pad_rows
from .._control.diagnose import blame_input
from .._control.problem import Problem, signal_names
from .._control.stages import Point, Task, expand, kkt_residual, limit_count, wrap_angles
from .._data.folding import Folding
from .._demonstrator.feedback import split_sources
from .._demonstrator.levels import source_count
from .._model.reacting import Reacting
from .._model.study import Unknowns
from .._model.weights import Calibration, normalized
from .._runtime import compiled
from .._types import Array, Float
from .calibrate import feature_sizes
from .essential import Plans, curvatures_along
from .objective import Goal
from .scored import ScoredFit, score_at
from .subsets import refuse_free_inputs

_SAMPLE = 8  # trials that set the scales
# A search begins with noise so large that the filter follows the recordings, whatever the weights. These are sds, as
# shares of what each source disturbs.
_FIRST_DEVIATIONS = 0.5, 0.1, 0.03, 0.3
_FIRST_RECORDING = 1e-3, 0.5  # the range of a channel's sd, as a share of its spread
_LEAST_SIZE = 0.01  # of its first guess, for a variable that the fit leaves still
_FLOOR = 1e-8  # under each essential set's share


def first_levels(model: Reacting) -> Float[np.ndarray, " levels"]:
    """A start for every level, known or not. Each channel's noise is that of its second differences."""
    problem, recordings = model.study.problem, model.study.recordings
    parts = zip(split_sources(problem, model.sizes), _FIRST_DEVIATIONS, strict=True)
    shares = []
    for channel, spread in enumerate(recordings.spread):
        values = recordings.values[..., channel][recordings.seen[..., channel]]
        bends = np.diff(wrap_angles(recordings.angular[channel], np.diff(values)))
        # White noise of unit sd has second differences with this median size.
        shares.append(np.median(np.abs(bends)) / 1.65 / spread if bends.size else np.inf)
    recording = (np.clip(shares, *_FIRST_RECORDING) * recordings.spread) ** 2
    variances = np.concatenate([*(sizes * share**2 for sizes, share in parts), recording])
    return np.pad(variances, (0, len(model.open) - len(variances)))


def survey(model: Reacting, free: Float[Array, " f"]) -> tuple[Reacting, ScoredFit]:
    """Filter the trials without any plan. Returns the model with those states as its guesses, and that fit.

    Raises:
        InputError: a function returns NaN along the recordings.
    """
    study = model.study
    problem, recordings, (n, m) = (
        study.problem,
        study.recordings,
        (len(study.problem.states), len(study.problem.inputs)),
    )
    first = np.zeros((len(recordings.labels), len(signal_names(problem))))
    first[:, recordings.channels] = recordings.first_values
    x0 = np.where(study.unknown_start, first[:, m : m + n], recordings.x0)
    guess = np.zeros_like(model.trials.guess)
    inputs = recordings.channels < m
    guess[..., n + recordings.channels[inputs]] = model.trials.values[..., inputs]
    levels = first_levels(model)
    sources = np.arange(len(levels)) < source_count(problem)
    doubt = (study.unknown_start * split_sources(problem, model.sizes).start_spread)[recordings.owner]
    unplanned = model.changed(
        observer=model.observer.planning(False),
        trials=model.trials._replace(guess=guess, start_doubt=doubt, shares_table=np.zeros(len(doubt), bool)),
        known=np.where(sources, np.maximum(levels, model.known), model.known),
    )
    shares = normalized(1.0 * study.present)
    unknowns = Unknowns(shares, np.concatenate([free, levels[model.open]]), x0, study.zero_tilt()[:, :0])
    fit = score_at(unplanned, Goal(Calibration.neutral(problem, x0)), unknowns)
    means = np.asarray(fit.judged.means)
    if not np.isfinite(means).all():
        _blame(model, unknowns._replace(free=free), means)
    return model.changed(trials=model.trials._replace(guess=np.nan_to_num(means, posinf=0.0, neginf=0.0))), fit


def _blame(model: Reacting, unknowns: Unknowns, means: Float[np.ndarray, "D R n+m"]) -> None:
    study, trials = model.study, model.trials
    trial = int(study.recordings.trial[np.argmin(np.isfinite(means).all((1, 2)))])
    task, own = trials.folding.tasks((trials.of(study.plain_tasks(unknowns.shares, unknowns)).task, means))(trial)
    index, last = study.recordings.owner[trial], np.argmin(np.isfinite(own).all(1)) - 1
    rows = own[np.minimum(np.arange(len(own)), last)] if last >= 0 else np.zeros_like(own)
    rows[0, : len(task.x0)] = task.x0
    blame_input(study.problem, task, rows, study.places()[index])


@compiled
def _linearize(problem: Problem, tasks: Task, variables: Float[Array, "T R n+m"]) -> tuple[Array, Array, Array]:
    """The dynamics' and the limits' slopes, and each feature's absolute gradient summed over the steps."""

    def one(task: Task, z: Array) -> tuple[Array, Array, Array]:
        point = Point(z, jnp.zeros((len(z), len(task.x0))), jnp.zeros((len(z), limit_count(problem))))
        slopes = jax.jacfwd(lambda theta: kkt_residual(problem, task._replace(theta=theta), point).variables)(
            task.theta
        )
        found = expand(problem, task, point)
        return found.transition, found.normals, jnp.abs(slopes).sum(0)

    return jax.vmap(one)(tasks, variables)


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    """Those with fewer rows than the others repeat their last."""
    if len({array.shape for array in arrays}) == 1:
        return np.array(arrays)
    return np.array([pad_rows(array, max(map(len, arrays))) for array in arrays])


def calibration_of(fit: ScoredFit) -> Calibration:
    """The scales along the filtered trials.

    Raises:
        InputError: along those of a `survey`, the weights that are held at zero leave an input undetermined.
    """
    study, model, planned = fit.study, fit.model, bool(fit.model.observer.plans)
    problem, recordings, n = study.problem, study.recordings, len(study.problem.states)
    means, live = np.nan_to_num(fit.judged.means, posinf=0.0, neginf=0.0), recordings.live[recordings.piece]
    guessed = split_sources(problem, np.sqrt(model.sizes))
    inputs = np.sqrt((means[live][:, n:] ** 2).mean(0)) if planned else guessed.motor_noise
    sizes = np.concatenate([means[live][:, :n].std(0), inputs])
    least = np.concatenate([guessed.start_spread, guessed.motor_noise])
    sizes = np.where(sizes > _LEAST_SIZE**2 * least, np.maximum(sizes, _LEAST_SIZE * least), least)

    tasks = model.trials.of(study.plain_tasks(fit.theta, fit.unknowns._replace(free=fit.free))).task
    pick = model.trials.folding.tasks((tasks, means))
    chosen = [pick(round(index)) for index in np.linspace(0, len(recordings.owner) - 1, _SAMPLE)]
    tasks, means = jax.tree.map(_stacked, *chosen)
    transition, normals, slopes = map(np.asarray, _linearize(problem, tasks, means))
    plans = Plans(
        tasks.horizon,
        np.ones(_SAMPLE, bool),
        tasks.context,
        means,
        transition,
        normals,
        np.zeros(normals.shape[:3], bool),
    )
    found = curvatures_along(study, Folding(), plans, fit.free, sizes)
    refuse_free_inputs(study, found.freed & (not planned))
    scale = feature_sizes(study, planned * np.asarray(fit.theta), sizes @ slopes.mean(0), found.sizes)
    calibration = Calibration.neutral(problem, fit.unknowns.x0)._replace(
        weight_scale=scale, loose=found.loose, state_size=sizes[:n], input_size=sizes[n:]
    )
    guarded = calibration.guarding(
        found.sets, normalized(fit.theta * scale if planned else 1.0 * study.present), fit.study.horizon
    )
    return guarded._replace(floor=np.minimum(guarded.floor, _FLOOR))
