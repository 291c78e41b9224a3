"""Small versions of the studies in benchmarks/. The limits allow for the few seeds."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import ioc_ppl as ioc
from benchmarks import accuracy, calibration, consistency, findings, mixing, optimality, sbc
from benchmarks.designs import BICYCLE, GLUCOSE, LEVELS, NOISY_BICYCLE, SPRING, holds

pytestmark = pytest.mark.extended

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


@pytest.mark.parametrize(
    ("stretch", "fault"),
    [(1, None), (0.51, "too narrow"), (2, "too wide"), (np.inf, "infinite")],
    ids=["right", "60% coverage", "twice as wide", "infinite"],
)
def test_the_check_of_intervals_has_two_sides(stretch, fault):
    """On the 20 seeds of the smallest study here, it errs in few of 200 repeats."""
    errors = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (200, 20))
    arm = stretch * stats.norm.ppf(0.95)
    found = [" ".join(calibration.interval_faults(e[..., None] + [0, -arm, arm], np.zeros(2))) for e in errors]
    assert np.mean([fault in faults if fault else not faults for faults in found]) >= 0.95


# The noise is estimated from all recorded values less the two free weights, but by the jackknife from the
# demonstrations less one.
@pytest.mark.parametrize(("count", "dofs"), [(10, (98, 98, 9)), (1, (8, 8, 8))])
def test_intervals_hold_the_truth_and_are_no_wider_than_that_needs(count, dofs):
    seeds = 40
    found = calibration.intervals(SPRING, partial(SPRING.data, count=count), seeds)
    for (method, rows), dof in zip(found.items(), dofs, strict=True):
        assert not calibration.interval_faults(rows, SPRING.theta[1:], dof), method
        if count > 1:  # One demonstration leaves the weights too uncertain for a bound that linearises.
            sds = np.diff(rows[..., 1:])[..., 0] / (2 * stats.t(dof).ppf(0.95))
            ratios = np.sqrt(np.mean(sds**2, axis=0)) / SPRING.cramer_rao(count)
            # The estimated variances scatter as chi-square. Five percent more allow for the bound's linearisation,
            # and for the quantiles of a short chain.
            least, most = np.sqrt(np.array(stats.chi2(seeds * dof).interval(0.999)) / (seeds * dof))
            allowed = 1.2 if method == "sample" else 1.05  # Its default noise lets trials differ.
            assert (least / 1.05 < ratios).all() and (ratios < allowed * most).all(), (method, ratios)


def test_learning_the_slack_restores_the_coverage():
    found = calibration.intervals(
        SPRING, partial(SPRING.suboptimal_data, slack=20), 20, slack="learn", noise=ioc.Noise()
    )
    for method in "sample", "fit_map":
        # The slack is estimated from the eight inputs that aren't at their limit, less the two free weights.
        assert not calibration.interval_faults(found[method], SPRING.theta[1:], dof=6), method
    assert holds(found["fit_tls"][..., 1:], SPRING.theta[1:]).mean() < 0.5


def test_ranks_of_the_truth_are_uniform():
    for counts in sbc.histograms(sbc.ranks(60), 5):
        assert stats.chisquare(counts).pvalue > 0.002


def test_findings_are_rare_when_nothing_is_wrong_and_sure_when_the_fit_misses():
    assert findings.rate(ioc.fit_tls, SPRING, SPRING.data, 100, ioc.FitWarning) <= 0.05
    assert findings.rate(ioc.fit_tls, SPRING, partial(findings.misfitting, SPRING), 30, ioc.MisfitWarning) >= 0.9
