"""Intervals for ratios of weights, and for bounded parameters."""

import numpy as np
from scipy import special


def quantile(level: float, dof: float) -> float:
    """The half-width of a central interval of Student's t, in standard errors."""
    return float(special.stdtrit(min(dof, 1e9), (1 + level) / 2))


def ratio_sd(values: np.ndarray, root: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The standard errors of values / (denominator·values), to first order."""
    bottom = denominator @ values
    if bottom == 0:
        return np.full(len(values), np.inf)
    return np.sqrt(((root - np.outer(values / bottom, denominator @ root)) ** 2).sum(1)) / abs(bottom)


def fieller(values: np.ndarray, root: np.ndarray, denominator: np.ndarray, width: float) -> np.ndarray:
    """(q, 2): the ratios r for which value − r·(denominator·values) is within `width` standard errors of 0.

    Where the denominator itself may be zero they are unbounded, as they should be.
    """
    bottom, bottom_root = denominator @ values, width * denominator @ root
    leading = bottom**2 - bottom_root @ bottom_root
    if leading <= 0:
        return np.tile([-np.inf, np.inf], (len(values), 1))
    ratios = values / bottom
    rest = width * root - np.outer(ratios, bottom_root)
    lean = rest @ bottom_root
    reach = np.sqrt(lean**2 + leading * (rest**2).sum(1))
    return ratios[:, None] + (np.outer(reach, [-1, 1]) - lean[:, None]) / leading


def bounded(value: np.ndarray, reach: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(p, 2): value ± reach, taken on the log or logit scale that the bounds call for."""
    with np.errstate(all="ignore"):
        below, above, change = (value - lower)[:, None], (upper - value)[:, None], np.outer(reach, [-1, 1])
        logit = np.log(below / above) + change * (1 / below + 1 / above)
        ends = np.select(
            [np.isfinite(below + above), np.isfinite(below), np.isfinite(above)],
            [
                (below + above) * special.expit(logit) - below,
                below * np.expm1(change / below),
                -above * np.expm1(-change / above),
            ],
            change,
        )
    return value[:, None] + np.where(np.isnan(ends), 0.0, ends)
