"""The figure of the recordings and the fitted optimum."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._control.pace import CHOICE, CHOSEN, DURATION
from .._control.problem import pace_of, signal_names
from .._types import Float
from . import canvas
from .fitted import Fitted

_ACTIVE: canvas.Style = {"linestyle": "none", "marker": "s", "markeredgewidth": 0, "color": canvas.ALERT}
_TRIAL_BAND: canvas.Style = {"linestyle": "--", "linewidth": 0.9}
_LINE_WIDTH = canvas.Thinning(2.8, 0.35, 0.6, 1.6)  # points, by the number of tasks
# A band's opacity and the size of an active constraint's mark follow the width of the line.
_OPACITY_PER_POINT, _MARK_MARGIN = 0.19, 1.5
_KEY_OPACITY, _KEY_MARK = 0.3, 5  # the same two in the legend


def draw(fitted: Fitted) -> Figure:
    """A panel for each input, state and recorded output, and one for a chosen duration."""
    recordings = fitted.recordings
    problem = fitted.recordings.problem
    shown = np.union1d(np.arange(len(problem.inputs) + len(problem.states)), recordings.channels)
    if pace_of(problem):
        shown = shown[~np.isin(np.array(signal_names(problem))[shown], [CHOICE, CHOSEN, DURATION])]
    values = fitted.recorded
    figure, panels = canvas.panels(len(shown) + bool(pace_of(problem)))
    for axes, signal in zip(panels, shown, strict=False):
        _panel(axes, fitted, signal, values[:, :, signal])
    if pace_of(problem):
        _durations(panels[-1], fitted)
    figure.align_ylabels()

    colour = canvas.BLUE if len(recordings.labels) == 1 else canvas.GREY
    keys: dict[str, Artist] = {"recorded": canvas.recording_key()}
    if np.isfinite(fitted.centre).any():
        keys["fitted optimum"] = Line2D([], [], color=colour)
    if np.isfinite(fitted.lower).any():
        keys[f"{canvas.LEVEL:.0%} band"] = Patch(color=colour, alpha=_KEY_OPACITY, linewidth=0)
    if fitted.trial_band is not None:
        keys[f"{canvas.LEVEL:.0%} of single trials"] = Line2D([], [], color=colour, **_TRIAL_BAND)
    if fitted.limited[..., shown].any():
        keys["constraint active"] = Line2D([], [], **_ACTIVE, markersize=_KEY_MARK)
    canvas.add_legend(figure, keys, recordings.labels, fitted.converged)
    return figure


def _panel(axes: Axes, fitted: Fitted, signal: int, values: Float[np.ndarray, "D R"]) -> None:
    recordings = fitted.recordings
    total = int((~np.isnan(values)).sum())
    count = len(recordings.labels)
    all_times = fitted.times
    width = _LINE_WIDTH.at(count)
    for task, colour in enumerate(canvas.task_colours(count)):
        rows = slice(recordings.horizons[task] + (signal >= len(recordings.problem.inputs)))
        times = all_times[task, rows]
        parts = fitted.centre, fitted.lower, fitted.upper, fitted.limited
        centre, lower, upper, limited = (part[task, rows, signal] for part in parts)
        canvas.scatter(axes, times, values[recordings.owner == task, rows], colour if count > 1 else canvas.GREY, total)
        if np.isfinite(lower).any():
            opacity = _OPACITY_PER_POINT * width
            axes.fill_between(times, lower, upper, color=colour, alpha=opacity, linewidth=0, zorder=canvas.BAND_LAYER)
        if fitted.trial_band is not None:
            axes.plot(times, fitted.trial_band[:, task, rows, signal].T, color=colour, **_TRIAL_BAND)
        axes.plot(times, centre, color=colour, linewidth=width, marker="_" if len(times) == 1 else "")
        if limited.any():
            size = _MARK_MARGIN + 2 * width
            axes.plot(times[limited], centre[limited], **_ACTIVE, markersize=size, zorder=canvas.TOP_LAYER)
    canvas.label_over_time(axes, signal_names(recordings.problem)[signal], all_times.max())


def _durations(axes: Axes, fitted: Fitted) -> None:
    """Each task's recorded durations and its band, against the fitted one."""
    recordings = fitted.recordings
    count = len(recordings.labels)
    centre, lower, upper = (recordings.at_end(part[..., -1]) for part in (fitted.centre, fitted.lower, fitted.upper))
    for task, colour in enumerate(canvas.task_colours(count)):
        own = recordings.durations[recordings.owner == task, None]
        canvas.scatter(axes, centre[[task]], own, colour if count > 1 else canvas.GREY, len(recordings.owner))
        axes.vlines(centre[task], lower[task], upper[task], color=colour, linewidth=2 * _LINE_WIDTH.at(count))
        if fitted.trial_band is not None:
            ends = fitted.trial_band[:, task, recordings.horizons[task], -1]
            axes.plot([centre[task]] * 2, ends, color=colour, marker="_", **_TRIAL_BAND)
    if np.isfinite(centre).any():
        axes.axline((np.nanmean(centre),) * 2, slope=1, **canvas.GUIDE_LINE)
    axes.set(xlabel="fitted duration", ylabel=DURATION)
