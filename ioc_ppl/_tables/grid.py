"""Samples put onto the steps start + k·dt, for all trials at once. Times are in steps here."""

import numpy as np

from .._control.stages import wrap_angles
from .limits import check_size
from .merged import advice, check_merged, telling_apart
from .movement import Spans, trial_spans
from .request import Request
from .time_scales import are_waypoints, time_scales
from .trials import Trials

ROUNDING = 1e-6  # steps: a time stamp this near a step is on it
_SAME_TIME = 1e-9  # steps: two time stamps this near are one, repeated
_GAP = 1.75  # usual intervals: more than jitter makes of one, and less than a missing row does
_NO_GAP = 0.25  # steps: a hole this short isn't one at the problem's resolution
_JITTER = 0.6  # usual intervals: how far a stretch of samples reaches beyond its ends
_MOST_JITTER = 0.45  # steps: so that no sample reaches two
_WAYPOINT_JITTER = 0.25  # steps: how far from a step a waypoint may be


class Grid:
    """The steps 0 … N of each trial, laid end to end, and the samples around each.

    Attributes:
        horizon, dt: N and the step, for each task. With `steps`, there is a step for each trial.
        scale: of each trial, the factor from its times to the unit of dt.
        offsets: trial d has the points offsets[d]:offsets[d + 1].
        owner, step_number, inside: of each point, its trial, its k, and whether it is within the trial's window.
        usual, end: of each trial, the median interval between its samples, and the end of its window.
        waypoints: whether each trial is too sparse to be interpolated.
        position: each sample's time, in steps from its trial's start.

    Raises:
        InputError: a time stamp is repeated, trials are merged, time is in another unit, or the grid is too large.
    """

    def __init__(self, trials: Trials, dt: np.ndarray, request: Request) -> None:
        self.trials = trials
        last = trials.last
        nominal = dt[trials.task]
        _refuse_repeats(trials, nominal * _SAME_TIME / (request.time_scale or 1), request)
        check_merged(trials, request)
        self.scale = scale = time_scales(trials, nominal, request)
        spans = trial_spans(trials, request)
        with np.errstate(over="ignore", invalid="ignore"):
            step = (spans.end - spans.start) / request.steps if request.steps else nominal / scale
            self.dt = step * scale if request.steps else dt
            self.position = position = (trials.time - spans.start[trials.trial]) / step[trials.trial]
            interval = np.diff(position, append=np.nan)
        interval[last] = np.nan
        self.usual = usual = np.where(trials.first == last, 1, trials.usual / step)

        # More steps than rows, asked for with `steps`, don't turn a recording into waypoints.
        sparseness = np.fmin(usual, trials.usual * scale / nominal)
        self.waypoints = are_waypoints(sparseness, trials)
        usual = np.where(self.waypoints, 1, usual)
        reach = np.where(self.waypoints, _WAYPOINT_JITTER, np.minimum(_JITTER * usual, _MOST_JITTER))
        self._joined = interval <= np.maximum(_GAP * usual, _NO_GAP)[trials.trial]  # to the next sample
        if request.window is None and not request.steps:
            self.end = np.full(len(trials.first), np.inf)
            lengths = np.floor(position[last] + reach)
        else:
            self.end = (spans.end - spans.start) / step + ROUNDING
            lengths = np.floor(self.end)
            _refuse_outside(trials, (position[last] < -reach) | (position[trials.first] > lengths + reach), spans)
        horizon = np.maximum.reduceat(lengths, trials.bounds[:-1])
        sizes = horizon[trials.task] + 1
        longest = trials.table.place(trials.rows[last[np.argmax(position[last])]])
        cure = f"The longest trial ends at {longest}. Check its time and dt, or give a shorter window."
        for unit, width in ("grid points", 1), ("grid values", len(request.signals)):
            check_size("The resampled table", sizes.sum() * width, unit, cure)
        self.horizon = horizon.astype(int)
        sizes = sizes.astype(int)
        self.offsets = np.concatenate([[0], np.cumsum(sizes)])
        self._find_neighbours(sizes, reach)

    def _find_neighbours(self, sizes: np.ndarray, reach: np.ndarray) -> None:
        trials = self.trials
        position = self.position
        owner = np.repeat(np.arange(len(sizes)), sizes)
        k = np.arange(len(owner)) - self.offsets[owner]
        self.owner = owner
        self.step_number = k
        self.inside = k <= self.end[owner]
        # Counting the samples up to each point takes the place of a search.
        slot = self.offsets[trials.trial] + np.clip(np.ceil(position), 0, sizes[trials.trial]).astype(int)
        after = np.cumsum(np.bincount(slot, minlength=len(owner) + 1))[:-1]
        before = np.maximum(after - 1, trials.first[owner])
        after = np.minimum(after, trials.last[owner])
        self._nearest = np.where(k - position[before] <= position[after] - k, before, after)
        self._offset = k - position[self._nearest]
        self._offset[np.abs(self._offset) < ROUNDING] = 0
        self._near = np.abs(self._offset) <= reach[owner]

    def resample(self, values: np.ndarray, *, angle: bool = False) -> np.ndarray:
        """The samples' `values` at all points, with NaN in gaps."""
        change = wrap_angles(np.array(angle), np.diff(values, append=np.nan))
        length = np.diff(self.position, append=np.nan)
        slope = np.divide(change, length, out=np.full(len(values), np.nan), where=self._joined)
        # Index -1 is the last sample's, which has no slope.
        ahead = self._offset > 0
        rise = self._offset * slope[self._nearest - ~ahead]
        # A point just outside a stretch of samples is there but for jitter: continue the stretch's last line.
        edge = np.flatnonzero(np.isnan(rise) & self._near)
        inner = self._nearest[edge] - ahead[edge]
        offset = self._offset[edge]
        rise[edge] = np.nan_to_num(np.where(np.abs(offset) <= length[inner], offset * slope[inner], 0))
        return np.where(self.inside, values[self._nearest] + rise, np.nan)

    def lost(self, values: np.ndarray, resampled: np.ndarray) -> np.ndarray:
        """The samples in their task's span that have a value, while the steps on both sides have none."""
        empty = np.isnan(resampled)
        if not empty.any():
            return np.empty(0, int)
        trial = self.trials.trial
        end = np.diff(self.offsets)[trial] - 1
        lost = ~np.isnan(values) & (self.position >= 0) & (self.position < end + 1) & (self.position <= self.end[trial])
        for side in np.floor, np.ceil:
            lost &= empty[self.offsets[trial] + np.clip(side(self.position), 0, end).astype(int)]
        return np.flatnonzero(lost)

    def of_task(self, values: np.ndarray, task: int) -> np.ndarray:
        """A task's part of values at all points, with the axes (D, N+1, ...)."""
        start, stop = self.offsets[self.trials.bounds[task : task + 2]]
        return values[start:stop].reshape(-1, self.horizon[task] + 1, *values.shape[1:])


def _refuse_repeats(trials: Trials, least: np.ndarray, request: Request) -> None:
    with np.errstate(over="ignore"):
        repeated = (np.diff(trials.time) < least[trials.trial[1:]]) & (np.diff(trials.trial) == 0)
    for i in np.flatnonzero(repeated)[:1]:
        trial = trials.trial[i]
        raise trials.table.error(
            trials.rows[i + 1],
            f"the time stamp {trials.as_written(trials.time[i], trial)} is repeated within one trial "
            f"(also at {trials.table.place(trials.rows[i])}). Delete one of the rows, unless they belong to "
            f"different trials. {advice(telling_apart(trials, trial), request)}",
        )


def _refuse_outside(trials: Trials, outside: np.ndarray, spans: Spans) -> None:
    for d in np.flatnonzero(outside)[:1]:
        runs = " to ".join(trials.as_written(time, d) for time in trials.time[[trials.first[d], trials.last[d]]])
        window = ", ".join(trials.as_written(edges[d], d) for edges in spans)
        cure = "The window is in the table's time: change it, or remove the trial."
        raise trials.error(d, f"this trial runs from {runs}, wholly outside the window ({window}). {cure}")
