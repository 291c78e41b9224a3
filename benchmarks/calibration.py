"""How often the 90% intervals hold the truth under a slack. Run with `python -m benchmarks.calibration`."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import stats

import ioc_ppl as ioc

from .designs import SHORT_CHAINS, SPRING, Design, holds, joined, posterior_interval, print_table, quietly

METHODS = "sample", "fit_map", "fit_tls"
LEVEL = 0.9
FALSE_ALARM = 0.005
"""The chance that calibrated intervals fall outside any one of the limits below."""


def intervals(
    design: Design, data: Callable[[int], ioc.Demonstrations], seeds: int, **options: object
) -> dict[str, np.ndarray]:
    """For each method, (seeds, free weights, 3): the estimate or the posterior median, and its 90% interval."""
    found = []
    for seed in range(seeds):
        recorded = design.problem, data(seed)
        with quietly():
            posterior = ioc.sample(*recorded, fix=design.fix, seed=seed, **SHORT_CHAINS | options)
            fits = ioc.fit_map(*recorded, posterior=posterior), ioc.fit_tls(*recorded, fix=design.fix)
        sampled = np.column_stack([np.median(posterior.posterior["theta"], axis=(0, 1)), posterior_interval(posterior)])
        found.append([sampled, *(np.column_stack([fit.theta, fit.interval()]) for fit in fits)])
    return dict(zip(METHODS, np.swapaxes(found, 0, 1)[:, :, 1:], strict=True))


def coverage(
    design: Design, data: Callable[[int], ioc.Demonstrations], seeds: int, **options: object
) -> dict[str, np.ndarray]:
    """For each method, the share of data sets in which each free weight's interval holds the truth."""
    found = intervals(design, data, seeds, **options)
    return {method: holds(rows[..., 1:], design.theta[1:]).mean(0) for method, rows in found.items()}


def effective_count(scores: np.ndarray) -> int:
    """How many independent values the correlated columns of (seeds, unknowns) are worth (Satterthwaite's rule)."""
    return round(scores.size * scores.shape[1] / np.sum(np.corrcoef(scores.T) ** 2))


def scale_faults(scores: np.ndarray) -> list[str]:
    """Why errors over standard errors (seeds, unknowns) aren't standard normal, by a chi-square test with two sides."""
    if not np.isfinite(scores).all() or not scores.any(0).all():
        return ["of zero or infinite width"]
    count, found = effective_count(scores), np.sqrt(np.mean(scores**2))
    least, most = np.sqrt(stats.chi2(count).ppf([FALSE_ALARM, 1 - FALSE_ALARM]) / count)
    if least <= found <= most:
        return []
    return [
        f"too {'wide' if found < least else 'narrow'}: the scores' RMS is {found:.2f}, not {least:.2f} to {most:.2f}"
    ]


def interval_faults(rows: np.ndarray, truth: np.ndarray, dof: float = np.inf) -> list[str]:
    """Why 90% intervals aren't calibrated: nothing, if they are.

    Coverage alone has one side, since with few seeds even intervals that always hold the truth are no surprise. So
    each error is also measured against the interval's arm that points to the truth.

    Args:
        rows: (seeds, unknowns, 3), the estimate and the interval's ends.
        dof: of the estimated variance behind the intervals. With few, the errors have Student's tails.
    """
    estimate, lower, upper = np.moveaxis(rows, -1, 0)
    if not (np.isfinite(rows).all() and (lower < upper).all()):
        return ["of zero or infinite width"]
    arms = (estimate - truth) / np.where(estimate > truth, estimate - lower, upper - estimate)
    student = stats.t(dof)
    scores = np.sign(arms) * stats.norm.isf(student.sf(np.abs(arms) * student.ppf((1 + LEVEL) / 2)))
    if not np.isfinite(scores).all():
        return ["too narrow: an error is beyond all chance"]
    count, covered = effective_count(scores), holds(rows[..., 1:], truth).mean()
    least = stats.binom(count, LEVEL).ppf(FALSE_ALARM) / count
    missing = [f"too narrow: {covered:.0%} hold the truth, not {least:.0%} or more"] if covered < least else []
    return missing + scale_faults(scores)


def _percent(found: dict[str, np.ndarray]) -> list[str]:
    return [joined(100 * shares, ".0f") for shares in found.values()]


def by_slack() -> Iterator[list[object]]:
    for slack in (20, 5):
        data = partial(SPRING.suboptimal_data, slack=slack)
        yield [SPRING, 100, slack, *_percent(coverage(SPRING, data, 100, slack="learn", warmup=400, draws=600))]


if __name__ == "__main__":
    print_table(["% for each free weight", "data sets", "true slack", *METHODS], by_slack())
