"""Bad input to the inference calls gets an `InputError` that names the cause."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import ioc_ppl as ioc
from tests.models import make_trolley, trolley, trolley_data

INPUTS = np.ones((3, 20, 1))


def recorded(**parts):
    return ioc.Demonstrations(**{"inputs": INPUTS, "x0": [0, 0]} | parts)


def refused(match, call):
    with pytest.raises(ioc.InputError, match=match) as caught:
        call()
    assert caught.value.__cause__ is None and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("parts", "match"),
    [
        ({"inputs": np.ones(20)}, "must have shape"),
        ({"inputs": [[1.0], [np.inf]]}, r"infinite value at index \(1, 0\)"),
        ({"inputs": [[1.0], ["a"]]}, "real numbers"),
        ({"inputs": np.nan * INPUTS}, "Nothing is observed"),
        ({"inputs": None}, "Nothing is observed"),
        ({"states": np.ones((3, 20, 2))}, "one row more"),
        ({"x0": np.ones((3, 2))}, "one vector"),
        ({"context": {"goal": np.nan}}, "goal.*NaN"),
    ],
)
def test_demonstrations(parts, match):
    refused(match, lambda: recorded(**parts))


@pytest.mark.parametrize("call", [ioc.sample, ioc.network, ioc.fit_map, ioc.fit_tls, ioc.fit_kkt])
@pytest.mark.parametrize(
    ("data", "options", "match"),
    [
        (INPUTS, {}, "must be Demonstrations"),
        ([], {}, "no tasks"),
        (recorded(inputs=np.ones((3, 20, 2))), {}, "problem's 1 inputs"),
        (recorded(outputs=np.ones((3, 21, 1))), {}, "0 outputs"),
        ({"a": recorded(), "b": recorded(x0=[0])}, {}, "Task 'b': x0"),
        (recorded(context={"gaol": 1}), {}, "Did you mean 'goal'"),
        (recorded(context={"goal": np.ones(20)}), {}, r"\(21,\)"),
        (recorded(), {"fix": {"eror": 1}}, "Did you mean 'error'"),
        (recorded(), {"fix": {"error": 1, "speed": 1}}, "one entry"),
        (recorded(), {"fix": {"error": 0}}, "above zero"),
    ],
)
def test_data_and_fix(call, data, options, match):
    refused(match, lambda: call(trolley(), data, **options))


@pytest.mark.parametrize(
    ("options", "match"),
    [
        (lambda: {"slack": -1}, "slack"),
        (lambda: {"slack": "auto"}, "'learn'"),
        (lambda: {"draws": 0}, "draws"),
        (lambda: {"seed": 0.5}, "seed"),
        (lambda: {"noise": "step"}, "must be 'auto' or a Noise"),
        (lambda: {"noise": ioc.Noise(cov="full")}, "kinds of covariance"),
        (lambda: {"noise": ioc.Noise(cov=[[1, 2], [2, 1]])}, "positive definite"),
        (lambda: {"noise": ioc.Noise(cov=np.eye(3))}, "must have 1, .* or 20"),
        (lambda: {"priors": ioc.Priors(weights={"speed": dist.Exponential()})}, "relative_to"),
        (lambda: {"priors": ioc.Priors(weights={"sped": dist.Exponential()}, relative_to="error")}, "'speed'"),
        (lambda: {"priors": ioc.Priors(weights={"speed": 3.0}, relative_to="error")}, "NumPyro"),
        (lambda: {"priors": ioc.Priors(inputs=dist.Normal(np.zeros(7)))}, r"\(20, 1\)"),
        (lambda: {"priors": ioc.Priors(noise=dist.InverseWishart(5.0, scale_matrix=np.eye(2)))}, "1 × 1"),
    ],
)
def test_options(options, match):
    refused(match, lambda: ioc.sample(trolley(), trolley_data(), **options()))


def test_what_one_method_cant_do():
    two_lengths = [recorded(), recorded(inputs=INPUTS[:, :15])]
    refused("one length", lambda: ioc.fit_tls(trolley(), two_lengths, noise=ioc.Noise(cov="trajectory")))
    refused("all inputs recorded", lambda: ioc.fit_kkt(trolley(), recorded(inputs=None, states=np.ones((21, 2)))))
    refused("needs x0", lambda: ioc.fit_kkt(trolley(), recorded(x0=None)))


def test_results_of_the_wrong_kind():
    data, other = trolley_data(), ioc.systems.spring_damper()
    estimate = ioc.fit_tls(trolley(), data)
    refused("a posterior from sample", lambda: ioc.fit_map(trolley(), data, posterior=estimate))
    refused("an Estimate or a posterior", lambda: ioc.check(trolley(), data, estimate.theta))
    refused("has the weights", lambda: ioc.predict(other.problem, estimate, other.x0, 5))
    refused("a Problem", lambda: ioc.fit_tls(other, data))
    refused("ioc_ppl.network", lambda: ioc.NetworkGibbs(lambda: None))
    refused("MCMC", lambda: ioc.to_arviz(estimate))
    refused("between 0 and 1", lambda: estimate.interval(90))


def test_a_function_that_returns_nan():
    problem = make_trolley(
        features=lambda x, u, goal: {"depth": jnp.log(goal + x[0] ** 2), "effort": u[0] ** 2},
    )
    refused("features returns NaN.*'depth'", lambda: ioc.sample(problem, recorded(context={"goal": -1.0})))
