"""Which weights keep their ratios along the directions that the data leave open."""

import numpy as np

from .._types import Bool, Float
from .local_fit import NO_EFFECT, LocalFit
from .tangent import ROUNDING

_SMALL_SHARE = 0.02  # A share that may be zero counts as this large at least: its ratios swing at the slightest move.
_STEADY = 0.25  # A ratio is steady if one prior sd along the open axes moves it by less than this share of itself.
STEADY_PARAMETER = 0.3  # of its prior's spread, by which the weak directions may move it
_STRICTER = 8.0  # times, along a direction that the data say nothing of: there no move is owed to noise
_FELT = 3.0  # standard errors, by which a weight moves the recordings


def steady_weights(
    fit: LocalFit, weak: Float[np.ndarray, "q+f weak"], around: int | None = None
) -> Bool[np.ndarray, " q"]:
    """The largest set of weights whose ratios hold still along the `weak` directions.

    Args:
        around: a weight whose own set comes first, if that has others in it.
    """
    shares = np.asarray(fit.unknowns.shares)
    weak = weak[: len(shares)] * np.where(_are_flat(fit, weak), _STRICTER, 1.0)
    felt = fit.quadratic.effects * np.abs(shares)  # the recordings' shift by each weight, in standard errors
    size = np.where(felt > _FELT, np.abs(shares), np.maximum(np.abs(shares), _SMALL_SHARE))
    cross = weak[:, None] * shares[None, :, None] - weak[None] * shares[:, None, None]
    tied = np.linalg.norm(cross, axis=2) < _STEADY * np.outer(size, size)
    # A weight at zero has a steady ratio to anything, so it can't anchor a set or count for one.
    anchors = (size == np.abs(shares)) | (np.abs(shares) == np.abs(shares).max())
    members = anchors * (tied * anchors).sum(1)
    if around is None or members[around] < 2:
        around = int(np.argmax(members + anchors * felt / (1 + felt.max())))
    return np.asarray(tied[around] & fit.study.present)


def _are_flat(fit: LocalFit, directions: Float[np.ndarray, "q+f k"]) -> Bool[np.ndarray, " k"]:
    size = len(directions)
    information = np.asarray(fit.quadratic.information)[:, :size, :size].sum(0)
    rounding = ROUNDING * information.diagonal() @ directions**2
    return np.asarray((directions * (information @ directions)).sum(0) < NO_EFFECT + rounding)
