"""What makes a stored fit stale, and what doesn't."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import ioc_ppl as ioc
from ioc_ppl._cohort.fingerprint import Opaque, fingerprint

GAIN = 1.0


def model(damping=0.1, entry=0.0, slope=1.0, method="euler", **changes):
    table = np.zeros(5000)
    table[2500] = entry

    @jax.custom_jvp
    def soft(value):
        return value

    soft.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    arguments = {
        "states": ["x"],
        "inputs": ["u"],
        "dynamics": ioc.discretize(lambda x, u, mass: GAIN * u / mass - damping * x, method=method, substeps=2),
        "features": lambda x, u, k: {"a": jax.jit(lambda k: jnp.asarray(table)[k])(k) * x[0], "b": soft(u[0]) ** 2},
        "context": {"goal": 0.0},
        "parameters": {"mass": dist.LogNormal(0, 1)},
    }
    return ioc.Problem(**arguments | changes)


def pulled_back(slope):
    same = jax.custom_vjp(lambda u: u)
    same.defvjp(lambda u: (u, None), lambda _, change: (slope * change,))
    return lambda x, u: same(u)


def test_every_part_of_a_model_counts(monkeypatch):
    changes = [
        {},
        {"damping": np.nextafter(0.1, 1)},
        {"entry": 1e-9},
        {"slope": 2.0},
        {"method": "backward_euler"},
        {"dt": 0.5},
        {"signed": ["a"]},
        {"angles": ["x"]},
        {"states": ["y"]},
        {"context": {"goal": 1.0}},
        {"parameters": {"mass": dist.LogNormal(0, 2)}},
        {"parameters": {"mass": dist.Normal(0, 1)}},
        {"constraints": lambda x, u: u},
        {"constraints": lambda x, u: x},
        {"terminal_constraints": lambda x: x},
        {"terminal_equalities": lambda x: x},
        {"outputs": lambda x: {"seen": x[0]}},
        {"constraints": lambda x, u, goal: u - goal},
        {"constraints": lambda x, u, mass: u - mass},
        {"constraints": pulled_back(1.0)},
        {"constraints": pulled_back(2.0)},
    ]
    prints = [fingerprint(model(**change)) for change in changes]
    assert len(set(prints)) == len(changes)
    for i in 0, 4, -1:
        assert fingerprint(model(**changes[i])) == prints[i]
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert fingerprint(model()) not in prints


def test_every_part_of_the_data_and_options_counts():
    inputs = np.ones((2, 4, 1))
    values = [
        ioc.Demonstrations(inputs=inputs),
        ioc.Demonstrations(inputs=inputs + 1e-15),
        ioc.Demonstrations(inputs=inputs.reshape(4, 2, 1)),
        ioc.Demonstrations(states=inputs),
        ioc.Demonstrations(inputs=inputs, x0=[0]),
        ioc.Demonstrations(inputs=inputs, context={"goal": 1}),
        ioc.Noise(),
        ioc.Noise(heavy_tails=True),
        ioc.Noise(np.eye(2)),
        ioc.Priors({"a": dist.HalfNormal(1.0)}, "b"),
        ioc.Priors({"a": dist.HalfNormal(2.0)}, "b"),
        ioc.Priors({"a": dist.HalfCauchy(2.0)}, "b"),
        ioc.Feedback(),
        ioc.Feedback(lookahead=3),
        ioc.Population({"a": ioc.Demonstrations(inputs=inputs), "b": ioc.Demonstrations(inputs=inputs)}),
        ioc.Population({"a": ioc.Demonstrations(inputs=inputs), "b": ioc.Demonstrations(inputs=2 * inputs)}),
        np.ma.array([1.0, 2.0], mask=[True, False]),
        np.ma.array([1.0, 2.0], mask=[False, True]),
        pd.DataFrame({"a": [1.0], "b": "x"}),
        pd.DataFrame({"a": [1.0], "b": "y"}),
        jax.random.key(1),
        jax.random.key(2),
        True,
        1,
        "1",
        2**53,
        2**53 + 1,
    ]
    assert len(set(map(fingerprint, values))) == len(values)
    assert fingerprint({"distance": 10}) == fingerprint({"distance": np.float64(10)})


def test_using_a_prior_does_not_change_it():
    prior = dist.MultivariateNormal(np.zeros(2), scale_tril=np.eye(2))
    before = fingerprint(prior)
    np.testing.assert_allclose(prior.precision_matrix, np.eye(2))
    assert fingerprint(prior) == before


def test_a_workers_copy_of_a_model_matches():
    priors = {
        "mass": dist.TruncatedNormal(jnp.array(1.0), 1, low=0),
        "shift": dist.Uniform(0, 1).expand([2]).to_event(),
    }
    problem = model(parameters=priors | {"size": dist.LogNormal(0, 1)})
    before = fingerprint(problem)
    for prior in problem.parameters.values():
        prior.log_prob(dist.biject_to(prior.support)(np.zeros(prior.shape())))
    assert fingerprint(pickle.loads(cloudpickle.dumps(problem))) == fingerprint(problem) == before


class OwnPrior(dist.Normal):
    pass


def test_own_code_counts_only_if_the_caller_vouches_for_it():
    for value in OwnPrior(), model(parameters={"mass": OwnPrior(1.0)}), model:
        with pytest.raises(Opaque, match="code of your own"):
            fingerprint(value)
    assert fingerprint(OwnPrior(1.0), own_code=True) != fingerprint(OwnPrior(2.0), own_code=True)


def test_what_hides_its_values_never_counts():
    def derivative(order):
        @jax.custom_jvp
        def function(u):
            return jax.pure_callback(lambda u: GAIN * np.exp(u), u, u, vmap_method="expand_dims")

        function.defjvp(lambda at, change: (function(*at), derivative(order + 1)(*at) * change[0]))
        return function

    def with_open_rule(x, u, goal):
        shift = jax.custom_jvp(lambda u: u)
        shift.defjvp(lambda at, change: (at[0], GAIN * goal * change[0]))
        return shift(u)

    with pytest.raises(Opaque, match="closes over a traced value"):
        fingerprint(model(constraints=with_open_rule), own_code=True)
    circle = []
    circle.append(circle)
    with pytest.raises(Opaque, match="calls back"):
        fingerprint(model(constraints=lambda x, u: derivative(0)(u)), own_code=True)
    for value in lambda: GAIN, pulled_back(1.0), circle:
        with pytest.raises(Opaque):
            fingerprint(value, own_code=True)
