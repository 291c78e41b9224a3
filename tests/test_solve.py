"""The forward solver against CasADi and IPOPT."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks import models
from benchmarks.families import CURVED, FAMILIES, OBSTACLE
from benchmarks.reference import Fatrop, Optimum, Reference


def solve(model, draw, **options):
    return ioc.solve(model.problem, draw.theta, draw.x0, model.horizon, context={"c": draw.constants}, **options)


def assert_same(ours, theirs):
    assert ours.converged and theirs.converged
    np.testing.assert_allclose(ours.inputs, theirs.inputs, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, rtol=1e-6, atol=1e-6)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-8)


@pytest.mark.filterwarnings("ignore:The solve failed. The problem is infeasible")
@pytest.mark.parametrize(
    "name", ["obstacle", *(pytest.param(name, marks=pytest.mark.extended) for name in FAMILIES if name != "obstacle")]
)
def test_random_problems(name):
    model, draw_from = FAMILIES[name]
    reference, solved = Reference(model, max_iter=300), 0
    for seed in range(20):
        draw = draw_from(np.random.default_rng(seed))
        ours, theirs = solve(model, draw), reference.solve(**draw._asdict())
        if not (ours.converged or theirs.converged):
            continue
        if name in ("curved", "obstacle", "swing", "fuel") and ours.converged:
            # These have several minima, so IPOPT is asked whether it stays at ours.
            theirs = reference.solve(**draw._asdict(), guess=Optimum(*ours[:6], duals=0.0))
        assert_same(ours, theirs)
        solved += 1
    assert solved >= 14


@pytest.mark.parametrize(("model", "cost"), [(models.CONSTRAINED_CART_POLE, 180.1867), (models.QUADROTOR, None)])
@pytest.mark.extended
def test_larger_constrained_problems(model, cost):
    ours = ioc.solve(model.problem, model.theta, model.x0, model.horizon)
    assert_same(ours, Reference(model).solve())
    assert ours.multipliers.max() > 0
    assert cost is None or ours.cost == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize("horizon", [1, pytest.param(1000, marks=pytest.mark.extended)])
def test_extreme_horizons(horizon):
    model = replace(models.SPRING_DAMPER, horizon=horizon)
    ours = ioc.solve(ioc.systems.spring_damper().problem, model.theta, model.x0, horizon)
    assert ours.states.shape == (horizon + 1, 2)
    assert_same(ours, Reference(model).solve())


def test_padding_changes_nothing():
    draw = OBSTACLE.draw(np.random.default_rng(3))
    ours = ioc.solve(OBSTACLE.model.problem, draw.theta, draw.x0, 17, context={"c": draw.constants})
    shorter = Reference(replace(OBSTACLE.model, horizon=17))
    assert_same(ours, shorter.solve(**draw._asdict(), guess=Optimum(*ours[:6], duals=0.0)))


@pytest.mark.parametrize("zero", range(6))
@pytest.mark.extended
def test_a_weight_may_be_zero(zero):
    draw = CURVED.draw(np.random.default_rng(1))
    draw.theta[zero] = 0.0
    ours = solve(CURVED.model, draw)
    theirs = Reference(CURVED.model).solve(**draw._asdict(), guess=ours)
    assert ours.converged
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-8)


def test_an_unreachable_goal_is_not_converged():
    draw = OBSTACLE.draw(np.random.default_rng(0))
    draw.constants[3] = 20.0  # At full speed the unicycle covers 8.
    with pytest.warns(ioc.ConvergenceWarning, match="infeasible"):
        found = solve(OBSTACLE.model, draw)
    assert not found.converged
    assert np.isfinite(found.states).all()


@pytest.mark.parametrize("model", [replace(models.BICYCLE, method="rk4"), models.CRUISE], ids=["bicycle", "cruise"])
@pytest.mark.extended
def test_fatrop_finds_the_same_cost(model):
    ours = ioc.solve(model.problem, model.theta, model.x0, model.horizon)
    assert ours.converged and ours.multipliers.any()
    assert Fatrop(model).cost() == pytest.approx(ours.cost, rel=1e-6)


def test_the_features_add_up_to_the_cost_in_every_trajectory():
    system = ioc.systems.spring_damper()
    problem, task = system.problem, (system.x0, system.horizon)
    estimate = ioc.fit_tls(problem, system.demonstrations(), fix={problem.weights[0]: 1})
    controller = ioc.Controller(problem, estimate.theta, system.horizon)
    controller(system.x0)
    solved = ioc.solve(problem, estimate.theta, *task)
    traced = jax.jit(lambda theta: ioc.solve(problem, theta, *task))(estimate.theta)
    assert solved.features[problem.weights[-1]] == pytest.approx((solved.inputs**2).sum())
    for found in solved, traced, controller.plan, estimate.trajectories[0]:
        assert tuple(found.features) == problem.weights
        assert estimate.theta @ np.array([*found.features.values()]) == pytest.approx(found.cost)
    ahead = ioc.predict(problem, estimate, *task, draws=5)
    np.testing.assert_allclose(ahead.features[problem.weights[-1]], (ahead.inputs**2).sum((1, 2)))
