"""Awkward starts, guesses, and the warm path that the fits and the sampler take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks.models import CAR, CRUISE, WALL, stretched
from ioc_ppl._control.arguments import make_task
from ioc_ppl._control.attempt import start_from
from ioc_ppl._control.solver import cold_start, minimize, warm_start
from ioc_ppl._control.stages import Tracking
from ioc_ppl._runtime import compiled

HORIZON, THETA = 20, np.array([1.0, 4.0])
PLANE = ioc.Problem(
    states=["east", "north"],
    inputs=["east_speed", "north_speed"],
    dynamics=lambda x, u: x + 0.25 * u,
    features=lambda x, u, goal: {"distance": ((x - goal) ** 2).sum(), "effort": u @ u},
    constraints=lambda x, u, wall: [1 - (x[0] - 2) ** 2 - x[1] ** 2, wall - x[0], u[0] - 2, -u[0] - 2],
    context={"goal": [5.0, 0.0], "wall": -1.0},
)
"""A point that passes a unit disc at (2, 0). From the origin, the two sides are mirror images."""

SUMMIT = ioc.Problem(
    states=["angle", "speed"],
    inputs=["torque", "idle"],
    dynamics=lambda x, u: x + 0.1 * jnp.array([x[1], u[0] - jnp.sin(x[0])]),
    features=lambda x, u: {"depth": 1 + jnp.cos(x[0]), "effort": u[0] ** 2 + x[1] ** 2},
)
"""A pendulum whose cost has no slope while it hangs at rest."""

run = compiled(minimize)
at_rest = compiled(start_from)


def detour(side):
    return np.column_stack([np.ones(HORIZON), side * np.cos(np.linspace(0, np.pi, HORIZON))])


def side_of(states):
    return np.sign(states[np.abs(states[: HORIZON + 1, 0] - 2).argmin(), 1])


def minimum(task, start):
    return jax.device_get(run(PLANE, task, jax.tree.map(np.asarray, start)))


def test_a_symmetric_start_leaves_its_ridge():
    found = ioc.solve(PLANE, THETA, [0, 0], HORIZON)
    assert found.converged
    assert found.cost == pytest.approx(ioc.solve(PLANE, THETA, [0, 0], HORIZON, guess=detour(1)).cost)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_guess_picks_the_side(side):
    x0 = [0, -0.2 * side]  # This makes the guessed side the dearer one.
    first = ioc.solve(PLANE, THETA, x0, HORIZON, guess=detour(side))
    second = ioc.solve(PLANE, [1.5, 3], x0, HORIZON, guess=first)
    assert first.converged and second.converged
    assert side_of(first.states) == side_of(second.states) == side
    assert first.cost > ioc.solve(PLANE, THETA, x0, HORIZON, guess=detour(-side)).cost


def test_a_solution_is_its_own_answer():
    first = ioc.solve(PLANE, THETA, [0, 0.3], HORIZON)
    again = ioc.solve(PLANE, THETA, [0, 0.3], HORIZON, guess=first)
    np.testing.assert_allclose(again.inputs, first.inputs, atol=1e-9)
    np.testing.assert_allclose(again.multipliers, first.multipliers, atol=1e-6)


@pytest.mark.parametrize("offset", [0.0, 1e-9])
def test_a_start_at_the_goal_stays_there(offset):
    found = ioc.solve(PLANE, THETA, [5 + offset, 0], HORIZON)
    assert found.converged
    assert np.abs(found.inputs).max() <= offset


def test_a_start_on_a_bound_that_it_leaves():
    found, free = (ioc.solve(PLANE, THETA, [0, 0.3], HORIZON, context={"wall": wall}) for wall in (0.0, -1.0))
    assert found.converged
    np.testing.assert_allclose(found.inputs, free.inputs, atol=1e-8)
    np.testing.assert_allclose(found.multipliers, free.multipliers, atol=1e-6)


def test_a_start_on_a_bound_that_holds_it():
    found = ioc.solve(PLANE, THETA, [0, 0], HORIZON, context={"wall": 0.0, "goal": [-3, 0]})
    assert found.converged
    np.testing.assert_allclose(found.states, 0, atol=1e-9)
    np.testing.assert_allclose(found.multipliers[1:, 1], 2 * 3 * THETA[0], rtol=1e-7)


@pytest.mark.parametrize("money", [1e-6, 1.0, 1e6])
def test_a_start_on_a_summit_with_an_idle_input(money):
    found, tipped = (ioc.solve(SUMMIT, money * np.array([1, 0.1]), [angle, 0], 30) for angle in (0.0, 1e-7))
    assert found.converged and tipped.converged
    assert abs(found.states[-1, 0]) == pytest.approx(np.pi, abs=0.3)
    assert found.cost == pytest.approx(tipped.cost, rel=1e-5)
    assert np.abs(found.inputs[:, 1]).max() < 1


def test_a_cost_that_is_undefined_at_zero_input():
    cake = ioc.Problem(
        states=["left"],
        inputs=["eaten"],
        dynamics=lambda x, u: x - u,
        features=lambda x, u, k: [-(0.9**k) * jnp.log(u[0])],
        terminal_constraints=lambda x: -x,
    )
    found, discount = ioc.solve(cake, [1], [7], 10), 0.9 ** np.arange(10)
    assert found.converged
    np.testing.assert_allclose(found.inputs[:, 0], 7 * discount / discount.sum(), rtol=1e-8)


@pytest.mark.parametrize("side", [-1, 1])
def test_tracking_then_warm_starts_keep_to_the_recorded_side(side):
    task = make_task(PLANE, THETA, [0, 0], HORIZON, None, None)
    recorded = ioc.solve(PLANE, THETA, [0, 0], HORIZON, guess=detour(side)).states
    target = np.hstack([0 * recorded, recorded + 0.02 * np.random.default_rng(0).standard_normal(recorded.shape)])
    tracking = task._replace(theta=0 * THETA, tracking=Tracking(target, np.ones_like(target) * [0, 0, 1, 1]))
    tracked = minimum(tracking, cold_start(PLANE, np.roll(target, 2, axis=1), guessed=True))
    assert tracked.converged
    np.testing.assert_allclose(tracked.point.variables[:, :2], recorded, atol=0.1)

    task = task._replace(tracking=Tracking(target, 0 * target))
    solution = minimum(task, warm_start(tracked))
    np.testing.assert_allclose(solution.point.variables[:, :2], recorded, atol=1e-7)
    rng, counts = np.random.default_rng(1), []
    for _ in range(50):
        tilt = 0.01 * rng.standard_normal(task.tilt.shape)
        nearby = task._replace(theta=THETA * np.exp(0.02 * rng.standard_normal(2)), tilt=tilt)
        solution = minimum(nearby, warm_start(solution))
        assert solution.converged and side_of(solution.point.variables) == side
        counts.append(solution.iterations)
    assert np.median(counts) <= 4


def test_an_infeasible_task_takes_few_iterations():
    wall = np.where(np.arange(HORIZON + 1) == 5, 4.0, -1.0)  # Five steps cover 2.5 at most.
    task = make_task(PLANE, THETA, [0, 2], HORIZON, {"wall": wall}, None)
    blank = np.zeros((len(task.tilt), 4))
    solution = minimum(task._replace(tracking=Tracking(blank, blank)), cold_start(PLANE, blank, guessed=False))
    assert not solution.converged
    assert solution.iterations < 200


@pytest.mark.parametrize(
    ("model", "cold", "warm"),
    [
        (CRUISE, 10, 7),
        pytest.param(CAR, 35, 7, marks=pytest.mark.extended),
        pytest.param(WALL, 80, 100, marks=pytest.mark.extended),
    ],
    ids=["speed", "car", "position"],
)
def test_a_long_arc_on_a_limit_takes_few_iterations(model, cold, warm):
    rng = np.random.default_rng(0)
    for finer in True, False:
        x0, dt = stretched(model, 1000, finer=finer)
        task = make_task(model.problem, model.theta, x0, 1000, {"dt": dt}, None)
        first = run(model.problem, task, jax.device_get(at_rest(model.problem, task, None)))
        nearby = task._replace(theta=task.theta * np.exp(0.2 * rng.standard_normal(len(task.theta))))
        second = run(model.problem, nearby, jax.tree.map(np.asarray, warm_start(jax.device_get(first))))
        assert first.converged and second.converged
        assert (first.point.multipliers[:, 0] > 0).sum() > 300
        assert first.iterations <= cold and second.iterations <= warm
