"""The profile of the objective along the principal axes of its curvature: how far the data let each one be moved.

At each place on an axis all else is fitted again, by Gauss–Newton steps. A *height* is the root of twice the
objective's rise, in units in which the reported Gaussian would have its standard errors.
"""

from typing import NamedTuple

import numpy as np

from .._data.arrays import TINY
from .._model.priors import SHARE_SPREAD
from .._types import Array, Bool, Float
from .local_fit import LocalFit
from .steps import Steps
from .tangent import NO_INFORMATION, ROUNDING
from .uncertainty import without_starts

_CHECKED, _HIGHEST = 2.0, 4.5  # the heights at which the Gaussian is checked, and to which a profile is followed
_TOLERANCE, _LEAST_MISS = 0.3, 0.1  # It holds if it misses the height by less than this share, plus this much.
# An axis is checked if a step to this height changes a weight, or a parameter in its prior's sds, by this share, or
# changes the active set. Over less than that, the plans are as good as linear.
_SCREENED, _SMALL_CHANGE = 3.0, 0.3
_MOST_PLACES, _MOST_STEPS = 18, 4  # of one arm, and at each place
_LARGEST_RISE = 1.5  # in height, from one place to the next
_RESOLUTION = 0.03  # of the distance to a sudden rise
_GROWTH = 3.0  # of a stride, where the profile is level
_NEGLIGIBLE = 0.05  # share of a rise, that further steps promise to take back
_TO_BOUND = 0.9  # A stride goes this share of the way to a weight's zero, where the cost may have no single optimum.
VANISHED = 3e-3
"""A weight that has fallen to this share of its estimate counts as zero."""

_LEAST_EFFECT = 1e-3  # standard errors; weights with less can't set the scale of the others
_LEAST_SCALE, _STILL = 1e-12, 1e-6
_BLOCKED = 0.01  # An arm ends once its bounds leave less than this share of the variance along it.
_AT_REST = 1e-3  # It also ends once a stride changes the unknowns by less, in their priors' sds.


class Axis(NamedTuple):
    """Its vectors run over the shares, in the scale of a `Chart`, and the free parameters."""

    direction: Float[np.ndarray, " q+f"]  # one prior sd long
    normal: Float[np.ndarray, " q+f"]  # gives the place along it, in such lengths
    information: float  # of the data
    precision: float  # with that of the priors


class Chart(NamedTuple):
    """The scale of the weights in which `anchor`·shares stays as it is at the fit."""

    centre: Float[np.ndarray, " q+f"]
    anchor: Float[np.ndarray, " q"]  # anchor·shares is one at the centre

    @classmethod
    def by_effects(cls, fit: LocalFit, counted: Bool[np.ndarray, " q"]) -> "Chart":
        """Intervals of ratios are sensitive to that scale, so a weight with no effect must not set it."""
        shares = np.asarray(fit.unknowns.shares)
        anchor = counted * np.sign(shares)
        effects = anchor * fit.quadratic.effects
        anchor = effects if effects @ shares > _LEAST_EFFECT else anchor
        return cls(np.concatenate([shares, fit.free]), anchor / (anchor @ shares or 1.0))

    def changes(self, root: Float[Array, "rows k"]) -> Float[np.ndarray, "rows k"]:
        """Small changes of the shares and of whatever follows them, in this scale."""
        q = len(self.anchor)
        return np.vstack([root[:q] - np.outer(self.centre[:q], self.anchor @ root[:q]), root[q:]])

    def offsets(self, points: Float[Array, "... q+f"]) -> Float[np.ndarray, "... q+f"]:
        """From the centre, for weights in any scale."""
        weights, free = np.split(points, [len(self.anchor)], axis=-1)
        return (
            np.concatenate([weights / np.maximum(weights @ self.anchor, _LEAST_SCALE)[..., None], free], -1)
            - self.centre
        )


class Arm(NamedTuple):
    """One side of an axis, from the fit outwards."""

    heights: Float[np.ndarray, " places"]  # They never fall: a place counts as no higher than any beyond it.
    points: Float[np.ndarray, "places q+f"]  # the shares and the free parameters
    ended: bool  # whether the weights' signs or the forward problem stop it, and not its height
    holds: bool  # whether it is the Gaussian's, so that it wasn't followed
    best: LocalFit  # the lowest place


def principal_axes(fit: LocalFit) -> list[Axis]:
    """Of the weights and the parameters, with all else fitted. The flattest is first."""
    model = fit.tangent
    size = fit.study.shared_count
    scale = np.asarray(model.spread)
    shared = without_starts(model.information, model.size)[0].sum(0)
    data, prior = (np.asarray(part) * scale * scale[:, None] for part in (shared, model.prior_curvature))
    data = data * fit.quadratic.curvature_share
    levels = (data + prior + np.diag(NO_INFORMATION + ROUNDING * data.diagonal()))[size:, size:]
    information, axes = np.linalg.eigh(
        data[:size, :size] - data[:size, size:] @ np.linalg.solve(levels, data[size:, :size])
    )
    information *= information > ROUNDING * information.max(initial=0.0)
    prior = axes.T @ prior[:size, :size] @ axes
    count = len(fit.unknowns.shares) + len(fit.free)
    basis = np.asarray(model.basis)[:count, :size] * scale[:size]
    precisions, turn = _with_prior(information, prior) if prior.any() else (information, np.eye(size))
    precisions = np.maximum(precisions, 0.0)
    if (flat := precisions < NO_INFORMATION).sum() > 1:
        # Only the ends of the flat stretch can tell its axes, as they do those of Dikin's ellipsoid.
        nearness = _nearness(fit, basis @ axes @ turn[:, flat])
        turn[:, flat] = turn[:, flat] @ np.linalg.svd(nearness, full_matrices=len(nearness) < flat.sum())[2].T
    directions = basis @ axes @ turn
    scaling = np.append(fit.unknowns.shares, 0 * fit.free)
    normals = np.linalg.pinv(np.column_stack([directions, scaling]) / prior_sds(fit)[:, None])[:-1] / prior_sds(fit)
    return list(map(Axis, directions.T, normals, information @ turn**2, precisions))


def _with_prior(information: Float[np.ndarray, " d"], prior: Float[np.ndarray, "d d"]) -> tuple[np.ndarray, np.ndarray]:
    """Independent axes of the sum, and their precisions. However sharp the prior, the data's flat ones stay flat."""
    total = np.diag(information) + prior
    flat = information < 1
    turn = np.eye(len(flat))
    within = total[np.ix_(flat, flat)]
    within = within + np.diag(NO_INFORMATION + ROUNDING * within.diagonal())
    turn[np.ix_(flat, ~flat)] = -np.linalg.solve(within, total[np.ix_(flat, ~flat)])
    precisions = np.zeros(len(flat))
    for part in flat, ~flat:
        precisions[part], own = np.linalg.eigh(turn[:, part].T @ total @ turn[:, part])
        turn[:, part] = turn[:, part] @ own
    return precisions, turn


def prior_sds(fit: LocalFit) -> Float[np.ndarray, " q+f"]:
    """Of the shares and the free parameters."""
    return np.append(np.full(len(fit.unknowns.shares), SHARE_SPREAD), fit.study.parameter_prior.spread)


def _nearness(fit: LocalFit, directions: Float[np.ndarray, "q+f k"]) -> Float[np.ndarray, "bounds k"]:
    """The share of the way to each weight's zero, and to each change of the active set, that each direction goes."""
    shares = np.asarray(fit.unknowns.shares)
    margins, slopes = fit.kinks(directions)
    unsigned = ~fit.study.signed
    margins = np.concatenate([shares[unsigned] + VANISHED, margins])
    slopes = np.vstack([directions[: len(shares)][unsigned], slopes])
    return slopes / np.maximum(margins, VANISHED * np.abs(slopes).max(1, initial=0.0) + TINY)[:, None]


def may_bend(fit: LocalFit, errors: Float[np.ndarray, "q+f k"]) -> Bool[np.ndarray, " k"]:
    """Which of these directions, one standard error long, are worth checking."""
    sizes = np.append(np.abs(fit.unknowns.shares), fit.study.parameter_prior.spread)[:, None]
    margins, slopes = fit.kinks(errors)
    large = (_SCREENED * np.abs(errors) > _SMALL_CHANGE * sizes).any(0)
    # A limit that is on its bound with no force, whatever the weights, never changes.
    moving = np.abs(slopes) > _STILL * np.abs(slopes).max(initial=0.0)
    return np.asarray(large | (moving & (_SCREENED * np.abs(slopes) > margins[:, None])).any(0))


def follow(fit: LocalFit, chart: Chart, axis: Axis, side: int, widening: float) -> Arm:
    """One side's profile, unless a first place shows that it is the Gaussian's.

    Args:
        widening: the reported standard error along the axis, as a multiple of the curvature's.
    """
    walker = _Walker(fit, chart, side * axis.normal, widening)
    firm = axis.precision > 1 / _CHECKED**2
    stride = _CHECKED * widening / np.sqrt(axis.precision) if firm else 1.0
    places = [(0.0, 0.0, chart.centre)]
    here = best = fit
    last, height = 0.0, 0.0
    too_far, leap = np.inf, np.inf  # a place that was too high, and the stride that went there
    ended = True
    for count in range(_MOST_PLACES):
        # A long stride may have left a curved valley, so from much nearer it is tried again.
        again = _GROWTH**2 * (too_far - last) < leap
        wanted = too_far if again else min(last + stride, (last + too_far) / 2)
        found, value, promised = walker.fitted(here, wanted)
        if found is None:
            return _arm(places, ended=True, holds=firm and not count, best=best)
        leap = wanted - last if again or np.isinf(too_far) else leap
        if not np.isfinite(value):
            too_far = wanted
        else:
            best = min(best, found, key=lambda each: each.value)
            place = walker.place(found)
            reached = walker.height(value)
            expected = walker.height(promised)
            if firm and not count and abs(reached - expected) < _TOLERANCE * abs(expected) + _LEAST_MISS:
                return _arm(places, ended=False, holds=True, best=best)
            places.append((place, max(reached, 0.0), _point(found)))
            if reached > max(height, 0.0) + _LARGEST_RISE:
                too_far = min(wanted, max(place, last))
                ended = False
            else:
                if again:
                    places = [places[0], *(each for each in places[1:-1] if each[0] <= last), places[-1]]
                    too_far, ended = np.inf, True
                moved = np.abs((_point(found) - _point(here)) / prior_sds(fit)).max()
                level = reached - height < _LARGEST_RISE / _GROWTH
                resting = moved < _AT_REST and vanished(fit.unknowns.shares, found.unknowns.shares).any()
                if reached > _HIGHEST or (level and np.isinf(too_far) and resting):
                    return _arm(places, ended=reached <= _HIGHEST, holds=False, best=best)
                stride = max(place - last, stride / _GROWTH) * (_GROWTH if level else 1.0)
                here, last, height = found, place, reached
        if too_far - last < _RESOLUTION * last:
            beyond = [each[1] for each in places if each[0] >= too_far]
            if not beyond or min(beyond) > _HIGHEST:
                break
            last, height, too_far, ended = too_far, min(beyond), np.inf, True
    return _arm(places, ended=ended, holds=False, best=best)


def _point(fit: LocalFit) -> Float[np.ndarray, " q+f"]:
    return np.concatenate([fit.unknowns.shares, fit.free])


def vanished(shares: Float[Array, " q"], later: Float[Array, " q"]) -> Bool[np.ndarray, " q"]:
    """The weights that have come near to zero."""
    return np.abs(later) < _GROWTH**2 * VANISHED * np.abs(shares)


def _arm(places: list[tuple[float, float, np.ndarray]], *, ended: bool, holds: bool, best: LocalFit) -> Arm:
    places = [places[0], *sorted(places[1:], key=lambda place: place[0])]
    heights = np.minimum.accumulate([place[1] for place in places[::-1]])[::-1]
    return Arm(heights, np.array([place[2] for place in places]), ended, holds, best)


class _Walker(NamedTuple):
    origin: LocalFit
    chart: Chart
    normal: Float[np.ndarray, " q+f"]
    widening: float

    def place(self, fit: LocalFit) -> float:
        return float(self.normal @ self.chart.offsets(_point(fit)))

    def height(self, value: float) -> float:
        """It is negative below the origin."""
        rise = value - self.origin.value
        return float(np.sign(rise) * np.sqrt(2 * abs(rise))) / self.widening

    def _slope(self, fit: LocalFit) -> Float[np.ndarray, " q+f"]:
        """Of the place."""
        shares = np.asarray(fit.unknowns.shares)
        of_shares, of_free = np.split(self.normal, [len(shares)])
        scale = max(self.chart.anchor @ shares, _LEAST_SCALE)
        return np.append((of_shares - self.chart.anchor * (of_shares @ shares) / scale) / scale, of_free)

    def fitted(self, here: LocalFit, wanted: float) -> tuple[LocalFit | None, float, float]:
        """The best fit at a place, or as near to it as the weights' signs allow; its value; and the value promised.

        It is None if those signs allow no move at all.
        """
        steps = Steps(here)
        shares = np.asarray(here.unknowns.shares)
        q = len(shares)
        slope = self._slope(here)[:, None]
        free = steps.cheapest(slope, np.ones(1))
        zero = ~here.study.signed & here.study.present & (shares <= VANISHED * self.origin.unknowns.shares)
        held = np.eye(len(slope), q)[:, zero & (steps.change(free)[:q] < 0)]
        along = steps.cheapest(np.hstack([slope, held]), np.eye(1 + held.shape[1])[0]) if held.size else free
        if not steps.cost(free) > _BLOCKED * steps.cost(along):
            return None, np.inf, np.inf
        change = steps.change(along)[:q]
        distance = wanted - self.place(here)
        bend = 1 - distance * (self.chart.anchor @ change) / max(self.chart.anchor @ shares, _LEAST_SCALE)
        falling = ~here.study.signed & ~zero & (change < 0)
        length = min(
            distance / max(bend, 1 / _GROWTH), _TO_BOUND * (shares[falling] / -change[falling]).min(initial=np.inf)
        )
        step = steps.best(slope, np.array([length]))
        found, value = self._settled(here.moved(unknowns=steps.taken(step)))
        # The reported Gaussian is linear in the chart, and a step in the shares.
        stretch = (self.place(found) - self.place(here)) / (length or 1.0)
        return found, value, here.value - steps.gain(step) * stretch**2

    def _settled(self, fit: LocalFit) -> tuple[LocalFit, float]:
        """The fit at the same place, after as many steps as matter."""
        share = 1.0
        for _ in range(_MOST_STEPS):
            if not (fit.solved and np.isfinite(fit.value)):
                return fit, np.inf
            steps = Steps(fit)
            step = steps.best(self._slope(fit)[:, None], np.zeros(1))
            gain = steps.gain(step)
            if gain < _NEGLIGIBLE * (abs(fit.value - self.origin.value) + self.widening**2):
                return fit, fit.value - max(gain, 0.0)
            other = fit.moved(unknowns=steps.taken(share * step))
            fit, share = (other, 1.0) if other.solved and other.value < fit.value else (fit, share / _GROWTH)
        return fit, fit.value
