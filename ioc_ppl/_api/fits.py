"""The point estimates: `fit_map`, `fit_tls` and `fit_kkt`."""

from collections.abc import Iterable, Mapping

from .._control.problem import Problem
from .._data.recordings import Data
from .._demonstrator.feedback import Feedback
from .._errors import InputError, whole_number
from .._findings.collect import chain_findings, fit_findings
from .._model.options import Noise, Priors
from .._model.reporting import Settings, Slack
from .._model.study import Study
from .._mpec.fit import Fit
from .._mpec.inverse_kkt import inverse_kkt
from .._mpec.restarts import total_least_squares
from .._mpec.uncertainty import Uncertainty, by_jackknife, curvature_at, from_curvature, from_draws
from .._results.arviz_compat import Posterior
from .._results.details import Method
from .._results.draws import Draws, Sampled
from .._results.estimate import Estimate
from .._results.from_fit import to_estimate
from .._results.report import raise_warnings
from .most_probable import most_probable
from .reacting import fit_reacting
from .settings import INHERITED, settle, warn_of_lost_priors


def fit_tls(
    problem: Problem,
    data: Data,
    *,
    posterior: Posterior | None = None,
    fix: Mapping[str, float] | None = INHERITED,
    noise: Noise = INHERITED,
    demonstrator: Feedback | None = INHERITED,
    without: str | Iterable[str] = INHERITED,
) -> Estimate:
    """Total least squares, the paper's eq:kktlspre: the exactly optimal trajectories nearest to the recordings.

    It assumes only zero-mean noise, and runs no chain. Its intervals come from the jackknife over
    demonstrations or, with fewer than three, from the noise model.

    Args:
        data: `Demonstrations`, or a list or dict of them: several tasks with one θ. A `Population` gets one θ too, and
            the jackknife leaves out a member at a time, or a group.
        posterior: from `sample`. The search starts at its mean, and inherits its `fix`, `noise`, `demonstrator` and
            `without`.
        fix: {name: value}, to report θ with that weight at that value. With None the absolute values sum to one.
        noise: the noise model, by default `Noise()`.
        demonstrator: a `Feedback`, for an expert who reacts. The fit is then the maximum of the filter's likelihood.
        without: weights to hold at zero, to try a subset of the features. Another subset compiles nothing.

    Raises:
        InputError: an argument is malformed, a function returns NaN along the recordings, or `without` leaves an
            input undetermined.

    Warns:
        FitWarning: for each finding of `check`.
    """
    draws = None if posterior is None else Draws(posterior, problem, "posterior")
    settings = settle(
        problem, fix, noise, earlier=draws.settings if draws else None, demonstrator=demonstrator, without=without
    )
    study = Study(problem, data, settings.noise, Priors(), settings.without)
    _check_pooled(study, "fit_tls")
    study = draws.sampled_part(study) if draws else study
    draws = None if draws and draws.is_of_population else draws
    if settings.demonstrator is not None:
        return fit_reacting("tls", study, settings, draws)
    fit = total_least_squares(study, draws.mean(study) if draws else None)
    return _conclude("tls", fit, by_jackknife(fit, curvature_at(fit)), settings)


def fit_map(
    problem: Problem,
    data: Data,
    *,
    posterior: Posterior | None = None,
    fix: Mapping[str, float] | None = INHERITED,
    noise: Noise = INHERITED,
    priors: Priors | None = None,
    slack: Slack = INHERITED,
    demonstrator: Feedback | None = INHERITED,
    without: str | Iterable[str] = INHERITED,
    seed: int = 0,
) -> Estimate:
    """The paper's MAP problem, eq:kkteiv, with Σ_U at its posterior mean. Its intervals come from the curvature.

    Where the expert's own departure from the optimum matters as much as the noise, as it does at a slack of one or
    more, that mode is biased. The weights and parameters are then the chain's mean, and the trajectories are the mode
    given them. The chain is checked as `sample` checks it, and the title and `summary().attrs["intervals"]` say so.

    Args:
        posterior: from `sample`. The search starts at its mean, and its `fix`, `noise`, `slack`,
            `demonstrator` and `without` are inherited. One of other data, another `noise` or another `without` is only
            a start: as without one, a short chain runs first.
        priors, slack, seed: as for `sample`. Priors aren't inherited: pass them again.
        data: as for `sample`. For a `Population` the members are integrated out by Laplace's method, and the
            intervals come from chains that solve nothing.
        fix, noise, demonstrator, without: as for `fit_tls`. Under `Feedback` no chain runs.

    Raises:
        InputError: an argument is malformed, a function returns NaN along the recordings, or `without` leaves an
            input undetermined.

    Warns:
        FitWarning: for each finding of `check`.
    """
    draws = None if posterior is None else Draws(posterior, problem, "posterior")
    settings = settle(problem, fix, noise, slack, priors, draws.settings if draws else None, demonstrator, without)
    seed = whole_number("seed", seed, 0)
    study = Study(problem, data, settings.noise, priors or Priors(), settings.without)
    if draws:
        study = draws.sampled_part(study)
        warn_of_lost_priors(draws.settings, priors)
    if study.population is not None:
        from .population import fit_members  # It loads NumPyro, which the other fits do without.

        return fit_members(study, settings, draws, seed)
    draws = None if draws and draws.is_of_population else draws
    if settings.demonstrator is not None:
        return fit_reacting("map", study, settings, draws)
    fit, chain, points = most_probable(study, settings, draws, seed)
    curvature = curvature_at(fit)
    uncertainty = from_curvature(fit, curvature) if points is None else from_draws(curvature, points)
    return _conclude("map", fit, uncertainty, settings, chain)


def fit_kkt(
    problem: Problem, data: Data, *, fix: Mapping[str, float] | None = None, without: str | Iterable[str] = ()
) -> Estimate:
    """Inverse KKT, the paper's eq:kktopt: least squares on each demonstration's stationarity residual.

    This is the baseline. It takes the recordings as exact, and so is biased.
    Its intervals show its scatter, but not its bias. `fix` and `without` are as for `fit_tls`.

    Raises:
        InputError: an input wasn't recorded, x0 is unknown, or the problem has parameters.
    """
    settings = settle(problem, fix, None, without=without)
    study = Study(problem, data, settings.noise, Priors(), settings.without)
    _check_pooled(study, "fit_kkt")
    return _conclude("kkt", *inverse_kkt(study), settings)


def _check_pooled(study: Study, call: str) -> None:
    """Refuse a population that one θ can't stand for."""
    if (population := study.population) is None or (clusters := study.clusters) is None:
        return
    if asked := [name for name in ("effects", "varying") if getattr(population, name)]:
        raise InputError(
            f"{call} fits one θ to all members, so it can't take {' or '.join(asked)}. Use sample or fit_map."
        )
    if clusters[1].max() < 1:
        raise InputError(f"The errors of {call} come from {clusters[0]}, so a Population needs at least two of those.")


def _conclude(
    method: Method, fit: Fit, uncertainty: Uncertainty, settings: Settings, chain: Sampled | None = None
) -> Estimate:
    findings = fit_findings(fit, uncertainty, settings, biased=method == "kkt")
    if chain is not None:
        findings += chain_findings(fit.study.problem, chain)
    estimate = to_estimate(method, fit, uncertainty, settings, findings)
    raise_warnings(findings)
    return estimate
