"""Named arrays as a netCDF-4 file, which is HDF5 with a dimension scale for each axis.

xarray takes over ten times as long for so many small arrays, and longer than the fit that they come from.
"""

import io
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .files import with_checksum

_UNLABELLED = "This is a netCDF dimension but not a netCDF variable."  # netCDF's own mark


class Arrays(NamedTuple):
    """A file's contents, with the names of each variable's axes before its values."""

    variables: Mapping[str, tuple[tuple[str, ...], ArrayLike]]
    labels: Mapping[str, list[str]]  # along some of the axes
    attributes: Mapping[str, str | int]
    notes: Mapping[str, Mapping[str, float]]  # some variables' own attributes


def to_bytes(arrays: Arrays) -> bytes:
    """The whole file, with its checksum."""
    import h5py

    content = io.BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        file.attrs.update(arrays.attributes)
        scales = {}
        for axis, labels in arrays.labels.items():
            scales[axis] = file.create_dataset(axis, data=np.array(labels, object), dtype=h5py.string_dtype())
            scales[axis].make_scale(axis)
        for name, (axes, given) in arrays.variables.items():
            values = np.asarray(given)
            variable = file.create_dataset(name, data=values.astype("i1") if values.dtype == bool else values)
            variable.attrs.update({"dtype": "bool"} if values.dtype == bool else arrays.notes.get(name, {}))
            for position, (axis, size) in enumerate(zip(axes, values.shape, strict=True)):
                if axis not in scales:
                    scales[axis] = file.create_dataset(axis, (size,), ">f4")
                    scales[axis].make_scale(f"{_UNLABELLED}{size:10}")
                variable.dims[position].attach_scale(scales[axis])
    return with_checksum(content.getvalue())


def attributes(content: bytes, names: Iterable[str]) -> dict[str, Any]:
    """Those of these that the file has. netCDF's tools write one as an array, and text as bytes."""
    import h5py

    with h5py.File(io.BytesIO(content)) as file:
        found = {name: np.asarray(file.attrs[name]).item() for name in names if name in file.attrs}
    return {name: value.decode() if isinstance(value, bytes) else value for name, value in found.items()}


def variables(content: bytes) -> dict[str, np.ndarray]:
    """The values, without the axes' labels. Truth values are integers."""
    import h5py

    with h5py.File(io.BytesIO(content)) as file:
        return {name: np.asarray(variable[()]) for name, variable in file.items() if not variable.is_scale}
