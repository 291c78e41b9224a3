"""A cost or a noise model that doesn't explain the recordings, or how they scatter between trials and tasks."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from ioc_ppl._control.linalg import matvec
from ioc_ppl._data.arrays import TINY
from ioc_ppl._errors import quoted
from ioc_ppl._findings.disagreement import NOTABLE_NARROWING, Disagreement, find_disagreement, too_narrow
from ioc_ppl._findings.innovations import listed
from ioc_ppl._model.study import Study
from ioc_ppl._model.whitening import NoiseState, block_weights, whitened_residuals
from ioc_ppl._report import Finding
from ioc_ppl._search.profile import Chart
from ioc_ppl._search.support import Uncertainty
from ioc_ppl._search.uncertainty import ENOUGH_FOR_JACKKNIFE, without_starts

from .auto.scatter import evident_axes
from .mpec.fit import Fit
from .residual_tests import ResidualTests
from .uncertainty import LEAST_FOR_JACKKNIFE, Curvature, leave_one_out, trial_products

_MANY = 20  # demonstrations, from which a whole-trajectory covariance describes their scatter better than AR(1) does


_REACTS = "A likely cause is feedback: an expert who is pushed off course and corrects it, or plans only a short way."
_FEEDBACK = "Fit with demonstrator=Feedback(), giving it a lookahead if the expert has one."

# Own weights must explain the first share of a misfit to be named as a cause. With the second they are the only one
# that can be told, since what is left may be the error of the linearisation.
_PART, _ALL = 0.5, 0.8

_LEVEL = 0.002  # for all weights together
_MOST_LEVERAGE = 0.999  # A demonstration that alone decides a weight has a leverage of one.


def _correlated(study: Study, tests: ResidualTests, jackknifed: bool) -> Finding:
    weights = study.weights
    count = len(study.recordings.owner)
    models = "noise='auto', or Noise(autocorrelated=True)"
    if count >= _MANY and len(set(study.recordings.horizons)) == 1:
        models = "noise='auto', or Noise(cov='trajectory')"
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


def _beyond_ar1(study: Study, tests: ResidualTests) -> Iterator[Finding]:
    weights = study.weights
    faults = [
        f"those of {listed(effects, form)} {fault}"
        for effects, form, fault in [
            (tests.memory, "correlation up to {:.2f}", "are still correlated with earlier ones"),
            (tests.unevenness, "{:.2g}-fold", "change in size along the trials"),
        ]
        if effects
    ]
    if faults:
        effect = f"{quoted(weights)} and their intervals can't be trusted"
        if study.noise.automatic and len(study.recordings.owner) >= LEAST_FOR_JACKKNIFE:
            effect = f"{quoted(weights)} may be biased, though their intervals allow for any scatter between trials"
        yield Finding(
            "misfit",
            weights,
            f"AR(1) noise doesn't explain the residuals, so {effect}. "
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
    study: Study,
    tests: ResidualTests,
    described: Callable[[], NoiseState],
    *,
    jackknifed: bool = False,
    tight: bool = False,
    explained: bool = False,
) -> Iterator[Finding]:
    """What the tests of the residuals find, in words.

    Args:
        described: gives the value of the noise "auto", which only correlated residuals need.
        tight: whether a larger slack is a thing to try.
        explained: whether the mean residuals have a known cause. Only the scatter between repeats is then tested.
    """
    if explained and not tests.repeated.all():
        return
    weights = study.weights
    noise = study.noise
    correlated = not noise.whole and not noise.options.autocorrelated and tests.autocorrelation
    beyond = tests.beyond(described()) if noise.automatic and tests.autocorrelation else tests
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
    elif noise.options.autocorrelated and (beyond is not tests or not noise.automatic):
        yield from _beyond_ar1(study, beyond)
    if correlated:
        yield _correlated(study, tests, jackknifed)
    # Correlated errors have few independent values, and a kurtosis that varies widely.
    dependent = correlated or noise.whole or (beyond is not tests and beyond.memory)
    if dependent or noise.options.heavy_tails or not beyond.heavy_tails:
        return
    # Trials that are far from the others in their own weights bend away from the slopes, and are no outliers.
    if not (noise.automatic and evident_axes(described(), len(study.recordings.owner)).any()):
        yield Finding(
            "misfit",
            weights,
            f"The residuals of {listed(beyond.heavy_tails, 'kurtosis {:.3g}')} have heavy tails, but the noise model "
            f"is Gaussian, so outliers may pull on {quoted(weights)}.",
            "Use Noise(heavy_tails=True), or set bad values to NaN.",
        )


def excess_scatter(fit: Fit, curvature: Curvature, reported: Uncertainty) -> Iterator[Finding]:
    """Compare the jackknife at a fit with no tilt to what the noise model expects of it, and to the `reported` sds."""
    if len(fit.study.recordings.owner) < ENOUGH_FOR_JACKKNIFE:
        return
    model = fit.tangent
    repeats = np.bincount(fit.study.recordings.owner)
    present = np.flatnonzero(fit.study.present)
    chart = Chart.by_effects(fit, fit.study.present)
    directions = chart.changes(model.basis @ curvature.root)[present]
    shifts = leave_one_out(fit) @ curvature.inverse_root.T @ directions.T
    observed = ((shifts - shifts.mean(0)) ** 2).sum(0)

    # Leaving out a demonstration of leverage h shifts the estimate with a variance of h / (1 − h).
    shared = fit.quadratic.curvature_share * without_starts(model.information, model.size)[0]
    leverages, axes = np.linalg.eigh(curvature.root.T @ shared @ curvature.root / repeats[:, None, None])
    leverages = np.clip(leverages, 0.0, _MOST_LEVERAGE)
    each = ((directions @ axes) ** 2 * (leverages / (1 - leverages))[:, None]).sum(2)
    expected = repeats @ each + TINY
    dof = np.maximum(expected**2 / (repeats @ each**2 + TINY) - 1, 1.0)
    informed = expected > (directions**2).sum(1) / 2  # The data say more about the weight than its prior does.
    significant = special.chdtrc(dof, dof * observed / expected) < _LEVEL / len(fit.study.weights)
    stated = (chart.changes(reported.root)[present] ** 2).sum(1)
    factor = np.sqrt(observed / np.maximum(expected, stated))[informed & significant].max(initial=0.0)
    if factor > NOTABLE_NARROWING:
        yield too_narrow(fit.study.weights, factor)


def tasks_apart(fit: Fit) -> tuple[Disagreement | None, bool]:
    """Their disagreement, unless it is a mere side effect of another misfit; and whether it explains all the misfit."""
    found = find_disagreement(fit, lambda: trial_products(fit, unshrunk=False)[..., -1], fit.study.noise.known is None)
    if found is None or (share := _explained_share(fit, found)) < (_PART if found.repeated else _ALL):
        return None, False
    return found, share >= _ALL


def _explained_share(fit: Fit, found: Disagreement) -> float:
    """Of the mean recordings' misfit, by a linear step for each task. It is one if that leaves none to be found."""
    recordings = fit.study.recordings
    noise = fit.study.noise
    steps = fit.study.folding.repeat(found.steps @ fit.tangent.lift.T)
    tests = ResidualTests(noise, fit.signals + matvec(fit.derivatives.jacobian, steps[:, None]), fit.point.noise)
    if not tests.suspicious:
        return 1.0
    white = whitened_residuals(noise.each, fit.whitener_for(noise.each), fit.signals).residuals
    white = np.sqrt(block_weights(noise.each, white))[..., None] * white
    repeats = np.bincount(recordings.piece)
    between = (recordings.pooled(white) ** 2 / repeats[:, None, None]).sum()
    cells = np.count_nonzero(recordings.repeats)
    by_chance = ((white**2).sum() - between) * cells / max(recordings.repeats.sum() - cells, 1)
    return float(found.gain / max(between - by_chance, TINY))
