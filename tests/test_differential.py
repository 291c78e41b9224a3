"""A small version of `benchmarks.differential`: `solve` against SciPy and IPOPT, in wild units."""

import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks import differential
from benchmarks.varied import LINEAR, NONLINEAR, VEHICLE


@pytest.mark.parametrize(
    ("family", "size", "count"),
    [
        (LINEAR, 2, 200),
        pytest.param(NONLINEAR, 0, 50, marks=pytest.mark.slow),
        pytest.param(VEHICLE, 0, 50, marks=pytest.mark.slow),
    ],
    ids=["linear", "nonlinear", "vehicle"],
)
def test_no_solve_is_wrongly_converged_and_nearly_all_succeed(family, size, count):
    counts = differential.tally(family, family.sizes[size][0], range(count))
    assert counts["wrong"] == 0
    assert counts["solved"] >= counts["solvable"] - 1 >= 0.95 * count


@pytest.mark.parametrize(
    ("family", "size"),
    [(LINEAR, 2), pytest.param(NONLINEAR, 0, marks=pytest.mark.slow)],
    ids=["linear", "nonlinear"],
)
def test_the_optimum_of_another_cost_counts_as_wrong(family, size, monkeypatch):
    right = differential.ours

    def mistaken(model, case, units):
        return right(model, case._replace(numbers=case.numbers | {"goal": -case.numbers["goal"]}), units)

    monkeypatch.setattr(differential, "ours", mistaken)
    outcomes = [differential.judge(family, family.sizes[size][0], seed)[0] for seed in range(10)]
    # Where every input is on a bound, the two optima are the same.
    assert np.mean([outcome == "wrong" for outcome in outcomes]) >= 0.7


@pytest.mark.slow
def test_a_controller_relaxes_no_limit_that_can_be_met():
    size = NONLINEAR.sizes[0][0]
    problem = differential.problem(NONLINEAR, size)
    for seed in range(60):
        case = NONLINEAR.draw(np.random.default_rng([seed, *size]), size)
        controller = ioc.Controller(problem, [1], case.horizon)
        controller(case.x0, case.numbers)
        answer = differential.Answer(controller.plan.states, controller.plan.inputs, controller.plan.converged)
        assert answer.converged and not controller.relaxed and differential.is_feasible(NONLINEAR, case, answer)


def test_an_unstable_system_that_its_inputs_cannot_hold_is_solved():
    def runaway(rng, size):
        case = LINEAR.draw(rng, size)
        radius = np.abs(np.linalg.eigvals(case.numbers["a"])).max()
        return case._replace(numbers=case.numbers | {"a": case.numbers["a"] * 1e4 ** (1 / case.horizon) / radius})

    counts = differential.tally(LINEAR._replace(draw=runaway), LINEAR.sizes[2][0], range(50))
    assert counts["solved"] == 50
