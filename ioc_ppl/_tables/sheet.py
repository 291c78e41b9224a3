"""What every kind of source is read into."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from .cells import Fault
from .columns import Columns, Row


class Sheet(NamedTuple):
    """The wanted cells of one source, not yet interpreted."""

    name: str
    columns: Columns
    cells: pd.DataFrame  # by row number as the user sees it, and by position in the header
    read: Callable[[Sequence[int]], pd.DataFrame]  # the cells at other positions, which are seldom needed
    faults: Sequence[Fault] = ()
    decimal: str | None = None  # the decimal mark, if it is known already
    above: Sequence[Row] = ()  # all that stands above the data, comments too, which may state units
