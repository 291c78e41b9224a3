"""ArviZ's and NumPyro's own tools on our results and our model."""

from functools import cache

import arviz as az
import jax
import matplotlib
import numpy as np
import psutil
import pytest
from matplotlib import pyplot as plt
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.inspect import get_model_relations
from scipy import stats

import ioc_ppl as ioc
from benchmarks.designs import SPRING, quietly
from ioc_ppl._model.distributions import SharePrior
from ioc_ppl._model.priors import Beliefs
from ioc_ppl._results.rounding import level, solver_errors
from tests.models import changed

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:arviz", "ignore::RuntimeWarning")
OLD_ARVIZ = az.__version__.startswith("0.")
PROBLEM, GAP = SPRING.problem, 6
OPTIONS = {"fix": SPRING.fix, "draws": 300, "warmup": 100, "chains": 2}


@cache
def data():
    """The README's example, with one step that no repeat recorded."""
    inputs = SPRING.data(0).inputs.copy()
    inputs[:, GAP] = np.nan
    return changed(SPRING.data(0), inputs=inputs)


@cache
def result(predictive=True):
    with quietly():
        return ioc.sample(PROBLEM, data(), predictive=predictive, **OPTIONS)


@cache
def model():
    return ioc.network(PROBLEM, data(), fix=OPTIONS["fix"])


@pytest.mark.slow
@pytest.mark.quick
def test_what_the_limits_fix_is_exactly_constant_and_the_rest_is_not():
    draws = result().posterior
    inputs, states = (draws[name].values[:, :, 0] for name in ("inputs", "states"))
    # The force is at its limit for two steps, which fixes the start and the next two states.
    np.testing.assert_allclose(inputs[0, 0, :2], 0.7)
    assert ((np.arange(10) < 2) == (np.ptp(inputs, axis=(0, 1)) == 0).T).all()
    assert ((np.arange(11) < 3) == (np.ptp(states, axis=(0, 1)) == 0).T).all()
    assert (draws["theta"].sel(weight="distance") == 10).all()


@pytest.mark.parametrize(("unit", "offset"), [(1.0, 0.0), (1e-12, 0.0), (1e9, 0.0), (1.0, 1e3)])
@pytest.mark.parametrize("spread", [1e-1, 1e-6])
def test_rounding_is_told_from_a_small_spread_in_any_units(unit, offset, spread):
    """The steps: at a limit, at a limit of zero, free, hardly moving, and at a limit that the second chain leaves."""
    noise = np.random.default_rng(0).standard_normal((2, 200, 5))
    error = 1e-10 * spread + 1e-15 * (1 + offset)
    values = offset + np.array([1, 0, 0.5, 0.5, 1]) + noise * [error, error, spread, spread / 100, error]
    values[1, 50:, 4] -= spread * np.abs(noise[1, 50:, 4])
    before = unit * values[:, :, None, :, None]
    after = before.copy()
    level(after, solver_errors({"inputs": after}, {"inputs": np.array([unit])})["inputs"])
    assert not np.ptp(after[..., :2, 0], axis=(0, 1)).any() and not np.ptp(after[0, :, 0, 4])
    np.testing.assert_allclose(after[..., 2:4, 0].std((0, 1)), before[..., 2:4, 0].std((0, 1)), rtol=1e-3)
    np.testing.assert_allclose(after[1, :, 0, 4].std(), before[1, :, 0, 4].std(), rtol=1e-3)


def usual_plots():
    whole = ["plot_trace", "plot_posterior" if OLD_ARVIZ else "plot_dist", "plot_ppc" if OLD_ARVIZ else "plot_ppc_dist"]
    of_weights = ["plot_forest", "plot_pair", "plot_rank", "plot_ess", "plot_autocorr"]
    of_weights += ["plot_dist_comparison" if OLD_ARVIZ else "plot_prior_posterior"]
    few = {"plot_ppc": {"num_pp_samples": 10}}
    return {name: few.get(name, {}) for name in whole} | {name: {"var_names": ["theta"]} for name in of_weights}


@pytest.mark.quick
@pytest.mark.parametrize("name", usual_plots())
def test_arviz_draws_its_usual_plots(name):
    getattr(az, name)(result(), **usual_plots()[name])
    try:
        assert any(axes.has_data() for axes in plt.gcf().axes)
    finally:
        plt.close("all")


@pytest.mark.quick
def test_arviz_summarises_and_stores_every_group(tmp_path):
    assert np.isfinite(float(az.summary(result()).loc["theta[effort]", "r_hat"]))
    assert len(az.loo(result(), pointwise=True).pareto_k) == 10
    result().to_netcdf(str(tmp_path / "draws.nc"))
    with quietly():
        for _ in range(2):  # The second call reads what the first one stored.
            cohort = ioc.fit_each(ioc.sample, PROBLEM, {"a": data()}, store=tmp_path, predictive=True, **OPTIONS)
    for stored in (az.from_netcdf(str(tmp_path / "draws.nc")), cohort.results["a"]):
        for group, name in (("posterior_predictive", "recordings"), ("prior", "theta")):
            np.testing.assert_array_equal(stored[group][name], result()[group][name])


def test_predictive_adds_two_groups_and_changes_no_other():
    plain = result(predictive=False)
    assert set(result()) - set(plain) == {"posterior_predictive", "prior"}
    for group in plain:
        assert plain[group].equals(result()[group])
    with pytest.raises(ioc.InputError, match="predictive must be True or False"):
        ioc.sample(PROBLEM, data(), predictive="yes")


def test_new_recordings_scatter_around_each_draw_and_have_the_datas_gaps():
    new, real = result().posterior_predictive["recordings"], result().observed_data["recordings"]
    assert new.dims == ("chain", "draw", *real.dims) and (np.isnan(new) == np.isnan(real)).all()
    draws = result().posterior
    standard = (new.values[:, :, :, :-1] - draws["inputs"].values) / np.sqrt(draws["noise_cov"].values[:, :, None])
    # The first input is at its limit, where a trial's own weights add nothing.
    assert stats.kstest(standard[:, :, :, 0].ravel(), "norm").pvalue > 0.001 and 1 < np.nanstd(standard) < 1.15
    assert abs(np.corrcoef(standard[:, :, :, 0].reshape(2, -1))[0, 1]) < 0.1


def test_the_prior_group_is_flat_in_the_shares_and_has_the_noises_prior():
    prior, numbers = result().prior, model().data
    assert set(prior.data_vars) == {"theta", "noise_cov", "noise_correlation"}
    assert (prior["theta"].sel(weight="distance") == 10).all()
    shares = prior["theta"].values.reshape(-1, 3) * numbers.calibration.weight_scale
    assert stats.kstest(shares[:, 0] / shares.sum(1), stats.beta(1, 2).cdf).pvalue > 0.001
    variance = stats.invgamma(numbers.noise_prior.dof / 2, scale=numbers.noise_prior.scale_at(0.0).item() / 2)
    fresh = prior["noise_cov"].values[..., 0, 0] * (1 - prior["noise_correlation"].values ** 2)
    assert stats.kstest(fresh.ravel(), variance.cdf).pvalue > 0.001


def test_a_prior_that_reaches_below_zero_is_cut_there_for_an_unsigned_weight():
    beliefs = Beliefs(
        (dist.Normal(-1.0, 1.0),), None, np.ones(2, bool), named=(1,), reference=0, signed=(False, False), horizon=0
    )
    shares = jax.jit(lambda key: SharePrior(beliefs, np.ones(2)).sample(key, (2000,)))(jax.random.key(0))
    assert stats.kstest(shares[:, 1] / shares[:, 0], stats.truncnorm(1, np.inf, loc=-1).cdf).pvalue > 0.001


def test_new_recordings_that_cant_fit_in_memory_are_refused():
    # The posterior alone would take a fifth of the memory, and the recordings eleven times that.
    many, draws = SPRING.system.demonstrations(count=2000), psutil.virtual_memory().available // (5 * 8 * 2000)
    with pytest.raises(ioc.InputError, match="memory"):
        ioc.sample(PROBLEM, many, draws=draws, chains=1, predictive=True)


@pytest.mark.quick
def test_numpyros_predictive_draws_new_recordings():
    draws = result().posterior.isel(chain=0)
    given = {name: draws[name].values for name in ("inputs", "multipliers", "noise_cov")}
    given |= {"noise_correlation": np.full(300, 1e-9), "trial_cov": np.tile(1e-12 * np.eye(2), (300, 1, 1))}
    new = np.asarray(Predictive(model(), given)(jax.random.key(0))["recordings"])
    standard = (new[:, :, :-1] - given["inputs"]) / np.sqrt(given["noise_cov"][:, None])
    assert stats.kstest(np.delete(standard, GAP, axis=2).ravel(), "norm").pvalue > 0.001


@pytest.mark.quick
def test_a_new_chain_can_be_the_carry_of_numpyros_loop():
    kernel = ioc.NetworkGibbs(model())
    state = kernel.init(jax.random.key(0), 10, None, (), {})
    zeros = jax.tree.map(np.zeros_like, state.z)
    assert not jax.lax.fori_loop(0, 2, lambda *_: zeros, state.z)["theta"].any()


@pytest.mark.slow
def test_a_prior_predictive_follows_the_drawn_weights():
    noise = {"noise_cov": np.full((20, 1, 1), 1e-6), "trial_cov": np.tile(1e-12 * np.eye(2), (20, 1, 1))}
    predictive = Predictive(handlers.uncondition(model()), noise)
    drawn = jax.tree.map(np.asarray, predictive(jax.random.key(0)))
    optima = np.array([ioc.solve(PROBLEM, theta, SPRING.system.x0, 10).inputs for theta in drawn["theta"]])
    # The tilt moves them by a fraction of the noise, and the weights by far more.
    assert 0 < np.median(np.abs(drawn["inputs"][:, 0] - optima)) < SPRING.sd() / 10
    assert optima.std(0).max() > 5 * SPRING.sd()
    assert (drawn["recordings"][:, :, :GAP] - drawn["inputs"][:, :, :GAP]).std() == pytest.approx(1e-3, rel=0.1)


def test_nuts_is_refused_and_the_model_can_still_be_inspected():
    with pytest.raises(ioc.InputError, match="NetworkGibbs"):
        jax.eval_shape(MCMC(NUTS(model()), num_warmup=5, num_samples=5, progress_bar=False).run, jax.random.key(0))
    assert {"inputs", "noise_cov"} <= set(get_model_relations(model())["sample_sample"]["recordings"])
