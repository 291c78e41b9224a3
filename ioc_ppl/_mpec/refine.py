"""Second looks at a fit, for the minima that a smooth search can't reach."""

from .descent import descend
from .fit import Fit
from .tracking import with_limits_reached


def within_limits(fit: Fit) -> Fit:
    """The better of `fit` and the fit in which each unknown limit binds."""
    tight = with_limits_reached(fit.candidate)
    if tight is fit.candidate:
        return fit
    other = Fit(*descend(tight, learn_noise=True), saddle=fit.saddle)
    return other if other.beats(fit) else fit


def past_kinks(fit: Fit) -> Fit:
    """The better of `fit` and the minimum beyond the nearest change of the active set."""
    beyond = fit.model.across_nearest_kink() if fit.converged else None
    if beyond is None:
        return fit
    other = descend(fit.candidate.moved_to(beyond), rough=1e-3, iterations=3).candidate
    if not other.value < fit.candidate.value - 1e-6:
        return fit
    return Fit(*descend(other, learn_noise=True), saddle=fit.saddle)


def robust(fit: Fit, hold: str = "") -> Fit:
    """Refit AR(1) noise with heavy tails, now that a first fit shows where the outliers are."""
    candidate, model = fit.candidate, fit.candidate.goal.study.noise
    if not (model.options.autocorrelated and model.options.heavy_tails and candidate.solved):
        return fit
    model.skip_outliers(candidate.response.signals)
    return Fit(*descend(candidate.with_noise(candidate.noise), hold=hold, learn_noise=True), saddle=fit.saddle)
