"""Whatever JAX can differentiate may stand in a problem's functions, fused into one kernel or not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import ioc_ppl as ioc
from ioc_ppl._control import fusion
from ioc_ppl._control.functions import UserFunction
from ioc_ppl._runtime import compiled

HORIZON, THETA, X0 = 6, np.array([1.0, 0.3]), np.array([1.0, -0.5])
GUSTS = jnp.linspace(-0.2, 0.3, HORIZON)


def with_lapack(x, u, k):
    inertia = jnp.array([[2 + jnp.cos(x[1]), 0.3], [0.3, 1.0]])
    return x + 0.3 * jnp.linalg.solve(inertia, jnp.zeros(2).at[0].set(u[0]) - jnp.sort(x))


def with_tables(x, u, k):
    drag = jnp.interp(x[0], jnp.array([-4.0, -2, 2, 4]), jnp.array([0.0, 0.1, 0.4, 0.3]))
    push = jax.lax.cond(k < 3, lambda: u[0], lambda: 0.5 * u[0])
    return jnp.array([[1, 0.3], [0, 1]]) @ x + jnp.array([0.0, push + GUSTS[k] - drag * x[1]])


def features(x, u):
    return jnp.array([x @ x, jax.nn.softplus(u[0]) + u[0] ** 2])


@pytest.mark.parametrize("dynamics", [with_lapack, pytest.param(with_tables, marks=pytest.mark.extended)])
def test_against_single_shooting(dynamics):
    def step(x, row):
        return dynamics(x, *row), THETA @ features(x, row[0])

    def cost(inputs):
        return jax.lax.scan(step, X0, (inputs[:, None], np.arange(HORIZON)))[1].sum()

    expected = minimize(jax.jit(jax.value_and_grad(cost)), np.zeros(HORIZON), jac=True, tol=1e-10)
    problem = ioc.Problem(states=["a", "b"], inputs=["u"], dynamics=dynamics, features=features)
    found = ioc.solve(problem, THETA, X0, HORIZON)
    assert found.converged
    np.testing.assert_allclose(found.inputs[:, 0], expected.x, atol=1e-6)


def test_a_kernel_that_xla_refuses_is_compiled_again(monkeypatch):
    monkeypatch.setenv("IOC_PPL_CACHE", "off")  # The cache takes the package's code to be that of its files.
    monkeypatch.setattr(fusion, "_is_plain", lambda program: True)
    sort = compiled(lambda _, values: fusion.one_kernel(jnp.sort, values))
    np.testing.assert_array_equal(sort(ioc.systems.reach().problem, np.array([3.0, 1, 2])), [1, 2, 3])


def test_a_kernel_may_ignore_an_argument():
    double = compiled(lambda _, *pair: fusion.one_kernel(lambda a, b: 2 * a + jnp.where(False, b, 0), *pair))
    np.testing.assert_array_equal(double(ioc.systems.reach().problem, np.ones(3), np.ones(3)), [2, 2, 2])


def test_new_values_and_nearby_horizons_trace_nothing(monkeypatch):
    problem = ioc.systems.spring_damper().problem
    ioc.solve(problem, [10.0, 5.0, 7.0], X0, 10)
    monkeypatch.setattr(UserFunction, "at", lambda *_: pytest.fail("The solver was traced again."))
    assert ioc.solve(problem, {"effort": 1, "speed": 2, "distance": 3}, [2, 0], 7, context={"dt": 1}).converged
