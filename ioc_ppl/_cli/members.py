"""From the flags and the table's columns to a `Population`."""

from argparse import Namespace
from collections.abc import Hashable

import pandas as pd

from .._control.problem import Problem
from .._data.population import Population, text_of
from .._errors import InputError, check_names
from .._tables.read import Tasks, read_groups
from .._tables.request import Column, TableOptions
from .options import columns_of, names


def read_population(arguments: Namespace, problem: Problem, reading: TableOptions) -> Population:
    """Without --members, each combination of the groups and the effects is one."""
    if arguments.by:
        raise InputError("--by fits each label on its own, and --members fits them together. Use one of the two.")
    listed = [word.partition("=") for word in names(arguments.effects or [])]
    firsts = {columns_of([f'"{column}"'])[0]: first.strip() for column, _, first in listed if column.strip()}
    groups = columns_of(arguments.groups or [])
    members = list(dict.fromkeys(columns_of(arguments.members or []) or [*groups, *firsts]))
    if not members:
        raise InputError("--members must name the column that tells the members apart, such as the person.")
    columns = list(dict.fromkeys([*members, *groups, *firsts]))
    datasets, rows = dict[Hashable, Tasks](), dict[Hashable, tuple[Hashable, ...]]()
    for label, data in read_groups(arguments.data, problem, columns, reading).items():
        if isinstance(data, InputError):
            raise data
        row = label if isinstance(label, tuple) else (label,)
        member = row[0] if len(members) == 1 else row[: len(members)]
        if member in rows:
            changing = next(c for c, *pair in zip(columns, row, rows[member], strict=True) if pair[0] != pair[1])
            raise InputError(
                f"The column {changing!r} changes within the member {member!r}. Add it to --members, and name the "
                "person in --groups."
            )
        datasets[member], rows[member] = data, row
    index = pd.Index(list(rows), dtype=object, tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index, list(map(str, columns)), dtype=object)
    for column, first in firsts.items():
        table[str(column)] = _effect(column, table[str(column)], first)
    effects, varying = list(map(str, firsts)), names(arguments.varying or [])
    return Population(datasets, table, effects=effects, groups=list(map(str, groups)), varying=varying)


def _effect(column: Column, labels: pd.Series, first: str) -> pd.Series:
    """Numbers, unless a first level is named or some label is no number."""
    texts = labels.map(text_of)
    if not first:
        numbers = pd.to_numeric(texts, errors="coerce")
        return labels if numbers.isna().any() else numbers
    check_names("--effects", [first], dict.fromkeys(texts), f"levels of {column!r}")
    return texts.astype(pd.CategoricalDtype(list(dict.fromkeys([first, *texts]))))
