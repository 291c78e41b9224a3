"""The optima of the recorded tasks for draws from an estimate's uncertainty.

They are solved by the fits' own compiled program, so that a plot after a fit compiles little.
"""

import numpy as np

from .._model.parameters import unconstrain_rows
from .._mpec.fit import Fit
from .._results.draws import joint_draws
from .._results.estimate import Estimate
from .._types import Float

_FEWEST_DRAWS, _MOST_DRAWS = 60, 300
_ROW_BUDGET = 100_000  # solved rows over all draws and tasks


def redraw(centre: Fit, estimate: Estimate) -> Float[np.ndarray, "draws T R signals"]:
    """The signals on the branch of `centre`; NaN where a solve failed."""
    study, now = centre.study, centre.unknowns
    count = int(np.clip(_ROW_BUDGET // study.recordings.live.size, _FEWEST_DRAWS, _MOST_DRAWS))
    thetas, values = joint_draws(estimate, study.problem, count, seed=0)
    shares, free = centre.goal.calibration.shares(thetas), unconstrain_rows(study.problem, values, count)
    starts = _starts(centre, np.hstack([shares - now.shares, free - now.free]))
    curves = []
    for draw in zip(shares, free, starts, strict=True):
        behaviour = centre.moved(unknowns=now._replace(shares=draw[0], free=draw[1], x0=draw[2])).response.behaviour
        curves.append(np.where(behaviour.converged[:, None, None], behaviour.signals, np.nan))
    return np.array(curves)


def _starts(centre: Fit, changes: Float[np.ndarray, "draws q+f"]) -> Float[np.ndarray, "draws T n"]:
    """x0 given these changes of the shares and free parameters, by the Laplace approximation."""
    x0, information, (count, shared) = centre.unknowns.x0, centre.quadratic.information, changes.shape
    precisions, axes = np.linalg.eigh(information[:, shared:, shared:])
    root = axes / np.sqrt(np.maximum(precisions, 0.0) + 1)[:, None]
    pull = root.mT @ information[:, shared:, :shared] @ changes.T
    shifts = np.moveaxis(root @ (np.random.default_rng(1).standard_normal(pull.shape) - pull), -1, 0)
    return np.broadcast_to(centre.study.evidence.shifted_start(centre.goal.calibration, x0, shifts), (count, *x0.shape))
