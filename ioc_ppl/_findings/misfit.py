"""A cost or a noise model that doesn't explain the recordings."""

from collections.abc import Iterator

from .._errors import quoted
from .._mpec.fit import Fit
from .._mpec.uncertainty import Uncertainty
from .._results.report import Finding


def _listed(effects: dict[str, float], form: str) -> str:
    return ", ".join(f"{name!r} ({form.format(value)})" for name, value in effects.items())


def misfit(fit: Fit, uncertainty: Uncertainty) -> Iterator[Finding]:
    """What the tests of the residuals find, in words."""
    study, tests = fit.study, fit.tests
    weights, noise = study.problem.weights, study.noise
    if tests.lack_of_fit:
        known = " Or the known noise covariance is too small." if noise.known is not None else ""
        yield Finding(
            "misfit",
            weights,
            f"No values of the weights {quoted(weights)} explain the data: the fit misses the mean recording of "
            f"{_listed(tests.lack_of_fit, 'by {:.3g} standard errors RMS')}, so their intervals can't be trusted.",
            f"Look at plot.residuals. A feature may be missing, or the dynamics or x0 wrong.{known} "
            "If the demonstrator isn't optimal, use slack='learn'.",
        )
    if not noise.whole and not noise.options.autocorrelated and tests.autocorrelation:
        unsure = "" if tests.repeated.all() else " Without repeats, a missing feature or wrong dynamics looks the same."
        yield Finding(
            "misfit",
            weights,
            f"The residuals of {_listed(tests.autocorrelation, 'lag-one correlation {:.2f}')} are correlated in time, "
            "but the noise model says that they aren't. Intervals for "
            f"{quoted(weights)} that rest on it are unreliable; the jackknife's don't.{unsure}",
            "Use Noise(autocorrelated=True), or Noise(cov='trajectory') if there are many repeats.",
        )
    # Correlated errors have few independent values, and a kurtosis that varies widely.
    elif not noise.whole and not noise.options.heavy_tails and tests.heavy_tails:
        yield Finding(
            "misfit",
            weights,
            f"The residuals of {_listed(tests.heavy_tails, 'kurtosis {:.3g}')} have heavy tails, but the noise model "
            f"is Gaussian, so outliers may pull on {quoted(weights)}.",
            "Use Noise(heavy_tails=True), or set bad values to NaN.",
        )
