"""A result remembers its priors."""

import json

import numpy as np
import pytest
from numpyro import distributions as dist

import ioc_ppl as ioc
from ioc_ppl._model.settings import Settings

RATIOS = [
    dist.LogNormal(0.3, 0.1),
    dist.Uniform(0.1, 2),
    dist.Gamma(2.0, 3.0),
    dist.HalfCauchy(2.0),
    dist.StudentT(4, 1.0, 0.5),
    dist.TruncatedNormal(1.0, 2.0, low=0.2),
    dist.TruncatedNormal(1.0, 2.0, low=0.2, high=3.0),
]
INPUTS = [
    dist.Normal(np.arange(3.0)[:, None], 0.5),
    dist.Normal(0.0, 2.0).expand((3, 1)).to_event(1),
    dist.MultivariateNormal(np.zeros(3), precision_matrix=np.eye(3) + 0.2),
]


class Own(dist.Normal):
    pass


def stored(priors):
    return Settings.from_json(Settings(priors=priors).to_json())


@pytest.mark.parametrize("prior", RATIOS, ids=lambda prior: type(prior).__name__)
def test_a_prior_on_a_ratio_comes_back(prior):
    found = stored(ioc.Priors(weights={"a": prior}, relative_to="b")).priors
    assert found.relative_to == "b" and found.weights["a"] is not prior
    np.testing.assert_allclose(found.weights["a"].log_prob(0.7), prior.log_prob(0.7), rtol=1e-12)


@pytest.mark.parametrize("prior", INPUTS, ids=lambda prior: type(prior).__name__)
def test_priors_on_the_inputs_and_the_noise_come_back(prior):
    noise, cov = dist.InverseWishart(5.0, scale_matrix=np.eye(2) + 0.5), np.diag([1.0, 2.0])
    priors = ioc.Priors(inputs=prior, noise=noise)
    found, at = stored(priors).priors, np.ones(prior.shape())
    assert found is not priors
    np.testing.assert_allclose(found.inputs.log_prob(at), prior.log_prob(at), rtol=1e-12)
    np.testing.assert_allclose(found.noise.log_prob(cov), noise.log_prob(cov), rtol=1e-12)


@pytest.mark.parametrize(
    "prior", [Own(1.0, 0.1), dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform())]
)
def test_only_this_process_remembers_a_prior_with_code_of_its_own(prior, monkeypatch):
    priors = ioc.Priors(weights={"a": prior}, relative_to="b")
    text = Settings(priors=priors).to_json()
    assert Settings.from_json(text).priors is priors
    monkeypatch.setattr("ioc_ppl._model.stored_priors._UNSTORABLE", {})
    assert Settings.from_json(text).lost_priors and not Settings.from_json(text).priors.weights


def test_a_file_can_name_only_numpyros_distributions():
    fields = json.loads(Settings(priors=ioc.Priors(weights={"a": RATIOS[0]}, relative_to="b")).to_json())
    fields["priors"]["weights"]["a"]["family"] = "biject_to"
    assert Settings.from_json(json.dumps(fields)).lost_priors
