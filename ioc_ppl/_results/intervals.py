"""Intervals for ratios of weights, and for bounded parameters."""

import numpy as np
from scipy import special

from .._types import Float

_NORMAL_DOF = 1e9  # Student's t is normal to nine digits here, and SciPy's quantile needs a finite number.


def quantile(level: float, dof: float) -> float:
    """The half-width of a central interval of Student's t, in standard errors."""
    return float(special.stdtrit(min(dof, _NORMAL_DOF), (1 + level) / 2))


def ratio_sd(
    values: Float[np.ndarray, " q"], root: Float[np.ndarray, "q factors"], denominator: Float[np.ndarray, " q"]
) -> Float[np.ndarray, " q"]:
    """The standard errors of values / (denominator·values), by the delta method."""
    divisor = denominator @ values
    if divisor == 0:
        return np.full(len(values), np.inf)
    return np.sqrt(((root - np.outer(values / divisor, denominator @ root)) ** 2).sum(1)) / abs(divisor)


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
    divisor, divisor_root = denominator @ values, width * denominator @ root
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
        below, above, change = (value - lower)[:, None], (upper - value)[:, None], np.outer(half_width, [-1, 1])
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
