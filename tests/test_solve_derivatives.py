"""`solve` under JAX's transformations, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import ioc_ppl as ioc

HORIZON = 8
PROBLEM = ioc.Problem(
    states=["angle", "speed"],
    inputs=["torque"],
    dt=0.3,
    dynamics=ioc.discretize(lambda x, u, mass: [x[1], u[0] / mass - jnp.sin(x[0])], method="backward_euler"),
    features=lambda x, u, goal: {"distance": (x[0] - goal) ** 2, "effort": u[0] ** 2},
    # The last two repeat the first, so the active constraints are redundant.
    constraints=lambda x, u, limit: [u[0] - limit, 2 * (u[0] - limit), u[0] ** 3 - limit**3],
    terminal_equalities=lambda x: x[1],
    context={"goal": 1.0, "limit": 1.0},
    parameters={"mass": dist.LogNormal()},
)
POINT = np.array([5.0, 0.7, 0.1, -0.2, 1.5, 1.1, 0.9, 0.3])


def solve(point, guess=None):
    context = {"goal": point[4], "limit": point[5], "dt": point[7]}
    return ioc.solve(
        PROBLEM, point[:2], point[2:4], HORIZON, context=context, parameters={"mass": point[6]}, guess=guess
    )


def summary(point, guess=None):
    found = solve(point, guess)
    # Redundant multipliers are only defined in sum.
    force = found.multipliers @ jnp.array([1, 2, 3 * point[5] ** 2])
    return jnp.hstack([found.inputs[:, 0], found.states[-1], force, found.cost])


def score(point, guess=None):
    return jnp.sin(summary(point, guess)).sum()


def differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.stack([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts], axis=-1)


def test_the_example_has_active_and_inactive_steps():
    found = solve(POINT)
    assert found.converged
    assert 0 < (found.multipliers.sum(1) > 0).sum() < HORIZON - 1


def test_forward_derivatives_in_every_argument():
    np.testing.assert_allclose(jax.jit(jax.jacfwd(summary))(POINT), differences(summary, POINT), rtol=1e-5, atol=1e-6)


def test_gradients_from_the_solution_under_vmap():
    points = POINT * np.array([[1.0], [1.03]])
    gradients = jax.jit(jax.vmap(jax.grad(score), (0, None)))(points, solve(POINT))
    np.testing.assert_allclose(gradients, [differences(score, point) for point in points], rtol=1e-5, atol=1e-5)


@pytest.mark.extended
def test_second_derivatives():
    def third_angle(part):
        return solve(jnp.asarray(POINT).at[np.array([1, 6])].set(part)).states[3, 0]

    part = POINT[[1, 6]]
    expected = differences(lambda at: differences(third_angle, at, 1e-4), part, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(third_angle))(part), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.extended
def test_inside_a_numpyro_model():
    recorded = solve(POINT).inputs + 0.1

    def model():
        point = numpyro.sample("point", dist.Normal(POINT, 1.0))
        numpyro.sample("recorded", dist.Normal(solve(point).inputs, 0.1), obs=recorded)

    def density(point):
        return log_density(model, (), {}, {"point": point})[0]

    value, gradient = jax.value_and_grad(density)(POINT)
    assert value == pytest.approx(density(POINT))
    np.testing.assert_allclose(gradient, differences(density, POINT), rtol=1e-5, atol=1e-5)
