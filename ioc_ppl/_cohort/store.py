"""A folder with a file for each finished fit of a cohort."""

import hashlib
import io
import json
import re
from collections.abc import Collection, Hashable
from pathlib import Path, PurePath
from typing import cast

import numpy as np
import xarray

from .._results import arviz_compat, netcdf
from .._results.estimate import Estimate, dataset_of
from .._results.files import checksum_matches, writable_folder, write_atomically
from .._runtime import require_memory
from .._runtime.recipe import PACKAGE_DIGEST
from .fingerprint import number_text
from .outcome import Outcome

_COPIES = 3  # of a file's values: the padded trajectories, its bytes, and those with their checksum


def file_stem(name: Hashable) -> str:
    """A file name that is safe on every system, begins like `name`, and belongs to it alone.

    It is part of the stored format: under another name, a new result would stand beside the one that it replaces.
    """
    text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    readable = "-".join(re.findall("[A-Za-z0-9]+", text)) or "data"
    return f"{readable:.40}-{_name_digest(name):.16}"


def _name_digest(name: object) -> str:
    name = name.item() if isinstance(name, np.generic) else name
    if isinstance(name, tuple):
        text = f"sequence:{' '.join(map(_name_digest, name))}"
    elif isinstance(name, str | PurePath):
        text = f"text:{name}"
    else:
        text = number_text(name) or f"plain:{name!r}"
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


class Store:
    """Each file holds the key of what it was fitted from, so there is no index that could disagree with it.

    A result of another version of the package can't be made again, so `write` moves it to the folder `earlier`.
    """

    def __init__(self, folder: object) -> None:
        self._folder = writable_folder("store", folder)

    def _path(self, name: Hashable) -> Path:
        return self._folder / f"{file_stem(name)}.nc"

    def read(self, name: Hashable, key: str) -> Outcome | None:
        """The stored fit, unless it is missing, damaged or for another key."""
        try:
            with _opened(self._path(name).read_bytes()) as tree:
                added = {part: tree.attrs.pop(f"cohort_{part}") for part in ("name", "key", "package", "warnings")}
                if added["key"] != key:
                    return None
                tree.load()
            return Outcome(_result(tree), None, tuple(map(tuple, json.loads(added["warnings"]))))
        except (OSError, KeyError, ValueError):
            return None

    def write(self, name: Hashable, key: str, outcome: Outcome) -> None:
        """Raises TypeError for a result that is neither an `Estimate` nor a posterior."""
        added = {"name": ascii(name), "key": key, "package": str(PACKAGE_DIGEST), "warnings": json.dumps(outcome.notes)}
        content = result_bytes(outcome.result, {f"cohort_{part}": text for part, text in added.items()})
        self._keep_earlier(self._path(name))
        write_atomically(self._path(name), content)

    def _keep_earlier(self, path: Path) -> None:
        try:
            content = path.read_bytes()
            with _opened(content) as tree:
                package = tree.attrs.get("cohort_package", "unknown")
        except (FileNotFoundError, ValueError):  # There is nothing whole to keep.
            return
        if package != PACKAGE_DIGEST:
            earlier = writable_folder("store", self._folder / "earlier")
            write_atomically(earlier / f"{path.stem}-{hashlib.sha256(content).hexdigest():.8}.nc", content)


def _opened(content: bytes) -> xarray.DataTree:
    """Raises ValueError for damaged bytes, on which HDF5 might hang."""
    if not checksum_matches(content):
        raise ValueError("The file is damaged.")
    return xarray.open_datatree(io.BytesIO(content), engine="h5netcdf")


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
