"""Models as engineers write them: starts past a limit, norms at rest, kinks, stiffness, and why a solve fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm
from scipy.optimize import lsq_linear

import ioc_ppl as ioc
from ioc_ppl._control.arguments import make_task
from ioc_ppl._control.diagnose import faults_along, why_unsolved
from ioc_ppl._control.problem import functions_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::ioc_ppl.ConvergenceWarning")

STEPS = 4
CART = ioc.Problem(
    states=["x"],
    inputs=["u"],
    dynamics=ioc.discretize(lambda x, u, decay: u - decay * x),
    features=lambda x, u: {"error": (x[0] - 2) ** 2, "effort": u[0] ** 2, "fuel": jnp.abs(u[0]), "prize": -(u[0] ** 2)},
    constraints=lambda x, u, wall, brake: np.array([[1.0, 0], [0, -1]]) @ jnp.append(x, u) - jnp.array([wall, brake]),
    context={"decay": 0.0, "wall": 1.0, "brake": 1.0},
)


def drive(x0, theta=(1, 1, 0, 0), **context):
    return ioc.solve(CART, theta, [x0], STEPS, context=context)


def test_a_start_past_a_limit_comes_back_at_once():
    found = drive(1.25)
    # In the states x_1 … x_3, the problem is least squares below a bound.
    rows = np.vstack([np.eye(3), np.eye(3) - np.eye(3, k=-1)])
    expected = lsq_linear(rows, [2, 2, 2, 1.25, 0, 0], bounds=(-np.inf, 1), tol=1e-14).x
    assert found.converged and found.multipliers[0, 0] == 0
    np.testing.assert_allclose(found.states[1:4, 0], expected, atol=1e-7)


@pytest.mark.extended
def test_a_start_past_a_limit_under_transformations():
    problem = ioc.Problem(
        states=["x"], inputs=["u"], dynamics=lambda x, u: x + u, features=lambda x, u: u**2, constraints=lambda x, u: x
    )
    cost = jax.value_and_grad(lambda x0: ioc.solve(problem, [1], x0, 2).cost)
    # From past the limit, the first input is −x0.
    np.testing.assert_allclose(jax.jit(jax.vmap(cost))(np.array([-1, 0.25])), [[0, 0.0625], [0, 0.5]], atol=1e-7)


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        (2.5, {}, r"infeasible.*constraint 0 at step 1"),
        (0.0, {"theta": [1, 1, 50, 0]}, r"features \('fuel'\) isn't smooth.*'abs'.*sqrt\(v\*\*2"),
        (0.0, {"theta": [0, 0, 0, 1]}, "unbounded.*'u'"),
        (0.5, {"decay": 1e5}, "stiff.*backward_euler.*substeps=50000 "),
    ],
)
def test_a_failure_is_explained_at_the_callers_line(x0, options, words):
    with pytest.warns(ioc.ConvergenceWarning, match=f"failed.*{words}") as seen:
        assert not drive(x0, **options).converged
    assert [warning.filename for warning in seen] == [__file__]


def test_convergence_on_an_unstable_integrator_is_no_success():
    # RK4 is stable down to hλ = −2.785.
    assert drive(0.5, decay=2.78).converged
    with pytest.warns(ioc.ConvergenceWarning, match="converged, but.*stiff.*backward_euler"):
        assert drive(0.5, decay=2.79).converged


def plane(features=lambda x, u: [u @ u], dynamics=lambda x, u: x + u, **more):
    return ioc.Problem(states=["a", "b"], inputs=["c", "d"], dynamics=dynamics, features=features, **more)


def along(problem, row, doubtful=False):
    """What is wrong with a trajectory that stays in `row` after its first step."""
    task = make_task(problem, np.ones(len(problem.weights)), [3, 3], STEPS, None, None)
    variables = np.tile(row, (len(task.tilt), 1)).astype(float)
    variables[0] = 3
    tasks, variables = jax.tree.map(lambda leaf: leaf[None], (task, variables))
    return faults_along(problem, tasks, variables, [" in task 7"], doubtful=doubtful)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("maximum", lambda v: jnp.maximum(v, 1)),
        ("clip", lambda v: v.clip(-1, 1)),
        ("sign", lambda v: jnp.sign(v - 1)),
        ("where", lambda v: jnp.where(v > 1, v, 0)),
        ("interp", lambda v: jnp.interp(v, np.array([0.0, 1, 5]), np.array([0.0, 2, 3]))),
    ],
)
def test_a_kink_is_named_only_where_it_is_reached(name, function):
    problem = plane(lambda x, u: {"drag": jnp.abs(x[0]) * x[0], "bent": function(u[0]) + u[0] ** 2})
    cause = along(problem, [0, 2, 1, 2])
    assert cause.message.startswith("features ('bent') isn't smooth") and f"from {name!r}," in cause.message
    assert "in task 7" in cause.message and name in cause.advice
    assert along(problem, [0, 2, 1.01, 2]) is None and along(problem, [0, 2, 1.01, 2], doubtful=True)
    assert along(problem, [0, 2, 1.5, 2], doubtful=True) is None


@pytest.mark.parametrize(
    ("dynamics", "stiff"),
    [
        (ioc.discretize(lambda x, u: u - 2.1 * x, method="euler"), True),
        (ioc.discretize(lambda x, u: u - 2.1 * x, method="euler", substeps=2), False),
        (ioc.discretize(lambda x, u: [x[1], u[0] - 9 * x[0]]), True),  # RK4 holds oscillations up to hω = √8.
        (ioc.discretize(lambda x, u: u + 4 * x), False),  # It truly grows.
        (ioc.discretize(lambda x, u: u - 1e4 * x, method="backward_euler"), False),
        (lambda x, u: x + 0.1 * (u - 1e3 * x), True),
    ],
)
def test_stiffness_is_told_from_growth(dynamics, stiff):
    assert (along(plane(dynamics=dynamics), [1, 1, 1, 1]) is not None) == stiff


NORMS = {
    "norm": norm,
    "sqrt": lambda v: jnp.sqrt(v[0] * v[0] + v[1] ** 2),
    "hypot": lambda v: jnp.hypot(v[0], v[1]),
    "power": lambda v: (v @ np.eye(2) @ v) ** 0.5,
}


@pytest.mark.parametrize("size", NORMS.values(), ids=NORMS)
def test_derivatives_of_a_norm_at_rest(size):
    problem = plane(lambda x, u: [size(x) * x[0], size(x) ** 2, size(x) ** 3, (x @ x) ** 1.5, jnp.sign(size(x))])

    def values(x):
        return functions_of(problem).features.at({}, x, x)

    found = jax.jit(lambda x: (values(x), jax.jacrev(values)(x), jax.hessian(values)(x)))(np.zeros(2))
    for order, expected in zip(found, (0, 0, np.multiply.outer([0, 2, 0, 0, 0], np.eye(2))), strict=True):
        np.testing.assert_allclose(order, expected, atol=1e-14)


@pytest.mark.parametrize(("method", "substeps"), [("rk4", 2), ("backward_euler", 1)])
def test_drag_from_rest_inside_an_integrator(method, substeps):
    dynamics = ioc.discretize(lambda x, u: u - norm(x) * x, method=method, substeps=substeps)
    step = functions_of(plane(dynamics=dynamics)).dynamics
    slopes = jax.jit(jax.jacrev(lambda z: step.at({"dt": 0.5}, z[:2], z[2:])))(np.zeros(4))
    np.testing.assert_allclose(slopes, np.hstack([np.eye(2), 0.5 * np.eye(2)]), atol=1e-14)


@pytest.mark.extended
def test_the_tip_of_a_cone_is_no_optimum():
    problem = plane(lambda x, u: [norm(u), norm(u) ** 2], terminal_features=lambda x: {"miss": norm(x - 3) ** 2})
    found = ioc.solve(problem, [np.sqrt(2), 1, 1], [1, 1], 1)
    assert found.converged
    np.testing.assert_allclose(found.inputs, 0.75)  # It minimises 2c + 2c² + 2(c − 2)².


@pytest.mark.parametrize(
    "feature",
    [lambda v: jnp.sign(v[0]) * jnp.sqrt(jnp.abs(v[0])), lambda v: norm(v) ** 0.5, lambda v: v[0] / norm(v)],
    ids=["orifice", "cusp", "direction"],
)
def test_an_infinite_slope_is_still_named(feature):
    problem = plane(lambda x, u: {"steep": feature(x)})
    task, rest = make_task(problem, [1], [0, 0], STEPS, None, None), np.zeros((11, 4))
    assert "no finite derivative for 'steep'" in why_unsolved(problem, task, rest, rest).message


def test_no_advice_is_about_constraints_that_are_not_there():
    problem = plane()
    task, rest = make_task(problem, [1], [0, 0], STEPS, None, None), np.zeros((11, 4))
    cause = why_unsolved(problem, task, rest, rest)
    assert "out of iterations" in cause.message and "constraint" not in str(cause)
