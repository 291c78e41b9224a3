"""The rows of a summary: from draws, or from a covariance for ratios of weights and bounded parameters."""

from collections.abc import Container, Mapping, Sequence
from itertools import compress, product, takewhile
from typing import NamedTuple

import numpy as np
from scipy import special

from .._data.arrays import TINY
from .._types import Float
from .arviz_compat import Variables

_NORMAL_DOF = 1e9  # Student's t is normal to nine digits here, and SciPy's quantile needs a finite number.
_LEAST_DOF = 8.0  # of a variance between trials


def quantile(level: float, dof: float) -> float:
    """The half-width of a central interval of Student's t, in standard errors."""
    return float(special.stdtrit(min(dof, _NORMAL_DOF), (1 + level) / 2))


def ratio_sd(
    values: Float[np.ndarray, " q"], root: Float[np.ndarray, "... q factors"], denominator: Float[np.ndarray, " q"]
) -> Float[np.ndarray, "... q"]:
    """The standard errors of values / (denominator·values), by the delta method."""
    divisor = denominator @ values
    if divisor == 0:
        return np.full(root.shape[:-1], np.inf)
    return np.sqrt(((root - (values / divisor)[:, None] * (denominator[None] @ root)) ** 2).sum(-1)) / abs(divisor)


def fieller(
    values: Float[np.ndarray, " q"],
    root: Float[np.ndarray, "q factors"],
    denominator: Float[np.ndarray, " q"],
    width: float,
) -> Float[np.ndarray, "q 2"]:
    """Fieller's intervals: the r for which value − r·(denominator·values) is within `width` standard errors of 0.

    The covariance of `values` is root·rootᵀ. The ends solve a quadratic equation in r − ratio. Where the denominator
    itself may be zero, its leading coefficient isn't positive and the interval is unbounded.
    """
    divisor = denominator @ values
    divisor_root = width * denominator @ root
    leading = divisor**2 - divisor_root @ divisor_root
    if leading <= 0:
        return np.tile([-np.inf, np.inf], (len(values), 1))
    ratios = values / divisor
    rest = width * root - np.outer(ratios, divisor_root)
    half_linear = rest @ divisor_root
    radical = np.sqrt(half_linear**2 + leading * (rest**2).sum(1))
    return ratios[:, None] + (np.outer(radical, [-1, 1]) - half_linear[:, None]) / leading


def bounded(
    value: Float[np.ndarray, " p"],
    half_width: Float[np.ndarray, " p"],
    lower: Float[np.ndarray, " p"],
    upper: Float[np.ndarray, " p"],
) -> Float[np.ndarray, "p 2"]:
    """value ± half_width, taken on the log or logit scale that the bounds call for."""
    with np.errstate(all="ignore"):
        below = (value - lower)[:, None]
        above = (upper - value)[:, None]
        change = np.outer(half_width, [-1, 1])
        logit = np.log(below / above) + change * (1 / below + 1 / above)
        between = (below + above) * special.expit(logit) - below
        kinds = [np.isfinite(below + above), np.isfinite(below), np.isfinite(above)]
        ends = np.select(kinds, [between, below * np.expm1(change / below), -above * np.expm1(-change / above)], change)
    return value[:, None] + np.where(np.isnan(ends), 0.0, ends)


def of_scatter(
    variance: Float[np.ndarray, " p"], error: Float[np.ndarray, " p"], width: float
) -> Float[np.ndarray, "p 2"]:
    """For variances between a few trials. Each, with what the noise adds to it, is a scaled χ² value.

    The likelihood is then nearly Gaussian in that sum's inverse cube root (Sprott), and reaches far above the estimate.
    """
    total = np.maximum(variance, error * np.sqrt(_LEAST_DOF / 2))[:, None] + TINY
    with np.errstate(divide="ignore"):
        ends = total / np.maximum(1 - np.outer(error, [-width, width]) / (3 * total), 0.0) ** 3
    return np.maximum(variance[:, None] + ends - total, 0.0)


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
    names = [name for variable, table in found.items() for name in table.names(variable)]
    return names, np.column_stack([estimate, sd, *ends])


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
