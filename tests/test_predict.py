"""Behaviour in a new task."""

import jax
import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks.calibration import interval_faults
from benchmarks.designs import SHORT_CHAINS, quietly
from tests.models import TROLLEY_FIX, TROLLEY_THETA, trolley, trolley_data

NEW_TASK = {"x0": [1.0, 0.5], "horizon": 17, "context": {"goal": -1.0, "limit": 1.5}}


@pytest.mark.parametrize(
    ("fit", "options"), [(ioc.fit_tls, {}), pytest.param(ioc.sample, SHORT_CHAINS, marks=pytest.mark.extended)]
)
def test_bands_hold_the_true_optimum_and_every_draw_meets_the_constraints(fit, options):
    truth, bands = ioc.solve(trolley(), TROLLEY_THETA, **NEW_TASK), []
    for seed in range(30):
        with quietly():
            ahead = ioc.predict(trolley(), fit(trolley(), trolley_data(seed), **options), **NEW_TASK, seed=seed)
        assert ahead.converged.all() and np.abs(ahead.inputs).max() == pytest.approx(1.5)
        bands.append(np.quantile(ahead.states[:, [10, 17], 0], [0.5, 0.05, 0.95], axis=0).T)
    assert not interval_faults(np.array(bands), truth.states[[10, 17], 0])


def test_draws_come_in_the_results_scale():
    estimate = ioc.fit_tls(trolley(), trolley_data(sd=1e-4), fix=TROLLEY_FIX)
    ahead, truth = (
        ioc.predict(trolley(), estimate, **NEW_TASK, draws=7),
        ioc.solve(trolley(), TROLLEY_THETA, **NEW_TASK),
    )
    for ours, theirs in zip(jax.tree.leaves(ahead), jax.tree.leaves(truth), strict=True):
        assert ours.shape == (7, *np.shape(theirs))
        np.testing.assert_allclose(ours[3], theirs, rtol=2e-3, atol=2e-3)


def test_an_infeasible_task_warns_and_gives_no_numbers():
    estimate = ioc.fit_tls(trolley(), trolley_data())
    with pytest.warns(ioc.ConvergenceWarning, match="3 of 3"):
        ahead = ioc.predict(trolley(), estimate, [0, 0], 17, context={"limit": -1.0}, draws=3)
    assert not ahead.converged.any() and np.isnan(ahead.inputs).all()


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::ioc_ppl.FitWarning")
def test_each_draws_cost_is_the_optimum_at_its_weights():
    """On a linear-quadratic problem a draw takes one step from the last, which mustn't show in its cost."""
    system = ioc.systems.spring_damper()
    with quietly():
        estimate = ioc.fit_tls(system.problem, system.demonstrations(count=3, level=0.3), fix={"distance": 10})
    ahead = ioc.predict(system.problem, estimate, [2.8, 0], 10, draws=20)
    for states, inputs, cost in zip(ahead.states, ahead.inputs, ahead.cost, strict=True):
        # With the first weight fixed, the other two follow from the plan being optimal.
        exact = ioc.fit_kkt(system.problem, ioc.Demonstrations(inputs=inputs, x0=[2.8, 0]), fix={"distance": 10}).theta
        features = ((states[:-1, 0] - 3) ** 2).sum(), (states[:-1, 1] ** 2).sum(), (inputs**2).sum()
        assert cost == pytest.approx(exact @ features, rel=1e-6)
