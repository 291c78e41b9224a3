"""An operation that is hard to differentiate gets the right derivatives, or is refused when the problem is made."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.experimental import io_callback

import ioc_ppl as ioc
from ioc_ppl._control.problem import functions_of

GAINS = np.random.default_rng(0).uniform(0.5, 1, 2)
NUMBER = jax.ShapeDtypeStruct((), float)


def model(**changes):
    parts = {"states": ["x"], "inputs": ["u"], "dynamics": lambda x, u: x + u, "features": lambda x, u: u**2}
    return ioc.Problem(**parts | changes, context={"goal": 1.0}, parameters={"mass": dist.LogNormal()})


@jax.custom_vjp
def counted_growth(v, count):
    return jnp.exp(GAINS * v), count + 1


counted_growth.defvjp(
    lambda v, count: (counted_growth(v, count), v),
    lambda v, slopes: (slopes[0] @ (GAINS * counted_growth(v, 0)[0]), None),
)


def growth(v):
    return counted_growth(v, 0)[0][0]


def looped(v):
    return lax.while_loop(lambda left: left > 0.1, lambda left: left / 2, v)


def called_back(v):
    return jax.pure_callback(np.exp, NUMBER, v, vmap_method="expand_dims")


def with_slope(function, slope):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda at, by: (ruled(*at), slope(*at) * by[0]))
    return ruled


def rooted(v):
    def search(miss, start):
        return lax.while_loop(lambda y: abs(miss(y)) > 1e-14, lambda y: y - y * miss(y), start)

    return lax.custom_root(lambda y: jnp.log(y) - GAINS[0] * v, 1.0, search, lambda slope, y: y / slope(1.0))


NESTINGS = {
    "alone": lambda f: f,
    "jit in cond": lambda f: lambda v: lax.cond(v < 9, jax.jit(f), jnp.sin, v),
    "vmap in scan": lambda f: lambda v: lax.map(jax.vmap(f), jnp.full((1, 2), v))[0, 1],
}


@pytest.mark.parametrize("function", [*(nest(growth) for nest in NESTINGS.values()), rooted], ids=[*NESTINGS, "root"])
def test_three_orders_in_both_modes(function):
    features = functions_of(model(features=lambda x, u: function(x[0]))).features

    def value(v):
        return features.at({}, v[None], np.zeros(1))[0]

    orders = [value, jax.jacfwd(value), jax.grad(jax.grad(value)), jax.jacfwd(jax.hessian(value))]
    found = jax.jit(lambda v: [order(v) for order in orders])(0.3)
    np.testing.assert_allclose(found, GAINS[0] ** np.arange(4) * np.exp(0.3 * GAINS[0]), rtol=1e-12)


def test_a_custom_vjp_inside_backward_euler():
    step = functions_of(model(dynamics=ioc.discretize(lambda x, u: -growth(x[0]), method="backward_euler"))).dynamics
    end, slope = jax.jit(jax.value_and_grad(lambda v: step.at({"dt": 0.5}, v[None], np.zeros(1))[0]))(0.3)
    change = 0.5 * np.exp(GAINS[0] * end)
    np.testing.assert_allclose([end + change, slope], [0.3, 1 / (1 + GAINS[0] * change)])


searching = jax.custom_vjp(lambda v: v / 2)
searching.defvjp(lambda v: (v / 2, v), lambda v, slope: (looped(slope),))
REFUSED = {
    "while_loop": looped,
    "fori_loop": lambda v: lax.fori_loop(0, v.astype(int), lambda _, w: w / 2, v),
    "pure_callback": with_slope(called_back, called_back),  # The second derivative is missing.
    "io_callback": lambda v: io_callback(np.exp, NUMBER, v),
    "custom_vjp": searching,
    "igamma": lambda v: jax.scipy.special.gammainc(v, 1.0),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_second_derivative_is_named(name):
    function = NESTINGS["jit in cond"](REFUSED[name])
    with pytest.raises(ioc.InputError, match=f"can't differentiate features twice.* It uses .*{name}"):
        model(features=lambda x, u: function(u[0]))


@pytest.mark.parametrize(
    "change",
    [
        {"dynamics": ioc.discretize(lambda x, u: looped(x[0]), method="backward_euler")},
        {"dynamics": lambda x, u, dt: ioc.discretize(lambda x, u: looped(u[0]), method="backward_euler")(x, u, dt)},
        {"constraints": lambda x, u, mass: u - looped(mass)},
        {"terminal_equalities": lambda x: NESTINGS["vmap in scan"](looped)(x[0])},
        {"outputs": lambda x: {"seen": looped(x[0])}},
    ],
)
def test_every_function_is_checked(change):
    with pytest.raises(ioc.InputError, match=f"differentiate {next(iter(change))} twice.*while_loop"):
        model(**change)


def test_a_reverse_rule_that_closes_over_the_context_is_named():
    def features(x, u, goal):
        scaled = jax.custom_vjp(lambda v: goal * v)
        scaled.defvjp(lambda v: (goal * v, None), lambda _, slope: (goal * slope,))
        return scaled(u) ** 2

    with pytest.raises(ioc.InputError, match=r"custom_vjp.*as arguments"):
        model(features=features)


def test_what_no_derivative_passes_through_is_accepted():
    def features(x, u, k, goal):
        return u[0] ** 2 * looped(goal) * called_back(1.0 * k) * looped(lax.stop_gradient(x[0]))

    found = functions_of(model(features=features)).features
    slope = jax.grad(lambda u: found.at({"k": 1, "goal": 0.12}, np.array([0.16]), u)[0])(np.ones(1))
    np.testing.assert_allclose(slope, 2 * 0.06 * np.e * 0.08)


SYMBOL = casadi.SX.sym("x")
DOUBLE = casadi.Function("double", [SYMBOL, casadi.SX.sym("u")], [2 * SYMBOL])


@pytest.mark.parametrize(
    "dynamics",
    [
        DOUBLE,
        ioc.discretize(DOUBLE),
        2 * SYMBOL,
        lambda x, u: DOUBLE(x, u),
        lambda x, u: casadi.sin(x[0]),
        lambda x, u: casadi.DM.eye(1) @ x,
        lambda x, u: [SYMBOL],
    ],
    ids=["function", "ode", "expression", "call", "mathematics", "matrix", "symbol"],
)
def test_casadi_is_named(dynamics):
    with pytest.raises(ioc.InputError, match=r"dynamics: it uses CasADi.*jax\.numpy"):
        model(dynamics=dynamics)
