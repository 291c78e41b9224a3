"""`solve` under JAX's transformations, against finite differences."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density

import ioc_ppl as ioc
from ioc_ppl._control.arguments import make_task
from ioc_ppl._control.problem import functions_of
from ioc_ppl._control.stages import Point, expand

HORIZON = 8
POINT = np.array([5.0, 0.7, 0.1, -0.2, 1.5, 1.1, 0.9, 0.3])


@cache
def pendulum(method):
    return ioc.Problem(
        states=["angle", "speed"],
        inputs=["torque"],
        dt=0.3,
        dynamics=ioc.discretize(lambda x, u, mass: [x[1], u[0] / mass - jnp.sin(x[0])], method=method),
        features=lambda x, u, goal: {"distance": (x[0] - goal) ** 2, "effort": u[0] ** 2},
        # The second and third repeat the first, so the active constraints are redundant. The last has no finite bound.
        constraints=lambda x, u, limit: [u[0] - limit, 2 * (u[0] - limit), u[0] ** 3 - limit**3, x[0] - np.inf],
        terminal_equalities=lambda x: x[1],
        context={"goal": 1.0, "limit": 1.0},
        parameters={"mass": dist.LogNormal()},
    )


def solve(point, guess=None, method="backward_euler"):
    context = {"goal": point[4], "limit": point[5], "dt": point[7]}
    return ioc.solve(
        pendulum(method), point[:2], point[2:4], HORIZON, context=context, parameters={"mass": point[6]}, guess=guess
    )


def summary(point, **options):
    found = solve(point, **options)
    # Redundant multipliers are only defined in sum.
    force = found.multipliers @ jnp.array([1, 2, 3 * point[5] ** 2, 0])
    return jnp.hstack([found.inputs[:, 0], found.states[-1], force, found.cost])


def score(point, guess=None, method="backward_euler"):
    return jnp.sin(summary(point, guess=guess, method=method)).sum()


def differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.stack([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts], axis=-1)


@pytest.mark.parametrize("method", ["euler", pytest.param("backward_euler", marks=pytest.mark.slow)])
def test_the_example_has_active_and_inactive_steps(method):
    found = solve(POINT, method=method)
    assert found.converged
    assert 0 < (found.multipliers.sum(1) > 0).sum() < HORIZON - 1


@pytest.mark.slow
def test_forward_derivatives_in_every_argument():
    np.testing.assert_allclose(jax.jit(jax.jacfwd(summary))(POINT), differences(summary, POINT), rtol=1e-5, atol=1e-6)


def test_the_gradient_in_every_argument():
    explicit = partial(score, method="euler")
    gradient = jax.jit(jax.grad(explicit), compiler_options={"xla_backend_optimization_level": 0})
    np.testing.assert_allclose(gradient(POINT), differences(explicit, POINT), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_gradients_from_the_solution_under_vmap():
    points = POINT * np.array([[1.0], [1.03]])
    gradients = jax.jit(jax.vmap(jax.grad(score), (0, None)))(points, solve(POINT))
    np.testing.assert_allclose(gradients, [differences(score, point) for point in points], rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_second_derivatives():
    def third_angle(part):
        return solve(jnp.asarray(POINT).at[np.array([1, 6])].set(part)).states[3, 0]

    part = POINT[[1, 6]]
    expected = differences(lambda at: differences(third_angle, at, 1e-4), part, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(third_angle))(part), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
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


def dense_pair(**more):
    """A problem with large dynamics, and the same one taken as small."""
    mixing = np.random.default_rng(0).standard_normal((40, 3)) / 5

    def dynamics(x, u, dt):
        place, speed = jnp.split(x, 2)
        hidden = jnp.tanh(jnp.outer(mixing @ place, mixing @ x[1:4]))
        speed += dt * jnp.linalg.solve(np.eye(3) + mixing.T @ hidden**2 @ mixing / 99, u * speed[0] - x[3:] ** 3)
        return jnp.concatenate([place + dt * speed, speed]) + x[::-1] / 9

    parts = {"states": list("abcdef"), "inputs": list("uvw"), "features": lambda x, u: [x @ x, u @ u]} | more
    large, small = (ioc.Problem(dynamics=dynamics, **parts) for _ in range(2))
    assert functions_of(large).dynamics.is_large
    functions_of(small).dynamics.is_large = False
    return large, small


@pytest.mark.quick
def test_large_dynamics_have_the_same_expansion_by_blocks():
    problems, rng = dense_pair(), np.random.default_rng(0)
    task = make_task(problems[0], [1, 2], np.ones(6), 7, None, None)
    point = Point(*(rng.standard_normal((len(task.tilt), width)) for width in (9, 6, 0)))
    apart, whole = jax.jit(lambda: [expand(problem, task, point)[:5] for problem in problems])()
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-11), apart, whole)


@pytest.mark.slow
def test_steps_that_keep_an_old_curvature_end_at_the_same_minimum_with_the_same_slopes():
    def solved(problem):
        def first_input(theta):
            return ioc.solve(problem, theta, np.full(6, 0.5), 12).inputs[0]

        return jax.jit(lambda theta: jax.jvp(first_input, (theta,), (jnp.array([1.0, 0.0]),)))

    large, small = dense_pair(constraints=lambda x, u: -u - 0.6, dt=0.2)
    ours, exact = solved(large), solved(small)
    for effort in 0.05, 1.0, 20.0:
        np.testing.assert_allclose(*(each(jnp.array([1.0, effort])) for each in (ours, exact)), rtol=1e-6, atol=1e-8)
