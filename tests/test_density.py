"""The NumPyro model's terms against SciPy and dense algebra, and its place as the one statement of the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import linalg, stats

import ioc_ppl as ioc
from benchmarks.designs import SPRING, quietly
from ioc_ppl._control.arguments import make_task, pad_rows
from ioc_ppl._experts.one_plan.gibbs.stationarity import optimality
from ioc_ppl._model.distributions import Recorded
from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import Calibration
from ioc_ppl._model.whitening import NoiseState, factorize_noise

STEPS, COV = 6, np.array([[0.5, 0.2], [0.2, 0.3]])


def recorded_density(noise, state, missing):
    """Errors (3, STEPS, 2) of two states with this share missing, and the model's log density of each repeat."""
    rng = np.random.default_rng(0)
    errors = np.where(rng.random((3, STEPS, 2)) < missing, np.nan, rng.standard_t(3, (3, STEPS, 2)))
    study = Study(SPRING.problem, ioc.Demonstrations(states=1 + errors, x0=[0, 0]), noise, ioc.Priors())
    each = study.noise.each
    course = np.ones((1, each.values.shape[1], 3))
    recorded = Recorded(each, factorize_noise(each, state), course)
    return errors, recorded.log_prob(each.values)


def on_recorded(distribution, values, cov):
    """The marginal log density of the entries that aren't NaN."""
    seen = ~np.isnan(values)
    return distribution(cov[np.ix_(seen, seen)]).logpdf(values[seen]) if seen.any() else 0.0


def gaussian(cov):
    return stats.multivariate_normal(cov=cov)


def student(cov):
    return stats.multivariate_t(shape=cov, df=4)


@pytest.mark.parametrize(("heavy_tails", "distribution"), [(False, gaussian), (True, student)])
def test_steps_with_gaps_have_scipys_density(heavy_tails, distribution):
    errors, found = recorded_density(ioc.Noise(heavy_tails=heavy_tails), NoiseState(COV, 0.0), missing=0.3)
    np.testing.assert_allclose(found, [sum(on_recorded(distribution, step, COV) for step in rows) for rows in errors])


def test_a_whole_student_trajectory_has_scipys_density():
    cov = np.kron(linalg.toeplitz(0.5 ** np.arange(STEPS)), COV)
    errors, found = recorded_density(ioc.Noise(cov="trajectory", heavy_tails=True), NoiseState(cov, 0.0), missing=0.1)
    np.testing.assert_allclose(found, [on_recorded(student, rows.ravel(), cov) for rows in errors])


@pytest.mark.parametrize("coefficient", [0.8, -0.6])
@pytest.mark.parametrize(("cov", "missing"), [(COV, 0.0), (np.diag([0.5, 0.3]), 0.3)], ids=["correlated", "gaps"])
def test_ar1_noise_has_the_dense_gaussians_density(coefficient, cov, missing):
    errors, found = recorded_density(ioc.Noise(autocorrelated=True), NoiseState(cov, coefficient), missing)
    dense = np.kron(linalg.toeplitz(coefficient ** np.arange(STEPS)), cov)
    np.testing.assert_allclose(found, [on_recorded(gaussian, rows.ravel(), dense) for rows in errors])


def test_ar1_noise_with_heavy_tails_has_student_innovations():
    errors, found = recorded_density(ioc.Noise(autocorrelated=True, heavy_tails=True), NoiseState(COV, 0.8), 0.0)
    later = student((1 - 0.8**2) * COV).logpdf(errors[:, 1:] - 0.8 * errors[:, :-1]).sum(1)
    np.testing.assert_allclose(found, student(COV).logpdf(errors[:, 0]) + later)


def new_errors(noise, state, missing, problem=SPRING.problem, level=1.0):
    """4000 draws (STEPS, 2) of one demonstration of two states around a constant course, and what was recorded."""
    seen = np.random.default_rng(1).random((STEPS, 2)) >= missing
    recorded = ioc.Demonstrations(states=np.where(seen, level, np.nan)[None], x0=[0, 0])
    study = Study(problem, recorded, noise, ioc.Priors())
    each = study.noise.each
    course = np.full((1, each.values.shape[1], 3), level)
    distribution = Recorded(each, factorize_noise(each, state), course)
    drawn = np.asarray(jax.jit(lambda key: distribution.sample(key, (4000,)))(jax.random.key(0)))[:, 0]
    assert not drawn[:, ~each.seen[0]].any()
    return drawn[:, :STEPS] - level, seen


def in_time(coefficient, cov):
    return np.kron(linalg.toeplitz(coefficient ** np.arange(STEPS)), cov)


@pytest.mark.parametrize(
    ("noise", "state", "missing", "dense"),
    [
        (ioc.Noise(), NoiseState(COV, 0.0), 0.3, in_time(0.0, COV)),
        (ioc.Noise(cov="trajectory"), None, 0.3, in_time(0.5, COV)),
        (ioc.Noise(autocorrelated=True), NoiseState(COV, -0.6), 0.0, in_time(-0.6, COV)),
        (ioc.Noise(autocorrelated=True), NoiseState(COV * np.eye(2), 0.8), 0.3, in_time(0.8, COV * np.eye(2))),
    ],
    ids=["step", "trajectory", "ar1", "ar1 over gaps"],
)
def test_new_recordings_have_the_dense_covariance(noise, state, missing, dense):
    kept = (np.random.default_rng(1).random((STEPS, 2)) >= missing).ravel()
    expected = dense[np.ix_(kept, kept)]
    errors, seen = new_errors(noise, state or NoiseState(expected, 0.0), missing)
    assert seen.all() == (missing == 0)
    np.testing.assert_allclose(errors[:, seen].T @ errors[:, seen] / len(errors), expected, atol=0.04)


def test_new_recordings_with_heavy_tails_are_student_step_by_step():
    errors, _ = new_errors(ioc.Noise(heavy_tails=True), NoiseState(COV, 0.0), 0.0)
    distances = (errors @ np.linalg.inv(COV) * errors).sum(2)
    assert stats.kstest(distances.ravel() / 2, stats.f(2, 4).cdf).pvalue > 0.001
    assert abs(stats.spearmanr(distances[:, 0], distances[:, 1]).statistic) < 0.05


@pytest.mark.parametrize("level", [3.0, 9.0], ids=["wrapped", "unwrapped"])
def test_new_angles_wrap_as_the_recorded_ones_do(level):
    arguments = {"states": ["angle", "rate"], "inputs": ["u"], "dynamics": lambda x, u: x + u, "angles": ["angle"]}
    problem = ioc.Problem(**arguments, features=lambda x, u: {"a": x[0] ** 2, "b": u[0] ** 2})
    errors, _ = new_errors(ioc.Noise(), NoiseState(COV, 0.0), 0.0, problem, level)
    angles, rates = (errors + level).T
    assert (np.abs(angles).max() <= np.pi) == (level < np.pi) and rates.mean() == pytest.approx(level, abs=0.02)
    assert np.exp(1j * errors[..., 0]).mean() == pytest.approx(np.exp(-COV[0, 0] / 2), abs=0.02)


def test_the_riccati_volume_and_residual_are_the_dense_ones():
    """With two inputs of unlike sizes, a curved limit on them, a limit on a state, and padding."""

    def step(x, u):
        return x + 0.3 * jnp.array([x[1] + u[1] / 100, u[0] - jnp.sin(x[0])])

    def features(x, u):
        return jnp.array([(x[0] - 2) ** 2, u[0] ** 2 + (u[1] / 30) ** 2])

    def limits(x, u):
        return jnp.array([u[0] ** 2 + (u[1] / 100) ** 2 - 1, x[0] - 0.8])

    problem = ioc.Problem(states=["a", "b"], inputs=["u", "v"], dynamics=step, features=features, constraints=limits)
    theta, other = np.array([3.0, 0.2]), np.array([3.0, 0.25])
    plan = ioc.solve(problem, theta, [0, 0], 8)
    active = plan.multipliers > 0
    assert active.any(0).all() and not active.all(1).all()

    def along(function, flat):
        inputs = flat.reshape(-1, 2)
        _, states = jax.lax.scan(lambda x, u: (step(x, u), x), jnp.zeros(2), inputs)
        return jax.vmap(function)(states, inputs)

    def lagrangian(flat):
        return (along(features, flat) @ other).sum() + (plan.multipliers * along(limits, flat)).sum()

    derivatives = jax.grad(lagrangian), jax.hessian(lagrangian), jax.jacfwd(lambda flat: along(limits, flat)[active])
    gradient, hessian, normals = jax.jit(lambda flat: [each(flat) for each in derivatives])(plan.inputs.ravel())
    null = linalg.null_space(normals)
    expected = np.linalg.slogdet(null.T @ hessian @ null)[1] + np.linalg.slogdet(normals @ normals.T)[1] / 2

    task = make_task(problem, other, [0, 0], 8, None, None)
    sizes = Calibration.neutral(problem, np.zeros((1, 2)))._replace(state_size=np.ones(2), input_size=np.array([1, 50]))
    at = jax.jit(lambda *sites: optimality(problem, sizes, jax.tree.map(jnp.asarray, task), *sites))
    inputs, multipliers = pad_rows(plan.inputs, 11), pad_rows(plan.multipliers, 11)
    found = at(inputs, multipliers)
    np.testing.assert_allclose(found.residual[:8].ravel(), gradient, atol=1e-9)
    assert found.log_volume == pytest.approx(expected, abs=1e-4)
    assert at(0.9 * inputs, multipliers).log_volume == at(inputs, multipliers - 0.1).log_volume == -np.inf


def test_map_is_the_models_mode_in_the_weights_and_the_free_inputs():
    """Apart from the volume term, which the paper's MAP problem leaves out."""
    data, options = SPRING.data(0), {"noise": ioc.Noise(cov=[[SPRING.sd() ** 2]]), "slack": 0.7}
    model, estimate = ioc.network(SPRING.problem, data, **options), ioc.fit_map(SPRING.problem, data, **options)
    sites = model.scheme(True).sites(model.problem, model.data, model.guide, model.initial_state(0))
    np.testing.assert_allclose(sites["theta"], estimate.theta, rtol=1e-5)

    def without_volume(shares, inputs):
        total, trace = log_density(model, (), {}, sites | {"shares": shares / shares.sum(), "inputs": inputs})
        return total - trace["volume"]["fn"].log_factor

    slopes = jax.jit(jax.grad(without_volume, (0, 1)))
    free = np.asarray(sites["multipliers"]) == 0
    at_mode, nearby = (slopes(sites["shares"], sites["inputs"] + shift * free) for shift in (0.0, SPRING.sd() / 10))
    assert np.abs(at_mode[0]).max() < 1e-4 * np.abs(nearby[0]).max()
    assert np.abs(at_mode[1][free]).max() < 1e-4 * np.abs(nearby[1][free]).max()


@pytest.mark.slow
def test_sample_runs_the_kernels_step_on_the_numpyro_model(monkeypatch):
    """A change to one of the model's sample statements changes the draws."""
    problem = ioc.Problem(
        states=["x"],
        inputs=["u"],
        dynamics=lambda x, u: x + u,
        features=lambda x, u: {"effort": u[0] ** 2, "error": (x[0] - 1) ** 2},
    )
    data, steps = ioc.simulate(problem, [1, 1], [0], 5, noise_sd={"u": 0.05}), []
    statement, step = numpyro.sample, ioc.NetworkGibbs.sample

    def with_a_tenth_of_the_data(name, distribution, **keywords):
        if name == "recordings":
            whole = distribution.log_prob
            distribution.log_prob = lambda value: whole(value) / 10
        return statement(name, distribution, **keywords)

    monkeypatch.setenv("IOC_PPL_CACHE", "off")  # The cache takes NumPyro's code to be that of its files.
    monkeypatch.setattr(numpyro, "sample", with_a_tenth_of_the_data)
    monkeypatch.setattr(ioc.NetworkGibbs, "sample", lambda *arguments: steps.append(1) or step(*arguments))
    noise = ioc.Noise(cov=[[0.05**2]])
    with quietly(), handlers.trace() as outer:
        draws = ioc.sample(problem, data, noise=noise).posterior["theta"]
    assert steps and not outer
    untempered = ioc.fit_map(problem, data, noise=noise).summary()["sd"].iloc[0]
    assert draws[..., 0].std() / untempered == pytest.approx(10**0.5, rel=0.15)
