"""All the findings that a fit or a chain gives rise to."""

import numpy as np

from .._control.problem import Problem
from .._model.reacting import POSTERIOR_NAMES
from .._model.reporting import LOOSE_SLACK, Settings
from .._mpec.fit import Fit
from .._mpec.uncertainty import JACKKNIFE, Uncertainty, curvature_at
from .._results.draws import Sampled
from .._results.report import Finding
from .._types import Float
from .convergence import unfinished_search, unmixed_chains
from .disagreement import find_disagreement, with_disagreement
from .identifiability import identifiability
from .misfit import misfit
from .reproduction import other_optima
from .scatter import excess_scatter
from .shifts import with_shifts

_SELDOM = 0.02  # of the draws; R-hat says nothing of a value that they take less often
_MOST_CHECKED, _STRETCHES = 4, 10  # entries of a population's variable, and the parts of a chain that choose them


def fit_findings(fit: Fit, uncertainty: Uncertainty, settings: Settings, *, biased: bool = False) -> list[Finding]:
    """Everything that can be told from an optimum. A `biased` method would fail the tests of misfit by itself."""
    findings = list(unfinished_search(fit))
    if not fit.solved:
        return findings
    scatter: list[Finding] = []
    # A tilt gives every feature something to act on, and so seems to tell weights apart that the data don't.
    exact = _untilted(fit) if fit.goal.slack else fit
    if fit.goal.slack and exact.solved:
        curvature = curvature_at(exact)
        scatter = list(excess_scatter(exact, curvature, uncertainty))
        uncertainty = uncertainty._replace(weak=np.hstack([uncertainty.weak, curvature.weak]))
    findings += identifiability(fit, uncertainty, settings.fix)
    if biased:
        return findings
    tight = bool(fit.goal.slack < LOOSE_SLACK)
    apart = find_disagreement(exact) if tight and exact.solved else None
    jackknifed, explained = uncertainty.method.startswith(JACKKNIFE), bool(apart and apart.explains_misfit)
    misfits = list(misfit(fit.study, fit.tests, jackknifed=jackknifed, tight=tight, explained=explained))
    misfits = with_shifts(misfits + scatter * (apart is None), fit.study)
    return [*findings, *with_disagreement(exact, apart, misfits), *other_optima(fit)]


def _untilted(fit: Fit) -> Fit:
    return fit.moved(goal=fit.goal._replace(slack=0.0), unknowns=fit.unknowns._replace(tilt=fit.study.zero_tilt()))


def _slowest(draws: Float[np.ndarray, "chain draw ..."]) -> Float[np.ndarray, "chain draw columns"]:
    """The entries that vary and whose draws' ranks stay longest where they are. R-hat for all would take long."""
    columns = draws.reshape(*draws.shape[:2], -1)
    columns = columns[..., np.ptp(columns, axis=(0, 1)) > 0]
    if not columns.size:
        return columns
    above = columns > np.median(columns, axis=(0, 1))
    stretches = np.array([part.mean(1) for part in np.array_split(above, min(_STRETCHES, above.shape[1]), axis=1)])
    return columns[..., np.argsort(-stretches.var((0, 1)))[:_MOST_CHECKED]]


def chain_findings(problem: Problem, draws: Sampled) -> list[Finding]:
    """Everything that can be told from the chains."""
    held, several = (
        [*(draws.settings.fix or {}), *draws.settings.without],
        len(problem.weights) - len(draws.settings.without) > 1,
    )
    free = [i for i, name in enumerate(problem.weights) if name not in held and several]
    names, columns = [problem.weights[i] for i in free], [draws.by_chain("theta")[..., free]]
    for name in [*problem.parameters, *["slack"] * (draws.settings.slack == "learn")]:
        values = draws.by_chain(name)
        columns.append(values.reshape(*values.shape[:2], -1))
        names += [name] * columns[-1].shape[2]
    for name in POSTERIOR_NAMES if draws.settings.demonstrator else ():
        if name in draws:
            values = np.atleast_3d(draws.by_chain(name))
            # What is known, or certain, never moves.
            columns.append(values[..., (values != np.median(values, axis=(0, 1))).mean((0, 1)) > _SELDOM])
            names += [name] * columns[-1].shape[2]
    for name in draws if "member_theta" in draws else ():
        if name.startswith("member_") or (
            name.endswith(("spread", "effect")) and name not in (*names, *POSTERIOR_NAMES)
        ):
            columns.append(_slowest(draws.by_chain(name)))
            names += [name] * columns[-1].shape[2]
    return list(unmixed_chains(names, np.concatenate(columns, axis=2), draws.failed_solves))
