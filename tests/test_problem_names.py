"""A model's entries are read by their names, and its functions by what they compute."""

from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ioc_ppl as ioc
from ioc_ppl._control.kinks import possible_kinks
from ioc_ppl._control.problem import functions_of

# They aren't in alphabetical order, into which JAX sorts a dict.
STATES = ["tank", "air", "pipe"]
X, U = np.split(np.random.default_rng(0).normal(size=4), [3])


def plant(**changes):
    parts = {"states": STATES, "inputs": ["heat"], "dynamics": lambda x, u: x + u, "features": lambda x, u: u**2}
    return ioc.Problem(**parts | changes)


def feature(function):
    features = functions_of(plant(features=lambda x, u: function(x))).features
    return lambda x: features.at({}, x, U)


def named(name, function):
    function.__name__ = name
    return jax.jit(function)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: named("hypot", lambda a, b: a - 2 * b)(x[0], x[1]), X[0] - 2 * X[1]),
        (lambda x: jax.jit(wraps(jnp.hypot)(lambda a, b: a * b))(x[0], x[1]), X[0] * X[1]),
        (lambda x: jax.grad(jnp.hypot)(x[0], x[1]), X[0] / np.hypot(X[0], X[1])),
        (lambda x: jax.vmap(jnp.hypot)(jnp.outer(x, x), x).ravel(), np.hypot(np.outer(X, X), X[:, None]).ravel()),
    ],
    ids=["own", "wrapper", "derivative", "by rows"],
)
def test_only_hypot_is_taken_for_hypot(function, expected):
    np.testing.assert_allclose(feature(function)(X), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "length",
    [
        lambda x: jax.vmap(jnp.hypot)(x[:1], x[1:2])[0],
        lambda x: jax.vmap(jnp.hypot, (0, None))(x[:1], x[1])[0],
        lambda x: named("_lifted_root", lambda v: jnp.sqrt(v @ v))(x[:2]),
        lambda x: named("hypot", lambda a, b: jnp.sqrt(a**2 + b**2))(x[0], x[1]),
    ],
)
def test_a_norm_by_any_name_has_its_curvature_at_rest(length):
    curvature = jax.jit(jax.hessian(feature(lambda x: length(x) ** 2)))(np.zeros(3))
    np.testing.assert_allclose(curvature[0], np.diag([2, 2, 0]), atol=1e-14)


def test_a_kink_is_told_by_its_operations():
    assert possible_kinks(plant(features=lambda x, u: named("clip", lambda v: jnp.tanh(v))(u))) is None
    assert possible_kinks(plant(features=lambda x, u: jax.nn.softplus(u) + jnp.logaddexp(u, 1))) is None
    assert "'abs'" in possible_kinks(plant(features=lambda x, u: named("softplus", lambda v: abs(v))(u))).message
    assert "'clip', 'relu'" in possible_kinks(plant(features=lambda x, u: jax.nn.relu(jnp.clip(u, -1, 1)))).message
