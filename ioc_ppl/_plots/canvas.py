"""What the figures share: their frame, plain text, and the look of tasks and recordings."""

import math
import textwrap
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._mcmc.export import task_names

LEVEL = 0.9
TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
BLUE, GREY, ALERT = "#0072b2", "0.35", "#d55e00"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which a user's name is drawn as it is written."""

# Okabe and Ito's colours, which colour-blind readers can tell apart. Their vermilion is kept for ALERT.
_PALETTE = [BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000"]
FEW_TASKS = len(_PALETTE)
_MOST_VECTOR_POINTS = 2000


class ShownOnce(Figure):
    """A notebook shows a cell's value and then all open figures, so this one closes as it is shown."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        if "inline" in mpl.get_backend():
            plt.close(self)


def new_figure(width: float, height: float) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=ShownOnce)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize="small")
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize("small")


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels of one size, row by row."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 12 else math.ceil(count**0.5)
    rows = math.ceil(count / columns)
    figure = new_figure(max(2.9 * columns, 6.4), (2.0 if rows > 1 else 2.4) * rows + 0.5)
    grid = figure.add_gridspec(rows, columns)
    found = [figure.add_subplot(grid[index]) for index in range(count)]
    for axes in found:
        tidy(axes)
        axes.locator_params(nbins=5)
    return figure, found


def label_over_time(axes: Axes, name: str, end: float) -> None:
    # A long name would reach into the next panel.
    axes.set_ylabel(textwrap.fill(name, 24, break_on_hyphens=False), **PLAIN)
    axes.set_xlabel("time")
    axes.set_xlim(-0.03 * end, 1.03 * end)


def task_colours(count: int) -> list[Any]:
    return _PALETTE[:count] if count <= FEW_TASKS else list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def scatter(axes: Axes, times: np.ndarray, values: np.ndarray, colour: Any, crowd: int) -> None:
    """Draw repeats (D, steps) as dots, which are smaller and fainter the more of them the panel has in all."""
    seen = ~np.isnan(values)
    if seen.any():
        axes.plot(
            np.broadcast_to(times, values.shape)[seen],
            values[seen],
            **dots(colour, float(np.clip(12 / crowd**0.22, 1.8, 4.5))),
            alpha=float(np.clip(4 / crowd**0.33, 0.15, 0.7)),
            zorder=1.5,
            rasterized=bool(crowd > _MOST_VECTOR_POINTS),
        )


def dots(colour: Any, size: float = 4.0) -> dict[str, Any]:
    return {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0, "color": colour}


def explain(figure: Figure, keys: dict[str, Artist], labels: list[Any], converged: bool) -> None:
    """Add a legend of `keys`, a key to the tasks' colours, and a warning if the fit didn't converge."""
    names, colours = list(map(str, task_names(labels))), task_colours(len(labels))
    entries = list(keys.items())
    if len(names) > FEW_TASKS:
        _colour_bar(figure, names, colours)
    elif len(names) > 1:
        for label, name, colour in zip(labels, names, colours, strict=True):
            entries.append((name if isinstance(label, str | tuple) else f"task {name}", Line2D([], [], color=colour)))
    longest = max(len(text) for text, _ in entries)
    room = int(figure.get_figwidth() / (0.55 + 0.06 * longest))
    rows = math.ceil(len(entries) / max(room, 1))
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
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
    flag(figure, converged)


def _colour_bar(figure: Figure, names: list[str], colours: list[Any]) -> None:
    shades = ScalarMappable(Normalize(-0.5, len(names) - 0.5), ListedColormap(colours))
    figure.set_figwidth(figure.get_figwidth() + 0.8)
    bar = figure.colorbar(shades, ax=figure.axes, label="task", aspect=8 * figure.get_figheight(), pad=0.02)
    shown = np.unique(np.linspace(0, len(names) - 1, 10).round().astype(int)).tolist()
    bar.set_ticks(shown, labels=[names[index] for index in shown], fontsize="small", **PLAIN)


def flag(figure: Figure, converged: bool) -> None:
    if not converged:
        figure.suptitle("The fit has not converged", color=ALERT, fontsize="medium")
