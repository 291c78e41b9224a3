"""`without=`: a fit with some weights held at zero is the fit of the problem that lacks those features."""

from functools import cache
from itertools import combinations

import arviz as az
import jax
import numpy as np
import pytest
import xarray
from numpyro import distributions as dist

import ioc_ppl as ioc
from benchmarks import recorded
from benchmarks.designs import quietly
from tests.models import TROLLEY_FIX, TROLLEY_THETA, make_trolley, trolley, trolley_data, trolley_features

SPARE, KEPT = ("lean", "peak"), ["error", "speed", "effort"]


@cache
def rich():
    def features(x, u, goal):
        own = trolley_features(x, u, goal)
        return {"lean": x[0], "error": own["error"], "peak": x[1] ** 4, "speed": own["speed"], "effort": own["effort"]}

    return make_trolley(features=features, signed=["lean"])


@pytest.fixture
def compilations():
    events = []

    def count(event, *_, **__):
        events.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(count)
    yield events
    jax.monitoring.unregister_event_duration_listener(count)


def assert_same_as_the_smaller_problem(fit, data, rtol, **options):
    ours = fit(rich(), data, fix=TROLLEY_FIX, without=SPARE, **options).summary()
    theirs = fit(trolley(), data, fix=TROLLEY_FIX, **options).summary()
    assert not ours.loc[list(SPARE)].to_numpy().any()
    np.testing.assert_allclose(ours.loc[KEPT], theirs.loc[KEPT], rtol=rtol)


@pytest.mark.parametrize("fit", [ioc.fit_tls, ioc.fit_kkt])
def test_a_fit_is_that_of_the_smaller_problem(fit):
    assert_same_as_the_smaller_problem(fit, trolley_data(), 1e-4)


def test_all_subsets_compile_nothing_and_score_prefers_the_true_one(compilations):
    data, held_out, scores = trolley_data(), trolley_data(seed=1), {}
    with quietly():
        ioc.score(rich(), held_out, ioc.fit_tls(rich(), data))
        compilations.clear()
        for without in (names for count in range(5) for names in combinations(rich().weights, count)):
            if "effort" in without:
                with pytest.raises(ioc.InputError, match=r"Without .*'effort'.*'force' is undetermined"):
                    ioc.fit_tls(rich(), data, without=without)
                continue
            estimate = ioc.fit_tls(rich(), data, without=without)
            assert estimate.without == without and np.abs(estimate.theta).sum() == pytest.approx(1)
            assert not estimate.summary().loc[list(without)].to_numpy().any()
            scores[without] = ioc.score(rich(), held_out, estimate).sum()
    assert not compilations
    assert scores[SPARE] > max(scores.values()) - 2
    assert scores[SPARE] > scores["lean", "peak", "speed"] + 10


def test_findings_name_only_the_weights_that_were_fitted_and_check_repeats_them():
    with pytest.warns(ioc.MisfitWarning, match="weights 'error', 'effort' explain"):
        estimate = ioc.fit_tls(rich(), trolley_data(), without=[*SPARE, "speed"])
    assert [finding.weights for finding in ioc.check(rich(), trolley_data(), estimate).findings] == [
        ("error", "effort")
    ]


def test_a_saved_estimate_and_a_cohort_keep_it(tmp_path):
    cohort = ioc.fit_each(ioc.fit_tls, rich(), {"a": trolley_data()}, without=iter(["peak"]), store=tmp_path / "store")
    cohort.results["a"].save(tmp_path / "a.nc")
    assert ioc.load(tmp_path / "a.nc").without == ("peak",)
    assert xarray.load_dataset(tmp_path / "a.nc").attrs["format_version"] == 3
    other = ioc.fit_each(ioc.fit_tls, rich(), {"a": trolley_data()}, without=SPARE, store=tmp_path / "store")
    assert other.results["a"].without == SPARE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"without": "sped"}, "Did you mean 'speed'"),
        ({"without": 3}, "a weight's name or a list"),
        ({"without": {"speed": 0}}, "a weight's name or a list"),
        ({"without": [*SPARE, *KEPT]}, "every weight"),
        ({"without": "error", "fix": TROLLEY_FIX}, "can't set the scale"),
        ({"without": "speed", "priors": ioc.Priors({"speed": dist.LogNormal()}, relative_to="error")}, "priors can't"),
        ({"without": "error", "priors": ioc.Priors({"speed": dist.LogNormal()}, relative_to="error")}, "priors can't"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ioc.InputError, match=message):
        ioc.sample(rich(), trolley_data(), **options)
    with pytest.raises(ioc.InputError, match=message):
        ioc.fit_each(ioc.fit_map, rich(), {"a": trolley_data()}, **options)


@pytest.mark.slow
def test_the_chain_agrees_with_the_curvature_and_passes_the_subset_on(compilations):
    data, options = trolley_data(), {"fix": TROLLEY_FIX, "draws": 600, "warmup": 200, "chains": 2}
    with quietly():
        ioc.fit_map(rich(), data, posterior=ioc.sample(rich(), data, without="peak", **options | {"draws": 10}))
    compilations.clear()
    posterior = ioc.sample(rich(), data, without=SPARE, **options)
    estimate = ioc.fit_map(rich(), data, posterior=posterior)
    assert not compilations and estimate.without == SPARE
    theta, table = posterior.posterior["theta"], estimate.summary()
    assert not theta.sel(weight=list(SPARE)).any()
    np.testing.assert_allclose(theta.mean(["chain", "draw"]), table["estimate"], rtol=0.02)
    np.testing.assert_allclose(theta.std(["chain", "draw"]), table["sd"], rtol=0.3)
    assert ioc.fit_tls(rich(), data, posterior=posterior, without=()).summary().loc["lean", "sd"] > 0


@pytest.mark.extended
def test_limits_may_determine_an_input_in_place_of_a_feature():
    problem = make_trolley(
        features=lambda x, u: {"fuel": u[0], "effort": u[0] ** 2},
        terminal_features=lambda x: {"shortfall": -x[0]},
        constraints=lambda x, u: [u[0] - 1, -u[0]],
    )
    data = ioc.simulate(problem, [0.1, 0, 1], [0, 0], 20, noise_sd={"force": 0.02})
    with quietly():
        estimate = ioc.fit_tls(problem, data, without="effort")
    np.testing.assert_allclose(estimate.trajectories[0].inputs, data.inputs.mean(0), atol=0.03)


@pytest.mark.skipif(not recorded.WALKS.exists(), reason="walks.csv is not in ../shared/data")
@pytest.mark.extended
@pytest.mark.parametrize(("weight", "name"), [("forward", "push"), ("sideways", "sidestep")])
def test_an_input_that_would_run_off_to_infinity_is_refused(weight, name):
    with pytest.raises(ioc.InputError, match=f"'{name}' is undetermined"):
        ioc.fit_tls(ioc.systems.walk().problem, recorded.walks(3), noise=recorded.WALK_NOISE, without=weight)


@pytest.mark.extended
def test_an_expert_who_reacts():
    options = {"noise_sd": {"force": 0.03, "position": 0.01}, "demonstrator": ioc.Feedback(motor_noise={"force": 0.1})}
    data = ioc.simulate(trolley(), TROLLEY_THETA, [0, 0], 20, count=8, **options)
    assert_same_as_the_smaller_problem(ioc.fit_tls, data, 1e-3, demonstrator=ioc.Feedback())
    with pytest.raises(ioc.InputError, match="'force' is undetermined"):
        ioc.fit_tls(rich(), data, demonstrator=ioc.Feedback(), without="effort")


@pytest.mark.extended
def test_a_population():
    factors = np.exp(0.3 * np.random.default_rng(0).standard_normal((8, 3)))
    people = ioc.Population({i: trolley_data(i, theta=TROLLEY_THETA * own) for i, own in enumerate(factors)})
    ours = ioc.sample(rich(), people, fix=TROLLEY_FIX, without=SPARE).posterior
    theirs = ioc.sample(trolley(), people, fix=TROLLEY_FIX).posterior
    assert az.ess(ours["theta"].sel(weight=["speed"]).to_dataset())["theta"] > 400
    for name in ("theta", "spread", "member_theta"):
        assert not ours[name].sel(weight=list(SPARE)).any()
        ends = [part[name].sel(weight=KEPT).quantile([0.1, 0.5, 0.9], ["chain", "draw"]) for part in (ours, theirs)]
        np.testing.assert_allclose(*ends, rtol=0.08)


@pytest.mark.extended
def test_the_posterior_is_that_of_the_smaller_problem_where_the_prior_matters():
    """So few data let the effort shrink, which brings in the moves in logs, and a large slack the paper's block."""
    data, options = trolley_data(count=2, sd=1.5), {"draws": 3000, "slack": 2.0}
    with quietly():
        ours, theirs = ioc.sample(rich(), data, without=SPARE, **options), ioc.sample(trolley(), data, **options)
    assert "acceptance_walk_in_logs" in ours.sample_stats
    ends = [r.posterior["theta"].sel(weight=KEPT).quantile([0.1, 0.5, 0.9], ["chain", "draw"]) for r in (ours, theirs)]
    np.testing.assert_allclose(*ends, atol=0.03)
