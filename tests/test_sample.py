"""The posterior as users get it: from `sample`, and from NumPyro's own driver."""

from functools import cache

import arviz as az
import jax
import matplotlib
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import ioc_ppl as ioc
from benchmarks.designs import SHORT_CHAINS, SPRING, holds, quietly
from tests.models import TROLLEY_FIX, TROLLEY_THETA, make_trolley, trolley, trolley_data, trolley_features

matplotlib.use("agg")


@cache
def posterior():
    return ioc.sample(trolley(), trolley_data(), fix=TROLLEY_FIX)


@pytest.mark.slow
@pytest.mark.quick
def test_the_posterior_has_its_variables_and_arviz_reads_it():
    draws = posterior().posterior
    assert draws["theta"].dims == ("chain", "draw", "weight") and draws["theta"].shape == (4, 1000, 3)
    assert list(draws["weight"].values) == ["error", "speed", "effort"] and (draws["theta"][..., 0] == 4).all()
    assert draws["inputs"].dims[2:] == ("task", "step", "input") and draws["inputs"].shape[2:] == (1, 20, 1)
    assert draws["states"].dims[2:] == ("task", "time", "state") and draws["states"].shape[2:] == (1, 21, 2)
    assert draws["multipliers"].dims[2:] == ("task", "step", "constraint")
    moves = "weights", "inputs", "noise", "correlation", "independence", "walk", "tilt"
    assert set(posterior().sample_stats.data_vars) == {"failed_solves", *(f"acceptance_{move}" for move in moves)}
    assert all(0 <= value.min() <= value.max() <= 1 for value in posterior().sample_stats.data_vars.values())
    assert all(posterior().sample_stats[f"acceptance_{move}"].mean() > 0.2 for move in moves)
    table = az.summary(posterior(), var_names=["theta"])
    assert float(table.loc["theta[speed]", "r_hat"]) <= 1.01 and float(table.loc["theta[speed]", "ess_bulk"]) >= 400
    assert az.plot_trace(posterior(), var_names=["theta"]) is not None
    assert len(az.loo(posterior(), pointwise=True).pareto_k) == 10


@pytest.mark.slow
def test_every_draw_meets_the_constraints_and_complementarity():
    draws = posterior().posterior
    force, multipliers = draws["inputs"].values, draws["multipliers"].values
    limits = np.concatenate([force - 2, -force - 2], axis=-1)
    assert limits.max() < 1e-8 and multipliers.min() >= 0 and np.abs(limits * multipliers).max() < 1e-7
    exact = ioc.solve(trolley(), TROLLEY_THETA, [0, 0], 20).multipliers
    np.testing.assert_allclose(multipliers.mean((0, 1, 2)), exact, atol=0.15 * exact.max())


@pytest.mark.slow
def test_log_likelihood_is_each_demonstrations_gaussian_density():
    """Its covariance is that of AR(1) errors, plus that of the trial's own weights along the plan's slopes."""
    draw = posterior().posterior.isel(chain=2, draw=700)
    between = posterior().unconstrained_posterior["trial_cov"].values[2, 700]
    theta = ioc.fit_tls(trolley(), trolley_data()).theta
    slopes = jax.jacfwd(lambda theta: ioc.solve(trolley(), theta, [0, 0], 20).inputs[:, 0])(theta)
    lags = np.abs(np.arange(20) - np.arange(20)[:, None])
    cov = draw["noise_cov"].item() * draw["noise_correlation"].item() ** lags + slopes @ between @ slopes.T
    expected = stats.multivariate_normal(draw["inputs"][0, :, 0], cov).logpdf(trolley_data().inputs[..., 0])
    np.testing.assert_allclose(posterior().log_likelihood["recordings"][2, 700], expected, atol=0.02)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_whatever_is_fixed(capsys):
    again = ioc.sample(trolley(), trolley_data(), progress=True).posterior["theta"].values
    np.testing.assert_allclose(4 * again / again[..., :1], posterior().posterior["theta"])
    np.testing.assert_allclose(again.sum(-1), 1)
    assert "6000/6000" in capsys.readouterr().err
    assert not np.allclose(ioc.sample(trolley(), trolley_data(), seed=1, progress=False).posterior["theta"], again)
    assert not capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.quick
def test_fits_inherit_from_a_posterior_unless_told_otherwise():
    data = trolley_data()
    estimate = ioc.fit_map(trolley(), data, posterior=posterior())
    assert estimate.theta[0] == 4 and estimate.converged
    np.testing.assert_allclose(estimate.noise_cov, posterior().posterior["noise_cov"].mean(("chain", "draw")))
    np.testing.assert_allclose(
        estimate.summary()["sd"], posterior().posterior["theta"].std(("chain", "draw")), rtol=0.3, atol=1e-9
    )
    assert ioc.fit_map(trolley(), data, posterior=posterior(), fix=None).theta.sum() == pytest.approx(1)
    cold = ioc.fit_tls(trolley(), data, fix=TROLLEY_FIX)
    np.testing.assert_allclose(ioc.fit_tls(trolley(), data, posterior=posterior()).theta, cold.theta, rtol=1e-5)


@pytest.mark.extended
def test_priors_shape_the_posterior_and_are_remembered():
    data = trolley_data(count=1, sd=5.0)
    priors = ioc.Priors(
        weights={"speed": dist.LogNormal(-1.0, 0.1), "effort": dist.Uniform(0.1, 0.12)},
        relative_to="error",
        noise=dist.InverseWishart(2000.0, scale_matrix=np.array([[2000 * 100.0]])),
    )
    with quietly():
        found = ioc.sample(trolley(), data, fix={"error": 1}, priors=priors)
        _, speed, effort = found.posterior["theta"].values[:, ::10].reshape(-1, 3).T
        assert stats.kstest(np.log(speed), stats.norm(-1, 0.1).cdf).pvalue > 0.001
        assert stats.kstest(effort, stats.uniform(0.1, 0.02).cdf).pvalue > 0.001
        assert found.posterior["noise_cov"].mean() == pytest.approx(100, rel=0.02)
        assert ioc.fit_map(trolley(), data, posterior=found).theta[1] == pytest.approx(np.exp(-1), rel=0.05)


@pytest.mark.extended
@pytest.mark.parametrize("cov", [pytest.param("diagonal", marks=pytest.mark.extended), "trajectory"])
def test_other_kinds_of_covariance(cov):
    data = ioc.simulate(trolley(), TROLLEY_THETA, [0, 0], 12, count=15, noise_sd={"force": 0.1, "position": 0.01})
    found = ioc.sample(trolley(), data, fix=TROLLEY_FIX, noise=ioc.Noise(cov=cov), draws=600, chains=2)
    variances = np.diag(found.posterior["noise_cov"].mean(("chain", "draw")))
    assert len(variances) == (2 if cov == "diagonal" else 25)
    assert 0.5 < variances[0] / 0.01 < 3 and 0.5 < variances[1] / 1e-4 < 3
    for fit in (ioc.fit_map, ioc.fit_tls):
        estimate = fit(trolley(), data, posterior=found)
        assert estimate.noise_cov.shape == (len(variances),) * 2
        assert holds(estimate.interval(0.999), TROLLEY_THETA).all()
        np.testing.assert_allclose(estimate.summary()["sd"], found.posterior["theta"].std(("chain", "draw")), rtol=0.6)
        assert np.isfinite(estimate.interval(0.999)).all()


@pytest.mark.extended
def test_compare_prefers_the_features_that_made_the_data():
    lacking = make_trolley(
        features=lambda x, u, goal: {n: v for n, v in trolley_features(x, u, goal).items() if n != "speed"}
    )
    with pytest.warns(ioc.MisfitWarning):
        rival = ioc.sample(lacking, trolley_data())
    assert az.compare({"lacking": rival, "true": posterior()}).index[0] == "true"


@pytest.mark.slow
def test_numpyro_traces_the_network():
    trace = handlers.trace(handlers.seed(ioc.network(SPRING.problem, SPRING.data(0), fix=SPRING.fix), 0)).get_trace()
    latent = {name for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    assert latent == {"shares", "inputs", "multipliers", "noise_cov", "noise_correlation", "trial_cov"}
    assert isinstance(trace["noise_cov"]["fn"], dist.InverseWishart) and trace["theta"]["value"][0] == pytest.approx(10)
    assert trace["stationarity"]["is_observed"] and trace["recordings"]["is_observed"]


@pytest.mark.extended
def test_the_kernel_under_numpyros_driver_gives_what_sample_gives():
    data = SPRING.data(0)
    model = ioc.network(SPRING.problem, data, fix=SPRING.fix)
    mcmc = MCMC(
        ioc.NetworkGibbs(model),
        num_warmup=200,
        num_samples=1000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    ours, theirs = ioc.to_arviz(mcmc), ioc.sample(SPRING.problem, data, fix=SPRING.fix, chains=2)
    for group in ("posterior", "sample_stats", "log_likelihood", "observed_data"):
        assert {n: v.shape for n, v in ours[group].data_vars.items()} == {
            n: v.shape for n, v in theirs[group].data_vars.items()
        }
    first, second = (found.posterior["theta"].values.reshape(-1, 3)[:, 1:] for found in (ours, theirs))
    assert (np.abs(first.mean(0) - second.mean(0)) < 0.2 * second.std(0)).all()
    assert az.plot_trace(ours) is not None and not np.ptp(ours.posterior["inputs"].values[:, :, 0, 0])
    last = {name: value[-1] for name, value in mcmc.get_samples().items()}
    assert np.isfinite(jax.jit(lambda sites: log_density(model, (), {}, sites)[0])(last))


@pytest.mark.extended
def test_the_papers_moves_alone_keep_the_active_set_on_a_nonlinear_system():
    kernel = ioc.NetworkGibbs(ioc.network(trolley(), trolley_data(), slack=5.0), resolve=False)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    with quietly():
        found = ioc.to_arviz(mcmc)
    active = found.posterior["multipliers"].values[0] > 0
    assert active.any() and (active == active[0]).all()
    moves = "weights", "inputs", "noise", "correlation"
    assert set(found.sample_stats.data_vars) == {f"acceptance_{move}" for move in moves}
    assert 0.25 < found.sample_stats["acceptance_inputs"].mean() < 0.55
    assert found.sample_stats["acceptance_weights"].mean() > 0.1


@pytest.mark.extended
def test_the_papers_blocks_run_on_a_long_horizon_and_the_weights_sit_out_where_a_rollout_overflows():
    problem = ioc.Problem(
        states=["x"],
        inputs=["u"],
        dynamics=lambda x, u, growth: growth * x + u,
        features=lambda x, u, k: {"error": (x[0] - jax.numpy.sin(k / 9)) ** 2, "effort": u[0] ** 2},
        context={"growth": 1.0},
    )

    def acceptance(growth):
        data = ioc.simulate(problem, [1, 4], [1], 150, noise_sd={"u": 0.05, "x": 0.05}, context={"growth": growth})
        found = ioc.sample(problem, data, fix={"error": 1}, **SHORT_CHAINS)
        effort = found.posterior["theta"][..., 1]
        assert abs(effort.mean() - 4) < 4 * effort.std() < 2
        return [float(found.sample_stats[f"acceptance_{name}"].values.mean()) for name in ("weights", "inputs")]

    stable, unstable = acceptance(0.9), acceptance(1.3)
    assert stable[0] > 0.5 and np.isnan(unstable[0])
    # Without limits the Gaussian draw of U is exact.
    np.testing.assert_allclose([stable[1], unstable[1]], 1, atol=1e-3)
    data = ioc.simulate(problem, [1, 4], [1], 150, noise_sd={"u": 0.05, "x": 0.05}, context={"growth": 1.3})
    given = {"inputs": np.zeros((2, 1, 150, 1)), "multipliers": np.zeros((2, 1, 150, 0))}
    with pytest.raises(ioc.InputError, match="too unstable.*predictive=True"):
        Predictive(ioc.network(problem, data), given)(jax.random.key(0))


def test_draws_that_cant_fit_in_memory_are_refused():
    with pytest.raises(ioc.InputError, match=r"GB of memory.*at most"):
        ioc.sample(trolley(), trolley_data(), draws=10**10)


@pytest.mark.slow
def test_new_data_another_seed_or_another_fix_compile_nothing():
    def run(seed, fix):
        data = trolley_data(seed)
        with quietly():
            found = ioc.sample(trolley(), data, fix=fix, seed=seed, **SHORT_CHAINS)
            for estimate in (ioc.fit_tls(trolley(), data, fix=fix), ioc.fit_map(trolley(), data, fix=fix, seed=seed)):
                ioc.predict(trolley(), estimate, [0, seed], 15, draws=10, seed=seed)
            ioc.fit_map(trolley(), data, posterior=found)
            ioc.fit_kkt(trolley(), data, fix=fix)
            ioc.check(trolley(), data, found)

    def count(event, *_, **__):
        events.append(event)

    events = []
    run(0, TROLLEY_FIX)
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        run(1, {"effort": 2.0})
        run(2, None)
        assert not [event for event in events if "compile" in event]
        jax.jit(lambda x: x + 1)(1.0)
        assert [event for event in events if "compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
