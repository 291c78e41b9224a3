"""Inverse optimal control from noisy recordings, with honest uncertainty.

Importing the package changes two of JAX's settings for the whole process. Double precision is on, which also
changes the random numbers that a seed gives, and calls on the CPU are synchronous.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import _runtime
from ._version import __version__ as __version__

# Type checkers and editors read these imports. At run time `_PUBLIC` takes their place.
if TYPE_CHECKING:
    from . import plot, systems
    from ._api.checking import check
    from ._api.fits import fit_kkt, fit_map, fit_tls
    from ._api.predict import predict, replicate
    from ._api.ranking import rank_tasks
    from ._api.sampling import network, sample, to_arviz
    from ._api.scores import score
    from ._api.simulate import simulate
    from ._cohort.comparison import compare
    from ._cohort.fit_each import Cohort, fit_each
    from ._control.controller import Controller
    from ._control.discretize import discretize
    from ._control.forward import solve
    from ._control.problem import Problem
    from ._control.trajectory import Trajectory
    from ._data.demonstrations import Demonstrations
    from ._data.population import Population
    from ._errors import ConvergenceWarning, FitWarning, IdentifiabilityWarning, InputError, MisfitWarning
    from ._experts.feedback.arguments import Feedback
    from ._export.functions import to_casadi
    from ._mcmc.kernel import NetworkGibbs
    from ._model.options import Noise, Priors
    from ._report import Report
    from ._results.estimate import Estimate, load
    from ._tables import read_population, read_table

__all__ = [
    "Cohort",
    "Controller",
    "ConvergenceWarning",
    "Demonstrations",
    "Estimate",
    "Feedback",
    "FitWarning",
    "IdentifiabilityWarning",
    "InputError",
    "MisfitWarning",
    "NetworkGibbs",
    "Noise",
    "Population",
    "Priors",
    "Problem",
    "Report",
    "Trajectory",
    "check",
    "compare",
    "discretize",
    "fit_each",
    "fit_kkt",
    "fit_map",
    "fit_tls",
    "load",
    "network",
    "plot",
    "predict",
    "rank_tasks",
    "read_population",
    "read_table",
    "replicate",
    "sample",
    "score",
    "simulate",
    "solve",
    "systems",
    "to_arviz",
    "to_casadi",
]

_runtime.configure()

# Each name is imported on first use: NumPyro, ArviZ, pandas and Matplotlib take seconds to load, and
# most programs need only some of them.
_PUBLIC = {
    "_errors": ["InputError", "FitWarning", "IdentifiabilityWarning", "MisfitWarning", "ConvergenceWarning"],
    "_control.problem": ["Problem"],
    "_control.discretize": ["discretize"],
    "_control.trajectory": ["Trajectory"],
    "_control.forward": ["solve"],
    "_data.demonstrations": ["Demonstrations"],
    "_data.population": ["Population"],
    "_api.simulate": ["simulate"],
    "_experts.feedback.arguments": ["Feedback"],
    "_control.controller": ["Controller"],
    "_export.functions": ["to_casadi"],
    "_api.scores": ["score"],
    "_api.ranking": ["rank_tasks"],
    "_cohort.comparison": ["compare"],
    "_tables": ["read_table", "read_population"],
    "_model.options": ["Noise", "Priors"],
    "_mcmc.kernel": ["NetworkGibbs"],
    "_report": ["Report"],
    "_api.sampling": ["sample", "network", "to_arviz"],
    "_api.fits": ["fit_map", "fit_tls", "fit_kkt"],
    "_results.estimate": ["Estimate", "load"],
    "_api.checking": ["check"],
    "_api.predict": ["predict", "replicate"],
    "_cohort.fit_each": ["fit_each", "Cohort"],
}
_MODULES = ["plot", "systems"]
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}


# A type checker that saw this function would accept any name, misspelt ones too.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f".{name}", __name__)
        if name not in _HOME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOME[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
