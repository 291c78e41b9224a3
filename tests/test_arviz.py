"""ArviZ's and NumPyro's own tools on our results and our model."""

from functools import cache

import arviz as az
import jax
import matplotlib
import numpy as np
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
LIMIT, SD = 0.6, 0.02
OPTIONS = {"fix": {"error": 3.0}, "draws": 300, "warmup": 100, "chains": 2}


@cache
def cart():
    """It starts at its limit, and must end at one."""
    return ioc.Problem(
        states=["x"],
        inputs=["u"],
        dynamics=lambda x, u: 0.9 * x + u,
        features=lambda x, u: {"error": (x[0] - 2) ** 2, "effort": u[0] ** 2},
        constraints=lambda x, u: u - LIMIT,
        terminal_equalities=lambda x: x - 1,
    )


@cache
def data():
    """Two tasks of unlike length, with a gap in each."""
    tasks = {}
    for steps in (5, 4):
        whole = ioc.simulate(cart(), [3, 4], [0], steps, count=6, noise_sd={"u": SD}, seed=steps)
        inputs = whole.inputs.copy()
        inputs[1, 2] = np.nan
        tasks[steps] = changed(whole, inputs=inputs)
    return tasks


@cache
def result(predictive=True):
    with quietly():
        return ioc.sample(cart(), data(), predictive=predictive, **OPTIONS)


@cache
def model():
    return ioc.network(cart(), data(), fix=OPTIONS["fix"])


@pytest.mark.quick
def test_what_the_limits_fix_is_exactly_constant_and_the_rest_is_not():
    draws = result().posterior
    plan = ioc.solve(cart(), [3, 4], [0], 5)
    saturated = plan.multipliers[:, 0] > 0
    assert saturated.tolist() == [True, True, False, False, False]
    inputs, states = (np.ptp(draws[name].values[:, :, 0, :, 0], axis=(0, 1)) for name in ("inputs", "states"))
    assert ((inputs == 0) == saturated).all() and (states == 0).tolist() == [True, True, True, False, False, True]
    np.testing.assert_allclose(draws["states"][0, 0, 0, [0, 1, 2, 5], 0], [0, LIMIT, 1.9 * LIMIT, 1], atol=1e-8)
    assert (draws["theta"].sel(weight="error") == 3).all()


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
    assert len(az.loo(result(), pointwise=True).pareto_k) == 12
    result().to_netcdf(str(tmp_path / "draws.nc"))
    with quietly():
        for _ in range(2):  # The second call reads what the first one stored.
            cohort = ioc.fit_each(ioc.sample, cart(), {"a": data()}, store=tmp_path, predictive=True, **OPTIONS)
    for stored in (az.from_netcdf(str(tmp_path / "draws.nc")), cohort.results["a"]):
        for group, name in (("posterior_predictive", "recordings"), ("prior", "theta")):
            np.testing.assert_array_equal(stored[group][name], result()[group][name])


def test_predictive_adds_two_groups_and_changes_no_other():
    plain = result(predictive=False)
    assert set(result()) - set(plain) == {"posterior_predictive", "prior"}
    for group in plain:
        assert plain[group].equals(result()[group])
    with pytest.raises(ioc.InputError, match="predictive must be True or False"):
        ioc.sample(cart(), data(), predictive="yes")


def test_new_recordings_scatter_around_each_draw_and_have_the_datas_gaps():
    new, real = result().posterior_predictive["recordings"], result().observed_data["recordings"]
    assert new.dims == ("chain", "draw", *real.dims) and (np.isnan(new) == np.isnan(real)).all()
    draws = result().posterior
    errors = new.values[:, :, :, :5] - np.repeat(draws["inputs"].values, 6, axis=2)
    standard = errors / np.sqrt(draws["noise_cov"].values[:, :, None])
    assert stats.kstest(standard[np.isfinite(standard)], "norm").pvalue > 0.001
    assert abs(np.corrcoef(standard[0, :, 0].ravel(), standard[1, :, 0].ravel())[0, 1]) < 0.1


def test_the_prior_group_is_flat_in_the_shares_and_has_the_noises_prior():
    prior, numbers = result().prior, model().data
    assert set(prior.data_vars) == {"theta", "noise_cov"} and (prior["theta"].sel(weight="error") == 3).all()
    shares = prior["theta"].values.reshape(-1, 2) * numbers.calibration.weight_scale
    assert stats.kstest(shares[:, 0] / shares.sum(1), "uniform").pvalue > 0.001
    variance = stats.invgamma(numbers.noise_prior.dof / 2, scale=numbers.noise_prior.scale.item() / 2)
    assert stats.kstest(prior["noise_cov"].values.ravel(), variance.cdf).pvalue > 0.001


def test_a_prior_that_reaches_below_zero_is_cut_there_for_an_unsigned_weight():
    beliefs = Beliefs((dist.Normal(-1.0, 1.0),), None, named=(1,), reference=0, signed=(False, False), horizon=0)
    shares = jax.jit(lambda key: SharePrior(beliefs, np.ones(2)).sample(key, (2000,)))(jax.random.key(0))
    assert stats.kstest(shares[:, 1] / shares[:, 0], stats.truncnorm(1, np.inf, loc=-1).cdf).pvalue > 0.001


def test_new_recordings_that_cant_fit_in_memory_are_refused():
    with pytest.raises(ioc.InputError, match=r"predictive=True .* GB of memory"):
        ioc.sample(SPRING.problem, SPRING.demonstrations(count=2000), draws=10**4, chains=2, predictive=True)


@pytest.mark.quick
@pytest.mark.parametrize("handler", [lambda model: model, handlers.uncondition], ids=["plain", "unconditioned"])
def test_numpyros_predictive_draws_new_recordings(handler):
    draws = result().posterior.isel(chain=0)
    inputs = np.nan_to_num(draws["inputs"].values)
    given = {"inputs": inputs, "noise_cov": draws["noise_cov"].values}
    new = jax.jit(lambda: Predictive(handler(model()), given)(jax.random.key(0))["recordings"])()
    standard = (new[:, 0, :5] - inputs[:, 0]) / np.sqrt(given["noise_cov"])
    assert stats.kstest(np.ravel(standard), "norm").pvalue > 0.001


def test_a_prior_predictive_follows_the_drawn_weights():
    drawn = jax.tree.map(np.asarray, Predictive(model(), num_samples=20)(jax.random.key(0)))
    optima = np.array([ioc.solve(cart(), theta, [0], 5).inputs for theta in drawn["theta"]])
    # The tilt moves them by about a tenth of a standard error, and the weights by far more.
    assert 0 < np.abs(drawn["inputs"][:, 0] - optima).max() < SD < optima.std(0).max()
    np.testing.assert_allclose(drawn["states"][:, 0, 5], 1)


def test_nuts_is_refused_and_the_model_can_still_be_inspected():
    with pytest.raises(ioc.InputError, match="NetworkGibbs"):
        jax.eval_shape(MCMC(NUTS(model()), num_warmup=5, num_samples=5, progress_bar=False).run, jax.random.key(0))
    assert {"inputs", "noise_cov"} <= set(get_model_relations(model())["sample_sample"]["recordings"])
