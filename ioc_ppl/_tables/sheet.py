"""What every kind of source is read into."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from .headers import Columns


class Fault(NamedTuple):
    """Rows that can't be used. They are kept until it is known whose data they spoil."""

    cells: pd.Series  # by row number
    cause: str  # "{}" stands for the cell


class Sheet(NamedTuple):
    """The wanted cells of one source, not yet interpreted."""

    name: str
    columns: Columns
    cells: pd.DataFrame  # by row number as the user sees it, and by position in the header
    faults: Sequence[Fault] = ()
    decimal: str | None = None  # the decimal mark, if it is known already
