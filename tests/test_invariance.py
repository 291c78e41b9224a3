"""Units and the order of the features don't matter, and neither does the side of an obstacle."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ioc_ppl as ioc
from benchmarks.designs import SHORT_CHAINS, quietly
from tests.models import TROLLEY_THETA, changed, trolley, trolley_features, trolley_ode


@cache
def rescaled():
    """The trolley, with its units and the order of its features in the context, so one compilation serves."""

    def features(x, u, units, order):
        plain = trolley_features(x / units[:2], u / units[2], 1.5)
        return order @ (jnp.stack(list(plain.values())) * units[3:6])

    return ioc.Problem(
        states=["position", "velocity"],
        inputs=["force"],
        dynamics=ioc.discretize(lambda x, u, units: units[:2] * trolley_ode(x / units[:2], u / units[2])),
        dt=0.15,
        features=features,
        constraints=lambda x, u, units: units[6:] * jnp.array([u[0] / units[2] - 2, -u[0] / units[2] - 2]),
        context={"units": np.ones(8), "order": np.eye(3)},
    )


@cache
def results(units, order, recorded):
    """The TLS and MAP weights, the TLS intervals' ends and the posterior's quantiles, in the plain units."""
    units, order = np.array(units), np.eye(3)[list(order)]
    data = ioc.simulate(trolley(), TROLLEY_THETA, [0, 0], 20, noise_sd=dict.fromkeys(recorded, 0.03))
    inputs = None if data.inputs is None else data.inputs * units[2]
    data = changed(
        data, inputs=inputs, states=data.states * units[:2], x0=[0, None], context={"units": units, "order": order}
    )
    fix = {rescaled().weights[order[:, 0].argmax()]: 4 / units[3]}
    with quietly():
        tls, best = (fit(rescaled(), data, fix=fix) for fit in (ioc.fit_tls, ioc.fit_map))
        draws = ioc.sample(rescaled(), data, fix=fix, **SHORT_CHAINS).posterior["theta"]
    rows = np.vstack([tls.theta, best.theta, tls.interval().T, np.quantile(draws, [0.1, 0.5, 0.9], axis=(0, 1))])
    return rows @ order * units[3:6]


@pytest.mark.slow
@pytest.mark.parametrize("recorded", [("force", "velocity"), pytest.param(("position",), marks=pytest.mark.extended)])
@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.lists(st.floats(-6, 6), min_size=8, max_size=8), st.permutations(range(3)))
def test_units_and_order_change_the_answer_only_as_they_must(recorded, powers, order):
    plain = results((1.0,) * 8, (0, 1, 2), recorded)
    found = results(tuple(10.0**power for power in powers), tuple(order), recorded)
    np.testing.assert_allclose(found[:4], plain[:4], rtol=5e-4)
    assert (np.abs(found[4:] - plain[4:]) <= 0.2 * (plain[6] - plain[4]) + 1e-9).all()


@cache
def around_a_post():
    return ioc.Problem(
        states=["x", "y", "vx", "vy"],
        inputs=["ax", "ay"],
        dynamics=ioc.discretize(lambda x, u: [x[2], x[3], u[0], u[1]]),
        dt=0.2,
        features=lambda x, u: {"goal": (x[0] - 4) ** 2 + x[1] ** 2, "speed": x[2:] @ x[2:], "effort": u @ u},
        constraints=lambda x, u: 0.7**2 - (x[0] - 2) ** 2 - (x[1] - 0.15) ** 2,
    )


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.extended
def test_the_fit_stays_on_the_side_that_was_demonstrated(side):
    problem, theta = around_a_post(), np.array([1.0, 0.5, 0.8])
    swerve = np.column_stack(
        [np.cos(np.linspace(0, np.pi, 20)) * 1.2, side * 2 * np.cos(np.linspace(0, 2 * np.pi, 20))]
    )
    shown = ioc.solve(problem, theta, np.zeros(4), 20, guess=swerve)
    assert (side * shown.states[:, 1]).max() > 0.5
    states = shown.states + 0.02 * np.random.default_rng(0).standard_normal((8, 21, 4)) * [1, 1, np.nan, np.nan]
    data = ioc.Demonstrations(states=states, x0=np.zeros(4))

    posterior = ioc.sample(problem, data, fix={"goal": 1}, **SHORT_CHAINS)
    assert np.abs(posterior.posterior["states"].values[:, :, 0] - shown.states)[..., :2].max() < 0.1
    for estimate in (ioc.fit_tls(problem, data, fix={"goal": 1}), ioc.fit_map(problem, data, posterior=posterior)):
        assert np.abs(estimate.trajectories[0].states - shown.states)[:, :2].max() < 0.05
        np.testing.assert_allclose(estimate.theta, theta, rtol=0.1)
    ahead = ioc.predict(problem, posterior, np.zeros(4), 20, guess=shown, draws=20)
    assert np.abs(ahead.states - shown.states)[..., :2].max() < 0.1
