"""The figure of the recorded and the fitted paths, in the plane of two signals."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._control.problem import signal_names
from . import canvas
from .fitted import Fitted

_WIDTH, _HEIGHT = 5.6, 5.0  # inches
_LINE_WIDTH, _TRIAL_OPACITY = canvas.Thinning(3.0, 0.25, 1.0, 2.0), canvas.Thinning(2.0, 0.3, 0.25, 0.7)
_TRIAL_WIDTH = 0.6
_ALIKE = 4.0  # Ranges within this factor are drawn to one scale, so that a path on the floor keeps its shape.


def draw(fitted: Fitted, x: str, y: str) -> Figure:
    """A thin line for each trial, and a thick one for each task's optimum."""
    recordings = fitted.recordings
    pair = list(map(signal_names(recordings.problem).index, (x, y)))
    centre, recorded = fitted.centre[..., pair], fitted.recorded[..., pair]
    count = len(recordings.labels)
    colours = canvas.task_colours(count)
    figure = canvas.new_figure(_WIDTH, _HEIGHT)
    axes = figure.add_subplot()
    canvas.tidy(axes)
    keys: dict[str, Artist] = {}
    if (seen := np.isfinite(recorded).all(2)).any():
        shades = [colours[task] if count > 1 else canvas.GREY for task in recordings.owner]
        opacity = _TRIAL_OPACITY.at(len(recorded))
        axes.add_collection(LineCollection(list(recorded), colors=shades, linewidths=_TRIAL_WIDTH, alpha=opacity))
        beside = np.pad(seen, ((0, 0), (1, 1)))
        trial, step = np.nonzero(seen & ~beside[:, :-2] & ~beside[:, 2:])  # No line shows these.
        axes.scatter(
            recorded[trial, step, 0],
            recorded[trial, step, 1],
            s=6,
            color=[shades[index] for index in trial],
            linewidths=0,
        )
        keys["recorded"] = Line2D([], [], color=canvas.GREY, linewidth=_TRIAL_WIDTH)
    width = _LINE_WIDTH.at(count)
    start: canvas.Style = {"marker": "o", "markevery": [0], "markersize": 2 + 2 * width, "markerfacecolor": "white"}
    for path, colour in zip(centre, colours, strict=True):
        axes.plot(*path.T, color=colour, linewidth=width, zorder=canvas.TOP_LAYER, **start)
    keys["fitted optimum, from its start"] = Line2D([0], [0], color=colours[0] if count == 1 else canvas.GREY, **start)
    if max(axes.dataLim.size) < _ALIKE * min(axes.dataLim.size):
        axes.set_aspect("equal", adjustable="datalim")
    axes.set_xlabel(x, **canvas.PLAIN)
    axes.set_ylabel(y, **canvas.PLAIN)
    canvas.add_legend(figure, keys, recordings.labels, fitted.converged)
    return figure
