"""Long tables as `Demonstrations`: sources become `Sheet`s, those one `Table`, and its rows the tasks."""

from .population import read_population
from .read import read_groups, read_table

__all__ = ["read_groups", "read_population", "read_table"]
