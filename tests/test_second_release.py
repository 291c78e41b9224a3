"""What the second release stored opens whole, and still means what it did."""

import importlib.util
import json
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray

import ioc_ppl as ioc

RELEASE = Path(__file__).parent / "fixtures" / "release-2"
FOLDERS = ["arviz0-jax0.10.2", "arviz1-jax0.12.2"]
KINDS = ["feedback", "population", "without"]

_spec = importlib.util.spec_from_file_location("second_program", RELEASE / "program.py")
program = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(program)
cases = cache(program.cases)

pytestmark = pytest.mark.filterwarnings("ignore::ioc_ppl.FitWarning")


def released(folder):
    return json.loads((RELEASE / folder / "results.json").read_text())


def assert_same_table(table, expected, rtol):
    assert [str(row) for row in table.index] == expected["rows"]
    np.testing.assert_allclose(table, expected["values"], rtol=rtol, atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("folder", FOLDERS)
def test_an_estimate_opens_whole(folder, kind, tmp_path):
    file = RELEASE / folder / f"{kind}-estimate.nc"
    estimate = ioc.load(file)
    assert_same_table(estimate.summary(), released(folder)[kind]["summary"], rtol=1e-9)
    assert estimate.converged and estimate.fix == program.FIX and estimate.without == ("rate",) * (kind == "without")
    assert (estimate.demonstrator is None) == (kind != "feedback")
    estimate.save(tmp_path / "again.nc")
    again = xarray.load_dataset(tmp_path / "again.nc")
    assert again["duration"].isnull().all() and again["features"].isnull().all()
    xarray.testing.assert_allclose(again.drop_vars(["duration", "features"]), xarray.load_dataset(file))


@pytest.mark.quick
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("folder", FOLDERS)
def test_a_posterior_opens_whole(folder, kind):
    file = RELEASE / folder / f"{kind}-posterior.nc"
    posterior = az.from_netcdf(str(file))
    with xarray.open_datatree(file) as written:
        assert {"posterior", "log_likelihood", "observed_data"} <= set(written.children)
        for group, held in written.children.items():
            for name, values in held.data_vars.items():
                xarray.testing.assert_equal(posterior[group][name], values)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("folder", FOLDERS)
@pytest.mark.parametrize(("form", "load"), [("estimate", ioc.load), ("posterior", az.from_netcdf)])
def test_a_result_predicts_and_scores_as_it_did(folder, kind, form, load):
    found = program.meaning(load(str(RELEASE / folder / f"{kind}-{form}.nc")), cases()[kind][1])
    expected = released(folder)[kind][form]
    # Another release may draw other numbers. Two means of 200 draws differ by a tenth of the draws' sd.
    assert (np.abs(np.subtract(found["predicted"], expected["predicted"])) < 0.4 * np.array(expected["spread"])).all()
    np.testing.assert_allclose(found["spread"], expected["spread"], rtol=0.3)
    np.testing.assert_allclose(found["score"], expected["score"], atol=0.3)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_stores_files_open(folder):
    ann, bo, cy = sorted((RELEASE / folder / "store").iterdir())
    tables = np.vstack([ioc.load(file).summary() for file in (ann, bo)])
    np.testing.assert_allclose(tables, released(folder)["store"]["values"], rtol=1e-9)
    theta = az.from_netcdf(str(cy)).posterior["theta"]
    assert theta.shape == (2, 20, 3) and not theta.sel(weight="rate").any()


@pytest.mark.slow
def test_a_store_is_fitted_again_with_the_same_results(tmp_path, monkeypatch):
    """With the step that CHANGELOG.md gives for that release's `Feedback`."""
    monkeypatch.setattr(program, "EXPERT", replace(program.EXPERT, weight_spread=False))
    folder = FOLDERS[int(az.__version__[0])]
    store = shutil.copytree(RELEASE / folder / "store", tmp_path / "store")
    names = sorted(file.name for file in store.iterdir())
    fitted, sampled = program.cohorts(store)
    assert not fitted.failures and not sampled.failures and sorted(file.name for file in store.glob("*.nc")) == names
    assert len(list((store / "earlier").iterdir())) == len(names)
    table = released(folder)["store"]
    assert_same_table(fitted.table(), table, rtol=0.05)  # Intervals now widen with the scatter of the steps' scores.
    np.testing.assert_allclose(fitted.table()["estimate"], np.array(table["values"])[:, 0], rtol=1e-3)
