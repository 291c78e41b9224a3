"""A cost or a noise model that doesn't explain the recordings."""

from collections.abc import Iterator

from ioc_ppl._errors import quoted
from ioc_ppl._findings.innovations import listed
from ioc_ppl._model.study import Study
from ioc_ppl._report import Finding
from ioc_ppl._search.uncertainty import ENOUGH_FOR_JACKKNIFE

from .residual_tests import ResidualTests

_MANY = 20  # demonstrations, from which a whole-trajectory covariance describes their scatter better than AR(1) does


_REACTS = "A likely cause is feedback: an expert who is pushed off course and corrects it, or plans only a short way."
_FEEDBACK = "Fit with demonstrator=Feedback(), giving it a lookahead if the expert has one."


def _correlated(study: Study, tests: ResidualTests, jackknifed: bool) -> Finding:
    recordings, weights = study.recordings, study.weights
    count = len(recordings.owner)
    models = "Noise(autocorrelated=True)"
    if count >= _MANY and len(set(recordings.horizons)) == 1:
        models = f"Noise(cov='trajectory'), or else {models}"
    if jackknifed:
        effect = (
            f"This estimate's intervals for {quoted(weights)} come from the jackknife, and don't rest on that model. "
            "Those of sample and fit_map do."
        )
        advice = f"keep these intervals, and for sample and fit_map use {models}."
    else:
        effect = f"This result's intervals for {quoted(weights)} rest on that model, and are unreliable."
        advice = f"use {models}." + " Or use fit_tls, whose jackknife needs none." * (count >= ENOUGH_FOR_JACKKNIFE)
    unsure = "" if tests.repeated.all() else " Without repeats, a missing feature or wrong dynamics looks the same."
    return Finding(
        "misfit",
        weights,
        f"The residuals of {listed(tests.autocorrelation, 'lag-one correlation {:.2f}')} are correlated in time, "
        f"but the noise model says that they aren't. {effect} {_REACTS} The weights are then biased too.{unsure}",
        f"{_FEEDBACK} If the noise is the sensor's own, {advice}",
    )


def _beyond_ar1(weights: tuple[str, ...], tests: ResidualTests) -> Iterator[Finding]:
    faults = [
        f"those of {listed(effects, form)} {fault}"
        for effects, form, fault in [
            (tests.memory, "correlation up to {:.2f}", "are still correlated with earlier ones"),
            (tests.unevenness, "{:.2g}-fold", "change in size along the trials"),
        ]
        if effects
    ]
    if faults:
        yield Finding(
            "misfit",
            weights,
            f"AR(1) noise doesn't explain the residuals, so {quoted(weights)} and their intervals can't be trusted. "
            f"With it taken out, {', and '.join(faults)}. {_REACTS}",
            f"{_FEEDBACK} If that doesn't fit either, look at plot.residuals for a missing feature.",
        )
    elif tests.untested_drift:
        yield Finding(
            "misfit",
            weights,
            f"The residuals of {listed(tests.untested_drift, 'AR(1) coefficient {:.2f}')} drift. With no repeats and "
            "so few values, a sensor's own drift can't be told from an expert's feedback or a missing feature, "
            f"either of which would bias {quoted(weights)}.",
            "Keep this fit if the sensor is known to drift. Else record repeats, or try demonstrator=Feedback().",
        )


def residual_misfit(
    study: Study, tests: ResidualTests, *, jackknifed: bool = False, tight: bool = False, explained: bool = False
) -> Iterator[Finding]:
    """What the tests of the residuals find, in words.

    Args:
        tight: whether a larger slack is a thing to try.
        explained: whether the mean residuals have a known cause. Only the scatter between repeats is then tested.
    """
    if explained and not tests.repeated.all():
        return
    weights, noise = study.weights, study.noise
    correlated = not noise.whole and not noise.options.autocorrelated and tests.autocorrelation
    if tests.lack_of_fit and not explained:
        known = " Or the known noise covariance is too small." if noise.known is not None else ""
        more = ""
        if correlated:
            more = " Correlated noise can fail this test by itself, so deal with that finding first."
        elif tight:
            more = " If the demonstrator isn't optimal, use sample with slack='learn'."
        yield Finding(
            "misfit",
            weights,
            f"No values of the weights {quoted(weights)} explain the data: the fit misses the mean recording of "
            f"{listed(tests.lack_of_fit, 'by {:.3g} standard errors RMS')}, so their intervals can't be trusted.",
            "Look at plot.residuals. A feature may be missing, or the dynamics or x0 wrong. Or the expert may plan "
            f"only a short way ahead: try demonstrator=Feedback(lookahead=...).{known}{more}",
        )
    elif noise.options.autocorrelated:
        yield from _beyond_ar1(weights, tests)
    if correlated:
        yield _correlated(study, tests, jackknifed)
    # Correlated errors have few independent values, and a kurtosis that varies widely.
    elif not noise.whole and not noise.options.heavy_tails and tests.heavy_tails:
        yield Finding(
            "misfit",
            weights,
            f"The residuals of {listed(tests.heavy_tails, 'kurtosis {:.3g}')} have heavy tails, but the noise model "
            f"is Gaussian, so outliers may pull on {quoted(weights)}.",
            "Use Noise(heavy_tails=True), or set bad values to NaN.",
        )
