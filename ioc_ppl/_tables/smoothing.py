"""Values at the steps from all the samples of a fast recording, by local polynomials."""

import numpy as np
from numpy.typing import ArrayLike

from .._control.stages import wrap_angles
from .grid import Grid
from .movement import SAMPLED, noise_level

_TERMS = 4  # of a cubic
_FEWEST = _TERMS + 1  # samples for one fit
_FASTER = 0.75  # steps: samples further apart than this have nothing to add
_EDGE = 1e-6  # steps: a sample this near a window's edge belongs to the later window
_NEAR = 0.25  # steps: a step with samples this near on both sides is in no gap
_SIGNIFICANT = 2.0  # standard deviations: few, since a needless term costs only noise
_LOPSIDED = 0.25  # steps from a point to the middle of its samples
_RIDGE = 1e-13  # keeps the equations of bunched samples solvable
_UNUSED = 4.5  # samples a step, from which the two beside each step are less than half
_NOISY = 0.005  # of a signal's sd: less noise than this is hardly worth averaging


def is_wasted(grid: Grid, values: np.ndarray) -> bool:
    """Whether a recording is noisy, and interpolation would use less than half of it."""
    if np.median(grid.usual) * _UNUSED > 1:
        return False
    noise = noise_level(values)
    return noise > 0 and noise > _NOISY * np.nanstd(values[:SAMPLED])


def smoothed(grid: Grid, values: np.ndarray, interpolated: np.ndarray, *, angle: bool, held: bool) -> np.ndarray:
    """`interpolated`, with each point that has enough samples replaced by a polynomial's value there.

    The windows are one step wide, so that neighbouring points share no noise. That of a `held` signal, an input,
    follows its step and doesn't straddle the jump there.
    """
    seen = np.flatnonzero(~np.isnan(values))
    points, sample, point = _windows(grid, seen, held)
    if not len(points):
        return interpolated
    firsts = np.searchsorted(point, np.arange(len(points)))
    offset = grid.position[sample] - grid.step_number[points][point]
    centre = np.where(np.isnan(interpolated[points]), values[sample[firsts]], interpolated[points])
    change = wrap_angles(np.array(angle), values[sample] - centre[point])

    def total(terms: ArrayLike) -> np.ndarray:
        return np.add.reduceat(terms, firsts)

    # In the orthonormal polynomials of each window, the terms can be tested and dropped one by one.
    moments = np.column_stack([total(offset**power) for power in range(2 * _TERMS - 1)])
    gram = moments[:, np.add.outer(np.arange(_TERMS), np.arange(_TERMS))]
    inverse = np.linalg.inv(np.linalg.cholesky(gram + _RIDGE * moments[:, :1, None] * np.eye(_TERMS)))
    products = np.column_stack([total(change * offset**power) for power in range(_TERMS)])
    terms = np.einsum("pij,pj->pi", inverse, products)
    at_step = inverse[:, :, 0]
    variance = max((total(change**2).sum() - (terms**2).sum()) / (len(sample) - terms.size), 0.0)
    # A term costs far more noise at the end of a window than in its middle, so those points decide on their own.
    side = np.zeros(len(points)) if held else np.trunc(moments[:, 1] / moments[:, 0] / _LOPSIDED).clip(-1, 1)
    for where in np.unique(side):
        fewest = 1 if held else 2 if where else 3
        at_step[side == where, max(_terms_needed(terms[side == where], variance), fewest) :] = 0

    before = np.maximum.reduceat(np.where(offset <= _EDGE, offset, -np.inf), firsts)
    after = np.minimum.reduceat(np.where(offset >= -_EDGE, offset, np.inf), firsts)
    present = ~np.isnan(interpolated[points]) | ((after <= _NEAR) & (held | (before >= -_NEAR)))
    better = present & ((at_step**2).sum(1) <= 1)  # than a single sample
    result = interpolated.copy()
    result[points[better]] = (centre + (terms * at_step).sum(1))[better]
    return result


def _terms_needed(terms: np.ndarray, variance: float) -> int:
    """The number of terms up to the last that stands out from noise, by its size or by a sign that windows share."""
    large = (terms**2).mean(0) > variance * (1 + _SIGNIFICANT * np.sqrt(2 / len(terms)))
    shared = terms.mean(0) ** 2 > _SIGNIFICANT**2 * variance / len(terms)
    return int(np.flatnonzero(large | shared).max(initial=0)) + 1


def _windows(grid: Grid, seen: np.ndarray, held: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points that have enough of the samples `seen`; and as pairs, those samples and their points' indices."""
    trials = grid.trials
    owner = grid.owner
    begin = grid.position[trials.first]
    end = grid.position[trials.last]
    width = np.ones(len(owner)) if held else np.maximum(1, _FEWEST * grid.usual)[owner]
    low = grid.step_number.astype(float)
    if not held:
        low = np.maximum(np.minimum(low - width / 2, end[owner] - width + 2 * _EDGE), begin[owner])
    # The trials are laid end to end on one axis, for one search.
    shift = np.cumsum(end - begin + 1) - end
    axis = grid.position[seen] + shift[trials.trial[seen]]
    bounds = np.searchsorted(seen, trials.first)[owner], np.searchsorted(seen, trials.last, "right")[owner]
    start, stop = (np.clip(np.searchsorted(axis, edge + shift[owner] - _EDGE), *bounds) for edge in (low, low + width))
    points = np.flatnonzero((stop - start >= _FEWEST) & (grid.usual <= _FASTER)[owner] & grid.inside)
    sizes = (stop - start)[points]
    point = np.repeat(np.arange(len(points)), sizes)
    return points, seen[np.arange(len(point)) + (start[points] - np.cumsum(sizes) + sizes)[point]], point
