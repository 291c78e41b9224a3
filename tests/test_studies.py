"""Small versions of the studies in benchmarks/. The limits allow for the few seeds."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import ioc_ppl as ioc
from benchmarks import accuracy, calibration, consistency, findings, mixing, optimality, sbc
from benchmarks.designs import BICYCLE, GLUCOSE, LEVELS, NOISY_BICYCLE, SPRING

PAPER = pytest.mark.parametrize("design", [SPRING, BICYCLE, GLUCOSE], ids=str)


@PAPER
def test_defaults_mix(design):
    for level in LEVELS:
        r_hat, effective = mixing.worst(design, level, 1)
        assert r_hat <= 1.01 and effective >= 400


@PAPER
def test_tls_ends_as_low_as_scholtes_relaxation(design):
    assert optimality.excesses(design, 0.2, 12).max() <= 1e-6


@PAPER
@pytest.mark.parametrize("fit", [ioc.fit_tls, ioc.fit_kkt])
def test_data_without_noise_give_the_true_weights(design, fit):
    estimate = fit(design.problem, design.data(0, level=0), fix=design.fix)
    assert estimate.converged
    np.testing.assert_allclose(estimate.theta, design.theta, rtol=1e-6)


@pytest.mark.parametrize("design", [SPRING, NOISY_BICYCLE], ids=str)
def test_as_accurate_as_a_fit_that_is_told_the_truth(design):
    found = accuracy.errors(design, 0.1, 12)
    for method in ("MAP", "TLS"):
        assert found[f"θ, {method}"] < 1.1 * found["θ, reference"]
        assert found[f"U, {method}"] < found["U, sample mean"]


def test_cramer_rao_bound_is_the_published_one():
    np.testing.assert_allclose(SPRING.cramer_rao(), [1.176, 0.360], rtol=2e-3)


@pytest.mark.parametrize(("method", "noise"), consistency.CASES)
def test_error_falls_as_the_root_of_the_count_except_for_inverse_kkt(method, noise):
    counts = 10, 1000
    slope = consistency.slope(counts, consistency.errors(method, noise, counts, 3 if method == "kkt" else 50))
    assert slope > -0.2 if method == "kkt" else -0.65 < slope < -0.35


@pytest.mark.parametrize("count", [10, 1])
def test_intervals_hold_the_truth(count):
    for shares in calibration.coverage(SPRING, partial(SPRING.data, count=count), 40).values():
        assert shares.min() >= 0.75


def test_learning_the_slack_restores_the_coverage():
    found = calibration.coverage(SPRING, partial(SPRING.suboptimal_data, slack=20), 10, slack="learn")
    assert min(found["sample"].mean(), found["fit_map"].mean()) >= 0.6
    assert found["fit_tls"].mean() < 0.5


def test_ranks_of_the_truth_are_uniform():
    for counts in sbc.histograms(sbc.ranks(60), 5):
        assert stats.chisquare(counts).pvalue > 0.002


def test_findings_are_rare_when_nothing_is_wrong_and_sure_when_the_fit_misses():
    assert findings.rate(ioc.fit_tls, SPRING, SPRING.data, 100, ioc.FitWarning) <= 0.05
    assert findings.rate(ioc.fit_tls, SPRING, partial(findings.misfitting, SPRING), 30, ioc.MisfitWarning) >= 0.9
