"""Data sets whose weights differ, and what is known about each."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._display import Described, counted
from .._errors import InputError, check_names, check_type, quoted, some_of
from .._types import Int
from .demonstrations import Demonstrations, Tasks, by_label, size_of

if TYPE_CHECKING:
    import pandas as pd

NOISE = "noise"
"""The name of the recording noise, in `varying` and in results."""


class Column(NamedTuple):
    """One column of the table, with an entry for each member."""

    texts: list[str]
    numbers: list[float] | None  # None unless the column is numeric
    levels: list[str]  # its distinct texts, in order


class Population(Described):
    """Members, such as people or a person's conditions, each with weights of its own. It stands wherever `data` does.

    Args:
        datasets: {label: one member's `Demonstrations`, or a list or dict of them}.
        table: a DataFrame indexed by those labels. Its named index levels count as columns.
        effects: the columns that shift the weights. A numeric one has a slope. Any other has a shift for each level
            after the first, which is the first in the table, False, or a categorical's first category.
        groups: the columns whose members resemble each other, such as the person when each did several conditions.
        varying: the problem's `parameters` that differ between members too. Each member also has noise levels of its
            own. If this names "noise" or some of a `Feedback`'s sources of scatter, only those differ.

    Attributes:
        datasets, table, effects, groups, varying: copies of the arguments.

    Raises:
        InputError: a data set is malformed, or the table lacks a member, a column or a value.
    """

    def __init__(
        self,
        datasets: Mapping[Any, Tasks],
        table: "pd.DataFrame | None" = None,
        *,
        effects: str | Iterable[str] = (),
        groups: str | Iterable[str] = (),
        varying: str | Iterable[str] = (),
    ) -> None:
        check_type("datasets", datasets, Mapping, "a dict from members' labels to their data")
        if not datasets:
            raise InputError("datasets holds no members.")
        self.datasets: dict[Hashable, Tasks] = dict(datasets)
        self._tasks = _tasks(self.datasets)
        if twice := [text for text, count in Counter(map(text_of, datasets)).items() if count > 1]:
            raise InputError(f"Two members' labels both read {twice[0]!r}. A result tells members apart by that text.")
        self.effects = _names("effects", effects)
        self.groups = _names("groups", groups)
        self.varying = _names("varying", varying)
        if both := [name for name in self.effects if name in self.groups]:
            raise InputError(f"{quoted(both)} is in both effects and groups. A column can be only one of them.")
        if table is None and self.effects + self.groups:
            raise InputError("effects and groups name columns, so give a table: a DataFrame indexed by the members.")
        self._columns = {} if table is None else _columns(table, list(datasets))
        self.table = None if table is None else table.copy()
        for argument in "effects", "groups":
            columns_of(self, getattr(self, argument), argument)

    def _describe(self) -> tuple[str, dict[str, str]]:
        trials = sum(size_of(task)[0] for _, task in self._tasks.values())
        lines = {name: ", ".join(getattr(self, name)) or "none" for name in ("effects", "groups", "varying")}
        sizes = f"{counted(len(self._tasks), 'task')} and {counted(trials, 'demonstration')}"
        return f"Population: {counted(len(self.datasets), 'member')} with {sizes}", lines


def text_of(label: object) -> str:
    """A label as results name it."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def tasks_of(population: Population) -> dict[Hashable, tuple[int, Demonstrations]]:
    """All the members' tasks by label, each with the position of its member."""
    return population._tasks


def columns_of(population: Population, names: Iterable[str], argument: str) -> dict[str, Column]:
    """The named columns.

    Raises:
        InputError: one is absent, or lacks a value for some member.
    """
    check_names(argument, names, population._columns, "table's columns")
    for name in names:
        column = population._columns[name]
        gaps = np.array(column.texts) == "" if column.numbers is None else ~np.isfinite(column.numbers)
        if lacking := [label for label, gap in zip(population.datasets, gaps, strict=True) if gap]:
            raise InputError(f"The table has no {name!r} for the members {some_of(lacking)}.")
    return {name: population._columns[name] for name in names}


def _names(argument: str, given: object) -> tuple[str, ...]:
    check_type(argument, given, Iterable, "a name or a list of names")
    assert isinstance(given, Iterable)
    return tuple(dict.fromkeys(map(str, [given] if isinstance(given, str) else given)))


def _tasks(datasets: dict[Hashable, Tasks]) -> dict[Hashable, tuple[int, Demonstrations]]:
    """A task is labelled (member, task), or by its member alone if each has one."""
    each = {member: by_label(data, f"datasets[{member!r}]") for member, data in datasets.items()}
    alone = all(len(tasks) == 1 for tasks in each.values())
    return {
        member if alone else (member, label): (position, task)
        for position, (member, tasks) in enumerate(each.items())
        for label, task in tasks.items()
    }


def _columns(table: "pd.DataFrame", labels: list[Hashable]) -> dict[str, Column]:
    import pandas as pd

    check_type("table", table, pd.DataFrame, "a pandas DataFrame indexed by the members' labels")
    index = list(map(text_of, table.index))
    counts = Counter(index)
    rows = {text: row for row, text in enumerate(index)}
    if absent := [label for label in labels if text_of(label) not in rows]:
        raise InputError(
            f"The table has no row for the members {some_of(absent)}. Its index must hold their labels, "
            f"but holds {some_of(list(table.index))}: see DataFrame.set_index."
        )
    if repeated := [label for label in labels if counts[text_of(label)] > 1]:
        raise InputError(f"The table has several rows for the members {some_of(repeated)}.")
    if table.columns.has_duplicates:
        raise InputError(f"The table has several columns called {table.columns[table.columns.duplicated()][0]!r}.")
    named = {name: table.index.get_level_values(i) for i, name in enumerate(table.index.names) if name is not None}
    own = np.array([rows[text_of(label)] for label in labels])
    return {str(name): _column(pd.Series(values), own) for name, values in (named | dict(table.items())).items()}


def _column(values: "pd.Series", rows: np.ndarray) -> Column:
    from pandas.api import types

    own = values.iloc[rows].infer_objects()
    texts = ["" if gap else text_of(value) for value, gap in zip(own, own.isna(), strict=True)]
    order = list(own.cat.categories) if own.dtype == "category" else [False, True] if types.is_bool_dtype(own) else None
    ordered = [texts[i] for i in np.argsort(rows)] if order is None else list(map(text_of, order))
    numbers = own.to_numpy(float, na_value=np.nan).tolist() if types.is_any_real_numeric_dtype(own) else None
    return Column(texts, numbers, list(dict.fromkeys(filter(set(texts).__contains__, ordered))))


def members_of(data: "Tasks | Population", labels: list[Hashable]) -> Int[np.ndarray, " T"]:
    """The position of each of these tasks' members. Plain data are one member's."""
    if not isinstance(data, Population):
        return np.zeros(len(labels), int)
    return np.array([data._tasks[label][0] for label in labels])


class Clusters(NamedTuple):
    """The sets of tasks that a jackknife leaves out together."""

    name: str  # of what they are, for a message
    of_task: Int[np.ndarray, " T"]


def clusters_of(data: "Tasks | Population", labels: list[Hashable]) -> Clusters | None:
    """A population's members, or the groups of its column that has the fewest."""
    if not isinstance(data, Population):
        return None
    name = "members"
    keys = members_of(data, labels)
    if columns := columns_of(data, data.groups, "groups"):
        fewest = min(columns, key=lambda column: len(columns[column].levels))
        name = f"the groups of {fewest!r}"
        keys = np.array(columns[fewest].texts)[keys]
    return Clusters(name, np.unique(keys, return_inverse=True)[1])
