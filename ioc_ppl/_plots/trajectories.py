"""The figure of the recordings and the fitted optimum."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._control.problem import signal_names
from . import canvas
from .fitted import Fitted

_ACTIVE: dict[str, Any] = {"linestyle": "none", "marker": "s", "markeredgewidth": 0, "color": canvas.ALERT}


def draw(fitted: Fitted) -> Figure:
    recordings, problem = fitted.recordings, fitted.recordings.problem
    shown = np.union1d(np.arange(len(problem.inputs) + len(problem.states)), recordings.channels)
    values = np.full((*recordings.values.shape[:2], len(signal_names(problem))), np.nan)
    values[:, :, recordings.channels] = _recorded(fitted)
    figure, panels = canvas.panels(len(shown))
    for axes, signal in zip(panels, shown, strict=True):
        _panel(axes, fitted, signal, values[:, :, signal])
    figure.align_ylabels()

    colour = canvas.BLUE if len(recordings.labels) == 1 else canvas.GREY
    keys: dict[str, Artist] = {"recorded": Line2D([], [], **canvas.dots(canvas.GREY), alpha=0.6)}
    if np.isfinite(fitted.centre).any():
        keys["fitted optimum"] = Line2D([], [], color=colour)
    if np.isfinite(fitted.lower).any():
        keys[f"{canvas.LEVEL:.0%} band"] = Patch(color=colour, alpha=0.3, linewidth=0)
    if fitted.limited.any():
        keys["constraint active"] = Line2D([], [], **_ACTIVE, markersize=5)
    canvas.explain(figure, keys, recordings.labels, fitted.converged)
    return figure


def _recorded(fitted: Fitted) -> np.ndarray:
    """(D, R, C): the recordings, with each angle on the turn of the fit, so that neither jumps."""
    recordings = fitted.recordings
    turned = fitted.centre[:, :, recordings.channels][recordings.owner] + fitted.residuals
    return np.where(recordings.angular & np.isfinite(turned), turned, recordings.values)


def _panel(axes: Axes, fitted: Fitted, signal: int, values: np.ndarray) -> None:
    recordings, crowd = fitted.recordings, int((~np.isnan(values)).sum())
    count, all_times = len(recordings.labels), fitted.times
    width = float(np.clip(2.8 / count**0.35, 0.6, 1.6))
    for task, colour in enumerate(canvas.task_colours(count)):
        rows = slice(recordings.horizons[task] + (signal >= len(recordings.problem.inputs)))
        times, centre, lower, upper, limited = (
            all_times[task, rows],
            *(part[task, rows, signal] for part in (fitted.centre, fitted.lower, fitted.upper, fitted.limited)),
        )
        canvas.scatter(axes, times, values[recordings.owner == task, rows], colour if count > 1 else canvas.GREY, crowd)
        if np.isfinite(lower).any():
            axes.fill_between(times, lower, upper, color=colour, alpha=0.19 * width, linewidth=0, zorder=1.8)
        axes.plot(times, centre, color=colour, linewidth=width, marker="_" if len(times) == 1 else "")
        if limited.any():
            axes.plot(times[limited], centre[limited], **_ACTIVE, markersize=1.5 + 2 * width, zorder=3)
    canvas.label_over_time(axes, signal_names(recordings.problem)[signal], all_times.max())
