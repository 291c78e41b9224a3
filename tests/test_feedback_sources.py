"""Weights of each trial's own and correlated motor noise, against the dense Gaussian of a linear problem."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import ioc_ppl as ioc
from ioc_ppl._experts.feedback.expert import Reacting
from ioc_ppl._experts.scored.fit import score_at
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.weights import Calibration
from ioc_ppl._search.objective import Goal

STEPS, THETA, X0 = 8, np.array([0.5, 0.3, 0.2]), np.array([1.0])
MOTOR, SPREAD, SD = 0.1, 0.08, np.array([0.03, 0.02])
CASES = [(SPREAD, 0.0), (0.0, 0.6), (SPREAD, -0.4)]


@cache
def leaning():
    """The input is linear in the weight of `lean`, and its gain doesn't depend on that."""
    return ioc.Problem(
        states=["x"],
        inputs=["u"],
        dynamics=lambda x, u: 0.9 * x + u,
        features=lambda x, u: {"error": x[0] ** 2, "effort": u[0] ** 2, "lean": x[0]},
    )


def policies(theta):
    """The gain and the offset at each step, by Riccati's recursion for the cost to go bend·x² + slope·x."""
    error, effort, lean = theta
    bend, slope, found = 0.0, 0.0, []
    for _ in range(STEPS):
        found.append((-0.9 * bend / (effort + bend), -slope / 2 / (effort + bend)))
        kept = effort / (effort + bend)
        bend, slope = error + 0.81 * bend * kept, lean + 0.9 * slope * kept
    return found[::-1]


def dense_gaussian(spread, correlation, theta=THETA):
    """Of (u₀, x₁, u₁, …), as a linear function of δ, the motor errors and a constant one."""
    own, *errors, one = np.eye(STEPS + 2)
    x, rows = X0 * one, []
    for (gain, offset), error in zip(policies(theta), errors, strict=True):
        u = gain * x + offset * (one + own) + error
        x = 0.9 * x + u
        rows += [u, x]
    of_own, of_errors, mean = np.split(np.array(rows), [1, -1], axis=1)
    motor = MOTOR**2 * correlation ** np.abs(np.arange(STEPS) - np.arange(STEPS)[:, None])
    cov = spread**2 * of_own @ of_own.T + of_errors @ motor @ of_errors.T + np.diag(np.tile(SD**2, STEPS))
    return stats.multivariate_normal(mean[:, 0], cov)


def simulated(spread, correlation, count):
    sources = {"weight_spread": spread > 0 and {"lean": spread}, "motor_correlation": correlation or False}
    expert = ioc.Feedback(motor_noise={"u": MOTOR}, start_spread=False, **sources)
    noise_sd = dict(zip("ux", SD, strict=True))
    data = ioc.simulate(leaning(), THETA, X0, STEPS, count=count, noise_sd=noise_sd, demonstrator=expert)
    data.states[:, 0] = np.nan
    return expert, data, np.concatenate([data.inputs, data.states[:, 1:]], axis=2).reshape(count, -1)


@pytest.mark.parametrize("case", [*(pytest.param(case, marks=pytest.mark.extended) for case in CASES[:2]), CASES[2]])
def test_the_filter_gives_the_dense_gaussians_density(case):
    expert, data, values = simulated(*case, count=3)
    model = Reacting(expert).on(Study(leaning(), data, ioc.Noise(cov=np.diag(SD**2)), ioc.Priors()))
    fit = score_at(model, Goal(Calibration.neutral(leaning(), X0[None])), Unknowns(THETA, np.zeros(0), X0[None]), 0)
    # That Gaussian is linear in δ, and the weight is exp(δ).
    np.testing.assert_allclose(fit.evaluation.log_likelihood, dense_gaussian(*case).logpdf(values), 1e-8, case[0] ** 2)


def test_a_trial_far_from_the_typical_weights_has_the_density_of_a_quadrature():
    expert, data, values = simulated(*CASES[2], count=3)
    expert = replace(expert, weight_spread={"effort": 1.0})
    model = Reacting(expert).on(Study(leaning(), data, ioc.Noise(cov=np.diag(SD**2)), ioc.Priors()))
    goal, logs = Goal(Calibration.neutral(leaning(), X0[None])), np.linspace(-6, 6, 241)
    given = np.array([dense_gaussian(0, CASES[2][1], THETA * [1, np.exp(log), 1]).logpdf(values) for log in logs])
    for typical in -1.5, 0.0, 1.5:
        fit = score_at(model, goal, Unknowns(THETA * [1, np.exp(typical), 1], np.zeros(0), X0[None]), 0)
        exact = special.logsumexp(given + stats.norm.logpdf(logs, typical)[:, None], axis=0, b=0.05)
        np.testing.assert_allclose(fit.evaluation.log_likelihood, exact, atol=0.25)


@pytest.mark.extended
def test_neither_the_score_nor_the_innovations_have_a_bias_where_all_weights_vary():
    problem = ioc.Problem(
        states=["x", "v"],
        inputs=["u"],
        dynamics=lambda x, u: [x[0] + 0.2 * x[1], 0.9 * x[1] + 0.2 * u[0]],
        features=lambda x, u: {"error": x[0] ** 2, "speed": x[1] ** 2, "effort": u[0] ** 2},
    )
    theta, x0 = np.array([0.85, 0.1, 0.05]), np.array([1.0, 0.0])
    expert = ioc.Feedback(motor_noise={"u": 0.3}, start_spread=False, weight_spread=dict.fromkeys(problem.weights, 0.6))
    data = ioc.simulate(problem, theta, x0, 15, count=2000, noise_sd={"x": 0.01}, demonstrator=expert)
    model = Reacting(replace(expert, motor_noise=True)).on(Study(problem, data, ioc.Noise(cov=[[1e-4]]), ioc.Priors()))
    fit = score_at(model, Goal(Calibration.neutral(problem, x0[None])), Unknowns(theta, np.array([0.09]), x0[None]), 0)
    scores = fit.scored.score
    assert (np.abs(scores.mean(0)) < 0.07 * scores.std(0)).all(), scores.mean(0) / scores.std(0)
    assert not model.misfit_of(fit.evaluation.standardized)


@pytest.mark.extended
def test_replicates_keep_the_sum_of_two_noises_that_the_data_confuse():
    system, expert = ioc.systems.spring_damper(), ioc.Feedback(start_spread=False, weight_spread=False)
    task = system.problem, system.theta, system.x0, system.horizon
    options = {"noise_sd": {"force": 0.03}, "demonstrator": replace(expert, motor_noise={"force": 0.1})}
    estimate = ioc.fit_tls(system.problem, ioc.simulate(*task, count=16, seed=1, **options), demonstrator=expert)
    new = ioc.replicate(system.problem, estimate, *task[2:], draws=1000)
    assert new.inputs[:, 0].std() == pytest.approx(ioc.simulate(*task, count=1000, **options).inputs[:, 0].std(), 0.15)


def test_simulated_trials_have_its_moments():
    dense, values = dense_gaussian(*CASES[2]), simulated(*CASES[2], count=4000)[2]
    white = np.linalg.solve(np.linalg.cholesky(dense.cov), (values - dense.mean).T)
    assert np.abs(white.mean(1)).max() < 0.06 and np.abs(np.cov(white) - np.eye(2 * STEPS)).max() < 0.08


@pytest.mark.parametrize("wrong", [{"motor_correlation": 1.0}, {"motor_correlation": "yes"}, {"weight_spread": 0.1}])
def test_a_value_of_the_wrong_form_is_refused_by_name(wrong):
    with pytest.raises(ioc.InputError, match=next(iter(wrong))):
        ioc.Feedback(**wrong)


@pytest.mark.extended
def test_the_interval_of_a_spread_is_the_chi_squared_one_where_each_trial_shows_its_weights():
    sources = {"motor_noise": {"u": 0.003}, "start_spread": False}
    expert = ioc.Feedback(weight_spread={"lean": 0.3}, **sources)
    data = ioc.simulate(leaning(), THETA, X0, STEPS, count=10, noise_sd={"x": 0.002}, demonstrator=expert)
    found = ioc.fit_tls(leaning(), data, fix={"error": 0.5}, demonstrator=replace(expert, weight_spread=["lean"]))
    estimate, _, *ends = found.summary().loc["weight_spread[lean]"]
    np.testing.assert_allclose(ends, estimate * np.sqrt(10 / stats.chi2(9).ppf([0.95, 0.05])), rtol=0.12)
