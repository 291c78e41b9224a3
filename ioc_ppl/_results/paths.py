"""A result's fitted trajectories, as evidence of which local minimum its expert takes in another task.

A fitted path is a guess for the new task. The solve from it competes with one that knows nothing of the fit, and wins
if it lies nearer to that path than to its rival: the task has then changed by less than the two minima differ.
"""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .._types import Array, Float

_PHASES = 21  # at which paths of any length are compared
_STILL = 1e-12  # A state that moves by less than this share of another's range differs only by rounding.

Course: TypeAlias = Float[np.ndarray, "N+1 n+m"]
"""The states and inputs of one task, with NaN if it has no plan."""


class FittedPaths:
    """Those of the trajectories that are whole."""

    def __init__(self, trajectories: Iterable[tuple[Array, Array]]) -> None:
        """Each is a pair of states and inputs."""
        whole = [(x, u) for x, u in trajectories if len(u) and np.isfinite(x).all() and np.isfinite(u).all()]
        self._paths = [np.hstack([x, np.vstack([u, u[-1]])]) for x, u in whole]
        self._outlines = np.array([_resampled(np.asarray(x), _PHASES) for x, _ in whole])

    def __bool__(self) -> bool:
        return bool(self._paths)

    def nearest(self, course: Course, x0: Float[Array, " n"]) -> Course:
        """The path that is most like `course`, in as many steps. Where that has no plan, the start stands for it."""
        states = np.where(np.isfinite(course).all(), course[:, : len(x0)], x0)
        distances = _distances(self._outlines, _resampled(states, _PHASES))
        return _resampled(self._paths[int(distances.argmin())], len(course))

    def prefer(self, path: Course, followed: Course, rival: Course) -> bool:
        """Whether the expert takes the minimum that `path` led to, and not the `rival`."""
        if not (np.isfinite(followed).all() and np.isfinite(rival).all()):
            return bool(np.isfinite(followed).all())
        n = self._outlines.shape[2]
        to_path, to_rival = _distances(np.array([path, rival])[..., :n], followed[:, :n])
        return bool(to_path < to_rival)


def _resampled(values: Float[np.ndarray, "rows k"], count: int) -> Float[np.ndarray, "count k"]:
    wanted = np.linspace(0, len(values) - 1, count)
    return np.column_stack([np.interp(wanted, np.arange(len(values)), column) for column in values.T])


def _distances(others: Float[np.ndarray, "k rows n"], states: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, " k"]:
    """Squared, with each state in units of its range."""
    ranges = np.ptp(np.vstack([*others, states]), axis=0)
    units = np.where(ranges > _STILL * ranges.max(), ranges, np.inf)
    return (((others - states) / units) ** 2).sum((1, 2))
