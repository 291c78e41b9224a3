"""The sampler against quadrature, on one-step problems whose optimum has a closed form."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from numpyro.infer.util import log_density
from scipy import stats

import ioc_ppl as ioc
from benchmarks.designs import quietly
from ioc_ppl._experts.one_plan.gibbs import metropolis, sweep
from ioc_ppl._experts.one_plan.gibbs import state as chains
from ioc_ppl._experts.one_plan.gibbs.guide import frame_at
from ioc_ppl._experts.one_plan.plans import behave
from ioc_ppl._mcmc import randomness
from ioc_ppl._model.network import drawn_values
from ioc_ppl._model.noise import most_correlation

pytestmark = pytest.mark.slow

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
    size, calibration = data.inputs.shape[2], model.data.calibration
    white = np.linspace(-6, 6, 241 if size == 1 else 61)
    share, *tilt = np.meshgrid((np.arange(400) + 0.5) / 400, *[white] * size, indexing="ij")
    tilt = np.stack(tilt, -1)
    theta = calibration.theta(np.stack([share, 1 - share], -1))
    inputs = optimum(kind, theta, slack * calibration.tilt_scale[0] * tilt)
    squares = ((inputs[..., None, :] - data.inputs[:, 0]) ** 2).sum((-1, -2))
    prior = model.data.noise_prior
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


@pytest.mark.parametrize(
    ("kind", "slack"),
    [
        ("line", 0.1),
        pytest.param("line", 2.0, marks=pytest.mark.extended),
        pytest.param("disc", 2.0, marks=pytest.mark.extended),
    ],
)
def test_chain_matches_quadrature_where_the_active_set_is_uncertain(kind, slack):
    data = recordings(kind, 0.47)
    options = {"slack": slack, "noise": ioc.Noise() if kind == "line" else ioc.Noise(cov=SD**2 * np.eye(2))}
    model = ioc.network(one_step(kind), data, **options)
    with quietly():
        posterior = ioc.sample(one_step(kind), data, draws=4500, **options).posterior
    share, inputs, probability = grid_posterior(kind, data, model, slack)
    reached = np.linalg.norm(inputs, axis=-1) > RADIUS - 1e-9
    assert 0.1 < probability[reached].sum() < 0.9

    shares = posterior["theta"].values * model.data.calibration.weight_scale
    assert_moments((shares[..., 0] / shares.sum(-1)).ravel(), share, probability)
    assert_moments(posterior["inputs"].values[..., 0, 0, 0].ravel(), inputs[..., 0], probability)
    assert_moments(1.0 * (posterior["multipliers"].values.ravel() > 0), 1.0 * reached, probability)


def test_learned_slack_matches_quadrature():
    data, noise = recordings("line", -0.15), ioc.Noise(cov=[[SD**2]])
    model = ioc.network(one_step("line"), data, slack="learn", noise=noise)
    with quietly():
        posterior = ioc.sample(one_step("line"), data, draws=6000, slack="learn", noise=noise).posterior
    calibration, error = model.data.calibration, SD / 2
    # Given the share, U is Gaussian about the free optimum; the bound is eleven standard errors away.
    share, log_slack = np.meshgrid((np.arange(600) + 0.5) / 600, np.linspace(-7, 14, 700), indexing="ij")
    effort, miss = calibration.theta(np.stack([share, 1 - share], -1)).transpose(2, 0, 1)
    spread = np.exp(log_slack) * calibration.tilt_scale[0, 0] / (2 * (effort + miss))
    density = stats.norm.pdf(data.inputs.mean(), miss / (effort + miss), np.hypot(spread, error))
    density *= stats.halfcauchy.pdf(np.exp(log_slack), scale=100.0) * np.exp(log_slack)
    assert_moments(np.log(posterior["slack"].values).ravel(), log_slack, density / density.sum())


@pytest.mark.parametrize(("kind", "centre"), [("line", 0.3), pytest.param("disc", 0.7, marks=pytest.mark.extended)])
def test_the_papers_blocks_alone_match_quadrature_on_the_modes_active_set(kind, centre):
    """On the line the limit is free and U is drawn from its Gaussian. On the disc it walks along the curved rim."""
    data = recordings(kind, centre)
    noise = ioc.Noise() if kind == "line" else ioc.Noise(cov=SD**2 * np.eye(2))
    model = ioc.network(one_step(kind), data, slack=2.0, noise=noise)
    mcmc = MCMC(ioc.NetworkGibbs(model, resolve=False), num_warmup=500, num_samples=30000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    drawn = jax.tree.map(np.asarray, mcmc.get_samples())
    share, inputs, probability = grid_posterior(kind, data, model, 2.0)
    on_face = (np.linalg.norm(inputs, axis=-1) > RADIUS - 1e-9) == (kind == "disc")
    probability = on_face * probability / probability[on_face].sum()
    assert ((drawn["multipliers"] > 0) == (kind == "disc")).all()
    assert_moments(drawn["shares"][:, 0], share, probability)
    assert_moments(drawn["inputs"][:, 0, 0, -1], inputs[..., -1], probability)


def sites_at(problem, data, chain):
    return drawn_values(chains.trace_at(problem, data, chain))


def repeat(move, chain, sweeps=SWEEPS):
    """The chains after each of many applications of move(key, chain)."""

    def step(chain, key):
        chain = move(key, chain)
        return chain, chain

    return jax.lax.scan(step, jax.tree.map(jnp.asarray, chain), jax.random.split(jax.random.key(0), sweeps))[1]


def alone(model, moves):
    """A function of an index, which gives the sites and the positions of a chain that makes only that move."""
    # Under an exact guide a proposal is always accepted, which would hide a ratio that is too large.
    guide = model.guide._replace(gram=0.3 * model.guide.gram, pull=0.3 * model.guide.pull)
    state = model.initial_state(0)._replace(frame=frame_at(guide, guide.mode.slack))
    data, guide, state = jax.tree.map(jnp.asarray, (model.data, guide, state))

    @jax.jit
    def run(index):
        def move(key, chain):
            at = model.problem, data, guide, state.tuning, moves, lambda _: index, 1
            return metropolis.take_turns(*at, key, chain, state.frame)[0]

        found = repeat(move, state.chain)
        return jax.lax.map(lambda chain: sites_at(model.problem, data, chain), found), found.position

    return lambda index: jax.tree.map(np.asarray, run(index))


def sites_at_mode(model):
    return sites_at(model.problem, model.data, model.initial_state(0).chain)


def model_slice(model, sites, **varied):
    """The NumPyro model's own density along a line through `sites`, normalised."""
    logs = jax.lax.map(lambda change: log_density(model, (), {}, sites | change)[0], varied)
    density = np.exp(np.asarray(logs - logs.max()))
    return density / density.sum()


@pytest.mark.extended
def test_the_block_of_the_weights_targets_the_model_with_an_active_curved_limit():
    model = ioc.network(one_step("disc"), recordings("disc", 0.7), slack=3.0, noise=ioc.Noise(cov=SD**2 * np.eye(2)))
    drawn, _ = alone(model, [metropolis.WEIGHTS])(0)
    assert drawn["multipliers"].min() > 0 and np.ptp(drawn["inputs"], axis=0).max() < 1e-6
    top = 1.5 * drawn["multipliers"].max()
    share, multiplier = (part.ravel() for part in np.meshgrid(*[(np.arange(100) + 0.5) / 100] * 2))
    sites = {"shares": np.stack([share, 1 - share], 1), "multipliers": top * multiplier.reshape(-1, 1, 1, 1)}
    probability = model_slice(model, sites_at_mode(model), **sites)
    assert_moments(drawn["shares"][:, 0], share, probability)
    assert_moments(drawn["multipliers"].ravel(), top * multiplier, probability)


@pytest.mark.extended
def test_each_move_of_the_tilt_or_the_weights_targets_the_posterior():
    """Alone, a move keeps to a line through the start. Along it the posterior is known in closed form."""
    model = ioc.network(one_step("line"), recordings("line", 0.3), slack=0.5, noise=ioc.Noise(cov=[[SD**2]]))
    moves = [metropolis.GAUSSIAN_INPUTS, metropolis.WALKING_INPUTS, *metropolis.RESOLVING]
    moves += [*metropolis.OFF_THE_RIDGE, *metropolis.IN_LOGS]
    run, calibration = alone(model, moves), model.data.calibration
    for index, move in enumerate(moves):
        sites, position = run(index)
        drawn = np.column_stack([sites["shares"][:, 0], position.tilt[:, 0, 0, 0]])
        axis = int(metropolis.MoveKind.PER_TASK in move.kind)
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
    data, guide, chain = model.data, model.guide, model.initial_state(0).chain

    @jax.jit
    def both(position):
        tasks = chains.tasks_at(model.problem, data, position)
        behaviour = behave(model.problem, data.evidence.folding, tasks, guide.reference)
        moved = chain._replace(position=position, behaviour=behaviour)
        sites, own = sites_at(model.problem, data, moved), chains.log_density(model.problem, data, guide.signs, moved)
        return log_density(model, (), {}, sites)[0] - own.shared - own.tasks.sum(), sites["multipliers"].sum()

    rng, gaps, active = np.random.default_rng(0), [], []
    for share in np.linspace(0.1, 0.9, 9):
        tilt = data.evidence.live * rng.standard_normal(chain.position.tilt.shape)
        position = chain.position._replace(shared=np.array([share, 1 - share]), tilt=tilt)
        (gap, multiplier), curvature = both(position), 2 * data.calibration.theta(position.shared).sum()
        # Inside the disc Y = curvature·U + constant. On its rim Y moves across by 2·RADIUS·dλ, and along by
        # the curvature with the limit's own added.
        gaps.append(gap - np.log(2 * RADIUS * (curvature + 2 * multiplier) if multiplier > 0 else curvature**2))
        active.append(multiplier > 0)
    assert any(active) and not all(active)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)


@pytest.mark.parametrize(
    ("noise", "gaps"),
    [
        (ioc.Noise(), "alike"),
        pytest.param(ioc.Noise(heavy_tails=True), "random", marks=pytest.mark.extended),
        pytest.param(ioc.Noise(cov="diagonal", autocorrelated=True), "random", marks=pytest.mark.extended),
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
    numbers, scheme = jax.tree.map(jnp.asarray, model.data), model.scheme(resolve=True)
    tuning = model.initial_state(0).tuning._replace(steps={"correlation": 0.5})

    def move(key, chain):
        return sweep.move_noise(problem, numbers, scheme, tuning, jax.random.split(key), chain)[0]

    cov, correlation = map(np.asarray, jax.jit(lambda: repeat(move, model.initial_state(0).chain).noise[:2])())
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
    probability = model_slice(model, sites_at_mode(model), **sites) * jacobian
    for column in range(3):
        assert_moments(drawn[:, column], grid[:, column], probability / probability.sum())


@pytest.mark.parametrize(("count", "sweeps"), [(5, SWEEPS), pytest.param(40, 30 * SWEEPS, marks=pytest.mark.extended)])
def test_the_moves_of_the_default_noise_target_the_model(count, sweeps):
    """Σ_U, the AR(1) coefficient and Λ, each of them one number. Many repeats are condensed in another way than few."""
    rng = np.random.default_rng(0)
    ratios = np.exp(0.3 * rng.standard_normal(count))
    plans = np.array([ioc.solve(one_step("line"), [ratio, 1], [0.0], 4).inputs for ratio in ratios])
    errors = np.cumsum(0.005 * rng.standard_normal(plans.shape), axis=1) + 0.005 * rng.standard_normal(plans.shape)
    model = ioc.network(one_step("line"), ioc.Demonstrations(inputs=plans + errors, x0=[0.0]))
    numbers, scheme = jax.tree.map(jnp.asarray, model.data), model.scheme(resolve=True)
    tuning = model.initial_state(0).tuning._replace(steps={"correlation": 0.9 / count**0.5})

    def move(key, chain):
        return sweep.move_noise(model.problem, numbers, scheme, tuning, jax.random.split(key), chain)[0]

    noise = jax.jit(lambda: repeat(move, model.initial_state(0).chain, sweeps).noise)()
    cov, correlation, root = map(np.ravel, noise[:3])
    most = most_correlation(4)
    drawn = np.stack([np.log(cov * (1 - correlation**2)), np.arcsin(np.sqrt(correlation / most)), np.log(root**2)], 1)
    axes = [np.linspace(m - 7 * s, m + 7 * s, 31) for m, s in zip(drawn.mean(0), drawn.std(0), strict=True)]
    axes[1] = (np.arange(31) + 0.5) / 31 * np.pi / 2
    grid = np.stack([part.ravel() for part in np.meshgrid(*axes)], 1)
    correlation = most * np.sin(grid[:, 1]) ** 2
    cov, between = np.exp(grid[:, 0]) / (1 - correlation**2), np.exp(grid[:, 2])
    sites = {"noise_cov": cov[:, None, None], "noise_correlation": correlation, "trial_cov": between[:, None, None]}
    probability = model_slice(model, sites_at_mode(model), **sites) * cov * between * np.sin(2 * grid[:, 1])
    for column in range(3):
        assert_moments(drawn[:, column], grid[:, column], probability / probability.sum())


@pytest.mark.parametrize("dof", [1.0, 1.5, 4.0, 300.0])
def test_chi_square_draws(dof):
    draws = randomness.chi_square(
        jnp.full(20000, dof), jax.random.normal(jax.random.key(0), (20000, randomness.CHI_SQUARE_NORMALS))
    )
    assert stats.kstest(draws, stats.chi2(dof).cdf).pvalue > 0.001
