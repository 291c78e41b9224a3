"""What the covariances of all estimates of one cost share: the jackknife by one Newton step, and Student's t."""

import numpy as np

from .._control.linalg import namespace
from .._data.arrays import TINY, diagonal, solve_positive
from .._data.population import Clusters
from .._types import Array, Float, Int
from .local_fit import LocalFit
from .tangent import NO_INFORMATION, ROUNDING, Tangent

_START_PRECISION = 1e-6  # in place of the prior on x0, which only steadies the search
_START_ROUNDING = 10 * ROUNDING  # The information without a demonstration is a difference, and so less exact.


ENOUGH_FOR_JACKKNIFE = 5
"""With fewer demonstrations, the jackknife is no guide by itself."""


def without_starts(
    information: Float[Array, "... K K"], size: int, whole: Float[Array, "... K K"] | None = None
) -> tuple[Float[Array, "... d d"], Float[Array, "... starts d"]]:
    """The information on the first `size` coordinates when x0 is unknown, and x0's regression on them.

    Args:
        whole: if `information` is a difference, what it was taken from.
    """
    own = information[..., size:, size:]
    coupling = information[..., size:, :size]
    level = diagonal((information if whole is None else whole)[..., size:, size:])
    unit = namespace(own).eye(own.shape[-1])
    regression = solve_positive(own + unit * (_START_ROUNDING * level[..., None] + _START_PRECISION), coupling)
    return information[..., :size, :size] - coupling.mT @ regression, regression


def without_each(
    model: Tangent, owner: Int[Array, " D"], own: Float[Array, "D K K"], scores: Float[Array, "D K 1"]
) -> tuple[Float[Array, "D d d"], Float[Array, "D d 1"]]:
    """The shared unknowns' precision and descent once each demonstration is left out, from its own share of them."""
    d = model.size
    by_task = model.information
    whole, _ = without_starts(by_task, d)
    rest, regression = without_starts(by_task[owner] - own, d, by_task[owner])
    pulls = regression.mT @ scores[:, d:] - scores[:, :d]
    return _total(model, whole) - whole[owner] + rest, pulls


def shifts_without(
    model: Tangent, owner: Int[Array, " D"], own: Float[Array, "D K K"], scores: Float[Array, "D K 1"]
) -> Float[Array, "D d"]:
    """The steps that `without_each` calls for."""
    return solve_positive(*without_each(model, owner, own, scores))[..., 0]


def shifts_without_clusters(fit: LocalFit, clusters: Clusters) -> Float[np.ndarray, "sets d"]:
    """The shared part of the step that leaving out each set of whole tasks calls for."""
    model = fit.tangent
    sets = clusters.of_task
    d = model.size
    scores = np.asarray(fit.quadratic.descent @ model.lift)[..., None]
    whole, regression = without_starts(fit.quadratic.curvature_share * model.information, d)
    own = np.zeros((sets.max() + 1, d, d))
    pulls = np.zeros((sets.max() + 1, d, 1))
    np.add.at(own, sets, whole)
    np.add.at(pulls, sets, regression.mT @ scores[:, d:] - scores[:, :d])
    return np.asarray(solve_positive(_total(model, whole) - own, pulls))[..., 0]


def _total(model: Tangent, by_task: Float[Array, "T d d"]) -> Float[Array, "d d"]:
    total = by_task.sum(0) + model.prior_curvature
    return total + np.eye(model.size) * (NO_INFORMATION / model.spread**2 + ROUNDING * diagonal(total))


def spare_values(fit: LocalFit) -> float:
    """How many recorded values are left, per channel, to estimate the noise from."""
    study = fit.study
    if study.noise.known is not None:
        return np.inf
    return float(study.recordings.repeats.sum() - study.fitted_count) / len(study.recordings.channels)


def student_like(
    chances: Float[np.ndarray, " parts"], scales: Float[np.ndarray, "parts k k"], dof: float = np.inf
) -> tuple[Float[np.ndarray, "k k"], float]:
    """The scale and the degrees of freedom of a Student-t, like a mixture of those with these scales and this `dof`.

    The logs of their variances have the same mean and variance. The variances themselves may have no mean.
    """
    sizes = np.linalg.slogdet(scales)[1] / scales.shape[1]
    centre = chances @ sizes
    variance = chances @ (sizes - centre) ** 2 + _trigamma(dof / 2)
    found = (1 + np.sqrt(1 + 2 * variance)) / (variance + TINY)
    shape = np.tensordot(chances * np.exp(-sizes), scales, 1)
    return shape * np.exp(centre + _log_bias(dof) - _log_bias(found)), float(found)


def _trigamma(x: float) -> float:
    return 1 / x + 1 / (2 * x**2)


def _log_bias(dof: float) -> float:
    """The mean log of dof / χ²."""
    return 1 / dof + 1 / (3 * dof**2)
