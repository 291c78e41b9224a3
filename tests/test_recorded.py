"""Recorded people: small versions of the studies in benchmarks/recorded.py."""

import numpy as np
import pytest

import ioc_ppl as ioc
from benchmarks import recorded
from benchmarks.designs import quietly

pytestmark = pytest.mark.extended


def needs(path):
    return pytest.mark.skipif(not path.exists(), reason=f"{path.name} is not in ../shared/data")


@needs(recorded.WALKS)
@pytest.mark.parametrize(("person", "reference"), [(1, 0.295), (3, 0.222)])
def test_walking_paths_come_as_near_as_least_squares_around_ipopt(person, reference):
    with quietly():
        estimate = ioc.fit_tls(ioc.systems.walk().problem, recorded.walks(person), noise=recorded.WALK_NOISE)
    assert estimate.converged
    assert recorded.distance(estimate.trajectories, person) == pytest.approx(reference, rel=0.01)


@needs(recorded.REACHES)
def test_no_planar_reach_collapses():
    problem = recorded.planar_reach()
    for data in recorded.reaches(problem, task="subject").values():
        with pytest.warns(ioc.FitWarning) as caught:
            estimate = ioc.fit_tls(problem, data, fix={"distance": 1}, noise=ioc.Noise(cov="diagonal"))
        assert any("don't determine 'sideways':" in str(warning.message) for warning in caught)
        assert estimate.theta[1] == pytest.approx(recorded.forward_weight(data), rel=1e-4)
        fresh = ioc.solve(problem, estimate.theta, data.x0, 22)
        np.testing.assert_allclose(estimate.trajectories[0].states, fresh.states, atol=1e-6)


@needs(recorded.REACHES)
@pytest.mark.parametrize(("expert", "least"), [(None, 80), (ioc.Feedback(), 153)])
def test_the_reaches_of_people_who_were_left_out_are_predicted(expert, least):
    people = recorded.straight_reaches(task="subject")
    density, inside = np.mean([recorded.left_out(person, demonstrator=expert) for person in people], axis=0)
    assert density > least and 0.85 < inside < 0.95


@needs(recorded.REACHES)
def test_the_posterior_of_the_reaches_is_as_wide_as_the_jackknife():
    problem, data = ioc.systems.reach().problem, recorded.straight_reaches(trial=["subject", "trial"])["all"]
    with quietly():
        posterior = ioc.sample(problem, data, fix={"distance": 1})
    jackknife = [6.8e-4, 3.1e-6, 1.8e-8]  # of least squares, leaving out a reach at a time
    ratios = posterior.posterior["theta"].std(("chain", "draw")).values[1:] / jackknife
    assert ((ratios > 0.75) & (ratios < 1.4)).all()
