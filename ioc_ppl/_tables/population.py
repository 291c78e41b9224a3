"""A study's table as a `Population`."""

from collections.abc import Hashable, Iterable, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from .._control.problem import Problem
from .._data.population import Population, text_of
from .._errors import InputError, check_names
from .read import Source, Tasks, read_groups
from .request import Column, Headers, Starts, TableOptions, Window


def read_population(
    source: Source,
    problem: Problem,
    *,
    members: Headers,
    effects: Headers | Mapping[Column, object] = (),
    groups: Headers = (),
    varying: str | Iterable[str] = (),
    trial: Headers = "trial",
    time: Column = "time",
    task: Headers | None = None,
    columns: Mapping[str, Headers] | None = None,
    window: Window = None,
    x0: Starts = None,
    context: Mapping[str, ArrayLike] | None = None,
    time_scale: float | None = None,
    steps: int | None = None,
    smooth: bool = False,
    encoding: str | None = None,
) -> Population:
    """Read a long table as a `Population`. Each member's rows are read as `read_table` would, with its keywords.

    Args:
        members: the column or columns that tell the members apart, such as the person and the condition.
        effects: the columns that shift the weights. One of numbers gets a slope, and any other a shift from its first
            label in natural order. {column: label} compares its labels with that one instead, unless that is None.
        groups, varying: as for `Population`.

    Raises:
        InputError: as for `read_table`, or an effect or a group changes within a member.
    """
    baselines = dict(effects) if isinstance(effects, Mapping) else dict.fromkeys(_listed(effects))
    own, groups = _listed(members), _listed(groups)
    if not own:
        raise InputError("members must name the column that tells the members apart, such as the person.")
    headers = list(dict.fromkeys([*own, *groups, *baselines]))
    options = TableOptions(trial, time, task, columns, window, x0, context, time_scale, steps, smooth, encoding)
    datasets = dict[Hashable, Tasks]()
    rows = dict[Hashable, tuple[Hashable, ...]]()
    for label, data in read_groups(source, problem, headers, options).items():
        if isinstance(data, InputError):
            raise data
        row = label if isinstance(label, tuple) else (label,)
        member = row[0] if len(own) == 1 else row[: len(own)]
        if member in rows:
            changing = next(c for c, *pair in zip(headers, row, rows[member], strict=True) if pair[0] != pair[1])
            raise InputError(
                f"The column {changing!r} changes within the member {member!r}. Add it to members, and name the "
                "person in groups."
            )
        datasets[member] = data
        rows[member] = row
    index = pd.Index(list(rows), dtype=object, tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index, list(map(str, headers)), dtype=object)
    for column, baseline in baselines.items():
        table[str(column)] = _effect(column, table[str(column)], baseline)
    return Population(datasets, table, effects=map(str, baselines), groups=map(str, groups), varying=varying)


def _listed(headers: Headers) -> list[Column]:
    return list(dict.fromkeys(headers if isinstance(headers, Iterable) and not isinstance(headers, str) else [headers]))


def _effect(column: Column, labels: pd.Series, baseline: object) -> pd.Series:
    """Numbers, unless there is a baseline or some label is no number."""
    texts = labels.map(text_of)
    if baseline is None:
        numbers = pd.to_numeric(texts, errors="coerce")
        return labels if numbers.isna().any() else numbers
    check_names("effects", [text_of(baseline)], dict.fromkeys(texts), f"levels of {column!r}")
    return texts.astype(pd.CategoricalDtype(list(dict.fromkeys([text_of(baseline), *texts]))))
