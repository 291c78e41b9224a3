"""What `Problem` makes of its arguments, and what it, `solve` and `simulate` say to bad ones."""

import math
from contextlib import contextmanager
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import ioc_ppl as ioc


def problem(**changes):
    parts = {
        "states": ["position", "velocity"],
        "inputs": ["force"],
        "dynamics": lambda x, u: [x[0] + x[1], x[1] + u[0]],
        "features": lambda x, u: {"speed": x[1] ** 2, "effort": u[0] ** 2},
    }
    return ioc.Problem(**parts | changes)


@contextmanager
def refusal(message):
    with pytest.raises(ioc.InputError, match=message) as caught:
        yield
    assert caught.value.__cause__ is None
    assert caught.value.__context__ is None or caught.value.__suppress_context__


def test_weights_keep_the_order_written():
    made = problem(terminal_features=lambda x: {"arrival": x[0] ** 2, "speed": x[1] ** 2})
    assert made.weights == ("speed", "effort", "arrival")
    assert (made.states, made.inputs) == (("position", "velocity"), ("force",))


def test_a_problem_cannot_be_changed():
    with pytest.raises(AttributeError, match="make a new one"):
        problem().dt = 2.0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": "position"}, "must be a list of names"),
        ({"states": ["a", "a"]}, "'a' appears twice"),
        ({"inputs": []}, "at least one name"),
        ({"inputs": ["position"]}, "'position' appears twice"),
        ({"dt": 0}, "dt must be a finite number above zero"),
        ({"dt": np.inf}, "dt must be a finite number above zero"),
        ({"dynamics": None}, "dynamics must"),
        ({"dynamics": lambda x, u: x[0]}, "each of the 2 states"),
        ({"dynamics": ioc.discretize(lambda x, u: u)}, "one rate for each of 2 states"),
        ({"dynamics": lambda x, u: None}, "return statement"),
        ({"dynamics": lambda x, u: [x[0], x[2]]}, "index 2 of the states"),
        ({"dynamics": ioc.discretize(lambda x, u: [x[1], u[1]])}, "index 1 of the inputs"),
        ({"dynamics": ioc.discretize(lambda x, u: [x[2], u[0]], method="backward_euler")}, "index 2 of the states"),
        ({"dynamics": lambda x, u: np.eye(3) @ x}, "fails on arguments of the declared sizes"),
        ({"dynamics": lambda x, u, mass: x}, "asks for the argument 'mass'"),
        ({"dynamics": lambda x, u: np.sin(x)}, "JAX can't trace dynamics"),
        ({"dynamics": lambda x, u, k: x * np.ones(5)[k]}, "JAX can't trace dynamics"),
        ({"features": lambda x, u: [math.cos(x[0])]}, "JAX can't trace features"),
        ({"constraints": lambda x, u: u if x[0] > 0 else -u}, "JAX can't trace constraints"),
        ({"features": lambda x, u: {"all": x**2}}, "'all' has shape"),
        ({"features": lambda x, u: {}}, "at least one value"),
        ({"terminal_features": lambda x, u: x}, "takes no input u"),
        ({"signed": ["sped"]}, "Did you mean 'speed'"),
        ({"angles": ["force"]}, "angles names 'force'"),
        ({"context": {"goal": np.inf}}, "an infinite value"),
        ({"context": {"k": 1}}, "the step's number"),
        ({"parameters": {"mass": 2.0}}, "a NumPyro prior"),
        ({"parameters": {"mass": dist.Poisson(1.0)}}, "continuous prior"),
        ({"parameters": {"theta": dist.Normal()}}, "is taken"),
    ],
)
def test_a_bad_problem(changes, message):
    with refusal(message):
        problem(**changes)


TOUCHY = problem(
    dynamics=lambda x, u, mass: [x[0] + x[1], x[1] + u[0] / mass],
    features=lambda x, u, goal, edge: {"distance": (x[0] - goal) ** 2, "effort": u[0] ** 2 + 0 * jnp.log(edge - x[0])},
    constraints=lambda x, u: x[1] - 2,
    terminal_features=lambda x, corner: {"distance": 1e-3 * jnp.sqrt(x[0] - corner)},
    context={"goal": 3.0, "edge": 100.0, "corner": -50.0},
    parameters={"mass": dist.LogNormal()},
)
GOOD = {"problem": TOUCHY, "theta": [1, 1], "x0": [0, 0], "horizon": 8, "parameters": {"mass": 1.0}}


def test_the_unchanged_call_is_good():
    assert ioc.solve(**GOOD).converged


@pytest.mark.parametrize("call", [ioc.solve, partial(ioc.simulate, noise_sd={"force": 0.1})], ids=["solve", "simulate"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": ioc.systems.reach()}, "keeps its own as .problem"),
        ({"theta": [1, 2, 3]}, "each of the 2 weights"),
        ({"theta": [1, np.inf]}, "theta holds an infinite value"),
        ({"theta": [1, -1]}, "negative for 'effort'"),
        ({"theta": [0, 0]}, "all zeros"),
        ({"theta": {"distance": 1, "efort": 1}}, "Did you mean 'effort'"),
        ({"theta": {"distance": 1}}, "no value for 'effort'"),
        ({"theta": "heavy"}, "real numbers"),
        ({"x0": [[0, 0]]}, "each of the 2 states"),
        ({"x0": [0, None]}, "x0 holds NaN"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"context": {"gaol": 1}}, "Did you mean 'goal'"),
        ({"context": {"goal": np.ones(8)}}, r"N\+1 steps"),
        ({"context": {"dt": -1}}, "above zero"),
        ({"parameters": None}, "'mass' needs a value"),
        ({"parameters": {"mass": [1, 2]}}, "its prior's shape"),
        ({"parameters": {"mass": 0}}, "dynamics returns NaN or infinity at step 0"),
        ({"context": {"edge": -1}}, "features returns NaN or infinity for 'effort' at step 0"),
        ({"context": {"edge": np.where(np.arange(9) == 5, -1, 100)}}, "for 'effort' at step 5"),
        ({"context": {"edge": 1}}, "features returns NaN .* The cost leads there"),
        ({"context": {"corner": 0}}, "terminal_features has no finite derivative for 'distance' at step 8"),
    ],
)
def test_a_bad_task(call, changes, message):
    with refusal(message):
        call(**GOOD | changes)


@pytest.mark.parametrize(("guess", "message"), [(np.ones((7, 1)), r"shape \(8, 1\)"), ([np.nan] * 8, "holds NaN")])
def test_a_bad_guess(guess, message):
    with refusal(message):
        ioc.solve(**GOOD, guess=guess)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_sd": {}}, "nothing would be observed"),
        ({"noise_sd": 0.1}, "must be a dict"),
        ({"noise_sd": {"forse": 0.1}}, "Did you mean 'force'"),
        ({"noise_sd": {"force": -1}}, "at least zero"),
        ({"noise_sd": {"force": np.inf}}, "an infinite value"),
        ({"noise_sd": {"force": 1}, "count": 0}, "count must be a whole number"),
        ({"noise_sd": {"force": 1}, "seed": -1}, "seed must be a whole number"),
    ],
)
def test_a_bad_recording(options, message):
    with refusal(message):
        ioc.simulate(**GOOD, **options)
