"""The findings for an expert who reacts."""

from collections.abc import Iterator

import numpy as np

from .._demonstrator.innovations import why_unplanned
from .._errors import quoted
from .._model.innovation_tests import InnovationTests
from .._model.reacting import Reacting
from .._model.reporting import Settings
from .._mpec.scored import ScoredFit
from .._mpec.scored_uncertainty import Spread
from .._results.report import Finding
from .._types import Array, Float
from .convergence import in_tasks
from .disagreement import find_disagreement, with_disagreement
from .identifiability import identifiability
from .misfit import listed
from .scatter import NOTABLE, disagreement
from .shifts import with_shifts


def reacting_findings(fits: list[ScoredFit], spread: Spread, settings: Settings, *, widened: bool) -> list[Finding]:
    """Everything that can be told from the plausible candidates, with the best first.

    Args:
        widened: whether the intervals allow for the jackknife and span the candidates, which a posterior's don't.
    """
    best = fits[0]
    findings = list(unfinished_scoring(best))
    if not best.solved:
        return findings
    lost = np.asarray(best.study.folding.gather(np.asarray(~best.course.solved.all(1)), "any"))
    if lost.any() and not best.failures:
        message = f"Without noise, the fitted expert comes to a step with no plan{in_tasks(best, lost)}."
        findings.append(Finding("convergence", (), message, "Call predict with that x0 and context, which says why."))
    size, uncertainty = len(best.theta) + len(best.free), spread.uncertainty
    shared = uncertainty._replace(root=uncertainty.root[:size], weak=uncertainty.weak[:size])
    weights, steps = best.study.weights, [fit.model.lookahead for fit in fits]
    findings += [*identifiability(best, shared, settings.fix), *open_lookahead(weights, steps, widened)]
    misfits, apart = list(innovation_misfit(best.model, best.judged.standardized)), find_disagreement(best)
    if not (widened or apart) and spread.excess > NOTABLE:
        misfits.append(disagreement(weights, spread.excess))
    return findings + with_disagreement(best, apart, misfits)


def unfinished_scoring(fit: ScoredFit) -> Iterator[Finding]:
    """Plans that failed, and a search that stopped short."""
    study, weights = fit.study, fit.study.weights
    if fit.failures:
        owner, trial = study.recordings.owner, int(np.argmax(fit.judged.failures > 0))
        trials = fit.model.trials.of(study.plain_tasks(fit.theta, fit.unknowns._replace(free=fit.free)))
        _, why, advice = why_unplanned(
            study.problem,
            fit.model.observer,
            *fit.model.trials.folding.tasks((trials, fit.judged))(trial),
            study.places()[owner[trial]],
        )
        where = in_tasks(fit, study.recordings.by_task(fit.judged.failures) > 0)
        message = (
            f"No plan was found at {fit.failures:,} of the {study.recordings.horizons[owner].sum():,} steps{where}, "
            f"so those say nothing about {quoted(weights)}. {why}"
        )
        yield Finding("convergence", weights, message, advice)
    if not fit.solved:
        message = f"The recordings had no density at any weights that were tried, so {quoted(weights)} mean nothing."
        advice = "Check that the dynamics stay finite along the recordings, and that any priors allow the weights."
        yield Finding("convergence", weights, message, advice)
    elif not fit.converged:
        advice = "Deal with any other finding first, or use sample, which needs no optimum."
        yield Finding(
            "convergence", weights, f"The search stopped short of an optimum. So {quoted(weights)} may be off.", advice
        )


def open_lookahead(weights: tuple[str, ...], lookaheads: list[int], spanned: bool) -> Iterator[Finding]:
    """`lookaheads` are the plausible ones."""
    if len(lookaheads) > 1:
        effect = "The intervals span those lookaheads." if spanned else "The posterior weighs each by how well it fits."
        yield Finding(
            "identifiability",
            weights,
            f"The data can't choose among the lookaheads {quoted(sorted(lookaheads))}, so "
            f"{quoted(weights)} rest on that assumption. {effect}",
            "Give the lookahead if you know it, or record trials that reach the limits or a changing context.",
        )


def innovation_misfit(model: Reacting, standardized: Float[Array, "D R C"]) -> Iterator[Finding]:
    """What the tests of the innovations find, in words."""
    tests, weights = InnovationTests(model.study.recordings, standardized), model.study.weights
    faults = [
        f"those of {listed(effects, form)} {fault}"
        for effects, form, fault in [
            (tests.mean, "by {:.3g} standard errors RMS", "miss the same way in all trials"),
            (tests.autocorrelation, "correlation up to {:.2f}", "are correlated in time"),
            (tests.size, "{:.3g} times", "are larger than the noise allows"),
        ]
        if effects
    ]
    expert = model.stated
    absent = [name for name in ("motor_noise", "disturbances", "start_spread") if not getattr(expert, name)]
    sources = f", or a source of scatter that it leaves out: {', '.join(f'{name}=True' for name in absent)}" * bool(
        absent
    )
    if faults:
        finding = Finding(
            "misfit",
            weights,
            f"This Feedback doesn't explain the data, so the intervals of {quoted(weights)} can't be trusted. Of the "
            f"filter's innovations, {', and '.join(faults)}.",
            f"Look at plot.residuals. Try other lookaheads{sources}. A feature may be missing, or the expert may "
            "follow one plan. score compares such models on data that were left out.",
        )
        yield from with_shifts([finding], model.study)
    elif tests.heavy_tails:
        advice = "Set bad values to NaN." + " If larger inputs are noisier, use proportional_noise=True." * (
            not expert.proportional_noise
        )
        yield Finding(
            "misfit",
            weights,
            f"The filter's innovations of {listed(tests.heavy_tails, 'kurtosis {:.3g}')} have heavy tails, but "
            f"Feedback's noise is Gaussian, so outliers may pull on {quoted(weights)}.",
            advice,
        )
