"""Results of any kind as tables with the columns of `Estimate.summary`."""

from collections.abc import Mapping

import pandas as pd

from .._display import label_index
from .._errors import InputError, check_level
from .._results import arviz_compat
from .._results.draws import Draws
from .._results.estimate import Estimate
from .._results.tables import summary_rows
from .outcome import Name

_COLUMNS = ["estimate", "sd", "lower", "upper"]


def summarize(result: object, level: float) -> pd.DataFrame:
    """One result's rows. A user's own fit may return a table, or numbers by name."""
    if isinstance(result, Estimate):
        return result.summary(level)
    if isinstance(result, pd.DataFrame):
        return result
    if arviz_compat.group(result, "posterior") is not None:
        return _posterior_summary(Draws(result, None), level)
    if callable(summary := getattr(result, "summary", None)):
        return summary()
    try:
        return pd.Series(result, dtype=float).to_frame("estimate")
    except (TypeError, ValueError):
        raise InputError(f"A result of type {type(result).__name__} has no summary. Read it from results.") from None


def _posterior_summary(draws: Draws, level: float) -> pd.DataFrame:
    """The median, the sd and the equal-tailed interval of each weight and parameter."""
    names, rows = summary_rows(draws.tables(), level)
    table = pd.DataFrame(rows, index=label_index(names), columns=_COLUMNS)
    table.attrs["intervals"] = "the posterior"
    return table


def stacked(results: Mapping[Name, object], level: float) -> pd.DataFrame:
    """The summaries under their data sets' names. Tuples of one length get a level for each entry."""
    check_level(level)
    if not results:
        index = pd.MultiIndex.from_tuples([], names=["dataset", "name"])
        return pd.DataFrame(index=index, columns=_COLUMNS, dtype=float)
    parts = [summarize(result, level) for result in results.values()]
    table = pd.concat(parts)
    names = list(results)
    lengths = {len(name) if isinstance(name, tuple) else 0 for name in names}
    multilevel = len(lengths) == 1 and lengths != {0}
    levels = list(zip(*names, strict=True)) if multilevel else [tuple(names)]
    repeated = [label_index(labels).repeat([len(part) for part in parts]) for labels in levels]
    titles = [f"dataset_{i}" for i in range(len(levels))] if multilevel else ["dataset"]
    table.index = pd.MultiIndex.from_arrays([*repeated, table.index.to_flat_index()], names=[*titles, "name"])
    return table
