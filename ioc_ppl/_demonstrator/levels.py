"""The sizes of all that is random in the trials of an expert who reacts, as one vector.

It holds the variances of the `Sources`, then those of the channels' recording errors, and then a free number for each
pair of channels, which sets their correlation. In variances the likelihood's ridges are straight, and zero is a value
like any other.
"""

import numpy as np

from .._control.problem import Problem
from .._data.arrays import namespace
from .._types import Array, Float
from .feedback import entry_names


def source_count(problem: Problem) -> int:
    return sum(map(len, entry_names(problem)))


def variance_count(problem: Problem, size: int) -> int:
    """How many entries of a vector of this size are variances."""
    return source_count(problem) + int(np.sqrt(2 * (size - source_count(problem))))


def recording_cov(problem: Problem, levels: Float[Array, "... levels"]) -> Float[Array, "... C C"]:
    """The covariance of the recording errors. The pairs' numbers fill a triangle, whose rows are then normalised."""
    xp, first, last = namespace(levels), source_count(problem), variance_count(problem, levels.shape[-1])
    unit = np.eye(last - first)
    rows, columns = np.tril_indices(len(unit), -1)
    root = unit + (levels[..., last:, None, None] * unit[rows, :, None] * unit[columns, None]).sum(-3)
    root = root * xp.sqrt(levels[..., first:last] / (root**2).sum(-1))[..., None]
    return root @ root.mT


def recording_levels(cov: Float[np.ndarray, "... C C"]) -> Float[np.ndarray, "... entries"]:
    """The inverse of `recording_cov`: the vector's part after the sources."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    root = np.linalg.cholesky(cov / np.sqrt(variances[..., None] * variances[..., None, :]))
    rows, columns = np.tril_indices(cov.shape[-1], -1)
    return np.concatenate([variances, root[..., rows, columns] / root[..., rows, rows]], axis=-1)


def softened_log(variances: Array, resolution: Array) -> Array:
    """A scale on which a variance's error is about Gaussian: logarithmic, but linear below what the data resolve."""
    return namespace(variances, resolution).log(variances + resolution)


def from_softened_log(logs: Array, resolution: Array) -> Array:
    xp = namespace(logs, resolution)
    return xp.maximum(xp.exp(logs) - resolution, 0.0)
