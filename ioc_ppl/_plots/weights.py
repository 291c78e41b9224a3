"""The figure of the weights and parameters, with their intervals."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._control.problem import _RESERVED
from .._results.draws import Draws
from .._results.estimate import Estimate, entry_names
from . import canvas

_MOST_LINEAR_SPAN = 50
_MOST_TICKS = 6


class Rows(NamedTuple):
    """Quantities that share an axis."""

    names: list[str]
    values: np.ndarray  # (rows, 3): the estimate, and the ends of its interval


def draw(result: Any) -> Figure:
    known = result if isinstance(result, Estimate) else Draws(result, None)
    groups = _from_estimate(known) if isinstance(known, Estimate) else _from_posterior(known)
    fix = (known.fix if isinstance(known, Estimate) else known.settings.fix) or {}
    labels = [[textwrap.fill(name, 36, break_on_hyphens=False) for name in rows.names] for rows in groups]
    lines = [line for label in sum(labels, []) for line in label.split("\n")]
    heights = [len(own) * (0.3 + 0.15 * max(label.count("\n") for label in own)) for own in labels]
    figure = canvas.new_figure(5.8 + 0.08 * max(map(len, lines), default=0), sum(heights) + 0.4 * len(groups) + 0.6)
    panels = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for axes, rows, own in zip(panels, groups, labels, strict=True):
        canvas.tidy(axes)
        (_scale_for_weights if rows is groups[0] else _scale_for_parameters)(axes, rows.values)
        for row, (name, values) in enumerate(zip(rows.names, rows.values, strict=True)):
            _draw_row(axes, row, values, name in fix)
        axes.set_yticks(range(len(own)), own, fontsize="medium", **canvas.PLAIN)
        axes.set_ylim(len(own) - 0.5, -0.5)
        axes.tick_params("y", length=0)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="y", color="0.92")
        axes.set_axisbelow(True)
    panels[0].set_xlabel("weight" if fix else "weight (absolute values sum to one)")
    if len(panels) > 1:
        panels[-1].set_xlabel("parameter")
    heading = f"{'estimate' if known is result else 'median'} [{canvas.LEVEL:.0%} interval]"
    _beside(panels[0], -0.8, heading, color=canvas.GREY)
    canvas.flag(figure, getattr(known, "converged", True))
    return figure


def _from_estimate(estimate: Estimate) -> list[Rows]:
    names = [list(estimate.weights), *(entry_names(name, np.shape(v)) for name, v in estimate.parameters.items())]
    values = estimate.summary(canvas.LEVEL)[["estimate", "lower", "upper"]].to_numpy()
    return list(map(Rows, names, np.split(values, np.cumsum([len(own) for own in names]))))


def _from_posterior(draws: Draws) -> list[Rows]:
    def rows(names: list[str], values: np.ndarray) -> Rows:
        return Rows(names, np.quantile(values.reshape(len(values), -1), [0.5, *canvas.TAILS], axis=0).T)

    parameters = {name: draws[name] for name in draws.table.data_vars if name not in _RESERVED}
    return [
        rows(list(draws.weights), draws["theta"]),
        *(rows(entry_names(name, values.shape[1:]), values) for name, values in parameters.items()),
    ]


def _scale_for_weights(axes: Axes, values: np.ndarray) -> None:
    """Linear if that shows every weight; else logarithmic, with a place for zero if anything comes near it."""
    finite = values[np.isfinite(values)]
    # A weight of zero has the size of its interval.
    sizes = np.where(values[:, 0] == 0, np.abs(values).max(1), np.abs(values[:, 0]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    least, most = (sizes.min(), np.abs(finite).max()) if sizes.size else (1.0, 1.0)
    endless = np.array([-np.inf in values, np.inf in values])
    if most <= _MOST_LINEAR_SPAN * least:
        low, high = finite.min(initial=0.0), finite.max(initial=0.0)
        margin = (high - low or 1.0) * np.where(endless, 0.3, 0.05)
        axes.set_xlim(low - margin[0], high + margin[1])
    elif finite.min() > least / 100 and not endless[0]:
        axes.set_xscale("log")
        axes.set_xlim(finite.min() / 2, most * (10 if endless[1] else 2))
        return
    else:
        reach = np.where(endless, 5 * most, 2 * np.array([-finite.min(), finite.max()]))
        _log_both_ways(axes, least, reach)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=1)


def _log_both_ways(axes: Axes, least: float, reach: np.ndarray) -> None:
    """An axis from −reach[0] to reach[1] that is linear only below the decade of `least`."""
    unit = 10.0 ** np.floor(np.log10(least))
    reach = np.maximum(reach, unit / 3)
    decades = np.log10(reach / unit)
    stride = max(int(np.ceil(decades.clip(0).sum() / _MOST_TICKS)), 1)
    axes.set_xscale("symlog", linthresh=unit, linscale=stride)
    left, right = (unit * 10.0 ** np.arange(0, count, stride) for count in decades)
    axes.set_xticks([*-left[::-1], 0.0, *right])
    axes.set_xticks([], minor=True)
    axes.set_xlim(-reach[0], reach[1])


def _scale_for_parameters(axes: Axes, values: np.ndarray) -> None:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    margin = max(0.3 * (high - low), 1e-3 * abs(high)) or 1.0
    axes.set_xlim(low - margin, high + margin)
    axes.locator_params("x", nbins=5)
    axes.ticklabel_format(axis="x", useOffset=False)


def _draw_row(axes: Axes, row: int, values: np.ndarray, fixed: bool) -> None:
    """A dot on a bar. What is infinite ends at the edge, in an arrow."""
    centre, *ends = np.clip(values, *axes.get_xlim())
    if fixed:
        axes.plot(centre, row, "D", color="black", markersize=5)
        _beside(axes, row, f"{_number(values[0], 6)} (fixed)")
        return
    axes.plot(ends, [row, row], color=canvas.BLUE, linewidth=2, solid_capstyle="butt")
    for edge, arrow, infinity in zip(axes.get_xlim(), "<>", (-np.inf, np.inf), strict=True):
        if infinity in values:
            axes.plot(edge, row, arrow, color=canvas.BLUE, clip_on=False)
    if np.isfinite(values[0]):
        face = "white" if values[0] == 0 else canvas.BLUE
        axes.plot(centre, row, "o", color=canvas.BLUE, markerfacecolor=face, markersize=5, zorder=3)
    # Enough digits for the ends of a narrow interval to differ.
    digits = next((d for d in range(3, 7) if _number(values[1], d) != _number(values[2], d)), 3)
    _beside(axes, row, "{} [{}, {}]".format(*(_number(value, digits) for value in values)))


def _beside(axes: Axes, row: float, text: str, **style: Any) -> None:
    place: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "xytext": (10, 0), "textcoords": "offset points"}
    axes.annotate(
        text, (1, row), **place, va="center", fontsize="small", annotation_clip=False, **canvas.PLAIN, **style
    )


def _number(value: float, digits: int) -> str:
    text = f"{value + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")
    return text.replace("-", "−").replace("inf", "∞").replace("nan", "?")
