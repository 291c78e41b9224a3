"""The rows of a summary, from draws."""

from collections.abc import Container, Mapping, Sequence
from itertools import compress, product, takewhile
from typing import NamedTuple

import numpy as np

from .._types import Float
from .arviz_compat import Variables


class Table(NamedTuple):
    """One variable's rows."""

    labels: list[tuple[str, ...]]  # each row's coordinates
    draws: Float[np.ndarray, "draws rows"]
    estimate: Float[np.ndarray, " rows"]

    def names(self, variable: str) -> list[str]:
        if variable == "theta":
            return [label[0] for label in self.labels]
        return [f"{variable}[{', '.join(label)}]" if label else variable for label in self.labels]


def summary_rows(found: Mapping[str, Table], level: float) -> tuple[list[str], Float[np.ndarray, "rows 4"]]:
    """Each row's name; and its estimate, its sd and the ends of its interval."""
    draws, estimate = (np.hstack([getattr(table, part) for table in found.values()]) for part in ("draws", "estimate"))
    draws = np.ascontiguousarray(draws)  # The order of the sums then doesn't depend on where they were stored.
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    sd = np.where(np.ptp(draws, axis=0) > 0, draws.std(0), 0.0)
    return [name for variable, table in found.items() for name in table.names(variable)], np.column_stack(
        [estimate, sd, *ends]
    )


def tables_of(
    variables: Variables, coords: Mapping[str, Sequence[object]], whole: Container[str], mode: Variables | None = None
) -> dict[str, Table]:
    """A table for each variable, whose draws lie along one leading axis.

    Args:
        whole: the variables that keep all their rows. The others lose those that never vary.
        mode: the estimates, in place of the medians.
    """
    found = {}
    for name, (dims, values) in variables.items():
        draws = values.reshape(len(values), -1)
        kept = (np.ptp(draws, axis=0) > 0) | (name in whole)
        if kept.any():
            axes = [map(str, coords.get(dim, range(size))) for dim, size in zip(dims, values.shape[1:], strict=True)]
            estimate = np.median(draws, axis=0) if mode is None else mode[name][1].ravel()
            found[name] = Table(list(compress(product(*axes), kept)), draws[:, kept], estimate[kept])
    # The members' own rows are the most, so they go last.
    return dict(sorted(found.items(), key=lambda item: "member" in variables[item[0]][0]))


def shared_tables(found: Mapping[str, Table]) -> dict[str, Table]:
    """Those before the members' own."""
    return dict(takewhile(lambda item: item[0] != "member_theta", found.items()))
