"""The optima of the recorded tasks for draws from an estimate's uncertainty.

They are solved by the fits' own compiled program, so that a plot after a fit compiles little.
"""

import numpy as np

from .._model.parameters import unconstrain
from .._mpec.objective import Candidate, inner
from .._results.draws import joint_draws
from .._results.estimate import Estimate
from .._runtime import compiled

_FEWEST_DRAWS, _MOST_DRAWS = 60, 300
_ROW_BUDGET = 100_000  # solved rows over all draws and tasks


def redraw(centre: Candidate, estimate: Estimate) -> np.ndarray:
    """(draws, T, R, signals), on the branch of `centre`; NaN where a solve failed."""
    study, now = centre.goal.study, centre.unknowns
    count = int(np.clip(_ROW_BUDGET // study.recordings.live.size, _FEWEST_DRAWS, _MOST_DRAWS))
    thetas, values = joint_draws(estimate, study.problem, count, seed=0)
    shares = thetas * centre.goal.calibration.weight_scale
    shares /= np.abs(shares).sum(1, keepdims=True)
    each = [{name: value[index] for name, value in values.items()} for index in range(count)]
    free = np.array([compiled(unconstrain)(study.problem, draw) if draw else now.free for draw in each])
    starts = _starts(centre, np.hstack([shares - now.shares, free - now.free]))
    curves = []
    for draw in zip(shares, free, starts, strict=True):
        response = centre.moved_to(now._replace(shares=draw[0], free=draw[1], x0=draw[2])).response
        curves.append(np.where(response.converged[:, None, None], response.signals, np.nan))
    return np.array(curves)


def _starts(centre: Candidate, changes: np.ndarray) -> np.ndarray:
    """(draws, T, n): x0 given these changes of the shares and free parameters, by the Laplace approximation."""
    study, x0, (count, shared) = centre.goal.study, centre.unknowns.x0, changes.shape
    if not study.start_count:
        return np.broadcast_to(x0, (count, *x0.shape))
    unit = study.unknown_start * centre.goal.calibration.start_spread
    jacobian = centre.response.jacobian
    own = jacobian[..., shared:] * unit[:, None, None]
    forces = centre.resist(own)
    strength, axes = np.linalg.eigh(inner(own, forces))
    root = axes / np.sqrt(np.maximum(strength, 0.0) + 1)[:, None]
    pull = root.mT @ inner(forces, jacobian[..., :shared]) @ changes.T
    shifts = root @ (np.random.default_rng(1).standard_normal(pull.shape) - pull)
    return x0 + unit * np.moveaxis(shifts, -1, 0)
