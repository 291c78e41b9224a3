"""A folder with a file for each finished fit of a cohort."""

import io
import json
import re
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import cast

import xarray

from .._results import arviz_compat, netcdf
from .._results.estimate import Estimate, dataset_of
from .._results.files import checksum_matches, writable_folder, write_atomically
from .._runtime import require_memory
from .fingerprint import fingerprint
from .outcome import Outcome

# A file's name is part of the stored format: with other lengths, an existing store would not be found.
_READABLE_LETTERS, _DIGEST_DIGITS = 40, 16
_COPIES = 3  # of a file's values: the padded trajectories, its bytes, and those with their checksum


def file_stem(name: Hashable) -> str:
    """A file name that is safe on every system, begins like `name`, and belongs to it alone."""
    text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    readable = "-".join(re.findall("[A-Za-z0-9]+", text))[:_READABLE_LETTERS]
    return f"{readable or 'data'}-{fingerprint(tuple(name) if isinstance(name, tuple) else name)[:_DIGEST_DIGITS]}"


class Store:
    """Each file holds the key of what it was fitted from, so there is no index that could disagree with it."""

    def __init__(self, folder: object) -> None:
        self._folder = writable_folder("store", folder)

    def _path(self, name: Hashable) -> Path:
        return self._folder / f"{file_stem(name)}.nc"

    def read(self, name: Hashable, key: str) -> Outcome | None:
        """The stored fit, unless it is missing, damaged or for another key."""
        try:
            content = self._path(name).read_bytes()
            if not checksum_matches(content):
                return None
            with xarray.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
                if tree.attrs.pop("cohort_key") != key:
                    return None
                notes = tuple(map(tuple, json.loads(tree.attrs.pop("cohort_warnings"))))
                del tree.attrs["cohort_name"]
                tree.load()
            result = _result(tree)
        except (OSError, KeyError, ValueError):
            return None
        return Outcome(result, None, notes)

    def write(self, name: Hashable, key: str, outcome: Outcome) -> None:
        """Raises TypeError for a result that is neither an `Estimate` nor a posterior."""
        attrs = {"cohort_name": ascii(name), "cohort_key": key, "cohort_warnings": json.dumps(outcome.notes)}
        write_atomically(self._path(name), result_bytes(outcome.result, attrs))


def result_bytes(result: object, attrs: dict[str, str], dropped: Collection[str] = ()) -> bytes:
    """A netCDF file that `load` reads if `result` is an `Estimate`, and ArviZ if it is a posterior.

    Args:
        dropped: the variables of a posterior to leave out.

    Raises:
        InputError: a posterior's file can't be made in memory.
    """
    if isinstance(result, Estimate):
        return netcdf.to_bytes(dataset_of(result).assign_attrs(attrs))
    if arviz_compat.group(result, "posterior") is None:
        raise TypeError(f"only an Estimate or a posterior can be stored, not a {type(result).__name__}")
    posterior = cast(arviz_compat.Posterior, result)
    groups = {name: arviz_compat.group(posterior, name).drop_vars(dropped, errors="ignore") for name in posterior}
    values = sum(variable.size for group in groups.values() for variable in group.data_vars.values())
    require_memory(values, "values of the posterior's file", _COPIES, "Ask for fewer draws.")
    return netcdf.to_bytes(xarray.Dataset(attrs={**posterior.attrs, **attrs}), groups)


def _result(tree: xarray.DataTree) -> Estimate | arviz_compat.Posterior:
    """Only a posterior's file has groups."""
    if tree.children:
        return arviz_compat.from_tree(tree)
    return Estimate(*netcdf.from_dataset(tree.to_dataset(), "The file"))
