"""`score`: how well a result predicts recordings."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from scipy import special

from .._control.arguments import check_problem
from .._control.problem import Problem
from .._data.arrays import inner
from .._data.demonstrations import Demonstrations, size_of
from .._data.ordering import in_order
from .._data.recordings import Data, labelled_tasks
from .._demonstrator.innovations import judge_all
from .._demonstrator.levels import recording_levels
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._errors import ConvergenceWarning
from .._model.likelihood import block_weights, log_likelihood
from .._model.options import Priors
from .._model.parameters import unconstrain_rows
from .._model.study import Study
from .._model.weights import START_SPREAD
from .._mpec.fit import SHARED
from .._mpec.restarts import revisit
from .._results.arviz_compat import Posterior
from .._results.draws import Draws, hierarchy_of, read_result, settings_of
from .._results.estimate import Estimate
from .._results.joint_draws import Drawn, joint_draws, noise_rows, noise_shape
from .._types import Float
from .._warnings import warn
from .placing import Placed, who_are
from .predict import warn_of_slack
from .reacting import filtered_at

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
    check_problem(problem)
    known = read_result(result, problem)
    warn_of_slack(known)
    study = Study(problem, data, noise_shape(known, problem, data), Priors())
    if hierarchy_of(known) is not None:
        each = _of_members(study, data, known)
    else:
        drawn, rows = joint_draws(known, problem, _DRAWS, seed=0), noise_rows(known, study)
        drawn = drawn._replace(cov=drawn.cov[:, rows][:, :, rows])
        each = _reacting(study, known, drawn) if settings_of(known).demonstrator else _following_a_plan(study, drawn)
    scores = special.logsumexp(list(each), axis=0) - np.log(_DRAWS)
    if lost := np.count_nonzero(~np.isfinite(scores)):
        warn(
            f"The forward solve failed for {lost} of the {len(scores)} demonstrations, whose score is -inf.",
            ConvergenceWarning,
        )
    return scores


def _of_members(study: Study, data: Data, result: Estimate | Draws) -> Iterator[Float[np.ndarray, " D"]]:
    """Each draw's log likelihoods, with the weights of importance sampling. Each demonstration stands alone."""
    hierarchy, singles = hierarchy_of(result), []
    assert hierarchy is not None
    for task in (in_order(study.problem, task) for task in labelled_tasks(data).values()):
        for repeat in range(size_of(task)[0]):
            parts = {kind: getattr(task, kind) for kind in ("inputs", "states", "outputs")}
            own = {kind: values[repeat] for kind, values in parts.items() if values is not None}
            singles.append(Demonstrations(**own, x0=task.x0, context=task.context))
    member, alone = study.members[study.recordings.owner], Study(study.problem, singles, study.noise.options, Priors())
    places, known = jax.tree.map(lambda part: part[member], who_are(study.population, hierarchy))
    placed = Placed(alone, result, np.arange(len(singles)), places, known, _DRAWS)
    return (placed.crowd.expert.log_likelihood(at) + ratio for at, ratio in placed.situations())


def _start_sd(study: Study) -> Float[np.ndarray, "T n"]:
    """Of the prior of each unknown start, which is centred on its fit."""
    return study.unknown_start * START_SPREAD * study.state_sizes if study.start_count else 0.0 * study.unknown_start


def _following_a_plan(study: Study, drawn: Drawn) -> Iterator[Float[np.ndarray, " D"]]:
    """Each draw's log likelihoods. The start is integrated out by Laplace's method."""
    each, owner, by_trial = study.noise.each, study.recordings.owner, study.recordings.trial_folding.gather
    free = unconstrain_rows(study.problem, drawn.parameters, len(drawn.theta))
    centre = revisit(study, np.median(drawn.theta, axis=0), np.median(free, axis=0), SHARED)
    demonstrator, calibration = centre.mpec.given.evidence.demonstrator, centre.goal.calibration
    stretch = study.folding.repeat(_start_sd(study) / calibration.start_spread)[:, None, None, : study.start_count]
    for theta, constants, *noise in zip(drawn.theta, free, drawn.cov, drawn.correlation, strict=True):
        unknowns = centre.unknowns._replace(shares=calibration.shares(theta), free=constants)
        fit = centre.moved(unknowns=unknowns, noise=NoiseState(*noise))
        whitener = factorize_noise(each, NoiseState(*noise))
        whitened = demonstrator.residuals(each, whitener, fit.signals)
        values = np.asarray(by_trial(log_likelihood(each, whitened)))
        if study.start_count:
            motion = fit.response.derivatives.jacobian[..., -study.start_count :] * stretch
            columns = np.concatenate(
                [demonstrator.whiten_motion(each, whitener, motion), whitened.residuals[..., None]], -1
            )
            products = by_trial(inner(block_weights(each, whitened.residuals)[..., None, None] * columns, columns))
            precision, pull = products[:, :-1, :-1] + np.eye(study.start_count), products[:, :-1, -1:]
            values = (
                values + ((pull * np.linalg.solve(precision, pull)).sum((1, 2)) - np.linalg.slogdet(precision)[1]) / 2
            )
        yield np.where(fit.response.behaviour.converged[owner], values, -np.inf)


def _reacting(study: Study, result: Estimate | Draws, drawn: Drawn) -> Iterator[Float[np.ndarray, " D"]]:
    """Each draw's log likelihoods. The filter integrates the start out."""
    centre = filtered_at(study, result)
    model = centre.model
    trials = model.trials._replace(start_doubt=_start_sd(study)[study.recordings.owner] ** 2)
    free = unconstrain_rows(study.problem, drawn.parameters, len(drawn.theta))
    levels = np.hstack([drawn.deviations**2, recording_levels(drawn.cov)])
    for theta, constants, own, lookahead in zip(drawn.theta, free, levels, drawn.lookahead, strict=True):
        tasks = study.plain_tasks(theta, centre.unknowns._replace(free=constants))
        found = trials.map(partial(judge_all, study.problem, levels=own), model.looking(lookahead).observer, tasks)
        yield np.where(found.failures > 0, -np.inf, found.log_likelihood)
