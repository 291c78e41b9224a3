"""What the first release wrote still opens, and a program written against it still gives its results."""

import importlib.util
import json
import shutil
from functools import partial
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from scipy import stats

import ioc_ppl as ioc

RELEASE = Path(__file__).parent / "fixtures" / "release-1"
RELEASED = json.loads((RELEASE / "results.json").read_text())
POSTERIORS = ["posterior-arviz0.nc", "posterior-arviz1.nc"]
STORES = ["store-arviz0-jax0.10.2", "store-arviz1-jax0.12.1"]
GROUPS = "posterior", "sample_stats", "log_likelihood", "observed_data"

_spec = importlib.util.spec_from_file_location("released_program", RELEASE / "program.py")
program = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(program)
PROBLEM = program.PROBLEM  # The only problem here, so all tests share its compiled code.

# Monte Carlo errors. The program's 2,000 draws are taken to be worth 400 independent ones, and the 80 of a stored
# posterior 16. Two runs may differ by four standard errors of their difference.
LONG_RUN, SHORT_RUN = 400, 16
ALLOWED = 4 * np.sqrt(2)
LEVELS = np.array([0.1, 0.5, 0.9])
LOW, MEDIAN, HIGH = np.array(RELEASED["sampled"]["quantiles"])
SD = (HIGH - LOW) / np.ptp(stats.norm.ppf(LEVELS))
VARIANCE_ERROR = np.sqrt(2 / 60)  # The relative sd of a noise variance that is estimated from 60 values.

pytestmark = pytest.mark.filterwarnings("ignore::ioc_ppl.FitWarning")


def assert_within(found, expected, tolerance):
    """Unlike NumPy's closeness, this takes a tolerance for each entry."""
    assert np.shape(found) == np.shape(expected)
    assert (np.abs(np.subtract(found, expected)) <= tolerance + 1e-12).all(), (found, expected, tolerance)


def assert_is_the_released_map(interval, effective_draws):
    """MAP's half-widths go as the root of the chain's mean noise variance, which is all that they take from it."""
    expected = np.array(RELEASED["sampled"]["map"])
    error = VARIANCE_ERROR / 2 / np.sqrt(effective_draws)
    assert_within(interval, expected, ALLOWED * error * np.diff(expected) / 2)


@pytest.fixture(scope="module")
def results():
    """With the step that CHANGELOG.md gives for the first release's noise."""
    with pytest.MonkeyPatch.context() as patch:
        for name in "fit_tls", "fit_map", "sample", "network":
            patch.setattr(ioc, name, partial(getattr(ioc, name), noise=ioc.Noise()))
        return program.results()


@pytest.fixture(scope="module")
def data():
    return program.recordings()


@pytest.fixture(params=POSTERIORS)
def posterior(request):
    return az.from_netcdf(str(RELEASE / request.param))


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASED["exact"])
def test_numbers_without_sampling_error_are_the_released_ones(results, name):
    np.testing.assert_allclose(results["exact"][name], RELEASED["exact"][name], rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_the_posteriors_quantiles_are_the_released_ones(results):
    errors = np.sqrt(LEVELS * (1 - LEVELS) / LONG_RUN) / stats.norm.pdf(stats.norm.ppf(LEVELS))
    assert_within(results["sampled"]["quantiles"], RELEASED["sampled"]["quantiles"], ALLOWED * np.outer(errors, SD))


@pytest.mark.slow
def test_map_from_a_posterior_is_the_released_one(results):
    assert_is_the_released_map(results["sampled"]["map"], LONG_RUN)


@pytest.mark.slow
def test_predictions_are_the_released_ones(results):
    stored = az.from_netcdf(str(RELEASE / POSTERIORS[0]))
    spread = ioc.predict(PROBLEM, stored, [1, 0], 8, draws=100).states[:, -1].std(0)
    error = spread * np.sqrt(1 / 100 + 1 / LONG_RUN)  # The program averages 100 of its draws.
    assert_within(results["sampled"]["predicted"], RELEASED["sampled"]["predicted"], ALLOWED * error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", RELEASED["names"])
def test_every_released_name_is_still_there(results, kind):
    assert set(RELEASED["names"][kind]) <= set(results["names"][kind])


@pytest.mark.quick
@pytest.mark.parametrize("file", POSTERIORS)
def test_a_posterior_opens_whole(file):
    posterior = az.from_netcdf(str(RELEASE / file))
    for group in GROUPS:
        variables, written = posterior[group].data_vars, xarray.load_dataset(RELEASE / file, group=group)
        assert {f"{name}{values.dims}" for name, values in variables.items()} == set(RELEASED["names"][group])
        for name, values in variables.items():
            xarray.testing.assert_equal(values, written[name])
    assert posterior.posterior["theta"].shape == (2, 40, 3)


@pytest.mark.slow
@pytest.mark.quick
def test_a_posterior_starts_the_fits_and_hands_on_its_settings(posterior, data):
    tls, mode = (fit(PROBLEM, data, posterior=posterior) for fit in (ioc.fit_tls, ioc.fit_map))
    assert tls.converged and mode.converged and tls.fix == mode.fix == program.FIX
    np.testing.assert_allclose(tls.summary(0.8), RELEASED["exact"]["tls"], rtol=1e-4)
    assert_is_the_released_map(mode.interval(), SHORT_RUN)


@pytest.mark.slow
@pytest.mark.quick
def test_a_posterior_is_checked(posterior, data):
    # Eighty draws are too few, but the model is right and the data determine it.
    assert {finding.kind for finding in ioc.check(PROBLEM, data, posterior).findings} == {"convergence"}


@pytest.mark.slow
@pytest.mark.quick
def test_a_posterior_predicts(posterior):
    ends = ioc.predict(PROBLEM, posterior, [1, 0], 8, draws=100).states[:, -1]
    assert_within(ends.mean(0), RELEASED["sampled"]["predicted"], ALLOWED * ends.std(0) / np.sqrt(SHORT_RUN))


@pytest.mark.slow
@pytest.mark.quick
def test_a_posterior_is_plotted(posterior, data):
    def drawn(figure, marker):
        points = [line.get_xydata() for line in figure.axes[0].lines if line.get_marker() == marker]
        plt.close(figure)
        return np.vstack(points)

    theta, inputs = (np.median(posterior.posterior[name], axis=(0, 1)) for name in ("theta", "inputs"))
    np.testing.assert_allclose(drawn(ioc.plot.weights(posterior), "o")[:, 0], theta[1:])
    np.testing.assert_allclose(drawn(ioc.plot.trajectories(PROBLEM, data, posterior), "")[:, 1], inputs.ravel())
    residuals = drawn(ioc.plot.residuals(PROBLEM, data, posterior), "o")[:, 1]
    np.testing.assert_allclose(residuals, (data.inputs - inputs).ravel(), atol=1e-12)


def open_store(folder):
    """The two estimates by name, and the posterior."""
    ann, bo, cy = sorted(folder.iterdir())
    return {"ann": ioc.load(ann), ("bo", 2): ioc.load(bo)}, az.from_netcdf(str(cy))


@pytest.mark.quick
@pytest.mark.parametrize("store", STORES)
def test_a_stores_files_open(store):
    estimates, posterior = open_store(RELEASE / store)
    for estimate, file in zip(estimates.values(), sorted((RELEASE / store).iterdir()), strict=False):
        written = xarray.load_dataset(file)
        assert (estimate.method, estimate.fix, estimate.noise) == ("tls", program.FIX, program.NOISE)
        np.testing.assert_allclose(estimate.theta, written["theta"], rtol=1e-12)
        np.testing.assert_allclose(estimate.interval(), written["interval"], rtol=1e-9)
    for group in GROUPS:
        assert {f"{name}{v.dims}" for name, v in posterior[group].data_vars.items()} == set(RELEASED["names"][group])


@pytest.mark.slow
@pytest.mark.parametrize(
    "store", [pytest.param(s, marks=[pytest.mark.quick] * (f"arviz{az.__version__[0]}" in s)) for s in STORES]
)
def test_a_store_is_fitted_again_and_keeps_what_it_held(store, tmp_path):
    folder = shutil.copytree(RELEASE / store, tmp_path / "store")
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    estimates, posterior = open_store(RELEASE / store)
    fitted, sampled = program.cohorts(folder)

    assert not fitted.failures and not sampled.failures
    assert {file.name for file in folder.glob("*.nc")} == before.keys()
    assert {file.read_bytes() for file in (folder / "earlier").iterdir()} == set(before.values())
    for name, estimate in estimates.items():
        np.testing.assert_allclose(fitted.results[name].summary(), estimate.summary(), rtol=1e-4)
    ours, theirs = (result.posterior["theta"].values for result in (sampled.results["cy"], posterior))
    assert_within(ours.mean((0, 1)), theirs.mean((0, 1)), ALLOWED * SD / np.sqrt(SHORT_RUN))
