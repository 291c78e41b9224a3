"""A problem keeps the values that its functions read when it was made, and so do its copies."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import ioc_ppl as ioc
from ioc_ppl._cohort.fingerprint import fingerprint
from ioc_ppl._control.problem import functions_of

SETTINGS = {}


@pytest.fixture(autouse=True)
def settings():
    SETTINGS.update(gain=2.0, power=2, table=np.array([3.0]), scalar=np.array(5.0))


def change_values():
    SETTINGS["gain"] = 7.0
    SETTINGS["table"][0] = SETTINGS["scalar"][...] = 11.0


def decay(x, u):
    return u - SETTINGS["gain"] * SETTINGS["table"] * x


def dynamics(x, u, dt):
    return ioc.discretize(decay, method="backward_euler", substeps=2)(x, u, dt)


def features(x, u):
    @jax.custom_jvp
    def growth(v):
        return jnp.exp(SETTINGS["gain"] * v)

    growth.defjvp(lambda at, by: (growth(*at), SETTINGS["gain"] * growth(*at) * by[0]))
    inner = jax.jit(lambda v: SETTINGS["table"] @ v)
    return [growth(x[0]), SETTINGS["scalar"] * inner(x) ** SETTINGS["power"]]


def make(**changes):
    return ioc.Problem(states=["x"], inputs=["u"], dynamics=dynamics, features=features, **changes)


def test_values_and_derivatives_ignore_later_changes():
    problem = make()
    change_values()
    assert copy.deepcopy(problem) is problem
    functions = functions_of(pickle.loads(cloudpickle.dumps(pickle.loads(pickle.dumps(problem)))))

    def both(x):
        return jnp.hstack([f.at({"dt": 1.0}, x[None], np.zeros(1)) for f in (functions.dynamics, functions.features)])

    found = jax.jit(lambda x: [both(x), jax.jacrev(both)(x), jax.hessian(both)(x)])(0.5)
    # Each half step divides x by 1 + 2·3/2. The features are exp(2x) and 5·(3x)².
    np.testing.assert_allclose(found, [[1 / 32, np.e, 11.25], [1 / 16, 2 * np.e, 45], [0, 4 * np.e, 90]], atol=1e-12)


def leak(x, u):
    return {"x": u[0] - 3 * x[0]}


def effort(x, u):
    return u**2


READER = """
import pickle, sys, numpy
from ioc_ppl._control.problem import functions_of
for problem in map(pickle.loads, pickle.load(sys.stdin.buffer)):
    step = functions_of(problem).dynamics
    print(step.at({"dt": 0.5}, numpy.ones(1), numpy.zeros(1))[0], step.ode.at({}, numpy.ones(1), numpy.zeros(1))[0])
"""


def test_discretized_problems_reach_another_process():
    z = -3 * 0.25
    gains = {"euler": 1 + z, "rk4": 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24, "backward_euler": 1 / (1 - z)}
    ways = [(pickle, leak), (cloudpickle, lambda x, u: u - 3 * x), (pickle, leak)]
    stored = [
        library.dumps(ioc.Problem(states=["x"], inputs=["u"], dynamics=step, features=effort))
        for method, (library, ode) in zip(gains, ways, strict=True)
        for step in [ioc.discretize(ode, method=method, substeps=2)]
    ]
    script = f"import sys; sys.path.append({str(Path(__file__).parent)!r}){READER}"
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(stored))
    expected = [[gain**2, -3] for gain in gains.values()]
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), expected)


def test_a_copy_keeps_its_key_and_a_new_problem_gets_another():
    problem = make()
    before, stored = fingerprint(problem), pickle.dumps(problem)
    change_values()
    assert fingerprint(problem) == fingerprint(pickle.loads(stored)) == before != fingerprint(make())


def test_a_change_of_the_operations_is_refused_by_pickles():
    problem = make()
    stored = pickle.dumps(problem)
    SETTINGS["power"] = 4
    for call in (lambda: pickle.dumps(problem), lambda: ioc.solve(pickle.loads(stored), [1, 1], [0], 3)):
        with pytest.raises(ioc.InputError, match="features no longer performs"):
            call()


def test_a_custom_rule_that_closes_over_an_argument_works_until_a_value_changes():
    gain = [1.0]

    def scaled(x, u, mass):
        push = jax.custom_jvp(lambda v: v / mass)
        push.defjvp(lambda at, by: (at[0] / mass, by[0] / mass))
        return x + gain[0] * push(u)

    terms = {"features": lambda x, u: {"effort": u[0] ** 2}, "terminal_equalities": lambda x: x - 1}
    problem = ioc.Problem(states=["x"], inputs=["u"], dynamics=scaled, context={"mass": 2.0}, **terms)
    np.testing.assert_allclose(ioc.solve(problem, [1], [0], 4).inputs, 0.5)
    gain[0] = 2.0
    with pytest.raises(ioc.InputError, match="dynamics reads has changed"):
        ioc.solve(problem, [1], [0], 40)


class Plant:
    def __init__(self):
        self.gain = 3.0
        self.problem = ioc.Problem(states=["x"], inputs=["u"], dynamics=self.step, features=features)

    def step(self, x, u):
        return x + self.gain * u


def test_an_object_that_holds_a_problem_of_its_own_methods():
    plant = Plant()
    plant.gain = 4.0
    step = functions_of(pickle.loads(pickle.dumps(plant)).problem).dynamics
    assert step.at({}, np.ones(1), np.ones(1)) == 4


def test_a_priors_array_is_settled_too():
    problem = make(parameters={"mass": dist.Normal(SETTINGS["table"], 1.0)})
    change_values()
    assert problem.parameters["mass"].mean == 3
