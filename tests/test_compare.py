"""`compare`, and the folds that it leaves out."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ioc_ppl as ioc
from benchmarks import comparison
from ioc_ppl._data.folds import folds_of
from tests.models import changed, trolley, trolley_data

MODELS = {"wrong": {"without": "speed"}, "broken": {"without": "nothing"}, "right": {}}


def people(count=6):
    logs = 0.2 * np.random.default_rng(0).standard_normal((count, 2, 3)) + [[0, 0, 0], [0, 0, 1.0]]
    datasets = {
        (person, load): trolley_data(2 * person + i, count=3, sd=0.03, theta=[4, 1, 0.5] * np.exp(logs[person, i]))
        for person in range(count)
        for i, load in enumerate(["light", "heavy"])
    }
    table = pd.DataFrame(index=pd.MultiIndex.from_tuples(datasets, names=["person", "load"]))
    return ioc.Population(datasets, table, effects="load", groups="person")


@given(st.lists(st.integers(1, 7), min_size=2, max_size=6), st.integers(2, 9))
def test_folds_have_one_size_and_leave_out_every_trial_but_fit_none_that_they_leave_out(counts, folds):
    labels = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    data = [ioc.Demonstrations(inputs=np.tile(own[:, None, None], (1, 3, 1))) for own in labels]
    splits = list(folds_of(trolley(), data, folds))
    for fold in splits:
        fitted, held = (np.concatenate([task.inputs[:, 0, 0] for task in part.values()]) for part in fold[:2])
        assert sorted([*fitted, *held]) == list(range(sum(counts))) and list(held) == list(fold.trials)
    assert len({len(fold.trials) for fold in splits}) == 1
    assert set(np.concatenate([fold.trials for fold in splits])) == set(range(sum(counts)))


def test_a_population_loses_whole_people():
    for fitted, held, _ in folds_of(trolley(), people(), 4):
        assert not {person for person, _ in fitted.datasets} & {person for person, _ in held.datasets}
        assert len(held.datasets) == 4 and held.effects == ("load",)


def test_the_table_is_that_of_a_loop_over_the_folds_and_a_failure_is_a_row():
    data = trolley_data(count=10, sd=0.03)
    table = ioc.compare(trolley(), data, MODELS)
    assert list(table.index) == ["right", "wrong", "broken"]
    assert table.loc["broken"].isna().sum() == 5 and "'nothing'" in table.loc["broken", "findings"]
    assert table.loc["right", "findings"] == "" and "MisfitWarning in 5 of 5 folds" in table.loc["wrong", "findings"]
    assert table.loc["right", "inside"] == pytest.approx(0.9, abs=0.05)
    assert table.loc["right", "rms"] == pytest.approx(0.03, rel=0.15)

    def scores(**options):
        for fold in range(5):
            held = np.arange(10) % 5 == fold
            estimate = ioc.fit_tls(trolley(), changed(data, inputs=data.inputs[~held]), **options)
            yield from ioc.score(trolley(), changed(data, inputs=data.inputs[held]), estimate)

    with pytest.warns(ioc.MisfitWarning):
        right, wrong = np.array([list(scores()), list(scores(without="speed"))])
    expected = [wrong.mean(), (wrong - right).mean(), (wrong - right).std(ddof=1) / np.sqrt(10)]
    np.testing.assert_allclose(table.loc["wrong"].iloc[:3].astype(float), expected, rtol=1e-6)


@pytest.mark.extended
def test_people_are_predicted_with_their_effects_and_later_folds_compile_nothing():
    events, at_each_fit = [], []

    def fit(*arguments, **options):
        at_each_fit.append(sum("backend_compile" in event for event in events))
        return ioc.fit_map(*arguments, **options)

    def listener(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        row = ioc.compare(trolley(), people(7), {"model": {}}, folds=3, fit=fit).loc["model"]
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert at_each_fit[1] == at_each_fit[2] and 0.85 < row["inside"] < 0.97
    unaware = ioc.compare(trolley(), ioc.Population(people(7).datasets), {"model": {}}, folds=3).loc["model"]
    assert row["rms"] < 0.8 * unaware["rms"] and row["score"] > unaware["score"]


@pytest.mark.extended
@pytest.mark.parametrize("truth", comparison.TRUTHS)
def test_the_true_model_is_first_or_near_it(truth):
    assert comparison.ranks(truth, 6)[1] > 0.8


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"models": {}}, "models is empty"),
        ({"models": {"a": "speed"}}, r"models\['a'\] must be a dict"),
        ({"folds": 1}, "folds"),
        ({"fit": "tls"}, "fit must be a function"),
        ({"data": ioc.Demonstrations(inputs=np.ones((1, 5, 1)), x0=[0, 0])}, "at least two demonstrations"),
    ],
)
def test_bad_input_is_refused_before_any_fit(changes, cause):
    arguments = {"data": ioc.Demonstrations(inputs=np.ones((4, 5, 1)), x0=[0, 0]), "models": MODELS} | changes
    with pytest.raises(ioc.InputError, match=cause):
        ioc.compare(trolley(), **arguments)
