"""`Controller`, and limits that noise has made impossible."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc
from ioc_ppl._control.problem import functions_of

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


@pytest.mark.extended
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


def test_a_reading_that_is_refused_changes_nothing():
    controller, twin = ioc.Controller(cart(), THETA, 10), ioc.Controller(cart(), THETA, 10)
    controller([0, 0]), twin([0, 0])
    plan = controller.plan
    for x, context in [([np.inf, 0], None), ([0, np.nan], None), ([0, 0], {"goal": np.inf})]:
        with pytest.raises(ioc.InputError, match="finite"):
            controller(x, context)
    assert controller.plan is plan and controller.k == 1
    np.testing.assert_array_equal(controller([0.1, 0.5]), twin([0.1, 0.5]))


@pytest.mark.parametrize("x", [[0, 0], [1.02, 0.1]], ids=["exact", "relaxed"])
def test_the_cost_is_that_of_the_plan(x):
    controller = ioc.Controller(cart(), THETA, 10)
    controller(x)
    plan = controller.plan
    assert plan.converged and controller.relaxed == (x[0] > WALL)
    assert plan.cost == pytest.approx(10 * ((plan.states[:-1, 0] - 1.5) ** 2).sum() + 0.1 * (plan.inputs**2).sum())


@pytest.mark.parametrize("far", [3, 1e3, 1e7, 3.4e38])
def test_however_far_past_the_wall_it_brakes_at_its_bound(far):
    with pytest.warns(ioc.ConvergenceWarning, match="can't meet the limits"):
        assert ioc.Controller(cart(), THETA, 10)([far, 0]) == pytest.approx([-2], abs=1e-8)


def test_the_last_plans_input_is_kept_within_the_present_bounds():
    controller = ioc.Controller(cart(), THETA, 10)
    controller([0, 0], {"goal": -5.0})
    assert controller.plan.inputs[1] == pytest.approx([-2])
    with pytest.warns(ioc.ConvergenceWarning, match="failed"):
        assert controller([1e300, 0], {"least": -0.5}) == pytest.approx([-0.5], abs=1e-12)


def roll(x, u):
    return x + 0.2 * jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]])


@cache
def rover():
    """It has a curved bound on its inputs, and may pass a boulder on either side."""
    return ioc.Problem(
        states=["east", "north", "heading"],
        inputs=["speed", "turn"],
        dynamics=roll,
        features=lambda x, u: {"error": (x[0] - 4) ** 2 + x[1] ** 2, "effort": u @ u},
        constraints=lambda x, u: [u @ u - 1, 0.5 - (x[0] - 2) ** 2 - x[1] ** 2],
    )


@pytest.mark.parametrize("glitch", [-9999, 1e7, 2**31 - 1, 3.4e38, -1e300])
@pytest.mark.parametrize("calls", [[0], [4], [3, 4, 5]], ids=["first", "later", "several"])
@pytest.mark.extended
def test_wild_readings_break_no_bound_and_spoil_no_later_call(glitch, calls):
    for sensor in range(3):
        controller, twin, x = (
            ioc.Controller(rover(), [1, 0.1], 15),
            ioc.Controller(rover(), [1, 0.1], 15),
            np.array([0, 0.05, 0]),
        )
        for k in range(8):
            expected = twin(x)
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                if k in calls:
                    warnings.simplefilter("ignore", ioc.ConvergenceWarning)
                    assert np.linalg.norm(controller(np.where(np.arange(3) == sensor, glitch, x))) <= 1 + 1e-12
                else:
                    np.testing.assert_allclose(controller(x), expected, atol=1e-7)
            x = np.array(roll(x, expected))


def test_an_input_may_be_of_any_size():
    controller = ioc.Controller(cart(), THETA, 10)
    context = {"goal": -1e20, "least": -np.inf}
    exact = ioc.solve(cart(), THETA, [0, 0], 10, context=context)
    assert exact.inputs[0, 0] < -1e20 and controller([0, 0], context) == pytest.approx(exact.inputs[0])


@pytest.mark.extended
def test_a_fit_that_rests_on_failed_plans_is_not_converged():
    expert = ioc.Feedback(lookahead=10, motor_noise={"push": 0.3}, disturbances={"place": 0.01})
    data = ioc.simulate(cart(), THETA, [0, 0], 30, noise_sd={"place": 0.001, "speed": 0.001}, demonstrator=expert)
    # At step 2 no input lies between the bounds.
    impossible = ioc.Demonstrations(
        states=data.states, x0=[0, 0], context={"least": np.where(np.arange(31) == 2, 3, -2)}
    )
    with pytest.warns(ioc.FitWarning) as seen:
        estimate = ioc.fit_tls(
            cart(),
            impossible,
            noise=ioc.Noise(cov=1e-6 * np.eye(2)),
            demonstrator=ioc.Feedback(lookahead=10, disturbances=["place"]),
        )
    assert any("No plan was found" in str(warning.message) for warning in seen) and not estimate.converged


def test_a_long_reference_is_read_at_k_and_its_last_row_holds():
    reference, x = 0.5 * np.sin(np.arange(15) / 3), np.zeros(2)
    whole, by_hand = (ioc.Controller(cart(), THETA, 10) for _ in "ab")
    for k in range(20):
        u = whole(x, {"goal": reference if k % 2 else reference.tolist()})
        np.testing.assert_array_equal(u, by_hand(x, {"goal": reference[np.minimum(k + np.arange(11), 14)]}))
        x = np.array(advance(x, u))
    with pytest.raises(ioc.InputError, match="shape"):
        whole(x, {"goal": reference[:5]})


@cache
def swing():
    return ioc.Problem(
        states=["angle", "speed"],
        inputs=["torque"],
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - 3 * jnp.sin(x[0]))],
        features=lambda x, u: {"error": 1 - jnp.cos(x[0] - 2.5) + 0.1 * x[1] ** 2, "effort": u[0] ** 2},
        constraints=lambda x, u: [u[0] - 4, -4 - u[0], x[1] - 1.5],
    )


def closed_loop(iterations, steps=60):
    controller, x, rows = ioc.Controller(swing(), THETA, 10, iterations=iterations), np.zeros(2), []
    with warnings.catch_warnings(action="error"):
        for _ in range(steps):
            u = controller(x)
            assert u == controller.plan.inputs[0]
            assert controller.plan.features["effort"] == pytest.approx((controller.plan.inputs**2).sum())
            rows.append([*x, *u, controller.plan.converged])
            x = np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - 3 * np.sin(x[0]))])
    return np.array(rows).T


@pytest.mark.parametrize("iterations", [1, 2, 5])
def test_capped_plans_keep_the_inputs_bounds_and_catch_up(iterations):
    (angle, _, torque, converged), exact = closed_loop(iterations), closed_loop(1000)
    assert not converged[0] and exact[3].all() and converged[-1] == (iterations > 2)
    assert np.abs(torque).max() == pytest.approx(4, abs=1e-8) and angle[-1] == pytest.approx(exact[0, -1], abs=1e-3)


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_capped_plans_keep_a_limit_on_the_states_without_chatter(iterations):
    (_, speed, torque, _), (_, exact_speed, exact_torque, _) = closed_loop(iterations), closed_loop(1000)
    assert exact_speed.max() == pytest.approx(1.5) and speed.max() < 1.501
    assert np.abs(np.diff(torque)).sum() < 1.5 * np.abs(np.diff(exact_torque)).sum()


@pytest.mark.extended
@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_capped_plans_swing_up_with_no_bound_to_hold_them(iterations):
    system = ioc.systems.cart_pole()
    controller, x = ioc.Controller(system.problem, system.theta, system.horizon, iterations=iterations), system.x0
    most = 5 * np.abs(ioc.solve(system.problem, system.theta, x, system.horizon).inputs).max()
    for _ in range(120):
        u = controller(x)
        assert np.abs(u) < most
        x = np.array(functions_of(system.problem).dynamics.at({"dt": system.problem.dt}, x, u))
    np.testing.assert_allclose(x, [0, np.pi, 0, 0], atol=0.02)


@pytest.mark.extended
def test_a_cap_that_is_never_reached_changes_nothing():
    np.testing.assert_allclose(closed_loop(1000), closed_loop(None), atol=1e-10)


@pytest.mark.extended
def test_no_cap_leaves_a_large_model_behind_in_a_swing_up():
    masses = np.repeat(np.linspace(1, 0.5, 4), 16) / 16
    levers = np.clip(np.arange(1, 65)[:, None] / 16 - np.arange(4), 0, 1) / 2  # of each mass, along each link

    def ode(x, u):
        angle, speed = x[:4], x[4:]
        along = jnp.stack([levers * jnp.cos(angle), levers * jnp.sin(angle)])
        whirl = (levers.T * masses @ levers * jnp.sin(angle[:, None] - angle)) @ speed**2
        forces = u - jnp.append(u[1:], 0) - whirl - 9.81 * masses @ along[1] - 0.1 * speed
        return jnp.append(speed, jnp.linalg.solve(jnp.einsum("api,p,apj->ij", along, masses, along), forces))

    def errors(x):
        return jnp.sum((x[:4] - np.pi) ** 2)

    step, most = ioc.discretize(ode), np.array([22, 12, 6, 2.5])
    chain = ioc.Problem(
        states=list("abcdefgh"),
        inputs=list("tuvw"),
        dynamics=step,
        dt=0.05,
        features=lambda x, u: {"error": errors(x), "speed": x[4:] @ x[4:], "effort": u @ u},
        terminal_features=lambda x: {"end": errors(x) + 0.1 * x[4:] @ x[4:]},
        constraints=lambda x, u: jnp.concatenate([u - most, -u - most, x[4:] - 3, -x[4:] - 3]),
    )
    advance = jax.jit(lambda x, u: step(x, u, dt=0.05))
    for cap in 1, 4, 5, 6:
        controller, x = ioc.Controller(chain, [10, 0.2, 0.03, 30], 20, iterations=cap), np.zeros(8)
        for _ in range(40):
            x = advance(x, controller(x))
        assert np.abs(x[:4] - np.pi).max() < 0.1, cap
