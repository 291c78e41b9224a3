"""All that differs between ArviZ 0.23 (`InferenceData`) and 1.x (xarray's `DataTree`)."""

import warnings
from functools import cache
from typing import Any

import numpy as np

SETTINGS = "ioc_ppl_settings"
"""The attribute of the posterior group that remembers `fix`, `noise` and `slack`."""

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


@cache
def arviz() -> Any:
    """The module. It is slow to import, so that waits until it is needed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0.
        import arviz

    return arviz


def container(sampled: dict[str, Variables], observed: Variables, coords: dict[str, Any], attrs: dict[str, str]) -> Any:
    """The installed ArviZ's own container. The dimensions of `sampled` follow (chain, draw)."""
    import xarray

    def dataset(variables: Variables, leading: tuple[str, ...]) -> Any:
        full = {name: (leading + dims, value) for name, (dims, value) in variables.items() if value.size}
        # ArviZ can neither plot nor stack an empty variable, as the multipliers are without constraints.
        empty = {name: (dims, value[0, 0]) for name, (dims, value) in variables.items() if not value.size}
        bare = xarray.Dataset(full, coords=empty)
        return bare.assign_coords({dim: coords.get(str(dim), np.arange(size)) for dim, size in bare.sizes.items()})

    groups = {name: dataset(variables, ("chain", "draw")) for name, variables in sampled.items()}
    groups["observed_data"] = dataset(observed, ())
    groups["posterior"].attrs.update(attrs)
    return (
        arviz().InferenceData(**groups) if arviz().__version__.startswith("0.") else xarray.DataTree.from_dict(groups)
    )


def group(result: Any, name: str) -> Any:
    """A group of either container as a `Dataset`, or None."""
    found: Any = getattr(result, name, None)
    return found.to_dataset() if hasattr(found, "children") else found if hasattr(found, "data_vars") else None


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank-normalised R-hat and the bulk effective sample size of each column of (chain, draw, columns)."""
    import xarray

    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    table = xarray.Dataset({"value": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):  # A chain that never moved divides by zero; the NaN says so.
        return np.asarray(arviz().rhat(table)["value"]), np.asarray(arviz().ess(table)["value"])
