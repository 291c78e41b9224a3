"""An expert with noisy senses and a delay, against a dense Gaussian in which it conditions on all it has sensed."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import ioc_ppl as ioc
from benchmarks import perception
from benchmarks.designs import quietly
from benchmarks.experts import TRACKER
from ioc_ppl._experts.feedback.expert import Reacting
from ioc_ppl._experts.feedback.saturation import positive_parts
from ioc_ppl._experts.scored.fit import score_at
from ioc_ppl._findings.innovations import kurtosis_tail
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.variants import variant_of
from ioc_ppl._model.weights import Calibration
from ioc_ppl._search.objective import Goal

STEPS, THETA, X0 = 12, np.array([0.7, 0.3]), np.array([0.5, -0.2, 0.3])
STATES = ["goal", "place", "speed"]
A, B = np.array([[1, 0, 0], [0, 1, 0.3], [0, 0.2, 0.9]]), np.array([0, 0.05, 0.3])
SENSES = dict(zip(STATES, np.eye(3), strict=True)) | {"gap": np.array([1.0, -1, 0])}
MOTOR, DISTURBANCES, SPREAD = 0.2, np.array([0.3, 0, 0.05]), np.array([0.4, 0.1, 0])
COV = np.array([[0.01, 0.001, 0], [0.001, 0.0025, 0.0005], [0, 0.0005, 0.0016]])  # of push, goal and place


@cache
def chasing(bound=None):
    return ioc.Problem(
        states=STATES,
        inputs=["push"],
        dynamics=lambda x, u: jnp.asarray(A) @ x + B * u[0],
        features=lambda x, u: {"error": (x[0] - x[1]) ** 2, "effort": u[0] ** 2},
        outputs=lambda x: {"gap": x[0] - x[1]},
        constraints=bound and (lambda x, u: [u[0] - bound]),
    )


class Case(NamedTuple):
    senses: tuple[str, ...]
    noise: tuple[float, ...]
    delay: int
    lookahead: int | None = 6
    correlation: float = 0.0

    def expert(self, **changes):
        known = {
            "lookahead": self.lookahead,
            "motor_noise": {"push": MOTOR},
            "disturbances": dict(zip(STATES, DISTURBANCES, strict=True)),
            "start_spread": dict(zip(STATES, SPREAD, strict=True)),
            "weight_spread": False,
            "motor_correlation": self.correlation or False,
            "senses": self.senses,
            "sensory_noise": {name: sd for name, sd in zip(self.senses, self.noise, strict=True) if sd},
            "delay": self.delay,
        }
        return ioc.Feedback(**known | changes)

    def gain(self, k, theta):
        value, gain = np.zeros((3, 3)), None
        for _ in range(self.lookahead or max(STEPS - k, 1)):
            gain = -(B @ value @ A) / (theta[1] + B @ value @ B)
            value = theta[0] * np.outer(SENSES["gap"], SENSES["gap"]) + A.T @ value @ (A + np.outer(B, gain))
        return gain

    def dense(self, theta=THETA, motor=MOTOR, x0=X0):
        """The mean and the covariance of the push, the goal and the place at each step, as rows over all the noises."""
        each = 4 + len(self.senses)
        *_, one = unit = np.eye(3 + each * (STEPS + 1) + 1)
        intended, unplanned, error = np.outer(x0, one), SPREAD[:, None] * unit[:3], 0 * one
        senses, sensed, rows = np.reshape([SENSES[name] for name in self.senses], (-1, 3)), [], []
        for k, own in enumerate(unit[3:-1].reshape(STEPS + 1, each, -1)):
            sensed.append(senses @ unplanned + np.array(self.noise)[:, None] * own[4:])
            known = np.vstack([0 * one, *sensed[: max(k + 1 - self.delay, 0)]])
            believed = intended + unplanned @ np.linalg.pinv(known, rcond=1e-10) @ known
            planned = self.gain(k, theta) @ believed
            kept = self.correlation * (k > 0)
            error = kept * error + np.sqrt(1 - kept**2) * motor * own[0]
            rows += [planned + error, *(intended + unplanned)[:2]]
            intended = A @ intended + np.outer(B, planned)
            unplanned = A @ unplanned + np.outer(B, error) + DISTURBANCES[:, None] * own[1:4]
        rows = np.array(rows)
        return rows[:, -1], rows[:, :-1] @ rows[:, :-1].T + linalg.block_diag(*[COV] * (STEPS + 1))


NOISY = Case(("gap", "speed"), (0.5, 0.2), 5)
ALL = Case(tuple(STATES), (0.0, 0.0, 0.0), 0)


def recorded(case):
    """The first two trials have the same gaps, and so share the filter's gains."""
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal(*case.dense(), 3).reshape(3, STEPS + 1, 3)
    values[(rng.random(values.shape) < 0.2)[[0, 0, 1]]] = np.nan
    values[:, -1, 0] = np.nan
    return values


def log_density(values, mean, cov):
    rows = values.reshape(len(values), -1)
    pairs = zip(rows, ~np.isnan(rows), strict=True)
    return np.array([stats.multivariate_normal(mean[s], cov[np.ix_(s, s)]).logpdf(v[s]) for v, s in pairs])


def filtered(values, expert, variant, levels=(), x0=X0, bound=None):
    states = np.pad(values[..., 1:], ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
    data = ioc.Demonstrations(inputs=values[:, :-1, :1], states=states, x0=x0)
    model = Reacting(expert).on(Study(chasing(bound), data, ioc.Noise(cov=COV), ioc.Priors()))
    goal = Goal(Calibration.neutral(chasing(bound), X0[None]))
    return score_at(model, goal, Unknowns(THETA, np.array(levels, float), X0[None]), variant)


@pytest.mark.parametrize("delay", [0, 1, 5])
def test_each_candidate_delay_has_the_dense_gaussians_density_and_gradient(delay):
    case = NOISY._replace(delay=delay)
    values = recorded(case)
    expert = case.expert(delay=[0, 1, 5], motor_noise=True, sensory_noise=True)
    truth = np.array([*THETA, MOTOR**2, *np.square(case.noise), *X0])
    fit = filtered(values, expert, variant_of([6, delay]), truth[2:5], [None] * 3)
    np.testing.assert_allclose(fit.evaluation.log_likelihood, log_density(values, *case.dense()), rtol=1e-9)

    def density(at):
        return log_density(values, *case._replace(noise=at[3:5] ** 0.5).dense(at[:2], at[2] ** 0.5, at[5:]))

    slopes = [(density(truth + step) - density(truth - step)) / 2e-6 for step in 1e-6 * np.eye(len(truth))]
    np.testing.assert_allclose(fit.scored.score, np.transpose(slopes), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "case",
    [
        Case(("place", "goal", "speed"), (0.0, 0.3, 0.0), 2, lookahead=None, correlation=0.6),
        pytest.param(Case(("gap",), (0.4,), 0), marks=pytest.mark.extended),
        pytest.param(ALL._replace(delay=5), marks=pytest.mark.extended),
        pytest.param(Case((*STATES, "gap"), (0.0,) * 4, 1), marks=pytest.mark.extended),
        pytest.param(Case((), (), 1), marks=pytest.mark.extended),
    ],
)
def test_so_have_exact_senses_and_correlated_motor_noise(case):
    values = recorded(case)
    fit = filtered(values, case.expert(), variant_of([case.lookahead or 0, case.delay]))
    np.testing.assert_allclose(fit.evaluation.log_likelihood, log_density(values, *case.dense()), rtol=1e-9)


@pytest.mark.extended
@pytest.mark.parametrize(("noise", "bound"), [(0.0, 0.4), (1e-7, None)])
def test_all_states_sensed_exactly_and_at_once_are_plain_feedback(noise, bound):
    """A noisy sense turns on the reweighing of proportional errors, which is a finer approximation."""
    sources = {"weight_spread": {"effort": 0.2}, "motor_correlation": 0.4}
    sources |= {} if noise else {"proportional_noise": {"push": 0.3}}
    both = [ALL._replace(noise=(noise, 0, 0)).expert(**sources), ALL.expert(senses=None, **sources)]
    sensing, knowing = (
        ioc.simulate(chasing(bound), THETA, X0, STEPS, noise_sd={"push": 0.1}, demonstrator=each) for each in both
    )
    np.testing.assert_allclose(sensing.inputs, knowing.inputs, atol=1e-5)
    sensing, knowing = (filtered(recorded(ALL), each, 6, bound=bound) for each in both)
    assert knowing.evaluation.active.any() == bool(bound)
    np.testing.assert_allclose(sensing.evaluation.log_likelihood, knowing.evaluation.log_likelihood, rtol=1e-8)
    np.testing.assert_allclose(sensing.scored.score, knowing.scored.score, rtol=1e-6)


def test_simulated_trials_have_the_dense_gaussians_moments():
    case = NOISY._replace(delay=2, correlation=0.6)
    noise_sd = dict(zip(["push", "goal", "place"], COV.diagonal() ** 0.5, strict=True))
    data = ioc.simulate(chasing(), THETA, X0, STEPS, count=6000, noise_sd=noise_sd, demonstrator=case.expert())
    values = np.concatenate([data.inputs, data.states[:, :-1, :2]], axis=2).reshape(6000, -1)
    mean, cov = case.dense()
    cov -= linalg.block_diag(*[COV - np.diag(COV.diagonal())] * (STEPS + 1))
    white = np.linalg.solve(np.linalg.cholesky(cov[:-3, :-3]), (values - mean[:-3]).T)
    assert np.abs(white.mean(1)).max() < 0.05 and np.abs(np.cov(white) - np.eye(3 * STEPS)).max() < 0.06


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"senses": ["gaol"]}, "senses names 'gaol'.*Did you mean 'goal'"),
        ({"senses": ["push"]}, "states and outputs"),
        ({"senses": ["gap", "gap"]}, "twice"),
        ({"senses": {"gap": 0.1}}, "senses must be"),
        ({"sensory_noise": {"goal": 0.1}}, "sensory_noise names 'goal', but the senses are"),
        ({"delay": -1}, "delay"),
        ({"delay": 0.2}, "delay"),
        ({"delay": []}, "delay is empty"),
        ({"delay": STEPS}, "beyond the task"),
    ],
)
def test_a_sense_or_a_delay_that_cant_be_is_refused(wrong, words):
    data = ioc.Demonstrations(states=np.random.default_rng(0).normal(size=(2, STEPS + 1, 3)), x0=X0)
    with pytest.raises(ioc.InputError, match=words):
        ioc.simulate(chasing(), THETA, X0, STEPS, noise_sd={"push": 0.1}, demonstrator=NOISY.expert(**wrong))
    for call in ioc.fit_tls, ioc.sample, ioc.network:
        with pytest.raises(ioc.InputError, match=words):
            call(chasing(), data, demonstrator=NOISY.expert(**wrong))


def test_the_positive_parts_of_correlated_gaussians_have_the_moments_of_their_draws():
    mean, root = np.array([0.3, -1.0, -0.2]), np.array([[1.0, 0], [-1.0, 0], [0.4, 0.6]])
    values = mean + np.random.default_rng(0).standard_normal((400_000, 2)) @ root.T
    found = positive_parts(mean, root @ root.T)
    np.testing.assert_allclose(found.means, values.clip(0).mean(0), atol=0.003)
    np.testing.assert_allclose(found.rest, np.cov((values.clip(0) - found.slopes * values).T), atol=0.004)


@pytest.mark.extended
def test_a_bound_that_binds_often_doesnt_bias_a_tracker():
    """The policy's tangent alone would put the effort weight four sds too high."""
    found = perception.calibration(TRACKER, 30)
    assert found["bias, in sds"].abs().max() < 0.8 and found["90% intervals hold, %"].mean() > 80


@pytest.mark.extended
def test_noise_in_proportion_to_an_unseen_plan_doesnt_bias_the_weights():
    """Giving each error its mean variance would put the effort weight five sds too high."""
    problem = ioc.Problem(
        states=["place", "speed"],
        inputs=["force"],
        dynamics=lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * u[0]],
        features=lambda x, u: {"effort": u[0] ** 2},
        terminal_features=lambda x: {"miss": (x[0] - 1) ** 2, "haste": x[1] ** 2},
    )
    known = {"senses": ["speed"], "motor_noise": False, "start_spread": False, "weight_spread": False}
    true = ioc.Feedback(**known, proportional_noise={"force": 1.0}, sensory_noise={"speed": 0.2})
    theta, noise_sd = [0.001, 1, 0.1], {"place": 0.001, "speed": 0.001}
    data = ioc.simulate(problem, theta, [0, 0], 25, count=3000, noise_sd=noise_sd, demonstrator=true)
    sought = ioc.Feedback(**known, proportional_noise=True, sensory_noise=True)
    with quietly():
        found = ioc.fit_tls(problem, data, fix={"miss": 1}, noise=ioc.Noise(cov=1e-6 * np.eye(2)), demonstrator=sought)
    assert (np.abs(found.theta - theta) <= 3 * found.summary()["sd"][:3]).all()


@pytest.mark.extended
@pytest.mark.parametrize("spread", [0.4, 1.0])
def test_own_weights_in_long_trials_have_the_likelihood_of_a_quadrature(spread):
    system = ioc.systems.tracking()
    own = replace(system.demonstrator, start_spread=False, weight_spread={"effort": spread})
    noise_sd = {"target": 0.1, "cursor": 0.1}
    data = ioc.simulate(system.problem, system.theta, system.x0, 600, count=16, noise_sd=noise_sd, demonstrator=own)
    study = Study(system.problem, data, ioc.Noise(cov=0.01 * np.eye(2)), ioc.Priors())

    def densities(expert, shift):
        at = Unknowns(system.theta * [1, np.exp(shift)], np.zeros(0), system.x0[None])
        fit = score_at(
            Reacting(expert).on(study), Goal(Calibration.neutral(system.problem, at.x0)), at, variant_of([30, 12])
        )
        return fit.evaluation.log_likelihood

    grid = np.linspace(-4, 4, 81)
    given = np.array([densities(replace(own, weight_spread=False), shift) for shift in grid])
    for shift in -1.0, 0.0, 1.0:
        exact = special.logsumexp(given + stats.norm.logpdf(grid, shift, spread)[:, None], axis=0) + np.log(0.1)
        assert densities(own, shift).sum() == pytest.approx(exact.sum(), abs=0.5)


def test_outliers_are_found_among_more_values_than_an_integers_fourth_root():
    assert kurtosis_tail(np.array([9.0]), np.array([61_200])) < 1e-6


def watched(count, steps, **changes):
    system = ioc.systems.tracking()
    expert = replace(system.demonstrator, **{"delay": 3} | changes)
    noise_sd = {"target": 0.05, "cursor": 0.05}
    return ioc.simulate(system.problem, [1, 3.5], [0, 0], steps, count=count, noise_sd=noise_sd, demonstrator=expert)


def tracking_fit(data, **changes):
    expert = {"lookahead": 30, "disturbances": {"target": 1}, "start_spread": False, "weight_spread": False}
    observer = ioc.Feedback(**expert | {"delay": [2, 3, 4], "sensory_noise": True} | changes)
    problem = ioc.systems.tracking().problem
    with quietly():
        estimate = ioc.fit_tls(problem, data, fix={"error": 1}, demonstrator=observer)
    return estimate.summary(), ioc.check(problem, data, estimate).findings


@pytest.mark.extended
def test_one_odd_trial_widens_the_intervals_about_as_refits_without_each_trial_would():
    system = ioc.systems.tracking()
    expert = replace(system.demonstrator, start_spread=False, weight_spread=False, delay=3)
    task = {"x0": [0, 0], "horizon": 300, "noise_sd": {"target": 0.1, "cursor": 0.1}, "demonstrator": expert}
    efforts = 3.5 * np.exp([0.1, -0.1, 0, 0.05, -0.05, 0.1, -0.1, -1.2])
    states = np.array(
        [ioc.simulate(system.problem, [1, e], **task, count=1, seed=s).states[0] for s, e in enumerate(efforts)]
    )

    def fitted(kept):
        data = ioc.Demonstrations(states=kept, x0=[0, 0])
        return ioc.fit_tls(
            system.problem, data, fix={"error": 1}, demonstrator=replace(expert, weight_spread=None)
        ).summary()

    with quietly():
        table, refits = fitted(states), [fitted(np.delete(states, index, 0)) for index in range(8)]
    jackknife = np.sqrt(7) * np.std([refit.loc["effort", "estimate"] for refit in refits])
    assert 0.8 < table.loc["effort", "sd"] / jackknife < 1.7
    assert table.loc["weight_spread[effort]", "estimate"] == pytest.approx(np.log(efforts).std(), rel=0.4)


@pytest.mark.extended
def test_long_trials_tell_the_delay_and_the_noises_and_short_ones_name_what_they_confuse():
    table, findings = tracking_fit(watched(40, 600, sensory_noise={"target": 3.0, "cursor": 3.0}))
    assert not findings and table.loc["delay"].tolist() == [3, 0, 3, 3]
    assert table.loc["sensory_noise[target]", "estimate"] == pytest.approx(3, rel=0.1)

    table, findings = tracking_fit(watched(3, 600))
    assert any("delay" in finding.message and "sensory_noise" in finding.message for finding in findings)
    for row, truth in {"sensory_noise[cursor]": 3, "sensory_noise[target]": 20, "delay": 3}.items():
        assert table.loc[row, "lower"] <= truth <= table.loc[row, "upper"]


@pytest.mark.extended
def test_a_sense_that_something_could_stand_in_for_is_named_and_has_its_profiles_interval():
    """With the target unrecorded, two trials hardly show whether the cursor is seen at all."""
    data = watched(2, 600)
    data.states[..., 0] = np.nan
    table, findings = tracking_fit(data, delay=3)
    unbounded, confused = findings
    assert "no upper bound on 'sensory_noise[cursor]'" in unbounded.message
    assert confused.weights == ("sensory_noise[target]", "motor_noise[move]")
    assert 0 < table.loc["sensory_noise[cursor]", "lower"] < 3 and table.loc["sensory_noise[cursor]", "upper"] == np.inf
    assert 0 < table.loc["sensory_noise[target]", "lower"] < 20 < table.loc["sensory_noise[target]", "upper"]


@pytest.mark.extended
def test_a_profile_is_stored_and_a_best_delay_at_an_end_is_named(tmp_path):
    problem, data = ioc.systems.tracking().problem, watched(3, 600, sensory_noise={"target": 20.0, "cursor": 60.0})
    known = {"lookahead": 30, "disturbances": {"target": 1}, "start_spread": False, "weight_spread": False}
    with quietly():
        estimate = ioc.fit_tls(problem, data, demonstrator=ioc.Feedback(**known, sensory_noise=True, delay=3))
    estimate.save(tmp_path / "weak.nc")
    table = ioc.load(tmp_path / "weak.nc").summary()
    assert table.equals(estimate.summary()) and 30 < table.loc["sensory_noise[cursor]", "lower"] < 60
    assert np.isfinite(ioc.replicate(problem, estimate, [0, 0], 600).states).all()
    findings = tracking_fit(watched(10, 600), delay=[30, 31])[1]
    assert any("The best delay, 30, is the shortest that was tried" in finding.message for finding in findings)


@pytest.mark.extended
def test_a_source_may_be_partly_known():
    problem, data = ioc.systems.tracking().problem, watched(10, 600)
    known = {"lookahead": 30, "disturbances": {"target": 1}, "start_spread": False, "weight_spread": False, "delay": 3}
    estimate = ioc.fit_tls(
        problem, data, demonstrator=ioc.Feedback(**known, sensory_noise={"target": None, "cursor": 3})
    )
    assert estimate.demonstrator.sensory_noise == {"target": pytest.approx(20, rel=0.2), "cursor": 3}
    assert "sensory_noise[cursor]" not in estimate.summary().index


@pytest.mark.extended
@pytest.mark.parametrize(("end", "size"), [(None, 8), (251, 500)])
def test_a_glitch_is_found_where_it_lies(end, size):
    data = watched(10, 600)
    data.states[7, 250:end, 1] += size
    assert any("'cursor' at step 250 of repeat 7" in finding.message for finding in tracking_fit(data)[1])
