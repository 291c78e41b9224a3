"""A result's expert keeps to the side of an obstacle that was recorded, though a solve from rest takes the other."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import ioc_ppl as ioc
from benchmarks.designs import SHORT_CHAINS, quietly

STEPS, SD, THETA, START = 18, 0.02, [1, 4], [0, -0.2]
FIELD = ioc.Problem(
    states=["east", "north"],
    inputs=["eastwards", "northwards"],
    dynamics=lambda x, u: x + 0.25 * u,
    features=lambda x, u, goal: {"distance": ((x - goal) ** 2).sum(), "effort": u @ u},
    constraints=lambda x, u: [1 - (x[0] - 2) ** 2 - x[1] ** 2],
    context={"goal": [5.0, 0.0]},
)


def optimum(side, x0=START, steps=STEPS, **context):
    """North of the obstacle for a side of 1, and south for −1."""
    guess = np.c_[np.ones(steps), side * np.cos(np.linspace(0, np.pi, steps))]
    return ioc.solve(FIELD, THETA, x0, steps, context=context, guess=guess)


def recorded(side, seed=0):
    noise = np.random.default_rng(seed).normal(0, SD, (6, STEPS + 1, 2))
    return ioc.Demonstrations(states=optimum(side).states + noise, x0=START)


@cache
def result(kind):
    with quietly():
        if kind == "posterior":
            return ioc.sample(FIELD, recorded(1), **SHORT_CHAINS)
        return ioc.fit_tls(FIELD, recorded(1), demonstrator=ioc.Feedback() if kind == "feedback" else None)


KINDS = ["estimate", *(pytest.param(kind, marks=pytest.mark.extended) for kind in ("posterior", "feedback"))]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("call", [ioc.predict, ioc.replicate])
@pytest.mark.parametrize(("x0", "steps"), [(START, STEPS), ([0.2, -0.3], 20)])
def test_new_trials_take_the_recorded_side(kind, call, x0, steps):
    assert ioc.solve(FIELD, THETA, x0, steps).states[:, 1].min() < -0.9
    found = call(FIELD, result(kind), x0, steps, draws=40).states.mean(0)
    np.testing.assert_allclose(found, optimum(1, x0, steps).states, atol=0.05)


@pytest.mark.parametrize("call", [ioc.predict, ioc.replicate])
def test_a_guess_overrules_the_fit(call):
    found = call(FIELD, result("estimate"), START, STEPS, guess=optimum(-1), draws=40).states.mean(0)
    np.testing.assert_allclose(found, optimum(-1).states, atol=0.05)


def test_an_unlike_task_is_solved_from_rest():
    """From the fitted path the solver would go round the far side of the obstacle."""
    task = {"x0": [0.0, -3.0], "horizon": STEPS, "context": {"goal": [4.0, -3.0]}}
    found = ioc.predict(FIELD, result("estimate"), **task, draws=40).states.mean(0)
    np.testing.assert_allclose(found, ioc.solve(FIELD, THETA, **task).states, atol=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_trial_on_the_other_side_is_unlikely(kind):
    same, other = (ioc.score(FIELD, recorded(side, seed=1), result(kind)).mean() for side in (1, -1))
    truth = stats.norm.logpdf(recorded(1, seed=1).states, optimum(1).states, SD).sum((1, 2)).mean()
    assert same == pytest.approx(truth, abs=2) and other < same - 15


@pytest.mark.extended
@pytest.mark.parametrize(("fit", "options"), [(ioc.fit_map, {}), (ioc.sample, SHORT_CHAINS)])
def test_each_member_keeps_to_a_side_of_its_own(fit, options):
    sides = {"a": 1, "b": -1, "c": 1, "d": -1}
    people = ioc.Population({name: recorded(side, seed) for seed, (name, side) in enumerate(sides.items())})
    with quietly():
        found = fit(FIELD, people, **options)
    for name, side in sides.items():
        ahead = ioc.predict(FIELD, found, START, STEPS, member=name, draws=40)
        np.testing.assert_allclose(ahead.states.mean(0), optimum(side).states, atol=0.05)
    assert ioc.score(FIELD, people, found).min() > 70
