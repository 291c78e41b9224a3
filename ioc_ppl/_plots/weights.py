"""The figure of the weights and parameters, with their intervals."""

import textwrap
from itertools import groupby
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._results.arviz_compat import Posterior
from .._results.details import entry_names
from .._results.draws import Draws
from .._results.estimate import Estimate, details_of
from .._results.intervals import Table, shared_tables
from .._types import Float
from . import canvas

_MOST_LINEAR_SPAN = 50  # On a linear axis, a weight this many times below the largest would look like zero.
_NEAR_ZERO = 100  # An interval that ends this many times below the least weight needs a zero on its axis.
_MOST_TICKS = 6  # on a logarithmic axis
_LABEL_LETTERS = 36  # in a line of a name
_FEWEST_DIGITS, _MOST_DIGITS = 3, 6

# Room beyond the outermost finite value: for a plain end, and for the arrow of an infinite one.
_LINEAR_MARGIN, _LINEAR_ARROW = 0.05, 0.3  # shares of the span
_LOG_MARGIN, _LOG_ARROW, _SYMLOG_ARROW = 2, 10, 5  # factors
_EMPTY_SIDE = 1 / 3  # of the linear range, on the side of zero where nothing is drawn
_PARAMETER_MARGIN, _LEAST_MARGIN = 0.3, 1e-3  # shares of the span, and of the value

# Lengths in inches, and then in points.
_WIDTH, _LETTER_WIDTH = 5.8, 0.08
_ROW_HEIGHT, _LINE_HEIGHT, _AXIS_HEIGHT, _TITLE_HEIGHT = 0.3, 0.15, 0.4, 0.6
_DOT_SIZE, _BAR_WIDTH, _TEXT_GAP = 5, 2, 10
_HEADING_ROW = -0.8  # above the first row, which is 0
_GRID_GREY = "0.92"
_ZERO_LINE: canvas.Style = {"color": "0.6", "linewidth": 0.8, "zorder": 1}

_MEMBER_ROOM, _MEMBER_BAND = 3, (0.1, 0.42)  # a factor on a row's height, and the part of it that the members take
_MEMBER_DOT, _MEMBER_GREY = canvas.Thinning(6, 0.3, 1.2, 3.0), "0.7"
_OF_POPULATION = {
    "effect": "change of the ratio's log (of the ratio, if signed)",
    "spread": "sd of the ratio's log (of the ratio, if signed)",
}


class Rows(NamedTuple):
    """Quantities that share an axis."""

    names: list[str]
    values: Float[np.ndarray, "rows 3"]  # the estimate, and the ends of its interval
    label: str = ""  # of the axis
    members: Float[np.ndarray, "M rows 3"] | None = None  # the same for each member of a population
    from_zero: bool = False  # whether zero is the value to compare with


def draw(result: Estimate | Posterior) -> Figure:
    """A panel for the weights, and one for each other quantity."""
    known = result if isinstance(result, Estimate) else Draws(result, None)
    groups = _groups(known)
    settings = details_of(known).settings if isinstance(known, Estimate) else known.settings
    fix = settings.fix or {}
    held = [*(settings.fix or {}), *settings.without]
    labels = [[textwrap.fill(name, _LABEL_LETTERS, break_on_hyphens=False) for name in rows.names] for rows in groups]
    lines = [line for label in sum(labels, []) for line in label.split("\n")]
    heights = [len(own) * (_ROW_HEIGHT + _LINE_HEIGHT * max(label.count("\n") for label in own)) for own in labels]
    heights = [
        height * (1 if rows.members is None else _MEMBER_ROOM) for height, rows in zip(heights, groups, strict=True)
    ]
    labelled = sum(bool(rows.label) for rows in groups)
    width = _WIDTH + _LETTER_WIDTH * max(map(len, lines), default=0)
    margins = _AXIS_HEIGHT * len(groups) + _LINE_HEIGHT * labelled + _TITLE_HEIGHT
    figure = canvas.new_figure(width, sum(heights) + margins)
    panels = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for axes, rows, own in zip(panels, groups, labels, strict=True):
        canvas.tidy(axes)
        shown = [rows.values, *([] if rows.members is None else rows.members), np.zeros((int(rows.from_zero), 3))]
        (_scale_for_weights if rows is groups[0] else _scale_for_parameters)(axes, np.vstack(shown))
        axes.set_xlabel(rows.label, **canvas.PLAIN)
        if rows.from_zero:
            axes.axvline(0, **_ZERO_LINE)
        for row, (name, values) in enumerate(zip(rows.names, rows.values, strict=True)):
            _draw_row(axes, row, values, name in held)
            if rows.members is not None and name not in held:
                _draw_members(axes, row, rows.members[:, row])
        axes.set_yticks(range(len(own)), own, fontsize="medium", **canvas.PLAIN)
        axes.set_ylim(len(own) - 0.5, -0.5)
        axes.tick_params("y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="y", color=_GRID_GREY)
        axes.set_axisbelow(True)
    about = "" if groups[0].members is None else ": the typical member's, and each member's in grey"
    panels[0].set_xlabel(("weight" if fix else "weight (absolute values sum to one)") + about)
    if len(panels) > 1 and not groups[-1].label:
        panels[-1].set_xlabel("parameter")
    heading = f"{'estimate' if known is result else 'median'} [{canvas.LEVEL:.0%} interval]"
    _beside(panels[0], _HEADING_ROW, heading, colour=canvas.GREY)
    canvas.flag_unconverged(figure, known.converged)
    return figure


def _groups(result: Estimate | Draws) -> list[Rows]:
    if isinstance(result, Draws):
        return _from_tables(result.tables())
    return _from_tables(details_of(result).intervals.tables) or _from_estimate(result)


def _from_estimate(estimate: Estimate) -> list[Rows]:
    names = [list(estimate.weights), *(entry_names(name, np.shape(v)) for name, v in estimate.parameters.items())]
    table = estimate.summary(canvas.LEVEL)
    # Each source of scatter has an axis of its own, as each parameter has.
    scatter = groupby(table.index[sum(map(len, names)) :], lambda name: name.partition("[")[0])
    names += [list(own) for _, own in scatter]
    values = table[["estimate", "lower", "upper"]].to_numpy()
    return list(map(Rows, names, np.split(values, np.cumsum([len(own) for own in names]))))


def _from_tables(tables: dict[str, Table]) -> list[Rows]:
    found = []
    for name, table in shared_tables(tables).items():
        own = tables.get(f"member_{name}")
        kind = name.rpartition("_")[2]
        members = None if own is None else _ends(own).reshape(-1, len(table.labels), 3)
        of_weights = table.labels[0][-1:] in tables["theta"].labels
        label = _OF_POPULATION.get(kind, "") * of_weights
        found.append(Rows(table.names(name), _ends(table), label, members, kind in _OF_POPULATION))
    return found


def _ends(table: Table) -> Float[np.ndarray, "rows 3"]:
    return np.column_stack([table.estimate, *np.quantile(table.draws, canvas.TAILS, axis=0)])


def _scale_for_weights(axes: Axes, values: Float[np.ndarray, "rows 3"]) -> None:
    """Linear if that shows every weight; else logarithmic, with a place for zero if anything comes near it."""
    finite = values[np.isfinite(values)]
    # A weight of zero has the size of its interval.
    sizes = np.where(values[:, 0] == 0, np.abs(values).max(1), np.abs(values[:, 0]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    least, most = (sizes.min(), np.abs(finite).max()) if sizes.size else (1.0, 1.0)
    unbounded = np.array([-np.inf in values, np.inf in values])
    if most <= _MOST_LINEAR_SPAN * least:
        low = finite.min(initial=0.0)
        high = finite.max(initial=0.0)
        margin = (high - low or 1.0) * np.where(unbounded, _LINEAR_ARROW, _LINEAR_MARGIN)
        axes.set_xlim(low - margin[0], high + margin[1])
    elif finite.min() > least / _NEAR_ZERO and not unbounded[0]:
        axes.set_xscale("log")
        axes.set_xlim(finite.min() / _LOG_MARGIN, most * (_LOG_ARROW if unbounded[1] else _LOG_MARGIN))
        return
    else:
        extent = np.where(unbounded, _SYMLOG_ARROW * most, _LOG_MARGIN * np.array([-finite.min(), finite.max()]))
        _symmetric_log(axes, least, extent)
    axes.axvline(0, **_ZERO_LINE)


def _symmetric_log(axes: Axes, least: float, extent: Float[np.ndarray, "2"]) -> None:
    """An axis from −extent[0] to extent[1] that is linear only below the decade of `least`."""
    unit = 10.0 ** np.floor(np.log10(least))
    extent = np.maximum(extent, _EMPTY_SIDE * unit)
    decades = np.log10(extent / unit)
    stride = max(int(np.ceil(decades.clip(0).sum() / _MOST_TICKS)), 1)
    axes.set_xscale("symlog", linthresh=unit, linscale=stride)
    left, right = (unit * 10.0 ** np.arange(0, count, stride) for count in decades)
    axes.set_xticks([*-left[::-1], 0.0, *right])
    axes.set_xticks([], minor=True)
    axes.set_xlim(-extent[0], extent[1])


def _scale_for_parameters(axes: Axes, values: Float[np.ndarray, "rows 3"]) -> None:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    margin = max(_PARAMETER_MARGIN * (high - low), _LEAST_MARGIN * abs(high)) or 1.0
    whole = bool((finite % 1 == 0).all())
    margin = max(margin, 1.0) if whole else margin
    axes.set_xlim(low - margin, high + margin)
    axes.locator_params("x", nbins=canvas.TICKS, integer=whole)
    axes.ticklabel_format(axis="x", useOffset=False)


def _draw_row(axes: Axes, row: int, values: Float[np.ndarray, "3"], fixed: bool) -> None:
    """A dot on a bar. What is infinite ends at the edge, in an arrow."""
    centre, *ends = np.clip(values, *axes.get_xlim())
    if fixed:
        axes.plot(centre, row, "D", color="black", markersize=_DOT_SIZE)
        _beside(axes, row, f"{_number(values[0], _MOST_DIGITS)} (fixed)")
        return
    axes.plot(ends, [row, row], color=canvas.BLUE, linewidth=_BAR_WIDTH, solid_capstyle="butt")
    for edge, arrow, infinity in zip(axes.get_xlim(), "<>", (-np.inf, np.inf), strict=True):
        if infinity in values:
            axes.plot(edge, row, arrow, color=canvas.BLUE, clip_on=False)
    if np.isfinite(values[0]):
        face = "white" if values[0] == 0 else canvas.BLUE
        axes.plot(
            centre, row, "o", color=canvas.BLUE, markerfacecolor=face, markersize=_DOT_SIZE, zorder=canvas.TOP_LAYER
        )
    # Enough digits for the ends of a narrow interval to differ.
    choices = range(_FEWEST_DIGITS, _MOST_DIGITS + 1)
    digits = next((d for d in choices if _number(values[1], d) != _number(values[2], d)), _FEWEST_DIGITS)
    _beside(axes, row, "{} [{}, {}]".format(*(_number(value, digits) for value in values)))


def _draw_members(axes: Axes, row: int, values: Float[np.ndarray, "M 3"]) -> None:
    """Thin bars below the row's own, in the order of the members."""
    heights = row + np.linspace(*_MEMBER_BAND, len(values))
    size = _MEMBER_DOT.at(len(values))
    axes.hlines(heights, values[:, 1], values[:, 2], color=_MEMBER_GREY, linewidth=size / _DOT_SIZE)
    axes.plot(values[:, 0], heights, "o", color=canvas.GREY, markersize=size, markeredgewidth=0)


def _beside(axes: Axes, row: float, text: str, colour: str | None = None) -> None:
    """Write to the right of a row."""
    place: canvas.Style = {
        "xycoords": ("axes fraction", "data"),
        "xytext": (_TEXT_GAP, 0),
        "textcoords": "offset points",
    }
    axes.annotate(
        text, (1, row), **place, va="center", fontsize="small", color=colour, annotation_clip=False, **canvas.PLAIN
    )


def _number(value: float, digits: int) -> str:
    text = f"{value + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return text.replace("-", "−").replace("inf", "∞").replace("nan", "?")
