"""Inverse optimal control from noisy recordings, with honest uncertainty.

Importing the package turns on JAX's double precision.
"""

from importlib import import_module
from typing import Any

from . import _runtime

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
    "_data.simulate": ["simulate"],
    "_tables": ["read_table"],
    "_model.options": ["Noise", "Priors"],
    "_mcmc.kernel": ["NetworkGibbs"],
    "_results.report": ["Report"],
    "_api.sampling": ["sample", "network", "to_arviz"],
    "_api.fits": ["fit_map", "fit_tls", "fit_kkt"],
    "_results.estimate": ["Estimate"],
    "_api.checking": ["check"],
    "_api.predict": ["predict"],
    "_results.storage": ["load"],
    "_cohort.fit_each": ["fit_each", "Cohort"],
}
_MODULES = ["plot", "systems"]
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = [*_HOME, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOME[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
