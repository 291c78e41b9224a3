"""The filter and the plans of an expert who reacts, against dense algebra and finite differences."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import linalg, stats

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._experts.feedback.expert import Reacting
from ioc_ppl._experts.scored.fit import score_at
from ioc_ppl._model.levels import recording_cov, recording_levels
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.weights import Calibration
from ioc_ppl._search.objective import Goal

STEPS, THETA, DRAG, X0 = 9, np.array([0.6, 0.1, 0.3]), 0.8, np.array([0.3, -0.2])
GOALS = np.linspace(1, 2, STEPS + 1)
MOTOR, DISTURBANCES, SPREAD = np.array([0.3]), np.array([0.02, 0.05]), np.array([0.2, 0.4])
COV = np.array([[0.04, 0.003, -0.004], [0.003, 0.0025, 0.001], [-0.004, 0.001, 0.01]])  # of push, place and mixture
B, MIXTURE = np.array([[0.02], [0.2]]), np.array([1.0, 0.5])


def moves(drag):
    return np.array([[1, 0.2], [0, drag]])


@cache
def linear():
    return ioc.Problem(
        states=["place", "speed"],
        inputs=["push"],
        dynamics=lambda x, u, drag: jnp.array([x[0] + 0.2 * x[1], drag * x[1]]) + B @ u,
        features=lambda x, u, goal: {"error": (x[0] - goal) ** 2, "speed": x[1] ** 2, "effort": u[0] ** 2},
        terminal_features=lambda x, goal: {"error": (x[0] - goal) ** 2},
        outputs=lambda x, drag: {"mixture": drag * MIXTURE @ x},
        context={"goal": 1.0},
        parameters={"drag": dist.Normal(0.0, 10.0)},
    )


def dense_policy(theta, drag, goals):
    """The first input as gain·x + offset, by least squares over the whole plan."""
    count = len(goals) - 1
    powers = [np.linalg.matrix_power(moves(drag), k) for k in range(count + 1)]
    driven = np.array([[powers[k - 1 - j] @ B[:, 0] * (j < k) for j in range(count)] for k in range(count + 1)])
    rows = [
        np.column_stack([driven[k, :, 0][None], powers[k][:1], [-goals[k]]]) * theta[0] ** 0.5 for k in range(count + 1)
    ]
    rows += [np.column_stack([driven[k, :, 1][None], powers[k][1:], [0]]) * theta[1] ** 0.5 for k in range(count)]
    table = np.vstack([*rows, theta[2] ** 0.5 * np.eye(count, count + 3)])
    first = -np.linalg.lstsq(table[:, :count], table[:, count:])[0][0]
    return first[:2], first[2]


def dense_gaussian(lookahead, preview, theta=THETA, drag=DRAG, motor=MOTOR, cov=COV, x0=X0):
    """The mean and the covariance of all values of a trial, step by step: the push, the place and the mixture."""
    sd = np.concatenate([SPREAD, *[np.append(motor, DISTURBANCES)] * (STEPS + 1)])
    noise, rows = np.column_stack([np.diag(sd), 0 * sd]), []
    x = noise[:2] + np.outer(x0, np.eye(len(sd) + 1)[-1])
    for k in range(STEPS + 1):
        ahead = np.minimum(k + np.arange((lookahead or max(STEPS - k, 1)) + 1), STEPS)
        gain, offset = dense_policy(theta, drag, GOALS[ahead if preview else 0 * ahead + k])
        u = gain @ x + offset * np.eye(len(sd) + 1)[-1] + noise[2 + 3 * k]
        rows += [u, x[0], drag * MIXTURE @ x]
        x = moves(drag) @ x + B * u + noise[3 + 3 * k : 5 + 3 * k]
    rows = np.array(rows)
    return rows[:, -1], rows[:, :-1] @ rows[:, :-1].T + linalg.block_diag(*[cov] * (STEPS + 1))


def expert(lookahead, preview):
    def named(sd):
        return dict(zip(["place", "speed"], sd, strict=True))

    known = {"motor_noise": {"push": MOTOR[0]}, "disturbances": named(DISTURBANCES), "start_spread": named(SPREAD)}
    return ioc.Feedback(lookahead=lookahead, preview=preview, weight_spread=False, **known)


def as_data(values, x0=X0):
    states = np.stack([values[..., 1], np.nan * values[..., 1]], axis=-1)
    return ioc.Demonstrations(
        inputs=values[:, :-1, :1], states=states, outputs=values[..., 2:], x0=x0, context={"goal": GOALS}
    )


def with_gaps(lookahead, preview, count=3):
    rng = np.random.default_rng(0)
    values = rng.multivariate_normal(*dense_gaussian(lookahead, preview), count).reshape(count, STEPS + 1, 3)
    values[rng.random(values.shape) < 0.25] = np.nan
    values[:, -1, 0] = np.nan
    return values


def dense_log_density(values, mean, cov):
    seen = ~np.isnan(values).reshape(len(values), -1)
    return np.array(
        [
            stats.multivariate_normal(mean[s], cov[np.ix_(s, s)]).logpdf(v.ravel()[s])
            for v, s in zip(values, seen, strict=True)
        ]
    )


def filtered(values, lookahead, preview):
    """At the truth, with the motor noise, the recording noise and the first speed open."""
    study = Study(linear(), as_data(values, [X0[0], None]), ioc.Noise(), ioc.Priors())
    model = Reacting(ioc.Feedback(**vars(expert(lookahead, preview)) | {"motor_noise": True})).on(study)
    free = np.concatenate([[DRAG], MOTOR**2, recording_levels(COV)])
    return score_at(
        model, Goal(Calibration.neutral(linear(), X0[None])), Unknowns(THETA, free, X0[None]), lookahead or 0
    )


WINDOWS = [(None, True), (None, False), (4, True), (4, False)]


@pytest.mark.parametrize("planning", WINDOWS)
def test_the_filter_gives_the_dense_gaussians_density(planning):
    values = with_gaps(*planning)
    np.testing.assert_allclose(
        filtered(values, *planning).evaluation.log_likelihood,
        dense_log_density(values, *dense_gaussian(*planning)),
        rtol=1e-8,
    )


@pytest.mark.parametrize("planning", WINDOWS[::2])
def test_its_score_is_that_densitys_gradient_and_its_information_the_scores_variance(planning):
    def density(vector, values):
        cov = recording_cov(vector[5:-2], 3)
        changed = {
            "theta": vector[:3],
            "drag": vector[3],
            "motor": vector[4:5] ** 0.5,
            "cov": cov,
            "x0": [X0[0], vector[-1]],
        }
        return dense_log_density(values, *dense_gaussian(*planning, **changed))

    values, truth = with_gaps(*planning), np.concatenate([THETA, [DRAG], MOTOR**2, recording_levels(COV), X0])
    slopes = [
        (density(truth + step, values) - density(truth - step, values)) / 2e-7 for step in 1e-7 * np.eye(len(truth))
    ]
    np.testing.assert_allclose(filtered(values, *planning).scored.score, np.transpose(slopes), rtol=1e-4, atol=1e-5)

    score, information, scatter = filtered(with_gaps(*planning, count=1500), *planning).scored
    moving = information.sum(0).diagonal() > 0
    np.testing.assert_allclose((score**2).sum(0)[moving], information.sum(0).diagonal()[moving], rtol=0.25)
    np.testing.assert_allclose(scatter.sum(0).diagonal()[moving], information.sum(0).diagonal()[moving], rtol=0.25)


@pytest.mark.parametrize("planning", WINDOWS[1:3])
def test_simulated_trials_have_the_dense_gaussians_moments(planning):
    options = {"context": {"goal": GOALS}, "parameters": {"drag": DRAG}, "demonstrator": expert(*planning)}
    data = ioc.simulate(linear(), THETA, X0, STEPS, count=4000, noise_sd={"push": 0.2, "place": 0.05}, **options)
    values = np.stack([data.inputs[..., 0], data.states[:, :-1, 0]], axis=-1).reshape(4000, -1)
    mean, cov = dense_gaussian(*planning, cov=np.diag(COV.diagonal()))
    kept = (np.arange(len(mean)) % 3 < 2) & (np.arange(len(mean)) < 3 * STEPS)
    white = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(kept, kept)]), (values - mean[kept]).T)
    assert np.abs(white.mean(1)).max() < 0.06 and np.abs(np.cov(white) - np.eye(kept.sum())).max() < 0.08


def test_a_score_integrates_out_an_unknown_start():
    values = with_gaps(4, True, count=400)
    with quietly():
        estimate = ioc.fit_tls(
            linear(),
            as_data(values, [X0[0], None]),
            demonstrator=ioc.Feedback(**vars(expert(4, True)) | {"motor_noise": True}),
        )
    new = as_data(values[:20], [X0[0], None])
    mean, cov = dense_gaussian(4, True)
    effect = dense_gaussian(4, True, x0=X0 + [0, 1])[0] - mean
    sd = 10 * Study(linear(), new, ioc.Noise(), ioc.Priors()).state_sizes[1]
    expected = dense_log_density(values[:20], mean, cov + sd**2 * np.outer(effect, effect))
    assert np.abs(ioc.score(linear(), new, estimate) - expected).mean() < 0.25
