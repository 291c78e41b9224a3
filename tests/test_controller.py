"""`Controller`, and limits that noise has made impossible."""

import warnings
from functools import cache

import numpy as np
import pytest

import ioc_ppl as ioc

THETA, WALL = {"error": 10.0, "effort": 0.1}, 1.0


def advance(x, u):
    return [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]]


@cache
def cart():
    """Its goal lies beyond a wall, and drifts with k."""
    return ioc.Problem(
        states=["place", "speed"],
        inputs=["push"],
        dynamics=advance,
        features=lambda x, u, goal, drift, k: {"error": (x[0] - goal - drift * k) ** 2, "effort": u[0] ** 2},
        constraints=lambda x, u, least: [x[0] - WALL, u[0] - 2, least - u[0]],
        context={"goal": 1.5, "drift": 0.0, "least": -2.0},
    )


def test_each_plan_is_that_of_solve_with_k_counted_on():
    controller, x = ioc.Controller(cart(), THETA, 10), np.zeros(2)
    assert controller.plan is None and "lookahead of 10" in repr(controller)
    for k in range(25):
        u = controller(x, {"goal": 0.5, "drift": 0.04})
        exact = ioc.solve(cart(), THETA, x, 10, context={"goal": 0.5 + 0.04 * k, "drift": 0.04})
        assert exact.converged and controller.plan.converged and not controller.relaxed and controller.k == k + 1
        np.testing.assert_allclose(controller.plan.inputs, exact.inputs, atol=1e-6)
        np.testing.assert_array_equal(u, controller.plan.inputs[0])
        x = np.array(advance(x, u))
    assert controller.plan.multipliers[:, 0].any()
    controller.reset()
    assert controller.k == 0 and controller.plan is None


def test_it_survives_a_noisy_state_beyond_the_wall():
    controller, x, rng, relaxed = ioc.Controller(cart(), THETA, 10), np.zeros(2), np.random.default_rng(0), 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(100):
            u = controller(x + 0.02 * rng.standard_normal(2))
            assert controller.plan.converged and abs(u[0]) < 2 + 1e-8
            x, relaxed = np.array(advance(x, u)), relaxed + controller.relaxed
    assert relaxed > 10 and abs(x[0] - WALL) < 0.1


def test_it_brakes_as_hard_as_it_can_and_says_when_that_isnt_enough():
    controller = ioc.Controller(cart(), THETA, 10)
    with pytest.warns(ioc.ConvergenceWarning, match="can't meet the limits"):
        assert controller([0.9, 3.0]) == pytest.approx([-2.0])
    assert not controller.plan.converged


def test_a_plan_that_fails_is_reported_and_the_last_one_goes_on():
    controller = ioc.Controller(cart(), THETA, 10)
    controller([0, 0], {"goal": 0.1})
    spare = controller.plan.inputs[1]
    with pytest.warns(ioc.ConvergenceWarning, match="k = 1 failed.*infeasible"):
        np.testing.assert_array_equal(controller([0, 0.1], {"least": 3.0}), spare)
    assert not controller.plan.converged
    controller([0, 0.2])
    assert controller.plan.converged


@pytest.mark.parametrize(("x", "cause"), [([0, np.nan], "x holds NaN"), ([0], "one value for each of the 2 states")])
def test_a_bad_state_is_refused(x, cause):
    with pytest.raises(ioc.InputError, match=cause):
        ioc.Controller(cart(), THETA, 10)(x)


def test_an_expert_who_is_pushed_past_the_wall_is_simulated_and_fitted():
    expert = ioc.Feedback(lookahead=10, motor_noise={"push": 0.3}, disturbances={"place": 0.01})
    data = ioc.simulate(cart(), THETA, [0, 0], 30, noise_sd={"place": 0.001, "speed": 0.001}, demonstrator=expert)
    assert (data.states[..., 0] > WALL + 0.005).sum() > 10
    estimate = ioc.fit_tls(
        cart(),
        data,
        fix={"error": 10},
        noise=ioc.Noise(cov=1e-6 * np.eye(2)),
        demonstrator=ioc.Feedback(lookahead=10, disturbances=["place"]),
    )
    table = estimate.summary(0.99)
    for name, truth in {"effort": 0.1, "motor_noise[push]": 0.3, "disturbances[place]": 0.01}.items():
        assert 0.3 * truth < table.loc[name, "lower"] < truth < table.loc[name, "upper"] < 2.5 * truth
