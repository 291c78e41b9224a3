"""How an estimate changes when a part of the data is left out, by one Newton step."""

import numpy as np

from .._data.arrays import diagonal, namespace, solve_positive
from .._data.population import Clusters
from .._types import Array, Float, Int
from .local_fit import LocalFit
from .tangent import NO_INFORMATION, ROUNDING, Tangent

_START_PRECISION = 1e-6  # in place of the prior on x0, which only steadies the search
_START_ROUNDING = 10 * ROUNDING  # The information without a demonstration is a difference, and so less exact.


def without_starts(
    information: Float[Array, "... K K"], size: int, whole: Float[Array, "... K K"] | None = None
) -> tuple[Float[Array, "... d d"], Float[Array, "... starts d"]]:
    """The information on the first `size` coordinates when x0 is unknown, and x0's regression on them.

    Args:
        whole: if `information` is a difference, what it was taken from.
    """
    own, coupling = information[..., size:, size:], information[..., size:, :size]
    level = diagonal((information if whole is None else whole)[..., size:, size:])
    unit = namespace(own).eye(own.shape[-1])
    regression = solve_positive(own + unit * (_START_ROUNDING * level[..., None] + _START_PRECISION), coupling)
    return information[..., :size, :size] - coupling.mT @ regression, regression


def shifts_without(
    model: Tangent, owner: Int[Array, " D"], own: Float[Array, "D K K"], scores: Float[Array, "D K 1"]
) -> Float[Array, "D d"]:
    """The shared part of the step that leaving out each demonstration calls for, from its information and score."""
    d, by_task = model.size, model.information
    whole, _ = without_starts(by_task, d)
    rest, regression = without_starts(by_task[owner] - own, d, by_task[owner])
    return solve_positive(_total(model, whole) - whole[owner] + rest, regression.mT @ scores[:, d:] - scores[:, :d])[
        ..., 0
    ]


def shifts_without_clusters(fit: LocalFit, clusters: Clusters) -> Float[np.ndarray, "sets d"]:
    """The shared part of the step that leaving out each set of whole tasks calls for."""
    model, sets = fit.tangent, clusters.of_task
    d, scores = model.size, np.asarray(fit.quadratic.descent @ model.lift)[..., None]
    whole, regression = without_starts(fit.quadratic.curvature_share * model.information, d)
    own, pulls = np.zeros((sets.max() + 1, d, d)), np.zeros((sets.max() + 1, d, 1))
    np.add.at(own, sets, whole)
    np.add.at(pulls, sets, regression.mT @ scores[:, d:] - scores[:, :d])
    return np.asarray(solve_positive(_total(model, whole) - own, pulls))[..., 0]


def _total(model: Tangent, by_task: Float[Array, "T d d"]) -> Float[Array, "d d"]:
    total = by_task.sum(0) + model.prior_curvature
    return total + np.eye(model.size) * (NO_INFORMATION / model.spread**2 + ROUNDING * diagonal(total))
