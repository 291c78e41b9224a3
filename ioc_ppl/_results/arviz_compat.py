"""All that differs between ArviZ 0.23 (`InferenceData`) and 1.x (xarray's `DataTree`)."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from .._control.pace import DURATION
from .._types import Float

if TYPE_CHECKING:
    import xarray

SETTINGS = "ioc_ppl_settings"
"""The attribute of the posterior group that remembers the keywords of `sample`."""

SOURCE = "ioc_ppl_source"
"""The attribute that holds a digest of the sampled tasks, and the positions of those that were left out."""

POPULATION = "ioc_ppl_population"
"""The attribute with a population's design and its scales."""

LATENT = "unconstrained_posterior"
"""The group with the draws that only the package reads, in the model's own scales."""

PLANS = "inputs", "states", "multipliers"
MODEL_VARIABLES = frozenset({"theta", "slack", "noise_cov", "noise_correlation", *PLANS})
"""What the posterior group may hold besides the problem's parameters."""

# ArviZ 1.x raises where a plot needs more panels than its limit, and even ten steps of one input need more than its
# default. So the default gives way, up to a size beyond which a figure is too slow to draw and too dense to read.
_PANEL_LIMIT, _DEFAULT_PANELS, _MOST_PANELS = "plot.max_subplots", 40, 400

Variables = dict[str, tuple[tuple[str, ...], Any]]
"""For each name, its dimensions and its values: a NumPy array, or one that xarray reads lazily."""


class Groups(Protocol):
    """A posterior as type checkers see it. ArviZ 0.23 adds the groups at run time, so its own class shows none."""

    @property
    def posterior(self) -> "xarray.Dataset": ...
    @property
    def sample_stats(self) -> "xarray.Dataset": ...
    @property
    def log_likelihood(self) -> "xarray.Dataset": ...
    @property
    def observed_data(self) -> "xarray.Dataset": ...
    @property
    def posterior_predictive(self) -> "xarray.Dataset": ...
    @property
    def prior(self) -> "xarray.Dataset": ...

    def __iter__(self) -> Iterator[str]: ...
    def __getitem__(self, name: str, /) -> Any: ...
    def __getattr__(self, name: str, /) -> Any: ...  # The methods differ between the two containers.


if TYPE_CHECKING:
    Posterior: TypeAlias = Groups | xarray.DataTree
    """Either ArviZ container: what `sample`, `to_arviz` and `arviz.from_netcdf` return."""
else:
    Posterior = Groups  # Annotations can use it without the slow import of xarray.


@cache
def arviz() -> ModuleType:
    """The module. It is slow to import, so that waits until it is needed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0.
        import arviz

    return arviz


def _has_inference_data() -> bool:
    return arviz().__version__.startswith("0.")


def container(
    sampled: Mapping[str, Variables],
    fixed: Mapping[str, Variables],
    coords: Mapping[str, Sequence[object] | np.ndarray],
    attrs: Mapping[str, str],
) -> Posterior:
    """The installed ArviZ's own container. The dimensions of `sampled` follow (chain, draw)."""
    import xarray

    def dataset(variables: Variables, leading: tuple[str, ...]) -> xarray.Dataset:
        full = {name: (leading + dims, value) for name, (dims, value) in variables.items() if value.size}
        # ArviZ can neither plot nor stack an empty variable, as the multipliers are without constraints.
        empty = {name: (dims, value[0, 0]) for name, (dims, value) in variables.items() if not value.size}
        bare = xarray.Dataset(full, coords=empty)
        return bare.assign_coords({dim: coords.get(str(dim), np.arange(size)) for dim, size in bare.sizes.items()})

    groups = {name: dataset(variables, ("chain", "draw")) for name, variables in sampled.items()}
    groups |= {name: dataset(variables, ()) for name, variables in fixed.items() if variables}
    groups["posterior"].attrs.update(attrs)
    return arviz().InferenceData(**groups) if _has_inference_data() else from_tree(xarray.DataTree.from_dict(groups))


def from_tree(tree: "xarray.DataTree") -> Posterior:
    """A tree's groups in the installed ArviZ's own container."""
    if not _has_inference_data():
        _allow_whole_plots(tree)
        return tree
    return arviz().InferenceData(attrs=tree.attrs, **{name: tree[name].to_dataset() for name in tree.children})


def _allow_whole_plots(tree: "xarray.DataTree") -> None:
    """Raise ArviZ 1.x's limit on panels if this posterior needs it, unless the user has set another."""
    settings = arviz().rcParams
    first = tree["posterior"].isel(chain=0, draw=0, missing_dims="ignore")
    panels = sum(values.size for values in first.data_vars.values())
    if settings[_PANEL_LIMIT] == _DEFAULT_PANELS < panels <= _MOST_PANELS:
        settings[_PANEL_LIMIT] = _MOST_PANELS


def group(result: object, name: str) -> "xarray.Dataset | Any":
    """A group of either container, or None. The type says `Any` for None, which a checked posterior rules out."""
    found: Any = getattr(result, name, None)
    return found.to_dataset() if hasattr(found, "children") else found if hasattr(found, "data_vars") else None


def listed(posterior: "xarray.Dataset") -> list[str]:
    """The variables of a posterior group, but for the tasks' durations. A parameter may have that name too."""
    return [str(name) for name, own in posterior.data_vars.items() if name != DURATION or "task" not in own.dims]


def parameter_names(posterior: "xarray.Dataset") -> list[str]:
    """The problem's unknown constants among the variables of a posterior group."""
    return [name for name in listed(posterior) if name not in MODEL_VARIABLES]


def task_names(labels: list[Hashable]) -> list[Hashable] | list[str]:
    """Labels as a netCDF coordinate can hold them: all whole numbers, or all text."""
    if all(isinstance(label, int | np.integer) and not isinstance(label, bool) for label in labels):
        return labels
    names = [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    return names if len(set(names)) == len(names) else list(map(repr, labels))


def mixing(
    draws: Float[np.ndarray, "chain draw column"],
) -> tuple[Float[np.ndarray, " column"], Float[np.ndarray, " column"]]:
    """The rank-normalised R-hat and the bulk effective sample size of each column."""
    import xarray

    if len(draws) == 1:  # R-hat needs two chains, so the halves of the one are compared.
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    table = xarray.Dataset({"value": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):  # A chain that never moved divides by zero; the NaN says so.
        return np.asarray(arviz().rhat(table)["value"]), np.asarray(arviz().ess(table)["value"])
