"""The baseline, the paper's eq:kktopt: least squares on the KKT residual of each noisy demonstration.

Noise in U breaks stationarity even at the true weights (eq:kkt1violated), and enters the regressors, so this is biased.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.problem import Problem, pace_of, signal_names
from ioc_ppl._control.stages import Task, evaluate, feature_sums, limit_kinds, rollout
from ioc_ppl._data.arrays import BATCH, TINY, entries_at, in_batches
from ioc_ppl._data.recordings import Recordings
from ioc_ppl._errors import InputError, quoted
from ioc_ppl._model.study import Study
from ioc_ppl._report import Finding
from ioc_ppl._runtime import compiled
from ioc_ppl._search.region import Gaussian
from ioc_ppl._types import Array, Bool, Float

from .mode import PlanMode
from .mpec.fit import NOTHING, SHARED
from .mpec.restarts import search_from
from .mpec.subsets import require_single_optimum
from .uncertainty import curvature_at, from_curvature

_LONGEST = 3000  # inputs in all: the matrices are dense
_ON_LIMIT, _ON_CONSTANT_LIMIT = 1e-7, 1e-13  # as a share of how far the limit moves with the inputs; if it doesn't
_ROUNDS, _TOLERANCE = 30, 1e-12  # of the alternation between the weights and the positive multipliers
_NNLS_ROUNDS = 100  # for each unknown; SciPy's default is too few for nearly parallel limits
_IDLE = 1e-24  # a feature's squared residual, where its gradient has unit length
_MOST_FOLDS = 100


class _Regressors(NamedTuple):
    """J(U) = (J_θ, J_λ) of the paper's eq:linearsystemofequationwrtu, with the inputs flattened."""

    features: Float[Array, "R*m q"]
    normals: Float[Array, "R*limits R*m"]
    reached: Bool[Array, " R*limits"]  # whether the recording is on that limit, so that it may have a multiplier


@compiled
def _regressors(
    problem: Problem, tasks: Task, inputs: Float[Array, "D R m"], unit: Float[Array, " R*m"]
) -> _Regressors:
    def one(task: Task, inputs: Array) -> _Regressors:
        def terms(flat: Array) -> tuple[tuple[Array, Array], Array]:
            variables = rollout(problem, task, flat.reshape(inputs.shape))
            limits = evaluate(problem, task, variables).limits.ravel()
            return (feature_sums(problem, task, variables), limits), limits

        (features, normals), limits = jax.jacfwd(terms, has_aux=True)(inputs.ravel())
        reached = jnp.abs(limits) <= _ON_LIMIT * jnp.abs(normals) @ unit + _ON_CONSTANT_LIMIT
        return _Regressors(features.T, normals, reached)

    return lax.map(lambda pair: one(*pair), (tasks, inputs))


def _exact_data(recordings: Recordings) -> tuple[np.ndarray, np.ndarray]:
    """Each demonstration's x0 (D, n) and inputs (D, R, m)."""
    problem = recordings.problem
    given = recordings.x0[recordings.owner]
    m = len(problem.inputs)
    if problem.parameters:
        raise InputError(f"fit_kkt can't estimate the parameters {quoted(problem.parameters)}. Use fit_tls.")
    values = np.full((*recordings.values.shape[:2], len(signal_names(problem))), np.nan)
    values[:, :, recordings.channels] = recordings.values
    if pace := pace_of(problem):
        values[:, :, m - 1] = 0.0
        values[:, 0, m - 1] = pace.log(recordings.durations)
    inputs = np.where(recordings.live[recordings.owner][..., None], values[:, :, :m], 0.0)
    if np.isnan(inputs).any():
        name = problem.inputs[np.argwhere(np.isnan(inputs))[0, 2]]
        raise InputError(f"fit_kkt needs all inputs recorded, but {name!r} is missing or has gaps. Use fit_tls.")
    x0 = np.where(np.isnan(given), values[:, 0, m : m + len(problem.states)], given)
    if np.isnan(x0).any():
        raise InputError("fit_kkt needs x0, given or recorded as the first state. Use fit_tls to estimate it.")
    if inputs[0].size > _LONGEST:
        raise InputError(f"fit_kkt is dense in the horizon, and takes about {_LONGEST:,} inputs at most. Use fit_tls.")
    return x0, inputs


def _residual_maps(study: Study) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each demonstration's gradients of the study's features, and the columns that its multipliers ≥ 0 weigh."""
    classes = [(part, *_exact_data(part)) for part in study.recordings.by_class()]
    every_input = np.concatenate([inputs.reshape(-1, inputs.shape[2]) for _, _, inputs in classes])
    size = np.sqrt(np.mean(every_input**2, axis=0))
    found = [pair for part in classes for pair in _maps_of_class(*part, np.where(size > 0, size, 1.0))]
    if (place := study.recordings.trial_folding.place) is not None:
        found = [found[index] for index in place]
    if not all(np.isfinite(features).all() for features, _ in found):
        raise InputError(
            "Replaying the recorded inputs gives NaN or overflows, so fit_kkt can't be used. Use fit_tls, which "
            "copes with an unstable system and names a stiff one."
        )
    return [features[:, study.present] for features, _ in found], [columns for _, columns in found]


def _maps_of_class(
    recordings: Recordings, x0: np.ndarray, inputs: np.ndarray, size: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    unit = np.tile(size, inputs.shape[1])
    owner = recordings.owner
    thetas = np.ones((len(owner), len(recordings.problem.weights)))
    tasks = Task(thetas, x0, recordings.horizons[owner], entries_at(recordings.context, owner), {}, 0 * inputs)

    def batch(part: tuple[Task, np.ndarray], _: Array) -> _Regressors:
        return _regressors(recordings.problem, *part, unit)

    # The normals are dense, so each batch is used before the next is made.
    for first in range(0, len(owner), BATCH):
        chosen = np.arange(first, min(first + BATCH, len(owner)))
        terms = in_batches(batch, entries_at((tasks, inputs), chosen))
        for horizon, features, normals, reached in zip(recordings.horizons[owner[chosen]], *terms, strict=True):
            inequality, equality = (kind.ravel() for kind in limit_kinds(recordings.problem, horizon, inputs.shape[1]))
            columns = np.vstack([normals[equality | inequality & reached], -normals[equality]]) * unit
            yield features * unit[:, None], columns.T


def _unexplained(features: np.ndarray, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`features`, less what the multipliers that are positive at these shares can cancel."""
    from scipy.optimize import nnls

    if not columns.size:
        return features
    columns = columns / (np.linalg.norm(columns, axis=0) + TINY)
    used = columns[:, nnls(columns, -features @ shares, maxiter=_NNLS_ROUNDS * columns.shape[1])[0] > 0]
    return features - used @ np.linalg.lstsq(used, features)[0]


def _least_on_sphere(gram: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """The shares with Σ|w| = 1 and the least wᵀ·gram·w; signed ones take the least eigenvector's signs."""
    from scipy.optimize import nnls

    eigenvalues, axes = np.linalg.eigh(gram)
    lead = axes[:, 0] * (np.sign(axes[~signed, 0].sum()) or np.sign(axes[:, 0].sum()) or 1.0)
    signs = np.where(signed & (lead < 0), -1.0, 1.0)
    root = np.sqrt(np.maximum(eigenvalues, 0.0) / max(eigenvalues[-1], TINY))[:, None] * axes.T * signs
    # The objective is homogeneous, so a soft sum changes only the length of the answer.
    shares, _ = nnls(np.vstack([root, np.ones(len(gram))]), np.eye(len(gram) + 1)[-1])
    return signs * shares / shares.sum()


class BiasedMode(PlanMode):
    """The baseline's weights would fail the tests of misfit by their bias alone, so the model's best ones take them."""

    def misfit(self, reported: bool) -> list[Finding]:
        best = PlanMode(search_from(self.study, np.asarray(self.fit.theta), np.zeros(0), NOTHING))
        return [finding for finding in best.misfit(reported) if finding.kind == "misfit"] if best.solved else []


def inverse_kkt(study: Study) -> BiasedMode:
    """The optimum at the baseline's weights, and their scatter between data sets."""
    lift = np.eye(len(study.present))[:, study.present]
    theta, scatter = (lift @ part for part in _weights(study))
    require_single_optimum(study)
    fit = search_from(study, theta, np.zeros(0), SHARED)
    scale = fit.calibration.weight_scale
    root = scale[:, None] * scatter / np.abs(theta * scale).sum()
    root = root if scatter.size else from_curvature(fit, curvature_at(fit)).root
    return BiasedMode(fit, Gaussian(root, max(scatter.shape[1] - 1.0, 1.0), "its scatter, without its bias"))


def _weights(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The weights that are present, and a root of their scatter between data sets, which leaves out the bias."""
    features, columns = _residual_maps(study)
    signed = study.signed[study.present]
    scale = np.sqrt(np.mean([(own**2).sum(0) for own in features], axis=0))
    scale = np.where(scale > 0, scale, 1.0)
    features = [own / scale for own in features]
    # Beginning with every reached limit's multiplier free spares the first round a guess at the signs.
    rest = [f - c @ np.linalg.lstsq(c, f)[0] for f, c in zip(features, columns, strict=True)]
    shares = np.zeros(len(scale))
    for _ in range(_ROUNDS):
        grams = np.array([own.T @ own for own in rest])
        # A feature that no input moves has no residual, and would take all the weight.
        idle = np.diag(grams.sum(0).diagonal() < _IDLE)
        last = shares
        shares = _least_on_sphere(grams.sum(0) + idle, signed)
        if np.abs(shares - last).max() < _TOLERANCE:
            break
        rest = [_unexplained(f, c, shares) for f, c in zip(features, columns, strict=True)]
    count = len(grams)
    if count < 2:
        return shares / scale, np.zeros((len(scale), 0))
    sets = np.arange(count) if study.clusters is None else study.clusters.of_task[study.recordings.owner]
    folds = [np.isin(sets, own) for own in np.array_split(np.arange(sets.max() + 1), min(sets.max() + 1, _MOST_FOLDS))]
    left_out = np.array([_least_on_sphere(grams.sum(0) - grams[fold].sum(0) + idle, signed) for fold in folds])
    return shares / scale, ((left_out - left_out.mean(0)) * np.sqrt(1 - 1 / len(folds)) / scale).T
