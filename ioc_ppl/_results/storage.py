"""An `Estimate` as a netCDF file. docs/storage.md describes the format."""

import hashlib
import io
import json
import math
from dataclasses import asdict
from numbers import Integral
from os import PathLike
from typing import Any

import h5netcdf
import numpy as np
import xarray

from .._control.trajectory import Trajectory
from .._errors import InputError
from .._model.reporting import Settings
from .estimate import Details, Estimate, details_of, entry_names
from .files import as_path, seal_holds, sealed, write_atomically
from .report import Finding

FORMAT, VERSION = "ioc-ppl estimate", 1
_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXTS = ("method", "details", "settings")


def save(estimate: Estimate, path: str | PathLike[str]) -> None:
    """Write `estimate`. An older file is replaced only once the new one is whole."""
    write_atomically(as_path("path", path), to_bytes(to_dataset(estimate)))


def load(path: str | PathLike[str]) -> Estimate:
    """Read the `Estimate` that `Estimate.save` wrote. Nothing in the file is run.

    Raises:
        InputError: the file is missing, damaged, of another kind, or of a newer format.
    """
    path = as_path("path", path)
    try:
        with path.open("rb") as file:
            content = file.read(len(_HDF5))
            if content != _HDF5:
                raise InputError(f"{path} is damaged, or is no saved Estimate: it doesn't begin as netCDF-4 does.")
            content += file.read()
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}.") from None
    try:
        if seal_holds(content) is False:
            raise ValueError("its checksum doesn't match")
        return from_dataset(xarray.load_dataset(io.BytesIO(content), engine="h5netcdf"), str(path))
    except InputError:
        raise
    except Exception as error:  # HDF5 has no one class for what it can't parse.
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is damaged ({cause}). Restore it from a copy, or fit again.") from None


def to_bytes(root: xarray.Dataset, groups: dict[str, xarray.Dataset] | None = None) -> bytes:
    """The whole file."""
    content = io.BytesIO()
    # `to_netcdf` would ask any open Dask client for a lock, which fails for a file in memory.
    with h5netcdf.File(content, "w") as file:
        for name, table in [(None, root), *(groups or {}).items()]:
            table.dump_to_store(xarray.backends.H5NetCDFStore(file, group=name, mode="w"))
    return sealed(content.getvalue())


def to_dataset(estimate: Estimate) -> xarray.Dataset:
    """Every field, and the weights as they are reported, for readers without this library."""
    shapes = {name: np.shape(value) for name, value in estimate.parameters.items()}
    states, inputs, multipliers, costs, converged = zip(*estimate.trajectories, strict=True)
    variables = {
        "theta": ("weight", estimate.theta),
        "interval": (("weight", "end"), estimate.interval(), {"level": 0.9}),
        "parameters": ("parameter", np.concatenate([np.zeros(0), *map(np.ravel, estimate.parameters.values())])),
        "states": (("task", "time", "state"), _padded(states)),
        "inputs": (("task", "step", "input"), _padded(inputs)),
        "multipliers": (("task", "step", "constraint"), _padded(multipliers)),
        "horizon": ("task", [len(rows) for rows in inputs]),
        "cost": ("task", np.array(costs, float)),
        "task_converged": ("task", np.array(converged, bool)),
        "converged": ((), estimate.converged),
        "noise_cov": (("channel", "other_channel"), estimate.noise_cov),
        "noise_correlation": ((), details_of(estimate).noise_correlation),
        "fitted_slack": ((), float(details_of(estimate).fitted_slack)),
        "direction": ("weight", details_of(estimate).direction),
        "signed": ("weight", details_of(estimate).signed),
        "free": ("free_parameter", details_of(estimate).free),
        "root": (("unknown", "factor"), details_of(estimate).root),
        "dof": ((), float(details_of(estimate).dof)),
        "parameter_spread": (("parameter", "statistic"), details_of(estimate).parameter_rows),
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
        "intervals": details_of(estimate).interval_method,
        "findings": [asdict(finding) for finding in details_of(estimate).findings],
    }
    attrs = {
        "format": FORMAT,
        "format_version": VERSION,
        "method": estimate.method,
        "details": json.dumps(details),
        "settings": details_of(estimate).settings.to_json(),
    }
    table = xarray.Dataset(variables, coords, attrs)
    return table.assign_attrs(checksum=_checksum(table))


def from_dataset(table: xarray.Dataset, source: str) -> Estimate:
    """The inverse of `to_dataset`. `source` names the file in errors."""
    version = table.attrs.get("format_version")
    if str(table.attrs.get("format")) != FORMAT:
        raise InputError(f"{source} is a netCDF file, but no saved Estimate. Read a posterior with arviz.from_netcdf.")
    if isinstance(version, Integral) and int(version) > VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than this ioc-ppl can read "
            f"(version {VERSION}). Upgrade ioc-ppl."
        )
    if version != VERSION:
        raise ValueError(f"its format version is {version!r}")
    if table.attrs["checksum"] != _checksum(table):
        raise ValueError("its values aren't those that were saved")

    held = {name: np.array(variable) for name, variable in table.data_vars.items()}
    details, parameters, first = json.loads(table.attrs["details"]), {}, 0
    for name, shape in details["parameters"].items():
        values = held["parameters"][first : first + math.prod(shape)]
        parameters[name], first = values.reshape(shape) if shape else values.item(), first + len(values)
    return Estimate(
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
        _details=Details(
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
        ),
    )


def _padded(arrays: tuple[Any, ...]) -> np.ndarray:
    stacked = np.full((len(arrays), max(map(len, arrays)), arrays[0].shape[1]), np.nan)
    for rows, array in zip(stacked, arrays, strict=True):
        rows[: len(array)] = array
    return stacked


def _labels(names: Any) -> np.ndarray:
    """Names as HDF5 can hold them: no NUL and no lone surrogate. The exact ones are in `details`."""
    return np.array([name.replace("\0", "\\0").encode(errors="backslashreplace").decode() for name in names], str)


def _checksum(table: xarray.Dataset) -> str:
    """Of the values, not the bytes, so that it outlasts copying with netCDF tools."""
    digest = hashlib.sha256(json.dumps([table.attrs[name] for name in _TEXTS]).encode())
    for name in sorted(map(str, table.data_vars)):
        values = np.asarray(table[name], float)
        digest.update(f"{name}{values.shape}".encode())
        digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()
