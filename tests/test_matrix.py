"""Each public call on each combination of an expert and a pooling. It works, or is refused by name."""

import json
import warnings

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, Predictive

import ioc_ppl as ioc
from tests.variants import ANSWERS, CART, DRAG, FIX, POOLINGS, REPEATS, STARTS, STEPS, THETA, variants

TRIALS = len(STARTS) * REPEATS
# For the tests that compile programs for other shapes of data.
ONE_IN_CI = [
    pytest.param(each, marks=pytest.mark.extended if i else pytest.mark.slow) for i, each in enumerate(variants())
]


@pytest.fixture(scope="module", params=[pytest.param(each, marks=each.marks) for each in variants()], ids=str)
def variant(request):
    return request.param


@pytest.fixture(params=["estimate", "posterior"])
def result(request, variant):
    return getattr(variant, request.param)


def with_findings(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ioc.FitWarning)
        found = call(*arguments, **keywords)
    return found, [str(warning.message) for warning in caught if issubclass(warning.category, ioc.FitWarning)]


def tasks_of(data):
    return dict(getattr(data, "datasets", data))


def test_the_answers_are_the_recorded_ones(variant):
    """An estimate may move by a tenth of its standard error. A mean of draws may also move by Monte Carlo's error."""
    recorded = json.loads(ANSWERS.read_text())[str(variant)]
    answers = variant.answers()
    assert {call: list(rows) for call, rows in answers.items()} == {call: list(rows) for call, rows in recorded.items()}
    for call, rows in recorded.items():
        for name, (value, sd) in rows.items():
            now, now_sd = answers[call][name]
            assert abs(now - value) < (0.1 if call.startswith("fit") else 0.35) * sd, (call, name)
            assert now_sd == pytest.approx(sd, rel=0.3), (call, name)


def test_the_estimate_finds_the_truth(variant):
    table = variant.estimate.summary(0.999)
    truth = dict(zip(CART.weights, THETA, strict=True)) | {"drag": DRAG} | variant.expert.unknowns
    for name, value in truth.items():
        lower, upper = table.loc[name, ["lower", "upper"]]
        assert lower <= value <= upper < lower + 4 * abs(value), name
    assert variant.estimate.converged
    assert variant.estimate.trajectories[-1].states[0] == pytest.approx(STARTS["e"], abs=0.05)


def test_the_posterior_agrees_with_the_estimate(variant):
    draws, table = variant.posterior.posterior, variant.estimate.summary().iloc[1:3]
    theta = draws["theta"].values.reshape(-1, 3)[:, 1:]
    assert (np.abs(np.median(theta, axis=0) - table["estimate"]) < 0.5 * table["sd"]).all()
    # A posterior also allows for a scatter between trials that these few can't rule out.
    np.testing.assert_allclose(theta.std(0), table["sd"], rtol=0.55)
    for row, value in variant.expert.unknowns.items():
        name, _, label = row.rstrip("]").partition("[")
        own = draws[name].sel({draws[name].dims[-1]: label}) if label else draws[name]
        assert own.mean() == pytest.approx(value, rel=0.35)


def test_new_recordings_resemble_the_real_ones_and_the_prior_is_wider(variant):
    posterior = variant.posterior
    new, real = posterior.posterior_predictive["recordings"].values, posterior.observed_data["recordings"].values
    assert (np.isnan(new) == np.isnan(real)).all()
    seen = ~np.isnan(real)
    lower, upper = np.quantile(new[:, :, seen], [0.05, 0.95], axis=(0, 1))
    assert 0.83 < np.mean((lower < real[seen]) & (real[seen] < upper)) < 0.97
    assert np.log(posterior.prior["drag"]).std() == pytest.approx(0.5, rel=0.15)
    assert posterior.log_likelihood["recordings"].shape == (2, posterior.posterior.sizes["draw"], TRIALS)


def test_scores_agree_with_the_posteriors_own_log_likelihood(variant, result):
    own = variant.posterior.log_likelihood["recordings"].mean(("chain", "draw")).values
    scores = ioc.score(CART, variant.data, result)
    known_start = slice(-REPEATS)
    np.testing.assert_allclose(scores[known_start], own[known_start], atol=1.0)
    # Integrating over a wide prior on the start costs a few nats.
    assert (own - 12 < scores)[-REPEATS:].all() and (scores < own - 2)[-REPEATS:].all()


def with_unsolvable_task(data):
    """The bounds of the second task contradict each other."""
    tasks = tasks_of(data)
    lost = ioc.Demonstrations(
        inputs=tasks["b"].inputs, states=tasks["b"].states, x0=STARTS["b"], context={"least": 3.0}
    )
    return tasks | {"b": lost}


@pytest.mark.parametrize("variant", ONE_IN_CI, ids=str)
def test_an_unsolvable_task_changes_no_other_score(variant):
    tasks = with_unsolvable_task(variant.held_out)
    with pytest.warns(ioc.ConvergenceWarning, match=f"{REPEATS} of the {TRIALS}"):
        beside = ioc.score(CART, tasks, variant.estimate)
    del tasks["b"]
    np.testing.assert_allclose(
        beside, np.insert(ioc.score(CART, tasks, variant.estimate), REPEATS, [-np.inf] * REPEATS)
    )


@pytest.mark.parametrize("variant", ONE_IN_CI, ids=str)
def test_a_task_that_is_left_out_keeps_its_place_and_its_finding(variant):
    data = POOLINGS[variant.pooling_name][1](with_unsolvable_task(variant.data))
    estimate, said = with_findings(ioc.fit_map, CART, data, **variant.keywords)
    assert estimate.converged and np.isnan(estimate.trajectories[1].states).all()
    assert estimate.trajectories[2].states[0] == pytest.approx(STARTS["c"], abs=0.05)
    assert "task 'b'" in said[0] and list(map(str, ioc.check(CART, data, estimate).findings)) == said

    posterior, _ = with_findings(ioc.sample, CART, data, draws=20, warmup=20, **variant.keywords)
    assert str(ioc.check(CART, data, posterior).findings[0]) == said[0]
    assert with_findings(ioc.fit_map, CART, data, posterior=posterior)[1][0] == said[0]
    (on_new_data,) = ioc.check(CART, data, variant.estimate).findings
    assert "task 'b'" in on_new_data.message and not on_new_data.weights


def test_replicates_hold_new_trials_around_the_prediction(variant, result):
    member = {"member": "b"} if isinstance(variant.data, ioc.Population) else {}
    predicted = ioc.predict(CART, result, STARTS["b"], STEPS, **member)
    new = ioc.replicate(CART, result, STARTS["b"], STEPS, **member)
    assert predicted.converged.all()
    position = new.states[..., 0]
    assert (np.abs(position.mean(0) - predicted.states[..., 0].mean(0)) < 0.4 * position.std(0)).all()
    errors = (tasks_of(variant.held_out)["b"].inputs - new.inputs.mean(0)) / new.inputs.std(0)
    assert 0.6 < np.sqrt((errors**2).mean()) < 1.4


def test_check_finds_nothing_wrong_with_the_right_model(variant, result):
    assert ioc.check(CART, variant.data, result).findings == []


@pytest.mark.parametrize("call", ["fit_tls", "fit_map", "sample"])
def test_check_repeats_the_findings_of_the_fit(variant, call):
    keywords = variant.keywords | {"without": "speed"} | ({"draws": 20, "warmup": 20} if call == "sample" else {})
    data = variant.simulate(seed=0, theta=THETA * [1, 4, 1])
    found, said = with_findings(getattr(ioc, call), CART, data, **keywords)
    report = ioc.check(CART, data, found)
    assert said and list(map(str, report.findings)) == said


def test_check_takes_a_posterior_with_the_users_own_variables(variant):
    posterior = variant.posterior.copy()
    posterior.posterior["twice"] = 2 * posterior.posterior["drag"]
    posterior.posterior["constant"] = 0 * posterior.posterior["drag"]
    assert ioc.check(CART, variant.data, posterior).findings == []


def test_check_tests_an_estimate_on_other_data(variant):
    other = variant.simulate(seed=2, theta=THETA * [1, 1, 4])
    for task in tasks_of(other).values():
        task.inputs[:, ::2] += 0.3
    assert "misfit" in [finding.kind for finding in ioc.check(CART, other, variant.estimate).findings]
    assert ioc.check(CART, variant.held_out, variant.estimate).findings == []


def test_a_fit_inherits_from_a_stored_posterior(variant, tmp_path):
    variant.posterior.to_netcdf(str(tmp_path / "posterior.nc"))
    again = ioc.fit_map(CART, variant.data, posterior=az.from_netcdf(str(tmp_path / "posterior.nc")))
    table = variant.estimate.summary()
    assert again.fix == FIX and list(again.summary().index) == list(table.index)
    assert (np.abs(again.summary()["estimate"] - table["estimate"]) <= 0.1 * table["sd"]).all()


def test_a_saved_estimate_is_the_same(variant, tmp_path):
    variant.estimate.save(tmp_path / "estimate.nc")
    loaded = ioc.load(tmp_path / "estimate.nc")
    assert repr(loaded) == repr(variant.estimate) and loaded.demonstrator == variant.estimate.demonstrator
    first, second = (ioc.replicate(CART, each, STARTS["a"], STEPS).inputs for each in (loaded, variant.estimate))
    np.testing.assert_array_equal(first, second)


def test_the_fitted_expert_can_be_simulated(variant):
    estimate, real = variant.estimate, tasks_of(variant.data)["a"].inputs
    keywords = {"parameters": estimate.parameters, "demonstrator": estimate.demonstrator}
    new = ioc.simulate(CART, estimate.theta, STARTS["a"], STEPS, noise_sd={"force": 0.0}, **keywords)
    np.testing.assert_allclose(new.inputs.mean(0), real.mean(0), atol=0.15)


def test_the_plots_show_the_fit(variant, result):
    figure = ioc.plot.trajectories(CART, variant.data, result, trials=True)
    curves = [line.get_ydata() for line in figure.axes[1].lines if line.get_linestyle() == "-"]
    recorded = [task.states[..., 0].mean(0) for task in tasks_of(variant.data).values()]
    np.testing.assert_allclose(curves, recorded, atol=0.06 + variant.expert.wander)
    assert len(figure.axes[1].collections) == len(STARTS)
    assert len(ioc.plot.residuals(CART, variant.data, result).axes) == 4
    names = [label.get_text() for axes in ioc.plot.weights(result).axes for label in axes.get_yticklabels()]
    assert {*CART.weights, "drag", *variant.expert.unknowns} <= set(names)
    plt.close("all")


def test_what_has_no_meaning_is_refused_by_name(variant):
    for word, keywords in variant.expert.refuses.items():
        with pytest.raises(ioc.InputError, match=word):
            ioc.sample(CART, variant.data, **variant.keywords | keywords)
    with pytest.raises(ioc.InputError, match="member"):
        ioc.predict(CART, variant.estimate, STARTS["a"], STEPS, member="nobody")
    with pytest.raises(ioc.InputError, match="resolve=True"):
        ioc.NetworkGibbs(ioc.network(CART, variant.data, **variant.keywords), resolve=False)


@pytest.mark.extended
def test_priors_pull_and_are_remembered(variant, tmp_path):
    priors = ioc.Priors(weights={"speed": dist.LogNormal(np.log(0.6), 0.002)}, relative_to="error")
    keywords = variant.keywords | {"priors": priors, "draws": 300, "warmup": 200, "chains": 2}
    posterior, said = with_findings(ioc.sample, CART, variant.data, **keywords)
    posterior.to_netcdf(str(tmp_path / "posterior.nc"))
    stored = az.from_netcdf(str(tmp_path / "posterior.nc"))
    assert list(map(str, ioc.check(CART, variant.data, stored).findings)) == said
    estimate, said = with_findings(ioc.fit_map, CART, variant.data, posterior=stored)
    assert estimate.theta[1] == pytest.approx(0.6, rel=0.1)
    assert list(map(str, ioc.check(CART, variant.data, estimate).findings)) == said
    assert any("priors of 'speed'" in text for text in said) != isinstance(variant.data, ioc.Population)
    # The noise of that posterior holds the priors' misfit, so it mustn't pass to a fit without them.
    without = ioc.fit_map(CART, variant.data, posterior=stored, priors=ioc.Priors())
    np.testing.assert_allclose(np.diag(without.noise_cov), np.diag(variant.estimate.noise_cov), rtol=0.1)


@pytest.mark.extended
def test_numpyros_own_driver_and_tools_take_the_model(variant):
    model = ioc.network(CART, variant.data, **variant.keywords)
    mcmc = MCMC(ioc.NetworkGibbs(model), num_warmup=300, num_samples=1500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    driven, _ = with_findings(ioc.to_arviz, mcmc)
    theirs, ours = (each.posterior["theta"][..., 1:] for each in (driven, variant.posterior))
    draws = "chain", "draw"
    assert (abs(theirs.median(draws) - ours.median(draws)) < 0.3 * ours.std(draws)).all()
    few = {name: values[::300] for name, values in mcmc.get_samples().items()}
    new = np.asarray(Predictive(model, few)(jax.random.key(1))["recordings"])[:, :, : STEPS + 1]
    real = np.nan_to_num(variant.posterior.observed_data["recordings"].values)
    assert 0.01 < np.sqrt(((new - real) ** 2).mean()) < 0.15 + variant.expert.wander


def test_more_trials_of_a_task_promise_a_smaller_sd(variant, result):
    candidates = {"near": {"x0": STARTS["b"], "horizon": STEPS}}
    few, many = (ioc.rank_tasks(CART, result, candidates, count=count).iloc[0] for count in (1, 20))
    free = [name for name in CART.weights if name not in FIX]
    assert 0 < few["gain"] < many["gain"] < np.inf and (many[free] < few[free]).all()
    before = ioc.fit_each(lambda *_: result, CART, {"own": variant.data}).table().loc["own", "sd"]
    assert (few[free] < 1.15 * before[free]).all()
