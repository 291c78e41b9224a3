"""The compiled search: its bounded steps, its statuses, its starts, and how little Python runs around it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import distributions as dist
from scipy import optimize, stats

import ioc_ppl as ioc
from benchmarks.designs import SHORT_CHAINS, SPRING, quietly
from ioc_ppl._control.structure import has_affine_outputs, is_linear_quadratic
from ioc_ppl._experts.one_plan.mpec.fit import Mpec
from ioc_ppl._experts.one_plan.mpec.restarts import total_least_squares
from ioc_ppl._experts.one_plan.mpec.search import Stage
from ioc_ppl._model.study import Study
from ioc_ppl._search.bounded import multipliers_of_bounds
from ioc_ppl._search.local_fit import Status
from tests.models import TROLLEY_FIX, changed, trolley, trolley_data

solve_dual = jax.jit(multipliers_of_bounds)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32), st.integers(2, 9), st.floats(0, 4))
def test_a_bounded_step_is_the_projection_even_on_nearly_parallel_or_redundant_bounds(seed, size, digits):
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((6, size)) * np.logspace(0, -digits, size)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    unbounded, offsets = 3 * rng.standard_normal(size), rng.random(6)
    pushes = np.asarray(solve_dual(normals @ normals.T, offsets + normals @ unbounded))
    room = offsets + normals @ (unbounded + normals.T @ pushes)
    # These KKT conditions hold at the projection, and nowhere else.
    assert pushes.min() >= 0 and room.min() > -1e-7 and np.abs(room[pushes > 0]).max(initial=0) < 1e-7


@pytest.fixture
def searches(monkeypatch):
    """The arguments of each call of the compiled search."""
    calls, search = [], Mpec.search
    monkeypatch.setattr(Mpec, "search", lambda *given, **more: calls.append(given) or search(*given, **more))
    return calls


def test_a_well_posed_fit_is_a_few_compiled_calls_and_little_python(searches):
    data, calls = trolley_data(), []
    ioc.fit_tls(trolley(), data)
    assert len(searches) <= 5
    sys.setprofile(lambda frame, event, argument: calls.append(event))
    try:
        ioc.fit_tls(trolley(), data)
    finally:
        sys.setprofile(None)
    assert calls.count("call") + calls.count("c_call") < 7000


def test_other_numbers_of_demonstrations_and_kinds_of_covariance_compile_nothing():
    events = []

    def count(event, *_, **__):
        events.append(event)

    for noise in ("auto", ioc.Noise()):
        ioc.fit_tls(trolley(), trolley_data(), noise=noise)
    many = trolley_data(count=600)
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        with quietly():
            for repeats, cov in [(2, "step"), (37, "diagonal"), (600, [[0.01]])]:
                for noise in ("auto", ioc.Noise(cov=cov)):
                    estimate = ioc.fit_tls(trolley(), changed(many, inputs=many.inputs[:repeats]), noise=noise)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert not [event for event in events if "compile" in event]
    # The jackknife took those 600 in several batches.
    modelled = ioc.fit_map(trolley(), many, noise=ioc.Noise(cov=[[0.01]]), slack=1e-3)
    np.testing.assert_allclose(estimate.summary()["sd"], modelled.summary()["sd"], rtol=0.1)


def test_the_status_names_how_a_search_ended():
    def fit(data):
        return total_least_squares(Study(trolley(), data, ioc.Noise(), ioc.Priors()))

    best = fit(trolley_data())
    far = best.unknowns._replace(shares=np.array([0.1, 0.8, 0.1]))
    assert best.status is Status.CONVERGED
    assert best.moved(Stage(steps=1), unknowns=far).status is Status.OUT_OF_STEPS
    assert best.moved(Stage(), unknowns=far).value == pytest.approx(best.value, abs=1e-6)
    assert fit(changed(trolley_data(), context={"limit": -1.0})).status is Status.SOLVE_FAILED


def test_map_starts_at_the_posteriors_mean_and_runs_no_tls_fit(searches):
    data = trolley_data()
    posterior = ioc.sample(trolley(), data, **SHORT_CHAINS)
    mean = posterior.posterior.mean(("chain", "draw"))
    searches.clear()
    ioc.fit_map(trolley(), data, posterior=posterior)
    (_, goal, unknowns, start, noise, _), (*_, (stage,)) = [call for call in searches if len(call) > 5 and call[5]]
    theta = goal.calibration.theta(unknowns.shares)
    np.testing.assert_allclose(theta / theta.sum(), mean["theta"], rtol=0.01)
    np.testing.assert_allclose(start.point.variables[0, :20, 2], mean["inputs"][0, :, 0], atol=0.01)
    np.testing.assert_allclose(noise.cov, mean["noise_cov"])
    assert goal.slack == 0.1 and not stage.learn_noise


def test_a_posterior_of_other_recordings_gives_no_noise():
    precise = ioc.sample(trolley(), trolley_data(sd=0.01), **SHORT_CHAINS)
    assert ioc.fit_map(trolley(), trolley_data(), posterior=precise).noise_cov.item() == pytest.approx(0.01, rel=0.3)


@pytest.mark.slow
def test_where_map_reports_a_chains_mean_it_says_so_and_checks_the_chain():
    data = SPRING.data(0)
    posterior = ioc.sample(SPRING.problem, data, slack=2.0)
    estimate = ioc.fit_map(SPRING.problem, data, posterior=posterior)
    assert "chain's mean" in repr(estimate) and "chain's mean" in estimate.summary().attrs["intervals"]
    draws = posterior.posterior["theta"].values.reshape(-1, 3)
    assert (np.abs(estimate.theta - draws.mean(0)) < 0.3 * draws.std(0)).all()
    assert "chain's mean" not in repr(ioc.fit_map(SPRING.problem, data))
    with pytest.warns(ioc.ConvergenceWarning, match="haven't mixed"):
        unmixed = ioc.fit_map(SPRING.problem, data, posterior=posterior.isel(draw=slice(12)))
    assert "convergence" in [finding.kind for finding in ioc.check(SPRING.problem, data, unmixed).findings]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ioc_ppl.MisfitWarning")
@pytest.mark.parametrize(("kink", "width"), [(0.25, 0.002), (0.2, 0.03)], ids=["on the kink", "beside it"])
def test_map_under_priors_that_arent_gaussian_is_the_mode_in_the_ratios(kink, width):
    data, other = trolley_data(), trolley_data(1, count=1, theta=[4, 1.2, 0.4]).inputs[0]
    weights = {"speed": dist.Laplace(kink, width), "effort": dist.StudentT(2.0, 0.11, 0.003)}
    priors = ioc.Priors(weights=weights, relative_to="error", inputs=dist.Cauchy(other, 0.05))
    options = {"fix": TROLLEY_FIX, "noise": ioc.Noise(cov=[[0.01]]), "slack": 1e-3}
    estimate = ioc.fit_map(trolley(), data, priors=priors, **options)

    def objective(free):
        inputs = ioc.solve(trolley(), [4, *free], [0, 0], 20).inputs
        prior = stats.laplace(kink, width).logpdf(free[0] / 4) + stats.t(2, 0.11, 0.003).logpdf(free[1] / 4)
        return ((inputs - data.inputs) ** 2).sum() / 0.02 - prior - stats.cauchy(other, 0.05).logpdf(inputs).sum()

    best = optimize.minimize(objective, [1, 0.5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    assert estimate.converged and objective(estimate.theta[1:]) < best.fun + 1e-3
    np.testing.assert_allclose(estimate.theta[1:], best.x, rtol=2e-3)


MATRIX = jnp.array([[1.0, 0.1], [0.0, 1.0]])
LINEAR_QUADRATIC = {
    "dynamics": lambda x, u, gain, k: MATRIX @ x + jnp.zeros(2).at[1].set(u[0] * jnp.exp(gain) / (k + 1)),
    "features": lambda x, u, gain: [x @ MATRIX @ x, jnp.square(u - gain).sum(), jnp.where(gain > 0, x[0], u[0]) ** 2.0],
    "constraints": lambda x, u: jnp.append(x, -u) - 1,
    "outputs": lambda x, gain: {"seen": gain * x.mean()},
}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, (True, True)),
        ({"dynamics": ioc.discretize(lambda x, u: [x[1], u[0]], method="backward_euler", substeps=2)}, (True, True)),
        ({"outputs": lambda x: {"seen": jnp.sin(x[0])}}, (True, False)),
        ({"dynamics": lambda x, u: x * u}, (False, True)),
        ({"dynamics": lambda x, u: x + jnp.clip(u, -1, 1)}, (False, True)),
        ({"features": lambda x, u: [jnp.where(x[0] > 0, x[0], 0) ** 2, u[0] ** 2]}, (False, True)),
        ({"features": lambda x, u: [x[0] ** 2 * u[0], 1 / x[1]]}, (False, True)),
        ({"constraints": lambda x, u: u**2 - 1}, (False, True)),
        ({"terminal_equalities": lambda x: x @ x - 1}, (False, True)),
    ],
)
def test_a_linear_quadratic_problem_is_recognised(change, expected):
    problem = ioc.Problem(states=["a", "b"], inputs=["u"], context={"gain": 1.0}, **LINEAR_QUADRATIC | change)
    assert (is_linear_quadratic(problem), has_affine_outputs(problem)) == expected
