"""A model's entries are read by their names, and its functions by what they compute."""

from collections import OrderedDict, namedtuple
from functools import partial, wraps
from types import MappingProxyType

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


FLOWS = np.random.default_rng(1).normal(size=(3, 3))
DT = 0.2
RATES = FLOWS @ X + U


def flows(x, u):
    tank, air, pipe = FLOWS @ x + u
    return {"pipe": pipe, "tank": tank, "air": air}


def fields(**values):
    return namedtuple("Fields", values)(**values)


def passed_on(function):
    return wraps(function)(lambda *point, **known: function(*point, **known))


def following(dynamics):
    return functions_of(plant(dynamics=dynamics)).dynamics.at({"dt": DT}, X, U)


FORMS = {
    "dict": flows,
    "jit": jax.jit(flows),
    "ordered": lambda x, u: OrderedDict(flows(x, u)),
    "mapping": lambda x, u: MappingProxyType(flows(x, u)),
    "arrays of one": lambda x, u: {name: value[None] for name, value in flows(x, u).items()},
    "nested": lambda x, u: [{name: value} for name, value in flows(x, u).items()],
    "named tuple": lambda x, u: fields(**flows(x, u)),
    "fields by position": lambda x, u: fields(**dict(zip("cab", FLOWS @ x + u, strict=True))),
    "a vector field": lambda x, u: fields(rest=FLOWS[:2] @ x + u, pipe=flows(x, u)["pipe"]),
}


@pytest.mark.parametrize("function", FORMS.values(), ids=FORMS)
def test_labelled_states_and_rates(function):
    np.testing.assert_allclose(following(function), RATES)
    np.testing.assert_allclose(following(ioc.discretize(function, method="euler")), X + DT * RATES)


@pytest.mark.parametrize("method", ["euler", "rk4", "backward_euler"])
def test_each_method_reads_a_dict_as_the_list_in_order(method):
    named, listed = (ioc.discretize(f, method=method, substeps=2) for f in (flows, lambda x, u: FLOWS @ x + u))
    np.testing.assert_allclose(following(named), listed(X, U, DT))
    np.testing.assert_allclose(functions_of(plant(dynamics=named)).dynamics.ode.at({}, X, U), RATES)


def test_a_step_inside_the_dynamics():
    step = ioc.discretize(flows, method="euler")
    once = X + DT * RATES
    np.testing.assert_allclose(following(passed_on(step)), once)
    twice = following(lambda x, u, dt: step(step(x, u, dt), u, dt))
    np.testing.assert_allclose(twice, once + DT * (FLOWS @ once + U))


def test_a_step_of_another_x_needs_its_states():
    def mirrored(step, x, u, dt):
        return step(x[::-1], u, dt)[::-1]

    for ode in flows, FORMS["named tuple"]:
        step = ioc.discretize(ode)
        for dynamics in partial(mirrored, step), jax.jit(step):
            with pytest.raises(ioc.InputError, match=r"discretize\(ode, states="):
                plant(dynamics=dynamics)
    with pytest.raises(ioc.InputError, match=r"discretize\(ode, states="):
        ioc.discretize(flows)(X, U, DT)
    step = ioc.discretize(lambda x, u: flows(x[::-1], u), method="euler", states=STATES[::-1])
    np.testing.assert_allclose(following(jax.jit(partial(mirrored, step))), X + DT * RATES)
    with pytest.raises(ioc.InputError, match="same names in the same order"):
        plant(dynamics=step)


@pytest.mark.parametrize("wrap", [passed_on, ioc.discretize])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, u: {"tank": x[0], "air": x[1]}, "'pipe' has no values"),
        (lambda x, u: {"tank": x[0], "air": x[1], "pipes": x[2]}, "'pipes' is no state"),
        (lambda x, u: flows(x, u) | {"spare": 0.0}, "'spare' is no state"),
        (lambda x, u: {"tank": x[:2], "pipe": x[2]}, r"'tank' has shape \(2,\)"),
        (lambda x, u: {"tank": [x[0], x[1]], "pipe": x[2]}, "'tank' has 2 values"),
        (lambda x, u: fields(air=x[1], rest=x[::2]), "neither by name nor by position"),
        (lambda x, u: fields(**flows(x, u), spare=0.0), "each of (the )?3 states"),
    ],
)
def test_labels_that_are_not_the_states(wrap, function, message):
    with pytest.raises(ioc.InputError, match=message):
        plant(dynamics=wrap(function))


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
