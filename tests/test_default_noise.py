"""The noise "auto": small versions of the study in benchmarks/scatter.py, and what a result keeps of that noise."""

import numpy as np
import pytest
from scipy import stats

import ioc_ppl as ioc
from benchmarks import scatter
from benchmarks.designs import SHORT_CHAINS, quietly
from tests.models import TROLLEY_FIX, TROLLEY_THETA, changed, correlated, trolley, trolley_data


@pytest.mark.parametrize(("kind", "count"), [("AR(1) 0.9", 1), ("AR(1) 0.9", 2), ("smooth", 3), ("own weights", 10)])
def test_least_squares_intervals_hold(kind, count):
    model = scatter.model_named("spring-damper")
    assert scatter.coverage(model, scatter.cell(model, kind, count, 60, ("fit_tls",))) > 0.75


@pytest.mark.extended
@pytest.mark.parametrize("kind", scatter.KINDS)
def test_all_methods_hold_with_ten_trials(kind):
    model = scatter.model_named("spring-damper")
    held = scatter.coverage(model, scatter.cell(model, kind, 10, 50, ("fit_tls", "fit_map", "sample")))
    assert (held >= 0.8).all()


@pytest.mark.parametrize(("count", "most"), [(1, 2.0), (10, 1.25)])
def test_it_costs_little_under_white_noise(count, most):
    model = scatter.model_named("spring-damper")
    found = [scatter.cell(model, "white", count, 20, ("fit_tls",), noise=noise) for noise in ("auto", ioc.Noise())]
    widths, errors = scatter.against_white(model, *found)
    assert 1 - 1e-6 <= widths < most and errors == pytest.approx(1)


def with_own_weights(seed, count=10):
    thetas = TROLLEY_THETA * np.exp(0.3 * np.random.default_rng(seed).standard_normal((count, 3)))
    inputs = [trolley_data(100 * seed + index, 1, 0.01, theta).inputs[0] for index, theta in enumerate(thetas)]
    return changed(trolley_data(), inputs=inputs)


@pytest.mark.extended
def test_the_posterior_is_as_wide_as_the_trials_own_weights_make_it():
    """Neither the plans' curvature nor the trials that it bends most may count as more than they are."""
    ratios = []
    for seed in range(6):
        logs = 0.3 * np.random.default_rng(seed).standard_normal((10, 3))
        with quietly():
            posterior = ioc.sample(trolley(), with_own_weights(seed), fix=TROLLEY_FIX, **SHORT_CHAINS)
        ratios.append(np.log(posterior.posterior["theta"].values[..., 2]).std() / stats.sem(logs[:, 2] - logs[:, 0]))
        findings = ioc.check(trolley(), with_own_weights(seed), posterior).findings
        assert not any("heavy tails" in finding.message for finding in findings)
    assert 0.9 < np.median(ratios) < 1.5


@pytest.mark.extended
def test_many_trials_with_own_weights_arent_sure_of_their_biased_mean():
    model = scatter.model_named("spring-damper")
    assert scatter.coverage(model, scatter.cell(model, "own weights", 50, 60, ("fit_tls",))) > 0.78


@pytest.mark.parametrize("make", [with_own_weights, correlated])
def test_new_trials_scatter_as_the_real_ones_do_and_a_stored_estimate_keeps_that(make, tmp_path):
    with quietly():
        estimate, white = (ioc.fit_tls(trolley(), make(0), fix=TROLLEY_FIX, noise=n) for n in ("auto", ioc.Noise()))
    estimate.save(tmp_path / "estimate.nc")
    loaded = ioc.load(tmp_path / "estimate.nc")
    new, again = (ioc.replicate(trolley(), each, [0, 0], 20).inputs for each in (estimate, loaded))
    np.testing.assert_array_equal(new, again)
    real = np.concatenate([make(seed).inputs for seed in range(1, 5)])
    lower, upper = np.quantile(np.diff(new, axis=1), [0.05, 0.95], axis=0)
    assert (
        loaded.noise == "auto"
        and 0.8 < np.mean((lower < np.diff(real, axis=1)) & (np.diff(real, axis=1) < upper)) < 0.97
    )
    assert ioc.score(trolley(), make(1), loaded).mean() > ioc.score(trolley(), make(1), white).mean() + 5
