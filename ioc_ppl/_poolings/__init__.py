"""The poolings: how the tasks' weights are related. Only this file knows which there are."""

from .._data.population import Population
from .._data.recordings import Data
from .._results.result import Result
from .interface import Pooling
from .shared import SharedCost


def pooling_for(data: Data) -> Pooling:
    """The one that `sample` and `fit_map` use for these data."""
    return _hierarchy() if isinstance(data, Population) else SharedCost()


def pooling_of(result: Result) -> Pooling:
    """The one that a result was fitted with."""
    return SharedCost() if result.latent is None else _hierarchy()


def _hierarchy() -> Pooling:
    from .population.pooling import Hierarchical  # It loads NumPyro, which the fits of one cost do without.

    return Hierarchical()
