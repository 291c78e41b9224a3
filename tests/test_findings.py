"""A plain word when a result can't be trusted."""

import re
import warnings
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._findings.convergence import chain_findings
from ioc_ppl._model.settings import Settings
from ioc_ppl._results.draws import Sampled
from tests.models import (
    TROLLEY_FIX,
    TROLLEY_THETA,
    changed,
    correlated,
    make_trolley,
    trolley,
    trolley_data,
    trolley_features,
    trolley_ode,
    with_outliers,
)


def fitted(problem, data, fit=ioc.fit_tls, **options):
    """The result and its findings by kind, once it is shown that `check` and the warnings agree."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit(problem, data, **options)
    findings = ioc.check(problem, data, result).findings
    raised = [warning for warning in caught if issubclass(warning.category, ioc.FitWarning)]
    assert {warning.category for warning in raised} == {finding.category for finding in findings}
    assert all(warning.filename == __file__ for warning in raised)
    assert all(finding.advice and all(name in finding.message for name in finding.weights) for finding in findings)
    return result, {kind: [f for f in findings if f.kind == kind] for kind in {finding.kind for finding in findings}}


def widths(result):
    ends = (
        result.interval().T
        if hasattr(result, "interval")
        else np.quantile(result.posterior["theta"], [0.05, 0.95], (0, 1))
    )
    return ends[1] - ends[0]


@cache
def with_extra_feature():
    """The context picks whether the last feature repeats the effort, or is one that no input moves."""
    return make_trolley(
        features=lambda x, u, goal, repeat, k: trolley_features(x, u, goal) | {"extra": repeat * 3 * u[0] ** 2 + k},
        context={"goal": 1.5, "limit": 2.0, "repeat": 1.0},
    )


@pytest.mark.parametrize("fit", [ioc.fit_tls, ioc.fit_map, ioc.sample])
@pytest.mark.parametrize(("repeat", "loose"), [(1.0, ("effort", "extra")), (0.0, ("extra",))])
def test_a_redundant_or_idle_feature(fit, repeat, loose):
    result, found = fitted(
        with_extra_feature(), changed(trolley_data(), context={"repeat": repeat}), fit, fix=TROLLEY_FIX
    )
    assert [finding.weights for finding in found["identifiability"]] == [loose]
    assert widths(result)[1] < 0.5 and widths(result)[3] > 0.1 and (widths(result)[2] > 0.35) == bool(repeat)


def test_a_redundant_feature_is_found_without_noise_too():
    estimate, found = fitted(with_extra_feature(), trolley_data(sd=0), fix=TROLLEY_FIX)
    assert found["identifiability"][0].weights == ("effort", "extra") and widths(estimate)[2] > 0.45
    assert estimate.theta[1] == pytest.approx(1.0)


@pytest.mark.parametrize(
    "fit",
    [
        ioc.fit_tls,
        pytest.param(ioc.fit_map, marks=pytest.mark.extended),
        pytest.param(ioc.sample, marks=pytest.mark.extended),
    ],
)
def test_inputs_saturated_throughout(fit):
    for seed in range(2 if fit is ioc.sample else 10):
        result, found = fitted(trolley(), trolley_data(seed, sd=0.005, goal=30.0, limit=0.02), fit, fix=TROLLEY_FIX)
        assert "limits" in found["identifiability"][0].advice
        assert (widths(result)[1:] > TROLLEY_THETA[1:]).all()


@pytest.mark.slow
def test_a_horizon_too_short():
    data = ioc.simulate(trolley(), TROLLEY_THETA, [1, 0], 2, noise_sd={"force": 0.001})
    estimate, found = fitted(trolley(), data, fix=TROLLEY_FIX)
    assert "too few values" in found["identifiability"][0].advice and (widths(estimate)[1:] > 0.5).all()


def test_fix_on_a_weight_that_may_be_zero():
    for seed in range(4):
        estimate, found = fitted(trolley(), trolley_data(seed, theta=[4, 0, 0.5]), fix={"speed": 1})
        assert found["identifiability"][0].weights == ("speed",) and estimate.interval(0.95)[0, 1] == np.inf


@pytest.mark.slow
def test_a_parameter_that_the_data_cant_identify():
    problem = make_trolley(
        dynamics=ioc.discretize(lambda x, u, gain: trolley_ode(x, gain * u)),
        constraints=lambda x, u, limit, far: [u[0] - limit, -u[0] - far],
        parameters={"gain": dist.LogNormal(0.0, 0.3), "far": dist.LogNormal(3.0, 0.3)},
    )
    recorded = {"noise_sd": {"force": 0.05, "position": 0.01}, "parameters": {"gain": 1.2, "far": 20.0}}
    estimate, found = fitted(problem, ioc.simulate(problem, TROLLEY_THETA, [0, 0], 20, **recorded))
    assert [finding.weights for finding in found["identifiability"]] == [("far",)]
    far, gain = (estimate.summary().loc[name] for name in ("far", "gain"))
    assert 2.5 < far["upper"] / far["lower"] < 3.5 and abs(gain["estimate"] - 1.2) < 4 * gain["sd"] < 0.1


@pytest.mark.parametrize("fit", [ioc.fit_tls, ioc.fit_map, ioc.sample])
def test_a_wrong_goal_is_a_misfit(fit):
    _, found = fitted(trolley(), changed(trolley_data(), context={"goal": 1.2}), fit)
    assert "misses the mean recording of 'force'" in found["misfit"][0].message


def test_misfit_shows_without_repeats():
    _, found = fitted(trolley(), changed(trolley_data(count=1, sd=0.01), context={"goal": 1.2}))
    assert "missing feature" in found["misfit"][0].message


def test_an_estimate_is_judged_on_other_data():
    estimate = ioc.fit_tls(trolley(), trolley_data(count=100))
    assert not ioc.check(trolley(), trolley_data(1, goal=-1.0), estimate).findings
    assert ioc.check(trolley(), trolley_data(1, theta=[4, 2, 0.5]), estimate).findings[0].kind == "misfit"


@pytest.mark.parametrize(("make_data", "option"), [(correlated, "autocorrelated"), (with_outliers, "heavy_tails")])
def test_residuals_that_break_the_noise_model(make_data, option):
    _, found = fitted(trolley(), make_data(0), noise=ioc.Noise())
    assert any(f"{option}=True" in finding.advice for finding in found["misfit"])
    assert not fitted(trolley(), make_data(0), noise=ioc.Noise(**{option: True}))[1]


def test_the_default_noise_explains_a_drifting_sensor_but_no_outliers():
    assert not fitted(trolley(), correlated(0))[1]
    assert "heavy_tails=True" in fitted(trolley(), with_outliers(0))[1]["misfit"][0].advice


def test_a_fit_says_whether_its_own_intervals_rest_on_uncorrelated_noise():
    assert "don't rest on that model" in fitted(trolley(), correlated(0), noise=ioc.Noise())[1]["misfit"][-1].message
    found = fitted(trolley(), correlated(0), ioc.fit_map, noise=ioc.Noise())[1]["misfit"]
    assert any("rest on that model, and are unreliable" in finding.message for finding in found)


def test_repeats_that_disagree_about_the_weights():
    def repeats(spread, noise):
        thetas = TROLLEY_THETA * np.exp(spread * np.random.default_rng(0).standard_normal((10, 3)))
        inputs = [trolley_data(seed, count=1, theta=theta).inputs[0] for seed, theta in enumerate(thetas)]
        return fitted(trolley(), changed(trolley_data(), inputs=inputs), ioc.fit_map, noise=noise)[1].get("misfit", [])

    assert any("too narrow" in finding.message for finding in repeats(0.3, ioc.Noise()))
    assert not repeats(0.0, ioc.Noise()) and not repeats(0.3, "auto")


def test_chains_that_havent_mixed():
    _, found = fitted(trolley(), trolley_data(), ioc.sample, draws=20, warmup=0, fix=TROLLEY_FIX)
    assert found["convergence"][0].weights == ("speed", "effort")
    _, found = fitted(trolley(), trolley_data(), ioc.sample, draws=150, chains=1, fix=TROLLEY_FIX)
    assert "effective sample size" in found["convergence"][0].message
    assert not re.search(r"R-hat is up to (0\.|1\.0[01])", found["convergence"][0].message)
    posterior = ioc.sample(trolley(), trolley_data(), fix=TROLLEY_FIX)
    posterior.posterior["theta"].values[0, :, 2] += 0.1
    assert ioc.check(trolley(), trolley_data(), posterior).findings[0].weights == ("effort",)


def test_solves_that_fail():
    impossible = changed(trolley_data(), context={"limit": -1.0})
    estimate, found = fitted(trolley(), impossible)
    assert not estimate.converged and "forward solve failed" in found["convergence"][0].message
    assert (widths(estimate) > 0.9).all()
    with pytest.raises(ioc.InputError, match="nothing to sample"):
        ioc.sample(trolley(), impossible)


def test_a_task_that_cant_be_solved_is_named_and_the_others_are_fitted(tmp_path):
    good = trolley_data()
    data = {"jammed": changed(good, context={"limit": -1.0}), "free": good}
    estimate, found = fitted(trolley(), data, fix=TROLLEY_FIX)
    assert estimate.converged and "failed in the task 'jammed'" in found["convergence"][0].message
    np.testing.assert_allclose(estimate.theta, ioc.fit_tls(trolley(), good, fix=TROLLEY_FIX).theta)
    estimate.save(tmp_path / "fit.nc")
    lost, kept = ioc.load(tmp_path / "fit.nc").trajectories
    assert kept.converged and not lost.converged and np.isnan(lost.states).all() and lost.states.shape == (21, 2)

    posterior, found = fitted(trolley(), data, ioc.sample, fix=TROLLEY_FIX)
    assert list(posterior.posterior["task"]) == ["free"] and list(found) == ["convergence"]
    np.testing.assert_allclose(fitted(trolley(), data, ioc.fit_map, posterior=posterior)[0].theta, estimate.theta, 0.01)
    for result in estimate, posterior:
        assert ioc.plot.trajectories(trolley(), data, result).axes


@pytest.mark.parametrize(
    "other", [lambda: trolley_data(1, sd=0.01), lambda: changed(trolley_data(), context={"goal": 1.0})]
)
def test_a_posterior_of_other_data_is_noticed_and_is_only_a_start(other):
    data = trolley_data()
    with quietly():
        foreign = ioc.sample(trolley(), other(), fix=TROLLEY_FIX, draws=300)
    mixed, own = ioc.fit_map(trolley(), data, posterior=foreign), ioc.fit_map(trolley(), data, fix=TROLLEY_FIX)
    np.testing.assert_allclose(mixed.summary(), own.summary(), rtol=0.03)
    assert any("other data" in finding.message for finding in ioc.check(trolley(), data, foreign).findings)
    with pytest.warns(ioc.MisfitWarning, match="other data"):
        ioc.plot.residuals(trolley(), data, foreign)


@pytest.mark.slow
def test_a_stationary_point_that_is_no_minimum():
    """With θ = (1, 1) the cost cos(u) + (u − goal)²/8 is stationary at each recording, but concave there."""
    problem = ioc.Problem(
        states=["x"],
        inputs=["u"],
        dynamics=lambda x, u: x + u,
        features=lambda x, u, goal: {"ripple": jnp.cos(u[0]), "pull": (u[0] - goal) ** 2 / 8},
        context={"goal": 0.0},
    )
    peaks = np.linspace(-0.6, 0.6, 9)
    noise = 0.01 * np.random.default_rng(0).standard_normal((5, 8, 1))
    data = ioc.Demonstrations(inputs=peaks[:8, None] + noise, x0=[0], context={"goal": peaks - 4 * np.sin(peaks)})
    for fit in (ioc.fit_tls, ioc.fit_kkt):
        with pytest.warns(ioc.FitWarning) as caught:
            estimate = fit(problem, data)
        assert any("no minimum" in str(warning.message) for warning in caught)
        with quietly():
            assert any("no minimum" in finding.message for finding in ioc.check(problem, data, estimate).findings)


def test_a_population_whose_chains_never_moved_gets_a_finding():
    draws = {"theta": np.ones((2, 20, 3)), "member_theta": np.ones((2, 20, 4, 3)), "spread": np.ones((2, 20, 3))}
    (finding,) = chain_findings(trolley(), Sampled(draws, Settings(), 0.0))
    assert "never moved" in finding.message
