"""An expert who reacts within a duration of its choosing, and noise levels that are rates."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._control.arguments import prepared
from ioc_ppl._experts import stored_demonstrator
from ioc_ppl._experts.feedback.expert import Reacting
from ioc_ppl._experts.scored.fit import score_at
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.variants import variant_of
from ioc_ppl._model.weights import Calibration
from ioc_ppl._search.objective import Goal

pytestmark = pytest.mark.extended
THETA, STEPS, FIX = np.array([1.0, 0.05, 0.4, 30]), 15, {"time": 1}
ALIKE = {"start_spread": False, "weight_spread": False}


@cache
def pointing(duration=None):
    return ioc.Problem(
        states=["place", "speed"],
        inputs=["push"],
        dynamics=ioc.discretize(lambda x, u: [x[1], u[0]]),
        dt=0.1,
        duration=duration,
        features=lambda x, u, dt: {"time": dt, "effort": u[0] ** 2 * dt, "error": x[0] ** 2 * dt},
        terminal_features=lambda x: {"miss": x[0] ** 2 + 0.2 * x[1] ** 2},
    )


def log_likelihood(problem, data, expert, sds):
    study = Study(prepared(problem), data, ioc.Noise(cov=np.diag(np.square(sds))), ioc.Priors())
    at = Unknowns(THETA, np.zeros(0), study.recordings.x0)
    variant = variant_of([expert.lookahead or 0, expert.delay])
    fit = score_at(Reacting(expert).on(study), Goal(Calibration.neutral(study.problem, at.x0)), at, variant)
    return fit.evaluation.log_likelihood


@pytest.mark.parametrize("more", [{}, {"lookahead": 6, "sensory_noise": {"place": 0.05}, "delay": 2}])
def test_a_trial_is_one_of_fixed_length_at_its_recorded_duration(more):
    expert = ioc.Feedback(motor_noise={"push": 0.5}, disturbances={"speed": 0.02}, **ALIKE | more)
    chosen, noise_sd = pointing((0.3, 10)), {"place": 0.01, "duration": 0.3}
    data = ioc.simulate(chosen, THETA, [-2, 0], STEPS, count=300, noise_sd=noise_sd, demonstrator=expert)
    each = [
        ioc.Demonstrations(states=states, x0=[-2, 0], context={"dt": duration / STEPS})
        for states, duration in zip(data.states, data.durations, strict=True)
    ]
    fixed = log_likelihood(pointing(), each, expert, [0.01])
    of_durations = stats.norm(ioc.solve(chosen, THETA, [-2, 0], STEPS).duration, 0.3)
    both = log_likelihood(chosen, data, expert, [0.01, 0.3])
    np.testing.assert_allclose(both, fixed + of_durations.logpdf(data.durations), atol=1e-6)
    assert stats.kstest(data.durations, of_durations.cdf).pvalue > 0.01
    for other in ({"motor_noise": {"push": sd}} for sd in (0.45, 0.55)):
        assert log_likelihood(pointing(), each, replace(expert, **other), [0.01]).sum() < fixed.sum()


def test_the_fits_find_the_price_of_time_and_the_rates():
    chosen, expert = pointing((0.3, 10)), ioc.Feedback(motor_noise={"push": 0.5})
    options = {"count": 12, "noise_sd": {"place": 0.005, "duration": 0.1}, "demonstrator": expert}
    data = [ioc.simulate(chosen, THETA, [-start, 0], STEPS, seed=start, **options) for start in (1, 2, 5)]
    estimate = ioc.fit_tls(chosen, data, fix=FIX, demonstrator=ioc.Feedback(**ALIKE))
    table = estimate.summary(0.999)
    truth = [*THETA, 0.5]
    assert (
        list(table.index[4:]) == ["motor_noise[push]"]
        and (table["lower"] <= truth).all()
        and (truth <= table["upper"]).all()
    )
    assert estimate.noise_cov[1, 1] ** 0.5 == pytest.approx(0.1, rel=0.3) and not estimate.noise_cov[0, 1]
    with quietly():
        posterior = ioc.sample(
            chosen, data, fix=FIX, demonstrator=ioc.Feedback(**ALIKE), chains=1, warmup=100, draws=200, predictive=True
        )
    again = posterior.posterior_predictive["recordings"].values[..., -1, -1]
    assert again.std((0, 1)).mean() == pytest.approx(0.1, rel=0.3)
    np.testing.assert_allclose(again.mean((0, 1)), np.concatenate([task.durations for task in data]), atol=0.4)
    durations = [path.duration for path in estimate.trajectories]
    np.testing.assert_allclose(posterior.posterior["duration"].mean(("chain", "draw")), durations, rtol=0.02)
    new = ioc.replicate(chosen, posterior, [-2, 0], STEPS)
    assert (
        new.durations.std() == pytest.approx(0.1, rel=0.3) and np.isfinite(ioc.score(chosen, data[0], estimate)).all()
    )
    data[0].durations[3] = np.nan
    with pytest.raises(ioc.InputError, match="needs every trial's duration"):
        ioc.fit_tls(chosen, data, demonstrator=ioc.Feedback())


def test_half_the_step_gives_the_same_estimates():
    """The coarse data are every second sample of the fine ones."""
    problem, theta = pointing(), [0, 0.05, 1, 0]
    sources = {"disturbances": {"place": 0.05}, "senses": ["place"]} | ALIKE
    true = ioc.Feedback(lookahead=80, delay=8, motor_noise={"push": 1}, sensory_noise={"place": 0.3}, **sources)
    options = {"count": 4, "noise_sd": {"place": 0.01}, "context": {"dt": 0.025}, "demonstrator": true}

    def fitted(fine, stride):
        data = ioc.Demonstrations(states=fine.states[:, ::stride], x0=[-1, 0], context={"dt": 0.025 * stride})
        sought = sources | {"disturbances": ["place"], "sensory_noise": True}
        expert = ioc.Feedback(lookahead=80 // stride, delay=8 // stride, **sought)
        with quietly():
            estimate = ioc.fit_tls(problem, data, fix={"error": 1}, without=["time", "miss"], demonstrator=expert)
        return estimate.summary().drop(["time", "error", "miss"])[["estimate", "sd"]].to_numpy().T

    sets = [ioc.simulate(problem, theta, [-1, 0], 400, seed=seed, **options) for seed in range(8)]
    (first, sd), (second, _) = (np.median([fitted(fine, stride) for fine in sets], axis=0) for stride in (1, 2))
    assert (np.abs(first - second) < sd).all() and (np.abs(first - [0.05, 1, 0.05, 0.3]) < 1.5 * sd).all()


def test_levels_that_were_stored_for_a_step_stay_so():
    fields = {"motor_noise": {"push": 0.5}, "lookahead": 6}
    old = stored_demonstrator({"demonstrator": fields})
    assert stored_demonstrator(Reacting(old).stored()).per_step
    options = {"noise_sd": {"push": 0}, "context": {"dt": 0.4}}
    first, second = (
        ioc.simulate(pointing(), THETA, [0, 0], STEPS, demonstrator=each, **options).inputs[:, 0]
        for each in (old, ioc.Feedback(**fields))
    )
    np.testing.assert_allclose(first, 2 * second)
