"""`fit_each` in this process, with and without a store."""

import dataclasses
import importlib
import io
import shutil
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import ioc_ppl as ioc
from ioc_ppl._cohort.outcome import attempt
from ioc_ppl._control.problem import functions_of
from ioc_ppl._runtime import recipe

SYSTEM = ioc.systems.spring_damper()
PROBLEM = SYSTEM.problem
CANNED = ioc.load(Path(__file__).parent / "fixtures" / "estimate-v1.nc")
CALLS = []

pytestmark = pytest.mark.filterwarnings("ignore::ioc_ppl.FitWarning")


def canned(problem, data, shift=0):
    """A fit that takes no time, and whose result tells what it was given."""
    CALLS.append(data)
    return dataclasses.replace(CANNED, parameters=CANNED.parameters | {"mass": float(data + shift)})


def refitted(store, datasets, fit=canned, problem=PROBLEM, fit_version=1, **options):
    """The data that a call had to fit."""
    CALLS.clear()
    cohort = ioc.fit_each(fit, problem, datasets, store=store, fit_version=fit_version, **options)
    masses = {name: result.parameters["mass"] for name, result in cohort.results.items()}
    assert masses == {name: data + options.get("shift", 0) for name, data in datasets.items()}
    return list(CALLS)


@pytest.mark.parametrize("fit", [ioc.fit_tls, ioc.fit_kkt])
def test_results_are_those_of_single_fits_and_a_bad_data_set_fails_alone(fit):
    good = {name: SYSTEM.demonstrations(seed=seed) for seed, name in enumerate(["zoe", "al"])}
    bad = ioc.Demonstrations(inputs=np.ones((2, 10, 3)))
    cohort = ioc.fit_each(fit, PROBLEM, {"wide": bad, **good, "none": None}, fix={"distance": 10})
    assert (list(cohort.results), list(cohort.failures)) == (["zoe", "al"], ["wide", "none"])
    assert isinstance(cohort.failures["wide"], ioc.InputError)
    for name, data in good.items():
        expected = fit(PROBLEM, data, fix={"distance": 10}).summary(0.5)
        pd.testing.assert_frame_equal(cohort.table(0.5).loc[name], expected, check_names=False)
    assert "2 results, 2 failures" in repr(cohort) and "last axis" in cohort._repr_html_()


def test_posteriors_are_stored_and_tabulated(tmp_path):
    datasets, options = {"a": SYSTEM.demonstrations()}, {"draws": 20, "warmup": 10, "chains": 2, "store": tmp_path}
    first = ioc.fit_each(ioc.sample, PROBLEM, datasets, **options)
    (file,) = tmp_path.iterdir()
    written = file.stat().st_ino
    with pytest.warns(ioc.ConvergenceWarning):
        again = ioc.fit_each(ioc.sample, PROBLEM, datasets, **options)
    assert file.stat().st_ino == written
    assert type(again.results["a"]) is type(first.results["a"]) and again.findings == first.findings
    assert again.results["a"].log_likelihood.equals(first.results["a"].log_likelihood)
    theta = az.from_netcdf(str(file)).posterior["theta"].values.reshape(40, 3)
    expected = np.quantile(theta, [0.05, 0.5, 0.95], axis=0).T
    np.testing.assert_allclose(again.table().loc["a"][["lower", "estimate", "upper"]], expected)


def test_a_rerun_fits_only_what_is_missing_damaged_or_changed(tmp_path):
    datasets = {"a": 1, "b": 2, "c": 3, "d": 4}
    assert refitted(tmp_path, datasets) == [1, 2, 3, 4]
    assert refitted(tmp_path, datasets) == []
    a, b, *_ = sorted(tmp_path.iterdir())
    assert ioc.load(a).parameters["mass"] == 1
    a.unlink()
    b.write_bytes(b.read_bytes()[:5000])
    assert refitted(tmp_path, datasets | {"c": 30, "e": 5}) == [1, 2, 30, 5]
    assert refitted(tmp_path, {"a": 1}, shift=1) == [1]
    assert refitted(tmp_path, {"b": 2}, fit=lambda problem, data: canned(problem, data)) == [2]
    assert refitted(tmp_path, {"d": 4}, problem=ioc.systems.bicycle().problem) == [4]
    assert refitted(tmp_path, {"e": 5}, fit_version="2") == [5]
    assert len(list(tmp_path.iterdir())) == 5


def test_without_a_version_an_own_fit_is_stored_but_never_resumed(tmp_path):
    refitted(tmp_path, {"a": 1})
    for _ in range(2):
        with pytest.warns(UserWarning, match="each call fits them again.*Pass fit_version"):
            assert refitted(tmp_path, {"a": 1, "b": 2}, fit_version=None) == [1, 2]
    assert [ioc.load(file).parameters["mass"] for file in sorted(tmp_path.iterdir())] == [1, 2]


def test_data_that_cannot_be_compared_are_fitted_again_alone(tmp_path):
    def fit(problem, data):
        return canned(problem, data() if callable(data) else data)

    for level in 1, 2:
        CALLS.clear()
        with pytest.warns(UserWarning, match="results for 'hidden' are stored, but"):
            ioc.fit_each(fit, PROBLEM, {"plain": 0, "hidden": lambda x=level: x}, store=tmp_path, fit_version=1)
    assert CALLS == [2]


def test_a_partial_counts_as_its_function_with_options(tmp_path):
    def written(fit, **options):
        cohort = ioc.fit_each(fit, PROBLEM, {"a": SYSTEM.demonstrations()}, store=tmp_path, **options)
        return cohort.results["a"].fix, next(tmp_path.iterdir()).stat().st_mtime_ns

    first = written(ioc.fit_tls, fix={"speed": 1})
    assert written(partial(ioc.fit_tls, fix={"speed": 1.0})) == first
    assert written(partial(ioc.fit_tls, fix={"speed": 2}))[0] == {"speed": 2}
    assert written(partial(ioc.fit_tls, fix={"speed": 2}), fix={"speed": 3})[0] == {"speed": 3}
    with pytest.warns(UserWarning, match="fit is code of your own"):
        written(wraps(ioc.fit_tls)(lambda problem, data: CANNED))

    def shifted(shift, problem, data):
        return canned(problem, data, shift)

    for shift in 1, 2:
        cohort = ioc.fit_each(partial(shifted, shift), PROBLEM, {"a": 0}, store=tmp_path, fit_version=1)
        assert cohort.results["a"].parameters["mass"] == shift


def test_another_package_fits_again_and_keeps_the_earlier_result(tmp_path, monkeypatch):
    refitted(tmp_path, {"a": 1})
    (file,) = tmp_path.iterdir()
    before = file.read_bytes()
    for module in "fit_each", "store":
        monkeypatch.setattr(f"ioc_ppl._cohort.{module}.PACKAGE_DIGEST", "upgraded")
    assert [refitted(tmp_path, {"a": data}) for data in (1, 1, 2)] == [[1], [], [2]]
    assert [kept.read_bytes() for kept in (tmp_path / "earlier").iterdir()] == [before]


def test_the_package_counts_by_its_source_wherever_it_is(tmp_path, monkeypatch):
    here = recipe._package_digest()
    monkeypatch.setattr(recipe, "_PACKAGE", shutil.copytree(Path(ioc.__file__).parent, tmp_path / "copy"))
    assert recipe._package_digest() == here
    with (tmp_path / "copy" / "systems" / "__init__.py").open("a") as file:
        file.write(" ")
    assert recipe._package_digest() != here


def test_a_constant_that_the_model_closes_over_counts(tmp_path):
    goal = [1.0]

    def read_goal(problem, data):
        return canned(problem, -functions_of(problem).features.at({}, np.zeros(1), np.zeros(1))[0])

    for goal[0] in 1.0, 2.0:
        problem = ioc.Problem(
            states=["x"], inputs=["u"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2 - goal[0]
        )
        cohort = ioc.fit_each(read_goal, problem, {"a": None}, store=tmp_path, fit_version=1)
        assert cohort.results["a"].parameters["mass"] == pytest.approx(goal[0])


def test_any_name_is_safe(tmp_path):
    names = ["../up", "/root", "a", "A", ".", "", "x" * 5000, "x" * 5001, "nul\0\udc80", "CON", 1, "1", ("a", 1), None]
    datasets = {name: index for index, name in enumerate(names)}
    assert len(refitted(tmp_path / "store", datasets)) == len(names)
    assert refitted(tmp_path / "store", datasets) == []
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert {file.parent for file in files} == {tmp_path / "store"}
    assert len({file.name.lower() for file in files}) == len(names)
    table = ioc.fit_each(canned, PROBLEM, datasets).table()
    assert table.xs("mass", level="name")["estimate"].tolist() == list(datasets.values())


def test_tuples_become_levels_and_plain_numbers_a_table():
    cohort = ioc.fit_each(lambda _, data: {"twice": 2 * data}, PROBLEM, {("S1", 1): 1, ("S1", 2): 5})
    assert cohort.table().loc[("S1", 2, "twice"), "estimate"] == 10
    assert ioc.fit_each(canned, PROBLEM, {}).table().shape == (0, 4)


def test_a_result_that_cannot_be_stored_is_still_returned(tmp_path):
    with pytest.warns(UserWarning, match="weren't stored"):
        cohort = ioc.fit_each(lambda _, data: data, PROBLEM, {"a": 1}, store=tmp_path, fit_version=1)
    assert cohort.results == {"a": 1}


def test_an_interrupt_stops_the_run_and_keeps_what_is_done(tmp_path):
    def fit(problem, data):
        if data == 0:
            raise KeyboardInterrupt
        return canned(problem, data)

    with pytest.raises(KeyboardInterrupt):
        ioc.fit_each(fit, PROBLEM, {"a": 1, "b": 0, "c": 3}, store=tmp_path, fit_version=1)
    assert refitted(tmp_path, {"a": 1, "b": 2, "c": 3}, fit) == [2, 3]


def test_warnings_are_summed_up_by_category():
    def fit(problem, data):
        warnings.warn(f"About {data}.", ioc.MisfitWarning if data else ioc.ConvergenceWarning, stacklevel=1)

    with pytest.warns(ioc.FitWarning) as caught:
        cohort = ioc.fit_each(fit, PROBLEM, {f"S{i}": i for i in range(100)})
    assert [warning.category for warning in caught] == [ioc.ConvergenceWarning, ioc.MisfitWarning]
    assert "99 of 100 data sets" in str(caught[1].message) and "'S1', 'S2'" in str(caught[1].message)
    assert (cohort.findings["S77"], caught[0].filename) == (["About 77."], __file__)


def test_threads_keep_their_warnings_apart():
    together, before = threading.Barrier(4, timeout=60), (list(warnings.filters), warnings.showwarning)

    def fit(problem, data):
        together.wait()
        warnings.warn(data, ioc.MisfitWarning, stacklevel=1)

    with ThreadPoolExecutor(4) as pool:
        notes = list(pool.map(lambda data: attempt(fit, PROBLEM, data, {}).notes, "abcd"))
    assert notes == [(("MisfitWarning", data),) for data in "abcd"]
    assert (warnings.filters, warnings.showwarning) == before


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    importlib.import_module("ipykernel")  # That alone makes no notebook.
    ioc.fit_each(canned, PROBLEM, {"a": 1, "b": 2})
    assert ("2/2" in screen.getvalue()) == terminal


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fit": "tls"}, "must be a function"),
        ({"problem": SYSTEM}, "must be a Problem"),
        ({"datasets": [1]}, "must be a dict"),
        ({"client": 2}, "must be a dask"),
        ({"store": __file__}, "It is a file"),
        ({"fit_version": len}, "text or a number"),
        ({"fixx": 1}, "unexpected keyword"),
        ({"fix": {"distanse": 1}}, "Did you mean 'distance'"),
    ],
)
def test_what_would_fail_for_all_is_refused(change, cause):
    with pytest.raises(ioc.InputError, match=cause):
        ioc.fit_each(**{"fit": ioc.fit_tls, "problem": PROBLEM, "datasets": {"a": None}} | change)


def test_fits_in_threads_give_what_they_give_in_turn(monkeypatch):
    datasets = {seed: SYSTEM.demonstrations(seed=seed) for seed in range(12)} | {"typo": None}
    cohorts = []
    for cores in (1, 3):
        monkeypatch.setattr("ioc_ppl._cohort.local.usable_cores", lambda cores=cores: cores)
        cohorts.append(ioc.fit_each(ioc.fit_tls, PROBLEM, datasets))
    assert cohorts[0].table().equals(cohorts[1].table()) and list(cohorts[1].failures) == ["typo"]
