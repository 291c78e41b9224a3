"""The figure of what the fit leaves unexplained."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import special

from .._mpec.intervals import quantile
from . import canvas
from .fitted import Fitted

_MOST_LAGS = 20
_MOST_QUANTILES = 400
_CHANCE = {"color": "0.5", "alpha": 0.25, "linewidth": 0}


def draw(fitted: Fitted) -> Figure:
    recordings, errors = fitted.recordings, fitted.residuals
    figure, (*panels, lags, quantiles) = canvas.panels(len(recordings.channels) + 2)
    for channel, axes in enumerate(panels):
        _over_time(axes, fitted, errors[:, :, channel])
        canvas.label_over_time(axes, recordings.names[channel], fitted.times.max())
        axes.set_title("recorded − fitted", fontsize="small")
    standard = _standardized(fitted, errors)
    _autocorrelation(lags, standard[:, : recordings.horizons.max() + 1])
    _quantiles(quantiles, standard[~np.isnan(standard)])
    for axes in (lags, quantiles):
        axes.set_title("all channels" if len(panels) > 1 else "", fontsize="small")
    figure.align_ylabels()

    keys: dict[str, Artist] = {"residual": Line2D([], [], **canvas.dots(canvas.GREY), alpha=0.6)}
    if recordings.repeats.max() > 1:
        keys["mean of repeats"] = Line2D([], [], color=canvas.BLUE if len(recordings.labels) == 1 else canvas.GREY)
    keys[f"{canvas.LEVEL:.0%} range by chance"] = Patch(**_CHANCE)  # type: ignore[arg-type]
    canvas.explain(figure, keys, recordings.labels, fitted.converged)
    return figure


def _over_time(axes: Axes, fitted: Fitted, errors: np.ndarray) -> None:
    """One channel's residuals (D, R)."""
    recordings, crowd = fitted.recordings, np.count_nonzero(~np.isnan(errors))
    count = len(recordings.labels)
    axes.axhline(0, color="black", linewidth=0.6, zorder=1.9)
    for task, (times, colour) in enumerate(zip(fitted.times, canvas.task_colours(count), strict=True)):
        own = errors[recordings.owner == task]
        canvas.scatter(axes, times, own, colour if count > 1 else canvas.GREY, crowd)
        repeats = (~np.isnan(own)).sum(0)
        if (repeats > 1).any():
            times, own, repeats = times[repeats > 1], own[:, repeats > 1], repeats[repeats > 1]
            style = {"linewidth": 1.4 if count < 10 else 0.6, "marker": "_" if len(times) == 1 else ""}
            axes.plot(times, np.nanmean(own, axis=0), color=colour, **style)
            if count == 1:
                widths = np.array([quantile(canvas.LEVEL, number - 1) for number in repeats])
                reach = widths * np.nanstd(own, axis=0, ddof=1) / np.sqrt(repeats)
                axes.fill_between(times, -reach, reach, **_CHANCE)


def _standardized(fitted: Fitted, errors: np.ndarray) -> np.ndarray:
    """The residuals of the noisy channels, each divided by its root mean square."""
    recordings = fitted.recordings
    size = np.sqrt(np.nansum(errors**2, axis=(0, 1)) / recordings.seen.sum((0, 1)))
    # A channel that is the same in every repeat has a smooth residual, which says nothing of the noise.
    exact = (recordings.repeats > 1).any((0, 1)) & (np.abs(recordings.deviations).max((0, 1)) < 1e-6 * size)
    kept = (size > 0) & (exact.all() | ~exact)
    return errors[:, :, kept] / size[kept]


def _autocorrelation(axes: Axes, standard: np.ndarray) -> None:
    found = []
    for lag in range(1, min(_MOST_LAGS, max(standard.shape[1] // 2, 1)) + 1):
        early, late = standard[:, :-lag], standard[:, lag:]
        both = ~np.isnan(early + late)
        early, late = early[both], late[both]
        if size := np.sqrt((early @ early) * (late @ late)):
            found.append((lag, early @ late / size, min(quantile(canvas.LEVEL, np.inf) / np.sqrt(both.sum()), 1.0)))
    axes.axhline(0, color="black", linewidth=0.6)
    if found:
        lags, correlations, chance = np.transpose(found)
        axes.bar(lags, 2 * chance, bottom=-chance, width=1, **_CHANCE)
        axes.vlines(lags, 0, correlations, color=canvas.GREY, linewidth=1)
        axes.plot(lags, correlations, **canvas.dots(canvas.GREY))
    else:
        axes.text(0.5, 0.7, "no values close in time", ha="center", fontsize="small", transform=axes.transAxes)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.set(xlabel="lag, in steps", ylabel="autocorrelation", ylim=(-1.05, 1.05))


def _quantiles(axes: Axes, standard: np.ndarray) -> None:
    count = len(standard)
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    kept = np.arange(count)
    if count > _MOST_QUANTILES:
        # Evenly along the axis, so that the tails keep all their points.
        kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_QUANTILES)))
    axes.axline((0, 0), slope=1, color="black", linewidth=0.6)
    axes.plot(normal[kept], np.sort(standard)[kept], **canvas.dots(canvas.GREY, 3))
    axes.set(xlabel="normal quantile", ylabel="residual / RMS")
