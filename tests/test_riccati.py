"""The Riccati recursion and the small-block algebra, against dense formulas."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

from ioc_ppl._control.linalg import inverse
from ioc_ppl._control.riccati import back_substitute, factorize, variances

ROWS, HORIZON = 8, 5


@jax.jit
def recursion(hessian, transition, gradient, defects):
    factor = factorize(hessian, transition, HORIZON)
    return *back_substitute(factor, gradient, defects, HORIZON), variances(factor, HORIZON), factor.definite


def draw(n, m, seed=0):
    """A problem laid out as the solver's are: the last row has no inputs, and the padding is zero."""
    rng, step = np.random.default_rng(seed), np.arange(ROWS)[:, None]
    live = (step < HORIZON) | (step == HORIZON) & (np.arange(n + m) < n)
    root = rng.standard_normal((ROWS, n + m, n + m + 2)) * live[..., None]
    transition = rng.standard_normal((ROWS, n, n + m)) * (step < HORIZON)[..., None]
    gradient, defects = rng.standard_normal((2, ROWS, n + m)) * live
    return root @ root.mT, transition, gradient, defects[:, :n]


def dense(hessian, transition):
    """The Hessian and the dynamics' Jacobian over all real variables."""
    _, n, width = transition.shape
    size = HORIZON * width + n
    jacobian = -block_diag(*[np.eye(n, width)] * (HORIZON + 1))[:, :size]
    jacobian[n:, :-n] += block_diag(*transition[:HORIZON])
    return block_diag(*hessian)[:size, :size], jacobian


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (2, 4)])
def test_solution_and_variances(n, m):
    hessian, transition, gradient, defects = draw(n, m)
    curvature, jacobian = dense(hessian, transition)
    count, size = jacobian.shape
    kkt = np.linalg.inv(np.block([[curvature, jacobian.T], [jacobian, np.zeros((count, count))]]))
    expected = -kkt @ np.concatenate([gradient.ravel()[:size], defects.ravel()[:count]])
    variables, costates, spread, definite = recursion(hessian, transition, gradient, defects)
    assert definite
    np.testing.assert_allclose(variables.ravel(), np.pad(expected[:size], (0, variables.size - size)), atol=1e-10)
    np.testing.assert_allclose(costates.ravel()[:count], expected[size:], atol=1e-9)
    np.testing.assert_allclose(spread.ravel()[:size], kkt.diagonal()[:size], atol=1e-10)


def test_definite_means_definite_along_the_dynamics():
    verdicts = []
    for seed in range(30):
        hessian, transition, gradient, defects = draw(3, 2, seed)
        hessian = hessian - 0.12 * seed * np.eye(5) * (hessian != 0)
        curvature, jacobian = dense(hessian, transition)
        basis = null_space(jacobian)
        verdicts.append(np.linalg.eigvalsh(basis.T @ curvature @ basis).min() > 0)
        assert recursion(hessian, transition, gradient, defects)[3] == verdicts[-1]
    assert 0 < sum(verdicts) < len(verdicts)


def test_a_stiff_direction_leaves_the_others_their_digits():
    hessian, transition, gradient, defects = draw(3, 2)
    normals = np.random.default_rng(1).standard_normal((HORIZON, 1, 5))
    curvature, jacobian = dense(hessian, transition)
    basis = null_space(np.vstack([jacobian, np.pad(block_diag(*normals), ((0, 0), (0, 3)))]))
    expected = -basis @ np.linalg.solve(basis.T @ curvature @ basis, basis.T @ gradient.ravel()[: len(basis)])
    hessian[:HORIZON] += 1e10 * normals.mT @ normals
    variables = recursion(hessian, transition, gradient, 0 * defects)[0]
    np.testing.assert_allclose(variables.ravel()[: len(basis)], expected, atol=1e-5)


def test_inverse_is_blind_to_units():
    matrix, units = np.eye(4) + 0.3 * np.random.default_rng(0).standard_normal((4, 4)), 10.0 ** np.array([-9, 9, 0, 5])
    found = jax.jit(inverse)(units[:, None] * matrix / units)
    np.testing.assert_allclose(found / units[:, None] * units, np.linalg.inv(matrix), rtol=1e-12)
