"""`Feedback` in the public calls, on experts that CasADi simulates."""

import json
from dataclasses import replace
from functools import cache

import arviz as az
import jax
import numpy as np
import pytest
import xarray
from numpyro import distributions as dist
from numpyro.infer import MCMC, Predictive
from scipy import stats

import ioc_ppl as ioc
from benchmarks import feedback as study
from benchmarks.designs import quietly
from benchmarks.experts import PROTOTYPE, SPRING
from ioc_ppl._cli import main

PROBLEM, EXPERT, FIX = SPRING.problem, ioc.Feedback(lookahead=8), {"w0": 1}
ALIKE = ioc.Feedback(lookahead=8, weight_spread=False)  # A posterior averages over that spread, where a fit finds none.
NOISY = ioc.Feedback(lookahead=8, motor_noise={"u0": 0.2}, start_spread={"x0": 1, "x1": 1})


@cache
def data(seed=0):
    return study.recorded(PROTOTYPE, seed)


@cache
def estimate():
    return ioc.fit_tls(PROBLEM, data(), fix=FIX, demonstrator=EXPERT)


@cache
def posterior():
    return ioc.sample(PROBLEM, data(), fix=FIX, demonstrator=ALIKE, chains=2, warmup=200, draws=600, predictive=True)


def simulated(expert=NOISY, count=10, x0=SPRING.x0, sd=0.02, seed=0):
    return ioc.simulate(PROBLEM, SPRING.theta, x0, 24, count=count, noise_sd={"x0": sd}, demonstrator=expert, seed=seed)


@pytest.mark.extended
def test_intervals_hold_the_truth_and_the_error_is_a_fraction_of_one_plans():
    datasets = [data(seed) for seed in range(20)]
    ours, one_plan = (
        study.tally(PROTOTYPE, [study.fitted(PROTOTYPE, each, demonstrator=expert) for each in datasets])
        for expert in (EXPERT, None)
    )
    assert (np.abs(ours.bias) < 0.6).all() and 0.8 <= ours.held.mean() < 0.99
    assert ours.error[-1] < one_plan.error[-1] / 5


@pytest.mark.extended
def test_a_spread_at_zero_widens_no_interval_and_a_right_posterior_is_not_called_too_narrow():
    alike = ioc.fit_tls(PROBLEM, data(), fix=FIX, demonstrator=ALIKE)
    np.testing.assert_allclose(estimate().summary()["sd"][:3], alike.summary()["sd"][:3], rtol=0.2)
    with quietly():
        short = ioc.sample(PROBLEM, data(), fix=FIX, demonstrator=EXPERT, chains=1, warmup=20, draws=20)
    assert "misfit" not in study.kinds(PROTOTYPE, data(), short)


@pytest.mark.extended
def test_one_short_trial_has_intervals_that_allow_for_its_uncertain_noise():
    held, at_zero = study.short_trials(100)
    assert 0.83 <= held.mean() < 0.97
    assert at_zero.sum() >= 10 and held[at_zero].mean() > 0.8  # Fisher's information alone holds half of these.


@pytest.mark.extended
@pytest.mark.parametrize("name", study.SOURCES)
def test_own_weights_and_correlated_motor_noise_are_recovered_under_limits(name):
    found, held = study.with_source(name, 20)
    assert (np.abs(found.bias) < 0.7).all() and found.held.mean() >= 0.8 and held >= 0.65


def test_the_estimate_has_the_expert_filled_in_and_the_course_without_noise():
    found, table = estimate().demonstrator, estimate().summary()
    assert list(table.index[3:]) == [
        "motor_noise[u0]",
        "start_spread[x0]",
        "start_spread[x1]",
        "weight_spread[w1]",
        "weight_spread[w2]",
    ]
    assert found.motor_noise == {"u0": table.loc["motor_noise[u0]", "estimate"]} and found.lookahead == 8
    assert found.motor_noise["u0"] == pytest.approx(0.2, rel=0.2) and found.disturbances is False
    assert np.sqrt(estimate().noise_cov.item()) == pytest.approx(0.02, rel=0.2)
    controller, course = ioc.Controller(PROBLEM, estimate().theta, 8), estimate().trajectories[0]
    np.testing.assert_allclose([controller(x) for x in course.states[:-1]], course.inputs, atol=1e-7)
    assert simulated(found).states.shape == (10, 25, 2)
    assert not ioc.check(PROBLEM, data(), estimate()).findings and not ioc.check(PROBLEM, data(1), estimate()).findings


@pytest.mark.extended
def test_without_noise_an_expert_who_plans_to_the_end_follows_the_optimum():
    trial = simulated(ioc.Feedback(motor_noise=False), count=1, sd=0.0)
    np.testing.assert_allclose(
        trial.states[0, :, 0], ioc.solve(PROBLEM, SPRING.theta, SPRING.x0, 24).states[:, 0], atol=1e-8
    )


@pytest.mark.extended
def test_the_posterior_agrees_with_the_estimate_and_is_inherited():
    draws, table = posterior().posterior, estimate().summary()
    assert draws["motor_noise"].dims == ("chain", "draw", "input") and draws["start_spread"].dims[-1] == "state"
    values = np.concatenate([draws["theta"][..., 1:], draws["motor_noise"]], axis=-1).reshape(-1, 3)
    assert (np.abs(np.median(values, axis=0) - table["estimate"][1:4]) < 0.5 * table["sd"][1:4]).all()
    np.testing.assert_allclose(values.std(0), table["sd"][1:4], rtol=0.35)
    np.testing.assert_allclose(
        draws["states"].median(["chain", "draw"])[0], estimate().trajectories[0].states, atol=0.03
    )
    assert (
        len(az.loo(posterior(), pointwise=True).pareto_k) == 10 and not ioc.check(PROBLEM, data(), posterior()).findings
    )
    for fit in (ioc.fit_tls, ioc.fit_map):
        np.testing.assert_allclose(fit(PROBLEM, data(), posterior=posterior()).theta, estimate().theta, rtol=0.01)
    with quietly():
        assert ioc.fit_tls(PROBLEM, data(), posterior=posterior(), demonstrator=None).demonstrator is None


@pytest.mark.extended
@pytest.mark.parametrize("seed", [1, 2])
def test_chains_mix_where_the_data_say_little_about_the_weights_spread(seed):
    drawn = ioc.sample(PROBLEM, data(seed), fix=FIX, demonstrator=EXPERT).posterior
    for name in ("theta", "weight_spread"):
        assert min(az.ess(drawn[name].values[..., index]) for index in (1, 2)) > 300


@pytest.mark.extended
def test_the_chain_matches_quadrature_over_the_weights_and_two_lookaheads():
    expert = replace(NOISY, lookahead=[8, 9])
    model = ioc.network(PROBLEM, simulated(count=2), noise=ioc.Noise(cov=[[0.02**2]]), demonstrator=expert)
    fits = [mode.fit for mode in model.settings.expert.fit_for_chains(model.study, model.settings)]
    mcmc = MCMC(ioc.NetworkGibbs(model), num_warmup=300, num_samples=5000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    drawn = np.column_stack([mcmc.get_samples()[name] for name in ("shares", "candidate")])

    best, axis = fits[0], (np.arange(36) + 0.5) / 36
    low, high = np.maximum(1.4 * drawn.min(0) - 0.4 * drawn.mean(0), 0), 1.4 * drawn.max(0) - 0.4 * drawn.mean(0)
    grid = np.array(
        [
            [1 - a - b, a, b, c]
            for a in low[1] + axis * (high - low)[1]
            for b in low[2] + axis * (high - low)[2]
            for c in (0, 1)
        ]
    )
    grid = grid[grid[:, 0] > 0]
    logs = np.array([-fits[int(row[3])].moved(unknowns=best.unknowns._replace(shares=row[:3])).value for row in grid])
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    assert 0.1 < mean[3] < 0.9 and (np.abs(drawn.mean(0) - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(drawn.std(0), sd, rtol=0.08)

    new = Predictive(model, {name: values[:3] for name, values in mcmc.get_samples().items()})(jax.random.key(1))
    assert new["recordings"].shape[:2] == (3, 2) and np.ptp(new["recordings"][:, 0, 5, 0]) > 0.05


@pytest.mark.extended
def test_the_data_choose_a_lookahead_or_the_intervals_span_the_candidates():
    chosen = ioc.fit_tls(PROBLEM, data(), fix=FIX, demonstrator=ioc.Feedback(lookahead=[3, 8]))
    assert chosen.demonstrator.lookahead == 8
    np.testing.assert_allclose(chosen.interval(), estimate().interval(), rtol=0.02)

    gentle = simulated(replace(NOISY, start_spread={"x0": 0.1, "x1": 0.1}, motor_noise={"u0": 0.1}), x0=[1.7, 0])
    with pytest.warns(ioc.IdentifiabilityWarning, match="can't choose among the lookaheads 7, 8, 9"):
        spanning = ioc.fit_tls(PROBLEM, gentle, fix=FIX, demonstrator=ioc.Feedback(lookahead=[7, 8, 9]))
    alone = np.array([study.fitted(replace(PROTOTYPE, lookahead=steps), gentle).interval() for steps in (7, 8, 9)])
    np.testing.assert_allclose(
        spanning.interval(), np.column_stack([alone[..., 0].min(0), alone[..., 1].max(0)]), atol=0.02
    )


@pytest.mark.extended
@pytest.mark.parametrize("noise", [ioc.Noise(), ioc.Noise(autocorrelated=True)])
def test_a_fit_of_one_plan_advises_feedback(noise):
    with pytest.warns(ioc.FitWarning) as caught:
        ioc.fit_tls(PROBLEM, data(), noise=noise)
    assert any("Feedback" in str(warning.message) for warning in caught)


@pytest.mark.extended
def test_ar1_noise_doesnt_hide_the_feedback_in_one_trial():
    trials = [
        ioc.Demonstrations(states=own, x0=SPRING.x0) for own in simulated(replace(NOISY, start_spread=False)).states
    ]
    fits = [study.fitted(PROTOTYPE, trial, demonstrator=None, noise=ioc.Noise(autocorrelated=True)) for trial in trials]
    advised = ["Feedback" in str(ioc.check(PROBLEM, *pair)) for pair in zip(trials, fits, strict=True)]
    assert np.mean(advised) >= 0.5


@pytest.mark.extended
def test_a_wrong_expert_is_a_misfit_and_one_plan_shows_no_motor_noise():
    with pytest.warns(ioc.MisfitWarning, match="innovations"):
        ioc.fit_tls(PROBLEM, data(), demonstrator=ioc.Feedback(lookahead=8, motor_noise=False))
    table = study.fitted(replace(PROTOTYPE, lookahead=None), simulated(None)).summary()
    assert table.loc["motor_noise[u0]", "lower"] == 0 and table.loc["motor_noise[u0]", "upper"] < 0.05


@pytest.mark.extended
@pytest.mark.parametrize("result", [estimate, posterior])
def test_replicates_look_like_new_trials_and_the_score_prefers_the_right_expert(result):
    # Ten trials say little of the start's spread. So these take it from the estimate, and a posterior's is wider still.
    real = simulated(replace(NOISY, start_spread=estimate().demonstrator.start_spread), count=400)
    new = ioc.replicate(PROBLEM, result(), SPRING.x0, 24, draws=400)
    assert new.inputs is None and np.isnan(new.states[..., 1]).all()
    np.testing.assert_allclose(stats.iqr(new.states[..., 0], 0), stats.iqr(real.states[..., 0], 0), rtol=0.5)
    np.testing.assert_allclose(np.diff(new.states[..., 0], 3).std(), np.diff(real.states[..., 0], 3).std(), rtol=0.15)
    one_plan = study.fitted(PROTOTYPE, data(), demonstrator=None, noise=ioc.Noise(autocorrelated=True))
    scores = [ioc.score(PROBLEM, data(1), each) for each in (result(), one_plan)]
    assert scores[0].shape == (10,) and (scores[0] > scores[1]).all()
    np.testing.assert_allclose(
        np.median(ioc.predict(PROBLEM, result(), SPRING.x0, 24).states, 0), estimate().trajectories[0].states, atol=0.03
    )


@pytest.mark.extended
def test_score_and_replicate_for_one_plan_follow_the_gaussian_noise():
    trials = simulated(None, count=200)
    fitted, clean = ioc.fit_tls(PROBLEM, trials), simulated(None, count=1, sd=0.0).states[..., 0]
    expected = stats.norm.logpdf(trials.states[:20, :, 0], clean, 0.02).sum(1)
    some = ioc.Demonstrations(states=trials.states[:20], x0=trials.x0)
    np.testing.assert_allclose(ioc.score(PROBLEM, some, fitted), expected, atol=0.5)
    new = ioc.replicate(PROBLEM, fitted, SPRING.x0, 24).states[..., 0]
    assert (new - clean).std() == pytest.approx(0.02, rel=0.06) and abs((new - clean).mean()) < 0.002
    with pytest.raises(ioc.InputError, match="record 'u0'"):
        ioc.score(PROBLEM, ioc.Demonstrations(inputs=np.zeros((24, 1)), x0=trials.x0), fitted)


@pytest.mark.extended
def test_the_command_line(tmp_path, capsys):
    (tmp_path / "model.py").write_text("from benchmarks.experts import SPRING\nproblem = SPRING.problem\n")
    rows = [
        f"{trial},{0.2 * k!r},{float(x)!r}"
        for trial, own in enumerate(data().states[..., 0])
        for k, x in enumerate(own)
    ]
    (tmp_path / "data.csv").write_text("\n".join(["trial,time,x0", *rows]))
    words = [
        "fit",
        str(tmp_path / "model.py"),
        str(tmp_path / "data.csv"),
        "--x0",
        "0,0",
        "--fix",
        "w0=1",
        "--lookahead",
        "8",
    ]
    assert main([*words, "--out", str(tmp_path / "out")]) == 0 and "motor_noise[u0]" in capsys.readouterr().out
    np.testing.assert_allclose(ioc.load(tmp_path / "out" / "result.nc").theta, estimate().theta, rtol=1e-6)
    assert (
        json.loads(xarray.load_dataset(tmp_path / "out" / "result.nc").attrs["settings"])["demonstrator"]["lookahead"]
        == 8
    )
    assert main([*words, "--motor-noise", "u1=0.1"]) == 2 and "motor_noise names 'u1'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ioc.Feedback(lookahead=0), "lookahead, in steps of dt, must be a whole number"),
        (lambda: ioc.Feedback(lookahead=[]), "lookahead is empty"),
        (lambda: ioc.Feedback(motor_noise=0.1), "a dict such as"),
        (lambda: ioc.Feedback(disturbances="x0"), "a list of names"),
        (lambda: ioc.Feedback(start_spread={"x0": -1}), "at least zero"),
        (lambda: simulated(EXPERT), "leaves motor_noise to be estimated"),
        (lambda: simulated(replace(NOISY, lookahead=[3, 4])), "lookahead is one of 3, 4"),
        (lambda: simulated("feedback"), "demonstrator must be a Feedback"),
        (lambda: ioc.fit_tls(PROBLEM, data(), demonstrator=ioc.Feedback(disturbances=["u0"])), "the states are"),
        (lambda: ioc.fit_tls(PROBLEM, data(), demonstrator=EXPERT, noise=ioc.Noise("trajectory")), "cov='trajectory'"),
        (lambda: ioc.fit_tls(PROBLEM, data(), demonstrator=EXPERT, noise=ioc.Noise(heavy_tails=True)), "heavy_tails"),
        (lambda: ioc.sample(PROBLEM, data(), demonstrator=EXPERT, noise=ioc.Noise(autocorrelated=True)), "autocorr"),
        (lambda: ioc.sample(PROBLEM, data(), demonstrator=EXPERT, slack="learn"), "slack belongs"),
        (lambda: ioc.fit_map(PROBLEM, data(), demonstrator=EXPERT, priors=ioc.Priors(inputs=dist.Normal())), "inputs"),
    ],
)
def test_what_doesnt_apply_is_refused_by_name(call, cause):
    with pytest.raises(ioc.InputError, match=cause):
        call()


@pytest.mark.extended
@pytest.mark.parametrize("seed", [17, 24, 26])
def test_a_small_weight_that_may_be_zero_leaves_the_others_determined(seed):
    expert = study.RECEDING["bicycle", "ten trials"]
    recorded = study.recorded(expert, seed)
    findings = ioc.check(expert.model.problem, recorded, study.fitted(expert, recorded)).findings
    assert {name for finding in findings for name in finding.weights} <= {"w3"}
