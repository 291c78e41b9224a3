"""The point estimates and what they report."""

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import optimize, stats

import ioc_ppl as ioc
from tests.models import TROLLEY_FIX, TROLLEY_THETA, changed, trolley, trolley_data

pytestmark = pytest.mark.filterwarnings("error::ioc_ppl.FitWarning")
KNOWN = ioc.Noise(cov=[[0.01]])


def optimal_inputs(free_weights):
    return ioc.solve(trolley(), [4.0, *free_weights], [0, 0], 20).inputs


@pytest.mark.quick
def test_tls_is_the_least_squares_fit_and_exactly_optimal():
    data = trolley_data()
    estimate = ioc.fit_tls(trolley(), data, fix=TROLLEY_FIX)
    mean = data.inputs.mean(0)
    best = optimize.least_squares(lambda w: (optimal_inputs(w) - mean).ravel(), [1, 0.5], diff_step=1e-6, xtol=1e-14)
    np.testing.assert_allclose(estimate.theta[1:], best.x, rtol=1e-5)
    (fitted,), solved = estimate.trajectories, ioc.solve(trolley(), estimate.theta, [0, 0], 20)
    assert estimate.converged and solved.multipliers.max() > 0
    for ours, theirs in zip(jax.tree.leaves(fitted), jax.tree.leaves(solved), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)
    np.testing.assert_allclose(estimate.noise_cov, [[np.mean((data.inputs - fitted.inputs) ** 2)]], rtol=0.02)


def test_tls_intervals_are_the_jackknifes():
    data = trolley_data(sd=0.03)
    estimate = ioc.fit_tls(trolley(), data, fix=TROLLEY_FIX)
    without = [changed(data, inputs=np.delete(data.inputs, d, axis=0)) for d in range(10)]
    sd = 3 * np.std([ioc.fit_tls(trolley(), rest, fix=TROLLEY_FIX).theta for rest in without], axis=0)
    np.testing.assert_allclose(estimate.summary()["sd"], sd, rtol=0.03)
    np.testing.assert_allclose(np.diff(estimate.interval(0.8))[:, 0] / 2, stats.t(9).ppf(0.9) * sd, rtol=0.03)


def test_tls_says_when_there_are_too_few_demonstrations_for_the_jackknife():
    estimate = ioc.fit_tls(trolley(), trolley_data(count=1, sd=0.02))
    assert "noise model" in repr(estimate) and "too few" in estimate.summary().attrs["intervals"]


def test_fix_changes_only_the_report():
    data = trolley_data()
    plain, fixed = ioc.fit_tls(trolley(), data), ioc.fit_tls(trolley(), data, fix={"effort": 3})
    factor = 3 / plain.theta[2]
    assert plain.theta.sum() == pytest.approx(1) and fixed.theta[2] == 3
    np.testing.assert_allclose(fixed.theta, factor * plain.theta)
    np.testing.assert_array_equal(fixed.trajectories[0].inputs, plain.trajectories[0].inputs)
    np.testing.assert_allclose(fixed.trajectories[0].multipliers, factor * plain.trajectories[0].multipliers)
    assert fixed.trajectories[0].cost == pytest.approx(factor * plain.trajectories[0].cost)
    assert fixed.summary().loc["effort"].tolist() == [3, 0, 3, 3]
    assert list(fixed.summary().columns) == ["estimate", "sd", "lower", "upper"]


def test_a_weight_can_be_exactly_zero():
    estimates = [ioc.fit_tls(trolley(), trolley_data(seed, theta=[4, 0, 0.5]), fix=TROLLEY_FIX) for seed in range(6)]
    at_zero = [estimate for estimate in estimates if estimate.theta[1] == 0]
    assert at_zero and all(e.converged and e.interval()[1, 0] == 0 < e.interval()[1, 1] < 0.5 for e in at_zero)


def test_map_tends_to_tls_with_the_slack_and_follows_the_data_with_more():
    data = trolley_data()
    tls = ioc.fit_tls(trolley(), data, noise=KNOWN)
    tight, loose = (ioc.fit_map(trolley(), data, noise=KNOWN, slack=slack) for slack in (1e-3, 0.9))
    np.testing.assert_allclose(tight.theta, tls.theta, rtol=1e-4)
    misses = [np.linalg.norm(e.trajectories[0].inputs - data.inputs.mean(0)) for e in (tight, loose)]
    assert misses[1] < 0.95 * misses[0] and loose.converged
    assert (loose.summary()["sd"] > 1.05 * tight.summary()["sd"]).all()


def test_map_with_a_prior_is_the_mode_in_the_ratios():
    data = trolley_data()
    priors = ioc.Priors(weights={"speed": dist.Normal(0.2, 0.01)}, relative_to="error")
    estimate = ioc.fit_map(trolley(), data, fix=TROLLEY_FIX, noise=KNOWN, priors=priors, slack=1e-3)

    def residuals(w):
        return np.append((optimal_inputs(w) - data.inputs).ravel() / 0.1, (w[0] / 4 - 0.2) / 0.01)

    best = optimize.least_squares(residuals, [1, 0.5], diff_step=1e-6, xtol=1e-14)
    np.testing.assert_allclose(estimate.theta[1:], best.x, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::ioc_ppl.MisfitWarning")
def test_map_keeps_to_a_priors_support():
    priors = ioc.Priors(weights={"speed": dist.Uniform(0.3, 0.4)}, relative_to="error")
    estimate = ioc.fit_map(trolley(), trolley_data(), fix=TROLLEY_FIX, noise=KNOWN, priors=priors)
    assert estimate.converged and estimate.theta[1] == pytest.approx(1.2)


@pytest.mark.slow
def test_a_prior_on_the_inputs_counts_as_one_more_recording():
    data, extra = trolley_data(), trolley_data(seed=1, count=1).inputs
    options = {"fix": TROLLEY_FIX, "noise": KNOWN, "slack": 1e-3}
    estimate = ioc.fit_map(trolley(), data, priors=ioc.Priors(inputs=dist.Normal(extra[0], 0.1)), **options)
    pooled = ioc.fit_map(trolley(), changed(data, inputs=np.concatenate([data.inputs, extra])), **options)
    np.testing.assert_allclose(estimate.theta, pooled.theta, rtol=1e-4)


@pytest.mark.slow
def test_known_covariances_of_either_size_agree():
    data = ioc.simulate(trolley(), TROLLEY_THETA, [0, 0], 20, noise_sd={"force": 0.1, "velocity": 0.02})
    step = np.diag([0.01, 4e-4])
    whole = np.delete(np.delete(np.kron(np.eye(21), step), 40, 0), 40, 1)  # The last step has no input.
    with_unrecorded = np.diag([0.01, 5.0, 4e-4])
    thetas = [ioc.fit_tls(trolley(), data, noise=ioc.Noise(cov=cov)).theta for cov in (step, whole, with_unrecorded)]
    np.testing.assert_allclose(thetas[1:], [thetas[0]] * 2, rtol=1e-6)


@pytest.mark.slow
def test_a_known_whole_covariance_gives_generalised_least_squares():
    cov = 0.01 * 0.8 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    root, data = np.linalg.cholesky(cov), trolley_data(sd=0)
    data = changed(data, inputs=data.inputs + root @ np.random.default_rng(0).standard_normal((10, 20, 1)))
    estimate = ioc.fit_tls(trolley(), data, fix=TROLLEY_FIX, noise=ioc.Noise(cov=cov))
    mean = data.inputs.mean(0)
    best = optimize.least_squares(
        lambda w: np.linalg.solve(root, optimal_inputs(w) - mean)[:, 0], [1, 0.5], diff_step=1e-6
    )
    np.testing.assert_allclose(estimate.theta[1:], best.x, rtol=1e-4)


def test_inverse_kkt_is_exact_on_clean_tasks_of_two_lengths():
    tasks = [
        ioc.simulate(trolley(), TROLLEY_THETA, [0.2, 0], steps, count=1, noise_sd={"force": 0}, context={"goal": goal})
        for steps, goal in ((20, 1.5), (14, -2.0))
    ]
    np.testing.assert_allclose(ioc.fit_kkt(trolley(), tasks, fix=TROLLEY_FIX).theta, TROLLEY_THETA, rtol=1e-6)


def test_results_print_with_their_names_as_text():
    estimate = ioc.fit_tls(trolley(), trolley_data(), fix=TROLLEY_FIX)
    assert "effort" in repr(estimate) and "<table" in estimate._repr_html_()
    assert "10 repeats of 20 steps" in repr(trolley_data())
    assert "No findings" in repr(ioc.check(trolley(), trolley_data(), estimate))
    odd = ioc.Problem(states=["<b>x"], inputs=["u"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2)
    assert "&lt;b&gt;x" in odd._repr_html_()
