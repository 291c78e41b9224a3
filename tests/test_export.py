"""`to_casadi` gives the problem's own values and slopes, or says which operation it can't."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ioc_ppl as ioc
from tests.exporting import assert_same_functions
from tests.models import ARM_PARAMETERS, ARM_THETA, arm

TABLE = np.random.default_rng(0).standard_normal((7, 4))
SYSTEMS = [name for name in ioc.systems.__all__ if name != "System"]


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_system_has_our_values_and_slopes(name):
    system = getattr(ioc.systems, name)()
    context = {"dt": 0.05} if system.problem.duration else {}
    assert_same_functions(system.problem, system.theta, centre=np.asarray(system.x0), **context)


def test_parameters_become_constants():
    assert_same_functions(arm(), ARM_THETA, ARM_PARAMETERS)


def matrix(x):
    return jnp.outer(x, x[::-1]) + jnp.diag(jnp.sin(x)) + TABLE[:4]


def definite(x):
    return matrix(x) @ matrix(x).T + np.eye(4)


def bounded_search(x):
    def solve(residual, y):
        def going(carry):
            return (jnp.abs(residual(carry[0])) > 1e-14) & (carry[1] < 30)

        return lax.while_loop(going, lambda c: (c[0] - residual(c[0]) / (3 * c[0] ** 2 + 1), c[1] + 1), (y, 0))[0]

    return lax.custom_root(lambda y: y**3 + y - x[0], 0.0, solve, lambda slope, y: y / slope(1.0))


OPERATIONS = {
    "smooth": lambda x, k: [jax.nn.sigmoid(9 * x), jax.nn.softplus(x), jax.nn.softmax(x), jax.nn.gelu(x), jnp.cbrt(x)],
    "norms": lambda x, k: [jnp.linalg.norm(x) * x, jnp.hypot(x[0], x[1]), jnp.arctan2(x[0], x[1]), jnp.abs(x) ** 1.5],
    "kinks": lambda x, k: [jnp.clip(x, -0.3, 0.4), x.max(), x.min(), x % 0.7, jnp.round(3 * x), jnp.where(x > 0, x, 0)],
    "folds": lambda x, k: [x.prod(), jnp.cumsum(x), jnp.cumprod(x), lax.cummax(x, reverse=True), x * (x > 0).any()],
    "order": lambda x, k: [jnp.sort(x), x[jnp.argmax(x)], x[jnp.argsort(x)[1]], jnp.median(x), x[jnp.argmin(x)]],
    "tables": lambda x, k: [jnp.asarray(TABLE)[k] * x, jnp.asarray(TABLE)[k // 2, k % 3], (k > 1) * x, x[k - 2]],
    "interpolation": lambda x, k: [jnp.interp(x, np.linspace(-1, 1, 7), TABLE[:, 0]), jnp.polyval(TABLE[0], x)],
    "updates": lambda x, k: [
        x.at[1].set(x[0]),
        x.at[np.array([0, 0, 2])].add(x[1:]),
        x.at[k + 2].set(2),
        x.at[k].add(x[0]),
    ],
    "moves": lambda x, k: [jnp.roll(x, k), jnp.tile(x, 2), jnp.tril(matrix(x)), jnp.cross(x[1:], x[:3]), x[[3, 1],]],
    "filters": lambda x, k: [jnp.convolve(x, TABLE[0]), jnp.diff(x), jnp.kron(x, x), jnp.trace(matrix(x))],
    "general solves": lambda x, k: [
        jnp.linalg.solve(matrix(x), x),
        jnp.linalg.inv(matrix(x)),
        jnp.linalg.det(matrix(x)),
    ],
    "definite solves": lambda x, k: [
        jax.scipy.linalg.solve(definite(x), x, assume_a="pos"),
        jnp.linalg.cholesky(definite(x)),
    ],
    "batches": lambda x, k: jax.vmap(lambda y: jnp.linalg.solve(matrix(y), y))(jnp.stack([x, x**2])),
    "branches": lambda x, k: [lax.cond(x[0] > 0, jnp.sin, jnp.exp, x), lax.switch(k, [jnp.sin, jnp.cos, jnp.tanh], x)],
    "loops": lambda x, k: [*lax.scan(lambda c, y: (c * y + 1, c), x[0], x, reverse=True), jax.checkpoint(jnp.sin)(x)],
    "rarer": lambda x, k: [jnp.log2(x**2), jnp.sinc(x), jnp.exp2(x), jnp.arccos(x / 9), x.at[1].subtract(x[0])],
    "tails": lambda x, k: jnp.log(jax.scipy.special.erfc(x + np.array([0, 2, 4, 9]))),
    "a search": lambda x, k: bounded_search(x),
    "gradients": lambda x, k: jax.hessian(lambda y: jnp.sin(y).prod())(x),
}


def with_terms(terms, **more):
    def limits(x, u, k):
        return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(terms(x, k))])

    parts = {"dynamics": lambda x, u: x + u, "features": lambda x, u: u**2, "constraints": limits}
    return ioc.Problem(states=list("abcd"), inputs=["u"], **parts | more)


@pytest.mark.quick
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_kind_of_operation_has_our_values_and_slopes(name):
    assert_same_functions(with_terms(OPERATIONS[name]), [1.0])


@jax.custom_jvp
def rounded_straight_through(x):
    return jnp.round(x)


rounded_straight_through.defjvps(lambda change, *_: change)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (lambda x, k: jnp.linalg.eigvalsh(definite(x)), "'eigh'"),
        (lambda x, k: jax.scipy.special.gammaln(x), "'lgamma'"),
        (lambda x, k: x.astype("float32"), "float32"),
        (lambda x, k: x * (k & 1), "'and'"),
        (lambda x, k: x * lax.fori_loop(0, k, lambda _, y: 2 * y, 1.0), "while loop"),
        (lambda x, k: rounded_straight_through(x), "custom derivative"),
    ],
)
def test_what_casadi_cant_express_is_named(terms, words):
    with pytest.raises(ioc.InputError, match=f"can't express constraints.*{words}"):
        ioc.to_casadi(with_terms(terms), [1.0])


def test_tests_for_nan_hold_and_smooth_functions_keep_their_curvature_at_zero():
    def terms(x, k):
        return [
            jnp.nan_to_num(jnp.sqrt(x[0] - 1), nan=3),
            jax.nn.softplus(x[1]),
            jnp.logaddexp(x[2], -x[2]),
            jnp.hypot(x[3], 0.1),
        ]

    exported, x = ioc.to_casadi(with_terms(terms), [1.0]), casadi.SX.sym("x", 4)
    values = exported.constraints(x, 0, exported.pack())
    bends, slopes = casadi.hessian(casadi.sum1(values[1:]), x)
    found = casadi.Function("found", [x], [casadi.vertcat(values[0], slopes[1:], casadi.diag(bends)[1:])])(np.zeros(4))
    np.testing.assert_allclose(found.full().ravel(), [3, 0.5, 0, 0, 0.25, 1, 10], atol=1e-12)


@pytest.mark.parametrize("terms", [lambda x, k: jnp.linalg.norm(x) * x, lambda x, k: x ** (1.0 * k)])
def test_a_norm_at_rest_and_a_power_of_zero_have_finite_slopes(terms):
    exported = ioc.to_casadi(with_terms(terms), [1.0])
    x = casadi.SX.sym("x", 4)
    slopes = casadi.Function("slopes", [x], [casadi.jacobian(exported.constraints(x, 0, exported.pack()), x)])
    np.testing.assert_allclose(slopes(np.zeros(4)).full(), 0, atol=1e-40)


def test_pack_reads_references_and_refuses_what_doesnt_fit():
    context = {"gain": np.eye(2), "most": np.inf}
    limits = {"constraints": lambda x, u, gain, most: [u[0] - most, gain[0, 1] * x[0]]}
    exported = ioc.to_casadi(with_terms(None, context=context, dt=0.1, **limits), [1.0])
    np.testing.assert_array_equal(exported.pack(), [0, 0.1, 1, 0, 0, 1, np.inf])
    np.testing.assert_array_equal(
        exported.pack(5, dt=[1, 2], most=np.arange(9), gain=[[1, 2], [3, 4]]), [5, 2, 1, 2, 3, 4, 5]
    )
    np.testing.assert_array_equal(
        exported.constraints([3, 0, 0, 0], 1, exported.pack(gain=[[1, 2], [3, 4]])), [[-1], [6]]
    )
    for wrong, words in [
        ({"goal": 1}, "'goal'"),
        ({"gain": [1, 2]}, "shape"),
        ({"k": -1}, "k"),
        ({"most": np.nan}, "NaN"),
    ]:
        with pytest.raises(ioc.InputError, match=words):
            exported.pack(**wrong)
