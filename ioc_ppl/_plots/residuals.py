"""The figure of what the fit leaves unexplained."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from scipy import special

from .._results.intervals import quantile
from .._types import Float
from . import canvas
from .fitted import Fitted

_MOST_LAGS, _MOST_QUANTILES = 20, 400  # More couldn't be told apart in one panel.
_NOISELESS = 1e-6  # Repeats that differ by a smaller share of their residual differ only by rounding.
_FEWEST_REPEATS = 3  # With fewer, Student's t makes the range by chance so wide that it would set the axis.
_MEAN_WIDTH, _QUANTILE_DOT = 1.3, 3  # points
_CORRELATION_AXIS = -1.05, 1.05  # with room for a dot at ±1
_CHANCE: canvas.Style = {"color": "0.5", "alpha": 0.25, "linewidth": 0}


def draw(fitted: Fitted) -> Figure:
    """A panel for each channel, then the autocorrelation and the quantiles."""
    recordings = fitted.recordings
    errors = fitted.residuals if fitted.innovations is None else fitted.innovations
    figure, (*panels, lags, quantiles) = canvas.panels(len(recordings.channels) + 2)
    for channel, axes in enumerate(panels):
        _over_time(axes, fitted, errors[:, :, channel])
        canvas.label_over_time(axes, recordings.names[channel], fitted.times.max())
        axes.set_title("recorded − fitted" if fitted.innovations is None else "innovation / its sd", fontsize="small")
    if recordings.timed:
        panels[-1].set_xlabel("fitted duration")
    standard = _standardized(fitted, errors)
    _autocorrelation(lags, standard[:, : recordings.horizons.max() + 1])
    _quantiles(quantiles, standard[~np.isnan(standard)])
    for axes in (lags, quantiles):
        axes.set_title("all channels" if len(panels) > 1 else "", fontsize="small")
    figure.align_ylabels()

    keys: dict[str, Artist] = {"residual": canvas.recording_key()}
    if (recordings.repeats.sum(0) if _pooled(fitted) else recordings.repeats).max() > 1:
        keys["mean" if _pooled(fitted) else "mean of a task"] = Line2D([], [], color=_mean_colour(fitted))
    keys[f"{canvas.LEVEL:.0%} range by chance"] = Patch(**_CHANCE)
    canvas.add_legend(figure, keys, recordings.labels, fitted.converged)
    return figure


def _over_time(axes: Axes, fitted: Fitted, errors: Float[np.ndarray, "D R"]) -> None:
    """One channel's residuals."""
    total = int((~np.isnan(errors)).sum())
    count = len(fitted.recordings.labels)
    axes.axhline(0, **canvas.GUIDE_LINE, zorder=canvas.ZERO_LAYER)
    for task, colour in enumerate(canvas.task_colours(count)):
        own = errors[fitted.recordings.owner == task]
        canvas.scatter(axes, fitted.times[task], own, colour if count > 1 else canvas.GREY, total)
        if not _pooled(fitted):
            _mean(axes, fitted.times[task], own, colour, chance=False)
    if _pooled(fitted):
        _mean(axes, fitted.times.max(0), errors, _mean_colour(fitted), chance=True)


def _pooled(fitted: Fitted) -> bool:
    """Whether one mean stands for all tasks: a line for each of many would be illegible."""
    recordings = fitted.recordings
    steps = fitted.steps
    alike = ((steps == steps[recordings.horizons.argmax()]) | ~recordings.live).all()
    return len(steps) == 1 or bool(alike and (len(steps) > canvas.FEW_TASKS or recordings.repeats.max() == 1))


def _mean_colour(fitted: Fitted) -> str:
    return canvas.BLUE if len(fitted.recordings.labels) == 1 else "black"


def _mean(
    axes: Axes, times: Float[np.ndarray, " R"], errors: Float[np.ndarray, "D R"], colour: ColorType, *, chance: bool
) -> None:
    """The mean of `errors` where there are several, and how far from zero it would be by chance."""
    repeats = (~np.isnan(errors)).sum(0)
    times = times[repeats > 1]
    errors = errors[:, repeats > 1]
    repeats = repeats[repeats > 1]
    if not len(times):
        return
    marker = "_" if len(times) == 1 else ""
    axes.plot(times, np.nanmean(errors, axis=0), color=colour, linewidth=_MEAN_WIDTH, marker=marker)
    if chance:
        widths = np.array([quantile(canvas.LEVEL, n - 1) if n >= _FEWEST_REPEATS else np.nan for n in repeats])
        half_width = widths * np.nanstd(errors, axis=0, ddof=1) / np.sqrt(repeats)
        axes.fill_between(times, -half_width, half_width, **_CHANCE)


def _standardized(fitted: Fitted, errors: Float[np.ndarray, "D R C"]) -> Float[np.ndarray, "D R noisy"]:
    """The residuals of the noisy channels, each divided by its root mean square."""
    recordings = fitted.recordings
    size = np.sqrt(np.nansum(errors**2, axis=(0, 1)) / recordings.seen.sum((0, 1)))
    # A channel that is the same in every repeat has a smooth residual, which says nothing of the noise.
    exact = (recordings.repeats > 1).any((0, 1)) & (np.abs(recordings.deviations).max((0, 1)) < _NOISELESS * size)
    kept = (size > 0) & (exact.all() | ~exact)
    return errors[:, :, kept] / size[kept]


def _autocorrelation(axes: Axes, standard: Float[np.ndarray, "D R noisy"]) -> None:
    found = []
    for lag in range(1, min(_MOST_LAGS, max(standard.shape[1] // 2, 1)) + 1):
        early = standard[:, :-lag]
        late = standard[:, lag:]
        both = ~np.isnan(early + late)
        early = early[both]
        late = late[both]
        if size := np.sqrt((early @ early) * (late @ late)):
            found.append((lag, early @ late / size, min(quantile(canvas.LEVEL, np.inf) / np.sqrt(both.sum()), 1.0)))
    axes.axhline(0, **canvas.GUIDE_LINE)
    if found:
        lags, correlations, chance = np.transpose(found)
        axes.bar(lags, 2 * chance, bottom=-chance, width=1, **_CHANCE)
        axes.vlines(lags, 0, correlations, color=canvas.GREY, linewidth=1)
        axes.plot(lags, correlations, **canvas.dots(canvas.GREY))
    else:
        axes.text(0.5, 0.7, "no values close in time", ha="center", fontsize="small", transform=axes.transAxes)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.set(xlabel="lag, in steps", ylabel="autocorrelation", ylim=_CORRELATION_AXIS)


def _quantiles(axes: Axes, standard: Float[np.ndarray, " values"]) -> None:
    count = len(standard)
    normal = special.ndtri((np.arange(count) + 0.5) / count)
    kept = np.arange(count)
    if count > _MOST_QUANTILES:
        # Evenly along the axis, so that the tails keep all their points.
        kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_QUANTILES)))
    axes.axline((0, 0), slope=1, **canvas.GUIDE_LINE)
    axes.plot(normal[kept], np.sort(standard)[kept], **canvas.dots(canvas.GREY, _QUANTILE_DOT))
    axes.set(xlabel="normal quantile", ylabel="residual / RMS")
