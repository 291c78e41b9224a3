"""`score`: how well a result predicts recordings."""

import numpy as np
from scipy import special

from .._control.arguments import prepared
from .._control.problem import Problem
from .._data.recordings import Data
from .._errors import ConvergenceWarning
from .._model.options import Priors
from .._model.study import Study
from .._poolings import pooling_of
from .._results.arviz_compat import Posterior
from .._results.draws import read_result
from .._results.estimate import Estimate
from .._results.result import Result
from .._types import Float
from .._warnings import warn
from .predict import warn_of_slack

_DRAWS = 200


def score(problem: Problem, data: Data, result: Estimate | Posterior) -> Float[np.ndarray, " D"]:
    """The log density of each demonstration, task by task, in the data's own units.

    It averages over the result's uncertainty. Higher is better, and on data that were left out of the fits it can
    compare any two results for the same recordings: other features, another noise model or another expert.

    Args:
        data: it may be new to the result, and may lack some of the result's channels. An unknown start is integrated
            out for each demonstration, under a wide prior that is the same for every result.
            Under a `Population`'s result, a member that it knows has its own weights. Those of any other, and of
            data that are no `Population`, are integrated out for each demonstration.
        result: an `Estimate` or a posterior.

    Raises:
        InputError: the result or the data don't belong to the problem, or the result has no noise for a channel.

    Warns:
        ConvergenceWarning: the forward solve failed for all draws of some demonstration, whose score is −∞.
    """
    problem = prepared(problem)
    known = read_result(result, problem)
    known.check_noise()
    warn_of_slack(known)
    scores = _scores(Study(problem, data, known.noise_shape(problem, data), Priors()), known)
    if lost := np.count_nonzero(~np.isfinite(scores)):
        warn(
            f"The forward solve failed for {lost} of the {len(scores)} demonstrations, whose score is -inf.",
            ConvergenceWarning,
        )
    return scores


def _scores(study: Study, result: Result) -> Float[np.ndarray, " D"]:
    """A task that has no plan would stop the search for the others' starts, so the two kinds are scored apart."""
    placed = pooling_of(result).place(study, result, _DRAWS, singly=True)
    failing = study.recordings.by_task(placed.failing) > 0
    if failing.all() or not failing.any():
        return special.logsumexp(list(placed.log_densities()), axis=0) - np.log(_DRAWS)
    scores = np.empty(len(study.recordings.owner))
    for kept in failing, ~failing:
        scores[kept[study.recordings.owner]] = _scores(study.without_tasks(np.flatnonzero(~kept)), result)
    return scores
