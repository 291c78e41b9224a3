"""The netCDF file of an estimate. docs/storage.md describes the format."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._control.trajectory import Trajectory
from .._errors import InputError
from .._model.levels import LevelLayout, Quantity
from .._model.settings import Settings
from .._report import Finding
from .._types import Float
from . import hdf
from .details import (
    Candidate,
    Details,
    Intervals,
    Latent,
    Method,
    ParameterValues,
    Profiled,
    entry_names,
    named_parameters,
    parameter_entries,
)
from .files import checksum_matches
from .intervals import Table

FORMAT = "ioc-ppl estimate"
VERSION = 3
_OF_MEMBERS = "population_"  # begins the names of a population's variables
_CANDIDATE_KEYS = [key.replace("variant", "lookahead") for key in Candidate._fields[:-1]]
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
        return from_bytes(content, str(path))
    except InputError:
        raise
    except Exception as error:  # HDF5 has no one class for what it can't parse.
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is damaged ({cause}). Restore it from a copy, or fit again.") from None


def to_bytes(
    estimate: Contents, theta: Float[np.ndarray, " q"], interval: Float[np.ndarray, "q 2"], added: Mapping[str, str]
) -> bytes:
    """Every field. The reported weights and their intervals are there for readers without this library."""
    intervals = estimate.details.intervals
    best = intervals.candidates[0]
    shapes = {name: np.shape(value) for name, value in estimate.parameters.items()}
    states, inputs, multipliers, costs, converged, durations, features = zip(*estimate.trajectories, strict=True)
    variables: dict[str, tuple[tuple[str, ...], ArrayLike]] = {
        "theta": (("weight",), theta),
        "interval": (("weight", "end"), interval),
        "parameters": (("parameter",), parameter_entries(estimate.parameters)),
        "states": (("task", "time", "state"), _padded(states)),
        "inputs": (("task", "step", "input"), _padded(inputs)),
        "multipliers": (("task", "step", "constraint"), _padded(multipliers)),
        "horizon": (("task",), [len(rows) for rows in inputs]),
        "cost": (("task",), np.array(costs, float)),
        "duration": (("task",), np.array(durations, float)),
        "features": (("task", "weight"), [[own.get(name, np.nan) for name in estimate.weights] for own in features]),
        "task_converged": (("task",), np.array(converged, bool)),
        "converged": ((), estimate.converged),
        "noise_cov": (("channel", "other_channel"), estimate.noise_cov),
        "noise_correlation": ((), estimate.details.noise_correlation),
        "fitted_slack": ((), float(intervals.slack)),
        "direction": (("weight",), best.direction),
        "signed": (("weight",), estimate.details.signed),
        "free": (("free_parameter",), best.free),
        "root": (("unknown", "factor"), best.root),
        "dof": ((), float(intervals.dof)),
        "parameter_spread": (("parameter", "statistic"), best.parameter_rows),
    }
    if estimate.details.trial_root is not None:
        variables["trial_root"] = ("unknown", "trial_factor"), estimate.details.trial_root
    for index, candidate in enumerate(intervals.candidates):
        for part, values in (candidate.profiled._asdict() if candidate.profiled else {}).items():
            name = f"profiled_{index}_{part}"
            variables[name] = tuple(f"{name}_{axis}" for axis in range(values.ndim)), values
    coords = {
        "weight": _labels(estimate.weights),
        "parameter": _labels([entry for name, shape in shapes.items() for entry in entry_names(name, shape)]),
        "end": ["lower", "upper"],
        "statistic": ["sd", "least", "greatest"],
    }
    details = {
        "weights": estimate.weights,
        "parameters": shapes,
        "intervals": intervals.method,
        "findings": [asdict(finding) for finding in estimate.details.findings],
        "channels": estimate.details.channels,
        "digest": estimate.details.digest,
        "version": estimate.details.version,
        "expert": _expert_to_json(intervals),
    }
    if intervals.latent is not None:
        tables = intervals.tables
        details["population"] = intervals.latent.frame | {"labels": {name: tables[name].labels for name in tables}}
        rows = {part: np.hstack([getattr(table, part) for table in tables.values()]) for part in ("draws", "estimate")}
        for name, values in (intervals.latent.draws | rows).items():
            variables[_OF_MEMBERS + name] = tuple(f"{_OF_MEMBERS}{name}_{axis}" for axis in range(values.ndim)), values
    attrs: dict[str, str | int] = {
        "format": FORMAT,
        "format_version": VERSION,
        "method": estimate.method,
        "details": json.dumps(details),
        "settings": estimate.details.settings.to_json(),
    }
    attrs["checksum"] = _checksum(attrs, {name: values for name, (_, values) in variables.items()})
    return hdf.to_bytes(hdf.Arrays(variables, coords, {**attrs, **added}, {"interval": {"level": LEVEL}}))


def from_bytes(content: bytes, source: str) -> Contents:
    """The inverse of `to_bytes`. `source` names the file in errors."""
    attrs = hdf.attributes(content, ("format", "format_version", "checksum", *_TEXTS))
    version = attrs.get("format_version")
    if attrs.get("format") != FORMAT:
        raise InputError(f"{source} is a netCDF file, but no saved Estimate. Read a posterior with arviz.from_netcdf.")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than this ioc-ppl can read "
            f"(version {VERSION}). Upgrade ioc-ppl."
        )
    if version not in range(1, VERSION + 1):
        raise ValueError(f"its format version is {version!r}")
    held = hdf.variables(content)
    if attrs["checksum"] != _checksum(attrs, held):
        raise ValueError("its values aren't those that were saved")

    details = json.loads(attrs["details"])
    features = held.get("features", np.full((len(held["cost"]), len(details["weights"])), np.nan))
    return Contents(
        method=attrs["method"],
        weights=tuple(details["weights"]),
        parameters=named_parameters(details["parameters"], held["parameters"]),
        trajectories=[
            Trajectory(
                held["states"][task, : horizon + 1],
                held["inputs"][task, :horizon],
                held["multipliers"][task, :horizon],
                float(held["cost"][task]),
                bool(held["task_converged"][task]),
                float(held["duration"][task]) if "duration" in held else np.nan,
                dict(zip(details["weights"], features[task], strict=True)),
            )
            for task, horizon in enumerate(held["horizon"])
        ],
        noise_cov=held["noise_cov"],
        converged=bool(held["converged"]),
        details=Details(
            intervals=_intervals_from(details, held),
            signed=held["signed"].astype(bool),
            noise_correlation=float(held["noise_correlation"]),
            settings=Settings.from_json(attrs["settings"]),
            findings=[Finding(**fields | {"weights": tuple(fields["weights"])}) for fields in details["findings"]],
            channels=tuple(details.get("channels", ())),
            digest=details.get("digest"),
            trial_root=held.get("trial_root"),
            version=details.get("version"),
        ),
    )


def _expert_to_json(intervals: Intervals) -> dict[str, object] | None:
    """None where the variables of the file say it all."""
    quantities = intervals.layout.quantities
    if not intervals.open.size:
        return None
    return {
        "sources": {quantity.name: quantity.labels for quantity in quantities},
        "kinds": {quantity.name: quantity.kind for quantity in quantities},
        "open": intervals.open.tolist(),
        "candidates": [
            {key: np.asarray(value).tolist() for key, value in zip(_CANDIDATE_KEYS, each[:-1], strict=True)}
            for each in intervals.candidates
        ],
    }


def _intervals_from(details: dict[str, Any], held: dict[str, np.ndarray]) -> Intervals:
    shared = [held[name] for name in ("direction", "free", "root", "parameter_spread", "parameters")]
    best = Candidate._make([*shared, np.zeros(0), held["root"][:0], 0, 1.0, np.zeros((0, 3)), None])
    found = Intervals([best], float(held["dof"]), details["intervals"], slack=float(held["fitted_slack"]))
    if expert := details.get("expert"):
        kinds = expert.get("kinds", {})
        sources = expert["sources"].items()
        quantities = [Quantity(name, "", tuple(labels), kinds.get(name, "variance")) for name, labels in sources]
        found = found._replace(
            candidates=list(map(_candidate_from, expert["candidates"])),
            layout=LevelLayout(tuple(quantities), len(held["noise_cov"])),
            open=np.array(expert["open"]),
        )
    for index, candidate in enumerate(found.candidates):
        if f"profiled_{index}_ends" in held:
            profiled = Profiled(*(held[f"profiled_{index}_{part}"] for part in Profiled._fields))
            found.candidates[index] = candidate._replace(profiled=profiled)
    if frame := details.get("population"):
        draws = {name.removeprefix(_OF_MEMBERS): held[name] for name in held if name.startswith(_OF_MEMBERS)}
        labels = {name: list(map(tuple, own)) for name, own in frame.pop("labels").items()}
        ends = np.cumsum(list(map(len, labels.values())))[:-1]
        columns = [np.split(draws.pop(part), ends, axis=-1) for part in ("draws", "estimate")]
        tables = dict(zip(labels, map(Table, labels.values(), *columns), strict=True))
        found = found._replace(tables=tables, latent=Latent(frame, draws))
    return found


def _candidate_from(fields: dict[str, Any]) -> Candidate:
    values = [fields.get(key, []) if key == "level_profiles" else fields[key] for key in _CANDIDATE_KEYS]
    candidate = Candidate._make(
        np.array(value, float) if isinstance(value, list) else value for value in [*values, None]
    )
    return candidate._replace(
        parameter_rows=candidate.parameter_rows.reshape(-1, 3), level_profiles=candidate.level_profiles.reshape(-1, 3)
    )


def _padded(arrays: Sequence[Float[np.ndarray, "_rows width"]]) -> Float[np.ndarray, "T longest width"]:
    stacked = np.full((len(arrays), max(map(len, arrays)), arrays[0].shape[1]), np.nan)
    for rows, array in zip(stacked, arrays, strict=True):
        rows[: len(array)] = array
    return stacked


def _labels(names: Iterable[str]) -> list[str]:
    """Names as HDF5 can hold them: no NUL and no lone surrogate. The exact ones are in `details`."""
    return [name.replace("\0", "\\0").encode(errors="backslashreplace").decode() for name in names]


def _checksum(attrs: Mapping[str, object], variables: Mapping[str, ArrayLike]) -> str:
    """Of the values, not the bytes, so that it outlasts copying with netCDF tools."""
    digest = hashlib.sha256(json.dumps([attrs[name] for name in _TEXTS]).encode())
    for name in sorted(variables):
        values = np.asarray(variables[name], float)
        digest.update(f"{name}{values.shape}".encode())
        digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()
