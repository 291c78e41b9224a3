"""Reading a saved `Estimate`."""

from os import PathLike

from . import netcdf
from .estimate import Estimate
from .files import as_path


def load(path: str | PathLike[str]) -> Estimate:
    """Read the `Estimate` that `Estimate.save` wrote. Nothing in the file is run.

    Raises:
        InputError: the file is missing, damaged, of another kind, or of a newer format.
    """
    return Estimate(*netcdf.read(as_path("path", path)))
