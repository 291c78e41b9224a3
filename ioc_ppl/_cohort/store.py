"""A folder with a file for each finished fit of a cohort."""

import hashlib
import io
import json
import re
from collections.abc import Collection, Hashable
from pathlib import Path, PurePath
from typing import cast

import h5netcdf
import numpy as np
import xarray

from .._results import arviz_compat, hdf, netcdf
from .._results.estimate import Estimate, file_of
from .._results.files import checksum_matches, with_checksum, writable_folder, write_atomically
from .._runtime import require_memory
from .._runtime.recipe import PACKAGE_DIGEST
from .fingerprint import number_text
from .outcome import Outcome

_ADDED = "cohort_name", "cohort_key", "cohort_package", "cohort_warnings"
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
            found = _attributes(content := self._path(name).read_bytes())
            if found["cohort_key"] != key:
                return None
            is_estimate = found.get("format") == netcdf.FORMAT
            result = Estimate(*netcdf.from_bytes(content, "The file")) if is_estimate else _posterior(content)
            return Outcome(result, None, tuple(map(tuple, json.loads(found["cohort_warnings"]))))
        except (OSError, KeyError, ValueError):
            return None

    def write(self, name: Hashable, key: str, outcome: Outcome) -> None:
        """Raises TypeError for a result that is neither an `Estimate` nor a posterior."""
        added = ascii(name), key, str(PACKAGE_DIGEST), json.dumps(outcome.notes)
        content = result_bytes(outcome.result, dict(zip(_ADDED, added, strict=True)))
        self._keep_earlier(self._path(name))
        write_atomically(self._path(name), content)

    def _keep_earlier(self, path: Path) -> None:
        try:
            package = _attributes(content := path.read_bytes()).get("cohort_package", "unknown")
        except (FileNotFoundError, ValueError):  # There is nothing whole to keep.
            return
        if package != PACKAGE_DIGEST:
            earlier = writable_folder("store", self._folder / "earlier")
            write_atomically(earlier / f"{path.stem}-{hashlib.sha256(content).hexdigest():.8}.nc", content)


def _attributes(content: bytes) -> dict[str, str]:
    """Raises ValueError for damaged bytes, on which HDF5 might hang."""
    if not checksum_matches(content):
        raise ValueError("The file is damaged.")
    return hdf.attributes(content, ("format", *_ADDED))


def _posterior(content: bytes) -> arviz_compat.Posterior:
    with xarray.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
        tree.load()
    tree.attrs = {name: value for name, value in tree.attrs.items() if name not in _ADDED}
    return arviz_compat.from_tree(tree)


def result_bytes(result: object, attrs: dict[str, str], dropped: Collection[str] = ()) -> bytes:
    """A netCDF file that `load` reads if `result` is an `Estimate`, and ArviZ if it is a posterior.

    Args:
        dropped: the variables of a posterior to leave out.

    Raises:
        InputError: a posterior's file can't be made in memory.
    """
    if isinstance(result, Estimate):
        return file_of(result, attrs)
    if arviz_compat.group(result, "posterior") is None:
        raise TypeError(f"only an Estimate or a posterior can be stored, not a {type(result).__name__}")
    posterior = cast(arviz_compat.Posterior, result)
    groups = {name: arviz_compat.group(posterior, name).drop_vars(dropped, errors="ignore") for name in posterior}
    values = sum(variable.size for group in groups.values() for variable in group.data_vars.values())
    require_memory(values, "values of the posterior's file", _COPIES, "Ask for fewer draws.")
    content = io.BytesIO()
    # `to_netcdf` would ask any open Dask client for a lock, which fails for a file in memory.
    with h5netcdf.File(content, "w") as file:
        for name, table in [(None, xarray.Dataset(attrs={**posterior.attrs, **attrs})), *groups.items()]:
            table.dump_to_store(xarray.backends.H5NetCDFStore(file, group=name, mode="w"))
    return with_checksum(content.getvalue())
