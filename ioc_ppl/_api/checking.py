"""`check`: the findings of a result, on demand."""

import math
import re

from .._control.arguments import prepared
from .._control.problem import Problem
from .._data.recordings import Data
from .._findings.convergence import chain_findings
from .._model.options import Priors, are_given
from .._model.study import Study
from .._poolings import pooling_of
from .._report import Finding, Report
from .._results.arviz_compat import Posterior
from .._results.draws import Draws, read_result
from .._results.estimate import Estimate
from .settings import warn_of_lost_priors


def check(problem: Problem, data: Data, result: Estimate | Posterior) -> Report:
    """Look for reasons to distrust a result: the findings that its fit raised as warnings, by the same tests.

    Args:
        data: the recordings that were fitted. For an `Estimate` they may also be others, held out. A posterior
            of other data gets a finding.
        result: an `Estimate` or a posterior.

    Raises:
        InputError: the result or the data don't belong to the problem.
    """
    problem = prepared(problem)
    known = read_result(result, problem)
    warn_of_lost_priors(known, "The findings may differ from the fit's.")
    settings = known.settings
    study = Study(problem, data, settings.noise, Priors(), settings.without)
    part = known.fitted_part(study)
    if (own := known.may_be_of(part)) and are_given(settings.priors):
        study = Study(problem, data, settings.noise, settings.priors, settings.without)
    findings = pooling_of(known).findings(study, known)
    if isinstance(known, Draws):
        return Report(findings + known.foreign(part) + chain_findings(problem, known))
    return Report(_with_kept(findings, known.details.findings, own))


def _with_kept(found: list[Finding], kept: list[Finding], own_data: bool) -> list[Finding]:
    """An estimate's findings now, with those of its fit that no test at its values can repeat, in the fit's order.

    Only the fit knows how its search went. What the data left open is a matter of that search and of those data too.
    """
    settled = {finding.kind for finding in kept} - {"misfit"} if own_data else {"identifiability"}
    found = [finding for finding in found if finding.kind not in settled]
    repeated = [old for old in kept if old.kind != "misfit" or any(_alike(old, new) for new in found)]
    return repeated + [new for new in found if not any(_alike(old, new) for old in repeated)]


def _alike(first: Finding, second: Finding) -> bool:
    """Unknown starts are fitted again, which may change the last digit of an effect's size."""
    ours, theirs = (re.split(r"(\d+\.\d+)", str(finding)) for finding in (first, second))
    numbers = zip(map(float, ours[1::2]), map(float, theirs[1::2]), strict=False)
    return ours[::2] == theirs[::2] and all(math.isclose(a, b, rel_tol=0.02) for a, b in numbers)
