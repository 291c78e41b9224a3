"""A population's posterior against quadrature, and the Gaussian that guides its chain against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._poolings.population.nested import eliminate

STEPS, SD = 6, 0.06
LOGS = np.linspace(-10, 10, 801)  # of the ratio of effort to error


def optimum(ratio):
    """Of the sum of x² + ratio·u² from x = 1, where x' = x + u."""
    reach = np.tril(np.ones((STEPS, STEPS)), -1)
    return -np.linalg.solve(reach.T @ reach + ratio * np.eye(STEPS), reach.sum(0))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(size=st.integers(2, 7), seed=st.integers(0, 1000), data=st.data())
def test_elimination_gives_the_dense_conditional_and_marginal(size, seed, data):
    count, root = data.draw(st.integers(1, size - 1)), np.random.default_rng(seed).standard_normal((size, size + 2))
    form, rest = root @ root.T, np.append(root[count:-1, 0], 1.0)
    found, left = eliminate(form, count)
    own, cross = form[:count, :count], form[:count, count:]
    mean, point = -np.linalg.solve(own, cross @ rest), root[:count, 1]
    density = stats.multivariate_normal(mean, np.linalg.inv(own)).logpdf(point)
    assert found.log_density(found.whiten(point, rest)) == pytest.approx(density)
    np.testing.assert_allclose(found.colour(np.zeros(count), rest), mean)
    whole = np.append(mean, rest)
    assert rest @ left @ rest == pytest.approx(whole @ form @ whole + np.linalg.slogdet(own)[1])


@pytest.mark.slow
def test_the_chain_matches_quadrature():
    problem = ioc.Problem(
        states=["x"], inputs=["u"], dynamics=lambda x, u: x + u, dt=1.0, features=lambda x, u: [x[0] ** 2, u[0] ** 2]
    )
    rng, ill = np.random.default_rng(0), np.arange(8) % 2 == 1
    ratios = np.exp(0.5 + 0.6 * rng.standard_normal(8) + 0.8 * ill)
    recorded = np.array([optimum(ratio) for ratio in ratios]) + SD * rng.standard_normal((8, STEPS))
    members = {index: ioc.Demonstrations(inputs=own[:, None], x0=[1.0]) for index, own in enumerate(recorded)}
    population = ioc.Population(members, pd.DataFrame({"ill": ill}), effects="ill")
    with quietly():
        found = ioc.sample(problem, population, fix={problem.weights[0]: 1}, noise=ioc.Noise(cov=[[SD**2]]), draws=2500)

    # The priors are those of docs/populations.md. That of the typical weight is so wide that it is taken as flat.
    likelihood = stats.norm(np.array([optimum(np.exp(log)) for log in LOGS]), SD).pdf(recorded[:, None]).prod(2)
    means, spreads = np.linspace(-2, 4, 121), 0.35 * np.exp(np.linspace(-2.6, 3, 113))
    kernel = stats.norm.pdf(LOGS, means[:, None, None], spreads[:, None])
    marginal = kernel @ likelihood.T
    well, sick = marginal[..., ~ill].prod(2), marginal[..., ill].prod(2)
    change = means - means[:, None]
    joint = (
        well[:, None] * sick * stats.norm.pdf(change, 0, 2)[..., None] * stats.norm.pdf(np.log(spreads / 0.35), 0, 1.2)
    )
    first = (kernel @ (LOGS * likelihood[0]) / marginal[..., 0])[:, None]

    draws = found.posterior.isel(weight=1)
    for values, drawn in [
        (means[:, None, None], np.log(draws["theta"])),
        (change[..., None], draws["effect"]),
        (spreads, draws["spread"]),
    ]:
        mean = (joint * values).sum() / joint.sum()
        sd = np.sqrt((joint * (values - mean) ** 2).sum() / joint.sum())
        assert abs(drawn.mean() - mean) < 0.07 * sd and float(drawn.std()) == pytest.approx(sd, rel=0.07)
    assert float(np.log(draws["member_theta"][..., 0]).mean()) == pytest.approx(
        (joint * first).sum() / joint.sum(), abs=0.02
    )
