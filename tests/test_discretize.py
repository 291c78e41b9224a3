"""`discretize` against closed forms."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv, matrix_power

import ioc_ppl as ioc

# The input is a third state that never changes.
RATES = np.array([[0.0, 1, 0], [-2, -0.3, 1.5], [0, 0, 0]])
STEPS = {
    "euler": lambda change: np.eye(3) + change,
    "backward_euler": lambda change: inv(np.eye(3) - change),
    "rk4": lambda change: sum(matrix_power(change, order) / factorial(order) for order in range(5)),
}


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("method", STEPS)
def test_a_linear_system(method, substeps):
    step = ioc.discretize(lambda x, u: RATES[:2] @ jnp.hstack([x, u]), method=method, substeps=substeps)
    z = np.array([1.0, -2, 0.5])
    expected = matrix_power(STEPS[method](RATES * 0.4 / substeps), substeps) @ z
    np.testing.assert_allclose(jax.jit(step)(z[:2], z[2:], 0.4), expected[:2], rtol=1e-13)


def test_backward_euler_and_its_derivatives_on_a_stiff_quadratic():
    step = ioc.discretize(lambda x, u, decay: u - decay * x**2, method="backward_euler")

    def ours(v):
        return step(v[:1], v[1:2], v[2], decay=v[3])[0]

    def exact(v):
        return (jnp.sqrt(1 + 4 * v[2] * v[3] * (v[0] + v[2] * v[1])) - 1) / (2 * v[2] * v[3])

    def orders(function):
        at = np.array([2.0, 0.5, 0.3, 40.0])
        return jax.jit(lambda v: (function(v), jax.grad(function)(v), jax.hessian(function)(v)))(at)

    for found, expected in zip(orders(ours), orders(exact), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_backward_euler_without_a_root_is_nan():
    step = ioc.discretize(lambda x, u: 1 + x**2, method="backward_euler")
    assert np.isnan(jax.jit(step)([3.0], [0.0], 1.0)).all()


def test_the_ode_may_ask_for_dt_and_k():
    step = ioc.discretize(lambda x, u, k, dt: [k / dt], method="euler")
    np.testing.assert_allclose(step([1.0], [0.0], dt=0.25, k=3), [4.0])


@pytest.mark.parametrize(
    ("ode", "options", "message"),
    [
        (lambda x, u: u, {"method": "rk45"}, "Did you mean 'rk4'"),
        (lambda x, u: u, {"substeps": 0}, "substeps must be a whole number"),
        (lambda x: x, {}, r"must take \(x, u\)"),
        (3.0, {}, "must be a function"),
    ],
)
def test_bad_arguments(ode, options, message):
    with pytest.raises(ioc.InputError, match=message):
        ioc.discretize(ode, **options)
