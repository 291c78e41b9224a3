"""The built-in systems, against the same models written for CasADi and against published optima."""

import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks.models import BUILT_IN
from benchmarks.reference import Reference

MARKS = {"spring_damper": pytest.mark.quick, "cart_pole": pytest.mark.extended, "walk": pytest.mark.extended}
SWING_UPS = {
    "pendulum": (0, {0: 465.0328, -1: 807.7642, -0.5: 624.5854, 0.5: 329.0603, 1: 216.5721}),
    "cart_pole": (1, {0: 619.5673, -0.5: 725.8456, -0.25: 665.5100, 0.25: 617.1367, 0.5: 678.1239}),
}


def marked(names):
    return [pytest.param(name, marks=MARKS.get(name, ())) for name in names]


def optimum(system):
    return ioc.solve(system.problem, system.theta, system.x0, system.horizon)


@pytest.mark.parametrize("name", marked(BUILT_IN))
def test_the_optimum_is_ipopts(name):
    ours, theirs = optimum(getattr(ioc.systems, name)()), Reference(BUILT_IN[name], tolerance=1e-12).solve()
    assert ours.converged
    # Where a limit is active with no force on it, IPOPT stops short by the root of its tolerance.
    strict = slice(-2) if name == "glucose" else slice(None)
    np.testing.assert_allclose(ours.inputs, theirs.inputs, rtol=1e-8, atol=1e-6)
    np.testing.assert_allclose(ours.states, theirs.states, rtol=1e-8, atol=1e-6)
    np.testing.assert_allclose(ours.multipliers[strict], theirs.multipliers[strict], atol=1e-6)


@pytest.mark.parametrize("name", marked(SWING_UPS))
def test_swing_ups_reach_the_known_costs(name):
    system, (index, costs) = getattr(ioc.systems, name)(), SWING_UPS[name]
    for angle, cost in costs.items():
        found = ioc.solve(system.problem, system.theta, angle * np.eye(len(system.x0))[index], system.horizon)
        assert found.converged
        assert found.cost < cost + 1e-4


def test_the_bicycles_noise_is_on_the_steering_alone():
    system = ioc.systems.bicycle()
    inputs, data = optimum(system).inputs, system.demonstrations(count=2000, level=0.2)
    assert data.states is None
    np.testing.assert_allclose((data.inputs - inputs).std((0, 1)), [0, 0.2 * abs(inputs[:, 1].mean())], rtol=0.03)


def test_insulin_doses_are_clipped_at_zero():
    doses = ioc.systems.glucose().demonstrations(count=200, level=0.2).inputs
    assert doses.min() == 0
    assert (doses[:, -1] == 0).mean() == pytest.approx(0.5, abs=0.15)


def test_a_reach_records_only_its_position():
    system = ioc.systems.reach()
    data = system.demonstrations(count=2, level=0)
    assert data.inputs is None and np.isnan(data.states[..., 1:]).all()
    np.testing.assert_allclose(data.states[1, :, 0], optimum(system).states[:, 0])
