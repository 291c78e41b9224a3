"""`rank_tasks`."""

import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks import ranking
from benchmarks.designs import quietly
from tests.models import TROLLEY_FIX, trolley, trolley_data


def test_the_promised_sd_is_that_of_least_squares_and_a_task_with_no_plan_is_last():
    data, noise = trolley_data(count=2), ioc.Noise(cov=[[0.01]])
    estimate = ioc.fit_tls(trolley(), data, fix=TROLLEY_FIX, noise=noise)
    same = {"x0": data.x0, "horizon": 20, "context": data.context}
    candidates = {"impossible": same | {"context": {"limit": -1.0}}, "short": same | {"horizon": 3}, "same": same}
    table = ioc.rank_tasks(trolley(), estimate, candidates, count=6)
    assert list(table.index) == ["same", "short", "impossible"]
    # Four times the trials halve the sd of both free weights.
    np.testing.assert_allclose(table.iloc[0, 1:4].astype(float), estimate.summary()["sd"] / 2, rtol=0.03)
    assert table.loc["same", "gain"] == pytest.approx(2 * np.log(2), rel=0.03)
    assert table.loc["impossible"].isna().sum() == 4 and "constraint" in table.loc["impossible", "cause"]


@pytest.mark.slow
def test_the_first_task_separates_the_weights_that_the_data_confuse():
    problem = ioc.Problem(
        states=["x", "y"],
        inputs=["u", "v"],
        dynamics=lambda x, u: x + 0.2 * u,
        features=lambda x, u: {"effort": u @ u, "both": x @ x, "sideways": (x[0] + x[1]) ** 2},
    )
    data = ioc.simulate(problem, [1, 2, 3], [1, 0], 12, noise_sd={"u": 0.02, "v": 0.02})
    along = ioc.simulate(problem, [1, 2, 3], [1, 1], 12, noise_sd={"u": 0.02, "v": 0.02})
    with quietly():
        estimate = ioc.fit_tls(problem, along, fix={"effort": 1})
    candidates = {"farther": {"x0": [3, 3], "horizon": 12}, "across": {"x0": data.x0, "horizon": 12}}
    table = ioc.rank_tasks(problem, estimate, candidates, count=10)
    assert table.index[0] == "across" and table.loc["across", "both"] < 0.1 * table.loc["farther", "both"]


@pytest.mark.extended
@pytest.mark.parametrize("expert", [None, ranking.REACTING])
def test_follow_ups_scatter_as_promised(expert):
    np.testing.assert_allclose(ranking.promise(ranking.SPRING, {"force": 0.05}, 40, expert), 1, atol=0.35)


@pytest.mark.parametrize(
    ("candidates", "cause"),
    [
        ({}, "empty"),
        ({"a": [0, 0]}, r"candidates\['a'\]"),
        ({"a": {"start": 0}}, "start"),
        ({"a": {"horizon": 3}}, "x0"),
    ],
)
def test_a_malformed_candidate_is_named(candidates, cause):
    with pytest.raises(ioc.InputError, match=cause):
        ioc.rank_tasks(trolley(), ioc.fit_tls(trolley(), trolley_data()), candidates)
