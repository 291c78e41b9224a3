"""`Population` in the public calls, on a trolley that six people steer with a light and with a heavy load."""

from functools import cache, partial

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import ioc_ppl as ioc
from benchmarks.designs import holds, posterior_interval, quietly
from benchmarks.population import noisier_patients
from ioc_ppl._cli import main
from ioc_ppl._poolings.population.design import Design, design_of
from tests.models import TROLLEY_FIX, TROLLEY_THETA, changed, trolley, trolley_data

pytestmark = pytest.mark.filterwarnings("error::ioc_ppl.FitWarning")

PEOPLE, LOADS, SD = ["Ann", "Bo", "Cy", "Di", "Ed", "Flo"], ["light", "heavy"], 0.05
EFFECT = np.array([0, 0, 0.5])
TABLE = pd.DataFrame(index=pd.MultiIndex.from_product([PEOPLE, LOADS], names=["person", "load"]))
CHAINS = {"fix": TROLLEY_FIX, "chains": 2, "warmup": 150, "draws": 400}


def weights(seed=0):
    rng = np.random.default_rng(seed)
    logs = [0, 0.4, 0.3] * rng.standard_normal((6, 1, 3)) + [0, 0.12, 0.12] * rng.standard_normal((6, 2, 3))
    return TROLLEY_THETA * np.exp(logs + [0 * EFFECT, EFFECT]).reshape(-1, 3)


def datasets(theta, seed=0, sd=SD):
    sds = np.broadcast_to(sd, len(theta))
    return {label: trolley_data(100 * seed + i, 3, sds[i], theta[i]) for i, label in enumerate(TABLE.index)}


def population(data, **options):
    return ioc.Population(data, TABLE, **{"effects": "load", "groups": "person"} | options)


@cache
def study():
    return population(datasets(weights()))


@cache
def posterior():
    return ioc.sample(trolley(), study(), **CHAINS, predictive=True)


@cache
def estimate():
    return ioc.fit_map(trolley(), study(), fix=TROLLEY_FIX)


def findings(fit, data, **options):
    with pytest.warns(ioc.FitWarning) as caught:
        fit(trolley(), data, fix=TROLLEY_FIX, **options)
    return [str(warning.message) for warning in caught]


@pytest.mark.extended
def test_the_posterior_has_the_documented_variables():
    draws = posterior().posterior
    dims = {name: draws[name].dims[2:] for name in ("theta", "member_theta", "spread", "person_spread", "effect")}
    assert dims == {
        "theta": ("weight",),
        "member_theta": ("member", "weight"),
        "spread": ("weight",),
        "person_spread": ("weight",),
        "effect": ("term", "weight"),
    }
    assert list(draws["term"].values) == ["load[heavy]"] and draws["member"].values[1] == "Ann, heavy"
    fixed = draws.sel(weight="error")
    assert (fixed["member_theta"] == 4).all() and (fixed["spread"] == 0).all() and (fixed["effect"] == 0).all()


@pytest.mark.extended
def test_intervals_hold_the_truth_and_members_gain_on_separate_fits():
    held, errors = [], []
    for seed in range(1, 13):
        theta = weights(seed)
        data = datasets(theta, seed, sd=0.2)
        with quietly():
            found = ioc.sample(trolley(), population(data), fix=TROLLEY_FIX, chains=1, warmup=100, draws=150)
            alone = [ioc.fit_tls(trolley(), own, fix=TROLLEY_FIX).theta for own in data.values()]
        truth = {"theta": TROLLEY_THETA, "effect": EFFECT, "member_theta": theta}
        truth |= {"spread": np.full(3, 0.12), "person_spread": np.array([0, 0.4, 0.3])}
        held.append([holds(posterior_interval(found, name), value)[..., 1:].mean() for name, value in truth.items()])
        errors.append(np.array([found.posterior["member_theta"].median(("chain", "draw")), alone]) / theta - 1)
    assert 0.8 < np.mean(held) < 0.98 and np.mean(held, axis=0).min() > 0.7
    together, separate = np.abs(errors).mean((0, 2, 3))
    assert together < 0.9 * separate


@pytest.mark.extended
def test_fix_changes_only_the_report():
    draws, other = posterior().posterior, ioc.sample(trolley(), study(), **CHAINS | {"fix": None}).posterior
    np.testing.assert_allclose(other["theta"].sum("weight"), 1)
    np.testing.assert_allclose(other["effect"].sum("weight"), 0, atol=1e-9)
    ours, theirs = (np.log(d["member_theta"][..., 2] / d["member_theta"][..., 0]) for d in (draws, other))
    assert (
        abs(ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw"))) < 0.3 * ours.std(("chain", "draw"))
    ).all()


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_leaves_out_a_trial_a_member_or_a_person():
    each = [az.loo(posterior(), var_name=name, pointwise=True) for name in ("recordings", "by_member", "by_person")]
    assert [found.pareto_k.size for found in each] == [36, 12, 6]
    # The more is left out at once, the less is known of it.
    trials, members, people = (float(found.elpd if hasattr(found, "elpd") else found.elpd_loo) for found in each)
    assert trials > members > people


@pytest.mark.extended
def test_predictions_are_of_a_member_or_of_a_new_one():
    def scatter_and_miss(member, theta):
        inputs = ioc.predict(trolley(), posterior(), [0, 0], 20, member=member).inputs
        return inputs.std(0).mean(), np.abs(
            np.median(inputs, 0) - ioc.solve(trolley(), theta, [0, 0], 20).inputs
        ).mean()

    own, miss = scatter_and_miss(("Bo", "heavy"), weights()[3])
    same_person, new = (scatter_and_miss(m, TROLLEY_THETA)[0] for m in ({"person": "Bo", "load": "heavy"}, None))
    assert miss < 2 * own and 2 * own < same_person < new / 1.3
    trials = ioc.replicate(trolley(), estimate(), [0, 0], 20, member=("Bo", "heavy"))
    assert trials.inputs.std(0).mean() == pytest.approx(SD, rel=0.15)
    with pytest.raises(ioc.InputError, match="Zoe"):
        ioc.predict(trolley(), estimate(), [0, 0], 20, member="Zoe")


@pytest.mark.extended
def test_new_trials_score_better_as_their_own_members_than_as_strangers():
    later = datasets(weights(), seed=9)
    known = ioc.score(trolley(), population(later), estimate())
    strangers = ioc.score(trolley(), list(later.values()), estimate())
    assert known.shape == (36,) and known.mean() == pytest.approx(-10 * np.log(2 * np.pi * np.e * SD**2), abs=1.5)
    assert 1 < known.mean() - strangers.mean() < 8


@pytest.mark.extended
def test_stored_results_open_whole(tmp_path):
    estimate().save(tmp_path / "fit.nc")
    loaded = ioc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(0.8), estimate().summary(0.8), check_exact=True)
    posterior().to_netcdf(tmp_path / "posterior.nc")
    for stored, original in (loaded, estimate()), (az.from_netcdf(tmp_path / "posterior.nc"), posterior()):
        ours, theirs = (ioc.predict(trolley(), r, [0, 0], 20, member={"load": "heavy"}) for r in (stored, original))
        np.testing.assert_array_equal(ours.inputs, theirs.inputs)
        assert not ioc.check(trolley(), study(), stored).findings


@pytest.mark.extended
def test_the_plot_shows_members_effects_and_spreads():
    for result in estimate(), posterior():
        figure = ioc.plot.weights(result)
        labels = [text.get_text() for axes in figure.axes for text in axes.get_yticklabels()]
        assert "each member" in figure.axes[0].get_xlabel()
        assert any("load[heavy]" in label for label in labels) and any("person" in label for label in labels)
        plt.close(figure)


@pytest.mark.extended
def test_a_pooled_fit_of_unlike_people_points_to_population():
    for seed in 0, 2:  # With the first, limits change what own weights would explain, so a misfit remains.
        first, *others = findings(ioc.fit_tls, datasets(weights(seed), seed))
        assert "The tasks disagree about the weights" in first and "Population(" in first
        assert len(others) == (seed == 0) and all("may be its whole cause" in message for message in others)
    assert ioc.fit_tls(trolley(), datasets(np.tile(TROLLEY_THETA, (12, 1)))).converged


@pytest.mark.extended
def test_least_squares_leaves_out_a_person_at_a_time():
    """Without the first person, a lower minimum has more inputs at their limit and another effort. That isn't local."""
    data, fit = study().datasets, partial(ioc.fit_tls, trolley(), fix=TROLLEY_FIX, noise=ioc.Noise())
    with quietly():
        whole = fit(population(data, effects=())).summary()
        left_out = [
            fit([own for label, own in data.items() if label[0] != person]).theta
            for person in TABLE.index.unique("person")
        ]
    assert whole.loc["speed", "sd"] == pytest.approx(np.sqrt(5) * np.std(left_out, axis=0)[1], rel=0.25)
    assert whole.loc["effort", "sd"] == pytest.approx(np.sqrt(5) * np.std(left_out[1:], axis=0)[2], rel=0.25)
    assert "person" in whole.attrs["intervals"]
    with pytest.raises(ioc.InputError, match="effects"):
        ioc.fit_tls(trolley(), population(data))


@pytest.mark.extended
def test_a_weight_that_one_member_lacks_is_named():
    theta = weights()
    theta[4, 1] = 0
    (message,) = findings(ioc.fit_map, population(datasets(theta, sd=0.02)))
    assert "'Cy, light' put 'speed' at zero" in message


@pytest.mark.extended
def test_a_misfit_that_no_member_can_absorb_is_found():
    wave = 0.1 * np.sin(1.5 * np.arange(20))[:, None]
    wrong = population({label: changed(own, inputs=own.inputs + wave) for label, own in study().datasets.items()})
    assert [finding.kind for finding in ioc.check(trolley(), wrong, estimate()).findings][:1] == ["misfit"]


@pytest.mark.extended
def test_the_command_line_reads_the_population_from_columns(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ioc_ppl._cli.folder.Folder.plots", lambda *_, **__: None)
    (tmp_path / "model.py").write_text("from tests.models import trolley\nproblem = trolley()\n")
    trial, step = np.indices((3, 20)).reshape(2, -1)
    pd.concat(
        pd.DataFrame({"person": person, "load": load, "trial": trial, "time": 0.15 * step, "force": own.inputs.ravel()})
        for (person, load), own in study().datasets.items()
    ).to_csv("data.csv", index=False)
    command = ["fit", "model.py", "data.csv", "--x0", "0,0", "--fix", "error=4"]
    assert main([*command, "--groups", "person", "--effects", "load=light", "--out", "out"]) == 0
    row = "effect[load[heavy], effort]"
    assert "12 members" in capsys.readouterr().out
    found = pd.read_csv("out/summary.csv", index_col="name").loc[row, "estimate"]
    assert found == pytest.approx(estimate().summary().loc[row, "estimate"], abs=0.01)
    assert main([*command, "--members", "person", "--effects", "load"]) == 2
    assert "'load' changes within the member" in capsys.readouterr().err


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda data: ioc.Population(list(data.values())), "a dict"),
        (lambda data: ioc.Population(data, effects="load"), "give a table"),
        (lambda data: ioc.Population(data, TABLE.iloc[1:], effects="load"), "no row for"),
        (lambda data: ioc.Population(data, pd.concat([TABLE, TABLE])), "several rows"),
        (lambda data: population(data, effects="laod"), "laod"),
        (lambda data: population(data, groups="load"), "both effects and groups"),
        (lambda data: ioc.Population(data, TABLE.assign(age=[np.nan, *range(11)]), effects="age"), "no 'age'"),
        (lambda data: ioc.Population(data, TABLE.assign(site="one"), effects="site"), "the same 'site'"),
        (lambda data: ioc.Population(data, TABLE.assign(kg=[1, 5] * 6), effects=["load", "kg"]), "can't be told"),
        (lambda data: ioc.Population(data, TABLE.assign(id=range(12)), groups="id"), "has one member"),
        (lambda data: population(data, varying="mass"), "mass"),
        (lambda data: ioc.Population({"Ann": data["Ann", "light"]}), "at least two"),
    ],
)
def test_a_population_that_cant_be_fitted_is_refused_with_the_cause(make, cause):
    with pytest.raises(ioc.InputError, match=cause):
        ioc.sample(trolley(), make(study().datasets))


def test_members_are_optimal():
    with pytest.raises(ioc.InputError, match="leave slack out"):
        ioc.sample(trolley(), study(), slack="learn")


@pytest.mark.extended
def test_each_member_may_have_a_noise_level_under_any_noise_model():
    sds, rng = SD * np.exp(0.5 * np.random.default_rng(1).standard_normal(12)), np.random.default_rng(2)
    data = {
        label: changed(own, inputs=np.where(rng.random(own.inputs.shape) < 0.1, np.nan, own.inputs))
        for label, own in datasets(weights(), sd=sds).items()
    }
    table, noise = TABLE.assign(day=[*"abc"] * 4), ioc.Noise(autocorrelated=True, heavy_tails=True)
    crossed = ioc.Population(data, table, effects="load", groups=["person", "day"], varying="noise")
    with quietly():
        found = ioc.sample(trolley(), crossed, **CHAINS, noise=noise)
    levels = np.log(found.posterior["member_noise"].median(("chain", "draw")).values / sds)
    assert levels.std() < 0.2 and abs(found.posterior["noise_correlation"].mean()) < 0.15
    assert holds(posterior_interval(found, "member_theta"), weights())[:, 1:].mean() > 0.7
    assert {"day_spread", "person_noise_spread", "noise_effect"} <= set(found.posterior.data_vars)


@pytest.mark.extended
def test_each_trial_of_an_expert_who_reacts_may_be_a_member():
    logs = [0, 0.3, 0.3] * np.random.default_rng(0).standard_normal((30, 3))
    options = {"count": 1, "noise_sd": {"position": 0.002, "force": 0.01}}
    expert = ioc.Feedback(lookahead=8, motor_noise={"force": 0.05})
    trials = {
        seed: ioc.simulate(trolley(), theta, [0, 0], 20, **options, demonstrator=expert, seed=seed)
        for seed, theta in enumerate(TROLLEY_THETA * np.exp(logs))
    }
    with quietly():
        found = ioc.fit_map(trolley(), ioc.Population(trials), fix=TROLLEY_FIX, demonstrator=ioc.Feedback(lookahead=8))
    table = found.summary(0.99)
    for name, truth in {"effort": 0.5, "spread[effort]": 0.3, "motor_noise[force]": 0.05}.items():
        assert table.loc[name, "lower"] < truth < table.loc[name, "upper"] < 3 * truth, name


@pytest.mark.extended
def test_more_motor_noise_is_no_change_of_cost():
    table = noisier_patients(0).summary(0.99)
    ends = table[table.index.str.contains("effect")][["lower", "upper"]].to_numpy()
    assert holds(ends[:3], [0, 0, np.log(2)]).all() and ends[2, 0] > 0


@pytest.mark.extended
def test_a_members_own_noise_is_as_sure_as_its_data_however_much_the_members_differ():
    system, sds = ioc.systems.tracking(), np.array([0.1, 0.3, 0.6, 2.0])
    known = {"lookahead": 10, "disturbances": {"target": 1.0}, "start_spread": False, "weight_spread": False}

    def member(seed, sd):
        expert = ioc.Feedback(motor_noise={"move": sd}, **known)
        noise_sd = {"target": 0.001, "cursor": 0.001}
        return ioc.simulate(system.problem, [1, 3], [0, 0], 100, noise_sd=noise_sd, demonstrator=expert, seed=seed)

    data = ioc.Population({seed: member(seed, sd) for seed, sd in enumerate(sds)}, varying="motor_noise")
    options = {"fix": {"error": 1}, "noise": ioc.Noise(cov=1e-6 * np.eye(2)), "demonstrator": ioc.Feedback(**known)}
    table = ioc.fit_map(system.problem, data, **options).summary().filter(like="member_motor_noise", axis=0)
    np.testing.assert_allclose(table["sd"] / sds, 1 / np.sqrt(2 * 1000), rtol=0.2)
    np.testing.assert_allclose(table["estimate"], sds, rtol=0.07)


def test_the_typical_member_has_the_mean_of_a_numeric_effect_unless_it_was_stored_without():
    task = ioc.Demonstrations(inputs=np.zeros((3, 1)))
    table = pd.DataFrame({"age": [60, 65, 70, 85, 70], "ill": [False, True, False, True, True]})
    design = design_of(ioc.Population(dict.fromkeys(table.index, task), table, effects=["age", "ill"]))
    stored = Design(**{name: value for name, value in design._asdict().items() if name != "typical"})
    for each, age in (design, 70), (stored, 0):
        np.testing.assert_allclose(each.place_at({}).rows, each.place_at({"age": age, "ill": False}).rows)
