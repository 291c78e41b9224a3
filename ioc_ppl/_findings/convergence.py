"""Searches, solves and chains that didn't finish their job."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from .._errors import quoted
from .._mpec.fit import Fit
from .._results.arviz_compat import mixing
from .._results.report import Finding
from .._types import Bool

_MOST_R_HAT = 1.02  # 1.01 is the aim, but chance alone passes it too often to warn of.
_LEAST_EFFECTIVE, _AIMED_EFFECTIVE = 200, 600
_LEAST_DRAWS = 8  # in a chain, for either to be computed
_MOST_FAILURES = 0.05
_MOST_NAMED = 5  # tasks in a message


def _some(labels: Sequence[Hashable]) -> str:
    more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
    return f"the task{'s' * (len(labels) > 1)} {quoted(labels[:_MOST_NAMED])}{more}"


def in_tasks(fit: Fit, marked: Bool[np.ndarray, " T"]) -> str:
    """Words that name the marked tasks, or none if there is only one task."""
    labels = fit.study.recordings.labels
    return f" in {_some([labels[index] for index in np.flatnonzero(marked)])}" if len(labels) > 1 else ""


def unfinished_search(fit: Fit) -> Iterator[Finding]:
    """A failed forward solve, a search that stopped short, and a stationary point that is no minimum."""
    weights = fit.study.problem.weights
    if fit.study.left_out:
        yield Finding(
            "convergence",
            (),
            f"The forward solve failed in {_some([task.label for task in fit.study.left_out])}, so the result rests "
            "on the other tasks alone.",
            "Check x0 and the context there with solve, which says why it fails.",
        )
    if not fit.solved:
        where = in_tasks(fit, fit.failing)
        yield Finding(
            "convergence",
            weights,
            f"The forward solve failed{where} for all weights that were tried, so {quoted(weights)} mean nothing.",
            "Check with solve that the constraints can be met from x0, and that the cost has a minimum.",
        )
    elif not fit.converged:
        yield Finding(
            "convergence",
            weights,
            f"The search stopped short of an optimum, so {quoted(weights)} may be off.",
            "Check that the features and the dynamics are smooth, and compare with sample.",
        )
    if fit.saddle and (not fit.converged or fit.tests.suspicious):
        yield Finding(
            "convergence",
            weights,
            f"For the values of {quoted(weights)} that bring the recordings nearest to a stationary point, "
            "that point is no minimum but a saddle or a maximum.",
            "A feature that would make it a minimum may be missing, or one may have the wrong sign.",
        )


def _unmixed(names: Sequence[str], shape: tuple[int, ...], r_hat: np.ndarray, effective: np.ndarray) -> tuple[str, str]:
    """A message with only the figures that are at fault, and advice."""
    if np.isnan(r_hat + effective).any():
        why = "they are too short to be checked" if shape[1] < _LEAST_DRAWS else "a chain never moved"
        return f"The chains haven't mixed for {quoted(names)}: {why}.", "Run sample with more draws and a warmup."
    reasons = [f"R-hat is up to {r_hat.max():.3f}, above {_MOST_R_HAT}"] * int(r_hat.max() > _MOST_R_HAT)
    if effective.min() < _LEAST_EFFECTIVE:
        reasons.append(f"the effective sample size is down to {int(effective.min())}, below {_LEAST_EFFECTIVE}")
    wanted = shape[1] * max(_AIMED_EFFECTIVE / effective.min(), 2)
    return (
        f"The chains haven't mixed for {quoted(names)}: {' and '.join(reasons)}.",
        f"Deal with any other finding first. Then run sample with chains={shape[0]} and draws={int(float(f'{wanted:.1g}'))} "
        "or more, and a warmup of half as many.",
    )


def unmixed_chains(names: list[str], draws: np.ndarray, failed_solves: float) -> Iterator[Finding]:
    """R-hat and the effective sample size of `draws` (chain, draw, names), and the share of failed solves."""
    if names:
        r_hat, effective = mixing(draws) if draws.shape[1] >= _LEAST_DRAWS else np.full((2, len(names)), np.nan)
        bad = ~((r_hat <= _MOST_R_HAT) & (effective >= _LEAST_EFFECTIVE))
        if bad.any():
            concerned = tuple(dict.fromkeys(name for name, flag in zip(names, bad, strict=True) if flag))
            yield Finding("convergence", concerned, *_unmixed(concerned, draws.shape[:2], r_hat[bad], effective[bad]))
    if failed_solves > _MOST_FAILURES:
        concerned = tuple(dict.fromkeys(names))
        yield Finding(
            "convergence",
            concerned,
            f"The forward solve failed for {failed_solves:.0%} of the proposals, which were rejected, so the "
            f"posterior of {quoted(concerned)} may lack a part.",
            "Narrow the priors to values at which the problem is feasible and has a minimum.",
        )
