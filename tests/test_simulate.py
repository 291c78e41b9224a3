"""`simulate`: what is recorded, and with what noise."""

import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc

WHEEL = ioc.Problem(
    states=["angle", "turns"],
    inputs=["speed"],
    dynamics=lambda x, u: [x[0] + u[0], x[1] + u[0] / (2 * np.pi)],
    features=lambda x, u: {"effort": u[0] ** 2},
    constraints=lambda x, u: u - 2,
    terminal_equalities=lambda x, goal: x[0] - goal,
    outputs=lambda x, radius: {"height": radius * jnp.sin(x[0])},
    context={"goal": 6.0, "radius": 1.0},
    angles=["angle"],
)
ANGLES = np.linspace(0, 6, 6)  # The cheapest way is at a steady speed.


def record(**options):
    return ioc.simulate(WHEEL, [1], [0, 0], 5, **options)


def test_only_what_is_named_is_recorded():
    data = record(count=3, noise_sd={"turns": 0, "height": 0}, context={"radius": 2.0})
    assert data.inputs is None and np.isnan(data.states[..., 0]).all()
    np.testing.assert_allclose(data.states[..., 1], [ANGLES / (2 * np.pi)] * 3, atol=1e-9)
    np.testing.assert_allclose(data.outputs[..., 0], [2 * np.sin(ANGLES)] * 3, atol=1e-8)
    assert data.context == {"radius": 2.0}
    np.testing.assert_array_equal(data.x0, [0, 0])


def test_angles_wrap():
    recorded = record(noise_sd={"angle": 0}).states[0, :, 0]
    np.testing.assert_allclose(recorded, np.angle(np.exp(1j * ANGLES)), atol=1e-9)


def test_the_noise_is_independent_with_the_given_sd():
    data = record(count=4000, noise_sd={"speed": 0.1, "height": 0.3})
    noise = np.hstack([(data.inputs[..., 0] - 1.2) / 0.1, (data.outputs[..., 0] - np.sin(ANGLES)) / 0.3])
    np.testing.assert_allclose(noise.T @ noise / len(noise), np.eye(11), atol=0.08)


def test_the_seed_decides_the_noise():
    first, again, other = (record(noise_sd={"speed": 1}, seed=seed).inputs for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


def test_an_infeasible_task_is_refused():
    with pytest.raises(ioc.InputError, match="no optimum to record"):
        record(noise_sd={"speed": 1}, context={"goal": 11.0})
