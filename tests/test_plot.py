"""The figures show the right numbers, under the user's names, and stay legible."""

import dataclasses
import io
import itertools

import jax.numpy as jnp
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import distributions as dist

import ioc_ppl as ioc
from ioc_ppl._results.estimate import details_of
from tests.models import with_candidate

pytestmark = pytest.mark.filterwarnings("ignore::ioc_ppl.FitWarning", "error::RuntimeWarning")

SPRING = ioc.systems.spring_damper()
ANGLE, TORQUE, BEARING, ERROR = r"$\angle$", "_torque in $ or $", "$bearing^$", r"$\error_$"
WHEEL_TASKS = {"_far": (5.0, 10, 0.2), "$near$": (1.0, 7, 0.1)}  # the goal, the horizon and dt


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    return SPRING.demonstrations()


@pytest.fixture(scope="module")
def estimate(data):
    return ioc.fit_tls(SPRING.problem, data, fix={"distance": 10})


@pytest.fixture(scope="module")
def wheel():
    """A wheel that turns past π, with awkward names, a parameter, gaps and an unknown start."""
    problem = ioc.Problem(
        states=[ANGLE],
        inputs=[TORQUE],
        dynamics=lambda x, u, dt, gain: x + dt * gain * u,
        features=lambda x, u, goal: {ERROR: (x[0] - goal) ** 2, "effort": u[0] ** 2},
        terminal_constraints=lambda x: x - 4.0,
        outputs=lambda x: {BEARING: jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0])), "unseen": x[0] ** 2},
        context={"goal": 0.0},
        parameters={"gain": dist.LogNormal(0.0, 0.3)},
        angles=[ANGLE, BEARING],
    )
    tasks = {}
    for seed, (label, (goal, horizon, dt)) in enumerate(WHEEL_TASKS.items()):
        known = {"context": {"goal": goal, "dt": dt}}
        noise_sd = {ANGLE: 0.05, TORQUE: 0.1, BEARING: 0.05}
        seen = ioc.simulate(
            problem, [2, 1], [0.3], horizon, count=4, noise_sd=noise_sd, parameters={"gain": 1.1}, seed=seed, **known
        )
        states = np.angle(np.exp(1j * seen.states))
        states[:, 2:4], seen.outputs[:, 1::2] = np.nan, np.nan
        x0 = [0.3] if label == "_far" else None
        tasks[label] = ioc.Demonstrations(inputs=seen.inputs, states=states, outputs=seen.outputs, x0=x0, **known)
    return problem, tasks


@pytest.fixture(scope="module")
def wheel_results(wheel):
    posterior = ioc.sample(*wheel, chains=1, warmup=100, draws=600)
    return {"posterior": posterior, "estimate": ioc.fit_map(*wheel, posterior=posterior)}


def panel(figure, name):
    (axes,) = [axes for axes in figure.axes if axes.get_ylabel() == name]
    return axes


def marks(axes, marker):
    """The (x, y) points of each line with this marker. A plain line has the marker ""."""
    return [line.get_xydata() for line in axes.lines if line.get_marker() == marker]


def band(axes, task=0):
    """(times, 2): the lower and the upper edge."""
    times, values = axes.collections[task].get_paths()[0].vertices.T
    return np.array([[values[times == time].min(), values[times == time].max()] for time in np.unique(times)])


def words(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(mpl.text.Text) if text.get_visible()]


def assert_legible(figure):
    """Panels keep their room, nothing is cut off, and no tick label touches the next."""
    figure.draw_without_rendering()
    assert figure.bbox_inches.padded(0.02).count_contains(figure.get_tightbbox().corners()) == 4
    for axes in figure.axes:
        assert axes.get_label() == "<colorbar>" or axes.bbox.width > 1.5 * figure.dpi
        low, high = axes.get_xlim()
        boxes = [t.get_window_extent() for t in axes.get_xticklabels() if low <= t.get_position()[0] <= high]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes) if a.width and b.width)


def with_details(estimate, **changes):
    return dataclasses.replace(estimate, _details=details_of(estimate)._replace(**changes))


def with_weights(estimate, theta, fix):
    """`estimate` with other weights, each uncertain by a tenth."""
    theta = np.array(theta) / np.abs(theta).sum()
    root = np.diag(np.where(theta == 0, 1e-5, 0.1 * theta))
    settings = details_of(estimate).settings._replace(fix=fix)
    return with_details(with_candidate(estimate, direction=theta, root=root), signed=theta < 0, settings=settings)


@pytest.mark.quick
def test_trajectories_show_the_data_the_optimum_and_the_active_limit(data, estimate):
    figure = ioc.plot.trajectories(SPRING.problem, data, estimate)
    force, optimum = panel(figure, "force"), ioc.solve(SPRING.problem, estimate.theta, SPRING.x0, SPRING.horizon)

    assert [axes.get_ylabel() for axes in figure.axes] == ["force", "position", "velocity"]
    np.testing.assert_array_equal(marks(force, "o")[0][:, 1], data.inputs.ravel())
    np.testing.assert_allclose(marks(force, "")[0], np.c_[0.1 * np.arange(10), optimum.inputs], atol=1e-6)
    np.testing.assert_allclose(marks(force, "s")[0], [[0.0, 0.7], [0.1, 0.7]], atol=1e-8)
    assert not marks(panel(figure, "position"), "s")
    assert band(force).max() <= 0.7 + 1e-8
    assert_legible(figure)


def test_an_estimates_band_is_that_of_its_predictions(data, estimate):
    drawn = band(panel(ioc.plot.trajectories(SPRING.problem, data, estimate), "velocity"))
    predicted = ioc.predict(SPRING.problem, estimate, SPRING.x0, SPRING.horizon, draws=1000, seed=5)
    expected = np.quantile(predicted.states[:, :, 1], [0.05, 0.95], axis=0).T
    np.testing.assert_allclose(drawn, expected, atol=0.15 * np.ptp(expected, axis=1).max())


@pytest.mark.parametrize("horizon", [10, 6])
def test_an_estimate_is_solved_afresh_for_held_out_data(estimate, horizon):
    other = ioc.simulate(SPRING.problem, SPRING.theta, [2.5, 0.0], horizon, noise_sd={"force": 0.01})
    figure = ioc.plot.trajectories(SPRING.problem, other, estimate)
    expected = ioc.solve(SPRING.problem, estimate.theta, [2.5, 0.0], horizon).states[:, 0]
    np.testing.assert_allclose(marks(panel(figure, "position"), "")[0][:, 1], expected, atol=1e-6)


def test_a_fit_is_drawn_beside_a_channel_that_it_never_saw(estimate):
    other = ioc.simulate(SPRING.problem, SPRING.theta, [2.5, 0.0], 10, noise_sd={"force": 0.01, "velocity": 0.01})
    figure = ioc.plot.trajectories(SPRING.problem, other, estimate)
    expected = ioc.solve(SPRING.problem, estimate.theta, [2.5, 0.0], 10).states[:, 1]
    np.testing.assert_allclose(marks(panel(figure, "velocity"), "")[0][:, 1], expected, atol=1e-6)


def test_a_loaded_estimate_draws_the_same(data, estimate, tmp_path):
    estimate.save(tmp_path / "fit.nc")
    first, second = (ioc.plot.trajectories(SPRING.problem, data, e) for e in (estimate, ioc.load(tmp_path / "fit.nc")))
    np.testing.assert_allclose(band(first.axes[0]), band(second.axes[0]))


@pytest.mark.parametrize("kind", [pytest.param("posterior", marks=pytest.mark.extended), "estimate"])
def test_tasks_keep_their_own_time_and_angles_do_not_jump(wheel, wheel_results, kind):
    figure = ioc.plot.trajectories(*wheel, wheel_results[kind])

    assert [axes.get_ylabel() for axes in figure.axes] == [TORQUE, ANGLE, BEARING]
    for name in (ANGLE, BEARING):
        lines, dots = marks(panel(figure, name), ""), marks(panel(figure, name), "o")
        for line, recorded, (_, horizon, dt) in zip(lines, dots, WHEEL_TASKS.values(), strict=True):
            np.testing.assert_allclose(line[:, 0], dt * np.arange(horizon + 1))
            assert np.abs(recorded[:, 1] - np.interp(recorded[:, 0], *line.T)).max() < 0.25
        assert lines[0][-1, 1] == pytest.approx(4.0)
    assert len(marks(panel(figure, ANGLE), "o")[0]) == 4 * 9
    np.testing.assert_allclose(marks(panel(figure, ANGLE), "s"), [[[2.0, 4.0]]])


@pytest.mark.extended
def test_both_kinds_of_result_agree_on_the_band_of_an_unknown_start(wheel, wheel_results):
    starts = wheel_results["posterior"].posterior["states"].values[0, :, 1, 0, 0]
    expected = np.quantile(starts, [0.05, 0.95])
    drawn = {kind: band(panel(ioc.plot.trajectories(*wheel, r), ANGLE), 1)[0] for kind, r in wheel_results.items()}
    np.testing.assert_allclose(drawn["posterior"], expected)
    np.testing.assert_allclose(drawn["estimate"], expected, atol=0.2 * np.ptp(expected))


@pytest.mark.parametrize("kind", ["posterior", "estimate"])
def test_names_stay_plain_text(wheel, wheel_results, kind):
    result, signals = wheel_results[kind], [ANGLE, TORQUE, BEARING, *WHEEL_TASKS]
    figures = ioc.plot.weights(result), ioc.plot.trajectories(*wheel, result), ioc.plot.residuals(*wheel, result)
    for figure, names in zip(figures, [[ERROR, "effort", "gain"], signals, signals], strict=True):
        drawing = io.StringIO()
        with mpl.rc_context({"svg.fonttype": "none"}):
            figure.savefig(drawing, format="svg")
        assert all(f">{name}</text>" in drawing.getvalue() for name in names)
        assert_legible(figure)


def test_weights_show_the_intervals_and_mark_the_fixed_one(estimate):
    figure = ioc.plot.weights(estimate)
    (axes,) = figure.axes
    bars = [line.get_xdata() for line in axes.lines if line.get_linewidth() == 2]

    assert [label.get_text() for label in axes.get_yticklabels()] == list(estimate.weights)
    np.testing.assert_allclose(bars, estimate.interval()[1:])
    np.testing.assert_allclose(np.vstack(marks(axes, "o"))[:, 0], estimate.theta[1:])
    np.testing.assert_allclose(marks(axes, "D"), [[[10, 0]]])
    assert "10 (fixed)" in words(figure)


def test_a_posteriors_parameter_has_its_own_axis(wheel_results):
    posterior = wheel_results["posterior"]
    _, axes = ioc.plot.weights(posterior).axes
    np.testing.assert_allclose(axes.lines[0].get_xdata(), np.quantile(posterior.posterior["gain"], [0.05, 0.95]))


@pytest.mark.parametrize("theta", [[1, 1e-3, 1e-7], [1, 0, 1e-7], [1, -1e-3, 1e-7], [1e-7, -1, 1], [1, 0, -0.5]])
def test_weights_of_any_size_and_sign_are_told_apart(estimate, theta):
    figure = ioc.plot.weights(with_weights(estimate, theta, None))
    assert_legible(figure)
    (axes,) = figure.axes
    dots = np.vstack(marks(axes, "o"))
    np.testing.assert_allclose(dots[:, 0], theta / np.abs(theta).sum())
    places = np.sort((axes.transData + axes.transAxes.inverted()).transform(dots)[:, 0])
    assert places[0] > 0 and places[-1] < 1 and np.diff(places).min() > 0.1


def test_infinite_weights_end_in_arrows(estimate):
    figure = ioc.plot.weights(with_weights(estimate, [0, 1, 2], {"distance": 1}))
    assert len(marks(figure.axes[0], ">")) == 2 and words(figure).count("∞ [0, ∞]") == 2
    assert_legible(figure)


def test_residuals_show_their_correlation():
    exact = ioc.solve(SPRING.problem, SPRING.theta, SPRING.x0, SPRING.horizon).inputs
    steps = np.arange(10)
    noise = np.random.default_rng(0).multivariate_normal(0 * steps, 1e-3 * 0.7 ** abs(steps - steps[:, None]), 1000)
    data = ioc.Demonstrations(inputs=exact + noise[..., None], x0=SPRING.x0)
    estimate = ioc.fit_tls(SPRING.problem, data)
    figure = ioc.plot.residuals(SPRING.problem, data, estimate)

    expected = (data.inputs - estimate.trajectories[0].inputs).ravel()
    np.testing.assert_allclose(marks(panel(figure, "force"), "o")[0][:, 1], expected, atol=1e-12)
    lags, correlations = marks(panel(figure, "autocorrelation"), "o")[0].T
    np.testing.assert_allclose(correlations, 0.7**lags, atol=0.04)
    normal, found = marks(panel(figure, "residual / RMS"), "o")[0].T
    np.testing.assert_allclose(found[abs(normal) < 2], normal[abs(normal) < 2], atol=0.1)
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg")
    assert drawing.tell() < 400_000  # 10,000 dots as vectors would take over a megabyte.


@pytest.mark.extended
def test_twelve_states_in_fifty_tasks_stay_legible():
    problem = ioc.Problem(
        states=[f"the position of joint number {index}" for index in range(12)],
        inputs=["drive"],
        dynamics=lambda x, u: 0.9 * x + 0.1 * u,
        features=lambda x, u: {"size": x @ x, "effort": u @ u},
    )
    rng = np.random.default_rng(0)
    starts = rng.normal(size=(50, 12))
    decay = 0.8 ** np.arange(7)[:, None]
    data = [ioc.Demonstrations(states=x0 * decay + 0.05 * rng.normal(size=(7, 12)), x0=x0) for x0 in starts]
    figure = ioc.plot.trajectories(problem, data, ioc.fit_tls(problem, data))

    assert [len(marks(axes, "")) for axes in figure.axes[:13]] == [50] * 13
    assert figure.axes[13].get_ylabel() == "task" and len(figure.legends[0].get_texts()) == 3
    assert max(figure.get_size_inches()) < 13
    assert_legible(figure)


def test_a_failed_fit_is_drawn_and_flagged(data, estimate):
    (path,) = estimate.trajectories
    lost = path._replace(states=path.states * np.nan, inputs=path.inputs * np.nan, converged=False)
    unknown = with_candidate(estimate, root=np.full((3, 2), np.nan))
    failed = dataclasses.replace(unknown, converged=False, trajectories=[lost])
    figures = [draw(SPRING.problem, data, failed) for draw in (ioc.plot.trajectories, ioc.plot.residuals)]

    assert all("The fit has not converged" in words(figure) for figure in [*figures, ioc.plot.weights(failed)])
    assert len(marks(figures[0].axes[0], "o")[0]) == data.inputs.size and not figures[0].axes[0].collections


def test_figures_belong_to_pyplot_and_change_no_settings(data, estimate):
    before = dict(mpl.rcParams)
    figures = [draw(SPRING.problem, data, estimate) for draw in (ioc.plot.trajectories, ioc.plot.residuals)]
    figures.append(ioc.plot.weights(estimate))
    assert [plt.figure(number) for number in plt.get_fignums()] == figures
    assert dict(mpl.rcParams) == before


def test_bad_arguments_are_refused_before_a_figure_opens(data, estimate, wheel, wheel_results):
    problem, tasks = wheel
    with pytest.raises(ioc.InputError, match="an Estimate or a posterior"):
        ioc.plot.weights(estimate.theta)
    with pytest.raises(ioc.InputError, match="has the weights"):
        ioc.plot.trajectories(problem, tasks, estimate)
    with pytest.raises(ioc.InputError, match="other data"):
        ioc.plot.residuals(problem, tasks["_far"], wheel_results["posterior"])
    with pytest.raises(ioc.InputError, match="must be a Problem"):
        ioc.plot.residuals(SPRING, data, estimate)
    assert not plt.get_fignums()


def test_paths_show_each_recording_and_the_optimum_in_the_plane(wheel, wheel_results):
    (problem, data), result = wheel, wheel_results["estimate"]
    figure = ioc.plot.paths(problem, data, result, TORQUE, ANGLE)
    figure.savefig(io.BytesIO())
    axes = figure.axes[0]
    assert len(axes.collections[0].get_segments()) == 8
    assert (axes.get_xlabel(), axes.get_ylabel()) == (TORQUE, ANGLE)
    for line, path in zip(axes.lines, result.trajectories, strict=True):
        np.testing.assert_allclose(line.get_xydata()[: len(path.inputs)], np.hstack([path.inputs, path.states[:-1]]))
    with pytest.raises(ioc.InputError, match="height"):
        ioc.plot.paths(problem, data, result, TORQUE, "height")
