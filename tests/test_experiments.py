"""Real experiments: many tasks, poor sensors, unknown constants and unruly noise."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import ioc_ppl as ioc
from benchmarks.calibration import METHODS, interval_faults, scale_faults
from benchmarks.designs import SHORT_CHAINS, quietly
from tests.models import (
    ARM_PARAMETERS,
    ARM_THETA,
    TROLLEY_FIX,
    TROLLEY_THETA,
    arm,
    changed,
    correlated,
    trolley,
    trolley_data,
    with_outliers,
)

pytestmark = pytest.mark.extended


def assert_calibrated(problem, make_data, truth, fix, seeds=16, **options):
    """All three methods: the 90% intervals and the sds are neither too narrow nor too wide, give or take chance.

    Returns their errors (seeds, methods, unknowns), and the last posterior.
    """
    tables = []
    free = np.array([name not in fix for name in problem.weights] + [True] * (len(truth) - len(problem.weights)))
    for seed in range(seeds):
        data = make_data(seed)
        with quietly():
            posterior = ioc.sample(problem, data, fix=fix, seed=seed, **SHORT_CHAINS, **options)
            fits = ioc.fit_map(problem, data, posterior=posterior), ioc.fit_tls(problem, data, fix=fix, **options)
        assert all(fit.converged for fit in fits)
        draws = np.hstack(
            [posterior.posterior[name].values.reshape(800, -1) for name in ("theta", *problem.parameters)]
        )
        sampled = np.column_stack([draws.mean(0), draws.std(0), *np.quantile(draws, [0.05, 0.95], axis=0)])
        tables.append([sampled, *(fit.summary().to_numpy() for fit in fits)])
    tables = np.array(tables)[:, :, free]  # (seeds, methods, unknowns, the columns of a summary)
    errors = tables[..., 0] - truth[free]
    for index, method in enumerate(METHODS):
        assert not interval_faults(tables[:, index][..., [0, 2, 3]], truth[free]), method
        assert not scale_faults(errors[:, index] / tables[:, index, :, 1]), method
    return errors, posterior


def test_many_tasks_of_one_demonstration_with_their_own_lengths_paths_and_steps():
    def make_data(seed):
        rng, tasks = np.random.default_rng(seed), {}
        for index in range(12):
            steps = 9 + index
            context = {"goal": rng.normal() * np.cos(np.arange(steps + 1) / 4), "dt": rng.uniform(0.1, 0.2)}
            recorded = {"count": 1, "noise_sd": {"position": 0.02}, "context": context, "seed": 12 * seed + index}
            tasks["subject", index] = ioc.simulate(trolley(), TROLLEY_THETA, rng.normal(size=2), steps, **recorded)
        return tasks

    _, posterior = assert_calibrated(trolley(), make_data, TROLLEY_THETA, TROLLEY_FIX, seeds=32)
    inputs = posterior.posterior["inputs"].sel(task="subject, 0").values
    assert np.isfinite(inputs[:, :, :9]).all() and np.isnan(inputs[:, :, 9:]).all()


def test_waypoints_and_a_start_that_is_unknown_in_whole_or_in_part():
    starts = np.array([[0.0, 0.5], [2.5, 0.0], [0.5, -1.0]])

    def make_data(seed):
        tasks = []
        for index, given in enumerate([None, [2.5, None], [0.5, -1.0]]):
            data = ioc.simulate(
                trolley(), TROLLEY_THETA, starts[index], 20, count=3, noise_sd={"position": 0.01}, seed=3 * seed + index
            )
            data.states[:, ~np.isin(np.arange(21), [2, 5, 9, 13, 20])] = np.nan
            tasks.append(changed(data, x0=given))
        return tasks

    _, posterior = assert_calibrated(trolley(), make_data, TROLLEY_THETA, TROLLEY_FIX)
    # The guide is nearly exact here, also for the entries of x0 that are known.
    assert posterior.sample_stats["acceptance_tilt"].mean() > 0.75
    first = posterior.posterior["states"].values[:, :, :, 0].reshape(-1, 3, 2)
    assert (np.abs(first.mean(0) - starts) <= 4 * first.std(0) + 1e-12).all()
    assert first.std(0).max() < 0.125  # Four sds are less than the starts differ by.
    np.testing.assert_array_equal(first.std(0) > 1e-9, [[True, True], [False, True], [False, False]])


def test_an_arm_seen_at_its_hand_with_gaps_a_signed_weight_and_unknown_constants():
    def make_data(seed):
        rng, tasks = np.random.default_rng(seed), []
        for index, x0 in enumerate([[0.0, 1.0, 0, 0], [1.4, 0.6, 0, 0], [0.2, 2.0, 0.5, 0]]):
            recorded = {
                "noise_sd": {"hand_x": 0.003, "hand_y": 0.003},
                "parameters": ARM_PARAMETERS,
                "seed": 3 * seed + index,
            }
            data = ioc.simulate(arm(), ARM_THETA, x0, 20, count=3, **recorded)
            data.outputs[rng.random(data.outputs.shape) < 0.2] = np.nan
            tasks.append(data)
        return tasks

    truth = np.hstack([ARM_THETA, *ARM_PARAMETERS.values()])
    assert_calibrated(arm(), make_data, truth, {"miss": 1.0}, seeds=6)


@cache
def turntable():
    """It must end at rest on its goal, within a speed limit that nobody told us, and its encoder wraps."""
    return ioc.Problem(
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=ioc.discretize(lambda x, u: [x[1], u[0] - 0.4 * x[1]], method="euler"),
        dt=0.25,
        features=lambda x, u, k, goal: {"late": k / 20 * (x[0] - goal) ** 2, "rate": x[1] ** 2, "effort": u[0] ** 2},
        constraints=lambda x, u, top: x[1] - top,
        terminal_equalities=lambda x, goal: x[0] - goal,
        terminal_constraints=lambda x: [x[1] - 0.05, -x[1] - 0.05],
        context={"goal": 7.0},
        parameters={"top": dist.Uniform(1.6, 6.0)},
        angles=["angle"],
    )


def test_wrapping_angles_terminal_conditions_and_an_unknown_limit():
    def make_data(seed):
        recorded = {"noise_sd": {"angle": 0.02}, "parameters": {"top": 2.2}, "seed": seed}
        return ioc.simulate(turntable(), [2.0, 0.5, 1.0], [0, 0], 20, **recorded)

    assert np.nanmax(make_data(0).states) <= np.pi
    _, posterior = assert_calibrated(turntable(), make_data, np.array([2.0, 0.5, 1.0, 2.2]), {"effort": 1.0}, seeds=10)
    np.testing.assert_allclose(posterior.posterior["states"][..., -1, 0], 7.0, atol=1e-7)


@pytest.mark.parametrize("start", [0.3, 3.5])
def test_the_turn_of_an_unknown_start_is_found(start):
    recorded = {"noise_sd": {"angle": 0.01}, "parameters": {"top": 1.8}, "context": {"goal": start + 6}}
    data = changed(ioc.simulate(turntable(), [2.0, 0.5, 1.0], [start, 0], 20, **recorded), x0=[None, 0])
    estimate = ioc.fit_tls(turntable(), data)
    assert estimate.trajectories[0].states[0, 0] == pytest.approx(start, abs=0.02)
    assert not ioc.check(turntable(), data, estimate).findings


@cache
def shuttle():
    """One feature, so only its constants are unknown. It can't reverse, and its limit is far below its prior."""
    return ioc.Problem(
        states=["place", "speed"],
        inputs=["push"],
        dynamics=ioc.discretize(lambda x, u: [x[1], u[0]]),
        dt=0.2,
        features=lambda x, u: {"effort": u[0] ** 2},
        constraints=lambda x, u, most: [u[0] - most, -x[1]],
        terminal_equalities=lambda x, goal: [x[0] - goal, x[1]],
        parameters={"most": dist.LogNormal(3.5, 1.0), "goal": dist.Normal(2.0, 3.0)},
    )


@pytest.mark.filterwarnings("ignore::ioc_ppl.IdentifiabilityWarning")
@pytest.mark.parametrize(
    ("x0", "most", "known"),
    [([0, 0], 1.0, ["most", "goal"]), (None, 30.0, ["goal"])],
)
def test_a_limit_far_below_its_prior_and_an_unknown_start_on_a_limit(x0, most, known):
    truth, noise_sd = {"most": most, "goal": 4.0}, {"place": 0.004, "speed": 0.01}
    for seed in range(4):
        data = ioc.simulate(shuttle(), [1], [0, 0], 20, noise_sd=noise_sd, parameters=truth, seed=seed)
        with quietly():  # One of these data sets has a false alarm.
            estimate = ioc.fit_tls(shuttle(), changed(data, x0=x0))
        assert estimate.converged and estimate.theta == 1
        for name, row in estimate.summary().loc[known].iterrows():
            assert abs(row["estimate"] - truth[name]) < 4 * row["sd"] < 0.04


def test_a_limit_that_is_never_reached_isnt_fitted_to_the_noise():
    for seed in range(8):
        recorded = {"noise_sd": {"push": 0.1}, "parameters": {"most": 30.0, "goal": 4.0}, "seed": seed}
        with pytest.warns(ioc.IdentifiabilityWarning, match="'most'"):
            most = ioc.fit_tls(shuttle(), ioc.simulate(shuttle(), [1], [0, 0], 20, **recorded)).summary().loc["most"]
        assert most["upper"] > 5 * most["lower"] and most["lower"] < 30 < most["upper"] < np.inf


def test_autocorrelated_noise_keeps_its_coverage():
    noise = ioc.Noise(autocorrelated=True)
    _, posterior = assert_calibrated(trolley(), correlated, TROLLEY_THETA, TROLLEY_FIX, seeds=20, noise=noise)
    assert posterior.posterior["noise_correlation"].mean() == pytest.approx(0.95, abs=0.05)


def test_heavy_tails_shrug_off_outliers():
    noise = ioc.Noise(heavy_tails=True)
    errors, _ = assert_calibrated(trolley(), with_outliers, TROLLEY_THETA, TROLLEY_FIX, seeds=20, noise=noise)
    with quietly():
        clean = [
            ioc.fit_tls(trolley(), trolley_data(seed), fix=TROLLEY_FIX).theta - TROLLEY_THETA for seed in range(20)
        ]
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 1.5 * np.sqrt(np.mean(np.square(clean), axis=0))[1:]).all()


def test_all_the_noise_options_together_with_gaps():
    def make_data(seed):
        rng, data = np.random.default_rng(seed + 100), correlated(seed, 0.7)
        data.inputs += 2.0 * (rng.random(data.inputs.shape) < 0.02) * rng.choice([-1, 1], data.inputs.shape)
        data.inputs[rng.random(data.inputs.shape) < 0.15] = np.nan
        return data

    noise = ioc.Noise(autocorrelated=True, heavy_tails=True)
    assert_calibrated(trolley(), make_data, TROLLEY_THETA, TROLLEY_FIX, seeds=12, noise=noise)


@pytest.mark.parametrize(
    ("name", "angles"),
    [
        ("pendulum", [0, -1, -0.5, 0.5, 1]),
        ("cart_pole", [0, -0.5, -0.25, 0.25, 0.5]),
    ],
)
def test_swing_ups_without_noise_give_their_weights(name, angles):
    system = getattr(ioc.systems, name)()
    problem, exact = system.problem, dict.fromkeys(system.problem.states, 0.0)
    starts = np.outer(angles, np.array(problem.states) == "angle")
    tasks = [ioc.simulate(problem, system.theta, x0, system.horizon, count=1, noise_sd=exact) for x0 in starts]
    estimate = ioc.fit_tls(problem, tasks, fix={problem.weights[0]: system.theta[0]})
    np.testing.assert_allclose(estimate.theta, system.theta, rtol=1e-5)


def test_a_constrained_cart_pole_with_its_force_limit_and_length_unknown():
    def ode(x, u, length):
        sin, cos, whirl = jnp.sin(x[1]), jnp.cos(x[1]), length * x[3] ** 2
        inertia = 0.5 + 0.5 * sin**2
        turn = -u[0] * cos - 0.5 * whirl * sin * cos - 10 * sin
        return [x[2], x[3], (u[0] + 0.5 * sin * (whirl + 10 * cos)) / inertia, turn / (length * inertia)]

    def offsets(x):
        return dict(zip("pqvw", (x - jnp.array([0, jnp.pi, 0, 0])) ** 2, strict=True))

    problem = ioc.Problem(
        states=list("pqvw"),
        inputs=["force"],
        dynamics=ioc.discretize(ode, method="euler"),
        dt=0.1,
        features=lambda x, u: offsets(x) | {"effort": u[0] ** 2},
        terminal_features=offsets,
        constraints=lambda x, u, limit: [u[0] - limit, -u[0] - limit, x[0] - 0.8, -x[0] - 0.8],
        parameters={"limit": dist.LogNormal(np.log(8.0), 0.5), "length": dist.LogNormal(0.2, 0.3)},
    )
    theta, constants = [0.1, 1, 0.1, 0.1, 0.1], {"limit": 5.0, "length": 1.0}
    spread = ioc.solve(problem, theta, np.zeros(4), 35, parameters=constants).states.std(0)
    noise_sd = dict(zip("pqvw", 0.05 * spread, strict=True))
    data = ioc.simulate(problem, theta, np.zeros(4), 35, count=5, noise_sd=noise_sd, parameters=constants)
    with quietly():
        draws = ioc.sample(problem, data, fix={"q": 1}, **SHORT_CHAINS).posterior
    for name, truth in {"theta": theta, **constants}.items():
        assert (
            np.abs(draws[name].mean(("chain", "draw")) - truth) <= 3.5 * draws[name].std(("chain", "draw")) + 1e-12
        ).all()
    # A posterior as wide as the prior would pass the check above.
    assert (draws["theta"].std(("chain", "draw")) < np.array(theta)).all()
    assert draws["limit"].std() < 0.25 and draws["length"].std() < 0.05
