"""What makes a stored fit stale, and what doesn't."""

import functools
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import ioc_ppl as ioc
from ioc_ppl._cohort.fingerprint import fingerprint

GAIN = 1.0


def model(damping=0.1, entry=0.0, slope=1.0, method="backward_euler", **changes):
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


def test_every_part_of_a_model_counts(monkeypatch):
    changes = [
        {},
        {"damping": np.nextafter(0.1, 1)},
        {"entry": 1e-9},
        {"slope": 2.0},
        {"method": "euler"},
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
    ]
    prints = [fingerprint(model(**change)) for change in changes]
    assert len(set(prints)) == len(changes)
    assert fingerprint(model()) == prints[0]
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
        ioc.fit_tls,
        ioc.fit_map,
        functools.partial(ioc.fit_map, seed=1),
        functools.partial(ioc.fit_map, seed=2),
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


def as_closure(settings):
    calls, counts, total = [], {"n": 0}, 0

    def helper():
        return settings["seed"] * GAIN

    def fit(problem, data):
        nonlocal total
        calls.append(data)
        counts["n"] += 1
        total += 1
        return helper()

    return fit


class AsObject:
    def __init__(self, settings):
        self.settings, self.calls = settings, 0

    def __call__(self, problem, data):
        self.calls += 1
        return self.settings["seed"] * GAIN


@pytest.mark.parametrize("make", [as_closure, AsObject])
def test_a_fit_counts_by_what_it_reads_and_not_by_its_bookkeeping(make, monkeypatch):
    fit = make({"seed": 1})
    before = fingerprint(fit)
    fit(None, None)
    assert fingerprint(fit) == fingerprint(make({"seed": 1})) == before != fingerprint(make({"seed": 2}))
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert fingerprint(fit) != before
