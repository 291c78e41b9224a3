"""Figures of a result: an `Estimate` or a posterior.

Each is a pyplot figure, so `plt.show()` shows it and `plt.close(figure)` frees it. No global setting changes.
"""

from matplotlib.figure import Figure

from ._control.arguments import prepared as _prepared
from ._control.problem import Problem
from ._control.problem import stated as _stated
from ._data.demonstrations import KINDS as _KINDS
from ._data.recordings import Data as _Data
from ._errors import check_names as _check_names
from ._plots import fitted as _fitted
from ._plots import paths as _paths
from ._plots import residuals as _residuals
from ._plots import trajectories as _trajectories
from ._plots import weights as _weights
from ._results.arviz_compat import Posterior
from ._results.estimate import Estimate

__all__ = ["paths", "residuals", "trajectories", "weights"]


def weights(result: Estimate | Posterior) -> Figure:
    """Each weight and parameter with its 90% interval. A posterior is drawn at its medians.

    For a `Population` it shows the members below the typical weights, and the effects and spreads.

    Raises:
        InputError: `result` is neither an `Estimate` nor a posterior.
    """
    return _weights.draw(result)


def trajectories(problem: Problem, data: _Data, result: Estimate | Posterior, *, trials: bool = False) -> Figure:
    """The recordings, the fitted optimum with its 90% band, and where constraints are active.

    There is a panel for each input, state and recorded output, and a colour for each task.

    Args:
        data: the recordings that were fitted. For an `Estimate` they may also be others, held out. A
            `Population`'s result is shown by fitting each member of the data with that population as its prior.
        trials: whether to add the band that should hold 90% of single trials, as `replicate` draws them.

    Raises:
        InputError: the result or the data don't belong to the problem.
    """
    return _trajectories.draw(_fitted.read(problem, data, result, band=True, trials=trials))


def paths(problem: Problem, data: _Data, result: Estimate | Posterior, x: str, y: str) -> Figure:
    """The recorded paths and the fitted ones, in the plane of the two inputs, states or outputs named `x` and `y`.

    The other arguments and the errors are those of `trajectories`.
    """
    names = [name for kind in _KINDS for name in _stated(_prepared(problem), kind)]
    for argument, name in ("x", x), ("y", y):
        _check_names(argument, [name], names, "inputs, states and outputs")
    return _paths.draw(_fitted.read(problem, data, result, band=False), x, y)


def residuals(problem: Problem, data: _Data, result: Estimate | Posterior) -> Figure:
    """The recordings less the fitted optimum: over time, and their autocorrelation and quantiles.

    For an expert who reacts it shows the filter's innovations, each over its standard deviation.

    The arguments and errors are those of `trajectories`.
    """
    return _residuals.draw(_fitted.read(problem, data, result, band=False))
