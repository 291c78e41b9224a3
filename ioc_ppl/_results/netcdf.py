"""The netCDF file of an estimate. docs/storage.md describes the format.

xarray and h5netcdf are imported on first use: every fit imports this module, and they take a second to load.
"""

import hashlib
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._control.trajectory import Trajectory
from .._errors import InputError
from .._model.reporting import Settings
from .._types import Float
from .details import Details, Method, ParameterValues, entry_names
from .expert import Expert
from .files import checksum_matches, with_checksum
from .hierarchy import Members
from .report import Finding

if TYPE_CHECKING:
    import xarray

FORMAT, VERSION = "ioc-ppl estimate", 2
_PLAIN = 1  # An estimate with no feedback, members or `without` is written as this, which earlier releases can read.
_OF_MEMBERS = "population_"  # begins the names of a population's variables
LEVEL = 0.9  # of the intervals in the file
_HDF5 = b"\x89HDF\r\n\x1a\n"  # how every netCDF-4 file begins
_TEXTS = ("method", "details", "settings")  # the attributes that the checksum covers


class Contents(NamedTuple):
    """What a file holds: the fields of `Estimate`, in their order."""

    method: Method
    weights: tuple[str, ...]
    parameters: ParameterValues
    trajectories: list[Trajectory]
    noise_cov: Float[np.ndarray, "channel channel"]
    converged: bool
    details: Details


def read(path: Path) -> Contents:
    """Raises InputError if the file is missing, damaged, of another kind, or of a newer format."""
    import xarray

    try:
        with path.open("rb") as file:
            content = file.read(len(_HDF5))
            if content != _HDF5:
                raise InputError(f"{path} is damaged, or is no saved Estimate: it doesn't begin as netCDF-4 does.")
            content += file.read()
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}.") from None
    try:
        if checksum_matches(content) is False:
            raise ValueError("its checksum doesn't match")
        return from_dataset(xarray.load_dataset(io.BytesIO(content), engine="h5netcdf"), str(path))
    except InputError:
        raise
    except Exception as error:  # HDF5 has no one class for what it can't parse.
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is damaged ({cause}). Restore it from a copy, or fit again.") from None


def to_bytes(root: "xarray.Dataset", groups: "Mapping[str, xarray.Dataset] | None" = None) -> bytes:
    """The whole file."""
    import h5netcdf
    import xarray

    content = io.BytesIO()
    # `to_netcdf` would ask any open Dask client for a lock, which fails for a file in memory.
    with h5netcdf.File(content, "w") as file:
        for name, table in [(None, root), *(groups or {}).items()]:
            table.dump_to_store(xarray.backends.H5NetCDFStore(file, group=name, mode="w"))
    return with_checksum(content.getvalue())


def to_dataset(
    estimate: Contents, theta: Float[np.ndarray, " q"], interval: Float[np.ndarray, "q 2"]
) -> "xarray.Dataset":
    """Every field. The reported weights and their intervals are there for readers without this library."""
    import xarray

    shapes = {name: np.shape(value) for name, value in estimate.parameters.items()}
    states, inputs, multipliers, costs, converged = zip(*estimate.trajectories, strict=True)
    variables: dict[str, tuple[object, ...]] = {
        "theta": ("weight", theta),
        "interval": (("weight", "end"), interval, {"level": LEVEL}),
        "parameters": ("parameter", np.concatenate([np.zeros(0), *map(np.ravel, estimate.parameters.values())])),
        "states": (("task", "time", "state"), _padded(states)),
        "inputs": (("task", "step", "input"), _padded(inputs)),
        "multipliers": (("task", "step", "constraint"), _padded(multipliers)),
        "horizon": ("task", [len(rows) for rows in inputs]),
        "cost": ("task", np.array(costs, float)),
        "task_converged": ("task", np.array(converged, bool)),
        "converged": ((), estimate.converged),
        "noise_cov": (("channel", "other_channel"), estimate.noise_cov),
        "noise_correlation": ((), estimate.details.noise_correlation),
        "fitted_slack": ((), float(estimate.details.fitted_slack)),
        "direction": ("weight", estimate.details.direction),
        "signed": ("weight", estimate.details.signed),
        "free": ("free_parameter", estimate.details.free),
        "root": (("unknown", "factor"), estimate.details.root),
        "dof": ((), float(estimate.details.dof)),
        "parameter_spread": (("parameter", "statistic"), estimate.details.parameter_rows),
    }
    coords = {
        "weight": _labels(estimate.weights),
        "parameter": _labels([entry for name, shape in shapes.items() for entry in entry_names(name, shape)]),
        "end": ["lower", "upper"],
        "statistic": ["sd", "least", "greatest"],
    }
    details = {
        "weights": estimate.weights,
        "parameters": shapes,
        "intervals": estimate.details.interval_method,
        "findings": [asdict(finding) for finding in estimate.details.findings],
        "channels": estimate.details.channels,
    }
    if (expert := estimate.details.expert) is not None:
        details["expert"] = expert.to_json()
    if (members := estimate.details.members) is not None:
        details["population"], arrays = members.stored()
        for name, values in arrays.items():
            variables[_OF_MEMBERS + name] = tuple(f"{_OF_MEMBERS}{name}_{axis}" for axis in range(values.ndim)), values
    attrs = {
        "format": FORMAT,
        "format_version": _PLAIN
        if expert is None and members is None and not estimate.details.settings.without
        else VERSION,
        "method": estimate.method,
        "details": json.dumps(details),
        "settings": estimate.details.settings.to_json(),
    }
    table = xarray.Dataset(variables, coords, attrs)
    return table.assign_attrs(checksum=_checksum(table))


def from_dataset(table: "xarray.Dataset", source: str) -> Contents:
    """The inverse of `to_dataset`. `source` names the file in errors."""
    version = table.attrs.get("format_version")
    if str(table.attrs.get("format")) != FORMAT:
        raise InputError(f"{source} is a netCDF file, but no saved Estimate. Read a posterior with arviz.from_netcdf.")
    if isinstance(version, Integral) and int(version) > VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than this ioc-ppl can read "
            f"(version {VERSION}). Upgrade ioc-ppl."
        )
    if version not in (_PLAIN, VERSION):
        raise ValueError(f"its format version is {version!r}")
    if table.attrs["checksum"] != _checksum(table):
        raise ValueError("its values aren't those that were saved")

    held = {name: np.array(variable) for name, variable in table.data_vars.items()}
    details, parameters, first = json.loads(table.attrs["details"]), {}, 0
    for name, shape in details["parameters"].items():
        values = held["parameters"][first : first + math.prod(shape)]
        parameters[name], first = values.reshape(shape) if shape else values.item(), first + len(values)
    of_members = {name.removeprefix(_OF_MEMBERS): held[name] for name in map(str, held) if name.startswith(_OF_MEMBERS)}
    return Contents(
        method=table.attrs["method"],
        weights=tuple(details["weights"]),
        parameters=parameters,
        trajectories=[
            Trajectory(
                held["states"][task, : horizon + 1],
                held["inputs"][task, :horizon],
                held["multipliers"][task, :horizon],
                float(held["cost"][task]),
                bool(held["task_converged"][task]),
            )
            for task, horizon in enumerate(held["horizon"])
        ],
        noise_cov=held["noise_cov"],
        converged=bool(held["converged"]),
        details=Details(
            direction=held["direction"],
            signed=held["signed"],
            free=held["free"],
            root=held["root"],
            dof=float(held["dof"]),
            interval_method=details["intervals"],
            parameter_rows=held["parameter_spread"],
            noise_correlation=float(held["noise_correlation"]),
            fitted_slack=float(held["fitted_slack"]),
            settings=Settings.from_json(table.attrs["settings"]),
            findings=[Finding(**fields | {"weights": tuple(fields["weights"])}) for fields in details["findings"]],
            channels=tuple(details.get("channels", ())),
            expert=Expert.from_json(details["expert"]) if "expert" in details else None,
            members=Members.of(details["population"], of_members) if of_members else None,
        ),
    )


def _padded(arrays: Sequence[Float[np.ndarray, "_rows width"]]) -> Float[np.ndarray, "T longest width"]:
    stacked = np.full((len(arrays), max(map(len, arrays)), arrays[0].shape[1]), np.nan)
    for rows, array in zip(stacked, arrays, strict=True):
        rows[: len(array)] = array
    return stacked


def _labels(names: Iterable[str]) -> np.ndarray:
    """Names as HDF5 can hold them: no NUL and no lone surrogate. The exact ones are in `details`."""
    return np.array([name.replace("\0", "\\0").encode(errors="backslashreplace").decode() for name in names], str)


def _checksum(table: "xarray.Dataset") -> str:
    """Of the values, not the bytes, so that it outlasts copying with netCDF tools."""
    digest = hashlib.sha256(json.dumps([table.attrs[name] for name in _TEXTS]).encode())
    for name in sorted(map(str, table.data_vars)):
        values = np.asarray(table[name], float)
        digest.update(f"{name}{values.shape}".encode())
        digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()
