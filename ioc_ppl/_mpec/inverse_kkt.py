"""The baseline: least squares on the KKT residual of each noisy demonstration, taken as exact."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._control.problem import Problem, signal_names
from .._control.stages import limit_count, limit_kinds
from .._errors import InputError, quoted
from .._model.plan import Optimality, optimality, tolerance
from .._model.study import Study, Tasks, forward_task
from .._runtime import compiled

_BATCH = 16
_LONGEST = 3000  # inputs in all: the matrices are dense


@compiled
def _terms(problem: Problem, tasks: Tasks, x0: Array, inputs: Array, unit: Array) -> tuple[Optimality, Array]:
    def one(arguments: tuple[Any, ...]) -> tuple[Optimality, Array]:
        known, x0, inputs = arguments
        task = forward_task(problem, known, jnp.ones(len(problem.weights)), jnp.zeros(0), x0, None)
        terms = optimality(problem, task, inputs, jnp.zeros((len(inputs), limit_count(problem))))
        return terms, jnp.abs(terms.limits) <= tolerance(terms, unit)

    return lax.map(one, (tasks, x0, inputs))


def _exact_data(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """Each demonstration's x0 (D, n) and inputs (D, R, m)."""
    problem, recordings = study.problem, study.recordings
    n, m = len(problem.states), len(problem.inputs)
    if problem.parameters:
        raise InputError(f"fit_kkt can't estimate the parameters {quoted(problem.parameters)}. Use fit_tls.")
    values = np.full((*recordings.values.shape[:2], len(signal_names(problem))), np.nan)
    values[:, :, recordings.channels] = recordings.values
    inputs = np.where(recordings.live[recordings.owner][..., None], values[:, :, :m], 0.0)
    if np.isnan(inputs).any():
        name = problem.inputs[np.argwhere(np.isnan(inputs))[0, 2]]
        raise InputError(f"fit_kkt needs all inputs recorded, but {name!r} is missing or has gaps. Use fit_tls.")
    x0 = np.where(study.unknown_start[recordings.owner], values[:, 0, m : m + n], recordings.x0[recordings.owner])
    if np.isnan(x0).any():
        raise InputError("fit_kkt needs x0, given or recorded as the first state. Use fit_tls to estimate it.")
    if inputs[0].size > _LONGEST:
        raise InputError(f"fit_kkt is dense in the horizon, and takes about {_LONGEST:,} inputs at most. Use fit_tls.")
    return x0, inputs


def _residual_maps(study: Study) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each demonstration's feature gradients (D, R·m, q), and the columns that its multipliers ≥ 0 weigh."""
    recordings = study.recordings
    x0, inputs = _exact_data(study)
    size = np.sqrt((inputs**2).mean((0, 1)))
    unit = np.tile(np.where(size > 0, size, 1.0), inputs.shape[1])
    features, columns = [], []
    for first in range(0, len(x0), _BATCH):
        batch = np.minimum(np.arange(first, first + _BATCH), len(x0) - 1)
        owner = recordings.owner[batch]
        tasks = Tasks(recordings.horizons[owner], {name: rows[owner] for name, rows in recordings.context.items()})
        terms, reached = jax.tree.map(np.asarray, _terms(study.problem, tasks, x0[batch], inputs[batch], unit))
        for i in range(min(_BATCH, len(x0) - first)):
            inequality, equality = (k.ravel() for k in limit_kinds(study.problem, tasks.horizon[i], inputs.shape[1]))
            normals = terms.normals[i] * unit
            features.append(terms.features[i] * unit[:, None])
            columns.append(np.vstack([normals[equality | inequality & reached[i]], -normals[equality]]).T)
    if not np.isfinite(features).all():
        raise InputError("Replaying the recorded inputs gives NaN or overflows, so fit_kkt can't be used.")
    return np.array(features), columns


def _unexplained(features: np.ndarray, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`features`, less what the multipliers that are positive at these shares can cancel."""
    from scipy.optimize import nnls

    if not columns.size:
        return features
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    used = columns[:, nnls(columns, -features @ shares, maxiter=100 * columns.shape[1])[0] > 0]
    return features - used @ np.linalg.lstsq(used, features)[0]


def _least_on_sphere(gram: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """The shares with Σ|w| = 1 and the least wᵀ·gram·w; signed ones take the least eigenvector's signs."""
    from scipy.optimize import nnls

    strength, axes = np.linalg.eigh(gram)
    lead = axes[:, 0] * (np.sign(axes[~signed, 0].sum()) or np.sign(axes[:, 0].sum()) or 1.0)
    signs = np.where(signed & (lead < 0), -1.0, 1.0)
    root = np.sqrt(np.maximum(strength, 0.0) / max(strength[-1], 1e-300))[:, None] * axes.T * signs
    # The objective is homogeneous, so a soft sum changes only the length of the answer.
    shares, _ = nnls(np.vstack([root, np.ones(len(gram))]), np.eye(len(gram) + 1)[-1])
    return signs * shares / shares.sum()


def inverse_kkt(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The weights (q,), and a root (q, any) of their scatter between data sets, which leaves out the bias."""
    features, columns = _residual_maps(study)
    scale = np.sqrt((features**2).sum(1).mean(0))
    scale = np.where(scale > 0, scale, 1.0)
    features = features / scale
    # Beginning with every reached limit's multiplier free spares the first round a guess at the signs.
    rest = np.array([f - c @ np.linalg.lstsq(c, f)[0] for f, c in zip(features, columns, strict=True)])
    shares = np.zeros(len(scale))
    for _ in range(30):
        grams = rest.mT @ rest
        # A feature that no input moves has no residual, and would take all the weight.
        idle = np.diag(grams.sum(0).diagonal() < 1e-24)
        shares, last = _least_on_sphere(grams.sum(0) + idle, study.signed), shares
        if np.abs(shares - last).max() < 1e-12:
            break
        rest = np.array([_unexplained(f, c, shares) for f, c in zip(features, columns, strict=True)])
    count = len(grams)
    if count < 2:
        return shares / scale, np.zeros((len(scale), 0))
    folds = np.array_split(np.arange(count), min(count, 100))
    left_out = np.array([_least_on_sphere(grams.sum(0) - grams[fold].sum(0) + idle, study.signed) for fold in folds])
    return shares / scale, ((left_out - left_out.mean(0)) * np.sqrt(1 - 1 / len(folds)) / scale).T
