"""The sampler against quadrature, on one-step problems whose optimum has a closed form."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._mcmc import noise_moves, paper_moves, proposals, resolve_moves
from ioc_ppl._mcmc.adaptation import PER_TASK
from ioc_ppl._mcmc.state import log_shared_prior, log_task_density

GOAL, RADIUS, SD = np.array([1.0, 0.5]), 0.55, 0.12
SWEEPS = 12000


@cache
def one_step(kind):
    """Cost θ₀|x₁ − goal|² + θ₁|u|², with x₁ = u: on a line with a bound, or in a plane within a disc."""
    size = 1 if kind == "line" else 2
    return ioc.Problem(
        states=["x", "y"][:size],
        inputs=["u", "v"][:size],
        dynamics=lambda x, u: x + u,
        features=lambda x, u: {"effort": u @ u},
        terminal_features=lambda x: {"miss": ((x - GOAL[:size]) ** 2).sum()},
        constraints=(lambda x, u: u - RADIUS) if kind == "line" else (lambda x, u: u @ u - RADIUS**2),
    )


def recordings(kind, centre):
    size = 1 if kind == "line" else 2
    noise = SD * np.random.default_rng(1).standard_normal((4, 1, size))
    values = centre * GOAL[:size] / np.linalg.norm(GOAL[:size]) + noise - noise.mean(0)
    return ioc.Demonstrations(inputs=values, x0=np.zeros(size))


def optimum(kind, theta, tilt):
    """The cost is isotropic, so its constrained minimum is the projection of the free one."""
    free = (2 * theta[..., 1:] * GOAL[: tilt.shape[-1]] + tilt) / (2 * theta.sum(-1, keepdims=True))
    if kind == "line":
        return np.minimum(free, RADIUS)
    return free * np.minimum(1, RADIUS / np.linalg.norm(free, axis=-1, keepdims=True))


def grid_posterior(kind, data, model, slack):
    """Shares, inputs and probabilities on a grid over (share, tilt), with the noise integrated out if unknown."""
    size, calibration = data.inputs.shape[2], model.network.calibration
    white = np.linspace(-6, 6, 241 if size == 1 else 61)
    share, *tilt = np.meshgrid((np.arange(400) + 0.5) / 400, *[white] * size, indexing="ij")
    tilt = np.stack(tilt, -1)
    theta = calibration.theta(np.stack([share, 1 - share], -1))
    inputs = optimum(kind, theta, slack * calibration.tilt_scale[0] * tilt)
    squares = ((inputs[..., None, :] - data.inputs[:, 0]) ** 2).sum((-1, -2))
    prior = model.network.noise_prior
    fit = -squares / (2 * SD**2) if prior is None else -(prior.dof + 4) / 2 * np.log(prior.scale[0, 0] + squares)
    density = np.exp(fit - fit.max() - (tilt**2).sum(-1) / 2)
    return share, inputs, density / density.sum()


def assert_moments(draws, values, weights):
    """The mean and the sd agree with quadrature, within Monte Carlo error from batch means."""
    mean = (values * weights).sum()
    for sampled, exact in ((draws, mean), ((draws - mean) ** 2, ((values - mean) ** 2 * weights).sum())):
        batches = sampled.reshape(30, -1).mean(1)
        error = batches.std(ddof=1) / np.sqrt(len(batches))
        assert abs(batches.mean() - exact) < 4 * error
        assert error < 0.07 * (draws.std() if sampled is draws else exact)


@pytest.mark.parametrize(("kind", "slack"), [("line", 0.1), ("line", 2.0), ("disc", 2.0)])
def test_chain_matches_quadrature_where_the_active_set_is_uncertain(kind, slack):
    data = recordings(kind, 0.47)
    options = {"slack": slack, "noise": ioc.Noise() if kind == "line" else ioc.Noise(cov=SD**2 * np.eye(2))}
    model = ioc.network(one_step(kind), data, **options)
    with quietly():
        posterior = ioc.sample(one_step(kind), data, draws=4500, **options).posterior
    share, inputs, probability = grid_posterior(kind, data, model, slack)
    reached = np.linalg.norm(inputs, axis=-1) > RADIUS - 1e-9
    assert 0.1 < probability[reached].sum() < 0.9

    shares = posterior["theta"].values * model.network.calibration.weight_scale
    assert_moments((shares[..., 0] / shares.sum(-1)).ravel(), share, probability)
    assert_moments(posterior["inputs"].values[..., 0, 0, 0].ravel(), inputs[..., 0], probability)
    assert_moments(1.0 * (posterior["multipliers"].values.ravel() > 0), 1.0 * reached, probability)


def test_learned_slack_matches_quadrature():
    data, noise = recordings("line", -0.15), ioc.Noise(cov=[[SD**2]])
    model = ioc.network(one_step("line"), data, slack="learn", noise=noise)
    with quietly():
        posterior = ioc.sample(one_step("line"), data, draws=6000, slack="learn", noise=noise).posterior
    calibration, error = model.network.calibration, SD / 2
    # Given the share, U is Gaussian about the free optimum; the bound is eleven standard errors away.
    share, log_slack = np.meshgrid((np.arange(600) + 0.5) / 600, np.linspace(-7, 14, 700), indexing="ij")
    effort, miss = calibration.theta(np.stack([share, 1 - share], -1)).transpose(2, 0, 1)
    spread = np.exp(log_slack) * calibration.tilt_scale[0, 0] / (2 * (effort + miss))
    density = stats.norm.pdf(data.inputs.mean(), miss / (effort + miss), np.hypot(spread, error))
    density *= stats.halfcauchy.pdf(np.exp(log_slack), scale=100.0) * np.exp(log_slack)
    assert_moments(np.log(posterior["slack"].values).ravel(), log_slack, density / density.sum())


def repeat(move, chain):
    """The chains after each of many applications of move(key, chain)."""

    def step(chain, key):
        chain = move(key, chain)
        return chain, chain

    keys = jax.random.split(jax.random.key(0), SWEEPS)
    return jax.jit(lambda chain: jax.lax.scan(step, chain, keys)[1])(jax.tree.map(jnp.asarray, chain))


def model_slice(model, sites, **varied):
    """The NumPyro model's own density along a line through `sites`, normalised."""
    logs = jax.lax.map(lambda change: log_density(model, (), {}, sites | change)[0], varied)
    density = np.exp(np.asarray(logs - logs.max()))
    return density / density.sum()


@cache
def line_model():
    model = ioc.network(one_step("line"), recordings("line", 0.42), slack=2.0)
    return model, model.initial_state(None, 0), *jax.tree.map(jnp.asarray, (model.network, model.guide))


@cache
def input_slice():
    model, state, *_ = line_model()
    inputs = np.linspace(-0.5, 1.0, 3000)
    return inputs, model_slice(model, model.sites(state.chain), inputs=inputs.reshape(-1, 1, 1, 1))


def test_weight_move_targets_the_model_with_an_active_curved_limit():
    model = ioc.network(one_step("disc"), recordings("disc", 0.7), slack=3.0, noise=ioc.Noise(cov=SD**2 * np.eye(2)))
    chain = model.initial_state(None, 0).chain
    network, guide = jax.tree.map(jnp.asarray, (model.network, model.guide))
    assert chain.plans.multipliers.max() > 0
    drawn = model.sites(repeat(lambda *at: paper_moves.move_weights(model.problem, network, guide, 0.8, *at)[0], chain))
    top = 1.5 * float(drawn["multipliers"].max())
    share, multiplier = (part.ravel() for part in np.meshgrid(*[(np.arange(100) + 0.5) / 100] * 2))
    sites = {"shares": np.stack([share, 1 - share], 1), "multipliers": top * multiplier.reshape(-1, 1, 1, 1)}
    probability = model_slice(model, model.sites(chain), **sites)
    assert_moments(np.asarray(drawn["shares"][:, 0]), share, probability)
    assert_moments(np.asarray(drawn["multipliers"]).ravel(), top * multiplier, probability)


@pytest.mark.parametrize("affine", [True, False])
def test_input_moves_target_the_model(affine):
    model, state, network, guide = line_model()
    shape = model.moves(resolve=False).shape
    assert shape.affine
    move = partial(
        paper_moves.move_inputs, model.problem, network, guide, shape._replace(affine=affine), jnp.full(1, 2.0)
    )
    drawn = model.sites(repeat(lambda *at: move(*at)[0], state.chain))
    assert_moments(np.asarray(drawn["inputs"]).ravel(), *input_slice())


def test_each_resolving_move_targets_the_posterior(monkeypatch):
    """Alone, a move keeps to a line through the start. Along it the posterior is known in closed form."""
    data = recordings("line", 0.3)
    model = ioc.network(one_step("line"), data, slack=0.5, noise=ioc.Noise(cov=[[SD**2]]))
    network, guide, state = jax.tree.map(jnp.asarray, (model.network, model.guide, model.initial_state(0, 0)))
    moves, calibration = proposals.repertoire(network, guide), model.network.calibration

    @jax.jit
    def run(index):
        def only(setting):
            return jax.lax.switch(index, list(moves.values()), setting)

        def move(key, chain):
            return resolve_moves.resolve_moves(model.problem, network, guide, state.tuning, key, chain, state.frame, 1)[
                0
            ]

        monkeypatch.setattr(proposals, "repertoire", lambda *_: {"walk": only})
        return repeat(move, state.chain).position

    for index, name in enumerate(moves):
        position = run(index)
        drawn = np.column_stack([position.shared[:, 0] / position.shared.sum(1), position.tilt[:, 0, 0, 0]])
        axis = int(name in PER_TASK)
        line = np.linspace(-6, 6, 2000) if axis else np.linspace(0.45, 0.999, 2000)
        other = np.polyval(np.polyfit(drawn[:, axis], drawn[:, 1 - axis], 1), line)
        share, tilt = (other, line) if axis else (line, other)
        theta = calibration.theta(np.stack([share, 1 - share], 1))
        inputs = optimum("line", theta, 0.5 * calibration.tilt_scale[0] * tilt[:, None])[:, 0]
        density = stats.norm.pdf(inputs, 0.3, SD / 2) * stats.norm.pdf(tilt)
        assert_moments(drawn[:, axis], line, density / density.sum())


def test_the_two_sets_of_coordinates_hold_one_density():
    """The model's density in (θ, λ, U) is the re-solving moves' in (θ, Y), times |∂Y/∂(λ, U)|."""
    model = ioc.network(one_step("disc"), recordings("disc", 0.47), slack=2.0, noise=ioc.Noise(cov=SD**2 * np.eye(2)))
    network, guide, chain = model.network, model.guide, model.initial_state(None, 0).chain
    solve = jax.jit(lambda position: resolve_moves.solve_plans(model.problem, network, guide, position)[0])
    density = jax.jit(lambda sites: log_density(model, (), {}, sites)[0])
    rng, gaps, active = np.random.default_rng(0), [], []
    for share in np.linspace(0.1, 0.9, 9):
        tilt = guide.live * rng.standard_normal(chain.position.tilt.shape)
        position = chain.position._replace(shared=np.array([share, 1 - share]), tilt=tilt)
        plans = solve(position)
        multiplier, curvature = plans.multipliers[0, 0, 0], 2 * network.calibration.theta(position.shared).sum()
        # Inside the disc Y = curvature·U + constant. On its rim Y moves across by 2·RADIUS·dλ, and along by
        # the curvature with the limit's own added.
        jacobian = 2 * RADIUS * (curvature + 2 * multiplier) if multiplier > 0 else curvature**2
        own = log_task_density(network, chain.whitener, position, plans.signals).sum()
        own += log_shared_prior(model.problem, network, guide.signs, position) + np.log(jacobian)
        gaps.append(density(model.sites(chain._replace(position=position, plans=plans))) - own)
        active.append(multiplier > 0)
    assert any(active) and not all(active)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


@pytest.mark.parametrize(
    ("noise", "gaps"),
    [
        (ioc.Noise(), "alike"),
        (ioc.Noise(heavy_tails=True), "random"),
        (ioc.Noise(cov="diagonal", autocorrelated=True), "random"),
    ],
    ids=["step", "student", "ar1"],
)
def test_noise_moves_target_the_model(noise, gaps):
    """Against quadrature of the model's own density, with gaps in one of two channels."""
    problem, rng = ioc.systems.spring_damper().problem, np.random.default_rng(0)
    data = ioc.simulate(problem, [10, 5, 7], [1, 0.1], 5, count=6, noise_sd={"force": 0.05, "velocity": 0.02})
    data.states[:, :-1, 1] += 0.3 * (data.inputs[..., 0] - data.inputs[..., 0].mean(0))
    data.states[(slice(None), [1, 2], 1) if gaps == "alike" else (rng.random(data.states.shape) < 0.3)] = np.nan
    model = ioc.network(problem, data, noise=noise)
    chain, network = model.initial_state(None, 0).chain, jax.tree.map(jnp.asarray, model.network)

    def move(key, chain):
        chain = noise_moves.draw_covariance(network, network.noise_prior, key, chain)
        return (
            noise_moves.move_correlation(network, 0.5, jax.random.fold_in(key, 1), chain)[0]
            if noise.autocorrelated
            else chain
        )

    cov, correlation = jax.tree.map(np.asarray, repeat(move, chain).noise)
    third = correlation if noise.autocorrelated else cov[:, 0, 1] / np.sqrt(cov[:, 0, 0] * cov[:, 1, 1])
    drawn = np.stack([np.log(cov[:, 0, 0]), np.log(cov[:, 1, 1]), np.arctanh(third)], 1)
    axes = [np.linspace(m - 6 * s, m + 6 * s, 25) for m, s in zip(drawn.mean(0), drawn.std(0), strict=True)]
    grid = np.stack([part.ravel() for part in np.meshgrid(*axes)], 1)
    variances, third = np.exp(grid[:, :2]), np.tanh(grid[:, 2])
    jacobian = variances.prod(1) * (1 - third**2)
    if noise.autocorrelated:
        sites = {"noise_variance": variances, "noise_correlation": third}
    else:
        cross = third * np.sqrt(variances.prod(1))
        sites = {"noise_cov": np.stack([variances[:, 0], cross, cross, variances[:, 1]], 1).reshape(-1, 2, 2)}
        jacobian *= np.sqrt(variances.prod(1))
    probability = model_slice(model, model.sites(chain), **sites) * jacobian
    for column in range(3):
        assert_moments(drawn[:, column], grid[:, column], probability / probability.sum())


@pytest.mark.parametrize("dof", [1.0, 1.5, 4.0, 300.0])
def test_chi_square_draws(dof):
    draws = noise_moves.chi_square(jnp.full(20000, dof), jax.random.normal(jax.random.key(0), (20000, 8, 3)))
    assert stats.kstest(draws, stats.chi2(dof).cdf).pvalue > 0.001
