"""How a TLS estimate changes when one demonstration is left out, by one Newton step."""

import numpy as np

from .._data.arrays import diagonal, inner, namespace, solve_positive
from .._data.observations import Observations
from .._model.likelihood import block_weights
from .._types import Array, Float, Int, Scalar
from .fit import Fit
from .tangent import NO_INFORMATION, ROUNDING, Tangent

_BATCH_VALUES = 2**20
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


def trial_products(fit: Fit, *, unshrunk: bool) -> Float[Array, "D K K+1"]:
    """Each demonstration's information in a task's part of a step, with its score as one more column.

    Their residuals are the r_d of the paper's eq:kktlsresiduals.

    Args:
        unshrunk: whether to make up for each residual's own pull on the estimate of Σ_U.
    """
    noise, whitener, demonstrator = fit.study.noise, fit.point.whitener, fit.mpec.given.evidence.demonstrator
    jacobian, count = fit.response.derivatives.jacobian @ fit.tangent.lift, len(noise.each.count)

    def of(each: Observations) -> Array:
        residuals = demonstrator.residuals(each, whitener, fit.signals).residuals
        weights, motion = block_weights(each, residuals), demonstrator.whiten_motion(each, whitener, jacobian)
        residuals = residuals / (1 - unshrunk * noise.rule.leverage(weights * (residuals**2).sum(-1)))[..., None]
        return inner(weights[..., None, None] * motion, np.concatenate([motion, residuals[..., None]], axis=-1))

    # Repeats that the search averages may be far too many to hold all their derivatives at once.
    batch = count if noise.grouped is noise.each else 1 + _BATCH_VALUES // (1 + jacobian[0].size)
    parts = (noise.each if batch >= count else noise.each.section(first, batch) for first in range(0, count, batch))
    return fit.study.recordings.trial_folding.gather(np.concatenate([of(part) for part in parts])[:count])


def leave_one_out(fit: Fit) -> Float[Array, "D d"]:
    """The shared part of the step that leaving out each demonstration calls for."""
    products, model, share = trial_products(fit, unshrunk=True), fit.tangent, fit.quadratic.curvature_share
    model = model._replace(information=share * model.information)
    return shifts_without(model, fit.study.recordings.owner, share * products[..., :-1], products[..., -1:])


def shifts_without(
    model: Tangent, owner: Int[Array, " D"], own: Float[Array, "D K K"], scores: Float[Array, "D K 1"]
) -> Float[Array, "D d"]:
    """The same, from each demonstration's own information and score."""
    d, by_task = model.size, model.information
    whole, _ = without_starts(by_task, d)
    rest, regression = without_starts(by_task[owner] - own, d, by_task[owner])
    return solve_positive(_total(model, whole) - whole[owner] + rest, regression.mT @ scores[:, d:] - scores[:, :d])[
        ..., 0
    ]


def shifts_without_sets(
    model: Tangent, descent: Float[Array, "T K"], sets: Int[np.ndarray, " T"], curvature_share: Scalar
) -> Float[np.ndarray, "sets d"]:
    """The same for sets of whole tasks, from each task's `descent` in the coordinates of a `Quadratic`."""
    d, scores = model.size, np.asarray(descent @ model.lift)[..., None]
    whole, regression = without_starts(curvature_share * model.information, d)
    own, pulls = np.zeros((sets.max() + 1, d, d)), np.zeros((sets.max() + 1, d, 1))
    np.add.at(own, sets, whole)
    np.add.at(pulls, sets, regression.mT @ scores[:, d:] - scores[:, :d])
    return np.asarray(solve_positive(_total(model, whole) - own, pulls))[..., 0]


def _total(model: Tangent, by_task: Float[Array, "T d d"]) -> Float[Array, "d d"]:
    total = by_task.sum(0) + model.prior_curvature
    return total + np.eye(model.size) * (NO_INFORMATION / model.spread**2 + ROUNDING * diagonal(total))
