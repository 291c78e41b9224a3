"""A duration that the expert chooses: the solve, the fits to durations, and tables of them."""

import pickle
import re
from dataclasses import replace
from functools import partial

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ioc_ppl as ioc
from benchmarks import pace
from benchmarks.designs import SHORT_CHAINS, quietly
from benchmarks.pace import FIX, MODELS, RECORDED, REST_TO_REST, recorded, solved
from benchmarks.reference import Reference
from ioc_ppl._cli import main

PROBLEM, WALK = REST_TO_REST.problem, ioc.systems.short_walk().problem
EXTENDED = pytest.mark.extended


@pytest.mark.parametrize("name", [pytest.param(name, marks=[EXTENDED] * bool(i)) for i, name in enumerate(MODELS)])
def test_the_optimum_is_ipopts(name):
    ours, theirs = solved(MODELS[name]), Reference(MODELS[name]).solve()
    assert ours.converged and theirs.converged and (ours.duration == pytest.approx(3)) == (name == "at a bound")
    for field in "states", "inputs", "multipliers", "cost", "duration":
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-6)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[EXTENDED] * bool(i)) for i, name in enumerate(MODELS)])
def test_it_is_found_whatever_the_price_of_time(name):
    model = MODELS[name]
    spread = 1 if name == "bicycle" else 4
    for factors in np.exp(spread * np.random.default_rng(0).standard_normal((30, len(model.theta)))):
        assert ioc.solve(model.problem, model.theta * factors, model.x0, model.horizon).converged


@EXTENDED
def test_a_guess_brings_its_duration_and_a_given_one_is_the_sum_of_the_steps():
    first = solved(REST_TO_REST)
    for guess in first, first.inputs:
        assert ioc.solve(PROBLEM, [1, 2.9, 1], [0, 0], 20, guess=guess).duration == pytest.approx(first.duration)
    fixed = replace(REST_TO_REST, duration=None, dt=first.duration / 20)
    assert solved(fixed).duration == pytest.approx(first.duration)
    np.testing.assert_allclose(solved(fixed).inputs, first.inputs, atol=1e-8)


@EXTENDED
def test_the_durations_derivatives_are_exact_under_jit_and_vmap():
    """With no price on speed, T⁴ is in proportion to the distance squared over the price of time."""

    def duration(price, distance):
        return ioc.solve(PROBLEM, [1, price, 0], [0, 0], 20, context={"c": distance[None]}).duration

    prices, distances = np.array([0.5, 3.0, 1e-6]), np.array([1.0, 4.0, 4.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(duration, (0, 1))))(prices, distances)
    np.testing.assert_allclose(values, np.minimum((36 * distances**2 / prices / (1 - 1 / 400)) ** 0.25, 30), rtol=1e-8)
    powers = np.array(slopes) * [prices, distances] / values
    np.testing.assert_allclose(powers, np.outer([-1 / 4, 1 / 2], [1, 1, 0]), atol=1e-7)


@EXTENDED
def test_durations_alone_give_the_least_squares_around_ipopt():
    data, reference = recorded(RECORDED["durations"], 0), Reference(REST_TO_REST)

    def errors(free):
        return np.ravel([t.durations - reference.solve([1, *free], constants=t.context["c"]).duration for t in data])

    theirs = optimize.least_squares(errors, [1, 1], diff_step=1e-5).x
    np.testing.assert_allclose(ioc.fit_tls(PROBLEM, data, fix=FIX).theta[1:], theirs, rtol=1e-3)


@EXTENDED
@pytest.mark.parametrize("kind", RECORDED)
def test_intervals_hold_the_weights_and_a_new_duration(kind):
    with quietly():
        fits = [ioc.fit_tls(PROBLEM, recorded(RECORDED[kind], seed), fix=FIX) for seed in range(60)]
    assert 0.8 < np.mean(list(map(pace.held, fits, range(60)))) < 0.98


@EXTENDED
@pytest.mark.parametrize(("sds", "distances"), [({"duration": 0.25}, (4.0,) * 4), ({"x0": 0.05}, pace.DISTANCES)])
@pytest.mark.parametrize("fit", [ioc.fit_tls, partial(ioc.sample, **SHORT_CHAINS)])
def test_one_distance_or_positions_alone_leave_a_weight_open(sds, distances, fit):
    data = recorded(sds, 0, distances)
    with pytest.warns(ioc.FitWarning) as caught:
        fit(PROBLEM, data, fix=FIX)
    assert any(re.search("don't determine 'w0'|may not show the time scale", str(each.message)) for each in caught)


@EXTENDED
@pytest.mark.parametrize("seed", range(4))
def test_a_cost_that_gives_time_no_price_is_found_at_its_bound(seed):
    options = {"count": 5, "noise_sd": {"duration": 0.25}}
    data = [
        ioc.simulate(PROBLEM, [1, 0, 1], [0, 0], 20, context={"c": [distance]}, seed=4 * seed + index, **options)
        for index, distance in enumerate(pace.DISTANCES)
    ]
    with pytest.warns(ioc.FitWarning) as caught:
        ioc.fit_tls(PROBLEM, data, fix=FIX)
    assert any("at its longest bound of 30" in str(each.message) for each in caught)


@EXTENDED
@pytest.mark.parametrize(
    "pooling", [list, lambda tasks: ioc.Population(dict(enumerate(zip(tasks, tasks[::-1], strict=True))))]
)
def test_every_call_takes_durations_beside_two_channels(pooling, tmp_path):
    data = pooling(recorded({"duration": 0.25, "x0": 0.05, "x1": 0.1}, 0))
    posterior = ioc.sample(PROBLEM, data, fix=FIX, chains=2, predictive=True)
    posterior.to_netcdf(str(tmp_path / "posterior.nc"))
    ioc.fit_map(PROBLEM, data, posterior=az.from_netcdf(str(tmp_path / "posterior.nc"))).save(tmp_path / "estimate.nc")
    estimate = ioc.load(tmp_path / "estimate.nc")
    assert estimate.trajectories[0].duration == pytest.approx(pace.optimum(1.0).duration, rel=0.05)
    cov = posterior.posterior["noise_cov"].mean(("chain", "draw")).values
    assert not cov[-1, :-1].any() and not estimate.noise_cov[-1, :-1].any()
    np.testing.assert_allclose(cov.diagonal() ** 0.5, [0.05, 0.1, 0.25], rtol=0.35)
    held = posterior.posterior if "states" in posterior.posterior else posterior.constant_data
    assert held["duration"].dims[-1] == "task" and held["states"].shape[-2:] == (21, 2)
    for result in estimate, posterior:
        assert not ioc.check(PROBLEM, data, result).findings
        new = ioc.replicate(PROBLEM, result, [0, 0], 20)
        assert (
            new.states.shape == (200, 21, 2) and 0.2 < np.subtract(*np.quantile(new.durations, [0.84, 0.16])) / 2 < 0.6
        )
        assert np.median(new.durations) == pytest.approx(pace.optimum(4.0).duration, rel=0.05)
        assert ioc.score(PROBLEM, data, result).mean() == pytest.approx(21 * (1.58 + 0.88), abs=3)
        assert [axes.get_ylabel() for axes in ioc.plot.trajectories(PROBLEM, data, result, trials=True).axes[:4]] == [
            "u0",
            "x0",
            "x1",
            "duration",
        ]
        assert len(ioc.plot.residuals(PROBLEM, data, result).axes) >= 5
        plt.close("all")


@EXTENDED
def test_inverse_kkt_takes_exact_inputs_and_durations():
    data = [ioc.simulate(PROBLEM, [1, 2.9, 1], [0, 0], 20, count=1, noise_sd={"u0": 0, "duration": 0})]
    with quietly():
        np.testing.assert_allclose(ioc.fit_kkt(PROBLEM, data, fix=FIX).theta, [1, 2.9, 1], rtol=1e-6)


def test_what_cant_be_a_duration_is_refused():
    for bounds in (3, 1), (0, 1), (2, 2), 3:
        with pytest.raises(ioc.InputError, match="0 < shortest < longest"):
            replace(REST_TO_REST, duration=bounds).problem  # noqa: B018
    with pytest.raises(ioc.InputError, match="no function uses dt"):
        ioc.Problem(
            states=["x"], inputs=["u"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2, duration=(1, 2)
        )
    for words, given in {
        r"durations\[1\] is 0": {"durations": [1, 0], "horizon": 5},
        "need horizon": {"durations": [1, 2]},
        "shapes disagree": {"durations": [1, 2], "states": np.zeros((3, 6, 2))},
    }.items():
        with pytest.raises(ioc.InputError, match=words):
            ioc.Demonstrations(**given)
    for scale in 1000, 0.001:
        data = ioc.Demonstrations(durations=scale * np.array([3.9, 4.0, 4.4]), horizon=20, x0=[0, 0])
        for call in ioc.fit_tls, ioc.sample:
            with pytest.raises(ioc.InputError, match="mostly outside the problem's bounds of 0.3 to 30"):
                call(PROBLEM, data)
    with pytest.raises(ioc.InputError, match="the problem's is given"):
        ioc.fit_tls(ioc.systems.spring_damper().problem, data)
    with pytest.raises(ioc.InputError, match="can't give dt"):
        ioc.solve(PROBLEM, [1, 1, 1], [0, 0], 20, context={"dt": 0.1})
    assert pickle.loads(pickle.dumps(data)).horizon == 20


def test_timedeltas_are_seconds():
    spans = pd.to_timedelta([1200, None], unit="ms")
    for given in spans, pd.Series(spans), spans.to_numpy().astype("timedelta64[ms]"):
        np.testing.assert_array_equal(ioc.Demonstrations(durations=given, horizon=5).durations, [1.2, np.nan])


@EXTENDED
def test_an_interval_follows_a_curved_valley_beside_a_plateau():
    """One duration fits (time, miss) = (1, 5) as well as the truth. A little more for time, and the expert gives up."""
    problem = ioc.Problem(
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=ioc.discretize(lambda x, u: [x[1], u[0] - jax.numpy.sin(x[0]) - 0.3 * x[1]]),
        duration=(0.4, 4),
        features=lambda x, u, dt: {"time": dt, "effort": u[0] ** 2 * dt},
        terminal_features=lambda x: {"miss": (x[0] - 0.8) ** 2 + x[1] ** 2},
        constraints=lambda x, u: [u[0] - 1.5, -u[0] - 1.5],
    )
    middle = ioc.solve(problem, [1, 1, 5], [0, 0], 10).duration
    data = ioc.Demonstrations(durations=middle + np.linspace(-0.05, 0.05, 6), horizon=10, x0=[0, 0])
    with pytest.warns(ioc.FitWarning, match="don't determine"):
        table = ioc.fit_tls(problem, data, fix={"effort": 1}).summary()
    assert (table["lower"] <= [1, 1, 5]).all() and table.loc["time", "sd"] > 0.1


def timed_table(unit=1.0):
    spans = {(2, 1): 2.0, (2, 2): 2.5, (5, 1): 4.0}
    times = {key: np.linspace(0, span, 101) for key, span in spans.items()}
    parts = [{"distance": d, "trial": i, "time": t / unit, "position": d * t / t[-1]} for (d, i), t in times.items()]
    return pd.concat(map(pd.DataFrame, parts))


def test_a_tasks_trials_stay_its_repeats_each_with_its_duration():
    for table in timed_table(), timed_table(0.001).rename(columns={"time": "time (ms)"}):
        data = ioc.read_table(table, WALK, task="distance", steps=10, x0=[0, 0])
        assert list(data) == [2, 5] and data[2].context == {"distance": 2}
        np.testing.assert_allclose([*data[2].durations, *data[5].durations], [2, 2.5, 4])
        np.testing.assert_allclose(data[2].states[..., 0], np.tile(np.linspace(0, 2, 11), (2, 1)), atol=1e-12)
    empty = pd.DataFrame({"distance": 2, "trial": 1, "time": np.arange(2.02, 5, 0.02)})
    for table, window in (pd.concat([timed_table(), empty]), None), (timed_table(), (0, 5)):
        data = ioc.read_table(table, WALK, task="distance", steps=10, window=window)
        np.testing.assert_allclose(data[2].durations, [2, 2.5])
    pushes = pd.DataFrame({"time": np.arange(6.0), "acceleration": [1, 1, -1, -1, None, None]})
    assert ioc.read_table(pushes, WALK, steps=4)["all"].durations == [4]
    with pytest.raises(ioc.InputError, match="give steps"):
        ioc.read_table(timed_table(), WALK)
    with pytest.raises(ioc.InputError, match="spans 2.5, but its column 'duration' says 2"):
        ioc.read_table(timed_table().assign(duration=2.0), WALK, task="distance", steps=10)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("distance,duration\n2,2\n5,4.25\n2,2\n", {}),
        ("trial;distance;Duration (ms)\n1;2;2000\n1;5;4250\n2;2;2000\n", {}),
        ("distance;MT;time\n2;2,0;9\n5;4,25;9\n2;2,0;9\n", {"columns": {"duration": "MT"}}),
    ],
)
def test_a_table_may_hold_durations_alone(text, options, tmp_path):
    (tmp_path / "bouts.csv").write_text(text)
    data = ioc.read_table(tmp_path / "bouts.csv", WALK, task="distance", steps=10, **options)
    assert {label: task.durations.tolist() for label, task in data.items()} == {2: [2, 2], 5: [4.25]}
    assert data[5].horizon == 10 and data[5].context == {"distance": 5} and data[5].states is None


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"duration": [2, 0]}, "row 1.*above zero"),
        ({"duration": [2, 3], "trial": [1, 1]}, "another row"),
        ({"duration": [2, 3], "distance": [1, 2]}, "tell such trials apart with task"),
        ({"duration": [2, 3], "trial": [1, None]}, "nothing in column 'trial'"),
        ({"lasted": [2, 3]}, "a column 'duration' is enough"),
    ],
)
def test_a_table_of_durations_that_cant_be_right_is_refused(columns, words):
    with pytest.raises(ioc.InputError, match=words):
        ioc.read_table(pd.DataFrame(columns), WALK, steps=10)


@EXTENDED
@pytest.mark.skipif(not pace.BOUTS.exists(), reason="bouts.csv is not in ../shared/data")
def test_short_walks_give_the_weights_of_the_continuous_solution(tmp_path, capsys):
    reference = [[2.93, 0.99, 0.251, 0.12], [2.84, 1.58, 0.653, 0.26], [2.32, 1.18, 0.441, 0.15]]
    for (_, bouts), own in zip(pd.read_csv(pace.BOUTS).groupby("person"), reference, strict=False):
        estimate, _, *errors = pace.walker(bouts)
        np.testing.assert_allclose([*estimate.theta[:2], *errors], own, atol=0.015)
    (tmp_path / "model.py").write_text("import ioc_ppl\nproblem = ioc_ppl.systems.short_walk().problem\n")
    flags = f"--members person --task distance --steps 20 --x0 0,0 --fix effort=1 --method map --out {tmp_path}"
    assert main(["fit", str(tmp_path / "model.py"), str(pace.BOUTS), *flags.split()]) == 0
    assert "398 trials of 50 tasks and 5 members" in capsys.readouterr().out
    assert 2.2 < ioc.load(tmp_path / "result.nc").theta[0] < 3.4
