"""What `converged` promises: the verdict on given numbers, and solves that once fooled it."""

import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc
from ioc_ppl._control.arguments import make_task
from ioc_ppl._control.certificate import is_minimum
from ioc_ppl._control.newton import assemble
from ioc_ppl._control.scales import Scales
from ioc_ppl._control.stages import Point, expand, limit_kinds
from ioc_ppl._runtime import compiled

pytestmark = pytest.mark.filterwarnings("error::ioc_ppl.ConvergenceWarning")

STEP = ioc.Problem(
    states=["x"],
    inputs=["u"],
    dynamics=lambda x, u, length, push: x + length * u / push,
    features=lambda x, u, push: {"effort": (u[0] / push) ** 2, "price": u[0] / push},
    terminal_features=lambda x, length: {"miss": (x[0] / length - 4) ** 2},
    constraints=lambda x, u, push, least, most: [u[0] - most * push, least * push - u[0]],
    context={"length": 1.0, "push": 1.0, "least": -np.inf, "most": 1.0},
    signed=["effort", "price"],
)
"""One step from 0 towards 4. Without its bounds, u² + (u − 4)² is least at 2."""


@compiled
def verdict(problem, task, point, springs):
    expansion = expand(problem, task, point)
    system, _ = assemble(expansion, springs, Scales(1.0, jnp.ones(2)), task.horizon, 0.0, False, True)
    return is_minimum(point, expansion, system, *limit_kinds(problem, task.horizon, len(springs)), 0.0, task.horizon)


def passes(units, u, force, *, x=None, held=None, effort=1.0, price=0.0, most=1.0):
    """The verdict on an input and the upper bound's multiplier, with the costates that go with them."""
    length, push, money = units
    x, held = u if x is None else x, force != 0 if held is None else held
    context = {"length": length, "push": push, "most": most}
    task = make_task(STEP, money * np.array([effort, price, 1]), [0], 1, context, None)
    point = Point(*(np.zeros((len(task.tilt), width)) for width in (2, 1, 2)))
    point.variables[0, 1], point.variables[1, 0] = push * u, length * x
    point.costates[:2], point.multipliers[0, 0] = money * 2 * (x - 4) / length, money * force / push
    springs = np.zeros_like(point.multipliers)
    springs[0, 0] = held * 1e6 * money / push**2
    return verdict(STEP, task, point, springs)


@pytest.mark.quick
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-8, 1e8, 1e-8), (1e8, 1e-8, 1e8)])
def test_each_condition_is_needed_in_any_units(units):
    assert passes(units, 1, 4) and passes(units, 2, 0, most=3.0) and passes(units, 1 + 1e-12, 4)
    assert not passes(units, 1, 4 - 2e-6, x=1 + 1e-6), "a defect"
    assert not passes(units, 2, 0, most=2 - 1e-6), "a broken limit"
    assert not passes(units, 3, -4, most=3.0), "a limit that pulls"
    assert not passes(units, 1, 4, most=1 + 1e-6), "a force from afar"
    assert not passes(units, 1, 4 + 1e-5), "forces that don't balance"
    assert not passes(units, -4, 0, effort=-2.0), "a maximum"
    assert not passes(units, 0, 0, effort=-2.0, price=8.0, most=0.0, held=True), "a maximum that touches a limit"
    assert not passes(units, np.nan, 0) and not passes(units, 1, np.inf)


@pytest.mark.parametrize(("excess", "expected"), [(-2e-7, True), (2e-7, False)])
def test_a_huge_input_at_one_step_excuses_no_broken_bound_at_another(excess, expected):
    problem = ioc.Problem(
        states=["x"],
        inputs=["u"],
        dynamics=lambda x, u: x,
        features=lambda x, u, wanted: {"miss": (u[0] - wanted) ** 2},
        constraints=lambda x, u: [u[0] - 0.048],
        context={"wanted": 0.0},
    )
    wanted = [-2.7e6, 0.048 + excess, 0.0]
    task = make_task(problem, [1.0], [0], 2, {"wanted": wanted}, None)
    point = Point(*(np.zeros((len(task.tilt), width)) for width in (2, 1, 1)))
    point.variables[:3, 1] = wanted
    assert verdict(problem, task, point, np.zeros_like(point.multipliers)) == expected


def test_a_guess_on_a_limit_does_not_make_a_minimum_of_a_maximum():
    # With the price p the cost is −u² + (p − 8)u + 16, on [0, 1]. At p = 8 its slope at 0 vanishes.
    held = ioc.solve(STEP, [-2, 12, 1], [0], 1, context={"least": 0.0})
    freed = ioc.solve(STEP, [-2, 8, 1], [0], 1, context={"least": 0.0}, guess=held)
    assert held.converged and freed.converged
    np.testing.assert_allclose([held.inputs[0, 0], freed.inputs[0, 0], freed.cost], [0, 1, 15], atol=1e-12)


@pytest.mark.parametrize(("most", "expected"), [(np.inf, 2), (1e300, 2), (1.5, 1.5)])
def test_an_infinite_bound_in_the_context_is_no_bound(most, expected):
    found = ioc.solve(STEP, [1, 0, 1], [0], 1, context={"most": most})
    assert found.converged and found.inputs[0, 0] == pytest.approx(expected, abs=1e-12)
    np.testing.assert_allclose(found.multipliers[0], [8 - 4 * expected, 0], atol=1e-12)


def test_infinity_is_refused_where_it_is_no_bound():
    with pytest.raises(ioc.InputError, match=r"context\['length'\] .*infinite.*dynamics"):
        ioc.solve(STEP, [1, 0, 1], [0], 1, context={"length": np.inf})
    with pytest.raises(ioc.InputError, match="constraints returns NaN or infinity"):
        ioc.solve(STEP, [1, 0, 1], [0], 1, context={"most": -np.inf})


TANKS = ioc.Problem(
    states=["level", "spill", "idle"],
    inputs=["fill", "drain"],
    dynamics=lambda x, u, seep: [x[0] + u[0] - u[1], 0.9 * x[1] + seep * x[0], 0.5 * x[2] + u[1]],
    features=lambda x, u, goal: {"error": (x[0] - goal) ** 2 + x[1:] @ x[1:], "effort": u @ u},
    constraints=lambda x, u: [u - np.array([0.25, np.inf]), -u],
    terminal_constraints=lambda x: x - np.inf,
    context={"seep": 0.0, "goal": 100.0},
)
"""Far below its goal, the tank is filled at the full rate and never drained. Its bounds include infinite ones."""


@pytest.mark.quick
@pytest.mark.parametrize("seep", [0.0, 1e-17, 1e-12, 1e-8])
@pytest.mark.parametrize(("spill", "goal"), [(3.0, 100.0), (1e6, 100.0), (3.0, 1e12)])
def test_a_bound_holds_beside_a_state_that_is_hardly_reached(seep, spill, goal):
    found = ioc.solve(TANKS, [1, 1], [0, spill, 0], 10, context={"seep": seep, "goal": goal})
    assert found.converged
    np.testing.assert_allclose(found.inputs, [[0.25, 0]] * 9 + [[0, 0]], rtol=0, atol=1e-10)
    assert not found.states[:, 2].any()


@pytest.mark.slow
def test_a_solution_that_is_exactly_zero_is_reached_from_a_guess():
    found = ioc.solve(TANKS, [1, 1], [0, 0, 0], 10, context={"goal": 0.0}, guess=np.full((10, 2), 0.2))
    assert found.converged and not found.inputs.any() and found.cost == 0


@pytest.mark.slow
def test_a_fit_ignores_an_infinite_bound():
    data = ioc.simulate(STEP, [3, 0, 1], [0], 1, count=20, noise_sd={"u": 0.01}, context={"most": np.inf})
    estimate = ioc.fit_tls(STEP, data, fix={"miss": 1}, without="price")
    # The optimum is u = 4/(effort + 1).
    assert estimate.converged and estimate.theta[0] == pytest.approx(4 / data.inputs.mean() - 1, rel=1e-5)


PARKING = ioc.Problem(
    states=["east", "north", "heading"],
    inputs=["speed", "turn"],
    dynamics=lambda x, u: x + 0.2 * jnp.array([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]),
    features=lambda x, u: {"effort": u @ u},
    terminal_equalities=lambda x, goal: x[:2] - goal,
    context={"goal": np.zeros(2)},
)


@pytest.mark.parametrize("heading", [0.0, 1e-12, np.pi / 2, np.pi])
@pytest.mark.slow
def test_a_car_along_an_axis_costs_what_it_does_when_turned(heading):
    def cost(angle):
        goal = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ [2, 1]
        found = ioc.solve(PARKING, [1], [0, 0, angle], 20, context={"goal": goal})
        assert found.converged
        return found.cost

    assert cost(heading) == pytest.approx(cost(0.7), rel=1e-9)


FAR = ioc.Problem(
    states=["northing"],
    inputs=["speed"],
    dynamics=lambda x, u, gain: x + gain * u,
    features=lambda x, u: {"effort": u[0] ** 2 + u[0] ** 4},
    constraints=lambda x, u: u - 2,
    terminal_equalities=lambda x, goal: x - goal,
    context={"gain": 1.0, "goal": 0.0},
)


@pytest.mark.parametrize(("origin", "gain"), [(5e6, 1.0), (5e6, 1e-3), (293.0, 1e-8)])
def test_a_goal_far_from_the_origin_is_reached(origin, gain):
    found = ioc.solve(FAR, [1], [origin], 10, context={"gain": gain, "goal": origin + 10 * gain})
    assert found.converged
    np.testing.assert_allclose(found.inputs, 1, rtol=1e-4)


def test_a_far_origin_does_not_excuse_missing_the_goal_by_a_millimetre():
    with pytest.warns(ioc.ConvergenceWarning, match="failed"):
        assert not ioc.solve(FAR, [1], [5e6], 10, context={"goal": 5e6 + 20.001}).converged
