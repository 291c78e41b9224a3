"""Levenberg–Marquardt on an objective that has a kink wherever the active set changes."""

from typing import NamedTuple

import numpy as np

from .objective import Candidate
from .quadratic import Quadratic

_TOLERANCE = 1e-10  # in log density: about 1e-5 standard errors
_STALL_TOLERANCE = 1e-4  # A step that promises less, and fails, has met rounding or a kink.
_NOISE_TOLERANCE = 1e-5
_ATTEMPTS = 14


class Descent(NamedTuple):
    model: Quadratic  # around the last candidate
    converged: bool

    @property
    def candidate(self) -> Candidate:
        return self.model.candidate


def descend(
    candidate: Candidate, *, hold: str = "", learn_noise: bool = False, rough: float = 0.0, iterations: int = 200
) -> Descent:
    """Minimise from `candidate`.

    Args:
        hold: as for `Quadratic`.
        learn_noise: whether to alternate with the estimate of the noise, as the paper's TLS does.
        rough: stop early, once a step promises less than this share of what remains to be explained.
    """
    damping = 0.0
    for _ in range(iterations):
        if not np.isfinite(candidate.value):
            break
        settled = True
        if learn_noise:
            candidate, settled = _update_noise(candidate)
        model = Quadratic(candidate, hold)
        enough = max(_TOLERANCE, rough * candidate.unexplained) if rough else _TOLERANCE
        better, damping, gain = _improve(model, damping, enough)
        if better is None and (settled or gain > _STALL_TOLERANCE):
            return Descent(model, gain <= max(enough, _STALL_TOLERANCE))
        candidate = better or candidate
    return Descent(Quadratic(_finite(candidate), hold), False)


def _finite(candidate: Candidate) -> Candidate:
    """A failed solve has no derivatives, and so gives no information."""
    response = candidate.response
    if candidate.solved:
        return candidate
    cleared = {name: np.zeros_like(getattr(response, name)) for name in ("jacobian", "margin_jacobian")}
    response = response._replace(signals=np.nan_to_num(response.signals, posinf=0, neginf=0), **cleared)
    return Candidate(
        candidate.goal._replace(slack=0.0), candidate.unknowns, response, candidate.noise, candidate.whitener
    )


def _update_noise(candidate: Candidate) -> tuple[Candidate, bool]:
    """The candidate with the noise estimated afresh, and whether that hardly changed it."""
    model, last = candidate.goal.study.noise, candidate.noise
    noise = model.estimate(model.grouped, candidate.errors, last)
    sd = np.sqrt(last.cov.diagonal())
    change = max(np.abs((noise.cov - last.cov) / sd / sd[:, None]).max(), abs(noise.correlation - last.correlation))
    return candidate.with_noise(noise), change < _NOISE_TOLERANCE


def _improve(model: Quadratic, damping: float, enough: float) -> tuple[Candidate | None, float, float]:
    """A better candidate or none, the damping to go on with, and the gain that the last step promised."""
    candidate, walls = model.candidate, False
    for attempt in range(_ATTEMPTS):
        step = model.step(damping, walls)
        if step.gain < enough and (walls or attempt or not damping):
            return None, damping, step.gain
        if step.gain < enough:
            damping = 0.0
            continue
        trial = candidate.moved_to(step.unknowns)
        achieved = (candidate.value - trial.value) / step.gain
        if achieved > 1e-3:
            factor = 0.1 if achieved > 0.7 else 1.0 if achieved > 0.3 else 3.0
            damping = max(damping, 0.1 * (factor > 1 and not step.crossings)) * factor
            return trial, damping * (damping > 1e-3), step.gain
        # Gauss–Newton can't see a kink, and would zigzag across it. So a failed step stops at it instead.
        kinked = not walls and 0 < step.crossings <= 4
        if not kinked and step.gain < _STALL_TOLERANCE / 100:
            break
        walls, damping = kinked, damping if kinked else max(10 * damping, 1.0)
    return None, damping, step.gain
