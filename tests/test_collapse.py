"""A cost with no single optimum is never an answer, and no result on a random problem is wrong without a word."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro import distributions as dist

import ioc_ppl as ioc
from benchmarks import random_problems as drawn
from benchmarks.designs import quietly
from tests.models import changed, with_candidate

PROBLEM = drawn.problem("weighted")
THETA = {"error": 1.0, "speed": 0.1, "first": 0.05, "second": 0.2, "miss": 3.0}
OPTIONS = {"fix": {"error": 1}, "noise": ioc.Noise(cov="diagonal")}
STRAIGHT = {"goal": [1.0, 0.0], "limit": 1e3}  # The second mass starts at its goal.
TURNED = np.array([[1.0, 1.0], [1.0, -1.0]])


def positions(theta=THETA, sd=0.002, second_sd=None, **context):
    noise_sd = {"p": sd, "q": sd if second_sd is None else second_sd}
    return ioc.simulate(PROBLEM, theta, np.zeros(4), 20, noise_sd=noise_sd, context=STRAIGHT | context)


def fitted(data, fit=ioc.fit_tls, **options):
    """The result, and the weights that are named as undetermined."""
    with quietly():
        result = fit(PROBLEM, data, **OPTIONS | options)
    findings = ioc.check(PROBLEM, data, result).findings
    return result, {name for finding in findings if finding.kind == "identifiability" for name in finding.weights}


def assert_reproduced(estimate, data):
    fresh = ioc.solve(PROBLEM, estimate.theta, data.x0, 20, context=data.context)
    assert estimate.converged
    np.testing.assert_allclose(estimate.trajectories[0].states, fresh.states, atol=1e-6)


def wobbling(data):
    """A misfit that free inputs would trace."""
    states = data.states.copy()
    states[..., :2] += 0.004 * np.sin(np.arange(21) / 2)[:, None]
    return changed(data, states=states)


@pytest.mark.extended
@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@example(5118, "inputs", "one still", False)  # Both arms of its flat axis raise the terminal weight.
@given(st.integers(0, 2**32), st.sampled_from(drawn.SENSORS[:3]), st.sampled_from(drawn.SHAPES), st.booleans())
def test_a_random_problem_is_right_or_flagged_and_a_fresh_solve_reproduces_it(seed, sensors, shape, missing):
    assert not drawn.judge(drawn.Case(seed, "weighted", sensors, shape, missing)).faults


@pytest.mark.extended
def test_random_problems_that_end_at_a_point_are_right_and_not_merely_flagged():
    cases = [case for case in drawn.cases("equality", 3) if case.sensors != "states" and not case.missing_feature]
    verdicts = [drawn.judge(case) for case in cases]
    assert not any(verdict.faults for verdict in verdicts)
    assert 0.8 < np.mean([held for verdict in verdicts for held in verdict.held]) < 0.97
    for shapes, least, most in (("coupled", "separate"), 0, 0.15), (("symmetric", "one still"), 1, 1):
        flagged = [bool(verdict.kinds) for case, verdict in zip(cases, verdicts, strict=True) if case.shape in shapes]
        assert least <= np.mean(flagged) <= most


@pytest.mark.slow
@pytest.mark.parametrize("context", [{}, {"b": TURNED, "mixing": TURNED}], ids=["an input", "a mixture of inputs"])
def test_a_weight_on_what_never_moves_is_named_and_leaves_the_others_right(context):
    data = wobbling(positions(**context))
    estimate, named = fitted(data)
    assert_reproduced(estimate, data)
    assert "second" in named and not named & {"error", "first"}
    assert estimate.theta[2] == pytest.approx(THETA["first"], rel=0.1)


@pytest.mark.extended
def test_a_prior_that_excludes_zero_comes_back_where_the_data_say_nothing():
    priors = ioc.Priors(weights={"second": dist.LogNormal(np.log(0.003), 0.5)}, relative_to="error")
    posterior, named = fitted(wobbling(positions()), ioc.sample, priors=priors, chains=2)
    theta = posterior.posterior["theta"].values
    assert "second" in named and np.median(theta[..., 2]) == pytest.approx(THETA["first"], rel=0.1)
    assert "contradict" not in repr(ioc.check(PROBLEM, wobbling(positions()), posterior))
    assert np.log(theta[..., 3]).mean() == pytest.approx(np.log(0.003), abs=0.15)
    assert np.log(theta[..., 3]).std() == pytest.approx(0.5, abs=0.1)


def test_ratios_among_weights_that_vanish_together_are_what_the_data_say():
    data = positions(THETA | {"miss": 1e12}, sd=1e-4, goal=[1.0, -0.5])
    estimate, named = fitted(data)
    assert_reproduced(estimate, data)
    assert named == {"miss"}
    np.testing.assert_allclose(estimate.theta[:4], list(THETA.values())[:4], rtol=0.02)


def test_check_rejects_an_estimate_whose_cost_has_no_single_optimum():
    data = positions(goal=[1.0, -0.5])
    estimate, named = fitted(data)
    collapsed = with_candidate(estimate, direction=np.eye(5)[3])
    assert not named and "no single optimum" in repr(ioc.check(PROBLEM, data, collapsed)).replace("\n ", "")


def test_a_tiny_weight_that_the_data_determine_is_found():
    theta = THETA | {"first": 1e-7}
    estimate, named = fitted(positions(theta, sd=0.0, goal=[1.0, -0.5]))
    np.testing.assert_allclose(estimate.theta, list(theta.values()), rtol=1e-3)
    assert not named


def test_a_zero_that_keeps_the_optimum_unique_stays_exact():
    data = positions(THETA | {"speed": 0.0}, goal=[1.0, -0.5])
    found = [fitted(changed(data, states=data.states[pair : pair + 2]))[0].theta[1] for pair in range(0, 10, 2)]
    assert min(found) == 0 and max(found) < 0.01


@pytest.mark.parametrize("residue", [0.0, 1e-17, 1e-12, 1e-8, 1e-5])
@pytest.mark.slow
@pytest.mark.parametrize("context", [{}, {"b": TURNED, "mixing": TURNED}], ids=["apart", "symmetric"])
def test_a_channel_that_hardly_moves_spoils_nothing(residue, context):
    data = positions(sd=0.0, second_sd=residue, **context)
    estimate, named = fitted(data)
    assert_reproduced(estimate, data)
    assert named == {"second"}
    np.testing.assert_allclose(estimate.theta[[1, 2, 4]], [0.1, 0.05, 3.0], rtol=1e-4)
    if context or residue < 1e-7:
        assert 1e-3 < estimate.theta[3] < 1e3
