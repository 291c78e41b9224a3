"""A fit is the optimum that it claims to be, and its intervals and draws are those that the likelihood supports."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import optimize, stats

import ioc_ppl as ioc
from benchmarks.designs import holds, quietly
from tests.models import TROLLEY_THETA, make_trolley, trolley, trolley_data, trolley_features

MASS = {"states": ["x", "v"], "dynamics": lambda x, u, dt: [x[0] + dt * x[1] + dt**2 / 2 * u[0], x[1] + dt * u[0]]}


def fitted(problem, data, **options):
    """The estimate, and the weights that are named as undetermined."""
    with quietly():
        estimate = ioc.fit_tls(problem, data, **options)
    findings = ioc.check(problem, data, estimate).findings
    return estimate, {name for finding in findings if "don't determine" in finding.message for name in finding.weights}


@pytest.mark.extended
def test_a_cost_without_running_weights_cant_copy_each_trial():
    problem = ioc.Problem(
        **MASS,
        inputs=["u"],
        dt=0.05,
        features=lambda x, u, dt: {"error": dt * (x[0] - 1) ** 2, "speed": dt * x[1] ** 2, "effort": dt * u[0] ** 2},
        terminal_features=lambda x: {"miss": (x[0] - 1) ** 2 + 0.01 * x[1] ** 2},
    )
    rng, phase = np.random.default_rng(1), np.linspace(0, 1, 21)
    paths = phase**2 * (3 - 2 * phase) + rng.normal(0, 0.4, (10, 1)) * np.sin(np.pi * phase) ** 2
    data = [
        ioc.Demonstrations(states=np.c_[path + rng.normal(0, 0.003, 21), np.nan * path], x0=[0, 0], context={"dt": dt})
        for path, dt in zip(paths, np.geomspace(0.015, 0.06, 10), strict=True)
    ]
    estimate, _ = fitted(problem, data, fix={"miss": 1})
    for task, plan in zip(data, estimate.trajectories, strict=True):
        fresh = ioc.solve(problem, estimate.theta, [0, 0], 20, context=task.context)
        np.testing.assert_allclose(plan.states[:, 0], fresh.states[:, 0], atol=1e-4)


@cache
def soft_limit():
    return ioc.Problem(
        **MASS,
        inputs=["u", "excess"],
        dt=0.1,
        context={"goal": 1.0},
        parameters={"limit": dist.LogNormal(0.0, 1.0)},
        constraints=lambda x, u, limit: [x[1] - limit - u[1], -u[1]],
        features=lambda x, u, goal: {"error": (x[0] - goal) ** 2, "effort": u[0] ** 2, "by": u[1], "square": u[1] ** 2},
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_search_goes_on_across_changes_of_the_active_set(seed):
    problem, goals = soft_limit(), [{"goal": 1.5}, {"goal": 2.5}]
    plans = [
        ioc.solve(problem, [1, 0.2, 0.5, 2], [0, 0], 40, context=goal, parameters={"limit": 0.8}) for goal in goals
    ]
    seen = np.random.default_rng(seed).normal([plan.states for plan in plans], 0.01, (4, 2, 41, 2))
    data = [ioc.Demonstrations(states=seen[:, index], x0=[0, 0], context=goal) for index, goal in enumerate(goals)]
    ours, truths = (
        (((seen - [plan.states for plan in each]) / 0.01) ** 2).sum()
        for each in (fitted(problem, data)[0].trajectories, plans)
    )
    assert ours < truths + 1


@pytest.mark.extended
def test_a_weak_weight_leaves_the_bands_of_a_well_known_motion_tight():
    problem = ioc.Problem(
        **MASS,
        inputs=["u"],
        dt=0.1,
        features=lambda x, u: {"error": (x[0] - 1) ** 2, "effort": u[0] ** 2},
        terminal_equalities=lambda x: [x[0] - 1, x[1]],
    )
    estimate, _ = fitted(problem, ioc.simulate(problem, [5, 2], [0, 0], 10, count=30, noise_sd={"x": 0.02}))
    assert ioc.replicate(problem, estimate, [0, 0], 10).states[:, 3, 0].std() == pytest.approx(0.02, rel=0.25)


@pytest.mark.slow
def test_a_bang_bang_fit_spans_its_flat_stretch_and_scores_as_the_truth_does(tmp_path):
    problem = ioc.Problem(
        states=["x", "v"],
        inputs=["u"],
        dynamics=lambda x, u: x + 0.1 * jnp.array([x[1], u[0]]),
        features=lambda x, u: {"progress": -x[0], "fuel": u[0]},
        constraints=lambda x, u: [u[0] - 1, -u[0]],
    )
    worth = np.arange(18, -2, -1) * np.arange(19, -1, -1) / 200  # the progress that each step's input makes
    true = 1.0 * (worth > 0.5)[:, None]
    data, new = (
        ioc.Demonstrations(inputs=np.random.default_rng(s).normal(true, 0.05, (10, 20, 1)), x0=[0, 0]) for s in (2, 3)
    )
    fitted(problem, data, fix={"progress": 1})[0].save(tmp_path / "estimate.nc")
    estimate = ioc.load(tmp_path / "estimate.nc")
    np.testing.assert_allclose(estimate.interval()[1], [worth[worth < 0.5].max(), worth[worth > 0.5].min()], atol=0.01)
    best = stats.norm.logpdf(new.inputs, true, 0.05).sum((1, 2)).mean()
    assert ioc.score(problem, new, estimate).mean() == pytest.approx(best, abs=2)


@pytest.mark.extended
def test_full_matrices_leave_open_only_what_a_flat_direction_moves():
    """Two inputs steer a and b, and a third steers c alone, so nothing sets the scale of one part against the other."""
    problem = ioc.Problem(
        states=["a", "b", "c"],
        inputs=["u", "v", "w"],
        dynamics=lambda x, u: [
            x[0] + 0.1 * x[1] + 0.05 * u[1],
            x[1] + 0.1 * u[0] + 0.02 * u[1],
            0.9 * x[2] + 0.1 * u[2],
        ],
        features=lambda x, u: (
            {"aa": x[0] ** 2, "bb": x[1] ** 2, "ab": x[0] * x[1], "cc": x[2] ** 2}
            | {"uu": u[0] ** 2, "vv": u[1] ** 2, "uv": u[0] * u[1], "ww": u[2] ** 2}
        ),
        signed=["ab", "uv"],
    )
    theta, starts, noise_sd = (
        np.array([2, 1, 0.5, 1, 0.3, 0.4, 0.1, 0.2]),
        [[1, 0, 1], [0, 1, -1]],
        dict.fromkeys("abc", 0.01),
    )
    data = [ioc.simulate(problem, theta, x0, 30, count=5, noise_sd=noise_sd, seed=2 + i) for i, x0 in enumerate(starts)]
    apart = np.isin(problem.weights, ["cc", "ww"])
    for fix, determined in ({"aa": 2}, ~apart), ({"cc": 1}, apart):
        estimate, named = fitted(problem, data, fix=fix)
        ends = estimate.interval(0.99)
        assert estimate.converged and named == {"cc", "ww"} and holds(ends, theta).all()
        assert (np.isfinite(ends).all(1) == determined).all()
    predicted = ioc.predict(problem, estimate, starts[0], 30)
    assert predicted.converged.all() and predicted.states.std(0).max() < 0.01


@pytest.mark.extended
def test_either_of_two_equal_features_may_take_all_of_their_weight():
    problem = make_trolley(features=lambda x, u, goal: trolley_features(x, u, goal) | {"twin": x[1] ** 2})
    data = trolley_data(count=1)
    (both, named), (alone, _) = (fitted(problem, data, fix={"effort": 0.5}, without=held) for held in ((), "twin"))
    assert named == {"speed", "twin"}
    np.testing.assert_allclose(both.interval()[[1, 3]], [[0, alone.interval()[1, 1]]] * 2, rtol=0.08)


@pytest.mark.slow
def test_a_skewed_interval_is_near_that_of_the_profile_likelihood_and_errs_on_the_wide_side():
    data = trolley_data(count=1, sd=0.25)
    estimate, _ = fitted(trolley(), data, fix={"effort": 0.5}, noise=ioc.Noise(cov=[[0.25**2]]))

    def squares(error, speed):
        return ((ioc.solve(trolley(), [error, speed, 0.5], [0, 0], 20).inputs - data.inputs) ** 2).sum() / 0.25**2

    least = squares(*estimate.theta[:2])
    for end in estimate.interval()[0]:
        best = optimize.minimize_scalar(
            lambda log, end=end: squares(end, np.exp(log)), bracket=np.log(TROLLEY_THETA[1:])
        )
        assert 0.85 < np.sqrt(best.fun - least) / stats.norm.ppf(0.95) < 1.7
