"""The tilt's effect on the recordings, without forming its mN × mN matrix."""

import numpy as np

from .objective import Candidate
from .response import push

_POWER_ITERATIONS = 10
_CG_ITERATIONS = 200
_CG_TOLERANCE = 1e-7


def displace(candidate: Candidate, tilts: np.ndarray) -> np.ndarray:
    """The motion of the signals (T, R, signals, columns) under these tilts (T, R, m, columns)."""
    forces = np.zeros((*candidate.response.signals.shape, tilts.shape[-1]))
    forces[:, :, : tilts.shape[2]] = tilts * candidate.goal.calibration.tilt_scale[:, None, :, None]
    return push(candidate.goal.study, candidate.unknowns, candidate.response, forces)


def displace_transposed(candidate: Candidate, forces: np.ndarray) -> np.ndarray:
    """The transpose of `displace`."""
    scale = candidate.goal.calibration.tilt_scale
    motion = push(candidate.goal.study, candidate.unknowns, candidate.response, forces)
    return motion[:, :, : scale.shape[1]] * scale[:, None, :, None]


def information(candidate: Candidate, tilts: np.ndarray) -> np.ndarray:
    """The data's information about the tilt, times `tilts`."""
    return displace_transposed(candidate, candidate.resist(displace(candidate, tilts)))


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum((1, 2), keepdims=True)


def largest_shifts(candidate: Candidate) -> np.ndarray:
    """(T, m): by how many standard errors at most each channel's unit tilt moves the mean recording."""
    live, m = candidate.goal.study.recordings.live, candidate.unknowns.tilt.shape[2]
    own = live[:, :, None, None] * np.eye(m)
    tilts = own * (1 + np.cos(np.arange(live.shape[1]) ** 2.0))[:, None, None]
    for _ in range(_POWER_ITERATIONS):
        tilts = own * information(candidate, tilts / np.sqrt(np.maximum(_dots(tilts, tilts), 1e-300)))
    return _dots(tilts, tilts)[:, 0, 0] ** 0.25


def solve_tilt(candidate: Candidate, precision: float, right: np.ndarray) -> np.ndarray:
    """(precision·I + information)⁻¹·right, by conjugate gradients on each task and column."""
    solution, rest, direction = np.zeros_like(right), right, right
    size = first = _dots(rest, rest)
    for _ in range(_CG_ITERATIONS):
        if (size <= _CG_TOLERANCE**2 * first).all():
            break
        product = precision * direction + information(candidate, direction)
        length = size / np.maximum(_dots(direction, product), 1e-300)
        solution, rest = solution + length * direction, rest - length * product
        size, last = _dots(rest, rest), size
        direction = rest + size / np.maximum(last, 1e-300) * direction
    return solution
