"""What the figures share: their frame, plain text, and the look of tasks and recordings."""

import math
import textwrap
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from .._results.arviz_compat import task_names
from .._types import Float

Style: TypeAlias = dict[str, Any]
"""Keywords for one of Matplotlib's artists, each with a type of its own."""

LEVEL = 0.9
TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
BLUE, GREY, ALERT = "#0072b2", "0.35", "#d55e00"
PLAIN: Style = {"parse_math": False, "usetex": False}
"""Text properties under which a user's name is drawn as it is written."""

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their vermilion is kept for ALERT.
_PALETTE = [BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000"]
FEW_TASKS = len(_PALETTE)
_LIGHTEST = 0.9  # of the colour map for many tasks: beyond it, yellow is lost on white
_MOST_VECTOR_POINTS = 2000  # More dots than this are rasterised, which keeps a PDF small.
GUIDE_LINE: Style = {"color": "black", "linewidth": 0.6}

# Lengths in inches.
_PANEL_WIDTH, _PANEL_HEIGHT, _SINGLE_ROW_HEIGHT, _LEAST_WIDTH = 2.9, 2.0, 2.4, 6.4
_LEGEND_HEIGHT, _LEGEND_ROW, _LEGEND_HANDLE, _LEGEND_LETTER = 0.5, 0.2, 0.55, 0.06
_BAR_ROOM, _BAR_WIDTH = 0.8, 0.125  # of the colour bar with its labels, and without

_COLUMNS, _MOST_ROWS = 3, 4  # of panels; a larger grid is square
_LABEL_LETTERS = 24  # A longer line would reach into the next panel.
_TIME_MARGIN, _BAR_GAP = 0.03, 0.02  # as shares of the axes' width
TICKS, _BAR_TICKS = 5, 10  # at most
DOT_LAYER, BAND_LAYER, ZERO_LAYER, TOP_LAYER = 1.5, 1.8, 1.9, 3  # Matplotlib draws lines at 2.


class Thinning(NamedTuple):
    """A size or an opacity that falls as a power of the number of marks, so that many don't hide each other."""

    scale: float
    power: float
    least: float
    most: float

    def at(self, marks: int) -> float:
        return float(np.clip(self.scale / marks**self.power, self.least, self.most))


_DOT_SIZE, _DOT_OPACITY = Thinning(12, 0.22, 1.8, 4.5), Thinning(4, 0.33, 0.15, 0.7)


class ShownOnce(Figure):
    """A notebook shows a cell's value and then all open figures, so this one closes as it is shown."""

    def _repr_mimebundle_(self, **_: object) -> None:
        if "inline" in mpl.get_backend():
            plt.close(self)


def new_figure(width: float, height: float) -> Figure:
    """A pyplot figure of this size in inches."""
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=ShownOnce)


def tidy(axes: Axes) -> None:
    """Leave a panel two spines and small labels."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize("small")


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of one size, row by row."""
    square = count == _COLUMNS + 1 or count > _COLUMNS * _MOST_ROWS  # Four panels in rows of three leave one alone.
    columns = math.ceil(math.sqrt(count)) if square else min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    height = _PANEL_HEIGHT * rows if rows > 1 else _SINGLE_ROW_HEIGHT
    figure = new_figure(max(_PANEL_WIDTH * columns, _LEAST_WIDTH), height + _LEGEND_HEIGHT)
    grid = figure.add_gridspec(rows, columns)
    found = [figure.add_subplot(grid[index]) for index in range(count)]
    for axes in found:
        tidy(axes)
        axes.locator_params(nbins=TICKS)
    return figure, found


def label_over_time(axes: Axes, name: str, end: float) -> None:
    """Label a panel that shows `name` from time zero to `end`."""
    axes.set_ylabel(textwrap.fill(name, _LABEL_LETTERS, break_on_hyphens=False), **PLAIN)
    axes.set_xlabel("time")
    axes.set_xlim(-_TIME_MARGIN * end, (1 + _TIME_MARGIN) * end)


def task_colours(count: int) -> list[ColorType]:
    """A colour for each task: distinct ones for a few, and a gradient for many."""
    if count <= FEW_TASKS:
        return [*_PALETTE[:count]]
    return list(mpl.colormaps["viridis"](np.linspace(0, _LIGHTEST, count)))


def scatter(
    axes: Axes, times: Float[np.ndarray, " R"], values: Float[np.ndarray, "D R"], colour: ColorType, total: int
) -> None:
    """Draw repeats as dots, which are smaller and fainter the greater the panel's `total` of dots is."""
    seen = ~np.isnan(values)
    if seen.any():
        style: Style = dots(colour, _DOT_SIZE.at(total)) | {"alpha": _DOT_OPACITY.at(total), "zorder": DOT_LAYER}
        when = np.broadcast_to(times, values.shape)[seen]
        axes.plot(when, values[seen], **style, rasterized=bool(total > _MOST_VECTOR_POINTS))


def dots(colour: ColorType, size: float = 4.0) -> Style:
    """The style of plain round marks."""
    return {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0, "color": colour}


def recording_key() -> Line2D:
    """How the legend shows the dots of `scatter`."""
    return Line2D([], [], **dots(GREY), alpha=0.6)


def add_legend(figure: Figure, keys: dict[str, Artist], labels: list[Hashable], converged: bool) -> None:
    """Add a legend of `keys`, a key to the tasks' colours, and a warning if the fit didn't converge."""
    names = list(map(str, task_names(labels)))
    colours = task_colours(len(labels))
    entries = list(keys.items())
    if len(names) > FEW_TASKS:
        _colour_bar(figure, names, colours)
    elif len(names) > 1:
        for label, name, colour in zip(labels, names, colours, strict=True):
            entries.append((name if isinstance(label, str | tuple) else f"task {name}", Line2D([], [], color=colour)))
    longest = max(len(text) for text, _ in entries)
    room = int(figure.get_figwidth() / (_LEGEND_HANDLE + _LEGEND_LETTER * longest))
    rows = math.ceil(len(entries) / max(room, 1))
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * (rows - 1))
    legend = figure.legend(
        [handle for _, handle in entries],
        ["."] * len(entries),  # Set below, since Matplotlib may drop a label that starts with an underscore.
        loc="outside lower center",
        ncols=math.ceil(len(entries) / rows),
        frameon=False,
        fontsize="small",
    )
    for text, (words, _) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=words, **PLAIN)
    flag_unconverged(figure, converged)


def _colour_bar(figure: Figure, names: list[str], colours: list[ColorType]) -> None:
    shades = ScalarMappable(Normalize(-0.5, len(names) - 0.5), ListedColormap(colours))
    figure.set_figwidth(figure.get_figwidth() + _BAR_ROOM)
    aspect = figure.get_figheight() / _BAR_WIDTH
    bar = figure.colorbar(shades, ax=figure.axes, label="task", aspect=aspect, pad=_BAR_GAP)
    shown = np.unique(np.linspace(0, len(names) - 1, _BAR_TICKS).round().astype(int)).tolist()
    bar.set_ticks(shown, labels=[names[index] for index in shown], fontsize="small", **PLAIN)


def flag_unconverged(figure: Figure, converged: bool) -> None:
    """Put a warning above the figure of a fit that didn't converge."""
    if not converged:
        figure.suptitle("The fit has not converged", color=ALERT, fontsize="medium")
